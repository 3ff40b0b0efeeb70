# %% [markdown]
# # Section 3.2: can we trust the standard errors?
#
# The [Fourier estimator](s2_identification.ipynb) minimises an unweighted sum of squared moments. Such an estimator's variance is
# a *sandwich*, $M^{-1} \Omega M^{-1}$: the variance $\Omega$ of the objective's slope, between two inverses of its curvature $M$.
#
# Write $m_k(\theta)$ for the mean over $T$ rows of the
# residual $h$ times the instrument $\varphi_k$, and $C_k(\theta)$ for its expectation. Let $\nabla$ be a slope
# in $\theta$ and a bar the complex conjugate. Expanding the first-order condition around the truth gives
#
# $$\sqrt{T}(\hat\theta - \theta_o) \approx -M^{-1} \sum_k \nabla C_k \, \sqrt{T} \, \bar m_k(\theta_o), \qquad M = \sum_k |\nabla C_k|^2.$$
#
# Lemma 3.5 justifies the $M$ and Lemma 3.6 the sum, or *score*. That sum is $T^{-1/2} \sum_t h_t F(x_t)$ for the
# single real instrument $F = \sum_k \nabla C_k \bar\varphi_k$, so it is asymptotically normal with
# variance $\Omega = E[h^2 F^2]$. Hence Theorem 3.7 and Corollary 3.8: the limit is
# $N(0, \Omega / M^2)$.
#
# We check each step in the design of [Section 5.2](s5_2_endogenous.ipynb), for
# instruments made from a logistic and from an exponential function $G$.

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 2000
rho = 0.5

# %%
import math

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.special import expit, ndtri

import ivkit
from ivkit import montecarlo
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.hsu_kuan import as_printed, designs, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
sizes = [100, 400, 1600]

# %% [markdown]
# ## The sandwich by hand
#
# Put sample means for the expectations, and the estimate for the truth. Here the residual is a quadratic in $\theta$, so the objective is a
# quartic, and the estimate is a root of its derivative. The same lines serve Domínguez and Lobato's estimator, whose instruments are indicators.


# %%
def by_hand(phi: np.ndarray, robust: bool = True) -> tuple[float, float]:
    """The estimate and its standard error, with the real or complex instruments `phi`."""
    moments = sample.powers() @ phi / 400  # the coefficients of 1, θ and θ²
    quartic = sum(Polynomial(c.real) ** 2 + Polynomial(c.imag) ** 2 for c in moments.T)
    theta = min(quartic.deriv().roots().real, key=quartic)
    slopes, squares = sample.derivative(theta) @ phi / 400, sample.residual(theta) ** 2
    F = (phi.conj() @ slopes).real
    M, Omega = np.sum(np.abs(slopes) ** 2), np.mean((squares if robust else squares.mean()) * F**2)
    return theta, np.sqrt(Omega / M**2 / 400)


sample = designs.endogenous(np.random.default_rng(seed), 400, rho)
h, x, starts = sample.residual, sample.x, [-4, 0, 4]
phi = theory.phi(expit(x), 5)  # complex, T x 11
fit = ivkit.fourier(h, x, starts, order=5, standardize=False)
pairs = [
    (reported(fit), by_hand(phi)),
    (
        reported(ivkit.fourier(h, x, starts, order=5)),
        by_hand(theory.phi(expit((x - x.mean()) / x.std()), 5)),
    ),
    (reported(ivkit.dominguez_lobato(h, x, starts)), by_hand(1.0 * (x[:, None] <= x))),
]

# %%
section.claim(
    "By hand: the estimates and standard errors of fourier, raw and standardised, and of dominguez_lobato, largest relative gap from the formula",
    largest_gap(pairs),
    0,
    within=1e-6,  # the search stops short of the root
    control=largest_gap([(reported(fit), by_hand(phi, robust=False))]),
    control_is="a homoskedastic variance",
    kind="addition",
)

# %% [markdown]
# The population values need only an integral over $X$.

# %% tags=["nbval-check-output"]
generators = {"logistic": expit, "exponential": None}
limits = {name: theory.limit(theory.basis(math.inf, g)) for name, g in generators.items()}
for name, limit in [*limits.items(), ("exponential, K = 5", theory.limit(theory.basis(5)))]:
    print(f"{name}: M = {limit.curvature:.1f}, limiting standard deviation {limit.sd:.4f}")

# %% [markdown]
# ## Lemmas 3.5 and 3.6: the two halves of the expansion
#
# Both lemmas compare a sum over $|k| \le K$ at the estimate with the *infinite* sum at the truth.
# We let $K = 4T^{1/5}$, within their rate, and record relative errors. The control holds $K$ at zero,
# so that its sums converge to something else.
#
# We also record what the whole expansion leaves out. Its control is a tempting wrong theory: that with
# ever more instruments the estimator comes to equal IV with the optimal one, $X^2 + 2.5X + 1$.
#
# `theory.fit` repeats the calculation above for a batch of samples, one to a row.


# %%
def expansion(
    sample: designs.Sample, columns: np.ndarray, infinite: np.ndarray, limit: theory.Limit
) -> dict:
    """Relative errors in M, in the score and in the expansion, with the fit itself."""
    nobs, fit = sample.y.shape[1], theory.fit(sample, columns)
    h, slope = sample.residual(THETA), sample.derivative(THETA + fit.error[:, None])
    score = (h[:, None] @ columns * (slope[:, None] @ columns)).sum(axis=(1, 2)) / nobs**1.5
    ideal = (h * (infinite @ limit.gradient)).sum(axis=1) / nobs**0.5
    optimal = sample.x**2 + 2.5 * sample.x + 1  # its mean square is 49 / 4
    return {
        "M": fit.curvature / limit.curvature - 1,
        "score": (score - ideal) / (limit.sd * limit.curvature),
        "expansion": (nobs**0.5 * fit.error + ideal / limit.curvature) / limit.sd,
        "optimal IV": nobs**0.5 * (fit.error - (h * optimal).mean(axis=1) / (49 / 4)) / limit.sd,
        "error": nobs**0.5 * fit.error,
        "t": fit.error / fit.std_error,
        "t, M alone": fit.error * np.sqrt(nobs * fit.curvature),
    }


def study(name: str, nobs: int) -> pd.DataFrame:
    orders = (round(4 * nobs**0.2), 0, math.inf)
    growing, fixed, infinite = (theory.basis(order, generators[name]) for order in orders)

    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.endogenous(rng, (size, nobs), rho)
        shared = infinite(sample.x), limits[name]
        control = expansion(sample, fixed(sample.x), *shared)
        found = expansion(sample, growing(sample.x), *shared)
        return found | {"M, K = 0": control["M"], "score, K = 0": control["score"]}

    return pd.DataFrame(designs.in_batches(task, reps, (seed, nobs), theory.BATCH))


draws = {(name, nobs): study(name, nobs) for name in generators for nobs in sizes}
errors = pd.DataFrame({key: found.apply(theory.rms) for key, found in draws.items()}).T

# %%
fig, axes = figure(1, 3, height=2.8, sharey=True)
parts = {"M": "Lemma 3.5: M", "score": "Lemma 3.6: the score", "expansion": "The expansion"}
controls = {"M": "M, K = 0", "score": "score, K = 0", "expansion": "optimal IV"}
for ax, (part, title) in zip(axes, parts.items(), strict=True):
    for colour, name in zip(("C0", "C1"), generators, strict=True):
        ax.loglog(errors.loc[name, part], "o-", color=colour, label=f"{name} G")
        ax.loglog(errors.loc[name, controls[part]], ":", color=colour, label="its control")
    ax.set(title=title, xlabel="T")
    ax.set_xticks(sizes, sizes)
    ax.set_xticks([], minor=True)
axes[0].set_ylabel("root mean squared relative error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
show(fig, "Each remainder roughly halves when T quadruples. The controls level off.")
labels = {
    "logistic": ["Lemma 3.5", "Lemma 3.6", "Equation (16)"],
    "exponential": ["Equation (17)", "Equation (18)", "Equation (19)"],
}
for name in generators:
    fall = errors.loc[name].iloc[-1] / errors.loc[name].iloc[0]
    for label, part in zip(labels[name], parts, strict=True):
        section.claim(
            f"{label}, {name} G: error in {part if part == 'M' else 'the ' + part} at T = 1600 over T = 100",
            fall[part],
            "below 0.45 (1/4 in theory)",
            test=lambda ratio: ratio < 0.45,
            control=fall[controls[part]],
            control_is="the expansion of optimal IV" if part == "expansion" else "K held at 0",
        )

# %% [markdown]
# ## Theorem 3.7 and Corollary 3.8: normal, with the right variance
#
# If the theorem holds, $t$ statistics built on the sandwich are standard normal. The control
# forgets the sandwich and uses $M^{-1}$ alone, as one may only after efficient weighting.
#
# There is a third candidate. The estimate of $\Omega$ printed after Corollary 3.8 multiplies
# $\nabla m_k$ by $\varphi_k$ where the derivation has its conjugate $\bar\varphi_k$. Our scan of the paper may
# have lost the bars. We try it as it stands, to see whether they matter.


# %%
def printed_t(rng: np.random.Generator, size: int) -> dict:
    sample = designs.endogenous(rng, (size, 400), rho)
    fit = theory.fit(sample, theory.basis(5)(sample.x))
    theta, phi = THETA + fit.error[:, None], theory.phi(expit(sample.x), 5)
    omega = as_printed.omega(phi, sample.residual(theta), sample.derivative(theta))
    return {
        "sandwich": fit.error / fit.std_error,
        "Ω as printed": fit.error * fit.curvature * np.sqrt(400 / omega),
        "M alone": fit.error * np.sqrt(400 * fit.curvature),
    }


def coverage(t: np.ndarray) -> montecarlo.Estimate:
    return montecarlo.rate(np.abs(t) < ndtri(0.975))


candidates = designs.in_batches(printed_t, reps, (seed, "printed"), theory.BATCH)

# %%
fig, axes = figure(1, 2, sharex=True)
quantiles = ndtri((np.arange(reps) + 0.5) / reps)
for nobs in sizes:
    axes[0].plot(quantiles, np.sort(draws["logistic", nobs]["t"]), label=f"T = {nobs}")
for name, t in candidates.items():
    axes[1].plot(quantiles, np.sort(t), label=name)
for ax, title in zip(axes, ["Logistic G, sandwich", "Exponential G, T = 400, K = 5"], strict=True):
    ax.axline((0, 0), slope=1, color="C7", linewidth=0.8)
    ax.set(title=title, xlabel="normal quantile", ylim=(-5, 5))
    ax.legend(loc="upper left")
axes[0].set_ylabel("quantile of the t statistic")
show(
    fig,
    "A correct variance puts the t statistics on the grey line. A steeper curve means standard errors that are too small.",
)

summary = pd.DataFrame(
    {
        key: {
            "√T × standard deviation": found["error"].std(),
            "its limit": limits[key[0]].sd,
            "coverage of 95% intervals": coverage(found["t"]).value,
        }
        for key, found in draws.items()
    }
).T.rename_axis(["G", "T"])
show(summary, f"Spread and coverage in {reps:,} samples.")
section.results(summary)

# %%
for label, name in (("Theorem 3.7", "logistic"), ("Corollary 3.8", "exponential")):
    last = draws[name, sizes[-1]]
    section.claim(
        f"{label}: coverage of 95% intervals at T = 1600",
        coverage(last["t"]),
        0.95,
        within=0.01,
        control=coverage(last["t, M alone"]),
        control_is="M alone as the variance",
    )
    section.claim(
        f"{label}: T times the variance at T = 1600",
        montecarlo.variance(last["error"]),
        limits[name].sd ** 2,
        within=0.05 * limits[name].sd ** 2,
        control=1 / limits[name].curvature,
        control_is="1/M, the variance without the sandwich",
    )
for reading, name in (("as in our scan", "Ω as printed"), ("with conjugates", "sandwich")):
    section.claim(
        f"Corollary 3.8, the estimate of Ω {reading}: coverage of 95% intervals",
        coverage(candidates[name]),
        0.95,
        within=0.01,
        control=coverage(candidates["M alone"]),
        control_is="M alone",
        should_hold=name == "sandwich",
        kind="corrected" if name == "sandwich" else "scan",
    )
shrink = np.median(candidates["sandwich"] / candidates["Ω as printed"])
section.departure(
    "The Fourier estimator's variance needs complex conjugates",
    f"""The estimate of Ω, the middle of the sandwich variance, appears after Corollary 3.8 in our scan
    with no complex conjugates. The estimate of M just before it has them, and so does equation (18), so the
    bars may well have been lost in scanning and not by the authors. Without them the standard errors
    are {shrink:.2f} of the right size in the design of Section 5.2, and 95% intervals cover in
    {coverage(candidates["Ω as printed"]).value:.0%} of samples. `ivkit.fourier` has the conjugates.""",
    confidence="high",
    kind="scan",
)
covered = summary["coverage of 95% intervals"]
say(f"""
    ## The answer

    Yes, in this design: sandwich intervals cover in {covered.min():.1%} to {covered.max():.1%} of
    samples, with a Monte Carlo error near {math.sqrt(0.95 * 0.05 / reps):.1%}.

    The sandwich
    describes the basin in which the estimate lies and nothing else. When the signal is weak and the
    global minimum is often the wrong one, as in Section 5.3, a narrow interval gives no warning. The
    sandwich also assumes that the scores are serially uncorrelated.
""")
section.close()

# %% [markdown]
# ### Exercise 1: errors that grow with X
#
# Multiply each error by $|X|$, which leaves its variance at one on average. Predict what happens to the
# spread of the estimate, and to the coverage of the sandwich intervals. Then simulate at $T = 400$.

# %% [markdown] tags=["solution"]
# The instrument $F$ is largest at large $X$, where the noise now is, so the spread grows. But
# $\Omega = E[h^2 F^2]$ never assumed a constant variance, so the intervals widen to match.


# %% tags=["solution"]
def uneven_errors(rng: np.random.Generator, size: int) -> dict:
    sample = designs.endogenous(rng, (size, 400), rho)
    error = sample.residual(THETA)
    sample = sample._replace(y=sample.y - error + np.abs(sample.x) * error)
    return theory.fit(sample, theory.basis(5)(sample.x))._asdict()


found = designs.in_batches(uneven_errors, reps, (seed, "uneven"), theory.BATCH)
say(f"""√T times the standard deviation rises from {draws["exponential", 400]["error"].std():.2f} to
{20 * found["error"].std():.2f}, and the intervals cover in {coverage(found["error"] / found["std_error"]).value:.1%} of samples.""")
