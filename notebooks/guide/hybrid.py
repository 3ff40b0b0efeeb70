# %% [markdown]
# # The hybrid: one estimator from two failures
#
# In [the race](choosing_an_estimator.ipynb) HFUL fails when the first stage is curved, and WCIVF fails under heteroskedasticity
# or with a misspecified control. A user cannot tell which case is theirs. Can one estimator do about as well as the better of
# the two, whichever that is? We build one, take it apart, try to break it, and apply it to three real studies.
#
# **This estimator is ours. It rests on simulation and has no proof,** and it is nowhere a default. We claim no priority either:
# we have not searched the literature thoroughly, and its kernel is a near relative of Tsyawo's (arXiv 2103.09621).
#
# To set it beside HFUL on a file of your own:
#
# ```sh
# ivkit fit wages.csv "lwage ~ exper + C(region) + [educ ~ distance]" --method hful --method hybrid
# ```
#
# ```python
# formula = "lwage ~ exper + C(region) + [educ ~ distance]"
# ivkit.hybrid(ivkit.Model.from_formula(formula, ivkit.data.read("wages.csv")))
# ```
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
seed = 1
reps = 15  # paper: 300

# %%
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import ivkit
from ivkit.workbook import Section, figure, say, show

section = Section("guide")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of
warnings.filterwarnings("ignore", "Most of hybrid's identification")  # we print that share instead

# %% [markdown]
# ## Two failures
#
# Both estimators choose the coefficient that minimises $e'Ae / e'e$, where $e$ holds the residuals, and then take Fuller's small
# step. They differ in the matrix $A$, which says which pairs of rows count as alike. For HFUL it is the projection on the
# instruments with its diagonal set to zero. For WCIV it is minus the distances between rows, in the controls and the instruments,
# once centred.
#
# Every design here has a true coefficient of zero and, unless it says otherwise, 400 rows and errors correlated at 0.6. `strength`
# is the concentration parameter of someone who knows the right function of the instruments.


# %%
def study(
    rng: Generator,
    z: np.ndarray,
    signal: np.ndarray,
    strength: float = 40,
    *,
    spread: ArrayLike = 1,
    in_y: ArrayLike = 0,
    in_x: ArrayLike = 0,
    control: ArrayLike | None = None,
) -> ivkit.Model:
    v, noise = rng.standard_normal((2, len(z)))
    x = (signal - signal.mean()) / signal.std() * np.sqrt(strength / len(z)) + v
    return ivkit.Model(0.6 * v + 0.8 * noise * spread + in_y, x + in_x, z, control)


def normal(
    rng: Generator, k: int, first_stage: Callable, strength: float = 40, n: int = 400
) -> ivkit.Model:
    """k standard normal instruments, and a first stage that is a function of them."""
    z = rng.standard_normal((k, n))
    return study(rng, z.T, first_stage(z), strength)


def heteroskedastic(rng: Generator) -> ivkit.Model:
    """Thirty instruments. Rows of high leverage have noisier errors."""
    spread = np.exp(0.5 * rng.standard_normal(400) - 0.25)
    z = rng.standard_normal((400, 30)) * spread[:, None]
    return study(rng, z, z[:, :5].sum(axis=1), 60, spread=spread)


def misspecified(rng: Generator, related: float = 0) -> ivkit.Model:
    """The control belongs in both equations squared, and enters the model as it is."""
    w, *z = rng.standard_normal((4, 400))
    z = np.column_stack(z) + related * w[:, None]
    return study(rng, z, z[:, 0] - related * w, 60, in_y=w**2, in_x=w**2, control=w)


four = {
    "linear": partial(normal, k=30, first_stage=lambda z: z[0], strength=60),
    "quadratic": partial(normal, k=5, first_stage=lambda z: z[0] ** 2, strength=100),
    "heteroskedastic": heteroskedastic,
    "misspecified control": misspecified,
}

# %% [markdown]
# Each failure has a cause that can be read off $A$.
#
# 1. **HFUL sees only straight lines.** If $x$ depends on $z^2$, then $x'Ax$ is noise. The distances see every function of $z$.
# 2. **WCIV's matrix has a diagonal** once it is centred, and it is largest for outlying rows. A row's own error then helps to
#    predict its own $x$. The ratio $e'Ae/e'e$ cancels this on average, but only if those rows' errors are like the others'.
# 3. **WCIV takes functions of the controls for instruments.** If $w^2$ is missing from the equation, it is in the error and in
#    the distances too.
#
# ## The repair, one step at a time
#
# So we keep HFUL's matrix, and add the distances with the causes of their failures removed.
#
# 1. Take the distances in the standardised *excluded instruments alone*. That answers the third failure.
# 2. *Partial out* the controls and the linear instruments, which HFUL already uses well. Call what is left $N$.
# 3. *Remove the diagonal* of $N$, as of the projection $P$, to get $N_0$ and $P_0$. That answers the second.
# 4. *Scale* the two by their Frobenius norms, since the noise that a matrix adds to $e'Ae$ is proportional to its norm:
#
# $$A = P_0 + \tfrac12 \frac{\lVert P_0 \rVert}{\lVert N_0 \rVert} N_0.$$
#
# If the first stage is linear, $N_0$ brings noise and no signal. That is the premium for the insurance. Here is the whole
# estimator, with a switch for each ingredient.


# %%
def by_hand(
    model: ivkit.Model,
    *,
    controls: bool = False,
    overlap: bool = False,
    diagonal: bool = False,
    share: float = 0.5,
    linear: float = 1,
) -> float:
    w, z = np.c_[np.ones(model.nobs), model.exog], model.instruments
    basis = np.linalg.qr(np.c_[w, z])[0]
    on_w, on_z = np.hsplit(basis, [w.shape[1]])
    points = np.c_[model.exog, z] if controls else z
    N, out = -cdist(*[points / points.std(axis=0)] * 2), on_w if overlap else basis
    for _ in range(2):  # the rows, and then the columns
        N = (N - out @ (out.T @ N)).T
    P = on_z @ on_z.T
    for matrix in [P] if diagonal else [P, N]:
        np.fill_diagonal(matrix, 0)
    scale = share * np.linalg.norm(P) / np.sqrt((N**2).sum() - (N.diagonal() ** 2).sum())
    Y = np.c_[model.endog, model.y]
    Y -= on_w @ (on_w.T @ Y)
    inner = linear * Y.T @ P @ Y + scale * Y.T @ N @ Y
    root = eigh(inner, Y.T @ Y)[0][0]
    root -= (1 - root) ** 2 / (model.nobs - (1 - root))
    H = inner - root * Y.T @ Y
    return H[0, 1] / H[0, 0]


# %% tags=["nbval-check-output"]
model = misspecified(np.random.default_rng(seed))
package = ivkit.hybrid(model, landmarks=model.nobs).params["endog"]
assert np.isclose(by_hand(model), package)
print(f"by hand {by_hand(model):.4f}, ivkit {package:.4f}")

# %% [markdown]
# ## What each ingredient buys

# %%
variants = {
    "ols": ivkit.ols,
    "hful": ivkit.hful,
    "wcivf": ivkit.wcivf,
    "hybrid": by_hand,
    "with the controls in the distance": partial(by_hand, controls=True),
    "with the linear part left in N": partial(by_hand, overlap=True),
    "with N's diagonal": partial(by_hand, diagonal=True),
    "with a share of 4": partial(by_hand, share=4),
    "with a share of 0.05": partial(by_hand, share=0.05),
    "with unpartialled distances alone": partial(by_hand, overlap=True, linear=0),
}


def race(designs: dict[str, Callable], estimators: dict[str, Callable], reps: int) -> pd.DataFrame:
    """Bias as a share of that of OLS, range over the better of HFUL's and WCIVF's, and coverage."""
    found = {}
    for name, design in designs.items():
        run = ivkit.simulate(design, estimators, reps, (seed, name))
        summary = run.summary()
        ols, best = summary["median_bias"]["ols"], summary["range_05_95"][["hful", "wcivf"]].min()
        found[name] = pd.DataFrame(
            {
                "bias": summary["median_bias"] / ols,
                "bias error": summary["median_bias_se"] / abs(ols),
                "range": summary["range_05_95"] / best,
                "range error": summary["range_05_95_se"] / best,
                "coverage": 1 - summary["rejection_rate"],
                "warned": run.draws.groupby("estimator")["warned"].mean()
                if "warned" in run.draws
                else np.nan,
            }
        ).loc[list(estimators)[1:]]
    return pd.concat(found, names=["design", "estimator"])


parts = race(four, variants, reps)
fig, axes = figure(2, 4, height=2.4, sharey=True, sharex="row")
for column, name in zip(axes.T, four, strict=True):
    rows = parts.loc[name]
    colours = ["C7", "C7", "C0", *["C1"] * (len(rows) - 3)]
    for ax, what, origin in zip(column, ("bias", "range"), (0, 1), strict=True):
        ax.barh(rows.index, rows[what] - origin, left=origin, color=colours)
        ax.errorbar(
            rows[what], rows.index, xerr=2 * rows[f"{what} error"], fmt="none", color="k", lw=0.6
        )
        ax.axvline(origin, color="k", linewidth=0.6)
        ax.set(xlabel=what, xlim=(-1.2, 1.3) if what == "bias" else (0.4, 3))
    column[0].set_title(name.replace(" ", "\n"), fontsize=9)
axes[0, 0].invert_yaxis()
show(
    fig,
    "The hybrid (blue), its parents (grey), and the hybrid with one change (orange). Above: median bias as a share of that of OLS. "
    "Below: the 5%-95% range over the smaller of the parents', both cut off at the edges. Whiskers are two Monte Carlo errors.",
)
bias, spread = parts["bias"], parts["range"]
say(f"""
These figures come from {reps} replications{". **That is too few for any but the largest contrasts, which alone keep their sign:** run the paper profile" * (reps < 200)}.

- **The distances** take the bias in the quadratic design from {bias["quadratic", "hful"]:.0%} of that of OLS to {bias["quadratic", "hybrid"]:.0%}.
- **Keeping the controls out** takes it from {bias["misspecified control", "with the controls in the distance"]:.0%} to {bias["misspecified control", "hybrid"]:.0%} when one is misspecified.
- **Removing the diagonal** takes it from {bias["heteroskedastic", "with N's diagonal"]:.0%} to {bias["heteroskedastic", "hybrid"]:.0%} under heteroskedasticity.
- **Partialling out the linear part** leaves $N$'s whole weight for curvature. Without it the bias in the quadratic design is
  {bias["quadratic", "with the linear part left in N"]:.0%}, and the range {spread["quadratic", "with the linear part left in N"]:.2f} instead of {spread["quadratic", "hybrid"]:.2f}. Dropping $P_0$ as well, for the distances alone, leaves a bias of {bias["quadratic", "with unpartialled distances alone"]:.0%}.
- **The share** is a compromise. At 0.05 the range in the quadratic design is {spread["quadratic", "with a share of 0.05"]:.2f}. At 4 the bias in the linear
  design is {bias["linear", "with a share of 4"]:.0%}: without its diagonal $N$ is negative along the linear instruments, and enough of it cancels $P_0$. The package
  warns of that, and a share of one half cannot do it. We chose the half, and the norm, among a handful of candidates on designs like these.
""")

# %% [markdown]
# ## Linear time
#
# `by_hand` holds every distance, so its cost grows with the square of the rows. The package measures distances to $m$
# *landmarks*, drawn by a seed from the distinct rows. With $D$ the distances among the landmarks, $J$ the matrix that centres them
# and $-JDJ = V \Lambda V'$, it uses $FF'$ for the features $F = -\operatorname{dist}(Z, \text{landmarks})\, V \Lambda^{-1/2}$. That is
# exact when every row is a landmark. The same device gives `wciv(model, landmarks=m)`.

# %%
counts, seeds = [5, 10, 20, 50, 100, 200], range(max(reps // 15, 3))
model = normal(np.random.default_rng(seed), 5, lambda z: z[0] + z[1] ** 2, 100, n=600)
fig, ax = figure(height=2.6)
gaps = {}
for method, exact in {
    ivkit.wciv: ivkit.wciv(model),
    ivkit.hybrid: ivkit.hybrid(model, landmarks=600),
}.items():
    found = [[method(model, landmarks=m, seed=s).params["endog"] for s in seeds] for m in counts]
    gap = np.sqrt(((np.array(found) - exact.params["endog"]) ** 2).mean(axis=1))
    gaps[exact.method] = pd.Series(gap / exact.std_errors["endog"], counts)
    ax.loglog(gaps[exact.method], "o-", label=exact.method)
ax.set(xlabel="landmarks", ylabel="gap, in standard errors")
ax.set_xticks(counts, map(str, counts))
ax.legend()
show(
    fig,
    "The root mean square gap to the exact estimate, over seeds, in one sample of 600 rows and five instruments.",
)
say(f"""
With the default of 100 landmarks, the seed moves `hybrid` by about {gaps["hybrid"][100]:.2f} standard errors and `wciv` by {gaps["wciv"][100]:.2f}. More
instruments need more landmarks, so try a second seed. [The benchmarks](benchmarks.ipynb) have the times.
""")

# %% [markdown]
# ## Does it meet its targets?
#
# We ask for a median bias under 15% of that of OLS, a 5%-95% range under 1.2 times the better of HFUL's and WCIVF's, and a coverage
# of at least 90%. From here on `hybrid` has its default options. The standard error is HFUL's, with the new $A$.
#
# The fit also reports the share of $x'Ax$ that comes from $N_0$, and warns when that is over a half. "Warned" is how often it did.
# These first designs, with [the race's](choosing_an_estimator.ipynb), are the ones that the estimator was developed on.


# %%
def hybrid(model: ivkit.Model, **options: str) -> dict[str, float]:
    fit = ivkit.hybrid(model, **options)
    return {
        "estimate": fit.raw.params[-1],
        "std_error": fit.raw.std_errors[-1],
        "warned": float(fit.details["nonlinear_share"] > 0.5),
    }


def assess(
    designs: dict[str, Callable], caption: str, reps: int = reps, **options: str
) -> pd.DataFrame:
    rivals = {"ols": ivkit.ols, "hybrid": hybrid, "hful": ivkit.hful, "wcivf": ivkit.wcivf}
    found = race(designs, {name: partial(f, **options) for name, f in rivals.items()}, reps)
    ours, wide = found.xs("hybrid", level="estimator"), found.unstack().loc[list(designs)]
    excess = {  # over each target, in Monte Carlo errors
        "bias": (ours["bias"].abs() - 0.15) / ours["bias error"],
        "range": (ours["range"] - 1.2) / ours["range error"],
        "coverage": (0.9 - ours["coverage"]) / np.sqrt(0.9 * 0.1 / reps),
    }
    columns = [(what, name) for what in ("bias", "coverage") for name in list(rivals)[1:]]
    table = wide[[*columns, ("range", "hybrid"), ("warned", "hybrid")]].copy()
    table["misses", ""] = [
        ", ".join(what + "?" * int(over < 2) for what, over in row.items() if over > 0)
        for _, row in pd.DataFrame(excess).iterrows()
    ]
    doubt = " A question mark is a miss by less than two Monte Carlo errors."
    show(table.rename_axis(index=None, columns=[None, None]), caption + doubt, digits=2)
    return found


known = {
    "one linear instrument": partial(normal, k=1, first_stage=lambda z: z[0]),
    "z², one instrument": partial(normal, k=1, first_stage=lambda z: z[0] ** 2),
    "z₁² among five": four["quadratic"],
    "sin(2.5 z₁) among two": partial(
        normal, k=2, first_stage=lambda z: np.sin(2.5 * z[0]), strength=100
    ),
    "z₁z₃ among three": partial(normal, k=3, first_stage=lambda z: z[0] * z[2], strength=100),
}
met = assess(known, "Designs that the estimator was developed on.")

# %% [markdown]
# ## Trying to break it
#
# The next designs were written after the estimator was final, each to hurt one ingredient, and none was dropped afterwards. The last
# four attack its assumptions. It needs the error to be *mean independent* of the instruments, where 2SLS needs it only to be
# uncorrelated with them. And it has given up every function of the controls, including the valid ones. Our first try at an invalid
# $z^2$ did little harm, so we added its mirror image.


# %%
def fat_tails(rng: Generator) -> ivkit.Model:
    z = rng.standard_t(2, (400, 3))
    return study(rng, z, z[:, 0])


def noisy_tails(rng: Generator) -> ivkit.Model:
    """The errors are largest where the curved functions of z are."""
    z = rng.standard_normal(400)
    return study(rng, z, z, spread=z**2 / np.sqrt(3))


def rare_dummies(rng: Generator) -> ivkit.Model:
    """Their interactions, which are all that N holds, rest on a row or two."""
    z = 1.0 * (rng.random((400, 4)) < 0.06)
    return study(rng, z, z.sum(axis=1))


def only_uncorrelated(rng: Generator, sign: int) -> ivkit.Model:
    """z is a valid instrument, and its square is not."""
    z = rng.standard_normal(400)
    return study(rng, z, z + z**2 / 2, 100, in_y=sign * 0.3 * z**2)


def through_a_control(rng: Generator) -> ivkit.Model:
    """The instrument's effect has the sign of the control."""
    z, w = rng.standard_normal((2, 400))
    return study(rng, z, z * w, 100, control=w)


hostile = {
    "fifty rows": partial(normal, k=3, first_stage=lambda z: z[0], n=50),
    "very weak, ten instruments": partial(normal, k=10, first_stage=lambda z: z[0], strength=8),
    "instruments without a variance": fat_tails,
    "noisy tails": noisy_tails,
    "four rare dummies": rare_dummies,
    "z₁² among thirty": partial(normal, k=30, first_stage=lambda z: z[0] ** 2, strength=200),
    "sin(8 z), one instrument": partial(
        normal, k=1, first_stage=lambda z: np.sin(8 * z[0]), strength=100
    ),
    "z² in the error": partial(only_uncorrelated, sign=1),
    "minus z² in the error": partial(only_uncorrelated, sign=-1),
    "z related to a misspecified control": partial(misspecified, related=1.0),
    "z acts through a control": through_a_control,
}
broken = assess(hostile, "Designs written to break it.")

# %%
ours = broken.xs("hybrid", level="estimator")
sizes = broken["bias"].abs().unstack().loc[list(hostile)]
rival = sizes[["hful", "wcivf"]].idxmin(axis=1)
margin = sizes["hybrid"] - sizes[["hful", "wcivf"]].min(axis=1)
losses = [
    f"- **{name}:** its bias is {sizes.loc[name, 'hybrid']:.0%} of that of OLS, against {sizes.loc[name, rival[name]]:.0%} for `{rival[name]}`. "
    f"It covers {ours.loc[name, 'coverage']:.0%}, and warns in {ours.loc[name, 'warned']:.0%} of samples."
    for name in hostile
    if margin[name] > max(0.1, 2 * ours.loc[name, "bias error"])
]
say(
    "**Where it loses** to one of its parents, by over a tenth of the bias of OLS and over two Monte Carlo errors:\n\n"
    + "\n".join(losses)
)

# %% [markdown]
# The warning measures how much rests on curvature, and not whether curvature is valid. An invalid function of the instruments
# biases the hybrid even when its weight is under a half, and the fit is silent. So compare it with `hful` whenever that is precise.
# And where neither part of $A$ has a signal, it drifts to OLS like any other estimator.
#
# ## Clusters and effects
#
# With `cov="clustered"`, $P_0$ and $N_0$ lose each cluster's whole block, and `wcivf` likewise drops the pairs that share a cluster.
# Both are our extensions. In this panel of 80 units and 5 periods the instruments and the confounder persist, and the rest of the
# error does not. The third design has 80 judges who hear two sittings of three cases each.


# %%
def panel(rng: Generator, *, effects: bool) -> ivkit.Model:
    unit, period = np.divmod(np.arange(400), 5)
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(5), range(5))))
    v, *z = (rng.standard_normal((21, 80, 5)) @ root.T).reshape(21, 400)
    y, x = 0.6 * v + 0.8 * rng.standard_normal(400), sum(z) * np.sqrt(0.4 / 20) + v
    absorb = np.c_[unit, period] if effects else None
    return ivkit.Model(y, x, np.column_stack(z), clusters=unit, absorb=absorb)


def sittings(rng: Generator) -> ivkit.Model:
    judge, sitting = np.arange(480) // 6, np.arange(480) // 3
    v, y = (rng.standard_normal(160)[sitting] + rng.standard_normal((2, 480))) / np.sqrt(2)
    x = 0.7 * rng.standard_normal(80)[judge] + v
    return ivkit.Model(y, x, np.eye(80)[judge, 1:], clusters=sitting, absorb=judge // 4)


grouped = {
    "panel": partial(panel, effects=False),
    "panel, unit and period effects": partial(panel, effects=True),
    "judges, court effects": sittings,
}
clustered = assess(
    grouped, "With clusters. For judges' dummies hybrid is hful.", 2 * reps // 3, cov="clustered"
)
section.results(
    pd.concat(
        {"parts": parts, "known": met, "hostile": broken, "clustered": clustered}, names=["study"]
    )
)

# %% [markdown]
# ## Card, Yogo and the census
#
# Card's instruments are two dummies for a nearby college, so $N$ holds only their product. Yogo regresses consumption growth on the
# real interest rate in eleven countries, with four lagged variables as instruments. Those are time series, for which `hybrid` has
# no HAC variance, so its errors assume that the scores are not autocorrelated.
#
# In the census, quarter by year of birth is one category, and the fit is HFUL's. Adding quarter by state leaves the three-way
# interactions to $N$. They are related to year by state, which is then a control that may be missing. So we fit it both ways.

# %%
formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
models = {"Card": ivkit.Model.from_formula(formula, ivkit.data.card())}
yogo, census = section.load(ivkit.data.yogo), section.load(ivkit.data.angrist_krueger)
if yogo is not None:
    for country, rows in yogo.groupby("country"):
        models[f"Yogo, {country}"] = ivkit.Model.from_formula(
            "dc ~ [rrf ~ z1 + z2 + z3 + z4]", rows
        )
if census is not None:
    states = "C(qob):C(yob) + C(qob):C(sob)"
    for name, instruments, absorb in [
        ("30 instruments", "C(qob):C(yob)", "yob"),
        ("180 instruments", states, ["yob", "sob"]),
        ("180, year-by-state effects", states, "yob:sob"),
    ]:
        formula = f"lwage ~ [educ ~ {instruments}]"
        models[f"Census, {name}"] = ivkit.Model.from_formula(formula, census, absorb=absorb)

# %%
rows = {}
for name, model in models.items():
    fits = [method(model) for method in (ivkit.hful, ivkit.wcivf, ivkit.hybrid)]
    rows[name] = {(fit.method, "estimate"): fit.params.iloc[-1] for fit in fits}
    rows[name] |= {(fit.method, "error"): fit.std_errors.iloc[-1] for fit in fits}
    rows[name]["hybrid", "nonlinear share"] = fits[-1].details["nonlinear_share"]
real = pd.DataFrame(rows).T[["hful", "wcivf", "hybrid"]]
show(real, "The return to a year of school, and the elasticity of intertemporal substitution.")
moved = (real["hybrid", "estimate"] - real["hful", "estimate"]).abs() / real["hful", "error"]
shares, precision = (
    real["hybrid", "nonlinear share"],
    real["hybrid", "error"] / real["hful", "error"],
)
say(f"""
Here `hybrid` is at most {moved.max():.1f} of HFUL's standard errors from HFUL ({moved.idxmax()}), and its own error is
typically {precision.median():.2f} times as large. The nonlinear share is at most {shares.max():.0%} ({shares.idxmax()}), and {(shares > 0.5).sum() or "none"} of the fits would warn.
""")

# %% [markdown]
# ## The answer, and its limits
#
# Largely, yes. Where every function of the instruments is valid, the hybrid gives up a little to HFUL if the first stage is linear,
# and keeps working if it is curved in a few instruments. It pays with a stronger assumption than HFUL's. It struggles
# with curvature that is rapid or hidden among many instruments, and is blind to any that involves the controls.
#
# Report it beside `hful`, with its nonlinear share. If the two agree, nothing is lost. If they do not, the difference rests on
# curvature, and needs an argument of its own. All of this is simulation, with one endogenous regressor and a constant effect. If
# effects differ between people, other functions of the instruments estimate other averages of them.

# %%
section.close()
