# %% [markdown]
# # Section A.2: which kernel should one choose?
#
# The supplement repeats the simulation of Section 6 with six kernels, with and without permuting, and
# then looks closely at the biased Dirac estimator. Which kernel should one choose, and do Tables A.1
# to A.6 replicate?
#
# The design is again $y = x + u$ and $x = Z\iota/\sqrt n + u$, with $n$ rows, $n$ instruments and $\iota$ a
# vector of ones.
#
# The kernels are those of [Section 2](s2_kernels.ipynb): Brownian motion (`bmk`), the Brownian bridge
# (`bbk`), the squared exponential (`sek`) at three variances `s2`, and the identity (`dirac`). wid-2SLS
# weights the instruments by a kernel, and pwid-2SLS averages it over $m$ random orders.

# %% tags=["parameters"]
seed = 1
reps = 900  # paper: 15_000
sizes = [200, 500, 1000, 1500]
permuted_sizes = [100, 200, 500, 1000]
dirac_sizes = [50, 100, 200, 300]
orders = 8
kernel_variances = [0.1, 0.01, 0.001]  # s2
permuted_counts = [1000, 2000]  # m
dirac_powers = [10, 50, 100, 200]  # k

# %%
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import norm

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers import tidy
from ivkit.papers.cho_phillips import designs, limits, shortcuts, tables
from ivkit.papers.cho_phillips.criteria import distance, law_margin
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER, KERNELS
from ivkit.workbook import Section, figure, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("cho_phillips")

# %% [markdown]
# ## One sample by hand
#
# The squared exponential weights two instruments by the gap between their positions. We build that matrix and
# compute $P'Kc / P'KP$, with $P = Z'x$ and $c = Z'y$.

# %% tags=["nbval-check-output"]
model = designs.section6(np.random.default_rng(seed), 200)
p, c = model.instruments.T @ model.endog[:, 0], model.instruments.T @ model.y
gaps = np.subtract.outer(np.arange(200), np.arange(200)) / 200
for s2 in (0.1, 0.01, 0.001):
    K = np.exp(-(gaps**2) / (2 * s2))
    by_hand = p @ K @ c / (p @ K @ p)
    assert np.isclose(
        by_hand, ivkit.wid_2sls(model, kernel="sek", s2=s2, **AS_IN_PAPER).params["endog"]
    )
    print(f"s2 = {s2}: {by_hand:.3f}")

# %% [markdown]
# The tables repeat this many times, with the two shortcuts of [Section 6](s6_simulations.ipynb). A third saves
# building $K$: all but a few dozen of its eigenvalues are negligible, so we keep only those. Each table has the
# paper's share of the replications.
#
# ## Tables A.1 and A.2: wid-2SLS
#
# Five columns replicate as described. The Brownian bridge does not, and the table itself gives a
# hint: its variances stay well above the limit of 1.2 printed beneath them. They match the weight
# $u(1 - v)$, which is the bridge $\min(u, v)\,(1 - \max(u, v))$ without the min and max. That weight has
# rank one, and its limit variance is $4/3$. We run both.

# %%
sizes = sorted(tidy.counts("sizes", sizes, 3))
kernels = {"kernel=bmk": ("bmk", None), "kernel=bbk": ("bbk", None)}
for s2 in tidy.numbers("kernel_variances", kernel_variances, above=0):
    kernels[f"kernel=sek;s2={s2}"] = "sek", s2
kernels["kernel=dirac"] = "dirac", None

plain = {n: tables.kernel_study(n, reps, seed, kernels=kernels) for n in sizes}
theory = {
    design: limits.limit(None if name == "dirac" else limits.surface(name, s2))
    for design, (name, s2) in KERNELS.items()
}

# %%
BRIDGE = "kernel=bbk"
LABELS = {name: name.removeprefix("kernel=").replace(";s2=", " ") for name in kernels}


def record(
    table: str,
    design: str,
    estimator: str,
    statistic: str,
    ours: mc.Estimate,
    paper_reps: int,
    stated: mc.Estimate | None = None,
) -> None:
    choice = "a band of one diagonal in the instruments' covariance" if table == "A.5" else ""
    if section.is_printed(table, design, estimator, statistic):
        section.cell(
            table,
            design,
            estimator,
            statistic,
            ours,
            paper_reps=paper_reps,
            stated=stated,
            choice=choice,
        )


def record_kernels(
    table: str,
    design: str,
    estimator: str,
    statistic: str,
    summarise: Callable,
    draws: dict,
    paper_reps: int,
) -> None:
    for name in kernels:
        ours, stated = summarise(draws[name]), None
        if name == BRIDGE:
            ours, stated = summarise(draws[tables.RANK_ONE]), ours
        record(table, design.format(name), estimator, statistic, ours, paper_reps, stated)


for n, draws in plain.items():
    record_kernels("A.1", f"n={n};{{}}", "wid_2sls", "scaled_bias", mc.mean, draws, 15_000)
    record_kernels("A.2", f"n={n};{{}}", "wid_2sls", "scaled_variance", mc.variance, draws, 15_000)
for name, limit in theory.items():
    note = (
        "the formula's value; the Dirac estimator's own variance is 41/81"
        if "dirac" in name
        else ""
    )
    section.cell(
        "A.2", f"n=inf;{name}", "wid_2sls", "asymptotic_variance", limit.variance, note=note
    )

rows = []
for n, draws in plain.items():
    for name, label in LABELS.items():
        found = tables.statistics(mc.mean(draws[name]), mc.variance(draws[name]))
        in_table = f"n={n};{name}" in section.designs("A.1")
        rows += tidy.rows({"n": n, "study": "wid-2SLS"}, label, found, in_table)
plain_results = pd.DataFrame(rows)
as_in_paper = is_papers_grid(section, plain_results, "A.1")

# %%
if not as_in_paper:
    show_grid(plain_results, tables.STATISTICS)
if not section.cells("A.1").empty:
    show(
        tables.side_by_side(section.cells("A.1"), "n"),
        "Table A.1. Mean of √n times the error of wid-2SLS. Rows give the printed value, ours, its Monte Carlo error, and the stated kernel where ours is the inferred rank-one weight. ✓ matches; ✗ differs.",
    )
show(
    tables.side_by_side(section.cells("A.2"), "n"),
    "Table A.2. Its variance, laid out as Table A.1. The last block is the formula of Corollary 5.",
)
if as_in_paper:
    bridge, rank_one = (
        np.mean([draws[name].var() for draws in plain.values()])
        for name in (BRIDGE, tables.RANK_ONE)
    )
    printed = section.cells("A.2").query("reading == 'inferred'")["published"].mean()
    section.departure(
        "The Brownian-bridge columns of Tables A.1 to A.4 appear to use a rank-one weight",
        f"""Averaged over the sample sizes, Table A.2 prints a variance of {printed:.2f}. The bridge gives
        {bridge:.2f} and the weight $u(1 - v)$, in place of $\\min(u, v) - uv$, gives {rank_one:.2f}; the biases agree in the same way. We infer
        the cause from the numbers alone. `kernel="bbk"` is the true bridge, which does better than the
        tables say.""",
        confidence="high",
        kind="convention",
    )

# %%
fig, axes = figure(1, 2, height=2.8)
for name, label in list(LABELS.items())[:-1]:
    axes[0].plot(sizes, [plain[n][name].mean() for n in sizes], "o-", label=label)
    axes[1].plot(sizes, [np.mean(plain[n][name] ** 2) for n in sizes], "o-")
axes[0].set(title="bias", xlabel="n")
axes[1].set(title="mean squared error", xlabel="n")
fig.legend(loc="outside upper center", ncols=5)
show(
    fig,
    "The continuous kernels, with the true bridge, on the scale of √n times the error.",
)

# %% [markdown]
# In the paper's designs, a narrow kernel buys its small variance with bias.
#
# ## Tables A.3 and A.4: pwid-2SLS
#
# As in Section 6, we draw a few orders per sample and adjust the variance to the paper's $m$. The
# kernels of one row share their samples, here and apparently in the paper, so a row's cells err together.

# %%
permuted = {
    (m, n): tables.kernel_study(
        n, max(reps // 3, 2), seed, orders=orders, stream=m, kernels=kernels
    )
    for m in tidy.counts("permuted_counts", permuted_counts)
    for n in tidy.counts("permuted_sizes", permuted_sizes, 3)
}

# %%
rows = []
for (m, n), draws in permuted.items():
    design = f"n={n};{{}};m={m}"
    record_kernels(
        "A.3",
        design,
        "pwid_2sls",
        "scaled_bias",
        lambda each: mc.mean(each.mean(axis=1)),
        draws,
        5000,
    )
    record_kernels(
        "A.4",
        design,
        "pwid_2sls",
        "scaled_variance",
        lambda each, m=m: shortcuts.variance_of_average(each, m),
        draws,
        5000,
    )
    for name, label in LABELS.items():
        each = draws[name]
        found = tables.statistics(
            mc.mean(each.mean(axis=1)), shortcuts.variance_of_average(each, m)
        )
        in_table = design.format(name) in section.designs("A.3")
        rows += tidy.rows({"n": n, "study": f"pwid-2SLS over {m} orders"}, label, found, in_table)
permuted_results = pd.DataFrame(rows)
permuted_as_in_paper = is_papers_grid(section, permuted_results, "A.3")

# %%
if not permuted_as_in_paper:
    show_grid(permuted_results, tables.STATISTICS)
section.show_agreement("A.3", "A.4")
for name, limit in theory.items():
    section.cell("A.4", f"n=inf;{name};m=inf", "pwid_2sls", "asymptotic_variance", limit.covariance)
if not section.cells("A.3").empty:
    show(
        tables.side_by_side(section.cells("A.3"), "m", "n"),
        "Table A.3. Mean of √n times the error of pwid-2SLS, laid out as Table A.1.",
        fold=True,
    )
show(
    tables.side_by_side(section.cells("A.4"), "m", "n"),
    "Table A.4. Its variance. The last block is the formula of Corollary 6.",
    fold=True,
)
section.departure(
    "Table A.4 is read as a plain variance",
    """Its caption says the variance times the number of permutations, but the text and the entries have the variance itself. Likewise the
    captions of Tables 1, 2 and A.5 each name the wrong one of bias and variance once. The limit of 1
    under the Dirac columns of A.2 and A.4 is the formula's value, which the text notes does not apply.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# ## The Dirac estimator about its wrong limit
#
# Without a correction the estimator converges to $\theta + 1/3$. With $F = Z'x/\sqrt n$ and
# $G = Z'u/\sqrt n$, its error is the mean of $F_jG_j$ over the mean of $F_j^2$, so its limit law follows
# from their covariance by linearising the ratio.
#
# Equation (A.14) gives the covariance of the means of $G$
# and $-F$, (A.15) that of $FG$ and $F^2$, and (A.16) the result. We derive each exactly, as in Section 6,
# and simulate it too. The gaps are small, so this takes many draws.

# %%
value, cov = limits.design_limits()
n, many = 400, min(60 * reps, 300_000)


def averages(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, n)
    means = {
        "F": f.mean(axis=1),
        "G": g.mean(axis=1),
        "FG": np.einsum("ij,ij->i", f, g) / n,
        "FF": np.einsum("ij,ij->i", f, f) / n,
    }
    found = {name: n**0.5 * (mean - value[name]) for name, mean in means.items()}
    return found | {"one F": f[:, 0].copy()}


centred = shortcuts.in_batches(averages, many, (seed, "second order"))
centred["dirac"] = centred["FG"] / 3 - centred["FF"] / 9

# %%
entries = [
    ("(A.14), entry 1, 1", "row=1;col=1", "dgp", "partial_sum_covariance", "G", "G", 1),
    ("(A.14), entry 1, 2", "row=1;col=2", "dgp", "partial_sum_covariance", "G", "F", -1),
    ("(A.14), entry 2, 2", "row=2;col=2", "dgp", "partial_sum_covariance", "F", "F", 1),
    ("(A.15), entry 1, 1", "row=1;col=1", "dgp", "second_order_covariance", "FG", "FG", 1),
    ("(A.15), entry 1, 2", "row=1;col=2", "dgp", "second_order_covariance", "FG", "FF", 1),
    ("(A.15), entry 2, 2", "row=2;col=2", "dgp", "second_order_covariance", "FF", "FF", 1),
    ("(A.16)", "kernel=dirac", "wid_2sls", "asymptotic_variance", "dirac", "dirac", 1),
]
exact, simulated = {}, {}
for label, design, estimator, statistic, a, b, sign in entries:
    exact[label], simulated[label] = sign * cov.loc[a, b], mc.mean(sign * centred[a] * centred[b])
    section.cell("text", f"section=A.2.2;{design}", estimator, statistic, exact[label])
printed = dict(zip(exact, section.cells("text")["published"], strict=True))
section.cell("text", "section=A.2.2;kernel=dirac", "wid_2sls", "asymptotic_bias", value["dirac"])
show(
    pd.DataFrame(
        {
            "printed": printed,
            "exact": exact,
            "simulated": {label: f"{s}" for label, s in simulated.items()},
        }
    ),
    f"The covariances behind the Dirac limit; simulated at n = {n} with {many:,} draws. Monte Carlo errors, in parentheses, leave out the small effect of a finite n.",
)


# %%
one = centred["one F"]
alone = "one instrument's variance, as if they were independent"
for label, grade, control, control_is in [
    ("(A.14), entry 2, 2", "typo", simulated["(A.14), entry 1, 1"], "the mean of G for that of F"),
    ("(A.15), entry 2, 2", "slip", mc.variance(one**2), alone),
]:
    for reading, target, kind in [
        ("as printed", printed, grade),
        ("corrected", exact, "corrected"),
    ]:
        section.claim(
            f"{label}, {reading}",
            simulated[label],
            target[label],
            within=0.01 * target[label],
            control=control,
            control_is=control_is,
            should_hold=reading == "corrected",
            kind=kind,
        )
# Simulation cannot separate 1/2 from 41/81 at this cost, so the exact value is the measurement.
independent = {
    "within": 1e-9,
    "control": cov.loc["FG", "FG"] / 9 + cov.loc["FF", "FF"] / 81,
    "control_is": "leaving out the covariance",
}
variance = exact["(A.16)"]
section.claim("(A.16), as printed", variance, 1 / 2, should_hold=False, kind="slip", **independent)
section.claim("(A.16), corrected", variance, 41 / 81, kind="corrected", **independent)
section.departure(
    "Three entries of (A.14) and (A.15), and so (A.16), differ from our derivation",
    f"""These give the limit law of the uncorrected Dirac estimator. The last entry of (A.14) is {exact["(A.14), entry 2, 2"]:.0f}, as Section 6 prints it, not 2. In
    (A.15), 13.5 and 40.5 should be {exact["(A.15), entry 1, 2"]:.0f} and
    {exact["(A.15), entry 2, 2"]:.0f}. The limit variance is then 41/81 = {exact["(A.16)"]:.3f} rather than
    1/2, which changes no conclusion. These four cells count as differences in the scorecard.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## Tables A.5 and A.6
#
# Here the weight is the inverse diagonal or its Neumann series of length $k$ (Section 5). There is no correction term, so the
# scale of the weight cancels and the length of the series should not matter.

# %%
powers = tidy.counts("dirac_powers", dirac_powers, 0)
few = max(reps // 5, 2)
dirac = {
    n: tables.dirac_study(n, powers, few, seed) | tables.dirac_study(n, [math.inf], 4 * few, seed)
    for n in tidy.counts("dirac_sizes", dirac_sizes, 3)
}

# %%
rows = []
for n, by_power in dirac.items():
    for k, draws in by_power.items():
        design, paper_reps = f"n={n};kernel=dirac;k={k}", 12_000 if k == math.inf else 3000
        record("A.5", design, "wid_2sls", "recentred_scaled_bias", mc.mean(draws), paper_reps)
        record("A.6", design, "wid_2sls", "scaled_variance", mc.variance(draws), paper_reps)
        found = tables.statistics(mc.mean(draws), mc.variance(draws))
        settings = {"n": n, "study": "Dirac about its own limit"}
        rows += tidy.rows(settings, f"dirac k={k}", found, design in section.designs("A.5"))
dirac_results = pd.DataFrame(rows)
section.results(pd.concat([plain_results, permuted_results, dirac_results]))
dirac_as_in_paper = is_papers_grid(section, dirac_results, "A.5")

# %%
if not dirac_as_in_paper:
    show_grid(dirac_results, tables.STATISTICS)
if not section.cells("A.5").empty:
    show(
        tables.side_by_side(section.cells("A.5"), "n"),
        "Table A.5. Mean of √n (estimate − θ − 1/3).",
        fold=True,
    )
    show(tables.side_by_side(section.cells("A.6"), "n"), "Table A.6. Its variance.", fold=True)

fig, axes = figure(1, len(dirac), height=2.4, sharey=True, squeeze=False)
line = np.linspace(-2.5, 2.5, 200)
for ax, (n, by_power) in zip(axes.flat, dirac.items(), strict=True):
    ax.plot(line, norm.cdf(line, scale=0.5**0.5), color="C7", linewidth=4, label="N(0, 1/2)")
    for k, draws in by_power.items():
        ax.ecdf(draws, linewidth=0.9, label=f"k = {k}")
    ax.set(title=f"n = {n}", xlim=(-2.5, 2.5))
fig.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
show(
    fig,
    "Figure A.2. Distribution functions of √n (estimate − θ − 1/3). The paper's caption lists the panels' values as k; following its text, we read them as n.",
)
if dirac_as_in_paper:
    n = max(dirac)
    section.claim(
        "Figure A.2: the largest distance from N(0, 1/2)",
        max(distance(draws, 0.5) for draws in dirac[n].values()),
        0,
        within=law_margin(few),
        control=distance(tables.neumann_study(n, [200], 4 * few, seed)["stated", 200], 0.5),
        control_is="the bias-corrected estimator, about its own limit",
    )

# %% [markdown]
# ## The answer
#
# At the paper's sizes a squared exponential with `s2` of 0.1 or 0.01 does best: it has little bias, and a
# variance close to the bound. The Brownian kernels are well centred and a little noisier, which
# permuting repairs. A narrower kernel looks efficient in the variance tables only because it is on
# its way to the Dirac kernel, which is precise about the wrong value.
#
# The tables replicate, the bridge's columns only under our inferred weight. But they have one design,
# with equal first-stage coefficients, and that favours a wide kernel: Section 3 shows the ranking
# change when the coefficients have a shape.

# %%
section.close(floor=0.95 if as_in_paper and permuted_as_in_paper and dirac_as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper tries three widths of the squared exponential. At a given size, which one gives the least mean squared error?
#
# ```sh
# ivkit sweep cho_phillips/sa2_kernel_simulations --grid sizes=50,200,800 -p kernel_variances 1,0.3,0.1,0.03,0.01 -p permuted_sizes 100 -p permuted_counts 1000 -p dirac_sizes 50 -p reps 5000
# ```
