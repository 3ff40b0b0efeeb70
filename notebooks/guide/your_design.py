# %% [markdown]
# # Your own design: which estimator works on my data?
#
# Every simulation in this book is of somebody else's design. Yours has its own instruments, controls and clusters, and a rule of
# thumb tuned on normal errors may not survive them. So keep all of that, and draw only the outcome and the endogenous regressor anew,
# with a coefficient that you choose. Each method's bias and coverage can then be counted. We call this a **race**.
#
# The idea is not new: it is a wild bootstrap used as a diagnostic, in the manner of Young (2022). This chapter builds such a world by
# hand, checks whether it predicts what happens in the real one, and races two studies. It ends by putting our own advice to the test.
#
# To race the usual methods on your own file:
#
# ```sh
# ivkit fit wages.csv "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]" --clusters state --race
# ```
#
# ```python
# formula = "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"
# ivkit.race(ivkit.Model.from_formula(formula, ivkit.data.read("wages.csv"), clusters="state"))
# ```
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
seed = 1
reps = 150  # paper: 800
samples = 5  # paper: 15
reps_per_sample = 40  # paper: 120
advice_reps = 50  # paper: 400
widths = 5  # paper: 51

# %%
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh
from scipy.special import ndtr

import ivkit
from ivkit import designs
from ivkit.analysis.recommended import recommend
from ivkit.montecarlo import replicate
from ivkit.workbook import Section, figure, say, show

section = Section("guide")

# %% [markdown]
# ## A world like your data, by hand
#
# Take one sample of 400 rows with 30 instruments, and pretend that it is all we have. $M$ removes the controls, here the intercept.
# $R$ removes the instruments too, and $P = M - R$.
#
# **The errors** are the residuals $v = Rx$ and $e = R(y - xb)$, for a pilot estimate $b$ that many instruments do not bias. Residuals
# are smaller than errors, so each is divided by $\sqrt{R_{ii}}$.
#
# **The signal** is the delicate part. The fit $Px$ holds noise as well, about $N = \sum_i P_{ii} v_i^2$ of its sum of squares. Taken at
# face value it would make every design look strong, so we shrink it:
#
# $$f = Px \, \sqrt{\max(0,\; 1 - N / x'Px)} .$$
#
# **A draw** gives each row a random sign, the same for $e$ and $v$. That keeps each row's variance and the correlation of its two errors,
# which is the endogeneity. The true coefficient is zero.

# %%
model = designs.many_instruments()(np.random.default_rng(0))
n, x, y = model.nobs, model.endog[:, 0], model.y

M = np.eye(n) - 1 / n
Z = M @ model.instruments
P = Z @ np.linalg.solve(Z.T @ Z, Z.T)
R = M - P

U = M @ np.column_stack([x, y])  # the pilot is HFUL
A = U.T @ (P - np.diag(np.diag(P))) @ U
least = eigvalsh(A, U.T @ U)[0]
H = A - (least - (1 - least) / n) / (1 - (1 - least) / n) * U.T @ U
b = H[0, 1] / H[0, 0]

v, e = R @ x / np.sqrt(np.diag(R)), R @ (y - b * x) / np.sqrt(np.diag(R))
noise = np.diag(P) @ v**2
f = P @ x * np.sqrt(max(0, 1 - noise / (x @ P @ x)))


def by_hand(rng: np.random.Generator) -> ivkit.Model:
    signs = rng.choice([-1.0, 1.0], n)
    return model.replace(endog=x.mean() + f + signs * v, y=np.mean(y - b * x) + signs * e)


# %% [markdown]
# `ivkit.calibrate` makes the same world. From the same generator it must give the same sample.

# %% tags=["nbval-check-output"]
world = ivkit.calibrate(model)
ours, theirs = by_hand(np.random.default_rng(1)), world(np.random.default_rng(1))
assert np.allclose(ours.endog, theirs.endog) and np.allclose(ours.y, theirs.y)
print(f"noise is {noise / (x @ P @ x):.0%} of the fit; concentration {world.concentration:.0f}")

# %% [markdown]
# It also does what the lines above leave out. Weights and absorbed effects stay. With clusters, a whole cluster shares a sign. In a time
# series the errors follow autoregressions, and their innovations take the signs. And where the residuals plainly show a bend that the
# model omits, in the instruments or in the controls, the world keeps it: that is what helps or hurts the continuum methods.
#
# ## Does it predict?
#
# We can find out wherever we know the real world. `ivkit.designs` has designs with a known truth, and `race` takes one as readily as a
# model. So race the design itself, which gives the right answer. Then draw single samples from it, and race each as a user would.
# Bias is the median error, as a share of that of OLS.

# %%
cases = {
    "one strong instrument": (designs.many_instruments(instruments=1, strength=100), "tsls"),
    "30 instruments": (designs.many_instruments(), "tsls"),
    "the same": (designs.many_instruments(), "hful"),
    "a curved control": (designs.curved_control(n=600), "wciv"),
    "persistent series": (designs.persistent(), "tsls"),
    "high leverage": (designs.leverage(), "tsls"),
    "very weak": (designs.many_instruments(instruments=5, strength=4), "tsls"),
}
measures = ["relative_bias", "coverage"]


def predict(design: designs.Design, method: str, sample: int) -> pd.Series:
    one_sample = design(np.random.default_rng([seed, sample]))
    with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):
        calibrated = ivkit.calibrate(one_sample, cov=design.cov)
    found = ivkit.race(calibrated, [method], reps=reps_per_sample, seed=(seed, sample))
    return pd.Series({**found.summary().loc[method, measures], "very_weak": found.very_weak})


truths, predictions = {}, {}
for title, (design, method) in cases.items():
    label = f"{title}: {method}"
    real = ivkit.race(design, [method], reps=2 * reps, seed=(seed, title))
    truths[label] = real.summary().loc[method]
    predictions[label] = pd.DataFrame([predict(design, method, i) for i in range(samples)])

# %%
fig, axes = figure(1, 2, height=2.9, sharey=True)
for ax, measure, title in zip(axes, measures, ["Bias, over that of OLS", "Coverage"], strict=True):
    for row, (label, found) in enumerate(predictions.items()):
        for weak, group in found.groupby("very_weak"):
            style = {"color": "C1" if weak else "C0", "alpha": 0.55, "mew": 0}
            ax.plot(group[measure], np.full(len(group), row), "o", **style)
        ax.plot(truths[label][measure], row, "|", color="black", ms=15, mew=2)
    ax.set_title(title)
axes[0].set_yticks(range(len(predictions)), list(predictions))
axes[0].invert_yaxis()
show(
    fig,
    "A bar is the truth, and a dot the race on one sample. Orange dots are samples that the race "
    "itself calls very weak.",
)

# %%
middle = pd.DataFrame({label: found.median() for label, found in predictions.items()}).T
truth = pd.DataFrame(truths).T
regular, (leveraged, weakest) = truth.index[:5], truth.index[5:]
gaps = (middle["relative_bias"] - truth["relative_bias"]).abs()[regular]
spread = predictions[leveraged]["coverage"]
say(f"""
In the first five rows the median race is within {gaps.max():.2f} of the true bias. From one sample it tells a method that fails from one
that works: with 30 instruments 2SLS truly covers {truth["coverage"].iloc[1]:.0%} and HFUL {truth["coverage"].iloc[2]:.0%}, and the median races say
{middle["coverage"].iloc[1]:.0%} and {middle["coverage"].iloc[2]:.0%}.

The last two rows are where it does not predict. With high leverage a few rows decide everything, and each shows its error only once. The
true coverage is {truth.loc[leveraged, "coverage"]:.0%}, and the races run from {spread.min():.0%} to {spread.max():.0%}. A dozen unequal clusters do the same, and the race
says so when the first stage rests on few rows or clusters.

With very weak instruments, one sample cannot tell how weak they are. A lucky sample looks stronger than its design, and its race flatters.
The race recognised {predictions[weakest]["very_weak"].sum():.0f} of these {samples} samples as very weak. It then warns, and repeats itself at the lower confidence bound of
the strength.
""")
scatter = pd.Series({label: found["relative_bias"].sem() for label, found in predictions.items()})
margin = 2 * np.hypot(1.25 * scatter, truth["relative_bias_se"])[regular]
section.claim(
    "A race predicts the bias",
    (gaps - margin).max(),
    "no gap exceeds 0.1 by two Monte Carlo errors",
    test=lambda excess: excess < 0.1,
    control=(truth["relative_bias"][regular].abs() - margin).max(),
    control_is="predicting that every method is unbiased",
)
section.claim(
    "A race recognises very weak instruments",
    predictions[weakest]["very_weak"].mean(),
    "in most samples",
    test=lambda share: share > 0.5,
    control=predictions[regular[0]]["very_weak"].mean(),
    control_is="one strong instrument",
)

# %% [markdown]
# ## Card's returns to schooling
#
# Card instruments schooling by growing up near a college. With one instrument the classical estimators coincide or nearly so. WCIV
# differs, because it also uses every function of the controls, and so varies less. Is that a gain?

# %%
formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc4]"
card = ivkit.race(ivkit.Model.from_formula(formula, ivkit.data.card()), reps=reps, seed=seed)
card

# %%
show(
    card.plot()[0],
    "Left: the median error, the quartiles, and the 5% and 95% quantiles. Right: coverage, within two "
    "Monte Carlo errors.",
)
table = card.summary()
narrower = 1 - table.loc["wciv", "range_05_95"] / table.loc["tsls", "range_05_95"]
say(f"""
WCIV's range is {narrower:.0%} narrower than that of 2SLS. But it keeps {table.loc["wciv", "relative_bias"]:.0%} of the bias of OLS, and covers {table.loc["wciv", "coverage"]:.0%} where 2SLS
covers {table.loc["tsls", "coverage"]:.0%}. The notes above give the reason. Schooling and wages both bend with the controls in ways that the model leaves out, and
WCIV takes those bends for instruments. The race takes the model at its word: if only the college is a valid instrument, then
what else the controls do to wages is no effect of schooling.
""")

# %% [markdown]
# ## A judge design, and what a race cannot see
#
# Here are 60 judges in ten courts. Jail raises the outcome in half of the courts and lowers it in the others, so the judges identify an
# average of two effects. We race one sample, as its owner would, and then the design itself, as nobody with real data can.
#
# Your own estimator joins as a function. This one is the common shortcut of using each judge's mean, with the row itself left in, as a
# single instrument.

# %%
courts = designs.courts(cases=12)


def judge_mean(model: ivkit.Model) -> tuple[float, float]:
    sample = model.sample
    z, x, y = sample.partial(sample.project(sample.endog))[:, 0], sample.endog[:, 0], sample.y
    beta = z @ y / (z @ x)
    return beta, np.linalg.norm(z * (y - beta * x)) / (z @ x)


methods = [judge_mean, "ujive", "jackknife_ar", "recommended"]
one_sample = courts(np.random.default_rng(seed))
races = {
    "race on one sample": ivkit.race(one_sample, methods, reps=reps, seed=seed),
    "the design itself": ivkit.race(courts, methods, reps=reps, seed=seed),
}

# %%
both = pd.concat(
    {title: found.summary()[["median_bias", "coverage"]] for title, found in races.items()}, axis=1
)
show(both, f"Monte Carlo errors of coverage are at most {0.5 / np.sqrt(reps):.2f}.")
seen, real = (both[title, "coverage"] for title in races)
say(f"""
The shortcut is 2SLS in disguise. The race puts its bias at {both.iloc[0, 0]:.3f}, and the design at {both.iloc[0, 2]:.3f}. But the race gives the jackknife Anderson-Rubin set a coverage of
{seen["jackknife_ar"]:.0%}, and the design gives it {real["jackknife_ar"]:.0%}. That set assumes one effect for everybody. In the calibrated world this is true by
construction, and in the courts it is false. **A race is silent on whatever it assumes:** that the instruments are valid, and that the effect is
constant. Where effects may differ, `analyze` recommends a set for their average, which covers {real["recommended"]:.0%} here.
""")

# %% [markdown]
# ## When the race says that your interval is too short
#
# With few clusters every sandwich covers too little. The draws that diagnose this can also repair it. `wild_bootstrap` imposes a
# hypothesis, flips the clusters' signs, and compares the t ratio with those of the draws in place of the normal law. It takes any estimator.

# %%
few = ivkit.race(
    designs.few_clusters(),
    {"2SLS": "tsls", "bootstrap": lambda model: ivkit.wild_bootstrap(model, draws=199)},
    reps=reps,
    seed=seed,
).statistics()
say(f"""
In twelve unequal clusters the interval of 2SLS covers {few["2SLS"]["coverage"]:.2f}, and its wild bootstrap {few["bootstrap"]["coverage"]:.2f}, with Monte Carlo errors in parentheses.
""")

# %% [markdown]
# Stata's `boottest` runs the same bootstrap. The test log of its Julia twin, WildBootTests.jl, has an example with twelve industries as
# clusters. They have 4,096 patterns of signs, and both programs use them all, so the p-values must agree.

# %%
women = section.load(ivkit.data.nlsw88)
if women is not None:
    wages = ivkit.Model.from_formula(
        "wage ~ ttl_exp + collgrad + [tenure ~ union]", women, clusters="industry"
    )
    wild = ivkit.wild_bootstrap(wages)
    rubin = ivkit.anderson_rubin(wages, cov="clustered", bootstrap=9999)
    ((low, high),) = wild.confidence_set().intervals
    compared = {
        "ivkit": [wild.statistic(), wild.pvalue(), low, high, rubin.pvalue()],
        "published": [2.6040, 0.0444, 0.1188, 2.21, 0.0370],
    }
    rows = ["t ratio", "p-value", "lower end", "upper end", "Anderson-Rubin p-value"]
    show(pd.DataFrame(compared, rows), "The effect of tenure on wages.", digits=4)
    say(f"""
    The ends differ because the p-value is a staircase with steps of {2 / wild.draws:.4f}, and is nearly flat at the upper one. At the published ends ours is
    {wild.pvalue(0.1188):.4f} and {wild.pvalue(2.21):.4f}, each within a step of 0.05. The Anderson-Rubin tests differ for another reason: `boottest` builds the variance
    from unrestricted residuals, and we impose the hypothesis.
    """)
    section.claim(
        "The wild bootstrap gives boottest's p-value",
        wild.pvalue(),
        0.0444,
        within=5e-5,
        control=2 * ndtr(-wild.statistic()),
        control_is="the normal reference",
    )

# %% [markdown]
# ## Does our own advice hold?
#
# `analyze` names a set to report and an estimator to lead with, and says when that estimator's own interval is not to be used. Here it
# meets every applied design of `ivkit.designs` that has one endogenous regressor. The advice has **misled** if the leading estimator's
# interval misses the truth and nothing was said against it.

# %%
applied = [
    *("judges", "courts", "sites", "persistent", "few_clusters", "unequal_clusters", "leverage"),
    *("many_controls", "weak_binary", "curved_control", "curved_first_stage", "panel"),
]


def follow_the_advice(design: designs.Design, rng: np.random.Generator) -> dict:
    model = design(rng)
    advice = recommend(model, cov=design.cov)

    def covers(fit: ivkit.Result) -> bool:
        return abs(fit.raw.params[-1] - design.truth) <= 1.96 * fit.raw.std_errors[-1]

    lead, cautioned = advice.estimator.fit, advice.estimator.caution is not None
    return {
        "set": advice.test.name,
        "estimate": lead.raw.params[-1],
        "set covers": advice.test.pvalue(design.truth) >= 0.05,
        "cautioned": cautioned,
        "misled": not (cautioned or covers(lead)),
        "2SLS covers": covers(ivkit.tsls(model, cov=design.cov)),
    }


def width(design: designs.Design, rng: np.random.Generator) -> float:
    found = recommend(design(rng), cov=design.cov).test.confidence_set()
    return sum(high - low for low, high in found.intervals)


rates = ["set covers", "cautioned", "misled", "2SLS covers"]
rows = {}
for name in applied:
    design = getattr(designs, name)()
    draws = pd.DataFrame(replicate(partial(follow_the_advice, design), advice_reps, (seed, name)))
    lengths = replicate(partial(width, design), widths, (seed, name))
    needed = np.ptp(draws["estimate"].quantile([0.025, 0.975]))
    rows[name] = {"usual set": draws["set"].mode()[0], **draws[rates].mean()}
    rows[name]["width"] = np.median(lengths) / needed
record = pd.DataFrame.from_dict(rows, orient="index").rename_axis("design")

# %%
error = np.sqrt(0.9 * 0.1 / advice_reps)
show(
    record,
    f"Shares of {advice_reps} samples; near 0.9 their Monte Carlo error is {error:.3f}. Width is the "
    f"set's median length in {widths} samples, over the central 95% of the leading estimates.",
    digits=2,
)
say(f"""
The recommended set covers between {record["set covers"].min():.0%} and {record["set covers"].max():.0%}, where the plain interval of 2SLS falls to {record["2SLS covers"].min():.0%}. The advice misleads in at
most {record["misled"].max():.0%} of a design's samples. Safety has a price: the set is {record["width"].median():.1f} times as wide as the spread of the estimates in
the median design. It is widest in `{record["width"].idxmax()}`, at {record["width"].max():.1f}. An infinite width means that it is usually unbounded.
The claims below make the build of this book fail if the advice decays.
""")
section.claim(
    "The recommended set covers 90% in every applied design",
    record["set covers"].min(),
    "at least 0.90, within two and a half Monte Carlo errors",
    test=lambda least: least >= 0.9 - 2.5 * error,
    control=record["2SLS covers"].min(),
    control_is="the interval of 2SLS",
)
section.claim(
    "The recommended set covers 92% over all the applied designs",
    record["set covers"].mean(),
    "at least 0.92",
    test=lambda share: share >= 0.92,
    control=record["2SLS covers"].mean(),
    control_is="the interval of 2SLS",
)
section.claim(
    "The leading interval covers 88%, or the advice says not to use it",
    record["misled"].max(),
    "at most 0.12 misled, within two and a half Monte Carlo errors",
    test=lambda most: most <= 0.12 + 2.5 * error,
    control=1 - record["2SLS covers"].min(),
    control_is="always leading with 2SLS, and never warning",
)
section.claim(
    "The recommended set is not needlessly wide",
    record["width"].median(),
    "under three times the range of the estimates, in the median design",
    test=lambda ratio: ratio < 3,
    control=3 * record["width"].median(),
    control_is="sets three times as long",
)
if widths > 30:  # a third of some designs' sets are unbounded, so a median of a few is too noisy
    section.claim(
        "In no design is the recommended set needlessly wide",
        record["width"].max(),
        "under four times the range of the estimates",
        test=lambda ratio: ratio < 4,
        control=3 * record["width"].max(),
        control_is="sets three times as long",
    )

# %% [markdown]
# ## The answer, and its limits
#
# Race your own model before you choose an estimator: `ivkit.race(model)`, or `ivkit fit FILE FORMULA --race`. It finds the bias that many
# instruments bring, intervals that are too short, and methods that lean on a misspecified control. To plan a study, race
# `ivkit.calibrate(model, strength=4)`, which shows what a first stage four times as strong would buy.
#
# It cannot tell you whether your instruments are valid, or whether the effect is the same for all. It flatters very weak instruments, and
# scatters when a few rows or clusters decide. Tests that flip signs look better than they are in a world made of flipped signs. And a binary
# regressor is binary no longer in its samples, so a method that needs zeros and ones cannot take part.

# %%
section.results(record)
section.close()
