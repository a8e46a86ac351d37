"""N4SID and least-squares ARX, fitted to the first rows of complete data and scored on the rest."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_are
from scipy.signal import dlsim

import pyro_emid as emid

SETTLING = 30  # rows that one-step scores leave out
_LAGS = 12


def scores(y: np.ndarray, free: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The percent fits of a free run and of one-step predictions, as means over the outputs."""
    fits = emid.percent_fit(y, free), emid.percent_fit(y[SETTLING:], ahead[SETTLING:])
    return np.array([fit.mean().item() for fit in fits])


def n4sid(y: np.ndarray, u: np.ndarray, split: int) -> np.ndarray:
    """By the package nfoursid, at the order that runs best on the fitted rows."""
    from nfoursid.nfoursid import NFourSID

    y, u = (_standardised(signal, split) for signal in (y, u))
    outputs, inputs = pd.DataFrame(y).add_prefix("y"), pd.DataFrame(u).add_prefix("u")
    peer = NFourSID(outputs.join(inputs)[:split], list(outputs), list(inputs), num_block_rows=15)
    peer.subspace_identification()

    def candidates() -> Iterator[tuple]:
        for order in (1, 2, 3, 4, 6, 8, 10, 12):
            s, noise = peer.system_identification(rank=order)
            if np.abs(np.linalg.eigvals(s.a)).max() < 1.05:
                fit = emid.KalmanEM(emid.LinearModel(s.a, s.b, s.c, 1.0, 1.0, D=s.d))
                fit = fit.evaluate(y[:split], u[:split])
                yield emid.percent_fit(y[:split], fit.free_run()["y"]).mean().item(), fit, s, noise

    _, fit, s, noise = max(candidates(), key=lambda candidate: candidate[0])
    y, u, p = y[split:], u[split:], y.shape[1]
    R, S, Q = noise[:p, :p], noise[p:, :p], noise[p:, p:]
    P = solve_discrete_are(s.a.T, s.c.T, Q, R, s=S)
    K = np.linalg.solve(s.c @ P @ s.c.T + R, s.c @ P @ s.a.T + S.T).T
    predictor = s.a - K @ s.c, np.c_[s.b - K @ s.d, K], s.c, np.c_[s.d, 0 * R], 1
    return scores(y, fit.free_run(y, u)["y"].numpy(), dlsim(predictor, np.c_[u, y])[1])


def arx(y: np.ndarray, u: np.ndarray, split: int) -> np.ndarray:
    """With a direct term and a constant, and up to 12 lags by BIC."""
    y, u = (_standardised(signal, split) for signal in (y, u))
    both, rows = np.c_[y, u], np.arange(_LAGS, len(y))

    def design(both: np.ndarray, rows: np.ndarray, lags: int) -> np.ndarray:
        return np.hstack(
            [np.ones((len(rows), 1)), u[rows], *(both[rows - 1 - k] for k in range(lags))]
        )

    fits = []
    for lags in range(1, _LAGS + 1):
        X, target = design(both, rows[rows < split], lags), y[_LAGS:split]
        W = np.linalg.lstsq(X, target, rcond=None)[0]
        volume = np.linalg.slogdet(np.atleast_2d(np.cov(target - X @ W, rowvar=False)))[1]
        fits.append((len(X) * volume + W.size * np.log(len(X)), lags, W))
    _, lags, W = min(fits)
    scored, p = rows[rows >= split], y.shape[1]
    ahead = design(both, scored, lags) @ W
    for row in scored[:, None]:
        both[row, :p] = design(both, row, lags) @ W
    return scores(y[split:], both[split:, :p], ahead)


def _standardised(signal: np.ndarray, split: int) -> np.ndarray:
    return (signal - signal[:split].mean(0)) / signal[:split].std(0)
