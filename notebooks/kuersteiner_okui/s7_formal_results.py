# %% [markdown]
# # Section 7: do the expansions describe the estimators?
#
# Every weight in this paper comes from an approximation to the mean squared error,
#
# $$N\,E(\hat\beta - \beta)^2 \approx \sigma_\epsilon^2 H^{-1} + S(W), \qquad H = f'f/N,$$
#
# where $W$ holds the weights, $\epsilon$ is the structural error, and $f$ is the true first stage of
# $x = f + u$ on $N$ rows. Theorems 7.1 and 7.2 give $S(W)$, after many pages of proof.
# Can we see their terms in a simulation, one at a time? The lemmas behind them have two notebooks of
# their own, one [exact](s7_lemmas_exact.ipynb) and one [simulated](s7_lemmas_simulated.ipynb).
#
# ## Measuring a small term
#
# $S(W)$ is tiny beside the first-order variance, so we subtract the first-order error sample by
# sample. With one regressor and $\mu^2 = f'f$, the loss
#
# $$L(W) = \mu^4 (\hat\beta - \beta)^2 - (f'\epsilon)^2$$
#
# has mean $N H^2 S(W)$, apart from a constant that the theorems drop and a remainder of order
# $1/\mu^2$. So we compare *differences* between weights on the same samples.
#
# A check passes when
# simulation and formula differ by less than four Monte Carlo errors plus 5% of the formula, our
# allowance for the remainder. The table of claims shows simulation less formula, and each control
# is the same test of a formula with a term missing or changed.

# %% tags=["parameters"]
seed = 1
reps = 200_000  # paper: 500_000

# %%
import numpy as np
import pandas as pd

import ivkit
from ivkit.montecarlo import mean, replicate
from ivkit.papers.kuersteiner_okui.designs import Design
from ivkit.papers.kuersteiner_okui.expansions import (
    CHANCES,
    E_POINTS,
    Batch,
    Normal,
    Skewed,
    losses,
)
from ivkit.papers.kuersteiner_okui.theory import population, weights_on
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")
M, c = 20, 0.5


def check(
    name: str,
    difference: np.ndarray,
    formula: float,
    wrong: float,
    control_is: str,
    **options: object,
) -> None:
    """Record whether the simulated `difference` in loss equals `formula`, and not `wrong`."""
    gap, control = mean(difference - formula), mean(difference - wrong)
    within = 0.05 * abs(formula)
    section.claim(name, gap, 0.0, within=within, control=control, control_is=control_is, **options)


# %% [markdown]
# ## Normal errors
#
# Give the errors unit variances and correlation $c$, and write $\Delta = f'(I - P(W))^2 f$ for the
# signal that is lost. As in Section 2, $P(W)$ is the averaged projection, $K'W$ the sum of the
# instruments' factors and $W'\Gamma W$ the sum of their squares. Corollary 7.1 says that for 2SLS
#
# $$E\,L = c^2 (K'W)^2 + (1 + c^2)\, W'\Gamma W - 2(1 + 4c^2)\, K'W + \Delta.$$
#
# The factor $2(1 + 4c^2)$ is the paper's $B_N$, by Remark 3. Corollary 7.3 is the case $K'W = 0$. For LIML and Fuller, Theorem 7.2 gives
# $E\,L = (1 - c^2)\, W'\Gamma W + \Delta$.
#
# In our design five strong instruments are followed by five weak and ten idle ones. Here is the loss of
# one sample of 200 rows, for 2SLS on the first ten instruments.

# %% tags=["show-input"]
strengths = np.r_[np.full(5, 2000.0), np.full(5, 20.0), np.zeros(M - 10)]
rng, tenth = np.random.default_rng(seed), weights_on(M, {10: 1})
Q, (e, v) = np.linalg.qr(rng.standard_normal((200, M)))[0], rng.standard_normal((2, 200))
f = Q @ np.sqrt(strengths)
x = f + c * e + np.sqrt(1 - c**2) * v
sample = ivkit.Model(e, x, Q, intercept=False)  # beta is zero
error = ivkit.model_average(sample, estimator="tsls", weight_set=tenth).params.iloc[0]
say(f"This sample's loss is {(f @ f * error) ** 2 - (f @ e) ** 2:.0f}.")

# %% [markdown]
# Single losses run to hundreds, of either sign, and we are after means of about ten. That takes very many samples, so
# `losses` uses two shortcuts. It keeps only a sample's coordinates along the instruments and its
# cross-products, as in [Section 5.2](s5_2_tsls.ipynb). And it pairs each sample with its mirror image,
# which has $-f$ for $f$, so that the largest part of the noise cancels.

# %%
totals = np.array([[x @ x], [x @ e], [e @ e]])
compressed = Batch((Q.T @ x)[:, None], (Q.T @ e)[:, None], totals, f @ e, sample.nobs)
assert np.isclose(compressed.errors("tsls", tenth)[0], error)

# %%
choices = {
    "model 10": {10: 1},
    "model 20": {20: 1},
    "equal on 11 to 20": dict.fromkeys(range(11, 21), 0.1),
    "-1 on 10, 2 on 20": {10: -1, 20: 2},
    "2 on 10, -1 on 20": {10: 2, 20: -1},
    "4 on 15, -3 on 20": {15: 4, 20: -3},
    "model 5": {5: 1},
}
W = np.array([weights_on(M, choice) for choice in choices.values()])
K = np.arange(1, M + 1)
t = W[:, ::-1].cumsum(axis=1)[:, ::-1]
count, squares, lost = W @ K, (t**2).sum(axis=1), (1 - t) ** 2 @ strengths
first_order = c**2 * count**2 + lost  # (7.4)
tsls = first_order + (1 + c**2) * squares - 2 * (1 + 4 * c**2) * count  # (7.2)
liml = (1 - c**2) * squares + lost  # (7.6)
assert np.allclose(tsls, [population("3.1", strengths, c)(w) for w in W])
assert np.allclose(liml, [population("3.2", strengths, c)(w) for w in W])

# %%
families = {"tsls": tsls, "liml": liml, "fuller": liml}
fits = [(family, w) for family in families for w in W]
draws = losses(Normal(strengths, c), fits, reps // 4 + 1, (seed, "normal"))
loss = dict(zip(families, np.split(draws, len(families)), strict=True))

# %%
fig, axes = figure(1, 3, sharey=True, height=2.8)
for ax, (family, formula), title in zip(
    axes, families.items(), ["2SLS", "LIML", "Fuller"], strict=True
):
    found = [mean(row - loss[family][0]) for row in loss[family][1:]]
    ax.barh(list(choices)[1:], (formula - formula[0])[1:], color="C5", height=0.6, label="formula")
    ax.errorbar(
        [e.value for e in found],
        range(len(found)),
        xerr=[2 * e.se for e in found],
        fmt="o",
        color="C6",
        label="simulated",
    )
    ax.set(title=title, xlabel="loss, less that of model 10")
axes[0].invert_yaxis()
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(
    fig,
    "Six sets of weights, three of them with negative entries. Model m has the first m instruments. Whiskers are ± 2 Monte Carlo errors.",
)


# %%
def contrast(values: np.ndarray, i: int, j: int = 0) -> np.ndarray:
    return values[i] - values[j]


without_b = tsls + 2 * (1 + 4 * c**2) * count
check(
    "Corollary 7.1 and Remark 3",
    contrast(loss["tsls"], 3),
    contrast(tsls, 3),
    contrast(without_b, 3),
    "no term in B_N",
)
check(
    "Corollary 7.1, lost signal",
    contrast(loss["tsls"], 6),
    contrast(tsls, 6),
    contrast(tsls - lost, 6),
    "no term in f",
)
check(
    "Corollary 7.3",
    contrast(loss["tsls"], 5, 4),
    contrast((1 + c**2) * squares, 5, 4),
    contrast(liml, 5, 4),
    "LIML's formula",
)
for family, name in {"liml": "LIML", "fuller": "Fuller"}.items():
    check(
        f"Theorem 7.2, (7.6), for {name}",
        contrast(loss[family], 3),
        contrast(liml, 3),
        contrast((1 + c**2) * squares, 3),
        "the formula of Corollary 7.3",
    )
say(f"""The term in $B_N$, which Donald and Newey's criterion leaves out, is plain to see. Moving from model 10
to the weights $-1$ and $2$ raises the loss of 2SLS by {mean(contrast(loss["tsls"], 3)):.1f}. The formula
says {contrast(tsls, 3):.1f}, and without that term {contrast(without_b, 3):.1f}.""")

# %% [markdown]
# Unit variances hide one detail. Theorem 7.2 defines $\Sigma_v$ as
# $\Sigma_u - \sigma_{u\epsilon}\sigma_{u\epsilon}'$, while the variance of $v$, the part of $u$ uncorrelated
# with $\epsilon$, divides the second
# term by $\sigma_\epsilon^2$. Doubling $\epsilon$ tells them apart.

# %%
sd = 2.0
two = [("liml", W[0]), ("liml", W[3])]
doubled = contrast(losses(Normal(strengths, c, sd=sd), two, reps // 10 + 1, (seed, "scale")), 1)
printed, corrected = (
    sd**2 * variance * contrast(squares, 3) for variance in (1 - (c * sd) ** 2, 1 - c**2)
)
uncorrected = (sd**2 * contrast(squares, 3), "the variance of u")
check(
    "Theorem 7.2, as printed: the definition of Σ_v",
    doubled,
    printed,
    *uncorrected,
    should_hold=False,
    kind="typo",
)
check(
    "Theorem 7.2, corrected: Σ_v as the variance of v",
    doubled,
    corrected,
    *uncorrected,
    kind="corrected",
)
section.departure(
    "Theorem 7.2's variance needs a division by the structural error's variance",
    f"""We use $\\Sigma_v = \\Sigma_u - \\sigma_{{u\\epsilon}}\\sigma_{{u\\epsilon}}'/\\sigma_\\epsilon^2$, as Section 3.1
    and the criterion (4.3) do. With $\\sigma_\\epsilon$ = {sd:g} it predicts a difference of {corrected:.0f} between the scaled squared
    errors of two averaged LIML estimators. The theorem's definition, without the division, predicts {printed:.0f}, and we measure {mean(doubled):.1f}.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# ## Skewed errors
#
# Without normality Theorem 7.1 gains three terms. All involve the *leverages* $P_{ii}$, the diagonal of $P(W)$.
# With $\kappa_3 = E[\epsilon^2 u]$ and the fourth cumulant $\kappa_4 = E[\epsilon^2 u^2] - 1 - 2c^2$, which
# are zero for normal errors, they are
#
# $$\underbrace{\kappa_4 \sum_i P_{ii}^2}_{\text{cumulant}} \;+\; \underbrace{2\kappa_3 \sum_i f_i P_{ii}}_{\text{skewness}}
# \;+\; \underbrace{2\kappa_3 \sum_i [(I - P(W))f]_i\, P_{ii}}_{\text{misfit}}.$$
#
# Theorem 7.2 has the same three with $v$ for $u$, the leverages centred in the second, and a minus on the third.
#
# We let the errors take three values, and use group dummies as instruments. One large group has a low $f$, and
# nineteen groups of fifty share a high one. No leverage then exceeds 1/50, in keeping with Assumption 3(iii).
#
# A sample comes down to a table of counts: how often each value occurs in each group. First we
# confirm that this shortcut gives what `ivkit` gives on the rows.

# %%
groups = Skewed(sizes=np.r_[4000, np.full(M - 1, 50)], levels=np.r_[0.5, np.full(M - 1, 3.0)], c=c)

counts = np.random.default_rng(seed).multinomial(groups.sizes, CHANCES)
group, point = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
instruments = np.c_[np.ones(len(group)), np.eye(M)[group, :-1]]
rows = ivkit.Model(
    E_POINTS[point], groups.levels[group] + groups.u_points[point], instruments, intercept=False
)
assert np.isclose(
    ivkit.model_average(rows, weight_set=W[3]).params.iloc[0],
    groups.batch(counts[None]).errors("liml", W[3])[0],
)


# %%
def compare(
    design: Skewed, base: np.ndarray, fits: list[tuple], reps: int, name: str
) -> list[tuple]:
    """For each family and weights, the loss and the theorem's terms, less those of `base`."""
    both = [(family, w) for family, other in fits for w in (base, other)]
    draws = losses(design, both, reps, (seed, name))
    terms = [pd.Series(design.terms(*fit)) for fit in both]
    return [(draws[k + 1] - draws[k], terms[k + 1] - terms[k]) for k in range(0, len(both), 2)]


*within, positive = compare(
    groups, W[0], [("tsls", W[3]), ("liml", W[3]), ("tsls", W[2])], reps // 2 + 1, "groups"
)
for name, (difference, part) in zip(["Theorem 7.1", "Theorem 7.2"], within, strict=True):
    assert abs(part["misfit"]) < 1e-8  # these weights lose no signal
    check(
        f"{name}, skewed errors",
        difference,
        part.sum(),
        part["normal"],
        "the formula for normal errors",
    )

# %% [markdown]
# ## Beyond the assumptions: a sign
#
# In that design the cumulant term is tiny and the misfit is zero. That is no accident: under
# Assumption 3(iii) both are [negligible](s7_lemmas_exact.ipynb) beside the others. To see them at all we must break the assumption, so we
# shrink the small groups to single rows, whose leverage is one. Nothing that we find there can count against the theorems.

# %%
uneven = Skewed(sizes=np.r_[np.ones(M - 1, int), 8000], levels=np.r_[np.full(M - 1, 3.0), 1.0], c=c)
half = weights_on(M, {1: 0.5, M: 0.5})
beyond = compare(uneven, half, [("tsls", W[1]), ("liml", W[1])], reps, "skewed")

# %%
fig, axes = figure(2, 2, height=2.0, sharey=True)
titles = [
    f"{family}, {size} leverages" for size in ("small", "large") for family in ("2SLS", "LIML")
]
for ax, (difference, part), title in zip(axes.flat, within + beyond, titles, strict=True):
    found = mean(difference)
    ax.barh(part.index, part, left=part.cumsum() - part, color="C5", height=0.6)
    ax.barh("all four", part.sum(), color="C0", height=0.6)
    ax.errorbar(found.value, len(part), xerr=2 * found.se, fmt="o", color="C6", label="simulated")
    ax.use_sticky_edges = False
    ax.set_title(title)
axes[0, 0].invert_yaxis()
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper right")
fig.supxlabel("difference in loss between two sets of weights", fontsize=9)
show(
    fig,
    "The terms of the two theorems, laid end to end, against the simulated total. The top row meets the assumptions. The bottom row does not, and needs the misfit subtracted for both estimators.",
)

# %%
for name, (difference, part) in zip(["2SLS", "LIML"], beyond, strict=True):
    check(
        f"Large leverages: the expansion of {name}, with the misfit subtracted",
        difference,
        part.sum(),
        part.sum() - 2 * part["misfit"],
        "the misfit added",
        kind="addition",
    )
difference, part = beyond[0]
section.departure(
    "A negligible term of Theorem 7.1 appears to have the opposite sign; the theorem stands",
    f"""The theorem adds the two terms in $f'(I - P(W))\\mu(W)$. They come from $T_1^h = -f'(I - P(W))\\epsilon/\\sqrt{{N}}$
    in the proof, and Theorem 7.2 subtracts their counterparts. Under Assumption 3(iii) they are negligible, so the theorem is true with
    either sign, and no criterion uses them. The sign shows only with larger leverages than it allows: there a minus predicts a
    difference of {part.sum():.0f} between the scaled squared errors of two averaged 2SLS estimators, a plus predicts
    {part.sum() - 2 * part["misfit"]:.0f}, and we measure {mean(difference):.1f}.""",
    confidence="high",
    kind="caveat",
)

# %% [markdown]
# ## Positive weights
#
# Corollary 7.2 makes two simplifications when no weight is negative. First, it drops the
# cumulant and misfit terms, which gives (7.3). We test that on the groups of fifty.

# %%
found, part = positive
check(
    "Corollary 7.2, (7.3)",
    found,
    part["normal"] + part["skewness"],
    part["normal"],
    "no term for skewness",
)
say(f"""Moving from model 10 to equal weights on models 11 to 20 raises the loss by {mean(found):.1f}. Formula (7.3)
gives {part["normal"] + part["skewness"]:.1f}, of which {part["skewness"]:.1f} is due to skewness.""")

# %% [markdown]
# Second, positive weights have $W'\Gamma W \le K'W$. So with many instruments the squared bias dominates all
# else but the lost signal, which gives (7.4), the criterion of Donald and Newey.


# %%
def leading_share(size: int, weights: dict[int, float]) -> float:
    w = weights_on(size, weights)
    return population("7.4", np.zeros(size), c)(w) / population("3.1", np.zeros(size), c)(w)


sizes = [20, 50, 200, 1000, 10_000]
shares = pd.DataFrame(
    {
        "half on M / 2, half on M": [
            leading_share(size, {size // 2: 0.5, size: 0.5}) for size in sizes
        ],
        "2 on M / 2, -1 on M": [leading_share(size, {size // 2: 2, size: -1}) for size in sizes],
    },
    pd.Index(sizes, name="M"),
)

# %%
show(shares.T, "Formula (7.4) as a multiple of the fuller (7.2), when no signal is lost.")
section.claim(
    "Corollary 7.2, (7.4)",
    shares.iloc[-1, 0],
    1.0,
    within=0.01,
    control=shares.iloc[-1, 1],
    control_is="a negative weight",
)

# %% tags=["nbval-check-output"]
print("For reference, the formulas for 2SLS give")
for name, value in zip(choices, tsls, strict=True):
    print(f"{value:7.1f}  with normal errors, {name}")
for name, value in within[0][1].drop("misfit").items():
    print(f"{value:7.1f}  with skewed errors, the {name} term")

# %% [markdown]
# ## Theorem 7.3: a first-stage $R^2$ for an average
#
# The squared correlation of $x$ with its averaged prediction,
# $\tilde R^2 = (x'P(W)x)^2 / (x'P(W)^2 x \cdot x'x)$, should tend to the population $R^2$, provided
# that the small models lose their weight. `model_average` reports it as `pseudo_r2`.

# %%
r2 = 0.1
rules = {"equal weights on models 11 to 20": W[2], "all weight on model 1": weights_on(M, {1: 1})}


def pseudo_r2(model: ivkit.Model) -> list[float]:
    return [
        ivkit.model_average(model, weight_set=w, cov="unadjusted").details["pseudo_r2"].iloc[0]
        for w in rules.values()
    ]


samples = [100, 300, 1000, 5000, 25_000]
fitted = [
    np.array(replicate(lambda rng, n=n: pseudo_r2(Design("b", c, n, M, r2)(rng)), 20, (seed, n)))
    for n in samples
]

# %%
fig, ax = figure(height=2.6)
for j, name in enumerate(rules):
    found = [mean(draws[:, j]) for draws in fitted]
    ax.errorbar(
        samples, [e.value for e in found], [2 * e.se for e in found], fmt="os"[j] + "-", label=name
    )
ax.axhline(r2, color="C6", linewidth=0.8)
ax.set(xscale="log", xlabel="N", ylabel="mean pseudo $R^2$")
ax.legend()
show(
    fig,
    "The pseudo R-squared in model (b), over 20 samples of each size. The line is the population value.",
)
section.claim(
    "Theorem 7.3",
    mean(fitted[-1][:, 0]),
    r2,
    within=0.001,
    control=mean(fitted[-1][:, 1]),
    control_is="all weight on model 1",
)

# %% [markdown]
# ## The answer

# %%
part = within[0][1]
say(f"""They do, once one definition is put right, and that does not touch the estimators.
Remark 4, on Nagar's estimator, is checked with the other special cases in Section 2.

Two limits matter in practice. The feasible criteria keep only the terms for normal errors, which
with our skewed errors are {part["normal"] / part.sum():.0%} of the difference between two
2SLS estimators. And the simple criterion (7.4) needs many instruments: at $M$ = {sizes[0]} it is
{shares.iloc[0, 0]:.1f} times the fuller one. Our own checks have one regressor, and they test the
cumulant term only as part of a sum, beyond the assumptions.""")
section.close()
