# %% [markdown]
# # Section 4: where does the error come from?
#
# The proof of [Theorem 1](s2_3_distribution.ipynb) takes the estimator's error apart. At a point $s$, stack the
# levels of the two curves $g_0$ and $g_1$, and their slopes times the bandwidth $h$. Cai and Li's equation (8) writes their error as
#
# $$
# \hat S^{-1} (P + Q + R_1 + R_2).
# $$
#
# $\hat S$ is the window's matrix of second moments. Each other term is a kernel-weighted average of the regressors times
# one source of error:
#
# | term | source | lemma |
# |---|---|---|
# | $P$ | the noise $u + g_1 v$ | 2 |
# | $Q$ | the curvature that a straight line misses | 3 |
# | $R_1$, $R_2$ | the first stage's error, times the level of $g_1$ or its slope | 4 |
#
# In a simulation we know the truth, so we can compute every term and watch it. Here they are for one sample.

# %% tags=["parameters"]
seed = 1
reps = 250  # paper: 500

# %%
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

from ivkit import montecarlo
from ivkit.montecarlo import Estimate
from ivkit.papers.cai_li import designs, theory
from ivkit.papers.cai_li.theory import DENSITY, MU2, NU0
from ivkit.papers.growth import exponent
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% tags=["nbval-check-output"]
s, h = 1.0, 0.4
sample = designs.draw(np.random.default_rng(seed), 2000, alpha=0.2)
y, x, z1, z2, u, v = sample
x_hat, d = sample.fitted(), (z1 - s) / h
regressors = np.array([np.ones_like(d), x_hat, d, d * x_hat])
weighted = regressors * 0.75 * np.maximum(1 - d**2, 0) / (len(y) * h)

g, level, slope = designs.truth(z1), designs.truth(s), designs.truth(s, 1)
line, mean_x = level + np.outer(z1 - s, slope), x - v
S = weighted @ regressors.T
P = weighted @ (u + g[:, 1] * v)
Q = weighted @ ((g - line)[:, 0] + (g - line)[:, 1] * mean_x)
R = weighted @ (line[:, 1] * (mean_x - x_hat))
parts = np.linalg.solve(S, np.column_stack([P, Q, R]))[:2]

error = designs.fit(sample.model(), h, [s]).curves.iloc[0] - designs.truth(s)
assert np.allclose(parts.sum(axis=1), error)
print("error in g1: noise {:.3f}, curvature {:.3f}, first stage {:.3f}".format(*parts[1]))

# %% [markdown]
# The parts add up to the error of the package's estimate. From here on `theory.decompose` computes them, from the
# window's rows alone.
#
# The design and the symbols are those of [Section 2.3](s2_3_distribution.ipynb). The first stage is $n^{-\alpha} C'z$, $f$ is
# the density of $z_1$, and $\mu_2$, $\nu_0$ and $\nu_2$ are constants of the kernel. As in the lemmas, we multiply the entries
# that belong to $\hat x$ by $n^{\min(\alpha, 1/2)}$, which makes $\hat x$ of order one.
#
# Two wrong estimators serve as negative controls. One weights the window evenly, and one skips the first stage.


# %%
def flat(d: np.ndarray) -> np.ndarray:
    return 0.5 * (abs(d) < 1)


def scaled_terms(alpha: float, nobs: int, names: list[str]) -> dict:
    scale = theory.weakness(nobs, alpha)

    def task(rng: np.random.Generator) -> list:
        drawn = designs.draw(rng, nobs, alpha)
        right = {"bandwidth": h, "s": s, "regressor": drawn.fitted()}
        changes = {
            "on x": {"regressor": drawn.x},
            "flat": {"kernel": flat},
            "half h": {"bandwidth": h / 2},
        }
        found = (theory.decompose(drawn, alpha, **right | changes.get(name, {})) for name in names)
        return [np.vstack([S * scale[:, None], *vectors]) * scale for S, *vectors in found]

    runs = np.stack(montecarlo.replicate(task, reps, (seed, nobs)), axis=-1)
    return {
        name: theory.Terms(run[:4].T, *(vector.T for vector in run[4:]))
        for name, run in zip(names, runs, strict=True)
    }


small, large, versions = 1000, 16_000, {}
for alpha, extra in {0.2: "half h", 0.5: "flat", 0.95: "flat"}.items():
    versions[alpha, small] = scaled_terms(alpha, small, ["right", "on x"])
    versions[alpha, large] = scaled_terms(alpha, large, ["right", "on x", extra])
terms = {case: found["right"] for case, found in versions.items()}

# %% [markdown]
# ## Lemma 1: the design matrix
#
# Scaled, $\hat S$ tends to $f(s) \operatorname{diag}(1, \mu_2) \otimes \Omega$, where $\Omega$ holds the second moments of
# $(1, D'z)$ given $z_1 = s$. The product $\otimes$ just repeats $\Omega$ for the slopes.
#
# For $\alpha < 1/2$, $D = C$ is a constant. From $\alpha = 1/2$ on, $D$ contains the noise of the
# first stage, and no amount of data makes $\hat S$ settle. The entry for $\hat x^2$ shows it: its limit over $f$ is
# $D_1^2 s^2 + 3 D_2^2$.

# %%
noise = np.random.default_rng(seed).standard_normal((2, 40_000)) / np.sqrt(3)
D = {0.2: designs.FIRST_STAGE[:, None], 0.5: designs.FIRST_STAGE[:, None] + noise, 0.95: noise}
corner = {alpha: s**2 * d[0] ** 2 + 3 * d[1] ** 2 for alpha, d in D.items()}

fig, axes = figure(1, 3, height=2.5)
for ax, (alpha, law) in zip(axes, corner.items(), strict=True):
    bins = np.linspace(0, 6 if alpha > 0.5 else 70, 36)
    for nobs in (small, large):
        entry = terms[alpha, nobs].S[:, 1, 1] / DENSITY
        ax.hist(entry, bins, density=True, alpha=0.5, label=f"n = {nobs:,}")
    if alpha < 0.5:
        ax.axvline(law.item(), color="C6", lw=1)
    else:
        ax.hist(law, bins, density=True, histtype="step", color="C6", label="limit")
    ax.set(title=f"α = {alpha}", xlabel="scaled entry over $f$", yticks=[])
axes[2].legend()
show(
    fig,
    "The scaled second moment of the fitted regressor. Only on the left does it concentrate, at the black line.",
)


# %%
def gap(S: np.ndarray) -> float:
    """The largest error in S, with each entry in units of the limit's diagonal."""
    limit = DENSITY * np.kron(np.diag([1, MU2]), theory.omega(s))
    size = np.sqrt(np.outer(limit.diagonal(), limit.diagonal()))
    return np.median(abs((S - limit) / size).max(axis=(1, 2)))


section.claim(
    "Lemma 1: at alpha = 0.2 the scaled S is near its constant limit in every entry",
    gap(terms[0.2, large].S),
    "median gap below 0.15",
    test=lambda value: value < 0.15,
    control=gap(terms[0.5, large].S),
    control_is="alpha = 0.5",
)
entry = {alpha: terms[alpha, large].S[:, 1, 1] / DENSITY for alpha in corner}
section.claim(
    "Lemma 1: at alpha = 0.5 the entry for the fitted regressor keeps its limit's variance",
    montecarlo.variance(entry[0.5]),
    corner[0.5].var(),
    within=5,
    control=montecarlo.variance(entry[0.2]),
    control_is="alpha = 0.2",
)
section.claim(
    "Lemma 1: at alpha = 0.95 that entry has the mean of first-stage noise alone",
    montecarlo.mean(entry[0.95]),
    corner[0.95].mean(),
    within=0.05,
    control=montecarlo.mean(entry[0.5]),
    control_is="alpha = 0.5",
)

# %% [markdown]
# ## Lemma 2: the noise
#
# Given $D$, the levels' part of $\sqrt{nh}\, P$ is normal with covariance $f \nu_0 \sigma^2(s)\, \Omega$, where $\sigma^2$ is the
# variance of $u + g_1 v$. Standardised by that covariance, it should have a mean square of one for every $\alpha$.


# %%
def standardised(alpha: float, version: str) -> Estimate:
    found = versions[alpha, large][version]
    S, P = found.S[:, :2, :2], found.P[:, :2]
    omega = DENSITY * theory.omega(s)[None] if alpha < 0.5 else S
    squares = (np.linalg.solve(omega, P[..., None])[..., 0] * P).mean(axis=1)
    return montecarlo.mean(large * h * squares / (NU0 * theory.error_variance(s)))


for alpha in corner:
    section.claim(
        f"Lemma 2: at alpha = {alpha} the standardised P has unit mean square",
        standardised(alpha, "right"),
        1,
        within=0.05,
        control=standardised(alpha, "on x"),
        control_is="no first stage",
    )
squares = ", ".join(f"{standardised(alpha, 'right').value:.2f}" for alpha in corner)
say(f"For the three values of $\\alpha$ the mean squares are {squares}.")

# %% [markdown]
# ## Lemma 3: the curvature
#
# $Q$ is of order $h^2$, and $\hat S^{-1} Q$ is the familiar bias $h^2 \mu_2 g''/2$. When the instruments are weak, the
# curvature of $g_1$ multiplies a true first stage that has all but vanished, and only that of $g_0$ is left in $Q$.

# %%
widths = np.array([0.2, 0.4, 0.8, 1.2, 1.6])


def biases(rng: np.random.Generator) -> list[np.ndarray]:
    drawn = designs.draw(rng, 4000, 0.2)
    pieces = [theory.decompose(drawn, 0.2, width, s) for width in widths]
    pieces.append(theory.decompose(drawn, 0.2, h, s, kernel=flat))
    return [np.linalg.solve(piece.S, piece.Q)[:2] for piece in pieces]


runs = np.array(montecarlo.replicate(biases, max(reps // 5, 10), (seed, "bias")))
bias, flat_bias = runs[:, :-1], runs[:, -1]
fine = np.linspace(0, 1.65, 50)
fig, ax = figure(height=2.6)
for j in (0, 1):
    ax.plot(fine, fine**2 * MU2 / 2 * designs.truth(s, 2)[j], color=f"C{j}", lw=1)
    ax.plot(widths, bias[..., j].mean(axis=0), "o", color=f"C{j}", label=f"$g_{j}$")
ax.set(xlabel="bandwidth", ylabel="bias")
ax.legend()
show(
    fig,
    f"Simulated bias (dots) and Lemma 3 (lines) at z1 = {s}. The lemma is a limit for narrow windows.",
)

# %%
for j in (0, 1):
    section.claim(
        f"Lemma 3 (i): the bias of g{j} over h^2 is mu2 g''/2",
        montecarlo.mean(bias[:, 1, j] / h**2),
        MU2 / 2 * designs.truth(s, 2)[j],
        within=0.005,
        control=montecarlo.mean(flat_bias[:, j] / h**2),
        control_is="a flat kernel",
    )
for part, alpha in [("i", 0.5), ("ii", 0.95)]:
    bend = designs.truth(s, 2) @ [1, large**-alpha * designs.FIRST_STAGE[0] * s]
    first, other = (
        versions[alpha, large][version].Q[:, 0] / (DENSITY * MU2 * bend * h**2 / 2)
        for version in ("right", "flat")
    )
    section.claim(
        f"Lemma 3 ({part}): at alpha = {alpha} the first entry of Q over its limit",
        montecarlo.mean(first),
        1,
        within=0.02,
        control=montecarlo.mean(other),
        control_is="a flat kernel",
    )

# %% [markdown]
# ## Lemma 4: the first stage
#
# The first stage uses all $n$ rows and a window only about $nh$ of them. So $R_1$ is of order $n^{-1/2}$ and $R_2$ of order
# $h n^{-1/2}$, and both vanish beside $P$, which is of order $(nh)^{-1/2}$. We measure a rate $n^b$ by the slope $b$ between
# our two sample sizes, on log-log axes.


# %%
def size_ratio(a: np.ndarray, b: np.ndarray) -> Estimate:
    return montecarlo.bootstrap(lambda a, b: np.sqrt((a**2).sum() / (b**2).sum()), a, b)


def slope_in_n(alpha: float, version: str, term: str) -> Estimate:
    vectors = {n: getattr(versions[alpha, n][version], term) for n in (small, large)}
    return exponent({n: np.linalg.norm(rows, axis=1) for n, rows in vectors.items()})


for alpha in corner:
    for term in ("R1", "R2"):
        section.claim(
            f"Lemma 4: at alpha = {alpha}, the slope of {term} in n",
            slope_in_n(alpha, "right", term),
            -1 / 2,
            within=0.02,
            control=slope_in_n(alpha, "on x", term),
            control_is="no first stage",
        )
full, halved = terms[0.2, large], versions[0.2, large]["half h"]
section.claim(
    "Lemma 4: halving h halves R2",
    size_ratio(halved.R2, full.R2),
    0.5,
    within=0.03,
    control=size_ratio(halved.R1, full.R1),
    control_is="R1",
)
offset = np.corrcoef((full.R1 + full.R2)[:, 1], full.P[:, 1])[0, 1]
shares = [size_ratio((t.R1 + t.R2)[:, :2], t.P[:, :2]).value for t in (full, halved)]
say(f"""They vanish slowly. The first-stage terms are {shares[0]:.2f} times the size of the noise at $h = {h}$, and still
    {shares[1]:.2f} times at $h = {h / 2}$. For $g_1$ their correlation with the noise is {offset:.2f}, so they cancel part of it.""")

# %% [markdown]
# ## The appendix: three lemmas beneath the four
#
# **Lemma A.1** is a central limit theorem for ten sums. Eight are the window's: $\sqrt{h/n}\,\sum K_h\, \eta\, e$, where
# $K_h = K(d)/h$, $\eta$ runs over $(1, z_2, d, d z_2)$, and $e$ is $u$ or $g_1 v$. Two are the first stage's,
# $n^{-1/2} \sum z v$. (We leave $z_1$ out of $\eta$, since in a narrow window it repeats the constant.)
#
# The lemma says that the two groups are independent in the limit, although both contain $v$. The window holds a share
# of the rows of order $h$, so their correlation should fall like $\sqrt h$.
#
# **Lemma A.2** says that the first-stage slopes $\hat C$ err by $n^{\alpha - 1/2}$ times a normal vector, whose entries
# here have variance $1/3$.
#
# **Lemma A.3** says that the averages $n^{-1} \sum K_h\, d^j\, (1, z)(1, z)'$ tend to $f \int t^j K$ times the second moments
# of $(1, z)$ given $z_1 = s$. Their noise is of order $(nh)^{-1/2}$ and their bias of order $h$. With $h = 4 n^{-1/3}$, both
# have the slope $-1/3$.

# %%
given_s = np.array([[1, s, 0], [s, s**2, 0], [0, 0, 3]])
moments = DENSITY * np.array([1, 0, MU2])[:, None, None] * given_s


def appendix(nobs: int, rng: np.random.Generator) -> dict:
    _, _, z1, z2, u, v = designs.draw(rng, nobs, 0.2)
    z, found = np.array([z1, z2]), {}

    def window(h: float, kernel: Callable = theory.epanechnikov) -> tuple:
        rows = np.flatnonzero(abs(z1 - s) < h)
        d = (z1[rows] - s) / h
        return rows, d, kernel(d) / h

    for name, kernel in [("sums", theory.epanechnikov), ("flat sums", flat)]:
        rows, d, k = window(0.2, kernel)
        eta = np.array([k, k * z2[rows], k * d, k * d * z2[rows]]) * np.sqrt(0.2)
        gv = designs.truth(z1[rows])[:, 1] * v[rows]
        found[name] = np.r_[eta @ u[rows], eta @ gv, z @ v] / np.sqrt(nobs)
    for width in (0.1, 0.4):  # sums of independent rows are correlated as their terms are
        rows, _, k = window(width)
        term, inside = k * (z2 * v)[rows] * designs.truth(z1[rows])[:, 1], (z2 * v)[rows]
        found["all rows", width] = term @ inside / np.linalg.norm(term) / np.linalg.norm(z2 * v)
        found["window only", width] = term @ inside / np.linalg.norm(term) / np.linalg.norm(inside)
    for alpha in corner:
        x = nobs**-alpha * designs.FIRST_STAGE @ z + v
        for name, used in [("all rows", nobs), ("200 rows", 200)]:
            slopes = np.linalg.solve(z[:, :used] @ z[:, :used].T, z[:, :used] @ x[:used])
            found["C", name, alpha] = nobs**alpha * slopes - designs.FIRST_STAGE
    for name, width in [("gap", 4 * nobs ** (-1 / 3)), ("gap, nh fixed", 400 / nobs)]:
        rows, d, k = window(width)
        star = np.vstack([np.ones_like(d), z[:, rows]])
        averages = np.array([star * k * d**j @ star.T for j in range(3)]) / nobs
        found[name] = np.linalg.norm(averages - moments)
    return found


found = {}
for nobs in (small, large):
    runs = montecarlo.replicate(functools.partial(appendix, nobs), reps, (seed, "appendix", nobs))
    found[nobs] = {key: np.array([run[key] for run in runs]) for key in runs[0]}

# %%
g1, table = designs.truth(s)[1], {}
covariance = np.array([[1, 0.8 * g1], [0.8 * g1, g1**2]])  # of u and g1 v
local = DENSITY * np.kron(covariance, np.kron(np.diag([NU0, theory.NU2]), np.diag([1, 3])))
precision = np.linalg.inv(block_diag(local, 3 * np.eye(2)))


def check(
    name: str, measure: Callable, case: object, limit: float, within: float, control: tuple
) -> None:
    wrong, control_is = control
    options = {"within": within, "control": measure(wrong), "control_is": control_is}
    section.claim(name, measure(case), limit, **options)
    table[name] = {"theory": f"{limit:.3f}", "simulated": f"{measure(case):.3f}"}


def squared_length(key: str) -> np.ndarray:
    return (found[large][key] @ precision * found[large][key]).sum(axis=1)


def from_normal(key: str) -> float:
    return stats.kstest(squared_length(key), stats.chi2(10).cdf).statistic


def slope_in_h(key: str) -> Estimate:
    return exponent({width: found[large][key, width] for width in (0.1, 0.4)})


def slope_of(key: object) -> Estimate:
    return exponent({n: np.linalg.norm(found[n][key].reshape(reps, -1), axis=1) for n in found})


def scaled_square(key: tuple) -> Estimate:
    return montecarlo.mean(large ** (1 - 2 * key[2]) * (found[large][key] ** 2).mean(axis=1))


name = "Lemma A.1: distance of the ten standardised sums' squared length from chi-squared"
check(name, from_normal, "sums", 0, 0.03 + 2 / np.sqrt(reps), ("flat sums", "a flat kernel"))
name = "Lemma A.1: the slope in h of the two groups' correlation"
check(name, slope_in_h, "all rows", 1 / 2, 0.02, ("window only", "a first stage in the window"))
for alpha in corner:
    case, pilot = ("C", "all rows", alpha), (("C", "200 rows", alpha), "a first stage on 200 rows")
    check(
        f"Lemma A.2: at alpha = {alpha}, the error's slope in n",
        slope_of,
        case,
        alpha - 0.5,
        0.01,
        pilot,
    )
check("Lemma A.2: the scaled error's mean square", scaled_square, case, 1 / 3, 0.01, pilot)
check(
    "Lemma A.3: the gap's slope in n", slope_of, "gap", -1 / 3, 0.02, ("gap, nh fixed", "h = 400/n")
)
show(pd.DataFrame(table).T, "The appendix's lemmas, with Monte Carlo errors in parentheses.")

# %% [markdown]
# ## The answer
#
# The noise $P$ makes the variance, the curvature $Q$ makes the bias, and the error in the first-stage slopes is smaller than
# the noise by $\sqrt h$.
#
# Weak instruments do their damage through $\hat S$: its entry for $\hat x$ is of order $1/n$ and stays
# random, so dividing by it undoes all that averaging gained. We checked one point and one design, with normal,
# homoskedastic errors. The lemmas claim more than that.

# %%
section.close()
