# %% [markdown]
# # Section 7's lemmas, computed exactly: which terms are small?
#
# The [expansions of Section 7](s7_formal_results.ipynb) keep a few terms of the squared error and
# drop dozens. The lemmas say that each dropped term shrinks faster, as the number of rows $N$
# grows, than those that are kept. Is that so?
#
# A statement such as "$O(1/N)$" is about a power of $N$. So we compute the quantity at several
# $N$ and fit a line to the logarithms. Its *slope* is the power: $-1$ for $1/N$, zero for a
# quantity that settles, and negative for one that vanishes.
#
# The lemmas here concern weights, projections and expectations, and need no simulation. Those about
# random quantities have [a notebook of their own](s7_lemmas_simulated.ipynb).

# %% tags=["parameters"]
seed = 1
largest = 10  # paper: 12

# %%
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.fft import idct

from ivkit.papers.kuersteiner_okui.expansions import CHANCES, E_POINTS, V_POINTS
from ivkit.papers.kuersteiner_okui.theory import population, slope, strengths_of, weights_on
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
c = 0.9  # the correlation of the two errors
falls = {"expected": "a slope below -0.1", "test": lambda power: power < -0.1}
bounded = {"expected": "a slope below 0.05", "test": lambda power: power < 0.05}

# %% [markdown]
# ## Exact expectations
#
# The model is $y = x\beta + \epsilon$ with $x = f + u$, and $v$ is the part of $u$ that is
# uncorrelated with $\epsilon$. Normal errors would make many terms exactly zero, which would test
# nothing. So the errors of each row take one of three skewed values.
#
# With eight rows there are only $3^8$ possible samples, and we can list them all. An expectation is
# then a weighted sum. That checks the four parts of Lemma 7.6 that are exact identities. Here $P$ is
# the averaged projection $P(W)$, and $K'W$ and $W'\Gamma W$ are as in
# [Section 2](s2_estimators.ipynb).

# %%
points = {"e": E_POINTS, "v": math.sqrt(1 - c**2) * V_POINTS}
points["u"] = c * points["e"] + points["v"]
outcomes = np.array(list(itertools.product(range(3), repeat=8)))
chance, e, u = CHANCES[outcomes].prod(axis=1), points["e"][outcomes], points["u"][outcomes]

rng = np.random.default_rng(seed)
f, Q = rng.normal(1, 1, 8), np.linalg.qr(rng.standard_normal((8, 3)))[0]
t = np.array([1, 1.5, 0.5])  # the instruments' factors, for the weights -0.5, 1 and 0.5
P = (Q * t) @ Q.T
uPe, missed = ((u @ P) * e).sum(axis=1), f - P @ f

listed = chance @ np.c_[uPe, uPe**2, (e @ f) * uPe, (e @ missed) * uPe]


def lemma_7_6(third: float, fourth: float) -> np.ndarray:
    """Parts 3, 4, 5 and 8, given E[e²u] and the fourth cumulant of (e, e, u, u)."""
    leverage = P.diagonal()
    square = c**2 * t.sum() ** 2 + (1 + c**2) * (t @ t) + fourth * leverage @ leverage
    return np.array([c * t.sum(), square, third * f @ leverage, third * missed @ leverage])


third = CHANCES @ (points["e"] ** 2 * points["u"])
fourth = CHANCES @ (points["e"] * points["u"]) ** 2 - 1 - 2 * c**2

# %%
section.claim(
    "Lemma 7.6: parts 3, 4, 5 and 8 over all possible samples (largest gap)",
    np.abs(listed - lemma_7_6(third, fourth)).max(),
    0,
    within=1e-10,
    control=np.abs(listed - lemma_7_6(0, 0)).max(),
    control_is="the formulas for normal errors",
)

# %% [markdown]
# Rates need hundreds of rows, too many to list, so we take a shortcut. A product of errors has a
# nonzero mean only if every row in it occurs at least twice. We therefore go through the ways of
# tying its factors into groups that share a row. Each way contributes a sum over those rows, times
# a *cumulant* for each group: the group's moment, less what its own subgroups account for.


# %%
def groupings(items: tuple) -> Iterator[list[tuple]]:
    """Every way to split the items into groups of two or more."""
    if not items:
        yield []
    for size in range(1, len(items)):
        for others in itertools.combinations(items[1:], size):
            rest = tuple(item for item in items[1:] if item not in others)
            yield from ([(items[0], *others), *more] for more in groupings(rest))


@functools.cache
def cumulant(*names: str) -> float:
    split = [way for way in groupings(tuple(range(len(names)))) if len(way) > 1]
    parts = sum(math.prod(cumulant(*(names[k] for k in group)) for group in way) for way in split)
    return CHANCES @ math.prod(points[name] for name in names) - parts


def expect(*forms: tuple[np.ndarray, str]) -> float:
    """The mean of a product of forms: (f, "e") stands for f'e, and (P, "ue") for u'Pe."""
    arrays, words = zip(*forms, strict=True)
    names, total = "".join(words), 0.0
    for way in groupings(tuple(range(len(names)))):
        weight = math.prod(cumulant(*(names[k] for k in group)) for group in way)
        rows = iter("ij"[k in way[0]] for k in range(len(names)))  # at most two groups of five
        indices = ",".join("".join(next(rows) for _ in word) for word in words)
        total += weight * np.einsum(indices + "->", *arrays) if abs(weight) > 1e-12 else 0
    return total


assert np.isclose(expect((f, "e"), (P, "ue"), (P, "ue")), chance @ ((e @ f) * uPe**2))

# %% [markdown]
# ## The weights
#
# Let the share of $f$ that $m$ instruments leave unexplained fall like $m^{-2}$, which is Assumption 2
# with $\alpha = 1$. With $M = N^{1/3}$ instruments we put the weight $-1/2$ on model $M/2$ and $3/2$ on
# model $M$, which meets Assumptions 4 and 5.
#
# Three symbols recur. $K'W^+$ is $K'W$ with the weights' absolute values. $\Delta = f'(I - P)^2 f/N$ is
# the signal that is lost. And $\rho$, the criterion (3.2), is the size of the terms that the theorems keep.
#
# | lemma | says that |
# |---|---|
# | 7.3 | $W'\Gamma W$ grows without limit |
# | 7.4 | $\sum_m (w_1 + \dots + w_m)^2\, m^{-2\alpha}$ vanishes |
# | 7.6(1) | $\Delta$ vanishes |
# | 7.6(6) | $\sqrt{g\Delta/N}$ is at most of the order of $g/N + \Delta$; we take $g = W'\Gamma W$ |
# | 7.6(12) | $W'\Gamma W$ is at most of the order of $K'W^+$ |
# | 7.7 | $(f'(I - P)f/N)^2$ is negligible beside $\rho$ |
#
# Each control breaks Assumption 4 in one way: its weights stay on small models, or grow without bound.


# %%
def slopes(terms: Callable[[int], dict], counts: Sequence[int]) -> pd.Series:
    """The slope in N = M³ of each of `terms(M)`."""
    table = pd.DataFrame([terms(M) for M in counts])
    return table.apply(lambda values: slope(np.power(counts, 3), values))


def of_weights(M: int, weights: dict[int, float]) -> dict[str, float]:
    N, w, K = M**3, weights_on(M, weights), np.arange(1, M + 1)
    squares, unexplained = w @ np.minimum.outer(K, K) @ w, K**-2.0
    lost = w @ np.minimum.outer(unexplained, unexplained) @ w
    return {
        "7.3": squares,
        "7.4": w.cumsum() ** 2 @ unexplained,
        "7.6(1)": lost,
        "7.6(6)": math.sqrt(squares * lost / N) / (squares / N + lost),
        "7.6(12)": squares / (K @ np.abs(w)),
        "7.7": (w @ unexplained) ** 2 / ((1 - c**2) * squares / N + lost),
    }


rules = {
    "our weights": lambda M: {M // 2: -0.5, M: 1.5},
    "weights that stay on models 2 and 4": lambda M: {2: -0.5, 4: 1.5},
    "weights -M and M + 1": lambda M: {M // 2: -M, M: M + 1},
}
found = {
    name: slopes(lambda M, rule=rule: of_weights(M, rule(M)), [20, 80, 320])
    for name, rule in rules.items()
}
ours, stuck, wild = found.values()

# %%
show(
    pd.DataFrame(found).T,
    "Slopes in N, by lemma. The first should be positive, parts 6 and 12 of Lemma 7.6 zero or less, and the others negative.",
    digits=2,
)
_, small_models, unbounded = rules
section.claim(
    "Lemma 7.3: W'ΓW grows, here like N^(1/3) (slope)",
    ours["7.3"],
    1 / 3,
    within=0.01,
    control=stuck["7.3"],
    control_is=small_models,
)
for name, column in {
    "Lemma 7.4: the weight on small models vanishes": "7.4",
    "Lemma 7.6: part 1, the lost signal vanishes": "7.6(1)",
    "Lemma 7.7: the square of f'(I - P)f / N is negligible beside ρ": "7.7",
}.items():
    section.claim(name, ours[column], **falls, control=stuck[column], control_is=small_models)
section.claim(
    "Lemma 7.6: parts 6 and 12, two ratios stay bounded (larger slope)",
    ours[["7.6(6)", "7.6(12)"]].max(),
    **bounded,
    control=wild[["7.6(6)", "7.6(12)"]].max(),
    control_is=unbounded,
)

# %% [markdown]
# ## The projection
#
# Now we need actual instruments, and take cosines of rising frequency. A row's *leverage* is its
# diagonal entry in the projection. Here all leverages shrink to zero, as Assumption 3(iii) asks, and
# Lemma 7.5 says that the diagonal is then negligible. The control uses dummies for single rows, whose leverage stays at one.
#
# | lemma | says that |
# |---|---|
# | 7.5(1) | the leverages add up to $K'W$ |
# | 7.5(2) | $\sum_i P_{ii}^2$ is negligible beside $K'W^+$ |
# | 7.5(3), 7.5(4) | so are $\sum_{i \ne j} P_{ii} P_{jj} - (K'W)^2$ and $\sum_{i \ne j} P_{ij}^2 - W'\Gamma W$ |
# | 7.5(5) | $\sum_{i \ne j} P_{ij}$ is at most of the order of $N - K'W$ |
# | 7.5(6), 7.6(2) | $f'\epsilon/\sqrt N$ is bounded, and $f'(I - P)\epsilon/\sqrt N$ is of the order of $\sqrt\Delta$ |
#
# The same computation settles a doubt about Theorem 7.1. Its *misfit* term,
# $2E[\epsilon^2 u] \sum_i [(I - P)f]_i P_{ii} / N$, is printed with a plus where the proof gives a
# minus. If the term is negligible beside $\rho$, the theorem is true with either sign.


# %%
def cosines(M: int) -> tuple[np.ndarray, np.ndarray]:
    """A bounded f on M³ rows, and M orthonormal instruments."""
    N = M**3
    f = math.sqrt(N) * idct(np.arange(1, N + 1) ** -1.5, norm="ortho")
    return f, idct(np.eye(N, M), norm="ortho", axis=0)


def dummies(M: int) -> tuple[np.ndarray, np.ndarray]:
    Z = np.c_[np.ones(M**3), np.eye(M**3, M - 1)]
    return Z.sum(axis=1), np.linalg.qr(Z)[0]


def of_projection(M: int, design: Callable, rule: Callable = rules["our weights"]) -> dict:
    (f, Q), w, K = design(M), weights_on(M, rule(M)), np.arange(1, M + 1)
    P = (Q * w[::-1].cumsum()[::-1]) @ Q.T
    N, leverage, missed = len(f), P.diagonal(), f - P @ f
    squares, plus, diagonal = w @ np.minimum.outer(K, K) @ w, K @ np.abs(w), leverage @ leverage
    assert np.isclose(leverage.sum(), K @ w)  # Lemma 7.5(1)
    return {
        "7.5(2)": diagonal / plus,
        "7.5(3)": (leverage.sum() ** 2 - diagonal - (K @ w) ** 2) / plus,
        "7.5(4)": (np.vdot(P, P) - diagonal - squares) / plus,
        "7.5(5)": (P.sum() - leverage.sum()) / (N - K @ w),
        "7.5(6)": expect((f, "e"), (f, "e")) / N,
        "7.6(2)": expect((missed, "e"), (missed, "e")) / (missed @ missed),
        "misfit": 2 * third * missed @ leverage / ((1 - c**2) * squares + missed @ missed),
    }


counts = range(4, largest + 1, 2)
even, spiky = (
    slopes(functools.partial(of_projection, design=d), counts) for d in (cosines, dummies)
)
unscaled = slopes(lambda M: of_projection(M, cosines, lambda M: {M: M}), counts)

# %%
show(
    pd.DataFrame({"cosines": even, "single-row dummies": spiky}).T,
    "Slopes in N of each quantity over the size that its lemma claims. Parts 2 to 4 of Lemma 7.5 and the misfit should be negative, and the others zero or less.",
    digits=2,
)
small, steady = ["7.5(2)", "7.5(3)", "7.5(4)"], ["7.5(5)", "7.5(6)", "7.6(2)"]
for name, columns in {
    "Lemma 7.5: parts 2 to 4, the diagonal is negligible beside K'W⁺ (largest slope)": small,
    "Theorem 7.1: its misfit term is negligible beside ρ, whatever its sign": ["misfit"],
}.items():
    section.claim(
        name,
        even[columns].max(),
        **falls,
        control=spiky[columns].max(),
        control_is="single-row dummies",
    )
section.claim(
    "Lemma 7.5 and Lemma 7.6: parts 5 and 6 of the first and part 2 of the second (largest slope)",
    even[steady].max(),
    **bounded,
    control=unscaled[steady].max(),
    control_is="weights that add up to M",
)

# %% [markdown]
# Part 4 of Lemma 7.5 prints its remainder as $o(K'W)$. We used the $o(K'W^+)$ of its proof, since
# $K'W$ may be zero.
#
# ## Moments that are of order 1/N
#
# The rest of Lemma 7.6, and Lemma 7.18, give the means of products of up to five errors. Each is
# a leading term, often zero, plus a remainder of order $1/N$ or less. Below, $h = f'\epsilon/\sqrt N$,
# $H = f'f/N$ and $H_m = f'P_m f/N$.
#
# For example, part 9 of Lemma 7.6 says that $E[h^2\, u'Pu] / (NH) = K'W/N + O(1/N)$. Parts 3 to 8 of
# Lemma 7.18 multiply $h$ by each pair that can be made from $f'\epsilon$, $f'(I - P_m)\epsilon$ and $v'P_m\epsilon$, and have no leading term.


# %%
def remainders(M: int, *, leading: bool = True, v: str = "v") -> dict[str, float]:
    (f, Q), weights = cosines(M), rules["our weights"](M)
    N, H, h = len(f), f @ f / len(f), (f, "e")
    P_m = {m: Q[:, :m] @ Q[:, :m].T for m in weights}
    P = sum(w * P_m[m] for m, w in weights.items())
    share = leading * np.trace(P) / N  # K'W / N, the factor in every leading term
    found = {
        "7.6(7)": expect(h, h, (f, "u")) / H / N**2,
        "7.6(9)": expect(h, h, (P, "uu")) / H / N**2 - share,
        "7.6(10, 11)": 2 * expect(h, (P, "ue"), (f, "u")) / H / N**2 - 2 * c**2 * share,
        "7.18(2)": expect(h, (P, "ee"), (np.eye(N), "ev")) / N**2
        - share * f.mean() * cumulant("e", "e", "v"),
    }
    for m, w in weights.items():
        left, vPe = (f - P_m[m] @ f, "e"), (P_m[m], v + "e")
        products = [(h, h), (h, left), (h, vPe), (left, left), (left, vPe), (vPe, vPe)]
        for part, pair in enumerate(products, 3):
            term = w * expect(h, *pair) / (f @ P_m[m] @ f / N) / N**2
            found[f"7.18({part})"] = found.get(f"7.18({part})", 0) + term
    return found


right = slopes(remainders, counts)
wrong = slopes(functools.partial(remainders, leading=False, v="u"), counts)

# %%
fig, ax = figure(height=2.8)
ax.plot(wrong, "x", color="C1", markersize=7, label="control: no leading terms, and u for v")
ax.plot(right, "o", color="C0", label="as the lemmas state them")
ax.axhline(-1, color="C6", linestyle=":")
ax.set(xlabel="lemma and part", ylabel="slope of the remainder in N")
ax.legend(loc="lower left")
show(fig, "A remainder of order 1/N or less lies on the dotted line or below it.")
for name, parts, bound, why in [
    ("Lemma 7.6: parts 7 and 9 to 11", ["7.6(7)", "7.6(9)", "7.6(10, 11)"], -0.9, "no term in K'W"),
    ("Lemma 7.18: part 2", ["7.18(2)"], -0.9, "no term in K'W"),
    ("Lemma 7.18: parts 3 to 8", [f"7.18({part})" for part in range(3, 9)], -0.9, "u for v"),
    ("Lemma 7.18: parts 5 and 7 fall faster still", ["7.18(5)", "7.18(7)"], -1.1, "u for v"),
]:
    section.claim(
        f"{name} (largest slope of a remainder)",
        right[parts].max(),
        f"below {bound}",
        test=lambda power, bound=bound: power < bound,
        control=wrong[parts].max(),
        control_is=why,
    )

# %% [markdown]
# In our copy, parts 6 to 8 of Lemma 7.18 divide by $N^{-3/2}$. We divided by $N^{3/2}$, as their
# proofs do.
#
# ## How fast can the best criterion fall?
#
# Lemma 7.2 says that $\Gamma$, with entries $\min(i, j)$, is positive definite. So every weight vector pays
# for some noise. Lemma 7.8 gives the least criterion's rate, $N^{-2\alpha/(2\alpha + 1)}$, which is $N^{-2/3}$ here.
# A single model of 2SLS achieves only $N^{-1/2}$, and serves as the control.


# %%
def least(
    N: int, equation: str = "3.1", weight_set: str = "U", idle: Callable | None = None
) -> tuple:
    """The least criterion S and its weights. Instruments for which `idle` is true add nothing."""
    m = np.arange(1, 4 * N**0.4)
    reached = m if idle is None else np.maximum.accumulate(np.where(idle(m), 1, m))
    unexplained = N / reached**2
    criterion = population(equation, strengths_of(unexplained), c=0.5)
    w = criterion.minimise(weight_set)
    return (criterion(w) + unexplained[-1]) / N, w


sizes = [10**6, 10**7, 10**8, 10**9]


def rate(*arguments: object, **options: object) -> float:
    return slope(sizes, [least(N, *arguments, **options)[0] for N in sizes])


# %%
K = np.arange(1, 201)
section.claim(
    "Lemma 7.2: the least eigenvalue of Γ, for 200 models",
    np.linalg.eigvalsh(np.minimum.outer(K, K))[0],
    "positive",
    test=lambda root: root > 1e-8,
    control=np.linalg.eigvalsh(np.maximum.outer(K, K))[0],
    control_is="max(i, j), the pattern of the matrix U",
)
section.claim(
    "Lemma 7.8: the slope of the least criterion",
    rate(),
    -2 / 3,
    within=0.03,
    control=rate(weight_set="DN"),
    control_is="the best single model",
)

# %% [markdown]
# An instrument is *redundant* if it adds nothing to those before it. Remark 1 says that the theory
# tolerates a few, so the rate should survive when instrument 3 is one. It need not survive when
# all but the powers of two are.
#
# Remark 6 explains why Assumption 4 must then make an exception. The assumption wants the total
# weight on the first few models to vanish like $N^{-1/2}$. But the best weights switch a redundant
# instrument off, which takes a total weight of one on the models before it.


# %%
def early_weight(**options: object) -> float:
    """The slope of the largest |w_1 + ... + w_j| for j up to N^(1/6), at LIML's best weights."""
    totals = [least(N, "3.2", **options)[1].cumsum()[: round(N ** (1 / 6))] for N in sizes]
    return slope(sizes, [np.abs(total).max() for total in totals])


# %%
section.claim(
    "Remark 1: one redundant instrument leaves the rate of LIML's least criterion (slope)",
    rate("3.2", idle=lambda m: m == 3),
    -2 / 3,
    within=0.03,
    control=rate("3.2", idle=lambda m: np.log2(m) % 1 > 0),
    control_is="all but the powers of two redundant",
)
section.claim(
    "Remark 6: with a redundant instrument the weight on small models does not vanish (slope)",
    early_weight(idle=lambda m: m == 3),
    0,
    within=0.01,
    control=early_weight(),
    control_is="no redundant instrument",
)

# %% [markdown]
# ## The answer

# %%
say(f"""The dropped terms are as small as the lemmas say, and some are much smaller: the remainders
that must be of order $1/N$ have slopes from {right.min():.2f} to {right.max():.2f}. The least criterion of
averaged 2SLS has a slope of {rate():.2f}, against {rate(weight_set="DN"):.2f} for a single model, so the gain from
negative weights grows with the sample, if the population is known.

These are slopes over a finite range of $N$, in one design with one regressor. They can expose a
wrong power, and they prove nothing.""")
section.close()

# %% [markdown]
# ### Exercise 1: a smoother first stage
#
# Let the unexplained share fall like $m^{-4}$, so that $\alpha = 2$. Predict the slope of the least
# criterion over all weights, and over single models. Does averaging gain more or less than before? Then compute both.

# %% [markdown] tags=["solution"]
# Lemma 7.8 gives $-2\alpha/(2\alpha + 1) = -4/5$. A single model balances $m^2/N$ against $m^{-2\alpha}$,
# which gives $-2\alpha/(2\alpha + 2) = -2/3$. We use the leading terms, (7.5) and (7.4), since so few
# instruments are now needed that the lesser ones would blur the slopes.

# %% tags=["solution", "nbval-check-output"]
m, rows = np.arange(1.0, 2000), [1e9, 1e10, 1e11, 1e12]
powers = []
for equation, weight_set in [("7.5", "B"), ("7.4", "DN")]:
    criteria = [population(equation, strengths_of(N / m**4), c=0.5) for N in rows]
    powers.append(
        slope(rows, [S(S.minimise(weight_set)) / N for S, N in zip(criteria, rows, strict=True)])
    )
say(f"""The slopes are {powers[0]:.2f} and {powers[1]:.2f}. The gap is a little narrower than before: when few
instruments suffice, there is less bias for negative weights to cancel.""")
