# %% [markdown]
# # Beyond the paper: what does averaging do on real data?
#
# The paper has no application, so we supply two. The demand for cars lets us check `ivkit` against
# another team's program. The return to schooling has enough weak instruments for the weights to matter.
#
# The names are those of [Section 4](s4_implementation.ipynb). All uses every instrument, DN is the single
# model that Donald and Newey's rule selects, and P is the best average with positive weights. KW+ is
# the effective number of instruments.

# %% tags=["parameters"]
seed = 1

# %%
import itertools

import numpy as np
import pandas as pd

import ivkit
from ivkit.estimators.averaging.criterion import Criterion
from ivkit.papers.kuersteiner_okui import applications
from ivkit.workbook import Section, figure, say, show

section = Section("kuersteiner_okui")

# %% [markdown]
# ## The demand for cars
#
# Berry, Levinsohn and Pakes (1995) regress a car's log market share, relative to not buying, on its price and
# characteristics. Price is endogenous, because it reflects quality that we do not see. The
# instruments are sums of the characteristics of the firm's other cars, and of its rivals' cars.
#
# Lee and Shin apply this paper's method to those data, and publish their R code and its output
# (github.com/yshin12/ls-csa). They use the original 10 instruments, and also 48 with a richer set of
# controls. We follow them in ordering the instruments by their absolute correlation with price, and in
# clustering the standard errors by firm. The printed numbers below are model-transcribed from their output.

# %%
printed = pd.DataFrame(
    [
        (10, "OLS", -0.08863926, 0.0114424),
        (10, "All", -0.13571028, 0.04639862),
        (10, "DN", -0.13571028, 0.04639862),
        (10, "P", -0.13571028, 0.04639862),
        (48, "OLS", -0.09910508, 0.0123559),
        (48, "All", -0.12731874, 0.02459954),
        (48, "DN", -0.12714126, 0.02453002),
        (48, "P", -0.12731853, 0.0246001),
    ],
    columns=["instruments", "estimator", "price", "std. error"],
).set_index(["instruments", "estimator"])


def demand(cars: pd.DataFrame, size: int, *, strongest_first: bool = True) -> ivkit.Model:
    if size == 10:
        Z, controls = cars.filter(regex=r"^z\d"), cars[["hpwt", "air", "mpd", "space"]]
    else:
        Z, base = cars.filter(regex=r"^a\d"), cars[["hpwt", "air", "mpdu", "spaceu", "tu"]]
        powers = {f"{a}^{p}": base[a] ** p for a in base.drop(columns="air") for p in (2, 3)}
        products = {f"{a}:{b}": base[a] * base[b] for a, b in itertools.combinations(base, 2)}
        controls = base.assign(**powers, **products)
    order = Z.corrwith(cars["price"]).abs().sort_values(ascending=not strongest_first).index
    return ivkit.Model(cars["y"], cars["price"], Z[order], controls, clusters=cars["firm_id"])


def estimates(markets: dict[int, ivkit.Model]) -> pd.DataFrame:
    rows = []
    for size, name in printed.index:
        if name == "OLS":
            fit = ivkit.ols(markets[size], cov="clustered")
        else:
            fit = ivkit.model_average(
                markets[size], estimator="tsls", weight_set=name, cov="clustered"
            )
        rows.append(
            [fit.params["price"], fit.std_errors["price"], fit.details.get("kw_plus", np.nan)]
        )
    return pd.DataFrame(rows, printed.index, [*printed, "KW+"])


# %%
cars = section.load(ivkit.data.blp)
if cars is not None:
    markets = {size: demand(cars, size) for size in (10, 48)}
    ours = estimates(markets)
    show(
        pd.concat(
            {
                "Lee and Shin": printed,
                "ivkit": ours.assign(
                    **{"KW+": ours["KW+"].map("{:.1f}".format, na_action="ignore")}
                ),
            },
            axis=1,
        ),
        "The coefficient of price, by OLS and by 2SLS with three choices of weights.",
        digits=6,
    )
    backwards = estimates({size: demand(cars, size, strongest_first=False) for size in markets})
    gap, control = (
        (table - printed).drop("P", level=1).abs().max().max() for table in (ours, backwards)
    )
    section.claim(
        "Cars: OLS, 2SLS and DN agree with Lee and Shin's output (largest gap in 12 numbers)",
        gap,
        0,
        within=1e-6,
        control=control,
        control_is="the weakest instruments first",
        kind="addition",
    )

# %% [markdown]
# Only P differs. Their weights all fall on the full model, and ours do not.
#
# The version of their code that we read differs from ours in two ways. It omits (4.1)'s term
# $2\hat\sigma_\epsilon^2\hat\sigma_\lambda^2 K'W$, which charges each instrument for the noise in its estimated
# strength. And it counts the controls as regressors in $\hat B_N$, as the paper does, where `ivkit` first
# partials them out. Both reward more instruments. To see which one matters, we build the criterion by hand
# and make the changes one at a time.


# %%
def by_hand(model: ivkit.Model, *, charge: bool = True, count_controls: bool = False) -> float:
    """2SLS over P. The target is the mean of the coefficients, as in Lee and Shin's code."""
    controls = np.c_[np.ones(model.nobs), model.exog]
    X, y, k = np.c_[model.endog, controls], model.y, controls.shape[1]
    Q = np.linalg.qr(np.c_[controls, model.instruments])[0]
    if not count_controls:
        X, y = (a - Q[:, :k] @ (Q[:, :k].T @ a) for a in (model.endog, y))
    N, d = len(y) - (0 if count_controls else k), X.shape[1]
    m = k + ivkit.model_average(model, estimator="tsls", cov="clustered").details["preliminary"]
    fitted = Q[:, :m] @ (Q[:, :m].T @ X)
    H_inverse = np.linalg.inv(fitted.T @ fitted / N)
    error, u, h = y - X @ H_inverse @ fitted.T @ y / N, X - fitted, H_inverse.mean(axis=1)
    var_e, cov = error @ error / N, u.T @ error / N
    noise, a = var_e * np.sum((u @ h) ** 2) / N, (cov @ h) ** 2
    B = 2 * (noise + (d + 2) * a + cov @ H_inverse @ cov * h.mean())
    gains = var_e * (Q[:, k:].T @ X @ h) ** 2 - noise
    w = Criterion(a, noise + a, B + (0 if charge else 2 * noise), gains).minimise("P")
    instrument = Q[:, k:] @ (w[::-1].cumsum()[::-1] * (Q[:, k:].T @ X[:, 0]))
    return instrument @ y / (instrument @ X[:, 0])


variants = {
    "(4.1), controls partialled out": {},
    "(4.1), controls counted": {"count_controls": True},
    "no charge, controls partialled out": {"charge": False},
    "no charge, controls counted": {"charge": False, "count_controls": True},
}

# %%
if cars is not None:
    rebuilt = pd.DataFrame(
        {
            size: [by_hand(model, **options) for options in variants.values()]
            for size, model in markets.items()
        },
        list(variants),
    ).rename_axis(columns="instruments")
    assert np.allclose(rebuilt.iloc[0], ours.xs("P", level=1)["price"])
    show(rebuilt, "2SLS over P under four criteria. The first row is ivkit's.", digits=6)
    gaps = (rebuilt - printed.xs("P", level=1)["price"]).abs().max(axis=1)
    section.claim(
        "Cars: Lee and Shin's criterion gives their averaged 2SLS (larger gap)",
        gaps.iloc[-1],
        0,
        within=1e-6,
        control=gaps.iloc[0],
        control_is="ivkit's criterion",
        kind="addition",
    )
    moved = (gaps.iloc[0] / ours["std. error"].xs("P", level=1)).max()
    say(f"""With both changes we get their numbers. The difference is at most {moved:.2f} of a standard error,
    so no conclusion turns on it. These instruments are strong, and every rule keeps nearly all of them.""")

# %% [markdown]
# ## The return to schooling
#
# Angrist and Krueger (1991) instrument years of schooling by quarter of birth, for men born in the
# 1930s. The three quarter dummies carry the idea, so they go first. Their products with the year of
# birth bring the count to 30, and those with the state of birth, largest state first, to 180.
#
# Where the census files are absent we use Card's data, with nearness to a college and its products
# with race and place.

# %% tags=["show-input"]
census = section.load(ivkit.data.angrist_krueger)
if census is None:
    models = {"Card": applications.college_proximity(ivkit.data.card())}
else:
    models = {
        "Years": applications.quarter_of_birth(census),
        "Years and states": applications.quarter_of_birth(census, states=True),
    }
results = {
    (name, fit.details["label"]): fit
    for name, data in models.items()
    for family in ("tsls", "liml")
    for weight_set in ("All", "DN", "P")
    for fit in [
        ivkit.model_average(data, estimator=family, weight_set=weight_set, cov="unadjusted")
    ]
}

# %%
table = pd.DataFrame(
    {
        key: {
            "return": fit.params["educ"],
            "std. error": fit.std_errors["educ"],
            "KW+": fit.details["kw_plus"],
            "pseudo R2, %": 100 * fit.details["pseudo_r2"]["educ"],
        }
        for key, fit in results.items()
    }
).T
show(
    table.assign(**{"KW+": table["KW+"].map("{:.1f}".format)}),
    "The return to a year of schooling, with unadjusted standard errors. KW+ is the effective number of instruments, and the pseudo R2 is net of the controls.",
)
fig, axes = figure(len(models), 2, height=2.4, sharey=True, squeeze=False)
for row, name in zip(axes, models, strict=True):
    for ax, label in zip(row, ["2SLS-P", "LIML-P"], strict=True):
        results[name, label].plot(ax).set_title(f"{name}: {label}")
        ax.axvline(
            results[name, label[:-1] + "DN"].details["kw_plus"],
            color="C6",
            linestyle=":",
            linewidth=1,
            label="where DN stops",
        )
        ax.get_legend().remove()
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(
    fig,
    "The weights chosen. The main effects enter almost in full and the interactions fade in steps, where selection makes one cut.",
)

# %% [markdown]
# The order is part of the specification. To see how much it matters, reverse it, so that the main
# effects come last.

# %%
name, data = next(iter(models.items()))
backwards = ivkit.Model(data.y, data.endog, data.instruments[:, ::-1], data.exog)
reverse, forward = ivkit.model_average(backwards, cov="unadjusted"), results[name, "LIML-P"]

# %%
say(f"""With {len(data.instrument_names)} instruments, LIML-P moves from {forward.params.iloc[-1]:.3f} to
{reverse.params.iloc[-1]:.3f}, and KW+ from {forward.details["kw_plus"]:.1f} to {reverse.details["kw_plus"]:.1f}.
The standard error was {forward.std_errors.iloc[-1]:.3f}.""")

# %% [markdown]
# Card's data come with `ivkit`, so anyone can repeat the reversal there.

# %% tags=["nbval-check-output"]
card = applications.college_proximity(ivkit.data.card())
for order, step in [("main effects first", 1), ("main effects last", -1)]:
    ordered = ivkit.Model(card.y, card.endog, card.instruments[:, ::step], card.exog)
    fit = ivkit.model_average(ordered, cov="unadjusted")
    print(f"{order}: return {fit.params.iloc[-1]:.3f}, KW+ {fit.details['kw_plus']:.1f}")

# %% [markdown]
# ## The answer

# %%
widest = table.loc[list(models)[-1]]
say(f"""Where most instruments are useful, averaging changes almost nothing. Where many add little, it fades
them out. Of {widest.loc["LIML-All", "KW+"]:.0f} instruments for schooling, LIML-P uses the equivalent of
{widest.loc["LIML-P", "KW+"]:.0f} and puts the return at {widest.loc["LIML-P", "return"]:.3f}
({widest.loc["LIML-P", "std. error"]:.3f}), against {widest.loc["LIML-All", "return"]:.3f}
({widest.loc["LIML-All", "std. error"]:.3f}) with all of them.

The criterion assumes independent, homoskedastic errors. Clustered standard errors do not change that, so with the cars
the weights are a reasonable choice, and not an optimal one.""")
section.close()
