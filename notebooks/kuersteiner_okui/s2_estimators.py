# %% [markdown]
# # Section 2: why choose one first stage when you can average them?
#
# With many instruments, two-stage least squares (2SLS) faces a dilemma. Each instrument sharpens the
# first stage, and each one also pulls the estimate towards OLS.
#
# Donald and Newey (2001) put the instruments in order and choose where to stop, which is called *selection*. Kuersteiner and Okui
# keep every stopping point and average over them. What does such an average do to the data, and which
# familiar estimators does it contain? We follow their working paper of April 2009. The
# [primer](../guide/primer.ipynb) introduces 2SLS and its bias.

# %% tags=["parameters"]
seed = 1
reps = 150  # paper: 1_000

# %%
import functools
import warnings

import numpy as np
import pandas as pd

import ivkit
from ivkit.montecarlo import median, replicate
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.kuersteiner_okui.designs import BETA, Design
from ivkit.papers.kuersteiner_okui.theory import weights_on
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The dilemma
#
# The model is $y = x\beta + \epsilon$ with $N$ rows, and the first stage is $x = f + u$, where $f$ is
# the part of $x$ that the instruments explain. The errors $u$ (the primer's $v$) and $\epsilon$ are correlated, so OLS is biased.
#
# *Model* $m$ uses the first $m$ of the $M$ instruments, and $P_m$ is the projection on them. We run 2SLS on each model.
#
# In the paper's design `"b"` the strongest instruments come first, and $\beta = 0.1$. The errors' correlation is `c`, and the
# first stage's true $R^2$ is `r2`.

# %%
N, M = 100, 20
m, small_design = np.arange(1, M + 1), Design("b", c=0.5, nobs=N, instruments=M, r2=0.1)


def every_model(rng: np.random.Generator) -> list[float]:
    sample = small_design(rng)
    y, x, Z = sample.y, sample.endog[:, 0], sample.instruments
    fitted = [Z[:, :k] @ np.linalg.solve(Z[:, :k].T @ Z[:, :k], Z[:, :k].T @ x) for k in m]
    return [x_hat @ y / (x_hat @ x) for x_hat in fitted]


low, middle, high = np.quantile(
    replicate(every_model, reps, (seed, "dilemma")), [0.25, 0.5, 0.75], axis=0
)

# %%
fig, ax = figure(height=2.6)
ax.fill_between(m, low, high, alpha=0.2, linewidth=0, label="middle half of the estimates")
ax.plot(m, middle, "o-", label="median")
ax.axhline(BETA, color="C6", linewidth=0.8, label="truth")
ax.axhline(
    BETA + small_design.c * (1 - small_design.r2), color="C1", linestyle="--", label="limit of OLS"
)
ax.set(xlabel="m, the number of instruments", ylabel="2SLS estimate", xticks=[1, 5, 10, 15, 20])
fig.legend(loc="outside upper center", ncols=4)
show(
    fig, "More instruments narrow the distribution of 2SLS, and move it from the truth towards OLS."
)

# %% [markdown]
# ## The estimators
#
# Take weights $W = (w_1, \dots, w_M)$ that sum to one. They may be negative. The averaged first stage
# is $P(W)x$, with $P(W) = \sum_m w_m P_m$, and the paper's four estimators are
#
# $$\hat\beta = \frac{x'(P(W) - \kappa I)y}{x'(P(W) - \kappa I)x}, \qquad \kappa = \sum_m w_m \kappa_m.$$
#
# This is IV with the instrument $P(W)x - \kappa x$. The fitted values have picked up some of the noise $u$, and subtracting $\kappa x$
# offsets the bias that it brings. The families differ in how much they subtract.
#
# | family | $\kappa_m$ | in the paper |
# |---|---|---|
# | 2SLS | $0$ | (2.2) |
# | limited-information maximum likelihood (LIML) | $\Lambda_m$, the least value of $e'P_m e / e'e$ over $e = y - xb$ | (2.3) |
# | Fuller | $(\Lambda_m - g_m)/(1 - g_m)$, with $g_m = \alpha(1 - \Lambda_m)/(N - m)$ | (2.4) |
# | bias-corrected 2SLS (B2SLS) | $m/N$ | Section 5.5 |
#
# With $A = [y, x]$, $\Lambda_m$ is the least eigenvalue of $(A'A)^{-1} A'P_m A$. Fuller's constant $\alpha$ is 1 throughout.


# %%
def instrument_of(
    y: np.ndarray, x: np.ndarray, Z: np.ndarray, w: np.ndarray, family: str
) -> np.ndarray:
    N, both = len(y), np.c_[y, x]
    P_W, kappa = np.zeros((N, N)), 0.0
    for m, w_m in enumerate(w, start=1):
        Z_m = Z[:, :m]
        P_m = Z_m @ np.linalg.solve(Z_m.T @ Z_m, Z_m.T)
        root = np.linalg.eigvals(np.linalg.solve(both.T @ both, both.T @ P_m @ both)).real.min()
        g = (1 - root) / (N - m)
        kappa_m = {"tsls": 0, "liml": root, "fuller": (root - g) / (1 - g), "b2sls": m / N}
        P_W += w_m * P_m
        kappa += w_m * kappa_m[family]
    return P_W @ x - kappa * x


def averaged(y: np.ndarray, x: np.ndarray, Z: np.ndarray, w: np.ndarray, family: str) -> float:
    instrument = instrument_of(y, x, Z, w, family)
    return instrument @ y / (instrument @ x)


# %% [markdown]
# `ivkit.model_average` gives the same numbers. For now we fix the weights ourselves, on the models with
# 3, 8 and 20 instruments. [Section 4](s4_implementation.ipynb) chooses them from the data.

# %% tags=["nbval-check-output"]
model = small_design(rng)
y, x, Z = model.y, model.endog[:, 0], model.instruments
w = weights_on(M, {3: 0.5, 8: 0.3, 20: 0.2})
families = ("tsls", "liml", "fuller", "b2sls")
for family in families:
    fit = ivkit.model_average(model, estimator=family, weight_set=w)
    print(f"{family:7}{fit.params.iloc[0]:7.3f}, by hand {averaged(y, x, Z, w, family):7.3f}")

# %% [markdown]
# The paper gives no standard error. Ours is that of IV with the instrument $g = P(W)x - \kappa x$ and the residuals $e$. It is
# $\sqrt{\sum_i g_i^2 e_i^2} \,/\, |g'x|$, or with `cov="unadjusted"` the same with each $e_i^2$ replaced by their mean.

# %% tags=["show-input"]
formula, public = {}, {}
for family in families:
    g, beta = instrument_of(y, x, Z, w, family), averaged(y, x, Z, w, family)
    squares = (y - beta * x) ** 2
    for cov, variances in {"robust": squares, "unadjusted": squares.mean()}.items():
        formula[family, cov] = beta, np.sqrt(np.sum(g**2 * variances)) / abs(g @ x)
        public[family, cov] = reported(
            ivkit.model_average(model, estimator=family, weight_set=w, cov=cov)
        )

section.claim(
    "By hand: the estimates and standard errors of model_average in four families, largest relative gap from the formula",
    largest_gap((public[key], formula[key]) for key in formula),
    0,
    within=1e-7,
    control=largest_gap([(public["liml", "robust"], formula["liml", "unadjusted"])]),
    control_is="the robust error against the homoskedastic formula",
    kind="addition",
)

# %% [markdown]
# One sample cannot rank the families, but it shows that $\kappa$ matters.
#
# ## An average of models is a dimmer on each instrument
#
# Regress instrument $j$ on those before it, and scale the residual to length one. Call it $q_j$: it is what that instrument
# adds. Then $P_m = q_1 q_1' + \dots + q_m q_m'$. Instrument $j$ belongs to every model from $j$ on, so
#
# $$P(W) = \sum_j t_j\, q_j q_j', \qquad t_j = w_j + \dots + w_M.$$
#
# We call $t_j$ the instrument's *factor*. Selection switches each instrument on or off. Averaging
# gives it any factor, subject only to $t_1 = 1$.
#
# The paper summarises the weights by two numbers.
#
# - The sum of the factors is an effective number of instruments, and measures the bias. It is written $K'W$, with $K = (1, \dots, M)'$.
# - The sum of their squares measures the variance that the instruments' noise adds. It is written $W'\Gamma W$, with $\Gamma_{ij} = \min(i, j)$.
#
# The factors are also how `ivkit` computes: one QR factorisation (`np.linalg.qr` below) gives all the $q_j$ at once, and no $N \times N$ matrix is formed.


# %%
def projections(Z: np.ndarray) -> np.ndarray:
    return np.array([Z[:, :k] @ np.linalg.pinv(Z[:, :k]) for k in range(1, Z.shape[1] + 1)])


Q, t = np.linalg.qr(Z)[0], w[::-1].cumsum()[::-1]
assert np.allclose(np.tensordot(w, projections(Z), 1), (Q * t) @ Q.T)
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
    "Four choices of weights. Bars are the models' weights, and the line is each instrument's factor. The next two sections explain the last three.",
)

# %% [markdown]
# ## Three old estimators in new clothes
#
# **Kernel weighting** fades the later instruments out. It multiplies instrument $j$ by $k_j$, from a sequence that falls from one to
# zero, the *kernel*. With these on the diagonal of $k$, the projection becomes $Zk(Z'Z)^{-1}kZ'$.
#
# Orthogonal instruments then get the factors $k_j^2$, so this is the average with $w_j = k_j^2 - k_{j+1}^2$, the paper's equation (2.5).
# We check that the two matrices agree, and that with correlated instruments they do not.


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
    kind="typo",
    **unshrunk,
)
section.claim(
    "Section 2.2, corrected: shrinkage has the kernel √(1 − s)",
    corrected,
    0.0,
    within=1e-12,
    kind="corrected",
    **unshrunk,
)
section.departure(
    "The shrinkage estimator's kernel steps down to √(1 − s), not √s",
    f"""Okui's estimator puts weight $s$ on a small model, and Section 2.2 gives the lower step of its
    kernel as $\\sqrt{{s}}$. The later instruments are only in the full
    model, whose weight is $1 - s$, so the step is $\\sqrt{{1 - s}}$. At $s = {s}$ the printed kernel
    misses the averaged projection by {printed:.3f}; the other agrees to rounding error.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# **Nagar's estimator** is B2SLS on one model, say of $k$ instruments, so it uses $P_k - (k/N)I$. But $I$ is itself a projection, on
# $N$ instruments. Rescaled to sum to one, the weights are $N/(N - k)$ on model $k$ and $-k/(N - k)$ on model $N$.
#
# So the paper's Remark 4 reads it as averaged *2SLS*. To check, we fill the instruments up to $N$ with noise.

# %%
small = 5
saturated, K = np.c_[Z, rng.standard_normal((N, N - M))], np.arange(1, N + 1)
nagar = weights_on(N, {small: N / (N - small), N: -small / (N - small)})
plain = weights_on(N, {small: 1})
fitted = np.tensordot(nagar, projections(saturated), 1) @ x
b2sls = ivkit.model_average(model, estimator="b2sls", weight_set=plain[:M]).params.iloc[0]

# %%
unbiased = {"control": K @ plain, "control_is": "the single model k"}
gamma = np.minimum.outer(K, K)
section.claim(
    "Remark 4: Nagar's estimator is averaged 2SLS",
    fitted @ y / (fitted @ x),
    b2sls,
    within=1e-8,
    control=averaged(y, x, Z, plain[:M], "tsls"),
    control_is="the single model k",
)
section.claim(
    "Remark 4, as printed: K'W = 1",
    K @ nagar,
    1.0,
    within=1e-10,
    should_hold=False,
    kind="typo",
    **unbiased,
)
section.claim(
    "Remark 4, corrected: K'W = 0", K @ nagar, 0.0, within=1e-10, kind="corrected", **unbiased
)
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
    kind="typo",
)

# %% [markdown]
# ## What negative weights buy
#
# First, they can **skip instruments**. Suppose the first half is useless. Selection cannot reach
# the good half without taking the bad, but $P_M - P_{M/2}$ keeps only what the good half adds.
#
# Those two weights sum to zero, not one, but we can come close. Give model $M$ a large weight, model $M/2$ its negative, and model 1 the
# weight one. The large pair swamps the rest, and its scale cancels in the ratio $\hat\beta$.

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
    "The distance between two estimates: averaged 2SLS, and 2SLS on the later instruments alone.",
    digits=5,
)

# %% [markdown]
# Second, they can **cancel the bias**. To a first approximation, the *leading term*, the bias of averaged 2SLS is
# $\sigma_{u\epsilon} K'W / f'f$, where $\sigma_{u\epsilon}$ is the covariance of the two errors.
#
# Put the weight $w$ on a model of 30 instruments and $1 - w$ on one of 10. Then $K'W = 10 + 20w$, which is zero at $w = -1/2$.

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
to {errors["0"].quantile([0.25, 0.75]).diff().iloc[1]:.3f}. [Section 3](s3_higher_order_theory.ipynb) prices that trade. And all of it
depends on the order of the instruments, which is the user's to choose.""")
section.close()

# %% [markdown]
# ## Exercises
#
# ### Exercise 1: reverse the order
#
# List the instruments backwards, so that the weakest come first. Predict which of two estimates
# changes: the one with all its weight on the full model, or the one with equal weights on all the
# models. Then run `averaged` on both orders.

# %% [markdown] tags=["solution"]
# The full model spans the same space in any order, so it cannot change. Equal weights give the factors
# $1, 1 - 1/M, \dots, 1/M$, and after the reversal the largest factors fall on the weakest instruments.
# That estimate moves, and in a single sample it may move towards the truth by luck.

# %% tags=["solution"]
orders = {"strongest first": Z, "weakest first": Z[:, ::-1]}
choices = {"full model": weights_on(M, {M: 1}), "equal weights": np.full(M, 1 / M)}
estimates = {
    order: {name: averaged(y, x, columns, w, "tsls") for name, w in choices.items()}
    for order, columns in orders.items()
}
show(pd.DataFrame(estimates), "Averaged 2SLS on one sample, under both orders.")

# %% [markdown]
# ### Exercise 2: two ways to cancel the bias
#
# Above we reached $K'W = 0$ with the models of 10 and 30 instruments. The models of 25 and 30 can do it too.
# Find their weights, and predict from $W'\Gamma W$ which pair gives the wider spread. Then simulate.

# %% [markdown] tags=["solution"]
# With models $k$ and $M$ the weights are $M/(M - k)$ and $-k/(M - k)$, here 6 and $-5$. The last five
# instruments, which are nearly pure noise, then enter with the factor $-5$.

# %% tags=["solution"]
close = weights_on(30, {25: 6, 30: -5})
fit_close = functools.partial(ivkit.model_average, estimator="tsls", weight_set=close)
close_errors = ivkit.simulate(design, {"close": fit_close}, 200, (seed, "bias")).wide()["close"]
noise = [np.sum(w[::-1].cumsum() ** 2) for w in (lines[0], close)]
spreads = [draws.quantile(0.75) - draws.quantile(0.25) for draws in (errors["0"], close_errors)]
say(f"""$W'\\Gamma W$ rises from {noise[0]:.0f} to {noise[1]:.0f}, and the interquartile range from
{spreads[0]:.3f} to {spreads[1]:.3f}. Models that lie close together need large weights to cancel.""")
