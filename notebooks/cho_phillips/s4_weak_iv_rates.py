# %% [markdown]
# # Section 4, the other cases: how strong must many instruments be?
#
# In [the paper's design](s4_weak_iv.ipynb), 2SLS with $s$ weak instruments converges to the wrong value. Corollary 4
# and Theorem 4 also cover stronger instruments, which the paper does not simulate. When does the bias stop
# mattering, and does the correction still work?
#
# Two exponents describe the instruments. Each entry of $F = Z'x/\sqrt n$ has a mean of order $s^\kappa$, and its
# noise is $s^{\nu - 1/2}$ times that mean. The paper's design has $\kappa = 0$ and $\nu = 1/2$, so the noise is as
# large as the signal.

# %% tags=["parameters"]
seed = 1
reps = 600  # paper: 2000

# %%
import numpy as np
import pandas as pd

import ivkit
from ivkit import montecarlo as mc
from ivkit.papers.batches import in_batches
from ivkit.papers.cho_phillips import shortcuts
from ivkit.papers.cho_phillips.criteria import distance, law_margin
from ivkit.papers.cho_phillips.designs import AS_IN_PAPER
from ivkit.papers.growth import exponent
from ivkit.workbook import Section, figure, say, show

section = Section("cho_phillips")

# %% [markdown]
# ## A design for every case
#
# Independent normal instruments cannot give $\nu < 1/2$. By chance each is correlated with all the others, and
# so picks up their signal as noise. We therefore make them exactly orthogonal, $Z'Z = nI$, with $s = n/2$, and let
#
# $$y = x + u, \qquad x = s^\kappa \left( \frac{z_1 + \dots + z_s}{\sqrt n} + s^{\nu - 1/2}\, v \right),$$
#
# where $u$ and $v$ are standard normal with correlation $1/2$.
#
# This keeps the rates that define each case, but not the letter of Assumptions 7 and 9, which bound the
# first-stage coefficients and $x'x/n$. We know of no design with $\kappa > 0$ that does. With uncorrelated
# instruments, an $F$ of order $s^\kappa$ makes $x'x/n$ of order $s^{2\kappa}$.
#
# The corrected estimator subtracts a multiple $a = s^\vartheta / n$ of the OLS sums. With $G = Z'u/\sqrt n$, its error is
#
# $$\frac{F'G - a\,x'u}{F'F - a\,x'x},$$
#
# and $a = 0$ gives 2SLS. Theorem 4 sets $\vartheta = 1/2 + \nu + \kappa$. When $\nu + \kappa = 1/2$ that is the usual
# $a = s/n$, which `wid_bc_2sls` uses.

# %% tags=["nbval-check-output"]
rng, n, s = np.random.default_rng(seed), 200, 100
Z = np.sqrt(n) * np.linalg.qr(rng.standard_normal((n, s)))[0]
v, other = rng.standard_normal((2, n))
u = v / 2 + np.sqrt(3 / 4) * other
x = s**0.25 * Z.sum(axis=1) / np.sqrt(n) + v  # κ = ν = 1/4

F, G = Z.T @ x / np.sqrt(n), Z.T @ u / np.sqrt(n)
plain, corrected = ((F @ G - a * x @ u) / (F @ F - a * x @ x) for a in (0, s / n))

model = ivkit.Model(x + u, x, Z, intercept=False)
assert np.isclose(1 + plain, ivkit.tsls(model).params["endog"])
assert np.isclose(1 + corrected, ivkit.wid_bc_2sls(model, **AS_IN_PAPER).params["endog"])
print(f"error of 2SLS {plain:.3f}, corrected {corrected:.3f}")

# %% [markdown]
# Rotating the rows changes no inner product, and leaves normal errors normal. So we may as well let instrument
# $j$ be $\sqrt n$ in row $j$ and zero elsewhere. Then $F$ and $G$ are just the first $s$ rows of $x$ and $u$.
#
# We run four cases at three sample sizes. Each also gets the Brownian motion kernel, in the listed order and
# averaged over two random ones.


# %%
def simulate(kappa: float, nu: float, s: int) -> dict:
    motion = shortcuts.kernel("bmk", s)

    def task(rng: np.random.Generator, count: int) -> dict:
        v, other = rng.standard_normal((2, count, 2 * s))
        u = v / 2 + np.sqrt(3 / 4) * other
        x = s**kappa * (np.repeat([1, 0], s) + s ** (nu - 0.5) * v)
        F, G = x[:, :s], u[:, :s]
        pairs = {"FG": (F, G), "FF": (F, F), "xu": (x, u), "xx": (x, x)}
        return {name: np.einsum("ij,ij->i", *pair) for name, pair in pairs.items()} | {
            "kernel": shortcuts.wid_errors(motion, F, G),
            "permuted": shortcuts.permuted_errors([motion], F, G, 2, rng)[0].mean(axis=1),
        }

    found = in_batches(task, reps, (seed, kappa, nu, s))
    for name, a in {
        "2SLS": 0,
        "corrected": 1 / 2,
        "as stated": s ** (nu + kappa - 0.5) / 2,
    }.items():
        found[name] = (found["FG"] - a * found["xu"]) / (found["FF"] - a * found["xx"])
    return found


sizes = (200, 600, 1800)
strong, between, scaled, weak = cases = [(0.5, 0), (0.25, 0.25), (0.25, 0.5), (0, 0.5)]
runs = {case: {s: simulate(*case, s) for s in sizes} for case in cases}

# %%
fig, axes = figure(1, 4, height=2.6, sharey=True)
for ax, (kappa, nu) in zip(axes, cases, strict=True):
    for name, colour in [("2SLS", "C1"), ("corrected", "C2"), ("kernel", "C0")]:
        size = [np.sqrt(np.mean(run[name] ** 2)) for run in runs[kappa, nu].values()]
        ax.loglog(sizes, size, "o-", color=colour, label=name, markersize=3)
    ax.set(title=f"κ = {kappa}, ν = {nu}", xlabel="s")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
axes[0].set_ylabel("root mean squared error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
show(fig, "Strong instruments on the left, weak on the right. 2SLS keeps pace only at ν = 0.")

# %% [markdown]
# ## The rates
#
# A rate $s^b$ is a slope $b$ in that figure. Corollary 4 gives 2SLS the slope $\nu - \kappa - 1/2$. Theorem 4 and
# Corollaries 5 and 6 give every cure the slope $-\kappa - 1/2$. Each control is the same estimator with weak
# instruments, as if $\kappa$ did not matter.


# %%
def slope(case: tuple, name: str) -> mc.Estimate:
    return exponent({s: run[name] for s, run in runs[case].items()}, rms=True)


table = {}
for result, case, name in [
    ("Corollary 4(i)", strong, "2SLS"),
    ("Corollary 4(ii)", between, "2SLS"),
    ("Corollary 4(iii)", scaled, "2SLS"),
    ("Theorem 4(i)", strong, "corrected"),
    ("Theorem 4(ii)", between, "corrected"),
    ("Corollary 1 and Corollary 5", between, "kernel"),
    ("Corollary 6(i)", between, "permuted"),
]:
    kappa, nu = case
    label, rate = f"{result}, κ = {kappa}, ν = {nu}", nu * (name == "2SLS") - kappa - 0.5
    control = {"control": slope(weak, name), "control_is": "weak instruments"}
    section.claim(f"{label}: slope of the error", slope(case, name), rate, within=0.04, **control)
    table[label] = {"estimator": name, "theory": f"{rate:.3f}", "simulated": f"{slope(case, name)}"}
show(pd.DataFrame(table).T, "Slopes in s, with Monte Carlo errors in parentheses.")

# %% [markdown]
# ## The limits
#
# Now multiply each error by $s^{1/2 + \kappa}$. At $\nu = 0$, 2SLS should be $N(1/2, 1)$: its bias, the correlation of
# the errors, is as large as ever beside its spread. The correction should give $N(0, 1)$ whenever $\nu < 1/2$. The
# kernel should give the variance $1.2$, and its mean over two orders $1.1$. Both keep a bias of order
# $s^{-\kappa}$ on this scale, which fades slowly.
#
# At $\nu = 1/2$ the correction adds noise of its own. Theorem 4(iii.a) gives the variance $H_h / A_g^2$. Its
# formulas come to $H_h = 7/8$ for the variance of our numerator, and $A_g = 1/2$ for the denominator.

# %%
s = sizes[-1]


def limit(case: tuple, name: str) -> np.ndarray:
    return s ** (0.5 + case[0]) * runs[case][s][name]


for result, case, name, mean, variance, other in [
    ("Corollary 4(i)", strong, "2SLS", 0.5, 1, "corrected"),
    ("Theorem 4(i)", strong, "corrected", 0, 1, "2SLS"),
    ("Theorem 4(ii)", between, "corrected", 0, 1, "2SLS"),
    ("Theorem 4(iii.a), s = n/2", weak, "corrected", 0, 3.5, "2SLS"),
    ("Corollary 5", between, "kernel", 0, 1.2, "2SLS"),
    ("Corollary 6(i)", between, "permuted", 0, 1.1, "2SLS"),
]:
    section.claim(
        f"{result}, κ = {case[0]}: distance from N({mean}, {variance})",
        distance(limit(case, name), variance, mean),
        0,
        within=law_margin(reps),
        control=distance(limit(case, other), variance, mean),
        control_is=f"the {other} estimator",
    )
for part, case, bias in [("ii", between, 1 / 2), ("iii", scaled, 1 / 4)]:
    found, other = (mc.mean(limit(case, name) / s ** case[1]) for name in ("2SLS", "corrected"))
    name = f"Corollary 4({part}), κ = {case[0]}: the scaled bias"
    section.claim(name, found, bias, within=0.015, control=other, control_is="with the correction")

# %% [markdown]
# ## Theorem 4(iii.b)
#
# The last case has $\nu = 1/2$ and $\kappa > 0$, and takes $\vartheta = 1 + \kappa$. It assumes that $F$ grows like
# $s^\kappa$ while $x'x/n$ and $x'u/n$ stay bounded, which no sample of our design does. We can still check the
# theorem's algebra, by building such statistics: take the weak case, and multiply $F$ alone by $s^\kappa$. The
# variance should be $H_h / A_f^2$, where $A_f = 2$ is the limit of $F'F/s$.

# %%
kappa, sums = 0.5, runs[weak][s]


def built(vartheta: float) -> np.ndarray:
    a = s**vartheta / (2 * s)
    error = (s**kappa * sums["FG"] - a * sums["xu"]) / (
        s ** (2 * kappa) * sums["FF"] - a * sums["xx"]
    )
    return s ** (0.5 + kappa) * error


section.claim(
    "Theorem 4(iii.b), κ = 0.5, on constructed statistics: distance from N(0, 7/32)",
    distance(built(1 + kappa), 7 / 32),
    0,
    within=law_margin(reps),
    control=distance(built(1), 7 / 32),
    control_is="the correction with ϑ = 1",
)
stated, usual = (np.median(limit(scaled, name)) for name in ("as stated", "corrected"))
say(f"The variance is {mc.variance(built(1 + kappa))}, against $7/32$, or {7 / 32:.3f}.")
section.departure(
    "Theorem 4(iii.b) is checked on constructed statistics, not on samples",
    f"""It needs first-stage moments that grow with the number of instruments $s$ while the regressor's variance
    stays bounded. The paper gives no such design and we found none. On statistics built to have those orders
    the theorem holds. In samples whose regressor grows too, outside its assumptions, its correction is too
    large: at $s$ = {s:,} the scaled error has median {stated:.1f}, against {usual:.1f} with the usual correction
    $s/n$, which is the one in `wid_bc_2sls`.""",
    confidence="moderate",
    kind="caveat",
)

# %% [markdown]
# ## The answer
#
# The bias of 2SLS never becomes negligible beside its spread while $s$ is proportional to $n$. Stronger
# instruments make the estimator consistent, but its intervals stay off centre. The usual correction centres it
# in all four cases, and costs precision only when the noise in the first stage is as large as its signal. So a
# user need not know $\kappa$ or $\nu$.

# %%
section.close()
