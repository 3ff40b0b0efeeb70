# %% [markdown]
# # Do these estimators help on real studies?
#
# Each paper in this book shows its estimator winning on a simulation that its authors designed. Here we take published
# studies that nobody designed for the purpose, and ask three things. Can we reproduce the published number? Does the choice of
# estimator move it? And on samples like each study's own, where we know the truth, which estimator comes closer?
#
# Three of the five papers take part: Velasco and Wang with `wcivf`, Cho and Phillips with `pwid_2sls`, and
# Kuersteiner and Okui with `model_average`. The other two estimate nonlinear models and curves, which these studies do not have.
#
# The studies are a convenience sample: those whose data and estimates we could find. Many are a textbook's version of a paper.
# They are test designs here, and **nothing below is a judgement on their authors' conclusions**. To try one, or your own file:
#
# ```sh
# ivkit build guide/real_studies -p study nunn2008 --out reports/nunn
# ivkit fit wages.csv "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]" --race
# ```
#
# ```python
# ivkit.race(ivkit.data.study("nunn2008").model)
# ```
#
# `C(region)` makes a dummy for each value of a column. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
seed = 1
reps = 12  # paper: 200
study = ""  # one name from ivkit.data.studies(); if empty, all that are on this computer
large = False  # paper: True

# %%
import contextlib
import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import orth

import ivkit
from ivkit.analysis.methods import METHODS
from ivkit.analysis.recommended import recommended_test
from ivkit.core.limits import patience
from ivkit.model.abilities import ABILITIES
from ivkit.workbook import Section, figure, say, show

section = Section("guide")
warnings.simplefilter("ignore", ivkit.IVWarning)  # dozens of fits; `ivkit fit` shows a study's own

# %% [markdown]
# ## The published numbers first
#
# One call gives a study's model, the covariance that its source used, and whom to credit.

# %% tags=["nbval-check-output"]
card = ivkit.data.study("card1995")
fit = ivkit.tsls(card.model, **card.options)
print(card)
print(f"Ours: {fit.params[card.term]:.4f} ({fit.std_errors[card.term]:.3f})")

# %%
LARGE = ["angrist_krueger1991", "stevenson2018", "farre_mensa2020", "adh2013_shares"]
LARGE += ["angrist_evans1998", "meredith2013", "abadie2003", "cameron_trivedi_meps"]
catalogue = ivkit.data.studies()
wanted = [study] if study else [name for name in catalogue.index if large or name not in LARGE]
studies = {}
for name in wanted:
    with contextlib.suppress(ivkit.data.MissingDataError):
        studies[name] = ivkit.data.study(name)
if absent := [name for name in wanted if name not in studies]:
    downloads = " ".join(catalogue.loc[absent, "fetch"].unique())
    say(f"""
    > **{len(absent)} of the studies are not on this computer,** so this run has only those that come with ivkit or were downloaded.
    > `ivkit data fetch {downloads}` gets the rest.
    """)
    studies = studies or {"card1995": card}
if not study and not large:
    say(f"This run leaves out the {len(LARGE)} largest studies, which `-p large true` adds.")

# %%
rows, gaps, ols_gaps = {}, {}, {}
for name, s in studies.items():
    printed = s.published.get("estimate")
    method = s.published.get("method", "tsls")
    fit = getattr(ivkit, method)(s.model, **s.options)
    decimals = len((printed or "0.000").partition(".")[2])
    rows[s.title] = {
        "rows": f"{s.model.nobs:,}",
        "instruments": f"{s.model.sample.rank:,}",
        "published": printed or "none",
        "ours": f"{fit.params[s.term]:.{decimals}f}" + ("" if method == "tsls" else f" ({method})"),
        "source": s.published.get("kind", ""),
    }
    if printed:  # each gap is in standard errors, beyond the rounding of the printed number
        rounding, error = 0.5 * 10.0**-decimals, fit.std_errors[s.term]
        gaps[name] = max(abs(fit.params[s.term] - float(printed)) - rounding, 0) / error
        ols_gaps[name] = abs(ivkit.ols(s.model).params[s.term] - float(printed)) / error
show(
    pd.DataFrame.from_dict(rows, orient="index"),
    "The published 2SLS estimates, model-transcribed, and ours. The source is the authors' own table (paper), "
    "the public output of other software (peer), or a copy that we could not trace (second-hand).",
)
if gaps:
    exact = int(sum(gap < 1e-9 for gap in gaps.values()))
    others = f" The others differ by at most {max(gaps.values()):.4f} standard errors."
    say(
        f"Of {len(gaps)} published estimates, {exact} agree in every printed digit."
        + others * (exact < len(gaps))
    )
    section.claim(
        "The published estimates are reproduced, to a thousandth of a standard error",
        max(gaps.values()),
        0,
        within=1e-3,
        control=max(ols_gaps.values()),
        control_is="OLS in their place",
    )
credits = [
    f"- **{s.title}** (`{name}`): the effect of {s.question}. {s.credit} {s.note}"
    + (f" The number is from {s.published['source']}." if s.published else "")
    for name, s in studies.items()
]
say(
    "<details><summary>Who made each study, and where its number comes from</summary>\n\n"
    + "\n".join(credits)
    + "\n\n</details>"
)

# %% [markdown]
# ## Does the estimator move the estimate?
#
# We now fit every linear estimator that applies, with its default options. Errors are clustered where the study has clusters, HAC
# where it is a time series, and otherwise robust. We make one adjustment. `ujive` moves when a constant is added to the outcome,
# so we centre the outcome first.


# %%
def centred_ujive(model: ivkit.Model, cov: str) -> ivkit.Result:
    return ivkit.ujive(model.replace(y=model.y - model.y.mean()), cov=cov)


covariances = {}
for name, s in studies.items():
    usual = {"cov": "robust" if s.model.clusters is None else "clustered"}
    covariances[name] = s.options if s.options["cov"] == "hac" else usual

estimators = {name: getattr(ivkit, name) for name in METHODS}
estimators["ujive"] = centred_ujive
estimators["pwid_2sls"] = partial(ivkit.pwid_2sls, permutations=100)

fits, sets = {}, {}
for name, s in studies.items():
    fits[name] = {}
    for method, estimator in estimators.items():
        if covariances[name]["cov"] in ABILITIES[method].covs:
            # An estimator refuses what it cannot honour, and here also what would take long.
            with contextlib.suppress(ivkit.IVError), patience(5, ""):
                fits[name][method] = estimator(s.model, **covariances[name])
    if len(s.model.endog_names) == 1:
        sets[name] = recommended_test(s.model, **covariances[name]).confidence_set()

# %%
FEATURED = {  # each one's colour and marker
    "hful": ("C2", "s"),
    "wcivf": ("C0", "o"),
    "model_average": ("C4", "D"),
    "pwid_2sls": ("C1", "^"),
}
EDGE = 4


def of_all(quantity: str) -> pd.DataFrame:
    """A row for each study and a column for each estimator."""
    found = {
        name: {method: getattr(fit, quantity)[studies[name].term] for method, fit in some.items()}
        for name, some in fits.items()
    }
    return pd.DataFrame.from_dict(found, orient="index").reindex(columns=list(estimators))


estimates, errors = of_all("params"), of_all("std_errors")
moves = estimates.sub(estimates["tsls"], axis=0).div(errors["tsls"], axis=0)
instruments = pd.Series({name: s.model.sample.rank for name, s in studies.items()})
order = list(instruments.sort_values(kind="stable").index)
titles = {name: s.title for name, s in studies.items()}
labels = [
    f"{titles[name].partition(',')[0] if instruments[name] > 1 else titles[name]} ({instruments[name]:,})"
    for name in order
]
height = 1.3 + 0.26 * len(order)

fig, ax = figure(height=height)
for row, name in enumerate(order):
    for interval in sets[name].intervals if name in sets else []:
        ends = (np.array(interval) - estimates.loc[name, "tsls"]) / errors.loc[name, "tsls"]
        ax.plot(
            ends.clip(-2 * EDGE, 2 * EDGE),
            [row, row],
            color="#d5dde5",
            linewidth=11,
            solid_capstyle="butt",
            zorder=1,
        )
ax.plot([], [], color="#d5dde5", linewidth=8, solid_capstyle="butt", label="recommended set")
shown, places = moves.loc[order].clip(-EDGE, EDGE), np.arange(len(order))
for k, method in enumerate(shown.columns.difference([*FEATURED, "ols", "tsls"])):
    ax.plot(
        shown[method], places, "|", color="#555", markersize=8, label=None if k else "the others"
    )
ax.plot(shown["ols"], places, "x", color="black", label="ols")
for method, (colour, marker) in FEATURED.items():
    ax.plot(shown[method], places, marker, color=colour, alpha=0.9, label=method)
ax.axvline(0, color="black", linewidth=0.7, zorder=1.5)
ax.set(
    xlim=(-EDGE - 0.2, EDGE + 0.2), ylim=(len(order) - 0.4, -0.6), yticks=places, yticklabels=labels
)
ax.set_xlabel("estimate less that of 2SLS, in standard errors of 2SLS")
fig.legend(loc="outside upper center", ncols=7, columnspacing=1, handletextpad=0.4, fontsize=8)
show(
    fig,
    "Every linear estimator, study by study, with the number of instruments in parentheses. Zero is 2SLS. The band is the 95% set that "
    f"analyze says to report. Marks beyond {EDGE} standard errors are drawn at the edge. A study with two endogenous regressors has no band.",
)
entries = estimates.map("{:.3g}".format) + errors.map(" ({:.2g})".format)
for name in order:
    entries.loc[name, "recommended set"] = sets[name].to_text() if name in sets else "–"
entries = entries.replace("nan (nan)", "–").loc[order].rename(titles)
show(
    entries.stack().rename("estimate (standard error)"),
    "Every number. A dash marks an estimator that does not apply, or would take long.",
    fold=True,
)

few = instruments.index[instruments < 10]
far = moves.loc[few, list(FEATURED)].abs().max(axis=1)
if len(few):
    say(f"""
    Of the {len(few)} studies with fewer than ten instruments, there are {(far < 1).sum()} in which none of the four coloured estimators moves the
    estimate by as much as one standard error. The median move of `hful` is {moves.loc[few, "hful"].abs().median():.2f} of one, and that of `wcivf` {moves.loc[few, "wcivf"].abs().median():.2f}.
    With a single instrument `model_average` and `pwid_2sls` have nothing to weigh, and equal 2SLS.
    """)
if len(studies) == 1:
    (only,) = studies
    axes = ivkit.compare(fits[only]).plot(studies[only].term)
    show(axes, "Each estimate with its 95% Wald interval, in the study's own units.")

# %% [markdown]
# ## Which estimator comes closer?
#
# An estimate that moves has not thereby improved. So we [race](your_design.ipynb) the estimators on each study's own design: its
# instruments, controls, effects, weights and clusters stay, and outcomes are drawn with a known coefficient. We score an estimator
# by its *typical error*, the mean absolute error with the largest tenth capped, since several have no moments.
#
# Against 2SLS on the same samples, an estimator **gains** if its typical error is at least a tenth smaller, and **harms** if it is a
# tenth larger. The gap from 2SLS must exceed two Monte Carlo errors. An interval **fails** if it covers under 90%, again by two errors. An
# estimator whose interval fails where that of 2SLS does not is counted as harming, however precise it is. One whose interval
# holds where that of 2SLS fails is never counted so.

# %%
RACED = ["tsls", "hful", "ujive", "hybrid", "wcivf", "model_average", "pwid_2sls"]
races, worlds = {}, {}
for name, s in studies.items():
    entrants = {method: estimators[method] for method in RACED if method in fits[name]}
    if instruments[name] == len(s.model.endog_names):
        entrants.pop("ujive", None)  # with no spare instrument it has nothing to offer
    entrants["recommended"] = "recommended"
    worlds[name] = ivkit.calibrate(s.model, **covariances[name])
    count = max(reps // 5, 10) if name in LARGE and not study else reps
    races[name] = ivkit.race(
        worlds[name], entrants, reps=count, seed=(seed, name), parameter=s.term
    )


# %%
def typical(errors: np.ndarray) -> np.ndarray:
    """The mean absolute error along the last axis, with the largest tenth capped."""
    size = np.abs(errors)
    return np.minimum(size, np.nanquantile(size, 0.9, axis=-1, keepdims=True)).mean(axis=-1)


rng, scores = np.random.default_rng(seed), {}
for name, race in races.items():
    summary, misses = race.summary(), race.wide() - race.truth
    for method in summary.index:
        score = summary.loc[method, ["coverage", "relative_bias", "median_bias", "reps"]].to_dict()
        if method != "recommended":
            pair = misses[[method, "tsls"]].dropna().to_numpy().T
            resampled = typical(pair[:, rng.integers(pair.shape[1], size=(200, pair.shape[1]))])
            score["error"] = np.divide(*typical(pair))
            score["error_se"] = score["error"] * np.log(np.divide(*resampled)).std()
        scores[name, method] = score
scores = pd.DataFrame.from_dict(scores, orient="index").rename_axis(["study", "estimator"])
scores["fails"] = scores["coverage"] < 0.9 - 2 * np.sqrt(0.9 * 0.1 / scores["reps"])
tsls_fails = scores["fails"].xs("tsls", level="estimator")
beyond_noise = np.log(scores["error"]).abs() > 2 * scores["error_se"] / scores["error"]
clear = beyond_noise & ((scores["error"] - 1).abs() >= 0.1)
failed_before = tsls_fails.reindex(scores.index, level="study")
newly_fails, mends = scores["fails"] & ~failed_before, ~scores["fails"] & failed_before
scores["verdict"] = np.select(
    [newly_fails | (clear & (scores["error"] > 1) & ~mends), clear & (scores["error"] < 1)],
    ["harms", "gains"],
    "ties",
)
section.results(scores.drop(columns="reps"))

# %%
weak = [name for name in order if worlds[name].very_weak]
marked = [
    f"{label} *" if name in weak else label for name, label in zip(order, labels, strict=True)
]
raced = [method for method in RACED if method in scores.index.levels[1]]
error = scores["error"].unstack().reindex(index=order, columns=raced[1:])
verdict = scores["verdict"].unstack().reindex(index=order, columns=raced[1:])
coverage = scores["coverage"].unstack().reindex(index=order, columns=[*raced, "recommended"])
fails = scores["fails"].unstack().reindex_like(coverage).eq(True)

fig, (left, right) = figure(
    1, 2, height=height + 0.5, sharey=True, width_ratios=[len(raced) - 1, len(raced) + 1]
)
shades = [verdict.eq("harms").astype(float) - verdict.eq("gains"), fails.astype(float)]
for ax, values, shade, title in [
    (left, error, shades[0], "typical error, over that of 2SLS"),
    (right, 100 * coverage, shades[1], "coverage of 95% intervals"),
]:
    ax.imshow(shade, cmap="RdBu_r", vmin=-2.6, vmax=2.6, aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        text = (
            ""
            if np.isnan(value)
            else f"{value:.2f}"
            if value < 9.995 and ax is left
            else f"{value:.0f}"
        )
        ax.text(
            j,
            i,
            text,
            ha="center",
            va="center",
            fontsize=7,
            weight="bold" if shade.iloc[i, j] else "normal",
        )
    ax.set_xticks(
        range(values.shape[1]), values.columns, rotation=50, ha="left", rotation_mode="anchor"
    )
    ax.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=8)
    ax.set_xlabel(title)
    ax.grid(False)
    ax.spines[:].set_visible(False)
left.set_yticks(places, marked)
show(
    fig,
    f"The race on each study's design, with {scores['reps'].max():,.0f} samples"
    + (f", and {scores['reps'].min():,.0f} for the largest" if large and not study else "")
    + ". Blue gains; red harms, or fails. A blank was not raced. A star marks instruments so weak that the race may flatter every method.",
)
show(
    scores.loc[order].rename(titles, level="study"),
    "Every number of the race. The relative bias is a share of that of OLS.",
    fold=True,
)
if len(studies) == 1:
    say("\n".join(f"- {note}" for note in races[only].notes))

# %% [markdown]
# ## When estimates scatter: eminent domain
#
# With all its instruments, the eminent-domain study gives estimates that differ in sign, and by orders of magnitude. The cause is
# *leverage*: the weight of a row's own regressor in its first-stage fit. A jackknife predicts each row from the others, which divides
# by one less its leverage. Where instruments and controls use up most of the rows, some of those divisors are nearly zero.

# %%
if (domain := studies.get("chen_yeh_eminent_domain_many")) is None:
    say("This run does not include that study. `-p study chen_yeh_eminent_domain_many` shows it.")
else:
    model, y = domain.model, domain.model.y
    columns = np.column_stack([np.ones(model.nobs), model.exog, model.instruments])
    basis = orth(columns / np.linalg.norm(columns, axis=0))
    leverage = (basis**2).sum(axis=1)
    net = model.sample.partial(y)
    outcomes = {"as given": y, "centred": y - y.mean(), "net of the controls": net}
    methods = {name: getattr(ivkit, name) for name in ("ols", "tsls", "hful", "ijive", "ujive")}
    found = pd.DataFrame(
        {
            label: {name: f(model.replace(y=values)).params["d"] for name, f in methods.items()}
            for label, values in outcomes.items()
        }
    )
    show(
        found,
        "The estimate, for three versions of the outcome that should all give the same answer.",
    )

    z, x = ivkit.ujive(model).details["instrument"].to_numpy(), model.endog[:, 0]
    fig, ax = figure(height=2.6)
    ax.plot(1 - leverage, z, ".")
    ax.set(xscale="log", xlabel="one less the row's leverage", ylabel="ujive's instrument")
    show(fig, "A few rows that the first stage fits almost exactly make up most of the instrument.")
    ujive = found.loc["ujive"]
    section.claim(
        "The level of the outcome moves ujive by its mean times sum(z) / z'x",
        ujive["as given"] - ujive["centred"],
        y.mean() * z.sum() / (z @ x),
        within=1e-4,
        control=found.loc["ijive", "as given"] - found.loc["ijive", "centred"],
        control_is="ijive, whose instrument sums to zero",
    )
    regressors = np.column_stack([np.ones(model.nobs), model.exog, x])
    left_out = basis @ (basis.T @ regressors) - leverage[:, None] * regressors
    textbook_jive = np.linalg.solve(left_out.T @ regressors, left_out.T @ y)[-1]
    rest = estimates.loc[domain.name].drop("ujive")
    say(f"""
    Instruments and controls take {basis.shape[1]} of the {model.nobs} dimensions, and {(leverage > 0.99).sum()} rows have a leverage above 0.99.
    Three rows hold {np.sort(z**2)[-3:].sum() / (z @ z):.0%} of the square of `ujive`'s instrument, which is therefore mostly noise, and far from summing to zero.
    It then picks up the level of the outcome: log output averages {y.mean():.1f}, and varies by only {net.std():.2f} once the controls are removed.
    That alone explains {ujive["as given"]:.1f}. Centring gives {ujive["centred"]:.2f}, and removing the controls' part too gives {ujive["net of the controls"]:.2f}.

    The other estimates run from {rest.min():.2f} to {rest.max():.2f}, and JIVE without first removing the controls gives {textbook_jive:.2f}. That spread is noise as well: `wcivf` has a
    standard error of {errors.loc[domain.name, "wcivf"]:.2f}. The small error of 2SLS, {errors.loc[domain.name, "tsls"]:.3f}, is no comfort. Its first stage nearly reproduces the regressor, so it
    nearly is OLS. The race cannot see the errors of rows that are fitted exactly, so trust it least here. Fewer instruments, chosen on
    economic grounds, are the remedy.
    """)

# %% [markdown]
# ## The answer
#
# The counts leave out the studies whose instruments are very weak. There an estimator can seem to gain merely by shrinking towards OLS.
# They also leave out eminent domain with all its instruments, for the reason just given.

# %%
counted = [name for name in order if name not in [*weak, "chen_yeh_eminent_domain_many"]]
by_method = {
    method: rows.droplevel("estimator") for method, rows in scores.loc[counted].groupby("estimator")
}


def listed(names: Iterable[str], values: pd.Series, layout: str) -> str:
    """The studies' titles, each with its value."""
    return "; ".join(f"{titles[name]} ({values[name]:{layout}})" for name in names) or "none"


def tally(method: str) -> str:
    counts = by_method[method]["verdict"].value_counts()
    return (
        f"gains in {counts.get('gains', 0)} and harms in {counts.get('harms', 0)} of {counts.sum()}"
    )


# %% tags=["cover"]
PAPERS = {
    "wcivf": "Velasco and Wang's",
    "model_average": "Kuersteiner and Okui's",
    "pwid_2sls": "Cho and Phillips's",
}
if counted:
    theirs = [method for method in PAPERS if method in by_method]
    helped = verdict.loc[counted, theirs].eq("gains").any(axis=1)
    bettered = verdict.loc[counted].eq("gains").any(axis=1)
    enough = [name for name in counted if not bettered[name] and not tsls_fails[name]]
    word = "Rarely" if helped.mean() < 1 / 3 else "Sometimes" if helped.mean() < 2 / 3 else "Mostly"
    say(f"""
    {f"**{word}.** " if len(counted) >= 10 else ""}We raced the estimators on the designs of {len(counted)} published specification{"s" * (len(counted) > 1)}. 2SLS is good enough in {len(enough) or "none"} of them,
    meaning that its interval holds and no other estimator clearly comes closer to the truth.
    {" ".join(f"{PAPERS[method]} `{method}` {tally(method)}." for method in theirs)}
    {"With so few replications, only large gaps show." if reps < 100 else ""}
    """)
    exceptions = []
    for name in [name for name in counted if tsls_fails[name]]:
        text = f"{titles[name].partition(',')[0]}, with {instruments[name]:,} instruments, where it covers {coverage.loc[name, 'tsls']:.0%} of {scores.loc[(name, 'tsls'), 'reps']:.0f} samples"
        if (ratios := error.loc[name, theirs].dropna()).size:
            text += f" and the papers' estimators have {ratios.min():.2f} to {ratios.max():.2f} times its error"
        elif (name, "ujive") in scores.index:
            text += f" and `ujive` covers {coverage.loc[name, 'ujive']:.0%}"
        exceptions.append(text)
    if exceptions:
        say(
            f"**The exceptions matter.** The interval of 2SLS fails in {'; and in '.join(exceptions)}."
        )
else:
    say("On this design the race cannot rank the estimators. Report the recommended set.")

# %%
if counted:
    say(f"""
    **Where 2SLS is good enough:** {"; ".join(titles[name] for name in enough) or "nowhere"}.

    **The recommended set** covers {by_method["recommended"]["coverage"].median():.0%} in the median study. Among those counted, it fails in
    {listed(by_method["recommended"].query("fails").index, by_method["recommended"]["coverage"], ".0%")}.
    """)
    lines = ["| estimator | gains | harms | its interval fails |", "|---|---|---|---|"]
    for method in [method for method in RACED[1:] if method in by_method]:
        rows = by_method[method].sort_values("error")
        gains = listed(rows.query("verdict == 'gains'").index, rows["error"], ".2f")
        harms = listed(
            rows.query("verdict == 'harms' and error > 1").index[::-1], rows["error"], ".2f"
        )
        failures = listed(rows.query("fails").index, rows["coverage"], ".0%")
        lines.append(f"| `{method}` | {gains} | {harms} | {failures} |")
    say(
        "Each estimator's typical error is a multiple of that of 2SLS; the last column gives coverage.\n\n"
        + "\n".join(lines)
    )

# %% [markdown]
# The pattern has a plain reason. The papers solve the problem of *many weak* instruments, and most published studies have one to four
# that were chosen for being strong. Averaging or reweighting so few can change little, and costs some precision. With hundreds
# of instruments the problem is real, and so is the cure.
#
# `wcivf` is the one that differs with few instruments, because it also uses every function of the *controls* as an instrument. Where the
# regressor bends with a control and the outcome's equation is right, that is extra information, and it gains. Where the outcome bends
# too, the same functions are invalid, and its interval can miss badly. Where nothing bends, its kernel spreads over all the controls and
# dilutes the instrument. The gain is bought with an assumption that the study's authors did not need.
#
# So with a few instruments, report 2SLS and the set that `analyze` recommends. With many, put `hful` or `ujive` beside it, and look at
# the leverages. Before you adopt any other estimator, race it on your own design.
#
# ## Limits
#
# In the race the instruments are valid and the effect is the same for everyone. Its first stage is linear unless the residuals plainly show
# a bend, so a faint curvature, which would favour `wcivf` and `hybrid`, is lost. Few of the studies have many instruments, which is where
# the papers claim their gains. With so many comparisons, a few verdicts near a threshold will change with the seed. Each study has a
# report of its own under
#
# ```sh
# ivkit sweep guide/real_studies --grid study=card1995,nunn2008,levitt1996 -p reps 1000
# ```

# %%
section.close()
