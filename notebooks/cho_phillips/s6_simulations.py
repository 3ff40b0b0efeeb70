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
from ivkit.papers import parse_design, tidy
from ivkit.papers.cho_phillips import limits, shortcuts, tables
from ivkit.papers.cho_phillips.criteria import distance, law_margin
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.workbook import Section, figure, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("cho_phillips")

# %% [markdown]
# ## A plain simulation
#
# Draw a sample, fit the three estimators, and repeat. We take $n = 200$, and only ten orders for the permuted
# estimator. `AS_IN_PAPER` switches off the centring and scaling that `ivkit` applies by default.


# %% tags=["nbval-check-output"]
def one_sample(rng: np.random.Generator, n: int = 200) -> dict:
    Z, u = rng.standard_normal((n, n)), rng.standard_normal(n)
    x = Z.sum(axis=1) / np.sqrt(n) + u
    model = ivkit.Model(x + u, x, Z, intercept=False)
    fits = {
        "wid_bc_2sls": ivkit.wid_bc_2sls(model, **AS_IN_PAPER),
        "wid_2sls": ivkit.wid_2sls(model, **AS_IN_PAPER),
        "pwid_2sls": ivkit.pwid_2sls(model, permutations=10, **AS_IN_PAPER),
    }
    return {name: np.sqrt(n) * (fit.params["endog"] - 1) for name, fit in fits.items()}


plain = pd.DataFrame(mc.replicate(one_sample, 200, (seed, "plain")))
for name, errors in plain.items():
    print(f"{name}: median {errors.median():.2f}, interquartile range {iqr(errors):.2f}")

# %% [markdown]
# That is the whole experiment, and it is the code to copy if you want to change something. At the paper's
# scale it would run for hours: one sample at $n = 1500$ has over two million normal draws, and there are 15,000
# samples with 5,000 orders each. Two shortcuts bring it down to seconds.
#
# ## Shortcut 1: do not draw the instruments
#
# The estimators read $Z$ only through $Z'x$, $Z'u$ and the diagonal of $Z'Z$. These, with $x'x$ and $x'u$, are
# *sufficient statistics*: once we have them, the sample adds nothing.
#
# They can be drawn directly. Imagine turning the $n$ axes so that the instruments' sum lies along the first, and
# $u$ in the plane of the first two. No inner product changes. Now $x$ and $u$ are zero beyond row two, so $Z'x$
# and $Z'u$ involve only two rows of $Z$, and the other rows enter the diagonal as a chi-squared draw.
#
# `designs.draw_statistics` does this with about $3n$ random numbers in place of $n^2$. Its law is exact, but for a
# correlation of order $1/n^2$ between entries of the diagonal. The figure compares it with the plain simulation.

# %%
fast = tables.main_study(200, 10, 1000, seed)
fast["pwid_2sls"] = fast["pwid_2sls"].mean(axis=1)

fig, axes = figure(1, 3, height=2.3, sharey=True)
for ax, name in zip(axes, plain, strict=True):
    ax.ecdf(fast[name], color="C7", linewidth=4, label="sufficient statistics")
    ax.ecdf(plain[name], color="C0", label="plain simulation")
    ax.set(title=name, xlim=(-6, 6), xlabel="√n × error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(fig, "Distribution functions at n = 200. The two routes differ only by simulation noise.")

# %% [markdown]
# ## Shortcut 2: draw few orders
#
# Given the sample, the estimates from random orders are independent, with some variance $w$. Their mean over
# $m$ orders has the same expectation for every $m$, and its variance depends on $m$ only through a term $w/m$.
# So we draw a few orders, estimate $w$ from them, and adjust the variance to the paper's $m$.

# %%
sizes, powers = tidy.counts("sizes", sizes, 3), tidy.counts("powers", powers)
main = {n: tables.main_study(n, orders, reps, seed) for n in sizes}
finite = {n: tables.neumann_study(n, powers, max(reps // 5, 2), seed) for n in sizes}

# %%
rows = []


def record(
    design: str,
    estimator: str,
    bias: mc.Estimate,
    variance: mc.Estimate,
    paper_reps: int,
    stated: tuple = (None, None),
) -> None:
    settings = parse_design(design)
    n = settings.pop("n")
    name = " ".join(
        [estimator, *(f"{key}={settings[key]}" for key in ("k", "m") if key in settings)]
    )
    shipped = (bias, variance) if stated[0] is None else stated
    rows.extend(
        tidy.rows({"n": n}, name, tables.statistics(*shipped), design in section.designs(1))
    )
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
results = pd.DataFrame(rows)  # the finite-k rows follow the stated formula, as `wid_bc_2sls` does
section.results(results)
as_in_paper = is_papers_grid(section, results, 1, 2)
section.departure(
    "Tables 1, 2 and A.1 to A.6 are simulated from sufficient statistics and a few orders",
    f"""We draw $Z'x$ and $Z'u$ from their exact law rather than drawing the instruments $Z$. For pwid-2SLS we draw
    a few orders per sample ({orders} in Tables 1 and 2) and adjust the variance, without bias, to the paper's number of orders.
    Tests tie both shortcuts to the public estimators on full data.""",
    confidence="certain",
    kind="addition",
)

# %%
if not as_in_paper:
    show_grid(results, tables.STATISTICS)

# %% [markdown]
# ## Tables 1 and 2
#
# The last three columns replicate as the text describes them. The finite-$k$ columns do not, but they
# do if the weight sums $k$ terms, $h = 0, \dots, k - 1$, while the correction's factor
# $\gamma_k = \gamma\,(1 - (1 - 1/n)^{k+1})$ keeps its exponent $k + 1$.
#
# Each such cell shows that inferred reading, with the stated formula beneath it.

# %%
if not section.cells(1).empty:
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
# One missing term has a large effect, by our own derivation. For $k$ well below $n$, the weight is about $k/n$ times the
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
    f"Figure 1. Distribution functions of wid-bc-2SLS at n = {shown}. The paper shows k from 50 up, and describes a drift under the inferred reading.",
)

n, short, long = max(sizes), min(powers), max(powers)
inferred, stated = (
    mc.median(finite[n][reading, short] / n**0.5) for reading in ("inferred", "stated")
)
if as_in_paper:
    section.claim(
        "Figure 1, inferred reading: distance from N(0, 4) at the largest k",
        distance(finite[shown]["inferred", long], 4),
        0,
        within=law_margin(max(reps // 5, 2), slack=0.05),
        control=distance(finite[shown]["inferred", short], 4),
        control_is="the smallest k",
        kind="corrected",
    )
    section.claim(
        "Our account of the drift: with one term missing the error tends to -1/(k - 2)",
        inferred,
        -1 / (short - 2),
        within=0.005,
        control=stated,
        control_is="the stated formula",
        kind="addition",
    )

# %%
key = (1, f"n={n};k={short}", "wid_bc_2sls", "scaled_bias")
if as_in_paper:
    options = {
        "expected": section.cells(1).set_index("design").loc[key[1], "published"],
        "within": 4 * finite[n]["inferred", short].std() / 3000**0.5,  # the paper's own error
        "control": mc.mean(main[n]["wid_bc_2sls"]),
        "control_is": "the exact inverse",
    }
    as_stated, one_fewer = (
        mc.mean(finite[n][reading, short]) for reading in ("stated", "inferred")
    )
    name = f"Table 1, by the formula as printed: the bias at n = {n} and k = {short}"
    section.claim(name, as_stated, should_hold=False, kind="mismatch", **options)
    name = f"Table 1, with one term fewer: the bias at n = {n} and k = {short}"
    section.claim(name, one_fewer, kind="corrected", **options)
    section.departure(
        "The formula of Section 6 does not give the finite-k columns of Tables 1 and 2",
        f"""With n = {n} and a Neumann series of length k = {short}, wid-bc-2SLS as stated has a median error of {stated.value:.3f}; with one
        term fewer in the weight it is {inferred.value:.3f}, and the tables are reproduced. We infer the
        cause from the numbers alone. Section 6's findings (ii) to (iv), on choosing k, describe the tables
        correctly, but would then be about that missing term. `wid_bc_2sls` follows the stated formula.""",
        confidence="high",
        kind="mismatch",
    )

# %% [markdown]
# ## Heavy tails
#
# The denominator of wid-bc-2SLS is a difference, and at small $n$ it sometimes comes close to zero.
# A sample variance then depends on its few largest draws, which is why the first row of Table 2 jumps
# about and why we do not compare its wid-bc-2SLS cells, or those of Table 1. We set them aside after a pilot
# run, and the scorecard shows the verdict that each would have had. Quantiles are stable.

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
# Section 6 also derives the limits 4, 1.2 and 1 through a chain of constants. The turn of the axes above
# makes every average in the design a smooth function of six independent normal quantities, so
# linearising it (the *delta method*) gives the limit covariances exactly. The kernel's integrals are computed
# numerically.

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
# At the paper's sizes the ranking replicates: the permuted estimator has variance near 1, the Brownian one near 1.2, and the
# bias-corrected one near 4 with heavy tails. The length of the Neumann series hardly matters once the
# weight and its correction are cut at the same place. Bear in mind that this design is the kernel
# estimators' best case, since equal coefficients make the plain sum of the instruments optimal.

# %%
section.close(floor=0.95 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper begins at 200 rows and as many instruments. How small can the sample be before the kernel estimators lose their limiting variances?
#
# ```sh
# ivkit sweep cho_phillips/s6_simulations --grid sizes=10,25,50,100 -p powers 10 -p reps 15000
# ```
