# %% [markdown]
# # Section 2: why choose one first stage when you can average them?
#
# With many instruments, 2SLS faces a dilemma. Each instrument sharpens the first stage, and each
# one also pulls the estimate towards OLS. Donald and Newey (2001) put the instruments in order and
# choose where to stop. Kuersteiner and Okui (2009) keep every stopping point and average over them.
# What does such an average do to the data, and which familiar estimators does it contain?
#
# ## The estimators
#
# The model is $y = X\beta + \epsilon$ with $N$ rows, and the first stage is $X = f + u$.
# Let $P_m$ project on the first $m$ of $M$ instruments, and take weights $W = (w_1, \dots, w_M)$
# that sum to one. They may be negative. With $P(W) = \sum_m w_m P_m$, all four families are
#
# $$\hat\beta = [X'(P(W) - \kappa I)X]^{-1} X'(P(W) - \kappa I)y, \qquad \kappa = \sum_m w_m \kappa_m.$$
#
# | family | $\kappa_m$ | in the paper |
# |---|---|---|
# | 2SLS | $0$ | (2.2) |
# | LIML | $\Lambda_m$, the least value of $e'P_m e / e'e$ over $e = y - X\beta$ | (2.3) |
# | Fuller | $(\Lambda_m - g_m)/(1 - g_m)$, with $g_m = \alpha(1 - \Lambda_m)/(N - m)$ | (2.4) |
# | bias-corrected 2SLS (B2SLS) | $m/N$ | Section 5.5 |
#
# Fuller's constant $\alpha$ is 1 throughout. Here the weights are given; Section 4 chooses them from the data.

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 1_000

# %%
import functools

import numpy as np
import pandas as pd
from scipy.linalg import eigh

import ivkit
from ivkit.montecarlo import median
from ivkit.papers.kuersteiner_okui.designs import BETA, Design
from ivkit.papers.kuersteiner_okui.theory import weights_on
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
rng = np.random.default_rng(seed)

# %% [markdown]
# Take one small sample from the paper's own design, and write the formula out with full
# $N \times N$ matrices.

# %%
N, M = 100, 20
model = Design("b", c=0.5, nobs=N, instruments=M, r2=0.1)(rng)
y, x, Z = model.y, model.endog[:, 0], model.instruments
m = np.arange(1, M + 1)


def projections(Z: np.ndarray) -> np.ndarray:
    return np.array([Z[:, :k] @ np.linalg.pinv(Z[:, :k]) for k in range(1, Z.shape[1] + 1)])


def by_hand(P: np.ndarray, w: np.ndarray, kappa: float = 0.0) -> float:
    instrument = np.tensordot(w, P, 1) @ x - kappa * x
    return instrument @ y / (instrument @ x)


P, both = projections(Z), np.c_[y, x]
roots = np.array([eigh(both.T @ p @ both, both.T @ both)[0][0] for p in P])
g = (1 - roots) / (N - m)
kappas = {"tsls": 0 * m, "liml": roots, "fuller": (roots - g) / (1 - g), "b2sls": m / N}

# %% tags=["nbval-check-output"]
w = weights_on(M, {3: 0.5, 8: 0.3, 20: 0.2})
for family, kappa in kappas.items():
    fit = ivkit.model_average(model, estimator=family, weight_set=w)
    assert np.isclose(fit.params.iloc[0], by_hand(P, w, w @ kappa), rtol=1e-9)
    print(f"{family:7}{fit.params.iloc[0]:7.3f}")

# %% [markdown]
# ## An average of models is a dimmer on each instrument
#
# Orthonormalise the instruments in order, as $q_1, \dots, q_M$. Instrument $j$ belongs to every
# model from $j$ on, so
#
# $$P(W) = \sum_j t_j\, q_j q_j', \qquad t_j = w_j + \dots + w_M.$$
#
# Selection switches each instrument on or off. Averaging gives it any factor $t_j$, subject only
# to $t_1 = 1$. The paper's two summaries of $W$ become sums as well: with $K = (1, \dots, M)'$ and
# $\Gamma_{ij} = \min(i, j)$, we have $K'W = \sum_j t_j$, an effective number of instruments, and
# $W'\Gamma W = \sum_j t_j^2$. This is how `ivkit` computes. One QR factorisation serves all the
# nested models, and no $N \times N$ matrix is formed.

# %%
Q, t = np.linalg.qr(Z)[0], w[::-1].cumsum()[::-1]
assert np.allclose(np.tensordot(w, P, 1), (Q * t) @ Q.T)
assert np.allclose([m @ w, w @ np.minimum.outer(m, m) @ w], [t.sum(), t @ t])

# %%
shapes = {
    "Selection": weights_on(M, {8: 1}),
    "A kernel": weights_on(M, dict.fromkeys(range(1, 16), 1 / 15)),
    "Shrinkage": weights_on(M, {5: 0.7, M: 0.3}),
    "No bias: K'W = 0": weights_on(M, {8: 5 / 3, M: -2 / 3}),
}
fig, axes = figure(2, 2, height=2.1, sharex=True, sharey=True)
for ax, (name, weights) in zip(axes.flat, shapes.items(), strict=True):
    ivkit.model_average(model, estimator="tsls", weight_set=weights).plot(ax)
    ax.set(title=name, xlabel="m, the number of instruments" if ax in axes[1] else "")
    ax.get_legend().set_visible(ax is axes[0, 1])
show(
    fig,
    "Four members of the class. Bars are the weights of the models; the line is the factor with which each instrument then enters.",
)

# %% [markdown]
# ## Three old estimators in new clothes
#
# **Kernel weighting** replaces the projection by $Zk(Z'Z)^{-1}kZ'$, for a diagonal matrix $k$ of
# kernel values. Equation (2.5) says that with orthogonal instruments this is the average with
# $w_j = k_j^2 - k_{j+1}^2$. Orthogonality is needed, and dropping it is our control.


# %%
def kernel_gap(Z: np.ndarray, k: np.ndarray, weights: np.ndarray) -> float:
    kernel = (Z * k) @ np.linalg.inv(Z.T @ Z) @ (Z * k).T
    return np.abs(np.tensordot(weights, projections(Z), 1) - kernel).max()


orthogonal, k = Q * m, 1 - (m - 1) / M
implied = k**2 - np.append(k[1:], 0) ** 2

# %%
section.claim(
    "(2.5): kernel weighting is an average",
    kernel_gap(orthogonal, k, implied),
    0.0,
    within=1e-12,
    control=kernel_gap(Z.cumsum(axis=1), k, implied),
    control_is="correlated instruments",
)

# %% [markdown]
# **Okui's shrinkage estimator** puts weight $s$ on a small model of $L$ instruments and $1 - s$ on
# the full one. It is a kernel estimator too, with a kernel that steps down after $L$.

# %%
L, s = 5, 0.7
shrinkage = weights_on(M, {L: s, M: 1 - s})
printed, corrected = (
    kernel_gap(orthogonal, np.where(m <= L, 1, np.sqrt(v)), shrinkage) for v in (s, 1 - s)
)
unshrunk = {"control": kernel_gap(orthogonal, 1 + 0 * m, shrinkage), "control_is": "a flat kernel"}
section.claim(
    "Section 2.2, as printed: shrinkage has the kernel √s",
    printed,
    0.0,
    within=1e-12,
    should_hold=False,
    **unshrunk,
)
section.claim(
    "Section 2.2, corrected: shrinkage has the kernel √(1 − s)",
    corrected,
    0.0,
    within=1e-12,
    **unshrunk,
)
section.departure(
    "The shrinkage estimator's kernel steps down to √(1 − s), not √s",
    f"""Okui's estimator puts weight $s$ on a small model, and Section 2.2 gives the lower step of its
    kernel as $\\sqrt{{s}}$. The later instruments are only in the full
    model, whose weight is $1 - s$, so the step is $\\sqrt{{1 - s}}$. At $s = {s}$ the printed kernel
    misses the averaged projection by {printed:.3f}; the other agrees to rounding error.""",
    confidence="certain",
)

# %% [markdown]
# **Nagar's estimator**, which is B2SLS, subtracts $(k/N)I$ from $P_k$. But $I$ is the projection
# on $N$ instruments. So Remark 4 reads it as averaged *2SLS*, with weight $N/(N - k)$ on model $k$
# and $-k/(N - k)$ on model $N$. To check, fill the instruments up to $N$ with noise.

# %%
small = 5
saturated, K = projections(np.c_[Z, rng.standard_normal((N, N - M))]), np.arange(1, N + 1)
nagar = weights_on(N, {small: N / (N - small), N: -small / (N - small)})
plain = weights_on(N, {small: 1})
b2sls = ivkit.model_average(model, estimator="b2sls", weight_set=plain[:M]).params.iloc[0]

# %%
unbiased = {"control": K @ plain, "control_is": "the single model k"}
gamma = np.minimum.outer(K, K)
section.claim(
    "Remark 4: Nagar's estimator is averaged 2SLS",
    by_hand(saturated, nagar),
    b2sls,
    within=1e-8,
    control=by_hand(saturated, plain),
    control_is="the single model k",
)
section.claim(
    "Remark 4, as printed: K'W = 1", K @ nagar, 1.0, within=1e-10, should_hold=False, **unbiased
)
section.claim("Remark 4, corrected: K'W = 0", K @ nagar, 0.0, within=1e-10, **unbiased)
section.claim(
    "Remark 4: W'ΓW = Nk / (N - k)",
    nagar @ gamma @ nagar,
    N * small / (N - small),
    within=1e-10,
    control=plain @ gamma @ plain,
    control_is="the single model k",
)
section.departure(
    "Nagar's weights have K'W = 0, not 1",
    """Remark 4 lists $K'W = \\sum_m m\\,w_m = 1$. With $k$ instruments and $N$ rows the value is
    $kN/(N - k) - Nk/(N - k) = 0$, which is what Section 2.2 implies and what Corollary 7.3 needs, so the remark's conclusion stands.""",
    confidence="certain",
)

# %% [markdown]
# ## What negative weights buy
#
# First, they can **skip instruments**. Suppose the first half is useless. Selection cannot reach
# the good half without taking the bad, but $P_M - P_{M/2}$ projects on the good half alone. Its
# weights sum to zero, so it is a limit of the class: put weight one on the first model and let the
# other two grow. 2SLS does not change when the projection is rescaled.

# %%
good_half = ivkit.tsls(ivkit.Model(y, x, Q[:, M // 2 :], intercept=False)).params.iloc[0]
gaps = {}
for size in (1, 100, 10_000):
    skipping = weights_on(M, {1: 1, M // 2: -size, M: size})
    gaps[size] = abs(
        ivkit.model_average(model, estimator="tsls", weight_set=skipping).params.iloc[0] - good_half
    )
show(
    pd.Series(gaps, name="distance").rename_axis("weight on the full model").to_frame().T,
    "Averaged 2SLS approaches 2SLS on the later instruments alone.",
    digits=5,
)

# %% [markdown]
# Second, they can **cancel the bias**. The leading bias of averaged 2SLS is
# $\sigma_{u\epsilon} K'W / f'f$, where $\sigma_{u\epsilon}$ is the covariance of the two errors. Below, the weight moves along
# the line through two models, with 10 and 30 instruments, and on past both ends.

# %%
design = Design("b", c=0.9, nobs=1000, instruments=30, r2=0.1)
counts = [-10, 0, 10, 20, 30, 40]
lines = {count: weights_on(30, {10: (30 - count) / 20, 30: (count - 10) / 20}) for count in counts}
fits = {
    str(count): functools.partial(
        ivkit.model_average, estimator="tsls", weight_set=weights, cov="unadjusted"
    )
    for count, weights in lines.items()
}
errors = ivkit.simulate(design, fits, reps, (seed, "bias")).wide() - BETA
bias = {count: median(errors[str(count)]) for count in counts}

# %%
fig, ax = figure()
ax.axvspan(10, 30, color="C7", alpha=0.15, linewidth=0, label="both weights positive")
ax.errorbar(
    counts,
    [b.value for b in bias.values()],
    [2 * b.se for b in bias.values()],
    fmt="o",
    label="simulated median bias",
)
ax.plot(
    counts,
    design.c * np.array(counts) / (design.nobs * design.pi @ design.pi),
    color="C1",
    label="leading term",
)
ax.set(xlabel="K'W, the effective number of instruments", ylabel="bias")
ax.legend()
show(
    fig,
    "The bias follows K'W through zero. Bars are ± 2 Monte Carlo errors; the leading term overstates a large bias.",
)

# %% [markdown]
# ## The answer

# %%
say(f"""Averaging first stages gives each orthogonalised instrument its own factor, and selection,
kernel weighting, shrinkage and Nagar's correction are all particular choices of those factors.
With the same 30 instruments, the median bias is {bias[30]:.3f} when all enter
in full and {bias[0]:.3f} when $K'W = 0$ (Monte Carlo errors in parentheses).

That has a cost: the interquartile range goes from {errors["30"].quantile([0.25, 0.75]).diff().iloc[1]:.3f}
to {errors["0"].quantile([0.25, 0.75]).diff().iloc[1]:.3f}. Section 3 prices that trade. And all of it
depends on the order of the instruments, which is the user's to choose.""")
section.close()
