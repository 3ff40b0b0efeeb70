# %% [markdown]
# # Sections 2.1 and 2.2: can an endogenous effect be a curve?
#
# Two-stage least squares (2SLS) gives one number for the effect of $x$ on $y$. Often the effect depends on who
# is affected: on age, on income, on the size of a firm. Cai and Li let it be any smooth function of one
# exogenous variable $z_1$,
#
# $$
# y = g_0(z_1) + g_1(z_1)\, x + u, \qquad x = n^{-\alpha} (c_1 z_1 + c_2 z_2) + v,
# $$
#
# where $u$ and $v$ are correlated and $z_2$ is the instrument. The exponent $\alpha$ makes the instrument
# weaker as the sample size $n$ grows, which [the theory](s2_3_distribution.ipynb) will need. How can $g_1$ be
# estimated, and what happens to someone who smooths without minding the endogeneity?

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 200
nobs = 2000

# %%
import warnings

import numpy as np
import pandas as pd

import ivkit
from ivkit import montecarlo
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
# This is an ordinary regression with varying coefficients, so no integral equation has to be inverted.
# The first stage estimates $E(x \mid z)$ by least squares, giving $\hat x$. The second fits straight lines
# to both coefficients near each point $s$: it regresses $y$ on $(1, \hat x, d, d \hat x)$ with
# $d = (z_1 - s)/h$ and Epanechnikov's weights $\max(1 - d^2, 0)$. The *bandwidth* $h$ is the half-width of
# this window. The first two coefficients estimate $g_0(s)$ and
# $g_1(s)$. The factor $n^{-\alpha}$ is part of the first-stage slope, so $\alpha$ need not be known.
#
# In the paper's design $g_0 = 2 \sin(z_1)$ and $g_1 = 3 \,\exp\{-(z_1/2 - 1)^2\}$. The $z$ are uniform on
# $(-3, 3)$, $c = (2, -3)$, and the standard normal errors have correlation $0.8$.


# %%
def local_linear(y: np.ndarray, regressor: np.ndarray, z1: np.ndarray, h: float) -> np.ndarray:
    curves = []
    for s in GRID:
        d = (z1 - s) / h
        P = np.array([np.ones_like(d), regressor, d, d * regressor])
        PW = P * np.maximum(1 - d**2, 0)
        curves.append(np.linalg.solve(PW @ P.T, PW @ y)[:2])
    return np.array(curves)


# %% tags=["nbval-check-output"]
sample = designs.draw(np.random.default_rng(seed), nobs, alpha=0.2)
y, x, z1, z2 = sample[:4]
Z = np.column_stack([np.ones(nobs), z1, z2])
x_hat = Z @ np.linalg.lstsq(Z, x)[0]

data = pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2})
model = ivkit.Model.from_formula("y ~ z1 + [x ~ z2]", data)
fit = ivkit.functional_coefficient(model, "z1", grid=GRID)
assert np.allclose(fit.curves, local_linear(y, x_hat, z1, fit.bandwidth))
print(f"plug-in bandwidth {fit.bandwidth:.2f}")
print(f"g1(0) is {truth(0)[1]:.2f}; the estimate is {fit.curves['x'].iloc[25]:.2f}")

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
    f"One sample of {nobs:,}. The bands widen where g1 is large, since the second stage's error is u + g1 v.",
)

# %% [markdown]
# The package does not loop over the grid as our function does. It sorts by $z_1$ once and slides a window
# along the rows in compiled code, so its time grows with the rows plus the grid points, not their product.
#
# ## Ignoring the endogeneity
#
# Smoothing $y$ on $x$ itself is least squares within each window, and it inherits the usual bias,
# $\operatorname{cov}(u, x) / \operatorname{var}(x \mid z_1) = 0.8 / (1 + 27 n^{-2\alpha})$. To see this apart
# from the bias of smoothing, we take a narrow window and average over samples.


# %%
def both_errors(rng: np.random.Generator) -> np.ndarray:
    drawn = designs.draw(rng, nobs, alpha=0.2)
    two_stage = designs.fit(drawn.model(), 0.4).curves.to_numpy()
    return np.array([two_stage, local_linear(drawn.y, drawn.x, drawn.z1, 0.4)]) - truth(GRID)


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
# reads that error as part of a coefficient. Below we damage the first stage in three ways, and repair each.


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

# %%
section.departure(
    "We add an intercept to Cai and Li's first stage",
    f"""The paper's first stage, equation (5), has none, and its design needs none. Real regressors seldom have
    mean zero: shifting the endogenous regressor by one raises the mean absolute error of the intercept curve from {made["g0"].iloc[0]:.2f} to
    {made["g0"].iloc[1]:.2f} without an intercept, and leaves it at {made["g0"].iloc[2]:.2f} with one. Our
    replications of the paper pass `first_stage_intercept=False`.""",
    confidence="certain",
)

# %% [markdown]
# The third fault, a slope that varies, is the one to fear, because it bends $g_1$ itself. It can be seen in data:
# `fit.first_stage_slopes` is the local slope of $x$ on $\hat x$, and should stay near one.
#
# The instrument must also vary inside every window. Where it does not, $\hat x$ is a straight line in $z_1$,
# and $g_0$ cannot be told from $g_1$. A ridge or a pseudo-inverse would return a number there all the same.
# The package returns NaN and says how often.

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
# an instrument that has to work inside each window. The same call takes several endogenous regressors and
# further controls, each with its own curve. It needs independent rows and a single $z_1$ with many values.

# %%
section.close()
