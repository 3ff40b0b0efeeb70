# %% [markdown]
# # Section 3.3: what changes with several conditioning variables?
#
# With $m$ conditioning variables the index $k$ of the [Fourier instruments](s2_identification.ipynb) becomes
# a vector, and up to the order $K$ there are $(2K + 1)^m$ exponential ones: at $K = 5$, over a hundred for two variables and over two hundred million
# for eight.
#
# The paper shows that the theory carries over. We check that, show how to avoid ever
# writing the instruments down, and ask what an irrelevant variable costs.
#
# The paper has no simulation with $m > 1$. Ours extends its [Section 5.2](s5_2_endogenous.ipynb): the endogenous regressor is
# $Z = X_1 + X_2 + \nu$.

# %% tags=["parameters"]
seed = 1
reps = 200  # paper: 2000
rho = 0.5

# %%
import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import ivkit
from ivkit import montecarlo
from ivkit.papers.hsu_kuan import designs, objectives, theory
from ivkit.papers.hsu_kuan.designs import THETA
from ivkit.workbook import Section, figure, say, show

section = Section("hsu_kuan")
sizes = [100, 400, 1600]

# %% [markdown]
# ## A product of matrices
#
# The exponential factorises, so $\varphi_k(x) = \prod_j \varphi_{k_j}(x_j)$. For $T$ residuals $h$ the objective is $h'Wh/T^2$
# with $W_{ts} = \sum_k \varphi_k(x_t) \bar\varphi_k(x_s)$, and a sum of products over a grid of indices is
# a product of sums:
#
# $$W = W^{(1)} \circ \cdots \circ W^{(m)},$$
#
# the elementwise product of the one-variable matrices. The cost is then linear in $m$.
#
# Below we first write out all 121 instruments of two variables and search a grid. The product, and
# `ivkit`, give the same estimate. (`ivkit` also avoids storing $W$, which has $T^2$ entries.)

# %%
sample = designs.multivariate(np.random.default_rng(seed), 200, rho)
first, second = (theory.phi(expit(column), 5) for column in sample.x.T)
every = np.einsum("tk,tl->tkl", first, second).reshape(200, -1)  # all 121 instruments
grid = np.linspace(-5, 5, 2001)
by_hand = grid[np.sum(np.abs(sample.residual(grid[:, None]) @ every) ** 2, axis=1).argmin()]

W, W1, W2 = ((phi @ phi.conj().T).real for phi in (every, first, second))

quartic = objectives.from_gram(sample.powers() @ (W1 * W2) @ sample.powers().T)
options = {"starts": [-4, 0, 4], "standardize": False}
fit = ivkit.fourier(sample.residual, sample.x, **options)
assert np.isclose(objectives.global_minimum(quartic), fit.params["theta"])
assert abs(by_hand - fit.params["theta"]) < 0.005

# %% [markdown]
# Another generating function $G$, such as the logistic, does not factorise. It takes a quadrature in $m + 1$ dimensions, which is practical for
# up to three variables.

# %%
fits = {
    "exponential G": fit,
    "logistic G": ivkit.fourier(sample.residual, sample.x, order=2, generator=expit, **options),
    "Domínguez–Lobato": ivkit.dominguez_lobato(sample.residual, sample.x, options["starts"]),
}
table = pd.DataFrame({name: fit.summary().table.iloc[0, :2] for name, fit in fits.items()}).T
show(table, f"Three estimates of θ = {THETA} from one sample of 200.")
section.claim(
    "Section 2.2: the 121 instruments give the product of two matrices (relative gap)",
    np.abs(W1 * W2 / W - 1).max(),
    0,
    within=1e-10,
    control=np.abs((W1 + W2) / W - 1).max(),
    control_is="their sum",
)

# %% [markdown]
# ## Lemma 3.9: the instruments shrink along every axis
#
# The bound is now $|\varphi_k| \le \Delta / \prod_i c(k_i)$, with $c(k) = \max(|k|, 1)$ and a constant $\Delta$.
# We test it on the
# logistic $G$, for which it is not a mere product of the earlier bounds.

# %% tags=["nbval-check-output"]
corners = [np.array([a, b]) for a in (0.1, 0.5, 1) for b in (0.1, 0.5, 1) if a <= b]
bounds = {}
for order in (4, 8, 16):
    found = [theory.phi_of(expit, x, order) for x in corners]
    bounds[order] = [max(theory.envelope(phi, power) for phi in found) for power in (1, 2)]
    print(f"K = {order:2}: weights c {bounds[order][0]:.1f}, weights c² {bounds[order][1]:.0f}")

# %% [markdown]
# ## Theorems 3.10 and 3.11: consistent and normal
#
# The theorems cover any $G$, and ask $K$ to grow more slowly the more variables there are: $o(T^{1/(m+1)})$
# for consistency and $o(T^{1/(2m+2)})$ for normality. We check their conclusions for the exponential alone,
# with $K = T^{0.15}$, which is within both rates.
#
# The controls are least squares for the root mean squared
# error (RMSE), and for coverage the inverse curvature $M^{-1}$ in place of [the sandwich](s3_2_normality.ipynb).


# %%
def study(nobs: int, order: int) -> dict:
    def task(rng: np.random.Generator, size: int) -> dict:
        sample = designs.multivariate(rng, (size, nobs), rho)
        fit = theory.fit(sample, theory.product_basis(order)(sample.x))
        return {
            "Fourier": fit.error,
            "least squares": objectives.global_minimum(objectives.nls(sample)) - THETA,
            "sandwich": fit.error / fit.std_error,
            "M alone": fit.error * np.sqrt(nobs * fit.curvature),
        }

    return designs.in_batches(task, reps, (seed, nobs), 20)


def coverage(t: np.ndarray) -> montecarlo.Estimate:
    return montecarlo.rate(np.abs(t) < ndtri(0.975))


draws = {nobs: study(nobs, round(nobs**0.15)) for nobs in sizes}

# %%
fig, axes = figure(1, 3, height=2.5, sharex=True)
for ax, (nobs, found) in zip(axes, draws.items(), strict=True):
    for name in ("Fourier", "least squares"):
        ax.hist(THETA + found[name], np.linspace(1.18, 1.34, 49), alpha=0.7, label=name)
    ax.axvline(THETA, color="C6", linewidth=0.8)
    ax.set(title=f"T = {nobs}", xlabel="estimate", yticks=[])
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
show(
    fig,
    "The Fourier estimates close in on the truth, the black line. Least squares settles beside it.",
)
summary = pd.DataFrame(
    {
        nobs: {f"RMSE, {name}": theory.rms(found[name]) for name in ("Fourier", "least squares")}
        | {f"coverage, {name}": coverage(found[name]).value for name in ("sandwich", "M alone")}
        for nobs, found in draws.items()
    }
).T.rename_axis("T")
show(summary, f"Errors, and coverage of 95% intervals, in {reps:,} samples.")
section.results(summary)
fall = summary.iloc[-1] / summary.iloc[0]
section.claim(
    "Lemma 3.9: the bound at K = 16 over that at K = 4",
    bounds[16][0] / bounds[4][0],
    1,
    within=0.01,
    control=bounds[16][1] / bounds[4][1],
    control_is="squared weights",
)
section.claim(
    "Theorem 3.10: RMSE at T = 1600 over that at T = 100",
    fall["RMSE, Fourier"],
    "below 0.4 (1/4 in theory)",
    test=lambda ratio: ratio < 0.4,
    control=fall["RMSE, least squares"],
    control_is="least squares",
)
section.claim(
    "Theorem 3.11: coverage of 95% intervals at T = 1600",
    coverage(draws[1600]["sandwich"]),
    0.95,
    within=0.01,
    control=coverage(draws[1600]["M alone"]),
    control_is="M alone as the variance",
)

# %% [markdown]
# ## The price of an irrelevant variable
#
# The theorems hold $m$ fixed. In a given sample, each further factor makes the diagonal of $W$ larger
# relative to the rest, and a few rows with large $x$ come to dominate, so that the effective sample
# shrinks. We add pure noise variables to $X_1$ and $X_2$, at $T = 100$.


# %%
def with_noise(rng: np.random.Generator, size: int) -> dict:
    sample = designs.multivariate(rng, (size, 100), rho, m=16)
    W, errors = 1.0, {}
    for m in range(1, 17):
        columns = theory.basis(5)(sample.x[..., m - 1])
        W = W * (columns @ columns.swapaxes(1, 2))
        if m in (2, 4, 8, 12, 16):
            gram = sample.powers() @ W @ sample.powers().swapaxes(1, 2)
            errors[m] = objectives.global_minimum(objectives.from_gram(gram)) - THETA
    return errors


noise = pd.DataFrame(designs.in_batches(with_noise, reps, (seed, "noise"), 20))
spread = noise.quantile(0.75) - noise.quantile(0.25)

# %%
fig, ax = figure(height=2.6)
ax.fill_between(
    noise.columns, noise.quantile(0.25), noise.quantile(0.75), alpha=0.25, label="middle half"
)
ax.plot(noise.median(), "o-", label="median")
ax.axhline(0, color="C6", linewidth=0.8)
ax.set(xlabel="conditioning variables, of which two are relevant", ylabel="estimate less truth")
fig.legend(loc="outside upper center", ncols=2)
show(fig, "Irrelevant conditioning variables widen the estimator's distribution.")
say(f"""
    ## The answer

    In theory only the permitted growth of K changes, and the computation need not grow with the number of instruments.
    With two variables the intervals cover in {summary["coverage, sandwich"].iloc[-1]:.1%} of samples
    at T = {sizes[-1]}. In practice variables are not free: going from 2 to 16 multiplies the
    interquartile range by {spread[16] / spread[2]:.1f}. Condition on the few that matter.
""")
section.close()
