# %% [markdown]
# # Section 2.3, Remarks 2 and 3: does each curve need its own bandwidth?
#
# A window with a large bandwidth $h$ has more bias and less noise. In a [functional-coefficient
# model](s2_2_estimator.ipynb), the intercept $g_0$ and the effect $g_1$ both have a squared bias of order $h^4$.
#
# Their variances differ. In a sample of $n$, that of $\hat g_0$ is of order $1/(nh)$. A first stage of size $n^{-\alpha}$, with
# $\alpha < 1/2$, makes that of $\hat g_1$ larger by $n^{2\alpha}$. Balancing each against the bias gives Cai and Li's Remark 2:
#
# $$
# h_0 \propto n^{-1/5}, \qquad h_1 \propto n^{-(1 - 2\alpha)/5}.
# $$
#
# Do the best bandwidths really part ways, and can the data find them?

# %% tags=["parameters"]
seed = 1
reps = 60  # paper: 120
alpha = 0.3

# %%
import numpy as np
import pandas as pd

from ivkit import montecarlo
from ivkit.papers.cai_li import designs
from ivkit.papers.cai_li.study import LABELS, plain_log_scale
from ivkit.workbook import Section, figure, say, show

section = Section("cai_li")

# %% [markdown]
# ## The best bandwidths
#
# We fit each sample with a ladder of bandwidths, and average the squared errors over the middle of the
# support, where even wide windows stay nearly whole. A parabola through the lowest three rungs locates the
# minimum.

# %%
grid, ladder, sizes = np.linspace(-1.5, 1.5, 31), 0.2 * 1.5 ** np.arange(7), (2000, 32_000)


def squared_errors(nobs: int) -> np.ndarray:
    def task(rng: np.random.Generator) -> np.ndarray:
        model = designs.draw(rng, nobs, alpha).model()
        curves = np.array([designs.fit(model, h, grid).curves for h in ladder])
        return ((curves - designs.truth(grid)) ** 2).mean(axis=1)

    return np.array(montecarlo.replicate(task, reps, (seed, nobs)))


def best(errors: np.ndarray) -> float:
    loss = np.log(errors.mean(axis=0))
    near = np.clip(loss.argmin(), 1, len(ladder) - 2) + np.arange(-1, 2)
    a, b, _ = np.polyfit(np.log(ladder[near]), loss[near], 2)
    return np.exp(-b / (2 * a))


small, large = map(squared_errors, sizes)

# %%
fig, axes = figure(1, 2)
for j, ax in enumerate(axes):
    for k, errors in enumerate([small, large]):
        ax.plot(ladder, errors[..., j].mean(axis=0), "o-", color=f"C{k}", label=f"n = {sizes[k]:,}")
        ax.axvline(best(errors[..., j]), color=f"C{k}", lw=0.8, ls="--")
    ax.set(xscale="log", title=f"mean squared error of {LABELS[j]}", xlabel="bandwidth")
    ax.set_xticks([0.25, 0.5, 1, 2], ["0.25", "0.5", "1", "2"])
    ax.set_xticks([], minor=True)
    plain_log_scale(ax)
axes[0].legend()
show(fig, f"Dashed lines mark the best bandwidths, at α = {alpha}. That of g0 moves further.")


# %%
def exponent(small: np.ndarray, large: np.ndarray) -> float:
    return np.log(best(large) / best(small)) / np.log(sizes[1] / sizes[0])


found = [montecarlo.bootstrap(exponent, small[..., j], large[..., j]) for j in (0, 1)]
loss = large.mean(axis=0)
penalty = loss[loss[:, 0].argmin(), 1] / loss[:, 1].min()
rates = [-1 / 5, -(1 - 2 * alpha) / 5]
for j in (0, 1):
    section.claim(
        f"Remark 2: the exponent of n in the best bandwidth for g{j}",
        found[j],
        f"nearer {rates[j]:.2f} than {rates[1 - j]:.2f}",
        test=lambda slope, j=j: abs(slope.value - rates[j]) < abs(slope.value - rates[1 - j]),
        control=found[1 - j],
        control_is="the other curve's exponent",
    )
say(f"""The best bandwidth falls with the exponent {found[0]:.3f} for $g_0$ and {found[1]:.3f} for $g_1$, with
    Monte Carlo errors in brackets. Remark 2 says {rates[0]:.2f} and {rates[1]:.2f}. It matters: at
    $n$ = {sizes[1]:,}, the rung that is best for $g_0$ makes the mean squared error (MSE) of $\\hat g_1$
    {penalty:.1f} times what it could be.""")

# %% [markdown]
# ## Two bandwidths in practice
#
# Remark 3 gives each curve its own. Fit both with $h_0$, subtract $\hat g_0(z_1)$ from every $y$, and smooth what
# is left with $h_1$. In the package that is `bandwidth=(h0, h1)`.
#
# The remark writes the last step as a model in $x$, and does not say how to fit it. Since $x$ is endogenous we fit it
# like the first, on the first stage's fitted value $\hat x$.

# %% tags=["nbval-check-output"]
sample = designs.draw(np.random.default_rng(seed), 2000, alpha)
Z = np.column_stack([sample.z1, sample.z2])
x_hat = Z @ np.linalg.lstsq(Z, sample.x)[0]
rest = sample.y - designs.fit(sample.model(), 0.7, sample.z1).curves["Intercept"].to_numpy()

d = sample.z1 / 1.1  # at the point s = 0
P = np.array([x_hat, d * x_hat])
PW = P * np.maximum(1 - d**2, 0)
by_hand = np.linalg.solve(PW @ P.T, PW @ rest)[0]

assert np.isclose(by_hand, designs.fit(sample.model(), (0.7, 1.1), [0]).curves["endog"].item())
print(f"g1(0) with two bandwidths: {by_hand:.2f}")

# %% [markdown]
# A bandwidth left as `None` is chosen by a plug-in rule. It first fits every coefficient as a quartic in $z_1$,
# and takes from that rough *pilot* fit the error variance $\sigma^2$ and the second derivatives. For $k$ regressors $R$, the width
# that minimises the mean squared error of the fitted values is
#
# $$
# h^5 = \frac{15\, k\, \sigma^2\, \operatorname{range}(z_1)}{\sum_i \{R_i'\, g''(z_{1i})\}^2}.
# $$
#
# In the last step $R = \hat x$, which is of order $n^{-\alpha}$. So the rule has Remark 2's rate for $h_1$ built in,
# without being told $\alpha$. Noise in the pilot looks like curvature, so we expect it to err on the narrow side.


# %%
def plugged_in(nobs: int) -> np.ndarray:
    def task(rng: np.random.Generator) -> np.ndarray:
        fit = designs.fit(designs.draw(rng, nobs, alpha).model(), (None, None), grid)
        return np.r_[fit.bandwidth, ((fit.curves - designs.truth(grid)) ** 2).mean()]

    return np.array(montecarlo.replicate(task, max(reps // 3, 5), (seed, nobs)))


rows = {}
for nobs, errors in zip(sizes, [small, large], strict=True):
    chosen = plugged_in(nobs)
    for j in (0, 1):
        rows[f"g{j}", nobs] = {
            "best h": best(errors[..., j]),
            "median plug-in h": np.median(chosen[:, j]),
            "root MSE, best rung": np.sqrt(errors[: len(chosen), :, j].mean(axis=0).min()),
            "root MSE, plug-in": np.sqrt(chosen[:, 2 + j].mean()),
        }
table = pd.DataFrame(rows).T.sort_index().rename_axis(["curve", "n"])
show(table, "Remark 3 with plug-in bandwidths, beside the best single bandwidth for each curve.")
excess = table["root MSE, plug-in"] / table["root MSE, best rung"]
section.departure(
    "A particular plug-in rule for Cai and Li's bandwidths",
    f"""Remark 3 leaves the bandwidth to any standard selector, such as a plug-in rule. Ours minimises the error of
    the fitted values, because the intercept curve and its best bandwidth change with the origin of the endogenous
    regressor, while fitted values do not. In the paper's design with α = {alpha}, each curve's root mean squared error is
    {excess.min():.2f} to {excess.max():.2f} times that of the best fixed bandwidth.""",
    confidence="high",
    kind="choice",
)

# %% [markdown]
# ## Standard errors with two bandwidths
#
# The paper's limits are for one bandwidth. But the two-step estimate is still linear in $y$, once directly and
# once through $\hat g_0$, and the package's standard errors add up both routes. The second matters where $\hat x$
# is far from zero, as at $s = 1.5$.


# %%
def two_step(rng: np.random.Generator) -> tuple[float, float]:
    fit = designs.fit(designs.draw(rng, 1000, 0.2).model(), (0.4, 0.6), [1.5])
    return fit.curves["endog"].item(), fit.std_errors["endog"].item()


estimates, std_errors = np.array(montecarlo.replicate(two_step, 3 * reps, (seed, "errors"))).T
ratio = montecarlo.bootstrap(lambda a, b: np.median(b) / a.std(), estimates, std_errors)
say(f"""The median standard error of $\\hat g_1(1.5)$ is {ratio:.2f} times its simulated standard deviation. As
    with one bandwidth, leaving out the first stage's error should make it somewhat too large.""")

# %% [markdown]
# ## The answer
#
# The best bandwidths do shrink at different rates, and with a nearly weak instrument a second, wider one makes
# $\hat g_1$ more accurate. A plug-in rule recovers much of that gain.
#
# One bandwidth is still the package's default.
# The paper's theory covers it, its narrower window leaves less bias in the bands, and it does not depend on where
# $x$ has its zero, as the second step does for want of an intercept.

# %%
section.close()
