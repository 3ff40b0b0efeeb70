# %% [markdown]
# # Section 4: when can WCIV's standard errors be trusted?
#
# Velasco and Wang prove that [WCIV](s2_estimators.ipynb) and its Fuller variant WCIVF are consistent and asymptotically
# normal, and that their Wald test is valid. The point of these theorems is that they allow heteroskedastic errors, and a
# first stage that fades as the sample grows:
#
# $$Y = \frac{r_n}{\sqrt n} f(X) + \eta .$$
#
# The number $r_n^2$ measures how much the whole sample knows about the first stage. An instrument is *strong* when
# $r_n^2 = n$, and *weak* when $r_n$ stays bounded. In between it is *nearly weak*: the coefficient $r_n/\sqrt n$ tends to zero,
# yet $r_n \to \infty$. The theorems cover the strong and the nearly weak, and each regressor may have its own rate.
#
# We put each theorem to a simulation of that kind. Beside it we run a *negative control*, a case in which the same
# test must fail. Without one, we could not tell a true theorem from a test that passes anything.

# %% tags=["parameters"]
seed = 1
reps = 400  # paper: 2_000

# %%
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import ivkit
from ivkit.montecarlo import Estimate, bootstrap, mean, rate, replicate
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of

# %% [markdown]
# ## A design that the theorems are about
#
# There are two regressors. $Y_1$ has a strong, linear first stage. $Y_2$ has a quadratic one that is nearly weak, with
# $r_n^2 = n^{2/3}$. The true coefficients are zero, so an estimate is its own error.
#
# The error is correlated with both first-stage errors, and its variance is largest where the exogenous variables are extreme.
#
# Those variables are counts from 0 to 4. With only 25 possible values of $X$, every expectation in the theorems is a short
# sum, and we can compute the limits exactly.

# %% tags=["nbval-check-output"]
points = np.array(list(product(range(5), repeat=2)), dtype=float)
chances = stats.binom.pmf(points, 4, 0.3).prod(axis=1)
f = np.column_stack([points[:, 0], (points[:, 1] - 1) ** 2])
variance = 0.1 + ((points - 1) ** 2).sum(axis=1) / 2  # of the error, at each point


def draw(rng: np.random.Generator, n: int, strength: float) -> tuple[ivkit.Model, np.ndarray]:
    """A sample in which Y2 has r_n^2 = strength, and the point at which each row fell."""
    at = rng.choice(len(points), n, p=chances)
    eta, noise = rng.standard_normal((n, 2)), rng.standard_normal(n)
    Y = f[at] * [1, np.sqrt(strength / n)] + eta
    y = np.sqrt(variance[at]) * (eta @ [0.48, 0.64] + 0.6 * noise)
    return ivkit.Model(y, Y, points[at]), at


example = ivkit.wciv(draw(np.random.default_rng(seed), 1000, 100)[0], standardize=False)
print(example.params.round(3).to_numpy(), example.std_errors.round(3).to_numpy())

# %% [markdown]
# ## What the limits are
#
# In a large sample WCIV is IV with the instrument $g(x) = -E[(f(X) - \mu_f) \lVert x - X \rVert]$, centred. The paper's two
# matrices are the usual parts of a sandwich variance for that instrument:
#
# $$\Pi = E[g(X) f(X)'], \qquad V = E[\varepsilon^2 g(X) g(X)'] .$$
#
# Let $R_n$ be the diagonal matrix of the two rates, $\sqrt n$ and $r_n$. Then $R_n(\hat\beta - \beta)$ should have the variance
# $\Pi^{-1} V \Pi^{-1}$.

# %%
D = -cdist(points, points)
g = D @ (chances[:, None] * (f - chances @ f))
g -= chances @ g
Pi = (chances * g.T) @ f
V = (chances * variance * g.T) @ g
limit = np.linalg.inv(Pi) @ V @ np.linalg.inv(Pi)

# %% [markdown]
# ## One experiment
#
# Each replication fits both estimators with `ivkit`, and keeps every quantity that a theorem or lemma speaks of.
#
# Some of those need the product of the $n \times n$ distance matrix with a few columns. Rows that fell at the same point have
# the same distances, so we add them up first and use the $25 \times 25$ matrix `D`.


# %%
def distances_times(columns: np.ndarray, at: np.ndarray) -> np.ndarray:
    totals = np.array([np.bincount(at, column, len(points)) for column in columns.T])
    return (D @ totals.T)[at]


model, at = draw(np.random.default_rng(seed), 100, 10)
X = model.instruments
assert np.allclose(distances_times(model.endog, at), -cdist(X, X) @ model.endog)


# %% tags=["hide-input"]
def replication(rng: np.random.Generator, n: int, strength: float) -> dict[tuple, float]:
    model, at = draw(rng, n, strength)
    R = np.sqrt([n, strength])
    W = np.column_stack([model.y, model.endog, f[at]])
    W -= W.mean(axis=0)
    Y, DW = W[:, 1:3], distances_times(W, at)
    forms = W.T @ DW / n
    found = {
        ("both", "objective at the truth"): forms[0, 0] / strength,
        ("both", "gap"): np.linalg.norm(forms[1:3, 1:3] / np.outer(R, R) - forms[3:, 3:] / n),
    }
    for name, estimator in {"WCIV": ivkit.wciv, "WCIVF": ivkit.wcivf}.items():
        fit = estimator(model, standardize=False)
        (alpha, *beta), cov, lam = fit.raw.params, fit.raw.cov, fit.details["lambda"]
        instrument, e = DW[:, 1:3] - lam * Y, W[:, 0] - Y @ beta
        bread = instrument.T @ Y
        centred = instrument - instrument.mean(axis=0)
        meats = {
            "": bread @ cov[1:, 1:] @ bread,  # what ivkit used
            ", homoskedastic": e.var() * centred.T @ centred,
        }
        for label, meat in meats.items():
            found[name, "Omega" + label] = np.linalg.norm(meat / n**2 / np.outer(R, R) - V)
            found[name, "Wald" + label] = bread @ beta @ np.linalg.solve(meat, bread @ beta)
            slope_variance = np.linalg.solve(bread, np.linalg.solve(bread, meat).T)[1, 1]
            found[name, "nonlinear" + label] = np.expm1(-beta[1]) ** 2 / slope_variance
        found |= {
            (name, "error"): np.linalg.norm([alpha, *(R * beta / R[1])]),
            (name, "strong"): R[0] * beta[0] / np.sqrt(limit[0, 0]),
            (name, "weak"): R[1] * beta[1] / np.sqrt(limit[1, 1]),
            (name, "lambda"): lam / strength,
            (name, "Upsilon"): np.linalg.norm(bread / n / np.outer(R, R) - Pi),
            (name, "intercept"): alpha**2 / cov[0, 0],
            (name, "intercept, slopes known"): n * alpha**2 / e.var(),
        }
    return found


# %% [markdown]
# We run it at $n = 250$ and at sixteen times that. The control holds $r_n^2$ at its value for $n = 250$. That is the weak case,
# which Assumption 1 excludes.


# %%
def study(n: int, strength: float) -> pd.DataFrame:
    task = partial(replication, n=n, strength=strength)
    return pd.DataFrame(replicate(task, reps, (seed, n, round(strength))))


SMALL, LARGE = 250, 4000
small = study(SMALL, SMALL ** (2 / 3))
large = study(LARGE, LARGE ** (2 / 3))
bounded = study(LARGE, SMALL ** (2 / 3))

# %% [markdown]
# ## Consistency (Theorem 4.1, Lemmas 9.8 to 9.10)
#
# Each of these results says that something tends to zero. No finite sample reaches zero, so we measure how fast the quantity
# falls. If it behaves like $n^a$, then its logarithm has the *slope* $a$ against $\log n$.
#
# | quantity | result | should fall like | slope |
# |---|---|---|---|
# | the objective at the truth, $\tilde\varepsilon' D \tilde\varepsilon / (n r_n^2)$ | Lemma 9.8 | $1/r_n^2$ | $-2/3$ |
# | the gap between $R_n^{-1} \tilde Y' D \tilde Y R_n^{-1} / n$ and $\tilde f' D \tilde f / n^2$ | Lemma 9.8 | $1/r_n$ or faster | $-1/3$ to $-2/3$ |
# | the objective's minimum, $\hat\lambda / r_n^2$ | Lemma 9.10 | $1/r_n^2$ | $-2/3$ |
# | the length of $\hat\alpha$ and $R_n \hat\beta / r_n$ together | Lemma 9.9, Theorem 4.1 | $1/r_n$ or faster | $-1/3$ to $-2/3$ |
#
# A range of slopes means that the quantity is a sum of terms, of which the slowest takes over only in huge samples.
#
# The rows are the steps of the proof. The objective stays small at the truth, and the signal makes it large elsewhere. So its
# minimum must lie near the truth.


# %%
def slope(key: tuple[str, str], later: pd.DataFrame) -> Estimate:
    return mean(np.log(later[key] / small[key]) / np.log(LARGE / SMALL))


# %%
EXACT = {"expected": -2 / 3, "within": 0.05}  # for the next term, at n = 250
MIXED = {"expected": -1 / 2, "within": 1 / 6}  # from -1/3 to -2/3
rates = {
    "Lemma 9.8: the objective at the truth": (("both", "objective at the truth"), EXACT),
    "Lemma 9.8: the gap from the first stage's form": (("both", "gap"), MIXED),
    "Lemma 9.10: the objective's minimum": (("WCIV", "lambda"), EXACT),
    "Theorem 4.1 and Lemma 9.9: WCIV's scaled error": (("WCIV", "error"), MIXED),
    "Theorem 4.1: WCIVF's scaled error": (("WCIVF", "error"), MIXED),
}
for name, (key, target) in rates.items():
    section.claim(
        f"{name}, slope in n",
        slope(key, large),
        **target,
        control=slope(key, bounded),
        control_is="bounded strength",
    )

fig, axes = figure(1, 4, height=2.5)
titles = ["objective at the truth", "gap", "objective's minimum", "WCIV's scaled error"]
for ax, title, (key, _) in zip(axes, titles, rates.values(), strict=False):
    for later, style, label in ((large, "o-", "nearly weak"), (bounded, "s--", "weak")):
        ax.loglog([SMALL, LARGE], [small[key].median(), later[key].median()], style, label=label)
    ax.set(title=title, xlabel="n", xticks=[SMALL, LARGE], xticklabels=[SMALL, LARGE])
    ax.minorticks_off()
    ax.set(ylim=np.array([0.1, 1.5]) * small[key].median())
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(fig, "Medians of the four quantities, on log scales. They fall only if the strength grows.")
say(f"""
WCIV's error has the slope {slope(("WCIV", "error"), large)}, and with bounded strength {slope(("WCIV", "error"), bounded)}. The numbers in
parentheses are *Monte Carlo errors*: standard errors that come from running only {reps:,} replications.
""")

# %% [markdown]
# ## Normality (Theorem 4.2)
#
# We multiply each coefficient by its own rate and divide by the theorem's standard deviation. The result should be standard
# normal.
#
# We measure the fit by the *Kolmogorov distance*, the largest vertical gap between two distribution functions. The control
# is an instrument so weak that $r_n^2 = 0.1$.

# %%
feeble = study(SMALL, 0.1)


def distance(found: pd.DataFrame, name: str) -> float:
    """The larger of the two coefficients' distances from the normal."""
    return max(stats.kstest(found[name, which], "norm").statistic for which in ("strong", "weak"))


# %%
grid = np.linspace(-4, 4, 200)
fig, axes = figure(1, 2, height=2.7, sharey=True)
for ax, found, title in zip(axes, (large, feeble), ("Nearly weak", "Very weak"), strict=True):
    ax.plot(grid, stats.norm.cdf(grid), color="C7", linewidth=4, label="standard normal")
    ax.ecdf(found["WCIV", "strong"], label="coefficient of $Y_1$")
    ax.ecdf(found["WCIV", "weak"], label="coefficient of $Y_2$", linestyle="--")
    ax.set(xlim=(-4, 4), title=title, xlabel="WCIV, standardised by the theorem")
axes[0].set_ylabel("distribution function")
axes[0].legend()
show(fig, "Theorem 4.2. The limit holds at both rates, and fails for a very weak instrument.")

bound = stats.kstwo.isf(1e-4, reps)
for name in ("WCIV", "WCIVF"):
    section.claim(
        f"Theorem 4.2: Kolmogorov distance of {name} from its limit",
        distance(large, name),
        0,
        within=bound,  # the 0.01% critical value
        control=distance(feeble, name),
        control_is="a very weak instrument",
    )

# %% [markdown]
# The theorem also has a textbook case. With one normal variable, a strong linear first stage and homoskedastic errors, WCIV's
# variance is $\pi/3$ times that of 2SLS ([Section 5](s5_efficiency.ipynb)).
#
# So small a gap is hard to see in two noisy variances. But 2SLS is efficient here, so it is uncorrelated with its
# difference from any rival. The ratio is then $1 + \operatorname{Var}(\text{difference}) / \operatorname{Var}(\text{2SLS})$, which is far less noisy.


# %%
def textbook(rng: np.random.Generator) -> ivkit.Model:
    x, eta, noise = rng.standard_normal((3, 1000))
    return ivkit.Model(0.6 * eta + 0.8 * noise, x + eta, x)


def variance_ratio(rival: np.ndarray, efficient: np.ndarray) -> float:
    return 1 + np.var(rival - efficient) / np.var(efficient)


rivals = {"WCIV": ivkit.wciv, "WMD": ivkit.wmd}
slopes = ivkit.simulate(textbook, rivals | {"2SLS": ivkit.tsls}, reps, (seed, 1000, 1000)).wide()
ratios = {name: bootstrap(variance_ratio, slopes[name], slopes["2SLS"]) for name in rivals}

# %%
say(f"WCIV's ratio is {ratios['WCIV']}, against $\\pi/3 = {np.pi / 3:.3f}$.")
section.claim(
    "Theorem 4.2: variance relative to 2SLS in the textbook case",
    ratios["WCIV"],
    np.pi / 3,
    within=0.005,  # terms of order 1 / n
    control=ratios["WMD"],
    control_is="the Gaussian kernel",
)

# %% [markdown]
# ## The variance estimate and the Wald test (Theorem 4.3)
#
# The theorem says that the estimated sandwich's outer matrix $\hat\Upsilon$ (its *bread*) and inner matrix $\hat\Omega$ (its *meat*),
# once rescaled, tend to $\Pi$ and $V$. Their
# errors should again have a slope between $-1/3$ and $-2/3$.
#
# It follows that the Wald statistic for both coefficients is $\chi^2_2$, whose mean is two. The user needs neither rate to
# compute it. The theorem allows nonlinear restrictions too, so we also test $e^{\beta_2} = 1$, whose statistic should have mean one.
#
# The control is a mistake that a programmer could make: a meat that assumes homoskedastic errors.

# %%
quantiles = stats.chi2.ppf((np.arange(reps) + 0.5) / reps, 2)
labels = {"": "the paper's", ", homoskedastic": "homoskedastic"}
fig, ax = figure(height=2.8)
ax.axline((0, 0), slope=1, color="C7", linewidth=0.8)
for (label, text), marker in zip(labels.items(), ".x", strict=True):
    ax.plot(quantiles, np.sort(large["WCIV", "Wald" + label]), marker, label=text)
ax.set(xlabel=r"quantiles of $\chi^2_2$", ylabel="Wald statistic")
ax.legend(title="variance")
show(fig, "Theorem 4.3. Points on the line mean that the Wald statistic follows its limit.")
size = [rate(large["WCIV", "Wald" + label] > stats.chi2.isf(0.05, 2)) for label in labels]
say(f"""
The 5% test rejects the true coefficients at the rate {size[0]}, and with the homoskedastic variance at {size[1]}.
""")
for name in ("WCIV", "WCIVF"):
    for part, key, control, why in [
        ("bread", "Upsilon", slope((name, "Upsilon"), bounded), "bounded strength"),
        ("meat", "Omega", slope((name, "Omega, homoskedastic"), large), "homoskedasticity assumed"),
    ]:
        section.claim(
            f"Theorem 4.3: the error of {name}'s {part}, slope in n",
            slope((name, key), large),
            **MIXED,
            control=control,
            control_is=why,
        )
    section.claim(
        f"Theorem 4.3: the mean of {name}'s Wald statistic",
        mean(large[name, "Wald"]),
        2,
        control=mean(large[name, "Wald, homoskedastic"]),
        control_is="the homoskedastic variance",
    )
section.claim(
    "Theorem 4.3: the mean of WCIV's Wald statistic for a nonlinear restriction",
    mean(large["WCIV", "nonlinear"]),
    1,
    control=mean(large["WCIV", "nonlinear, homoskedastic"]),
    control_is="the homoskedastic variance",
)
section.claim(
    "Our standard error for the intercept: the mean of its squared t-statistic",
    mean(large["WCIV", "intercept"]),
    1,
    control=mean(large["WCIV", "intercept, slopes known"]),
    control_is="ignoring the slopes' error",
    kind="addition",
)

# %% [markdown]
# ## The answer, and its limits
#
# The three theorems hold for WCIV and WCIVF in the regime that they are about: heteroskedastic errors, and one regressor
# nearly weak beside a strong one.
#
# They do not cover instruments so weak that $r_n$ stays bounded. There WCIV is neither consistent nor normal, and no one sample
# can tell us which case we are in. For a test that is valid at any strength, use `ivkit.anderson_rubin` or `ivkit.jackknife_ar`.
#
# We checked one design, with independent rows. [The appendix's lemmas](s9_lemmas.ipynb) supply the orders that the proofs use.
#
# ### Exercise: leave out three terms of the variance
#
# The paper's meat has four terms, and the last three only centre the instrument ([Section 2](s2_estimators.ipynb)). Suppose
# that a program keeps the first alone. Predict whether its standard errors are too large or too small, and whether a test with
# normal $X$ would notice. Then try normal and exponential $X$.

# %% [markdown] tags=["solution"]
# The meat is a weighted sum of the squared instrument, so an instrument whose mean is not zero inflates it. For a symmetric $X$ and
# a linear first stage that mean is about zero already, and the bug hides.

# %% tags=["solution"]
rng = np.random.default_rng(seed)
for law, x in {
    "normal": rng.standard_normal(1000),
    "exponential": rng.exponential(size=1000),
}.items():
    Y, e = x - x.mean() + rng.standard_normal(1000), rng.standard_normal(1000)
    h = -np.abs(x[:, None] - x) @ (Y - Y.mean())
    inflation = np.linalg.norm(e * h) / np.linalg.norm(e * (h - h.mean()))
    say(f"With {law} $X$, the standard error is {inflation:.2f} times the right one.")

# %%
section.close()
