# %% [markdown]
# # Section 2: can good instruments fail to identify a parameter?
#
# An economic model often says that a residual $h$, made from data $Y$ and a parameter $\theta$, has mean zero *given* some variables:
# $E[h(Y, \theta) \mid X] = 0$. To estimate $\theta$ we pick a few functions of $X$ as instruments
# and ask only that the residual be uncorrelated with them. Each such equation is a *moment condition*.
#
# A parameter is *identified* if only its true value meets the conditions. In a linear model, any instrument that is correlated
# with the regressor will do. In a nonlinear one, the few moments can also be zero at values that the model itself rules out.
#
# This notebook shows that happening with the *optimal* instrument, then builds two estimators that
# avoid it: Domínguez and Lobato's (2004), and the Fourier estimator of Hsu and Kuan. We follow their
# working paper of March 2008. The [primer](../guide/primer.ipynb) introduces conditional moments.

# %% tags=["parameters"]
seed = 1
reps = 200  # paper: 2000
nobs = 200

# %%
import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

import ivkit
from ivkit.papers.hsu_kuan import designs, objectives, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")

# %% [markdown]
# ## Three roots for one parameter
#
# Take $Y = \theta_o^2 X + \theta_o X^2 + \epsilon$ with the true value $\theta_o = 5/4$ and
# $E[\epsilon \mid X] = 0$. At any other $\theta$ the residual $h = Y - \theta^2 X - \theta X^2$ has
# conditional mean
#
# $$E[h \mid X] = (\theta_o^2 - \theta^2) X + (\theta_o - \theta) X^2,$$
#
# which is not the zero function, so the model identifies $\theta_o$.
#
# The *optimal instrument*, the one that gives the least variance, is the derivative of the regression function
# in $\theta$, just as it is $X$ in a linear regression. We do not know $\theta_o$, so we take it at the $\theta$ on trial, $2\theta X + X^2$. Its moment is
#
# $$E[h \, (2\theta X + X^2)] = (\theta_o - \theta) \, E\big[((\theta_o + \theta)X + X^2)(2\theta X + X^2)\big].$$
#
# This is a cubic in $\theta$. One root is the truth, and the other two depend on the distribution of $X$.


# %%
def population(x_mean: float) -> tuple:
    """A fine grid for X ~ N(x_mean, 1), and E[h | x] dP(x) as coefficients on 1, θ, θ²."""
    x = np.linspace(-8, 8, 2001) + x_mean
    mass = np.exp(-((x - x_mean) ** 2) / 2)
    mass /= mass.sum()
    return x, mass, np.stack([THETA**2 * x + THETA * x**2, -(x**2), -x]) * mass


def optimal_moment(x_mean: float) -> Polynomial:
    x, _, h = population(x_mean)
    return Polynomial(h @ x**2) + Polynomial([0, 2]) * Polynomial(h @ x)


# %% tags=["nbval-check-output"]
for x_mean in (0, 1):
    roots = np.sort_complex(optimal_moment(x_mean).roots())
    print(
        f"X ~ N({x_mean}, 1):", ", ".join(f"{r:.4f}" if r.imag else f"{r.real:.4f}" for r in roots)
    )

# %% [markdown]
# When $X$ has mean 0 the other two roots are complex, and harmless. At mean 1 they are real. No amount of data can then
# choose among the three, because the moment is exactly zero at each.
#
# ## All the instruments at once
#
# The cure is a family of instruments so rich that only the zero function is uncorrelated with
# every member. Domínguez and Lobato (DL) use the indicators $1(X \le \tau)$, one for every threshold $\tau$. They square each
# moment and average, drawing $\tau$ from the distribution $P_X$ of $X$:
#
# $$Q_{DL}(\theta) = \int E[h \, 1(X \le \tau)]^2 \, dP_X(\tau).$$
#
# Hsu and Kuan use the smooth family $e^{\tau X}$, whose power series holds every power of $X$. The moment $E[h\,e^{\tau X}]$ is a curve in $\tau$,
# and only at $\theta_o$ is the whole curve zero. (Any $G(\tau_0 + \tau X)$ would do, if $G$ equals its power series and is not a polynomial.)
#
# To measure a curve's distance from zero, they write it on $[-\pi, \pi]$ as a *Fourier series*, a sum of
# waves $e^{ik\tau} = \cos k\tau + i \sin k\tau$. The curve is zero only if every wave's coefficient is.
#
# To get coefficient $k$, multiply the curve by $e^{-ik\tau}$ and integrate over $\tau$. The residual does not involve $\tau$, so the result
# is itself a moment, $E[h \, \varphi_k(X)]$, with the instrument
#
# $$\varphi_k(x) = \int_{-\pi}^{\pi} e^{\tau x} e^{-ik\tau} d\tau = \frac{(-1)^k \, 2 \sinh(\pi x)}{x - ik}.$$
#
# A complex instrument is just two real ones, its real and imaginary parts. The estimator minimises their equation (9), $\sum_k |E[h \, \varphi_k(X)]|^2$, cut off at an *order* $|k| \le K$.
#
# The theory needs a bounded $X$. So $X$ first passes through the logistic function $1/(1 + e^{-x})$, which
# loses no information.
#
# ## The estimators by hand
#
# Replace expectations by means over the $T$ rows of a sample, and try every $\theta$ on a grid.

# %%
rng = np.random.default_rng(seed)
x = rng.normal(1, 1, nobs)
y = THETA**2 * x + THETA * x**2 + rng.standard_normal(nobs)


def h(theta: float) -> np.ndarray:
    return y - theta**2 * x - theta * x**2


u, k = 1 / (1 + np.exp(-x[:, None])), np.arange(-5, 6)
phi = (-1.0) ** k * 2 * np.sinh(np.pi * u) / (u - 1j * k)  # a row for each t, a column for each k
below = x[:, None] <= x  # DL's instruments, with a column for each τ = x_s

grid = np.linspace(-5, 5, 10_001)
residuals = h(grid[:, None])  # a row for each θ
by_hand = {
    "Fourier": grid[np.sum(np.abs(residuals @ phi / nobs) ** 2, axis=1).argmin()],
    "DL": grid[np.mean((residuals @ below / nobs) ** 2, axis=1).argmin()],
}

# %% [markdown]
# `ivkit` needs the residual as a function of $\theta$, the variable $X$, and some values from which
# to search. It finds the same estimates, to the grid's precision.

# %%
starts = np.linspace(-5, 5, 11)
fits = {
    "Fourier": ivkit.fourier(h, x, starts, order=5, standardize=False),
    "DL": ivkit.dominguez_lobato(h, x, starts),
}
for name, fit in fits.items():
    assert abs(fit.params["theta"] - by_hand[name]) < 1e-3
fits["Fourier"]

# %% [markdown]
# The picture shows the idea in this sample. At each of the three roots the optimal instrument's one moment is about
# zero. The whole curve, and so its Fourier coefficients, tell the roots apart.

# %%
tau = np.linspace(-np.pi, np.pi, 200)
fig, (left, right) = figure(1, 2, height=2.7)
for theta in (THETA, -THETA, -3.0):
    left.plot(tau, h(theta) @ np.exp(u * tau) / nobs, label=f"θ = {theta:g}")
    right.plot(k, np.abs(h(theta) @ phi / nobs), "o-")
left.set(title="The mean of h exp(τ × logistic of x)", xlabel="τ")
right.set(title="The size of its Fourier coefficients", xlabel="k", yscale="log")
left.legend()
show(
    fig,
    "Only at the true value, 1.25, does the curve stay near zero. The objective adds up the squares of the points on the right, drawn on a log scale.",
)

# %% [markdown]
# ## The objectives in the population
#
# Sampling noise aside, what shape do the objectives have? We compare four: the optimal instrument's squared moment, least squares
# ($E[h^2]$), DL and Fourier. The first is tied to the second, since that moment is the first-order condition of least squares.
#
# The residual is quadratic in $\theta$, so the last three are polynomials of degree four, or *quartics*. `objectives.quartic` computes
# the coefficients, and `theory.basis(5)` gives the Fourier instruments as real columns.


# %%
def population_objectives(x_mean: float) -> dict:
    x, mass, h = population(x_mean)
    return {
        "optimal instrument": optimal_moment(x_mean) ** 2,
        "least squares": -2 * optimal_moment(x_mean).integ(lbnd=THETA),
        "DL": Polynomial(objectives.quartic(h.cumsum(axis=1) * np.sqrt(mass))),
        "Fourier": Polynomial(objectives.quartic(h @ theory.basis(5)(x))),
    }


def minima(objective: Polynomial) -> np.ndarray:
    """Where a polynomial has its local minima."""
    roots = objective.deriv().roots()
    real = roots[roots.imag == 0].real
    return real[objective.deriv(2)(real) > 0]


def zeros(objective: Polynomial) -> int:
    return int((objective(minima(objective)) < 1e-9 * objective(0)).sum())


centred, shifted = population_objectives(0), population_objectives(1)

# %%
fig, axes = figure(2, 4, height=2.0, sharex=True, sharey=True)
thetas = np.linspace(-4.5, 2.5, 400)
for row, (x_mean, found) in zip(axes, [(0, centred), (1, shifted)], strict=True):
    for ax, (name, objective) in zip(row, found.items(), strict=True):
        ax.plot(thetas, np.sqrt(np.abs(objective(thetas)) / objective(0)))
        for point in minima(objective):
            height = np.sqrt(abs(objective(point)) / objective(0))
            ax.plot(point, height, "o", color="C2" if abs(point - THETA) < 1e-3 else "C1")
            if height > 1e-4:
                ax.annotate(
                    f"{height:.2f}", (point, height), (-10, -12), textcoords="offset points"
                )
        ax.set(title=name if x_mean == 0 else "", ylim=(-0.3, 2))
    row[0].set_ylabel(f"X ~ N({x_mean}, 1)")
fig.supxlabel("θ", fontsize=9)
show(
    fig,
    "Each objective's height above its value at the truth, scaled to 1 at θ = 0. We draw the square root, to show small heights. "
    "Green marks the truth and orange a false minimum, with its height unless that is zero. "
    "Identification fails at the bottom left, and holds by a narrow margin at the bottom right.",
)
for name, equation in (("DL", 4), ("Fourier", 9)):
    section.claim(
        f"Equation ({equation}): the {name} objective has one zero when X ~ N(1, 1)",
        zeros(shifted[name]),
        1,
        control=zeros(shifted["optimal instrument"]),
        control_is="the optimal instrument",
    )
false = minima(shifted["Fourier"]).min()
say(f"""
    Both cures work: the false minima are lifted off zero. Neither removes them, and the lift can be
    slight. The Fourier objective keeps a minimum at {false:.2f}, where it is only
    {shifted["Fourier"](false) / shifted["Fourier"](0):.2%} of its value at θ = 0 (the figure shows the
    square root).

    It even has a false minimum when
    X ~ N(0, 1), where least squares and DL have none. A search that starts nearby will end there,
    which decides several of the paper's tables.
""")
show(
    pd.concat({name: fit.details["minima"] for name, fit in fits.items()}).droplevel(1),
    'The same in our sample. fit.details["minima"] lists where the searches ended, and how many starts led there.',
)

# %%
false_minima = [len(minima(found["least squares"])) - 1 for found in (shifted, centred)]
for reading, count in (("as printed", 2), ("corrected", 1)):
    section.claim(
        f"Footnote 6, {reading}: least squares has {count} false local minim{'a' if count > 1 else 'um'}",
        false_minima[0],
        count,
        control=false_minima[1],
        control_is="X ~ N(0, 1)",
        should_hold=reading == "corrected",
        kind="corrected" if reading == "corrected" else "slip",
    )
section.departure(
    "One of the two false roots in Section 5.1 is a maximum",
    """With X ~ N(1, 1), the first-order condition of least squares has the roots 5/4 (the truth),
    −5/4 and −3. Section 5.1 and its footnote 6 call the last two local minima. The objective is a
    quartic, which has at most two minima, and −5/4 is the maximum between them. The authors' point stands: least
    squares does identify the parameter, though its first-order condition does not.""",
    confidence="certain",
    kind="slip",
)

# %% [markdown]
# ## What does the cut-off cost?
#
# Stack a sample's $T$ residuals in $h$. The objective is then $h'Wh/T^2$, where $W_{ts} = \sum_k \varphi_k(x_t) \bar\varphi_k(x_s)$ weights
# the pair of rows $t$ and $s$. The bar is the complex conjugate, and $x$ has been through the logistic function.
#
# *Parseval's theorem* turns a sum over all Fourier coefficients into $2\pi$ times an integral over $\tau$. So we know $W$ without a
# cut-off, and can measure how close each order comes. As $K$ grows,
#
# $$W_{ts} \to 2\pi \int_{-\pi}^{\pi} e^{\tau (x_t + x_s)} d\tau = \frac{4\pi \sinh \pi (x_t + x_s)}{x_t + x_s}.$$

# %%
unit = np.linspace(0.005, 1, 200)
total = np.add.outer(unit, unit)
limit = 4 * np.pi * np.sinh(np.pi * total) / total


def gap(phi: np.ndarray) -> float:
    return np.abs(phi @ phi.conj().T - limit).max() / limit.max()


orders = [1, 2, 5, 10, 20, 50, 100, 200, 500]
gaps = [gap(theory.phi(unit, order)) for order in orders]

# %%
fig, (left, right) = figure(1, 2)
for j, column in enumerate(theory.phi(unit, 3).T[3:]):
    left.plot(unit, column.real, color=f"C{j}", label=f"k = {j}")
    if j:
        left.plot(unit, column.imag, "--", color=f"C{j}")
left.set(title="Real (solid) and imaginary (dashed) parts", xlabel="x after the logistic map")
left.legend()
right.loglog(orders, gaps, "o-")
right.set(title="Largest error in W, relative to its largest entry", xlabel="K")
show(
    fig,
    "Left: the first instruments are smooth and much alike. Right: the cut-off's error falls like 1/K.",
)
section.claim(
    "Equation (7): by Parseval, the series of squared coefficients reaches this integral",
    gaps[-1],
    0,
    within=0.005,
    control=gap(theory.phi(unit, 500)[:, 500:]),
    control_is="k ≥ 0 only",
)

# %% [markdown]
# ## Does more data help?
#
# For an estimator that identifies $\theta_o$, the false minimum should lose to the true one ever
# more surely. For the optimal instrument, the three roots should stay.
#
# The *basin* of a minimum is the range of $\theta$ from which walking downhill leads to it. We count the samples whose
# lowest point lies in the false basin. The optimal instrument's roots tie, so for it we pick one at random.


# %%
def outcomes(rng: np.random.Generator, size: int, rows: int) -> dict:
    sample = designs.exogenous(rng, (size, rows), x_mean=1)
    roots = objectives.real_roots(objectives.opiv_moment(sample))
    fourier = objectives.fourier(sample, theory.basis(5)(sample.x))
    return {
        "optimal instrument: three roots": roots[:, 0] < roots[:, 2],
        "DL: wrong basin": objectives.global_minimum(objectives.dominguez_lobato(sample)) < -1,
        "Fourier: wrong basin": objectives.global_minimum(fourier) < -1,
        "optimal instrument: a random root is false": roots[range(size), rng.integers(3, size=size)]
        < -1,
    }


sizes = [3, 10, 100, 1000]
studies = [
    designs.in_batches(lambda rng, size, n=n: outcomes(rng, size, n), reps, (seed, n), 100)
    for n in sizes
]
shares = pd.DataFrame([pd.DataFrame(study).mean() for study in studies], pd.Index(sizes, name="T"))

# %%
show(
    shares,
    f"Shares of {reps:,} samples of size T with X ~ N(1, 1). The wrong basin means a global minimum below −1.",
)
section.results(shares)
section.claim(
    "Corollary 3.4, where the optimal instrument fails: share in the wrong basin at T = 1000",
    shares.iloc[-1, 2],
    0,
    within=0.01,
    control=shares.iloc[-1, 3],
    control_is="a root of the optimal instrument's moment",
)
say(f"""
    ## The answer

    Yes: even the optimal instrument can fail. With {sizes[-1]:,} observations its equation has three
    solutions in {shares.iloc[-1, 0]:.0%} of samples, while the global minimum of the Fourier
    objective lies in the wrong basin in {shares.iloc[-1, 2]:.0%}.

    Two limits remain. Identification
    is a statement about the *global* minimum, which the user still has to find. And a finite K is
    finitely many moments, so it carries no guarantee by itself; `order=math.inf` does, at
    little extra cost.
""")
section.close()

# %% [markdown]
# ## Exercises
#
# ### Exercise 1: where does identification break?
#
# The optimal instrument has one real root when the mean of $X$ is 0, and three when it is 1. Find the two
# false roots when $X$ is a constant $\mu$. Spread in $X$ turns them complex unless they lie far apart. Use that to guess the
# count at means of 3, $-1$ and $-8$, then count the real roots of `optimal_moment`.

# %% [markdown] tags=["solution"]
# With $X = \mu$, the two brackets in the moment vanish at $\theta = -\theta_o - \mu$ and at $\theta = -\mu/2$.
# Their distance is $|\theta_o + \mu/2|$, so a negative mean has to be much larger to break identification.

# %% tags=["solution"]
means = [-8, -3, -1, 0, 0.5, 1, 3]
real = {f"{mean:g}": int(np.isreal(optimal_moment(mean).roots()).sum()) for mean in means}
show(
    pd.DataFrame(real, ["real roots"]).rename_axis(columns="mean of X"),
    "The roots of the optimal instrument's moment.",
)

# %% [markdown]
# ### Exercise 2: a single Fourier instrument
#
# Set $K = 0$, so that only $\varphi_0$ is left. Predict whether the objective still has a single zero. Then find
# its minima in our sample, for $K = 0$ and $K = 1$.

# %% [markdown] tags=["solution"]
# One instrument gives one moment, which is quadratic in $\theta$. It has a root near the truth, so it has a
# second one, and both fit perfectly. The next order adds two real instruments and breaks the tie.

# %% tags=["solution"]
heights = {}
for order in (0, 1):
    objective = np.sum(np.abs(residuals @ phi[:, np.abs(k) <= order] / nobs) ** 2, axis=1)
    for side in (grid < -1, grid > -1):
        heights[order, f"{grid[side][objective[side].argmin()]:.2f}"] = objective[side].min()
show(
    pd.Series(heights, name="objective").rename_axis(["K", "θ"]),
    "The two local minima at each order.",
    digits=2,
)
