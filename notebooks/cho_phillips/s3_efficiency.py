# %% [markdown]
# # Section 3: how efficient can a continuous kernel be?
#
# A continuous kernel removes the bias of many moments, but it is not the efficient weight. How much
# does it lose, and can the loss be won back? The paper has two answers: narrow the kernel, or
# average the estimator over many orders of the moments.
#
# As in [Section 2](s2_limits.ipynb), the $s$ moments sit at positions $u$ between 0 and 1. Let $\mu(u)$ be the mean
# derivative of the moment at $u$, which for an instrument is its first-stage coefficient. The kernel $\xi$
# smooths that into $\lambda(u) = \int\xi(u, v)\mu(v)\,dv$.
#
# In large samples the estimator is IV with one instrument, the sum of them all with weights $\lambda$. With
# errors of unit variance, its limit variance is
#
# $$\frac{B}{A^2} = \frac{\int\lambda^2}{(\int\lambda\mu)^2} \;\ge\; \frac{1}{\int\mu^2},$$
#
# by the Cauchy-Schwarz inequality. That is Corollary 2. The bound is reached when smoothing leaves
# the shape of $\mu$ alone.

# %% tags=["parameters"]
seed = 1
reps = 4000  # paper: 20_000

# %%
import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.cho_phillips import designs, limits
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.cho_phillips.shortcuts import in_batches, kernel, permuted_errors, wid_errors
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")

# %% [markdown]
# ## Narrowing the kernel
#
# The squared exponential kernel is a normal density in $u - v$, with variance `s2`. We integrate
# numerically for three shapes of $\mu$, and divide each variance by its bound.

# %%
shapes = {
    "flat": np.ones_like,
    "rising": lambda u: 2 * u,
    "wavy": lambda u: 0.5 + np.cos(4 * np.pi * u),
}


def excess(surface: limits.Surface) -> dict:
    found = {name: limits.limit(surface, mu) for name, mu in shapes.items()}
    return {name: limit.variance * limit.information for name, limit in found.items()}


widths = np.logspace(-4, 1, 21)
narrowing = pd.DataFrame([excess(limits.surface("sek", s2)) for s2 in widths], widths)
others = pd.DataFrame(
    {
        "Brownian motion": excess(limits.surface("bmk")),
        "Brownian bridge": excess(limits.surface("bbk")),
        "constant": excess(lambda u, v: np.ones_like(u * v)),
    }
).T

# %%
fig, axes = figure(1, 3, height=2.4)
for ax, name in zip(axes, shapes, strict=True):
    ax.semilogx(widths, narrowing[name])
    ax.axhline(1, color="C7", linewidth=1)
    ax.set(title=f"{name} first stage", xlabel="s2")
axes[0].set_ylabel("variance / bound")
show(
    fig,
    "The squared exponential kernel approaches the bound as it narrows. The panels have different scales.",
)
show(others, "Variance over the bound for three other kernels.")
say(f"""Narrower is not always better. With a flat first stage, the paper's design, the loss peaks at
{narrowing["flat"].max() - 1:.1%} near `s2` = {narrowing["flat"].idxmax():.2f}, and a very *wide* kernel
reaches the bound too, because the plain sum of the instruments is then the best instrument. A narrow
kernel pays when $\\mu$ has a shape, and it brings back finite-sample bias (Table A.1).""")
dirac_variance = limits.design_limits()[1].loc["dirac", "dirac"]
section.claim(
    "Corollary 2: the least variance over its bound",
    pd.concat([narrowing, others]).min().min(),
    "at least 1",
    test=lambda ratio: ratio > 1 - 1e-9,
    control=dirac_variance,
    control_is="the biased Dirac estimator of Section 6",
)
section.claim(
    "Corollary 2: a narrow kernel nears the bound",
    narrowing.iloc[0].max(),
    1,
    within=0.02,
    control=narrowing.iloc[-1].max(),
    control_is="a wide kernel",
)

# %% [markdown]
# ## Averaging over orders
#
# The moments have no natural order, and each order gives another estimate. The permuted estimator
# (pxid-GMM, or pwid-2SLS in the linear model) is their mean. With four instruments we can list all 24 orders by hand; `pwid_2sls` draws from them
# at random.

# %% tags=["nbval-check-output"]
model = designs.section6(np.random.default_rng(seed), 200, 4, first_stage=4.0)
p, c = model.instruments.T @ model.endog[:, 0], model.instruments.T @ model.y
k = np.minimum.outer(np.arange(1, 5), np.arange(1, 5)) / 4
every = np.array(
    [p[o] @ k @ c[o] / (p[o] @ k @ p[o]) for o in map(list, itertools.permutations(range(4)))]
)

fit = ivkit.pwid_2sls(model, seed=seed, **AS_IN_PAPER)
drawn = fit.details["permutation_estimates"].to_numpy()
assert np.abs(drawn - every).min(axis=1).max() < 1e-10
assert abs(fit.params["endog"] - every.mean()) < 5 * every.std() / len(drawn) ** 0.5
print(f"orders give {every.min():.3f} to {every.max():.3f}, with mean {every.mean():.3f}")

# %% [markdown]
# ## Theorem 3: the best weights
#
# Suppose several orders give estimates with covariance $\Upsilon$. Theorem 3 minimises
# $\omega'\Upsilon\omega$ over weights that are non-negative and sum to one, and with $\iota$ a vector
# of ones states the solution
#
# $$\omega_* = \frac{\Upsilon^{-1}\iota}{\iota'\Upsilon^{-1}\iota}, \qquad \omega_*'\Upsilon\omega_* = \frac{1}{\iota'\Upsilon^{-1}\iota}.$$
#
# That formula imposes the sum but not the signs. To see whether they can bind, take a rising first stage,
# $\mu(u) = 2u$, and two orders: as listed, and reversed. In the limit each order's error is a weighted sum
# of the same moments, with weights $\lambda/A$, and $\Upsilon$ holds the inner products of those weights.

# %%
n = 1000
position = np.arange(1, n + 1) / n
K, rising = np.minimum.outer(position, position), 2 * position
smoothed = np.array([K @ rising, K[::-1, ::-1] @ rising])
influence = smoothed / (smoothed @ rising)[:, None]
upsilon = n * influence @ influence.T


def closed_form(covariance: np.ndarray) -> np.ndarray:
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def searched(bounds: list | None) -> np.ndarray:
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    return minimize(
        lambda w: w @ upsilon @ w, [0.5, 0.5], bounds=bounds, constraints=total, tol=1e-14
    ).x


weights = {
    "closed form": closed_form(upsilon),
    "search, any sign": searched(None),
    "search, non-negative": searched([(0, 1)] * 2),
    "equal": np.full(2, 0.5),
}

# %% [markdown]
# To simulate the same thing quickly we draw only $Z'x$ and $Z'u$, as [Section 6](s6_simulations.ipynb) explains.
# `wid_errors` is the ratio that we computed by hand above, less $\theta$, for many samples at once.

# %%
motion = kernel("bmk", n)


def two_orders(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, n, first_stage=rising)
    errors = [wid_errors(motion, f, g), wid_errors(motion, f[:, ::-1], g[:, ::-1])]
    return {"errors": n**0.5 * np.column_stack(errors)}


pair = in_batches(two_orders, reps, (seed, "theorem 3"))["errors"]

# %%
table = pd.DataFrame(
    {name: [*w, w @ upsilon @ w, f"{mc.variance(pair @ w)}"] for name, w in weights.items()},
    ["as listed", "reversed", "limit variance", "simulated"],
)
show(
    table.T.infer_objects(),
    f"Weights on the two orders, and the variance of √n times the combination's error at n = s = {n:,}.",
)
best, free, signed, equal = weights.values()
section.claim(
    "Theorem 3(i), as printed: gap to the best non-negative weights",
    np.abs(best - signed).max(),
    0,
    within=1e-4,
    control=np.abs(equal - signed).max(),
    control_is="equal weights",
    should_hold=False,
    kind="slip",
)
section.claim(
    "Theorem 3(i), corrected: gap to the best weights of any sign",
    np.abs(best - free).max(),
    0,
    within=1e-4,
    control=np.abs(equal - free).max(),
    control_is="equal weights",
    kind="corrected",
)
section.claim(
    "Theorem 3(ii, iii): variance of the combination",
    mc.variance(pair @ best),
    1 / np.linalg.inv(upsilon).sum(),
    within=0.01,
    control=mc.variance(pair @ equal),
    control_is="equal weights",
)
section.departure(
    "Theorem 3 solves its problem without the sign constraint",
    f"""The theorem combines estimates from several orders of the moments, with non-negative weights. For
    a rising first stage, taken as listed and reversed, its formula puts weight {best[1]:.3f} on the
    reversed order. The theorem is right when weights may be negative, or when
    the formula's happen not to be. Corollary 3 is such a case, so the permuted estimator is
    unaffected.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## Corollary 3: exchangeable orders
#
# Random orders are *exchangeable*, which means that none is special. Each estimate has the same variance
# $\Psi$, and each pair the same covariance $\Lambda$. Equal weights are then best, and a mean over $m$ orders has variance
# $\Lambda + (\Psi - \Lambda)/m$. In the paper's design $\Psi = 1.2$ and $\Lambda = 1$, so averaging
# goes all the way to the bound.


# %%
def many_orders(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, n)
    errors = n**0.5 * permuted_errors([motion, kernel("dirac", n)], f, g, 12, rng)
    return {"motion": errors[0], "dirac": errors[1]}


orders = in_batches(many_orders, reps, (seed, "corollary 3"))
counts = np.arange(1, 13)
running = orders["motion"].cumsum(axis=1) / counts
gains = [mc.mean(running[:, 0] ** 2 - running[:, m - 1] ** 2) for m in counts]

# %%
fig, ax = figure(height=2.6)
ax.plot(counts, 0.2 * (1 - 1 / counts), color="C7", linewidth=4, label="0.2 (1 − 1/m)")
ax.errorbar(
    counts,
    [g.value for g in gains],
    [2 * g.se for g in gains],
    fmt="o",
    label="simulated, ± 2 Monte Carlo errors",
)
ax.set(xlabel="orders averaged, m", ylabel="variance saved")
ax.legend(loc="lower right")
show(
    fig,
    "Most of the gain comes from the first few orders. The points share their draws, so they err together.",
)
three = orders["motion"][:, :3]
section.claim(
    "Corollary 3(i): gap of the best weights from equal ones",
    np.abs(closed_form(np.cov(three.T)) - 1 / 3).max(),
    0,
    within=10 / reps**0.5,
    control=np.abs(closed_form(np.cov(pair.T)) - 1 / 2).max(),
    control_is="the two informative orders",
)
section.claim(
    "Corollary 3(ii, iii): variance saved by 12 orders",
    gains[-1],
    0.2 * 11 / 12,
    within=0.005,
    control=mc.mean(orders["dirac"][:, 0] ** 2 - orders["dirac"].mean(axis=1) ** 2),
    control_is="Dirac, where every order agrees",
)
section.claim(
    "Corollary 3(iv): Ψ − Λ is positive",
    mc.mean(orders["motion"].var(axis=1, ddof=1)),
    0.2,
    within=0.005,
    control=mc.mean(orders["dirac"].var(axis=1, ddof=1)),
    control_is="Dirac",
)

# %% [markdown]
# ## The answer
#
# Brownian motion costs a fifth in variance when the first stage is flat, and averaging over a few
# dozen orders recovers it.
#
# That works because a random order turns $\lambda$ into a constant on
# average, so the permuted estimator is close to IV with the plain sum of the instruments. When the
# first stage is not flat, the plain sum is not efficient, and a well-chosen order can beat the average;
# [Section 4](s4_weak_iv.ipynb) measures by how much.

# %%
section.close()
