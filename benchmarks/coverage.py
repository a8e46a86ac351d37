"""Whether standard errors, intervals and residual tests mean what they say.

python -m benchmarks.coverage [--records 200] [--n-jobs 2] [--only errors] [--estimator ABEM]
"""

import argparse
import warnings

import joblib
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import signal, stats
from statsmodels.tools.numdiff import approx_hess

import pyro_emid as emid
from benchmarks.common import DEVICE

ROWS, MISSING = 500, 0.25
LINEAR = {"a": 0.8, "b": 0.5, "q": 0.4, "r": 0.3}
COSINE = {"a": 0.9, "b": 1.0, "c": 1.0, "q": 0.1, "r": 0.1}
RESONANT = (0.7 + 0.3j, 0.7 - 0.3j)


def parameter(name, start):
    scale = name in ("q", "r")
    return pyro.param(
        name, torch.tensor(start), constraints.positive if scale else constraints.real
    )


def program(y, u, start, output):
    p = {name: parameter(name, value) for name, value in start.items()}
    emid.state_space(
        dist.Normal(0.0, 1.0),
        lambda x, u: dist.Normal(p["a"] * x + p["b"] * u, p["q"]),
        lambda x, u: dist.Normal(output(x, p), p["r"]),
        y,
        u,
    )


def linear(y, u):
    program(y, u, {"a": 0.5, "b": 0.3, "q": 0.5, "r": 0.5}, lambda x, p: x)


def cosine(y, u):
    start = {"a": 0.85, "b": 0.9, "c": 0.9, "q": 0.2, "r": 0.2}
    program(y, u, start, lambda x, p: p["c"] * x.cos())


def record(truth, seed, poles=None):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=ROWS) * (0.5 if "c" in truth else 1.0)
    drive = truth["b"] * u + truth["q"] * rng.normal(size=ROWS)
    x = signal.lfilter([1], np.poly(poles or [truth["a"]]), np.r_[rng.normal(), drive[:-1]])
    y = (truth["c"] * np.cos(x) if "c" in truth else x) + truth["r"] * rng.normal(size=ROWS)
    y[rng.random(ROWS) < MISSING] = np.nan
    return y, u


def quadrature(y, u, p):
    """The log-likelihood from a filter on a grid, fine enough to be exact."""
    grid = np.arange(-7, 7, 0.05)
    mean = p["c"] * np.cos(grid) if "c" in p else grid
    mass, total = stats.norm.pdf(grid) * 0.05, 0.0
    for measured, drive in zip(y, u):
        if not np.isnan(measured):
            mass = mass * np.exp(-0.5 * ((measured - mean) / p["r"]) ** 2) / p["r"]
            total += np.log(mass.sum() / np.sqrt(2 * np.pi))
            mass = mass / mass.sum()
        live = mass > 1e-14
        gaps = (grid[:, None] - p["a"] * grid[live] - p["b"] * drive) / p["q"]
        mass = np.exp(-0.5 * gaps**2) @ mass[live] * 0.05 / (p["q"] * np.sqrt(2 * np.pi))
    return total


def fit_case(case, seed, poles=None):
    """A fit to a fresh record, the true values of its entries, and the record."""
    pyro.clear_param_store()
    warnings.simplefilter("ignore", emid.FitWarning)
    model, estimator = case
    truth = COSINE if model == "cosine" else LINEAR
    data = record(truth, seed, poles)
    y, u = (torch.tensor(column, device=DEVICE) for column in data)
    if estimator != "KalmanEM":
        function = {"linear": linear, "cosine": cosine}[model]
        return getattr(emid, estimator)(function, seed=seed, progress=False).fit(y, u), truth, data
    start = emid.LinearModel([[0.5]], [[0.3]], [[1.0]], [0.25], [0.25], fixed=("C", "x0", "P0"))
    a, b, q, r = truth.values()
    entries = {"A[0,0]": a, "B[0,0]": b, "Q[0,0]": q**2, "R[0,0]": r**2}
    return emid.KalmanEM(start, progress=False).fit(y, u), entries, data


def error_ratios(case, seed):
    fit, truth, data = fit_case(case, seed)
    at = np.array([fit.params[name].item() for name in truth])
    hessian = approx_hess(at, lambda p: quadrature(*data, dict(zip(truth, p))))
    return [fit.std_errors[name].item() for name in truth] / np.diag(np.linalg.inv(-hessian)) ** 0.5


def trial(case, seed, poles=None):
    """Which intervals cover the truth, and which residual tests reject."""
    fit, truth, _ = fit_case(case, seed, poles)
    table = fit.intervals()
    covered = {k: table["lower"][k] <= value <= table["upper"][k] for k, value in truth.items()}
    return covered, (~fit.residuals().tests()["passed"]).tolist()


def main():
    cases = [("linear", "KalmanEM"), ("linear", "ABEM"), ("linear", "ParticleEM")]
    cases.append(("cosine", "ParticleEM"))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--only", choices=["errors", "coverage"])
    parser.add_argument("--estimator", choices=sorted({name for _, name in cases}))
    options = parser.parse_args()
    cases = [case for case in cases if options.estimator in (None, case[1])]

    def over(function, case, count, *more):
        tasks = (joblib.delayed(function)(case, seed, *more) for seed in range(count))
        return joblib.Parallel(options.n_jobs)(tasks)

    if options.only != "coverage":
        print(
            "| model | estimator | standard error over the exact one, on 5 records |\n|---|---|---|"
        )
        for case in (case for case in cases if case[1] != "KalmanEM"):
            ratios = np.array(over(error_ratios, case, 5))
            print(f"| {' | '.join(case)} | {ratios.min():.3f} to {ratios.max():.3f} |", flush=True)
        print()
    if options.only != "errors":
        print(
            "| model | estimator | 95% intervals cover | whiteness rejects | input test rejects |"
        )
        print("|---|---|---|---|---|")
        runs = [(case, None) for case in cases] + [(cases[0], RESONANT)]
        for case, poles in runs:
            covered, rejected = zip(*over(trial, case, options.records, poles))
            shares = (f"{k} {np.mean([c[k] for c in covered]):.1%}" for k in covered[0])
            white, cross = np.mean(rejected, axis=0)
            model, shares = (f"{case[0]}, a state short", []) if poles else (case[0], shares)
            print(
                f"| {model} | {case[1]} | {', '.join(shares)} | {white:.1%} | {cross:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
