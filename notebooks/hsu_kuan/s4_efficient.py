# %% [markdown]
# # Section 4: how much does efficient weighting gain?
#
# The [Fourier estimator](s2_identification.ipynb) weights its moments to secure identification, with no thought for variance.
# Once it has found the right basin, a second step can lower the variance, by giving less weight to noisy
# moments. This is the usual two-step generalised method of moments (GMM).
#
# Stack the real and imaginary parts of the instruments in $\Phi_t$, multiply by the residual to get
# $q_t = h_t \Phi_t$, average over the $T$ rows to get $\bar q$, and minimise
#
# $$\bar q(\theta)' \, V^{-1} \, \bar q(\theta), \qquad V = \frac{1}{T} \sum_t q_t q_t' \text{ at the first estimate.}$$
#
# The paper proposes this and refers elsewhere for its theory. We ask whether it reaches the
# *efficiency bound*, the least variance that any estimator can have. We also ask whether the model can be tested
# with it. The [next notebook](s4_euler_equation.ipynb) applies it to US consumption.

# %% tags=["parameters"]
seed = 1
reps = 400  # paper: 4000
rho = 0.5

# %%
import numpy as np
import pandas as pd
from scipy.special import chdtrc

import ivkit
from ivkit import montecarlo
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.hsu_kuan import designs, objectives, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
sizes = [100, 400, 1600]

# %% [markdown]
# ## Eleven instruments, a handful of directions
#
# The design is that of [Section 5.2](s5_2_endogenous.ipynb): $Y = \theta_o^2 Z + \theta_o Z^2 + \epsilon$ with
# $Z = X + \nu$ endogenous. Following the formula meets an obstacle at once. The instruments are smooth
# functions on a short interval, and so nearly collinear that $V$ has no usable inverse.

# %% tags=["show-input"]
sample = designs.endogenous(np.random.default_rng(seed), 400, rho)
fit = ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], efficient=True, standardize=False)
first = fit.details["first_step"]["theta"]

Phi = theory.basis(5)(sample.x)
q = sample.residual(first)[:, None] * Phi
usable = np.linalg.matrix_rank(q.T @ q / 400)
say(f"To machine precision, the 11 × 11 matrix $V$ has rank {usable}.")

# %% [markdown]
# So we invert $V$ only in the directions in which it is clearly not zero. The *singular value decomposition* of the matrix
# with rows $q_t / \sqrt{T}$ finds them without forming $V$: its squared singular values are the
# eigenvalues of $V$. We keep those above a cut-off, and rescale each kept combination of instruments to unit
# variance. The efficient objective is then an unweighted sum of squares again, which we follow downhill from the first estimate.

# %%
_, values, directions = np.linalg.svd(q / 400**0.5, full_matrices=False)
kept = values**2 > 1e-12 * values[0] ** 2
white = Phi @ directions[kept].T / values[kept]  # instruments whose V is the identity

by_hand = objectives.downhill(objectives.fourier(sample, white), first)
slopes = white.T @ sample.derivative(by_hand)
std_error = np.linalg.norm(sample.residual(by_hand) * (white @ slopes)) / (
    slopes @ slopes
)  # the sandwich
fit

# %%
first_step = ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], standardize=False)
section.claim(
    "By hand: the estimate, standard error and rank of the efficient fourier, largest relative gap from the formula",
    largest_gap([([*reported(fit), fit.details["rank"]], [by_hand, std_error, kept.sum()])]),
    0,
    within=1e-5,  # the weight is nearly singular, and magnifies the first search's error
    control=largest_gap([(reported(first_step), (by_hand, std_error))]),
    control_is="the first step",
    kind="addition",
)

# %% [markdown]
# ## The bound, and the J test
#
# With errors of unit variance, no estimator beats the infeasible instrument
# $D(X) = E[2\theta_o Z + Z^2 \mid X] = X^2 + 2.5X + 1$. Since $E[D^2] = 49/4$, the bound on
# $\sqrt{T}$ times the standard deviation is $2/7$. An efficient estimator must in the limit *equal*
# $\sum_t D_t \epsilon_t / (T E[D^2])$ plus the truth, sample by sample, which gives a sharp test.
#
# The minimised objective times $T$ is Hansen's $J$ statistic. If the model is right it is $\chi^2$, with as many
# degrees of freedom as there are spare moments. To see it reject a wrong model, we also add $\cos 2X$ to the
# outcome, which the model cannot absorb.


# %%
def study(nobs: int) -> pd.DataFrame:
    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.endogenous(rng, (size, nobs), rho)
        columns = theory.basis(5)(sample.x)
        first = theory.fit(sample, columns).error
        second, J, rank = theory.second_step(sample, columns, THETA + first)
        wrong = sample._replace(y=sample.y + np.cos(2 * sample.x))
        _, wrong_J, wrong_rank = theory.second_step(
            wrong, columns, THETA + theory.fit(wrong, columns).error
        )
        optimal = sample.x**2 + 2.5 * sample.x + 1
        return {
            "first step": nobs**0.5 * first,
            "efficient": nobs**0.5 * second,
            "infeasible": nobs**0.5 * (optimal * sample.residual(THETA)).mean(axis=1) * 4 / 49,
            "J": chdtrc(rank - 1, J),
            "J, nominal count": chdtrc(10, J),
            "J, wrong model": chdtrc(wrong_rank - 1, wrong_J),
        }

    return pd.DataFrame(designs.in_batches(task, reps, (seed, nobs), theory.BATCH))


draws = {nobs: study(nobs) for nobs in sizes}
spread = pd.DataFrame({nobs: found.iloc[:, :3].std() for nobs, found in draws.items()}).T
rejections = pd.DataFrame(
    {nobs: (found.iloc[:, 3:] < 0.05).mean() for nobs, found in draws.items()}
).T

# %%
fig, (left, right) = figure(1, 2)
left.semilogy(range(1, 12), (values / values[0]) ** 2, "o")
left.axhline(1e-12, color="C1", label="cut-off")
left.axhline(np.finfo(float).eps, color="C7", linestyle=":", label="rounding error in V")
left.set(title="Eigenvalues of V, relative to the largest", xlabel="rank")
for name in spread:
    right.semilogx(spread[name], "o-", label=name)
right.axhline(2 / 7, color="C6", linestyle=":", label="bound, 2/7")
right.set(title="√T × standard deviation", xlabel="T")
right.set_xticks(sizes, sizes)
right.set_xticks([], minor=True)
left.legend()
right.set_ylim(top=spread.max().max() + 0.03)
right.legend(ncols=2, loc="upper right")
show(
    fig,
    "The last eigenvalues of V are below rounding error, but its leading directions suffice to approach the bound.",
)
show(
    rejections.rename_axis("T"),
    f"Rejection rates of 5% tests in {reps:,} samples. J takes its degrees of freedom from the rank kept, the nominal count from all 11 instruments.",
)
section.results(spread.join(rejections).rename_axis("T"))

last = draws[sizes[-1]]
excess = {name: np.mean((last[name] - last["infeasible"]) ** 2) * 49 / 4 for name in spread}
section.claim(
    "Section 4: mean squared distance from the optimal estimator at T = 1600, over the bound",
    excess["efficient"],
    "below 0.12 (0 in the limit)",
    test=lambda share: share < 0.12,
    control=excess["first step"],
    control_is="the first step",
)
section.claim(
    "Section 4: size of the 5% J test at T = 1600",
    montecarlo.rate(last["J"] < 0.05),
    0.05,
    within=0.02,
    control=montecarlo.rate(last["J, wrong model"] < 0.05),
    control_is="a misspecified model",
    kind="addition",
)
section.claim(
    "Section 4: J has the degrees of freedom of the rank kept (mean p-value)",
    montecarlo.mean(last["J"]),
    0.5,
    within=0.03,
    control=montecarlo.mean(last["J, nominal count"]),
    control_is="those of all 11 instruments",
    kind="addition",
)

# %% [markdown]
# How much hangs on the cut-off? We vary it over twenty orders of magnitude, at $T = 100$.


# %%
def by_cutoff(rng: np.random.Generator, size: int) -> dict:
    sample = designs.endogenous(rng, (size, 100), rho)
    columns = theory.basis(5)(sample.x)
    first = THETA + theory.fit(sample, columns).error
    steps = {
        f"1e-{d}": theory.second_step(sample, columns, first, 10.0**-d) for d in (4, 8, 12, 16, 24)
    }
    return {cutoff: np.column_stack(step) for cutoff, step in steps.items()}


steps = designs.in_batches(by_cutoff, reps, (seed, "cut"), theory.BATCH)
cutoffs = pd.DataFrame(
    {
        cutoff: {
            "mean rank": found[:, 2].mean(),
            "bias": found[:, 0].mean(),
            "RMSE": theory.rms(found[:, 0]),
        }
        for cutoff, found in steps.items()
    }
).T.rename_axis("cutoff")

# %%
show(
    cutoffs,
    "The efficient step under five cut-offs. RMSE is the root mean squared error.",
    digits=4,
)
section.departure(
    "The efficient step uses a rank cut-off in place of an inverse",
    f"""Section 4 inverts the moments' covariance matrix, and counts $(4K + 1)^{{m + 1}}$ instruments
    for order $K$ and $m$ variables. For the exponential and one variable only $2K + 1$ are distinct,
    since the instruments at $k$ and $-k$ are conjugates. In a sample of 400 with $K = 5$, just {usable} of the 11 eigenvalues
    exceed rounding error. We keep the directions above 1e-12 of the largest, and give the J test,
    which the paper does not discuss, the degrees of freedom of that rank. Across the cut-offs tried,
    the root mean squared error at T = 100 lies between {cutoffs["RMSE"].min():.4f} and {cutoffs["RMSE"].max():.4f}.""",
    confidence="high",
    kind="addition",
)

# %% tags=["nbval-check-output"]
say(f"""
    ## The answer

    In the simulation, efficient weighting takes √T times the standard deviation from
    {spread.iloc[-1, 0]:.3f} to {spread.iloc[-1, 1]:.3f} at T = {sizes[-1]}, against a bound of
    {2 / 7:.3f}.

    Its J test rejects a true model in {rejections["J"].iloc[0]:.1%} of samples at
    T = {sizes[0]} and {rejections["J"].iloc[-1]:.1%} at T = {sizes[-1]}. The step searches from the first
    estimate, so it inherits a wrong basin.
""")
section.close()

# %% [markdown]
# ### Exercise 1: change the sign of X
#
# Conditioning on $-X$ says the same as conditioning on $X$. Predict what that does to the spread of the
# first step, and of the efficient step. Then simulate at $T = 400$.

# %% [markdown] tags=["solution"]
# The Fourier instruments are largest at large values of their argument. This design has its information at large
# $X$, so reversing the sign hurts the first step. The efficient step reweights the same rich family
# towards the optimal instrument, and should hardly care.


# %% tags=["solution"]
def both_signs(rng: np.random.Generator, size: int) -> dict:
    sample, errors = designs.endogenous(rng, (size, 400), rho), {}
    for sign, x in {"X": sample.x, "−X": -sample.x}.items():
        columns = theory.basis(5)(x)
        first = errors[sign, "first step"] = theory.fit(sample, columns).error
        errors[sign, "efficient"] = theory.second_step(sample, columns, THETA + first)[0]
    return errors


signs = pd.DataFrame(designs.in_batches(both_signs, 200, (seed, "sign"), theory.BATCH))
show(
    (signs.quantile(0.75) - signs.quantile(0.25)).unstack(),
    "Interquartile ranges of the estimate.",
    digits=4,
)
