# %% [markdown]
# # Section 4: can the data choose the weights?
#
# The best weights of Section 3 depend on the strength of every instrument, which nobody knows.
# Does an estimated criterion still find good weights? What can be said about the standard error?
# The [next notebook](s4_real_data.ipynb) takes the method to real data.
#
# ## The feasible criteria
#
# As before, $w_m$ is the weight of the model with the first $m$ of $M$ instruments, $q_j$ are the
# orthonormalised instruments and $t_j = w_j + \dots + w_M$. The structural and first-stage errors are
# $\epsilon$ and $u$, with correlation $c$.
#
# With one regressor $x$, the natural estimate of instrument $j$'s strength is $(q_j'x)^2$. It overstates the strength by $\sigma_u^2$ on average, so the cost of
# leaving it out is estimated by $e_j = \hat\sigma_\epsilon^2 [(q_j'x)^2 - \hat\sigma_u^2]$. Up to
# scale, all the paper's criteria are then
#
# $$\hat S(W) = a \left(\sum t_j\right)^2 + b \sum t_j^2 - B \sum t_j + \sum e_j (1 - t_j)^2.$$
#
# | criterion | used by | $a$ | $b$ | $B$ | convex |
# |---|---|---|---|---|---|
# | (4.1) | 2SLS over U, B, C, P | $\sigma_{u\epsilon}^2$ | $\sigma_\epsilon^2\sigma_u^2 + \sigma_{u\epsilon}^2$ | $2\sigma_\epsilon^2\sigma_u^2 + 8\sigma_{u\epsilon}^2$ | always |
# | (4.2) | 2SLS over DN, KGMM, Ps | $\sigma_{u\epsilon}^2$ | 0 | 0 | seldom |
# | (4.3) | LIML, Fuller | 0 | $\sigma_\epsilon^2\sigma_u^2 - \sigma_{u\epsilon}^2$ | 0 | seldom |
# | Section 5.5 | B2SLS | 0 | $\sigma_\epsilon^2\sigma_u^2 + \sigma_{u\epsilon}^2$ | 0 | always |
#
# The variances come from a preliminary fit. Its number of instruments minimises *Mallows's criterion*,
# the first stage's residual sum of squares plus a penalty of $2\hat\sigma_u^2$ for each instrument.
#
# The sets of weights are U (unrestricted), B (no leading bias), C (each in $[-1, 1]$), P and Ps (each in
# $[0, 1]$), DN (one model) and KGMM (equal on the first few models).

# %% tags=["parameters"]
seed = 1
reps = 50  # paper: 500

# %%
import functools
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

import ivkit
from ivkit.montecarlo import median, rate, replicate
from ivkit.papers.kuersteiner_okui.designs import BETA, Design
from ivkit.papers.kuersteiner_okui.study import Sample
from ivkit.papers.kuersteiner_okui.theory import feasible, population, slope, strengths_of
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of

# %% [markdown]
# Here is the whole procedure by hand, for 2SLS over U. First come the preliminary fit and the
# criterion's ingredients.

# %%
N, M = 100, 20
design = Design("b", c=0.9, nobs=N, instruments=M, r2=0.1)
model = design(np.random.default_rng(seed))
y, x, Q = model.y, model.endog[:, 0], np.linalg.qr(model.instruments)[0]
qx, qy = Q.T @ x, Q.T @ y

rss = x @ x - (qx**2).cumsum()  # of the first stage, for every model
m = 1 + np.argmin(rss + 2 * np.arange(1, M + 1) * rss[-1] / N)
u = x - Q[:, :m] @ qx[:m]


def ingredients(beta: float) -> tuple[float, float, np.ndarray]:
    """σε² σu², σuε², and e_j from the second instrument on, given a preliminary estimate."""
    error = y - x * beta
    var_e, var_u, cov = error @ error / N, u @ u / N, u @ error / N
    return var_e * var_u, cov**2, var_e * (qx[1:] ** 2 - var_u)


# %% [markdown]
# Setting the derivative in $t_j$ to zero gives $t_j = (e_j - \nu)/(e_j + b)$ for $j \ge 2$, where
# $\nu = a \sum t_j - B/2$. Adding these up gives one linear equation for $\nu$.
#
# The paper summarises the weights by KW+, the sum of $m\,w_m$ over the positive ones.

# %%
noise, a, e = ingredients(beta=qx[:m] @ qy[:m] / (qx[:m] @ qx[:m]))
b, B = noise + a, 2 * noise + 8 * a
nu = (a * (1 + (e / (e + b)).sum()) - B / 2) / (1 + a * (1 / (e + b)).sum())
t = np.r_[1, (e - nu) / (e + b)]

# %% tags=["nbval-check-output"]
fit = ivkit.model_average(model, estimator="tsls", weight_set="U")
assert np.allclose(fit.details["weights"], t - np.r_[t[1:], 0])
assert np.isclose(fit.params.iloc[0], (t * qx) @ qy / ((t * qx) @ qx))
print(f"2SLS-U: {fit.params.iloc[0]:.3f}, with KW+ = {fit.details['kw_plus']:.1f}")

# %% [markdown]
# ## A criterion with no bottom
#
# The curvature in $t_j$ is $e_j + b$. For LIML that is
# $\hat\sigma_\epsilon^2 (q_j'x)^2 - \hat\sigma_{u\epsilon}^2$, which is negative whenever an
# instrument happens to fit badly. One such instrument is enough for the criterion to fall without
# limit over U. Over P it can then have several local minima.
#
# Over P the lowest of them can be found exactly. If the factors were free between zero and one, LIML's
# best would be $t_j = e_j/(e_j + b)$ where $e_j$ is positive, and zero elsewhere. But positive
# weights mean that the factors can only fall, $t_1 \ge t_2 \ge \dots$, and the noisy $e_j$ go up and down.
#
# Neighbours that are out of order must then share one factor, and the best shared factor is that of
# their mean $e_j$. So we replace such neighbours by their mean, again and again, until the sequence
# falls. The result is the falling sequence closest to the $e_j$ in least squares, called their *isotonic regression*.


# %%
def pool(values: np.ndarray) -> np.ndarray:
    blocks = []
    for value in values:
        blocks.append([value])
        while len(blocks) > 1 and np.mean(blocks[-2]) < np.mean(blocks[-1]):
            blocks[-2:] = [blocks[-2] + blocks[-1]]
    return np.array([np.mean(block) for block in blocks for _ in block])


def best_positive(pooled: np.ndarray, b: float) -> np.ndarray:
    """LIML's weights, given the pooled e_j from the second instrument on."""
    t = np.r_[1, np.maximum(pooled, 0) / (np.maximum(pooled, 0) + b), 0]
    return t[:-1] - t[1:]


preliminary = ivkit.liml(ivkit.Model(y, x, model.instruments[:, :m], intercept=False))
noise, a, e = ingredients(preliminary.params.iloc[0])
remedies = {name: ivkit.model_average(model, nonconvex=name) for name in ("global", "ridge")}
assert np.allclose(best_positive(pool(e), noise - a), remedies["global"].details["weights"])
assert np.allclose(pool(e), isotonic_regression(e, increasing=False).x)  # SciPy's is faster

# %% [markdown]
# That is `nonconvex="global"`. The default, `nonconvex="ridge"`, takes another way out, which also works
# over U and C. It adds a penalty $\delta W'W$, called a *ridge*, with the least $\delta$ that makes the
# criterion convex. This pulls towards equal weights.

# %%
fig, axes = figure(1, 3, height=2.7)
axes[0].plot(range(2, M + 1), e, "o", color="C7", label="$e_j$")
axes[0].step(range(2, M + 1), pool(e), where="mid", color="C1", label="pooled")
axes[0].axhline(0, color="C7", linewidth=0.8)
axes[0].set(title="Isotonic regression", xlabel="instrument j", xticks=[5, 10, 15, 20])
axes[0].legend()
for ax, (name, fit) in zip(axes[1:], remedies.items(), strict=True):
    fit.plot(ax).set(title=f"{name}: criterion {fit.details['criterion']:.3f}", xlabel="m")
    ax.get_legend().remove()
show(
    fig,
    "LIML over P in one sample. Left: the estimated gains, pooled until they fall. Middle: the weights (bars) and factors (line) that follow; each step down puts weight on one model. Right: the ridge spreads the weight, at some cost in the criterion.",
)

# %% [markdown]
# How often does the problem arise, and does the remedy matter? We repeat both fits on many samples.
# `Sample` runs the same code on a compressed sample, a shortcut that [Section 5.2](s5_2_tsls.ipynb) explains.


# %%
def inspect(rng: np.random.Generator) -> tuple[float, ...]:
    sample = Sample(design.coordinates(rng), N)
    criterion = sample.nested.criterion("liml", "U")
    fits = [sample.fit("liml", "P", exact=exact)[0] - BETA for exact in (False, True)]
    return (criterion.gains[1:] + criterion.b).min() < 0, *fits


unbounded, *errors = np.array(replicate(inspect, 4 * reps, (seed, "convexity"))).T
section.departure(
    "We add a ridge to the non-convex criteria for the weights",
    f"""The paper minimises (4.2) and (4.3) with a quadratic programming routine, and does not discuss
    convexity. In model (b) with $c$ = {design.c} and $N$ = {N}, (4.3) has no unrestricted minimum in
    {rate(unbounded).value:.1%} of samples. Tables 1 to 9 agree with adding the least multiple of the weights' sum
    of squares that restores convexity, so that is our default; that the authors' routine added it is an inference. In this design
    LIML-P has a median absolute error of {median(np.abs(errors[0])):.3f} with the ridge and
    {median(np.abs(errors[1])):.3f} at the global minimum.""",
    confidence="high",
    kind="convention",
)

# %% [markdown]
# ## Theorem 4.1: as good as knowing the population?
#
# The theorem says that estimating the criterion costs nothing in the limit. Its proof shows
# $S(\hat W)/\inf S \to 1$, the true loss of the chosen weights against the best. Its statement, (4.4),
# has the estimated $\hat S(\hat W)$ on top. We check both.
#
# In our design $m$ instruments leave $m^{-2}$ of the first stage unexplained, and $M = 2N^{0.4}$. The variances are
# taken as known, so a sample comes down to the $M$ estimated strengths, which `feasible` draws.
# [Lemma 7.9](s7_lemmas_simulated.ipynb) covers the variances.
#
# Convergence is slow, and slowest for LIML, which we therefore follow to a far larger $N$. A check
# passes if the ratio's median distance from one is then below 0.06.


# %%
def regrets(
    nobs: int, equation: str, weight_set: str, *, ridge: bool = False, debias: bool = True
) -> np.ndarray:
    """The median distance from one of the true loss over the best, and of (4.4)."""
    unexplained = nobs / np.arange(1, 2 * nobs**0.4) ** 2
    truth = population(equation, strengths_of(unexplained), c=0.5)
    best = truth(truth.minimise(weight_set)) + unexplained[-1]

    def one_sample(rng: np.random.Generator) -> list[float]:
        estimate = feasible(truth, rng, debias=debias)
        if equation == "3.2" and not ridge:
            pooled = isotonic_regression(estimate.gains[1:], increasing=False).x
            chosen = best_positive(pooled, estimate.b)
        else:
            chosen = estimate.minimise(weight_set)
        return [(truth(chosen) + unexplained[-1]) / best, estimate(chosen) / best]

    return np.median(
        np.abs(np.array(replicate(one_sample, 20 + reps // 10, (seed, nobs))) - 1), axis=0
    )


sizes = [10**3, 10**4, 10**5, 10**6]
further = [*sizes, 10**9, 10**12]
found = {
    "2SLS over P": {N: regrets(N, "3.1", "P") for N in sizes},
    "LIML over P, global": {N: regrets(N, "3.2", "P") for N in further},
    "LIML over P, ridge": {N: regrets(N, "3.2", "P", ridge=True) for N in sizes},
    "LIML over P, no correction": {N: regrets(N, "3.2", "P", debias=False) for N in further},
    **{f"2SLS over {key}": {N: regrets(N, "3.1", key) for N in sizes} for key in "UBC"},
}
found = {name: pd.DataFrame(rows, ["true loss", "(4.4)"]).T for name, rows in found.items()}

# %%
fig, axes = figure(1, 2, sharey=True)
for j, (name, gaps) in enumerate(found.items()):
    axes[int("over P" not in name)].loglog(
        gaps["true loss"], "osD^vP*"[j] + "-", color=f"C{j}", label=name
    )
for ax, title in zip(axes, ["Positive weights", "Negative weights allowed"], strict=True):
    ax.set(title=title, xlabel="N")
    ax.legend(loc="lower right" if ax is axes[1] else "upper left")
axes[0].set(ylabel="median of S(chosen) / S(best) − 1", ylim=(1e-3, 300))
show(
    fig,
    "Over P the exact minimisers become as good as the best, unless the strengths are left uncorrected for their noise. The ridge, which the theorem does not cover, stays close without converging here. Over U, B and C the chosen weights stay well behind the best.",
)

# %%
last = {name: gaps.iloc[-1] for name, gaps in found.items()}
for name, control, why in [
    ("2SLS over P", "2SLS over U", "unbounded weights"),
    (
        "LIML over P, global",
        "LIML over P, no correction",
        "no correction for the noise in the strengths",
    ),
]:
    for ratio in ("true loss", "(4.4)"):
        section.claim(
            f"Theorem 4.1, {ratio}: {name} (median distance of the ratio from one)",
            last[name][ratio],
            0.0,
            within=0.06,
            control=last[control][ratio],
            control_is=why,
        )
losses = {name: 1 + gaps["true loss"] for name, gaps in last.items()}
slow = found["LIML over P, global"]["(4.4)"]
say(f"""For LIML, (4.4) is still {slow[10**6]:.2f} from one at a million rows. The distance falls like
$N^{{{slope(slow.index, slow):.2f}}}$, and is {slow.iloc[-1]:.3f} at $N$ = {further[-1]:,}.""")
section.departure(
    "The sets U, B and C, which allow negative weights, are used without Theorem 4.1's bound",
    f"""Theorem 4.1 covers weights whose absolute values sum to less than a fixed constant (Assumption 4).
    The closed forms and the simulations impose no such bound, and neither do we. That appears to matter, since each
    idle instrument then gets a noisy factor of its own: in our experiment at $N$ = {sizes[-1]:,} the chosen weights
    lose {losses["2SLS over U"]:.1f} times as much as the best over U, {losses["2SLS over B"]:.1f} times
    over B and {losses["2SLS over C"]:.1f} times over C. With positive weights the bound holds by itself, and the ratio
    is {losses["2SLS over P"]:.3f}.""",
    confidence="high",
    kind="caveat",
)

# %% [markdown]
# ## How far to trust the standard error
#
# The paper gives none. `ivkit` reports the usual robust IV standard error for the instrument $(P(W) - \kappa I)X$,
# as if the weights were fixed. That is right in very large samples, but it knows nothing of bias.
#
# We measure its *coverage*, the share of samples whose 95% interval contains the truth,
# in five designs of Section 5.1: in model (a) the instruments are equally strong, and in (b) the
# strongest come first. R2 is the first stage's, and All uses every instrument.

# %%
columns = {
    "2SLS-P": ("tsls", "P"),
    "LIML-P": ("liml", "P"),
    "Fuller-P": ("fuller", "P"),
    "LIML-All": ("liml", "All"),
}
fits = {
    name: functools.partial(ivkit.model_average, estimator=family, weight_set=weights)
    for name, (family, weights) in columns.items()
}
designs = [
    Design("b", 0.5, 1000, 30, 0.1),
    Design("a", 0.9, 1000, 30, 0.1),
    Design("b", 0.5, 100, 20, 0.1),
    Design("a", 0.9, 100, 20, 0.1),
    Design("a", 0.9, 100, 20, 0.01),
]
coverage = pd.DataFrame(
    {
        (d.model, d.c, d.nobs, d.r2): 1
        - ivkit.simulate(d, fits, reps, (seed, str(d))).summary(truth=BETA)["rejection_rate"]
        for d in designs
    }
).T.rename_axis(index=["model", "c", "N", "R2"], columns=None)
show(
    coverage,
    f"Coverage of nominal 95% intervals. Monte Carlo errors are at most {0.5 / reps**0.5:.3f}.",
    digits=2,
)
section.departure(
    "The standard error of an averaged estimator is our addition",
    f"""It treats the weights as fixed and ignores bias. With positive weights (P), 95% intervals for
    2SLS-P cover in as few as {coverage["2SLS-P"].iloc[:-1].min():.0%}
    of samples even with a first-stage $R^2$ of 0.1, against at least {coverage["LIML-P"].iloc[:-1].min():.0%}
    for LIML-P; with the weakest instruments LIML-P covers in {coverage["LIML-P"].iloc[-1]:.0%}.""",
    confidence="certain",
    kind="addition",
)
section.departure(
    "Controls are partialled out before the models are averaged",
    """The paper counts controls among the instruments. We partial them out and subtract their number from
    the sample size, so
    that they do not count towards a bias that they do not cause. With no controls the two agree.""",
    confidence="certain",
    kind="addition",
)

# %% [markdown]
# ## The answer

# %%
say(f"""Yes, if the weights are kept positive. Over P the estimated weights are nearly as good as the
best, with either remedy for non-convexity. With negative weights they chase noise: over U, 2SLS loses
{losses["2SLS over U"]:.1f} times as much as at the best weights. Sections 5.2 to 5.5 try small samples, with everything estimated.

The criterion assumes valid instruments and homoskedastic errors, and it aims at a good point estimate.
For intervals prefer LIML, and with weak instruments use `ivkit.anderson_rubin` or `ivkit.jackknife_ar`.""")
section.close()

# %% [markdown]
# ### Exercise 1: pad the list with noise
#
# Append 30 columns of pure noise to the 20 instruments. Predict whether KW+ of LIML over P stays where it was, rises
# by 30, or lands in between, under each remedy and with 1,000 or 100 rows. Then fit some samples.

# %% [markdown] tags=["solution"]
# In between. The new $e_j$ have a mean near zero, but a stretch of them is often a little above it. With $c = 0.9$ the price
# of noise $b$ is low, so even a small $e_j$ earns a sizeable factor $e_j/(e_j + b)$.
#
# It is worse with 100 rows. Fifty instruments fit half of the noise, so $\hat\sigma_u^2$ is too small and idle
# instruments look strong. Averaging is no licence to add instruments freely.


# %% tags=["solution"]
def padded(nobs: int, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    short = Design("b", c=0.9, nobs=nobs, instruments=M, r2=0.1)(rng)
    Z = np.c_[short.instruments, rng.standard_normal((nobs, 30))]
    lists = {
        "20 instruments": short,
        "padded": ivkit.Model(short.y, short.endog, Z, intercept=False),
    }
    return {
        (name, label): ivkit.model_average(data, nonconvex=name).details["kw_plus"]
        for name in remedies
        for label, data in lists.items()
    }


counts = {
    f"N = {nobs}": pd.DataFrame(
        map(pd.Series, replicate(functools.partial(padded, nobs), 15, (seed, "pad")))
    ).median()
    for nobs in (1000, 100)
}
show(pd.DataFrame(counts).T, "Median KW+ of LIML over P, in 15 samples.", digits=1)
