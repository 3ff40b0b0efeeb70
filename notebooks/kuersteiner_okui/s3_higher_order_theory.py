# %% [markdown]
# # Section 3: which weights are best, and by how much?
#
# Section 2 averaged the projections $P_m$ on the first $m$ of $M$ instruments, with weights $W$.
# In very large samples all sensible weights give the same variance. They differ in the next, smaller
# term of the mean squared error, the *higher-order* error $S(W)$.
#
# If we knew the population, which weights would minimise $S(W)$, and how far would they beat the
# best single model?
#
# ## The criterion
#
# Take $N$ rows and one regressor, $x = f + u$, where $u$ and the structural error have unit variances
# and correlation $c$. Let
# $t_j = w_j + \dots + w_M$ be the factor on instrument $j$, and $d_j = f'(P_j - P_{j-1})f$ the
# strength that it adds. Up to a scale and a constant, equations (3.1) and (3.2) read
#
# $$\begin{aligned}
# \text{2SLS:}\quad & c^2 \left(\sum t_j\right)^2 - 2(1 + 4c^2) \sum t_j + (1 + c^2) \sum t_j^2 + \sum d_j (1 - t_j)^2, \\
# \text{LIML:}\quad & (1 - c^2) \sum t_j^2 + \sum d_j (1 - t_j)^2.
# \end{aligned}$$
#
# The last sum is the signal thrown away, and $\sum t_j^2$ is the noise let in. 2SLS also pays its
# squared bias, the first term, of which the second is a refinement.

# %% tags=["parameters"]
seed = 1
reps = 50_000  # paper: 200_000

# %%
import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ivkit.montecarlo import mean
from ivkit.papers.kuersteiner_okui.designs import Design
from ivkit.papers.kuersteiner_okui.expansions import Normal, losses
from ivkit.papers.kuersteiner_okui.theory import (
    averaging_gain,
    gain_over_nagar,
    population,
    weights_on,
)
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")

# %% [markdown]
# The paper writes these as quadratic forms in $W$, with $K = (1, \dots, M)'$,
# $\Gamma_{ij} = \min(i, j)$ and $U_{ij} = f'(I - P_{\max(i, j)})f$. We build them for its model (b),
# in which the instruments come strongest first.

# %%
N, M, c = 1000, 30, 0.5
d = N * Design("b", c, N, M, r2=0.1).pi ** 2
K, ones = np.arange(1.0, M + 1), np.ones(M)
Gamma = np.minimum.outer(K, K)
unexplained = d.sum() - d.cumsum()
U = np.minimum.outer(unexplained, unexplained)
B = 2 * (1 + 4 * c**2)
A_B, A_L = (1 + c**2) * Gamma + U, (1 - c**2) * Gamma + U
A = c**2 * np.outer(K, K) + A_B

tsls, liml = population("3.1", d, c), population("3.2", d, c)
w = np.random.default_rng(seed).dirichlet(ones)
assert np.allclose([tsls(w), liml(w)], [w @ A @ w - B * K @ w, w @ A_L @ w])

# %% [markdown]
# ## Is this the error that the estimators make?
#
# We fix the instruments, simulate, and measure the part of the squared error beyond its leading term.
# [Section 7](s7_formal_results.ipynb) builds that measurement by hand, and tests the theorems term by term.
#
# The formulas are for strong instruments, so we first give instrument 1, which every model contains, a
# great deal of strength. They also leave a constant open, so both curves are drawn relative to the full model.

# %%
strong = Normal(np.r_[20_000, d[1:]], c)
sizes = [8, 10, 12, 14, 17, 20, 25, M]
singles = [weights_on(M, {size: 1}) for size in sizes]
measured = {}
for family, criterion in {"tsls": tsls, "liml": liml}.items():
    candidates = [criterion.minimise("P"), *singles]
    loss = losses(strong, [(family, w) for w in candidates], reps, (seed, family))
    measured[family] = [mean(row - loss[-1]) for row in loss]

# %%
fig, axes = figure(1, 2)
for ax, (name, criterion), found in zip(
    axes, {"2SLS": tsls, "LIML": liml}.items(), measured.values(), strict=True
):
    curve, best = criterion.single_models(), criterion.minimise("P")
    ax.plot(K[6:], (curve - curve[-1])[6:], label="formula, single models")
    ax.errorbar(
        sizes,
        [e.value for e in found[1:]],
        [2 * e.se for e in found[1:]],
        fmt="o",
        color="C0",
        label="simulated, single models",
    )
    ax.axhline(
        criterion(best) - curve[-1],
        color="C1",
        linestyle="--",
        label="formula, best positive weights",
    )
    ax.errorbar(
        K @ best,
        found[0].value,
        2 * found[0].se,
        fmt="D",
        color="C1",
        label="simulated, those weights",
    )
    ax.set(title=name, xlabel="K'W, the effective number of instruments")
axes[0].set_ylabel("error, less the full model's")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(
    fig,
    "The higher-order error by formula and by simulation. Bars are ± 2 Monte Carlo errors. By the formulas, the best average lies below every single model.",
)

# %% [markdown]
# ## The best weights
#
# The paper considers four sets. U is unrestricted, B imposes $K'W = 0$, C keeps each weight in
# $[-1, 1]$ and P keeps it in $[0, 1]$. We write DN for the single models, among which Donald and Newey select.
#
# Over U and B the minimiser has a closed form: (3.3) and
# (3.4) for 2SLS, and a third formula for LIML. We type them in as printed and compare them with
# `ivkit`'s solver, which works in the $t_j$ and shares no algebra with them.


# %%
def equation_3_3(A: np.ndarray) -> np.ndarray:
    to_k, to_ones = np.linalg.solve(A, np.c_[K, ones]).T
    return (B * to_k + (2 - B * to_k.sum()) / to_ones.sum() * to_ones) / 2


def constrained(A: np.ndarray, R: np.ndarray, b: list[int]) -> np.ndarray:
    to_r = np.linalg.solve(A, R)
    return to_r @ np.linalg.solve(R.T @ to_r, b)


w_U = equation_3_3(A)
w_B = constrained(A_B, np.c_[K, ones], [0, 1])  # (3.4)
w_L = constrained(A_L, ones[:, None], [1])
assert np.allclose((2 * A @ w_U - B * K) @ null_space([ones]), 0)  # no feasible direction descends


# %%
def gap(first: np.ndarray, second: np.ndarray) -> float:
    return np.abs(first - second).max()


exact = {"expected": 0.0, "within": 1e-9}
section.claim(
    "(3.3): the best unrestricted weights for 2SLS",
    gap(w_U, tsls.minimise("U")),
    **exact,
    control=gap(equation_3_3(A - U + U / N), tsls.minimise("U")),
    control_is="U divided by N, as Section 7.5 defines it",
)
section.claim(
    "(3.4): the best weights with K'W = 0",
    gap(w_B, tsls.minimise("B")),
    **exact,
    control=gap(w_U, tsls.minimise("B")),
    control_is="the weights of (3.3)",
)
section.claim(
    "Section 3.2: the best unrestricted weights for LIML",
    gap(w_L, liml.minimise("U")),
    **exact,
    control=gap(constrained(A_B, ones[:, None], [1]), liml.minimise("U")),
    control_is="the matrix of 2SLS",
)
section.claim(
    "Section 7.5: the partial sums of LIML's weights",
    gap(w_L.cumsum()[:-1], (1 - c**2) / (1 - c**2 + d[1:])),
    **exact,
    control=gap(w_L.cumsum()[:-1], 1 / (1 + d[1:])),
    control_is="the variance of u in place of v's",
)
section.departure(
    "The matrix U in the optimal weights is not divided by N",
    f"""Section 3.2 defines $U$ as the cross-products of what each model leaves unexplained, and Section 7.5
    divides it by the sample size. The closed forms need the first. With it, in model (b), (3.3) reaches a criterion of {tsls(w_U):.2f}; with the second,
    {tsls(equation_3_3(A - U + U / N)):.2f}.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# LIML's answer is easy to remember: $t_j = d_j / (d_j + 1 - c^2)$, signal over signal plus noise.
# When the instruments are in the right order these factors fall by themselves, and negative
# weights have nothing to add. They matter in model (c), whose first half is irrelevant.

# %%
fig, axes = figure(2, 2, height=2.3, sharex=True, sharey="row")
least = {}
for column, shape in zip(axes.T, "bc", strict=True):
    for ax, (name, equation) in zip(column, {"2SLS": "3.1", "LIML": "3.2"}.items(), strict=True):
        criterion = population(equation, N * Design(shape, c, N, M, 0.1).pi ** 2, c)
        best = {key: criterion.minimise(key) for key in ("All", "DN", "KGMM", "P", "C", "U", "B")}
        least[f"model ({shape})", name] = {key: criterion(w) for key, w in best.items()}
        for key, style in {"DN": ":", "P": "-", "U": "--"}.items():
            ax.step(K, best[key][::-1].cumsum()[::-1], style, where="mid", label=key)
        ax.set(title=f"{name}, model ({shape})")
    column[1].set_xlabel("instrument j")
for ax in axes[:, 0]:
    ax.set_ylabel("factor $t_j$")
axes[0, 0].legend()
show(
    fig,
    "The best factor for each instrument under Donald and Newey's selection (DN), positive weights (P) and any weights (U). Only U can pass over the irrelevant instruments of model (c).",
)
show(
    pd.DataFrame(least).T,
    "The least criterion over each set. All is the full model, and KGMM has equal weights on the first few models. Only differences along a row mean anything: the criterion of 2SLS omits a constant, and can be negative.",
    digits=2,
)

# %% tags=["nbval-check-output"]
print(f"(3.3): criterion {tsls(w_U):.2f}, K'W = {K @ w_U:.2f}; (3.4): criterion {tsls(w_B):.2f}")

# %%
row = least["model (b)", "2SLS"]
no_worse = {
    "expected": "at most zero",
    "test": lambda excess: excess <= 1e-9,
    "control": row["All"] - row["DN"],
    "control_is": "all the instruments",
}
section.claim(
    "Section 3.3, as printed: B is no worse than DN",
    row["B"] - row["DN"],
    should_hold=False,
    kind="slip",
    **no_worse,
)
section.claim(
    "Section 3.3, corrected: U, C and P are no worse than DN",
    max(row[key] for key in "UCP") - row["DN"],
    kind="corrected",
    **no_worse,
)
section.departure(
    "The set B of bias-free weights does not contain the single models",
    f"""Section 3.3 says that every set of weights contains them. B requires $\\sum_m m\\,w_m = 0$, which no
    single model meets, and it can do worse: its least criterion in model (b) is {row["B"]:.2f}, against
    {row["DN"]:.2f} for selection. The statement holds for the sets U,
    C and P, and the paper's argument that B has the better rate in large samples does not use it.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## Theorem 3.1: the gain does not vanish
#
# P contains the single models, so it cannot lose to them. The theorem says more. When the
# part of the first stage that $m$ instruments leave unexplained decays like a power, $\gamma_m = m^{-2\alpha}$, the *ratio* of
# the two minima stays below one as $N$ grows. So does the ratio of B's minimum to that of the best
# Nagar estimator.
#
# We take $\gamma_m = m^{-2}$. The control is a first stage that ten instruments
# fit exactly, where there is a right place to stop and nothing to gain by blurring it.
# (There both minima of 2SLS are negative, so its ratio ends just above one.)


# %%
def ratios(unexplained: np.ndarray) -> dict[str, float]:
    return {
        "2SLS, P over DN": averaging_gain("3.1", unexplained[:1000], c),
        "2SLS, B over Nagar": gain_over_nagar(unexplained, c),
        "LIML, P over DN": averaging_gain("3.2", unexplained[:1000], c),
    }


samples = [3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000]
smooth = pd.DataFrame({nobs: ratios(nobs / np.arange(1.0, nobs) ** 2) for nobs in samples}).T
abrupt = ratios(100_000 * np.maximum(1 - np.arange(1, 100_000) / 10, 0))

# %%
fig, ax = figure()
for (name, values), style in zip(smooth.items(), ["o-", "s-", "x--"], strict=True):
    ax.semilogx(values, style, label=name)
    section.claim(
        f"Theorem 3.1: {name}",
        values.iloc[-1],
        "between 0 and 0.97",
        test=lambda ratio: 0 < ratio < 0.97,
        control=abrupt[name],
        control_is="ten instruments fit exactly",
    )
ax.axhline(1, color="C6", linewidth=0.8)
ax.set(xlabel="N", ylabel="ratio of the least criteria")
ax.legend(loc="upper left", bbox_to_anchor=(0, 0.93))
show(fig, "The ratios of Theorem 3.1 settle below one. The second and third nearly coincide.")

# %% [markdown]
# The theorem does not need an exact power. It needs $\gamma_{m(1 + a)} / \gamma_m$ to approach
# $(1 + a)^{-2\alpha}$, and Remark 2 says that a slowly changing factor does no harm. We try the factor
# $\log m$, with $a = 0.1$. The control's factor, $2 + \sin \log m$, is bounded but never settles.

# %%
far = np.geomspace(1e6, 1e9, 50)
slow, restless = (
    np.abs(factor(1.1 * far) / factor(far) - 1).max()
    for factor in (np.log, lambda m: 2 + np.sin(np.log(m)))
)
m = np.arange(1.0, 2000)
section.claim(
    "Remark 2: with the factor log m, the ratio is that of a power (largest relative gap, m over a million)",
    slow,
    0,
    within=0.01,
    control=restless,
    control_is="the factor 2 + sin log m",
)
section.claim(
    "Remark 2: with the factor log m, LIML keeps its gain (P over DN)",
    averaging_gain("3.2", samples[-1] * np.log1p(m) / m**2, c),
    "between 0 and 0.97",
    test=lambda ratio: 0 < ratio < 0.97,
    control=abrupt["LIML, P over DN"],
    control_is="ten instruments fit exactly",
)

# %% [markdown]
# ## The answer

# %%
limit = smooth.iloc[-1]
say(f"""The best weights fade the instruments out in proportion to their signal, where selection cuts
them off. At $N$ = {samples[-1]:,} this removes {1 - limit["2SLS, P over DN"]:.0%} of the higher-order
error of 2SLS and {1 - limit["LIML, P over DN"]:.0%} of LIML's.

Those are shares of a term that is itself small beside the first-order variance, and they assume
that the strengths $d_j$ are known. Section 4 has to estimate them, each from a single noisy number.""")
section.close()

# %% [markdown]
# ### Exercise 1: more endogeneity
#
# Raise the correlation $c$ from 0.1 to 0.9 in model (b). Predict whether the best positive weights
# use more instruments or fewer, first for 2SLS and then for LIML. Then compute $K'W$.

# %% [markdown] tags=["solution"]
# The squared bias of 2SLS grows with $c^2$, so it uses fewer. LIML has no such term, and the price of
# its noise is $1 - c^2$, which *falls*. So it uses more.

# %% tags=["solution"]
used = {
    name: {f"c = {c}": K @ population(equation, d, c).minimise("P") for c in (0.1, 0.5, 0.9)}
    for name, equation in {"2SLS": "3.1", "LIML": "3.2"}.items()
}
show(
    pd.DataFrame(used).T,
    "The effective number of instruments at the best positive weights.",
    digits=1,
)
