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
# $\hat S$ is the window's matrix of second moments. The other terms are kernel-weighted averages of the regressors
# times three things: the noise $u + g_1 v$ (in $P$), the curvature that a straight line misses ($Q$), and the error of
# the first stage, multiplied by the level of $g_1$ ($R_1$) or by its slope ($R_2$). One lemma deals with each. In a
# simulation we know the truth, so we can compute every term and watch it.

# %% tags=["parameters"]
seed = 1
reps = 250  # paper: 500

# %%
import numpy as np

from ivkit import montecarlo
from ivkit.montecarlo import Estimate
from ivkit.papers.cai_li import designs, theory
from ivkit.papers.cai_li.theory import DENSITY, MU2, NU0
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% tags=["nbval-check-output"]
s, h = 1.0, 0.4
sample = designs.draw(np.random.default_rng(seed), 2000, alpha=0.2)
S, P, Q, R1, R2 = theory.decompose(sample, 0.2, h, s)
parts = np.linalg.solve(S, np.column_stack([P, Q, R1 + R2]))[:2]

error = designs.fit(sample.model(), h, [s]).curves.iloc[0] - designs.truth(s)
assert np.allclose(parts.sum(axis=1), error)
print("error in g1: noise {:.3f}, curvature {:.3f}, first stage {:.3f}".format(*parts[1]))

# %% [markdown]
# The parts add up to the error of the package's estimate. The design and the symbols are those of
# [Section 2.3](s2_3_distribution.ipynb): $\hat x$ is the fitted regressor, $n^{-\alpha} C'z$ the first stage, $f$ the
# density of $z_1$, and $\mu_2$ and $\nu_0$ are constants of the kernel. Below, each is multiplied as in the lemmas: the entries that belong to
# $\hat x$ get a factor $n^{\min(\alpha, 1/2)}$, which makes $\hat x$ of order one.


# %%
def scaled_terms(alpha: float, nobs: int, h: float = h) -> theory.Terms:
    scale = theory.weakness(nobs, alpha)

    def task(rng: np.random.Generator) -> tuple:
        S, *vectors = theory.decompose(designs.draw(rng, nobs, alpha), alpha, h, s)
        return S * np.outer(scale, scale), *(vector * scale for vector in vectors)

    runs = montecarlo.replicate(task, reps, (seed, nobs))
    return theory.Terms(*map(np.array, zip(*runs, strict=True)))


small, large = 1000, 16_000
terms = {(a, n): scaled_terms(a, n) for a in (0.2, 0.5, 0.95) for n in (small, large)}

# %% [markdown]
# ## Lemma 1: the design matrix
#
# Scaled, $\hat S$ tends to $f(s) \operatorname{diag}(1, \mu_2) \otimes \Omega$, where $\Omega$ holds the second moments of
# $(1, D'z)$ given $z_1 = s$. For $\alpha < 1/2$, $D = C$ is a constant. From $\alpha = 1/2$ on, $D$ contains the noise of the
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
# Given $D$, the levels' part of $\sqrt{nh}\, P$ is normal with covariance $f \nu_0 \sigma^2(s)\, \Omega$. Whitened by the
# window's own moments it should have unit mean square for every $\alpha$, provided that $\sigma^2$ is the variance of
# $u + g_1 v$.


# %%
def whitened(alpha: float, variance: float) -> Estimate:
    S, P = terms[alpha, large].S[:, :2, :2], terms[alpha, large].P[:, :2]
    omega = DENSITY * theory.omega(s)[None] if alpha < 0.5 else S
    squares = (np.linalg.solve(omega, P[..., None])[..., 0] * P).mean(axis=1)
    return montecarlo.mean(large * h * squares / (NU0 * variance))


for alpha in corner:
    section.claim(
        f"Lemma 2: at alpha = {alpha} the whitened P has unit mean square",
        whitened(alpha, theory.error_variance(s)),
        1,
        within=0.05,
        control=whitened(alpha, 1),
        control_is="the variance of u alone",
    )
squares = ", ".join(f"{whitened(a, theory.error_variance(s)).value:.2f}" for a in corner)
say(f"""For the three values of $\\alpha$ the mean squares are {squares}. With the variance of $u$ alone they would be
    about {whitened(0.2, 1).value:.0f}: most of the noise comes from $g_1 v$.""")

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
    return [np.linalg.solve(piece.S, piece.Q)[:2] for piece in pieces]


bias = np.array(montecarlo.replicate(biases, max(reps // 5, 10), (seed, "bias")))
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
        control=montecarlo.mean(bias[:, 1, j] / h),
        control_is="the bias over h",
    )
for part, alpha in [("i", 0.5), ("ii", 0.95)]:
    bend = designs.truth(s, 2) @ [1, large**-alpha * designs.FIRST_STAGE[0] * s]
    first = terms[alpha, large].Q[:, 0] / (DENSITY * MU2 * bend / 2)
    section.claim(
        f"Lemma 3 ({part}): at alpha = {alpha} the first entry of Q over its limit",
        montecarlo.mean(first / h**2),
        1,
        within=0.02,
        control=montecarlo.mean(first / h),
        control_is="a term linear in h",
    )

# %% [markdown]
# ## Lemma 4: the first stage
#
# The first stage uses all $n$ rows and a window only about $nh$ of them. So $R_1$ is of order $n^{-1/2}$ and $R_2$ of order
# $h n^{-1/2}$, and both vanish beside $P$, which is of order $(nh)^{-1/2}$.


# %%
def size_ratio(a: np.ndarray, b: np.ndarray) -> Estimate:
    return montecarlo.bootstrap(lambda a, b: np.sqrt((a**2).sum() / (b**2).sum()), a, b)


halved = scaled_terms(0.2, large, h / 2)
for alpha in (0.2, 0.5):
    before, after = terms[alpha, small].R1, terms[alpha, large].R1
    section.claim(
        f"Lemma 4: at alpha = {alpha}, sqrt(n) R1 keeps its size as n grows sixteenfold",
        size_ratio(after * large**0.5, before * small**0.5),
        1,
        within=0.05,
        control=size_ratio(after * large, before * small),
        control_is="n R1",
    )
full = terms[0.2, large]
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
# ## The answer
#
# The noise $P$ makes the variance, the curvature $Q$ makes the bias, and the error in the first-stage slopes is smaller than
# the noise by $\sqrt h$. Weak instruments do their damage through $\hat S$: its entry for $\hat x$ is of order $1/n$ and stays
# random, so dividing by it undoes all that averaging gained. We checked one point and one design, with normal,
# homoskedastic errors. The lemmas claim more than that.

# %%
section.close()
