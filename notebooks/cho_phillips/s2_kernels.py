# %% [markdown]
# # Section 2: can GMM use as many moments as observations?
#
# With $s$ moments and $n$ rows, textbook GMM weights by the inverse of the moments' covariance.
# Once $s$ reaches $n$ that inverse is useless or undefined, and even the identity weight leaves a
# bias that never fades. Can some other weight give an estimator that is centred and normal?
#
# Cho and Phillips line the moments up at $u_j = j/s$ and take the weight from a kernel,
# $K_{ij} = \xi(u_i, u_j)$. With $g(\theta)$ the vector of mean moments, their *extended
# infinite-dimensional* GMM, or **xid-GMM**, minimises a distance:
#
# $$\hat\theta = \operatorname{argmin}_\theta\; g(\theta)' K g(\theta).$$
#
# Nothing is inverted. The bias of many moments comes from the $s$ diagonal terms of this sum, in
# which a moment meets its own noise. Under the identity, the *Dirac* kernel, those are all the terms
# there are. Under a continuous kernel they are $s$ among $s^2$.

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
from ivkit.papers.cho_phillips import as_printed, designs, limits
from ivkit.papers.cho_phillips.criteria import distance, near_rate, same_law
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.cho_phillips.shortcuts import in_batches, kernel, wid_errors
from ivkit.workbook import Section, figure, show

section = Section("cho_phillips")

# %% [markdown]
# ## The kernels
#
# The paper uses Brownian motion, $\min(u, v)$; the Brownian bridge, $\min(u, v) - uv$; and the
# squared exponential, a normal density in $u - v$ with variance `s2`, which
# tends to the Dirac kernel as it narrows.

# %%
u = np.arange(1, 101) / 100
shapes = {"motion": limits.surface("bmk"), "bridge": limits.surface("bbk")}
shapes |= {f"s2 = {s2}": limits.surface("sek", s2) for s2 in (0.1, 0.01, 0.001)}
matrices = {name: shape(u[:, None], u) for name, shape in shapes.items()}

fig, axes = figure(1, 5, height=1.9, sharey=True)
for ax, (name, matrix) in zip(axes, matrices.items(), strict=True):
    ax.imshow(matrix, origin="lower", extent=(0, 1, 0, 1), vmin=0)
    ax.set(title=f"{name}\npeak {matrix.max():.2f}", xticks=[0, 1], yticks=[0, 1])
    ax.grid(False)
show(
    fig,
    "Figure A.1. The five continuous kernels on the unit square, each from zero (dark) to its peak.",
)


def defect(matrix: np.ndarray) -> float:
    return max(np.abs(matrix - matrix.T).max(), -np.linalg.eigvalsh(matrix)[0]) / matrix.max()


section.claim(
    "Figure A.1: the kernels are symmetric and positive semi-definite",
    max(map(defect, matrices.values())),
    0,
    within=1e-10,
    control=defect(as_printed.RankOne(100).times(np.eye(100))),
    control_is="the weight u(1 - v)",
)
section.departure(
    "Figure A.1's squared exponential kernels are drawn at the variances of the tables",
    """The figure's labels, like the captions of Tables A.3 and A.4, give the variances 1, 0.1 and 0.01.
    The text and the column heads give 0.1, 0.01 and 0.001, and those reproduce the printed limits.""",
    confidence="high",
)

# %% [markdown]
# ## The estimator by hand
#
# Take the paper's design, with as many weak instruments as rows: $x = Z\iota/\sqrt n + u$ and
# $y = \theta x + u$, where $\theta = 1$, $\iota$ is a vector of ones, and the instruments $Z$ and the
# error $u$ are standard normal. With $c = Z'y/n$ and $P = Z'x/n$, the moments
# $Z'(y - \theta x)/n = c - \theta P$ are linear, so the minimiser is $P'Kc / P'KP$. For Brownian
# motion we do not even need $K$: that ratio is a regression of the tail sums of $c$ on those of $P$,
# which costs $O(s)$.

# %% tags=["nbval-check-output"]
model = designs.section6(np.random.default_rng(seed), 500)
z, x, y = model.instruments, model.endog[:, 0], model.y

tail_p, tail_c = np.cumsum((z.T @ x)[::-1]), np.cumsum((z.T @ y)[::-1])
by_hand = tail_p @ tail_c / (tail_p @ tail_p)

fit = ivkit.xid_gmm(lambda theta: z * (y - theta[0] * x)[:, None], {"theta": 0.0})
assert np.isclose(fit.params["theta"], by_hand)
print(f"Brownian motion {by_hand:.3f}, identity weight {x @ z @ z.T @ y / (x @ z @ z.T @ x):.3f}")

# %% [markdown]
# ## Lemma 1: the three ingredients
#
# Write $G = Z'u/\sqrt n$ and $F = Z'x/\sqrt n$, whose entries have means 0 and $\mu = 1$. The
# estimator's error is $F'KG / F'KF$, and the distance at the truth is $G'KG$. With
# $\lambda(u) = \int \xi(u, v)\mu(v)\,dv$ and $W$ a Wiener process, Lemma 1 says that under a continuous kernel
#
# $$\frac{G'KG}{s} \Rightarrow \iint \xi\, dW\, dW, \qquad \frac{F'KG}{s^{3/2}} \Rightarrow N\left(0, \int\lambda^2\right), \qquad \frac{F'KF}{s^2} \to \int \lambda\mu .$$
#
# For the Brownian motion kernel the first has mean $1/2$ and variance $1/3$, and the two integrals are
# $B = \int\lambda^2 = 2/15$ and $A = \int\lambda\mu = 1/3$. Under the Dirac kernel all three, divided by $s$, go to constants, and the
# middle one is not zero. That is the bias. We draw $F$ and $G$ from their exact law, without $Z$.

# %%
n = 1000
motion, bridge, dirac = (kernel(name, n) for name in ("bmk", "bbk", "dirac"))


def ingredients(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, n)
    out = {"unrelated": dirac.form(f, np.roll(g, 1, axis=0)) / n}
    for name, k in {"motion": motion, "bridge": bridge, "dirac": dirac}.items():
        error = wid_errors(k, f, g)
        left = g - error[:, None] * f
        pairs = {"GG": (g, g), "FG": (f, g), "FF": (f, f), "J": (left, left)}
        out |= {(name, key): k.form(*pair) / n for key, pair in pairs.items()}
    return out


forms = in_batches(ingredients, reps, (seed, "lemma 1"))


# %%
def check(
    name: str,
    summary: Callable,
    draws: np.ndarray,
    expected: float,
    control: np.ndarray,
    control_is: str,
    within: float = 0.005,
) -> None:
    """Put a summary of some draws, and the same summary of a control's, to one test."""
    options = {"within": within, "control": summary(control), "control_is": control_is}
    section.claim(name, summary(draws), expected, **options)


gg, fg, ff = (forms["motion", key] / n**power for key, power in [("GG", 0), ("FG", 0.5), ("FF", 1)])
dirac_gg, dirac_fg, dirac_ff = (forms["dirac", key] for key in ("GG", "FG", "FF"))
bridge_fg, bridge_ff = forms["bridge", "FG"] / n**0.5, forms["bridge", "FF"] / n
check("Lemma 1(i.a): mean of G'KG/s", mc.mean, gg, 1 / 2, dirac_gg, "Dirac")
check("Lemma 1(i.a): its variance", mc.variance, gg, 1 / 3, dirac_gg, "Dirac", 0.02)
check("Lemma 1(i.b): variance of F'KG/s^1.5", mc.variance, fg, 2 / 15, bridge_fg, "bridge", 0.002)
check("Lemma 1(i.c): F'KF/s^2", mc.mean, ff, 1 / 3, bridge_ff, "bridge", 0.003)
check("Lemma 1(ii.a): (G'G/s - 1)^2", mc.mean, (dirac_gg - 1) ** 2, 0, (gg - 1) ** 2, "motion")
check("Lemma 1(ii.b.2): F'G/s", mc.mean, dirac_fg, 1, forms["unrelated"], "an unrelated error")
check("Lemma 1(ii.c.2): F'F/s", mc.mean, dirac_ff, 3, ff, "motion", 0.01)
scaled = {"G'KG": (gg, dirac_gg), "F'KG": (fg, dirac_fg), "F'KF": (ff, dirac_ff)}
table = pd.DataFrame(
    {name: [f(d) for d in pair for f in (np.mean, np.var)] for name, pair in scaled.items()}
)
table.index = pd.MultiIndex.from_product([["Brownian motion", "Dirac"], ["mean", "variance"]])
show(
    table.T,
    f"The ingredients, scaled as in the lemma, at n = s = {n:,}, over {reps:,} replications.",
)

# %% [markdown]
# ## Theorem 1: strong moments
#
# Theorem 1 concerns moments whose derivative does not shrink with $n$, though its noise may grow
# like $s^\nu$. The paper simulates no such case, so we supply one: $s$ equations
# $y_{tj} = \theta x_{tj} + e_{tj}$ with $x_{tj} = 1 + s^\nu a_{tj}$, where $a$ and $e$ are standard
# normal with correlation $1/2$, and one moment, the mean residual, for each.
#
# A continuous kernel should give $\sqrt{sn}\,(\hat\theta - \theta) \Rightarrow N(0, B/A^2)$ at every
# $\nu$, and $B/A^2 = 6/5$. The Dirac kernel should give $N(1/2, 1)$ at $\nu = 0$; at larger $\nu$
# the bias takes over, and the error times $s^{1/2-\nu}\sqrt n$ settles at a constant: $1/2$ at
# $\nu = 1/4$, approached from below since the Hessian is $1 + s^{2\nu}/n$, and $1/4$ at $\nu = 1/2$.


# %%
def strong(nu: float, correlation: float = 0.5) -> dict:
    def task(rng: np.random.Generator, count: int) -> dict:
        h, e = designs.strong_moments(rng, count, n, nu, correlation)
        errors = {"motion": n * wid_errors(motion, h, e), "dirac": n * wid_errors(dirac, h, e)}
        return errors | {"A": np.mean(h * h, axis=1), "d": n * np.mean(h * e, axis=1)}

    return in_batches(task, reps, (seed, "theorem 1", nu, correlation))


powers = [0, 0.25, 0.5]
errors = {nu: strong(nu) for nu in powers}
exogenous = {nu: strong(nu, correlation=0.0) for nu in powers}

# %%
fig, axes = figure(1, 3, height=2.4, sharey=True)
line = np.linspace(-4, 4, 200)
for ax, nu in zip(axes, powers, strict=True):
    ax.plot(line, norm.cdf(line, scale=1.2**0.5), color="C7", linewidth=4, label="N(0, 1.2)")
    ax.ecdf(errors[nu]["motion"], color="C0", label="Brownian motion")
    ax.ecdf(errors[nu]["dirac"], color="C1", label="Dirac")
    ax.set(title=f"ν = {nu}", xlabel="√(sn) × error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "Distribution functions with strong moments. The continuous kernel stays on its limit; the Dirac kernel drifts off as the derivative gets noisier.",
)


def check_law(
    name: str, draws: np.ndarray, mean: float, variance: float, control: np.ndarray, control_is: str
) -> None:
    gap, other = (distance(d, variance, mean) for d in (draws, control))
    name = f"{name}: distance from N({mean}, {variance})"
    section.claim(name, gap, "near 0", test=same_law(reps), control=other, control_is=control_is)


for nu, found in errors.items():
    check_law(f"Theorem 1(i), ν = {nu}", found["motion"], 0, 1.2, found["dirac"], "Dirac")
calm, pooled = errors[0], np.concatenate([found["motion"] for found in errors.values()])
check("Theorem 1(i): variance", mc.variance, pooled, 1.2, calm["dirac"], "Dirac", 0.01)
check_law("Lemma 1(ii.b.1)", calm["d"], 0.5, 1, exogenous[0]["d"], "no correlation")
check("Lemma 1(ii.c.1): Hessian at ν = 0", mc.mean, calm["A"], 1, errors[0.5]["A"], "ν = 1/2")
check_law("Theorem 1(ii.a)", calm["dirac"], 0.5, 1, exogenous[0]["dirac"], "no correlation")
for part, nu, constant in [("b", 0.25, 0.5), ("c", 0.5, 0.25)]:
    found, other = errors[nu]["dirac"] / n**nu, exogenous[nu]["dirac"] / n**nu
    check(
        f"Theorem 1(ii.{part}): the bias", mc.mean, found, constant, other, "no correlation", 0.02
    )

# %% [markdown]
# ## Corollary 1: weak moments, linear or not
#
# With weak moments the factor $\sqrt n$ is lost and the rate is $\sqrt s$: the precision comes from
# the number of instruments. The paper's simulations have $s = n$, which cannot tell the two apart, so we
# take $n = 2s$. Nothing requires linearity either. We also fit $y = e^{0.3x} + u$ on full data, and
# check the standard error that `xid_gmm` reports, a sandwich that the paper does not give. The
# permuted version, pxid-GMM, averages over random orders of the moments (Section 3).


# %%
def weak(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, 2 * n, n)
    return {"error": wid_errors(motion, f, g)}


weak_errors = in_batches(weak, reps, (seed, "corollary 1"))["error"]
nonlinear = ivkit.simulate(
    lambda rng: designs.exponential_moments(rng, 150, rate=0.3),
    {
        "Brownian motion": lambda moments: ivkit.xid_gmm(moments, [0.0]),
        "the same, 5 permutations": lambda moments: ivkit.xid_gmm(moments, [0.0], permutations=5),
        "Dirac": lambda moments: ivkit.xid_gmm(moments, [0.0], kernel="dirac"),
    },
    fits,
    (seed, "nonlinear"),
)

# %%
gap = nonlinear.wide() - 0.3
covered = {
    name: mc.rate(hits) for name, hits in (gap.abs() < 1.96 * nonlinear.wide("std_error")).items()
}
table = {
    "median error": gap.median(),
    "standard deviation": gap.std(),
    "median standard error": nonlinear.wide("std_error").median(),
}
table["95% coverage"] = {name: f"{rate}" for name, rate in covered.items()}
show(
    pd.DataFrame(table).loc[gap.columns].rename_axis(None),
    f"The exponential model at n = s = 150, over {fits:,} samples. Monte Carlo errors in parentheses.",
)
by_s, by_n = n**0.5 * weak_errors, (2 * n) ** 0.5 * weak_errors
check("Corollary 1: variance of √s × error", mc.variance, by_s, 1.2, by_n, "the rate √n", 0.01)
for name, label in [("Brownian motion", "xid-GMM"), ("the same, 5 permutations", "pxid-GMM")]:
    section.claim(
        f"Corollary 1, nonlinear {label}: coverage of our 95% interval",
        covered[name],
        "0.95",
        test=near_rate(0.95),
        control=covered["Dirac"],
        control_is="Dirac",
    )

# %% [markdown]
# ## Theorem 2: the J test
#
# At the estimate, $J = n\,g'Kg/s$ tends to a quadratic form in Brownian motion whose kernel is $\xi$
# less what estimation absorbs. The paper prints that kernel as
# $\xi(u, v) - \frac12\lambda(u)A^{-1}\lambda(v)$. Minimising a quadratic removes the whole
# projection, not half of it, and the two versions are easy to tell apart: the mean of $J$ is
# $1/2 - B/A = 1/10$ without the half and $3/10$ with it.

# %%
k = matrices["motion"] / 100
projection = np.outer(k.sum(axis=1), k.sum(axis=1)) / k.sum()
squares = np.random.default_rng(seed).chisquare(1, (20_000, 100))
laws = {share: squares @ np.linalg.eigvalsh(k - share * projection) for share in (1, 0.5)}
j = forms["motion", "J"]

# %%
fig, ax = figure(height=2.7)
ax.ecdf(laws[1], color="C7", linewidth=4, label="limit without the half")
ax.ecdf(j, color="C0", label="simulated J")
ax.ecdf(laws[0.5], color="C1", linestyle="--", label="limit as printed")
ax.set(xlim=(0, 1.2), xlabel="J")
ax.legend()
show(fig, "The distribution function of J under the null, against the two candidate limits.")
at_truth = {
    "within": 0.003,
    "control": mc.mean(forms["motion", "GG"]),
    "control_is": "J at the true θ",
}
section.claim("Theorem 2, as printed: mean of J", mc.mean(j), 0.3, should_hold=False, **at_truth)
section.claim("Theorem 2, corrected: mean of J", mc.mean(j), 0.1, **at_truth)
section.departure(
    "Theorem 2 holds without its factor of one half",
    f"""The Hessian of the GMM distance is twice the matrix that Assumption 3(ii) gives, which cancels the
    half in equation (10). With the Brownian motion kernel, our simulated J statistic has mean {j.mean():.3f} and 95% point {np.quantile(j, 0.95):.3f}; the printed kernel implies
    {laws[0.5].mean():.2f} and {np.quantile(laws[0.5], 0.95):.2f}. The paper's bootstrap does not use
    the formula and is unaffected.""",
    confidence="certain",
)

# %% [markdown]
# In practice the null law comes from the multiplier bootstrap of Remark (ii): multiply each residual
# by a standard normal, re-estimate, and recompute $J$. This is what `ivkit.overidentification` does
# for these estimators. To try it, we let instrument $j$ enter $y$ directly with coefficient
# $\pm 0.5/\sqrt n$, in three patterns.

# %%
patterns = {
    "valid instruments": 0.0,
    "one sign in each half": np.repeat([0.5, -0.5], 100),
    "alternating signs": np.tile([0.5, -0.5], 100),
    "all of one sign": 0.5,
}


def rejects(rng: np.random.Generator, direct: np.ndarray | float) -> bool:
    fit = ivkit.wid_2sls(designs.section6(rng, 200, direct=direct), **AS_IN_PAPER)
    return ivkit.overidentification(fit, draws=99, seed=int(rng.integers(2**31))).pvalue <= 0.05


rejected = {
    name: mc.rate(mc.replicate(lambda rng, d=d: rejects(rng, d), fits, (seed, name)))
    for name, d in patterns.items()
}

# %%
show(
    pd.Series({name: f"{rate}" for name, rate in rejected.items()}, name="rejection rate"),
    f"The 5% bootstrap J test at n = s = 200, over {fits:,} samples.",
)
valid, halves, alternating, one_sign = rejected.values()
powerful = {"expected": "above 0.8", "test": lambda rate: rate.value > 0.8}
powerful |= {"control": valid, "control_is": "valid instruments"}
section.claim(
    "Theorem 2, Remark (ii): size of the bootstrap test",
    valid,
    "0.05",
    test=near_rate(0.05),
    control=halves,
    control_is="invalid instruments",
)
section.claim(
    "Theorem 2, Remark (iv), as printed: power against any violation",
    alternating,
    should_hold=False,
    **powerful,
)
section.claim("Theorem 2, Remark (iv), corrected: power against a smooth one", halves, **powerful)
section.departure(
    "The J statistic does not diverge under every alternative",
    f"""Remark (iv) after Theorem 2 says that it does. A continuous kernel averages away direct effects of
    the instruments that alternate in sign: the 5% test rejects {alternating.value:.1%} of the time, against
    {halves.value:.1%} when the same effects come in two blocks. Like any J test it also misses effects
    proportional to the first stage ({one_sign.value:.1%}), which only shift the estimate.""",
    confidence="high",
)

# %% [markdown]
# ## The answer
#
# Yes. A continuous kernel gives a centred, normal estimator with as many moments as rows, strong or
# weak, linear or not. The price is in the condition $A = \int\lambda\mu > 0$: the kernel sees only
# smooth sums of the moments, so their derivatives must not cancel along the order in which they are
# listed. Section 4 shows what happens when they do. Our checks all have independent rows and one
# parameter. The theory also lets the derivatives grow like $s^\kappa$; the paper offers no design with
# $\kappa > 0$, and we have not tested one.

# %%
section.close()
