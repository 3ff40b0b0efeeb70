# %% [markdown]
# # Section 5.3: does averaging help LIML?
#
# LIML has almost no bias to remove, so its criterion (4.3) only weighs the signal in each
# instrument against the noise that it lets in. Is there still something to gain? Tables 4 to 6 use
# the 36 designs of Section 5.1. They also hold a puzzle: with weak instruments, two of their columns
# are not what exact LIML gives.

# %% tags=["parameters"]
seed = 1
reps = 40  # paper: 1_000
sizes = [100, 1000]
models = ["a", "b", "c"]
rhos = [0.1, 0.5, 0.9]  # c, the correlation of the errors
strengths = [0.01, 0.1]  # the first stage's R-squared
instruments = []  # if empty, 20 below 1,000 rows and 30 from there on

# %%
import numpy as np
import pandas as pd

import ivkit
from ivkit.papers.kuersteiner_okui.as_printed import DESCENT_START, RUNAWAY, descend
from ivkit.papers.kuersteiner_okui.designs import Design, grid
from ivkit.papers.kuersteiner_okui.figures import across_designs, by_reading, set_aside
from ivkit.papers.kuersteiner_okui.study import LABELS, Study
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("kuersteiner_okui")

# %% [markdown]
# ## Who wins where
#
# The study draws compressed samples, the shortcut that [Section 5.2](s5_2_tsls.ipynb) builds from a plain simulation.
#
# The figure shows the estimators as `ivkit` ships them, with exact LIML. A point below the line has
# a smaller median absolute error (MAD) than LIML on a selected model.
#
# The suffix names the weights: All is the full model,
# DN the single model that Donald and Newey's rule selects, U unrestricted, C in $[-1, 1]$ and P in $[0, 1]$.
# Along the axis, $c$ is the correlation of the two errors.

# %%
study = Study.run("liml", reps, seed, grid(sizes, models, rhos, strengths, instruments))
for cell in study.cells():
    section.cell(**cell)
results = study.results()
section.results(results)
as_in_paper = is_papers_grid(section, results, 4, 5, 6)

# %%
exact, mad = study.values("mad", stated=True), study.values("mad")
mad[["LIML-All", "LIML-DN"]] = exact[["LIML-All", "LIML-DN"]]
rmad = mad.div(mad.pop("LIML-DN"), axis=0)

fig, axes = figure(
    results["model"].nunique(), height=2.0 if as_in_paper else 2.8, sharex=True, sharey=True
)
across_designs(axes, rmad, "relative MAD")
show(
    fig,
    "Median absolute error of each LIML estimator, relative to selection (DN), in each design.",
)
if not as_in_paper:
    show_grid(results, LABELS)

# %% [markdown]
# ## Against the printed tables
#
# The panels are the six printed statistics: the median bias, the interquartile range (iqr), the MAD, the
# MAD relative to selection (rmad), and KW+ and KW-, the sums of $m\,|w_m|$ over the positive and the
# negative weights.

# %%
section.show_agreement()
if as_in_paper:
    say(set_aside(section.cells()))

# %% [markdown]
# Agreement with the printed tables takes two conventions which the paper does not state. The columns U, C and P need
# the ridge of Section 4. The columns All and DN need another explanation.
#
# ## The search that slides away
#
# LIML minimises the ratio $e'Pe / e'e$ over $e = y - x\beta$, where $P$ projects on the instruments.
#
# The ratio has one minimum and one
# maximum, given by the two eigenvectors of a $2 \times 2$ problem, and it levels off at the same
# height in both directions. A numerical search that starts on the wrong side of the maximum goes
# downhill for ever. We draw weak samples until we meet one.

# %%
weak, rng = Design("a", c=0.9, nobs=100, instruments=20, r2=0.01), np.random.default_rng(seed)
while True:
    model = weak(rng)
    both = np.c_[model.y, model.endog]
    fitted = np.linalg.qr(model.instruments)[0].T @ both
    roots, vectors = np.linalg.eig(np.linalg.solve(both.T @ both, fitted.T @ fitted))
    lowest, highest = (-vectors[1] / vectors[0]).real[roots.real.argsort()]
    if descend(lowest, highest) != lowest and abs(lowest) < 3:
        break

# %% tags=["nbval-check-output"]
assert np.isclose(ivkit.model_average(model, weight_set="All").params.iloc[0], lowest)
assert np.isclose(ivkit.liml(model).params.iloc[0], lowest)
print(f"The ratio is least at {lowest:.2f} and greatest at {highest:.2f}")


# %%
def ratio(beta: np.ndarray | float) -> np.ndarray:
    direction = np.array([1 + 0 * beta, -beta])
    return ((fitted @ direction) ** 2).sum(axis=0) / ((both @ direction) ** 2).sum(axis=0)


slopes = np.linspace(-4, 5, 400)
downhill = slopes[(slopes - DESCENT_START) * (DESCENT_START - highest) > 0]
fig, ax = figure(height=2.5)
ax.plot(slopes, ratio(slopes), color="C7")
ax.plot(downhill, ratio(downhill), color="C1", label="path of the search")
ax.plot(DESCENT_START, ratio(DESCENT_START), "s", color="C1", label=f"start, {DESCENT_START}")
ax.plot(lowest, ratio(lowest), "o", color="C0", label="LIML")
ax.set(xlabel="β", ylabel="variance ratio")
ax.legend()
show(
    fig,
    "A sample in which the maximum lies between the start and LIML. The search never finds the minimum.",
)

# %% [markdown]
# Suppose the printed columns came from such a search, started at 0.5. That one rule moves the bias
# and the interquartile range to the printed values, and hardly changes the MAD, since the samples
# that it affects had large errors already. The weakest designs of Table 4 show this best.

# %%
if as_in_paper:
    cells = section.cells()
    weakest = cells[(cells["table"] == "4") & cells["design"].str.endswith("n=100;M=20;r2=0.01")]
    weakest = weakest[
        weakest["estimator"].isin(["LIML-All", "LIML-DN"])
        & weakest["statistic"].isin(["median_bias", "iqr", "mad"])
    ]
    weakest = weakest.assign(c=weakest["design"].str.extract(r";c=([\d.]+)")[0]).set_index(
        ["estimator", "c", "statistic"]
    )
    readings = {"published": "printed", "ours": "search", "ours_stated": "exact"}
    side_by_side = {
        name.replace("_", " "): weakest.xs(name, level="statistic")[list(readings)].rename(
            columns=readings
        )
        for name in ("median_bias", "iqr", "mad")
    }
    show(
        pd.concat(side_by_side, axis=1).sort_index(),
        "Model (a) with N = 100 and R2 = 0.01: the print, a downhill search, and exact LIML.",
        digits=2,
    )

# %%
if as_in_paper:
    gaps = by_reading(cells)
    show(
        gaps,
        "Distance from the printed cells, in our Monte Carlo errors. A match also allows for the paper's own error and rounding. As described, All and DN are exact LIML, U is the closed form of Section 3.2, and P is the global minimum; over C the text does not determine an answer.",
        digits=1,
    )
    lost = np.mean(study.errors(weak)["LIML-All"] != study.errors(weak, stated=True)["LIML-All"])
    searched = cells[
        cells["estimator"].isin(["LIML-All", "LIML-DN"]) & (cells["statistic"] == "iqr")
    ]
    vague = (searched["mc_se"] > searched["published"]).sum()
    section.departure(
        "LIML-All and LIML-DN in Tables 4 to 6 behave like a numerical search started at 0.5",
        f"""`ivkit` computes LIML exactly. To match these two columns we replace it, in `as_printed.py` only,
        by a downhill search that diverges in {lost:.0%} of the samples of model (a) with $c$ = {weak.c},
        $N$ = {weak.nobs} and $R^2$ = {weak.r2}. The
        paper does not say how LIML was computed: the search is our inference, and its start is fitted to
        the tables. A diverged search is recorded as ±{RUNAWAY:g}. Where these reach a quartile the
        interquartile range is erratic: in {vague} of these cells its Monte Carlo error exceeds the printed value,
        so that a match says little. The report's tables give exact LIML in brackets.""",
        confidence="moderate",
        kind="convention",
    )
    section.departure(
        "LIML-U, LIML-C and LIML-P in Tables 4 to 6 appear to minimise their criterion with a ridge",
        f"""With the least ridge that makes (4.3) convex, the median gap from the printed LIML-U is
        {gaps.loc["LIML-U", ("median gap", "inferred")]:.1f} Monte Carlo errors; with the paper's closed form,
        usually not a minimum, it is {gaps.loc["LIML-U", ("median gap", "as described")]:.1f}. For LIML-P the
        figures are {gaps.loc["LIML-P", ("median gap", "inferred")]:.1f} and, at the global minimum,
        {gaps.loc["LIML-P", ("median gap", "as described")]:.1f}. The ridge is inferred from the tables. It leaves
        the problem over U nearly singular, so KW+ and KW- of LIML-U hang on a few draws and are not compared.""",
        confidence="high",
        kind="convention",
    )

# %%
for table, shape in zip((4, 5, 6), "abc", strict=True):
    section.show_table(table, f"Table {table}: LIML in model ({shape}).", fold=True)

# %% [markdown]
# ## The answer

# %%
if as_in_paper:
    by_c, remedies = rmad["LIML-P"].groupby("c").median(), exact["LIML-P"] / mad["LIML-P"]
    say(f"""Yes, modestly and steadily. LIML-P beats selection in {(rmad["LIML-P"] < 1).sum()} of the
    {len(rmad)} designs. Its median relative MAD is {by_c[0.1]:.2f} at $c = 0.1$ and {by_c[0.9]:.2f} at $c = 0.9$,
    and its worst is {rmad["LIML-P"].max():.2f}. These figures use exact LIML, so the paper's recommendation
    of LIML-P does not rest on the puzzle, and it is `model_average`'s default. The global minimum has
    {remedies.min():.2f} to {remedies.max():.2f} times the MAD of the ridge. No weighting rescues instruments
    that say nothing: in the weak design drawn above, LIML-P has a median bias of
    {study.errors(weak)["LIML-P"].median():.2f}.""")
else:
    say(
        "For this grid, see *Who wins where*. The paper's designs get their answer at the default parameters."
    )
section.close(floor=0.96 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper has two strengths. At what strength does averaging stop helping LIML?
#
# ```sh
# ivkit sweep kuersteiner_okui/s5_3_liml --grid strengths=0.03,0.1,0.3,0.6 -p sizes 100 -p models b -p rhos 0.5 -p reps 1000
# ```
