# %% [markdown]
# # A first example: what is a year of school worth?
#
# People with more schooling earn more, but they differ in other ways too, so a regression of wages on schooling need not
# measure its effect. An *instrument* is a variable that moves schooling and has no other route to wages. This notebook
# estimates the return to schooling in two classic data sets, first by hand and then with each of `ivkit`'s linear
# estimators. It assumes a first course in econometrics; the [primer](primer.ipynb) explains the rest.
#
# The same on a file of your own, from the command line or from Python:
#
# ```sh
# ivkit fit wages.csv "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"
# ```
#
# ```python
# formula = "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"
# ivkit.analyze(ivkit.Model.from_formula(formula, ivkit.data.read("wages.csv")))
# ```
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
level = 0.95

# %%
import numpy as np
import pandas as pd

import ivkit
from ivkit.workbook import Section, figure, say, show

section = Section("guide")

# %% [markdown]
# ## Two-stage least squares, by hand
#
# Card (1995) used growing up near a college as the instrument. In a formula, the bracket holds the *endogenous* regressor,
# the one that is correlated with the error, and its instruments. Everything outside it is a control, which instruments itself.

# %%
card = ivkit.data.card()
model = ivkit.Model.from_formula(
    "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]", card
)

# %% [markdown]
# Let $X$ hold the regressors, and let $P$ project on the controls and instruments. 2SLS keeps only the part $PX$ that the
# instruments predict:
#
# $$\hat\beta = (X'PX)^{-1} X'Py .$$

# %% tags=["nbval-check-output"]
controls = np.column_stack([np.ones(model.nobs), model.exog])
X, Z = np.hstack([controls, model.endog]), np.hstack([controls, model.instruments])
predicted = Z @ np.linalg.lstsq(Z, X)[0]
by_hand = np.linalg.solve(predicted.T @ X, predicted.T @ model.y)

fit = ivkit.tsls(model)
assert np.allclose(fit.params, by_hand)
print(f"return to a year of school: {fit.params['educ']:.4f} ({fit.std_errors['educ']:.4f})")

# %% [markdown]
# A result prints as a table that says how it was obtained, and it can test restrictions. The second test asks whether
# wages peak after 25 years of experience.

# %%
fit.summary(level)

# %%
print(fit.wald_test("black = 0, south = 0"))
print(fit.wald_test(lambda b: -b["exper"] / (2 * b["expersq"]), 25))

# %% [markdown]
# ## Every estimator, on two data sets
#
# When instruments are weak or many, 2SLS leans towards OLS. The other estimators are ways around that, in four groups.
#
# | group | estimators | the idea |
# |---|---|---|
# | k-class | `liml`, `fuller`, `b2sls` | subtract an estimate of the bias from $P$ |
# | jackknife | `jive`, `hlim`, `hful` | let no observation predict its own regressor |
# | [continuum](../velasco_wang/s2_estimators.ipynb) | `wciv`, `wcivf`, `md`, `wmd`, `wmdf` | use every function of the controls and instruments |
# | weighted instruments | `model_average`, `wid_2sls`, `pwid_2sls`, `wid_bc_2sls` | average over first stages, or smooth across instruments |
#
# The [primer](primer.ipynb#the-jackknife-leave-yourself-out) explains the first three groups, and the papers' chapters the last.
#
# All take the same `Model`. For a second opinion we add Mroz's (1987) married women, with their parents' schooling as the
# instruments.

# %%
mroz = ivkit.Model.from_formula(
    "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", ivkit.data.mroz()
)
models = {"Card": model, "Mroz": mroz}
names = ["ols", "tsls", "liml", "fuller", "b2sls", "jive", "hlim", "hful"]
names += ["wciv", "wcivf", "md", "wmd", "wmdf"]
names += ["model_average", "wid_2sls", "pwid_2sls", "wid_bc_2sls"]
results = {
    data: ivkit.compare({name: getattr(ivkit, name)(m) for name in names})
    for data, m in models.items()
}

# %%
fig, axes = figure(1, 2, height=4.4)
for ax, (data, result) in zip(axes, results.items(), strict=True):
    result.plot("educ", level=level, ax=ax)
    ax.set_title(f"{data}: {models[data].nobs:,} rows")
show(fig, f"The return to a year of school in log points, with {level:.0%} intervals.")

estimates = pd.DataFrame({data: result.params.loc["educ"] for data, result in results.items()})
errors = pd.DataFrame({data: result.std_errors.loc["educ"] for data, result in results.items()})
show(
    pd.concat({"estimate": estimates, "standard error": errors}, axis=1),
    "The same numbers.",
    fold=True,
)
iv = estimates.drop("ols")
say(f"""
In Card's data OLS gives {estimates.loc["ols", "Card"]:.3f} and the other estimators {iv["Card"].min():.3f} to {iv["Card"].max():.3f}. The price of an instrument is precision:
the standard error of 2SLS is {errors.loc["tsls", "Card"] / errors.loc["ols", "Card"]:.0f} times that of OLS. In Mroz's data the correction goes the other way, from
{estimates.loc["ols", "Mroz"]:.3f} to {estimates.loc["tsls", "Mroz"]:.3f} for 2SLS. Only women who work have a wage, so {mroz.dropped} rows are dropped.
""")

# %% [markdown]
# Where the continuum estimators are more precise, it is because they assume more. They treat interactions and powers of the
# *controls* as instruments too, which is right only if the wage equation has no such terms.
#
# ## Are the instruments strong enough?
#
# The intervals above rely on a normal approximation that fails when instruments are weak. So look at the *first stage*, the
# regression of schooling on the instruments and controls. Its $F$ statistic measures how much the instruments explain.

# %%
ivkit.first_stage(model)

# %% [markdown]
# The Anderson-Rubin set is valid at any strength. It holds each return $b$ for which the instruments cannot predict what is left of
# the wage once $b$ times schooling is taken out.

# %%
for data, m in models.items():
    print(data, ivkit.anderson_rubin(m).confidence_set(level))

# %% [markdown]
# ## The answer, and its limits
#
# A year of school goes with wages that are higher by several per cent, or by well over ten for the men whom a nearby college
# kept in school. The choice of estimator matters less here than the choice of instrument, and no estimator can show that an
# instrument is valid: parents' schooling, in particular, may well reach wages by other routes.
#
# Next, see [which estimator suits which problem](choosing_an_estimator.ipynb), try [your own data](your_data.ipynb), or read
# the papers in order, from [Velasco and Wang](../velasco_wang/s2_estimators.ipynb).

# %%
section.close()
