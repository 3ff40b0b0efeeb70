# %% [markdown]
# # Section 6.1: does a continuum of instruments beat a chosen few?
#
# HFUL, from Hausman, Newey, Woutersen, Chao and Swanson (2012), is the standard estimator for many weak instruments and heteroskedastic
# errors. Its user must decide which functions of the exogenous variables to include. [WCIV](s2_estimators.ipynb) asks for no such choice.
#
# Velasco and Wang test whether that freedom costs precision, on three first stages: one linear, one quadratic and one
# binary. We rerun their Tables 1 to 3.

# %% tags=["parameters"]
seed = 1
reps = 100  # paper: 10_000
sizes = [250]
models = ["M1", "M2", "M3"]
variables = [3, 10, 15]  # q
strengths = [10.0]  # c
phis = [0.0, 0.5]

# %%
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import ivkit
from ivkit.papers import tidy
from ivkit.papers.by_hand import largest_gap, reported
from ivkit.papers.velasco_wang import tables
from ivkit.papers.velasco_wang.designs import PAPER_REPS, Design
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("velasco_wang")

# %% [markdown]
# ## The designs
#
# The paper has $n = 250$ observations on $y = \alpha + \beta Y + \varepsilon$, with $\alpha = \beta = 0$. The $q$
# exogenous variables $X_j$ are standard normal with correlation one half. With the strength $c = 10$, $a = \sqrt{c / (qn)}$ and a
# standard normal $\eta$, the regressor is
#
# $$
# \text{M1: } Y = a \sum_j X_j + \eta, \qquad
# \text{M2: } Y = a \sum_j X_j^2 + \eta, \qquad
# \text{M3: } Y = 1\{a \sum_j X_j + \eta > 0\}.
# $$
#
# The error has unit variance and correlation $0.6$ with $\eta$. When $\phi = 0.5$ part of it is proportional to
# $X_1$, and when $\phi = 0$ it is homoskedastic.
#
# HFUL gets $L$ instruments for each variable: $X_j$ alone
# ($L = 1$), its first four powers ($L = 4$), or those and five copies of $X_j$ that are switched off at random
# ($L = 9$). The tables call these HFUL1, HFUL4 and HFUL9. On a grid of your own, one that has as many instruments as rows is left out.
#
# Here is one sample from M2, with HFUL written out. It is WCIVF's formula with a matrix $P_0$ in place of the distances.
# $P_0$ is the projection on the instruments with its diagonal removed, so that no observation helps to predict its own regressor.
#
# Fourth powers give a few extreme rows most of the first stage, and `hful` can then warn about its standard errors.
# We only check the formulas here, so we silence that warning.

# %% tags=["nbval-check-output"]
sample = Design("M2", q=3)(np.random.default_rng(seed))
n = len(sample.y)

Z = np.column_stack([np.ones(n), *(sample.x**power for power in (1, 2, 3, 4))])
P0 = Z @ np.linalg.pinv(Z)
np.fill_diagonal(P0, 0)
W = np.column_stack([sample.y, np.ones(n), sample.endog])
lam = np.linalg.eigvals(np.linalg.solve(W.T @ W, W.T @ P0 @ W)).real.min()
lam = (lam - (1 - lam) / n) / (1 - (1 - lam) / n)  # Fuller's step
M = W.T @ P0 @ W - lam * W.T @ W
by_hand = np.linalg.solve(M[1:, 1:], M[1:, 0])

with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):
    fit = ivkit.hful(sample.expanded(4))
print(f"HFUL4: {fit.params['endog']:.3f} ({fit.std_errors['endog']:.3f})")
print(f"WCIV:  {ivkit.wciv(sample.model, standardize=False).params['endog']:.3f}")

# %% [markdown]
# HFUL's variance is a sandwich $H^{-1} S H^{-1}$, where $H$ is the matrix that we have just inverted. Let $v$ be the regressors less their
# projection on the residuals $e$. Then $S$ has the usual term, and a second one for the many instruments:
#
# $$S = \sum_j e_j^2\, (P_0 v)_j (P_0 v)_j' + \sum_{j \ne k} P_{0,jk}^2\, (v_j e_j)(v_k e_k)' .$$

# %% tags=["show-input"]
e = sample.y - W[:, 1:] @ by_hand
v = W[:, 1:] - np.outer(e, e @ W[:, 1:]) / (e @ e)
scores, products, bread = (P0 @ v) * e[:, None], v * e[:, None], np.linalg.inv(M[1:, 1:])
usual, many = scores.T @ scores, products.T @ P0**2 @ products
both_terms, first_term = (np.sqrt((bread @ S @ bread)[1, 1]) for S in (usual + many, usual))

section.claim(
    "By hand: the estimate and standard error of hful, largest relative gap from the formula",
    largest_gap([(reported(fit), (by_hand[1], both_terms))]),
    0,
    within=1e-7,
    control=largest_gap([(reported(fit), (by_hand[1], first_term))]),
    control_is="no term for the many instruments",
    kind="addition",
)

# %% [markdown]
# ## One cell of a table
#
# These estimators land very far from the truth often enough that their mean and variance may not exist. So the paper judges them by three
# other numbers. The *median bias* is the median error. The *range* runs from the 5% to the 95% quantile. The *size* is how often a 5% test
# rejects the true slope.
#
# Here they are for WCIV in M1, from a plain loop.


# %%
def three_numbers(design: Design, estimator: Callable, count: int = 100) -> list[float]:
    rng = np.random.default_rng(seed)
    fits = [estimator(design(rng).model) for _ in range(count)]
    slopes, errors = np.transpose([(f.params["endog"], f.std_errors["endog"]) for f in fits])
    low, median, high = np.quantile(slopes, [0.05, 0.5, 0.95])
    return [median, high - low, np.mean(np.abs(slopes) > 1.96 * errors)]


bias, width, size = three_numbers(Design("M1", q=3), partial(ivkit.wciv, standardize=False))
print(f"median bias {bias:.2f}, range {width:.2f}, size {size:.2f}")

# %% [markdown]
# ## What the simulations show
#
# `run_grid` does the same for every estimator and every combination of the parameters at the top, and compares each number that the paper prints. In a long run it fits the
# seven estimators of a sample together, after checking on a few samples that this gives the same numbers.
#
# On the paper's grid, the figure leaves out WCIVF and WMDF, the Fuller variants, which stay close to WCIV and WMD.

# %%
grid = {
    "model": tidy.choices("models", models, ["M1", "M2", "M3"]),
    "n": tidy.counts("sizes", sizes, 10),
    "c": tidy.numbers("strengths", strengths, above=0),
    "phi": tidy.numbers("phis", phis),
    "q": tidy.counts("variables", variables),
}
found = tables.run_grid(section, [1, 2, 3], grid, reps, seed)
section.results(found)
results, as_in_paper = tidy.wide(found), is_papers_grid(section, found, 1, 2, 3)

# %%
if as_in_paper:
    fig, axes = figure(3, 3, height=2.1)
    tables.draw(axes, results[results["phi"] == 0.5], ["WCIV", "WMD", "HFUL1", "HFUL4", "HFUL9"])
    show(
        fig, f"The heteroskedastic designs, {reps:,} replications each. Tests use valid variances."
    )
else:
    show_grid(found, tables.LABELS)

# %%
if as_in_paper:
    spread = results.pivot(index=["model", "phi", "q"], columns="estimator", values="range_05_95")
    relative = spread.div(spread["WCIV"], axis=0)
    wciv = results[results["estimator"] == "WCIV"]
    best_hful = relative[["HFUL1", "HFUL4", "HFUL9"]].min(axis=1)
    linear_in_m2 = results.query("model == 'M2' and estimator == 'HFUL1'")
    say(f"""
    WCIV's median bias never exceeds {wciv["median_bias"].abs().max():.3f}, and its test rejects between
    {wciv["rejection_rate"].min():.1%} and {wciv["rejection_rate"].max():.1%} of the time. Its range is narrower than that of the best of
    the three HFULs, chosen with hindsight, in {(best_hful > 1).sum()} of the {len(spread)} designs; at worst it is {1 / best_hful.min():.2f} times as
    wide.

    Choosing HFUL's instruments badly costs far more. In M2 no linear function of $X$ predicts $Y$, and
    HFUL1's median bias is {linear_in_m2["median_bias"].mean():.2f} on average. In M1 the needless instruments of HFUL9 make its range
    {relative.loc["M1", "HFUL9"].median():.1f} times WCIV's in the median design.

    Do not read the fall in the ranges as a reward for adding variables. Because the $X_j$ are correlated,
    the *concentration parameter* of M1, the first stage's explained sum of squares over its error variance, is $10(q + 1)/2$. So a larger $q$ means stronger instruments.
    [Section 9.2](s9_2_independent_variables.ipynb) removes that help.
    """)

# %% [markdown]
# ## Two variances for HFUL
#
# One set of printed numbers does not follow from the text. With its own instruments in its variance,
# HFUL1 does not reject at the printed rates, nor does HFUL4. They do if the variance is built from the
# projection on the $L = 9$ instruments, while the estimate and residuals stay their own.

# %%
if as_in_paper:
    borrowed = section.cells().query("reading == 'inferred'")
    fig, axes = figure(1, 2, sharex=True, sharey=True)
    panels = {"ours_stated": "Valid variance", "ours": "Variance from the L = 9 projection"}
    for ax, (column, title) in zip(axes, panels.items(), strict=True):
        ax.axline((0, 0), slope=1, color="C7", linewidth=0.8)
        for (name, cells), marker in zip(borrowed.groupby("estimator"), "os", strict=True):
            ax.plot(cells["published"], cells[column], marker, label=name, alpha=0.8)
        ax.set(title=title, xlabel="printed rejection rate")
    axes[0].set_ylabel("our rejection rate")
    axes[0].legend()
    show(fig, "The printed rejection rates of HFUL1 and HFUL4 against ours, under each variance.")

# %%
if as_in_paper:
    gaps = borrowed[["ours_stated", "ours"]].sub(borrowed["published"], axis=0).abs().mean()
    section.departure(
        "the rejection rates of HFUL1 and HFUL4",
        f"""Over the {len(borrowed)} such cells of Tables 1 to 3, the valid variance misses the printed rate by
        {gaps["ours_stated"]:.3f} on average, and a variance built from the $L = 9$ projection by {gaps["ours"]:.3f}. We infer that the
        tables used the second. If so, HFUL1's very low rates in M1 and M3 and its very high ones in M2 come from that
        variance and not from the estimator. `ivkit.hful` always uses the valid one; the scorecard holds both.""",
        confidence="high",
        kind="convention",
    )
section.departure(
    "details of the simulations that the text leaves open",
    r"""We take $\eta$ as standard normal, leave $X$ unstandardised, give WMD the sandwich variance with the
    instrument $(K - \lambda I)[1, Y]$, and draw each of HFUL9's dummies once per observation, for all $q$ variables
    together. The tables agree with these choices, but say little about the second and the last. Cells that rest on WMD's variance or on the
    dummies are left out of the strict total; the first two are what the text would mean by default.""",
    confidence="moderate",
    kind="choice",
)

# %% [markdown]
# ## The tables, cell by cell
#
# Our numbers and the printed ones both come from random draws, so they cannot agree exactly. A cell *matches* if the gap is within 3.5
# standard errors of that randomness, plus the printed rounding.

# %%
section.show_agreement()
section.show_table(1, "Table 1: the linear first stage M1.", fold=True)
section.show_table(2, "Table 2: the quadratic first stage M2.", fold=True)
section.show_table(3, "Table 3: the binary regressor M3.", fold=True)
untested = round(results["untested"].sum() * reps)
if untested:
    say(f"""
    In {untested:,} of {len(results) * reps:,} fits there was no standard error, as when a variance estimate is negative. Their estimates count in
    the medians and ranges, and not in the rejection rates.
    """)
else:
    say(
        f"All {len(results) * reps:,} fits gave a standard error, and count in the rejection rates."
    )

# %% [markdown]
# ## The answer, and its limits
#
# In the paper's designs, using all functions of $X$ costs little when a linear first stage would have been right,
# and gains much when it would have been wrong.
#
# But the designs suit WCIV: every variable is relevant, all
# share one scale, and they push the regressor the same way. [Choosing an estimator](../guide/choosing_an_estimator.ipynb)
# tries designs that are less kind.
#
# ### Exercise: make the variables independent
#
# Take M1 with $q = 10$, and remove the correlation between the $X_j$ with `x="independent"`. The first-stage coefficients do not change.
# Predict what happens to WCIV's range.

# %% [markdown] tags=["solution"]
# The variance of $\sum_j X_j$ falls from $q(q + 1)/2$ to $q$, so the concentration parameter falls from 55 to 10. The range should grow by at
# least $\sqrt{5.5} \approx 2.3$, and by more because the distances now follow ten directions and not mainly one.

# %% tags=["solution"]
for x in ("correlated", "independent"):
    width = three_numbers(Design("M1", q=10, x=x), partial(ivkit.wciv, standardize=False))[1]
    say(f"With {x} variables the range is {width:.2f}.")

# %%
floor = 0.98 if reps >= PAPER_REPS else 0.95
section.close(floor=floor if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# This setup keeps the strength at ten. How weak can a quadratic first stage get before WCIV's test loses its size?
#
# ```sh
# ivkit sweep velasco_wang/s6_1_setup_1 --grid strengths=0.5,1,2,5 -p models M2 -p variables 3 -p phis 0.5 -p reps 2000
# ```
