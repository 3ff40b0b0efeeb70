# %% [markdown]
# # Section 2, the theorems: is the estimator normal, and can its moments be tested?
#
# [The last notebook](s2_kernels.ipynb) built an estimator that weights $s$ moments by a kernel $\xi$. Lemma 1
# and Theorem 1 say that it is centred and normal, and Theorem 2 gives a test of the moments. Do they hold?
#
# They are stated for *strong* moments, whose derivative in $\theta$ does not shrink as the sample size $n$ grows.
# The paper simulates no such case, so we supply one. There are $s = n$ equations with a common coefficient,
#
# $$y_{tj} = \theta x_{tj} + e_{tj}, \qquad x_{tj} = s^\kappa (1 + s^\nu a_{tj}),$$
#
# where $a$ and $e$ are standard normal with correlation $1/2$. Moment $j$ is the mean residual of equation $j$.
#
# The two exponents are the paper's. The derivative of a moment has size $s^\kappa$, and $\nu$, between 0 and
# $1/2$, says how noisy that derivative is. We start with $\kappa = 0$.

# %% tags=["parameters"]
seed = 1
reps = 4000  # paper: 20_000
fits = 60  # paper: 600

# %%
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import norm

import ivkit
from ivkit import montecarlo as mc
from ivkit.estimators.kernel_gmm.kernels import Kernel
from ivkit.papers.batches import in_batches
from ivkit.papers.cho_phillips import designs
from ivkit.papers.cho_phillips.criteria import describe_rate, distance, law_margin, near_rate
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.cho_phillips.shortcuts import kernel
from ivkit.papers.growth import exponent
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")

# %% [markdown]
# ## One sample
#
# Let $H$ hold the $s$ column means of $x$, and $G$ those of $e$ times $\sqrt n$. With the weight $K$, the
# estimator's error is $H'KG / (\sqrt n\, H'KH)$.

# %% tags=["nbval-check-output"]
a, other = np.random.default_rng(seed).standard_normal((2, 100, 100))
x, e = 1 + a, a / 2 + np.sqrt(3 / 4) * other
y = x + e

grid = np.arange(1, 101) / 100
H, G, K = x.mean(axis=0), 10 * e.mean(axis=0), np.minimum.outer(grid, grid)
fit = ivkit.xid_gmm(lambda theta: y - theta[0] * x, {"theta": 0.0})
assert np.isclose(fit.params["theta"] - 1, H @ K @ G / (10 * H @ K @ H))
print(f"estimate {fit.params['theta']:.3f}")

# %% [markdown]
# Only $H$ and $G$ matter, and a mean of normals is normal. So from here on we draw them directly, with one
# replication to a row, and let `kernel(...).form(a, b)` compute $a'Kb$ for every row.


# %%
def forms(weight: Kernel, H: np.ndarray, G: np.ndarray) -> dict:
    """The three quadratic forms over s, the error times √n, and the distance left at the estimate."""
    GG, HG, HH = (weight.form(a, b) / H.shape[1] for a, b in [(G, G), (H, G), (H, H)])
    return {"GG": GG, "HG": HG, "HH": HH, "error": HG / HH, "J": GG - HG**2 / HH}


n, powers = 1000, [0, 0.25, 0.5]
motion, bridge, dirac = (kernel(name, n) for name in ("bmk", "bbk", "dirac"))


def strong(rng: np.random.Generator, count: int) -> dict:
    a, other = rng.standard_normal((2, count, n))
    G, found = a / 2 + np.sqrt(3 / 4) * other, {}
    for nu in powers:
        H = 1 + n ** (nu - 0.5) * a
        found["motion", nu], found["dirac", nu] = forms(motion, H, G), forms(dirac, H, G)
        found["exogenous", nu] = forms(dirac, H, other)
    found["bridge", 0.5] = forms(bridge, H, G)
    return {(*case, key): value for case in found for key, value in found[case].items()}


draws = in_batches(strong, reps, (seed, "strong"))

# %% [markdown]
# ## Lemma 1: the three ingredients
#
# Let $\mu(a)$ be the mean of $H$ at position $a$, here 1, and $\lambda(a) = \int \xi(a, b)\mu(b)\,db$ its version
# smoothed by the kernel. With $W$ a Brownian motion, Lemma 1(i) says that under a continuous kernel
#
# $$\frac{G'KG}{s} \Rightarrow \iint \xi\, dW\, dW, \qquad \frac{H'KG}{s^{3/2}} \Rightarrow N(0, B), \qquad \frac{H'KH}{s^2} \to A ,$$
#
# where $A = \int\lambda\mu$ and $B = \int\lambda^2$. For the kernel $\min(a, b)$ the first limit has mean $1/2$ and
# variance $1/3$, $A = 1/3$ and $B = 2/15$.
#
# Part (ii) is about the identity, or Dirac kernel. At $\nu = 1/2$ the three forms, divided by $s$, tend to the
# constants 1, $1/2$ and 2. The middle one is not zero, and that is the bias.
#
# Every check has a *negative control*: a wrong theory or wrong code, which must fail the same test.


# %%
def check(
    name: str,
    summary: Callable,
    found: np.ndarray,
    expected: float,
    control: np.ndarray,
    control_is: str,
    within: float = 0.005,
) -> None:
    """Put a summary of some draws, and the same summary of a control's, to one test."""
    options = {"within": within, "control": summary(control), "control_is": control_is}
    section.claim(name, summary(found), expected, **options)


def check_law(
    name: str, found: np.ndarray, mean: float, variance: float, control: np.ndarray, control_is: str
) -> None:
    """Measure the largest gap between the draws' distribution function and a normal one."""
    gap, other = (distance(d, variance, mean) for d in (found, control))
    name = f"{name}: distance from N({mean}, {variance})"
    section.claim(name, gap, 0, within=law_margin(reps), control=other, control_is=control_is)


# %%
scales = {"GG": 1, "HG": n**0.5, "HH": n}
gg, hg, hh = (draws["motion", 0.5, key] / scale for key, scale in scales.items())
_, bridge_hg, bridge_hh = (draws["bridge", 0.5, key] / scale for key, scale in scales.items())
dirac_gg, dirac_hg, dirac_hh = (draws["dirac", 0.5, key] for key in scales)
calm_hg, exogenous_hg = (n**0.5 * draws[name, 0, "HG"] for name in ("dirac", "exogenous"))
unrelated = "an error unrelated to x"

check("Lemma 1(i.a): mean of G'KG/s", mc.mean, gg, 1 / 2, dirac_gg, "Dirac")
check("Lemma 1(i.a): its variance", mc.variance, gg, 1 / 3, dirac_gg, "Dirac", 0.02)
check("Lemma 1(i.b): variance of H'KG/s^1.5", mc.variance, hg, 2 / 15, bridge_hg, "bridge", 0.002)
check("Lemma 1(i.c): H'KH/s^2", mc.mean, hh, 1 / 3, bridge_hh, "bridge", 0.003)
check("Lemma 1(ii.a): (G'G/s - 1)^2", mc.mean, (dirac_gg - 1) ** 2, 0, (gg - 1) ** 2, "motion")
check_law("Lemma 1(ii.b.1), ν = 0", calm_hg, 0.5, 1, exogenous_hg, unrelated)
check("Lemma 1(ii.b.2): H'G/s", mc.mean, dirac_hg, 0.5, draws["exogenous", 0.5, "HG"], unrelated)
check("Lemma 1(ii.c.1): H'H/s at ν = 0", mc.mean, draws["dirac", 0, "HH"], 1, dirac_hh, "ν = 1/2")
check("Lemma 1(ii.c.2): H'H/s", mc.mean, dirac_hh, 2, hh, "motion", 0.01)
scaled = {"G'KG": (gg, dirac_gg), "H'KG": (hg, dirac_hg), "H'KH": (hh, dirac_hh)}
table = pd.DataFrame(
    {name: [f(d) for d in pair for f in (np.mean, np.var)] for name, pair in scaled.items()}
)
table.index = pd.MultiIndex.from_product([["Brownian motion", "Dirac"], ["mean", "variance"]])
show(
    table.T,
    f"The ingredients, scaled as in the lemma, at ν = 1/2 and n = s = {n:,}, over {reps:,} replications.",
)

# %% [markdown]
# ## Theorem 1: the estimator
#
# Dividing the second ingredient by the third gives $\sqrt{sn}\,(\hat\theta - \theta) \Rightarrow N(0, B/A^2)$ for a
# continuous kernel, at every $\nu$. Here $B/A^2 = 6/5$.
#
# The Dirac kernel should give $N(1/2, 1)$ at $\nu = 0$. At larger $\nu$ its bias outgrows its spread, and the error
# times $s^{1/2-\nu}\sqrt n$ settles at a constant. That is $1/4$ at $\nu = 1/2$. At $\nu = 1/4$ it is $1/2$,
# approached from below, since $H'H/s$ is about $1 + s^{2\nu}/n$.

# %%
errors = {key[:2]: n**0.5 * found for key, found in draws.items() if key[2] == "error"}
fig, axes = figure(1, 3, height=2.4, sharey=True)
line = np.linspace(-4, 4, 200)
for ax, nu in zip(axes, powers, strict=True):
    ax.plot(line, norm.cdf(line, scale=1.2**0.5), color="C7", linewidth=4, label="N(0, 1.2)")
    ax.ecdf(errors["motion", nu], color="C0", label="Brownian motion")
    ax.ecdf(errors["dirac", nu], color="C1", label="Dirac")
    ax.set(title=f"ν = {nu}", xlabel="√(sn) × error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "Distribution functions with strong moments. The continuous kernel stays on its limit; the Dirac kernel drifts off as the derivative gets noisier.",
)

for nu in powers:
    check_law(f"Theorem 1(i), ν = {nu}", errors["motion", nu], 0, 1.2, errors["dirac", nu], "Dirac")
check("Theorem 1(i): variance", mc.variance, errors["motion", 0], 1.2, errors["dirac", 0], "Dirac")
check_law("Theorem 1(ii.a)", errors["dirac", 0], 0.5, 1, errors["exogenous", 0], unrelated)
for part, nu, constant in [("b", 0.25, 0.5), ("c", 0.5, 0.25)]:
    found, other = errors["dirac", nu] / n**nu, errors["exogenous", nu] / n**nu
    check(f"Theorem 1(ii.{part}): the bias", mc.mean, found, constant, other, unrelated, 0.02)

# %% [markdown]
# ### Derivatives that grow
#
# With $\kappa > 0$ the same results give faster rates. A rate $n^b$ is a slope $b$ on log-log axes, so we
# measure each quantity's root mean square at three sample sizes and fit that slope. We take
# $\kappa = \nu = 1/4$. In this design $\kappa$ only sets the units of $x$; [Section 4](s4_weak_iv_rates.ipynb) has one
# where it does more.


# %%
def growing(size: int, kappa: float, nu: float) -> dict:
    weights = {name: kernel(name, size) for name in ("bmk", "dirac")}

    def task(rng: np.random.Generator, count: int) -> dict:
        H, e = designs.strong_moments(rng, count, size, nu)
        found = {name: forms(k, size**kappa * H, size**0.5 * e) for name, k in weights.items()}
        return {(name, key): value for name in found for key, value in found[name].items()}

    return in_batches(task, max(reps // 10, 50), (seed, "kappa", size, kappa))


runs = {kappa: {m: growing(m, kappa, 0.25) for m in (250, 750, 2250)} for kappa in (0.25, 0.0)}
rates = {
    "Lemma 1(i.b), κ = 1/4: slope of H'KG/s": (("bmk", "HG"), 0.75),
    "Lemma 1(i.c), κ = 1/4: slope of H'KH/s": (("bmk", "HH"), 1.5),
    "Lemma 1(ii.c.1), κ = 1/4: slope of H'H/s": (("dirac", "HH"), 0.5),
    "Theorem 1(i), κ = 1/4: slope of √n × error": (("bmk", "error"), -0.75),
    "Theorem 1(ii.b), κ = 1/4: slope of √n × error": (("dirac", "error"), -0.5),
}
table = {}
for name, (key, rate) in rates.items():
    found, flat = (
        exponent({m: run[key] for m, run in by.items()}, rms=True) for by in runs.values()
    )
    section.claim(name, found, rate, within=0.03, control=flat, control_is="a design with κ = 0")
    table[name] = {"theory": f"{rate:.3f}", "simulated": f"{found}"}
show(pd.DataFrame(table).T, "Slopes in n, with Monte Carlo errors in parentheses.")

# %% [markdown]
# ## Corollary 1: weak moments
#
# Weak moments have derivatives of order $1/\sqrt n$, as in the last notebook's design. The factor $\sqrt n$ is
# then lost and the rate is $\sqrt s$: all the precision comes from the number of instruments. The paper's
# simulations have $s = n$, which cannot tell $\sqrt s$ from $\sqrt n$, so we take $n = 2s$.
#
# `draw_statistics` draws $Z'x/\sqrt n$ and $Z'u/\sqrt n$ without drawing the instruments $Z$.
# [Section 6](s6_simulations.ipynb) shows how.


# %%
def weak(rng: np.random.Generator, count: int) -> dict:
    sample = designs.draw_statistics(rng, count, 2 * n, n)
    biased = forms(dirac, sample.zx, sample.zu)["error"]
    return forms(motion, sample.zx, sample.zu) | {"dirac": biased}


weakly = in_batches(weak, reps, (seed, "corollary 1"))
by_s, biased = n**0.5 * weakly["error"], n**0.5 * weakly["dirac"]
check("Corollary 1: variance of √s × error", mc.variance, by_s, 1.2, biased, "Dirac", 0.01)
say(f"The variance of $\\sqrt s$ times the error is {mc.variance(by_s)}, against a limit of $6/5$.")

# %% [markdown]
# ## Theorem 2: the J test
#
# If the moments are valid, little of the distance should be left at the estimate. The statistic
# $J = n\,g'Kg/s$ measures what is left. Theorem 2 gives it the limit of $G'KG/s$ above, with $\xi$ replaced by
#
# $$\xi(a, b) - \tfrac12\,\lambda(a)\lambda(b)/A$$
#
# to allow for the estimation of $\theta$. But minimising a quadratic removes the whole of that last term, not
# half. The two versions are easy to tell apart: the mean of $J$ is $1/2 - B/A = 1/10$ without the half, and $3/10$
# with it.

# %%
k = K / len(K)
projection = np.outer(k.sum(axis=1), k.sum(axis=1)) / k.sum()
squares = np.random.default_rng(seed).chisquare(1, (20_000, 100))
laws = {share: squares @ np.linalg.eigvalsh(k - share * projection) for share in (1, 0.5)}
j = draws["motion", 0.5, "J"]

# %%
fig, ax = figure(height=2.7)
ax.ecdf(laws[1], color="C7", linewidth=4, label="limit without the half")
ax.ecdf(j, color="C0", label="simulated J")
ax.ecdf(laws[0.5], color="C1", linestyle="--", label="limit as printed")
ax.set(xlim=(0, 1.2), xlabel="J")
ax.legend()
show(fig, "The distribution function of J under the null, against the two candidate limits.")
at_truth = {"within": 0.003, "control": mc.mean(gg), "control_is": "J at the true θ"}
name = "Theorem 2, as printed: mean of J"
section.claim(name, mc.mean(j), 0.3, should_hold=False, kind="error", **at_truth)
for name, found in [("", j), (", weak moments", weakly["J"])]:
    name = f"Theorem 2, corrected{name}: mean of J"
    section.claim(name, mc.mean(found), 0.1, kind="corrected", **at_truth)
section.departure(
    "Theorem 2 holds without its factor of one half",
    f"""The Hessian of the GMM distance is twice the matrix that Assumption 3(ii) gives, which cancels the
    half in equation (10). With the Brownian motion kernel, our simulated J statistic has mean {j.mean():.3f} and 95% point {np.quantile(j, 0.95):.3f}; the printed kernel implies
    {laws[0.5].mean():.2f} and {np.quantile(laws[0.5], 0.95):.2f}. The paper's bootstrap does not use
    the formula and is unaffected.""",
    confidence="certain",
    kind="error",
    consequence=f"""A 5% test with the printed limit's critical value would reject valid moments
    {np.mean(j > np.quantile(laws[0.5], 0.95)):.2%} of the time, and would miss many invalid ones.""",
)

# %% [markdown]
# ### Does J grow when the moments are wrong?
#
# Remark (iv) after the theorem says that $J$ diverges under the alternative. To try it, we add a fixed $\pm 0.5$
# to each equation's error, so that no $\theta$ makes all the moments zero. The signs either alternate or come
# in two blocks.


# %%
def violated(size: int) -> dict:
    weight, half = kernel("bmk", size), size // 2
    shifts = {"two blocks": np.repeat([0.5, -0.5], half), "alternating": np.tile([0.5, -0.5], half)}

    def task(rng: np.random.Generator, count: int) -> dict:
        H, e = designs.strong_moments(rng, count, size, 0)
        cases = shifts | {"valid": 0}
        return {name: forms(weight, H, size**0.5 * (e + d))["J"] for name, d in cases.items()}

    return in_batches(task, 100, (seed, "remark iv", size))


wrong = {size: violated(size) for size in (200, 2000, 20_000)}
means = pd.DataFrame({f"n = {m:,}": pd.DataFrame(found).mean() for m, found in wrong.items()})
show(means, "The mean of J over 100 samples, with strong moments and a fixed violation.", digits=2)

# %%
blocks, alternating, valid = (exponent({m: wrong[m][name] for m in wrong}) for name in means.index)
diverges = {"expected": "above 0.25", "test": lambda slope: slope.value > 0.25}
diverges |= {"control": valid, "control_is": "valid moments"}
name = "Theorem 2, Remark (iv), as printed: slope of J in n under any violation"
section.claim(name, alternating, should_hold=False, kind="error", **diverges)
name = "Theorem 2, Remark (iv), corrected: slope of J in n under a smooth violation"
section.claim(name, blocks, kind="corrected", **diverges)
section.departure(
    "The J statistic does not diverge under every alternative",
    f"""Remark (iv) after Theorem 2 says that it does. A continuous kernel averages away violations that
    alternate in sign. With strong moments that are each wrong by ±0.5 in turn, the mean of J is
    {means.iloc[1, 0]:.2f} at $n = 200$ and {means.iloc[1, -1]:.2f} at $n$ = 20,000. The same violations in two blocks take it from
    {means.iloc[0, 0]:,.0f} to {means.iloc[0, -1]:,.0f}.""",
    confidence="certain",
    kind="error",
    consequence="Passing this J test is little evidence against violations whose signs vary from one instrument to the next, however large the sample.",
)

# %% [markdown]
# ### The test in practice
#
# Remark (ii) gets critical values from a *multiplier bootstrap*: multiply each residual by a standard normal,
# re-estimate, and recompute $J$. That is what `ivkit.overidentification` does for these estimators. We try it
# on the weak instruments, letting each enter $y$ directly with the coefficient $\pm 0.5/\sqrt n$.

# %%
patterns = {
    "valid instruments": 0.0,
    "one sign in each half": np.repeat([0.5, -0.5], 100),
    "alternating signs": np.tile([0.5, -0.5], 100),
    "all of one sign": 0.5,
}


def rejections(rng: np.random.Generator) -> dict:
    valid, found = designs.section6(rng, 200), {}
    for name, direct in patterns.items():
        y = valid.y + valid.instruments @ np.broadcast_to(direct, 200) / np.sqrt(200)
        model = ivkit.Model(y, valid.endog, valid.instruments, intercept=False)
        fit = ivkit.wid_2sls(model, **AS_IN_PAPER)
        test = ivkit.overidentification(fit, draws=99, seed=int(rng.integers(2**31)))
        found[name] = test.pvalue <= 0.05
    return found


outcomes = pd.DataFrame(mc.replicate(rejections, fits, (seed, "J test")))
rejected = {name: mc.rate(column) for name, column in outcomes.items()}

# %%
show(
    pd.Series({name: f"{rate}" for name, rate in rejected.items()}, name="rejection rate"),
    f"The 5% bootstrap J test at n = s = 200, over {fits:,} samples.",
)
section.claim(
    "Theorem 2, Remark (ii): size of the bootstrap test",
    rejected["valid instruments"],
    describe_rate(0.05, fits),
    test=near_rate(0.05),
    control=rejected["one sign in each half"],
    control_is="invalid instruments",
)
say("""The test has the right size, and again misses alternating signs. Like any J test it also misses
effects that are proportional to the first stage, here those of one sign, since they only shift the
estimate.""")

# %% [markdown]
# ## The answer
#
# The estimator is centred and normal at the stated rates, with strong moments or weak. The bootstrap test
# has the right size. Two statements about it need repair: its limit has no factor of one half, and it detects
# only violations that vary smoothly along the list of moments. All our checks have independent rows and one
# parameter.

# %%
section.close()
