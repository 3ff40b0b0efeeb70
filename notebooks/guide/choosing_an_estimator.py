# %% [markdown]
# # Which estimator should I use?
#
# Each paper in this book tests its estimator on designs of its own, where it does well. None tests it on the others' designs. This
# notebook does: it runs the linear estimators of all of them on each paper's home ground, and then on five designs that
# favour nobody. Every estimator gets its default options, as a user would give it. Two more take part: Kolesár's `ujive`,
# and [`hybrid`](hybrid.ipynb), which is ours, rests on simulation and has no proof. We built it from the failures that this race
# showed, so every design here is its home ground.
#
# **First count your instruments.** Eight of these nine designs have ten or more, all weak. Most published studies have one to four, and
# on [their designs](real_studies.ipynb) the papers' estimators seldom beat 2SLS and often lose to it. With so few, use `tsls` and
# report the set that `analyze` recommends. To see which case is yours:
#
# ```sh
# ivkit fit wages.csv "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]" --race
# ```
#
# ```python
# formula = "lwage ~ exper + C(region) + [educ ~ nearc2 + nearc4]"
# ivkit.race(ivkit.Model.from_formula(formula, ivkit.data.read("wages.csv")))
# ```
#
# `C(region)` makes a dummy for each region. Without `C()`, a column of codes enters as one number.

# %% tags=["parameters"]
seed = 1
reps = 40  # paper: 500

# %%
import warnings
from functools import partial

import numpy as np
import pandas as pd

import ivkit
from ivkit.workbook import Section, figure, say, show

section = Section("guide")
warnings.simplefilter("ignore", ivkit.IVWarning)  # the designs are meant to be hard

# %% [markdown]
# ## The designs
#
# Four come from the papers. Velasco and Wang's have ten correlated variables and a linear or a quadratic first stage. Cho and
# Phillips's has a hundred equally weak instruments. Kuersteiner and Okui's has thirty, with the strongest first.
#
# The other five start from one plain design, with 400 rows, 30 instruments of declining strength, a concentration parameter of
# 60 and an error correlation of 0.6. Each changes one thing, except that the last also cuts the instruments to three.


# %%
def plain(rng: np.random.Generator, change: str) -> ivkit.Model:
    n, k = 400, 3 if change == "misspecified control" else 30
    z = rng.standard_normal((n, k))
    w, v, noise = rng.standard_normal((3, n))
    pi = (1 - np.arange(k) / k) ** 4
    u, control = 0.6 * v + 0.8 * noise, None
    if change == "mixed signs":
        pi *= (-1) ** np.arange(k)
    if change == "shuffled order":
        pi = rng.permutation(pi)
    if change == "irrelevant instruments":  # only the last three matter
        pi = 1.0 * (np.arange(k) >= k - 3)
    if change == "heteroskedastic":  # rows of high leverage have noisier errors
        spread = np.exp(0.5 * w - 0.25)
        z, u = z * spread[:, None], 0.6 * v + 0.8 * noise * spread
    x = z @ pi * np.sqrt(60 / n / (pi @ pi)) + v
    if change == "misspecified control":  # w belongs squared too; z is still valid
        x, u, control = x + w**2, u + w**2, w
    return ivkit.Model(u, x, z, control)


# %%
changes = [
    "mixed signs",
    "shuffled order",
    "irrelevant instruments",
    "heteroskedastic",
    "misspecified control",
]
velasco_wang = partial(ivkit.designs.velasco_wang, instruments=10, heteroskedasticity=0.5)
designs = {
    "VW linear": velasco_wang("M1"),
    "VW quadratic": velasco_wang("M2"),
    "Cho-Phillips": ivkit.designs.cho_phillips(n=200, instruments=100),
    "Kuersteiner-Okui": ivkit.designs.kuersteiner_okui("b", n=1000, instruments=30),
    **{change: ivkit.designs.Design(partial(plain, change=change), 0) for change in changes},
}
names = ["ols", "tsls", "liml", "fuller", "b2sls", "jive", "ujive", "hful", "wciv", "wcivf"]
names += ["hybrid", "wmdf", "model_average", "wid_2sls", "wid_bc_2sls"]
estimators = {name: getattr(ivkit, name) for name in names}
estimators["pwid_2sls"] = partial(ivkit.pwid_2sls, permutations=200)

# %% [markdown]
# | estimator | what it does |
# |---|---|
# | `ols`, `tsls` | The baselines: least squares, and two-stage least squares. |
# | `liml`, `fuller`, `b2sls` | Take from 2SLS the bias that many instruments cause, if errors are homoskedastic. |
# | `jive`, `ujive` | Predict each row's regressor from the other rows. `ujive` also allows many controls. |
# | `hful` | Fuller's estimator without each row's own term, so that it allows heteroskedasticity. |
# | `wciv`, `wcivf` | Velasco and Wang's: use every function of the exogenous variables at once. The second adds Fuller's correction. |
# | `wmdf` | Its forerunner, with a Gaussian kernel. |
# | `hybrid` | Ours: HFUL, plus a kernel for what is curved in the instruments. |
# | `model_average` | Kuersteiner and Okui's: averages first stages with more and more instruments, in the order given. |
# | `wid_2sls`, `pwid_2sls`, `wid_bc_2sls` | Cho and Phillips's: weight the moments by a fixed kernel. The second averages over orders of the instruments, and the third corrects the bias. |
#
# `gmm` and `cue` weight the moments by their estimated covariance. They pay with few strong instruments, which is not the case here.

# %% [markdown]
# Here is one sample with mixed signs, where the truth is zero.

# %% tags=["nbval-check-output"]
sample = plain(np.random.default_rng(seed), "mixed signs")
for name in ("tsls", "hful", "wciv"):
    fit = estimators[name](sample)
    print(f"{name:5} {fit.params['endog']:6.2f} ({fit.std_errors['endog']:.2f})")

# %% [markdown]
# ## Bias, spread and coverage

# %%
studies = {
    name: ivkit.simulate(design, estimators, reps, (seed, name)) for name, design in designs.items()
}
summary = pd.concat({name: study.summary() for name, study in studies.items()}, names=["design"])


# %%
def table(column: str) -> pd.DataFrame:
    return summary[column].unstack("design").loc[list(estimators), list(designs)]


def heat(values: pd.DataFrame, badness: pd.DataFrame, caption: str, digits: int = 2) -> None:
    fig, ax = figure(height=4.7)
    ax.imshow(badness, cmap="Oranges", vmin=0, vmax=1.6, aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        ax.text(
            j,
            i,
            f"{value:.{digits}f}" if abs(value) < 100 else ">100",
            ha="center",
            va="center",
            fontsize=8,
        )
    labels = [
        name.replace(" ", "\n").replace("-", "-\n").replace("heterosk", "hetero-\nsk")
        for name in values
    ]
    ax.set(
        xticks=range(len(labels)),
        xticklabels=labels,
        yticks=range(len(values)),
        yticklabels=values.index,
    )
    ax.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=8)
    ax.axvline(3.5, color="white", linewidth=5)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    show(fig, caption)


bias = table("median_bias") / table("median_bias").loc["ols"]
spread = table("range_05_95") / table("range_05_95").loc["hful"]
coverage = table("coverage")
bias, spread, coverage = (frame.drop("ols") for frame in (bias, spread, coverage))
heat(
    bias,
    bias.abs().clip(upper=1),
    "Median bias, as a share of that of OLS. In all three figures darker is worse. VW is Velasco and Wang.",
)
heat(spread, (np.log(spread) / np.log(5)).clip(0, 1), "The 5%-95% range, relative to HFUL's.")
heat(coverage, ((0.95 - coverage) / 0.5).clip(0, 1), "Coverage of 95% intervals.")
say(f"""
With {reps:,} replications a coverage near 95% has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / reps):.3f}, and a range one of about
{(summary["range_05_95_se"] / summary["range_05_95"]).median():.0%}. Of {len(summary) * reps:,} fits, {summary["failed"].sum()} failed and {summary["untested"].sum()} had no standard error.
""")
show(
    summary[
        [
            "median_bias",
            "median_bias_se",
            "range_05_95",
            "range_05_95_se",
            "rejection_rate",
            "rejection_rate_se",
        ]
    ],
    "Every number, with its Monte Carlo error.",
    fold=True,
)
section.results(summary)

# %% [markdown]
# ## Worst cases
#
# A user does not know which design is theirs. So we rank the estimators by their worst bias. The quadratic design is left out
# of the ranking, and has a column of its own: there the linear instruments are irrelevant, and all who rely on them fail alike.

# %%
linear = [name for name in designs if name != "VW quadratic"]
worst = pd.DataFrame(
    {
        "lowest coverage": coverage[linear].min(axis=1),
        "in the design": coverage[linear].idxmin(axis=1),
        "largest bias": bias[linear].abs().max(axis=1),
        "widest range": spread[linear].max(axis=1),
        "narrowest range": spread[linear].min(axis=1),
        "bias if quadratic": bias["VW quadratic"].abs(),
    }
).sort_values("largest bias")
show(worst, "Each estimator over the eight designs with a linear first stage.", digits=2)
overall = bias.abs().max(axis=1).sort_values()
widths = spread.loc["hybrid"] / spread.loc[["hful", "wcivf"]].min()
say(f"""
Over all nine designs, the smallest worst-case bias is that of `{overall.index[0]}`, at {overall.iloc[0]:.0%} of that of OLS. Next comes
`{overall.index[1]}`, at {overall.iloc[1]:.0%}.{" With so few replications, only large gaps mean anything." * (reps < 200)}
""")

# %% [markdown]
# ## The answer, and its limits
#
# With a few instruments, stay with 2SLS, as the [real studies](real_studies.ipynb) show. With many weak ones:

# %%
say(f"""
1. **Start with `hful`.** Its bias is at most {worst.loc["hful", "largest bias"]:.0%} of that of OLS and its coverage at least {worst.loc["hful", "lowest coverage"]:.0%}, whatever the signs,
   order or variances. Conventional 2SLS intervals cover as little as {worst.loc["tsls", "lowest coverage"]:.0%}. Report the set that `analyze` recommends beside it.
2. **If the first stage may be curved, put `hybrid` beside it.** In the quadratic design its bias is {bias.loc["hybrid", "VW quadratic"]:.0%} of that of OLS, against
   {bias.loc["hful", "VW quadratic"]:.0%} for HFUL. In all nine it is at most {overall["hybrid"]:.0%}, with a range at most {widths.max():.2f} times the better of HFUL's and WCIVF's, and a
   coverage of at least {coverage.loc["hybrid"].min():.1%} ({coverage.loc["hybrid"].idxmin()}). But it is ours, has no proof, and needs every function of the instruments to
   be valid. [Its own notebook](hybrid.ipynb) shows where it loses, and `hybrid_ar` gives a set that allows weak instruments.
3. **For a curved first stage and a published theory, use `wcivf`.** In the quadratic design its bias is {bias.loc["wcivf", "VW quadratic"]:.0%}, and unlike `hybrid` it
   sees curvature that involves the controls. It has two weak spots. With a square missing from the controls its
   bias is {bias.loc["wcivf", "misspecified control"]:.0%} of that of OLS. And with many variables and heteroskedasticity tied to leverage it overshoots as LIML does:
   {bias.loc["wcivf", "heteroskedastic"]:.0%} against {bias.loc["liml", "heteroskedastic"]:.0%}. Its theory lets the sample grow, but not the number of variables.
   On real designs, which have many controls, it loses to 2SLS more often than it gains.
4. **If effects differ between people, as in [judge designs](judge_designs.ipynb), use `ujive`,** whose default variance allows for that,
   and the set of `ujive_score`. With a linear first stage its
   bias is at most {worst.loc["ujive", "largest bias"]:.0%}, against {worst.loc["jive", "largest bias"]:.0%} for `jive`, and it covers at least {worst.loc["ujive", "lowest coverage"]:.0%}. Where the effect is constant, as here, it pays with a
   range of {worst.loc["ujive", "narrowest range"]:.1f} to {worst.loc["ujive", "widest range"]:.1f} times HFUL's.
5. **`model_average` gains little over HFUL here, and only with a good order.** With the strongest first, its range is {spread.loc["model_average", "Kuersteiner-Okui"]:.2f} times
   HFUL's; shuffled, {spread.loc["model_average", "shuffled order"]:.2f}. Its intervals ignore the choice of weights, yet here they cover at least {worst.loc["model_average", "lowest coverage"]:.0%}.
6. **If you know every instrument's sign, `pwid_2sls` and `wid_2sls` accept more instruments than rows.** With fewer, as here, they
   give up something: on their own design the range of `pwid_2sls` is {spread.loc["pwid_2sls", "Cho-Phillips"]:.2f} times HFUL's, and with mixed signs it is {spread.loc["pwid_2sls", "mixed signs"]:.1f} times,
   with a bias of {bias.loc["pwid_2sls", "mixed signs"]:.0%}.
7. **Avoid `wmdf` with many variables.** Its bias reaches {worst.loc["wmdf", "largest bias"]:.0%} of that of OLS.
""")

# %% [markdown]
# All nine designs have one endogenous regressor, independent rows, valid instruments and enough joint strength for estimation to
# make sense. With clustered data pass `cov="clustered"`, which the first four recommendations all accept. No choice of estimator rescues an
# invalid instrument. To try your own design, [race it](your_design.ipynb).

# %%
section.close()
