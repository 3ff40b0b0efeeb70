"""A small judge design, and the jackknife and leave-out methods with every n x n matrix formed."""

import numpy as np
from scipy import sparse

import ivkit


def draw(seed=0, *, n=240, judges=12, endog=1, effects=0, weights=False, kind="dense"):
    """Keywords for a Model. `kind` is "dense", "one-hot" or "mixed" for the instruments."""
    rng = np.random.default_rng(seed)
    judge, clusters = rng.permutation(n) % judges, rng.integers(n // 4, size=n)
    z = np.eye(judges)[judge][:, 1:]
    if kind != "one-hot":
        z = np.column_stack([z, rng.normal(size=n)])
    shock, exog = rng.normal(size=n) + rng.normal(size=n)[clusters], rng.normal(size=(n, 2))
    x = z @ rng.normal(size=(z.shape[1], endog)) + shock[:, None] + rng.normal(size=(n, endog))
    labels = np.column_stack([clusters // 3, rng.integers(4, size=n)])
    return {
        "y": 1 + x.sum(axis=1) + exog[:, 0] + shock * (1 + judge % 2),
        "endog": x,
        "instruments": z if kind == "dense" else sparse.csr_array(z),
        "exog": exog,
        "clusters": clusters,
        "absorb": labels[:, :effects] if effects else None,
        "weights": rng.uniform(0.5, 2, n) if weights else None,
    }


def model(*arguments, **options):
    return ivkit.Model(**draw(*arguments, **options))


def projector(columns):
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, values > 1e-9 * values[0]]
    return basis @ basis.T


class Dense:
    """y and x weighted; M, P and R of the docstrings; and `same`, which marks the blocks."""

    def __init__(self, data, cov):
        n, z = len(data["y"]), data["instruments"]
        root = np.sqrt(np.ones(n) if data["weights"] is None else data["weights"])[:, None]
        labels = np.zeros((n, 1), int) if data["absorb"] is None else data["absorb"]
        effects = root * np.hstack([np.eye(column.max() + 1)[column] for column in labels.T])
        self.y, self.x = root[:, 0] * data["y"], root * data["endog"]
        w = np.hstack([effects, root * data["exog"]])
        self.w = w if data["absorb"] is None else (w - projector(effects) @ w)[:, len(effects.T) :]
        self.M = np.eye(n) - projector(w)
        self.P = projector(self.M @ (root * (z.toarray() if sparse.issparse(z) else z)))
        self.R = self.M - self.P
        groups = data["clusters"] if cov == "clustered" else np.arange(n)
        self.members = (np.unique(groups)[:, None] == groups).astype(float)
        self.same = self.members.T @ self.members

    def between(self, A, a, b):
        """a_g' A_gh b_h for each two groups."""
        return (self.members * a) @ A @ (self.members * b).T

    def with_controls(self, b, scores, extra=0.0):
        """All coefficients and their covariance, given each row's share of b's error."""
        to_controls, e = np.linalg.pinv(self.w), self.M @ (self.y - self.x @ b)
        slopes = np.vstack([-to_controls @ self.x, np.eye(len(b))])
        own = np.hstack([to_controls.T * e[:, None], np.zeros_like(scores)])
        sums = self.members @ (own + scores @ slopes.T)
        cov = sums.T @ sums + slopes @ (extra * np.ones((len(b), len(b)))) @ slopes.T
        share = 1 - (round(self.M.trace()) - len(b)) / len(e)  # of the regressors and effects
        factor = 1 / (1 - share) if share > 0.1 + 1e-12 else 1
        return np.r_[to_controls @ (self.y - self.x @ b), b], cov * factor

    def jackknife(self, c, A=None):
        A = self.P * (1 - self.same) if A is None else A
        x, y, alpha = self.M @ self.x, self.M @ self.y, 0.0
        if c is not None:
            both = np.column_stack([y, x])
            alpha = np.linalg.eigvals(np.linalg.solve(both.T @ both, both.T @ A @ both)).real.min()
            step = c * (1 - alpha) / len(y)
            alpha = (alpha - step) / (1 - step)
        bread = np.linalg.inv(x.T @ A @ x - alpha * x.T @ x)
        b = bread @ (x.T @ A @ y - alpha * x.T @ y)
        e = y - x @ b
        purged = x if c is None else x - np.outer(e, e @ x) / (e @ e)
        cross = [self.between(A, column, e) for column in purged.T]
        pairs = np.array([[(one * other.T).sum() for other in cross] for one in cross])
        return self.with_controls(b, A @ purged @ bread * e[:, None], bread @ pairs @ bread)

    def leave_out(self, method, heterogeneous):
        """ijive by refitting without each group, and ujive by its matrix."""
        M, R, n = self.M, self.R, len(self.y)
        if method == "ujive":
            G = M - (M * self.same) @ np.linalg.pinv(R * self.same, rcond=1e-9) @ R
        else:
            values, vectors = np.linalg.eigh(self.P)
            basis, fits = vectors[:, values > 0.5], np.zeros((n, n))
            for inside in self.members > 0:
                fits[np.ix_(inside, ~inside)] = basis[inside] @ np.linalg.pinv(basis[~inside])
            G = M @ fits @ M
        z = G @ self.x
        b = np.linalg.solve(z.T @ self.x, z.T @ self.y)
        errors = (self.y - self.x @ b)[:, None]
        scores = z * (M @ errors) + heterogeneous * (G.T @ errors) * (R @ self.x)
        return self.with_controls(b, scores @ np.linalg.inv(z.T @ self.x).T)

    def anderson_rubin(self, beta, corrected):
        e = self.M @ (self.y - self.x @ beta)
        tilde = np.linalg.pinv(self.M * self.same, rcond=1e-9) @ e if corrected else e
        cross = self.between(self.P * (1 - self.same), tilde, e)
        total = e @ self.P @ e - e @ (self.P * self.same) @ tilde
        return total / np.sqrt(2 * (cross * cross.T).sum())
