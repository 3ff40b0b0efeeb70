# %% [markdown]
# # Section 2: can we use as many instruments as observations?
#
# Give two-stage least squares (2SLS) as many instruments as rows, and its first stage fits perfectly. It
# is then ordinary least squares (OLS), with all of its bias. Cho and Phillips keep every instrument and
# change how they are weighted. Can a weight alone remove the bias?
#
# Their design has $n$ rows and $s = n$ instruments, each of them weak:
#
# $$y = \theta x + u, \qquad x = \frac{z_1 + \dots + z_s}{\sqrt n} + u, \qquad \theta = 1 .$$
#
# The instruments and the error $u$ are independent standard normals. Half of the variance of $x$ is the
# error itself, so OLS tends to $1.5$. If this bias is new to you, start with [the primer](../guide/primer.ipynb).

# %% tags=["parameters"]
seed = 1
fits = 60  # paper: 600

# %%
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.cho_phillips import as_printed, designs, limits
from ivkit.papers.cho_phillips.criteria import describe_rate, near_rate
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of

# %% [markdown]
# ## The estimator by hand
#
# Each instrument gives one *moment*, an average that should be near zero at the true $\theta$. With the
# instruments in the columns of $Z$, the $s$ moments are
#
# $$g(\theta) = \frac{Z'(y - \theta x)}{n} = c - \theta P, \qquad c = \frac{Z'y}{n}, \quad P = \frac{Z'x}{n}.$$
#
# We keep the paper's letters, so $P$ is a vector of length $s$ here, and not the primer's projection.
#
# One $\theta$ cannot set the moments all to zero. The generalised method of moments (GMM) picks an $s \times s$
# weight $K$ and minimises the *distance* $g'Kg$, which gives
#
# $$\hat\theta = \frac{P'Kc}{P'KP}.$$
#
# 2SLS takes $K = (Z'Z)^{-1}$. The paper instead places instrument $j$ at the point $j/s$ between 0 and 1,
# and sets $K_{ij} = \xi(i/s, j/s)$ for a continuous function $\xi$, the *kernel*. Its first choice is
# $\xi(a, b) = \min(a, b)$. That kernel is named *Brownian motion*, after a random process with this covariance, but
# only the formula matters here. The paper calls the result **wid-2SLS**, for *weak
# infinite-dimensional*.


# %%
def draw(rng: np.random.Generator, n: int, s: int) -> tuple:
    Z, u = rng.standard_normal((n, s)), rng.standard_normal(n)
    x = Z.sum(axis=1) / np.sqrt(n) + u
    return x + u, x, Z


def brownian(s: int) -> np.ndarray:
    position = np.arange(1, s + 1) / s
    return np.minimum(position[:, None], position[None, :])


def wid(y: np.ndarray, x: np.ndarray, Z: np.ndarray, K: np.ndarray) -> float:
    P = Z.T @ x / len(y)
    c = Z.T @ y / len(y)
    return (P @ K @ c) / (P @ K @ P)


# %% [markdown]
# `ivkit.wid_2sls` gives the same number, once we switch off the centring and scaling of instruments that
# it does by default. For comparison we also try the identity as the weight, which the paper calls the
# *Dirac* kernel.

# %% tags=["nbval-check-output"]
n = 500
y, x, Z = draw(np.random.default_rng(seed), n, n)
K = brownian(n)

model = ivkit.Model(y, x, Z, intercept=False)
fit = ivkit.wid_2sls(model, standardize=False, partial_out=False)
assert np.isclose(wid(y, x, Z, K), fit.params["endog"])
print(f"Brownian motion {wid(y, x, Z, K):.3f}, identity {wid(y, x, Z, np.eye(n)):.3f}")

# %% [markdown]
# ## Why it works
#
# Under the identity, $\hat\theta$ is the slope of a regression of $c_j$ on $P_j$, with one point for each
# instrument. Both coordinates contain the same chance correlation between $z_j$ and $u$, which tilts the line.
#
# The tilt is large because the signal in $P_j$, its mean $1/\sqrt n$, is no larger than its noise. That noise has
# variance $2/n$, of which $1/n$ comes from $u$. So the slope errs by $(1/n) / (1/n + 2/n) = 1/3$, however many points
# there are.
#
# Now take Brownian motion, and let $T_k(P) = P_k + \dots + P_s$ be a *tail sum*. Exactly $\min(i, j)$ of the tail sums hold
# both instrument $i$ and instrument $j$. Hence $s\,P'Kc = \sum_k T_k(P)\, T_k(c)$, and we are regressing tail sums on tail
# sums. In a sum of $m$ terms the signal grows like $m$ and the noise only like $\sqrt m$, so the tilt fades.

# %%
P, c = Z.T @ x / n, Z.T @ y / n
tail_P, tail_c = np.cumsum(P[::-1]), np.cumsum(c[::-1])
assert np.isclose(tail_P @ tail_c / (tail_P @ tail_P), wid(y, x, Z, K))

rng = np.random.default_rng(seed)
samples = (draw(rng, n, n) for _ in range(100))
estimates = np.array([[wid(*sample, np.eye(n)), wid(*sample, K)] for sample in samples])

# %%
fig, (single, summed, repeated) = figure(1, 3, height=2.7)
for ax, across, up, colour in [(single, P, c, "C1"), (summed, tail_P, tail_c, "C0")]:
    ax.plot(across, up, ".", color=colour, markersize=3)
    ax.axline((0, 0), slope=across @ up / (across @ across), color=colour, linewidth=1)
    ax.axline((0, 0), slope=1, color="C6", linestyle="--", linewidth=1)
single.set(title="identity", xlabel="$P_j$", ylabel="$c_j$")
summed.set(title="Brownian motion", xlabel="tail sum of $P$", ylabel="tail sum of $c$")
repeated.hist(estimates, np.linspace(0.8, 1.5, 29), histtype="stepfilled", color=["C1", "C0"])
repeated.axvline(1, color="C6", linestyle="--", linewidth=1)
repeated.set(title=f"{len(estimates)} samples", xlabel="estimate", yticks=[])
show(
    fig,
    "The idea. Each estimate is the slope of a coloured line, and the dashed lines mark the truth. Instrument by instrument the slope is too steep. After summing it is right on average.",
)
say(f"""Over these samples the identity averages {estimates[:, 0].mean():.2f}, and Brownian motion
{estimates[:, 1].mean():.2f}.""")

# %% [markdown]
# ## Other kernels
#
# Any continuous kernel averages over neighbouring instruments, and so removes the bias as $s$ grows. At a given $s$ a
# narrow one leaves some, as Exercise 2 shows.
#
# The paper uses two more kernels. The *Brownian bridge* is $\min(a, b) - ab$. The *squared exponential* is a normal density in
# $a - b$, whose variance is the option `s2` (no relation to the number of instruments). As it narrows it approaches the identity. In `ivkit` the three are
# `kernel="bmk"`, `"bbk"` and `"sek"`.
#
# A weight must be symmetric and never make the distance negative. We check that for all of them. Each check in this
# book has a *control* that must fail it: here the bridge mistyped as $a(1 - b)$.

# %%
grid = np.arange(1, 101) / 100
shapes = {"motion": limits.surface("bmk"), "bridge": limits.surface("bbk")}
shapes |= {f"s2 = {s2}": limits.surface("sek", s2) for s2 in (0.1, 0.01, 0.001)}
matrices = {name: shape(grid[:, None], grid) for name, shape in shapes.items()}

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
    control_is="the bridge mistyped as a(1 - b)",
)
section.departure(
    "Figure A.1's squared exponential kernels are drawn at the variances of the tables",
    """The figure's labels, like the captions of Tables A.3 and A.4, give the variances 1, 0.1 and 0.01.
    The text and the column heads give 0.1, 0.01 and 0.001, and those reproduce the printed limits.""",
    confidence="high",
    kind="typo",
)

# %% [markdown]
# ## Nonlinear moments
#
# Nothing in the distance $g'Kg$ needs $g$ to be linear. The general estimator, *extended
# infinite-dimensional* GMM or **xid-GMM**, minimises it by a search. We try it on $y = e^{0.3x} + u$, with the
# moments $z_j (y - e^{\theta x})$ and the same $x$ as before.
#
# The instruments have no natural order, so the paper also averages the estimate over random orders. That
# is **pxid-GMM**, with *p* for permuted; [Section 3](s3_efficiency.ipynb) explains what it gains.
#
# The paper's Corollary 1 says that xid-GMM is centred and normal with weak moments like these, but it gives no
# standard errors. `xid_gmm` reports the usual robust ones of GMM, and we count how often
# their 95% interval covers the truth.

# %%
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
for name, label in [("Brownian motion", "xid-GMM"), ("the same, 5 permutations", "pxid-GMM")]:
    section.claim(
        f"Corollary 1, nonlinear {label}: coverage of our 95% interval",
        covered[name],
        describe_rate(0.95, fits),
        test=near_rate(0.95),
        control=covered["Dirac"],
        control_is="Dirac",
        kind="addition",
    )

# %% [markdown]
# ## The answer
#
# Yes. A continuous kernel gives a centred estimator with as many instruments as rows, in a linear model or
# a nonlinear one. [The next notebook](s2_limits.ipynb) checks the theorems that say so.
#
# There is a price. The kernel sees only sums of neighbouring instruments, so their effects on $x$ must not
# cancel in those sums. The first exercise shows what happens when they do.
#
# ## Your turn
#
# Write down each prediction before you run anything. The solutions use this helper, which applies an
# estimator to 100 samples.


# %%
def summarise(name: str, estimator: Callable, n: int = 100, s: int = 100) -> None:
    rng = np.random.default_rng(seed)
    low, middle, high = np.percentile(
        [estimator(*draw(rng, n, s)) for _ in range(100)], [25, 50, 75]
    )
    print(f"{name}: median {middle:.2f}, interquartile range {high - low:.2f}")


# %% [markdown]
# ### Exercise 1: flip some signs
#
# Multiply every second instrument by $-1$. No information is lost, and 2SLS would not move. Predict the
# median estimate under Brownian motion and under the identity, then compute both.

# %% [markdown] tags=["solution"]
# The identity does not notice, since $P_j$ and $c_j$ change sign together. In a tail sum, however, the signals
# now cancel and only noise is left. The estimate moves towards that of OLS, and its spread grows.

# %% tags=["solution", "nbval-check-output"]
signs = np.tile([1, -1], 50)
summarise("as drawn", lambda y, x, Z: wid(y, x, Z, brownian(100)))
summarise("flipped", lambda y, x, Z: wid(y, x, Z * signs, brownian(100)))
summarise("flipped, identity", lambda y, x, Z: wid(y, x, Z * signs, np.eye(100)))

# %% [markdown]
# ### Exercise 2: narrow the kernel
#
# Replace Brownian motion by $K_{ij} = \exp\{-(i - j)^2 / 2w^2\}$, which averages over about $w$ neighbours on
# each side. Predict how the median changes as $w$ falls from 30 to 0.3.

# %% [markdown] tags=["solution"]
# The bias comes from the diagonal of $K$, where an instrument meets its own noise. The diagonal's share of
# the total weight is about $1/(2.5w)$ until it reaches one. So the bias grows as $w$ falls, and ends at the
# identity's.

# %% tags=["solution", "nbval-check-output"]
gaps = np.subtract.outer(np.arange(100), np.arange(100))
for w in (30, 3, 1, 0.3):
    summarise(f"w = {w}", lambda y, x, Z, w=w: wid(y, x, Z, np.exp(-(gaps**2) / (2 * w**2))))

# %% [markdown]
# ### Exercise 3: more instruments than rows
#
# Keep $n = 100$ and let $s$ be 25, 100 and 400. Each instrument keeps its coefficient $1/\sqrt n$. Predict
# whether the estimator still works when $s > n$, and how its spread changes each time $s$ is quadrupled.

# %% [markdown] tags=["solution"]
# Nothing is inverted, so $s > n$ does no harm. Each new instrument brings its own signal, and the spread
# falls like $1/\sqrt s$: it roughly halves at each step. Had the new instruments been irrelevant, they would
# have brought only noise.

# %% tags=["solution", "nbval-check-output"]
for s in (25, 100, 400):
    summarise(f"s = {s}", lambda y, x, Z: wid(y, x, Z, brownian(Z.shape[1])), s=s)

# %% [markdown]
# ### Exercise 4: move the instruments' mean
#
# Add one to every instrument, as if they were dummies or prices rather than deviations from a mean. Predict
# what happens to the median and the spread. Then find a one-line repair.

# %% [markdown] tags=["solution"]
# Every moment now contains the same term, the mean of $u$. Noise that all the moments share does not average
# away in a sum, so the estimator is little better than one with a single weak instrument: its spread
# explodes, and its median moves towards OLS. Subtracting each
# instrument's sample mean repairs it. `ivkit` does that by default when the model has an intercept.

# %% tags=["solution", "nbval-check-output"]
summarise("plus one", lambda y, x, Z: wid(y, x, Z + 1, brownian(100)))
summarise("centred again", lambda y, x, Z: wid(y, x, Z + 1 - (Z + 1).mean(axis=0), brownian(100)))

# %% [markdown]
# ## The checks

# %%
section.close()
