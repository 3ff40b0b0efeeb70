# %% [markdown]
# # Your own simulation: would your estimator beat ours?
#
# A Monte Carlo study in `ivkit` needs two things from you: a function that draws one sample, and a dictionary of estimators.
# This notebook is a template. It pits a split-sample estimator, written in five lines, against four of ours and a test. Copy it with
# `ivkit init DIR`, and change what you like. To try the estimators on your own data instead, see [your own design](your_design.ipynb).

# %% tags=["parameters"]
seed = 1
reps = 300  # paper: 2_000
n = 200
instruments = 20
strength = 40.0
rho = 0.6

# %%
import warnings
from functools import partial

import numpy as np

import ivkit
from ivkit.workbook import Section, say, show

section = Section("guide")

# %% [markdown]
# ## Your design
#
# A design takes a NumPy generator and returns a sample. Each replication gets its own generator, which is why the results do not
# depend on the number of cores. Here `strength` is the concentration parameter, `rho` the correlation of the two errors, and the
# true coefficient is one. Wrapped as a `Design`, it carries that truth with it. `ivkit.designs` has the book's own, ready made.


# %%
def draw(rng: np.random.Generator) -> ivkit.Model:
    z = rng.standard_normal((n, instruments))
    v, noise = rng.standard_normal((2, n))
    x = z.sum(axis=1) * np.sqrt(strength / (n * instruments)) + v
    y = x + rho * v + np.sqrt(1 - rho**2) * noise
    return ivkit.Model(y, x, z)


design = ivkit.designs.Design(draw, truth=1)

# %% [markdown]
# ## Your estimator
#
# An estimator takes the sample and returns a `Result`, a number, or a number and its standard error. This one fits the first stage
# on one half of the rows and uses the prediction as the instrument on the other, so that the two share no error:
#
# $$\hat\beta = \frac{\hat x' y}{\hat x' x}, \qquad \hat x = Z_2 (Z_1'Z_1)^{-1} Z_1' x_1 .$$


# %%
def split_sample(model: ivkit.Model) -> tuple[float, float]:
    half, x, z = model.nobs // 2, model.endog[:, 0], model.instruments
    predicted = z[half:] @ np.linalg.lstsq(z[:half], x[:half])[0]
    g, x, y = (a - a.mean() for a in (predicted, x[half:], model.y[half:]))
    beta = g @ y / (g @ x)
    return beta, np.linalg.norm(g * (y - beta * x)) / abs(g @ x)


# %% [markdown]
# Test it before you trust it. On the second half it is just-identified IV, so `ivkit.tsls` must agree.

# %% tags=["nbval-check-output"]
model, half = design(np.random.default_rng(seed)), n // 2
slopes = np.linalg.lstsq(model.instruments[:half], model.endog[:half])[0]
fit = ivkit.tsls(ivkit.Model(model.y[half:], model.endog[half:], model.instruments[half:] @ slopes))
assert np.allclose(split_sample(model), [fit.params["endog"], fit.std_errors["endog"]])
print(f"{fit.params['endog']:.3f} ({fit.std_errors['endog']:.3f})")

# %% [markdown]
# ## The contest
#
# A test can take part too. It has no estimate, so only its coverage is counted.

# %%
estimators = {
    "split sample": split_sample,
    "2SLS": ivkit.tsls,
    "LIML": ivkit.liml,
    "HFUL": ivkit.hful,
    "WCIVF": ivkit.wcivf,
    "CLR test": partial(ivkit.clr, cov="unadjusted"),
}
with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):  # `summary` counts them
    study = ivkit.simulate(design, estimators, reps, seed)
summary = study.summary()

# %%
columns = [name + end for name in ("median_bias", "range_05_95", "coverage") for end in ("", "_se")]
show(
    summary[[*columns, "failed", "warned"]], "Each statistic is followed by its Monte Carlo error."
)
show(
    study.plot()[0],
    "Left: the median error, the quartiles, and the 5% and 95% quantiles. Right: coverage, within two "
    "Monte Carlo errors.",
)
mine, rival = summary.loc["split sample"], summary.loc["HFUL"]
say(f"""
Splitting the sample leaves a median bias of {mine["median_bias"]:.3f}, where 2SLS has {summary.loc["2SLS", "median_bias"]:.3f}. It pays in data: its range is
{mine["range_05_95"] / rival["range_05_95"]:.1f} times that of HFUL, which in effect splits off one row at a time.
""")

# %% [markdown]
# ## When a replication goes wrong
#
# A dummy instrument that is rarely one is sometimes all zeros, and then there is no model to fit. The study goes on. It warns, and
# counts that replication as failed for every estimator. The other columns then describe only the samples that worked, so read them
# together with `failed`. An estimator's own warnings are treated alike: the study gives each estimator's first, with a count, and keeps
# them all in `warnings`.


# %%
def rare_dummy(rng: np.random.Generator) -> ivkit.Model:
    z, (v, noise) = 1.0 * (rng.random(30) < 0.1), rng.standard_normal((2, 30))
    return ivkit.Model(z + v + noise, z + v, z)


with warnings.catch_warnings(action="ignore", category=ivkit.IVWarning):
    fragile = ivkit.simulate(rare_dummy, {"2SLS": ivkit.tsls}, reps, seed).summary(truth=1)
say(f"""
Of {reps:,} samples, {fragile.loc["2SLS", "failed"]} failed. Thirty zeros in a row have probability $0.9^{{30}}$, so we expect {reps * 0.9**30:.0f}.
In {fragile.loc["2SLS", "warned"]} of the others, 2SLS warned.
""")

# %% [markdown]
# An estimator that needs randomness of its own, for a bootstrap or a random split, can call `np.random.default_rng()` with no seed, or
# use `np.random` itself: inside a study both follow the study's seed. A generator made once, outside the function, does not. Every
# core would get a copy of it and repeat the same draws, so such a study runs on one core, with a warning.
#
# ## A whole grid
#
# The values in the parameters cell can be set from outside. This command runs the notebook at six points, side by side:
#
# ```sh
# ivkit sweep guide/your_simulation --grid instruments=5,20,50 --grid strength=10,40 -p reps 2000
# ```
#
# It writes one report for each point, an index, and `results.csv`, which stacks the table that the last cell hands over. If it is
# interrupted, the same command resumes. Every point uses the same seed, so differences between points are less noisy than the
# points themselves.
#
# ## The answer, and its limits
#
# One design is an anecdote. Sweep before you conclude, and compare a gap with its Monte Carlo error. Prefer medians and ranges:
# many IV estimators have no mean or variance, and then those columns never settle.

# %%
section.results(summary)
section.close()
