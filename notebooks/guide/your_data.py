# %% [markdown]
# # Your data: how far can this IV estimate be trusted?
#
# An IV estimate is only as good as its instruments, and one number with a standard error does not
# show how good they are. This report fits one model by several estimators, measures the strength of
# the instruments, gives confidence sets that stay valid if they are weak, and checks whether
# arbitrary choices move the answer. To write it for any data file, run
#
# ```sh
# ivkit fit FILE "y ~ w + C(region) + [x ~ z]" --report report.html
# ```
#
# In Python, `ivkit.analyze(ivkit.Model.from_formula(formula, ivkit.data.read(FILE)))` gives the same
# estimates and advice.
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
path = ""  # a data file; if empty, Card's data on schooling and wages
formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
methods = ""  # such as "tsls, wciv(landmarks=100)"; if empty, the usual ones that apply
cov = ""  # robust, unadjusted, clustered or hac; if empty, what clusters and lags imply
clusters = ""
second_clusters = ""  # for two-way clusters
weights = ""
weight_type = "analytic"
absorb = []  # fixed effects, such as ["state", "region:year"]
singletons = "keep"
time = ""
unit = ""
where = ""  # a condition on the rows, such as "year >= 1990"
small = False  # Stata's small-sample factors
lags = -1  # for hac; -1 leaves it to the rule of thumb, or to the data if they are persistent
by = ""  # a control with which the coefficients may vary
race = 0  # replications of a race on samples like these data; 0 for none
level = 0.95
seed = 1
sheet = ""  # these four settle doubts about the file, as in ivkit.data.read
header = 0
decimal = ""
encoding = ""

# %%
import re
from pathlib import Path

import numpy as np
import pandas as pd
from IPython.display import display

import ivkit
from ivkit.analysis.request import carry_out
from ivkit.analysis.standard import load, noting, select
from ivkit.core.limits import patience
from ivkit.results.result import dropped_rows
from ivkit.results.summary import estimate_text, number, percent, pvalue_text
from ivkit.workbook import figure, say, show


def count(items: list[str], noun: str) -> str:
    return f"{len(items):,} {noun}{'s' * (len(items) != 1)}"


def text(value: object) -> str:
    """Keep a name from the data from being read as Markdown, maths or HTML."""
    return re.sub(
        r"[^A-Za-z0-9 ,']", lambda mark: f"&#{ord(mark[0])};", " ".join(str(value).split())
    )


doubts = []
with noting(doubts):
    ways = [name for name in (clusters, second_clusters) if name] or None
    named = {"weights": weights, "absorb": absorb, "time": time, "unit": unit}
    keywords = {key: value or None for key, value in named.items()}
    keywords |= {"weight_type": weight_type, "singletons": singletons}
    if path:
        reading = {"sheet": sheet, "header": header, "decimal": decimal, "encoding": encoding}
        reading = {key: value for key, value in reading.items() if value}
        model = load(path, formula, ways, where=where, model=keywords, **reading)
    else:
        card = select(ivkit.data.card(), where)
        model = ivkit.Model.from_formula(formula, card, clusters=ways, **keywords)
    options = {"cov": cov or None, "lags": None if lags == -1 else lags, "small": small}
    options |= {"level": level, "seed": seed, "by": by or None, "race": race or None}
    analysis = carry_out(model, [methods], **options)  # ivkit.analyze, with the curves and the race
fits, endog, data = analysis.fits, model.endog_names, model.sample.data

# %% [markdown]
# ## In short

# %%
say("\n".join(f"- {text(line)}" for line in analysis.advice()) or "The estimates are below.")
if analysis.warning:
    say(f"> **Take note.** {text(analysis.warning)}")

# %% [markdown]
# ## The data

# %%
source = text(Path(path).name) if path else "Card's (1995) sample of young men in the US"
chosen = f" among those where <code>{text(where)}</code>" if where else ""
say(f"""
The data are {source}, and the model is <code>{text(formula)}</code>.

Every estimate and test uses the same {model.nobs:,} rows{chosen}, with {dropped_rows(model)}.
{text(" ".join(data.describe()))}
The model has {count(endog, "endogenous regressor")},
{count(model.instrument_names, "excluded instrument")} and {count(model.exog_names, "control")}.
""")
roles = {"y": "outcome", "endog": "endogenous", "instruments": "instrument", "exog": "control"}
rows = [
    (name, word, *map(number, (x.mean(), x.std(ddof=1), x.min(), np.median(x), x.max())))
    for role, word in roles.items()
    for j, name in enumerate(data.names[role][:50])
    for x in [data.column(role, j)]
]
described = pd.DataFrame(rows, columns=["", "role", "mean", "s.d.", "min", "median", "max"])
cut = ", up to 50 of each role" * any(len(names) > 50 for names in data.names.values())
caption = f"The variables in the rows used, unweighted{cut}. Look for a code such as -99 among the extremes."
show(described.set_index("").rename_axis(None), caption, fold=len(rows) > 20)
for doubt in doubts:
    say(f"> **Take note.** {text(doubt)}")

# %% [markdown]
# ## The estimates
#
# Least squares (OLS) is the benchmark that the instruments are meant to correct. Weak or many
# instruments pull two-stage least squares (2SLS, `tsls`) towards it. Limited-information maximum
# likelihood (`liml`), Fuller's modification of it (`fuller`) and a version of that for
# heteroskedastic errors (`hful`) resist the pull at some cost in variance, so a gap between them and
# 2SLS is a symptom. When the instruments stand for judges or sites, or disagree, `ujive` estimates
# an average effect, and leaves each row out of its own first stage.
#
# Where they apply, three newer estimators follow. Kuersteiner and Okui's `model_average` averages
# first stages of different sizes. Cho and Phillips's `wid_2sls` weights the moments by a fixed
# kernel. Velasco and Wang's `wciv` uses a continuum of instruments, and assumes more: that no
# function of the controls and instruments predicts the error.

# %%
comparison = ivkit.compare(fits)
for name in endog[:4] or model.param_names[-1:]:
    _, ax = figure(height=0.9 + 0.28 * len(fits))
    comparison.plot(name, level=level, ax=ax)
    show(ax, f"The coefficient of {name}. These Wald intervals assume strong instruments.")
display(analysis.estimates())
for name, reason in analysis.skipped.items():
    if name not in analysis.diagnostics:
        say(f"*Skipped {text(name)}.* {text(reason)}")

# %% [markdown]
# ## Are the instruments strong?
#
# The effective $F$ of Montiel Olea and Pflueger is the first-stage $F$, corrected for the errors'
# covariance. Above its critical value, we can reject that the bias of 2SLS exceeds a tenth of its
# worst case. With
# several endogenous regressors the joint statistics in the title matter more than any one row.

# %%
strength = analysis.diagnostics["first_stage"]
if strength:
    display(strength)
else:
    say(text(analysis.skipped.get("first_stage", "The model has no endogenous regressor.")))

# %% [markdown]
# ## What holds even if they are weak
#
# If $\beta$ is the true coefficient, the instruments cannot predict $y - x\beta$, however poorly they
# predict $x$. The values of $\beta$ that pass this test form a confidence set. It is unbounded when the
# data cannot rule out extreme values, and empty when no value makes all the instruments look valid.
# This is the test of Anderson and Rubin (AR). The conditional likelihood ratio (CLR) test usually has
# more power when there are spare instruments, and the jackknife AR test is for many instruments.
# All three take one effect to hold for everybody. Where that is in doubt, the UJIVE score gives a set
# for the average effect. Where the first stage is curved, our hybrid AR test uses the curvature.
#
# The specification tests at the end ask whether the instruments agree with each other, and whether
# OLS would have done. Unlike the sets, they assume strong instruments.

# %%
tests = analysis.robust_tests
sets = {label: test.confidence_set(level) for label, test in tests.items() if len(endog) == 1}
lead = (
    analysis.lead.name if analysis.lead else next((name for name in fits if name != "ols"), "ols")
)
if sets:
    low, high = fits[lead].conf_int(level).loc[endog[0]]
    ends = [end for found in sets.values() for pair in found.intervals for end in pair]
    ends = [end for end in (*ends, low, high, fits[lead].params[endog[0]]) if np.isfinite(end)]
    margin = 0.25 * (max(ends) - min(ends)) or 1.0
    limits = min(ends) - margin, max(ends) + margin
    _, (curves, bars) = figure(2, height=2.0, sharex=True, height_ratios=[2, 1])
    grid = np.linspace(*limits, 201)
    for row, (label, found) in enumerate(sets.items()):
        curves.plot(grid, [tests[label].pvalue(beta) for beta in grid], color=f"C{row}")
        found.plot(bars, y=row, limits=limits, color=f"C{row}")
    curves.axhline(1 - level, color="0.6", lw=0.8, ls="--")
    curves.set_ylabel("p-value")
    bars.plot([low, high], [len(sets)] * 2, color="C7", lw=2.5, solid_capstyle="butt")
    bars.set_yticks(range(len(sets) + 1), [*sets, f"Wald, {lead}"])
    bars.set_ylim(len(sets) + 0.6, -0.6)
    bars.set_xlabel(f"coefficient of {endog[0]}", parse_math=False)
    show(
        bars, f"Each {percent(level)} set holds the values whose p-value is above the dashed line."
    )
for table in analysis.tests():
    display(table)
for name in analysis.diagnostics:
    if name in analysis.skipped and name != "first_stage":
        say(f"*Skipped {text(name)}.* {text(analysis.skipped[name])}")

# %% [markdown]
# ## Do the order and scale of the instruments matter?
#
# Neither carries any economics. An estimator that projects on the instruments is blind to both.
# `model_average` takes the instruments to be listed from best to worst, and `wid_2sls` weights them by
# their place and sign. `wciv` and `wid_2sls` would also depend on units if they did not standardise.

# %%
moves = pd.Series(dtype=float)
if data.rows * (len(model.instrument_names) + len(model.param_names)) > 1_000_000:
    say("The model is too large to refit for this. `analysis.sensitivity()` does it on request.")
elif lead != "ols":
    refits = analysis.sensitivity()
    labels = refits.index.str.removesuffix(", standardize=False")
    errors = [fits[label].std_errors[endog[0]] for label in labels]
    moves = refits.sub(refits["as given"], axis=0).abs().max(axis=1) / errors
    table = refits.map(lambda value: number(value) if np.isfinite(value) else "refused")
    table["largest move, in standard errors"] = moves.map("{:.2f}".format)
    caption = (
        f"The coefficient of {endog[0]} with the instruments reordered, or with the first of them, "
        f"{model.instrument_names[0]}, rescaled."
    )
    show(table, caption)

# %% [markdown]
# ## Does one cluster, or one row, decide?
#
# Here the estimate is computed again without each cluster in turn, or each row if there are no
# clusters. The spread of those estimates gives the jackknife standard error. If it is well above the
# usual one, a few of them carry the result, and the usual one is too small.


# %%
def left_out(name: str, unit: str | None) -> object:
    """`ivkit.influence` of the fit `name`, or of 2SLS if refitting that would be slow."""
    with noting([]), patience(10, "Call ivkit.influence(fit) to wait for it."):
        try:
            return ivkit.influence(fits[name], by=unit)
        except ivkit.IVError:
            if name == "tsls" or not endog:
                raise
            shared = {key: analysis.options[key] for key in ("cov", "lags", "small")}
            return ivkit.influence(ivkit.tsls(model, **shared), by=unit)


serial = analysis.options["cov"] == "hac"
for left in ["rows"] if serial else list(data.clusters) if len(data.clusters) > 1 else [None]:
    try:
        influence = left_out(lead, left)
    except ivkit.IVError as error:
        say(f"*Skipped.* {text(error)}")
        continue
    _, ax = figure(height=2.6)
    influence.plot(ax=ax)
    show(ax, f"The estimate of {influence.fit.method} without each {influence.unit}.")
    if serial:
        say("The rows are not independent, so there is no jackknife standard error.")
    else:
        display(influence.summary(level))

# %%
if analysis.curves is not None:
    say(f"""
    ## How does the effect vary with {text(by)}?

    Cai and Li's estimator lets every coefficient be a smooth function of that control. It needs the first stage to be
    the true conditional mean, and the instruments to be strong at each value: see the local F.
    """)
    _, axes = figure(1, len(endog), height=2.8)
    analysis.curves.plot(endog, ax=axes, level=level)
    show(np.ravel(axes)[0], f"The coefficient of {', '.join(endog)} against {by}.")
    display(analysis.curves)

# %%
if analysis.race is not None:
    say("""
    ## Which estimator works on this design?

    The race keeps the instruments, controls, effects, weights and clusters, and draws outcomes whose true coefficient is
    known. A good method has little bias, a short range, and sets that cover the truth as often as they promise.
    """)
    show(analysis.race.plot(level=level)[0], "Each method on samples like these data.")
    display(analysis.race.table(level))

# %% [markdown]
# ## The answer, and its limits

# %% tags=["nbval-check-output"]
name = (endog or model.param_names[-1:])[0]
low, high = fits[lead].conf_int(level).loc[name]
estimate = estimate_text(fits[lead].params[name], fits[lead].std_errors[name])
lines = [
    f"By {text(lead)}, the coefficient of {text(name)} is {estimate}, with a "
    f"{percent(level)} Wald interval from {number(low, high - low)} to {number(high, high - low)}."
]
if analysis.caution:
    lines.append(f"**Do not use that interval**: {text(analysis.caution)}.")
elif strength and not strength.weak:
    lines.append("The instruments pass the test of strength.")
elif strength:
    lines.append("**The instruments are weak** for 2SLS, whose interval may mislead.")
for label, found in sets.items():
    chosen = analysis.test and tests[label] is analysis.diagnostics[analysis.test.name]
    which = ", which is the one to report," if chosen else ""
    lines.append(f"The {text(label)} set{which} is {text(found.to_text())}.")
if j := analysis.diagnostics["overidentification"]:
    verdict = "**rejects**" if j.pvalue < 1 - level else "does not reject"
    lines.append(
        f"The over-identification test {verdict} that the instruments agree (p-value {text(pvalue_text(j.pvalue))})."
    )
if len(moves):
    moved = [method for method in fits if moves.get(method, 0) > 0.5]
    lines.append(
        f"The instruments' order, scale or sign moves {text(', '.join(moved))} by over half a standard error."
        if moved
        else "The instruments' order, scale and sign move no estimate by more than half a standard error."
    )
say("\n".join(f"- {line}" for line in lines))

# %% [markdown]
# No test here can show that the instruments affect the outcome only through the endogenous
# regressors. Instruments that are all invalid in the same way pass every one of them, so that case
# has to be made from knowledge of the subject.
