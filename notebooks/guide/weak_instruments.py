# %% [markdown]
# # Which test should I report when instruments may be weak?
#
# The usual interval, 2SLS plus or minus two standard errors, fails when the instruments are weak. Several tests do not care how
# weak they are, but each assumes something else: equal variances, many clusters, or few instruments. This notebook breaks those
# assumptions one at a time, counts how often each test rejects the truth and how often a falsehood, and ends with a rule. Then it
# applies the rule to three well-known studies.
#
# To apply the rule to your own file, and see the set that it picks beside the others, run
#
# ```sh
# ivkit fit wages.dta "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]" --clusters state
# ```
#
# or, in Python,
#
# ```python
# data = ivkit.data.read("wages.dta")
# formula = "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"
# ivkit.analyze(ivkit.Model.from_formula(formula, data, clusters="state"))
# ```
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of numeric codes enters as one number. Leave out the clusters if
# the rows are independent, and for a time series give `--time COLUMN --cov hac`.

# %% tags=["parameters"]
seed = 1
reps = 30  # paper: 800

# %%
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import ivkit
from ivkit.analysis import findings
from ivkit.inference import advice
from ivkit.inference.t_ratio import critical_value
from ivkit.montecarlo import Estimate, replicate
from ivkit.workbook import Section, figure, say, show

section = Section("guide")

# %% [markdown]
# ## One idea, three statistics
#
# Do not estimate $\beta$: guess it. If the guess $b$ is right, the errors $e = y - xb$ are uncorrelated with the instruments,
# whatever the first stage is. With the controls partialled out, $g = Z'e$ is then noise with some variance $S$, and Anderson and
# Rubin's statistic
#
# $$AR = g'S^{-1}g$$
#
# is $\chi^2$ with one degree of freedom for each of the $k$ instruments. The guesses that survive are the confidence set.
#
# But only one direction of $g$ speaks about $\beta$, that of the first stage. Let $D$ be $Z'x$ less its regression on $g$, which
# makes the two independent. Kleibergen's $K$ keeps that direction alone, and the conditional likelihood ratio moves from $AR$ to
# $K$ as the Wald statistic $r$ of $D$ grows:
#
# $$K = \frac{(D'S^{-1}g)^2}{D'S^{-1}D}, \qquad CLR = \tfrac12 \left(AR - r + \sqrt{(AR - r)^2 + 4Kr}\right).$$
#
# Here they are for the wages of Mroz's working women, at $b = 0$.

# %% tags=["nbval-check-output"]
formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
mroz = ivkit.Model.from_formula(formula, ivkit.data.mroz())
e, x, z = map(mroz.sample.partial, (mroz.y[:, None], mroz.endog, mroz.instruments))

u, v = z * e, z * x
g, S, C = u.sum(axis=0), u.T @ u, v.T @ u
D = v.sum(axis=0) - C @ np.linalg.solve(S, g)
AR = g @ np.linalg.solve(S, g)
K = (D @ np.linalg.solve(S, g)) ** 2 / (D @ np.linalg.solve(S, D))
r = D @ np.linalg.solve(v.T @ v - C @ np.linalg.solve(S, C.T), D)
CLR = (AR - r + np.sqrt((AR - r) ** 2 + 4 * K * r)) / 2

three = [test(mroz, cov="robust") for test in (ivkit.anderson_rubin, ivkit.kleibergen, ivkit.clr)]
assert np.allclose([test.statistic(0) for test in three], [AR / 2, K, CLR])  # ivkit prints AR / k
print(f"AR {AR:.3f}, K {K:.3f}, CLR {CLR:.3f}")

# %%
fig, axes = figure(1, 2, sharey=True)
for ax, limits in zip(axes, [(-0.1, 0.2), (1, 4)], strict=True):
    for j, test in enumerate(three):
        grid = np.linspace(*limits, 150)
        ax.plot(grid, [test.pvalue(b) for b in grid], color=f"C{j}", label=test.name)
    ax.axhline(0.05, color="0.6", lw=0.8, ls="--")
    ax.set_xlabel("return to a year of schooling")
axes[0].set_ylabel("p-value")
axes[1].legend(loc="upper right")
show(
    fig,
    "A 95% set is where a curve lies above the dashed line. Near the estimate K and CLR coincide, "
    "and are tighter than AR. But K is also zero where AR peaks, so its set has an absurd second piece.",
)

# %% [markdown]
# ## Size: how often is the truth rejected?
#
# Every design has a true coefficient of zero, strongly correlated errors and weak instruments. All have 250 rows but one, with 20
# instruments in 1,000. Except in the first and
# the last, the error's variance rises with the square of the first instrument. With clusters, half the variance of every
# instrument and error is shared within them; in the time series it is shared with the next period. In the last design 60 sectors
# pass their shocks, to the instrument and to the errors, on to the regions that depend on them.


# %%
def draw(
    rng: np.random.Generator,
    *,
    k: int,
    strength: float,
    cov: str = "robust",
    clusters: int = 0,
    sectors: int = 0,
    rows: int = 250,
    curved: bool = False,
) -> tuple:
    """`strength` is roughly the concentration parameter, which is what instruments add to k F."""
    noise, labels, shares = rng.standard_normal((rows, k + 2)), None, None
    if clusters:
        labels = np.arange(rows) % clusters
        noise = (noise + rng.standard_normal((clusters, k + 2))[labels]) / np.sqrt(2)
        strength *= 1 + (rows / clusters - 1) / 4  # makes up for the dependence
    if cov == "hac":
        noise = (noise + np.roll(noise, 1, axis=0)) / np.sqrt(2)
    if sectors:
        shares = rng.dirichlet(np.full(sectors, 0.03), rows)
        noise = noise * [0, 0.5, 0.5] + 1.5 * shares @ rng.standard_normal((sectors, 3))
    z, v = noise[:, :k], noise[:, k]
    spread = 1 if cov == "unadjusted" or sectors else np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    signal = (z[:, 0] ** 2 - 1) / np.sqrt(2) if curved else z.sum(axis=1) / np.sqrt(k)
    x = signal * np.sqrt(strength / rows) + v
    return ivkit.Model((0.8 * v + 0.6 * noise[:, -1]) * spread, x, z, clusters=labels), shares


designs = {
    "equal variances": {"k": 4, "strength": 10, "cov": "unadjusted"},
    "unequal variances": {"k": 4, "strength": 10},
    "one instrument": {"k": 1, "strength": 6},
    "time series": {"k": 3, "strength": 15, "cov": "hac"},
    "50 clusters": {"k": 3, "strength": 10, "cov": "clustered", "clusters": 50},
    "10 clusters": {"k": 3, "strength": 10, "cov": "clustered", "clusters": 10},
    "40 instruments": {"k": 40, "strength": 40},
    "20 in 1,000": {"k": 20, "strength": 30, "rows": 1000},
    "60 sectors": {"k": 1, "strength": 30, "sectors": 60},
}

# %% [markdown]
# The classical tests assume equal variances and independent rows. All the others get the covariance that the design calls for,
# and the robust one in the first design.


# %%
def verdicts(rng: np.random.Generator, design: dict, guesses: np.ndarray) -> dict:
    """For each test that the design allows, which of the guesses it rejects at 5%."""
    model, shares = draw(rng, **design)
    cov = design.get("cov", "robust").replace("unadjusted", "robust")
    fits, tests = {"2SLS t": ivkit.tsls(model, cov=cov)}, {}
    tests["AR"] = ivkit.anderson_rubin(model, cov=cov)
    if shares is not None:
        fits["AKM"] = ivkit.shift_share(model, shares)
        tests["AKM0"] = fits["AKM"].test
    else:
        tests["classical AR"] = ivkit.anderson_rubin(model, cov="unadjusted")
        tests["classical CLR"] = ivkit.clr(model, cov="unadjusted")
        tests["K"], tests["CLR"] = ivkit.kleibergen(model, cov=cov), ivkit.clr(model, cov=cov)
    if shares is None and cov != "hac":
        signs = {"bootstrap": 199, "seed": int(rng.integers(2**31))}
        tests["bootstrap AR"] = ivkit.anderson_rubin(model, cov=cov, **signs)
        tests["jackknife AR"] = ivkit.jackknife_ar(model, cov=cov)
        tests["jackknife AR, chi2"] = ivkit.jackknife_ar(model, cov=cov, reference="chi2")
        tests["UJIVE score"] = ivkit.ujive_score(model, cov=cov)
        tests["hybrid AR"] = ivkit.hybrid_ar(model, cov=cov, draws=99, seed=signs["seed"])
    found = {name: [test.pvalue(b) <= 0.05 for b in guesses] for name, test in tests.items()}
    for name, fit in fits.items():
        found[name] = np.abs(fit.raw.params[-1] - guesses) > 1.96 * fit.raw.std_errors[-1]
    if design["k"] == 1 and shares is None:
        interval = ivkit.tf(model, cov=cov).confidence_set()
        found["tF"] = [b not in interval for b in guesses]
    return found


def rates(name: str, guesses: list, count: int) -> pd.DataFrame:
    task = partial(verdicts, design=designs[name], guesses=np.array(guesses))
    found = replicate(task, count, (seed, name, len(guesses)))
    means = {test: np.mean([one[test] for one in found], axis=0) for test in found[0]}
    return pd.DataFrame(means, guesses)


order = ["2SLS t", "classical AR", "classical CLR", "AR", "K", "CLR", "tF", "bootstrap AR"]
order += ["jackknife AR", "jackknife AR, chi2", "UJIVE score", "hybrid AR", "AKM", "AKM0"]
size = pd.DataFrame({name: rates(name, [0.0], reps).iloc[0] for name in designs}).loc[order]

# %%
chosen = ["classical CLR", "CLR", "AR", "CLR", "bootstrap AR", "bootstrap AR"]
chosen = dict(zip(designs, [*chosen, "jackknife AR, chi2", "CLR", "AKM0"], strict=True))
side = 1.0 * (size > 0.075) - 1.0 * (size < 0.03)
fig, ax = figure(height=4.7)
ax.imshow(side, cmap="PuOr_r", vmin=-3, vmax=3, aspect="auto")
for (i, j), value in np.ndenumerate(size):
    box = {"fill": False, "lw": 0.8} if chosen[size.columns[j]] == order[i] else None
    text = "" if np.isnan(value) else f"{100 * value:.1f}"
    ax.text(j, i, text, ha="center", va="center", fontsize=9, bbox=box)
ax.set_xticks(range(len(designs)), ["\n".join(name.rsplit(" ", 1)) for name in designs])
ax.set_yticks(range(len(order)), order)
ax.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=8)
ax.grid(False)
ax.spines[:].set_visible(False)
show(
    fig,
    f"The percentage of {reps:,} samples in which a 5% test rejects the truth. Orange is above 7.5 "
    "and purple below 3. A box marks the test that we recommend.",
)

# %%
error = np.sqrt(0.05 * 0.95 / reps)
lines = []
for name, column in size.items():
    high, low = (", ".join(column.index[side[name] == sign]) or "none" for sign in (1, -1))
    lines.append(f"- *{name.capitalize()}.* Too often: {high}. Too seldom: {low}.")
noisy = " That is too coarse to judge a near miss: the paper profile runs many more samples."
say(
    f"We ask for a size of 3% to 7.5%. A rate near 5% has a simulation error of {100 * error:.1f} "
    f"points here.{noisy * bool(error > 0.01)} These tests fall outside:\n\n" + "\n".join(lines)
)

# %% [markdown]
# The t test fails through weakness, and the classical tests through their assumptions. The robust AR, K and CLR fail the other
# way. They build $S$ from the very errors that they test, so a large $g$ inflates $S$, and with $G$ clusters $AR$ can never
# exceed $G$. That makes them timid when clusters are few or instruments many for the rows. The wild bootstrap repairs the first: it gives each
# cluster's part of $g$ a random sign, and so finds the law that $AR$ has in this sample. The jackknife repairs the second, by
# leaving out each row's product with itself. The UJIVE score is timid on purpose: it also allows effects that differ, which
# [the chapter on judges](judge_designs.ipynb) needs. The hybrid AR test is for a curved first stage, and has its own section below.
#
# ## Power: how often is a falsehood rejected?

# %%
guesses = [-2, -1, -0.5, -0.25, 0.25, 0.5, 0.75, 1, 2]
panels = ["unequal variances", "one instrument", "10 clusters", "20 in 1,000"]
power = {name: rates(name, guesses, max(reps // 5, 20)) for name in panels}
shown = ["AR", "K", "CLR", "tF", "bootstrap AR", "jackknife AR, chi2"]
fig, axes = figure(2, 2, height=2.6, sharex=True, sharey=True)
handles = {}
for ax, name in zip(axes.flat, panels, strict=True):
    curves = pd.concat([power[name], size[name].to_frame(0.0).T]).sort_index()
    for j, test in enumerate(shown):
        if test in power[name]:
            width = 2.5 if test == chosen[name] else 1
            ax.plot(curves[test], color=f"C{j}", lw=width)
            handles[test] = ax.plot([], color=f"C{j}")[0]
    ax.set_title(name)
fig.supxlabel("the value tested, when the truth is zero", fontsize=10)
fig.supylabel("share rejected", fontsize=10)
fig.legend([handles[test] for test in shown], shown, loc="outside upper center", ncols=6)
show(fig, "The power of the tests that do not over-reject. The thick line is the recommended one.")

# %%
mean = pd.DataFrame({name: table.mean() for name, table in power.items()}).loc[order[:-2]]
unequal, single, few, many = (mean[name] for name in panels)
say(f"""
Average over the false values. With unequal variances CLR rejects {unequal["CLR"]:.0%} of them, AR {unequal["AR"]:.0%} and K {unequal["K"]:.0%}: K loses its power
around the peak of AR. With one instrument those three are one test, which rejects {single["AR"]:.0%} against tF's {single["tF"]:.0%}. With ten clusters the
bootstrap lifts AR from {few["AR"]:.0%} to {few["bootstrap AR"]:.0%}, and the jackknife, whose clustered form is our extension and has no theory for so few,
reaches {few["jackknife AR, chi2"]:.0%}. With 20 instruments and rows to spare, CLR rejects {many["CLR"]:.0%} and the jackknife {many["jackknife AR, chi2"]:.0%}.
""")
show(
    100 * mean,
    "The same average for every test, in percent. Over-rejection flatters some.",
    digits=0,
    fold=True,
)

# %%
picked = np.mean([size.loc[test, name] for name, test in chosen.items()])
pooled = [
    Estimate(rate, np.sqrt(rate * (1 - rate) / (reps * len(designs))), reps)
    for rate in (picked, size.loc["2SLS t"].mean())
]
section.claim(
    "The recommended tests reject the truth 5% of the time, on average over the designs",
    pooled[0],
    0.05,
    within=0.01,
    control=pooled[1],
    control_is="the t test of 2SLS",
)

# %% [markdown]
# ## When the first stage is curved
#
# All those tests look at $Z'e$, so they learn nothing from an instrument that moves $x$ through its square. WCIV and `hybrid` do, but
# they have only Wald intervals. `hybrid_ar` is our own remedy, and rests on simulation. Let $P$ project on the instruments, and let $N$
# hold minus the distances between the rows' instruments, with the linear part taken out. It compares
#
# $$T = \frac{e'Ae}{e'e}, \qquad A = P + \frac{\|P\|}{\|N\|} N,$$
#
# with what $T$ becomes when each error gets a random sign. `ivkit` approximates $N$ from 100 landmarks, so that its time is linear in the
# rows. With every row a landmark it is exact.

# %%
small = draw(np.random.default_rng(seed), k=1, strength=30, rows=80, curved=True)[0]
e, z = small.sample.partial(small.y), small.sample.partial(small.instruments)
P = z @ z.T / (z.T @ z)
R = np.eye(80) - 1 / 80 - P
N = -R @ np.abs(z - z.T) @ R
A = P + np.linalg.norm(P) / np.linalg.norm(N) * N
assert np.isclose(ivkit.hybrid_ar(small).statistic(0), e @ A @ e / (e @ e))


def curved_verdicts(rng: np.random.Generator, design: dict) -> list:
    """Whether the hybrid and the plain AR test reject the truth, and then a coefficient of -1."""
    model = draw(rng, strength=30, **design)[0]
    hybrid = ivkit.hybrid_ar(model, draws=99, seed=int(rng.integers(2**31)))
    tests = hybrid, ivkit.anderson_rubin(model)
    return [test.pvalue(b) <= 0.05 for b in (0, -1) for test in tests]


shapes = {
    "linear, 3 instruments": {"k": 3},
    "the square of 1 instrument": {"k": 1, "curved": True},
    "the square of 1 among 5": {"k": 5, "curved": True},
}
count = max(reps // 2, 20)
curves = pd.DataFrame(
    [
        np.mean(replicate(partial(curved_verdicts, design=design), count, (seed, name)), axis=0)
        for name, design in shapes.items()
    ],
    index=list(shapes),
    columns=pd.MultiIndex.from_product([["size", "power"], ["hybrid AR", "AR"]]),
)
show(100 * curves, f"Rejections of the truth and of -1, in percent of {count} samples.", digits=0)
(linear, square, among), sizes = curves["power"].to_numpy(), size.loc["hybrid AR"].dropna()
say(f"""
Where the instrument works through its square, the hybrid test rejects the false value in {square[0]:.0%} of samples, and AR in {square[1]:.0%}. With four idle
instruments beside it the figures are {among[0]:.0%} and {among[1]:.0%}. Where the first stage is linear they are {linear[0]:.0%} and {linear[1]:.0%}. On the designs of the
first table its size runs from {sizes.min():.1%} to {sizes.max():.1%}. It refuses time series, knows nothing of shares, and warns when controls number over a tenth of the rows.
Like WCIV, it assumes that no function of the instruments predicts the error.
""")
pooled = [
    Estimate(rate, np.sqrt(rate * (1 - rate) / (reps * len(sizes))), reps)
    for rate in (sizes.mean(), size.loc["2SLS t", sizes.index].mean())
]
section.claim(
    "The hybrid AR test rejects the truth 3% to 7.5% of the time, on average over the designs",
    pooled[0],
    0.0525,
    within=0.0225,
    control=pooled[1],
    control_is="the t test of 2SLS",
)

# %% [markdown]
# ## Three studies
#
# ### Card: one instrument
#
# Card instruments schooling by growing up near a four-year college. With one instrument there is also tF, which keeps the t ratio
# and raises its critical value as the first-stage F falls. It suits a reader who has only a published table.

# %% tags=["nbval-check-output"]
controls = "exper + expersq + black + south + smsa + smsa66 + "
controls += " + ".join(f"reg66{j}" for j in range(2, 10))
card = ivkit.Model.from_formula(f"lwage ~ {controls} + [educ ~ nearc4]", ivkit.data.card())
widened = ivkit.tf(card)
print(widened)


# %%
def stack(ax: Axes, sets: dict, limits: tuple, label: str) -> None:
    """Draw confidence sets, and Wald intervals as pairs, one above another."""
    for j, found in enumerate(sets.values()):
        if isinstance(found, pd.Series):
            ax.plot(found, [-j, -j], color="0.55", lw=2.5, marker="|", ms=9, mew=1.5)
        else:
            found.plot(ax, y=-j, limits=limits)
    ax.set_yticks(-np.arange(len(sets)), list(sets))
    ax.axvline(0, color="0.6", lw=0.8)
    ax.set(xlabel=label, ylim=(0.5 - len(sets), 0.5))


sets = {
    "2SLS t": ivkit.tsls(card).conf_int().loc["educ"],
    "tF": widened.confidence_set(),
    "AR": ivkit.anderson_rubin(card).confidence_set(),
}
fig, (left, right) = figure(1, 2, height=2.6)
strengths = np.geomspace(5, 150, 200)
left.semilogx(strengths, [critical_value(f) for f in strengths])
left.plot(widened.f, widened.critical_value, "o")
left.axhline(1.96, color="0.6", lw=0.8, ls="--")
left.set_xticks([5, 10, 20, 50, 100], [5, 10, 20, 50, 100])
left.set(xlabel="first-stage F", ylabel="critical value of t")
stack(right, sets, (-0.1, 0.35), "return to a year of schooling")
show(fig, "The critical value of tF, with Card's study marked, and three 95% sets for that study.")
holds = {name: "holds" if 0 in sets[name] else "excludes" for name in ("tF", "AR")}
say(f"""
An F of {widened.f:.1f} passes the old rule of ten, yet tF asks for a t ratio of {widened.critical_value:.2f}. Its interval {holds["tF"]} zero, while the AR set,
{sets["AR"].to_text()}, {holds["AR"]} it. Both are valid. tF must be symmetric about 2SLS, and AR need not be.
""")

# %% [markdown]
# ### Yogo: time series
#
# Yogo regresses consumption growth on the real interest rate in eleven countries, with four instruments lagged twice. The slope is
# the elasticity of intertemporal substitution. Quarterly averaging correlates neighbouring errors, so we use `cov="hac"`, with the classical CLR
# beside it.

# %%
if (yogo := section.load(ivkit.data.yogo)) is not None:
    countries = {
        country: ivkit.Model.from_formula("dc ~ [rrf ~ z1 + z2 + z3 + z4]", rows)
        for country, rows in yogo.groupby("country")
    }
    strength = {name: ivkit.first_stage(model, cov="hac") for name, model in countries.items()}
    labels = [
        f"{name}, F = {one.table['effective_f'].item():.0f}" for name, one in strength.items()
    ]
    calls = {
        "classical CLR": partial(ivkit.clr, cov="unadjusted"),
        "CLR, HAC": partial(ivkit.clr, cov="hac"),
        "AR, HAC": partial(ivkit.anderson_rubin, cov="hac"),
    }
    fig, axes = figure(1, 3, height=3.4, sharey=True)
    below = {}
    for ax, (title, test) in zip(axes, calls.items(), strict=True):
        found = [test(model).confidence_set() for model in countries.values()]
        stack(ax, dict(zip(labels, found, strict=True)), (-1.5, 1.5), "elasticity")
        ax.set_title(title)
        below[title] = sum(1 not in one for one in found)
    show(fig, "95% sets by country, with the effective F. An arrow marks a set that runs on.")
    say(f"""
    `first_stage` calls the instruments weak in {sum(one.weak for one in strength.values())} of the {len(countries)} countries. The classical CLR rejects an elasticity of one in
    {below["classical CLR"]}, and the HAC one in {below["CLR, HAC"]}. Part of that gap is the price of imposing the hypothesis. Far from the estimate, $e$ is mostly the
    interest rate, which is persistent, so $S$ is large. A median of {np.median([model.nobs for model in countries.values()]):.0f} quarters then acts like a few clusters, and we have no
    bootstrap for time series.
    """)

# %% [markdown]
# ### Autor, Dorn and Hanson: a shift-share instrument
#
# A commuting zone's exposure to Chinese imports is instrumented by its industries' shares times the growth of other countries'
# imports in them. Zones with like industries have like errors even when they are far apart, so clusters by state are not enough.
# Adão, Kolesár and Morales (AKM) count the industries as the independent draws, and their AKM0 also imposes the hypothesis, as AR does.

# %%
if (zones := section.load(ivkit.data.autor_dorn_hanson)) is not None:
    shares = ivkit.data.autor_dorn_hanson_shares()
    controls = " + ".join(["t2", *zones.filter(regex="^l_"), "C(division)"])
    formula = f"d_sh_empl ~ {controls} + [shock ~ IV]"
    china = partial(ivkit.Model.from_formula, formula, zones, weights="weights")
    by_state = ivkit.tsls(china(clusters="statefip"), cov="clustered")
    akm = ivkit.shift_share(china(), shares, shares.columns.get_level_values("sic") // 10)
    sets = {
        "robust": ivkit.tsls(china()).conf_int().loc["shock"],
        "clustered by state": by_state.conf_int().loc["shock"],
        "AKM": akm.conf_int().loc["shock"],
        "AKM0": akm.confidence_set(),
    }
    fig, ax = figure(height=1.9)
    stack(ax, sets, (-2, 0.2), "effect of import exposure on the employment rate")
    show(fig, "95% sets, with industries clustered at three digits for AKM and AKM0.")
    say(f"""
    The AKM error is {akm.std_errors["shock"] / by_state.std_errors["shock"]:.2f} times the one clustered by state. The AKM0 set, {sets["AKM0"].to_text()}, leans
    towards larger losses of employment. Both agree with the tests of the authors' R package, ShiftShareSE.
    """)

# %% [markdown]
# ## The answer, and its limits

# %%
say(f"""
Take the first line that fits. `ivkit.analyze` follows this rule, but knows nothing of shares. The warning of `first_stage` looks only at
the design, and passes over the lines for `ujive_score` and `hybrid_ar`. The latter needs independent rows or one-way clusters.

| model | report |
|---|---|
| a shift-share instrument | `shift_share(model, shares).confidence_set()` |
| {findings.JUDGES} or more instruments that stand for judges or sites | `ujive_score(model, cov=...)` |
| curvature that explains more of the regressor than the instruments do, and is not the controls' | `hybrid_ar(model, cov=...)` |
| a J test that rejects, or an empty set below | `ujive_score(model, cov=...)` |
| errors known to have equal variances | `clr(model)` |
| several endogenous regressors | `anderson_rubin(model, cov=..., on=...)` |
| {advice.MANY_INSTRUMENTS} instruments or more with under {advice.ROOM} rows (or one-way clusters) each, or over {advice.CLR_UP_TO} instruments; not HAC | `jackknife_ar(model, cov=..., reference="chi2")`, or `ujive_score` if they are strong enough |
| up to {advice.BOOTSTRAP_UP_TO} one-way clusters, few for the instruments, or worth under {advice.UNEQUAL} equal ones | `anderson_rubin(model, cov="clustered", bootstrap=9999)`; but the line above from {advice.BOOTSTRAP_BELOW} instruments and {advice.FEW_CLUSTERS} clusters |
| one instrument, or independent rows that are worth under {advice.UNEQUAL} equal ones | `anderson_rubin(model, cov=...)` |
| anything else | `clr(model, cov=...)` |
""")
for name, design in list(designs.items())[:-1]:  # the boxes in the figure are the design's rule
    sample = draw(np.random.default_rng(seed), **design)[0].sample
    function, options = advice.recommended(sample, sample.covariance(design.get("cov", "robust")))
    assert (function == "clr") == chosen[name].endswith("CLR")
    assert (function == "jackknife_ar") == chosen[name].startswith("jackknife")
    assert ("bootstrap" in options) == chosen[name].startswith("bootstrap")

# %% [markdown]
# Some lines look at the data, and switching tests on what one sees changes their size. `guide/your_design` therefore simulates the
# rule as a whole, on designs that applied work meets. With `cov="hac"` and persistent scores, `analyze` also takes more lags than the rule of
# thumb. The thresholds are round numbers between designs that we tried, not theorems. Here the clusters are equal in size and the errors normal
# but for their scale, and we did not simulate two-way clusters or several regressors. Every test takes the instruments to be valid. An empty AR
# set is evidence that they are not, or that effects differ. CLR and the UJIVE score, which are never empty, will not give that alarm.
#
# ### Exercise 1: too few clusters to reject
#
# With $G$ clusters and a 5% test, how small can $G$ be before the bootstrap can reject nothing at all?

# %% [markdown] tags=["solution"]
# Flipping every sign leaves $AR$ as it is, so there are $2^{G-1}$ patterns, and one of them is the sample itself. No p-value is
# below $2^{1-G}$, which is under 5% only from six clusters on. However strong the instrument, five give the whole line.

# %% tags=["solution"]
for count in (5, 6):
    model = draw(np.random.default_rng(seed), k=1, strength=1000, clusters=count)[0]
    test = ivkit.anderson_rubin(model, cov="clustered", bootstrap=9999)
    print(f"{count} clusters: p = {test.pvalue(100):.4f}, set {test.confidence_set().to_text()}")

# %%
section.close()
