"""Random linear systems, and their exact answers from one dense Gaussian over a whole record."""

import numpy as np
import scipy.linalg


def covariance(rng, size, scale=1.0):
    root = rng.normal(size=(size, size + 2))
    return scale * root @ root.T / (size + 2)


def system(rng, states=2, outputs=2, inputs=1, radius=0.9, extras=True):
    A = rng.normal(size=(states, states))
    params = {
        "A": radius * A / abs(np.linalg.eigvals(A)).max(),
        "C": rng.normal(size=(outputs, states)),
        "Q": covariance(rng, states, 0.3),
        "R": covariance(rng, outputs, 0.3),
        "x0": rng.normal(size=states),
        "P0": covariance(rng, states),
    }
    if inputs:
        params["B"] = rng.normal(size=(states, inputs))
    if extras:
        params["y_offset"] = rng.normal(size=outputs)
    if extras and inputs:
        params |= {"D": rng.normal(size=(outputs, inputs)), "u_offset": rng.normal(size=inputs)}
    return params


def effects(params, u, rows):
    """What inputs and offsets add to the next state and to the output, for each row."""
    C = np.asarray(params["C"])
    push, level = np.zeros((rows, C.shape[1])), np.zeros((rows, len(C)))
    if u is not None:
        u = np.reshape(u, (rows, -1)) - np.asarray(params.get("u_offset", 0.0))
        push = u @ np.asarray(params["B"]).T
        level = u @ np.asarray(params["D"]).T if "D" in params else level
    return push, level + np.asarray(params.get("y_offset", 0.0))


def draw(rng, params, rows, missing=0.3, u=None):
    A, C, Q, R = (np.asarray(params[name]) for name in "ACQR")
    if u is None and "B" in params:
        u = rng.normal(size=(rows, np.shape(params["B"])[1]))
    push, y = effects(params, u, rows)
    push = push + rng.multivariate_normal(0 * A[0], Q, rows)
    y = y + rng.multivariate_normal(0 * R[0], R, rows)
    x = rng.multivariate_normal(params["x0"], params["P0"])
    for t in range(rows):
        y[t] += C @ x
        x = A @ x + push[t]
    y[rng.random(y.shape) < missing] = np.nan
    return y, u


class Dense:
    """The joint Gaussian of all states, then all outputs."""

    def __init__(self, params, y, u=None):
        A, C, Q, R, x0, P0 = (np.asarray(params[k]) for k in ("A", "C", "Q", "R", "x0", "P0"))
        self.rows, self.y, self.n = len(y), np.reshape(y, (len(y), -1)), len(A)
        push, level = effects(params, u, self.rows)
        spread = np.linalg.inv(np.eye(self.rows * self.n) - np.kron(np.eye(self.rows, k=-1), A))
        mean = spread @ np.concatenate([x0, *push[:-1]])
        states = spread @ scipy.linalg.block_diag(P0, *[Q] * (self.rows - 1)) @ spread.T
        self._C, self._level, self._R = np.kron(np.eye(self.rows), C), level, R
        self._mean, self._states = mean, states

    def _measured(self, last):
        seen = (~np.isnan(self.y) & (np.arange(self.rows) <= last)[:, None]).ravel()
        C, noise = self._C[seen], np.kron(np.eye(self.rows), self._R)[seen][:, seen]
        surprise = (self.y - self._level).ravel()[seen] - C @ self._mean
        return surprise, C @ self._states @ C.T + noise, self._states @ C.T

    def log_likelihood(self):
        surprise, spread, _ = self._measured(self.rows)
        if not len(surprise):
            return 0.0
        misfit = surprise @ np.linalg.solve(spread, surprise)
        return -0.5 * (misfit + np.linalg.slogdet(2 * np.pi * spread)[1])

    def states(self, last=np.inf):
        """The mean and covariance of all states, given the rows up to `last`."""
        surprise, spread, cross = self._measured(last)
        gain = np.linalg.solve(spread, cross.T).T
        return self._mean + gain @ surprise, self._states - gain @ cross.T

    def marginals(self, lag=-np.inf):
        """Means and standard deviations, where row t knows the rows up to t − lag."""
        found = {"x": [], "y": []}
        for t in range(self.rows):
            mean, spread = self.states(t - lag)
            y = self._C @ mean + self._level.ravel()
            variance = np.diag(self._C @ spread @ self._C.T) + np.tile(np.diag(self._R), self.rows)
            for name, pair in (("x", (mean, np.diag(spread))), ("y", (y, variance))):
                found[name].append([part.reshape(self.rows, -1)[t] for part in pair])
        pairs = {name: np.swapaxes(rows, 0, 1) for name, rows in found.items()}
        return {name: (mean, np.sqrt(abs(variance))) for name, (mean, variance) in pairs.items()}


def statsmodels_smoother(params, y, u=None):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    A, C, Q, R, x0, P0 = (np.asarray(params[k]).copy() for k in ("A", "C", "Q", "R", "x0", "P0"))
    push, level = effects(params, u, len(y))
    peer = KalmanSmoother(len(C), len(A), tolerance=0)
    peer.bind(np.ascontiguousarray(np.reshape(y, (len(y), -1)) - level))
    peer["transition"], peer["design"], peer["state_cov"], peer["obs_cov"] = A, C, Q, R
    peer["selection"], peer["state_intercept"] = np.eye(len(A)), push.T.copy()
    peer.initialize_known(x0, P0)
    return peer
