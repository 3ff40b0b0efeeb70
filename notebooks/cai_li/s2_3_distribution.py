# %% [markdown]
# # Section 2.3: how weak can the instrument be?
#
# In a linear model, a first stage of size $n^{-1/2}$ in a sample of $n$ leaves two-stage least squares (2SLS)
# inconsistent, but at least its distribution
# settles down. Cai and Li find that a [functional coefficient](s2_2_estimator.ipynb) fares worse: its estimate
# spreads without limit. The reason is that a window of half-width $h$ holds a share of the sample that
# shrinks with $h$, and so holds a shrinking share of a strength that was only just finite. We check their
# Theorem 1 and its three corollaries in the paper's own design.

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 800
large_nobs = 4000  # paper: 10_000

# %%
import numpy as np
import pandas as pd
from scipy import stats

from ivkit import montecarlo
from ivkit.montecarlo import Estimate
from ivkit.papers.cai_li import designs, theory
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% [markdown]
# ## Nearly weak instruments
#
# The model is $y = g_0(z_1) + g_1(z_1)\, x + u$ with $x = n^{-\alpha} C' z + v$, and we estimate both curves at
# $z_1 = s$. With $\alpha < 1/2$, Theorem 1 (i) is the usual result for a local linear
# fit, except that the endogenous coefficient is slower by $n^\alpha$. Once the bias $h^2 \mu_2 g''/2$ is removed,
# the errors of $\hat g_0$ times $\sqrt{nh}$ and of $\hat g_1$ times $n^{1/2 - \alpha} \sqrt h$ are jointly normal, with
# covariance
#
# $$
# \frac{\nu_0\, \sigma^2(s)}{f(s)}\, \Omega(s)^{-1}, \qquad
# \Omega(s) = \begin{pmatrix} 1 & 2s \\ 2s & 4s^2 + 27 \end{pmatrix}.
# $$
#
# Here $\Omega$ holds the second moments of $(1, C'z)$ given $z_1 = s$, $C = (2, -3)'$, and $z_1$ has the density $f = 1/6$.
# The kernel $K$ has $\mu_2 = \int t^2 K = 1/5$, $\nu_0 = \int K^2 = 3/5$ and $\nu_2 = \int t^2 K^2 = 3/35$.
# The error variance $\sigma^2(s) = 1 + 1.6 g_1 + g_1^2$ is that of
# $u + g_1 v$, because the second stage regresses on $\hat x$. The slopes, times $h$, are independent of the levels,
# with $\nu_2 / (\mu_2^2 \nu_0) = 25/7$ times their variance.

# %% tags=["nbval-check-output"]
s, h, nobs, alpha = 1.5, 0.4, 2000, 0.2
g1 = designs.truth(s)[1]
levels = 3.6 * (1 + 1.6 * g1 + g1**2) * np.linalg.inv([[1, 2 * s], [2 * s, 4 * s**2 + 27]])
limit = np.kron(np.diag([1, 25 / 7]), levels)
assert np.allclose(limit, theory.limit_covariance(s))
print("limiting standard deviations:", np.sqrt(limit.diagonal()).round(2))


# %%
def nearly_weak(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    sample = designs.draw(rng, nobs, alpha)
    fit = designs.fit(sample.model(), h, [s, 0, 3])
    right = fit.std_errors.to_numpy()[0]
    wrong = theory.structural_std_error(sample, h, s)
    scale = np.sqrt(nobs * h) / np.array([1, nobs**alpha, nobs**alpha])
    return theory.scaled_errors(fit, alpha), np.r_[right, wrong] * scale


runs = montecarlo.replicate(nearly_weak, reps, (seed, "nearly weak"))
errors, std_errors = map(np.array, zip(*runs, strict=True))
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
    "Theorem 1 (i): levels and slopes, whitened by the limit, have unit mean square",
    mean_square(at_s),
    1,
    within=0.05,
    control=mean_square(at_s * theory.weakness(nobs, alpha)),
    control_is="g1 scaled like g0, without n^alpha",
)
section.claim(
    "Theorem 1 (i): h times the slope of g1 has 25/7 times the variance of its level",
    variance_ratio(at_s[:, 3], at_s[:, 1]),
    25 / 7,
    within=0.2,
    control=variance_ratio(at_s[:, 3] / h, at_s[:, 1]),
    control_is="the slope without h",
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
    control=montecarlo.variance(at_s[:, 1] * np.sqrt(theory.error_variance(s) / limit[1, 1])),
    control_is="a limit with the variance of u alone",
)
say(f"""The variance of $\\hat g_1$ is {spread:.2f} times its limit, with the Monte Carlo error in brackets.
    At a fixed $h$ we should expect a little less than one. The limit drops the error in the first-stage
    slopes, whose share is of order $h$, and that error cancels part of $g_1 v$.""")

# %% [markdown]
# ### Standard errors
#
# Corollary 3 has the form of a sandwich, and `fit.std_errors` is its sample version: White's formula for the
# weighted regression in each window. Habit from 2SLS says to build the residuals from $x$ and not from $\hat x$.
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
# like $h^{-1/2}$. Beyond $\alpha = 1/2$ this *ratio law* is Cauchy.

# %%
narrow, points = 1.3 * large_nobs**-0.2, np.array([0, s])


def weak(alpha: float) -> np.ndarray:
    def task(rng: np.random.Generator) -> np.ndarray:
        model = designs.draw(rng, large_nobs, alpha).model()
        return theory.scaled_errors(designs.fit(model, narrow, points), alpha)

    return np.array(montecarlo.replicate(task, reps, (seed, "weak")))


simulated = {alpha: weak(alpha) for alpha in (0.5, 0.7, 0.95)}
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
    """Kolmogorov and Smirnov's distance between absolute values."""
    return stats.ks_2samp(abs(draws), abs(law), method="asymp").statistic


def same_law(
    name: str, draws: np.ndarray, law: np.ndarray, control: np.ndarray, control_is: str
) -> None:
    bound = 0.03 + 2 / np.sqrt(reps)
    section.claim(
        name,
        distance(draws, law),
        f"distance below {bound:.2f}",
        test=lambda value: value < bound,
        control=distance(draws, control),
        control_is=control_is,
    )


# %%
for alpha, law, other in [(0.5, at_half, beyond), (0.95, beyond, at_half)]:
    for j, name in [(1, "Corollary 2 (ii): g1"), (3, "Theorem 1 (ii): the slope of g1")]:
        name += f" has the ratio law at alpha = {alpha}"
        same_law(name, simulated[alpha][:, 0, j], law[:, j], other[:, j], "the other case's limit")
name = "Corollary 2 (ii): g0 keeps the rate sqrt(nh) at alpha = 0.95"
same_law(name, simulated[0.95][:, 0, 0], beyond[:, 0], beyond[:, 0] / narrow, "a rate slower by h")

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
# `fit.strength` reports. These checks use one design, with normal, homoskedastic errors.

# %%
section.close()
