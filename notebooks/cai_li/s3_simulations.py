# %% [markdown]
# # Section 3: can divergence be seen in 500 observations?
#
# [The theory](s2_3_distribution.ipynb) says that the intercept curve $\hat g_0$ always converges, and that the
# endogenous regressor's curve $\hat g_1$ converges when the
# first stage is of order $n^{-\alpha}$ with $\alpha < 1/2$ and diverges otherwise. Cai and Li illustrate this with three
# figures, for $\alpha = 0.2$, $0.5$ and $0.7$ and samples of 100, 250 and 500. They print no numbers, so what can be
# replicated is what they say the figures show.

# %% tags=["parameters"]
seed = 1
reps = 80  # paper: 500
sizes = [100, 250, 500]
alphas = [0.2, 0.5, 0.7]  # the first stage is of order n to the power -alpha
large_sizes = [500, 4000, 32_000]  # for the last figure, which is ours

# %%
import numpy as np
import pandas as pd

from ivkit.montecarlo import Estimate
from ivkit.papers import tidy
from ivkit.papers.cai_li import designs
from ivkit.papers.cai_li.study import ALPHAS, LABELS, SIZES, STATISTICS, Study, plain_log_scale
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import show_grid

section = Section("cai_li")

# %% [markdown]
# ## The design
#
# $$
# y = 2 \sin(z_1) + 3 e^{-(z_1/2 - 1)^2} x + u, \qquad x = n^{-\alpha} (2 z_1 - 3 z_2) + v.
# $$
#
# The $z$ are independent and uniform on $(-3, 3)$, and $u$ and $v$ are standard normal with correlation $0.8$. Each
# sample is fitted by [Remark 3's two steps](s2_3_remarks.ipynb) and scored by its mean absolute deviation error
# (MADE) over a grid. Both steps take their bandwidth from the normal *reference rule*, a rule of thumb:
# $h = 2.34\, \mathrm{sd}(z_1)\, n^{-1/5}$. Here is one score.

# %% tags=["nbval-check-output"]
sample = designs.draw(np.random.default_rng(seed), 500, alpha=0.2)
h = 2.34 * sample.z1.std() * 500 ** (-1 / 5)
curves = designs.fit(sample.model(), (h, h)).curves
s = curves.index.to_numpy()
by_hand = abs(curves - np.c_[2 * np.sin(s), 3 * np.exp(-((s / 2 - 1) ** 2))]).mean()
assert np.allclose(by_hand, designs.made(curves))
print(f"bandwidth {h:.2f}; MADE {by_hand.iloc[0]:.2f} for g0 and {by_hand.iloc[1]:.2f} for g1")

# %% [markdown]
# `Study` repeats that cell at each sample size, and keeps the curves and their scores. Weak instruments give errors with
# very heavy tails, so our boxplots have a log scale.
#
# To put a number on a trend we use the *chance of improving*: how often a sample of the largest size beats one of the
# smallest. One half means no trend. We say that the error falls if this chance exceeds 0.6, and rises if it is below
# one half.

# %%
sizes, alphas = sorted(tidy.counts("sizes", sizes, 10)), sorted(tidy.numbers("alphas", alphas))
as_in_paper = (tuple(sizes), tuple(alphas)) == (SIZES, ALPHAS)
studies = {alpha: Study(alpha, "Remark 3", reps, seed, sizes) for alpha in alphas}


def trend(
    name: str,
    measured: Estimate,
    direction: str,
    control: Estimate,
    control_is: str,
    covers: tuple = (),
) -> None:
    expected, test = {
        "falls": ("chance of improving above 0.6", lambda chance: chance.value > 0.6),
        "stays": ("chance of improving below 0.6", lambda chance: chance.value < 0.6),
        "rises": ("chance of improving below 1/2", lambda chance: chance.value < 1 / 2),
    }[direction]
    options = {"control": control, "control_is": control_is, "covers": covers}
    section.claim(name, measured, expected, test=test, **options)


# %%
if not as_in_paper:
    say(
        "This grid is not the paper's. We draw it in the manner of Figure 1. The next two sections hold the paper's own figures and our checks of them, which run only at the default parameters."
    )
    for alpha, study in studies.items():
        fig, axes = figure(2, 2, height=2.4)
        study.draw(axes)
        show(
            fig,
            f"α = {alpha}, {reps:,} replications. The typical sample has n = {sizes[-1]:,} and the median total MADE.",
        )
        if len(sizes) > 1:
            say(f"""From $n$ = {sizes[0]:,} to {sizes[-1]:,}, the chance of improving is {study.improves(0):.2f} for
            $\\hat g_0$ and {study.improves(1):.2f} for $\\hat g_1$.""")

# %% [markdown]
# ## Figure 1: nearly weak

# %%
if as_in_paper:
    nearly_weak, weak, weakest = studies.values()
    fig, axes = figure(2, 2, height=2.4)
    nearly_weak.draw(axes)
    show(
        fig,
        f"Figure 1: α = 0.2, {reps:,} replications. The typical sample has n = 500 and the median total MADE.",
    )

    diverging = (weakest.improves(1), "g1 at alpha = 0.7")
    trend("Figure 1, panel (c): the MADE of g0 falls", nearly_weak.improves(0), "falls", *diverging)
    trend("Figure 1, panel (d): the MADE of g1 falls", nearly_weak.improves(1), "falls", *diverging)
    shrinkage = nearly_weak.shrinkage()
    section.claim(
        "Figure 1: from n = 100 to 500 the MADE of g0 shrinks by more than that of g1",
        shrinkage,
        "the first factor is the smaller",
        test=lambda factors: factors[0] < factors[1],
        control=np.r_[weakest.shrinkage()[1], shrinkage[1]],
        control_is="g1 at alpha = 0.7 in the place of g0",
    )
    say(f"""Both errors fall. Five times the data multiplies the MADE of $\\hat g_0$ by {shrinkage[0]:.2f} and that of
        $\\hat g_1$ by {shrinkage[1]:.2f}, so $\\hat g_0$ improves faster, as the paper says, though from a higher level.""")

# %% [markdown]
# Two other readings of the text do not give the paper's Figure 1. One takes the design's $g_1(z_2)$, as our scan has it, to the
# letter. The other fits Remark 3's last step by least squares on $x$, which the paper does not propose; it serves as a
# negative control.


# %%
def typical_error(study: Study) -> np.ndarray:
    return abs(study.typical(2) - designs.truth(designs.GRID)).mean(axis=0)


if as_in_paper:
    fewer = min(reps, 25 + reps // 5)
    on_z2, on_x = (
        Study(0.2, rule, fewer, seed, (100, 500))
        for rule in ("design as printed", "last step on x")
    )
    for name, study, holds, control in [
        (
            "Figure 1, panels (a) and (b): the typical sample tracks both curves",
            nearly_weak,
            True,
            on_z2,
        ),
        ("Figure 1, panels (a) and (b), with g1(z2) as in our scan", on_z2, False, weakest),
    ]:
        section.claim(
            name,
            typical_error(study),
            "both MADEs below 0.4",
            test=lambda made: made.max() < 0.4,
            control=typical_error(control),
            control_is="g1(z2) in the design" if holds else "alpha = 0.7",
            should_hold=holds,
            kind="result" if holds else "scan",
        )
    name = "Remark 3: with its last step, the MADE of g1 falls at alpha = 0.2"
    trend(
        name, nearly_weak.improves(1), "falls", on_x.improves(1), "least squares on x in that step"
    )

    section.departure(
        "We read g1(z2) in Cai and Li's design as g1(z1)",
        f"""Our scan of Section 3 has $g_1(z_{{i2}})$, a coefficient that varies with the instrument, which is outside model (1).
        Taken literally at α = 0.2, it gives $\\hat g_1$ a mean absolute error (median across samples)
        of {on_z2.medians()["g1", 100]:.2f} at $n = 100$ and {on_z2.medians()["g1", 500]:.2f} at $n = 500$, where the paper
        reports a fall towards zero. The fault may be the scan's.""",
        confidence="high",
        kind="scan",
    )
    section.departure(
        "We use the fitted regressor in the last step of Cai and Li's Remark 3",
        f"""The remark states a regression model in the endogenous $x$, and does not say how to fit it. Least squares on
        $x$ would bring the endogeneity back: at α = 0.2 the
        mean absolute error of its curve (median across samples) goes
        from {on_x.medians()["g1", 100]:.3f} at $n = 100$ to {on_x.medians()["g1", 500]:.3f} at $n = 500$. On the fitted $\\hat x$ it goes
        from {nearly_weak.medians()["g1", 100]:.3f} to {nearly_weak.medians()["g1", 500]:.3f}, and falls as the paper
        describes. This is a reading, and no fault of the paper.""",
        confidence="high",
        kind="choice",
    )

# %% [markdown]
# ## Figures 2 and 3: weak, and nearly unidentified

# %%
if as_in_paper:
    for number, study in [(2, weak), (3, weakest)]:
        fig, axes = figure(1, 3, height=2.7)
        study.draw(axes)
        show(
            fig,
            f"Figure {number}: α = {study.alpha}. The typical sample has the median MADE of g0.",
        )
        trend(
            f"Figure {number}, panel (b): the MADE of g0 falls",
            study.improves(0),
            "falls",
            *diverging,
        )
        made = study.made[500][:, 0]
        section.claim(
            f"Figure {number}, panel (a): the typical sample tracks g0",
            np.median(made),
            "MADE below 0.4",
            test=lambda made: made < 0.4,
            control=on_z2.medians()["g0", 500],
            control_is="g1(z2) in the design",
        )

    converging = (nearly_weak.improves(1), "alpha = 0.2")
    trend(
        "Figure 2, panel (c): the MADE of g1 does not fall", weak.improves(1), "stays", *converging
    )
    trend("Figure 3, panel (c): the MADE of g1 rises", weakest.improves(1), "rises", *converging)
    section.claim(
        "Figure 3, panel (c): the median MADE of g1 exceeds that at alpha = 0.5, at every n",
        (weakest.medians() / weak.medians())["g1"],
        "all ratios above 1",
        test=lambda ratios: (ratios > 1).all(),
        control=(nearly_weak.medians() / weak.medians())["g1"],
        control_is="alpha = 0.2",
    )
    tail = weakest.made[100][:, 1]
    say(f"""The intercept curve still converges. At $\\alpha = 0.7$ the error of $\\hat g_1$ clearly grows, with a chance of
        improving of {weakest.improves(1):.2f}. Its tail is long: at $n = 100$ the median MADE is {np.median(tail):.1f} and
        the largest {tail.max():,.0f}. At $\\alpha = 0.5$ the chance is {weak.improves(1):.2f}, so any rise is slight.""")

# %% [markdown]
# ## Does the bandwidth rule matter?
#
# The paper states neither its grid nor which plug-in rule it used. We repeat the study with the package's
# plug-in bandwidths in both steps.

# %%
plug_in_reps = max(reps // 5, 10)
plug_in = {alpha: Study(alpha, "plug-in", plug_in_reps, seed, sizes) for alpha in studies}
medians = pd.concat(
    {
        rule: pd.concat({str(a): study.medians() for a, study in found.items()}, names=["α"])
        for rule, found in [("reference", studies), ("plug-in", plug_in)]
    },
    names=["rule"],
).rename("median MADE")
frames = [study.results("reference rule") for study in studies.values()]
frames += [study.results("plug-in") for study in plug_in.values()]
results = pd.concat(frames, ignore_index=True)
section.results(results)
if not as_in_paper:
    show_grid(results, STATISTICS)
lost = sum(study.singular for study in [*studies.values(), *plug_in.values()])
show(
    medians.unstack(["curve", "n"]),
    f"Median MADE. The plug-in rows use {plug_in_reps:,} replications. Samples lost to a singular window: {lost}.",
)
section.departure(
    "Grid and bandwidth in Cai and Li's simulations",
    """The paper gives neither the grid on which errors are measured nor its exact bandwidth rule. We use 51 points on $[-2.5, 2.5]$, and the normal reference rule
    $h = 2.34\\, \\mathrm{sd}(z_1)\\, n^{-1/5}$ in both steps, with plug-in bandwidths as a check. Of an even number of
    replications, the typical sample that the figures draw is the lower of the middle two.""",
    confidence="moderate",
    kind="choice",
)

# %% [markdown]
# ## Larger samples
#
# At $\alpha = 1/2$ the error should grow like $h^{-1/2}$, that is like $n^{1/10}$. Between 100 and 500 observations this
# is a factor of $5^{1/10}$, or about a sixth more, which small-sample noise can offset. So we go on, by default to 32,000, with
# the one-bandwidth estimator that the theory is about.
#
# Under the reference rule, Remark 1's rates are slopes on log-log axes. They concern the spread across samples,
# with the smoothing bias left out. That of $\hat g_0$ should have the slope
# $-2/5$ at every $\alpha$. That of $\hat g_1$ should have the slope $\alpha - 2/5$, up to $\alpha = 1/2$.

# %%
large_sizes = sorted(tidy.counts("large_sizes", large_sizes, 10))
judged = as_in_paper and large_sizes == [500, 4000, 32_000]
large_reps = min(reps, 25 + reps // 6)
large = {a: Study(a, "one bandwidth", large_reps, seed, large_sizes) for a in studies}

fig, axes = figure(1, 2)
for j, ax in enumerate(axes):
    for k, (alpha, study) in enumerate(large.items()):
        low, middle, high = np.quantile(
            [m[:, j] for m in study.made.values()], [0.25, 0.5, 0.75], 1
        )
        ax.fill_between(large_sizes, low, high, color=f"C{k}", alpha=0.15, lw=0)
        ax.plot(large_sizes, middle, "o-", color=f"C{k}", label=f"α = {alpha}")
    ax.set(xscale="log", title=f"MADE of {LABELS[j]}", xlabel="sample size")
    ax.set_xticks(large_sizes, [f"{n:,}" for n in large_sizes])
    ax.set_xticks([], minor=True)
    plain_log_scale(ax)
axes[0].legend()
show(
    fig,
    f"Medians and quartiles of {large_reps} replications. The values of α share their random draws.",
)

if judged:
    name = "Figure 2, panel (c), in larger samples: at alpha = 0.5 the MADE of g1 rises from n = 500 to 32,000"
    trend(name, large[0.5].improves(1), "rises", large[0.2].improves(1), "alpha = 0.2")


# %%
def slope(alpha: float, curve: int) -> Estimate:
    """The power of n in a curve's distance from its median; logs tame the heavy tails."""
    ends = (large[alpha].curves[n][..., curve] for n in (large_sizes[0], large_sizes[-1]))
    first, last = (np.log(abs(found - np.median(found, axis=0)).mean(axis=1)) for found in ends)
    error = np.sqrt(first.var() / len(first) + last.var() / len(last))
    span = np.log(large_sizes[-1] / large_sizes[0])
    return Estimate((last.mean() - first.mean()) / span, error / span, len(last))


if judged:
    for alpha, curve, rate, other in [
        (0.2, 0, -0.4, (0.2, 1)),
        (0.5, 0, -0.4, (0.5, 1)),
        (0.7, 0, -0.4, (0.7, 1)),
        (0.2, 1, -0.2, (0.5, 1)),
        (0.5, 1, 0.1, (0.2, 1)),
    ]:
        section.claim(
            f"Remark 1: the slope in n of the spread of g{curve} at alpha = {alpha}",
            slope(alpha, curve),
            rate,
            within=0.03,
            control=slope(*other),
            control_is="g{1} at alpha = {0}".format(*other),
        )
    growth = {a: slope(a, 1).value for a in large}
    say(f"""Now the divergence is plain. The spread of $\\hat g_1$ grows with the exponent {growth[0.5]:.2f} at $\\alpha = 0.5$,
        against the theory's one tenth. At $\\alpha = 0.7$ the exponent is {growth[0.7]:.2f}. Corollary 2 gives the same rate
        for both, so the faster divergence that the paper notes should be a passing phase, in which the last of the signal
        drains from the first stage.""")
    section.departure(
        "The rising trend of Cai and Li's Figure 2(c) is slight until the sample is larger",
        f"""The paper sees the error of the endogenous regressor's curve rise with $n$ at α = 0.5. At $n$ = 100, 250 and
        500 our mean absolute errors (medians across samples) are
        {", ".join(f"{value:.2f}" for value in weak.medians()["g1"])} under a rule-of-thumb bandwidth and
        {", ".join(f"{value:.2f}" for value in plug_in[0.5].medians()["g1"])} under a plug-in one. That shows no
        convergence, but whether it shows a rise depends on the bandwidth rule. With one bandwidth, from $n$ = 500 to 32,000 the median goes from
        {large[0.5].medians()["g1", 500]:.2f} to {large[0.5].medians()["g1", 32_000]:.2f}, as the theory says.""",
        confidence="high",
        kind="caveat",
    )
elif len(large_sizes) > 1:
    slopes = {
        f"α = {alpha}": {f"g{curve}": f"{slope(alpha, curve):.2f}" for curve in (0, 1)}
        for alpha in large
    }
    show(pd.DataFrame(slopes), "The slope in n of each curve's spread, with its Monte Carlo error.")

# %% [markdown]
# ## The answer
#
# In the paper's designs, at $\alpha = 0.7$ divergence can be seen in 500 observations. At $\alpha = 0.5$ they show that more data do not
# help. Any rise is slight, and it takes thousands to see it plainly. The paper's conclusions stand. They concern a sequence of
# ever weaker instruments: with one fixed first stage, more data always help.

# %%
section.close()

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper jumps from $\alpha = 0.2$ to $0.5$. Under the reference rule the spread of $\hat g_1$ should stop falling at $2/5$, before the theory's limit of $1/2$. Does its error?
#
# ```sh
# ivkit sweep cai_li/s3_simulations --grid alphas=0.3,0.35,0.4,0.45 -p sizes 250,4000 -p reps 300
# ```
