# %% [markdown]
# # Section 3: why weight the instruments by a function with no integral?
#
# The wave $e^{i\tau'X} = \cos \tau'X + i \sin \tau'X$ is a function of $X$, and so an instrument. There is one for each frequency $\tau$, which
# makes a *continuum* of them. An estimator must say how much each frequency counts.
#
# Earlier work weighted them by a normal density. Velasco and Wang use a weight that is infinite at the origin, and whose own integral is infinite.
#
# This notebook checks that the weighted sum of squared covariances exists all the same, and is the $e'De$ of
# [Section 2](s2_estimators.ipynb). It then checks that this sum detects any dependence, even when $X$ has many columns.

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 1_000

# %%
import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist, pdist

from ivkit.montecarlo import mean, replicate
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The weight (Figure 1)
#
# For $X$ with $q$ columns the weight is
#
# $$w(\tau) = \frac{1}{c_q \lVert\tau\rVert^{q+1}}, \qquad c_q = \frac{\pi^{(q+1)/2}}{\Gamma((q+1)/2)} .$$
#
# For $q = 1$ that is $1/(\pi\tau^2)$. It favours small $\tau$, where $e^{i\tau X}$ is nearly linear in $X$, and it also has
# heavier tails than the normal density.
#
# Equation (7) prints the constant in another form,
# $(q-1)!!/(2\pi)^{q/2}$, where $k!!$ is $k(k-2)(k-4)\cdots$. We carry it along for comparison.


# %%
def constant(q: int) -> float:
    return special.gamma((q + 1) / 2) / np.pi ** ((q + 1) / 2)


def printed_constant(q: int) -> float:
    return np.prod(np.arange(q - 1, 0, -2)) / (2 * np.pi) ** (q / 2)


def least_ratio(power: int) -> float:
    """The minimum over tau of 1 / (pi tau^power) over the normal density."""
    return optimize.minimize_scalar(
        lambda t: constant(1) / t**power / stats.norm.pdf(t), bounds=(0.1, 5)
    ).fun


# %%
tau = np.linspace(-4, 4, 800)
fig, ax = figure(height=2.7)
ax.plot(tau, constant(1) / tau**2, label=r"$1/(\pi\tau^2)$")
ax.plot(tau, stats.norm.pdf(tau), "--", label="standard normal density")
ax.set(ylim=(0, 1), xlabel=r"$\tau$", ylabel="weight")
ax.legend()
show(fig, "Figure 1, redrawn: the two weights for one conditioning variable.")
say(f"The curves come close but never cross: their ratio is at least {least_ratio(2):.4f}.")
section.claim(
    "Figure 1: the least ratio of the two weights is e / sqrt(2 pi)",
    least_ratio(2),
    np.e / np.sqrt(2 * np.pi),
    within=1e-6,
    control=least_ratio(3),
    control_is="the exponent q + 2",
)

# %% [markdown]
# ## The integral is a sum of distances (Lemmas 9.1 and 3.1)
#
# Everything rests on one identity, Lemma 9.1: $\int (1 - \cos \tau'x)\, w(\tau)\, d\tau = \lVert x \rVert$.
#
# Now take the covariance of the residual with one wave,
# $h(\tau) = n^{-1} \sum_j e_j e^{i\tau'X_j}$ for centred residuals $e$. Its squared size is
# $|h|^2 = n^{-2} \sum_{j,k} e_j e_k \cos \tau'(X_j - X_k)$.
#
# Because the residuals sum to zero, we may subtract one from every cosine without changing that sum. Lemma 9.1 then turns each
# term into a distance, which gives Lemma 3.1:
#
# $$\int |h(\tau)|^2\, w(\tau)\, d\tau = -\frac{1}{n^2} \sum_{j,k} e_j e_k \lVert X_j - X_k \rVert .$$
#
# We integrate by brute force, for twenty points on a line.

# %% tags=["nbval-check-output"]
step = 0.01
grid = np.arange(step / 2, 1000, step)  # midpoints; the integrands are even
x, raw = rng.standard_normal(20), rng.standard_normal(20) + 1
waves = np.exp(1j * np.outer(grid, x))


def integrand(e: np.ndarray) -> np.ndarray:
    return 2 * np.abs(waves @ e / 20) ** 2 / grid**2


e = raw - raw.mean()
closed_form = -e @ np.abs(x[:, None] - x) @ e / 20**2
ratio = constant(1) * step * integrand(e).sum() / closed_form
print(f"integral / closed form = {ratio:.3f}")

# %%
fig, (left, right) = figure(1, 2, height=2.7)
left.loglog(grid[:3000], constant(1) * integrand(e)[:3000], label="centred residuals")
left.loglog(grid[:3000], constant(1) * integrand(raw)[:3000], "--", label="not centred")
left.set(title="The integrand", xlabel=r"$\tau$")
left.legend()
right.semilogx(grid, constant(1) * step * integrand(e).cumsum() / closed_form)
right.axhline(1, color="C7", linewidth=0.8)
right.set(title="The integral so far, over the closed form", xlabel=r"$\tau$")
show(
    fig,
    "Lemma 3.1. Without centring the integrand is infinite at zero, and the integral does not exist.",
)

# Over the directions of tau, the cosine averages to these functions of |tau| |x|.
averages = {1: np.cos(1.5 * grid), 2: special.j0(1.5 * grid), 3: np.sinc(1.5 * grid / np.pi)}
for q, sphere in {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}.items():
    cosine = sphere * step * constant(q) * (1 - averages[q])
    section.claim(
        f"Lemma 9.1: the integral at |x| = 1.5, q = {q}",
        (cosine / grid**2).sum(),
        1.5,
        within=2 * sphere * constant(q) / grid[-1],  # twice the tail that the grid leaves out
        control=(cosine / grid**3).sum(),
        control_is="the exponent q + 2",
    )
uncentred = constant(1) * step * integrand(raw).sum() / closed_form
for name, scale in {"corrected": constant(1), "as printed": printed_constant(1)}.items():
    section.claim(
        f"Lemma 3.1 {name}: integral over closed form, with the constant "
        + ("of Lemma 9.1" if name == "corrected" else "of (7)"),
        ratio * scale / constant(1),
        1,
        within=0.01,
        control=uncentred,
        control_is="residuals not centred",
        should_hold=name == "corrected",
        kind="corrected" if name == "corrected" else "slip",
    )
section.departure(
    "the constant in equation (7)",
    f"""For odd $q$ it is {printed_constant(3) / constant(3):.4f} times the $1/c_q$ that Lemma 3.1 needs, a factor of $\\sqrt{{\\pi/2}}$; for even $q$ the
    ratio is {printed_constant(4) / constant(4):.0f}. The paper's Figure 1 and its proofs use $1/c_q$, and so do we. No estimator is affected.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## It sees any dependence (Proposition 3.1)
#
# In the population the objective is $-E[e\, e^+ \lVert X - X^+ \rVert]$, where the plus marks an independent copy and $e$ has
# mean zero. The proposition says that this is zero if $E[e \mid X] = 0$ and positive otherwise.
#
# We estimate it without bias from all pairs in samples of 200, for three residuals. The third is uncorrelated with $X$, so linear
# instruments would miss it. For later use we also try the Gaussian kernel $\exp(-d^2/2)$ of the distance $d$, which is what the normal
# weight integrates to.


# %%
def objectives(rng: np.random.Generator, q: int) -> np.ndarray:
    """Rows: the distance and the Gaussian kernel. Columns: the three residuals."""
    X = rng.standard_normal((200, q))
    e = np.column_stack([rng.standard_normal(200), X[:, 0], X[:, 0] ** 2 - 1])
    d = cdist(X, X)
    # Each e has mean zero, so adding a constant to the kernel changes only the noise.
    kernels = np.sqrt(2 * q - 1) - d, np.exp(-(d**2) / 2)
    return np.array([(e * (K @ e) - K[0, 0] * e**2).sum(0) for K in kernels]) / (200 * 199)


sizes = [1, 2, 5, 10, 20, 50]
draws = {
    q: np.array(replicate(lambda rng, q=q: objectives(rng, q), reps, (seed, q))) for q in sizes
}

# %%
names = ["independent of X", "X1", "X1 squared, less one"]
found = {q: [mean(draws[q][:, 0, j]) for j in range(3)] for q in sizes}
table = pd.DataFrame(
    {f"q = {q}": [f"{value:.4f}" for value in found[q]] for q in (1, 10, 50)}, names
)
show(table, "The population objective by residual, with Monte Carlo errors in parentheses.")


fig, axes = figure(1, 3, height=2.2, sharex=True)
for j, (ax, name) in enumerate(zip(axes, names, strict=True)):
    ax.hist(draws[2][:, 0, j], bins=20, color=f"C{j}")
    ax.axvline(0, color="C6", linewidth=0.8)
    ax.set(title=f"residual: {name}", xlabel="objective", yticks=[])
show(
    fig,
    "Proposition 3.1 with q = 2. Across samples, the objective is centred on zero only for the first residual.",
)


def linear_signal(q: np.ndarray) -> np.ndarray:
    return special.gamma((q + 1) / 2) / (q * special.gamma(q / 2))


section.claim(
    "Proposition 3.1: zero when the residual is independent of X",
    found[2][0],
    0,
    control=found[2][2],
    control_is="the uncorrelated residual X1² − 1",
)
section.claim(
    "Proposition 3.1: still zero at q = 50",
    found[50][0],
    0,
    control=found[50][1],
    control_is="the residual X1",
)
for q in (10, 50):
    section.claim(
        f"Proposition 3.1: its known positive value for the residual X1, q = {q}",
        found[q][1],
        linear_signal(q),
        control=mean(draws[q][:, 1, 1]),
        control_is="the Gaussian kernel",
    )

# %% [markdown]
# ## Many conditioning variables (Section 3.1)
#
# For the residual $X_1$ and standard normal $X$, both objectives are known exactly. The distance gives
# $\Gamma((q+1)/2) / (q\,\Gamma(q/2))$, which falls like $1/\sqrt{2q}$. The Gaussian kernel gives $3^{-q/2-1}$, which falls
# geometrically.
#
# The reason is in the right panel: in many dimensions no two points are close, so nearly all of the
# Gaussian kernel is zero, and what is left sits on a few pairs. We count the pairs that matter as $(\sum s)^2 / \sum s^2$, where $s$ is a pair's
# squared deviation from the mean weight. That is all of them if the $s$ are equal, and one if a single $s$ dominates.


# %%
def effective_share(weights: np.ndarray) -> float:
    """The share of pairs that carry a kernel's variation."""
    squares = (weights - weights.mean()) ** 2
    return squares.sum() ** 2 / (squares**2).sum() / len(weights)


distances = {q: pdist(rng.standard_normal((500, q))) for q in sizes}
shares = {
    "distance": [effective_share(d) for d in distances.values()],
    "Gaussian": [effective_share(np.exp(-(d**2) / 2)) for d in distances.values()],
}

# %%
q = np.arange(1, 51)
fig, (left, right) = figure(1, 2, height=2.8)
left.semilogy(q, linear_signal(q), label="distance")
left.semilogy(q, 3.0 ** (-q / 2 - 1), "--", label="Gaussian")
left.plot(sizes, [found[size][1].value for size in sizes], "o", color="C0")
left.plot(sizes[:4], [draws[size][:, 1, 1].mean() for size in sizes[:4]], "s", color="C1")
left.set(title="The objective at the residual $X_1$", xlabel="q")
left.legend()
for (name, values), style in zip(shares.items(), ["o-", "s--"], strict=True):
    right.semilogy(sizes, values, style, label=name)
right.set(title="Share of pairs that matter, n = 500", xlabel="q")
show(
    fig,
    "The collapse of the Gaussian kernel. On the left, lines are exact and markers simulated; beyond q = 10 the Gaussian value is too small to simulate.",
)
say(f"""
At $q = {sizes[-1]}$ the Gaussian kernel rests on about {shares["Gaussian"][-1] * len(distances[1]):.0f} of the {len(distances[1]):,} pairs, and the distance
on {shares["distance"][-1]:.0%} of them.
""")
section.claim(
    "Section 3.1: the Gaussian kernel collapses; share of pairs that matter at q = 50",
    shares["Gaussian"][-1],
    "below 0.001",
    test=lambda share: share < 0.001,
    control=shares["distance"][-1],
    control_is="the distance kernel",
)

# %% [markdown]
# ## The answer, and its limits
#
# The weight is chosen for what it integrates to: a distance. Unlike the Gaussian kernel, a distance needs no *bandwidth*, the scale beyond
# which two rows stop being neighbours, and so it does not collapse in high dimensions.
#
# It still pays for irrelevant variables, since its signal falls like $1/\sqrt{q}$. For a purely nonlinear dependence it falls faster.
# [Section 9.2](s9_2_independent_variables.ipynb) shows what the collapse does to estimates.
#
# We checked Lemma 3.1 numerically for one variable only.
#
# ### Exercise: widen the Gaussian kernel
#
# At $q = 50$, divide every distance by $\sqrt q$ before applying the Gaussian kernel. Predict the share of pairs that matter.

# %% [markdown] tags=["solution"]
# A typical distance is $\sqrt{2q}$, so the rescaled ones lie near $\sqrt 2$, where the kernel is almost a straight line. It then behaves like the
# distance itself. The collapse comes from a fixed bandwidth, and the distance spares us from choosing one.

# %% tags=["solution"]
widened = effective_share(np.exp(-(distances[50] ** 2) / (2 * 50)))
say(f"The share is {widened:.0%}, against {shares['distance'][-1]:.0%} for the distance.")

# %%
section.close()
