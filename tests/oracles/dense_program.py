"""A linear Gaussian system as one dense Gaussian over all its states and measurements."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats


@dataclass
class Dense:
    """x' = A x + B u + N(0, Q) from N(0, P0), and y = C x + N(0, R). Q may be singular."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P0: np.ndarray

    def joint(self, u):
        rows, size = len(u), len(self.A)
        spread = np.linalg.inv(np.eye(rows * size) - np.kron(np.eye(rows, k=-1), self.A))
        spread = np.vstack([spread, np.kron(np.eye(rows), self.C) @ spread])
        push = np.concatenate([np.zeros(size), np.outer(u[:-1], self.B).ravel()])
        covariance = spread @ linalg.block_diag(self.P0, *[self.Q] * (rows - 1)) @ spread.T
        covariance[rows * size :, rows * size :] += np.kron(np.eye(rows), self.R)
        return spread @ push, covariance

    def log_likelihood(self, y, u):
        (mean, covariance), y = self.joint(np.asarray(u)), np.ravel(y)
        seen = len(mean) - len(y) + np.flatnonzero(~np.isnan(y))
        normal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
        return normal.logpdf(y[~np.isnan(y)])

    def moments(self, y, u, lead=None):
        """Means and standard deviations of "x" and a fresh "y" at each row.

        Row `t` is given the measurements up to row `t + lead`; all of them without `lead`.
        """
        mean, covariance = self.joint(np.asarray(u))
        rows, size, y = len(u), len(self.A), np.asarray(y).reshape(len(u), -1)
        found = {"x": [], "y": []}
        for t in range(rows):
            known = (
                ~np.isnan(y) & (np.arange(rows) <= (rows if lead is None else t + lead))[:, None]
            )
            seen, own = rows * size + np.flatnonzero(known), slice(t * size, (t + 1) * size)
            cross = covariance[own][:, seen]
            gain = np.linalg.solve(covariance[np.ix_(seen, seen)], cross.T).T
            m, P = mean[own] + gain @ (y[known] - mean[seen]), covariance[own, own] - gain @ cross.T
            found["x"].append((m, np.sqrt(np.diag(P).clip(0))))
            found["y"].append((self.C @ m, np.sqrt(np.diag(self.C @ P @ self.C.T + self.R))))
        return {name: np.array(pairs).transpose(1, 0, 2) for name, pairs in found.items()}

    def posterior_draws(self, y, u, count):
        """Exact draws of the states, `(count, rows, size)`."""
        (mean, covariance), y = self.joint(u), np.ravel(y)
        states = len(mean) - len(y)
        seen = states + np.flatnonzero(~np.isnan(y))
        draws = np.random.default_rng(0).multivariate_normal(mean, covariance, count)
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, :states])
        draws = draws[:, :states] + (y[~np.isnan(y)] - draws[:, seen]) @ gain
        return draws.reshape(count, len(u), -1)

    def simulate(self, rows, seed, missing=0.3):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=rows)
        y = rng.multivariate_normal(*self.joint(u))[rows * len(self.A) :].reshape(rows, -1)
        return np.where(rng.random(y.shape) < missing, np.nan, y), u
