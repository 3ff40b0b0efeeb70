# %% [markdown]
# # Appendix: do the lemmas behind the theorems hold?
#
# The proofs of [Section 4](s4_theory.ipynb) rest on a few facts about one object. Take any variable $W$, centre it, and
# average it against the instrument $e^{i\tau X}$:
#
# $$h_W(\tau) = \frac1n \sum_t \tilde W_t\, e^{i\tau X_t} .$$
#
# Lemmas 9.2 to 9.6 say what happens when $h_W$, or a product of two such moments, is integrated with the weight
# $w(\tau) = 1/(\pi\tau^2)$ of [Section 3](s3_weighting.ipynb). We check every display of each, for one standard normal $X$.

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 1_000

# %%
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from ivkit.montecarlo import Estimate, mean, replicate
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## Integrals are sums of distances
#
# The lemmas first give closed forms. For two variables $U$ and $W$,
#
# $$\int h_W\, w\, d\tau = -\frac1n \sum_t \tilde W_t |X_t|, \qquad
# \int h_U \bar h_W\, w\, d\tau = -\frac1{n^2} \sum_{j,k} \tilde U_j \tilde W_k |X_j - X_k| ,$$
#
# and the same with expectations in place of averages. The bar is the complex conjugate.
#
# We take three variables: a pair $W = (W_1, W_2)$ that depends on $X$, and a function $f(X)$. Their nine integrals form a matrix.
# Lemma 9.5 is about the block for $W$, Lemma 9.4 about that block's trace, and Lemma 9.6 about $W$ against $f$. Lemma 9.2 is
# about the single integral on the left.

# %%
LOADINGS = np.array([[1, 0.5], [-1, 1], [0.5, 1]])  # of W1, W2 and f on X and X squared


def variables(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x, x**2]) @ LOADINGS.T


def by_lemma(single: np.ndarray, double: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "Lemma 9.2": single[:2],
        "Lemma 9.4": np.trace(double[:2, :2]),
        "Lemma 9.5": double[:2, :2],
        "Lemma 9.6": double[:2, 2],
    }


def closed_forms(x: np.ndarray, mass: np.ndarray) -> dict[str, np.ndarray]:
    """The right-hand sides, for points x with the probabilities `mass`."""
    U = mass[:, None] * (variables(x) - mass @ variables(x))
    return by_lemma(-np.abs(x) @ U, -U.T @ np.abs(x[:, None] - x) @ U)


def integrals(
    x: np.ndarray, mass: np.ndarray, top: float, weight: Callable
) -> dict[str, np.ndarray]:
    """The left-hand sides, by the midpoint rule. A negative tau repeats the real part."""
    tau = np.arange(0.025, top, 0.05)
    h = np.exp(1j * np.outer(tau, x)) @ (mass[:, None] * (variables(x) - mass @ variables(x)))
    w = 2 * 0.05 * weight(tau)
    return by_lemma((w @ h).real, ((w * h.T) @ h.conj()).real)


# %% [markdown]
# The same code serves a sample of twenty points and the population, which we represent by a fine grid. The control takes the
# normal density as its weight, as earlier work did.

# %% tags=["nbval-check-output"]
grid = np.linspace(-7, 7, 700)
laws = {
    "a sample": (rng.standard_normal(20), np.full(20, 1 / 20), 1000),
    "the population": (grid, stats.norm.pdf(grid) / stats.norm.pdf(grid).sum(), 12),
}
gaps = {}
for law, (x, mass, top) in laws.items():
    right = closed_forms(x, mass)
    for name, weight in {"w": lambda tau: 1 / (np.pi * tau**2), "normal": stats.norm.pdf}.items():
        for lemma, left in integrals(x, mass, top, weight).items():
            gaps[lemma, law, name] = np.linalg.norm(left - right[lemma]) / np.linalg.norm(left)
population = closed_forms(*laws["the population"][:2])
print(f"The trace of Lemma 9.4 in the population: {population['Lemma 9.4']:.3f}")

# %%
for lemma in population:
    section.claim(
        f"{lemma}: relative gap of the integral from its closed form, in a sample and in the population",
        max(gaps[lemma, law, "w"] for law in laws),
        0,
        within=0.002,  # the quadrature's error
        control=min(gaps[lemma, law, "normal"] for law in laws),
        control_is="the normal density as the weight",
    )

# %% [markdown]
# ## How large are the sums?
#
# Next the lemmas give orders. Each sum tends to its population value, as an average does, so its error should fall like
# $n^{-1/2}$. We check a rate $n^a$ by its *slope* $a$: the change in the log of the quantity over the change in $\log n$.
#
# The double sum has $n^2$ terms. For sorted $x$ it can be had from the running sums of [Section 2](s2_estimators.ipynb), which we
# first compare with the plain formula.


# %%
def sums(x: np.ndarray, U: np.ndarray) -> dict[str, np.ndarray]:
    """The closed forms for a sorted sample x, and columns U that the caller has centred."""
    S, T = np.cumsum(U, axis=0), np.cumsum(x[:, None] * U, axis=0)
    DU = -(x[:, None] * (2 * S - S[-1]) + T[-1] - 2 * T)
    return by_lemma(-np.abs(x) @ U / len(x), U.T @ DU / len(x) ** 2)


x = np.sort(laws["a sample"][0])
plain, fast = (
    closed_forms(x, np.full(20, 1 / 20)),
    sums(x, variables(x) - variables(x).mean(axis=0)),
)
assert all(np.allclose(plain[lemma], fast[lemma]) for lemma in plain)

# %% [markdown]
# The case that matters most is an *exogenous* $W$, one whose mean does not depend on $X$, such as the regression's error. Its
# population value is zero. Displays (23), (25) and (26) say that the sums then vanish so fast that $n$ times them stays bounded,
# which is a slope of zero.


# %%
def sizes(rng: np.random.Generator, n: int, case: str) -> list[float]:
    x = np.sort(rng.standard_normal(n))
    U = variables(x)
    noise = rng.standard_normal((n, 2)) * np.sqrt(0.5 + 0.5 * x[:, None] ** 2)
    U[:, :2] = 2 + noise + (0 if case == "exogenous" else U[:, :2])
    found = sums(x, U if case == "not centred" else U - U.mean(axis=0))
    if case in ("dependent", "not centred"):
        return [np.linalg.norm(found[lemma] - population[lemma]) for lemma in found]
    return [n * np.linalg.norm(value) for value in found.values()]


ns = [200, 800, 3200]
cases = ["dependent", "not centred", "exogenous", "not exogenous"]
logs = {
    case: np.log(
        [replicate(partial(sizes, n=n, case=case), reps, (seed, n, case), jobs=1) for n in ns]
    )
    for case in cases
}


def slope(case: str, lemma: str) -> Estimate:
    first, *_, last = logs[case][:, :, list(population).index(lemma)]
    return mean((last - first) / np.log(ns[-1] / ns[0]))


# %%
fig, axes = figure(1, 2, height=2.8)
for ax, case in zip(axes, ("dependent", "exogenous"), strict=True):
    for j, (lemma, marker) in enumerate(zip(population, "osD^", strict=True)):
        if case == "dependent" or j:
            typical = np.exp(logs[case][:, :, j].mean(axis=1))
            ax.loglog(ns, typical, marker=marker, color=f"C{j}", label=lemma)
    ax.set(xlabel="n", xticks=ns, xticklabels=ns)
    ax.set_xticks([], minor=True)
axes[0].set_title("Distance from the population value")
axes[1].set_title("n times the sum, for an exogenous W")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
show(fig, "Typical sizes, on log scales. As printed, all three lines on the right should be flat.")

for lemma in population:
    section.claim(
        f"{lemma}: the sum's distance from its limit, slope in n",
        slope("dependent", lemma),
        -0.5,
        within=0.02,
        control=slope("not centred", lemma),
        control_is="W not centred",
    )
for name, expected, kind in [
    ("Lemma 9.4, (23)", 0, "result"),
    ("Lemma 9.5, (25)", 0, "result"),
    ("Lemma 9.6, (26) as printed", 0, "slip"),
    ("Lemma 9.6, (26) corrected", 0.5, "corrected"),
]:
    lemma = name.partition(",")[0]
    section.claim(
        f"{name}: n times the sum for an exogenous W, slope in n",
        slope("exogenous", lemma),
        expected,
        within=0.02,
        control=slope("not exogenous", lemma),
        control_is="a W that depends on X",
        should_hold=kind != "slip",
        kind=kind,
    )

# %% [markdown]
# One line is not flat. In (23) and (25) both moments are of order $n^{-1/2}$, so their product is of order $1/n$. In (26) only one is:
# $f(X)$ is not exogenous, and its moment does not vanish.

# %%
section.departure(
    "the order in Lemma 9.6",
    f"""Display (26) says that $n^{{-1}} \\sum_{{j,k}} \\tilde W_j \\tilde f_k \\lVert X_j - X_k \\rVert$ is bounded for an exogenous $W$. It grows
    like $\\sqrt n$: we measure the slope {slope("exogenous", "Lemma 9.6")}. With the error as $W$, this is the sum that gives Theorem 4.2 its normal limit, after
    division by $\\sqrt n$. The proof of Lemma 9.8 divides the term by $\\sqrt n$ and by $R_n$, so there it still vanishes. The proof of Lemma 9.9
    needs a repair.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## A step in the proof of Lemma 9.9
#
# That order matters in one place. The regressors are $Y = R_n f(X)/\sqrt n + \eta$, where the matrix $R_n$ holds the strength of each, and
# $r_n$ is the weakest strength. The proof of Lemma 9.9 expands the objective about the true $\beta$, which leaves the cross term
#
# $$2(\beta - b)'\, t_n, \qquad t_n = \frac{\tilde Y' D \tilde\varepsilon}{n r_n^2},$$
#
# and cites (26) to say that $t_n$ vanishes. With the right order, $t_n$ is of the size $\lVert R_n \rVert / r_n^2$. That vanishes if all regressors are
# equally strong. But Assumption 1 lets one have the strength $\sqrt n$ and another $n^{1/6}$, and then $t_n$ grows like $n^{1/6}$.
#
# The repair is to move $R_n$ into the scaled error $d = R_n'(b - \beta)/r_n$, which is what the lemma is about. The cross term is
# $-2 d' (r_n R_n^{-1} t_n)$, and the bracket is of order $1/r_n$ whatever the strengths. We measure both. The control makes the error depend on $X$.


# %%
def cross_terms(rng: np.random.Generator, n: int) -> np.ndarray:
    """The lengths of t and of its repair (rows), for a valid and an invalid error (columns)."""
    x = np.sort(rng.standard_normal(n))
    first, second, noise = rng.standard_normal((3, n))
    R = np.array([[n ** (1 / 2)], [n ** (1 / 6)]])
    Y = R * [x, x**2] / np.sqrt(n) + [first, second]
    error = 0.6 * first + 0.8 * noise
    errors = np.array([error, error + x**2])
    errors -= errors.mean(axis=1, keepdims=True)
    S, T = np.cumsum(errors, axis=1), np.cumsum(x * errors, axis=1)
    De = 2 * (T - x * S) - T[:, -1:]  # the running sums again; the errors add up to zero
    t = (Y - Y.mean(axis=1, keepdims=True)) @ De.T / (n * R.min() ** 2)
    return np.linalg.norm([t, R.min() * t / R], axis=1)


long = [500, 8000, 128_000]
terms = np.array(
    [
        replicate(partial(cross_terms, n=n), max(reps // 3, 2), (seed, n, "cross"), jobs=1)
        for n in long
    ]
)
growth = np.log(terms[-1] / terms[0]) / np.log(long[-1] / long[0])

# %%
for row, (name, kind) in enumerate(
    [
        ("The proof of Lemma 9.9, as printed: the cross term under mixed strengths", "slip"),
        (
            "The proof of Lemma 9.9, repaired: the cross term with R absorbed into the error",
            "corrected",
        ),
    ]
):
    section.claim(
        f"{name}, slope in n",
        mean(growth[:, row, 0]),
        "below zero",
        test=lambda slope: slope.value < 0,
        control=mean(growth[:, row, 1]),
        control_is="an error that depends on X",
        should_hold=kind == "corrected",
        kind=kind,
    )
printed, repaired = (
    ", ".join(f"{value:.2f}" for value in medians) for medians in np.median(terms[..., 0], axis=1).T
)
section.departure(
    "the proof of Lemma 9.9 needs a repair",
    f"""It uses (26) to drop a cross term, which is in fact of order $\\lVert R_n \\rVert / r_n^2$. That diverges under mixed strengths that
    Assumption 1 allows. With the strengths $\\sqrt n$ and $n^{{1/6}}$, at $n$ = {long[0]:,}, {long[1]:,} and {long[2]:,}, its median is {printed}. Its slope in $n$ is
    {mean(growth[:, 0, 0])}, where the theory has one sixth. With $R_n$ absorbed into the scaled error, the medians are {repaired}. The square of
    the scaled error then outweighs the cross term, and the rest of the proof goes through. So the lemma and the theorems stand, as
    [Section 4](s4_theory.ipynb) confirms.""",
    confidence="high",
    kind="slip",
)

# %% [markdown]
# ## The moments are jointly normal (Lemma 9.3)
#
# For an exogenous $W$, the lemma says that $B(\tau) = \sqrt n\, h_W(\tau)$ tends to a *Gaussian process*: its values at any few $\tau$ are jointly
# normal. We look at two values, $\tau$ and $\varsigma$, for a skewed, heteroskedastic $W$ with mean $\mu = 2$.
#
# Write $\varphi(\tau) = E e^{i\tau X}$ and $m(\tau) = E[W^2 e^{i\tau X}]$. The covariance of $B(\tau)$ and $B(\varsigma)$ is
#
# $$m(\tau - \varsigma) - \mu^2 \varphi(\tau - \varsigma) + (m(0) + \mu^2)\, \varphi(\tau) \varphi(-\varsigma)
# - m(\tau) \varphi(-\varsigma) - m(-\varsigma) \varphi(\tau) .$$
#
# The paper prints $\mu$ for $\mu^2$ in the second term. The control centres $W$ by its true mean, and so misses what estimating the mean does.

# %%
MU, TAU, SIGMA = 2, 1.0, 0.5


def process(rng: np.random.Generator, n: int, estimated: bool = True) -> np.ndarray:
    x = rng.standard_normal(n)
    W = MU + (rng.exponential(size=n) - 1) * np.sqrt(0.5 + 0.5 * x**2)
    return (
        np.exp(1j * np.outer([TAU, SIGMA], x)) @ (W - (W.mean() if estimated else MU)) / np.sqrt(n)
    )


def phi(tau: float) -> float:
    return np.exp(-(tau**2) / 2)


def m(tau: float) -> float:
    return (MU**2 + 1 - tau**2 / 2) * phi(tau)


def covariance(a: float, b: float, second: float = MU**2) -> float:
    cross = (m(0) + MU**2) * phi(a) * phi(b) - m(a) * phi(b) - m(b) * phi(a)
    return m(a - b) - second * phi(a - b) + cross


B, known_mean, few = (
    np.array(
        replicate(partial(process, n=n, estimated=estimated), 3 * reps, (seed, n, case), jobs=1)
    )
    for case, (n, estimated) in enumerate([(500, True), (500, False), (3, True)])
)

# %%
measured, control = (mean((draws[:, 0] * draws[:, 1].conj()).real) for draws in (B, known_mean))
for reading, second, kind in (("as printed", MU, "typo"), ("corrected", MU**2, "corrected")):
    section.claim(
        f"Lemma 9.3 {reading}: the covariance of the process",
        measured,
        covariance(TAU, SIGMA, second),
        control=control,
        control_is="centring by the true mean",
        should_hold=kind == "corrected",
        kind=kind,
    )
mixes = [(draws[:, 0].real + draws[:, 1].imag) for draws in (B, few)]
distances = [stats.kstest(mix / mix.std(), "norm").statistic for mix in mixes]
section.claim(
    "Lemma 9.3: Kolmogorov distance of Re B(τ) + Im B(ς) from a normal law",
    distances[0],
    0,
    within=stats.kstwo.isf(1e-4, len(B)),
    control=distances[1],
    control_is="n = 3",
)
section.departure(
    "a factor missing from Lemma 9.3",
    f"""The second term of its covariance has $E(W)$ where its proof gives $E(W)E(W)'$. We simulate {measured}, against
    {covariance(TAU, SIGMA):.3f} with the factor and {covariance(TAU, SIGMA, MU):.3f} without. The theorems apply the lemma to errors with mean zero, for which the term vanishes.""",
    confidence="high",
    kind="typo",
)

# %% [markdown]
# ## An estimate cannot hide at infinity (Lemma 9.7)
#
# Let $u = \lVert R_n'(b - \beta) \rVert / r_n$ be the scaled error of an estimate $b$. The proof of consistency only shows that
# $u^2 / (1 + \lVert b \rVert^2)$ is small. Could that be because $b$ is huge? Lemma 9.7, which the paper takes from Hansen, Hausman and Newey, says no.
#
# Nothing here is random, so we search. Among all $b$ whose ratio is below $\delta$, the largest $u$ should be close to
# $\sqrt{\delta (1 + \lVert\beta\rVert^2)}$, which tends to zero with $\delta$.
#
# The control breaks Assumption 1 with a singular $R_n$. Then $b$ can run away along a direction that $u$ does not see.


# %%
def largest_error(mixing: list[list[float]], n: int, delta: float) -> float:
    """The largest u whose ratio is at most delta, over the value that it should be close to."""
    beta, angles = np.array([1.0, -2.0]), np.radians(np.arange(0, 360, 3))
    steps = np.geomspace(1e-5, 1e3, 600)[:, None, None] * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    R = np.array(mixing) * [np.sqrt(n), n ** (1 / 3)]
    u = np.linalg.norm(steps @ R, axis=2) / n ** (1 / 3)
    small_ratio = u**2 <= delta * (1 + ((beta + steps) ** 2).sum(axis=2))
    return u[small_ratio].max() / np.sqrt(delta * (1 + beta @ beta))


regular, singular = (
    max(largest_error(mixing, n, delta=1 / n) for n in (10**3, 10**4, 10**5))
    for mixing in ([[1, 0.5], [0, 1]], [[1, 1], [0.9, 0.9]])
)

# %%
say(
    f"With δ = 1/n, the largest error is {regular:.2f} times that value, and with a singular $R_n$ {singular:.0f} times."
)
section.claim(
    "Lemma 9.7: the largest scaled error with a ratio below δ = 1/n, over √(δ(1 + |β|²))",
    regular,
    1,
    within=0.1,  # the next term is of order √δ
    control=singular,
    control_is="a singular R",
)

# %% [markdown]
# ## The answer, and its limits
#
# The lemmas hold, apart from one order and one missing factor, and neither overturns a theorem, though the order calls for a repair in the proof of Lemma 9.9. Lemmas 9.8 to 9.10 are checked
# [beside the theorem that they prove](s4_theory.ipynb), and Lemma 9.1 in [Section 3](s3_weighting.ipynb).
#
# We used one conditioning variable throughout. For Lemma 9.3 we checked two points of the process, which is less than its
# convergence as a whole.

# %%
section.close()
