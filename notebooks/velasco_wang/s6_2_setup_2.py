# %% [markdown]
# # Section 6.2: does WCIV survive heavier heteroskedasticity?
#
# [Section 6.1](s6_1_setup_1.ipynb) had mild heteroskedasticity and moderate endogeneity. Velasco and Wang's second setup
# raises both, and in one design makes the first stage heteroskedastic too. We rerun their Tables 4 to 6.

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 10_000
sizes = [250]
models = ["M4", "M5", "M6"]
variables = [4, 8, 16]  # q
strengths = [4.0, 8.0]  # c

# %%
import numpy as np
from scipy.spatial.distance import cdist

import ivkit
from ivkit.papers import tidy
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.velasco_wang import tables
from ivkit.papers.velasco_wang.designs import PAPER_REPS, Design
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("velasco_wang")

# %% [markdown]
# ## The designs
#
# Again the paper has $n = 250$, the true coefficients are zero, and the $X_j$ are standard normal with correlation one half. The error
# is $\sqrt{(1 + X_1^2)/2}\;\varepsilon$, where $\varepsilon$ and $\eta$ are standard normal with correlation $0.8$. With the index
# $s = \sqrt{c/q}\; n^{-0.45} \sum_j X_j$ and $c$ equal to 4 or 8,
#
# $$\text{M4: } Y = s + \eta, \qquad \text{M5: } Y = s + e^{(1 + X_1)/2}\, \eta, \qquad \text{M6: } Y = e^{s} + \eta .$$
#
# The rival that matters here is WMD, for weighted minimum distance. It has the same form as WCIV, but weights a pair of rows by
# $K_{jk} = \exp(-\lVert X_j - X_k \rVert^2 / 2)$, with a zero diagonal, and does not centre the data. Here it is by hand, on one sample from M5.

# %% tags=["nbval-check-output"]
sample = Design("M5", q=4, c=8)(np.random.default_rng(seed))
n = len(sample.y)

K = np.exp(-cdist(sample.x, sample.x, "sqeuclidean") / 2) - np.eye(n)
W = np.column_stack([sample.y, np.ones(n), sample.endog])
lam = np.linalg.eigvals(np.linalg.solve(W.T @ W, W.T @ K @ W)).real.min()


def wmd_by_hand(lam: float) -> tuple[float, float]:
    """The slope of IV with the instruments (K - lam I)[1, Y], and its robust standard error."""
    G = (K - lam * np.eye(n)) @ W[:, 1:]
    weights = np.linalg.solve(G.T @ W[:, 1:], G.T)
    e = sample.y - W[:, 1:] @ weights @ sample.y
    return weights[1] @ sample.y, np.linalg.norm(weights[1] * e)


print(f"WMD: {wmd_by_hand(lam)[0]:.3f}")

# %%
fuller = (lam - (1 - lam) / n) / (1 - (1 - lam) / n)
roots = {ivkit.md: 0, ivkit.wmd: lam, ivkit.wmdf: fuller}
public = {method: reported(method(sample.model, standardize=False)) for method in roots}
section.claim(
    "By hand: the estimates and standard errors of md, wmd and wmdf, largest relative gap from the formula",
    largest_gap((public[method], wmd_by_hand(root)) for method, root in roots.items()),
    0,
    within=1e-7,
    control=largest_gap([(public[ivkit.wmdf], wmd_by_hand(lam))]),
    control_is="WMDF without Fuller's step",
    kind="addition",
)

# %% [markdown]
# ## What the simulations show
#
# The estimators and the three statistics are those of [Section 6.1](s6_1_setup_1.ipynb): the median error, the range between the 5% and 95% quantiles,
# and the size, which is how often a 5% test rejects the true slope.

# %%
grid = {
    "model": tidy.choices("models", models, ["M4", "M5", "M6"]),
    "n": tidy.counts("sizes", sizes, 10),
    "c": tidy.numbers("strengths", strengths, above=0),
    "q": tidy.counts("variables", variables),
}
found = tables.run_grid(section, [4, 5, 6], grid, reps, seed)
section.results(found)
results, as_in_paper = tidy.wide(found), is_papers_grid(section, found, 4, 5, 6)

# %%
if as_in_paper:
    fig, axes = figure(3, 3, height=2.1)
    tables.draw(axes, results[results["c"] == 4], ["WCIV", "WMD", "HFUL1", "HFUL4", "HFUL9"])
    show(
        fig,
        f"The weaker designs, c = 4, with {reps:,} replications each. Tests use valid variances.",
    )
else:
    show_grid(found, tables.LABELS)

# %%
if as_in_paper:
    worst = results.assign(median_bias=results["median_bias"].abs()).pivot_table(
        ["median_bias", "rejection_rate"], "estimator", "model", aggfunc="max", sort=False
    )
    show(
        worst.rename(columns=tables.LABELS),
        "The largest absolute median bias and test size over each model's six designs.",
    )
    spread = results.pivot(index=["model", "c", "q"], columns="estimator", values="range_05_95")
    size = worst["rejection_rate"]
    say(f"""
    M5 is hard for everyone. Its first-stage noise is largest where the error is largest, so a few observations carry most
    of the endogeneity. There WCIV's 5% test rejects up to {size.loc["WCIV", "M5"]:.1%} of the time, WMDF's {size.loc["WMDF", "M5"]:.1%} and HFUL9's
    {size.loc["HFUL9", "M5"]:.1%}.

    In M4 and M6 WCIV's worst size is {size.loc["WCIV", ["M4", "M6"]].max():.1%}. Its range is narrower than WMD's in
    {(spread["WCIV"] < spread["WMD"]).sum()} of the {len(spread)} designs, and narrower than HFUL1's in {(spread["WCIV"] < spread["HFUL1"]).sum()}.
    """)

# %% [markdown]
# ## The tables, cell by cell
#
# As in [Section 6.1](s6_1_setup_1.ipynb), the printed rejection rates of HFUL1 and HFUL4 follow from a variance built on
# the $L = 9$ instruments. That is our inference from the numbers. Those cells carry a dagger, with the rate under the
# valid variance in brackets.

# %%
section.show_agreement()
section.show_table(4, "Table 4: the linear first stage M4.", fold=True)
section.show_table(5, "Table 5: the heteroskedastic first stage M5.", fold=True)
section.show_table(6, "Table 6: the exponential first stage M6.", fold=True)

# %% [markdown]
# ## The answer, and its limits
#
# In the paper's designs WCIV keeps a small bias and the most reliable test of the group, though not an exact one when the first stage is
# heteroskedastic too.
#
# It is not always the most precise: these first stages are linear or nearly so, and HFUL with the
# linear instruments is a strong rival. As before, adding correlated variables strengthens the instruments, which
# flatters every estimator at large $q$.

# %%
floor = 0.98 if reps >= PAPER_REPS else 0.95
section.close(floor=floor if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# This setup has one sample size. In M5, does WCIV's test come closer to its level as the sample grows?
#
# ```sh
# ivkit sweep velasco_wang/s6_2_setup_2 --grid sizes=125,250,500,1000 -p models M5 -p variables 4 -p strengths 4 -p reps 2000
# ```
