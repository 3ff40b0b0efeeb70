# %% [markdown]
# # A primer: what goes wrong with weak and many instruments?
#
# Instrumental variables promise to repair a regression whose regressor is tangled up with its error. The promise is about
# very large samples. In the samples that we have, it can fail in two ways: the instruments may be too *weak*, or too *many*.
#
# This primer shows both failures in a world that we simulate, so that the truth is known. It then builds the remedies from
# which the book's five papers start. You need to know ordinary least squares (OLS) in matrix form and to read a little NumPy.
# A [glossary](#glossary) closes the page.

# %% tags=["parameters"]
reps = 500  # paper: 3_000
seed = 1

# %%
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy import ndarray as Array
from numpy.random import Generator
from scipy import stats

import ivkit
from ivkit.montecarlo import replicate
from ivkit.workbook import figure, say, show

# %% [markdown]
# ## Endogeneity: why OLS fails
#
# Let $y$ be a log wage and $x$ years of schooling, both measured from their means. We want the effect $\beta$ in
#
# $$y = \beta x + u .$$
#
# The error $u$ holds everything else that moves wages, such as ability. If able people also stay longer in school, $x$ and $u$
# are correlated. Such a regressor is called *endogenous*, and OLS gives schooling the credit for ability. As the sample grows,
#
# $$\hat\beta_{\text{OLS}} \to \beta + \frac{\operatorname{cov}(x, u)}{\operatorname{var}(x)} .$$
#
# An *instrument* is a variable that moves $x$ and is unrelated to $u$. Growing up near a college is a classic one. Put $K$
# instruments in the columns of $Z$. The equation that says how they move $x$ is the *first stage*:
#
# $$x = Z\pi + v .$$
#
# Here $\pi$ holds the instruments' effects, and the noise $v$ is everything else that moves schooling, ability included.
#
# The function below draws $n$ people from this world, with $\beta = 1$ and errors of variance one. Its `rho`, or $\rho$, is the correlation
# of $u$ with $v$, and so the source of the endogeneity. Its `strength` sets the size of $\pi$, in units that we explain shortly.


# %%
def draw(rng: Generator, strength: float, K: int = 1, n: int = 200, rho: float = 0.8) -> tuple:
    Z = rng.standard_normal((n, K))
    v, noise = rng.standard_normal((2, n))
    u = rho * v + np.sqrt(1 - rho**2) * noise
    pi = np.full(K, np.sqrt(strength / (n * K)))
    x = Z @ pi + v
    return x + u, x, Z


# %% [markdown]
# ## How an instrument repairs it
#
# The part $Z\pi$ of $x$ has nothing to do with $u$. *Two-stage least squares* (2SLS) estimates that part and uses it alone.
# First regress $x$ on $Z$ and keep the fitted values $\hat x = Px$, where $P = Z(Z'Z)^{-1}Z'$ is the *projection* on the
# instruments. Then regress $y$ on $\hat x$. Since $\hat x'\hat x = \hat x'x$ and $y = \beta x + u$, the slope is
#
# $$\hat\beta_{\text{2SLS}} = \frac{\hat x' y}{\hat x' x} = \beta + \frac{x'Pu}{x'Px} .$$
#
# Every estimator on this page has the form $w'y / w'x$ for some vector $w$, and works if $w$ moves with $x$ but not with $u$.
# OLS takes $w = x$, and 2SLS takes $w = \hat x$.


# %% tags=["nbval-check-output"]
def fitted(x: Array, Z: Array) -> Array:
    return Z @ np.linalg.solve(Z.T @ Z, Z.T @ x)


def slope(y: Array, x: Array, w: Array) -> float:
    return w @ y / (w @ x)


y, x, Z = draw(np.random.default_rng(seed), strength=400, n=1000)
model = ivkit.Model(y, x, Z, intercept=False)
assert np.isclose(slope(y, x, fitted(x, Z)), ivkit.tsls(model).params.iloc[0])
print(f"OLS {slope(y, x, x):.2f}, 2SLS {slope(y, x, fitted(x, Z)):.2f}, truth 1")

# %%
groups = pd.DataFrame({"x": x, "y": y}).groupby(pd.qcut(Z[:, 0], 8, labels=False)).mean()
fig, (left, right) = figure(1, 2, sharex=True, sharey=True)
ends = np.array([-3.0, 3.0])
for ax in (left, right):
    ax.plot(x, y, ".", color="C7", markersize=2, alpha=0.6 if ax is left else 0.2)
    ax.plot(ends, ends, "k--", linewidth=1, label="the true effect")
left.plot(ends, slope(y, x, x) * ends, color="C1", label="OLS")
right.plot(ends, slope(y, x, fitted(x, Z)) * ends, color="C0", label="2SLS")
right.plot(groups["x"], groups["y"], "o", color="C0", markeredgecolor="white", markersize=6)
left.set(title="Comparing people", xlabel="schooling, $x$", ylabel="wage, $y$")
right.set(title="Comparing groups formed by the instrument", xlabel="schooling, $x$")
left.legend()
right.legend()
show(
    fig,
    "One sample, twice. The large dots are the means of eight groups, sorted by the instrument.",
)

# %% [markdown]
# On the left, people with more schooling also have more ability, so the cloud is too steep. On the right, the groups differ in
# schooling but not in average ability, so their means lie along the true line.
#
# ## Weak instruments and the concentration parameter
#
# The right-hand picture works because the groups are spread out. If the instrument barely moved $x$, they would huddle in the
# middle, and a line through them could point anywhere. The *concentration parameter* measures the spread. It is the variation
# in $x$ that the instruments truly explain, in units of the first stage's noise:
#
# $$\mu^2 = \frac{\pi'Z'Z\pi}{\operatorname{var}(v)} .$$
#
# Our `strength` is its expected value. It plays the part that the sample size plays for OLS: a million rows with a tiny $\pi$
# are still a small sample. We cannot observe $\mu^2$, but the $F$ statistic of the first stage averages about $1 + \mu^2/K$.
#
# To see what $\mu^2$ does, we draw many samples and estimate $\beta$ in each. We also record whether the usual 95% interval,
# the estimate plus or minus 1.96 standard errors, *covers* the truth. The standard error is that of OLS on $\hat x$, but with the
# residuals $y - \hat\beta x$.


# %%
def f_statistic(a: Array, Z: Array) -> float:
    """The F statistic of a regression of `a` on Z."""
    (n, K), explained = Z.shape, a @ fitted(a, Z)
    return (explained / K) / ((a @ a - explained) / (n - K))


def two_stages(y: Array, x: Array, Z: Array) -> dict:
    w = fitted(x, Z)
    estimate = slope(y, x, w)
    std_error = np.std(y - estimate * x) / np.sqrt(w @ w)
    return {
        "OLS": slope(y, x, x),
        "2SLS": estimate,
        "covers": abs(estimate - 1) < 1.96 * std_error,
    }


def study(measure: Callable, strength: float, **design: float) -> pd.DataFrame:
    """One row for each of `reps` samples, with what `measure` finds in it."""
    return pd.DataFrame(replicate(lambda rng: measure(*draw(rng, strength, **design)), reps, seed))


single = {strength: study(two_stages, strength) for strength in (60, 6, 0.5)}


# %%
def histograms(ax: Axes, draws: pd.DataFrame, colours: dict, title: str) -> None:
    """Shares of all the draws, so that estimates beyond the axis leave less area on it."""
    edges = np.linspace(-0.3, 2.3, 48)
    for name, colour in colours.items():
        share = np.histogram(draws[name], edges)[0] / len(draws)
        ax.stairs(share, edges, fill=True, color=colour, alpha=0.3, linewidth=0)
        ax.stairs(share, edges, color=colour, linewidth=1.3, label=name)
    ax.axvline(1, color="k", linestyle="--", linewidth=1)
    ticks = {0: "0", 1: "truth"}
    if "OLS" in draws:
        ax.axvline(draws["OLS"].median(), color="C1", linewidth=1.3)
        ticks[draws["OLS"].median()] = "OLS"
    ax.set_xticks(list(ticks), ticks.values())
    ax.set(title=title, yticks=[], xlim=(-0.3, 2.3))
    ax.spines["left"].set_visible(False)
    ax.grid(False)


fig, axes = figure(1, 3, height=2.3, sharey=True)
for ax, (strength, draws) in zip(axes, single.items(), strict=True):
    histograms(ax, draws, {"2SLS": "C0"}, rf"$\mu^2 = {strength}$")
show(fig, f"2SLS in {reps:,} samples, with one instrument. The orange line is the median of OLS.")
strong, _, weak = single.values()
say(rf"""
With a strong instrument, 2SLS is bell-shaped around the truth, and its interval covers in {strong["covers"].mean():.0%} of samples.
As $\mu^2$ falls, the denominator $\hat x'x$ is mostly noise. The estimates scatter, and their centre drifts towards OLS. In the last
panel the median is {weak["2SLS"].median():.2f}, and the "95%" interval covers in {weak["covers"].mean():.0%} of samples.
""")

# %% [markdown]
# ### A test that stays honest
#
# No estimator can find information that is not there. But a test can admit as much. Anderson and Rubin's idea is to try a
# value $b$ and form $y - bx$. If $b$ is the truth, this is $u$, which the instruments cannot predict. So regress it on $Z$, and
# reject $b$ if the $F$ statistic is large.
#
# The test never uses $\hat x$, so it is valid however weak the first stage is. The values that are not rejected make a
# *confidence set*, which covers the truth whenever the test accepts $b = 1$.


# %%
def tests(y: Array, x: Array, Z: Array) -> dict:
    accepts = f_statistic(y - 1 * x, Z) < critical
    return {"first-stage F": f_statistic(x, Z), "Anderson-Rubin covers": accepts}


critical = stats.f.ppf(0.95, 1, 200 - 1)
table = pd.DataFrame({strength: study(tests, strength).mean() for strength in single}).T

# %%
table.insert(1, "usual interval covers", [draws["covers"].mean() for draws in single.values()])
show(
    table.rename(index="μ² = {:g}".format),
    "Means over the samples. Coverage should be 0.95. The rows share their random draws, so the last column, which does "
    f"not depend on the strength, repeats. Simulation error is about {np.sqrt(0.95 * 0.05 / reps):.3f} there.",
    digits=2,
)

# %% [markdown]
# ## The bias from many instruments
#
# If one instrument is weak, why not add more? Because the first stage then *overfits*. Each instrument fits a little of the
# noise $v$ by chance, and $v$ is the part of $x$ that is correlated with $u$. With as many instruments as rows the fit is perfect,
# $\hat x = x$, and 2SLS is OLS.
#
# We can say how fast this happens. The error of 2SLS is $x'Pu / x'Px$. The numerator averages the same as $v'Pu$, which is $\rho$
# times the sum of $P$'s diagonal. For a projection on $K$ columns that sum is $K$.
#
# The denominator averages $\mu^2$ from $Z\pi$ and, in the same way, $K$ from $v$. So
#
# $$\text{bias of 2SLS} \approx \frac{K\rho}{\mu^2 + K} .$$
#
# What counts is the strength *per instrument*. Below we hold the total at $\mu^2 = 60$, which was ample for one instrument, and
# spread it over more and more.

# %%
counts = np.array([1, 3, 10, 20, 40, 60])
many = {K: study(two_stages, 60, K=K) for K in counts}
fig, (left, right) = figure(1, 2, height=2.6)
grid = np.arange(1, 61)
left.plot(counts, [d["OLS"].median() - 1 for d in many.values()], color="C1", label="OLS")
left.plot(grid, grid * 0.8 / (60 + grid), color="C0", linewidth=1, label="the formula")
left.plot(counts, [d["2SLS"].median() - 1 for d in many.values()], "o", color="C0", label="2SLS")
left.set(title="Median bias", xlabel="instruments, $K$")
left.legend(loc="lower right")
right.plot(counts, [d["covers"].mean() for d in many.values()], "o-")
right.axhline(0.95, color="k", linestyle="--", linewidth=1)
right.set(title="Coverage of the 95% interval", xlabel="instruments, $K$", ylim=(-0.03, 1.03))
show(fig, "2SLS with the same total strength, shared among more instruments.")
say(f"""
This failure is worse than the last, because it is silent. A weak instrument usually gives a wide interval, which warns us. Many
instruments give a narrow one in the wrong place: with 40 of them it covers the truth in {many[40]["covers"].mean():.0%} of samples.
""")

# %% [markdown]
# ## The jackknife: leave yourself out
#
# Write the troublesome numerator as a sum over pairs of people, $i$ and $j$:
#
# $$x'Pu = \sum_i P_{ii}\, x_i u_i + \sum_{i \ne j} P_{ij}\, x_i u_j .$$
#
# One person's schooling is unrelated to another's ability, so the second sum has mean zero. All the bias is in the first, where
# people meet their own errors. The weight $P_{ii}$, which person $i$ has in their own fitted value, is called their *leverage*.
#
# So drop those terms, and predict each person's $x$ from the *other* people alone: $w_i = \hat x_i - P_{ii} x_i$. Leaving out
# one row at a time is called the *jackknife*, and this is the jackknife IV estimator, JIVE.


# %%
def jackknife(y: Array, x: Array, Z: Array) -> dict:
    leverage = np.sum((Z @ np.linalg.inv(Z.T @ Z)) * Z, axis=1)  # the diagonal of P
    return {"jackknife": slope(y, x, fitted(x, Z) - leverage * x)}


y, x, Z = draw(np.random.default_rng(seed), strength=60, K=40)
model = ivkit.Model(y, x, Z, intercept=False)
assert np.isclose(jackknife(y, x, Z)["jackknife"], ivkit.jive(model).params.iloc[0])

# %% [markdown]
# Here is the story so far in one picture.

# %% tags=["cover"]
cured = many[40].join(study(jackknife, 60, K=40))
panels = {"One strong instrument": strong, "One weak instrument": weak, "Forty weak ones": cured}
fig, axes = figure(1, 3, height=2.35, sharey=True)
for ax, (title, draws) in zip(axes, panels.items(), strict=True):
    colours = {"2SLS": "C0"} | ({"jackknife": "C2"} if draws is cured else {})
    histograms(ax, draws, colours, title)
    ax.set_xlabel(f"2SLS's 95% interval covers: {draws['covers'].mean():.0%}")
    ax.legend(loc="upper left", handlelength=1)
fig.get_layout_engine().set(wspace=0.06)
show(
    fig,
    f"Estimates of one effect in {reps:,} simulated samples of 200 rows. OLS, shown by its median, is biased. "
    "2SLS is centred on the truth with a strong instrument, scatters with a weak one, and is pulled "
    "towards OLS by many. The jackknife removes that pull, at the price of a wider spread.",
)

# %% [markdown]
# ### Older cures: LIML and its relatives
#
# The jackknife subtracts a different share of $x$ in each row. Older cures subtract one share from all, $w = \hat x - \lambda x$, and
# differ in how they choose $\lambda$.
#
# - *Bias-corrected 2SLS* takes the mean leverage, $K/n$.
# - *LIML* (limited-information maximum likelihood) regresses $y - bx$ on $Z$, and takes the least $R^2$ that any $b$ gives. At the
#   true $b$ the instruments fit only by chance, so this measures their overfitting.
# - *Fuller's* estimator lowers LIML's $\lambda$ a little, which makes wild estimates rarer.
#
# One $\lambda$ for all is right if the errors behave alike in every row. An error variance that differs between rows is
# called *heteroskedasticity*. If it moves in step with the leverage, only the jackknife removes the bias. HLIM and HFUL
# are jackknifed versions of LIML and Fuller. [Another guide](choosing_an_estimator.ipynb) races them all.
#
# ## Conditional moments: where many instruments come from
#
# So far we asked only that an instrument $z$ be uncorrelated with $u$. That statement, $E[zu] = 0$, is a *moment condition*. The argument for an
# instrument usually gives more: whatever the value of $z$, the error averages zero. This is a *conditional* moment restriction,
# and it makes every function of $z$ an instrument:
#
# $$E[u \mid z] = 0 \quad\text{implies}\quad E[f(z)\, u] = 0 \ \text{ for every } f .$$
#
# The choice of $f$ matters. With errors of constant variance the best is $E[x \mid z]$, the true first stage, which we do not
# know. Suppose that it is a parabola. Then $z$ itself is a useless instrument, though $z$ says a great deal about $x$.
#
# We compare it with the right function, $z^2 - 1$, and with WCIV (weighted continuum of instrumental variables), which uses every
# function at once.


# %%
def curved(rng: Generator) -> tuple:
    z, v, noise = rng.standard_normal((3, 200))
    x = 0.5 * (z**2 - 1) + v
    return x + 0.8 * v + 0.6 * noise, x, z


def three_choices(rng: Generator) -> dict:
    y, x, z = curved(rng)
    return {
        "$z$": slope(y, x, z),
        "$z^2 - 1$": slope(y, x, z**2 - 1),
        "every function": ivkit.wciv(ivkit.Model(y, x, z)).params.iloc[-1],
    }


choices = pd.DataFrame(replicate(three_choices, reps // 2, seed))

# %%
y, x, z = curved(np.random.default_rng(seed))
fig, (left, right) = figure(1, 2, height=2.7)
grid = np.linspace(z.min(), z.max())
left.plot(z, x, ".", color="C7", markersize=3)
left.plot(grid, np.polyval(np.polyfit(z, x, 1), grid), color="C0", label="the best line")
left.plot(grid, 0.5 * (grid**2 - 1), color="C3", label=r"$E[x \mid z]$")
left.set(title="A first stage that a line cannot see", xlabel="$z$", ylabel="$x$")
left.legend(loc="upper center")
histograms(right, choices, dict(zip(choices, ["C0", "C3", "C2"], strict=True)), "Estimates")
right.legend(loc="upper right", title="instrument")
show(fig, "The linear instrument fails. WCIV, which uses every function of z, needs no hint.")

# %% [markdown]
# Here is the dilemma. Choose few functions, and we may miss the first stage, which leaves the instruments weak. Choose many,
# and we overfit it. The green histogram is one way out, and the first of the book's five papers.
#
# ## The five papers' questions
#
# | paper | its question | its idea |
# |---|---|---|
# | [Velasco and Wang](../velasco_wang/s2_estimators.ipynb) | Can we use every function of $z$ at once? | Replace $P$ by a matrix of distances between rows, and correct it as LIML does. |
# | [Cho and Phillips](../cho_phillips/s2_kernels.ipynb) | Can we have as many instruments as rows? | Use only smooth sums of neighbouring instruments, in which the noise averages out. |
# | [Kuersteiner and Okui](../kuersteiner_okui/s2_estimators.ipynb) | How many instruments should we keep? | Do not choose. Average small and large first stages, trading bias against variance. |
# | [Hsu and Kuan](../hsu_kuan/s2_identification.ipynb) | In a nonlinear model, can a few instruments point to a wrong answer? | They can. Use a family of them so rich that only the truth fits them all. |
# | [Cai and Li](../cai_li/s2_2_estimator.ipynb) | What if the effect varies, with age for instance, and the instrument is weak? | Estimate a curve, by running the second stage in a moving window. |
#
# All of them take the instruments' validity as given, and so did we. The third exercise shows what that is worth. To meet real
# data first, go on to [what a year of school is worth](start_here.ipynb).
#
# ## Exercises
#
# Write your prediction down before you run anything, and before you open the solution.
#
# ### Exercise 1: reverse the endogeneity
#
# Keep $\mu^2 = 60$ and $K = 40$, and set $\rho = -0.4$. Predict the medians of OLS, 2SLS and the jackknife, with numbers. It helps
# that $\operatorname{var}(x) = 1 + \mu^2/n$. Then check with `study`.

# %% tags=["solution"]
found = study(two_stages, 60, K=40, rho=-0.4).join(study(jackknife, 60, K=40, rho=-0.4))
predicted = {"OLS": 1 - 0.4 / (1 + 60 / 200), "2SLS": 1 - 40 * 0.4 / (60 + 40), "jackknife": 1}
table = pd.DataFrame({"predicted": predicted, "simulated": found[list(predicted)].median()})
assert np.allclose(table["predicted"], table["simulated"], atol=0.02 + 1 / np.sqrt(reps))
show(table, "Median estimates of an effect of one.", digits=2)

# %% [markdown] tags=["solution"]
# Both biases change sign and halve. Many instruments do not push 2SLS upwards as such. They push it towards OLS.

# %% [markdown]
# ### Exercise 2: collect more data
#
# With $K = 20$ and $\mu^2 = 20$, go from 200 rows to 800 in two ways. First keep $\pi$ as it is. Then shrink $\pi$, so that
# $\mu^2$ stays at 20. Predict the bias of 2SLS in each case.

# %% tags=["solution"]
cases = {"200 rows": (200, 20), "800 rows, same π": (800, 80), "800 rows, same μ²": (800, 20)}
rows = {
    case: {
        "predicted": 20 * 0.8 / (strength + 20),
        "simulated": study(two_stages, strength, K=20, n=n)["2SLS"].median() - 1,
    }
    for case, (n, strength) in cases.items()
}
show(pd.DataFrame(rows).T, "The median bias of 2SLS.", digits=2)

# %% [markdown] tags=["solution"]
# With the same $\pi$, four times the rows give four times the $\mu^2$, and the bias falls. With the same $\mu^2$ they do
# nothing. This is why theorists let $\pi$ shrink as $n$ grows: it keeps a large sample as hard as the one in hand.

# %% [markdown]
# ### Exercise 3: spoil the instrument a little
#
# Let a single instrument touch wages directly, so that $y = x + 0.05 z + u$. Take 2,000 rows, with $\pi = 0.5$ and then
# $\pi = 0.1$. Predict the bias of 2SLS for each. Does the first-stage $F$ warn you?


# %% tags=["solution"]
def spoiled(y: Array, x: Array, Z: Array) -> dict:
    return {"bias": slope(y + 0.05 * Z[:, 0], x, Z[:, 0]) - 1, "first-stage F": f_statistic(x, Z)}


rows = {f"π = {pi}": study(spoiled, 2000 * pi**2, n=2000).median() for pi in (0.5, 0.1)}
show(pd.DataFrame(rows).T, "Medians over the samples.", digits=2)

# %% [markdown] tags=["solution"]
# The estimator divides the instrument's effect on $y$ by its effect on $x$, so the bias is $0.05/\pi$. A weak instrument magnifies
# a small flaw. The $F$ statistic never looks at $y$ and gives no warning, and more rows would not help.

# %% [markdown]
# ### Exercise 4: split the sample
#
# Another way to keep people out of their own first stage is to estimate $\pi$ on half of the rows and use it on the other half.
# Write this estimator. With $\mu^2 = 60$ and $K = 40$, predict how its bias and its spread compare with the jackknife's.


# %% tags=["solution"]
def split_sample(y: Array, x: Array, Z: Array) -> dict:
    half = len(y) // 2
    pi = np.linalg.solve(Z[:half].T @ Z[:half], Z[:half].T @ x[:half])
    return {"split sample": slope(y[half:], x[half:], Z[half:] @ pi)}


found = cured[["2SLS", "jackknife"]].join(study(split_sample, 60, K=40))
spread = found.quantile(0.75) - found.quantile(0.25)
table = pd.DataFrame({"median bias": found.median() - 1, "interquartile range": spread})
show(table, "Three estimators on the same samples.", digits=2)

# %% [markdown] tags=["solution"]
# Splitting removes the bias too, since no one meets their own error. But each stage sees only half of the data, so the
# estimates spread more. The jackknife is the thriftiest split: each row against all the others.

# %% [markdown]
# ### Exercise 5: use a worthless instrument
#
# Set $\mu^2 = 0$, so that the data say nothing about $\beta$. The Anderson-Rubin set must still cover the truth in 95% of samples,
# whatever the truth is. Predict what it usually looks like. Then put a draw in an `ivkit.Model`, and print
# `ivkit.anderson_rubin(model, cov="unadjusted").confidence_set()`. That `cov` assumes a constant variance, as we did.

# %% tags=["solution"]
rng = np.random.default_rng(seed)
for _ in range(4):
    model = ivkit.Model(*draw(rng, strength=0), intercept=False)
    print(ivkit.anderson_rubin(model, cov="unadjusted").confidence_set())
unbounded = (study(tests, 0)["first-stage F"] < critical).mean()

# %% tags=["solution", "hide-input"]
say(f"""
For a huge $b$, $y - bx$ is nearly a multiple of $x$, so testing $b$ is testing the first stage. The set is therefore unbounded
whenever the first stage is not significant, here in {unbounded:.0%} of samples. That is the honest answer: we do not know.
""")

# %% [markdown]
# ## Notation
#
# Each chapter keeps its paper's symbols, so that you can read the two side by side. This table translates.
#
# | | this primer | Velasco, Wang | Cho, Phillips | Kuersteiner, Okui | Hsu, Kuan | Cai, Li |
# |---|---|---|---|---|---|---|
# | rows | $n$ | $n$ | $n$ | $N$ | $T$ | $n$ |
# | outcome | $y$ | $y$ | $y$ | $y$ | in $Y$ | $y$ |
# | endogenous regressors | $x$ | $Y$ | $x$ or $X$ | $x$ or $X$ | in $Y$ | $x$ |
# | instruments | $Z$ | functions of $X$ | $Z$ | $Z$ | $\varphi_k(X)$ | $z_2$ |
# | how many | $K$ | a continuum | $s$ | $M$ | $2K + 1$ for one $X$ | fixed |
# | effect | $\beta$ | $\beta$ | $\theta$ | $\beta$ | $\theta$ | $g_1(z_1)$ |
# | error | $u$ | $\varepsilon$ | $u$ | $\epsilon$ | $h(Y, \theta)$ | $u$ |
# | weight on pairs of rows | $P$ | $D$ | $ZKZ'$ | $P(W)$ | $W$ | $P$, then a window |
# | what you choose | $Z$ | Fuller's $C$ | kernel $K$ | weights $W$ | order $K$ | bandwidth $h$ |
#
# Some letters change their meaning.
#
# - $X$ is the regressor in two papers, and the source of the instruments in two others.
# - $K$ is a matrix for Cho and Phillips, the vector $(1, \dots, M)'$ for Kuersteiner and Okui, and a cut-off for Hsu and Kuan.
# - Kuersteiner and Okui's $u$ is our $v$. Cho and Phillips's $P$ is no projection, but $Z'x/n$.
#
# ## Glossary
#
# | term | meaning |
# |---|---|
# | **2SLS** | Two-stage least squares: regress $x$ on the instruments, then $y$ on the fitted values. |
# | **Anderson-Rubin test** | A test of one value of $\beta$ that is valid however weak the instruments are. |
# | **Bandwidth** | The half-width of the window within which a local estimate is made. |
# | **Concentration parameter** | $\mu^2$, the variation in $x$ that the instruments explain, over the variance of the first stage's noise. |
# | **Conditional moment restriction** | $E[u \mid z] = 0$. It makes every function of $z$ an instrument, so there is a *continuum* of them. |
# | **Consistent** | Closing in on the truth as the sample grows. A consistent estimator can be biased in every finite sample. |
# | **Control** | An exogenous regressor. *Partialling it out* replaces each other variable by its residual from a regression on the controls. |
# | **Coverage** | The share of samples in which an interval holds the truth. |
# | **Endogenous, exogenous** | Correlated with the error, and not. |
# | **First stage** | The regression of the endogenous regressor on the instruments and controls. |
# | **GMM** | The generalised method of moments: choose the parameters that bring a weighted sum of squared sample moments closest to zero. |
# | **Heteroskedasticity** | An error variance that differs between rows. *Robust* standard errors allow for it. |
# | **Identified** | Only one value of the parameter fits the population. *Over-identified*: there are more instruments than endogenous regressors. |
# | **Instrument** | A variable that moves $x$ (it is *relevant*) and is unrelated to the error (it is *valid*). |
# | **Jackknife** | Leaving each row out of its own fitted value, as JIVE, HLIM and HFUL do. |
# | **k-class** | The estimators with $w = \hat x - \lambda x$, up to scale: OLS, 2SLS, LIML, Fuller's and bias-corrected 2SLS. |
# | **Kernel** | A function that weights a pair of points, usually by how close they are. |
# | **Leverage** | $P_{ii}$, the weight of a row in its own fitted value. |
# | **Median bias** | The median estimate less the truth. Many IV estimators have tails so heavy that their mean does not exist. |
# | **Moment condition** | A statement that something has mean zero at the true parameter, such as $E[zu] = 0$. |
# | **Monte Carlo error** | The standard error of a simulated number, which comes from drawing finitely many samples, or *replications*. |
# | **Negative control** | A case built so that a check must fail. It shows that the check can. |
# | **Size, power** | How often a test rejects a true hypothesis, and a false one. |
# | **Weak instruments** | Those with so small a $\mu^2$ for their number that the usual normal approximation misleads. |
