# %% [markdown]
# # Section 2.3: how weak can the instrument be?
#
# In a linear model, a first stage of size $n^{-1/2}$ in a sample of $n$ leaves two-stage least squares (2SLS)
# inconsistent, but at least its distribution
# settles down. Cai and Li find that a [functional coefficient](s2_2_estimator.ipynb) fares worse: its estimate
# spreads without limit.
#
# The reason is the window. Its half-width $h$ must shrink as $n$ grows, so it holds a shrinking share of a
# first stage that was only just strong enough. We check the paper's Theorem 1 and its three corollaries in its own
# design.

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 800
large_nobs = 4000  # paper: 10_000

# %%
import numpy as np
import pandas as pd
from scipy import stats

import ivkit
from ivkit import montecarlo
from ivkit.montecarlo import Estimate
from ivkit.papers.cai_li import designs, theory
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% [markdown]
# ## Nearly weak instruments
#
# The model is $y = g_0(z_1) + g_1(z_1)\, x + u$ with $x = n^{-\alpha} C' z + v$, and we estimate both curves at
# $z_1 = s$. The paper calls an instrument *nearly weak* when $\alpha < 1/2$. Theorem 1 (i) is then the usual result for a
# local linear fit, except that the endogenous coefficient is slower by $n^\alpha$.
#
# Three constants of the kernel $K$ enter: $\mu_2 = \int t^2 K = 1/5$, $\nu_0 = \int K^2 = 3/5$ and
# $\nu_2 = \int t^2 K^2 = 3/35$. Fitting a straight line to a curve $g$ leaves the *smoothing bias* $h^2 \mu_2 g''/2$.
#
# Remove that bias, and multiply the error of $\hat g_0$ by $\sqrt{nh}$ and that of $\hat g_1$ by $n^{1/2 - \alpha} \sqrt h$.
# The two are then jointly normal, with covariance
#
# $$
# \frac{\nu_0\, \sigma^2(s)}{f(s)}\, \Omega(s)^{-1}, \qquad
# \Omega(s) = \begin{pmatrix} 1 & 2s \\ 2s & 4s^2 + 27 \end{pmatrix}.
# $$
#
# Here $\Omega$ holds the second moments of $(1, C'z)$ given $z_1 = s$, $C = (2, -3)'$, and $z_1$ has the density $f = 1/6$.
# The error variance $\sigma^2(s) = 1 + 1.6 g_1 + g_1^2$ is that of $u + g_1 v$, because the second stage regresses on $\hat x$.
#
# The fit also estimates each curve's slope. The slopes, times $h$, are independent of the levels, and have
# $\nu_2 / (\mu_2^2 \nu_0) = 25/7$ times their variance.

# %% tags=["nbval-check-output"]
s, h, nobs, alpha = 1.5, 0.4, 2000, 0.2
g1 = designs.truth(s)[1]
levels = 3.6 * (1 + 1.6 * g1 + g1**2) * np.linalg.inv([[1, 2 * s], [2 * s, 4 * s**2 + 27]])
limit = np.kron(np.diag([1, 25 / 7]), levels)
assert np.allclose(limit, theory.limit_covariance(s))
print("limiting standard deviations:", np.sqrt(limit.diagonal()).round(2))


# %% [markdown]
# Each check needs a *negative control*, which must fail it. Ours are three other estimators that a programmer might
# write by mistake: IV inside the window, a normal kernel with standard deviation $h$, and no first stage at all.


# %%
def mistaken(sample: designs.Sample, alpha: float, h: float, s: float, mistake: str) -> np.ndarray:
    """The errors of the levels and slopes, scaled as the theorem scales the right estimator's."""
    rows = abs(sample.z1 - s) < h * (3 if mistake == "normal kernel" else 1)
    d, x, x_hat = (sample.z1[rows] - s) / h, sample.x[rows], sample.fitted()[rows]
    weights = np.exp(-(d**2) / 2) if mistake == "normal kernel" else 1 - d**2
    pair = {"IV": (x_hat, x), "normal kernel": (x_hat, x_hat), "no first stage": (x, x)}[mistake]
    left, right = (np.array([np.ones_like(d), column, d, d * column]) for column in pair)
    found = np.linalg.solve(left * weights @ right.T, left * weights @ sample.y[rows])
    error = found - np.r_[designs.truth(s), h * designs.truth(s, 1)]
    return np.sqrt(len(sample.y) * h) * error / theory.weakness(len(sample.y), alpha)


def nearly_weak(rng: np.random.Generator) -> tuple:
    sample = designs.draw(rng, nobs, alpha)
    fit = designs.fit(sample.model(), h, [s, 0, 3])
    right = fit.std_errors.to_numpy()[0]
    wrong = theory.structural_std_error(sample, h, s)
    scale = np.sqrt(nobs * h) / np.array([1, nobs**alpha, nobs**alpha])
    others = (mistaken(sample, alpha, h, s, mistake) for mistake in ("IV", "normal kernel"))
    return theory.scaled_errors(fit, alpha), np.r_[right, wrong] * scale, *others


runs = montecarlo.replicate(nearly_weak, reps, (seed, "nearly weak"))
errors, std_errors, by_iv, by_normal = map(np.array, zip(*runs, strict=True))
at_s, at_zero, at_edge = errors.transpose(1, 0, 2)

# %%
names = ["$g_0$", "$g_1$", "slope of $g_0$", "slope of $g_1$"]
fig, axes = figure(1, 4, height=2.2, sharex=True, sharey=True)
normal = stats.norm.ppf((np.arange(reps) + 0.5) / reps)
for ax, name, draws, variance in zip(axes, names, at_s.T, limit.diagonal(), strict=True):
    ax.axline((0, 0), slope=1, color="C6", lw=0.8)
    ax.plot(normal, np.sort(draws) / np.sqrt(variance), ".", ms=3)
    ax.set(title=name, xlabel="normal quantile")
axes[0].set_ylabel("error / limiting s.d.")
show(
    fig,
    f"Theorem 1 (i) at z1 = {s}, with n = {nobs:,} and h = {h}. Nothing is fitted to the draws.",
)


# %%
def mean_square(draws: np.ndarray) -> Estimate:
    """One, if the draws have the limit's mean and covariance."""
    return montecarlo.mean((draws @ np.linalg.inv(limit) * draws).mean(axis=1))


def correlation(a: np.ndarray, b: np.ndarray) -> Estimate:
    return montecarlo.bootstrap(lambda a, b: np.corrcoef(a, b)[0, 1], a, b)


def variance_ratio(a: np.ndarray, b: np.ndarray) -> Estimate:
    return montecarlo.bootstrap(lambda a, b: a.var() / b.var(), a, b)


# %%
section.claim(
    "Theorem 1 (i): levels and slopes, standardised by the limit, have unit mean square",
    mean_square(at_s),
    1,
    within=0.05,
    control=mean_square(by_iv),
    control_is="IV inside the window",
)
section.claim(
    "Theorem 1 (i): h times the slope of g1 has 25/7 times the variance of its level",
    variance_ratio(at_s[:, 3], at_s[:, 1]),
    25 / 7,
    within=0.2,
    control=variance_ratio(by_normal[:, 3], by_normal[:, 1]),
    control_is="a normal kernel",
)
section.claim(
    "Theorem 1 (i): the level and slope of g1 are uncorrelated",
    correlation(at_s[:, 1], at_s[:, 3]),
    0,
    within=0.06,
    control=correlation(at_edge[:, 1], at_edge[:, 3]),
    control_is="at the edge of the support",
)
section.claim(
    "Corollary 1 (i): the errors of g0 and g1 have correlation -2s / sqrt(27 + 4s^2)",
    correlation(at_s[:, 0], at_s[:, 1]),
    -2 * s / np.sqrt(27 + 4 * s**2),
    within=0.02,
    control=correlation(at_zero[:, 0], at_zero[:, 1]),
    control_is="at s = 0",
)
spread = montecarlo.variance(at_s[:, 1] / np.sqrt(limit[1, 1]))
section.claim(
    "Corollary 2 (i): the variance of g1 over its limit, at the rate n^(1/2 - alpha) sqrt(h)",
    spread,
    1,
    within=0.1,
    control=montecarlo.variance(by_iv[:, 1] / np.sqrt(limit[1, 1])),
    control_is="IV inside the window, whose error is u alone",
)
say(f"""The variance of $\\hat g_1$ is {spread:.2f} times its limit, with the Monte Carlo error in brackets.
    At a fixed $h$ we should expect a little less than one. The limit drops the error in the first-stage
    slopes, whose share is of order $h$, and that error cancels part of $g_1 v$.""")

# %% [markdown]
# ### Standard errors
#
# Corollary 3 allows the errors' variance to depend on $z$. Its sample version is White's robust formula, the
# *sandwich*, for the weighted regression in each window. That is `fit.std_errors`.
#
# Habit from 2SLS says to build the residuals from $x$ and not from $\hat x$.
# Here that is wrong, since it estimates the variance of $u$ and misses $g_1 v$.

# %%
covered = np.abs(at_s[:, [0, 1, 1]]) < stats.norm.ppf(0.975) * std_errors
coverage = [montecarlo.rate(column) for column in covered.T]
table = pd.DataFrame(
    {
        "limiting s.d.": np.sqrt(limit.diagonal()[[0, 1, 1]]),
        "simulated s.d.": at_s[:, [0, 1, 1]].std(axis=0),
        "median standard error": np.median(std_errors, axis=0),
        "95% coverage": [rate.value for rate in coverage],
    },
    index=["g0", "g1", "g1, residuals from x"],
)
show(table, "Scaled as in the theorem, with the smoothing bias removed.", digits=2)
for j in (0, 1):
    section.claim(
        f"Corollary 3: 95% sandwich intervals cover g{j}",
        coverage[j],
        0.95,
        within=0.02,
        control=coverage[2],
        control_is="residuals built from x, for g1",
    )

# %% [markdown]
# The paper's design has a constant variance, which does not test the sandwich. So we multiply both errors by
# $|z_2|/\sqrt 3$. Their average variance is unchanged, but Corollary 3 now multiplies that of $\hat g_1$ by
# $E z_2^4 / (E z_2^2)^2 = 9/5$.


# %%
def heteroskedastic(rng: np.random.Generator) -> float:
    _, x, z1, z2, u, v = designs.draw(rng, nobs, alpha)
    (g0, g1), size = designs.truth(z1).T, abs(z2) / np.sqrt(3)
    x = x - v + size * v
    model = ivkit.Model(g0 + g1 * x + size * u, x, z2, z1)
    return theory.scaled_errors(designs.fit(model, h, [s]), alpha)[0, 1]


uneven = np.array(montecarlo.replicate(heteroskedastic, reps, (seed, "heteroskedastic")))
inflation = montecarlo.variance(uneven / np.sqrt(limit[1, 1]))
section.claim(
    "Corollary 3, heteroskedastic errors: the variance of g1 over its homoskedastic limit",
    inflation,
    9 / 5,
    within=0.15,
    control=spread,
    control_is="homoskedastic errors",
)
say(f"The simulated factor is {inflation:.2f}.")

# %% [markdown]
# ## Weak instruments, and weaker
#
# From $\alpha = 1/2$ on, the noise in the first-stage slopes is as large as the slopes. The scaled estimate of
# $C$ tends to a random $D$, which is $C$ plus normal noise at $\alpha = 1/2$ and the noise alone beyond. Theorem
# 1 (ii) is part (i) with $D$ in the place of $C$ and $n^{1/2}$ in the place of $n^\alpha$. For $g_1$ the sample size
# then cancels:
#
# $$
# \sqrt h\, (\hat g_1 - g_1) \Rightarrow \sqrt{1.2\, \sigma^2(s)}\; \frac{N_1}{c + N_2 / \sqrt 3},
# $$
#
# with independent standard normals $N_1$ and $N_2$, $c = -3$ at $\alpha = 1/2$ and $c = 0$ beyond. As $h \to 0$, the error grows
# like $h^{-1/2}$. We call this limit the *ratio law*. Beyond $\alpha = 1/2$ it is Cauchy, so it has no mean.

# %%
narrow, points = 1.3 * large_nobs**-0.2, np.array([0, s])


def weak(rng: np.random.Generator) -> tuple:
    drawn, found = designs.draw(rng, large_nobs, 0), []
    g1, signal = designs.truth(drawn.z1)[:, 1], drawn.x - drawn.v
    for alpha in alphas:  # the three cases share their draws
        lost = (1 - large_nobs**-alpha) * signal
        sample = drawn._replace(x=drawn.x - lost, y=drawn.y - g1 * lost)
        found.append(theory.scaled_errors(designs.fit(sample.model(), narrow, points), alpha))
    return *found, mistaken(sample, alpha, narrow, 0, "no first stage")


alphas = (0.5, 0.7, 0.95)
*found, on_x = map(np.array, zip(*montecarlo.replicate(weak, reps, (seed, "weak")), strict=True))
simulated = dict(zip(alphas, found, strict=True))
at_half, beyond = (theory.limit_draws(0, signal, seed) for signal in (1, 0))
on_the_way = theory.limit_draws(0, large_nobs ** (0.5 - 0.7), seed)

# %%
fig, ax = figure()
shares = np.linspace(0.01, 0.99, 99)
for j, (alpha, draws) in enumerate(simulated.items()):
    ax.plot(np.quantile(abs(draws[:, 0, 1]), shares), shares, f"C{j}", label=f"α = {alpha}")
laws = [("limit at α = 1/2", at_half, "--"), ("limit beyond", beyond, "-")]
for label, law, style in [*laws, ("$c = -3n^{1/2 - 0.7}$", on_the_way, ":")]:
    ax.plot(np.quantile(abs(law[:, 1]), shares), shares, style, color="C6", lw=0.9, label=label)
ax.set(xscale="log", xlabel=r"$\sqrt{h}\,|\hat g_1(0) - g_1(0)|$", ylabel="share of samples below")
ax.legend()
show(
    fig, f"Simulated laws in colour and limits in black, for n = {large_nobs:,}, h = {narrow:.2f}."
)


# %%
def distance(draws: np.ndarray, law: np.ndarray) -> float:
    """The largest gap between the distribution functions of their absolute values."""
    return stats.ks_2samp(abs(draws), abs(law), method="asymp").statistic


def same_law(
    name: str, draws: np.ndarray, law: np.ndarray, control: float, control_is: str
) -> None:
    options = {"within": 0.03 + 2 / np.sqrt(reps), "control": control, "control_is": control_is}
    section.claim(name, distance(draws, law), 0, **options)


# %%
for alpha, law, other in [(0.5, at_half, beyond), (0.95, beyond, at_half)]:
    for j, name in [(1, "Corollary 2 (ii): g1"), (3, "Theorem 1 (ii): the slope of g1")]:
        name += f" has the ratio law at alpha = {alpha}"
        draws = simulated[alpha][:, 0, j]
        same_law(name, draws, law[:, j], distance(draws, other[:, j]), "the other case's limit")
name = "Corollary 2 (ii): g0 keeps the rate sqrt(nh) at alpha = 0.95"
control = distance(on_x[:, 0], beyond[:, 0])
same_law(name, simulated[0.95][:, 0, 0], beyond[:, 0], control, "no first stage")

tail, typical = np.quantile(abs(beyond[:, 1]), [0.8, 0.5])
gaussian = typical / stats.norm.ppf(0.75) * np.random.default_rng(seed).standard_normal(reps)
section.claim(
    "Theorem 1 (ii): a fifth of the errors of g1 pass the Cauchy limit's 80% point",
    montecarlo.rate(abs(simulated[0.95][:, 0, 1]) > tail),
    0.2,
    within=0.02,
    control=montecarlo.rate(abs(gaussian) > tail),
    control_is="a normal law with the same median",
)


def together(draws: np.ndarray) -> Estimate:
    return montecarlo.bootstrap(lambda a: np.corrcoef(np.log(abs(a.T)))[0, 1], draws[:, :2])


section.claim(
    "Corollary 1 (ii): away from s = 0, the log sizes of the two errors are correlated as in the limit",
    together(simulated[0.95][:, 1]),
    np.corrcoef(np.log(abs(theory.limit_draws(s, 0, seed)[:, :2].T)))[0, 1],
    within=0.03,
    control=together(simulated[0.5][:, 0]),
    control_is="alpha = 0.5 at s = 0",
)
say(f"""Both limits fit. The case $\\alpha = 0.7$ belongs with $0.95$ in theory, but gets there slowly: what is left
    of $c$ is $-3n^{{-0.2}} = {-3 * large_nobs**-0.2:.2f}$, comparable to the noise beside it. Its distribution
    function strays from the limit's by {distance(simulated[0.7][:, 0, 1], beyond[:, 1]):.2f}, and from the dotted law, which keeps that $c$, by
    {distance(simulated[0.7][:, 0, 1], on_the_way[:, 1]):.2f}.""")
section.departure(
    "Dimensions in Cai and Li's Section 2.3",
    """With $p$ endogenous regressors and $q$ instruments, we read the scaling matrices $H_1$ and $H_2$ with $I_p$
    where $I_{p+1}$ is printed, the normal vectors $Z_{ku}$ and $Z_{kvg}$ of Theorem 1 as having $2(q + 2)$
    entries, and the first-stage matrix $D^*$ as transposed where it leads a product in Corollaries 1 and 3. The products are not
    conformable otherwise, and the simulations agree with the limits read this way.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# ## The answer
#
# The first stage has to shrink more slowly than $(nh)^{-1/2}$. Then $\hat g_1$ is normal and its sandwich
# intervals cover, apart from the smoothing bias that we removed here and that a user must keep small by a
# narrow window. At $n^{-1/2}$ or below, $\hat g_1$ diverges. The intercept curve keeps its rate throughout,
# though away from $s = 0$ it takes on the heavy tails of $\hat g_1$.
#
# No single sample reveals $\alpha$, and the rule that the first-stage $F$ should exceed 10 is no guard: at $\alpha = 1/2$ this design
# has an expected $F$ near $1 + c^2 \operatorname{var}(z_2) = 28$ at every $n$. What counts is the strength inside a window, which
# `fit.strength` reports. These checks use one design, with normal errors.

# %%
section.close()
