# %% [markdown]
# # Section 4: when can WCIV's standard errors be trusted?
#
# Velasco and Wang prove that [WCIV](s2_estimators.ipynb) is consistent and asymptotically normal, and that its Wald
# test is valid. All three results let the first stage shrink as the sample grows,
#
# $$Y = \frac{r_n}{\sqrt n} f(X) + \eta ,$$
#
# provided that $r_n \to \infty$, however slowly. We put each theorem to a simulation, and beside it one in which it
# should fail.

# %% tags=["parameters"]
seed = 1
reps = 400  # paper: 2_000

# %%
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import ivkit
from ivkit.montecarlo import bootstrap, mean, rate, replicate
from ivkit.papers.velasco_wang.efficiency import Exponential
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")

# %% [markdown]
# One design serves throughout. There is one variable $X$, the errors have unit variance and correlation $0.6$, the true
# coefficients are zero, and `strength` is $r_n^2$.


# %% tags=["nbval-check-output"]
def draw(rng: np.random.Generator, n: int, strength: float, skewed: bool = False) -> ivkit.Model:
    x = rng.exponential(size=n) if skewed else rng.standard_normal(n)
    eta, noise = rng.standard_normal((2, n))
    return ivkit.Model(0.6 * eta + 0.8 * noise, np.sqrt(strength / n) * x + eta, x)


def slopes(n: int, strength: float, **estimators: Callable) -> pd.DataFrame:
    design = partial(draw, n=n, strength=strength)
    return ivkit.simulate(
        design, {"WCIV": ivkit.wciv, **estimators}, reps, (seed, n, strength)
    ).wide()


example = ivkit.wciv(draw(np.random.default_rng(seed), 1000, 1000))
print(f"{example.params['endog']:.4f} ({example.std_errors['endog']:.4f})")

# %% [markdown]
# ## Consistency (Theorem 4.1)
#
# Let $r_n^2 = 10\sqrt{n/250}$. The first-stage coefficient then tends to zero, yet the estimate should close in on
# the truth: sixteen times the data should halve its spread. With $r_n^2$ fixed at ten, as in the paper's own
# Tables 1 to 3, more data should not help.

# %%
sizes = [250, 1000, 4000]
growing = {n: slopes(n, 10 * np.sqrt(n / 250))["WCIV"] for n in sizes}
fixed = {n: growing[n] if n == 250 else slopes(n, 10)["WCIV"] for n in sizes}

# %%
fig, axes = figure(1, 2, height=2.7, sharey=True)
for ax, found, title in zip(axes, (growing, fixed), ("$r_n$ grows", "$r_n$ is fixed"), strict=True):
    ax.boxplot(list(found.values()), tick_labels=sizes, whis=(5, 95), showfliers=False)
    ax.set(title=title, xlabel="n")
axes[0].set_ylabel("WCIV less the truth")
show(fig, "Theorem 4.1. Boxes span the quartiles, and whiskers the 5% and 95% quantiles.")


def shrinkage(small: np.ndarray, large: np.ndarray) -> float:
    return np.median(np.abs(large)) / np.median(np.abs(small))


section.claim(
    "Theorem 4.1: median error at n = 4,000 over that at n = 250",
    bootstrap(shrinkage, growing[250], growing[4000]),
    "below 0.7; the limit theory gives 0.5",
    test=lambda ratio: ratio.value < 0.7,
    control=bootstrap(shrinkage, fixed[250], fixed[4000]),
    control_is="fixed strength",
)

# %% [markdown]
# The proof needs the objective to stay bounded at the truth, so that the growing signal wins (Lemmas 9.4, 9.5 and
# 9.8). For standard normal $X$ and errors, $e'De/n$ should average $E|X - X^+| = 2/\sqrt\pi$ at every $n$.


# %%
def objective(rng: np.random.Generator, n: int, leak: float) -> float:
    x = np.sort(rng.standard_normal(n))
    e = rng.standard_normal(n) + leak * x
    return 2 * np.diff(x) @ np.cumsum(e - e.mean())[:-1] ** 2 / n  # e'De / n for sorted x


levels = {
    (n, leak): mean(replicate(partial(objective, n=n, leak=leak), reps, (seed, n)))
    for n in (250, 4000)
    for leak in (0, 0.3)
}

# %%
say(f"""
It averages {levels[250, 0]} at $n = 250$ and {levels[4000, 0]} at $n = 4000$, against {2 / np.sqrt(np.pi):.3f}; Monte Carlo errors are in
parentheses. If the residual contains $0.3X$, it grows from {levels[250, 0.3].value:.1f} to {levels[4000, 0.3].value:.1f}.
""")
section.claim(
    "Lemmas 9.4, 9.5 and 9.8: the objective at the truth, n = 4,000",
    levels[4000, 0],
    2 / np.sqrt(np.pi),
    control=levels[4000, 0.3],
    control_is="a residual that contains X",
)

# %% [markdown]
# ## Normality (Theorem 4.2)
#
# The theorem gives $r_n \hat\beta$ a normal limit. For normal $X$ its variance is $\pi/3$, against one for 2SLS
# ([Section 5](s5_efficiency.ipynb)). That small gap is hard to see in two noisy variances. But 2SLS is efficient here, so it
# is uncorrelated with its difference from any rival, and the ratio of variances is
# $1 + \operatorname{Var}(\text{difference}) / \operatorname{Var}(\text{2SLS})$, which is far less noisy.

# %%
n = 1000
strong = slopes(n, n, TSLS=ivkit.tsls, WMD=ivkit.wmd)
scaled = {
    "$r_n^2 = n$": np.sqrt(n) * strong["WCIV"],
    "$r_n^2 = 1/2$": np.sqrt(0.5) * slopes(n, 0.5)["WCIV"],
}
limit = stats.norm(scale=np.sqrt(np.pi / 3))


def variance_ratio(rival: np.ndarray, efficient: np.ndarray) -> float:
    return 1 + np.var(rival - efficient) / np.var(efficient)


ratios = {name: bootstrap(variance_ratio, strong[name], strong["TSLS"]) for name in ("WCIV", "WMD")}

# %%
grid = np.linspace(-4, 4, 200)
fig, ax = figure(height=2.7)
ax.plot(grid, limit.cdf(grid), color="C7", linewidth=4, label=r"$N(0, \pi/3)$")
for (label, values), style in zip(scaled.items(), ["-", "--"], strict=True):
    ax.ecdf(values, label=label, linestyle=style)
ax.set(xlim=(-4, 4), xlabel=r"$r_n \hat\beta$", ylabel="distribution function")
ax.legend()
show(fig, "Theorem 4.2. The limit holds for a strong instrument, and fails for a very weak one.")
say(
    f"WCIV's variance is {ratios['WCIV']} times that of 2SLS, against $\\pi/3 = {np.pi / 3:.3f}$. WMD's is {ratios['WMD']}."
)

distances = [stats.kstest(values, limit.cdf).statistic for values in scaled.values()]
bound = stats.kstwo.isf(1e-4, reps)
section.claim(
    "Theorem 4.2: Kolmogorov distance from the normal limit",
    distances[0],
    f"below {bound:.3f}, the 0.01% critical value",
    test=lambda distance: distance < bound,
    control=distances[1],
    control_is="bounded strength",
)
section.claim(
    "Theorem 4.2: variance relative to 2SLS",
    ratios["WCIV"],
    np.pi / 3,
    within=0.005,  # terms of order 1 / n
    control=ratios["WMD"],
    control_is="WMD",
)

# %% [markdown]
# ## The variance estimate and the Wald test (Theorem 4.3)
#
# The estimated variance should converge to the true one, and the Wald statistic to a chi-squared law. Our control
# keeps only the first term $\Omega_1$ of the variance, which amounts to not centring the instrument. With a symmetric
# $X$ that mistake is invisible, so here $X$ is exponential. We test the nonlinear restriction $e^\beta = 1$.


# %%
def inference(rng: np.random.Generator, n: int = 4000) -> dict[str, float]:
    model = draw(rng, n, n, skewed=True)
    fit = ivkit.wciv(model, standardize=False)
    order = np.argsort(model.instruments[:, 0])
    x, Y, e = model.instruments[order, 0], model.endog[order, 0], fit.resids.to_numpy()[order]
    Y = Y - Y.mean()
    S, T = np.cumsum(Y), np.cumsum(x * Y)
    g = 2 * T - T[-1] - 2 * x * S - fit.details["lambda"] * Y
    first_term = (e**2 * g**2).sum() / (g @ Y) ** 2
    alpha, beta = fit.params
    return {
        "variance": n * fit.std_errors["endog"] ** 2,
        "first term": n * first_term,
        "Wald": fit.wald_test(lambda b: np.exp(b["endog"]), 1).statistic,
        "Wald, first term": beta**2 / first_term,
        "intercept": (alpha / fit.std_errors["Intercept"]) ** 2,
        "intercept, slope known": n * alpha**2 / e.var(),
    }


found = pd.DataFrame(replicate(inference, reps, (seed, "inference")))
truth = Exponential(1, 0, 0).ratio(gaussian=False).are  # Y = X in the limit of that family

# %%
quantiles = stats.chi2.ppf((np.arange(reps) + 0.5) / reps, 1)
fig, ax = figure(height=2.8)
ax.axline((0, 0), slope=1, color="C7", linewidth=0.8)
ax.plot(quantiles, np.sort(found["Wald"]), ".", label="the full variance")
ax.plot(quantiles, np.sort(found["Wald, first term"]), "x", label=r"$\Omega_1$ alone")
ax.set(xlabel=r"quantiles of $\chi^2_1$", ylabel="Wald statistic")
ax.legend()
show(
    fig,
    "Theorem 4.3. The Wald statistic follows its limit only with all four terms of the variance.",
)
size = {name: rate(found[name] > stats.chi2.isf(0.05, 1)) for name in found.columns[2:]}
say(f"""
The 5% test rejects at the rate {size["Wald"]}, and with $\\Omega_1$ alone at {size["Wald, first term"]}. The test of the intercept,
whose standard error is our addition, rejects at {size["intercept"]}.
""")
section.claim(
    "Theorem 4.3: n times the estimated variance",
    mean(found["variance"]),
    truth,
    within=0.015,  # terms of order 1 / n
    control=mean(found["first term"]),
    control_is="Ω₁ alone",
)
section.claim(
    "Theorem 4.3: the Wald statistic has mean one",
    mean(found["Wald"]),
    1,
    control=mean(found["Wald, first term"]),
    control_is="Ω₁ alone",
)
section.claim(
    "Intercept: its squared t-statistic has mean one",
    mean(found["intercept"]),
    1,
    control=mean(found["intercept, slope known"]),
    control_is="ignoring the slope's error",
)

# %% [markdown]
# ## The answer, and its limits
#
# The three theorems hold where they claim to. They do not cover instruments so weak that $r_n$ stays bounded: there WCIV
# is neither consistent nor normal, and no sample can tell us which case we are in. For a test that is valid at any
# strength, use `ivkit.anderson_rubin` or `ivkit.jackknife_ar`. These checks have one regressor and independent rows.
# The paper's remaining lemmas are steps in the proofs, with no separate consequence to test.

# %%
section.close()
