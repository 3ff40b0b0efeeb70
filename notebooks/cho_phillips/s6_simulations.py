# %% [markdown]
# # Section 6: does the main simulation replicate?
#
# Tables 1 and 2 compare the three estimators of Section 4: the bias-corrected wid-bc-2SLS, at several
# lengths $k$ of its Neumann series; wid-2SLS, with the Brownian motion kernel (`bmk`); and pwid-2SLS, its
# mean over $m$ random orders of the instruments. Do the tables replicate, and does $k$ matter as much as
# they suggest?
#
# There are as many instruments as rows, $s = n$, the coefficient is $\theta = 1$, and $(z_t', u_t)$ is standard normal:
#
# $$y_t = x_t + u_t, \qquad x_t = \frac{1}{\sqrt n}\sum_{j=1}^n z_{tj} + u_t .$$
#
# The tables give the mean and variance of $\sqrt n(\hat\theta - 1)$. As in the paper, the finite-$k$
# columns get a fifth of the replications.

# %% tags=["parameters"]
seed = 1
reps = 1500  # paper: 15_000
sizes = [200, 500, 1000, 1500]
powers = [10, 50, 100, 200, 500]
permutations = 5000
orders = 10

# %%
import numpy as np
import pandas as pd
from scipy.stats import iqr, norm

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.cho_phillips import designs, limits, shortcuts, tables
from ivkit.papers.cho_phillips.criteria import distance, same_law
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.workbook import Section, figure, show

section = Section("cho_phillips")

# %% [markdown]
# ## Simulating without the instruments
#
# One sample at $n = 1500$ has over two million normal draws, yet the estimators read only $Z'x$,
# $Z'u$, the diagonal of $Z'Z$ and two inner products. On a full sample, those give exactly what the
# public estimators give:

# %% tags=["nbval-check-output"]
model = designs.section6(np.random.default_rng(seed), 200)
sample = designs.statistics_of(model)

tail_x, tail_u = np.cumsum(sample.zx[0, ::-1]), np.cumsum(sample.zu[0, ::-1])
wid = 1 + tail_x @ tail_u / (tail_x @ tail_x)
corrected = 1 + shortcuts.corrected_errors(sample, 50)[0]

assert np.isclose(wid, ivkit.wid_2sls(model, **AS_IN_PAPER).params["endog"])
assert np.isclose(corrected, ivkit.wid_bc_2sls(model, neumann=50, **AS_IN_PAPER).params["endog"])
print(f"wid-2SLS {wid:.3f}, wid-bc-2SLS with k = 50 {corrected:.3f}")

# %% [markdown]
# And they can be drawn directly. Both $x$ and $u$ lie in the plane of $u$ and the instruments' sum. Rotate the
# rows so that this plane is spanned by the first two; then $Z'x$ and $Z'u$ involve two rows of a
# normal matrix and three scalars. That costs $O(s)$ and is exact, apart from a correlation of order
# $1/s^2$ between the entries of the diagonal.
#
# Orders are cheap to economise on as well. Given the sample they are independent draws with some
# variance $w$, so a mean of $m$ has the same expectation for every $m$, and a variance that depends
# on $m$ only through $w/m$. We draw a few, estimate $w$, and adjust to the paper's $m$.

# %%
main = {n: tables.main_study(n, orders, reps, seed) for n in sizes}
finite = {n: tables.neumann_study(n, powers, max(reps // 5, 2), seed) for n in sizes}

# %%
rows = {}


def record(
    design: str,
    estimator: str,
    bias: mc.Estimate,
    variance: mc.Estimate,
    paper_reps: int,
    stated: tuple = (None, None),
) -> None:
    rows[design, estimator] = {"bias": bias.value, "variance": variance.value}
    for table, statistic, ours, text in zip(
        (1, 2), ("scaled_bias", "scaled_variance"), (bias, variance), stated, strict=True
    ):
        if section.is_printed(table, design, estimator, statistic):
            section.cell(
                table, design, estimator, statistic, ours, paper_reps=paper_reps, stated=text
            )


def moments(draws: np.ndarray) -> tuple[mc.Estimate, mc.Estimate]:
    return mc.mean(draws), mc.variance(draws)


for n in sizes:
    for k in powers:
        record(
            f"n={n};k={k}",
            "wid_bc_2sls",
            *moments(finite[n]["inferred", k]),
            3000,
            moments(finite[n]["stated", k]),
        )
    record(f"n={n};k=inf", "wid_bc_2sls", *moments(main[n]["wid_bc_2sls"]), 15_000)
    record(f"n={n};kernel=bmk", "wid_2sls", *moments(main[n]["wid_2sls"]), 15_000)
    each = main[n]["pwid_2sls"]
    record(
        f"n={n};kernel=bmk;m={permutations}",
        "pwid_2sls",
        mc.mean(each.mean(axis=1)),
        shortcuts.variance_of_average(each, permutations),
        15_000,
    )
section.results(pd.DataFrame(rows).T.rename_axis(["design", "estimator"]))
section.departure(
    "Tables 1, 2 and A.1 to A.6 are simulated from sufficient statistics and a few orders",
    f"""We draw $Z'x$ and $Z'u$ from their exact law rather than drawing the instruments $Z$. For pwid-2SLS we draw
    a few orders per sample ({orders} in Tables 1 and 2) and adjust the variance, without bias, to the paper's number of orders.
    Tests tie both shortcuts to the public estimators on full data.""",
    confidence="certain",
)

# %% [markdown]
# ## Tables 1 and 2
#
# The last three columns replicate as the text describes them. The finite-$k$ columns do not, but they
# do if the weight sums $k$ terms, $h = 0, \dots, k - 1$, while the correction's factor
# $\gamma_k = \gamma\,(1 - (1 - 1/n)^{k+1})$ keeps its exponent $k + 1$.
# Each such cell shows that inferred reading, with the stated formula beneath it.

# %%
show(
    tables.side_by_side(section.cells(1), "n"),
    "Table 1. Mean of √n times the error. Rows give the printed value, ours, its Monte Carlo error, and the stated formula where ours is an inferred reading. ✓ matches; ✗ differs; ~ not compared, because it hangs on a few draws.",
)
show(
    tables.side_by_side(section.cells(2), "n"),
    "Table 2. Variance of √n times the error, laid out as Table 1.",
)
section.show_agreement(1, 2)

# %% [markdown]
# One missing term has a large effect. For $k$ well below $n$, the weight is about $k/n$ times the
# identity and the correction about $(k + 1)/n$. Since $x'ZZ'x/n^2 \to 3$, $x'ZZ'u/n^2 \to 1$, $x'x/n \to 2$ and
# $x'u/n \to 1$, the estimator's error tends to
#
# $$\frac{k - (k + 1)}{3k - 2(k + 1)} = -\frac{1}{k - 2},$$
#
# which the tables multiply by $\sqrt n$. With $k + 1$ terms in both places the numerator is zero.

# %%
shown = 500 if 500 in sizes else sizes[0]
fig, axes = figure(1, 2, height=2.8, sharey=True)
line = np.linspace(-7, 5, 200)
for ax, reading in zip(axes, ["inferred", "stated"], strict=True):
    ax.plot(line, norm.cdf(line, scale=2), color="C7", linewidth=4, label="N(0, 4)")
    for k in powers:
        ax.ecdf(finite[shown][reading, k], linewidth=1, label=f"k = {k}")
    ax.ecdf(main[shown]["wid_bc_2sls"], color="C6", linewidth=1, linestyle="--", label="k = ∞")
    ax.set(title=f"{reading} reading", xlim=(-7, 5), xlabel="√n × error")
axes[1].legend(loc="upper left")
show(
    fig,
    f"Figure 1. Distribution functions of wid-bc-2SLS at n = {shown}. The paper shows k from 50 up, and describes the drift of the left panel.",
)

n, short, long = max(sizes), min(powers), max(powers)
inferred, stated = (
    mc.median(finite[n][reading, short] / n**0.5) for reading in ("inferred", "stated")
)
limit = -1 / (short - 2) if short > 2 else np.nan
section.claim(
    "Figure 1, inferred reading: distance from N(0, 4) at the largest k",
    distance(finite[shown]["inferred", long], 4),
    "near 0",
    test=same_law(max(reps // 5, 2), slack=0.05),
    control=distance(finite[shown]["inferred", short], 4),
    control_is="the smallest k",
)
section.claim(
    "Section 6(iv), as printed: a short series leaves a bias",
    stated,
    limit,
    within=0.005,
    control=mc.median(main[n]["wid_bc_2sls"] / n**0.5),
    control_is="the exact inverse",
    should_hold=False,
)
section.claim(
    "Section 6(iv), corrected: it does with one term missing",
    inferred,
    limit,
    within=0.005,
    control=stated,
    control_is="the stated formula",
)
section.departure(
    "The finite-k columns of Tables 1 and 2 appear to sum one term too few",
    f"""With n = {n} and a Neumann series of length k = {short}, wid-bc-2SLS as stated has a median error of {stated.value:.3f}; with one
    term fewer in the weight it is {inferred.value:.3f}, and the tables are reproduced. We infer the
    cause from the numbers alone. If it is right, Section 6's findings (ii) to (iv), on choosing k, describe that
    mismatch rather than the estimator. `wid_bc_2sls` follows the stated formula.""",
    confidence="high",
)

# %% [markdown]
# ## Heavy tails
#
# The denominator of wid-bc-2SLS is a difference, and at small $n$ it sometimes comes close to zero.
# A sample variance then depends on its few largest draws, which is why the first row of Table 2 jumps
# about and why we do not compare its wid-bc-2SLS cells, or those of Table 1. Quantiles are stable.

# %%
tails = {}
for n in sizes:
    draws = main[n]["wid_bc_2sls"]
    squares = (draws - draws.mean()) ** 2
    tails[n] = {
        "median": np.median(draws),
        "variance implied by the quartiles": iqr(draws, scale="normal") ** 2,
        "distance from N(0, 4)": distance(draws, 4),
        "sample variance": draws.var(),
        "share of it from the largest draw": squares.max() / squares.sum(),
    }
show(
    pd.DataFrame(tails).T.rename_axis(columns="n"),
    "√n times the error of wid-bc-2SLS with the exact inverse. The distance is the largest gap between distribution functions.",
)

# %% [markdown]
# ## The constants in the text
#
# Section 6 also derives the limits 4, 1.2 and 1 through a chain of constants. The rotation above
# makes every average in the design a smooth function of six independent normal quantities, so the
# delta method gives their covariances exactly; the kernel's integrals come from quadrature.

# %%
value, cov = limits.design_limits()
# The three partial sums of Section 6 are G, 1 - F and (1 - F)G + 1, averaged over the instruments.
sums = (
    pd.DataFrame([[0, 1, 0], [-1, 0, 0], [0, 1, -1]], columns=["F", "G", "FG"])
    .reindex(columns=value.index, fill_value=0)
    .to_numpy()
)
partial, with_k = sums @ cov.to_numpy() @ sums.T, sums[2] @ cov["uu"]
motion = limits.limit(limits.surface("bmk"))

constants = {
    ("", "dgp", "omega_xx"): value["xx"],
    ("", "dgp", "sigma_k_squared"): cov.loc["uu", "uu"],
    **{
        (f";row={i + 1};col={j + 1}", "dgp", "partial_sum_covariance"): partial[i, j]
        for i, j in zip(*np.triu_indices(3), strict=True)
    },
    ("", "wid_bc_2sls", "sigma_ck"): with_k,
    ("", "wid_bc_2sls", "sigma_s_squared"): partial[2, 2],
    ("", "wid_bc_2sls", "h_h"): partial[2, 2] + 2 * with_k + cov.loc["uu", "uu"],
    ("", "wid_bc_2sls", "a_g"): value["FF"] - value["xx"],
    ("", "wid_bc_2sls", "asymptotic_variance"): cov.loc["corrected", "corrected"],
    (";kernel=dirac", "wid_2sls", "a_f"): value["FF"],
    (";kernel=bmk", "wid_2sls", "a_r"): motion.a,
    (";kernel=bmk", "wid_2sls", "b_r"): motion.b,
    (";kernel=bmk", "wid_2sls", "asymptotic_variance"): motion.variance,
    (";kernel=bmk", "wid_2sls", "cross_permutation_covariance"): motion.covariance,
    (";kernel=bmk;m=5000", "pwid_2sls", "asymptotic_variance"): motion.covariance
    + (motion.variance - motion.covariance) / 5000,
    (";kernel=bmk;m=inf", "pwid_2sls", "asymptotic_variance"): motion.covariance,
}

# %%
for (design, estimator, statistic), ours in constants.items():
    section.cell("text", f"section=6{design}", estimator, statistic, float(ours))
section.show_table("text", "The constants of Section 6.", columns="estimator", fold=True)

# %% [markdown]
# ## The answer
#
# The ranking replicates: the permuted estimator has variance near 1, the Brownian one near 1.2, and the
# bias-corrected one near 4 with heavy tails. The length of the Neumann series hardly matters once the
# weight and its correction are cut at the same place. Bear in mind that this design is the kernel
# estimators' best case, since equal coefficients make the plain sum of the instruments optimal.

# %%
section.close(floor=0.95)
