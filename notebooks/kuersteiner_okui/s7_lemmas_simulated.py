# %% [markdown]
# # Section 7's lemmas, simulated: do the approximations close in?
#
# The proofs replace three random things by simpler ones: the squared error of 2SLS, the estimated
# criterion, and LIML. Each lemma says that the gap vanishes as the number of rows $N$ grows.
#
# We simulate each gap at several $N$ and fit a line through the logarithms of its median size. The
# *slope* of that line is the power of $N$, as in the [exact checks](s7_lemmas_exact.ipynb). We say that a
# gap vanishes if its slope is below $-0.1$, and ask for more where the rate is known.

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 400

# %%
from collections.abc import Callable

import numpy as np
import pandas as pd

import ivkit
from ivkit.montecarlo import rate
from ivkit.papers.batches import in_batches
from ivkit.papers.kuersteiner_okui.theory import slope
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
c = 0.5  # the correlation of the two errors

# %% [markdown]
# ## Samples with a billion rows
#
# The model is $y = x\beta + \epsilon$ and $x = f + u$, with normal errors of unit variance. We set
# $\beta = 0$, so that $y = \epsilon$ and an estimate is its own error.
#
# Rotate a sample so that its first $M$ axes are the orthonormalised instruments. The projection $P_m$
# then keeps the first $m$ coordinates, and $a'P_m b$ is a running sum. LIML's root $\Lambda_m$, the
# least value of $\Lambda_m(\beta) = (y - x\beta)'P_m(y - x\beta) / (y - x\beta)'(y - x\beta)$, solves a quadratic
# equation in those sums. We check this on an ordinary sample first.


# %%
def projected(a: np.ndarray, b: np.ndarray, M: int) -> np.ndarray:
    """a'P_m b for m = 1..M, along the last axis."""
    return (a * b)[..., :M].cumsum(axis=-1)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1, keepdims=True)


def liml_roots(x: np.ndarray, e: np.ndarray, M: int) -> np.ndarray:
    xPx, xPe, ePe = projected(x, x, M), projected(x, e, M), projected(e, e, M)
    first, last = dot(x, x) * dot(e, e) - dot(x, e) ** 2, xPx * ePe - xPe**2
    middle = xPx * dot(e, e) + ePe * dot(x, x) - 2 * xPe * dot(x, e)
    return 2 * last / (middle + np.sqrt(middle**2 - 4 * first * last))


rng = np.random.default_rng(seed)
Z, (e, v) = rng.standard_normal((200, 10)), rng.standard_normal((2, 200))
x = Z[:, 0] + c * e + np.sqrt(1 - c**2) * v
rotation = np.linalg.qr(Z, mode="complete")[0]
fit = ivkit.model_average(ivkit.Model(e, x, Z, intercept=False), weight_set="All")
assert np.isclose(liml_roots(x @ rotation, e @ rotation, 10)[-1], fit.details["kappa"])

# %% [markdown]
# Rotated normal errors are still independent normals, so we can draw the coordinates directly. The
# many coordinates that hold nothing but noise matter only through their lengths and their angle,
# which two coordinates can carry. [Section 5.2](s5_2_tsls.ipynb) explains this shortcut in full. It makes
# the cost independent of $N$.
#
# We choose $f$ with $H = f'f/N = 1$, of which $m$ instruments leave $(m + 1)^{-2}$ unexplained. That
# is Assumption 2 with $\alpha = 1$.


# %%
def draw(rng: np.random.Generator, count: int, N: int, M: int) -> tuple[np.ndarray, ...]:
    """f, u and e on M instruments, one axis for the rest of f, and two for the other rows."""
    unexplained = N / np.arange(1.0, M + 2) ** 2
    f = np.sqrt(np.r_[-np.diff(unexplained), unexplained[-1], 0, 0])
    e, v = rng.standard_normal((2, count, M + 3))
    e[:, -2], e[:, -1] = np.sqrt(rng.chisquare(N - M - 1, count)), 0
    v[:, -1] = np.sqrt(rng.chisquare(N - M - 2, count))
    return f, c * e + np.sqrt(1 - c**2) * v, e


def later_half(M: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal weights on the larger half of the models, and the factor on each instrument."""
    w = (np.arange(M) >= M // 2) / (M - M // 2)
    return w, w[::-1].cumsum()[::-1]


def simulate(gaps: Callable, sizes: dict[int, int], count: int = reps) -> dict[int, dict]:
    """The draws of every gap, for each pair of N and M."""
    return {
        N: in_batches(
            lambda rng, size, N=N, M=M: gaps(*draw(rng, size, N, M), N, M), count, (seed, N, M), 10
        )
        for N, M in sizes.items()
    }


def medians(draws: dict[int, dict]) -> pd.DataFrame:
    rows = {
        N: {name: np.median(np.abs(gap)) for name, gap in found.items()}
        for N, found in draws.items()
    }
    return pd.DataFrame(rows).T


# %%
def check(name: str, gap: pd.Series, control: pd.Series, why: str, below: float = -0.1) -> None:
    section.claim(
        f"{name} (slope)",
        slope(gap.index, gap),
        f"below {below}",
        test=lambda power: power < below,
        control=slope(control.index, control),
        control_is=why,
    )


# %% [markdown]
# ## The expansion of 2SLS
#
# The scaled error of averaged 2SLS is a ratio, $\sqrt N \hat\beta = \hat h / \hat H$, with
# $\hat h = x'P\epsilon/\sqrt N$ and $\hat H = x'Px/N$. Write $\hat h = h + T^h$, where
# $h = f'\epsilon/\sqrt N$, and $\hat H \approx 1 + T^H$. Lemma 7.1 replaces the squared ratio by
#
# $$(h + T^h)^2\,(1 - 2T^H),$$
#
# and says that the gap is negligible beside $\rho$, the size of the terms that Theorem 7.1 keeps.
#
# Remark 5 points to what is new here. Donald and Newey drop the products of $T^h$ and $T^H$. Those
# are of order $K'W/N$, the effective number of instruments over $N$, so an expansion that is accurate to
# that order must keep them. We take $M = N^{1/3}$.


# %%
def expansion(f: np.ndarray, u: np.ndarray, e: np.ndarray, N: int, M: int) -> dict:
    x, t = f + u, np.r_[later_half(M)[1], 0, 0, 0]
    h, h_hat, H_hat = e @ f / N**0.5, (x * e) @ t / N**0.5, x**2 @ t / N
    T_H = (-(f**2) @ (1 - t) + 2 * u @ f + u**2 @ t) / N
    rho = (c**2 * t.sum() ** 2 + (1 + c**2) * t @ t + f**2 @ (1 - t) ** 2) / N
    actual, order = (h_hat / H_hat) ** 2, t.sum() / N
    return {
        "Lemma 7.1": (actual - h_hat**2 * (1 - 2 * T_H)) / rho,
        "first order only": (actual - h**2) / rho,
        "Remark 5": (actual - h_hat**2 * (1 - 2 * T_H)) / order,
        "no products": (actual - (h_hat**2 - 2 * h**2 * T_H)) / order,
    }


tsls = medians(simulate(expansion, {M**3: M for M in (30, 100, 300, 1000)}, 10 * reps))
check(
    "Lemma 7.1: the gap is negligible beside ρ",
    tsls["Lemma 7.1"],
    tsls["first order only"],
    "the first-order term h² alone",
)
check(
    "Remark 5: with the products, the gap is negligible beside K'W / N",
    tsls["Remark 5"],
    tsls["no products"],
    "without them",
)

# %% [markdown]
# ## The estimated criterion
#
# [Theorem 4.1](s4_implementation.ipynb) needs the estimated criterion to be close to the true one
# for *all* weights at once. Otherwise a search would find the weights at which it errs most. Lemma 7.9
# shows this when only the variances are estimated, and Lemma 7.10 when the instruments' strengths are too.
#
# We cannot try all weights. We take every pair of models whose sizes are powers of two, with a weight
# of $-1$, 0, 1/2, 1 or 2 on the smaller, and record the largest relative error. The weights are bounded, as Assumption 4 asks,
# and $M = 2N^{0.4}$ meets Assumption 10.


# %%
def criteria(f: np.ndarray, u: np.ndarray, e: np.ndarray, N: int, M: int) -> dict:
    x, models = f + u, 2 ** np.arange(int(np.log2(M)) + 1)
    small, large = (np.tile(models[index], 5) for index in np.triu_indices(len(models), 1))
    a = np.repeat([-1, 0, 0.5, 1, 2], len(small) // 5)
    count, squares = a * small + (1 - a) * large, small + (1 - a) ** 2 * (large - small)

    def criterion(left: np.ndarray, ee: np.ndarray, uu: np.ndarray, ue: np.ndarray) -> np.ndarray:
        """(3.1), given the signal that each model leaves and the errors' (co)variances."""
        lost = a**2 * left[..., small - 1] + (1 - a**2) * left[..., large - 1]
        return (
            (ue * count) ** 2
            + (ee * uu + ue**2) * squares
            - (2 * ee * uu + 8 * ue**2) * count
            + ee * lost
        )

    xPx, true_left = projected(x, x, M), N - projected(f, f, M)
    rss = dot(x, x) - xPx
    mallows = (rss + 2 * np.arange(1, M + 1) * rss[:, -1:] / N).argmin(axis=1)
    fitted = x * (np.arange(M + 3) <= mallows[:, None])

    def variances(instrument: np.ndarray) -> list[np.ndarray]:
        e_hat, u_hat = e - x * dot(instrument, e) / dot(instrument, x), x - fitted
        return [dot(e_hat, e_hat) / N, dot(u_hat, u_hat) / N, dot(u_hat, e_hat) / N]

    ee, uu, ue = variances(fitted)
    raw = criterion(xPx[:, -1:] - xPx, ee, uu, ue)
    estimates = {
        "Lemma 7.9": criterion(true_left, ee, uu, ue),
        "OLS residuals": criterion(true_left, *variances(x)),
        "Lemma 7.10": raw - ee * uu * (M - 2 * count + squares),  # (4.1)
        "no correction": raw,
    }
    truth = criterion(true_left, 1, 1, c)
    return {name: np.abs(found / truth - 1).max(axis=1) for name, found in estimates.items()}


sizes = {round((M / 2) ** 2.5): M for M in (256, 1024, 4096, 16_384)}
feasible = medians(simulate(criteria, sizes, reps // 4))
check(
    "Lemma 7.9: the largest relative error from estimating the variances vanishes",
    feasible["Lemma 7.9"],
    feasible["OLS residuals"],
    "variances from the residuals of OLS",
)
check(
    "Lemma 7.10: the largest relative error of (4.1) vanishes",
    feasible["Lemma 7.10"],
    feasible["no correction"],
    "no correction for the noise in the strengths",
)

# %% [markdown]
# ## LIML with many instruments
#
# LIML's lemmas allow any $M$ with $M/N \to 0$. We take $M = N^{3/4}$, far more than 2SLS can bear.
# Most of them are *uniform*: they bound the worst of the $M$ models, so we record the largest gap
# over $m$. Below, $v = u - c\,\epsilon$ is the part of $u$ that is uncorrelated with $\epsilon$,
# and $H_m = f'P_m f/N$.
#
# | lemma | what should vanish |
# |---|---|
# | 7.11 | $\epsilon'P_m\epsilon/N$ and $u'P_m\epsilon/N$, and $f'(I - P_m)\epsilon/N$ like $N^{-1/2}$ |
# | 7.12, 7.13 | the error of LIML on each model, and of averaged LIML |
# | 7.15 | the second derivative of $\Lambda_m(\beta)$, at the truth and at the estimate, less $2H_m$ |
# | 7.16 | $\sqrt N \hat\beta_m$ less $(f'P_m\epsilon + v'P_m\epsilon) / (\sqrt N H_m)$ |
# | 7.17 | like $1/N$: the averaged root less $\tilde\Lambda\,(2 - \epsilon'\epsilon/N)$, with $\tilde\Lambda = \epsilon'P\epsilon/N$; the part $\Lambda_q$ of that which comes from estimating $\beta$; and the rest |
# | 7.17, 7.18(1) | like $\sqrt{W'\Gamma W}/N$: $\tilde\Lambda - K'W/N$ and $u'Pu/N - \tilde\Lambda$ |


# %%
def many(f: np.ndarray, u: np.ndarray, e: np.ndarray, N: int, M: int) -> dict:
    x, (w, t), H = f + u, later_half(M), projected(f, f, M) / N
    xPx, xPe, ePe, uPe, fPe = (
        projected(a, b, M) for a, b in [(x, x), (x, e), (e, e), (u, e), (f, e)]
    )
    xx, xe, ee, roots = dot(x, x), dot(x, e), dot(e, e), liml_roots(x, e, M)
    top, bottom = xPe - roots * xe, xPx - roots * xx
    each = top / bottom  # LIML on every model

    def derivatives(b: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        total, total_slope = ee - 2 * b * xe + b**2 * xx, 2 * (b * xx - xe)
        ratio = (ePe - 2 * b * xPe + b**2 * xPx) / total
        first = (2 * (b * xPx - xPe) - ratio * total_slope) / total
        return first, (2 * xPx - 2 * ratio * xx - 2 * first * total_slope) / total

    (first, second), curvature = derivatives(0.0), derivatives(each)[1]
    tilde, quadratic, spread = ePe @ w / N, first**2 / second @ w / 2, np.sqrt(t @ t) / N
    rest = roots @ w - tilde * (2 - ee[:, 0] / N) + quadratic
    uniform = {
        "Lemma 7.11": np.c_[ePe, uPe] / N,
        "7.11(2)": (dot(f, e) - fPe) / N,
        "Lemma 7.12": each,
        "Lemma 7.15": np.c_[second - 2 * H, curvature - second],
        "2H for 2H_m": second - 2,
        "Lemma 7.16": N**0.5 * each - (fPe + uPe - c * ePe) / N**0.5 / H,
        "u for v": N**0.5 * each - (fPe + uPe) / N**0.5 / H,
        "Lemma 7.17": np.c_[rest, quadratic],
        "centred": np.c_[tilde - t.sum() / N, projected(u, u, M) @ w / N - tilde] / spread,
    }
    return {name: np.abs(gap).max(axis=1) for name, gap in uniform.items()} | {
        "Lemma 7.13": (top @ w) / (bottom @ w),
        "2SLS": (xPe @ w) / (xPx @ w),
        "no variance term": roots @ w - tilde + quadratic,
        "not centred": tilde / spread,
    }


def with_direct_effect(f: np.ndarray, u: np.ndarray, e: np.ndarray, N: int, M: int) -> dict:
    """The second instrument is invalid: it enters the outcome with a coefficient of 0.3."""
    return many(f, u, e + 0.3 * N**0.5 * (np.arange(M + 3) == 1), N, M)


sizes = {k**4: k**3 for k in (4, 6, 9, 14)}
draws = simulate(many, sizes, 2 * reps)
liml, invalid = medians(draws), medians(simulate(with_direct_effect, sizes, 20))
crowded = medians(simulate(many, {N: N // 2 for N in (200, 800, 3200)}, 20))

# %%
for name, column, control, why, below in [
    ("Lemma 7.11: parts 1 and 3", "Lemma 7.11", crowded["Lemma 7.11"], "M = N / 2", -0.1),
    ("Lemma 7.11: part 2", "7.11(2)", invalid["7.11(2)"], "an invalid instrument", -0.4),
    ("Lemma 7.12: the worst model's error", "Lemma 7.12", invalid["Lemma 7.12"], "an invalid instrument", -0.3),
    ("Lemma 7.13: the average's error", "Lemma 7.13", crowded["2SLS"], "2SLS with M = N / 2", -0.3),
    ("Lemma 7.15: the curvature", "Lemma 7.15", liml["2H for 2H_m"], "the same limit for every model", -0.1),
    ("Lemma 7.16: the linear approximation", "Lemma 7.16", liml["u for v"], "u for v, as in 2SLS", -0.1),
    ("Lemma 7.17: Λ_q and the rest", "Lemma 7.17", liml["no variance term"], "e'e / N taken as one", -0.9),
    ("Lemma 7.17 and Lemma 7.18: the centred sums of squares over their bound", "centred", liml["not centred"], "not centred", 0.1),
]:  # fmt: skip
    check(name, liml[column], control, why, below)

# %% [markdown]
# Lemma 7.14 adds that $\sqrt N \hat\beta$ is standard normal in the limit. It should then lie within
# $\pm 1.96$ in 95% of samples.

# %%
N = max(sizes)
inside = {name: rate(np.abs(N**0.5 * draws[N][name]) < 1.96) for name in ("Lemma 7.13", "2SLS")}
section.claim(
    "Lemma 7.14: the share of scaled errors within ±1.96",
    inside["Lemma 7.13"],
    0.95,
    within=0.01,
    control=inside["2SLS"],
    control_is="averaged 2SLS",
)

# %%
fig, axes = figure(1, 3, height=3.4)
panels = {
    "The expansion of 2SLS": tsls[["Lemma 7.1", "Remark 5"]],
    "The estimated criterion": feasible[["Lemma 7.9", "Lemma 7.10"]],
    "LIML": liml.filter(like="Lemma").sort_index(axis=1),
}
for ax, (title, table) in zip(axes, panels.items(), strict=True):
    ax.plot(np.log10(table.index), np.log10(table / table.iloc[0]), "o-", label=list(table))
    ax.set(title=title, xlabel="log10 of N")
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=2, columnspacing=0.8, handlelength=1
    )
axes[0].set_ylabel("log10 of the relative gap")
show(
    fig,
    "Median gaps, relative to that at the smallest N. Each falls along a nearly straight line, whose slope is its rate.",
)

# %% [markdown]
# ## The answer

# %% tags=["nbval-check-output"]
error = feasible["Lemma 7.10"]
say(f"""They do. With {sizes[N]:,} instruments and {N:,} rows, averaged LIML lies within its limiting 95%
range in {inside["Lemma 7.13"].value:.0%} of samples, and averaged 2SLS in {inside["2SLS"].value:.0%}.

The slow one is the estimated criterion. Its largest relative error is still {error.iloc[0]:.0%} at
$N$ = {error.index[0]:,}, and {error.iloc[-1]:.0%} at {error.index[-1]:,}. So the optimality of Theorem 4.1
says little about samples of ordinary size, for which the simulations of Section 5 are the better guide.""")
section.close()
