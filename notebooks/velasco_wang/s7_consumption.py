# %% [markdown]
# # Section 7: is the elasticity of intertemporal substitution above one?
#
# The elasticity $\psi$ says how strongly consumption growth answers the real interest rate. Asset-pricing models often
# need $\psi > 1$, while linear IV on aggregate data finds values near zero. Velasco and Wang apply
# [WCIV](s2_estimators.ipynb) to
#
# $$E[\Delta c_{t+1} - \alpha - \psi r_{t+1} \mid X_t] = 0 ,$$
#
# with past returns and growth in $X_t$, and report estimates around one or above.
#
# We do not have their two data sets,
# so **we cannot confirm or refute their Tables 7 and 8**. We can run the same specification on public data, and see what
# the answer depends on.

# %% tags=["parameters"]
seed = 1
reps = 200  # paper: 2_000
ascari_file = ""
beeler_campbell_file = ""

# %%
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import ivkit
from ivkit.papers import published
from ivkit.papers.velasco_wang import consumption
from ivkit.workbook import Section, figure, say, show

section = Section("velasco_wang")
warnings.filterwarnings("ignore", ".* warned in ")  # the studies measure what fits would warn of
warnings.filterwarnings("ignore", "With standardize=False|The Gaussian kernel", ivkit.IVWarning)

# %% [markdown]
# ## The puzzle
#
# Start with US data that need no download: growth `dc` of total consumption, the real bill rate `r` and the real stock
# return `s`. The instruments are lagged twice, because quarterly averaging correlates neighbouring errors.
#
# 2SLS gives
# one $\psi$ when `dc` is on the left and quite another when `r` is, a classic sign of weak instruments. WCIV gives the same
# answer both ways, by construction.

# %% tags=["nbval-check-output"]
us = ivkit.data.us_quarterly()
x = us[["dc", "r", "s"]].shift(2)
forward, backward = ivkit.Model(us["dc"], us["r"], x), ivkit.Model(us["r"], us["dc"], x)
for name, fit in {"2SLS": ivkit.tsls, "WCIV": partial(ivkit.wciv, standardize=False)}.items():
    direct, reverse = fit(forward).params["r"], 1 / fit(backward).params["dc"]
    print(f"{name}: psi = {direct:.2f}, or reversed {reverse:.2f}")

# %% [markdown]
# ## Tables 7 and 8 on a stand-in
#
# Our stand-in joins the Bureau of Economic Analysis's nondurables and services to Goyal and Welch's returns, over the
# paper's two periods.
#
# For Table 7 the rate is last quarter's bill less realised inflation, and the instruments are lags
# two and up of `dc`, `r`, `s` and the change `ddp` in the log dividend-price ratio. For Table 8 the rate is the part that
# could have been forecast, and the instruments are first lags. All series are logs in decimals.
#
# If you have the authors' data, pass `-p ascari_file FILE` or `-p beeler_campbell_file FILE`, and that table's cells are
# judged. The file needs one row for each consecutive quarter and the columns `dc`, `r`, `s` and `ddp`, all dated by
# the quarter in which they are realised and in the authors' units. We have tried this route only on made-up files.

# %%
rebuilt = section.load(consumption.rebuild)
if rebuilt is None:
    say("The tables and figures below use the data of the last section, which have no dividends.")
frames = dict(rebuilt or {7: us, 8: us})
originals = {
    table: path for table, path in {7: ascari_file, 8: beeler_campbell_file}.items() if path
}
frames |= {table: consumption.read_original(path) for table, path in originals.items()}
found = {table: consumption.run_table(table, frames[table], seed) for table in (7, 8)}

printed = published("velasco_wang")["value"].unstack("statistic")
for table, ours in found.items():
    if table in originals:
        for (design, name, statistic), value in ours.stack().items():
            note = (
                "depends on random dummies that the paper does not report"
                if name == "HFUL6"
                else ""
            )
            three_stars = (
                statistic == "stars" and printed.loc[(str(table), design, name), "stars"] == 3
            )
            section.cell(
                table,
                design,
                name,
                statistic,
                value,
                original_data=True,
                note=note,
                tolerance=1 if three_stars and value == 2 else None,
            )
    section.no_data(table, "the authors' data are not available")
    label = "yours" if table in originals else "rebuilt"
    both = {"printed": printed.loc[str(table)].loc[ours.index], label: ours}
    text = pd.concat({name: consumption.with_errors(part) for name, part in both.items()})
    text = text.swaplevel().loc[text.loc["printed"].index]
    whose = "your file" if table in originals else "the stand-in, which is not the authors' data"
    show(text, f"Table {table}: the printed estimates and standard errors, and ours on {whose}.")

# %%
psi = {
    table: ours["estimate"].unstack().filter(like="=psi", axis=0) for table, ours in found.items()
}
above_one = (
    printed.loc[["7", "8"]]
    .xs("WCIV", level="estimator")
    .filter(like="=psi", axis=0)
    .eval("(estimate - 1) / std_error")
).max()
say(f"""
The stand-in has the paper's pattern, and not its numbers. In Table 7's specification 2SLS gives {psi[7]["2SLS"].min():.2f} to {psi[7]["2SLS"].max():.2f} and
WCIV {psi[7]["WCIV"].min():.2f} to {psi[7]["WCIV"].max():.2f}; in Table 8's WCIV gives {psi[8]["WCIV"].min():.2f} to {psi[8]["WCIV"].max():.2f}.

The paper's stars test $\\psi = 0$.
Against $\\psi = 1$, the largest t-statistic among its own WCIV estimates is {above_one:.2f}.
""")

# %% [markdown]
# ## Units and timing
#
# WCIV measures distances between quarters in the instruments' own units, which the paper does not state. Stock
# returns vary far more than the bill rate, so in decimals they decide nearly every distance, although the bill rate is the
# variable that predicts itself.
#
# We divide each instrument by a power of its standard deviation: zero leaves the raw units,
# and one standardises. We repeat this for other timings that the text could mean.
#
# From here on the standard errors are *HAC*, that is robust to heteroskedasticity and autocorrelation. The last section explains and checks them.


# %%
def wciv_path(frame: pd.DataFrame, lags: list[int]) -> pd.DataFrame:
    x = consumption.lagged(frame, consumption.COLUMNS, lags)
    models = {
        power: ivkit.Model(frame["dc"], frame["r"], x / x.std() ** power)
        for power in np.linspace(0, 1, 11)
    }
    fits = {
        power: ivkit.wciv(model, standardize=False, cov="hac") for power, model in models.items()
    }
    return pd.DataFrame(
        {power: [fit.params["r"], fit.std_errors["r"]] for power, fit in fits.items()},
        ["psi", "se"],
    ).T


timings = {
    "Table 7, lag 2": (frames[7], [2]),
    "Table 7, lag 1": (frames[7], [1]),
    "Table 8, lag 1": (frames[8], [1]),
    "Table 8, lag 2": (frames[8], [2]),
}
if rebuilt:
    timings["Table 7, same quarter's bill"] = (frames["same quarter"], [2])
paths = {name: wciv_path(*timing) for name, timing in timings.items()}

x = consumption.lagged(frames[7], consumption.COLUMNS, [2])
factors = np.geomspace(0.1, 1000, 13)
models = [ivkit.Model(frames[7]["dc"], frames[7]["r"], x * factor) for factor in factors]

fig, (left, right) = figure(1, 2, height=3.8)
for (name, path), marker in zip(paths.items(), "osD^v", strict=False):
    left.plot(path.index, path["psi"], marker=marker, markersize=3, label=name)
left.set(
    title="WCIV as the units are evened out",
    xlabel="0 = raw units, 1 = standardised",
    ylabel=r"$\hat\psi$",
    ylim=(-0.5, 7),
)
for estimator, style in {
    ivkit.wciv: "-",
    ivkit.wcivf: "--",
    ivkit.wmd: "-.",
    ivkit.wmdf: ":",
}.items():
    right.semilogx(
        factors,
        [estimator(m, standardize=False).params["r"] for m in models],
        style,
        label=estimator.__name__.upper(),
    )
right.set(
    title="All instruments times one factor", xlabel="1 = decimals, 100 = per cent", ylim=(-0.5, 7)
)
for ax in (left, right):
    ax.axhline(1, color="C7", linewidth=0.8)
    ax.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.22))
show(
    fig,
    "The estimate of ψ on the stand-in data, by units and timing. The grey line is ψ = 1; the right panel uses Table 7 with lag 2.",
)

raw, even = (
    pd.DataFrame({name: path.loc[power] for name, path in paths.items()}).T for power in (0, 1)
)
section.departure(
    "the conclusion that ψ exceeds one",
    f"""On our stand-in data it depends on the instruments' units. In raw decimals WCIV gives {raw["psi"].min():.2f} to {raw["psi"].max():.2f} over
    {len(paths)} timings, and {(raw["psi"] - 1.96 * raw["se"] > 1).sum()} of those estimates are significantly above one. With standardised instruments it gives {even["psi"].min():.2f}
    to {even["psi"].max():.2f}, with standard errors a median of {(raw["se"] / even["se"]).median():.0f} times smaller, and {(even["psi"] + 1.96 * even["se"] < 1).sum()} of the {len(paths)} are significantly *below* one. If the
    model is right, both estimate the same $\\psi$. These are not the authors' data, and we do not know their units.""",
    confidence="moderate",
    kind="caveat",
)

# %% [markdown]
# ## Eleven countries
#
# Yogo (2004) assembled the same equation for eleven countries, with the nominal rate, inflation, consumption growth and the
# dividend-price ratio, lagged twice, as instruments.

# %%
yogo = section.load(ivkit.data.yogo)
if yogo is not None:
    instruments = ["z1", "z2", "z3", "z4"]
    countries = dict(list(yogo.groupby("country")))
    eight = {
        name: consumption.eight_estimators(c["dc"], c["rrf"], c[instruments], seed)
        for name, c in countries.items()
    }
    methods = {
        "2SLS": ivkit.tsls,
        "WCIV, raw units": partial(ivkit.wciv, standardize=False),
        "WCIV, standardised": ivkit.wciv,
    }
    fig, ax = figure(height=4)
    bounds = {}
    for shift, (label, method), marker in zip(
        (-0.25, 0, 0.25), methods.items(), "osD", strict=True
    ):
        fits = [
            method(ivkit.Model(c["dc"], c["rrf"], c[instruments]), cov="hac")
            for c in countries.values()
        ]
        values, errors = np.transpose(
            [[fit.params["rrf"], 1.96 * fit.std_errors["rrf"]] for fit in fits]
        )
        ax.errorbar(
            values,
            np.arange(len(fits)) + shift,
            xerr=errors,
            fmt=marker,
            markersize=3.5,
            linewidth=1,
            label=label,
        )
        bounds[label] = (values - errors > 1).sum(), (values + errors < 1).sum()
    ax.axvline(1, color="C7", linewidth=0.8)
    ax.set(
        yticks=range(len(countries)),
        yticklabels=list(countries),
        xlim=(-3, 3),
        xlabel=r"$\hat\psi$",
    )
    ax.invert_yaxis()
    fig.legend(loc="outside upper center", ncols=3)
    show(fig, "Yogo's countries, with 95% HAC intervals. Some run past the frame.")
    say(f"""
    In raw units WCIV's interval lies above one in {bounds["WCIV, raw units"][0]} countries and below it in {bounds["WCIV, raw units"][1]}. Standardised, it lies above in
    {bounds["WCIV, standardised"][0]} and below in {bounds["WCIV, standardised"][1]} of the {len(countries)}.
    """)
    text = consumption.with_errors(pd.concat(eight))
    show(text, "All eight estimators in raw units, with the paper's standard errors.", fold=True)

# %% [markdown]
# ## Standard errors for time series
#
# The paper's variance assumes independent observations. It adds up the squares of the *scores*, each row's instrument times its residual.
#
# The intervals above use `cov="hac"`, **our extension**. It also adds the products of scores a few periods apart, with weights that fall linearly to
# zero (*Bartlett* weights), as Newey and West do for OLS.
#
# We have no proof for it, so we simulate. The instrument and both errors each carry over $0.7$ of their last value, which is far more
# persistent than a consumption equation's error should be.


# %%
def persistent(rng: np.random.Generator, n: int) -> ivkit.Model:
    x, eta, noise = lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], rng.standard_normal((3, n + 50)))[
        :, 50:
    ]
    return ivkit.Model(0.6 * eta + 0.8 * noise, x + eta, x)


options = {
    "robust": {},
    "HAC, default lags": {"cov": "hac"},
    "HAC, 12 lags": {"cov": "hac", "lags": 12},
}
estimators = {
    f"{method.__name__.upper()}|{label}": partial(method, **option)
    for method in (ivkit.wciv, ivkit.wmd)
    for label, option in options.items()
}
studies = {
    n: ivkit.simulate(partial(persistent, n=n), estimators, reps, (seed, n)) for n in (250, 1000)
}

# %%
misses = {
    (n, *name.split("|")): s["rejection_rate"]
    for n, study in studies.items()
    for name, s in study.statistics().items()
}
coverage = {key: miss._replace(value=1 - miss.value) for key, miss in misses.items()}
table = pd.Series({(f"n = {n}", *rest): f"{value}" for (n, *rest), value in coverage.items()})
table = table.unstack().loc[[f"n = {n}" for n in studies], list(options)]
show(table, "Coverage of 95% intervals under serial correlation, with Monte Carlo errors.")
for name in ("WCIV", "WMD"):
    section.claim(
        f"HAC extension: coverage of {name} at n = 1,000 with 12 lags",
        coverage[1000, name, "HAC, 12 lags"],
        "above 0.86",
        test=lambda share: share.value > 0.86,
        control=coverage[1000, name, "robust"],
        control_is="the paper's variance",
        kind="addition",
    )
section.departure(
    "a HAC variance for WCIV and WMD",
    f"""The paper applies a variance for independent rows to time series. With persistent errors and $n = 1000$ its 95% intervals cover
    {coverage[1000, "WCIV", "robust"].value:.0%} of the time in our simulation, and our Bartlett-weighted ones {coverage[1000, "WCIV", "HAC, 12 lags"].value:.0%}. Like any HAC interval they still cover
    too little in short samples or with too few lags.""",
    confidence="moderate",
    kind="addition",
)

# %% [markdown]
# ## The answer, and its limits
#
# The public data give no support to $\psi > 1$. WCIV reaches such values when the instruments are left in units that let the
# noisiest of them dominate, and then its intervals are too wide to exclude much. With the instruments on a common scale it
# sides with the small estimates of the earlier literature.
#
# This is a finding about our stand-in and Yogo's data, in which the
# instruments may be weak for every method. The printed cells stay `no_data`.

# %%
section.close(floor=0)
