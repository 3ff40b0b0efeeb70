# %% [markdown]
# # Section 5.5: why does averaging go wrong for bias-corrected 2SLS?
#
# Bias-corrected 2SLS (B2SLS) removes the leading bias of 2SLS by subtracting $(m/N)I$ from the projection
# on $m$ instruments, with $N$ rows. Averaged with weights $w_m$, as in Section 2, it is
#
# $$\hat\beta = \frac{x'P(W)y - (K'W/N)\,x'y}{x'P(W)x - (K'W/N)\,x'x},$$
#
# where $K'W = \sum_m m\,w_m$. For fixed weights it has little bias unless the instruments are very
# weak, and its criterion is always convex. Yet in Tables 10 to 12 the freest weights give both the best results and the worst. By default we
# rerun the 36 designs of Section 5.1 and look for the reason.

# %% tags=["parameters"]
seed = 1
reps = 40  # paper: 1_000
sizes = [100, 1000]
models = ["a", "b", "c"]
rhos = [0.1, 0.5, 0.9]  # c, the correlation of the errors
strengths = [0.01, 0.1]  # the first stage's R-squared
instruments = []  # if empty, 20 below 1,000 rows and 30 from there on

# %%
from itertools import cycle

import numpy as np

import ivkit
from ivkit.papers.kuersteiner_okui.designs import Design, grid
from ivkit.papers.kuersteiner_okui.figures import across_designs, by_reading, set_aside
from ivkit.papers.kuersteiner_okui.study import LABELS, Study
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("kuersteiner_okui")

# %% [markdown]
# Here it is by hand on one weak sample, with unrestricted weights. The true coefficient is 0.1.

# %% tags=["nbval-check-output"]
model = Design("a", c=0.9, nobs=100, instruments=20, r2=0.01)(np.random.default_rng(seed))
fit = ivkit.model_average(model, estimator="b2sls", weight_set="U")

x, y, Q = model.endog[:, 0], model.y, np.linalg.qr(model.instruments)[0]
t = fit.details["weights"].to_numpy()[::-1].cumsum()[::-1]  # the factor on each instrument
instrument = Q @ (t * (Q.T @ x)) - t.sum() / model.nobs * x
assert np.isclose(instrument @ y / (instrument @ x), fit.params.iloc[0])
print(f"B2SLS-U: {fit.params.iloc[0]:.2f}, with K'W = {t.sum():.1f}; OLS: {x @ y / (x @ x):.2f}")

# %% [markdown]
# ## Who wins where
#
# The study draws compressed samples, the shortcut that [Section 5.2](s5_2_tsls.ipynb) builds from a plain simulation.
#
# A point below the line has a smaller median absolute error (MAD) than B2SLS on a selected
# model.
#
# The suffix names the weights: All is the full model,
# DN the single model that Donald and Newey's rule selects, U unrestricted, C in $[-1, 1]$ and P in $[0, 1]$.
# Along the axis, $c$ is the correlation of the two errors.
#
# The ratios, and the next section's figure, follow the printed tables in taking 2SLS as the preliminary estimator. The table for `ivkit sweep`,
# which a grid of your own also shows, takes B2SLS, as the text and `model_average` do.

# %%
study = Study.run("b2sls", reps, seed, grid(sizes, models, rhos, strengths, instruments))
for cell in study.cells():
    section.cell(**cell)
results = study.results()
section.results(results)
as_in_paper = is_papers_grid(section, results, 10, 11, 12)

# %%
rmad = study.values("rmad").drop(columns="B2SLS-DN")

fig, axes = figure(
    results["model"].nunique(), height=2.0 if as_in_paper else 2.8, sharex=True, sharey=True
)
across_designs(axes, rmad, "relative MAD")
show(
    fig,
    "Median absolute error of each B2SLS estimator, relative to selection (DN), in each design.",
)
if not as_in_paper:
    show_grid(results, LABELS)

# %% [markdown]
# ## Our explanation: the correction assumes fixed weights
#
# Over U the best factor on instrument $j$ is $e_j/(e_j + b)$, where $e_j$ is its estimated
# strength and $b$ the price of its noise (Section 4). It is
# positive where $x$ happens to fit well and strongly negative where it fits badly.
#
# So the first stage keeps the lucky noise, which is the source of the bias, while the negative factors drive
# $K'W$ down and the correction with it. When $K'W$ is negative, the "correction" *adds* $x$ to its
# own instrument. If this is right, the bias should be a good part of that of OLS, $c\,(1 - R^2)$.

# %%
bias = study.values("median_bias")
ols = np.array([design.c * (1 - design.r2) for design in study.draws])
fig, axes = figure(1, 3, height=2.6, sharey=True)
for ax, column in zip(axes, ["B2SLS-All", "B2SLS-P", "B2SLS-U"], strict=True):
    ax.axline((0, 0), slope=1, color="C7", linewidth=0.8)
    for nobs, marker in zip(bias.index.unique("N"), cycle("ox+s")):
        rows = bias.index.get_level_values("N") == nobs
        ax.plot(ols[rows], bias[column][rows], marker, alpha=0.7, label=f"N = {nobs}")
    ax.set(title=column, xlabel="bias of OLS")
    ax.locator_params(axis="x", nbins=4)
axes[0].set_ylabel("median bias")
axes[0].legend()
show(fig, "Each point is a design. On the line an estimator is as biased as OLS.")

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

# %%
if as_in_paper:
    cells = section.cells()
    show(
        by_reading(cells),
        "Distance from the printed cells, in our Monte Carlo errors, with 2SLS (inferred) and B2SLS (as described) as the preliminary estimator. A match also allows for the paper's own error and rounding.",
        digits=1,
    )
    counts = cells[(cells["estimator"] == "B2SLS-DN") & (cells["statistic"] == "kw_plus")]
    inferred, stated = (
        (counts[column] / counts["published"]).mean() for column in ("ours", "ours_stated")
    )
    section.departure(
        "Tables 10 to 12, on bias-corrected 2SLS (B2SLS), appear to use 2SLS as the preliminary estimator",
        f"""Section 5.5.1 names B2SLS, and `model_average` follows it. The number of instruments that B2SLS-DN
        then chooses is on average {stated:.3f} times the printed one; with 2SLS it is {inferred:.3f} times. We
        infer that the tables used 2SLS, and the report's tables give the text's reading in brackets. KW+ and KW- of B2SLS-U
        hang on a few draws and are not compared.""",
        confidence="moderate",
        kind="convention",
    )

# %%
for table, shape in zip((10, 11, 12), "abc", strict=True):
    section.show_table(table, f"Table {table}: B2SLS in model ({shape}).", fold=True)

# %% [markdown]
# ## The answer

# %%
if as_in_paper:
    share = bias.div(ols, axis=0).xs(0.9, level="c").median()
    by_c = rmad["B2SLS-U"].groupby("c").median()
    say(f"""With negative weights chosen from the data, B2SLS drifts back towards OLS. At $c = 0.9$ the typical
    design leaves B2SLS-U with {share["B2SLS-U"]:.0%} of the bias of OLS, against {share["B2SLS-P"]:.0%} for
    B2SLS-P and {share["B2SLS-All"]:.0%} for B2SLS-All. That accounts for both extremes. B2SLS-U's median relative MAD is
    {by_c[0.1]:.2f} at $c = 0.1$, where OLS is nearly right, and it reaches {rmad["B2SLS-U"].max():.2f} at worst.
    B2SLS-P beats selection in {(rmad["B2SLS-P"] < 1).sum()} of the {len(rmad)} designs. The paper's advice stands:
    within this family use P, and prefer another family.""")
else:
    say(
        "For this grid, see *Who wins where*. The paper's designs get their answer at the default parameters."
    )
section.close(floor=0.96 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper changes the rows and the instruments together. With the instruments fixed, how many rows does B2SLS-U need to lose its bias?
#
# ```sh
# ivkit sweep kuersteiner_okui/s5_5_b2sls --grid sizes=100,400,1600,6400 -p instruments 20 -p models a -p rhos 0.9 -p strengths 0.1 -p reps 1000
# ```
