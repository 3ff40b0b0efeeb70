# %% [markdown]
# # Section 5.1: how do the estimators fare when identification is fragile?
#
# Table 1 returns to the example of [Section 2](s2_identification.ipynb), $Y = \theta_o^2 X + \theta_o X^2 + \epsilon$ with
# $\theta_o = 5/4$. The optimal instrument identifies $\theta_o$ when $X \sim N(0, 1)$ and fails to when
# $X \sim N(1, 1)$. Four estimators compete: nonlinear least squares (NLS), Domínguez and Lobato's
# (DL), the Fourier estimator with $K = 5$, and IV with the optimal instrument (OPIV).
#
# The paper minimises each objective by BFGS, a standard search that walks downhill to a nearby minimum. It starts from three
# random values and keeps the lowest end point. It reports
# the bias, standard deviation and mean squared error (MSE) at sample sizes $T$.
#
# We do the same, and also find
# the global minimum exactly, to separate what belongs to an estimator from what belongs to the search.

# %% tags=["parameters"]
seed = 1
reps = 2000  # paper: 5000
sizes = [50, 100, 200]
means = [0.0, 1.0]  # of X

# %%
from functools import partial

import numpy as np
import pandas as pd

import ivkit
from ivkit.papers import published, tidy
from ivkit.papers.hsu_kuan import as_printed, designs, objectives, tables, theory
from ivkit.papers.hsu_kuan.tables import EXACT, LABELS, PAPER_REPS, SEARCH, mse
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("hsu_kuan")

# %% [markdown]
# ## One replication, plainly
#
# Draw a sample and three starts, and search. `ivkit.fourier` reports every minimum that it reaches.

# %% tags=["show-input"]
rng = np.random.default_rng(seed)
sample = designs.exogenous(rng, 100, x_mean=1)
searched = ivkit.fourier(sample.residual, sample.x, rng.standard_normal(3), standardize=False)
show(searched.details["minima"], "Where the three searches ended.")

# %% [markdown]
# ## A shortcut, which also finds the global minimum
#
# The residual is $y_t - x_t^2\,\theta - x_t\,\theta^2$. So each moment is a quadratic in $\theta$, and a sum of squared moments is
# a quartic. Its global minimum is the best real root of its derivative, a cubic.
#
# The tables reduce each sample to that quartic's five coefficients, and then run the search on thousands of quartics at once.
#
# OPIV is the exception. It squares a cubic, so each real root is a global minimum and only the search can choose.

# %%
moments = sample.powers() @ theory.basis(5)(sample.x) / 100  # coefficients on 1, θ and θ²
quartic = sum(np.polynomial.Polynomial(column) ** 2 for column in moments.T)
exact = min(quartic.deriv().roots().real, key=quartic)

fit = ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], standardize=False)
assert np.isclose(exact, fit.params["theta"])
assert np.isclose(exact, objectives.global_minimum(quartic.coef))

# %% tags=["nbval-check-output"]
print("Local minima:", fit.details["minima"]["theta"].round(3).tolist())

# %% [markdown]
# ## Table 1

# %%
sizes = tidy.counts("sizes", sizes, tables.FEWEST_ROWS)
estimators = ["nls", "dl", "fourier", "opiv"]
studies = {
    (x_mean, nobs): tables.run(
        partial(designs.exogenous, x_mean=x_mean), nobs, estimators, reps, (seed, 1, x_mean, nobs)
    )
    for x_mean in tidy.numbers("means", means)
    for nobs in sizes
}

# %%
TIED = "Every root of OPIV's moment is a global minimum, so the value depends on the optimiser."
frames = []
for (x_mean, nobs), errors in studies.items():
    design = f"T={nobs};x_mean={x_mean}"
    in_table = design in section.designs(1)
    frames.append(tables.results({"n": nobs, "x_mean": x_mean}, errors, in_table))
    if in_table:
        for *key, ours, exact in tables.cells(design, errors):
            note = TIED if key[1] == "opiv" else ""
            section.cell(
                1, *key, ours, paper_reps=PAPER_REPS, choice=tables.choice(exact), note=note
            )
results = pd.concat(frames, ignore_index=True)
section.results(results)
as_in_paper = is_papers_grid(section, results, 1)

# %%
if not as_in_paper:
    show_grid(results, tables.STATISTICS)
section.show_table(
    1,
    "Table 1 under the paper's three-start search, with our choice of starts. SE is the standard deviation across samples.",
    fold=True,
    in_rows="K",
)
section.show_agreement(1)
if as_in_paper:
    matches = section.cells(1).assign(ok=lambda cells: cells["verdict"] == "match")
    opiv, rest = (
        matches.loc[(matches["estimator"] == "opiv") == flag, "ok"] for flag in (True, False)
    )
    section.departure(
        "The starting values and the optimiser",
        f"""The paper's simulations draw three starting values without saying from what, and search by
        the BFGS routine of GAUSS. We draw them
        from N(0, 1), which of the laws that we tried fits the tables best, and use a plain BFGS with backtracking, in all five
        tables. A cell is marked as resting on that choice if any of its searches missed the global minimum.
        The search matches {rest.sum()} of the {len(rest)} cells of least squares, Domínguez–Lobato and
        Fourier in Table 1, but {opiv.sum()} of the {len(opiv)} for IV with the optimal instrument (OPIV). Which of its roots or flat spots OPIV reports depends on each
        step that the optimiser takes, and we cannot reproduce GAUSS's steps.""",
        confidence="moderate",
        kind="choice",
    )

# %% [markdown]
# ## The estimator or the search?
#
# Something in the paper's table is odd. With $X \sim N(1, 1)$ the printed standard deviations of NLS, DL and
# Fourier fall by less than half as $T$ quadruples, although all three converge at the rate $\sqrt{T}$. The draws of that design show why.
# A grid without it shows one of its own designs.

# %%
fig, axes = figure(1, 4, height=2.6, sharex=True, sharey=True)
shown = (1, 100) if (1, 100) in studies else max(studies)
errors = studies[shown]
every = designs.THETA + np.concatenate([*errors[SEARCH].values(), *errors[EXACT].values()])
bins = np.linspace(-4.5, 2, 53) if as_in_paper else np.histogram_bin_edges(every, 52)
for ax, name in zip(axes, estimators, strict=True):
    ax.hist(designs.THETA + errors[SEARCH][name], bins, color="C1", log=True, label=SEARCH)
    if name in errors[EXACT]:
        ax.hist(
            designs.THETA + errors[EXACT][name],
            bins,
            histtype="step",
            color="C0",
            linewidth=1.5,
            label=EXACT,
        )
    ax.set(title=LABELS[name], xlabel="estimate")
axes[0].set_ylabel("samples (log scale)")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(
    fig,
    f"X ~ N({shown[0]}, 1), T = {shown[1]}. Bars outside the outline are searches that ended in a false minimum. OPIV has no one global minimum to outline.",
)
spreads = tables.side_by_side(studies, ["mean of X", "T"], np.std)
show(spreads, "Standard deviations under the two ways of minimising, on the same samples.")

# %%
statements = {
    "NLS has a smaller MSE than DL and Fourier": lambda e: (
        mse(e["nls"]) < min(mse(e["dl"]), mse(e["fourier"]))
    ),
    "Fourier has a smaller MSE than DL": lambda e: mse(e["fourier"]) < mse(e["dl"]),
}
counts = tables.survival(studies, statements)
show(
    counts,
    f"In how many of the {len(studies)} designs each comparison holds. Of its own designs, the paper claims the second for all but X ~ N(0, 1) at T = 200.",
)
if as_in_paper:
    section.claim(
        "Section 5.1: with X ~ N(1, 1), OPIV does not converge (MSE at T = 200 over T = 50)",
        mse(studies[1, 200][SEARCH]["opiv"]) / mse(studies[1, 50][SEARCH]["opiv"]),
        "above 0.7",
        test=lambda ratio: ratio > 0.7,
        control=mse(studies[1, 200][EXACT]["fourier"]) / mse(studies[1, 50][EXACT]["fourier"]),
        control_is="Fourier at its global minimum",
    )
    printed = published("hsu_kuan").loc[("1", "T=100;x_mean=1;K=5", "fourier", "se"), "value"]
    worst = sum(
        max(e[SEARCH], key=lambda name: mse(e[SEARCH][name])) == "opiv" for e in studies.values()
    )
    say(f"""
        ## The answer

        The ranking survives, and the magnitudes do not. OPIV is the worst in {worst} of {len(studies)}
        designs. At the global minimum NLS, which is efficient here, is the best in {counts.iloc[0, 1]}, and
        Fourier beats DL in {counts.iloc[1, 1]}.

        But the printed standard deviation of {printed:.3f} for
        Fourier, at T = 100 with X ~ N(1, 1), appears to measure mostly the search. Ours is
        {spreads.loc[(1, 100), (SEARCH, "Fourier")]:.3f}; it comes from the
        {tables.strays(errors, "fourier").mean():.1%} of samples in which all three starts miss, and the
        estimator itself has {spreads.loc[(1, 100), (EXACT, "Fourier")]:.3f}. Because so few draws drive
        them, these cells have large Monte Carlo errors, and a match is a loose one.
    """)
section.close(floor=0.65 if as_in_paper else 0)

# %% [markdown]
# ### Exercise 1: better starts
#
# With $X \sim N(1, 1)$ the false minimum lies near $-3$. Predict which misses the global minimum less often: ten starts from
# $N(0, 1)$, or three from the wider $N(0, 9)$. Then count the misses for Fourier at $T = 100$.

# %% [markdown] tags=["solution"]
# A search misses only if every start does, so the share falls geometrically in their number. A wider law
# helps only if the true basin is far from the centre. Here it contains the centre, and wider starts fall in the false basin more often.

# %% tags=["solution"]
rng = np.random.default_rng((seed, 1))
batch = designs.exogenous(rng, (2000, 100), x_mean=1)
quartics = objectives.fourier(batch, theory.basis(5)(batch.x))
lowest, misses = objectives.global_minimum(quartics), {}
for count, sd in [(3, 1), (10, 1), (3, 3)]:
    ends = as_printed.best_of_starts(quartics, rng.normal(0, sd, (len(quartics), count)))
    misses[f"{count} from N(0, {sd**2})"] = 100 * np.mean(np.abs(ends - lowest) > 0.1)
show(
    pd.DataFrame(misses, ["missed, %"]), "How often the search misses the global minimum.", digits=2
)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper takes two means of $X$. As the mean moves from one to the other and beyond, where does the optimal instrument begin to fail?
#
# ```sh
# ivkit sweep hsu_kuan/s5_1_exogenous --grid means=0,0.25,0.5,0.75,1,2 -p sizes 200
# ```
