"""Samples and dense formulas shared by the tests of ivkit.inference."""

import numpy as np

import ivkit

COVS = ["unadjusted", "robust", "clustered", "hac"]


def draw(
    seed,
    nobs=120,
    instruments=4,
    endog=1,
    controls=2,
    strength=0.5,
    invalid=0.0,
    heteroskedastic=True,
    dependence=None,
    discrete=False,
    intercept=True,
):
    """A model whose endogenous coefficients are 1, with clusters of four rows."""
    rng = np.random.default_rng(seed)
    clusters = np.arange(nobs) // 4
    noise = rng.standard_normal((nobs + 1, instruments + controls + endog + 1))
    noise = {
        None: noise[1:],
        "hac": (noise[1:] + noise[:-1]) / 2**0.5,
        "clustered": (noise[1:] + rng.standard_normal(noise.shape)[clusters]) / 2**0.5,
    }[dependence]
    z, w, v, e = np.split(noise, np.cumsum([instruments, controls, endog]), axis=1)
    if discrete:
        z, w = np.sign(z), np.sign(w)
    e = (0.6 * e[:, 0] + 0.8 * v[:, 0]) * np.sqrt(0.5 + heteroskedastic * z[:, 0] ** 2)
    slopes = np.cos(np.outer(np.arange(instruments), 0.3 + np.arange(endog)))
    x = strength * z @ slopes + w.sum(axis=1, keepdims=True) + v
    y = x.sum(axis=1) - w.sum(axis=1) + invalid * z[:, -1] + e
    return ivkit.Model(y, x, z, w if controls else None, intercept=intercept, clusters=clusters)


def projector(matrix):
    return matrix @ np.linalg.pinv(matrix)


def with_controls(model, *columns):
    return np.column_stack([np.ones((model.nobs, int(model.intercept))), model.exog, *columns])


def partial(model, values):
    return values - projector(with_controls(model)) @ values


def dense_meat(model, cov, z, e, lags=3):
    rows = np.arange(model.nobs)
    weights = {
        "robust": np.eye(model.nobs),
        "clustered": model.clusters[:, None] == model.clusters,
        "hac": np.maximum(1 - np.abs(rows[:, None] - rows) / (lags + 1), 0),
    }[cov]
    return (z.T * e) @ weights @ (z.T * e).T
