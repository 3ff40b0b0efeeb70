# %% [markdown]
# # Section 5.3: can an IV estimator beat least squares on its home ground?
#
# In Table 3 the regressor is exogenous and the errors are normal:
# $Y = \theta_o^2 X + \theta_o X^2 + \epsilon$, with $X$ uniform and $\epsilon \sim N(0, \sigma^2)$. Nonlinear
# least squares (NLS) is then maximum likelihood. Yet the table has the [Fourier estimator](s2_identification.ipynb)
# beating it in mean squared error (MSE), even when there is almost no noise. How can that be?
#
# To reproduce the table we have to infer a design that differs from the text's. We then repeat it with
# every objective minimised exactly.
#
# The other entrants are Domínguez and Lobato's estimator (DL), IV with
# the optimal instrument (OPIV) and Fourier's [efficient step](s4_efficient.ipynb). As in
# [Section 5.1](s5_1_exogenous.ipynb), the paper searches by BFGS from three random starts.

# %% tags=["parameters"]
seed = 1
reps = 250  # paper: 5000
sizes = [50, 100, 200]
variances = [0.01, 1.0, 4.0, 9.0]  # of the error

# %%
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

import ivkit
from ivkit.papers import published, tidy
from ivkit.papers.hsu_kuan import as_printed, designs, objectives, tables, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.papers.hsu_kuan.tables import EXACT, LABELS, PAPER_REPS, SEARCH, mse
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("hsu_kuan")

# %% [markdown]
# ## What the printed numbers reveal
#
# With $\sigma^2 = 0.01$, an NLS estimate is either almost exactly right or almost exactly at the false
# minimum. If that lies at a distance $d$ and is reached with probability $p$, the bias is $-pd$ and
# the MSE is $pd^2$. Their ratio gives $d$, whatever the optimiser.
#
# For $X$ uniform on $(-a, a)$ the
# population objective is known:
#
# $$(\theta_o^2 - \theta^2)^2 \, a^2 / 3 + (\theta_o - \theta)^2 \, a^4 / 5.$$


# %% tags=["nbval-check-output"]
def false_minimum(a: float) -> float:
    theta = Polynomial([0, 1])
    objective = (THETA**2 - theta**2) ** 2 * a**2 / 3 + (THETA - theta) ** 2 * a**4 / 5
    return objective.deriv().roots().real.min()


row = published("hsu_kuan").sort_index().loc[("3", "T=200;sigma2=0.01", "nls"), "value"]
implied = THETA + row["mse"] / row["bias"]
print(f"Implied by Table 3: {implied:.3f}")
print(f"X ~ U(-1, 1): {false_minimum(1):.3f}; X ~ U(-0.5, 0.5): {false_minimum(0.5):.3f}")

# %% [markdown]
# The text says $U(-1, 1)$ and quotes the roots for that interval, but the table points to $U(-0.5, 0.5)$.
# On so short an interval $X^2$ is
# small, the model is nearly $Y = \theta^2 X$, and $-\theta_o$ fits almost as well as $\theta_o$.

# %%
design = partial(designs.noisy, half_width=as_printed.TABLE_3_HALF_WIDTH)
sample = design(np.random.default_rng(seed), 200, sigma2=0.01)
quartics = {
    "NLS": objectives.nls(sample),
    "DL": objectives.dominguez_lobato(sample),
    "Fourier": objectives.fourier(sample, theory.basis(5)(sample.x)),
}
fit = ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], standardize=False)
assert np.isclose(objectives.global_minimum(quartics["Fourier"]), fit.params["theta"])

# %%
fig, axes = figure(1, 3, height=2.6, sharex=True)
grid, starts = np.linspace(-4, 2, 300), np.linspace(-3.9, 1.9, 45)
for ax, (name, quartic) in zip(axes, quartics.items(), strict=True):
    ends = as_printed.bfgs(np.tile(quartic, (len(starts), 1)), starts)
    ax.plot(grid, Polynomial(quartic)(grid), color="C7")
    ax.scatter(starts, Polynomial(quartic)(starts), 12, np.where(ends > 0, "C2", "C1"), zorder=3)
    ax.set(title=name, xlabel="θ", ylim=np.array([-0.05, 2.5]) * quartic[0])
axes[0].set_ylabel("objective")
show(
    fig,
    "One sample with σ² = 0.01. BFGS reaches the true minimum from the green starts and the false one from the orange. The Fourier objective's ridge lies further left, so fewer N(0, 1) starts fall beyond it.",
)

# %% [markdown]
# ## Table 3
#
# We run the inferred design, and beside it the design as the text states it. A grid of your own is drawn, and handed to `ivkit sweep`, under the first.

# %%
sizes = tidy.counts("sizes", sizes, tables.FEWEST_ROWS)
variances = sorted(tidy.numbers("variances", variances, above=0))
grid = [(sigma2, nobs) for sigma2 in variances for nobs in sizes]


def study(design: designs.Design, **options: bool) -> dict:
    return {
        (sigma2, nobs): tables.run(
            partial(design, sigma2=sigma2),
            nobs,
            list(LABELS),
            reps,
            (seed, 3, sigma2, nobs),
            **options,
        )
        for sigma2, nobs in grid
    }


studies, stated = study(design), study(designs.noisy, logistic=False)

# %%
TAILS = (
    "The noisiest design, where the estimate has long tails; ours are longer, for no known reason."
)
TIED = "Every root of OPIV's moment is a global minimum, so the value depends on the optimiser."
frames = []
for sigma2, nobs in grid:
    label = f"T={nobs};sigma2={sigma2}"
    in_table = label in section.designs(3)
    settings = {"n": nobs, "sigma2": sigma2, "half_width": as_printed.TABLE_3_HALF_WIDTH}
    frames.append(tables.results(settings, studies[sigma2, nobs], in_table))
    if not in_table:
        continue
    pair = (tables.cells(label, found[sigma2, nobs]) for found in (studies, stated))
    for (*key, ours, exact), (*_, as_stated, _) in zip(*pair, strict=True):
        note = TAILS if key[:2] == ["T=50;sigma2=9;K=5", "fourier"] and key[2] != "bias" else ""
        note = TIED if key[1] == "opiv" else note
        section.cell(
            3,
            *key,
            ours,
            paper_reps=PAPER_REPS,
            stated=as_stated,
            choice=tables.choice(exact),
            note=note,
        )
results = pd.concat(frames, ignore_index=True)
section.results(results)
as_in_paper = is_papers_grid(section, results, 3)

# %%
if not as_in_paper:
    show_grid(results, tables.STATISTICS)
section.show_table(
    3,
    "Table 3 under the three-start search. SE is the standard deviation across samples.",
    fold=True,
    in_rows="K",
)
section.show_agreement(3)
if as_in_paper:
    matched = [
        (section.cells(3)[column] == "match").sum() for column in ("verdict", "verdict_stated")
    ]
    section.departure(
        "Table 3 appears to use X ~ U(−0.5, 0.5), mapped by the logistic",
        f"""Section 5.3 has X uniform on (−1, 1), and the paper applies the logistic map only to unbounded
        variables. The printed bias and mean squared error of least squares put its false minimum at {implied:.3f}; it lies at {false_minimum(0.5):.3f} for the narrower
        interval and {false_minimum(1):.3f} for the stated one. The inferred design matches {matched[0]} of
        {len(section.cells(3))} cells and the stated design {matched[1]}. We also read the text's
        "σ = 0.01" as σ², as the table has it, and start the efficient step from the first estimate alone.""",
        confidence="high",
        kind="convention",
    )

# %% [markdown]
# The printed cells hardest to match are the Fourier estimator's spread at $\sigma^2 = 9$ and $T = 50$, where ours
# runs a few percent above the printed one. The estimate has long tails there, which a bounded
# parameter space would trim, but the paper gives no bounds and we have not established the cause. An
# OPIV cell may differ too, because the optimiser alone chooses among its roots.
#
# ## The same samples, minimised exactly
#
# Under "global minimum" both steps of the efficient estimator are exact.

# %%
errors = tables.side_by_side(studies, ["σ²", "T"], mse)
fig, axes = figure(1, 2, height=3.2, sharey=True)
for ax, optimiser in zip(axes, (SEARCH, EXACT), strict=True):
    for name, marker in zip(
        ["NLS", "DL", "Fourier", "efficient"], ["o-", "s-", "^-", "x--"], strict=True
    ):
        ax.semilogy(
            errors.xs(max(sizes), level="T")[optimiser, name].to_numpy(), marker, label=name
        )
    ax.set_xticks(range(len(variances)), map(str, variances))
    ax.set(title=optimiser, xlabel="σ²")
axes[0].set_ylabel("mean squared error")
axes[0].legend(loc="lower right")
show(
    fig, f"T = {max(sizes)}. What the left panel has in excess of the right comes from the search."
)
show(errors, "Mean squared errors under the two ways of minimising.", digits=4)

# %%
statements = {
    "Fourier has a smaller MSE than NLS": lambda e: mse(e["fourier"]) < mse(e["nls"]),
    "The efficient step has a smaller MSE than NLS": lambda e: (
        mse(e["fourier_efficient"]) < mse(e["nls"])
    ),
    "The efficient step lowers Fourier's MSE": lambda e: (
        mse(e["fourier_efficient"]) < mse(e["fourier"])
    ),
    "Fourier has a smaller MSE than DL": lambda e: mse(e["fourier"]) < mse(e["dl"]),
    "Fourier has less bias than NLS": lambda e: abs(e["fourier"].mean()) < abs(e["nls"].mean()),
}
counts = tables.survival(studies, statements)
both = counts.join(
    tables.survival(stated, statements)[EXACT].rename("global minimum, stated design")
)
show(
    both,
    f"In how many of the {len(grid)} designs each comparison holds. Of its own designs, the paper claims the first for T = 200 and a few other designs.",
)
if as_in_paper:
    quiet = errors.loc[0.01, 200]
    section.claim(
        "Section 5.3: under the paper's search Fourier beats NLS at σ² = 0.01, T = 200 (ratio of MSEs)",
        quiet[SEARCH, "Fourier"] / quiet[SEARCH, "NLS"],
        "below 1",
        test=lambda ratio: ratio < 1,
        control=quiet[EXACT, "Fourier"] / quiet[EXACT, "NLS"],
        control_is="both minimised exactly",
    )


def careless_step(sigma2: float, rng: np.random.Generator, size: int) -> dict:
    """The control: an efficient step that forgets to start from the first estimate."""
    sample = design(rng, (size, 200), sigma2=sigma2)
    columns = theory.basis(5)(sample.x)
    weighted, _ = objectives.efficient(sample, columns, THETA + theory.fit(sample, columns).error)
    return {"error": objectives.downhill(weighted, rng.standard_normal(size)) - THETA}


if as_in_paper:
    stray = {
        (sigma2, 200): designs.in_batches(partial(careless_step, sigma2), 250, (seed, "stray"))[
            "error"
        ]
        for sigma2 in (0.01, 1, 4, 9)
    }
    gain = errors[EXACT, "efficient"] / errors[EXACT, "Fourier"]
    section.claim(
        "Section 5.3: the efficient step lowers the MSE at the global minimum (mean ratio)",
        gain.mean(),
        "below 0.9",
        test=lambda ratio: ratio < 0.9,
        control=np.mean([mse(stray[key]) / mse(studies[key][EXACT]["fourier"]) for key in stray]),
        control_is="the step searched from a random start",
    )
    missed = {name: tables.strays(studies[0.01, 200], name).mean() for name in ("nls", "fourier")}
    section.departure(
        "In Table 3, the Fourier estimator's lead over least squares comes from the search",
        f"""What Section 5.3 reports is true under the search that the paper states. In our replication, with error variance 0.01 and 200 observations, a search from three random
        starts misses the global minimum of nonlinear least squares (NLS) in {missed["nls"]:.1%} of
        samples and that of Fourier in {missed["fourier"]:.1%}. Under that search the mean squared error
        is {quiet[SEARCH, "NLS"]:.3f} for NLS and {quiet[SEARCH, "Fourier"]:.3f} for Fourier. At their global minima
        it is {quiet[EXACT, "NLS"]:.4f} and {quiet[EXACT, "Fourier"]:.4f}.""",
        confidence="high",
        kind="caveat",
        consequence="With an exogenous regressor and a thorough search, expect least squares to be the more accurate; choose the Fourier estimator for endogeneity or identification.",
    )
    wrong = np.mean(studies[1, 100][EXACT]["fourier"] < -THETA)
    say(f"""
        ## The answer

        Not in mean squared error, once both are computed exactly. Fourier beats NLS in {counts.iloc[0, 0]}
        of {len(grid)} designs under a three-start search like the paper's and in {counts.iloc[0, 1]} at the global minimum; for
        the efficient step the counts are {counts.iloc[1, 0]} and {counts.iloc[1, 1]}. What the table does show
        is that in this design the Fourier objective's true basin is easier to hit, which has practical value.

        Other conclusions survive exact minimisation, wholly or in part. The efficient step lowers the MSE in
        {counts.iloc[2, 1]} designs, and Fourier has less bias than NLS in {counts.iloc[4, 1]}. It beats DL
        in {counts.iloc[3, 1]}, though not when the noise is small. These too depend on the design: with X as the
        text states it, the efficient step gains in {both.iloc[2, 2]} and Fourier beats DL in {both.iloc[3, 2]}.

        No search rescues a weak signal. At σ² = 1 and T = 100 the *global* minimum of the Fourier objective
        has the wrong sign in {wrong:.0%} of samples. When `details["minima"]` shows two minima of similar
        height, report both.
    """)
section.close(floor=0.93 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper's variance jumps from 0.01 to 1. Between them, where does the noise begin to matter more than the search?
#
# ```sh
# ivkit sweep hsu_kuan/s5_3_noisy --grid variances=0.03,0.1,0.3,1 -p sizes 200 -p reps 2000
# ```
