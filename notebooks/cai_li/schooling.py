# %% [markdown]
# # An application: does the return to schooling change over a working life?
#
# The usual wage regression gives every worker the same return to a year of schooling. But a diploma might count most
# with a first employer, or its value might compound with experience. Cai and Li's paper has no application, so we
# put [their estimator](s2_2_estimator.ipynb) to this question on two classic samples:
#
# $$
# \log(\text{wage}) = g_0(\text{experience}) + g_1(\text{experience}) \times \text{schooling} + u.
# $$

# %% tags=["parameters"]
level = 0.95

# %%
import numpy as np

import ivkit
from ivkit.estimators.functional.curves import Curves
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% [markdown]
# ## Married women in 1975
#
# Mroz's sample records years actually worked, and has a wage only for the women who work. The usual
# instruments for a woman's schooling are her mother's and her father's.
#
# The square of experience is a function of experience, so $g_0$ absorbs it and it serves only the first stage.

# %%
mroz = ivkit.data.mroz()
women = ivkit.Model.from_formula("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", mroz)
fit = ivkit.functional_coefficient(women, "exper")
fit

# %% [markdown]
# Each row is one weighted regression. Here is the one at ten years of experience.

# %% tags=["nbval-check-output"]
Z = np.column_stack([np.ones(women.nobs), women.exog, women.instruments])
educ_hat = Z @ np.linalg.lstsq(Z, women.endog[:, 0])[0]
d = (women.exog[:, 0] - 10) / fit.bandwidth
P = np.array([np.ones_like(d), educ_hat, d, d * educ_hat])
PW = P * np.maximum(1 - d**2, 0)
by_hand = np.linalg.solve(PW @ P.T, PW @ women.y)[1]

at_ten = ivkit.functional_coefficient(women, "exper", grid=[10])
assert np.isclose(by_hand, at_ten.curves["educ"].item())
print(f"return at ten years: {by_hand:.3f} ({at_ten.std_errors['educ'].item():.3f})")


# %%
def draw(fit: Curves, caption: str) -> None:
    fig, (curve, strength, slope) = figure(1, 3, height=2.9)
    fit.plot("educ", ax=curve, level=level, simultaneous=True)
    curve.axhline(ivkit.tsls(fit.model).params["educ"], color="C1", ls="--", lw=1)
    curve.set_title("return to a year of schooling")
    strength.plot(fit.strength["educ"], color="C2")
    strength.axhline(10, color="C6", lw=0.8, ls=":")
    strength.set(title="local first-stage F", xlabel=fit.by, ylim=(0, None))
    slope.plot(fit.first_stage_slopes["educ"], color="C3")
    slope.axhline(1, color="C6", lw=0.8, ls=":")
    slope.set(title="local slope on the fitted value", xlabel=fit.by, ylim=(0, None))
    lines = "The dashed line is two-stage least squares (2SLS); dotted lines mark F = 10 and a slope of one."
    show(
        fig,
        f"{caption} The inner band is pointwise and the outer simultaneous, at {level:.0%}. {lines}",
    )


def holds_tsls(fit: Curves) -> float:
    band, constant = fit.conf_int(level), ivkit.tsls(fit.model).params["educ"]
    return ((band["lower"]["educ"] < constant) & (constant < band["upper"]["educ"])).mean()


def constants(fit: Curves) -> str:
    """Which constant returns lie inside the simultaneous band from end to end."""
    band = fit.conf_int(level, simultaneous=True)
    low, high = band["lower"]["educ"].max(), band["upper"]["educ"].min()
    return f"every constant return from {low:.3f} to {high:.3f}" if low < high else "no constant"


# %% [markdown]
# The paper's intervals are *pointwise*: each covers the curve at one point. Whether the return changes is a question about
# all points at once, and among many intervals some will miss by chance. So we add a *simultaneous* band, which is ours. It
# widens the intervals until, in draws from the estimates' joint normal law, they hold the whole curve. If a flat line
# fits inside it, the data do not reject a constant return.


# %%
draw(fit, f"Mroz's {women.nobs} working women.")
strength = fit.strength["educ"]
say(f"""2SLS puts the return at {ivkit.tsls(women).params["educ"]:.3f}, and the simultaneous band holds
    {constants(fit)}. The curve drifts down late in a career, but that is where the evidence thins.
    The local F, which measures the first stage's strength inside one window, falls from
    {strength.max():.0f} at {strength.idxmax():.0f} years to {strength.min():.0f} at {strength.idxmin():.0f}.""")

# %% [markdown]
# The right panel checks the first stage. Where a parent's schooling moves a daughter's by less than it does on
# average, the slope is below one, and the estimated return is shrunk by the same factor. Interacting the instruments
# with experience allows for that. The next figure tries it, and other bandwidths too.

# %%
flexible = ivkit.Model.from_formula(
    "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + (motheduc + fatheduc):exper]", mroz
)
variants = {
    "plug-in bandwidth": fit,
    "two thirds of it": ivkit.functional_coefficient(women, "exper", bandwidth=fit.bandwidth / 1.5),
    "twice it": ivkit.functional_coefficient(women, "exper", bandwidth=2 * fit.bandwidth),
    "instruments × experience": ivkit.functional_coefficient(
        flexible, "exper", bandwidth=fit.bandwidth
    ),
}
fig, ax = figure(height=2.7)
for label, variant in variants.items():
    ax.plot(variant.curves["educ"], label=label)
ax.set(xlabel="years of experience", ylabel="return to schooling")
ax.legend(ncols=2)
show(fig, "The curves agree in mid-career, and part at the ends.")

# %% [markdown]
# ## Young men in 1976
#
# Card's instrument is growing up near a four-year college. His measure of experience is age less schooling less
# six, which is as endogenous as schooling, so we let the return vary with age. The three controls, for race, city and the
# South, get curves of their own. Age comes in whole years, whereas the theory wants a continuous variable.

# %%
formula = "lwage ~ age + I(age**2) + black + smsa + south + [educ ~ nearc4]"
men = ivkit.Model.from_formula(formula, ivkit.data.card())
by_age = ivkit.functional_coefficient(men, "age")

# %%
draw(by_age, f"Card's {men.nobs:,} men.")
returns = by_age.curves["educ"]
say(f"""This curve looks like a finding: it climbs from {returns.min():.2f} at age {returns.idxmin():.0f} to
    {returns.max():.2f} at {returns.idxmax():.0f}, and the pointwise band excludes 2SLS at {1 - holds_tsls(by_age):.0%} of the grid. The
    simultaneous band holds {constants(by_age)}. The middle panel is the reason not to trust the curve or either band. An F of {ivkit.first_stage(men).table.loc["educ", "robust_f"]:.1f}
    in the whole sample is shared out among the windows, and none gets more than {by_age.strength["educ"].max():.1f}. The
    local slope, by which the curve is multiplied, ranges from {by_age.first_stage_slopes["educ"].min():.1f} to
    {by_age.first_stage_slopes["educ"].max():.1f}. This resembles [the weak case](s2_3_distribution.ipynb), for which the paper
    offers no normal approximation.""")

# %% [markdown]
# Card's men come from a survey with sampling weights, and the paper has none. In our extension a model's weights enter both
# stages. It can also have clusters, with `cov="clustered"`, but the nine regions in this file are too few for that.

# %% tags=["show-input"]
surveyed = ivkit.Model.from_formula(
    formula, ivkit.data.card(), weights="weight", weight_type="probability"
)
weighted = ivkit.functional_coefficient(surveyed, "age", bandwidth=by_age.bandwidth)

# %%
say(f"""With the weights the curve runs between {weighted.curves["educ"].min():.2f} and {weighted.curves["educ"].max():.2f},
    the local F never passes {weighted.strength["educ"].max():.1f}, and the simultaneous band holds {constants(weighted)}.""")

# %% [markdown]
# ## The answer
#
# Neither sample shows that the return changes. Mroz's instruments are strong enough to estimate it over the first
# half of a career, where a constant fits. Card's instrument barely supports one number, and cannot support a curve.
#
# Both analyses take the instruments to be valid, which is doubtful for parents' schooling. The first also treats
# experience as exogenous and sees only women who work. In a single cross-section, a change with age cannot be told
# from a difference between cohorts.

# %%
section.close()
