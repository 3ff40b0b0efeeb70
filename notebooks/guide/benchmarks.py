# %% [markdown]
# # How fast is it?
#
# Each benchmark here times `ivkit` beside a peer in the same run, after checking that the two give the same answer. By default
# the large problems are shrunk so that the notebook takes seconds. The targets refer to the full sizes, which take several
# minutes and about 7 GB, nearly all of it the peers':
#
# ```sh
# ivkit build guide/benchmarks -p full true --out reports/benchmarks
# ```
#
# The peers come with the `test` extra. A comparison whose peer is not installed is left out.

# %% tags=["parameters"]
seed = 1
full = False

# %%
import importlib
import importlib.util
import os
import platform
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import psutil
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info, threadpool_limits

import ivkit
from ivkit.papers.cai_li import designs as cai_li
from ivkit.papers.kuersteiner_okui import designs as kuersteiner_okui
from ivkit.papers.kuersteiner_okui.study import SETS
from ivkit.papers.velasco_wang import designs as velasco_wang
from ivkit.papers.velasco_wang.shortcut import all_fits
from ivkit.workbook import Section, figure, say, show

section = Section("guide")
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The method
#
# A time is the best of as many runs as fit in a short budget, on one thread unless it says otherwise. Our times include building
# the `Model`, except where noted, and always the standard errors.

# %%
rows = []


def best(job: Callable, threads: int | None = 1) -> float:
    times = []
    with threadpool_limits(threads):
        while sum(times) < (2 if full else 0.1):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return min(times)


def installed(name: str) -> object:
    return importlib.import_module(name) if importlib.util.find_spec(name.split(".")[0]) else None


linearmodels, ivmodels, pyfixest = map(installed, ["linearmodels.iv", "ivmodels", "pyfixest"])


def record(work: str, ours: float, peer: str, theirs: float, target: float) -> None:
    rows.append(
        {
            "work": work,
            "peer": peer,
            "ours, ms": 1e3 * ours,
            "peer, ms": 1e3 * theirs,
            "ratio": theirs / ours,
            "target": target,
        }
    )


def peak_megabytes(job: Callable) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def sample(n: int, q: int) -> tuple[np.ndarray, ...]:
    z, (u, v) = rng.standard_normal((n, q)), rng.standard_normal((2, n))
    x = z.sum(axis=1) / np.sqrt(q) + u + v
    return x + u, x, z


def fit(estimator: Callable, *arrays: np.ndarray, **options: object) -> Callable:
    return lambda: estimator(ivkit.Model(*arrays), **options)


# %% [markdown]
# ## The pairwise kernel
#
# The peers compute only the product of the distance matrix with two columns, in blocks of rows.

# %% tags=["nbval-check-output"]
n = 10_000 if full else 3_000
y, x, z = sample(n, 10)
w, norms = np.column_stack([y - y.mean(), x - x.mean()]), (z**2).sum(axis=1)


def by_cdist(block: int) -> np.ndarray:
    return np.vstack([cdist(z[i : i + block], z) @ w for i in range(0, n, block)])


def by_gram(block: int) -> np.ndarray:
    out = []
    for i in range(0, n, block):
        d = -2 * z[i : i + block] @ z.T
        d += norms
        d += norms[i : i + block, None]
        out.append(np.sqrt(np.maximum(d, 0, out=d), out=d) @ w)
    return np.vstack(out)


wciv = fit(ivkit.wciv, y, x, z, standardize=False)
roots = [eigh(-w.T @ peer(64), w.T @ w, eigvals_only=True)[0] for peer in (by_cdist, by_gram)]
assert np.allclose(roots, wciv().details["lambda"])
print(f"lambda = {roots[0]:.4f}")

# %%
fastest = min(best(partial(peer, block)) for peer in (by_cdist, by_gram) for block in (16, 128))
record(f"WCIV, n = {n:,}, q = 10", best(wciv), "faster of cdist and BLAS", fastest, 6)
record("the same on two threads", best(wciv, 2), "the same on one", fastest, 10)

# %% [markdown]
# ## Census-sized data
#
# At full size these are Angrist and Krueger's 329,509 men, with the 180 instruments and 60 controls of their largest model, and then
# with 30 and 10. Otherwise, or without those files, they are made-up rows of the same shape. Both sides use all cores.

# %%
men = section.load(ivkit.data.angrist_krueger) if full else None
if men is None:
    size = 329_509 if full else 8_000
    men = pd.DataFrame(
        {name: rng.integers(k, size=size) for name, k in {"qob": 4, "yob": 10, "sob": 51}.items()}
    )
    men["lwage"], men["educ"] = sample(size, 1)[:2]
    men["educ"] += men["qob"]
quarter, year, state = (pd.get_dummies(men[name]).to_numpy() for name in ("qob", "yob", "sob"))


def interact(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :, None] & b[:, None, :]).reshape(len(a), -1).astype(float)


y, x, ones = men["lwage"].to_numpy(float), men["educ"].to_numpy(float), np.ones(len(men))
z30, w10 = interact(quarter[:, 1:], year), year[:, 1:].astype(float)
z180, w60 = np.hstack([z30, interact(quarter[:, 1:], state[:, 1:])]), np.hstack([w10, state[:, 1:]])

# %%
liml = fit(ivkit.liml, y, x, z180, w60)
peers, unit = {}, np.nan
if linearmodels:
    peers["linearmodels"] = lambda: (
        linearmodels.IVLIML(y, np.column_stack([ones, w60]), x, z180).fit().params.iloc[-1]
    )
if ivmodels:
    peers["ivmodels, estimate only"] = lambda: (
        ivmodels.KClass("liml").fit(x[:, None], y, Z=z180, C=w60).coef_[0]
    )
for name, peer in peers.items():
    found = []
    seconds = best(lambda peer=peer, found=found: found.append(peer()), None)
    assert np.isclose(found[0], liml().params["endog"], rtol=1e-5)
    record(f"LIML, {len(y):,} rows, 180 instruments", best(liml, None), name, seconds, 4)
    unit = seconds if name.startswith("ivmodels") else unit
copies = peak_megabytes(liml) * 1e6 / sum(a.nbytes for a in (y, x, z180, w60))

if linearmodels:
    peer = best(lambda: linearmodels.IVLIML(y, np.column_stack([ones, w10]), x, z30).fit(), None)
    for estimator in (ivkit.hful, ivkit.wciv):
        work = f"{estimator.__name__.upper()}, {len(y):,} rows, 30 instruments"
        record(work, best(fit(estimator, y, x, z30, w10), None), "linearmodels' LIML", peer, 1)
liml = z180 = w60 = None  # to free their memory

# %% [markdown]
# ## Judges, examiners and the census
#
# These fits start from a formula and a data frame, so their dummies stay sparse, and their leverages are exact. We know of no
# Python peer for the last three. The unit of time is therefore ivmodels' LIML above, with its 180 instruments. The bail and patent
# data are used at full size only.

# %%
census = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
studies = {"liml, census, 180 instruments": (ivkit.liml, census, men, None, 0.1)}
if full:
    bail, patents = section.load(ivkit.data.bail), section.load(ivkit.data.patents)
    studies |= {
        "ujive, bail": (
            ivkit.ujive, "guilt ~ black + white + [jail3 ~ C(judge_pre)]", bail, "bailDate", 0.5
        ),
        "ujive, patents": (
            ivkit.ujive, "ln_total_patents_appl ~ [dallowed ~ C(examiner)]", patents, "ind_year", 2
        ),
        "hful, census, 1,530 instruments": (
            ivkit.hful, "lwage ~ [educ ~ C(qob):C(yob):C(sob)]", men, "yob:sob", 2
        ),
    }  # fmt: skip


def study(estimator: Callable, formula: str, data: pd.DataFrame, absorb: str | None) -> object:
    with warnings.catch_warnings(action="ignore"):
        return estimator(ivkit.Model.from_formula(formula, data, absorb=absorb)).std_errors


large = {}
for name, (*arguments, most) in studies.items():
    if arguments[2] is not None:
        seconds = best(job := partial(study, *arguments), None)
        large[name] = {"seconds": seconds, "in units": seconds / unit, "at most": most}
        large[name]["peak MB"] = peak_megabytes(job)
show(pd.DataFrame(large).T, "Whole fits on all cores, with their standard errors.", digits=2)

# %% [markdown]
# ## One design, many outcomes
#
# A bootstrap or a race fits one design to hundreds of outcomes. `model.replace` keeps all that depends on the design alone, so here
# the peer is `ivkit` itself: a fresh model from the formula, with the same fits. Both the outcome and the endogenous regressor are new.


# %%
def errors(model: ivkit.Model, estimators: list[Callable]) -> list[pd.Series]:
    with warnings.catch_warnings(action="ignore"):
        return [estimator(model).std_errors for estimator in estimators]


def refit(
    work: str, formula: str, data: pd.DataFrame, absorb: str | None, estimators: list, target: float
) -> None:
    first = ivkit.Model.from_formula(formula, data, absorb=absorb)
    y, x = first.y_name, first.endog_names[0]
    new = data.assign(**{name: data[name] + rng.random(len(data)) for name in (y, x)})

    def replaced() -> list[pd.Series]:
        return errors(first.replace(y=new[y], endog=new[x]), estimators)

    def afresh() -> list[pd.Series]:
        return errors(ivkit.Model.from_formula(formula, new, absorb=absorb), estimators)

    assert np.allclose(replaced(), afresh())
    record(f"{work}, by replace", best(replaced), "a fresh model", best(afresh), target)


y, x, z = sample(3000, 10)
table = pd.DataFrame(z).add_prefix("z").assign(y=y, x=x)
formula = f"y ~ [x ~ {' + '.join(table.columns[:10])}]"
refit("wcivf and hybrid, 3,000 rows", formula, table, None, [ivkit.wcivf, ivkit.hybrid], 3)
if full:
    _, *quarters, _ = studies["hful, census, 1,530 instruments"]
    refit("tsls, hful and ujive, census", *quarters, [ivkit.tsls, ivkit.hful, ivkit.ujive], 5)

# %% [markdown]
# The first stage of the patent data has thousands of instruments. Its critical value needs only two traces and one eigenvalue of
# their covariance, and examiners meet few others outside their art unit. It should take at most ten times as long as `ujive`, which
# is a ratio of a tenth.

# %%
if full and patents is not None:
    _, *examiners, _ = studies["ujive, patents"]
    refit("ujive, patents", *examiners, [ivkit.ujive], 20)
    formula, _, effects = examiners
    with warnings.catch_warnings(action="ignore"):
        ours = best(
            lambda: ivkit.first_stage(ivkit.Model.from_formula(formula, patents, absorb=effects))
        )
    record(
        "first_stage, patents", ours, "ujive", best(partial(study, ivkit.ujive, *examiners)), 0.1
    )

# %% [markdown]
# ## Absorbing workers, firms and years
#
# Each worker is seen for ten years, and there are 25 workers to a firm. Either every row's firm is drawn afresh, or 3% of the rows
# move to a nearby firm. The second is the hard case, since information must travel along a chain of firms. The peer is pyfixest
# with its LSMR demeaner, the faster of its two here. Both fit 2SLS clustered by worker, from the data frame, on all cores.


# %%
def panel(n: int, moving: float) -> pd.DataFrame:
    worker, year = np.divmod(np.arange(n), 10)
    firms = n // 250
    steps = (rng.random(n) < moving) * rng.integers(-5, 6, n)
    nearby = np.clip(rng.integers(firms, size=n // 10)[worker] + steps, 0, firms - 1)
    firm = rng.integers(firms, size=n) if moving == 1 else nearby
    effect = rng.standard_normal(n // 10)[worker] + rng.standard_normal(firms)[firm]
    z, w, v, e = rng.standard_normal((4, n))
    x = z + effect + v
    ids = {"worker": worker, "firm": firm, "year": year}
    return pd.DataFrame({"y": x + w + effect + v + e, "x": x, "z": z, "w": w, **ids})


FIXEST = "y ~ w | worker + firm + year | x ~ z"


def absorbing(data: pd.DataFrame) -> ivkit.Result:
    return ivkit.tsls(ivkit.Model.from_formula(FIXEST, data, clusters="worker"), cov="clustered")


def by_pyfixest(data: pd.DataFrame) -> object:
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    options = {"ssc": plain, "fixef_rm": "none", "demeaner": pyfixest.LsmrDemeaner()}
    return pyfixest.feols(FIXEST, data, vcov={"CRV1": "worker"}, **options)


for label, moving in {"mixed firms": 1, "3% movers": 0.03}.items() if pyfixest else ():
    data = panel(1_000_000 if full else 20_000, moving)
    ours, theirs = absorbing(data), by_pyfixest(data)
    assert np.isclose(ours.params["x"], theirs.coef()["x"], rtol=1e-5)
    assert np.isclose(ours.std_errors["x"], theirs.se()["x"], rtol=1e-5)
    ours, theirs = (best(partial(job, data), None) for job in (absorbing, by_pyfixest))
    record(f"2SLS, {len(data):,} rows, three effects, {label}", ours, "pyfixest", theirs, 3)

# %% [markdown]
# ## Small samples, many times
#
# In a simulation the overhead of a fit matters more than its arithmetic.

# %%
y, x, z = sample(250, 10)
if linearmodels:
    tsls, peer = fit(ivkit.tsls, y, x, z), lambda: linearmodels.IV2SLS(y, np.ones(250), x, z).fit()
    assert np.allclose(tsls().std_errors, peer().std_errors)
    record("2SLS, n = 250, 10 instruments", best(tsls), "linearmodels", best(peer), 5)

model = kuersteiner_okui.Design("b", 0.5, 1000, 30, 0.1)(rng)
arrays = model.y, model.endog, model.instruments


def all_columns() -> list[ivkit.Result]:
    model = ivkit.Model(*arrays, intercept=False)
    return [ivkit.model_average(model, estimator=f, weight_set=s) for f in SETS for s in SETS[f]]


if linearmodels:
    twice = 2 * best(lambda: linearmodels.IVLIML(arrays[0], None, *arrays[1:]).fit())
    work = "22 model averages, n = 1,000, M = 30"
    record(work, best(all_columns), "two linearmodels LIMLs", twice, 1)

# %% [markdown]
# One replication of Velasco and Wang's tables is seven estimators with their standard errors. The peer is their formulas in dense
# NumPy. Long runs use a stacked routine, which is checked against the public estimators, so we time both. A reader's own
# simulation is more like the first five fits, made on one `Model` and read through `params` and `std_errors`.


# %%
def dense_fit(K: np.ndarray, W: np.ndarray, c: int, kind: str) -> tuple[float, float]:
    n, KW = len(W), K @ W
    lam = eigh(W.T @ KW, W.T @ W, eigvals_only=True)[0]
    lam -= c * (1 - lam) ** 2 / (n - c * (1 - lam))
    R, G = W[:, 1:], (KW - lam * W)[:, 1:]
    bread = np.linalg.inv(G.T @ R)
    theta = bread @ G.T @ W[:, 0]
    e = (W[:, 0] - R @ theta)[:, None]
    if kind == "hful":
        R = R - e @ (e.T @ R) / (e.T @ e)
        meat = (K @ R * e).T @ (K @ R * e) + (R * e).T @ K**2 @ (R * e)
    else:
        G = (G - G.mean(axis=0) if kind == "wciv" else G) * e
        meat = G.T @ G
    return theta[-1], np.sqrt((bread @ meat @ bread)[-1, -1])


def dense_fits(s: velasco_wang.Sample, sizes: tuple[int, ...] = (1, 4, 9)) -> np.ndarray:
    d, W = cdist(s.x, s.x), np.column_stack([s.y, np.ones(250), s.endog])
    K = np.exp(-(d**2) / 2) - np.eye(250)
    fits = [dense_fit(-d, (W - W.mean(axis=0))[:, ::2], c, "wciv") for c in (0, 1)]
    fits += [dense_fit(K, W, c, "wmd") for c in (0, 1)]
    for terms in sizes:
        Q = np.linalg.qr(s.series[:, : 1 + 10 * terms])[0]
        P = Q @ Q.T
        np.fill_diagonal(P, 0)
        fits.append(dense_fit(P, W, 1, "hful"))
    return np.transpose(fits)


def public_seven(s: velasco_wang.Sample) -> list[ivkit.Result]:
    return [estimator(s) for estimator in velasco_wang.ESTIMATORS.values()]


design = partial(velasco_wang.Design(q=10), rng)
one = design()
assert np.allclose(dense_fits(one), all_fits(one)[:, :7])
dense = best(lambda: dense_fits(design()))
record(
    "one Velasco-Wang replication, stacked",
    best(lambda: all_fits(design())),
    "dense NumPy",
    dense,
    3,
)
record(
    "the same, by seven public calls",
    best(lambda: public_seven(design())),
    "dense NumPy",
    dense,
    3,
)


def public_five(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> list[tuple[pd.Series, ...]]:
    model = ivkit.Model(y, x, z)
    kernels = ivkit.wciv, ivkit.wcivf, ivkit.wmd, ivkit.wmdf
    fits = [*(method(model, standardize=False) for method in kernels), ivkit.hful(model)]
    return [(fit.params, fit.std_errors) for fit in fits]


five = partial(public_five, one.y, one.endog, one.x)
assert np.allclose(np.array(five())[:, :, -1].T, dense_fits(one, (1,)))
dense = best(lambda: dense_fits(one, (1,)))
record("one Model and five public fits, n = 250", best(five), "dense NumPy", dense, 3)

# %% [markdown]
# ## Permutations and smoothing
#
# For `pwid_2sls` the peer multiplies by the dense kernel matrix in each order; it is timed on a hundred orders and scaled up, and
# both sides start from data already prepared. For the functional coefficients it solves a weighted least squares at each point.

# %%
s = 1500 if full else 600
y, x, z = sample(s, s)
grid = np.arange(1, s + 1) / s
K, P, c = np.minimum.outer(grid, grid), z.T @ x, z.T @ y
model, raw = ivkit.Model(y, x, z, intercept=False), {"standardize": False, "partial_out": False}


def dense_orders() -> list[float]:
    orders = (rng.permutation(s) for _ in range(100))
    return [(g := K @ P[order]) @ c[order] / (g @ P[order]) for order in orders]


assert np.isclose(ivkit.wid_2sls(model, **raw).params["endog"], P @ K @ c / (P @ K @ P))
ours = best(lambda: ivkit.pwid_2sls(model, **raw))
record(f"5,000 permutations, n = s = {s:,}", ours, "dense kernel", 50 * best(dense_orders), 30)

# %%
data = cai_li.draw(rng, 100_000 if full else 20_000, alpha=0.2)
grid, h = np.linspace(-2.5, 2.5, 200), data.reference_bandwidth()


def smoother() -> pd.DataFrame:
    return ivkit.functional_coefficient(data.model(), "exog", grid=grid, bandwidth=h).curves


def least_squares() -> list[np.ndarray]:
    y, x, by, instrument = data[:4]
    z = np.column_stack([np.ones_like(by), by, instrument])
    fitted, curves = z @ np.linalg.lstsq(z, x)[0], []
    for point in grid:
        d = (by - point) / h
        design = np.array([np.ones_like(d), fitted, d, d * fitted])
        weighted = design * np.maximum(1 - d**2, 0)
        curves.append(np.linalg.solve(weighted @ design.T, weighted @ y)[:2])
    return curves


assert np.allclose(smoother(), least_squares())
record(
    f"functional coefficients, n = {len(data[0]):,}",
    best(smoother),
    "NumPy at each point",
    best(least_squares),
    20,
)

# %% [markdown]
# ## Landmarks, and confidence sets
#
# `wciv` on 100 landmarks is timed against its own exact kernel. The two sets have no Python peer, so they are held to a time.

# %%
y, x, z = sample(200_000 if full else 10_000, 10)
ours, exact = (best(fit(ivkit.wciv, y, x, z, landmarks=m), None) for m in (100, None))
record(f"WCIV on 100 landmarks, n = {len(y):,}", ours, "the exact kernel", exact, 5)

clustered = ivkit.Model(*sample(2000, 3), clusters=np.arange(2000) % 50)
formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
card = ivkit.Model.from_formula(formula, ivkit.data.card())
bootstrap = best(
    lambda: ivkit.anderson_rubin(clustered, cov="clustered", bootstrap=9999).confidence_set()
)
robust_clr = best(lambda: ivkit.clr(card, cov="robust").confidence_set())
say(f"""
The Anderson-Rubin set from 9,999 bootstrap draws, with 50 clusters and three instruments, takes {bootstrap:.2f} seconds against a
target of 2. The robust CLR set on Card's data takes {robust_clr:.2f} against a target of 1.
""")

# %% [markdown]
# ## Results

# %%
results = pd.DataFrame(rows).set_index(["work", "peer"])
blas = next(
    (
        f"{i['internal_api']} ({i.get('architecture')})"
        for i in threadpool_info()
        if i["user_api"] == "blas"
    ),
    "the system's BLAS",
)
say(f"""
Measured on {platform.system()} {platform.machine()} with {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GB and {blas}, at
{"the full sizes" if full else "**reduced sizes**, where overheads weigh more and the targets are only a guide"}.
{(results["ratio"] >= results["target"]).sum()} of the {results["target"].count()} ratios reach their target. At its peak the large LIML fit holds {copies:.2f} times the size
of its data.
""")
show(results, "Times in milliseconds. A ratio is the peer's time over ours.", digits=1)
section.results(results)

# %% [markdown]
# ## Time and memory as the data grow

# %%
top = 1 if full else 0.1


def of_arrays(estimator: Callable, q: int, **options: object) -> Callable:
    return lambda n: fit(estimator, *sample(n, q), **options)


cases = {
    "WCIV, 10 variables": (of_arrays(ivkit.wciv, 10), 100_000),
    "WCIV, one variable": (of_arrays(ivkit.wciv, 1), 1_000_000),
    "WCIV, 100 landmarks": (of_arrays(ivkit.wciv, 10, landmarks=100), 1_000_000),
    "hybrid, 10 instruments": (of_arrays(ivkit.hybrid, 10), 1_000_000 if full else 200_000),
    "2SLS, 30 instruments": (of_arrays(ivkit.tsls, 30), 3_300_000 if full else 500_000),
    "HFUL, 30 instruments": (of_arrays(ivkit.hful, 30), 3_300_000 if full else 500_000),
    "three effects, mixed": (lambda n: partial(absorbing, panel(n, 1)), 10**7 if full else 10**6),
    "three effects, 3% movers": (
        lambda n: partial(absorbing, panel(n, 0.03)),
        10**7 if full else 10**6,
    ),
}
growth = []
for name, (job_of_size, largest) in cases.items():
    for n in np.geomspace(top * largest / 100, top * largest, 3 if full else 2):
        job = job_of_size(n := max(int(round(n, -3)), 1000))
        growth.append(
            {"case": name, "rows": n, "seconds": best(job, None), "MB": peak_megabytes(job)}
        )
growth = pd.DataFrame(growth)

# %%
fig, axes = figure(1, 2, height=3.6)
for (name, case), marker in zip(growth.groupby("case", sort=False), "osD^vP<>", strict=True):
    for ax, column in zip(axes, ("seconds", "MB"), strict=True):
        ax.loglog(case["rows"], case[column], marker=marker, label=name)
axes[0].set(title="Time, seconds", xlabel="rows")
axes[1].set(title="Peak memory beyond the inputs, MB", xlabel="rows")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "Whole fits on all cores. Only WCIV with several continuous variables grows faster than the data, and only in time.",
)
show(growth.set_index(["case", "rows"]), "The same in numbers.", digits=2, fold=True)

# %% [markdown]
# ## The answer, and its limits
#
# The ratios depend on the processor and on the BLAS, and they move by a tenth or more between runs on a shared machine. The peers
# do work of their own that we do not ask of ourselves, such as goodness-of-fit statistics. Speed is not bought with accuracy: a
# Gram product is used only when the data are well conditioned, and the tests hold ill-conditioned fits to the accuracy of QR.

# %%
section.close()
