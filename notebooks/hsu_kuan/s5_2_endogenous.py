# %% [markdown]
# # Section 5.2: do smooth instruments beat indicators?
#
# Now the regressor is endogenous, which is what these estimators are for:
#
# $$Y = \theta_o^2 Z + \theta_o Z^2 + \epsilon, \qquad Z = X + \nu,$$
#
# where $X$, $\epsilon$ and $\nu$ are standard normal, $X$ is independent of the others, and $\epsilon$ and
# $\nu$ have correlation $\rho$.
#
# Nonlinear least squares (NLS) is inconsistent. Domínguez and Lobato's
# estimator (DL), built on indicators, and the smooth [Fourier estimator](s2_identification.ipynb) are both
# consistent, and Table 2 finds the second far more
# precise. We reproduce it and ask where the gain comes from.

# %% tags=["parameters"]
seed = 1
reps = 500  # paper: 5000
sizes = [50, 100, 200]
rhos = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9]

# %%
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ivkit
from ivkit.papers import published, tidy
from ivkit.papers.hsu_kuan import designs, objectives, tables, theory
from ivkit.papers.hsu_kuan.tables import EXACT, LABELS, PAPER_REPS, SEARCH, mse
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("hsu_kuan")

# %% [markdown]
# ## Each estimator is IV with one instrument
#
# Both minimise a quadratic form $h'Wh$ in the $T$ residuals $h$. It has the first-order condition $h'WD = 0$, where $D$ is the slope of the residual.
# So the estimator is IV with the instrument $F = WD$, a smoothed version of $D$. It is precise to the
# extent that $F$ resembles the optimal instrument $E[D \mid X]$.

# %%
sample = designs.endogenous(np.random.default_rng(seed), 500, rho=0.5)
Z, B = theory.basis(5)(sample.x), (sample.x[:, None] <= sample.x).astype(float)
fits = {
    "dl": (ivkit.dominguez_lobato(sample.residual, sample.x, [-4, 0, 4]), B),
    "fourier": (ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], standardize=False), Z),
}
for fit, columns in fits.values():
    theta = fit.params["theta"]
    F = columns @ (columns.T @ sample.derivative(theta))
    assert abs(F @ sample.residual(theta) / (F @ sample.derivative(theta))) < 1e-6

# %% [markdown]
# In the population, with unit error variance, $\sqrt{T}$ times the standard deviation of such an
# estimator is $\sqrt{E[F^2]} / |E[FD]|$.

# %% tags=["nbval-check-output"]
x = np.linspace(-6, 6, 1201)
mass = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
optimal, columns = x**2 + 2.5 * x + 1, theory.basis(5)(x)
implied = {
    "optimal": optimal,
    "DL": (mass * (mass * optimal).cumsum())[::-1].cumsum()[::-1],
    "Fourier": columns @ (columns.T @ (mass * optimal)),
}
limits = {name: np.sqrt(mass @ F**2) / (mass @ (F * optimal)) for name, F in implied.items()}
print(", ".join(f"{name} {sd:.2f}" for name, sd in limits.items()))

# %%
fig, ax = figure(height=2.7)
for (name, F), colour in zip(implied.items(), ("C6", "C1", "C2"), strict=True):
    ax.plot(x, F / np.sqrt(mass @ F**2), color=colour, label=name)
ax.set(xlim=(-3, 3), ylim=(-0.5, 5), xlabel="x", ylabel="instrument, scaled to unit size")
ax.legend()
show(
    fig,
    "The instrument that each estimator implies. The information lies at large x, where the Fourier instrument rises and DL's falls to zero.",
)

# %% [markdown]
# ## Table 2
#
# As in [Section 5.1](s5_1_exogenous.ipynb), which builds one replication by hand, each objective is searched from three random
# starts and also minimised exactly.

# %%
sizes = tidy.counts("sizes", sizes, tables.FEWEST_ROWS)
rhos = sorted(tidy.numbers("rhos", rhos, above=-1, below=1))
estimators = ["nls", "dl", "fourier"]
studies = {
    (rho, nobs): tables.run(
        partial(designs.endogenous, rho=rho), nobs, estimators, reps, (seed, 2, rho, nobs)
    )
    for rho in rhos
    for nobs in sizes
}

# %%
frames = []
for (rho, nobs), errors in studies.items():
    design = f"T={nobs};rho={rho}"
    in_table = design in section.designs(2)
    frames.append(tables.results({"n": nobs, "rho": rho}, errors, in_table))
    if in_table:
        for *cell, exact in tables.cells(design, errors):
            section.cell(2, *cell, paper_reps=PAPER_REPS, choice=tables.choice(exact))
results = pd.concat(frames, ignore_index=True)
section.results(results)
as_in_paper = is_papers_grid(section, results, 2)

# %%
if not as_in_paper:
    show_grid(results, tables.STATISTICS)
section.show_table(
    2,
    "Table 2 under the paper's three-start search, with our choice of starts. SE is the standard deviation across samples.",
    fold=True,
    in_rows="K",
)
section.show_agreement(2)

if as_in_paper:
    printed = published("hsu_kuan").loc[("2", "T=50;rho=0.9;K=5", "fourier", "mse"), "value"]
    ours = mse(studies[0.9, 50][EXACT]["fourier"])
    lost = np.concatenate(
        [e[SEARCH]["fourier"][tables.strays(e, "fourier")] for e in studies.values()]
    )
    say(f"""
        One printed entry stands out: the Fourier mean squared error (MSE) of {printed} at ρ = 0.9 and T = 50, where the global
        minimum gives {ours:.4f}. A single draw among {PAPER_REPS:,} at a distance of
        {np.sqrt(PAPER_REPS * max(printed - ours, 0)):.1f} from the truth would account for it.
        After a pilot run had missed that MSE and its standard deviation, we set both aside. Judged like the rest,
        {(~section.cells(2).query("verdict == 'noise'")["agrees"]).sum()} of these cells would differ in this run. Our own Fourier searches missed the global minimum in {len(lost)}
        of {reps * len(studies):,} samples{f", ending about {np.median(np.abs(lost)):.1f} from the truth" if len(lost) else ""}.
    """)

# %%
rmse = tables.side_by_side(studies, ["ρ", "T"], theory.rms)
fig, axes = figure(1, len(sizes), height=2.7, sharey=True, squeeze=False)
axes = axes[0]
for ax, nobs in zip(axes, sizes, strict=True):
    for colour, name in zip(("C0", "C1", "C2"), map(LABELS.get, estimators), strict=True):
        ax.plot(rmse.xs(nobs, level="T")[EXACT, name], "_-", color=colour, label=name)
        ax.plot(rmse.xs(nobs, level="T")[SEARCH, name], "o", color=colour)
    ax.set(title=f"T = {nobs}", xlabel="ρ")
axes[0].set(ylabel="root mean squared error", ylim=(0, None))
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "Lines are the global minimum and dots the three-start search. A dot off its line is the work of a stray search or two.",
)
show(rmse, "The same root mean squared errors as a table.", digits=4, fold=True)
statements = {
    "Fourier has a smaller MSE than DL": lambda e: mse(e["fourier"]) < mse(e["dl"]),
    "Fourier has less bias than NLS": lambda e: abs(e["fourier"].mean()) < abs(e["nls"].mean()),
    "Fourier has a smaller MSE than NLS": lambda e: mse(e["fourier"]) < mse(e["nls"]),
}
counts = tables.survival(studies, statements)
show(
    counts,
    f"In how many of the {len(studies)} designs each comparison holds. The paper claims the last only where ρ is not small.",
)
if as_in_paper:
    exact = rmse[EXACT]
    section.claim(
        "Section 5.2: Fourier beats DL in every design (largest ratio of RMSEs at the global minimum)",
        (exact["Fourier"] / exact["DL"]).max(),
        "below 1",
        test=lambda ratio: ratio < 1,
        control=(exact["NLS"] / exact["DL"]).max(),
        control_is="NLS against DL",
    )

# %% [markdown]
# ## The gain depends on how X is coded
#
# Any one-to-one map of $X$ gives the same conditional restriction, but not the same estimator. The
# Fourier instrument leans towards large $x$ and DL's towards small $x$. So we replace $X$ by $-X$, and
# also shift and shrink it before the logistic map, at $\rho = 0.5$ and $T = 200$.


# %%
def recoded(rng: np.random.Generator, size: int) -> dict:
    sample, errors = designs.endogenous(rng, (size, 200), rho=0.5), {}
    for label, x in {
        "X": sample.x,
        "−X": -sample.x,
        "X + 5": sample.x + 5,
        "X / 10": sample.x / 10,
    }.items():
        fourier = objectives.fourier(sample, theory.basis(5)(x))
        dl = objectives.dominguez_lobato(sample._replace(x=expit(x)))
        errors[label] = objectives.global_minimum(np.stack([fourier, dl], axis=1)) - designs.THETA
    return errors


found = designs.in_batches(recoded, reps, (seed, "coding"), tables.BATCH)
coding = pd.DataFrame({label: e.std(axis=0) for label, e in found.items()}, ["Fourier", "DL"])

# %%
show(coding, "Standard deviations when the same information is coded in four ways.", digits=4)
section.departure(
    "Conditioning variables are standardised by default",
    f"""The paper applies the logistic map to the conditioning variable X as it comes. The Fourier
    estimator then depends on units: in the design of Section 5.2 its standard deviation is {coding.loc["Fourier", "X"]:.3f} with X, {coding.loc["Fourier", "X + 5"]:.3f}
    with X + 5 and {coding.loc["Fourier", "X / 10"]:.3f} with X / 10. `ivkit.fourier` standardises first
    unless `standardize=False`, as in our replications of the paper's tables.""",
    confidence="certain",
    kind="addition",
)
if as_in_paper:
    say(f"""
        ## The answer

        In this design, yes, and the search has nothing to do with it. At the global minimum Fourier beats
        DL in {counts.iloc[0, 1]} of {len(studies)} designs, in line with limiting standard deviations of
        {limits["Fourier"]:.2f} and {limits["DL"]:.2f}. It beats NLS in {counts.iloc[2, 1]}, those in which
        the bias of NLS outweighs its smaller variance.

        The lesson is narrower than "smooth beats discrete", though. The design puts its information where
        the exponential puts its weight. Change the sign of X, and Fourier has a standard deviation of
        {coding.loc["Fourier", "−X"]:.3f} against DL's {coding.loc["DL", "−X"]:.3f}. Standardising does not
        remove this dependence on the sign; [the efficient step](s4_efficient.ipynb) should, in large
        samples, since it tends to the optimal instrument under either sign.
    """)
section.close(floor=0.95 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The paper stops at 200 rows. With mild endogeneity, how many does it take for the Fourier estimator to overtake least squares?
#
# ```sh
# ivkit sweep hsu_kuan/s5_2_endogenous --grid sizes=100,400,1600,6400 -p rhos 0.1
# ```
