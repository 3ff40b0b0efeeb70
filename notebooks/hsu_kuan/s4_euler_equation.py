# %% [markdown]
# # Beyond the paper: does the Euler equation hold?
#
# The paper has no application, so we supply the classic one. A consumer with discount factor $\beta$ and relative
# risk aversion $\gamma$ chooses consumption $C$, and holds an asset with gross real return $R$ up to the point where
#
# $$E\left[\beta \left(C_{t+1}/C_t\right)^{-\gamma} R_{t+1} - 1 \mid \text{information at } t\right] = 0.$$
#
# This *Euler equation* is a conditional restriction, nonlinear in its parameters. The usual estimator picks a few lagged variables as
# instruments. Does the [Fourier estimator](s2_identification.ipynb), which in effect uses every function of
# them, tell another story?
#
# The data are not independent over time. But under the model the residual cannot be forecast, so the moments are
# serially uncorrelated and the [standard errors](s3_2_normality.ipynb) still apply. Overlapping returns, near the end, will need more.

# %% tags=["parameters"]
seed = 1

# %%
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import chdtrc

import ivkit
from ivkit.papers.hsu_kuan import theory
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
starts = pd.DataFrame(
    [(b, g) for b in (0.9, 1.1) for g in (-20, 0, 5, 50)], columns=["beta", "gamma"]
)

# %% [markdown]
# ## Hall's monthly data, the usual way
#
# Hall (2005) estimates the equation on US months from 1959 to 1997. `consrat` is $C_{t+1}/C_t$, and `ewr` is the
# return on an equally weighted portfolio of stocks. The instruments are a constant and two lags of both.
#
# The estimator is the *iterated* generalised method of moments (GMM). It minimises the moments weighted by the inverse of their covariance
# $V$, re-estimates $V$, and repeats. The minimum times $T$ is the $J$ statistic, which tests the model.


# %%
def problem(months: pd.DataFrame, asset: str, lags: int = 2) -> tuple[Callable, pd.DataFrame]:
    """The residual as a function of (beta, gamma), and the lagged variables."""
    R, growth = months[[asset, "consrat"]].iloc[2:].to_numpy().T
    past = months[["consrat", asset]].shift(range(1, lags + 1)).iloc[2:]
    return lambda theta: theta[0] * growth ** -theta[1] * R - 1, past


def iterated_gmm(h: Callable, past: pd.DataFrame, steps: int = 12) -> pd.Series:
    Z, theta = np.c_[np.ones(len(past)), past], np.array([1.0, 1.0])
    for _ in range(steps):
        root = np.linalg.qr(h(theta)[:, None] * Z, mode="r")  # T V = root' root
        white = Z @ np.linalg.inv(root)
        found = least_squares(
            lambda theta, white=white: h(theta) @ white, theta, "3-point", ftol=1e-14
        )
        theta = found.x
    errors = np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())
    return pd.Series(
        [*theta, *errors, 2 * found.cost], ["beta", "gamma", "se beta", "se gamma", "J"]
    )


# %% [markdown]
# The user's guide of the program gretl prints this estimate twice, from two starting weights. It writes
# $\alpha$ for $1 - \gamma$. Its two runs differ by up to 0.05% in the standard errors, so we ask for agreement to 0.1%.

# %%
gretl = pd.DataFrame(  # model-transcribed from the guide's chapter on GMM, models 3 and 4
    {
        "gretl, first run": [0.991566, 1 + 0.344325, 0.00423620, 2.21458, 11.8103],
        "gretl, second run": [0.991566, 1 + 0.344315, 0.00423469, 2.21359, 11.8103],
    },
    ["beta", "gamma", "se beta", "se gamma", "J"],
)
months = section.load(ivkit.data.hall)
if months is not None:
    usual, once = (iterated_gmm(*problem(months, "ewr"), steps) for steps in (12, 1))
    show(gretl.assign(ours=usual).T, "Iterated GMM on Hall's data.", digits=6)
    section.claim(
        "Hall's data: iterated GMM agrees with gretl's guide (largest relative gap in five numbers)",
        (usual / gretl.iloc[:, 1] - 1).abs().max(),
        0,
        within=1e-3,
        control=(once / gretl.iloc[:, 1] - 1).abs().max(),
        control_is="no iteration",
        kind="addition",
    )

# %% [markdown]
# ## The same data, with Fourier instruments
#
# That settles the data and the residual. Now we give `ivkit.fourier` the same residual and the same four lags.
# It uses other moments, so its numbers should be near gretl's, and not equal to them.
#
# Several conditioning variables leave more directions above the [efficient step](s4_efficient.ipynb)'s default
# cut-off than a sample of this size can support. `ivkit` would warn of it, so we raise the cut-off.

# %%
efficient = {"efficient": True, "cutoff": 1e-4}


def row(fit: ivkit.Result) -> dict[str, object]:
    test = fit.details.get("j_test")
    return {
        **{name: f"{fit.params[name]:.3f} ({fit.std_errors[name]:.3f})" for name in starts},
        "minima": len(fit.details["minima"]),
        "J": f"{test.statistic:.1f} on {test.df} df" if test else "",
        "p-value": f"{test.pvalue:.2g}" if test else "",
    }


# %% tags=["show-input"]
if months is not None:
    monthly = {
        (f"{lags} lag{'s' * (lags > 1)}", name): ivkit.fourier(
            *problem(months, "ewr", lags), starts, **options
        )
        for lags in (2, 1)
        for name, options in {"Fourier": {}, "efficient": efficient}.items()
    }
    show(
        pd.DataFrame({key: row(fit) for key, fit in monthly.items()}).T,
        "The Euler equation on Hall's data. Standard errors in parentheses.",
    )

# %%
if months is not None:
    best = monthly["2 lags", "efficient"]
    say(f"""The efficient step puts γ at {best.params["gamma"]:.2f} ({best.std_errors["gamma"]:.2f}), against GMM's
    {usual["gamma"]:.2f} ({usual["se gamma"]:.2f}). Neither pins risk aversion down, and both reject the model at 5%: the
    p-values are {best.details["j_test"].pvalue:.3f} and {chdtrc(3, usual["J"]):.3f}. The objective has one minimum, so here the usual
    instruments were not hiding a second solution.""")

# %% [markdown]
# ## Quarterly data, and a trap in the J test
#
# A second data set shows what can go wrong. It has quarterly US consumption per head and Treasury bills. We condition on last
# quarter's consumption growth (`dc`) and real bill return (`r`).

# %%
data = ivkit.data.us_quarterly()  # log growth rates and log returns
now, past = data.iloc[1:], data.shift().iloc[1:]


def euler(*assets: str) -> Callable:
    returns, growth = now[list(assets)].to_numpy(), now[["dc"]].to_numpy()
    return lambda theta: theta[0] * np.exp(returns - theta[1] * growth) - 1


information = past[["dc", "r"]]
bills = ivkit.fourier(euler("r"), information, starts, **efficient)
bills

# %% [markdown]
# Now we vary the estimator (DL is Domínguez and Lobato's), the information and the assets. With stocks the residual
# has two columns.

# %%
fits = {
    ("bills", "dc, r", "DL"): ivkit.dominguez_lobato(euler("r"), information, starts),
    ("bills", "dc, r", "Fourier"): ivkit.fourier(euler("r"), information, starts),
    ("bills", "dc, r", "efficient"): bills,
    ("bills", "r", "Fourier"): ivkit.fourier(euler("r"), past["r"], starts),
    ("bills", "r", "efficient"): ivkit.fourier(euler("r"), past["r"], starts, **efficient),
    ("bills, stocks", "dc, r", "Fourier"): ivkit.fourier(euler("r", "s"), information, starts),
    ("bills, stocks", "dc, r", "efficient"): ivkit.fourier(
        euler("r", "s"), information, starts, **efficient
    ),
}

# %% tags=["nbval-check-output"]
print(
    f"beta {bills.params['beta']:.3f}, gamma {bills.params['gamma']:.2f}, rank {bills.details['rank']}"
)

# %%
rows = {key: row(fit) for key, fit in fits.items()}
show(
    pd.DataFrame(rows).T.rename_axis(["assets", "given", "estimator"]),
    f"The Euler equation, {now.index[0]} to {now.index[-1]}. Standard errors in parentheses.",
)

# %% [markdown]
# The $J$ tests disagree, and more moments even give a *smaller* $J$. The weight is the suspect. $V$ is
# taken at the first estimate, and a large $\gamma$ there makes the residuals noisy, which inflates $V$ and
# deflates $J$.
#
# To check, we keep the bills' moments given both variables, and move only the point at
# which $V$ is taken.


# %%
def j_statistic(first: pd.Series) -> float:
    h, x = euler("r"), (information - information.mean()) / information.std(ddof=0)
    Phi = theory.product_basis(5)(x.to_numpy())
    _, values, directions = np.linalg.svd(h(first.to_numpy()) * Phi, False)
    kept = values**2 > 1e-4 * values[0] ** 2
    white = Phi @ directions[kept].T / values[kept]
    return 2 * least_squares(lambda theta: h(theta)[:, 0] @ white, first.to_numpy()).cost


own, borrowed = (fits[assets, "dc, r", "Fourier"].params for assets in ("bills", "bills, stocks"))
assert np.isclose(j_statistic(own), bills.details["j_test"].statistic, rtol=0.02)

# %%
say(f"""
    With V at their own first estimate, γ = {own["gamma"]:.1f}, these moments give
    J = {j_statistic(own):.0f}. With V at the first estimate from bills and stocks,
    γ = {borrowed["gamma"]:.1f}, they give {j_statistic(borrowed):.0f}. So the table's large p-values are no
    support for the model. The residuals themselves show a pattern.
""")
gamma = bills.params["gamma"]
fig, axes = figure(1, 2, height=2.7, sharey=True)
for ax, (name, label) in zip(
    axes, [("dc", "consumption growth"), ("r", "real bill return")], strict=True
):
    fifths = pd.qcut(past[name].to_numpy(), 5, labels=False)
    groups = (100 * bills.resids[0]).groupby(fifths)
    ax.errorbar(100 * past[name].groupby(fifths).mean(), groups.mean(), 2 * groups.sem(), fmt="o")
    ax.axhline(0, color="C6", linewidth=0.8)
    ax.set_xlabel(f"last quarter's {label}, %")
axes[0].set_ylabel("mean residual, %")
show(
    fig,
    "Euler residuals for bills, by fifths of each conditioning variable, with two standard errors. The model says that every mean is zero.",
)

# %% [markdown]
# ## Holding for a year
#
# The equation holds over any horizon. Over $m$ quarters it has $\beta^m$, and the growth and the return of all $m$.
# A longer horizon is less sensitive to when exactly consumption is measured. But successive residuals now share $m - 1$
# quarters, so they are correlated even if the model is true, and the paper's standard errors no longer apply.
#
# `cov="hac"` is our extension for that case. It gives Newey and West's covariance to the errors, to the efficient
# weight and so to $J$. Its weights fall with the lag, so we take twice as many lags as the horizon.

# %% tags=["show-input"]
horizon = 4
ahead = data[["dc", "r"]].rolling(horizon).sum().shift(-horizon).dropna()
known, (growth, returns) = data.loc[ahead.index, ["dc", "r"]], ahead.to_numpy().T


def yearly(theta: np.ndarray) -> np.ndarray:
    return theta[0] ** horizon * np.exp(returns - theta[1] * growth) - 1


hac = {"cov": "hac", "lags": 2 * horizon}
positive = [(0, None), (None, None)]  # an even power would not tell beta from -beta
overlapping = {
    (name, errors): estimator(yearly, known, starts, bounds=positive, **options, **covariance)
    for name, estimator, options in [
        ("DL", ivkit.dominguez_lobato, {}),
        ("Fourier", ivkit.fourier, {}),
        ("efficient", ivkit.fourier, efficient),
    ]
    for errors, covariance in {"as in the paper": {}, "HAC": hac}.items()
}
show(
    pd.DataFrame({key: row(fit) for key, fit in overlapping.items()}).T.rename_axis(
        ["estimator", "errors"]
    ),
    f"The Euler equation for bills held {horizon} quarters. Standard errors in parentheses.",
)

# %% [markdown]
# Here are the HAC errors of the DL estimator by hand. The estimate is IV with the instruments $WD$, where $D$ is the
# residual's derivative. Two quarters' scores are multiplied with Bartlett's weight for their distance.

# %%
plain, robust = (overlapping["DL", errors] for errors in ("as in the paper", "HAC"))
h, x = yearly(robust.params.to_numpy()), known.to_numpy()
D = (h + 1)[:, None] * np.c_[np.full(len(h), horizon / robust.params["beta"]), -growth]
below = (x[:, None] <= x).all(axis=2).astype(float)
WD = below @ below.T @ D
scores = np.linalg.solve(WD.T @ D, WD.T) * h
distance = np.abs(np.subtract.outer(*[np.arange(len(h))] * 2))
by_hand = np.sqrt((scores @ np.maximum(1 - distance / (hac["lags"] + 1), 0) @ scores.T).diagonal())
section.claim(
    "Overlapping returns: DL's HAC errors equal the formula by hand (largest relative gap)",
    (robust.std_errors / by_hand - 1).abs().max(),
    0,
    within=1e-5,
    control=(plain.std_errors / by_hand - 1).abs().max(),
    control_is="the paper's errors",
    kind="addition",
)

# %%
ratio = robust.std_errors / plain.std_errors
naive, proper = (overlapping["efficient", e].details["j_test"] for e in ("as in the paper", "HAC"))
say(f"""Successive residuals have a correlation of {pd.Series(h).autocorr():.2f}. Allowing for it multiplies DL's standard
errors by {ratio["beta"]:.1f} for β and {ratio["gamma"]:.1f} for γ, and takes the J test's p-value from {naive.pvalue:.1g} to
{proper.pvalue:.2g}. The {len(h)} overlapping years hold only about {len(h) // horizon} separate ones, too few to weight many
moments, so with HAC errors the efficient step keeps just {overlapping["efficient", "HAC"].details["rank"]}.""")

# %% [markdown]
# ## The answer

# %%
gammas = [fit.params["gamma"] for fit in fits.values()]
say(f"""Not for the equally weighted portfolio, on which the richer instruments agree with the usual ones, nor for bills. On the quarterly data the efficient step
gives a risk aversion of {gamma:.2f} (standard error {bills.std_errors["gamma"]:.2f}), but the J test
has a p-value of {bills.details["j_test"].pvalue:.1g}: the residuals can be forecast. The table's
rows put γ anywhere from {min(gammas):.1f} to {max(gammas):.1f}, the high values with wide errors, and a
poor first estimate can hide the rejection.

Treat these as an illustration. Averaging consumption over a period can by itself correlate the residual with
the last period's data, our quarterly series includes durables, and none of these estimators is robust to weak identification.""")
section.close()

# %% [markdown]
# ### Exercise 1: another portfolio
#
# Hall's data also have `vwr`, the return on a portfolio weighted by market value. Large firms dominate it, and their returns
# are harder to forecast. Predict what that does to the $J$ tests. Then rerun both estimators.

# %% [markdown] tags=["solution"]
# Consumption is so smooth that the residual is nearly the return itself, so $J$ mostly asks whether the
# lags forecast the return. With `vwr` it should be small. That is weak support for the model: a test cannot fail a theory with
# instruments that forecast nothing.

# %% tags=["solution"]
if months is not None:
    J = iterated_gmm(*problem(months, "vwr"))["J"]
    test = ivkit.fourier(*problem(months, "vwr"), starts, **efficient).details["j_test"]
    say(
        f"The p-values rise to {chdtrc(3, J):.2f} for iterated GMM and {test.pvalue:.2f} for the efficient step."
    )
