# %% [markdown]
# # Section 4: can the data choose the weights?
#
# The best weights of Section 3 depend on the strength of every instrument, which nobody knows.
# Does an estimated criterion still find good weights? What can be said about the standard error?
# And what does the method do on real data, which the paper does not try?
#
# ## The feasible criteria
#
# As before, $w_m$ is the weight of the model with the first $m$ of $M$ instruments, $q_j$ are the
# orthonormalised instruments and $t_j = w_j + \dots + w_M$. The structural and first-stage errors are
# $\epsilon$ and $u$, with correlation $c$. With one regressor $x$,
# $(q_j'x)^2$ overstates the strength of instrument $j$ by $\sigma_u^2$ on average, so the cost of
# leaving it out is estimated by $e_j = \hat\sigma_\epsilon^2 [(q_j'x)^2 - \hat\sigma_u^2]$. Up to
# scale, all the paper's criteria are then
#
# $$\hat S(W) = a \left(\sum t_j\right)^2 + b \sum t_j^2 - B \sum t_j + \sum e_j (1 - t_j)^2.$$
#
# | criterion | used by | $a$ | $b$ | $B$ | convex |
# |---|---|---|---|---|---|
# | (4.1) | 2SLS over U, B, C, P | $\sigma_{u\epsilon}^2$ | $\sigma_\epsilon^2\sigma_u^2 + \sigma_{u\epsilon}^2$ | $2\sigma_\epsilon^2\sigma_u^2 + 8\sigma_{u\epsilon}^2$ | always |
# | (4.2) | 2SLS over DN, KGMM, Ps | $\sigma_{u\epsilon}^2$ | 0 | 0 | seldom |
# | (4.3) | LIML, Fuller | 0 | $\sigma_\epsilon^2\sigma_u^2 - \sigma_{u\epsilon}^2$ | 0 | seldom |
# | Section 5.5 | B2SLS | 0 | $\sigma_\epsilon^2\sigma_u^2 + \sigma_{u\epsilon}^2$ | 0 | always |
#
# The variances come from a preliminary fit, whose number of instruments Mallows's criterion picks.
# The sets of weights are U (unrestricted), B (no leading bias), C (each in $[-1, 1]$), P and Ps (each in
# $[0, 1]$), DN (one model) and KGMM (equal on the first few models).

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 500

# %%
import functools

import numpy as np
import pandas as pd

import ivkit
from ivkit.montecarlo import median, rate, replicate
from ivkit.papers.kuersteiner_okui import applications
from ivkit.papers.kuersteiner_okui.designs import BETA, Design
from ivkit.papers.kuersteiner_okui.study import Sample
from ivkit.papers.kuersteiner_okui.theory import feasible, population, strengths_of
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")

# %% [markdown]
# Here is the whole procedure by hand, for 2SLS over U. Setting the derivative in $t_j$ to zero
# gives $t_j = (e_j - \nu)/(e_j + b)$ for $j \ge 2$, where $\nu = a \sum t_j - B/2$. The paper summarises
# the result by KW+, the sum of $m\,w_m$ over the positive weights.

# %%
N, M = 100, 20
design = Design("b", c=0.9, nobs=N, instruments=M, r2=0.1)
model = design(np.random.default_rng(seed))
y, x, Q = model.y, model.endog[:, 0], np.linalg.qr(model.instruments)[0]
qx, qy = Q.T @ x, Q.T @ y

rss = x @ x - (qx**2).cumsum()
m = 1 + np.argmin(rss + 2 * np.arange(1, M + 1) * rss[-1] / N)  # Mallows
u, error = x - Q[:, :m] @ qx[:m], y - x * (qx[:m] @ qy[:m]) / (qx[:m] @ qx[:m])
noise, a = (error @ error) * (u @ u) / N**2, (u @ error / N) ** 2
b, B, e = noise + a, 2 * noise + 8 * a, (error @ error / N * qx**2 - noise)[1:]

nu = (a * (1 + (e / (e + b)).sum()) - B / 2) / (1 + a * (1 / (e + b)).sum())
t = np.r_[1, (e - nu) / (e + b)]

# %% tags=["nbval-check-output"]
fit = ivkit.model_average(model, estimator="tsls", weight_set="U")
assert np.allclose(fit.details["weights"], t - np.r_[t[1:], 0])
assert np.isclose(fit.params.iloc[0], (t * qx) @ qy / ((t * qx) @ qx))
print(f"2SLS-U: {fit.params.iloc[0]:.3f}, with KW+ = {fit.details['kw_plus']:.1f}")

# %% [markdown]
# ## A criterion with no bottom
#
# The curvature in $t_j$ is $e_j + b$. For LIML that is
# $\hat\sigma_\epsilon^2 (q_j'x)^2 - \hat\sigma_{u\epsilon}^2$, which is negative whenever an
# instrument happens to fit badly. One such instrument is enough for the criterion to fall without
# limit over U, and over P it can then have several local minima. `ivkit` offers two remedies.
#
# - `nonconvex="ridge"`, the default. Write the criterion as $W'GW + g'W$ and add $\delta W'W$, with
#   the least $\delta$ that makes $G + \delta I$ positive definite. This pulls towards equal weights.
# - `nonconvex="global"`, over P. There the $t_j$ must fall from one to zero, and the criterion is
#   convex in $(1 - t_j)^2$. Pooling neighbouring $e_j$ until they decrease gives the exact minimum.


# %%
def inspect(rng: np.random.Generator) -> tuple[float, ...]:
    sample = Sample(design.coordinates(rng), N)
    criterion = sample.nested.criterion("liml", "U")
    fits = [sample.fit("liml", "P", exact=exact)[0] - BETA for exact in (False, True)]
    return (criterion.gains[1:] + criterion.b).min() < 0, *fits


unbounded, *errors = np.array(replicate(inspect, 4 * reps, (seed, "convexity"))).T
remedies = {name: ivkit.model_average(model, nonconvex=name) for name in ("ridge", "global")}
assert remedies["global"].details["criterion"] <= remedies["ridge"].details["criterion"]

# %%
fig, axes = figure(1, 2, sharey=True)
for ax, (name, fit) in zip(axes, remedies.items(), strict=True):
    fit.plot(ax).set_title(f"LIML-P, {name}: criterion {fit.details['criterion']:.3f}")
axes[0].get_legend().remove()
show(
    fig,
    "One sample, two remedies. The global minimum uses a few models; the ridge spreads the weight, at some cost in the criterion.",
)
section.departure(
    "We add a ridge to the non-convex criteria for the weights",
    f"""The paper minimises (4.2) and (4.3) with a quadratic programming routine, and does not discuss
    convexity. In model (b) with $c$ = {design.c} and $N$ = {N}, (4.3) has no unrestricted minimum in
    {rate(unbounded).value:.1%} of samples. Tables 1 to 9 agree with adding the least multiple of the weights' sum
    of squares that restores convexity, so that is our default; that the authors' routine added it is an inference. In this design
    LIML-P has a median absolute error of {median(np.abs(errors[0])):.3f} with the ridge and
    {median(np.abs(errors[1])):.3f} at the global minimum.""",
    confidence="high",
)

# %% [markdown]
# ## Theorem 4.1: as good as knowing the population?
#
# The theorem says that estimating the criterion costs nothing in the limit. Its proof shows
# $S(\hat W)/\inf S \to 1$, the true loss of the chosen weights against the best. Its statement, (4.4),
# has the estimated $\hat S(\hat W)$ on top. We check both, with $\gamma_m = m^{-2}$ of the first
# stage left after $m$ instruments and $M = 2N^{0.4}$. The variances are taken as known, so what is
# tested is the hard part, the $M$ estimated strengths. Convergence is slow, so at the largest $N$ we
# accept a median ratio within 0.06 of one for the true loss, and within 0.3 for (4.4).


# %%
def regret(
    equation: str,
    weight_set: str,
    nobs: int,
    rng: np.random.Generator,
    *,
    exact: bool = True,
    debias: bool = True,
) -> tuple[float, float]:
    unexplained = nobs / np.arange(1, 2 * nobs**0.4) ** 2
    truth = population(equation, strengths_of(unexplained), c=0.5)
    estimate = feasible(truth, rng, debias=debias)
    chosen = estimate.minimise(weight_set, exact=exact)
    best = truth(truth.minimise(weight_set)) + unexplained[-1]
    return (truth(chosen) + unexplained[-1]) / best, estimate(chosen) / best


cases = {
    "2SLS over P": functools.partial(regret, "3.1", "P"),
    "LIML over P, global": functools.partial(regret, "3.2", "P"),
    "LIML over P, ridge": functools.partial(regret, "3.2", "P", exact=False),
    "LIML over P, no Mallows correction": functools.partial(regret, "3.2", "P", debias=False),
    "2SLS over U": functools.partial(regret, "3.1", "U"),
    "2SLS over B": functools.partial(regret, "3.1", "B"),
    "2SLS over C": functools.partial(regret, "3.1", "C"),
}
sizes, draws = [10**3, 10**4, 10**5, 10**6], 20 + reps // 10
found = {
    name: np.array(
        [np.median(replicate(functools.partial(case, n), draws, (seed, n)), axis=0) for n in sizes]
    )
    for name, case in cases.items()
}

# %%
fig, axes = figure(1, 2)
for j, (name, ratios) in enumerate(found.items()):
    axes[int("over P" not in name)].semilogx(
        sizes, ratios[:, 0], "osD^vP*"[j] + "-", color=f"C{j}", label=name
    )
for ax, title in zip(axes, ["Positive weights", "Negative weights allowed"], strict=True):
    ax.axhline(1, color="C7", linewidth=0.8)
    ax.set(title=title, xlabel="N")
    ax.legend()
axes[0].set(ylabel="median of S(chosen) / S(best)", ylim=(0.97, 2))
show(
    fig,
    "Over P the exact minimisers become as good as the best. The ridge, which the theorem does not cover, stays close without converging here. Over U, B and C, with no bound on the sum of the absolute weights, the chosen weights stay well behind the best.",
)

# %%
last = {name: ratios[-1] for name, ratios in found.items()}
uncorrected = last["LIML over P, no Mallows correction"]
for name in list(cases)[:2]:
    control, why = (
        (last["2SLS over U"], "unbounded weights")
        if "2SLS" in name
        else (uncorrected, "no Mallows correction")
    )
    section.claim(
        f"Theorem 4.1, true loss: {name}",
        last[name][0],
        1.0,
        within=0.06,
        control=control[0],
        control_is=why,
    )
    section.claim(
        f"Theorem 4.1, (4.4): {name}",
        last[name][1],
        1.0,
        within=0.3,
        control=control[1],
        control_is=why,
    )
section.departure(
    "The sets U, B and C, which allow negative weights, are used without Theorem 4.1's bound",
    f"""Theorem 4.1 covers weights whose absolute values sum to less than a fixed constant (Assumption 4).
    The closed forms and the simulations impose no such bound, and neither do we. That appears to matter, since each
    idle instrument then gets a noisy factor of its own: in our experiment at $N$ = {sizes[-1]:,} the chosen weights
    lose {last["2SLS over U"][0]:.1f} times as much as the best over U, {last["2SLS over B"][0]:.1f} times
    over B and {last["2SLS over C"][0]:.1f} times over C. With positive weights the bound holds by itself, and the ratio
    is {last["2SLS over P"][0]:.3f}. The estimated criterion converges more slowly than the true loss:
    (4.4) is still {last["LIML over P, global"][1]:.2f} for LIML.""",
    confidence="high",
)

# %% [markdown]
# ## How far to trust the standard error
#
# The paper gives none. `ivkit` reports the usual sandwich for the instrument $(P(W) - \kappa I)X$,
# as if the weights were fixed. That is right to first order, but it knows nothing of bias. We try it
# in five designs of Section 5.1: in model (a) the instruments are equally strong, and in (b) the
# strongest come first. R2 is the first stage's, and All uses every instrument.

# %%
columns = {
    "2SLS-P": ("tsls", "P"),
    "LIML-P": ("liml", "P"),
    "Fuller-P": ("fuller", "P"),
    "LIML-All": ("liml", "All"),
}
fits = {
    name: functools.partial(ivkit.model_average, estimator=family, weight_set=weights)
    for name, (family, weights) in columns.items()
}
designs = [
    Design("b", 0.5, 1000, 30, 0.1),
    Design("a", 0.9, 1000, 30, 0.1),
    Design("b", 0.5, 100, 20, 0.1),
    Design("a", 0.9, 100, 20, 0.1),
    Design("a", 0.9, 100, 20, 0.01),
]
coverage = pd.DataFrame(
    {
        (d.model, d.c, d.nobs, d.r2): 1
        - ivkit.simulate(d, fits, reps, (seed, str(d))).summary(truth=BETA)["rejection_rate"]
        for d in designs
    }
).T.rename_axis(index=["model", "c", "N", "R2"], columns=None)
show(
    coverage,
    f"Coverage of nominal 95% intervals. Monte Carlo errors are at most {0.5 / reps**0.5:.3f}.",
    digits=2,
)
section.departure(
    "The standard error of an averaged estimator is our addition",
    f"""It treats the weights as fixed and ignores bias. With positive weights (P), 95% intervals for
    2SLS-P cover in as few as {coverage["2SLS-P"].iloc[:-1].min():.0%}
    of samples even with a first-stage $R^2$ of 0.1, against at least {coverage["LIML-P"].iloc[:-1].min():.0%}
    for LIML-P; with the weakest instruments LIML-P covers in {coverage["LIML-P"].iloc[-1]:.0%}.""",
    confidence="certain",
)
section.departure(
    "Controls are partialled out before the models are averaged",
    """The paper counts controls among the instruments. We partial them out and subtract their number from
    the sample size, so
    that they do not count towards a bias that they do not cause. With no controls the two agree.""",
    confidence="certain",
)

# %% [markdown]
# ## Beyond the paper: the return to schooling
#
# Angrist and Krueger (1991) instrument years of schooling by quarter of birth, for men born in the
# 1930s. The three quarter dummies carry the idea, so they go first. Their products with the year of
# birth bring the count to 30, and those with the state of birth, largest state first, to 180.
# Where the census files are absent we use Card's data, with nearness to a college and its products
# with race and place.

# %%
census = section.load(ivkit.data.angrist_krueger)
if census is None:
    models = {"Card": applications.college_proximity(ivkit.data.card())}
else:
    models = {
        "Years": applications.quarter_of_birth(census),
        "Years and states": applications.quarter_of_birth(census, states=True),
    }
results = {
    (name, fit.details["label"]): fit
    for name, data in models.items()
    for family in ("tsls", "liml")
    for weight_set in ("All", "DN", "P")
    for fit in [
        ivkit.model_average(data, estimator=family, weight_set=weight_set, cov="unadjusted")
    ]
}

# %%
table = pd.DataFrame(
    {
        key: {
            "return": fit.params["educ"],
            "std. error": fit.std_errors["educ"],
            "KW+": fit.details["kw_plus"],
            "pseudo R2, %": 100 * fit.details["pseudo_r2"]["educ"],
        }
        for key, fit in results.items()
    }
).T
show(
    table.assign(**{"KW+": table["KW+"].map("{:.1f}".format)}),
    "The return to a year of schooling, with unadjusted standard errors. KW+ is the effective number of instruments, and the pseudo R2 is net of the controls.",
)
fig, axes = figure(len(models), 2, height=2.4, sharey=True, squeeze=False)
for row, name in zip(axes, models, strict=True):
    for ax, label in zip(row, ["2SLS-P", "LIML-P"], strict=True):
        results[name, label].plot(ax).set_title(f"{name}: {label}")
        ax.axvline(
            results[name, label[:-1] + "DN"].details["kw_plus"],
            color="C6",
            linestyle=":",
            linewidth=1,
            label="where DN stops",
        )
        ax.get_legend().remove()
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "The weights chosen. The main effects enter almost in full and the interactions fade in steps, where selection makes one cut.",
)

# %% [markdown]
# The order is part of the specification. To see how much it matters, reverse it, so that the main
# effects come last.

# %%
name, data = next(iter(models.items()))
backwards = ivkit.Model(data.y, data.endog, data.instruments[:, ::-1], data.exog)
reverse, forward = ivkit.model_average(backwards, cov="unadjusted"), results[name, "LIML-P"]

# %%
say(f"""With {len(data.instrument_names)} instruments, LIML-P moves from {forward.params.iloc[-1]:.3f} to
{reverse.params.iloc[-1]:.3f}, and KW+ from {forward.details["kw_plus"]:.1f} to {reverse.details["kw_plus"]:.1f}.
The standard error was {forward.std_errors.iloc[-1]:.3f}.""")

# %% [markdown]
# ## The answer

# %%
name = list(models)[-1]
widest = table.loc[name]
say(f"""Yes, if the weights are kept positive. Over P the estimated weights are nearly as good as the
best, with either remedy for non-convexity. With negative weights they chase noise. That experiment
took the error variances as known; Sections 5.2 to 5.5 estimate everything, in small samples.

On real data with {widest.loc["LIML-All", "KW+"]:.0f} instruments, LIML-P uses the equivalent of
{widest.loc["LIML-P", "KW+"]:.0f} and puts the return to schooling at {widest.loc["LIML-P", "return"]:.3f}
({widest.loc["LIML-P", "std. error"]:.3f}), against {widest.loc["LIML-All", "return"]:.3f}
({widest.loc["LIML-All", "std. error"]:.3f}) with all of them. The criterion assumes valid instruments
and homoskedastic errors, and it aims at a good point estimate. For intervals prefer LIML,
and with weak instruments use `ivkit.anderson_rubin` or `ivkit.jackknife_ar`.""")
section.close()
