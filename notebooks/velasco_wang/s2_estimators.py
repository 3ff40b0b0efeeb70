# %% [markdown]
# # Section 2: can one use every instrument at once?
#
# If $E[\varepsilon \mid X] = 0$, then every function of $X$ is a valid instrument. The usual estimators make us
# pick a few. Velasco and Wang (2024), *Instrumental variable estimation via a continuum of instruments*,
# keep them all, and still end with a formula no harder than LIML's. This notebook builds their estimator,
# WCIV, its Fuller variant and its Wald test, and shows how `ivkit` computes them without an $n \times n$ matrix.

# %% tags=["parameters"]
seed = 1
n = 500

# %%
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import ivkit
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## A first stage that a line cannot see
#
# The model is $y = \alpha + \beta' Y + \varepsilon$. In our example $\alpha = 0$ and $\beta = 1$, the regressor depends on
# the square of one of two exogenous variables, and the error is heteroskedastic.

# %%
X = rng.standard_normal((n, 2))
eta, noise = rng.standard_normal((2, n))
Y = X[:, 0] ** 2 + eta
y = Y + (0.8 * eta + 0.6 * noise) * np.sqrt(0.5 + 0.5 * X[:, 1] ** 2)
model = ivkit.Model(y, Y, X)

# %% [markdown]
# ## The estimator
#
# Take the instruments $e^{i\tau' X}$, one for each $\tau$, square their sample covariances with the residual, and
# integrate over $\tau$. With the weight of [Section 3](s3_weighting.ipynb) the integral has a closed form,
# $e'De / n^2$, where $e$ is the centred residual and
#
# $$D_{jk} = -\lVert X_j - X_k \rVert .$$
#
# The form is large when rows that are close in $X$ have similar residuals. Dividing by $e'e$, as LIML does,
# removes the bias that a residual's correlation with itself would cause:
#
# $$\hat\lambda = \min_\beta \frac{e'De}{e'e}, \qquad
# \hat\beta = \left[\tilde Y'(D - \hat\lambda I)\tilde Y\right]^{-1} \tilde Y'(D - \hat\lambda I)\tilde y .$$
#
# A tilde marks centring, and $\hat\alpha = \bar y - \hat\beta'\bar Y$. The minimum is the least eigenvalue of a small matrix.

# %% tags=["nbval-check-output"]
D = -cdist(X, X)
W = np.column_stack([y - y.mean(), Y - Y.mean()])
lam = eigh(W.T @ D @ W, W.T @ W, eigvals_only=True)[0]
M = W.T @ D @ W - lam * W.T @ W
beta = M[1, 0] / M[1, 1]

fit = ivkit.wciv(model, standardize=False)
assert np.allclose([fit.params["endog"], fit.details["lambda"]], [beta, lam])
print(f"beta = {beta:.4f}, lambda = {lam:.4f}")

# %% [markdown]
# So WCIV is plain IV with the single instrument $g = (D - \hat\lambda I)\tilde Y$, centred. The figure shows what that
# instrument looks like. Nobody told it about the square.

# %%
g = (D - lam * np.eye(n)) @ W[:, 1]
g -= g.mean()

# %%
slopes = np.linspace(-1, 3, 200)
residuals = W[:, :1] - W[:, 1:] * slopes
fig, (left, middle, right) = figure(1, 3, height=2.6)
left.plot(X[:, 0], Y, ".", alpha=0.4)
left.set(title="The first stage", xlabel="$X_1$", ylabel="$Y$")
middle.plot(X[:, 0], g / n, ".", color="C2", alpha=0.4)
middle.set(title="WCIV's instrument", xlabel="$X_1$", ylabel="$g / n$")
right.plot(slopes, (residuals * (D @ residuals)).sum(0) / (residuals**2).sum(0))
right.plot(beta, lam, "o", color="C1")
right.set(title="The objective", xlabel=r"$\beta$", ylabel="$e'De / e'e$")
show(
    fig,
    "The data, the instrument that the distances build from them, and the objective with its minimum.",
)

# %% [markdown]
# Like LIML, WCIV can have very heavy tails. WCIVF thins them with Fuller's step, which replaces $\hat\lambda$ by
# $[\hat\lambda - (1 - \hat\lambda)C/n] / [1 - (1 - \hat\lambda)C/n]$, with $C = 1$.

# %%
lam_f = (lam - (1 - lam) / n) / (1 - (1 - lam) / n)
M_f = W.T @ D @ W - lam_f * W.T @ W
assert np.isclose(ivkit.wcivf(model, standardize=False).params["endog"], M_f[1, 0] / M_f[1, 1])

# %%
fits = {
    "OLS": ivkit.ols(model),
    "2SLS": ivkit.tsls(model),
    "WCIV": fit,
    "WCIVF": ivkit.wcivf(model, standardize=False),
    "WMD": ivkit.wmd(model, standardize=False),
}
table = {name: [f.params["endog"], f.std_errors["endog"]] for name, f in fits.items()}
show(pd.DataFrame(table, ["slope", "standard error"]), "One sample; the true slope is one.")
say(f"""
2SLS has nothing to work with here, and its standard error is {table["2SLS"][1] / table["WCIV"][1]:.1f} times WCIV's. WMD is the older
relative that uses the Gaussian kernel $\\exp(-\\lVert X_j - X_k \\rVert^2 / 2)$ in place of $D$.
""")

# %% [markdown]
# ## Inference
#
# The paper's variance, its (6), has a middle term $\Omega_1 + \Omega_2 - \Omega_3 - \Omega_3'$ made of triple sums. The last three
# terms only centre the instrument, so it is the ordinary robust variance of IV:
#
# $$\hat V = (g'\tilde Y)^{-1} \left(\sum_l e_l^2\, g_l g_l'\right) (\tilde Y' g)^{-1} .$$

# %%
e = W[:, 0] - beta * W[:, 1]
h = (D - lam * np.eye(n)) @ W[:, 1]  # g before centring
omega1 = (e**2 * h**2).sum() / n**3
omega2 = (e**2).sum() * h.sum() ** 2 / n**5
omega3 = (e**2 * h).sum() * h.sum() / n**4
upsilon = M[1, 1] / n**2
as_printed = (omega1 + omega2 - 2 * omega3) / upsilon**2 / n

assert np.allclose([as_printed, (e**2 * g**2).sum() / M[1, 1] ** 2], fit.cov.loc["endog", "endog"])

# %% [markdown]
# A Wald test takes linear restrictions as text, and nonlinear ones as a function.

# %% tags=["nbval-check-output"]
print(fit.wald_test("endog = 1, Intercept = 0"))
print(fit.wald_test(lambda b: 1 / b["endog"], 1))

# %%
section.departure(
    "a standard error for the intercept",
    r"""The paper gives none. Since $\hat\alpha = \bar y - \hat\beta'\bar Y$, we stack the constant beside $g$ as its own instrument,
    which gives the joint covariance of $\hat\alpha$ and $\hat\beta$. [Section 4](s4_theory.ipynb) checks its coverage.""",
    confidence="certain",
)

# %% [markdown]
# ## Without the matrix
#
# Only the product $DW$ is needed. `ivkit` forms each distance in a processor register, uses it twice and forgets
# it, so memory grows with $n$ and not $n^2$. Two cases are faster still. Repeated rows of $X$ are merged first.
# And with one variable, sorted, running sums $S$ of $w$ and $T$ of $xw$ give the product at once.

# %%
x, w = np.sort(X[:, 0]), rng.standard_normal(n)
S, T = np.cumsum(w), np.cumsum(x * w)
assert np.allclose(-(x * (2 * S - S[-1]) + T[-1] - 2 * T), -np.abs(x[:, None] - x) @ w)

# %% [markdown]
# ## Two checks with known answers
#
# A binary $X$ has only one function worth using, so WCIV must be Wald's ratio of differences in means. With
# more values it need not equal linear IV. And since the objective treats $y$ and $Y$ alike, regressing $Y$ on $y$ must
# give the reciprocal slope; Fuller's step breaks that symmetry.


# %%
def gap_to_linear_iv(z: np.ndarray) -> float:
    discrete = ivkit.Model(y, Y, z)
    return abs(ivkit.wciv(discrete).params["endog"] - ivkit.tsls(discrete).params["endog"])


forward, backward = model, ivkit.Model(Y, y, X)
products = {
    estimator: estimator(forward).params["endog"] * estimator(backward).params["endog"]
    for estimator in (ivkit.wciv, ivkit.wcivf)
}

# %%
section.claim(
    "Section 2: with a binary X, WCIV is the Wald estimator",
    gap_to_linear_iv(np.abs(X[:, 0]) > 1),
    0,
    within=1e-9,
    control=gap_to_linear_iv(np.round(X[:, 0])),
    control_is="X with several values",
)
section.claim(
    "Equation (11): the slopes of y on Y and of Y on y multiply to one",
    products[ivkit.wciv],
    1,
    within=1e-11,
    control=products[ivkit.wcivf],
    control_is="WCIVF",
)

# %% [markdown]
# ## Units matter
#
# A distance adds up the columns of $X$ in whatever units they come. WCIV ignores a shift, a rotation or a common
# rescaling of $X$. It does not ignore the scale of one column: stretch the irrelevant $X_2$, and it drowns $X_1$.

# %%
stretches = np.geomspace(0.01, 100, 17)
with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):
    errors = {
        standardize: [
            ivkit.wciv(ivkit.Model(y, Y, X * [1, stretch]), standardize=standardize).std_errors[
                "endog"
            ]
            for stretch in stretches
        ]
        for standardize in (False, True)
    }
fig, ax = figure(height=2.6)
ax.loglog(stretches, errors[False], "o-", label="raw X, as in the paper")
ax.loglog(stretches, errors[True], "s-", label="standardised X, the default")
ax.set(xlabel="factor on the irrelevant variable", ylabel="standard error of the slope")
ax.legend()
show(fig, "The same sample, with one column of X in other units.")
section.departure(
    "conditioning variables are standardised by default",
    f"""The paper does not mention the units of $X$. In our example, measuring an irrelevant variable in units
    {stretches[-1]:.0f} times smaller multiplies the standard error by {errors[False][-1] / errors[False][8]:.1f}. So `ivkit` divides each column by its standard
    deviation. `standardize=False` gives the paper's estimator, and all replications use it.""",
    confidence="certain",
)

# %% [markdown]
# ## The answer, and its limits
#
# Yes: one matrix of distances stands in for all instruments, with no first stage and no bandwidth to choose. The
# price is a stronger assumption. The error must be unpredictable by *any* function of $X$, included controls too,
# so a control that enters the equation in the wrong functional form can bias WCIV where 2SLS survives. The
# variance assumes independent rows and instruments that are not very weak.

# %%
section.close()
