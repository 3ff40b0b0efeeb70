# %% [markdown]
# # Sections 2.1 and 2.2: can an endogenous effect be a curve?
#
# [Two-stage least squares](../guide/primer.ipynb) (2SLS) gives one number for the effect of $x$ on $y$. Often the effect depends on who
# is affected: on age, on income, on the size of a firm. Cai and Li let it be any smooth function of one
# exogenous variable $z_1$,
#
# $$
# y = g_0(z_1) + g_1(z_1)\, x + u, \qquad x = n^{-\alpha} (c_1 z_1 + c_2 z_2) + v,
# $$
#
# where $u$ and $v$ are correlated and $z_2$ is the instrument: both errors have mean zero given $z_1$ and $z_2$. The curves $g_0$ and $g_1$ are called *functional
# coefficients*. How can $g_1$ be estimated, and what does it cost to ignore the endogeneity?
#
# The exponent $\alpha$ makes the instrument weaker as the sample size $n$ grows. Only
# [the theory](s2_3_distribution.ipynb) needs it; here it just sets the first stage's strength.

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 200
nobs = 2000

# %%
import functools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import ivkit
from ivkit import montecarlo
from ivkit.papers.by_hand import largest_gap
from ivkit.papers.cai_li import designs
from ivkit.papers.cai_li.designs import GRID, truth
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% [markdown]
# ## Two stages
#
# Take expectations given $z = (z_1, z_2)$. Because $g_1$ depends on $z_1$ alone, it passes through:
#
# $$
# E(y \mid z) = g_0(z_1) + g_1(z_1)\, E(x \mid z).
# $$
#
# So if we knew $E(x \mid z)$, a regression of $y$ on it, among rows with the same $z_1$, would give $g_0$ and $g_1$
# there. The **first stage** estimates $E(x \mid z)$ by least squares, and gives the fitted values $\hat x$. The factor
# $n^{-\alpha}$ is part of its slopes, so $\alpha$ need not be known.
#
# No two rows share their $z_1$, so the **second stage** uses the rows near a point $s$. The half-width $h$ of that
# window is the *bandwidth*. A row at the scaled distance $d = (z_1 - s)/h$ gets the weight $K(d)$, where the
# *kernel* $K(d) = \tfrac34 \max(1 - d^2, 0)$ is Epanechnikov's.
#
# Within the window each curve is taken to be a straight line, so the fit is called *local linear*:
#
# $$
# \min_{a, b}\; \sum_i K(d_i)\, \{y_i - (a_0 + b_0 d_i) - (a_1 + b_1 d_i)\, \hat x_i\}^2 .
# $$
#
# The levels $a_0$ and $a_1$ estimate $g_0(s)$ and $g_1(s)$. Repeating this over a grid of points traces out both curves.


# %%
def first_stage(x: np.ndarray, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
    Z = np.column_stack([np.ones_like(z1), z1, z2])
    return Z @ np.linalg.solve(Z.T @ Z, Z.T @ x)


def second_stage(y: np.ndarray, x_hat: np.ndarray, z1: np.ndarray, h: float) -> np.ndarray:
    curves = []
    for s in GRID:  # 51 points from -2.5 to 2.5
        d = (z1 - s) / h
        weights = 0.75 * np.maximum(1 - d**2, 0)
        P = np.array([np.ones_like(d), x_hat, d, d * x_hat])
        a0, a1, _, _ = np.linalg.solve(P * weights @ P.T, P * weights @ y)
        curves.append([a0, a1])
    return np.array(curves)


# %% [markdown]
# In the paper's design $g_0 = 2 \sin(z_1)$ and $g_1 = 3 \,\exp\{-(z_1/2 - 1)^2\}$. The $z$ are uniform on $(-3, 3)$,
# $c = (2, -3)$, and the standard normal errors have correlation $0.8$. We take $\alpha = 0.2$.
#
# `ivkit.functional_coefficient` gives the same curves as our two functions. It chooses $h$ by a *plug-in* rule, which
# puts rough estimates of noise and curvature into [a formula for the best bandwidth](s2_3_remarks.ipynb). In the model's
# formula, `[x ~ z2]` says that `x` is endogenous and `z2` is its instrument.

# %% tags=["nbval-check-output"]
y, x, z1, z2, u, v = designs.draw(np.random.default_rng(seed), nobs, alpha=0.2)
x_hat = first_stage(x, z1, z2)

data = pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2})
model = ivkit.Model.from_formula("y ~ z1 + [x ~ z2]", data)
fit = ivkit.functional_coefficient(model, "z1", grid=GRID)
print(f"plug-in bandwidth {fit.bandwidth:.2f}")
print(f"g1(0) is {truth(0)[1]:.2f}; the estimate is {fit.curves['x'].iloc[25]:.2f}")

# %%
fig, (rows, lines, curve) = figure(1, 3, height=2.7)
rows.plot(z1, x_hat, ".", color="C7", ms=1.5)
curve.plot(GRID, fit.curves["x"], color="C7")
for colour, j in [("C0", 10), ("C1", 40)]:
    (a0, a1), near = fit.curves.iloc[j], abs(z1 - GRID[j]) < fit.bandwidth
    rows.plot(z1[near], x_hat[near], ".", color=colour, ms=1.5)
    lines.plot(x_hat[near], y[near], ".", color=colour, ms=1.5, alpha=0.6)
    lines.axline((0, a0), slope=a1, color=colour)
    curve.plot(GRID[j], a1, "o", color=colour)
rows.set(title="1. take a window", xlabel="$z_1$", ylabel=r"$\hat x$")
lines.set(title="2. regress within it", xlabel=r"$\hat x$", ylabel="$y$")
curve.set(title="3. keep the slope", xlabel="$z_1$", ylabel=r"$\hat g_1$")
show(
    fig,
    "The idea, at two points. Each window's slope of y on the fitted x is one point of the curve.",
)

# %% [markdown]
# The package also gives a 95% band at each point. The second stage's error is $u + g_1 v$, since it regresses on
# $\hat x$ and not on $x$. So the bands widen where $g_1$ is large.
#
# Its standard errors are the robust ones of each window's weighted regression. We hold both the curves and those errors to the formula.


# %% tags=["show-input"]
def std_errors(regressor: np.ndarray, h: float) -> np.ndarray:
    """Each window's sandwich, with the residuals taken at `regressor`."""
    found = []
    for s in GRID:
        d = (z1 - s) / h
        weights = 0.75 * np.maximum(1 - d**2, 0)
        P = np.array([np.ones_like(d), x_hat, d, d * x_hat])
        influence = np.linalg.solve(P * weights @ P.T, P * weights)
        a0, a1, b0, b1 = influence @ y
        residuals = y - (a0 + b0 * d) - (a1 + b1 * d) * regressor
        found.append(np.linalg.norm(influence[:2] * residuals, axis=1))
    return np.array(found)


curves, errors = fit.curves.to_numpy(), fit.std_errors.to_numpy()
section.claim(
    "By hand: the curves and standard errors of functional_coefficient, largest relative gap from the formula",
    largest_gap(
        [
            (curves, second_stage(y, x_hat, z1, fit.bandwidth)),
            (errors, std_errors(x_hat, fit.bandwidth)),
        ]
    ),
    0,
    within=1e-6,  # g0 passes through zero, where a relative gap has fewer digits
    control=largest_gap([(errors, std_errors(x, fit.bandwidth))]),
    control_is="residuals at x, as linear 2SLS takes them",
    kind="addition",
)

# %%
fig, axes = figure(1, 2)
fit.plot(ax=axes)
for j, ax in enumerate(axes):
    ax.plot(GRID, truth(GRID)[:, j], color="C6", lw=1, label="true")
    ax.set_title(["intercept, $g_0$", "effect of $x$, $g_1$"][j], parse_math=True)
    ax.set_xlabel("$z_1$", parse_math=True)
axes[0].legend()
show(
    fig,
    f"Both curves and their bands, in one sample of {nobs:,}.",
)

# %% [markdown]
# The package does not loop over the grid as our function does. It sorts by $z_1$ once and slides a window
# along the rows in compiled code, so its time grows with the rows plus the grid points, not their product.
#
# ## Ignoring the endogeneity
#
# Fitting by local regressions is called *smoothing*. Smoothing $y$ on $x$ itself is least squares within each window, and
# it inherits the usual bias, $\operatorname{cov}(u, x) / \operatorname{var}(x \mid z_1) = 0.8 / (1 + 27 n^{-2\alpha})$. The 27 is
# $c_2^2 = 9$ times the variance of $z_2$, which is 3.
#
# Any smoother has a second bias, because a straight line misses a curve's bend. To keep that one small we take a narrow
# window, and then average over samples.


# %%
def both_errors(rng: np.random.Generator) -> np.ndarray:
    drawn = designs.draw(rng, nobs, alpha=0.2)
    two_stage = designs.fit(drawn.model(), 0.4).curves.to_numpy()
    return np.array([two_stage, second_stage(drawn.y, drawn.x, drawn.z1, 0.4)]) - truth(GRID)


errors = np.array(montecarlo.replicate(both_errors, reps, (seed, "endogeneity")))[..., 1]
ols_bias = 0.8 / (1 + 27 * nobs**-0.4)

# %%
fig, ax = figure(height=2.8)
for j, label in enumerate(["two stages", "smoothing on $x$"]):
    low, middle, high = np.quantile(errors[:, j], [0.1, 0.5, 0.9], axis=0)
    ax.fill_between(GRID, low, high, color=f"C{j}", alpha=0.2, lw=0)
    ax.plot(GRID, middle, color=f"C{j}", label=label)
ax.axhline(ols_bias, color="C6", lw=0.8, ls="--", label="bias of least squares")
ax.set(xlabel="$z_1$", ylabel="error in $g_1$")
fig.legend(ncols=3, loc="outside upper center")
show(fig, f"Median error, and the central 80% of {reps:,} replications.")

two_stage, naive = (montecarlo.mean(errors[:, j].mean(axis=1)) for j in (0, 1))
section.claim(
    "Section 2.2: the two-stage estimator of g1 has no endogeneity bias",
    two_stage,
    0,
    within=0.01,
    control=naive,
    control_is="smoothing on x",
)
say(f"""Averaged over the grid, smoothing on $x$ is off by {naive.value:.3f}, against the {ols_bias:.3f}
    of the formula. The two stages are off by {two_stage.value:.3f}, and pay for it with a wider spread.""")

# %% [markdown]
# ## What the estimator relies on
#
# Linear 2SLS is consistent whether or not its first stage is the true conditional mean. This estimator is
# not. A first stage that fits well over the whole sample can be wrong inside a window, and the second stage
# reads that error as part of a coefficient. Below we damage the first stage in three ways, and repair each:
#
# 1. Add one to $x$, and fit the first stage without an intercept.
# 2. Add $z_1^2/3$ to $x$, and leave the square out of the first stage.
# 3. Add $z_1 z_2/10$ to $x$, so that the instrument's slope varies with $z_1$, and leave that product out.


# %%
def damaged(rng: np.random.Generator) -> pd.DataFrame:
    y, x, z1, z2, u, v = designs.draw(rng, nobs, alpha=0.2)
    cases = {
        "as designed": (x, z2, z1, True),
        "x shifted by 1, no intercept": (x + 1, z2, z1, False),
        "... with an intercept": (x + 1, z2, z1, True),
        "a square of z1 omitted": (x + z1**2 / 3, z2, z1, True),
        "... added to the controls": (x + z1**2 / 3, z2, np.c_[z1, z1**2], True),
        "the instrument's slope varies": (x + z1 * z2 / 10, z2, z1, True),
        "... z1 z2 added to the instruments": (x + z1 * z2 / 10, np.c_[z2, z1 * z2], z1, True),
    }
    g0, g1 = truth(z1).T
    made = {}
    for name, (endog, instruments, exog, intercept) in cases.items():
        model = ivkit.Model(g0 + g1 * endog + u, endog, instruments, exog)
        options = {"grid": GRID, "bandwidth": 0.8, "first_stage_intercept": intercept}
        fit = ivkit.functional_coefficient(model, model.exog_names[0], **options)
        made[name] = designs.made(fit.curves)
    return pd.DataFrame(made, index=["g0", "g1"]).T


runs = montecarlo.replicate(damaged, max(reps // 4, 5), (seed, "first stage"))
made = pd.concat(runs).groupby(level=0, sort=False).median()
show(made, "Mean absolute error of each curve over the grid; medians across samples.")

# %% [markdown]
# The third fault, a slope that varies, is the one to fear, because it bends $g_1$ itself. It can be seen in data:
# `fit.first_stage_slopes` is the local slope of $x$ on $\hat x$, and should stay near one.

# %%
section.departure(
    "We add an intercept to Cai and Li's first stage",
    f"""The paper's first stage, equation (5), has none, and its design needs none. Real regressors seldom have
    mean zero: shifting the endogenous regressor by one raises the mean absolute error of the intercept curve from {made["g0"].iloc[0]:.2f} to
    {made["g0"].iloc[1]:.2f} without an intercept, and leaves it at {made["g0"].iloc[2]:.2f} with one. Our
    replications of the paper pass `first_stage_intercept=False`.""",
    confidence="certain",
    kind="addition",
)

# %% [markdown]
# The instrument must also vary inside every window. Where it does not, $\hat x$ is a straight line in $z_1$,
# and $g_0$ cannot be told from $g_1$. The package returns NaN there, and says how often.

# %%
frozen = ivkit.Model(y, x, np.where(z1 > 1, 0, z2), z1)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    ivkit.functional_coefficient(frozen, "exog", grid=GRID, bandwidth=0.5)
say(f"With the instrument held at zero above $z_1 = 1$, it warns: *{caught[0].message}*")

# %% [markdown]
# ## The answer
#
# An endogenous effect can be estimated as a curve by one linear first stage and one local regression, and
# doing so removes the bias that plain smoothing keeps. The price is a first stage that has to be right and
# an instrument that has to work inside each window.
#
# The same call takes several endogenous regressors and
# further controls, each with its own curve. It needs independent rows and a single $z_1$ with many values.
#
# ## Your turn
#
# Write down each prediction before you run anything. The solutions use this helper. It applies an estimator to 20
# samples, and reports the mean absolute error of each curve over the grid, as a median across the samples.


# %%
def score(name: str, estimator: Callable, n: int = 500, alpha: float = 0.2) -> None:
    rng = np.random.default_rng(seed)
    found = np.array([estimator(*designs.draw(rng, n, alpha)[:4]) for _ in range(20)])
    g0, g1 = np.median(abs(found - truth(GRID)).mean(axis=1), axis=0)
    print(f"{name}: error of g0 {g0:.2f}, of g1 {g1:.2f}")


def two_stages(
    y: np.ndarray, x: np.ndarray, z1: np.ndarray, z2: np.ndarray, h: float = 1.0
) -> np.ndarray:
    return second_stage(y, first_stage(x, z1, z2), z1, h)


# %% [markdown]
# ### Exercise 1: change the bandwidth
#
# Fit with $h = 0.2$, $1$ and $4$. Predict which has the smallest error, and why each of the others loses.

# %% [markdown] tags=["solution"]
# The middle one wins. A window of half-width $0.2$ holds about 33 rows for four coefficients, so it is noisy. One of
# half-width 4 covers most of the sample, and a straight line cannot follow a sine over that range.

# %% tags=["solution", "nbval-check-output"]
for h in (0.2, 1, 4):
    score(f"h = {h}", functools.partial(two_stages, h=h))

# %% [markdown]
# ### Exercise 2: weaken the instrument
#
# Raise $\alpha$ from $0.2$ to $0.5$ and then $0.7$. Predict whether both curves suffer.

# %% [markdown] tags=["solution"]
# The error of $g_1$ explodes, while that of $g_0$ grows little. $g_1$ is a slope on $\hat x$, whose variation shrinks with the instrument's strength. The intercept $g_0$ is
# close to a local mean of $y$, which needs no instrument. [The next notebook](s2_3_distribution.ipynb) makes this exact.

# %% tags=["solution", "nbval-check-output"]
for alpha in (0.2, 0.5, 0.7):
    score(f"alpha = {alpha}", two_stages, alpha=alpha)

# %% [markdown]
# ### Exercise 3: use half of the first stage
#
# Fit the first stage on the instrument $z_2$ alone, leaving out $z_1$. Predict which curve goes wrong.

# %% [markdown] tags=["solution"]
# Now it is $g_0$. The omitted part of $x$ is $2 n^{-\alpha} z_1$, and it enters $y$ multiplied by $g_1(z_1)$. That
# product depends on $z_1$ alone, so the intercept curve absorbs it. The estimate of $g_1$ changes little.


# %% tags=["solution", "nbval-check-output"]
def without_z1(y: np.ndarray, x: np.ndarray, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
    return second_stage(y, np.polyval(np.polyfit(z2, x, 1), z2), z1, 1.0)


score("both variables", two_stages)
score("z2 alone", without_z1)

# %% [markdown]
# ### Exercise 4: run IV inside each window
#
# Keep $x$ as the regressor and use $\hat x$ as its instrument. That is, in each window run IV of $y$ on $(1, x, d, x \cdot d)$ with
# the instruments $(1, \hat x, d, \hat x \cdot d)$ and the weights $K(d)$. In a linear model this is the same as regressing on
# $\hat x$. Predict whether it is here, and if not, which is more accurate.

# %% [markdown] tags=["solution"]
# They differ, because $v$ is orthogonal to $\hat x$ in the whole sample but not in each window. IV's error is $u$ alone,
# where the paper's is $u + g_1 v$, so IV is more accurate in this design. But it divides by each window's own first
# stage, which can be near zero when the instrument is weak. The paper's theory does not cover it.


# %% tags=["solution", "nbval-check-output"]
def local_iv(y: np.ndarray, x: np.ndarray, z1: np.ndarray, z2: np.ndarray) -> np.ndarray:
    x_hat, curves = first_stage(x, z1, z2), []
    for d in z1 - GRID[:, None]:  # h = 1
        P, P_hat = (np.array([np.ones_like(d), column, d, d * column]) for column in (x, x_hat))
        weighted = P_hat * np.maximum(1 - d**2, 0)
        curves.append(np.linalg.solve(weighted @ P.T, weighted @ y)[:2])
    return np.array(curves)


score("two stages", two_stages)
score("IV in each window", local_iv)

# %% [markdown]
# ## The checks

# %%
section.close()
