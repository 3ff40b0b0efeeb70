# %% [markdown]
# # Section 9.2: what if the variables are many and unrelated?
#
# In [Section 6.1](s6_1_setup_1.ipynb) the exogenous variables shared a common factor, so points were never far apart and
# more variables meant a stronger first stage. Velasco and Wang's Table 11 takes both comforts away.
#
# It is the linear design M1 with $n = 500$ and independent $X_j$. The concentration parameter, which measures the first stage's strength, then stays
# at ten however many variables there are. [Section 3](s3_weighting.ipynb) predicts trouble for WMD and its Fuller variant WMDF, which weight
# each pair of rows by the Gaussian kernel $\exp(-\lVert X_j - X_k \rVert^2 / 2)$.

# %% tags=["parameters"]
seed = 1
reps = 150  # paper: 10_000
sizes = [500]
models = ["M1"]  # or M2 and M3
variables = [3, 10, 15]  # q
strengths = [10.0]  # c
phis = [0.0, 0.5]

# %%
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import norm

from ivkit.montecarlo import rate, replicate
from ivkit.papers import parse_design, tidy
from ivkit.papers.velasco_wang import as_printed, tables
from ivkit.papers.velasco_wang.designs import PAPER_REPS, Design
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("velasco_wang")

# %% [markdown]
# ## How many neighbours does a point have?
#
# A row of the Gaussian kernel adds up to the number of other observations that help to predict this one's regressor.

# %% tags=["nbval-check-output"]
rng = np.random.default_rng(seed)
for q in (3, 10, 15):
    X = Design(n=500, q=q, x="independent")(rng).x
    neighbours = np.exp(-cdist(X, X, "sqeuclidean") / 2).sum(axis=1) - 1
    print(f"q = {q:2}: {np.median(neighbours):6.2f} neighbours for the median observation")

# %% [markdown]
# With no neighbours, WMD rests on a few chance pairs. WMDF does worse in a quieter way: Fuller's step adds about $1/n$ to
# the diagonal of a kernel that is nearly zero, and an estimator with the identity as its kernel is OLS.
#
# ## What the simulations show

# %%
grid = {
    "model": tidy.choices("models", models, ["M1", "M2", "M3"]),
    "n": tidy.counts("sizes", sizes, 10),
    "c": tidy.numbers("strengths", strengths, above=0),
    "phi": tidy.numbers("phis", phis),
    "x": ["independent"],
    "q": tidy.counts("variables", variables),
}
found = tables.run_grid(section, [11], grid, reps, seed)
section.results(found)
results, as_in_paper = tidy.wide(found), is_papers_grid(section, found, 11)

# %%
if as_in_paper:
    fig, axes = figure(1, 3, height=2.8)
    tables.draw(axes, results[results["phi"] == 0], ["WCIV", "WCIVF", "WMD", "WMDF", "HFUL1"])
    show(fig, f"The homoskedastic designs, {reps:,} replications each. Tests use valid variances.")
else:
    show_grid(found, tables.LABELS)

# %%
if as_in_paper:
    cells = section.cells().set_index(["design", "estimator", "statistic"])["ours"]
    few, many = (cells[f"model=M1;n=500;phi=0;q={q};x=independent"] for q in (3, 15))
    say(f"""
    From $q = 3$ to $q = 15$, WMDF's median bias goes from {few["WMDF", "median_bias"]:.2f} to {many["WMDF", "median_bias"]:.2f}, most of the way to that of OLS, and its test
    rejects {many["WMDF", "rejection_rate"]:.0%} of the time.

    WCIV's bias goes from {few["WCIV", "median_bias"]:.2f} to {many["WCIV", "median_bias"]:.2f}. It pays in spread: its range grows
    from {few["WCIV", "range_05_95"]:.2f} to {many["WCIV", "range_05_95"]:.2f}, which Fuller's step cuts to {many["WCIVF", "range_05_95"]:.2f}. HFUL1's is {many["HFUL1", "range_05_95"]:.2f}.
    """)
    bias = results[results["q"] == 15].groupby("estimator")["median_bias"].mean()
    section.claim(
        "Section 9.2: the median bias of WMDF at q = 15",
        bias["WMDF"],
        "above 0.25",
        test=lambda value: value > 0.25,
        control=bias["WCIVF"],
        control_is="WCIVF",
    )

# %% [markdown]
# ## The table, cell by cell
#
# Daggers mark the inferred variance of [Section 6.1](s6_1_setup_1.ipynb). The paper heads the first two columns WNIV and
# WNIVF, which we read as WCIV and WCIVF.

# %%
section.show_agreement()
section.show_table(11, "Table 11: M1 with independent variables.", fold=True)

# %% [markdown]
# ## Where the rates differ
#
# At the paper's number of replications, WMDF's test at $q = 15$ rejects more often here than in print, although its median
# and range agree. That points to its variance, which the paper does not state.
#
# Ours is the usual robust variance of IV, built from WMDF's own $\lambda$ and residuals. We tried seven variants that take WMD's $\lambda$, none at
# all, or WMD's residuals. Only one came close: WMDF's own formula with WMD's residuals.

# %%
if as_in_paper:
    tested = section.cells().query("estimator == 'WMDF' and statistic == 'rejection_rate'")
    rates = {}
    for row in tested[tested["design"].str.contains("q=15")].itertuples():
        design = Design(**parse_design(row.design))
        t = replicate(
            lambda rng, design=design: as_printed.wmdf_with_both_residuals(design(rng)),
            reps,
            (seed, row.design),
        )
        own, borrowed = (rate(np.abs(column) > norm.isf(0.025)) for column in np.transpose(t))
        rates[f"φ = {design.phi}"] = {
            "printed": row.published,
            "own residuals": own.value,
            "WMD's residuals": borrowed.value,
            "Monte Carlo error": own.se,
        }
    rates = pd.DataFrame(rates).T
    show(
        rates, "How often WMDF's 5% test rejects at q = 15, on the samples of the table.", digits=3
    )
    gaps = rates.sub(rates["printed"], axis=0).abs().mean()
    section.departure(
        "WMDF's rejection rates at q = 15 in Table 11",
        f"""Ours miss the two printed rates by {gaps["own residuals"]:.3f} on average, and by {gaps["WMD's residuals"]:.3f} if the
        variance takes the residuals of WMD in place of WMDF's. The two differ most here, where Fuller's step moves the estimate furthest.
        We found this reading by trial, on these very cells, so the scorecard judges them without it.""",
        confidence="low",
        kind="differs",
    )

# %% [markdown]
# ## The answer, and its limits
#
# In the paper's designs the Gaussian kernel fails as predicted, and the distance does not. WMD's bandwidth is fixed at one here, as in the paper;
# shrinking $X$ would widen it, at the price of a tuning choice.
#
# Their first stage is linear, so HFUL1 has the right instruments, and when they are this weak it is clearly more precise than WCIV or WCIVF.

# %%
floor = 0.98 if reps >= PAPER_REPS else 0.95
section.close(floor=floor if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper stops at fifteen variables. With how many does the distance fail too?
#
# ```sh
# ivkit sweep velasco_wang/s9_2_independent_variables --grid variables=5,10,20,40 -p phis 0.5 -p reps 1000
# ```
