# %% [markdown]
# # Judges and examiners
#
# Does a spell in jail before trial get a defendant convicted? Does a first patent make a startup
# innovate? Nobody will run those experiments, but a rota nearly does: cases fall to whichever judge or
# examiner is on duty, and some are stricter than others. So the judge is an instrument, or rather a
# dummy for each judge is. The assignment is random only within a day or an office, which adds thousands
# of fixed effects, and cases that are heard together share their shocks.
#
# This essay shows why 2SLS and a ready-made measure of leniency mislead in such a design, what leaving
# out repairs, and when to cluster. It ends by running the book's estimators on a study that played no part
# in their papers.
#
# To do the same with your own file of cases, run
#
# ```sh
# ivkit fit cases.dta "convicted ~ age + [detained ~ C(judge)]" --absorb court:year --clusters sitting
# ```
#
# or, in Python,
#
# ```python
# cases = ivkit.data.read("cases.dta")
# formula = "convicted ~ age + [detained ~ C(judge)]"
# ivkit.analyze(ivkit.Model.from_formula(formula, cases, absorb="court:year", clusters="sitting"))
# ```
#
# **Do not leave out `C()`.** It makes a dummy for each judge; without it, the judges' numeric codes would be one meaningless
# instrument. Absorb the cells within which cases are assigned at random, and leave out the clusters if cases are assigned one by one.

# %% tags=["parameters"]
seed = 1
reps = 8  # paper: 240
factorise_examiners = False  # paper: True

# %%
import warnings
from functools import partial

import numpy as np
import pandas as pd
from IPython.display import display

import ivkit
from ivkit.core.limits import patience
from ivkit.model.abilities import ESTIMATORS
from ivkit.montecarlo import replicate
from ivkit.workbook import Section, figure, say, show

section = Section("guide")

# %% [markdown]
# ## A case is part of its own judge's record
#
# Start where the truth is known. Ninety judges sit three to a court, and each hears six cases. The
# treatment $x$ has no effect on the outcome $y$, but their errors have a correlation of 0.6. For later,
# the cases may come in sittings that share half of their errors' variance, and caseloads may be unequal.


# %%
def courts(rng: np.random.Generator, sitting: int = 1, unequal: bool = False) -> pd.DataFrame:
    heard = np.arange(540) // sitting
    loads = np.tile([3, 4, 11] if unequal else [6, 6, 6], 30)
    judge = np.repeat(np.arange(90), loads)
    v, w = (rng.normal(size=(2, 540))[:, heard] + rng.normal(size=(2, 540))) / np.sqrt(2)
    spread = np.sqrt(6 / loads[judge])  # a judge with few cases has noisier ones
    x = 0.45 * sitting**0.4 * rng.normal(size=90)[judge] + rng.normal(size=30)[judge // 3] + v
    y = rng.normal(size=30)[judge // 3] + (0.6 * v + 0.8 * w) * spread
    return pd.DataFrame({"y": y, "x": x, "judge": judge, "court": judge // 3, "sitting": heard})


cases = courts(np.random.default_rng(seed))
model = ivkit.Model.from_formula("y ~ [x ~ C(judge)]", cases, absorb="court")

# %% [markdown]
# Let $M$ subtract the court's mean, and $R$ the judge's. Every estimator below is IV with one constructed
# instrument $z = Gx$, so that $b = z'y / z'x$. If errors are independent across cases, the numerator's
# noise has the mean
#
# $$\operatorname{E}[z'e] = \sum_i G_{ii} \operatorname{Cov}(x_i, e_i),$$
#
# and the diagonal of $G$ is where the bias comes from.
#
# - **2SLS** takes $G = M - R$. A case is a sixth of its own judge's mean, and the trace of $G$ is the
#   number of instruments.
# - **The usual leniency measure** is the judge's mean over the *other* cases, which has a zero diagonal.
#   But the regression then subtracts the court's mean of that measure, which holds the case again, now
#   with a minus sign. The trace is minus the number of courts. This is JIVE.
# - **UJIVE** takes $G = M - DR$, with $D_{ii} = M_{ii} / R_{ii}$. It removes the courts *and* has a zero
#   diagonal.

# %% tags=["nbval-check-output"]
identity = np.eye(len(cases))
M, R = (
    identity - (same := np.equal.outer(labels, labels)) / same.sum(axis=1)
    for labels in (cases.court.to_numpy(), cases.judge.to_numpy())
)
instruments = {
    "2SLS": M - R,
    "leniency": M @ (identity - R / R.diagonal()[:, None]),
    "UJIVE": M - (M.diagonal() / R.diagonal())[:, None] * R,
}
for name, G in instruments.items():
    z = G @ cases.x
    print(f"{name:9} trace {round(G.trace()):4d}   estimate {z @ cases.y / (z @ cases.x):5.2f}")

assert np.isclose(z @ cases.y / (z @ cases.x), ivkit.ujive(model).params["x"])

# %% [markdown]
# `ivkit` forms none of these matrices. It needs only their diagonals, the leverages, and finds them exactly.
#
# ## What leaving out repairs
#
# One sample proves nothing, so here are many, from five designs: the courts above, the same with unequal
# caseloads and variances, the same in sittings of three, and two panels. The panels have 80 units, six
# periods and 30 instruments, all autocorrelated at 0.8, and the second absorbs unit and period effects.


# %%
def leniency(frame: pd.DataFrame, x: str, judge: str) -> pd.Series:
    """The judge's mean over the other cases, which is missing if there are none."""
    groups = frame.groupby(judge, observed=True)[x]
    others = groups.transform("count") - 1
    return (groups.transform("sum") - frame[x]) / others.where(others > 0)


def judge_models(rng: np.random.Generator, **options: int) -> tuple[ivkit.Model, ivkit.Model]:
    frame = courts(rng, **options)
    labels = {"absorb": frame.court, "clusters": frame.sitting if "sitting" in options else None}
    dummies, measure = (
        np.eye(90)[frame.judge][:, np.arange(90) % 3 > 0],
        leniency(frame, "x", "judge"),
    )
    return tuple(ivkit.Model(frame.y, frame.x, z, **labels) for z in (dummies, measure))


def panel_models(rng: np.random.Generator, effects: bool) -> tuple[ivkit.Model]:
    series = rng.normal(size=(80, 6, 32))
    for t in range(1, 6):
        series[:, t] = 0.8 * series[:, t - 1] + 0.6 * series[:, t]
    v, w, *z = series.reshape(480, 32).T
    labels = np.column_stack(divmod(np.arange(480), 6))
    y, x, absorb = 0.6 * v + 0.8 * w, 0.11 * sum(z) + v, labels if effects else None
    return (ivkit.Model(y, x, np.transpose(z), clusters=labels[:, 0], absorb=absorb),)


def apply(models: tuple, name: str, which: int = 0, cov: str = "") -> ivkit.Result | float:
    """A fit, or the p-value of the truth, clustered if there are clusters and `cov` is not given."""
    model = models[which]
    cov = cov or ("robust" if model.clusters is None else "clustered")
    with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):
        found = getattr(ivkit, name)(model, cov=cov)
    return found.pvalue(0) if name in tests else found


tests = ("jackknife_ar", "ujive_score")
designs = {
    "judges": judge_models,
    "unequal": partial(judge_models, unequal=True),
    "sittings": partial(judge_models, sitting=3),
    "panel": partial(panel_models, effects=False),
    "panel, effects": partial(panel_models, effects=True),
}
studies = {}
for title, design in designs.items():
    methods = {
        name: partial(apply, name=name)
        for name in ("ols", "tsls", "ijive", "ujive", "hful", *tests)
    }
    if "panel" not in title:
        methods["leniency"] = partial(apply, name="tsls", which=1)
    if title not in ("judges", "unequal"):
        methods["ujive, unclustered"] = partial(apply, name="ujive", cov="robust")
    studies[title] = ivkit.simulate(design, methods, reps, (seed, title))

summary = pd.concat({title: study.summary() for title, study in studies.items()}, names=["design"])
order = ["tsls", "leniency", "ujive, unclustered", "ijive", "ujive", "hful"]
bias = summary["median_bias"].unstack("design")[list(designs)]
bias = bias.loc[order] / bias.loc["ols"]
coverage = 1 - summary["rejection_rate"].unstack("design").loc[order, list(designs)]
for title, study in studies.items():
    for name in tests:
        pvalues = study.draws.estimate[study.draws.estimator == name]
        coverage.loc[name, title] = (pvalues > 0.05).mean()

# %%
fig, axes = figure(1, 2, height=3.4, sharey=True)
for ax, table, band in zip(axes, (bias, coverage), [(-0.2, 0.2), (0.89, 0.99)], strict=True):
    ax.axvspan(*band, color="0.92", zorder=0)
    for j, title in enumerate(designs):
        ax.plot(table[title], np.arange(len(table)) + 0.13 * (j - 2), "osD^v"[j], ms=4, label=title)
axes[0].set(
    xlabel="median bias, as a share of that of OLS",
    yticks=range(len(coverage)),
    yticklabels=coverage.index,
)
axes[1].set(xlabel="coverage of 95% intervals")
axes[0].invert_yaxis()
axes[0].locator_params("x", nbins=5)
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
show(
    fig,
    f"Bias and coverage in {reps} samples of each design. The bands mark a bias under a fifth, and coverage of 89% to 99%.",
)
show(pd.concat({"bias": bias, "coverage": coverage}), "The same in numbers.", digits=2, fold=True)

# %%
good = ["ujive", "hful"]
say(f"""
With independent cases 2SLS keeps {bias.loc["tsls", "judges"]:.0%} of the bias of OLS, and the leniency measure overshoots to
{bias.loc["leniency", "judges"]:.0%}. Over all five designs the bias of `ujive` and `hful` is at most {bias.loc[good].abs().max(axis=None):.0%} of that of OLS, and
their intervals cover {coverage.loc[good].min(axis=None):.0%} to {coverage.loc[good].max(axis=None):.0%} of the time, give or take {np.sqrt(0.95 * 0.05 / reps):.1%}.
The jackknife Anderson-Rubin set covers at least {coverage.loc["jackknife_ar"].min():.0%}, and that of `ujive_score`, which comes below, {coverage.loc["ujive_score"].min():.0%}. `ijive` subtracts the courts' means once more after leaving
out, which lets a little of each case back in: in sittings its bias is {bias.loc["ijive", "sittings"]:.0%}.

## When to cluster

Here clustering is not only about the standard error. If the other cases of a sitting share this one's shock, leaving out
the case alone leaves the bias in: unclustered, `ujive` keeps {bias.loc["ujive, unclustered", "sittings"]:.0%} of it and covers {coverage.loc["ujive, unclustered", "sittings"]:.0%} of the time.
So `cov="clustered"` leaves out the whole cluster, and **changes the estimate**.
""")

# %% [markdown]
# Cluster on what is assigned together: the sitting, the shift, the batch of files. Do not cluster on the
# judge. With all of a judge's cases left out, nothing remains to measure her by, and `ivkit` says so.

# %%
by_judge = ivkit.Model.from_formula("y ~ [x ~ C(judge)]", cases, absorb="court", clusters="judge")
try:
    ivkit.ujive(by_judge, cov="clustered")
except ivkit.IVError as error:
    say(f"> {error}")

# %% [markdown]
# The clustered `ijive` is Frandsen, Leslie and McIntyre's. The clustered `ujive`, and `hful`, `hlim`, `jive` and
# `jackknife_ar` with clusters or absorbed effects, are our extensions. Simulations like these are all that
# stands behind them.
#
# ## When the effect differs between judges
#
# So far the treatment did the same to everybody. But a strict judge's marginal case is not a lenient judge's, and each pair of
# judges finds the effect for the cases between them. `ujive` estimates a weighted average of those effects. An Anderson-Rubin test
# asks more, that *one* coefficient fit every judge, and rejects them all when none does.
#
# To ask about the average alone, test the one moment that `ujive` sets to zero. With $u = y - xb$,
#
# $$T = \frac{(z'u)^2}{\sum_i [z_i (Mu)_i + (G'u)_i (Rx)_i]^2}$$
#
# is about $\chi^2(1)$ at the true average. It is zero at the estimate, so its set is never empty.

# %%
x, u = cases.x.to_numpy(), cases.y.to_numpy()  # at b = 0; G and z are still those of UJIVE
T = (z @ u) ** 2 / np.sum((z * (M @ u) + (G.T @ u) * (R @ x)) ** 2)
assert np.isclose(T, ivkit.ujive_score(model).statistic(0))

differing = ivkit.designs.courts()  # jail's effect is 0.5 in five courts, and -0.1 in five


def both_sets(rng: np.random.Generator) -> list:
    """For the jackknife AR set and the UJIVE score's: is it empty, and does it hold the average?"""
    sample = differing(rng)
    pair = ivkit.jackknife_ar(sample, reference="chi2"), ivkit.ujive_score(sample)
    sets = [test.confidence_set() for test in pair]
    return [[not found.intervals, differing.truth in found] for found in sets]


count = max(reps // 2, 8)
(empty, covered), (_, average) = np.mean(replicate(both_sets, count, (seed, "differing")), axis=0)
say(f"""
Take 60 valid judges in ten courts, where the effect is 0.5 in half the courts and -0.1 in the rest. In {count} samples the jackknife
Anderson-Rubin set is empty {empty:.0%} of the time, and holds the average effect of {differing.truth:g} in {covered:.0%}. The set of `ujive_score` holds it in {average:.0%}.
Its variance counts the noise of the first stage twice, so it is too wide when judges differ little. Here is what `ivkit.analyze` says of one sample.
""")
one = differing(np.random.default_rng(seed))
say("\n".join(f"> {line}\n>" for line in ivkit.analyze(one, ["ujive"]).advice()))

# %% [markdown]
# ## Patents: thousands of examiners, a few cases each
#
# Farre-Mensa, Hegde and Ljungqvist (2020) ask what the approval of a startup's first patent does to its later
# applications, in logs. Examiners are as good as randomly assigned within an art unit and year. The data come with
# a column `lenience`, the examiner's approval rate, and we build the usual measure from the sample as well.


# %%
def estimates(fits: dict[str, ivkit.Result]) -> pd.DataFrame:
    rows = {name: (f.params.iloc[-1], f.std_errors.iloc[-1], f.nobs) for name, f in fits.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error", "rows"])


def intervals(table: pd.DataFrame, label: str, caption: str) -> None:
    fig, ax = figure(height=0.8 + 0.22 * len(table))
    ax.errorbar(table.estimate, table.index, xerr=1.96 * table.std_error, fmt="o", ms=4)
    ax.axvline(0, color="0.6", lw=0.8)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    show(fig, caption)
    show(table, "The same in numbers.", fold=True)


# %%
patents = section.load(ivkit.data.patents)
if patents is not None:
    outcome = "ln_total_patents_appl"
    # The fit of approval on both sets of dummies, used as one instrument, gives 2SLS on the examiners.
    both = ivkit.Model.from_formula(
        f"{outcome} ~ dallowed", patents, absorb=["examiner", "ind_year"]
    )
    patents["fitted"] = patents.dallowed - both.sample.exog[:, 0]
    patents["others"] = leniency(patents, "dallowed", "examiner")
    by = {
        z: ivkit.Model.from_formula(f"{outcome} ~ [dallowed ~ {z}]", patents, absorb="ind_year")
        for z in ("fitted", "lenience", "others", "C(examiner)")
    }
    examiners = by["C(examiner)"]
    fits = {
        "OLS": ivkit.ols(examiners),
        "2SLS on the examiners": ivkit.tsls(by["fitted"]),
        "the data's lenience": ivkit.tsls(by["lenience"]),
        "mean of the other cases": ivkit.tsls(by["others"]),
        "ijive": ivkit.ijive(examiners),
        "ujive": ivkit.ujive(examiners),
    }
    if factorise_examiners:  # which takes several times as long as all the rest
        fits["hful"] = ivkit.hful(examiners)
    found = estimates(fits)
    intervals(
        found,
        "effect of approval on log later applications",
        "The patent data: estimates and 95% intervals.",
    )
    display(fits["ujive"])

# %%
if patents is not None:
    b, se, details = found.estimate, found.std_error, fits["ujive"].details
    apparent = ivkit.first_stage(by["lenience"]).table["robust_f"].item()
    say(f"""
There are {details["instrument_rank"]:,} instruments, and the median examiner has {patents.groupby("examiner").size().median():.0f} cases. `ujive` drops
{details["leverage_one"]:,} rows whose leverage is one, such as an examiner's only case, since no other row predicts them.

2SLS gives {b["2SLS on the examiners"]:.2f}, next to the {b["OLS"]:.2f} of OLS. `ujive` gives {b["ujive"]:.2f}, so the estimates hardly differ. The precision does:
the standard error of `ujive` is {se["ujive"] / se["2SLS on the examiners"]:.1f} times that of 2SLS, whose first stage is mostly each case predicting itself. The mean of the other
cases gives {b["mean of the other cases"]:.2f}. The ready-made `lenience` gives {b["the data's lenience"]:.2f} ({se["the data's lenience"]:.2f}), with a first-stage F of {apparent:,.0f}. A measure
built from cases outside the sample can be that much more precise, but nothing in the regression shows whether it was, and an F
for one instrument does not count the thousands of means behind it. The set to report, that of `ujive_score`, is
{ivkit.ujive_score(examiners).confidence_set().to_text()}.
""")
    if factorise_examiners:
        test = ivkit.overidentification(fits["hful"])
        say(f"""
The jackknife test of over-identification has the statistic {test.statistic:,.0f} on {test.df:,} degrees of freedom, and a p-value of {test.pvalue:.1g}. The
jackknife Anderson-Rubin set is {ivkit.jackknife_ar(examiners).confidence_set().to_text()}. Both assume one effect for all startups. A rejection means that effects differ, or that
examiners matter in other ways than by approving, such as by their speed. `ujive_score` and the default error of `ujive` allow the first. Nothing allows the second.
""")

# %% [markdown]
# ## Bail: eight magistrates, and a third of a million hearings
#
# Stevenson (2018) asks whether detention before trial leads to conviction in Philadelphia. We absorb the date and
# control for race. One magistrate takes a whole shift, so the shift is what is assigned together. But a date has only
# about three shifts, and subtracting its mean ties them to each other: errors clustered by shift would be too small. So we cluster by date.

# %%
bail = section.load(ivkit.data.bail)
if bail is not None:
    formula = "guilt ~ black + white + [jail3 ~ C(judge_pre)]"
    hearings = ivkit.Model.from_formula(formula, bail, absorb="bailDate", clusters="bailDate")
    fits, refused, doubted = {}, {}, []
    for name in ESTIMATORS:
        with warnings.catch_warnings(record=True) as doubts, patience(5, "It is left out here."):
            warnings.simplefilter("always", ivkit.IVWarning)
            try:
                fits[name] = getattr(ivkit, name)(hearings, cov="robust")
            except ivkit.IVError as error:
                refused[name] = str(error)
        doubted += [f"`{name}`"] * bool(doubts)
    for name in ("tsls", "hful", "ujive"):
        fits[f"{name}, by date"] = getattr(ivkit, name)(hearings, cov="clustered")
    found = estimates(fits)
    intervals(
        found,
        "effect of detention on the probability of conviction",
        "The bail data: the book's linear estimators, with 95% intervals.",
    )
    with pd.option_context("display.max_colwidth", None):
        show(pd.Series(refused, name="why"), "The estimators that decline this model.", fold=True)

# %%
if bail is not None:
    b, se = found.estimate, found.std_error
    unclustered = b[[name for name in b.index if name in ESTIMATORS and name != "ols"]]
    robust_set = ivkit.ujive_score(hearings, cov="clustered").confidence_set()
    say(f"""
OLS gives {b["ols"]:.3f}. The {len(unclustered)} IV estimators run from {unclustered.min():.2f} to {unclustered.max():.2f}, a range of
{np.ptp(unclustered) / se["ujive"]:.1f} standard errors. With {len(bail) // bail.judge_pre.nunique():,} cases to a magistrate, a case's share of its own instrument is too small to matter, and
so is the choice among them. ({", ".join(doubted)} warn of their own weak spots.)

The clusters matter more. Leaving out each of the {bail.bailDate.nunique():,} dates, `ujive` goes from {b["ujive"]:.3f} ({se["ujive"]:.3f}) to {b["ujive, by date"]:.3f} ({se["ujive, by date"]:.3f}), and the
clustered set of `ujive_score` is {robust_set.to_text()}. This is a bare specification, without the defendant's record or the charge, and no
replication of Stevenson's own.
""")

# %% [markdown]
# ### Exercise 1: how many cases are enough?
#
# With $J$ judges in each court and $m$ cases to a judge, what share of a case is in its own 2SLS instrument? Check
# your answer on the simulated courts. Does adding courts help?

# %% [markdown] tags=["solution"]
# The diagonal of $M - R$ is $1/m - 1/(Jm)$. More courts bring instruments and cases in the same proportion, so they
# shrink the standard error and leave the bias, which makes coverage worse. Only more cases for each judge help.

# %% tags=["solution"]
assert np.allclose(instruments["2SLS"].diagonal(), 1 / 6 - 1 / 18)

# %% [markdown]
# ## The answer, and its limits
#
# Give the judges' dummies to `ujive`, absorb the effects within which assignment is random, and cluster on what is
# assigned together, or on those effects if each holds only a few such clusters. Report the set of `ujive_score` beside it, as `ivkit.analyze` advises. If the J test rejects, the effect differs between
# judges or some are invalid. If you believe in one effect for everybody, `hful` and `jackknife_ar` can be tighter, above all
# when judges differ little. Do not build a leniency measure by hand: it hides the number of instruments, and the controls bias it.
#
# None of this tests the design. If judges affect the outcome in other ways, or a judge who is strict with some is lenient
# with others, no estimator here gives an average effect. And `ujive` uses the outcome with its level, so a mean that is
# huge against the errors adds noise; it warns when that happens.

# %%
section.close()
