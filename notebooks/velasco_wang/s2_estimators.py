# %% [markdown]
# # Section 2: can one use every instrument at once?
#
# If an error $\varepsilon$ cannot be predicted from some variables $X$, that is if $E[\varepsilon \mid X] = 0$, then every function of $X$ is
# a valid instrument: $X$ itself, its square, its sine. The usual estimators make us pick a few, and a poor pick gives a poor estimate.
#
# Velasco and Wang (2024), *Instrumental variable estimation via a continuum of instruments*, keep them all. Their estimator is
# called WCIV, for a weighted continuum of instrumental variables. This notebook draws the idea, builds the estimator in a few lines of
# NumPy, and then hands over to `ivkit`. It assumes two-stage least squares (2SLS) and LIML, which [the primer](../guide/primer.ipynb) explains.

# %% tags=["parameters"]
seed = 1
n = 500

# %%
import warnings

import numpy as np
import pandas as pd

import ivkit
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## A first stage that a line cannot see
#
# The model is $y = \alpha + \beta Y + \varepsilon$. The paper writes $y$ for the outcome, $Y$ for the endogenous regressor and $X$ for
# the exogenous variables: the instruments, and any *controls* that enter the equation too.
#
# In our example $\alpha = 0$ and $\beta = 1$. The regressor depends on the *square* of $X_1$, so it is uncorrelated with $X_1$ itself and
# 2SLS has no first stage. A second variable $X_2$ only changes the error's variance.

# %%
X = rng.standard_normal((n, 2))
eta, noise = rng.standard_normal((2, n))
Y = X[:, 0] ** 2 + eta
y = Y + (0.8 * eta + 0.6 * noise) * np.sqrt(0.5 + 0.5 * X[:, 1] ** 2)
model = ivkit.Model(y, Y, X)

# %% [markdown]
# ## The idea: neighbours should not share residuals
#
# Guess a slope $b$ and form the residuals $e = y - bY$, less their mean. If $b$ is wrong, they contain a part of $Y$, and so a part that
# depends on $X$. Two rows that are close in $X$ then tend to have residuals of the same sign.
#
# If $b$ is right, $X$ says nothing about the residual's sign. The product $e_j e_k$ of two rows averages zero at every distance.

# %%
fig, axes = figure(1, 2, height=2.6, sharey=True)
for ax, b, title in zip(
    axes, (0, 1), ("A wrong slope, b = 0", "The true slope, b = 1"), strict=True
):
    e = y - b * Y - (y - b * Y).mean()
    ax.plot(X[:, 0], e, ".", alpha=0.4)
    means = pd.DataFrame({"x": X[:, 0], "e": e}).groupby(pd.qcut(X[:, 0], 12, labels=False)).mean()
    ax.plot(means["x"], means["e"], "o-", color="C1", markersize=4)
    ax.axhline(0, color="C7", linewidth=0.8)
    ax.set(title=title, xlabel="$X_1$")
axes[0].set_ylabel("residual")
show(
    fig, "Orange dots average groups of neighbours. Only at the true slope do they stay near zero."
)

# %% [markdown]
# WCIV turns this into one number. It weights each product by minus the distance between the two rows,
#
# $$e'De = \sum_{j,k} e_j e_k D_{jk}, \qquad D_{jk} = -\lVert X_j - X_k \rVert .$$
#
# Negative weights may look odd, but the residuals sum to zero, so adding a constant to every weight changes nothing. What counts is that
# close pairs get the highest. So $e'De$ is large when neighbours agree.
#
# Where are the instruments? [Section 3](s3_weighting.ipynb) shows that $e'De$ adds up the squared covariances of $e$ with
# $\sin \tau'X$ and $\cos \tau'X$, over every frequency $\tau$. So it is never negative. Those waves are the instruments, and any function of $X$ can be built from them.
#
# ## The estimator
#
# We could choose $b$ to minimise $e'De$. But even pure noise has chance covariances with the waves, which grow with its variance. So that rule would also
# reward small residuals, and lean towards OLS. Dividing by $e'e$ removes the reward, as it does in
# [LIML](../guide/primer.ipynb#glossary). The least ratio, and the slope that reaches it, are
#
# $$\hat\lambda = \min_b \frac{e'De}{e'e}, \qquad
# \hat\beta = \left[\tilde Y'(D - \hat\lambda I)\tilde Y\right]^{-1} \tilde Y'(D - \hat\lambda I)\tilde y .$$
#
# A tilde marks a variable less its mean. The second formula is the first-order condition of the first. No search is needed: with
# $W = [\tilde y, \tilde Y]$, the least ratio is the least eigenvalue of $(W'W)^{-1} W'DW$.
#
# So $\hat\beta = g'\tilde y / g'\tilde Y$ is plain IV, with the one instrument $g = (D - \hat\lambda I)\tilde Y$, which we centre. Its standard error is
# IV's usual one, $\sqrt{\sum_j e_j^2 g_j^2} \,/\, |g'\tilde Y|$, which lets the error's variance differ between rows.


# %%
def wciv_by_hand(y: np.ndarray, Y: np.ndarray, X: np.ndarray, C: float = 0) -> tuple:
    """The slope, its standard error, lambda and the instrument, for one regressor."""
    D = -np.linalg.norm(X[:, None] - X, axis=2)
    y, Y = y - y.mean(), Y - Y.mean()
    W = np.column_stack([y, Y])
    lam = np.linalg.eigvals(np.linalg.solve(W.T @ W, W.T @ D @ W)).real.min()
    step = (1 - lam) * C / len(y)  # zero for WCIV; WCIVF, below, has C = 1
    lam = (lam - step) / (1 - step)
    g = D @ Y - lam * Y
    g = g - g.mean()
    beta = (g @ y) / (g @ Y)
    e = y - beta * Y
    std_error = np.sqrt(np.sum(e**2 * g**2)) / abs(g @ Y)
    return beta, std_error, lam, g


# %% [markdown]
# `ivkit` gives the same numbers. We pass `standardize=False` to leave $X$ in its own units, as the paper does.

# %% tags=["nbval-check-output"]
beta, std_error, lam, g = wciv_by_hand(y, Y, X)

fit = ivkit.wciv(model, standardize=False)
print(f"by hand: beta = {beta:.4f} ({std_error:.4f}), lambda = {lam:.4f}")
print(
    "ivkit:   beta = {:.4f} ({:.4f}), lambda = {:.4f}".format(*reported(fit), fit.details["lambda"])
)

# %% [markdown]
# The figure shows the instrument that the distances built. Nobody told it about the square.

# %%
D = -np.linalg.norm(X[:, None] - X, axis=2)
W = np.column_stack([y - y.mean(), Y - Y.mean()])
slopes = np.linspace(-1, 3, 200)
residuals = W[:, :1] - W[:, 1:] * slopes
fig, (left, middle, right) = figure(1, 3, height=2.6)
left.plot(X[:, 0], Y, ".", alpha=0.4)
left.set(title="The first stage", xlabel="$X_1$", ylabel="$Y$")
middle.plot(X[:, 0], g / n, ".", color="C2", alpha=0.4)
middle.set(title="WCIV's instrument", xlabel="$X_1$", ylabel="$g / n$")
right.plot(slopes, (residuals * (D @ residuals)).sum(0) / (residuals**2).sum(0))
right.plot(beta, lam, "o", color="C1")
right.set(title="The objective", xlabel="$b$", ylabel="$e'De / e'e$")
show(
    fig,
    "The data, the instrument that the distances build from them, and the objective with its minimum.",
)

# %% [markdown]
# Like LIML, WCIV now and then lands very far from the truth. The variant WCIVF makes that rarer with *Fuller's step*, which lowers
# $\hat\lambda$ a little and so pulls the estimate slightly towards OLS. A constant $C$, here one, sets the size of the step:
#
# $$\hat\lambda_F = \frac{\hat\lambda - (1 - \hat\lambda)C/n}{1 - (1 - \hat\lambda)C/n} .$$
#
# We now hold `ivkit` to the formula for both estimators. We do so also at its default, which first divides each column of $X$ by its
# standard deviation. For that to matter, we put one column in other units.

# %% tags=["show-input"]
uneven = X * [1, 5]
pairs = []
for method, C in ((ivkit.wciv, 0), (ivkit.wcivf, 1)):
    for standardize, columns in ((False, uneven), (True, uneven / uneven.std(axis=0))):
        public = method(ivkit.Model(y, Y, uneven), standardize=standardize)
        pairs.append(
            ([*reported(public), public.details["lambda"]], wciv_by_hand(y, Y, columns, C)[:3])
        )

section.claim(
    "By hand: the estimates and standard errors of wciv and wcivf, raw and standardised, largest relative gap from the formula",
    largest_gap(pairs),
    0,
    within=1e-7,
    control=largest_gap(
        [(reported(ivkit.wciv(ivkit.Model(y, Y, uneven))), wciv_by_hand(y, Y, uneven)[:2])]
    ),
    control_is="the default against distances in raw units",
    kind="addition",
)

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
2SLS has nothing to work with here, and its standard error is {table["2SLS"][1] / table["WCIV"][1]:.1f} times WCIV's.

WMD, for weighted minimum distance, is an older relative. In place of $D$ it weights a pair by the *Gaussian kernel*
$\\exp(-\\lVert X_j - X_k \\rVert^2 / 2)$, which is near one for neighbours and near zero for all others.
""")

# %% [markdown]
# ## Inference
#
# The paper's variance, its equation (6), looks harder than ours: $\Upsilon^{-1} (\Omega_1 + \Omega_2 - \Omega_3 - \Omega_3') \Upsilon^{-1} / n$. But it is the same.
# Up to powers of $n$, $\Upsilon$ is our $g'\tilde Y$ and $\Omega_1$ our $\sum_j e_j^2 g_j^2$ before $g$ is centred. The other terms do the centring.

# %%
e = W[:, 0] - beta * W[:, 1]
h = (D - lam * np.eye(n)) @ W[:, 1]  # g before centring
omega1 = (e**2 * h**2).sum() / n**3
omega2 = (e**2).sum() * h.sum() ** 2 / n**5
omega3 = (e**2 * h).sum() * h.sum() / n**4
upsilon = h @ W[:, 1] / n**2
as_printed = (omega1 + omega2 - 2 * omega3) / upsilon**2 / n

assert np.isclose(as_printed, std_error**2)

# %% [markdown]
# `wald_test` tests restrictions on the coefficients, with the slope named `endog`. We try $\beta = 1$ and $\alpha = 0$ as text, then $1/\beta = 1$
# as a function. Both are true, and neither is rejected.

# %% tags=["nbval-check-output"]
print(fit.wald_test("endog = 1, Intercept = 0"))
print(fit.wald_test(lambda b: 1 / b["endog"], 1))

# %%
section.departure(
    "a standard error for the intercept",
    r"""The paper gives none. Since $\hat\alpha = \bar y - \hat\beta'\bar Y$, we stack the constant beside $g$ as its own instrument,
    which gives the joint covariance of $\hat\alpha$ and $\hat\beta$. [Section 4](s4_theory.ipynb) checks it.""",
    confidence="certain",
    kind="addition",
)

# %% [markdown]
# ## Without the matrix
#
# Our function stores $D$, which for 100,000 rows would take 80 GB. But only the product $DW$ is needed. `ivkit` computes each
# distance, adds its share to that product and forgets it.
#
# With one variable $x$ there is a faster way still. Sort the rows, so that $|x_j - x_k|$ is $x_j - x_k$ before row $j$ and the
# reverse after it. For a column $w$ of $W$, let $S$ and $T$ be the running sums of $w$ and $xw$. Then
# $(Dw)_j = -x_j(2S_j - S_n) - T_n + 2T_j$.

# %%
x, w = np.sort(X[:, 0]), rng.standard_normal(n)
S, T = np.cumsum(w), np.cumsum(x * w)
assert np.allclose(-(x * (2 * S - S[-1]) + T[-1] - 2 * T), -np.abs(x[:, None] - x) @ w)

# %% [markdown]
# ## Two checks with known answers
#
# A binary $X$ has only one function worth using. So WCIV must equal 2SLS, which is then the *Wald estimator*: the gap in mean $y$ between the two
# groups, over their gap in mean $Y$.
#
# The objective treats $y$ and $Y$ alike. So regressing $Y$ on $y$ must give the reciprocal slope.
#
# Each check has a *negative control*, a case in which it must fail: an $X$ with several values for the first, and WCIVF for the second.
# The table at the foot of the page has the results.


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
    kind="addition",
    consequence="""WCIV as the paper defines it changes with the units of each exogenous variable, so standardise them unless their
    units are deliberate.""",
)

# %% [markdown]
# ## The answer, and its limits
#
# Yes: one matrix of distances stands in for all instruments, with no first stage to specify and nothing to tune.
#
# The price is a stronger assumption. The error must be unpredictable by *any* function of $X$, and $X$ includes the controls. A control in the wrong functional form can bias WCIV where 2SLS survives, as Exercise 3 shows.
#
# The variance assumes independent rows and instruments that are not very weak. [Section 4](s4_theory.ipynb) makes that precise.
#
# ## Exercises
#
# ### Exercise 1: square the distance
#
# Replace $D_{jk}$ by $-\lVert X_j - X_k \rVert^2$, and set $\hat\lambda$ to zero. Predict whether the estimator still finds the quadratic first
# stage. It helps to expand the square, and to remember that $e$ sums to zero.

# %% [markdown] tags=["solution"]
# It does not. Of $-\lVert X_j \rVert^2 - \lVert X_k \rVert^2 + 2 X_j'X_k$, centring kills the first two terms. That leaves $2 \lVert X'e \rVert^2$, which uses the
# linear instruments alone. The estimate is close to 2SLS, and as useless.

# %% tags=["solution"]
A = W.T @ -(D**2) @ W
assert np.allclose(A, 2 * W.T @ X @ X.T @ W)
say(
    f"The slope is {A[1, 0] / A[1, 1]:.2f}. 2SLS gives {table['2SLS'][0]:.2f}, and WCIV {beta:.2f}."
)

# %% [markdown]
# ### Exercise 2: add irrelevant variables
#
# Append 5, and then 30, columns of pure noise to $X$. Predict what happens to the estimate and to its standard error.

# %% [markdown] tags=["solution"]
# The new columns are valid instruments, so they add no bias of their own. But they blur who is a neighbour in $X_1$. The instrument
# weakens, and the standard error grows.

# %% tags=["solution"]
padded = np.column_stack([X, rng.standard_normal((n, 30))])
for extra in (0, 5, 30):
    slope, error, *_ = wciv_by_hand(y, Y, padded[:, : 2 + extra])
    say(f"With {extra} more columns the slope is {slope:.2f}, with the standard error {error:.2f}.")

# %% [markdown]
# ### Exercise 3: get a control's form wrong
#
# Let $Y = Z + C^2 + \eta$ and $y = Y - C^2 + \varepsilon$, with an instrument $Z$ and a control $C$ that are independent standard normals. Fit a
# model that is linear in $C$. Predict which of 2SLS and WCIV stays near one.

# %% [markdown] tags=["solution"]
# 2SLS does. The omitted $C^2$ is uncorrelated with $Z$ and $C$, which is all that it asks. WCIV uses $C^2$ as an instrument too, and that
# instrument is invalid. Adding $C^2$ to the controls repairs it.

# %% tags=["solution"]
Z, C, eta, noise = rng.standard_normal((4, 2000))
regressor = Z + C**2 + eta
outcome = regressor - C**2 + 0.8 * eta + 0.6 * noise
for form, controls in {"linear": C, "quadratic": np.column_stack([C, C**2])}.items():
    both = ivkit.Model(outcome, regressor, Z, exog=controls)
    two_stage, continuum = (method(both).params["endog"] for method in (ivkit.tsls, ivkit.wciv))
    say(f"With a {form} control, 2SLS gives {two_stage:.2f} and WCIV {continuum:.2f}.")

# %%
section.close()
