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
# The theorem writes each sum as a double integral over the instruments' positions, which by equation (15) is
# the matrix form divided by $s^2$. The Hessian and the score are defined with that divisor. The distance is
# not, so part (i) holds only once its left side is divided by $s^2$ too.

# %%
parts = ["(i), corrected", "(ii)", "(iii)"]
for part, (name, (i, j)) in zip(parts, forms.items(), strict=True):
    section.claim(
        f"Theorem 5{part}: relative error of the {name} at k = {last}",
        converging[-1, i, j],
        0,
        within=1e-5,
        control=diverging[-1, i, j],
        control_is="an eigenvalue of S/s above 2",
        kind="corrected" if name == "distance" else "result",
    )
g = vectors[:, 0]
integral = g @ partial_sums(covariance, g, last)[-1] / s**2
section.claim(
    f"Theorem 5(i), as printed: relative error of the distance at k = {last}",
    abs(integral / (g @ np.linalg.solve(covariance, g)) - 1),
    0,
    within=1e-5,
    control=diverging[-1, 0, 0],
    control_is="an eigenvalue of S/s above 2",
    should_hold=False,
    kind="slip",
)
section.departure(
    "The left side of Theorem 5(i) lacks a divisor",
    """By equation (15), from which it is proved, the series sums to the GMM distance over the squared number
    of moments. The proof of Lemma 1 has that divisor. No estimate depends on it.""",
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
