# %% [markdown]
# # Section 3.1: why do ever more moments not add ever more noise?
#
# The [Fourier estimator](s2_identification.ipynb) uses more moments as the sample size $T$ grows: one
# for each index up to an order $K$. Elsewhere in this book that is a
# recipe for bias: each new instrument brings its own sampling error.
#
# Here the estimator is *consistent* all the same: it converges to the truth. The reason is that the moments are *not* rescaled to equal variance, and
# the remote ones are small.
#
# The argument has three steps, and we check each. The instruments shrink (Lemma 3.1), so the
# sample objective converges *uniformly*, at all $\theta$ at once (Lemma 3.2), so its minimiser converges (Theorem 3.3 and
# Corollary 3.4).
#
# The design is that of [Section 5.2](s5_2_endogenous.ipynb), where least squares is inconsistent:
# $Y = \theta_o^2 Z + \theta_o Z^2 + \epsilon$ and $Z = X + \nu$, with $\epsilon$ and $\nu$ correlated
# and $X$ independent of both.

# %% tags=["parameters"]
seed = 1
reps = 200  # paper: 2000
rho = 0.5

# %%
import math

import numpy as np
import pandas as pd
from scipy.special import expit

import ivkit
from ivkit.estimators.conditional.fourier_basis import exponential_instruments
from ivkit.papers.hsu_kuan import designs, objectives, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
sizes = [100, 400, 1600]

# %% [markdown]
# ## Any analytic function will do
#
# The instruments are Fourier coefficients of $G(\tau_0 + \tau_1 x)$. For an analytic $G$ other than the
# exponential, each has two indices and no closed form:
#
# $$\varphi_{k_0, k_1}(x) = \int_{-\pi}^{\pi} \int_{-\pi}^{\pi} G(\tau_0 + \tau_1 x) \, e^{-i(k_0 \tau_0 + k_1 \tau_1)} \, d\tau_0 \, d\tau_1.$$
#
# A weighted sum over well-chosen points (Gauss–Legendre *quadrature*) computes it to rounding error. Here is the estimator with the logistic
# $G$, by hand and from `ivkit`.

# %%
sample = designs.endogenous(np.random.default_rng(seed), 200, rho)
nodes, weights = (np.pi * part for part in np.polynomial.legendre.leggauss(40))
waves = weights[:, None] * np.exp(-1j * np.outer(nodes, np.arange(-3, 4)))
phi = np.array([waves.T @ expit(nodes[:, None] + nodes * u) @ waves for u in expit(sample.x)])

grid = np.linspace(-6, 4, 10_001)
moments = sample.residual(grid[:, None]) @ phi.reshape(200, -1) / 200
by_hand = grid[(np.abs(moments) ** 2).sum(axis=1).argmin()]

fit = ivkit.fourier(
    sample.residual, sample.x, [-4, 0, 4], order=3, generator=expit, standardize=False
)
assert abs(fit.params["theta"] - by_hand) < 1e-3

# %% [markdown]
# ## Lemma 3.1: the instruments shrink
#
# Integrating by parts once in each $\tau_i$ brings out a factor $1/k_i$. With $c(k) = \max(|k|, 1)$,
# the product $c(k_0) \, c(k_1) \, |\varphi_{k_0, k_1}(x)|$ is therefore bounded. We take its largest
# value over $x$ in $[0, 1]$ and all indices up to $K$. As a control we try the weights $c^2$, which
# would need a faster decay than the lemma claims.

# %%
orders, points = [5, 10, 20, 40], np.linspace(0.05, 1, 20)
families = {
    "logistic": [[theory.phi_of(expit, x, order) for x in points] for order in orders],
    "exponential": [theory.phi(points, order) for order in orders],
}
bounds = pd.DataFrame(
    {
        (name, label): [max(theory.envelope(phi, power) for phi in at) for at in family]
        for name, family in families.items()
        for label, power in (("weights c", 1), ("weights c²", 2))
    },
    pd.Index(orders, name="K"),
)

# %%
show(bounds, "The largest weighted instrument. The lemma's weights keep it flat in K.", digits=2)
growth = bounds.iloc[-1] / bounds.iloc[0]
for name in families:
    section.claim(
        f"Lemma 3.1, {name} G: the bound at K = 40 over that at K = 5",
        growth[name, "weights c"],
        1,
        within=0.01,
        control=growth[name, "weights c²"],
        control_is="squared weights",
    )

# %% tags=["nbval-check-output"]
print(f"Logistic bound {bounds.iloc[-1, 0]:.3f}; exponential bound {bounds.iloc[-1, 2]:.3f}")
print(f"2 sinh(pi) = {2 * math.sinh(math.pi):.3f}")

# %% [markdown]
# ## Lemma 3.2: the noise is summable
#
# The sample moment $m_k(\theta)$ misses its mean $C_k(\theta)$ with a variance of order
# $1/(T c(k)^2)$. These variances have a finite sum, so
#
# $$\sup_\theta \sum_{|k| \le K} |m_k(\theta) - C_k(\theta)|^2$$
#
# should fall like $1/T$ even as $K$ grows. We let $K = T^{0.4}$, within the lemma's rate, and take
# the largest value over $[-3, 3]$. The control multiplies the exponential instruments by $k^2$, so that
# Lemma 3.1 fails.
#
# The code uses the shortcut of [Section 2](s2_identification.ipynb): a sum of squared moments is a quartic in
# $\theta$, which five numbers describe. It also handles fifty samples at a time, one to a row of each array.


# %%
def bases(nobs: int) -> dict:
    order = round(nobs**0.4)
    k = np.r_[1, 1 : order + 1, 1 : order + 1]
    return {
        "logistic G": theory.basis(order, expit),
        "exponential G": theory.basis(order),
        "control: k² φ": lambda x: k**2 * exponential_instruments(expit(x), order),
    }


def uniform_gaps(nobs: int) -> pd.Series:
    found = bases(nobs)
    truth = {name: theory.coefficients(basis) for name, basis in found.items()}

    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.endogenous(rng, (size, nobs), rho)
        noise = {n: sample.powers() @ b(sample.x) / nobs - truth[n] for n, b in found.items()}
        thetas = np.linspace(-3, 3, 61)
        return {
            n: objectives.value(objectives.quartic(e), thetas).max(axis=1) for n, e in noise.items()
        }

    return pd.DataFrame(designs.in_batches(task, reps, (seed, "gap", nobs), theory.BATCH)).mean()


gaps = pd.DataFrame({nobs: uniform_gaps(nobs) for nobs in sizes}).T
gaps /= gaps.iloc[0]

# %% [markdown]
# ## Theorem 3.3 and Corollary 3.4: the estimate converges
#
# The theorem covers any $G$ with $K = o(T^{1/2})$, and the corollary lets the exponential have
# $K = o(T)$. We use $K = T^{0.4}$ and $K = T^{0.9}$, and add $K = \infty$, which neither covers. Every
# objective is a quartic in $\theta$, so its global minimum is exact. We measure the root mean
# squared error (RMSE) across samples.


# %%
def root_mean_squared_errors(nobs: int) -> dict:
    found = {
        "logistic G, K = T^0.4": theory.basis(round(nobs**0.4), expit),
        "exponential G, K = T^0.9": theory.basis(round(nobs**0.9)),
        "exponential G, K = ∞": theory.basis(math.inf),
    }

    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.endogenous(rng, (size, nobs), rho)
        quartics = {
            name: objectives.fourier(sample, basis(sample.x)) for name, basis in found.items()
        }
        quartics["control: least squares"] = objectives.nls(sample)
        return {name: objectives.global_minimum(q) - THETA for name, q in quartics.items()}

    errors = designs.in_batches(task, reps, (seed, "error", nobs), theory.BATCH)
    return {name: theory.rms(draws) for name, draws in errors.items()}


rmse = pd.DataFrame({nobs: root_mean_squared_errors(nobs) for nobs in sizes}).T.rename_axis("T")

# %%
fig, axes = figure(1, 2, height=3.3)
titles = [
    "Uniform error, relative to T = 100",
    "Root mean squared error of the estimate",
]
for ax, table, title in zip(axes, (gaps, rmse), titles, strict=True):
    for name, style in zip(table, ["o-", "s--", "^:", "o-"], strict=False):
        ax.loglog(table[name], style, label=name, color="C7" if "control" in name else None)
    ax.set(title=title, xlabel="T")
    ax.set_xticks(sizes, sizes)
    ax.set_xticks([], minor=True)
    ax.set_ylim(bottom=table.min().min() / 2)
    ax.legend(loc="lower left")
show(
    fig,
    f"Both errors fall along straight lines, and the controls do not; {reps:,} samples each. "
    "On the right, the two exponential curves coincide.",
)
section.results(rmse)

# %%
for label, name in (("Lemma 3.2", "logistic G"), ("Equation (14)", "exponential G")):
    section.claim(
        f"{label}: the uniform error at T = 1600 over that at T = 100",
        gaps[name].iloc[-1],
        "below 1/4 (1/16 in theory)",
        test=lambda ratio: ratio < 1 / 4,
        control=gaps.iloc[-1, -1],
        control_is="instruments k² φ",
    )
fall = rmse.iloc[-1] / rmse.iloc[0]
for label, name in zip(
    ("Theorem 3.3,", "Corollary 3.4,", "Corollary 3.4, extended to the"), rmse, strict=False
):
    section.claim(
        f"{label} {name}: RMSE at T = 1600 over that at T = 100",
        fall[name],
        "below 0.4 (1/4 in theory)",
        test=lambda ratio: ratio < 0.4,
        control=fall.iloc[-1],
        control_is="least squares",
        kind="addition" if "∞" in name else "result",
    )
say(f"""
    ## The answer

    More moments add little noise because their variances are summable. Sixteen times the data
    leaves {gaps.iloc[-1, 0]:.3f} of the uniform error, and {fall.iloc[0]:.2f} of the estimator's
    RMSE, against {fall.iloc[-1]:.2f} for least squares. The choice of G matters somewhat: at
    T = {sizes[-1]} the RMSE is {rmse.iloc[-1, 0]:.4f} with the logistic and {rmse.iloc[-1, 1]:.4f}
    with the exponential.

    The limits on how fast K may grow are sufficient conditions, so no simulation can refute them.
    Nor do they seem to bind: K = ∞ gives {rmse.iloc[-1, 2]:.4f}. All this is for independent
    observations and the global minimum.
""")
section.close()
