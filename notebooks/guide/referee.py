# %% [markdown]
# # From a file to a table, and past the referee
#
# An estimate is not yet a paper. The journal wants a table with the first stage and the reduced form, and
# the referee wants to know who the compliers are, and whether one state drives it all. On your own file, begin with
#
# ```sh
# ivkit fit study.dta "y ~ w + C(region) + [x ~ z]" --clusters state --weights pop --report report.html
# ```
#
# or, in Python, which also gives the table,
#
# ```python
# import ivkit
#
# data = ivkit.data.read("study.dta")
# formula = "y ~ w + C(region) + [x ~ z]"
# model = ivkit.Model.from_formula(formula, data, clusters="state", weights="pop")
# print(ivkit.analyze(model))
# ivkit.table([ivkit.tsls(model, cov="clustered")]).to_latex("table.tex")
# ```
#
# **Mind the `C()`.** It is Stata's `i.`: a dummy for each region. A file stores regions and judges as numbers, and
# without `C()` the code itself is the regressor, as if the eighth judge were twice as strict as the fourth.
#
# This chapter takes two studies that far, one of trade and one of bail, and then answers the usual questions. Each
# answer is a recipe of a few lines to copy, and ends in an assertion that ties it to the main estimate.

# %% tags=["parameters"]
seed = 1
last_day = "2008-12-31"  # paper: "2013-12-31"

# %%
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from IPython.display import display
from scipy.optimize import brentq

import ivkit
from ivkit.workbook import Section, figure, say, show

section = Section("guide")
DEMOGRAPHICS = [
    "l_sh_popedu_c",
    "l_sh_popfborn",
    "l_sh_empl_f",
    "l_sh_routine33",
    "l_task_outsource",
]

# %% [markdown]
# Both studies need a download. Without it, these two functions stand in for them, with the same names of columns.


# %% tags=["hide-input"]
def simulated_zones(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """400 zones in two periods, and their shares in 80 sectors. Imports have an effect of -0.5."""
    state, period = np.tile(np.arange(400) // 8, 2), np.repeat([0, 1], 400)
    mix = rng.dirichlet(np.full(80, 0.1), 800) * rng.uniform(0.1, 0.5, (800, 1))
    shares = np.hstack([mix * (period == t)[:, None] for t in (0, 1)])
    zones = pd.DataFrame(rng.normal(size=(800, 5)), columns=DEMOGRAPHICS)
    zones = zones.assign(statefip=state, division=state // 6, t2=period)
    zones = zones.assign(weights=rng.uniform(0.5, 2, 800), l_shind_manuf_cbp=mix.sum(axis=1))
    zones["IV"], demand = shares @ rng.normal(5, 12, 160), rng.normal(size=800)
    zones["shock"] = 0.6 * zones.IV + demand
    zones["d_sh_empl_mfg"] = -0.5 * zones.shock + 0.5 * demand + rng.normal(size=800)
    zones["d_sh_empl_nmfg"] = 0.5 * demand + rng.normal(size=800)
    sectors = pd.MultiIndex.from_product([[0, 1], 2000 + 5 * np.arange(80)], names=["t2", "sic"])
    return zones, pd.DataFrame(shares, columns=sectors)


def simulated_hearings(rng: np.random.Generator, rows: int = 18_000) -> pd.DataFrame:
    """Three shifts a day, each before one of eight magistrates. Detention has an effect of 0.2."""
    shift, risk = np.arange(rows) // 20, rng.random(rows)
    days = (np.datetime64("2007-01-01") + shift // 3).astype(str)
    race, judge = rng.integers(3, size=rows), rng.integers(1, 9, shift.max() + 1)[shift]
    cases = pd.DataFrame({"bailDate": days, "judge_pre": judge})
    cases = cases.assign(black=1 * (race == 0), white=1 * (race == 1))
    cases = cases.assign(male=rng.binomial(1, 0.8, rows), fel=rng.binomial(1, risk))
    cases["prior_guilt"] = rng.poisson(risk)
    cases["jail3"] = 1 * (risk > 0.8 - 0.05 * judge)
    return cases.assign(guilt=rng.binomial(1, 0.2 + 0.2 * cases.jail3 + 0.3 * risk))


# %%
SIMULATED = "> **The {} data are simulated here,** so no number below is a finding. Run `ivkit data fetch {}` for the real ones."
rng = np.random.default_rng(seed)
try:
    zones, shares = ivkit.data.autor_dorn_hanson(), ivkit.data.autor_dorn_hanson_shares()
except ivkit.data.MissingDataError:
    zones, shares = simulated_zones(rng)
    say(SIMULATED.format("trade", "autor_dorn_hanson"))
try:
    cases = ivkit.data.bail()
except ivkit.data.MissingDataError:
    cases = simulated_hearings(rng)
    say(SIMULATED.format("bail", "bail"))

# %% [markdown]
# ## The China shock, from the file to the table
#
# Autor, Dorn and Hanson (2013) ask what imports from China did to manufacturing jobs in American commuting zones.
# Their instrument is the growth of China's exports to other rich countries, shared out by each zone's mix of industries.
# The data are theirs, from Michal Kolesár's R package ShiftShareSE. Suppose that a coauthor sends them as a Stata file,
# with labels on the variables.

# %%
described = {
    "d_sh_empl_mfg": "Manufacturing employment",
    "d_sh_empl_nmfg": "Other employment",
    "shock": "Imports from China",
    "IV": "Imports elsewhere",
    "l_shind_manuf_cbp": "Manufacturing share",
    "statefip": "state",
    "weights": "population",
}
with tempfile.TemporaryDirectory() as folder:
    zones.to_stata(Path(folder, "china.dta"), variable_labels=described, write_index=False)
    zones = ivkit.data.read(Path(folder, "china.dta"))

# %% [markdown]
# A column of the table is a fit. The last one changes only the outcome, which `replace` does without building the
# design again. The file's labels come along, and `labels` adds to them. Controls that share a label share a row.

# %%
controls = ["t2", "t2 + l_shind_manuf_cbp + C(division)"]
controls.append(" + ".join([controls[-1], *DEMOGRAPHICS]))
models = [
    ivkit.Model.from_formula(
        f"d_sh_empl_mfg ~ {each} + [shock ~ IV]", zones, weights="weights", clusters="statefip"
    )
    for each in controls
]
china = models[-1]
models.append(china.replace(y=zones.d_sh_empl_nmfg))
fits = [ivkit.tsls(model, cov="clustered") for model in models]

labels = {"t2": "Period", "division": "Division"} | dict.fromkeys(DEMOGRAPHICS, "Demographics")
results = ivkit.table(fits, labels=labels, title="Imports from China and local employment")
results

# %% [markdown]
# `results.to_latex("table.tex")` writes it for the paper, and there are `to_html`, `to_markdown` and `to_csv`. Stars are off
# until you pass `stars=True`. Every panel uses its column's own rows, weights and covariance, so the reduced form over the
# first stage is 2SLS, to the last digit.

# %%
fit = fits[2]
reduced = ivkit.reduced_form(china, cov="clustered")
first = ivkit.first_stage(china, cov="clustered").fits["shock"]
assert np.isclose(reduced.params["IV"] / first.params["IV"], fit.params["shock"])

# %% [markdown]
# ### "Is the effect the same in both periods?"
#
# Interact the regressor and the instrument with the period. `estimate` adds the two coefficients up, with the error of the sum.

# %% tags=["show-input"]
formula = f"d_sh_empl_mfg ~ {controls[-1]} + [shock + shock:t2 ~ IV + IV:t2]"
by_period = ivkit.Model.from_formula(formula, zones, weights="weights", clusters="statefip")
interacted = ivkit.tsls(by_period, cov="clustered")
periods = interacted.estimate({"first period": "shock", "second period": "shock + shock:t2"})
show(periods.table(), "The effect of imports in each period.")

same = periods.wald_test("first period = second period")
assert np.isclose(same.pvalue, interacted.pvalues["shock:t2"])
say(f"That the two are equal has a p-value of {same.pvalue:.2f}.")

# %% [markdown]
# ### "Does one state drive it?"
#
# `influence` gives the estimate without each cluster. The spread of those estimates is the jackknife's standard error,
# which covers better than the usual one when clusters are few or unequal.

# %% tags=["show-input"]
left_out = ivkit.influence(fit)
show(left_out.plot(ax=figure(height=2.6)[1]), "The estimate without each state, by its FIPS code.")

state = (left_out.estimates.shock - fit.params["shock"]).abs().idxmax()
formula = f"d_sh_empl_mfg ~ {controls[-1]} + [shock ~ IV]"
others = ivkit.Model.from_formula(formula, zones[zones.statefip != state], weights="weights")
assert np.isclose(ivkit.tsls(others).params["shock"], left_out.estimates.shock[state])

# %%
say(f"""
The estimate of {fit.params["shock"]:.2f} stays between {left_out.estimates.shock.min():.2f} and {left_out.estimates.shock.max():.2f}, and moves most without state {state}.
The jackknife's error is {left_out.std_errors["shock"]:.3f}, against the sandwich's {fit.std_errors["shock"]:.3f}.
""")

# %% [markdown]
# ### "Which sectors drive it?"
#
# A shift-share instrument is $z = \sum_k g_k s_k$, with a shock $g_k$ and a column of shares $s_k$ for each sector.
# Goldsmith-Pinkham, Sorkin and Swift (2020) show that 2SLS averages the estimates $b_k$ that each sector's shares
# would give alone, with Rotemberg's weights. With $M$ removing the controls,
#
# $$b_k = \frac{s_k' M y}{s_k' M x}, \qquad \alpha_k = \frac{g_k \, s_k' M x}{\sum_j g_j \, s_j' M x}.$$
#
# `model.sample` has $M$, and its rows carry the weights. This file lacks the shocks, but the instrument and the shares give them back.

# %%
shocks = pd.Series(np.linalg.lstsq(shares, zones.IV)[0], shares.columns)

sample = china.sample
exposure = sample.from_rows(shares.loc[china.index].to_numpy())
s_y = exposure.T @ sample.partial(sample.y)
s_x = exposure.T @ sample.partial(sample.endog)[:, 0]
sectors = pd.DataFrame({"weight": shocks * s_x / (shocks @ s_x), "estimate": s_y / s_x})

assert np.isclose(sectors.weight @ sectors.estimate, fit.params["shock"], rtol=1e-4)

# %%
largest = sectors.nlargest(5, "weight")
heavy = sectors[sectors.weight.abs() > 0.005]
fig, ax = figure(height=2.8)
ax.axhline(fit.params["shock"], color="0.4", lw=0.9, label="2SLS")
ax.plot(heavy.weight, heavy.estimate, "o", alpha=0.7, label="a sector in a period")
for (_, sic), sector in largest.head(3).iterrows():
    ax.annotate(sic, tuple(sector), xytext=(0, 6), textcoords="offset points", ha="center")
ax.set(xlabel="Rotemberg weight", ylabel="the sector's own estimate")
ax.legend()
show(fig, "The sectors with a weight beyond 0.005, and the SIC codes of the three heaviest.")
say(f"""
Five of the {len(sectors)} sectors by period hold {largest.weight.sum():.0%} of the weight, with estimates from {largest.estimate.min():.2f} to {largest.estimate.max():.2f}.
If the case for the instrument is that the *shares* are exogenous, theirs are the shares to defend. The negative weights
add up to {sectors.weight.clip(upper=0).sum():.2f}; the larger that is, the less 2SLS is an average of effects that differ.
""")

# %% [markdown]
# ### "Does the shock-level regression agree?"
#
# If the case is that the *shocks* are as good as random, the sectors are the observations. Borusyak, Hull and Jaravel (2022)
# average $My$ and $Mx$ over the zones that are exposed to each sector, and instrument with the shock itself. The estimate is
# the same, and the standard error now allows for zones far apart that make the same things.

# %% tags=["show-input"]
size = exposure.T @ sample.from_rows(np.ones(len(china.y)))
industries = shares.columns.get_level_values("sic") // 10
by_sector = ivkit.Model(
    s_y / size, s_x / size, shocks.to_numpy(), intercept=False, weights=size, clusters=industries
)
shock_level = ivkit.tsls(by_sector, cov="clustered")

assert np.isclose(shock_level.params.item(), fit.params["shock"], rtol=1e-4)

# %%
say(f"""
Clustered by three-digit industry, the error is {shock_level.std_errors.item():.3f}, against {fit.std_errors["shock"]:.3f} by state. The shares do not add up
to one, so this reading also needs their sum, by period, among the zones' controls. `ivkit.shift_share` checks that, and gives the
errors of Adão, Kolesár and Morales (2019).
""")

# %% [markdown]
# ### "What if the instrument has a direct effect?"
#
# No test can show that it has none. One can ask how large it would have to be, as Conley, Hansen and Rossi (2012) do. If the
# instrument moves the outcome by $\gamma$ on its own, it is valid for $y - \gamma z$. The union of the sets over the values of $\gamma$
# that you cannot rule out is then a valid set.


# %%
def allowing(gamma: float) -> Any:
    """The Anderson-Rubin test, if the instrument's direct effect is `gamma`."""
    cleaned = china.replace(y=china.y - gamma * china.instruments[:, 0])
    return ivkit.anderson_rubin(cleaned, cov="clustered")


whole = reduced.params["IV"]  # a direct effect of this size would explain everything
gammas = np.linspace(0, whole, 11)
sets = [allowing(gamma).confidence_set() for gamma in gammas]
breakdown = brentq(lambda gamma: allowing(gamma).pvalue(0) - 0.05, 0, whole)

assert np.isclose(allowing(whole).pvalue(0), 1)
assert all(
    (0 in found) == (gamma / breakdown > 1) for gamma, found in zip(gammas, sets, strict=True)
)

# %%
low, high = np.transpose([(found.intervals[0][0], found.intervals[-1][1]) for found in sets])
fig, ax = figure(height=2.6)
ax.fill_between(gammas / whole, low, high, alpha=0.3, lw=0)
ax.axhline(0, color="0.4", lw=0.9)
ax.axvline(breakdown / whole, color="C1", ls=":")
ax.set(xlabel="direct effect, as a share of the reduced form", ylabel="effect of imports")
show(fig, "The 95% set for each direct effect. Zero enters at the dotted line.")
say(f"""
Zero enters at $\\gamma = {breakdown:.3f}$, which is {breakdown / whole:.0%} of the reduced form. For any direct effect between none and a fifth of the
reduced form, the union is [{low[:3].min():.2f}, {high[:3].max():.2f}].
""")

# %% [markdown]
# ## Bail, from the file to the table
#
# Stevenson (2018) asks whether detention before trial leads to conviction. The data are hers, from Kyle Butts's R package jive.
# In Philadelphia a rota assigns magistrates to shifts, so the instruments are the magistrates' dummies, and the date is absorbed. It is also
# the cluster: a date holds whole shifts, and its effect would fit away a third of each shift's own error. [Judges and examiners](judge_designs.ipynb) explains why the estimator is `ujive`. This is a bare
# specification, and no replication of hers.

# %%
cases = cases[cases.bailDate <= last_day]
formula = "guilt ~ black + white + [jail3 ~ C(judge_pre)]"
bail = ivkit.Model.from_formula(formula, cases, absorb="bailDate", clusters="bailDate")
ols, tsls, ujive = (
    method(bail, cov="clustered") for method in (ivkit.ols, ivkit.tsls, ivkit.ujive)
)

labels = {
    "guilt": "Convicted",
    "jail3": "Detained",
    "bailDate": "Date",
    "black": "Race",
    "white": "Race",
}
title = f"Detention and conviction, {cases.bailDate.min()} to {cases.bailDate.max()}"
display(ivkit.table([ols, tsls, ujive], labels=labels, stages=False, title=title))

# %% [markdown]
# ### "Is assignment balanced?"
#
# Detention cannot change what was settled before the hearing. So put such a trait in the outcome's place, and use the same estimator.
# A coefficient is then the bias that the trait would bring if it moved the outcome one for one.


# %% tags=["show-input"]
def effect_on(outcome: pd.Series) -> pd.Series:
    """The estimate and its error, with another outcome."""
    found = ivkit.ujive(bail.replace(y=outcome), cov="clustered")
    return found.table().loc["jail3", ["estimate", "std_error", "pvalue"]]


traits = {"male": cases.male, "felony": cases.fel, "convicted before": 1 * (cases.prior_guilt > 0)}
balance = pd.DataFrame({name: effect_on(trait) for name, trait in traits.items()}).T
show(balance, "The effect of detention on what it cannot affect.")

z = ujive.details["instrument"]  # the leave-out instrument, by row
used = cases.loc[z.index]
assert np.isclose(balance.estimate["male"], z @ used.male / (z @ used.jail3))

# %%
unbalanced = list(balance.index[balance.pvalue < 0.05])
say(f"""
At 5%, {f"balance is rejected for: {', '.join(unbalanced)}. Add those to the controls, and see whether the estimate moves" if unbalanced else "none of the three differs from zero"}.
Read the standard errors too. They are {balance.std_error.min():.2f} to {balance.std_error.max():.2f}, against an estimate of {ujive.params["jail3"]:.2f}, and an imbalance
within twice that would go unseen. A joint test of the magistrates' dummies is `ivkit.reduced_form(bail.replace(y=trait), cov="clustered").wald_test("C(judge_pre)")`.
""")

# %% [markdown]
# ### "Who are the compliers?"
#
# They are those whom a strict magistrate detains and a lenient one frees. For a binary treatment $x$ and a trait $c$, detention raises
# the product $xc$ by $c$. So the effect on $xc$ is the compliers' mean of $c$, with the weights that the main estimate gives them.

# %% tags=["show-input"]
compliers = pd.DataFrame({name: effect_on(cases.jail3 * c) for name, c in traits.items()}).T
compliers = compliers.drop(columns="pvalue").assign(everyone=pd.DataFrame(traits).mean())
show(compliers, "The share of the compliers who have each trait, and the share of everyone.")

women = z @ (used.jail3 * (1 - used.male)) / (z @ used.jail3)
assert np.isclose(compliers.estimate["male"] + women, 1)

# %% [markdown]
# In the simulated hearings the answer is known. The compliers are those with a risk between 0.4 and 0.75, and the risk is the chance of
# a felony charge. So 0.575 of them should have one, against half of everyone.

# %% tags=["nbval-check-output"]
known = simulated_hearings(np.random.default_rng(seed), rows=60_000)
model = ivkit.Model.from_formula("I(jail3 * fel) ~ [jail3 ~ C(judge_pre)]", known)
felons = ivkit.ujive(model).table().loc["jail3"]
print(f"compliers {felons.estimate:.2f} ({felons.std_error:.2f}), everyone {known.fel.mean():.2f}")
assert abs(felons.estimate - 0.575) < 4 * felons.std_error

# %% [markdown]
# ### "Is monotonicity plausible?"
#
# The estimate is an average of effects only if a magistrate who is stricter overall is not more lenient with some. Two things follow
# that the data can contradict. The effect on $x \cdot 1\{y = k\}$ is the share of detained compliers with the outcome $k$, so it lies in
# $[0, 1]$. And the leave-out instrument must raise detention within every subgroup.

# %%
outcomes = pd.DataFrame({k: effect_on(cases.jail3 * (cases.guilt == k)) for k in (0, 1)}).T
assert np.isclose(outcomes.estimate.sum(), 1)

slopes = {}
for name, trait in traits.items():
    for value, group in used.assign(z=z).groupby(trait):
        within = ivkit.Model.from_formula(
            "jail3 ~ z", group, absorb="bailDate", clusters="bailDate"
        )
        slope = ivkit.ols(within, cov="clustered", small=True)
        slopes[f"{name}: {'yes' if value else 'no'}"] = slope.table().loc["z"]
slopes = pd.DataFrame(slopes).T

# %%
fig, ax = figure(height=2.2)
ax.errorbar(slopes.estimate, slopes.index, xerr=slopes.upper - slopes.estimate, fmt="o")
ax.axvline(0, color="0.4", lw=0.9)
ax.set(xlabel="slope of detention on the leave-out instrument", ylim=(len(slopes) - 0.5, -0.5))
show(fig, "The first stage within subgroups, with 95% intervals that take the instrument as given.")
say(f"""
Of the detained compliers, a share of {outcomes.estimate[1]:.2f} ({outcomes.std_error[1]:.2f}) are convicted, which is {"inside" if 0 <= outcomes.estimate[1] <= 1 else "outside"} the bounds.
The slope is positive in {(slopes.estimate > 0).sum()} of the {len(slopes)} subgroups, and significantly negative in {(slopes.upper < 0).sum()}. Both checks can only refute monotonicity, and
finer subgroups, such as by the charge, make a harder test.
""")

# %% [markdown]
# ### "What does leniency look like?"
#
# Plot each magistrate's reduced form against her first stage. If detention is all that she changes, and its effect is the same for
# all compliers, the points lie on a line whose slope is the estimate. Do not bin the rows by a leave-one-out mean instead. With few
# judges, that mean sorts a judge's rows by their own treatment, and the pattern in the bins is an artefact.

# %%
sample = bail.sample
net = cases.loc[bail.index, ["judge_pre", "bailDate"]]
net["detained"] = sample.to_rows(sample.partial(sample.endog))[:, 0]
net["convicted"] = sample.to_rows(sample.partial(sample.y))
judges = net.groupby("judge_pre")[["detained", "convicted"]].mean()

# 2SLS is a slope through those points, weighted by caseloads and the first stage's coefficients.
first = ivkit.first_stage(bail, cov="clustered").fits["jail3"].params
leniency = [first.get(f"C(judge_pre)[T.{judge}]", 0) for judge in judges.index]
weights = leniency * net.groupby("judge_pre").size()
assert np.isclose(weights @ judges.convicted / (weights @ judges.detained), tsls.params["jail3"])

# %%
by_date = net.groupby(["judge_pre", "bailDate"]).convicted.sum()
errors = np.sqrt((by_date**2).groupby("judge_pre").sum()) / net.groupby("judge_pre").size()
fig, ax = figure(height=3.0)
ax.errorbar(judges.detained, judges.convicted, 1.96 * errors, fmt="o", lw=0.8)
ax.axline((0, 0), slope=tsls.params["jail3"], color="C1", lw=1, label="the slope of 2SLS")
ax.set(xlabel="first stage: rate of detention", ylabel="reduced form: rate of conviction")
ax.legend(loc="upper left")
show(fig, "Each magistrate's rates, net of the date and the controls, with 95% intervals.")

# %% [markdown]
# ## The answer, and its limits
#
# `table` takes fits to the page, and `influence` shows whether a cluster carries them. Nearly every other question is the same
# design with another outcome: a trait for balance, a product for compliers, $y - \gamma z$ for a direct effect. `replace` keeps
# the rows, weights and effects, so a check cannot drift away from the estimate that it checks.
#
# Passing them does not make an instrument valid. Each tests one consequence of validity, often with little power, and the recipes for
# compliers and monotonicity are for a binary treatment. Their standard errors assume strong instruments: where the table says that
# those are weak, use the robust test on the replaced model too.

# %%
section.close()
