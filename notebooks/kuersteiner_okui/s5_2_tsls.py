# %% [markdown]
# # Sections 5.1 and 5.2: does averaging beat selection for 2SLS?
#
# The theory says that it does in large samples with known strengths. Tables 1 to 3 ask whether it
# still does with 100 or 1,000 rows and weak instruments. We rerun all 36 designs.
#
# ## The designs
#
# The model is $y = 0.1\,x + \epsilon$ and $x = Z\pi + u$, with no intercept. The instruments are
# independent standard normals, 20 of them when $N = 100$ and 30 when $N = 1000$. The errors are
# standard normal with correlation $c$ = 0.1, 0.5 or 0.9, and $\pi$ is scaled to a first-stage $R^2$
# of 0.01 or 0.1. Its shape is what tests the ordering: in model (a) the instruments are equally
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

# %%
import numpy as np

import ivkit
from ivkit.papers.kuersteiner_okui.designs import Design
from ivkit.papers.kuersteiner_okui.figures import across_designs, by_reading
from ivkit.papers.kuersteiner_okui.study import Sample, Study
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")

# %% [markdown]
# Every estimator here sees a sample only through the last two columns of $R$ in $[Z, x, y] = QR$.
# Under normality those can be drawn directly, so the study never builds the $N$ rows. It passes the
# columns to the same code that `ivkit.model_average` runs. Here is KGMM three ways.

# %% tags=["nbval-check-output"]
model = Design("b", c=0.5, nobs=100, instruments=20, r2=0.1)(np.random.default_rng(seed))
R = np.linalg.qr(np.c_[model.instruments, model.endog, model.y], mode="r")[:, -2:]
fit = ivkit.model_average(model, estimator="tsls", weight_set="KGMM")

L = np.count_nonzero(fit.details["weights"])
instrument = (1 - np.arange(L) / L) * R[:L, 0]  # a triangular kernel on the first L
by_hand = instrument @ R[:L, 1] / (instrument @ R[:L, 0])
assert np.allclose([by_hand, Sample(R, model.nobs).fit("tsls", "KGMM")[0]], fit.params.iloc[0])
print(f"KGMM averages {L} models and estimates {by_hand:.3f}")

# %% [markdown]
# ## Who wins where
#
# The yardstick is the median absolute error (MAD), divided by that of selection. A point below the
# line beats Donald and Newey's rule.

# %%
study = Study.run("tsls", reps, seed)
for cell in study.cells():
    section.cell(**cell)
rmad = study.values("rmad").drop(columns="2SLS-DN")

fig, axes = figure(3, height=2.0, sharex=True, sharey=True)
across_designs(axes, rmad, "relative MAD")
show(
    fig,
    "Median absolute error of each 2SLS estimator, relative to selection (DN), in all 36 designs.",
)

# %%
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
)
section.departure(
    "Details that Section 5 leaves open",
    """We measure the median absolute deviation (MAD) about the true coefficient, since Table 1 prints a MAD equal to the bias beside a
    far smaller interquartile range. Mallows's criterion divides the full model's sum of squares by $N$,
    and the preliminary residuals come from the model that it picks. The counts KW+ and KW- are means over the
    replications, and the $\\bar K$ of model (a) is the number of instruments.""",
    confidence="high",
)

# %% [markdown]
# Where the scan of the paper is unreadable, the tables give our value alone.

# %%
for table, shape in zip((1, 2, 3), "abc", strict=True):
    section.show_table(table, f"Table {table}: 2SLS in model ({shape}).", fold=True)

# %% [markdown]
# ## The answer

# %%
bias, iqr, hard = study.values("median_bias"), study.values("iqr"), ("a", 0.9, 1000, 0.1)
say(f"""Mostly yes, as the paper reports, but the gain is in spread. Across the designs the interquartile
range of 2SLS-P is typically {(iqr["2SLS-P"] / iqr["2SLS-DN"]).median():.2f} times that of selection.
Averaging does not remove the bias: in model (a) with $c = 0.9$, $N = 1000$ and $R^2 = 0.1$, 2SLS-P
has a median bias of {bias.loc[hard, "2SLS-P"]:.2f}, where all the instruments give
{bias.loc[hard, "2SLS-All"]:.2f}. That suits a point estimate and is bad for an interval. Note too that selection
is a soft target here: using every instrument also beats it in {(rmad["2SLS-All"] < 1).sum()} designs.""")
section.close(floor=0.96)
