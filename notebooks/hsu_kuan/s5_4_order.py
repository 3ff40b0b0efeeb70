# %% [markdown]
# # Section 5.4: how many Fourier coefficients are enough?
#
# The order $K$, the highest frequency among its instruments, is the [Fourier
# estimator's](s2_identification.ipynb) one tuning parameter. The theory says only that it should grow with
# the sample size $T$, and not too fast.
#
# Tables 4 and 5 vary it from 1 to 20 in the endogenous design of [Section 5.2](s5_2_endogenous.ipynb), with the
# errors correlated at $\rho = 0.5$
# and $\rho = 0.9$. We reproduce them, and then derive their pattern without simulating.

# %% tags=["parameters"]
seed = 1
reps = 1000  # paper: 5000
sizes = [100, 200]
rhos = [0.5, 0.9]
orders = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20]  # K

# %%
import math
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ivkit
from ivkit.papers import published, tidy
from ivkit.papers.hsu_kuan import designs, tables, theory
from ivkit.papers.hsu_kuan.tables import EXACT, PAPER_REPS, mse
from ivkit.workbook import Section, figure, say, show
from ivkit.workbook.grids import is_papers_grid, show_grid

section = Section("hsu_kuan")

# %% [markdown]
# ## One sample
#
# Raising $K$ by one adds the terms $k = \pm K$ to the objective, so the moments for $K = 20$ contain
# those of every lower order.

# %%
sample = designs.endogenous(np.random.default_rng(seed), 200, rho=0.5)
grid = np.linspace(-5, 5, 10_001)
moments = sample.residual(grid[:, None]) @ theory.phi(expit(sample.x), 20) / 200


def estimate(order: float) -> ivkit.Result:
    return ivkit.fourier(sample.residual, sample.x, [-4, 0, 4], order=order, standardize=False)


for order in (1, 5, 20):
    some = moments[:, 20 - order : 21 + order]
    by_hand = grid[np.sum(np.abs(some) ** 2, axis=1).argmin()]
    assert abs(by_hand - estimate(order).params["theta"]) < 1e-3

# %% tags=["nbval-check-output"]
for order in (1, 5, 20, math.inf):
    fit = estimate(order)
    print(
        f"K = {order}: estimate {fit.params['theta']:.3f}, standard error {fit.std_errors['theta']:.3f}"
    )

# %% [markdown]
# ## Tables 4 and 5
#
# The simulation is that of [Section 5.1](s5_1_exogenous.ipynb), and all orders share its samples and starts. Each percentage compares a row with the one above
# it, so that $K = 15$ is set against $K = 10$. The tables give the bias, the standard deviation and the mean
# squared error (MSE), with Domínguez and Lobato's estimator (DL) for comparison.

# %%
sizes = tidy.counts("sizes", sizes, tables.FEWEST_ROWS)
orders = sorted(tidy.counts("orders", orders))
TABLES, PRINTED_ORDERS = {0.5: 4, 0.9: 5}, [*range(1, 11), 15, 20]
studies = {}
for rho in tidy.numbers("rhos", rhos, above=-1, below=1):
    for nobs in sizes:
        stream = (seed, TABLES.get(rho, f"rho={rho}"), nobs)
        studies[rho, nobs] = tables.run(
            partial(designs.endogenous, rho=rho), nobs, ["dl"], reps, stream, orders=orders
        )

# %%
names = [f"K={order}" for order in PRINTED_ORDERS]
frames = []
for (rho, nobs), errors in studies.items():
    design, table = f"T={nobs};rho={rho}", TABLES.get(rho, "")
    in_table = design in section.designs(table)
    frame = tables.results({"n": nobs, "rho": rho}, errors, in_table)
    frame["printed"] &= frame["estimator"].isin(["DL", *names])
    frames.append(frame)
    if not in_table:
        continue
    rows = {(design, "dl"): tables.readings(errors, "dl")}
    for previous, name in zip(["", *names], names, strict=False):
        if name in errors[EXACT]:  # a printed percentage also needs the paper's previous order
            base = previous if previous in errors[EXACT] else ""
            rows[f"{design};{name}", "fourier"] = tables.readings(errors, name, base)
    for key, row in rows.items():
        for statistic, ours, exact in row:
            section.cell(
                table, *key, statistic, ours, paper_reps=PAPER_REPS, choice=tables.choice(exact)
            )
results = pd.concat(frames, ignore_index=True)
section.results(results)
as_in_paper = is_papers_grid(section, results, 4, 5)

# %%
if not as_in_paper:
    show_grid(results, tables.STATISTICS)
for table, rho in ((4, 0.5), (5, 0.9)):
    caption = f"Table {table}, ρ = {rho}, under the three-start search."
    section.show_table(table, caption, fold=True, in_rows="K")

printed = published("hsu_kuan")["value"]
if as_in_paper:
    high = printed["5", "T=100;rho=0.9;K=5", "fourier", "se"]
    usual = printed["2", "T=100;rho=0.9;K=5", "fourier", "se"]
    aside = section.cells().query("verdict == 'noise'")
    say(f"""
        We set two groups of cells aside, after pilot runs. The percentage changes in the bias divide by a number that is
        mostly simulation noise. And the T = 100 half of Table 5 prints a standard deviation of {high:.4f} at
        K = 5, where Table 2 prints {usual:.4f} for the same design; one draw at a distance of
        {math.sqrt(PAPER_REPS * (high**2 - usual**2)):.1f} from the truth, in the false basin, would explain it.
        Judged like the rest, {(~aside["agrees"]).sum()} of these {len(aside)} cells would differ in this run.
    """)

# %% [markdown]
# ## The pattern is asymptotic
#
# The limiting standard deviation of Corollary 3.8 can be computed for each $K$ by numerical integration. It does
# not depend on $\rho$, which is why the two tables show nearly the same percentages at $T = 200$.

# %%
limits = pd.Series(
    {
        order: theory.limit(theory.basis(order)).sd
        for order in sorted({*orders, *PRINTED_ORDERS, math.inf})
    }
)
predicted = 100 * limits[PRINTED_ORDERS].pct_change().dropna()

# %%
fig, (left, right) = figure(1, 2)
largest = max(sizes)
left.plot(limits.drop(math.inf) / largest**0.5, color="C6", label="limit")
right.loglog(-predicted, color="C6", label="limit")
for (rho, nobs), errors in studies.items():
    if nobs == largest:
        exact = pd.Series({order: errors[EXACT][f"K={order}"].std() for order in orders})
        left.plot(exact, "o", label=f"ours, ρ = {rho}")
for (rho, table), colour in zip(TABLES.items(), ("C0", "C1"), strict=True):
    falls = [
        -printed[str(table), f"T=200;rho={rho};K={k}", "fourier", "se_change_pct"]
        for k in PRINTED_ORDERS[1:]
    ]
    right.plot(
        PRINTED_ORDERS[1:],
        falls,
        "x" if table == 4 else "+",
        color=colour,
        markersize=7,
        label=f"Table {table}",
    )
left.set(title=f"Standard deviation at T = {largest}", xlabel="K")
left.locator_params(axis="x", integer=True)
left.set_ylim(0.8 * left.get_ylim()[0], 1.2 * left.get_ylim()[1])
right.set(title="Its fall from the previous K, %", xlabel="K")
right.set_xticks([2, 3, 5, 10, 20], [2, 3, 5, 10, 20])
right.set_xticks([], minor=True)
left.legend()
right.legend()
show(
    fig,
    "In the limit the order hardly matters, and the limit predicts the printed percentages. They jump at K = 15 because the previous order is 10.",
)

spreads = tables.side_by_side(studies, ["ρ", "T"], np.std)
kept = [f"K={order}" for order in ([1, 5, 20] if as_in_paper else orders)]
shown = spreads.loc[:, (slice(None), [*kept, "DL"])].sort_index(
    axis=1, level=0, sort_remaining=False
)
show(shown, "Standard deviations under the two ways of minimising.", digits=4)
if as_in_paper:
    statements = {
        "The spread falls at every step in K": lambda e: (
            np.diff([e[f"K={k}"].std() for k in orders]) < 0
        ).all(),
        "Going from K = 5 to 20 changes it by under 1%": lambda e: (
            abs(e["K=20"].std() / e["K=5"].std() - 1) < 0.01
        ),
        "Even K = 1 has a smaller MSE than DL": lambda e: mse(e["K=1"]) < mse(e["dl"]),
    }
    counts = tables.survival(studies, statements)
    show(counts, f"In how many of the {len(studies)} designs each statement holds.")

# %%
if as_in_paper:
    exact = spreads[EXACT]
    section.claim(
        "Section 5.4: beyond K = 5 the spread changes by under 1% (largest change to K = 20)",
        (exact["K=20"] / exact["K=5"] - 1).abs().max(),
        0,
        within=0.01,
        control=(exact["K=20"] / exact["K=1"] - 1).abs().max(),
        control_is="from K = 1",
    )
    say(f"""
        ## The answer

        A handful. In the limit, K = 1 has a standard deviation {limits[1] / limits[math.inf] - 1:.1%} above
        that of K = ∞, and K = 5 is {limits[5] / limits[math.inf] - 1:.1%} above it. At the global minimum the
        spread falls at every step in {counts.iloc[0, 1]} of {len(studies)} designs, so the paper's conclusion
        does not rest on its search. [Efficient weighting](s4_efficient.ipynb) matters far more than the
        order: its limiting standard deviation is {1 - 2 / 7 / limits[math.inf]:.0%} below that of K = ∞.

        This is one design with one parameter. Identification needs at least as many moments as parameters,
        and no finite K guarantees it. Since `order=math.inf` costs little more, there is little reason to tune K.
    """)
section.close(floor=0.9 if as_in_paper else 0)

# %% [markdown]
# ## A question that the paper did not ask
#
# The theory wants $K$ to grow slowly with $T$, and the paper always has far more rows than instruments. Does a high order hurt when the rows are few?
#
# ```sh
# ivkit sweep hsu_kuan/s5_4_order --grid sizes=15,30,60,120 -p rhos 0.5 -p orders 1,5,50
# ```
