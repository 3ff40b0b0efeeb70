# %% [markdown]
# # Section 5.4: is there anything left to gain for Fuller's estimator?
#
# LIML's weakness is its tails, and averaging helps it mainly by trimming them. Fuller's estimator
# trims them another way. With $m$ instruments and $N$ rows, it takes a constant $\alpha$ and lowers
# LIML's least variance ratio $\Lambda_m$ a little, to
#
# $$\check\Lambda_m = \frac{\Lambda_m - g_m}{1 - g_m}, \qquad g_m = \frac{\alpha\,(1 - \Lambda_m)}{N - m},$$
#
# which is enough to give it a finite mean and variance. Do the two remedies add up? Tables 7 to 9 answer for the 36
# designs of Section 5.1, with the weights chosen by LIML's criterion (4.3).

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
from ivkit.montecarlo import mean, quantile_range, replicate
from ivkit.papers.kuersteiner_okui.designs import Design, grid
from ivkit.papers.kuersteiner_okui.figures import across_designs, by_reading, set_aside
from ivkit.papers.kuersteiner_okui.study import LABELS, Sample, Study
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("kuersteiner_okui")

# %% [markdown]
# By hand, given the weights: average the adjusted roots, and the models' cross-products with them.

# %% tags=["nbval-check-output"]
weak = Design("b", c=0.5, nobs=100, instruments=20, r2=0.01)
model = weak(np.random.default_rng(seed))
fit = ivkit.model_average(model, estimator="fuller", weight_set="P")

both, m = np.c_[model.endog, model.y], np.arange(1, 21)
rows = np.linalg.qr(model.instruments)[0].T @ both
explained, total = np.array([rows[:k].T @ rows[:k] for k in m]), both.T @ both
roots = np.linalg.eigvals(np.linalg.solve(total, explained)).real.min(axis=1)
g, w = (1 - roots) / (model.nobs - m), fit.details["weights"].to_numpy()
averaged = np.tensordot(w, explained, 1) - w @ ((roots - g) / (1 - g)) * total
assert np.isclose(averaged[0, 1] / averaged[0, 0], fit.params.iloc[0])
print(f"Fuller-P: {fit.params.iloc[0]:.3f}, KW+ {fit.details['kw_plus']:.1f}")

# %% [markdown]
# ## Who wins where
#
# The study draws compressed samples, the shortcut that [Section 5.2](s5_2_tsls.ipynb) builds from a plain simulation.
#
# A point below the line has a smaller median absolute error (MAD) than Fuller's estimator on a
# selected model.
#
# The suffix names the weights: All is the full model,
# DN the single model that Donald and Newey's rule selects, U unrestricted, C in $[-1, 1]$ and P in $[0, 1]$.
# Along the axis, $c$ is the correlation of the two errors.

# %%
study = Study.run("fuller", reps, seed, grid(sizes, models, rhos, strengths, instruments))
for cell in study.cells():
    section.cell(**cell)
results = study.results()
section.results(results)
as_in_paper = is_papers_grid(section, results, 7, 8, 9)

# %%
rmad = study.values("rmad").drop(columns="Fuller-DN")

fig, axes = figure(
    results["model"].nunique(), height=2.0 if as_in_paper else 2.8, sharex=True, sharey=True
)
across_designs(axes, rmad, "relative MAD")
show(
    fig,
    "Median absolute error of each Fuller estimator, relative to selection (DN), in each design.",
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

# %%
if as_in_paper:
    cells = section.cells().set_index(["design", "estimator", "statistic"])
    gaps = by_reading(section.cells())
    show(
        gaps,
        "Distance from the printed cells, in our Monte Carlo errors, with the ridge and without. A match also allows for the paper's own error and rounding. As described, U is the closed form and P the global minimum; over C the text does not determine an answer.",
        digits=1,
    )
    section.departure(
        "Fuller-U, Fuller-C and Fuller-P in Tables 7 to 9 appear to minimise their criterion with a ridge",
        f"""The criterion is LIML's (4.3), and so is the inferred remedy: the least ridge that makes it convex. With it the median gap from
        the printed Fuller-P is {gaps.loc["Fuller-P", ("median gap", "inferred")]:.1f} Monte Carlo errors; at the
        global minimum it is {gaps.loc["Fuller-P", ("median gap", "as described")]:.1f}. KW+ and KW- of Fuller-U
        hang on a few draws and are not compared.""",
        confidence="high",
        kind="convention",
    )


# %%
def full_model(rng: np.random.Generator) -> list[float]:
    coordinates = weak.coordinates(rng)
    return [Sample(coordinates, weak.nobs, c=alpha).fit("fuller", "All")[0] for alpha in (1, 4)]


if as_in_paper:
    one, four = (
        quantile_range(draws, 0.25, 0.75)
        for draws in np.transpose(replicate(full_model, 4 * reps, (seed, "alpha")))
    )
    section.departure(
        "Tables 7 to 9 appear to use a Fuller constant of 1",
        f"""The paper mentions $\\alpha = 1$ and $\\alpha = 4$ and does not say which it ran. In model (b) with
        $c = 0.5$, $N = 100$ and $R^2 = 0.01$, it prints an interquartile range of
        {cells.loc[(str(weak), "Fuller-All", "iqr"), "printed"]} for Fuller-All. We find {one:.2f} with $\\alpha = 1$ and
        {four:.2f} with $\\alpha = 4$. We chose 1 because it fits, so these tables' cells are marked as resting on a choice. `model_average` takes the constant as `c`.""",
        confidence="high",
        kind="choice",
    )

# %% [markdown]
# ## A small difference in the counts
#
# The number of instruments chosen is measured far more precisely than any error, so it shows
# differences that nothing else does. In models (b) and (c) with strong instruments the printed
# counts run slightly above ours.
#
# In model (b) the coefficient of instrument $m$ out of $M$ decays as
# $(1 - m/(M + 1))^4$, and model (c) is similar. One possible cause, which we cannot confirm, is counting
# $m$ from zero, as the authors' language Ox does with arrays. The decay would then be a little slower.


# %%
def chosen(design: Design) -> str:
    draws = replicate(
        lambda rng: Sample(design.coordinates(rng), design.nobs).fit("fuller", "DN")[1],
        4 * reps,
        (seed, "index"),
    )
    return f"{mean(draws):.2f}"


if as_in_paper:
    counts = {
        f"model ({shape})": {
            "printed": cells.loc[
                (str(Design(shape, 0.1, 1000, 30, 0.1)), "Fuller-DN", "kw_plus"), "printed"
            ],
            **{
                f"m from {first}": chosen(Design(shape, 0.1, 1000, 30, 0.1, first=first))
                for first in (1, 0)
            },
        }
        for shape in "bc"
    }
    show(
        pd.DataFrame(counts).T,
        "KW+ of Fuller-DN at c = 0.1, N = 1000 and R2 = 0.1. The tables below keep the formula as printed, with m from 1. Monte Carlo errors in parentheses.",
    )

# %%
for table, shape in zip((7, 8, 9), "abc", strict=True):
    section.show_table(table, f"Table {table}: Fuller's estimator in model ({shape}).", fold=True)

# %% [markdown]
# ## The answer

# %%
if as_in_paper:
    by_c = rmad.groupby("c").median()
    say(f"""A little. Relative to selection, the median MAD of Fuller-P is {by_c.loc[0.1, "Fuller-P"]:.2f} at
    $c = 0.1$ and {by_c.loc[0.9, "Fuller-P"]:.2f} at $c = 0.9$. Among the averages it is the steady one, as the
    paper finds: its worst ratio is {rmad["Fuller-P"].max():.2f}, against {rmad["Fuller-U"].max():.2f} for U.

    But selection is not the only rival. Simply using every instrument gives {by_c.loc[0.1, "Fuller-All"]:.2f} at
    $c = 0.1$ and {by_c.loc[0.9, "Fuller-All"]:.2f} at $c = 0.9$. Our reading is that choosing the first stage from the data leans
    towards OLS, as Fuller's adjustment does, and that pays only while OLS is nearly right.""")
else:
    say(
        "For this grid, see *Who wins where*. The paper's designs get their answer at the default parameters."
    )
section.close(floor=0.96 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper's errors are always correlated. If averaging pays by leaning towards OLS, it should pay most when they are not. Does it?
#
# ```sh
# ivkit sweep kuersteiner_okui/s5_4_fuller --grid rhos=0,0.3,0.6,0.95 -p sizes 100 -p models a -p strengths 0.1 -p reps 1000
# ```
