# %% [markdown]
# # Section 5: is a Neumann series better than inverting?
#
# The 2SLS-like estimators of Section 4 need $S^{-1}$, for a covariance $S$ of the $s$ instruments. The
# paper proposes a *Neumann series* instead, the matrix version of $1/a = 1 + (1 - a) + (1 - a)^2 + \dots$. How many terms does it take, and is it worth it?
#
# If the eigenvalues of $S/s$ lie between 0 and 1, the geometric series converges:
#
# $$W_k = \frac1s\sum_{h=0}^{k}(I - S/s)^h \;\to\; S^{-1}.$$
#
# The relative error of $W_k$ is $(1 - \lambda_{\min}/s)^{k+1}$, where $\lambda_{\min}$ is the least eigenvalue
# of $S$. For instruments of unit variance, $k$ must therefore be several times $s$.

# %% tags=["parameters"]
seed = 1
reps = 1000  # paper: 15_000

# %%
import math

import numpy as np
import pandas as pd

import ivkit
from ivkit.papers.cho_phillips import designs
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.cho_phillips.shortcuts import corrected_errors, in_batches
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")

# %% [markdown]
# ## By hand
#
# We compute $W_k P$, with $P = Z'x/n$, exactly as the formula reads. In the bias-corrected estimator of
# [Section 4](s4_weak_iv.ipynb), $S$ is the diagonal of $Z'Z/n$. Its correction is proportional to the instruments'
# mean square $\gamma$, and is truncated to match: $\gamma_k = \gamma\,(1 - (1 - 1/s)^{k+1})$.

# %% tags=["nbval-check-output"]
n, s, k = 400, 50, 100
model = designs.section6(np.random.default_rng(seed), n, s, first_stage=2.0)
z, x, y = model.instruments, model.endog[:, 0], model.y
covariance, p, c = z.T @ z / n, z.T @ x / n, z.T @ y / n

step = np.eye(s) - np.diag(covariance.diagonal()) / s
weighted = sum(np.linalg.matrix_power(step, h) for h in range(k + 1)) / s @ p
a = s / n * np.mean(z**2) * (1 - (1 - 1 / s) ** (k + 1))
by_hand = (weighted @ c - a * x @ y / n) / (weighted @ p - a * x @ x / n)
assert np.isclose(by_hand, ivkit.wid_bc_2sls(model, neumann=k, **AS_IN_PAPER).params["endog"])
exact = ivkit.wid_bc_2sls(model, **AS_IN_PAPER).params["endog"]
print(f"k = {k}: {by_hand:.4f}; exact inverse: {exact:.4f}")

# %% [markdown]
# ## Theorem 5
#
# Now let $S$ be the full matrix $Z'Z/n$, and $g = Z'u/n$. Theorem 5 says that three quantities can be summed as
# series: the GMM *distance* $g'S^{-1}g$, its *Hessian* $P'S^{-1}P$ and its *score* $P'S^{-1}g$.
#
# Each term of the series is the last one less $S/s$ times it, so no power of a matrix need be formed. The
# paper's equation (14) instead expands each term binomially, which is exact on paper. We try both.
#
# As a control we change the instruments' units until the largest eigenvalue of $S/s$ passes 2.


# %%
def partial_sums(matrix: np.ndarray, vectors: np.ndarray, k: int) -> np.ndarray:
    """W_0 V, ..., W_k V."""
    terms = [vectors / len(matrix)]
    for _ in range(k):
        terms.append(terms[-1] - matrix @ terms[-1] / len(matrix))
    return np.cumsum(terms, axis=0)


assert np.allclose(partial_sums(np.diag(covariance.diagonal()), p, k)[-1], weighted)
vectors, last = np.column_stack([c - designs.THETA * p, p]), 2500
forms = {"distance": (0, 0), "Hessian": (1, 1), "score": (0, 1)}
eigenvalues, rotation = np.linalg.eigh(covariance)


def relative_errors(matrix: np.ndarray) -> np.ndarray:
    exact = vectors.T @ np.linalg.solve(matrix, vectors)
    return np.abs(vectors.T @ partial_sums(matrix, vectors, last) / exact - 1)


converging = relative_errors(covariance)
diverging = relative_errors(covariance * 2.01 * s / eigenvalues[-1])


def binomial_error(k: int) -> float:
    # Summed over h, the coefficient of (-S/s)^l in (14) is C(k + 1, l + 1).
    ratios = -np.outer(eigenvalues / s, (k - np.arange(k)) / (np.arange(k) + 2))
    sums = (k + 1) * (1 + np.cumprod(ratios, axis=1).sum(axis=1))
    squares = (p @ rotation) ** 2
    return abs(squares @ sums / s / (squares @ (1 / eigenvalues)) - 1)


some = np.arange(0, last + 1, 100)

# %%
fig, ax = figure(height=3.0)
ax.semilogy(
    (1 - eigenvalues[0] / s) ** np.arange(1, last + 2),
    color="C7",
    linewidth=4,
    label="bound on distance and Hessian",
)
for name, (i, j) in forms.items():
    ax.semilogy(converging[:, i, j], label=name)
ax.semilogy(
    some,
    [binomial_error(k) for k in some],
    "o",
    color="C6",
    markersize=3,
    label="Hessian by the binomial form (14)",
)
ax.set(xlabel="k", ylabel="relative error", ylim=(1e-12, 1e3))
ax.legend(loc="lower left")
show(
    fig,
    f"The series with s = {s} instruments. The recursion converges geometrically; the binomial form loses every digit to cancellation.",
)

# %% [markdown]
# The theorem writes each sum as a double integral over the instruments' positions in $[0, 1]$. The Hessian and the score are *defined* as such
# integrals. The distance is not: equation (1) defines it as the matrix form. So part (i) can be put to a test.
#
# We build its right side from the paper's definitions alone. The vector $g$ and the matrix $S$ become step functions $g(u)$ and $\sigma(u, v)$. The
# first kernel is $1/s$ where $u$ and $v$ share a step, and each later one is the last less its integral against $\sigma$. We integrate on a grid
# of 200 points, whatever $s$ is, and compare the sum with the distance.


# %%
def series_over_distance(size: int, units: float = 1.0) -> float:
    """The right side of part (i) over its left, for the first `size` instruments."""
    g, S = vectors[:size, 0], units * covariance[:size, :size]
    step = (size * (np.arange(200) + 0.5) / 200).astype(int)  # the step that holds each point
    sigma, first = S[np.ix_(step, step)], (step[:, None] == step) / size
    term, total = first @ g[step] / 200, 0.0
    for _ in range(last + 1):
        total += np.mean(g[step] * term)
        term = term - sigma @ term / 200
    return total / (g @ np.linalg.solve(S, g))


ratios = {size: series_over_distance(size) for size in (10, 20, s)}
beyond = series_over_distance(s, units=2.01 * s / eigenvalues[-1])

# %%
show(
    pd.DataFrame(
        {
            "the distance over the series": {
                f"s = {size}": 1 / ratio for size, ratio in ratios.items()
            }
        }
    ).T,
    "As printed, each entry would be one. It is the square of s.",
    digits=2,
)
too_large = "an eigenvalue of S/s above 2"
for reading, power, kind in [("as printed", 0, "slip"), ("corrected", 2, "corrected")]:
    section.claim(
        f"Theorem 5(i), {reading}: relative error of the distance at k = {last}",
        max(abs(ratio * size**power - 1) for size, ratio in ratios.items()),
        0,
        within=1e-5,
        control=abs(beyond * s**power - 1),
        control_is=too_large,
        should_hold=kind == "corrected",
        kind=kind,
    )
for part, name in [("(ii)", "Hessian"), ("(iii)", "score")]:
    section.claim(
        f"Theorem 5{part}: relative error of the {name} at k = {last}",
        converging[-1][forms[name]],
        0,
        within=1e-5,
        control=diverging[-1][forms[name]],
        control_is=too_large,
    )
section.departure(
    "The left side of Theorem 5(i) lacks a divisor",
    f"""Equation (15), from which it is proved, says that the series sums to the GMM distance over the squared number
    of moments, and the proof of Lemma 1 has that divisor too. Integrating the paper's kernels numerically confirms it: with 10, 20 and {s} moments
    the distance is {1 / ratios[10]:,.0f}, {1 / ratios[20]:,.0f} and {1 / ratios[s]:,.0f} times the series. No estimate depends on it.""",
    confidence="high",
    kind="slip",
)
section.departure(
    "The Neumann series is summed by recursion",
    f"""The binomial form (14) is exact on paper, but with {s} instruments and k = {last} it has a relative
    error of {binomial_error(last):.0e} in double precision.""",
    confidence="certain",
    kind="caveat",
)

# %% [markdown]
# ## Does the number of terms matter to the estimate?
#
# In the design of Section 6, the diagonal $S$ that wid-bc-2SLS uses is close to the identity. So is every truncation of its inverse, up
# to a factor that $\gamma_k$ shares, and the factor cancels. We simulate the formula of the first cell, drawing only the
# sums that it reads, as [Section 6](s6_simulations.ipynb) explains.


# %%
def truncations(rng: np.random.Generator, count: int) -> dict:
    sample = designs.draw_statistics(rng, count, 500, diagonal=True)
    return {k: 500**0.5 * corrected_errors(sample, k) for k in (0, 10, 100, 500, 2500, math.inf)}


draws = pd.DataFrame(in_batches(truncations, reps, (seed, "neumann")))

# %%
gaps = draws.sub(draws[math.inf], axis=0).abs().median()
table = pd.DataFrame(
    {
        "median": draws.median(),
        "interquartile range": draws.quantile(0.75) - draws.quantile(0.25),
        "median gap from the exact inverse": gaps,
    }
)
show(table.rename(lambda k: f"k = {k:g}"), "√n times the error of wid-bc-2SLS at n = s = 500.")
say(f"""A single term, which is the identity weight, typically lands {gaps[0]:.2f} from the exact
inverse, on a scale where the estimator's own interquartile range is {table.loc[math.inf, "interquartile range"]:.1f}.""")

# %% [markdown]
# ## The answer
#
# The series is correct but slow. It needs several times $s$ terms, each a product with $S$, which for
# a dense matrix is more work than solving directly; for the diagonal that `wid_bc_2sls` uses, the exact
# inverse is free. The option `neumann=` is there to study the paper. Tables 1 and 2 suggest that $k$
# matters a great deal, and Section 6 looks into why.

# %%
section.close()
