# %% [markdown]
# # Section 2: can good instruments fail to identify a parameter?
#
# An economic model often says that a residual has mean zero *given* some variables,
# $E[h(Y, \theta) \mid X] = 0$. To estimate $\theta$ we pick a few functions of $X$ as instruments
# and ask only that the residual be uncorrelated with them. In a linear model a rank condition
# guarantees that nothing essential is lost. In a nonlinear one, the few moments can be zero at
# parameter values that the model itself rules out.
#
# This notebook shows that happening with the *optimal* instrument, then builds two estimators that
# avoid it: Domínguez and Lobato's (2004), and the Fourier estimator of Hsu and Kuan (2008).

# %% tags=["parameters"]
seed = 1
reps = 200  # paper: 2000
nobs = 200

# %%
import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.optimize import minimize_scalar
from scipy.special import expit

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
# which is not the zero function, so the model identifies $\theta_o$. The optimal instrument is the
# slope of the regression function at $\theta_o$. Its feasible version, $2\theta X + X^2$, uses the
# $\theta$ on trial. Multiply the two and take expectations: the
# result is a cubic in $\theta$, whose roots depend on the distribution of $X$.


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
# Move the mean of $X$ from 0 to 1 and two complex roots become real. No amount of data can then
# choose among the three, because the moment is exactly zero at each.
#
# ## All the instruments at once
#
# The cure is a family of instruments so rich that only the zero function is uncorrelated with
# every member. Domínguez and Lobato (DL) use the indicators $1(X \le \tau)$, and average the squared
# moments over the distribution of $X$:
#
# $$Q_{DL}(\theta) = \int E[h \, 1(X \le \tau)]^2 \, dP_X(\tau).$$
#
# Hsu and Kuan use $G(\tau_0 + \tau X)$ for an analytic $G$ that is not a polynomial, above all
# $e^{\tau X}$. Now $\tau$ has no natural distribution. So they view the moment as a function of
# $\tau$ on $[-\pi, \pi]$ and expand it in a Fourier series. It vanishes only if all its
# coefficients do, and each coefficient is itself a moment, with the instrument
#
# $$\varphi_k(x) = \int_{-\pi}^{\pi} e^{\tau x} e^{-ik\tau} d\tau = \frac{(-1)^k \, 2 \sinh(\pi x)}{x - ik}.$$
#
# The objective, their equation (9), is $\sum_k |E[h \, \varphi_k(X)]|^2$, cut off at an *order*
# $|k| \le K$. The
# theory needs a bounded $X$, so $X$ first passes through the logistic function, which loses no
# information.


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
grid = np.linspace(-4.5, 2.5, 400)
for row, (x_mean, found) in zip(axes, [(0, centred), (1, shifted)], strict=True):
    for ax, (name, objective) in zip(row, found.items(), strict=True):
        ax.plot(grid, np.sqrt(np.abs(objective(grid)) / objective(0)))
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
    "Population objectives less their value at the truth, as square roots and scaled to 1 at θ = 0. "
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
    square root). It even has one when
    X ~ N(0, 1), where least squares and DL have none. A search that starts nearby will end there,
    which decides several of the paper's tables.
""")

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
    )
section.departure(
    "One of the two false roots in Section 5.1 is a maximum",
    """With X ~ N(1, 1), the first-order condition of least squares has the roots 5/4 (the truth),
    −5/4 and −3. Section 5.1 and its footnote 6 call the last two local minima. The objective is a
    quartic, which has at most two minima, and −5/4 is the maximum between them. The authors' point stands: least
    squares does identify the parameter, though its first-order condition does not.""",
    confidence="certain",
)

# %% [markdown]
# ## What the instruments look like
#
# By Parseval's theorem the sum over all $k$ has a closed form. With the $T$ residuals of a sample
# stacked in $h$, the objective is $h'Wh/T^2$. Here $W_{ts} = \sum_k \varphi_k(x_t) \bar\varphi_k(x_s)$, the
# bar is the complex conjugate, and as $K$ grows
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
for k in range(4):
    phi = theory.phi(unit, 3)[:, 3 + k]
    left.plot(unit, phi.real, color=f"C{k}", label=f"k = {k}")
    if k:
        left.plot(unit, phi.imag, "--", color=f"C{k}")
left.set(title="Real (solid) and imaginary (dashed) parts", xlabel="x after the logistic map")
left.legend()
right.loglog(orders, gaps, "o-")
right.set(title="Largest error in W, relative to its largest entry", xlabel="K")
show(fig, "The instruments are smooth and much alike, and cutting the series off costs about 1/K.")
section.claim(
    "Equation (7): by Parseval, the series of squared coefficients reaches this integral",
    gaps[-1],
    0,
    within=0.005,
    control=gap(theory.phi(unit, 500)[:, 500:]),
    control_is="k ≥ 0 only",
)

# %% [markdown]
# ## The estimators by hand
#
# Replace expectations by means. Each objective is then a line of NumPy, and `ivkit` needs only the
# residual as a function of $\theta$, the conditioning variable and some starting values.

# %%
y, _, x = designs.exogenous(np.random.default_rng(seed), nobs, x_mean=1)
u, k = expit(x)[:, None], np.arange(-5, 6)
phi = (-1.0) ** k * 2 * np.sinh(np.pi * u) / (u - 1j * k)


def h(theta: float) -> np.ndarray:
    return y - theta**2 * x - theta * x**2


by_hand = {
    "Fourier": lambda theta: np.sum(np.abs(h(theta) @ phi / nobs) ** 2),
    "DL": lambda theta: np.mean((h(theta) @ (x[:, None] <= x) / nobs) ** 2),
}
starts = np.linspace(-5, 5, 11)
fits = {
    "Fourier": ivkit.fourier(h, x, starts, order=5, standardize=False),
    "DL": ivkit.dominguez_lobato(h, x, starts),
}
for name, fit in fits.items():
    ends = [minimize_scalar(by_hand[name], bounds=side).x for side in [(-6, -1), (-1, 6)]]
    assert np.isclose(min(ends, key=by_hand[name]), fit.params["theta"], atol=1e-4)
fits["Fourier"]

# %%
show(
    pd.concat({name: fit.details["minima"] for name, fit in fits.items()}).droplevel(1),
    'fit.details["minima"]: where the searches ended, and how many starts led there.',
)

# %% [markdown]
# ## Does more data help?
#
# For an estimator that identifies $\theta_o$, the false minimum should lose to the true one ever
# more surely. For the optimal instrument, the three roots should stay.


# %%
def outcomes(rng: np.random.Generator, size: int, rows: int) -> dict:
    sample = designs.exogenous(rng, (size, rows), x_mean=1)
    roots = objectives.real_roots(objectives.opiv_moment(sample))
    fourier = objectives.fourier(sample, theory.basis(5)(sample.x))
    return {
        "optimal instrument: three roots": roots[:, 0] < roots[:, 2],
        "DL: wrong basin": objectives.global_minimum(objectives.dominguez_lobato(sample)) < -1,
        "Fourier: wrong basin": objectives.global_minimum(fourier) < -1,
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
say(f"""
    ## The answer

    Yes: even the optimal instrument can fail. With {sizes[-1]:,} observations its equation has three
    solutions in {shares.iloc[-1, 0]:.0%} of samples, while the global minimum of the Fourier
    objective lies in the wrong basin in {shares.iloc[-1, 2]:.0%}. Two limits remain. Identification
    is a statement about the *global* minimum, which the user still has to find. And a finite K is
    finitely many moments, so it carries no guarantee by itself; `order=math.inf` does, at
    little extra cost.
""")
section.close()
