"""The linear estimators as their papers write them, with n x n matrices."""

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

import ivkit


def draw(seed=0, n=120, endog=2, instruments=4, exog=2, discrete=False):
    """Heteroskedastic, skewed data, as the arguments of Model."""
    rng = np.random.default_rng(seed)
    z, w = rng.exponential(size=(n, instruments)), rng.normal(2, 3, (n, exog))
    if discrete:
        z, w = np.minimum(z.round(), 2), np.sign(w)
    u = rng.normal(size=n) * (0.5 + z[:, 0])
    x = z @ rng.normal(size=(instruments, endog)) + rng.normal(size=(n, endog)) + u[:, None] / 2
    return {"y": 1 + x.sum(1) - w.sum(1) + u, "endog": x, "instruments": z, "exog": w}


def model(**options):
    return ivkit.Model(**draw(**options))


def matrices(m):
    ones = np.ones((m.nobs, int(m.intercept)))
    X, Z = np.hstack([ones, m.exog, m.endog]), np.hstack([ones, m.exog, m.instruments])
    return m.y, X, Z @ np.linalg.pinv(Z)


def root(y, X, K, c):
    if c is None:
        return 0.0
    W, n = np.column_stack([y, X]), len(y)
    lam = eigh(W.T @ K @ W, W.T @ W, eigvals_only=True)[0]
    return (lam - (1 - lam) * c / n) / (1 - (1 - lam) * c / n)


def sandwich(G, X, e, weights=None):
    scores, bread = G * e[:, None], np.linalg.inv(G.T @ X)
    return bread @ (scores.T @ scores if weights is None else scores.T @ weights @ scores) @ bread.T


def bartlett(n, lags):
    return np.maximum(1 - np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (lags + 1), 0)


def jackknife(m, c):
    y, X, P = matrices(m)
    np.fill_diagonal(P, 0)
    lam = root(y, X, P, c)
    H = X.T @ P @ X - lam * X.T @ X
    theta = np.linalg.solve(H, X.T @ P @ y - lam * X.T @ y)
    e = y - X @ theta
    Xh = X if c is None else X - np.outer(e, e @ X) / (e @ e)
    a, v = P @ Xh * e[:, None], Xh * e[:, None]
    return theta, np.linalg.solve(H, np.linalg.solve(H, a.T @ a + v.T @ P**2 @ v).T)


def distances(m, standardize):
    x = np.hstack([m.exog, m.instruments])
    x = x / x.std(0) if standardize else x
    return cdist(x, x)


def wmd(m, c, standardize, weights=None):
    y, X, _ = matrices(m)
    K = np.exp(-(distances(m, standardize) ** 2) / 2) - np.eye(m.nobs)
    G = (K - root(y, X, K, c) * np.eye(m.nobs)) @ X
    theta = np.linalg.solve(G.T @ X, G.T @ y)
    return theta, sandwich(G, X, y - X @ theta, weights)


def wciv(m, c, standardize, weights=None):
    y, X, _ = matrices(m)
    D, Y = -distances(m, standardize), X[:, 1:] - X[:, 1:].mean(0)
    G = (D - root(y - y.mean(), Y, D, c) * np.eye(m.nobs)) @ Y
    slopes = np.linalg.solve(G.T @ Y, G.T @ (y - y.mean()))
    theta = np.r_[y.mean() - X[:, 1:].mean(0) @ slopes, slopes]
    return theta, sandwich(np.column_stack([X[:, 0], G]), X, y - X @ theta, weights)
