# %% [markdown]
# # Section 4: how much does efficient weighting gain?
#
# The [Fourier estimator](s2_identification.ipynb) weights its moments to secure identification, with no thought for variance.
# Once it has found the right basin, the ordinary two-step generalised method of moments can do the rest.
# Stack the real and imaginary parts of the instruments in $\Phi_t$, multiply by the residual to get
# $q_t = h_t \otimes \Phi_t$, average over the $T$ rows to get $\bar q$, and minimise
#
# $$\bar q(\theta)' \, V^{-1} \, \bar q(\theta), \qquad V = \frac{1}{T} \sum_t q_t q_t' \text{ at the first estimate.}$$
#
# The paper proposes this and refers elsewhere for its theory. We ask whether it reaches the
# efficiency bound and whether a $J$ test of the model works with it, then apply it to US consumption. First there is an
# obstacle: $V$ is singular to machine precision.

# %% tags=["parameters"]
seed = 1
reps = 400  # paper: 4000
rho = 0.5

# %%
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import chdtrc

import ivkit
from ivkit import montecarlo
from ivkit.papers.hsu_kuan import designs, objectives, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
sizes = [100, 400, 1600]

# %% [markdown]
# ## Eleven instruments, a handful of directions
#
# The instruments are smooth functions on a short interval, and nearly collinear. So we never form
# $V$. We take the singular values of the matrix with rows $q_t / \sqrt{T}$, whose squares are the
# eigenvalues of $V$, and keep the directions above a cut-off. The design is that of
# [Section 5.2](s5_2_endogenous.ipynb): $Y = \theta_o^2 Z + \theta_o Z^2 + \epsilon$ with $Z = X + \nu$ endogenous.

# %%
sample = designs.endogenous(np.random.default_rng(seed), 400, rho)
fit = ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], efficient=True, standardize=False)
first = fit.details["first_step"]["theta"]

Phi = theory.basis(5)(sample.x)
_, values, directions = np.linalg.svd(sample.residual(first)[:, None] * Phi / 400**0.5, False)
kept = values**2 > 1e-12 * values[0] ** 2
white = Phi @ directions[kept].T / values[kept]  # instruments whose V is the identity

by_hand = objectives.downhill(objectives.fourier(sample, white), first)
assert np.isclose(by_hand, fit.params["theta"]) and kept.sum() == fit.details["rank"]
fit

# %% [markdown]
# ## The bound, and the J test
#
# With errors of unit variance, no estimator beats the infeasible instrument
# $D(X) = E[2\theta_o Z + Z^2 \mid X] = X^2 + 2.5X + 1$. Since $E[D^2] = 49/4$, the bound on
# $\sqrt{T}$ times the standard deviation is $2/7$. An efficient estimator must in the limit *equal*
# $\sum_t D_t \epsilon_t / (T E[D^2])$ plus the truth, sample by sample, which gives a sharp test.
#
# The minimised objective times $T$ is Hansen's $J$. To see its power we also add $\cos 2X$ to the
# outcome, which the model cannot absorb.


# %%
def study(nobs: int) -> pd.DataFrame:
    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.endogenous(rng, (size, nobs), rho)
        columns = theory.basis(5)(sample.x)
        first = theory.fit(sample, columns).error
        second, J, rank = theory.second_step(sample, columns, THETA + first)
        wrong = sample._replace(y=sample.y + np.cos(2 * sample.x))
        _, wrong_J, wrong_rank = theory.second_step(
            wrong, columns, THETA + theory.fit(wrong, columns).error
        )
        optimal = sample.x**2 + 2.5 * sample.x + 1
        return {
            "first step": nobs**0.5 * first,
            "efficient": nobs**0.5 * second,
            "infeasible": nobs**0.5 * (optimal * sample.residual(THETA)).mean(axis=1) * 4 / 49,
            "J": chdtrc(rank - 1, J),
            "J, nominal count": chdtrc(10, J),
            "J, wrong model": chdtrc(wrong_rank - 1, wrong_J),
        }

    return pd.DataFrame(designs.in_batches(task, reps, (seed, nobs), theory.BATCH))


draws = {nobs: study(nobs) for nobs in sizes}
spread = pd.DataFrame({nobs: found.iloc[:, :3].std() for nobs, found in draws.items()}).T
rejections = pd.DataFrame(
    {nobs: (found.iloc[:, 3:] < 0.05).mean() for nobs, found in draws.items()}
).T

# %%
fig, (left, right) = figure(1, 2)
left.semilogy(range(1, 12), (values / values[0]) ** 2, "o")
left.axhline(1e-12, color="C1", label="cut-off")
left.axhline(np.finfo(float).eps, color="C7", linestyle=":", label="rounding error in V")
left.set(title="Eigenvalues of V, relative to the largest", xlabel="rank")
for name in spread:
    right.semilogx(spread[name], "o-", label=name)
right.axhline(2 / 7, color="C6", linestyle=":", label="bound, 2/7")
right.set(title="√T × standard deviation", xlabel="T")
right.set_xticks(sizes, sizes)
right.set_xticks([], minor=True)
left.legend()
right.set_ylim(top=spread.max().max() + 0.03)
right.legend(ncols=2, loc="upper right")
show(
    fig,
    "The last eigenvalues of V are below rounding error, but its leading directions suffice to approach the bound.",
)
show(
    rejections.rename_axis("T"),
    f"Rejection rates of 5% tests in {reps:,} samples. J takes its degrees of freedom from the rank kept, the nominal count from all 11 instruments.",
)
section.results(spread.join(rejections).rename_axis("T"))

last = draws[sizes[-1]]
excess = {name: np.mean((last[name] - last["infeasible"]) ** 2) * 49 / 4 for name in spread}
section.claim(
    "Section 4: mean squared distance from the optimal estimator at T = 1600, over the bound",
    excess["efficient"],
    "below 0.12 (0 in the limit)",
    test=lambda share: share < 0.12,
    control=excess["first step"],
    control_is="the first step",
)
section.claim(
    "Section 4: size of the 5% J test at T = 1600",
    montecarlo.rate(last["J"] < 0.05),
    0.05,
    within=0.02,
    control=montecarlo.rate(last["J, wrong model"] < 0.05),
    control_is="a misspecified model",
)
section.claim(
    "Section 4: J has the degrees of freedom of the rank kept (mean p-value)",
    montecarlo.mean(last["J"]),
    0.5,
    within=0.03,
    control=montecarlo.mean(last["J, nominal count"]),
    control_is="those of all 11 instruments",
)

# %% [markdown]
# How much hangs on the cut-off? We vary it over twenty orders of magnitude, at $T = 100$.


# %%
def by_cutoff(rng: np.random.Generator, size: int) -> dict:
    sample = designs.endogenous(rng, (size, 100), rho)
    columns = theory.basis(5)(sample.x)
    first = THETA + theory.fit(sample, columns).error
    steps = {
        f"1e-{d}": theory.second_step(sample, columns, first, 10.0**-d) for d in (4, 8, 12, 16, 24)
    }
    return {cutoff: np.column_stack(step) for cutoff, step in steps.items()}


steps = designs.in_batches(by_cutoff, reps, (seed, "cut"), theory.BATCH)
cutoffs = pd.DataFrame(
    {
        cutoff: {
            "mean rank": found[:, 2].mean(),
            "bias": found[:, 0].mean(),
            "RMSE": theory.rms(found[:, 0]),
        }
        for cutoff, found in steps.items()
    }
).T.rename_axis("cutoff")

# %%
show(
    cutoffs,
    "The efficient step under five cut-offs. RMSE is the root mean squared error.",
    digits=4,
)
section.departure(
    "The efficient step uses a rank cut-off in place of an inverse",
    f"""Section 4 inverts the moments' covariance matrix, and counts $(4K + 1)^{{m + 1}}$ instruments
    for order $K$ and $m$ variables. For the exponential and one variable only $2K + 1$ are distinct,
    since the instruments at $k$ and $-k$ are conjugates. In a sample of 400 with $K = 5$, just {(values**2 > np.finfo(float).eps * values[0] ** 2).sum()} of the 11 eigenvalues
    exceed rounding error. We keep the directions above 1e-12 of the largest, and give the J test,
    which the paper does not discuss, the degrees of freedom of that rank. Across the cut-offs tried,
    the root mean squared error at T = 100 lies between {cutoffs["RMSE"].min():.4f} and {cutoffs["RMSE"].max():.4f}.""",
    confidence="high",
)

# %% [markdown]
# ## A consumption Euler equation
#
# A consumer with discount factor $\beta$ and relative risk aversion $\gamma$ chooses consumption $C$, and holds an
# asset with gross real return $R$ up to the point where
#
# $$E\left[\beta \left(C_{t+1}/C_t\right)^{-\gamma} R_{t+1} - 1 \mid \text{information at } t\right] = 0.$$
#
# This is a conditional restriction, nonlinear in its parameters. We use quarterly US data on
# consumption per head and Treasury bills, and condition on last quarter's consumption growth (`dc`) and
# real bill return (`r`). The data are not independent, but under the model the residual cannot be
# forecast, so the scores are serially uncorrelated and the sandwich still applies.

# %%
data = ivkit.data.us_quarterly()  # log growth rates and log returns
now, past = data.iloc[1:], data.shift().iloc[1:]
starts = pd.DataFrame(
    [(b, g) for b in (0.9, 1.1) for g in (-20, 0, 5, 50)], columns=["beta", "gamma"]
)


def euler(*assets: str) -> Callable:
    returns, growth = now[list(assets)].to_numpy(), now[["dc"]].to_numpy()
    return lambda theta: theta[0] * np.exp(returns - theta[1] * growth) - 1


information = past[["dc", "r"]]
bills = ivkit.fourier(euler("r"), information, starts, efficient=True, cutoff=1e-4)
bills

# %% [markdown]
# Two conditioning variables leave more directions above the default cut-off than a sample of this
# size can support. `ivkit` would warn of it, so we raised the cut-off. Now we vary
# the estimator (DL is Domínguez and Lobato's), the information and the assets. With stocks the residual
# has two columns.

# %%
efficient = {"efficient": True, "cutoff": 1e-4}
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
rows = {
    key: {
        **{name: f"{fit.params[name]:.3f} ({fit.std_errors[name]:.3f})" for name in starts},
        "minima": len(fit.details["minima"]),
        "J": f"{test.statistic:.1f} on {test.df} df" if (test := fit.details.get("j_test")) else "",
        "p-value": f"{test.pvalue:.2g}" if test else "",
    }
    for key, fit in fits.items()
}
show(
    pd.DataFrame(rows).T.rename_axis(["assets", "given", "estimator"]),
    f"The Euler equation, {now.index[0]} to {now.index[-1]}. Standard errors in parentheses.",
)

# %% [markdown]
# The $J$ tests disagree, and more moments even give a *smaller* $J$. The weight is the suspect. $V$ is
# taken at the first estimate, and a large $\gamma$ there makes the residuals noisy, which inflates $V$ and
# deflates $J$. To check, we keep the bills' moments given both variables, and move only the point at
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
gammas = [fit.params["gamma"] for fit in fits.values()]
say(f"""
    ## The answer

    In the simulation, efficient weighting takes √T times the standard deviation from
    {spread.iloc[-1, 0]:.3f} to {spread.iloc[-1, 1]:.3f} at T = {sizes[-1]}, against a bound of
    {2 / 7:.3f}. Its J test rejects a true model in {rejections["J"].iloc[0]:.1%} of samples at
    T = {sizes[0]} and {rejections["J"].iloc[-1]:.1%} at T = {sizes[-1]}. The step searches from the first
    estimate, so it inherits a wrong basin.

    On US data it gives a risk aversion of {gamma:.2f} (standard error {bills.std_errors["gamma"]:.2f}), but the J test
    has a p-value of {bills.details["j_test"].pvalue:.1g}: the residuals can be forecast. The table's
    rows put γ anywhere from {min(gammas):.1f} to {max(gammas):.1f}, the high values with wide errors, and a
    poor first estimate can hide the rejection. Treat these as an illustration. Quarterly
    averaging of consumption can by itself correlate the residual with last quarter's data, our
    series includes durables, and none of these estimators is robust to weak identification.
""")
section.close()
