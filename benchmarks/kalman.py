"""Time `KalmanEM` against statsmodels, pykalman and dynamax, and measure its memory.

    python -m benchmarks.kalman [iteration] [maximum] [memory] [--cpu-time]

A peer that is not installed is skipped with a note. Every peer gets the same data and start.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import scipy.signal
import torch

import pyro_emid as emid
from benchmarks.common import show
from models import underdamped

ROWS = 5000
Matrices = dict[str, np.ndarray]
Clock = Callable[[], float]


def example(states: int, gaps: str, seed: int = 0) -> tuple[Matrices, np.ndarray, np.ndarray]:
    """The paper's system, or a random stable one of more states, with one input and two outputs."""
    rng = np.random.default_rng(seed)
    system = {name: np.array(value) for name, value in underdamped.TRUTH.items()}
    if states != 3:
        A = rng.normal(size=(states, states))
        system["A"] = 0.9 * A / abs(np.linalg.eigvals(A)).max()
        system["B"] = rng.normal(size=(states, 1))
        system["C"] = rng.normal(size=(2, states)) / states**0.5
        system["Q"] = 0.04 * np.eye(states)
    A, B, C, Q, R = (system[name] for name in "ABCQR")
    u = rng.choice([-1.0, 1.0], size=(ROWS, 1))
    drive = u @ B.T + rng.multivariate_normal(np.zeros(states), Q, ROWS)
    y = scipy.signal.dlsim((A, np.eye(states), C, 0 * C, 1), drive)[1]
    y += rng.multivariate_normal(np.zeros(2), R, ROWS)
    count = np.arange(1, ROWS + 1)
    if gaps == "multirate":
        y[(count % 3 == 0) | (count % 5 == 0), 1] = np.nan
    elif gaps == "random":
        y[rng.random(y.shape) < 0.25] = np.nan
    return system, y, u


def our_step(system: Matrices, y: np.ndarray, u: np.ndarray) -> Callable[[], object]:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    data = [torch.as_tensor(part, device=device) for part in (y, u)]
    estimator = emid.KalmanEM(emid.LinearModel(**system))
    return lambda: estimator.step(*data)


def statsmodels_pass(system: Matrices, y: np.ndarray, u: np.ndarray) -> Callable[[], object]:
    from statsmodels.tsa.statespace import kalman_smoother as ks

    n = len(system["A"])
    smoother = ks.KalmanSmoother(2, n)
    smoother.bind(y.copy())
    smoother["transition"], smoother["design"] = system["A"], system["C"]
    smoother["state_cov"], smoother["obs_cov"] = system["Q"], system["R"]
    smoother["selection"], smoother["state_intercept"] = np.eye(n), system["B"] @ u.T
    smoother.initialize_known(np.zeros(n), np.eye(n))
    # Only what an E-step needs.
    wanted = ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV | ks.SMOOTHER_STATE_AUTOCOV
    return lambda: smoother.smooth(smoother_output=wanted)


def pykalman_step(system: Matrices, y: np.ndarray, u: np.ndarray) -> Callable[[], object]:
    from pykalman import KalmanFilter

    A, B, C, Q, R = (system[name] for name in "ABCQR")
    learnt = [f"{a}_{b}" for a in ("transition", "observation") for b in ("matrices", "covariance")]
    peer = KalmanFilter(A, C, Q, R, u[:-1] @ B.T, np.zeros(2), 0 * A[0], np.eye(len(A)))
    return lambda: peer.em(np.ma.masked_invalid(y), n_iter=1, em_vars=learnt)


def dynamax_step(system: Matrices, y: np.ndarray, u: np.ndarray) -> Callable[[], object]:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    A, B, C, Q, R = (jax.numpy.asarray(system[name]) for name in "ABCQR")
    peer = LinearGaussianSSM(len(A), 2, 1, has_dynamics_bias=False, has_emissions_bias=False)
    params, properties = peer.initialize(
        dynamics_weights=A,
        dynamics_input_weights=B,
        dynamics_covariance=Q,
        emission_weights=C,
        emission_covariance=R,
    )

    @jax.jit
    def step(params, y, u):
        moments, height = jax.vmap(lambda y, u: peer.e_step(params, y, u))(y, u)
        return peer.m_step(params, properties, moments, None)[0], height

    data = jax.numpy.asarray(y[None]), jax.numpy.asarray(u[None])
    return lambda: jax.block_until_ready(step(params, *data))


PEERS = {"statsmodels": statsmodels_pass, "dynamax": dynamax_step, "pykalman": pykalman_step}


def timed(job: Callable[[], object], clock: Clock) -> float:
    begun = clock()
    job()
    return clock() - begun


def iteration(peers: list[str], clock: Clock) -> pd.DataFrame:
    """Milliseconds for one plain iteration, after compiling; for statsmodels, a smoother pass."""
    table = []
    for states in (3, 10, 30):
        for gaps in ("none", "multirate", "random"):
            data = example(states, gaps)
            # dynamax takes no gaps, and pykalman would drop the rows.
            able = [name for name in peers if name == "statsmodels" or gaps == "none"]
            jobs = {"KalmanEM": our_step(*data)} | {name: PEERS[name](*data) for name in able}
            times: dict[str, list[float]] = {name: [] for name in jobs}
            for turn in range(4):  # in turns, so that a busy moment hits all alike
                for name, job in jobs.items():
                    repeats = int(turn < 2) if name == "pykalman" else 4
                    times[name] += [1e3 * timed(job, clock) for _ in range(repeats)]
            ours, *others = (statistics.median(each[1:]) for each in times.values())
            cells = {name: f"{ms:.1f} ({ms / ours:.1f}×)" for name, ms in zip(able, others)}
            table.append({"states": states, "gaps": gaps, "KalmanEM": f"{ours:.1f}", **cells})
    return pd.DataFrame(table).fillna("")


def statsmodels_fit(start: Matrices, y: np.ndarray, u: np.ndarray) -> float:
    """The log-likelihood that statsmodels' own optimiser reaches, with C and the start held."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    n = len(start["A"])

    class Peer(MLEModel):
        def update(self, params, **kwargs):
            A, B, q, r = np.split(super().update(params, **kwargs), np.cumsum([n * n, n, n]))
            self["transition"], self["state_intercept"] = A.reshape(n, n), B[:, None] * u.T
            self["state_cov"], self["obs_cov"] = np.diag(q**2), np.diag(r**2)

    peer = Peer(y, n, initialization="known", constant=np.zeros(n), stationary_cov=np.eye(n))
    peer["design"], peer["selection"] = start["C"], np.eye(n)
    roots = [np.diag(start[name]) ** 0.5 for name in "QR"]
    theta = np.concatenate([start["A"].ravel(), start["B"].ravel(), *roots])
    with warnings.catch_warnings(action="ignore"):
        return float(peer.loglike(peer.fit(theta, maxiter=1000, disp=False, return_params=True)))


def maximum(peers: list[str], clock: Clock) -> pd.DataFrame:
    """Seconds to fit the paper's example from a poor start, with C held and diagonal noises."""
    table = []
    for seed in range(3):
        system, y, u = example(3, "multirate", seed)
        start = system | {"A": system["A"] / 2, "B": system["B"] / 2}
        start |= {"Q": np.eye(3) / 4, "R": np.eye(2) / 4}
        forms = dict.fromkeys("QR", "diagonal")
        model = emid.LinearModel(**start, fixed=("C", "x0", "P0"), covariance=forms)
        begun = clock()
        fit = emid.KalmanEM(model.replace()).fit(y, u)
        row = {"seed": seed, "KalmanEM": f"{clock() - begun:.1f}"}
        if "statsmodels" in peers:
            begun = clock()
            height = statsmodels_fit(start, y, u)
            row["statsmodels"] = f"{clock() - begun:.1f}"
            row["KalmanEM ends higher by, nats"] = f"{fit.log_likelihood - height:.2f}"
            if (level := fit.history["log_likelihood"] > height - 0.01).any():
                early = emid.KalmanEM(model, max_iters=int(level.idxmax()))
                with warnings.catch_warnings(action="ignore"):
                    seconds = timed(partial(early.fit, y, u), clock)
                row["KalmanEM to statsmodels' value"] = f"{seconds:.1f}"
        table.append(row)
    return pd.DataFrame(table)


def _long_record(rows: int, clock: Clock) -> dict[str, object]:
    y, u, _ = underdamped.simulate(rows)
    estimator = emid.KalmanEM(underdamped.true_model())
    estimator.step(y, u)
    step = timed(lambda: estimator.step(y, u), clock)
    begun = clock()
    fit = estimator.fit(y, u)
    seconds = clock() - begun
    fit.smooth()
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    cells = {"iteration, ms": f"{1e3 * step:.0f}", "fit, s": f"{seconds:.0f}"}
    return {"rows": rows, **cells, "iterations": len(fit.history), "peak, GB": f"{peak:.2f}"}


def memory(peers: list[str], clock: Clock) -> pd.DataFrame:
    """A whole fit and a smoother pass on long records of the paper's example, a process each."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pd.DataFrame([pool.apply(_long_record, (10**k, clock)) for k in (4, 5, 6)])


def main() -> None:
    parts = {part.__name__: part for part in (iteration, maximum, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {list(parts)}; by default all")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    peers = [name for name in PEERS if importlib.util.find_spec(name)]
    for name in sorted(PEERS.keys() - peers):
        print(f"{name} is not installed, so it is skipped.\n")
    for name in options.parts or parts:
        table = parts[name](peers, time.process_time if options.cpu_time else time.perf_counter)
        print(f"{parts[name].__doc__}\n")
        show([list(table.columns), *map(list, table.itertuples(index=False))])


if __name__ == "__main__":
    main()
