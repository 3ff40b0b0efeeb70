# %% [markdown]
# # Sections 5 and 9.1: what does it cost not to know the first stage?
#
# When the first stage is linear and the errors are homoskedastic, 2SLS is efficient and
# [WCIV](s2_estimators.ipynb) must lose something. Velasco and Wang work out how much.
#
# Their measure is the *asymptotic relative efficiency*, or ARE: an estimator's large-sample variance over that of 2SLS. Above one is worse
# than 2SLS. They give it for WCIV and for WMD, its relative with a Gaussian kernel.
#
# We recompute each of their constants by numerical integration (*quadrature*), and then ask the estimators themselves.

# %% tags=["parameters"]
seed = 1
reps = 20  # paper: 100

# %%
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import ivkit
from ivkit.montecarlo import mean, replicate
from ivkit.papers import parse_design
from ivkit.papers.velasco_wang.efficiency import (
    Exponential,
    series_for_two,
    wciv_normal,
    wmd_normal,
)
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")

# %% [markdown]
# ## One formula
#
# A *kernel* $k$ is the weight that a pair of rows gets, as a function of their difference in $X$.
# In a large sample an estimator with kernel $k$ is IV with the instrument $g(x) = E[k(x - X)(Y - EY)]$. So, with one
# regressor and one variable $X$,
#
# $$\text{ARE} = \frac{\operatorname{corr}(X, Y)^2}{\operatorname{corr}(g(X), Y)^2} .$$
#
# For standard normal $X$, a linear first stage and $k(d) = -|d|$, the instrument is $2\Phi(x) - 1$, with $\Phi$ the normal distribution function. In effect WCIV replaces $X$ by
# its rank.


# %% tags=["nbval-check-output"]
def expect(f: Callable[[float], float]) -> float:
    return integrate.quad(lambda x: f(x) * stats.norm.pdf(x), -10, 10)[0]


def g(x: float) -> float:
    return 2 * special.ndtr(x) - 1


by_hand = expect(lambda x: g(x) ** 2) / expect(lambda x: g(x) * x) ** 2
assert np.allclose([by_hand, wciv_normal(1)], np.pi / 3)
print(f"ARE of WCIV = {by_hand:.6f}")

# %% [markdown]
# ## Normal variables
#
# For $X \sim N(0, sI_q)$ the integrals are one-dimensional in the radius. They also have closed forms for every $q$,
# which the paper derives for $q \le 2$ only:
#
# $$\text{ARE}_{\text{WCIV}} = {}_2F_1\left(\tfrac12, \tfrac12; \tfrac q2 + 1; \tfrac14\right), \qquad
# \text{ARE}_{\text{WMD}} = \left[\frac{(1 + 2s)^2}{(1 + s)(1 + 3s)}\right]^{q/2 + 1} .$$
#
# Here ${}_2F_1$ is Gauss's hypergeometric function, a power series that SciPy evaluates.

# %%
qs = np.arange(1, 11)
wciv, wmd = np.array([[wciv_normal(q), wmd_normal(q, 1)] for q in qs]).T
assert np.allclose(wciv, special.hyp2f1(0.5, 0.5, qs / 2 + 1, 0.25))
assert np.allclose(wmd, (9 / 8) ** (qs / 2 + 1))
crossing = optimize.brentq(lambda s: wmd_normal(1, s) - wciv_normal(1), 0.01, 10)

# %%
variances = np.geomspace(0.01, 100, 40)
fig, (left, right) = figure(1, 2, height=2.8)
for q, style in ((1, "-"), (2, "--")):
    left.axhline(wciv_normal(q), color="C0", linestyle=style, label=f"WCIV, q = {q}")
    left.semilogx(
        variances, [wmd_normal(q, s) for s in variances], style, color="C1", label=f"WMD, q = {q}"
    )
left.set(title="By the variance of X", xlabel="s", ylabel="variance over that of 2SLS")
left.legend()
right.plot(qs, wciv, "o-", label="WCIV")
right.plot(qs, wmd, "s-", label="WMD, s = 1")
right.set(title="By the number of variables", xlabel="q")
right.legend()
show(fig, "Asymptotic variances when the first stage is linear and X is normal.")
say(f"""
WCIV loses {wciv[0] - 1:.1%} with one variable and {wciv[-1] - 1:.1%} with {qs[-1]}, whatever their scale. WMD, at unit variance, loses {wmd[0] - 1:.0%}
and {wmd[-1] - 1:.0%}. With one variable it beats WCIV only if the variance of $X$ is below {crossing:.3f}, where its kernel is so wide
that it is nearly 2SLS.
""")

for q in (1, 2):
    design = f"dist=normal;q={q}"
    section.cell("sec5", design, "WCIV", "are", wciv_normal(q))
    section.cell("sec9.1", design, "WCIV", "are", wciv_normal(q))
    section.cell("sec5", design, "WMD", "are_lower_bound", wmd_normal(q, 0))
    section.cell("sec5", design, "WMD", "are_upper_bound", wmd_normal(q, np.inf))
for part, value in zip(("diagonal", "off_diagonal"), series_for_two(), strict=True):
    section.cell("sec9.1", "dist=normal;q=2", "WCIV", f"are_series_{part}", value)
section.cell("sec9.1", "dist=normal;q=1", "WMD", "are_upper_bound", wmd_normal(1, np.inf))
section.cell("sec9.1", "dist=normal;q=1", "WMD", "var_x_equal_are", crossing)
for s in (0.5, 1, 2):
    section.cell("sec9.1", f"dist=normal;q=2;var_x={s}", "WMD", "are", wmd_normal(2, s))
section.show_table("sec5", "The constants of Section 5.", columns="estimator", fold=True)
section.show_table("sec9.1", "The constants of Section 9.1.", columns="estimator", fold=True)

# %% [markdown]
# ## Exponential variables (Tables 9 and 10)
#
# Now $Y = \min(E_1, E_{12})$ and $X = \min(E_2, E_{12})$, for independent exponentials with rates $\lambda_1$, $\lambda_2$ and
# $\lambda_{12}$. The first stage bends, so 2SLS is no longer efficient and a ratio may fall below one.
#
# We integrate over $x$ and not, as the paper does, over frequencies. Its $\Upsilon$ and $\Omega$ are the covariance of the instrument with $Y$, and the
# instrument's variance. Its ratios appear to be formed from rounded terms, so for those rows we allow
# $2 \times 10^{-4}$.

# %%
families = {design: Exponential(**parse_design(design)) for design in section.designs(9)}
exact = {design: (family.ratio(False), family.ratio(True)) for design, family in families.items()}

# %%
for design, (distance, gaussian) in exact.items():
    moments = families[design].moments()
    for statistic, value in moments.items():
        labelled = value**2 if statistic == "rho_yx" else None
        section.cell(9, design, "design", statistic, value, stated=labelled)
    for table, name, ratio in ((9, "WCIV", distance), (10, "WMD", gaussian)):
        labelled = ratio.upsilon_scaled / moments["sd_x"] if table == 9 else None
        section.cell(table, design, name, "upsilon_scaled", ratio.upsilon_scaled, stated=labelled)
        section.cell(table, design, name, "omega_scaled", ratio.omega_scaled)
    section.cell(9, design, "WCIV", "are", distance.are, tolerance=2e-4)
    for statistic, base in (("are", 1), ("are_relative_to_wciv", distance.are)):
        stated = gaussian.are_with_constant / base
        section.cell(
            10, design, "WMD", statistic, gaussian.are / base, stated=stated, tolerance=2e-4
        )
ratios = {f"λ₂ = {families[d].lambda2}": [r.are for r in both] for d, both in exact.items()}
show(
    pd.DataFrame(ratios, ["WCIV", "WMD, centred"]),
    "Variance over that of 2SLS, with λ₁ = λ₁₂ = 0.5.",
)
section.show_table(9, "Table 9: WCIV.", columns="estimator", fold=True)
section.show_table(10, "Table 10: WMD.", columns="estimator", fold=True)

# %% [markdown]
# ## Do the estimators agree?
#
# Quadrature checks the algebra. To check that the algebra describes the estimators, we draw large samples and compare
# their estimated variances, which [Section 4](s4_theory.ipynb) shows to be consistent.
#
# Those variances are least noisy when the error is $\pm 1$, since its square is then constant.


# %%
def estimated_ratios(rng: np.random.Generator, family: Exponential | int) -> list[float]:
    if isinstance(family, int):  # that many normal variables
        X = rng.standard_normal((2_000, family))
        Y = X[:, 0] + 0.1 * rng.standard_normal(len(X))
    else:
        Y, X = family.draw(rng, 30_000)
    model = ivkit.Model(rng.choice([-1, 1], len(Y)), Y, X)
    fits = ivkit.wciv(model, standardize=False), ivkit.wmd(model, standardize=False)
    return [(fit.std_errors["endog"] / ivkit.tsls(model).std_errors["endog"]) ** 2 for fit in fits]


cases = {"normal, q = 1": 1, "normal, q = 2": 2} | {
    f"exponential, λ₂ = {f.lambda2}": f for f in families.values()
}
simulated = {
    name: [
        mean(x)
        for x in np.transpose(replicate(partial(estimated_ratios, family=case), reps, (seed, name)))
    ]
    for name, case in cases.items()
}

# %%
theory = [(wciv_normal(q), wmd_normal(q, 1), wmd_normal(q, 1)) for q in (1, 2)]
theory += [
    (distance.are, gaussian.are_with_constant, gaussian.are)
    for distance, gaussian in exact.values()
]
theory = pd.DataFrame(theory, list(cases), ["WCIV", "WMD", "WMD, centred"])
fig, axes = figure(1, 2, height=2.8, sharey=True)
for j, (ax, name) in enumerate(zip(axes, ["WCIV", "WMD"], strict=True)):
    values, errors = np.transpose([found[j][:2] for found in simulated.values()])
    ax.plot(theory[name], theory.index, "|", color="C6", markersize=13, label="quadrature")
    ax.errorbar(values, theory.index, xerr=2 * errors, fmt="o", markersize=3.5, label="simulated")
    ax.set(title=name, xlabel="variance over that of 2SLS")
ax.plot(theory["WMD, centred"][2:], theory.index[2:], "x", color="C1", label="Table 10")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
ax.invert_yaxis()
show(fig, "Simulated ratios, with two Monte Carlo errors, against quadrature.")

third = "exponential, λ₂ = 0.125"  # the strongest instrument, and so the least noise
for case, j in (("normal, q = 1", 0), ("normal, q = 2", 0), ("normal, q = 2", 1), (third, 0)):
    name = ["WCIV", "WMD"][j]
    section.claim(
        f"{'Table 9' if case == third else 'Section 5'}: simulated ratio of {name}, {case}",
        simulated[case][j],
        theory.loc[case, name],
        within=0.005,  # terms of order 1 / n
        control=simulated[case][1 - j],
        control_is="the other kernel",
    )
for reading, column in (("as printed", "WMD, centred"), ("corrected", "WMD")):
    section.claim(
        f"Table 10 {reading}: simulated ratio of WMD as (13) defines it, {third}",
        simulated[third][1],
        theory.loc[third, column],
        within=0.005,
        control=simulated[third][0],
        control_is="WCIV",
        should_hold=reading == "corrected",
        kind="corrected" if reading == "corrected" else "slip",
    )
section.departure(
    "Table 10 describes a centred WMD",
    f"""Its values are those of a Gaussian kernel applied to centred data. WMD as equation (13) defines it, and as the
    simulations use it, keeps the constant among its instruments. In the third column that gives {theory.loc[third, "WMD"]:.4f} and not
    {theory.loc[third, "WMD, centred"]:.4f}, and `ivkit.wmd` gives {simulated[third][1]} in large samples. This only strengthens the paper's case for WCIV.""",
    confidence="high",
    kind="slip",
)
section.departure(
    "three row labels of Table 9",
    r"""The row labelled $\rho^2$ holds $\rho$, $\Upsilon$ is scaled by $\sigma_X$ and not its square, and $\lambda_{12} + \lambda_{12}$ stands for
    $\lambda_2 + \lambda_{12}$. Read that way, the values agree with ours.""",
    confidence="certain",
    kind="typo",
)

# %% [markdown]
# ## The answer, and its limits
#
# Not knowing the first stage costs WCIV a few per cent when a line was right, and it gains when the first stage
# bends.
#
# These are asymptotic results for strong instruments, homoskedastic errors and two families of distributions.
# WCIV is not an efficient estimator: a correctly specified first stage always does at least as well.

# %%
section.close()
