# %% [markdown]
# # Section 7: does permuting sharpen the return to schooling?
#
# Angrist and Krueger (1991) instrument years of schooling by quarter of birth, interacted with year of
# birth: thirty weak instruments. Cho and Phillips re-estimate the return with pwid-2SLS, the mean of
# a [kernel-weighted 2SLS](s2_kernels.ipynb) over random orders of the instruments.
#
# They compare it with two estimators that also resist the bias of many instruments: limited-information maximum
# likelihood (LIML) and a bias-corrected 2SLS. Their Table 3 gives pwid-2SLS far narrower intervals than either. Do
# the estimates replicate, and how much of that gain in precision is real?
#
# The *basic* model controls for year of birth; the *extended* one adds race, city, marriage and region. Two of
# the three cohorts can be downloaded, and we rebuild the basic model of the third from summary statistics. If you
# have the original `NEW7080.dta`, set `new7080` to its path. That has only been tried on a made-up file.

# %% tags=["parameters"]
seed = 1
reps = 1000  # paper: 5000
permutations = 5000
new7080 = ""

# %%
import warnings

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp, zscore

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.cho_phillips import census, census_cells
from ivkit.papers.cho_phillips.criteria import distance
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")

# %% [markdown]
# ## The recipe, on a small sample
#
# The paper puts *all* the exogenous columns among the instruments $Z$, the constant included. We
# reproduce Table 3 by leaving them as raw dummies and permuting them together. We first do this by hand on Card's data, which needs no download, with
# living near a college in each of nine regions as the instruments.

# %% tags=["nbval-check-output"]
card = ivkit.data.card()
regions = card[[f"reg66{j}" for j in range(1, 10)]]
near = regions.mul(card["nearc4"], axis=0).add_prefix("near_")
model = ivkit.Model(card["lwage"], card["educ"], near, regions.iloc[:, 1:])

controls = np.column_stack([np.ones(model.nobs), model.exog])
z, x = np.column_stack([controls, near]), np.column_stack([controls, model.endog])
p, c, rng = z.T @ x, z.T @ model.y, np.random.default_rng(seed)


def in_order(p: np.ndarray, c: np.ndarray, order: np.ndarray) -> float:
    u = np.arange(1, len(c) + 1) / len(c)
    weighted = p[order].T @ np.minimum.outer(u, u)
    return np.linalg.solve(weighted @ p[order], weighted @ c[order])[-1]


by_hand = mc.mean([in_order(p, c, rng.permutation(18)) for _ in range(2000)])
fit, listed = ivkit.pwid_2sls(model, seed=seed, **AS_IN_PAPER), ivkit.wid_2sls(model, **AS_IN_PAPER)
assert np.isclose(in_order(p, c, np.arange(18)), listed.params["educ"])
assert abs(fit.params["educ"] - by_hand.value) < 5 * by_hand.se
each = fit.details["permutation_estimates"]["educ"]
print(f"pwid-2SLS {fit.params['educ']:.3f}, standard error {fit.std_errors['educ']:.3f}")
print(f"error of the mean over orders {each.sem():.4f}")

# %% [markdown]
# Keep the last two numbers apart. The first says how the estimate would move in another sample. The
# second says how it would move with another seed, and we can make it as small as we like.
#
# ## The 1940s cohort, without its rows
#
# In the basic model every instrument and control is constant within a *cell*, a year and quarter of birth. So
# $Z'X$ and $Z'y$ follow from the 40 cells' counts and means. For instance, 2SLS is a weighted regression of the
# cells' mean wage on their mean schooling and the year dummies.

# %% tags=["nbval-check-output"]
by_cell = census_cells.cells_1940s()
years = pd.get_dummies(by_cell["yob"]).to_numpy(float)
controls = np.column_stack([np.ones(40), years[:, :-1]])
x, counts = np.column_stack([controls, by_cell["educ_mean"]]), by_cell["n"].to_numpy()
wages = counts * by_cell["lwage_mean"].to_numpy()
from_cells = np.linalg.solve(x.T * counts @ x, x.T @ wages)[-1]
print(f"{counts.sum():,} men; 2SLS {from_cells:.4f}")

# %% [markdown]
# LIML and the bootstrap also need the sums of squares and products within cells. We generate artificial rows that
# have exactly all these statistics, and pass them to the same estimators as the other cohorts.
#
# | input | source |
# |---|---|
# | each cell's count, mean schooling and mean log wage | the repository SAI-living/living-compulsory-schooling |
# | each cell's standard deviation of schooling | Win Supanwanid's Stata logs, in winsup/angrist_krueger_1991 |
# | within cells, the sum of squares of the log wage | one second-hand figure for the cohort |
# | within cells, the sum of products of schooling and the log wage | solved from the OLS coefficient |
#
# These figures are second-hand and model-transcribed. Because of the last one, **OLS is an input**: we show its five
# cells of Table 3 and do not judge them. The extended model cannot be had this way, since its controls vary
# within cells.

# %%
cohorts = {f"{y}-{y + 9}": section.load(ivkit.data.angrist_krueger, f"{y}s") for y in (1920, 1930)}
cohorts["1940-1949"] = census.read_1940s(new7080) if new7080 else None
cohorts = {name: frame for name, frame in cohorts.items() if frame is not None}

studies, recoded, rebuilt = {}, {}, None if new7080 else ("1940-1949", "basic")
with warnings.catch_warnings(record=True, action="always") as caught:
    for cohort, frame in cohorts.items():
        for kind in ("basic", "extended"):
            model = census.returns_model(frame, extended=kind == "extended")
            studies[cohort, kind] = census.study(model, permutations, reps, (seed, cohort, kind))
            if kind == "basic":
                recoded[cohort] = census.recodings(frame, model, permutations, seed)
    if rebuilt:
        rows = census_cells.artificial_rows(by_cell, census_cells.WITHIN_1940S)
        model = census.returns_model(rows)
        studies[rebuilt] = census.study(model, permutations, reps, (seed, *rebuilt))
        assert np.isclose(studies[rebuilt].estimates["2sls"], from_cells)

# %% [markdown]
# ## Table 3
#
# The row `wid_bc` is the bias-corrected 2SLS. The rows `pwid_bmk` and `pwid_bbk` are pwid-2SLS with the
# Brownian motion and Brownian bridge kernels.
#
# The first four rows take their intervals from a *residual bootstrap*. It adds resampled residuals to the fitted
# values of schooling and wages, re-estimates, and reads off the percentiles of many such estimates.

# %%
ROUTE = "from second-hand cell statistics, not from the rows"
INPUT = "an input, so not judged: the cell statistics were completed from the OLS coefficient"
SCHEME = "the bootstrap resamples the reduced form's residuals"
OVER_ORDERS = "the intervals bootstrap the mean over orders"


def with_ends(orders: np.ndarray, gaps: dict) -> dict:
    """The mean over orders, and the ends that lie `gaps` of its errors away from it."""
    centre = mc.mean(orders)
    return {
        name: centre._replace(value=centre.value + gap * centre.se) for name, gap in gaps.items()
    }


for (cohort, kind), study in studies.items():
    design, note = f"cohort={cohort};model={kind}", ROUTE if (cohort, kind) == rebuilt else ""
    options = {"paper_reps": 5000, "original_data": True, "note": note}
    as_stated = {"estimate": study.stated_corrected} | census.percentile_limits(
        study.stated_bootstrap
    )
    for name, draws in study.bootstrap.items():
        labels = {"original_data": False, "note": INPUT} if note and name == "ols" else {}
        found = {"estimate": study.estimates[name]} | census.percentile_limits(draws)
        for statistic, ours in found.items():
            labels["stated"] = as_stated[statistic] if name == "wid_bc_2sls" else None
            labels["choice"] = "" if statistic == "estimate" else SCHEME
            section.cell(3, design, name, statistic, ours, **options | labels)
    for name in ("bmk", "bbk"):
        centre, key = mc.mean(study.orders[name]), f"{design};kernel={name};m=5000"
        ends = census.percentile_limits(study.means[name])
        gaps = {"estimate": 0} | {end: (ends[end].value - centre.value) / centre.se for end in ends}
        as_stated = with_ends(study.orders["stated bbk"], gaps) if name == "bbk" else {}
        for statistic, ours in with_ends(study.orders[name], gaps).items():
            labels = {"stated": as_stated.get(statistic)}
            labels["choice"] = "" if statistic == "estimate" else OVER_ORDERS
            section.cell(3, key, "pwid_2sls", statistic, ours, **options | labels)
    if cohort == "1930-1939":
        above = mc.mean(100 * (study.orders["bmk"] / study.estimates["ols"] - 1))
        section.cell(
            "text", f"section=7;{design}", "pwid_2sls", "percent_above_ols", above, paper_reps=5000
        )
    test = ks_2samp(study.orders["bmk"], study.orders["bbk"], method="asymp")
    found = {"ks_statistic": test.statistic, "ks_p_value_percent": 100 * test.pvalue}
    for statistic, ours in found.items():
        seeded = f"{note}; it changes with the seed" if note else ""
        section.cell("A.7", f"{design};m=5000", "wid_2sls", statistic, ours, note=seeded)

for table in (3, "A.7"):
    section.no_data(table, "needs NEW7080.dta; see the parameter new7080", design="1940-1949")
    section.no_data(table, "the census extracts are not downloaded")
section.no_data("text", "the census extracts are not downloaded", design="section=7")

# %%
show(
    census.table_3(section.cells(3).dropna(subset="ours")),
    "Table 3. The return to a year of schooling, printed and ours, with bootstrap intervals. ✓ every number matches; ✗ one or more differ; no mark, an input. Unless NEW7080.dta is supplied, the 1940s come from cell statistics.",
)
section.show_table(3, "Table 3 cell by cell.", fold=True)
for message in dict.fromkeys(str(warning.message) for warning in caught):
    say(f"> **A fit in Table 3 warned:** {message}")

# %%
if study := studies.get(("1930-1939", "basic")):
    section.departure(
        "Table 3's wid-bc-2SLS is read as a k-class estimator",
        f"""Section 7 cites Chao and Swanson (2005) for this row and gives no formula. That of Section 4.2
        suits instruments of unit variance, and on the raw dummies it gives {study.stated_corrected:.3f} for the
        basic model of the 1930s. We partial out the controls and use the projection $P$ on the 30
        instruments: $x'(P - aI)y / x'(P - aI)x$ with $a = 30/n$ gives
        {study.estimates["wid_bc_2sls"]:.3f} and reproduces the row, its intervals included.""",
        confidence="high",
        kind="convention",
    )
    section.departure(
        "Table 3's Brownian bridge is read on the grid j/(s + 1)",
        """The paper places instrument $j$ of $s$ at $j/s$, where the bridge gives the last one no weight. The
        grid $j/(s + 1)$ fits slightly better. The report's cell-by-cell table shows both.""",
        confidence="low",
        kind="convention",
    )
    section.departure(
        "Table 3's residual bootstrap resamples the reduced form, by its normal limit",
        """The text does not say which residuals are resampled. Drawing the residuals of schooling and wages
        on all instruments in pairs reproduces the intervals. With so many rows we draw the resampled
        cross-products from their normal limit, which a test compares with real resampling.""",
        confidence="moderate",
        kind="choice",
    )
    section.departure(
        "Two intervals of Table 3 appear to be swapped",
        """For 2SLS in the 1930s, the basic 95% interval as printed does not contain the basic 90% one, and
        ours agree once it trades places with the extended 90% interval. We compare the cells as printed,
        so they count as differences. OLS in the 1940s shows the same pattern.""",
        confidence="high",
        kind="typo",
    )
upper = np.quantile(studies["1940-1949", "basic"].bootstrap["wid_bc_2sls"], 0.975)
section.departure(
    "One limit of Table 3, 0.264, appears to be a misprint",
    f"""It ends the 95% interval of wid-bc-2SLS in the basic model of the 1940s, whose 90% interval ends at 0.084.
    We get {upper:.3f}, and count the cell as a difference.""",
    confidence="high",
    kind="typo",
)
if rebuilt:
    section.departure(
        "The basic model of the 1940s is rebuilt from cell statistics",
        """We could not obtain that cohort's rows. Its estimates follow from the counts and means of the 40
        year-by-quarter cells and three sums of products within them, which we have at second hand. One sum
        was solved from the OLS coefficient, so OLS is an input and is not judged. Standard errors by this
        route assume homoskedastic errors.""",
        confidence="high",
        kind="addition",
    )

# %% [markdown]
# ## What the narrow intervals measure
#
# The paper says that its pwid-2SLS intervals are bootstrapped, without saying what is resampled. We
# reproduce them by bootstrapping the *mean of the permutation estimates*.
#
# All those estimates come from one sample, so that interval holds the data fixed. It shrinks to a point as the
# number of orders grows, and in [Section 4's simulation](s4_weak_iv.ipynb) it almost never covers. A sampling
# interval has to let the data vary, as the standard error of `pwid_2sls` does.

# %%
intervals = {
    f"{cohort[:4]}s {kind}": {
        "LIML": np.quantile(study.bootstrap["liml"], [0.025, 0.975]),
        "wid-bc-2SLS": np.quantile(study.bootstrap["wid_bc_2sls"], [0.025, 0.975]),
        "pwid, over orders": study.intervals["pwid, over orders"],
        "pwid, sampling": study.intervals["pwid, sampling"],
    }
    for (cohort, kind), study in studies.items()
}
fig, axes = figure(1, len(intervals), height=2.3, sharey=True, sharex=True, squeeze=False)
for ax, (title, found) in zip(axes.flat, intervals.items(), strict=True):
    for row, (ends, colour) in enumerate(
        zip(found.values(), ["C7", "C7", "C1", "C0"], strict=True)
    ):
        ax.plot(ends, [row, row], "|-", color=colour, markersize=8)
    ax.set(title=title, yticks=range(4), yticklabels=list(found), ylim=(3.6, -0.6))
fig.supxlabel("return to a year of schooling", fontsize="medium")
show(
    fig,
    "95% intervals, with the Brownian motion kernel. The first three are of the kinds printed in Table 3. The last is the one to compare with the first two.",
)
limits = pd.DataFrame(intervals).T
show(limits.map(lambda ends: "[{:.4f}, {:.4f}]".format(*ends)), "The same intervals.", fold=True)

# %%
widths = limits.map(np.ptp)
shares = 1 / widths.div(widths["pwid, sampling"], axis=0)
section.departure(
    "Table 3's intervals for pwid-2SLS appear not to be sampling intervals",
    f"""They match the uncertainty of a mean over random orders of the instruments with the data held
    fixed; that they were computed so is our inference. Our sampling intervals are
    {shares["pwid, over orders"].min():.0f} to {shares["pwid, over orders"].max():.0f} times as wide. Against the bootstrap intervals with which the paper compares them, they are
    {shares["LIML"].min():.2f} to {shares["LIML"].max():.2f} times as wide as LIML's, and {shares["wid-bc-2SLS"].min():.2f} to
    {shares["wid-bc-2SLS"].max():.2f} times as wide as wid-bc-2SLS's.""",
    confidence="high",
    kind="choice",
    consequence="An interval from the spread over orders is far too narrow for inference; use a standard error that lets the data vary.",
)
if earlier := [name for name in widths.index if name < "1940"]:
    partialled = pd.Series(
        {
            f"{y[:4]}s basic": fits["controls partialled out"].std_error
            for y, fits in recoded.items()
        }
    )
    section.claim(
        "Section 7(i, ii): pwid's sampling interval over the narrower rival's, in the 1920s and 1930s",
        shares.loc[earlier, ["LIML", "wid-bc-2SLS"]].max(axis=1),
        "all below 1",
        test=lambda ratios: ratios.max() < 1,
        control=2 * 1.96 * partialled / widths.loc[partialled.index, "wid-bc-2SLS"],
        control_is="controls partialled out",
    )

# %% [markdown]
# ## Figures A.3 to A.5 and Table A.7: the estimates across orders
#
# Single orders disagree by about as much as a standard error. The paper says that their distribution is
# bell-shaped, and nearly the same under the two Brownian kernels.
#
# We measure both by the *Kolmogorov-Smirnov distance*, the largest gap between two distribution functions. Table A.7
# reports it for two sets of random orders, so its entries change with the seed and only their size can be checked.

# %%
fig, axes = figure(3, len(studies), height=1.6, sharex="col", sharey="row", squeeze=False)
for column, title, study in zip(axes.T, intervals, studies.values(), strict=True):
    for ax, name, colour, style in zip(
        column, ["bmk", "bbk"], ["C0", "C1"], ["-", "--"], strict=False
    ):
        ax.hist(study.orders[name], 80, color=colour, density=True, histtype="stepfilled")
        column[2].ecdf(study.orders[name], color=colour, linestyle=style, linewidth=1.2)
    column[0].set_title(title)
for ax, label in zip(axes[:, 0], ["A.3: motion", "A.4: bridge", "A.5: both"], strict=True):
    ax.set_ylabel(label)
fig.supxlabel("estimated return to a year of schooling", fontsize="medium")
show(
    fig,
    f"Figures A.3, A.4 and A.5. Histograms and distribution functions of wid-2SLS over {permutations:,} orders.",
)
section.show_table("A.7", "Table A.7. Brownian motion against the bridge.")

# %% [markdown]
# The control is a mistake in drawing the orders: rotating the list of instruments instead of shuffling it. We
# run it on the 1940s cells.

# %%
quarters = [years * (by_cell[["qob"]].to_numpy() == q) for q in (1, 2, 3)]
z = np.column_stack([controls, *quarters])
p, c = z.T * counts @ x, z.T @ wages
rotated = np.array([in_order(p, c, np.roll(np.arange(40), step)) for step in range(40)])

options = {"within": 0.02 + 3 / permutations**0.5, "control_is": "rotations in place of shuffles"}
for label, name in [("A.3", "bmk"), ("A.4", "bbk")]:
    section.claim(
        f"Figure {label}: the largest distance from a fitted normal law",
        max(distance(zscore(study.orders[name]), 1) for study in studies.values()),
        0,
        control=distance(zscore(rotated), 1),
        **options,
    )
pairs = [(study.orders["bmk"], study.orders["bbk"]) for study in studies.values()]
section.claim(
    "Figure A.5: the largest distance between the two kernels",
    max(ks_2samp(*pair, method="asymp").statistic for pair in pairs),
    0,
    control=ks_2samp(rotated, pairs[-1][1], method="asymp").statistic,
    covers="Table A.7",
    **options,
)

# %% [markdown]
# ## Order, coding and centring
#
# Every row below uses the same information, and 2SLS gives the same number for all of them.

# %%
if recoded:
    table = pd.DataFrame(
        {cohort: {name: str(fit) for name, fit in fits.items()} for cohort, fits in recoded.items()}
    )
    show(
        table,
        "The basic model under the Brownian motion kernel, with standard errors: pwid-2SLS, and wid-2SLS in two single orders. ! marks a warning that the first stage cancels in sign.",
    )
    spread = max(
        np.ptp([fit.orders.mean() for name, fit in fits.items() if "one order" not in name])
        for fits in recoded.values()
    )
    say(f"""Leaving the single orders aside, the coding moves the estimate by up to {spread:.3f}. Each
    coding adds up the instruments with different weights, and so is a different estimator. Partialling
    out, which is `ivkit`'s default, has the largest standard errors among the permuted fits: the plain sum of the thirty dummies then
    compares the first three quarters with the fourth, and ignores the differences among them.""")

# %% [markdown]
# ## The answer
#
# The estimates replicate wherever we have the data. In the 1920s and 1930s, pwid-2SLS also has narrower intervals
# than LIML and the bias-corrected 2SLS, as the paper says. But against sampling error the gain is a fraction of
# the width, not the factor of dozens that Table 3 shows. And the estimate depends on choices of coding that its
# rivals ignore.
#
# This is no verdict on the theory, which is about instruments as numerous as the rows. Here there are thousands of
# rows to each instrument. The extended model of the 1940s is unchecked unless you supply its file.

# %%
section.close(floor=0.95)
