# %% [markdown]
# # Section 4: which cure for many weak instruments?
#
# With $n$ rows, $s$ instruments of strength $1/\sqrt n$ each, and $s$ of the order of $n$, 2SLS converges to
# the wrong value. Section 4 offers three cures. Which should one use, and can their intervals be
# trusted?
#
# Write $P = Z'X/n$ and $c = Z'y/n$. With so many instruments $Z'Z$ cannot usefully be inverted, so the paper's
# version of 2SLS is $(P'WP)^{-1}P'Wc$, where $W$ inverts only the diagonal of $Z'Z/n$. That weight tends to the
# identity, or *Dirac* kernel, and has the bias that we saw in [Section 2](s2_kernels.ipynb).
#
# In the names of the cures, *wid* stands for weak infinite-dimensional, *bc* for bias-corrected and *p* for
# permuted:
#
# - **wid-bc-2SLS** subtracts the bias: $(P'WP - aX'X/n)^{-1}(P'Wc - aX'y/n)$, with $a = \gamma s/n$
#   and $\gamma$ the instruments' mean square.
# - **wid-2SLS** replaces $W$ by a continuous kernel $K$: Brownian motion (`bmk`), the Brownian bridge
#   (`bbk`), or a squared exponential (`sek`) of variance `s2`, as in Section 2.
# - **pwid-2SLS** averages wid-2SLS over random orders of the instruments.

# %% tags=["parameters"]
seed = 1
reps = 4000  # paper: 15_000
fits = 80  # paper: 1000

# %%
import functools
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import norm, sem

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.cho_phillips import designs, limits
from ivkit.papers.cho_phillips.criteria import describe_rate, distance, law_margin, near_rate
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.cho_phillips.shortcuts import (
    corrected_errors,
    in_batches,
    kernel,
    permuted_errors,
    variance_of_average,
    wid_errors,
)
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of

# %% [markdown]
# ## By hand
#
# We use the design of Section 6: $x = Z\phi/\sqrt n + u$ and $y = x + u$, with every $\phi_j = 1$.
# Here there are more instruments than rows. `AS_IN_PAPER` switches off the centring and scaling that
# `ivkit` applies by default.
#
# The paper gives no standard errors. But wid-2SLS is just-identified IV with the single instrument
# $ZKP$, so it has IV's usual robust standard error, the *sandwich*.
#
# wid-bc-2SLS is IV too, with the instrument $Cx$, where $C = ZWZ'/n - aI$. That instrument shares noise with the errors $e$, so we add to the
# sandwich a term for the many instruments, $\sum_{t \ne r} C_{tr}^2\, x_t e_t\, x_r e_r$.


# %% tags=["nbval-check-output"]
def wid_instrument(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    u = np.arange(1, z.shape[1] + 1) / z.shape[1]
    return z @ (np.minimum.outer(u, u) @ (z.T @ x))


def iv(instrument: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    theta = instrument @ y / (instrument @ x)
    return theta, np.linalg.norm(instrument * (y - theta * x)) / abs(instrument @ x)


def wid_bc(z: np.ndarray, x: np.ndarray, y: np.ndarray, a: float, many: bool = True) -> tuple:
    C = (z / np.sum(z**2, axis=0)) @ z.T - a * np.eye(len(y))
    theta, sandwich = iv(C @ x, x, y)
    v = x * (y - theta * x)
    pairs = (v @ C**2 @ v - v**2 @ C.diagonal() ** 2) / (x @ C @ x) ** 2
    return theta, np.sqrt(sandwich**2 + pairs) if many else sandwich


model = designs.section6(np.random.default_rng(seed), 400, 500)
z, x, y = model.instruments, model.endog[:, 0], model.y
a = 500 / 400 * np.mean(z**2)
corrected, wid = wid_bc(z, x, y, a), iv(wid_instrument(z, x), x, y)
print(f"uncorrected {wid_bc(z, x, y, 0)[0]:.3f}, corrected {corrected[0]:.3f}")
print(f"Brownian motion {wid[0]:.3f}, standard error {wid[1]:.3f}")

# %% [markdown]
# `ivkit` should give the same. With an intercept and its defaults, it first centres the data and scales each instrument, and the
# correction becomes $s/(n - 1)$.
#
# For pwid-2SLS we keep three instruments, so that there are only six orders, and each estimate tells which was drawn. Its standard error
# is the sandwich of the orders' mean instrument, each scaled so that its product with $x$ is one.

# %% tags=["show-input"]
centred = ivkit.Model(y, x, z)
zc, xc, yc = (z - z.mean(axis=0)) / z.std(axis=0), x - x.mean(), y - y.mean()
public = reported(ivkit.wid_bc_2sls(model, **AS_IN_PAPER))
compared = [
    (public, corrected),
    (reported(ivkit.wid_bc_2sls(centred)), wid_bc(zc, xc, yc, 500 / 399)),
    (reported(ivkit.wid_2sls(model, **AS_IN_PAPER)), wid),
    (reported(ivkit.wid_2sls(centred)), iv(wid_instrument(zc, xc), xc, yc)),
]

three = np.column_stack([part.sum(axis=1) for part in np.array_split(z, 3, axis=1)])
fit = ivkit.pwid_2sls(ivkit.Model(y, x, three, intercept=False), permutations=20, **AS_IN_PAPER)
six = np.array([wid_instrument(three[:, order], x) for order in itertools.permutations(range(3))])
six /= (six @ x)[:, None]
drawn = np.abs(fit.details["permutation_estimates"].to_numpy() - six @ y).argmin(axis=1)
compared.append((reported(fit), iv(six[drawn].mean(axis=0), x, y)))

section.claim(
    "By hand: the estimates and standard errors of wid_bc_2sls, wid_2sls and pwid_2sls, largest relative gap from the formula",
    largest_gap(compared),
    0,
    within=1e-7,
    control=largest_gap([(public, wid_bc(z, x, y, a, many=False))]),
    control_is="no term for the many instruments",
    kind="addition",
)

# %% [markdown]
# ## The limits
#
# Corollary 4(iii) puts the uncorrected error at $1/(2 + s/n)$ in this design. For $s = n$, $\sqrt n$
# times the error should tend to $N(0, 4)$ after correction (Theorem 4), to $N(0, 1.2)$ with a
# Brownian kernel (Corollary 5), and to $N(0, 1)$ after permuting (Corollary 6).
#
# The functions `corrected_errors` and `wid_errors` are the two formulas above, less $\theta$, for many samples at
# once. They read only $Z'x$, $Z'u$ and a few sums, which we draw directly as in [Section 6](s6_simulations.ipynb).

# %%
n = 1000
motion, bridge, smooth = kernel("bmk", n), kernel("bbk", n), kernel("sek", n, 0.1)


def cures(rng: np.random.Generator, count: int) -> dict:
    sample = designs.draw_statistics(rng, count, n, diagonal=True)
    _, f, g, *_ = sample
    half = designs.draw_statistics(rng, count, n, n // 2, diagonal=True)
    picks = rng.integers(n, size=n)
    errors = {
        "uncorrected": corrected_errors(sample, correction=0.0),
        "uncorrected, s = n/2": corrected_errors(half, correction=0.0),
        "undercorrected": corrected_errors(sample, correction=n**-0.5),
        "wid-bc-2SLS": corrected_errors(sample),
        "wid-2SLS": wid_errors(motion, f, g),
        "bridge": wid_errors(bridge, f, g),
        "smooth": wid_errors(smooth, f, g),
        "resampled": wid_errors(motion, f[:, picks], g[:, picks]),
        "orders": permuted_errors([motion], f, g, 10, rng)[0],
    }
    return {name: n**0.5 * error for name, error in errors.items()}


draws = in_batches(cures, reps, (seed, "limits"))
draws["pwid-2SLS"] = draws["orders"].mean(axis=1)

# %%
fig, ax = figure(height=2.8)
line = np.linspace(-7, 13, 400)
for colour, (name, variance) in zip(
    ["C2", "C0", "C3"], {"wid-bc-2SLS": 4, "wid-2SLS": 1.2, "pwid-2SLS": 1}.items(), strict=True
):
    ax.hist(draws[name], line[::8], density=True, histtype="step", color=colour, label=name)
    ax.plot(line, norm.pdf(line, scale=variance**0.5), color=colour, linewidth=1, linestyle=":")
ax.hist(
    draws["uncorrected"], line[::8], density=True, histtype="step", color="C1", label="uncorrected"
)
ax.set(xlabel="√n × error", ylabel="density", xlim=(-7, 13))
ax.legend(loc="upper left")
show(
    fig,
    f"The four estimators at n = s = {n:,}, with the normal limits dotted. The permuted one averages ten orders.",
)

for name, label, bias in [
    ("uncorrected", "s = n", 1 / 3),
    ("uncorrected, s = n/2", "s = n/2", 0.4),
]:
    section.claim(
        f"Corollary 4(iii): the bias at {label}",
        mc.mean(draws[name] / n**0.5),
        bias,
        within=0.002,
        control=mc.mean(draws["wid-2SLS"] / n**0.5),
        control_is="Brownian motion",
    )
section.claim(
    "Theorem 4(iii.a): distance from N(0, 4)",
    distance(draws["wid-bc-2SLS"], 4),
    0,
    within=law_margin(reps, slack=0.035),
    control=distance(draws["undercorrected"], 4),
    control_is="the smaller correction of part (i)",
)
for name, label, surface in [
    ("wid-2SLS", "motion", limits.surface("bmk")),
    ("bridge", "bridge", limits.surface("bbk")),
    ("smooth", "s2 = 0.1", limits.surface("sek", 0.1)),
]:
    section.claim(
        f"Corollary 5, {label}: mean square",
        mc.mean(draws[name] ** 2),
        limits.limit(surface).variance,
        within=0.015,
        control=mc.mean(draws["wid-bc-2SLS"] ** 2),
        control_is="wid-bc-2SLS",
    )
section.claim(
    "Corollary 6(i), flat first stage: variance",
    variance_of_average(draws["orders"], np.inf),
    1,
    within=0.015,
    control=mc.variance(draws["resampled"]),
    control_is="one resample of the columns",
)
section.departure(
    "Orders are permutations, not resamples of the instruments",
    f"""Assumption 11(ii) samples the instruments with replacement, while the text says that only
    their order changes. On one such resample, the scaled error of wid-2SLS has variance
    {draws["resampled"].var():.2f}, not the 1.2 that Section 6 derives. We read "with replacement" as independent draws of whole permutations.""",
    confidence="high",
    kind="slip",
)
section.departure(
    "The Dirac-type estimators weight by the inverse diagonal of the instruments' covariance",
    """The paper uses Bickel and Levina's regularised covariance, which keeps a band, with a tuning parameter proportional to
    $n$, and prints no bandwidth. We take the narrowest band, the diagonal, which reproduces Tables 1,
    2, A.5 and A.6. With $s = n$ the full matrix would turn 2SLS into OLS.""",
    confidence="moderate",
    kind="choice",
)

# %% [markdown]
# The other parts of Corollary 4 and Theorem 4 need stronger instruments than this design has.
# [The next notebook](s4_weak_iv_rates.ipynb) checks them.
#
# ## Does permuting always help?
#
# As in [Section 3](s3_efficiency.ipynb), let $\mu$ be the first stage, $\lambda$ its smoothed version and
# $A = \int\lambda\mu$. Corollary 6(i) gives the permuted estimator the variance $(\int\lambda)^2/A^2$. Part (ii) notes,
# rightly, that this is below wid-2SLS's $\int\lambda^2/A^2$, and the paper concludes that permuting helps.
#
# Both $\lambda$ and $A$ are computed there in the original order. But a random order flattens $\mu$ to its mean,
# so we should expect the variance $1/(\int\mu)^2$ instead. The two agree when $\mu$ is constant. Let it rise,
# $\phi_j = 2j/s$.


# %%
def rising_first_stage(rng: np.random.Generator, count: int) -> dict:
    _, f, g, *_ = designs.draw_statistics(rng, count, n, first_stage=2 * np.arange(1, n + 1) / n)
    errors = {
        "listed": wid_errors(motion, f, g),
        "reversed": wid_errors(motion, f[:, ::-1], g[:, ::-1]),
    }
    errors["orders"] = permuted_errors([motion], f, g, 6, rng)[0]
    return {name: n**0.5 * error for name, error in errors.items()}


rising = in_batches(rising_first_stage, reps, (seed, "rising"))
listed, reverse = mc.variance(rising["listed"]), mc.variance(rising["reversed"])
permuted = variance_of_average(rising["orders"], np.inf)
limit = limits.limit(np.minimum, lambda u: 2 * u)
formula = limit.covariance

# %%
table = {
    "wid-2SLS, as listed": f"{listed}",
    "wid-2SLS, reversed": f"{reverse}",
    "wid-2SLS, in one random order": f"{mc.variance(rising['orders'][:, 0])}",
    "pwid-2SLS": f"{permuted}",
    "wid-2SLS, as listed, by Corollary 5": f"{limit.variance:.3f}",
    "pwid-2SLS by Corollary 6": f"{formula:.3f}",
    "the bound of Corollary 2": f"{1 / limit.information:.3f}",
}
show(
    pd.Series(table, name="variance"),
    "Variance of √n times the error with a rising first stage: four simulated, with Monte Carlo errors, and three limits.",
)
section.claim(
    "Corollary 6(i), as printed: variance with a rising first stage",
    permuted,
    formula,
    within=0.015,
    control=reverse,
    control_is="the reversed order",
    should_hold=False,
    kind="error",
)
section.claim(
    "Corollary 6(i), corrected: 1 over the squared mean of μ",
    permuted,
    1,
    within=0.015,
    control=listed,
    control_is="the listed order",
    kind="corrected",
)

# %%
helps = {"expected": "above 0.1", "test": lambda saved: saved > 0.1}
helps |= {"control": listed.value - reverse.value, "control_is": "reversing in place of permuting"}
shuffled = rising["orders"].var(axis=0).mean()
name = "Corollary 6(i), its conclusion as printed: variance saved on the listed order"
section.claim(name, listed.value - permuted.value, should_hold=False, kind="error", **helps)
name = "Corollary 6(i), its conclusion corrected: variance saved on a random order"
section.claim(name, shuffled - permuted.value, kind="corrected", **helps)
name = "Corollary 6(ii), flat first stage: variance saved"
section.claim(name, draws["wid-2SLS"].var() - draws["pwid-2SLS"].var(), **helps)


def least_saving(*surfaces: limits.Surface) -> float:
    found = [limits.limit(k, mu) for k in surfaces for mu in (np.ones_like, lambda u: 2 * u)]
    return min(limit.variance - limit.covariance for limit in found)


section.claim(
    "Corollary 6(ii): the least gap between its two formulas, over three kernels and two first stages",
    least_saving(limits.surface("bmk"), limits.surface("bbk"), limits.surface("sek", 0.1)),
    "above 1e-6",
    test=lambda gap: gap > 1e-6,
    control=least_saving(lambda u, v: np.ones_like(u * v)),
    control_is="a constant kernel, which ignores the order",
)
section.departure(
    "Corollary 6 needs a constant first stage",
    f"""Its assumptions treat the instruments alike, but not their coefficients. When the coefficient
    of instrument $j$ out of $s$ is proportional to $j/s$, the permuted estimator has variance {permuted.value:.2f}, where the formula gives
    {formula:.2f} and the listed order has {listed.value:.2f}. Permuting still beats one order drawn at random, which has
    {shuffled:.2f}.""",
    confidence="high",
    kind="error",
    consequence="If your instruments are listed by strength, averaging over orders can lose precision, and the printed variance can be too small.",
)

# %% [markdown]
# ## Do the intervals cover?
#
# Now we call the public estimators on full data. `pwid_2sls` uses the sandwich of its averaged
# instrument, and `wid_bc_2sls` adds a term for the many instruments. In the second design the
# variance of $u$ grows with the square of the first stage.
#
# The last row tries a tempting mistake, which [Section 7](s7_returns_to_schooling.ipynb) will meet again. It
# treats the estimates from different orders as a sample, and uses the standard error of their mean.


# %%
def permute(model: ivkit.Model) -> dict:
    fit = ivkit.pwid_2sls(model, permutations=200, seed=seed, **AS_IN_PAPER)
    each = fit.details["permutation_estimates"].to_numpy()[:, -1]
    return {"estimate": each.mean(), "std_error": fit.std_errors["endog"], "over_orders": sem(each)}


estimators = {
    design.removeprefix("kernel=").replace(";s2=", " "): functools.partial(
        ivkit.wid_2sls, kernel=name, s2=s2, **AS_IN_PAPER
    )
    for design, (name, s2) in designs.KERNELS.items()
}
estimators |= {
    "pwid": permute,
    "wid-bc": functools.partial(ivkit.wid_bc_2sls, **AS_IN_PAPER),
}

coverage = {}
for label, varies in {"homoskedastic": False, "heteroskedastic": True}.items():
    study = ivkit.simulate(
        functools.partial(designs.section6, nobs=200, heteroskedastic=varies),
        estimators,
        fits,
        (seed, label),
    )
    gaps = (study.wide() - designs.THETA).abs()
    hits = gaps < 1.96 * study.wide("std_error")
    hits["pwid, over orders"] = gaps["pwid"] < 1.96 * study.wide("over_orders")["pwid"]
    coverage[label] = {name: mc.rate(column) for name, column in hits.items()}

# %%
show(
    pd.DataFrame(
        {
            label: {name: f"{rate}" for name, rate in rates.items()}
            for label, rates in coverage.items()
        }
    ),
    f"Coverage of 95% intervals at n = s = 200, over {fits:,} samples, with Monte Carlo errors. The first six rows are wid-2SLS by kernel.",
)
for label, rates in coverage.items():
    for name, control in [("bmk", "dirac"), ("pwid", "pwid, over orders"), ("wid-bc", "dirac")]:
        section.claim(
            f"Our 95% intervals: coverage of {name}, {label}",
            rates[name],
            describe_rate(0.95, fits),
            test=near_rate(0.95),
            control=rates[control],
            control_is=control,
            kind="addition",
        )
plain = coverage["homoskedastic"]
say(f"""The narrowest kernel has begun to inherit the Dirac kernel's bias, and covers
{plain["sek 0.001"].value:.0%} of the time. The interval over orders covers
{plain["pwid, over orders"].value:.0%}: it measures how well we computed the average, not how far the
average is from the truth.""")

# %% [markdown]
# ## How they fail
#
# 2SLS does not care how its instruments are signed, centred or scaled. These estimators do. We
# recode the instruments of the same design in three ways that lose no information.


# %%
def recoded(model: ivkit.Model, recode: Callable, intercept: bool = False) -> ivkit.Model:
    return ivkit.Model(model.y, model.endog, recode(model.instruments), intercept=intercept)


recodings = {
    "as drawn": lambda z: z,
    "every other sign flipped": lambda z: z * np.tile([1, -1], 100),
    "plus one": lambda z: z + 1,
    "doubled": lambda z: 2 * z,
}


def recoded_errors(rng: np.random.Generator) -> list:
    drawn, rows = designs.section6(rng, 200), []
    for recode in recodings.values():
        raw, centred = recoded(drawn, recode), recoded(drawn, recode, intercept=True)
        found = [estimators["bmk"](raw), ivkit.wid_2sls(centred)]
        found += [estimators["wid-bc"](raw), ivkit.wid_bc_2sls(centred)]
        rows.append([fit.params["endog"] - designs.THETA for fit in found])
    return rows


medians = pd.DataFrame(
    np.median(mc.replicate(recoded_errors, max(fits // 4, 1), (seed, "recoded")), axis=0),
    list(recodings),
    [f"{name}, {how}" for name in ("wid", "wid-bc") for how in ("paper's options", "defaults")],
)
drawn = designs.section6(np.random.default_rng(seed), 200)
with warnings.catch_warnings(record=True, action="always") as caught:
    ivkit.pwid_2sls(recoded(drawn, recodings["every other sign flipped"]))

# %%
show(
    medians.round(2) + 0.0,  # no negative zeros
    f"Median error at n = s = 200, over {max(fits // 4, 1)} samples. That of OLS is one half. The defaults add an intercept, partial it out and standardise.",
    digits=2,
)
say("""The defaults take care of centring and scale. Nothing can take care of signs, since choosing
them from the same sample brings the bias back, so `ivkit` looks at the first stage and warns:""")
for warning in caught:
    say(f"> {warning.message}")

# %% [markdown]
# ## The answer
#
# If you know the sign of every first-stage coefficient, use a continuous kernel: in this design its
# variance is under a third of the bias-corrected estimator's, and its sandwich interval covers.
# Permute when the order means nothing, and keep the order when it tracks the instruments' strength.
#
# If you do not know the signs, the kernel estimators can be as biased as OLS, and wid-bc-2SLS, which
# ignores signs, is the safer one. Its larger variance is the price of not knowing them. All of this
# evidence comes from independent normal instruments and one endogenous regressor.

# %%
section.close()
