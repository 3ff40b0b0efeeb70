# %% [markdown]
# # Sections 5.1 and 5.2: does averaging beat selection for 2SLS?
#
# The theory says that it does in large samples with known strengths. Tables 1 to 3 ask whether it
# still does with 100 or 1,000 rows and weak instruments. By default we rerun all 36 designs.
#
# ## The designs
#
# The model is $y = 0.1\,x + \epsilon$ and $x = Z\pi + u$, with no intercept. The instruments are
# independent standard normals. The paper has 20 of them when $N = 100$ and 30 when $N = 1000$. The errors are
# standard normal with correlation $c$ = 0.1, 0.5 or 0.9, and $\pi$ is scaled to a first-stage $R^2$
# of 0.01 or 0.1.
#
# The shape of $\pi$ is what tests the ordering: in model (a) the instruments are equally
# strong, in (b) they come strongest first, and in (c) the first half is irrelevant.
#
# | column | weights | criterion |
# |---|---|---|
# | All | the largest model | none |
# | DN | one model, selected by Donald and Newey's rule | (4.2) |
# | KGMM (kernel-weighted GMM) | equal on the first $L$ models | (4.2) |
# | U, C, P | unrestricted, in $[-1, 1]$, in $[0, 1]$ | (4.1) |
# | Ps | in $[0, 1]$ | (4.2) |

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
from ivkit.montecarlo import median, replicate
from ivkit.papers.kuersteiner_okui.designs import BETA, Design, grid
from ivkit.papers.kuersteiner_okui.figures import across_designs, by_reading
from ivkit.papers.kuersteiner_okui.study import LABELS, Sample, Study
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("kuersteiner_okui")

# %% [markdown]
# ## One design, plainly
#
# A simulation draws a sample, fits each estimator, and repeats. We summarise the estimates by the
# median of their absolute errors (MAD), because some of these estimators have no mean.

# %%
design, sets = Design("b", c=0.5, nobs=100, instruments=20, r2=0.1), ["All", "DN", "P"]


def from_rows(rng: np.random.Generator) -> list[float]:
    Z, u = rng.standard_normal((design.nobs, design.instruments)), rng.standard_normal(design.nobs)
    e = design.c * u + np.sqrt(1 - design.c**2) * rng.standard_normal(design.nobs)
    x = Z @ design.pi + u
    model = ivkit.Model(BETA * x + e, x, Z, intercept=False)
    return [ivkit.model_average(model, estimator="tsls", weight_set=s).params.iloc[0] for s in sets]


plain = np.array(replicate(from_rows, 100, (seed, "rows")))

# %% [markdown]
# ## A shortcut: draw only what the estimators see
#
# The tables need 36,000 samples for each family, half of them with 30,000 random numbers. Nearly all of those numbers
# are wasted, as two steps show.
#
# First, the estimators use only cross-products of $x$ and $y$, which rotating the sample does not
# change. The factorisation $[Z, x, y] = QR$ is such a rotation. It leaves $x$ and $y$ as the last two columns of the
# triangular matrix $R$: $M$ coordinates along the orthonormalised instruments, and two for all the rest.
# Here is KGMM from those columns alone.

# %% tags=["nbval-check-output"]
model = design(np.random.default_rng(seed))
R = np.linalg.qr(np.c_[model.instruments, model.endog, model.y], mode="r")[:, -2:]
fit = ivkit.model_average(model, estimator="tsls", weight_set="KGMM")

L = np.count_nonzero(fit.details["weights"])
instrument = (1 - np.arange(L) / L) * R[:L, 0]  # factors that fall in a straight line
by_hand = instrument @ R[:L, 1] / (instrument @ R[:L, 0])
assert np.allclose([by_hand, Sample(R, model.nobs).fit("tsls", "KGMM")[0]], fit.params.iloc[0])
print(f"KGMM averages {L} models and estimates {by_hand:.3f}")

# %% [markdown]
# Second, for independent standard normal columns the law of $R$ is known. An entry above the diagonal is
# a column's coordinate along a direction that earlier columns fixed, so it is standard normal. The
# $j$-th diagonal entry is the length of what column $j$ has left in the other $N - j + 1$ directions, so
# its square is $\chi^2_{N - j + 1}$. All are independent. This is *Bartlett's decomposition*.
#
# Our $x$ and $y$ are linear combinations of such columns, the instruments and two shocks, so their
# coordinates are the same combinations of the columns of $R$. `Design.coordinates` draws them, about
# $4M$ numbers whatever $N$ is. `Sample` passes them to the code that `ivkit.model_average` runs.


# %%
def from_coordinates(rng: np.random.Generator) -> list[float]:
    sample = Sample(design.coordinates(rng), design.nobs)
    return [sample.fit("tsls", s)[0] for s in sets]


fast = np.array(replicate(from_coordinates, 400, (seed, "coordinates")))

# %%
routes = {
    f"{len(draws)} samples of {name}": [
        f"{median(np.abs(column - BETA)):.3f}" for column in draws.T
    ]
    for name, draws in {"rows": plain, "coordinates": fast}.items()
}
show(
    pd.DataFrame(routes, sets).T,
    "MAD by both routes. They differ only by chance, whose size is the Monte Carlo error in parentheses.",
)

# %% [markdown]
# ## Who wins where
#
# The yardstick is the MAD, divided by that of selection. A point below the
# line beats Donald and Newey's rule.

# %%
study = Study.run("tsls", reps, seed, grid(sizes, models, rhos, strengths, instruments))
for cell in study.cells():
    section.cell(**cell)
results = study.results()
section.results(results)
as_in_paper = is_papers_grid(section, results, 1, 2, 3)

# %%
rmad = study.values("rmad").drop(columns="2SLS-DN")

fig, axes = figure(
    results["model"].nunique(), height=2.0 if as_in_paper else 2.8, sharex=True, sharey=True
)
across_designs(axes, rmad, "relative MAD")
show(
    fig,
    "Median absolute error of each 2SLS estimator, relative to selection (DN), in each design.",
)
if not as_in_paper:
    show_grid(results, LABELS)

# %%
if as_in_paper:
    strong = rmad.xs(0.9, level="c").loc["b"]
    say(f"""2SLS-P beats selection in {(rmad["2SLS-P"] < 1).sum()} of the {len(rmad)} designs, with a median ratio
    of {rmad.loc[["a", "c"], "2SLS-P"].median():.2f} in models (a) and (c), where stopping early throws good
    instruments away. Selection's home ground is model (b) with $c = 0.9$: the order is right and bias is
    costly. There the ratio reaches {strong["2SLS-P"].max():.2f} for P and {strong["2SLS-U"].max():.2f} for U.
    2SLS-Ps is the cautious choice, between {rmad["2SLS-Ps"].min():.2f} and {rmad["2SLS-Ps"].max():.2f}.""")

# %% [markdown]
# ## Against the printed tables
#
# The panels are the six printed statistics: the median bias, the interquartile range (iqr), the MAD, the
# MAD relative to selection (rmad), and KW+ and KW-, the sums of $m\,|w_m|$ over the positive and the
# negative weights.

# %%
section.show_agreement()

# %%
if as_in_paper:
    gaps = by_reading(section.cells())
    stated = study.values("mad", stated=True)["2SLS-Ps"] / study.values("mad")["2SLS-Ps"]
    section.departure(
        "The column 2SLS-Ps of Tables 1 to 3 appears to minimise its criterion with a ridge",
        f"""The criterion (4.2) is seldom convex. We match the column by adding the least multiple of the weights' sum of squares
        that makes it so (see Section 4), which we infer from the numbers. The median gap from the print
        is then {gaps.loc["2SLS-Ps", ("median gap", "inferred")]:.1f} Monte Carlo errors, against
        {gaps.loc["2SLS-Ps", ("median gap", "as described")]:.1f} at the exact minimum, which the report's tables
        give in brackets. The exact minimum has {stated.min():.2f} to {stated.max():.2f} times the median absolute error.""",
        confidence="high",
        kind="convention",
    )
section.departure(
    "Details that Section 5 leaves open",
    """We measure the median absolute deviation (MAD) about the true coefficient, since Table 1 prints a MAD equal to the bias beside a
    far smaller interquartile range. Mallows's criterion divides the full model's sum of squares by $N$,
    and the preliminary residuals come from the model that it picks. The counts KW+ and KW- are means over the
    replications, and the $\\bar K$ of model (a) is the number of instruments. The text gives none of this. We chose the
    centre of the MAD, and the two details of the preliminary fit, because they agree with the tables, so the MAD, its ratios and the counts
    are marked as resting on a choice. The preliminary fit enters the other statistics too, but only the counts were used to settle it.""",
    confidence="high",
    kind="choice",
)

# %% [markdown]
# Where the scan of the paper is unreadable, the tables give our value alone.

# %%
for table, shape in zip((1, 2, 3), "abc", strict=True):
    section.show_table(table, f"Table {table}: 2SLS in model ({shape}).", fold=True)

# %% [markdown]
# ## The answer

# %%
if as_in_paper:
    bias, iqr, hard = study.values("median_bias"), study.values("iqr"), ("a", 0.9, 1000, 0.1)
    say(f"""Mostly yes, as the paper reports, but the gain is in spread. Across the designs the interquartile
    range of 2SLS-P is typically {(iqr["2SLS-P"] / iqr["2SLS-DN"]).median():.2f} times that of selection.
    Averaging does not remove the bias: in model (a) with $c = 0.9$, $N = 1000$ and $R^2 = 0.1$, 2SLS-P
    has a median bias of {bias.loc[hard, "2SLS-P"]:.2f}, where all the instruments give
    {bias.loc[hard, "2SLS-All"]:.2f}. That suits a point estimate and is bad for an interval. Note too that selection
    is a soft target here: using every instrument also beats it in {(rmad["2SLS-All"] < 1).sum()} designs.""")
else:
    say(
        "For this grid, see *Who wins where*. The paper's designs get their answer at the default parameters."
    )
section.close(floor=0.96 if as_in_paper else 0)

# %% [markdown]
# ### Exercise 1: stronger instruments
#
# In model (a) with $c = 0.9$ and $N = 1000$, raise the first stage's $R^2$ from 0.1 to 0.5. Predict what
# happens to the median bias of 2SLS-All, using its leading term $cM/(N\pi'\pi)$, and whether DN and P
# still differ from All. Then simulate.

# %% [markdown] tags=["solution"]
# $\pi'\pi = R^2/(1 - R^2)$ rises ninefold, so the leading term falls to a ninth. The bias falls a little less, since that term
# overstates a large one. Each instrument is now worth far more, so both rules keep most of them, and the three estimators draw together.


# %% tags=["solution"]
def summary(r2: float) -> pd.Series:
    design = Design("a", c=0.9, nobs=1000, instruments=30, r2=r2)
    samples = replicate(
        lambda rng: Sample(design.coordinates(rng), design.nobs), 200, (seed, r2), jobs=1
    )
    fits = {s: np.array([sample.fit("tsls", s) for sample in samples]) for s in sets}
    bias = {f"bias, {s}": np.median(found[:, 0]) - BETA for s, found in fits.items()}
    return pd.Series(bias | {f"KW+, {s}": fits[s][:, 1].mean() for s in sets[1:]})


show(pd.DataFrame({f"R2 = {r2}": summary(r2) for r2 in (0.1, 0.5)}).T, "Median bias and mean KW+.")

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper never has more than one instrument to five rows. Does averaging keep its lead over selection as they approach the number of rows?
#
# ```sh
# ivkit sweep kuersteiner_okui/s5_2_tsls --grid instruments=10,20,40,80 -p sizes 100 -p models b -p rhos 0.5 -p strengths 0.1 -p reps 1000
# ```
