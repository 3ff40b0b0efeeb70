# %% [markdown]
# # Section 7: does permuting sharpen the return to schooling?
#
# Angrist and Krueger (1991) instrument years of schooling by quarter of birth, interacted with year of
# birth: thirty weak instruments. Cho and Phillips re-estimate the return with pwid-2SLS, the mean of
# a kernel-weighted 2SLS (wid-2SLS) over random orders of the instruments. Their Table 3
# shows intervals dozens of times narrower than those of 2SLS. Do the estimates replicate, and is that
# gain in precision real?
#
# The *basic* model controls for year of birth; the *extended* one adds race, city, marriage and region.
# Two of the three cohorts can be downloaded. For the third, set `new7080` to the path of the original
# `NEW7080.dta`. That path has only been tried on a made-up file of the documented layout.

# %% tags=["parameters"]
seed = 1
reps = 1000  # paper: 5000
permutations = 5000
new7080 = ""

# %%
import warnings

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.cho_phillips import census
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
p, c, u = z.T @ x, z.T @ model.y, np.arange(1, 19) / 18
k, rng = np.minimum.outer(u, u), np.random.default_rng(seed)


def in_order(order: np.ndarray) -> float:
    return np.linalg.solve(p[order].T @ k @ p[order], p[order].T @ k @ c[order])[-1]


by_hand = mc.mean([in_order(rng.permutation(18)) for _ in range(2000)])
fit = ivkit.pwid_2sls(model, seed=seed, **AS_IN_PAPER)
assert np.isclose(in_order(np.arange(18)), ivkit.wid_2sls(model, **AS_IN_PAPER).params["educ"])
assert abs(fit.params["educ"] - by_hand.value) < 5 * by_hand.se
each = fit.details["permutation_estimates"]["educ"]
print(f"pwid-2SLS {fit.params['educ']:.3f}, standard error {fit.std_errors['educ']:.3f}")
print(f"error of the mean over orders {each.sem():.4f}")

# %% [markdown]
# Keep the last two numbers apart. The first says how the estimate would move in another sample. The
# second says how it would move with another seed, and we can make it as small as we like.
#
# ## Table 3
#
# The row `wid_bc` is the bias-corrected 2SLS. The rows `pwid_bmk` and `pwid_bbk` are pwid-2SLS with the
# Brownian motion and Brownian bridge kernels.

# %%
cohorts = {f"{y}-{y + 9}": section.load(ivkit.data.angrist_krueger, f"{y}s") for y in (1920, 1930)}
cohorts["1940-1949"] = census.read_1940s(new7080) if new7080 else None
cohorts = {name: frame for name, frame in cohorts.items() if frame is not None}

studies, recoded = {}, {}
with warnings.catch_warnings(record=True, action="always") as caught:
    for cohort, frame in cohorts.items():
        for kind in ("basic", "extended"):
            model = census.returns_model(frame, extended=kind == "extended")
            studies[cohort, kind] = census.study(model, permutations, reps, (seed, cohort, kind))
            if kind == "basic":
                recoded[cohort] = census.recodings(frame, model, permutations, seed)

# %%
for (cohort, kind), study in studies.items():
    design, options = f"cohort={cohort};model={kind}", {"paper_reps": 5000, "original_data": True}
    for name, draws in study.bootstrap.items():
        stated = study.stated_corrected if name == "wid_bc_2sls" else None
        section.cell(
            3, design, name, "estimate", study.estimates[name], stated=stated, original_data=True
        )
        unstated = None if stated is None else np.nan  # we bootstrap only the inferred reading
        for statistic, end in census.percentile_limits(draws).items():
            section.cell(3, design, name, statistic, end, stated=unstated, **options)
    for name in ("bmk", "bbk"):
        centre, key = mc.mean(study.orders[name]), f"{design};kernel={name};m=5000"
        ends = {
            statistic: end.value - centre.value
            for statistic, end in census.percentile_limits(study.means[name]).items()
        }
        for statistic, gap in {"estimate": 0.0, **ends}.items():
            stated = study.orders["stated bbk"].mean() + gap if name == "bbk" else None
            section.cell(
                3,
                key,
                "pwid_2sls",
                statistic,
                centre._replace(value=centre.value + gap),
                stated=stated,
                **options,
            )
    if cohort == "1930-1939":
        above = mc.mean(100 * (study.orders["bmk"] / study.estimates["ols"] - 1))
        section.cell(
            "text", f"section=7;{design}", "pwid_2sls", "percent_above_ols", above, paper_reps=5000
        )
    test = ks_2samp(study.orders["bmk"], study.orders["bbk"], method="asymp")
    section.cell("A.7", f"{design};m=5000", "wid_2sls", "ks_statistic", test.statistic)
    section.cell("A.7", f"{design};m=5000", "wid_2sls", "ks_p_value_percent", 100 * test.pvalue)

for table in (3, "A.7"):
    section.no_data(table, "needs NEW7080.dta; see the parameter new7080", design="1940-1949")
    section.no_data(table, "the census extracts are not downloaded")
section.no_data("text", "the census extracts are not downloaded", design="section=7")

if studies:
    cells = section.cells(3).query("verdict != 'no_data'")
    show(
        census.table_3(cells),
        "Table 3. The return to a year of schooling, printed and ours, with bootstrap intervals. ✓ every number matches; ✗ one or more differ.",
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
    )
    section.departure(
        "Table 3's Brownian bridge is read on the grid j/(s + 1)",
        """With instrument $j$ of $s$ placed at $j/s$, the last one has no weight. The paper does not give the
        bridge's grid, and $j/(s + 1)$ fits slightly better. The report's cell-by-cell table shows both.""",
        confidence="low",
    )
    section.departure(
        "Table 3's residual bootstrap resamples the reduced form, by its normal limit",
        """The text does not say which residuals are resampled. Drawing the residuals of schooling and wages
        on all instruments in pairs reproduces the intervals. With so many rows we draw the resampled
        cross-products from their normal limit, which a test compares with real resampling.""",
        confidence="moderate",
    )
    section.departure(
        "Two intervals of Table 3 appear to be swapped",
        """For 2SLS in the 1930s, the basic 95% interval as printed does not contain the basic 90% one, and
        ours agree once it trades places with the extended 90% interval. We compare the cells as printed,
        so they count as differences. OLS in the 1940s shows the same pattern.""",
        confidence="high",
    )

# %% [markdown]
# ## What the narrow intervals measure
#
# The paper says that its pwid-2SLS intervals are bootstrapped, without saying what is resampled. We
# reproduce them by bootstrapping the *mean of the permutation estimates*. All those estimates come from one sample, so that interval holds the data fixed. It shrinks
# to a point as the number of orders grows, whatever the data, and in the simulation of Section 4 it
# almost never covers. A sampling interval has to let the data vary, as the sandwich
# standard error of `pwid_2sls` does.

# %%
if studies:
    intervals = {f"{cohort}, {kind}": study.intervals for (cohort, kind), study in studies.items()}
    fig, axes = figure(1, len(intervals), height=2.3, sharey=True, sharex=True)
    for ax, (title, found) in zip(axes, intervals.items(), strict=True):
        for row, (low, high) in enumerate(found.values()):
            ax.plot([low, high], [row, row], "|-", color=["C7", "C1", "C0"][row], markersize=8)
        ax.set(title=title, yticks=range(3), yticklabels=list(found), ylim=(2.6, -0.6))
    fig.supxlabel("return to a year of schooling", fontsize="medium")
    show(
        fig,
        "95% intervals. The middle one is of the kind printed in Table 3. The other two use sandwich standard errors, and are the pair to compare.",
    )
    show(
        pd.DataFrame(intervals).map(lambda ends: "[{:.4f}, {:.4f}]".format(*ends)).T,
        "The same intervals, with the Brownian motion kernel.",
    )
    widths = pd.DataFrame(intervals).map(np.ptp)
    tsls, over_orders, sampling = (widths.iloc[row] for row in range(3))
    rivals = [
        np.ptp(study.intervals["pwid, sampling"]) / np.ptp(np.quantile(draws, [0.025, 0.975]))
        for study in studies.values()
        for draws in (study.bootstrap["liml"], study.bootstrap["wid_bc_2sls"])
    ]
    section.departure(
        "Table 3's intervals for pwid-2SLS appear not to be sampling intervals",
        f"""They match the uncertainty of a mean over random orders of the instruments with the data held
        fixed; that they were computed so is our inference. Our sampling intervals are {(sampling / over_orders).min():.0f} to {(sampling / over_orders).max():.0f} times as wide, and
        {(sampling / tsls).min():.2f} to {(sampling / tsls).max():.2f} times as wide as those of 2SLS. We find no gain
        in precision over 2SLS. The paper's own comparison is with LIML and wid-bc-2SLS, and there some
        gain remains: ours are {min(rivals):.2f} to {max(rivals):.2f} times as wide as their bootstrap intervals.""",
        confidence="high",
    )

# %% [markdown]
# ## Figures A.3 to A.5 and Table A.7: the estimates across orders
#
# Single orders disagree by about as much as a standard error. The two Brownian kernels give nearly the
# same distribution. The Kolmogorov-Smirnov statistics of Table A.7 compare two sets of random orders, so
# they change with the seed; only their size can be checked.

# %%
if studies:
    fig, axes = figure(3, len(studies), height=1.6, sharex=True, sharey="row")
    for column, ((cohort, kind), study) in zip(axes.T, studies.items(), strict=True):
        for ax, name, colour, style in zip(
            column, ["bmk", "bbk"], ["C0", "C1"], ["-", "--"], strict=False
        ):
            ax.hist(study.orders[name], 80, color=colour, density=True)
            column[2].ecdf(study.orders[name], color=colour, linestyle=style, linewidth=1.2)
        column[0].set_title(f"{cohort}, {kind}")
    for ax, label in zip(axes[:, 0], ["A.3: motion", "A.4: bridge", "A.5: both"], strict=True):
        ax.set_ylabel(label)
    fig.supxlabel("estimated return to a year of schooling", fontsize="medium")
    show(
        fig,
        f"Figures A.3, A.4 and A.5. Histograms and distribution functions of wid-2SLS over {permutations:,} orders.",
    )
    section.show_table("A.7", "Table A.7. Brownian motion against the bridge.")

    cohort = next(iter(recoded))
    partialled, printed = (
        recoded[cohort]["controls partialled out"].orders,
        section.cells(3).set_index(["design", "statistic"])["published"],
    )
    for label, name in [("A.3", "bmk"), ("A.4", "bbk")]:
        centre = printed[f"cohort={cohort};model=basic;kernel={name};m=5000", "estimate"].item()
        section.claim(
            f"Figure {label}: centred on Table 3's estimate ({cohort}, basic)",
            mc.mean(studies[cohort, "basic"].orders[name]),
            centre,
            within=0.001,
            control=mc.mean(partialled),
            control_is="controls partialled out",
        )
    largest = max(
        ks_2samp(study.orders["bmk"], study.orders["bbk"], method="asymp").statistic
        for study in studies.values()
    )
    section.claim(
        "Figure A.5: the largest distance between the two kernels",
        largest,
        0,
        within=0.02 + 3 / permutations**0.5,
        control=ks_2samp(
            studies[cohort, "basic"].orders["bmk"], partialled, method="asymp"
        ).statistic,
        control_is="controls partialled out",
    )

# %% [markdown]
# ## Order, coding and centring
#
# Every row below uses the same information, and 2SLS gives the same number for all of them.

# %%
if studies:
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
# For the 1920s and 1930s cohorts, the estimates replicate and the large gain in precision does not: measured
# against sampling error, pwid-2SLS is no more precise than 2SLS here, and it depends on choices that 2SLS
# ignores. This is no verdict on the theory, which is about instruments as numerous as the rows. Here
# there are thousands of rows to each instrument. The 1940s cohort is unchecked unless you supply its file.

# %%
section.close(floor=0.95)
