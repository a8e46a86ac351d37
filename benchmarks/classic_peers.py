"""Whole fits of two classic models, beside the peers that are made for them.

Stochastic volatility is fitted beside TMB, which needs `Rscript` on the path, for example from
`micromamba create -n tmb -c conda-forge r-tmb r-rcppeigen`. The epidemic is fitted beside pypomp.
"""

import importlib.util
import math
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import special, stats

import pyro_emid as emid
from benchmarks.common import Table, run_parts, timed
from tests.oracles.cases import param, positive

TEMPLATE = """#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(log_sigma); PARAMETER(log_shock); PARAMETER(logit_phi); PARAMETER_VECTOR(h);
  Type shock = exp(log_shock), phi = invlogit(logit_phi);
  Type total = dnorm(h(0), Type(0), shock / sqrt(1 - phi * phi), true);
  for (int t = 1; t < h.size(); t++) total += dnorm(h(t), phi * h(t - 1), shock, true);
  for (int t = 0; t < h.size(); t++) total += dnorm(y(t), Type(0), exp(log_sigma + h(t) / 2), true);
  return -total;
}
"""
# One fit for each line that it reads, so that the two libraries can take turns.
SCRIPT = """library(TMB)
invisible(capture.output(compile("volatility.cpp", "-O2 >/dev/null 2>&1")))
dyn.load(dynlib("volatility"))
y <- scan("y.txt", quiet = TRUE)
start <- list(log_sigma = 0, log_shock = log(0.3), logit_phi = qlogis(0.9), h = 0 * y)
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  seconds <- system.time({
    objective <- MakeADFun(list(y = y), start, random = "h", DLL = "volatility", silent = TRUE)
    found <- nlminb(objective$par, objective$fn, objective$gr)
  })[["elapsed"]]
  cat("fit", seconds, -found$objective, "\\n")
  flush(stdout())
}
"""


def volatility_model(y: torch.Tensor) -> None:
    sigma, shock = param("sigma", 1.0, positive), param("shock", 0.3, positive)
    phi = param("phi", 0.9, constraints.unit_interval)
    emid.state_space(
        dist.Normal(0.0, shock / (1 - phi**2).sqrt()),
        lambda h, u: dist.Normal(phi * h, shock),
        lambda h, u: dist.Normal(0.0, sigma * (h / 2).exp()),
        y,
    )


def our_fit(estimator: type, model: Callable, *args: torch.Tensor) -> tuple[emid.Fit, float]:
    pyro.clear_param_store()
    return timed(estimator(model, seed=0, progress=False).fit, *args)


def volatility(turns: int = 7) -> Table:
    """945 returns, drawn at the published estimates for the pound against the dollar."""
    yield ["fit", "seconds", "times TMB's", "log-likelihood"]
    rng, h = np.random.default_rng(200), [0.0]
    for noise in rng.normal(size=944):
        h.append(0.9731 * h[-1] + 0.1726 * noise)
    y = 0.6338 * np.exp(np.array(h) / 2) * rng.normal(size=len(h))
    runs: dict[str, list[tuple[float, float]]] = {"TMB": [], "ABEM": [], "ParticleEM": []}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "volatility.cpp").write_text(TEMPLATE)
        Path(folder, "fit.R").write_text(SCRIPT)
        np.savetxt(Path(folder, "y.txt"), y)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        peer = shutil.which("Rscript") and subprocess.Popen(["Rscript", "fit.R"], **pipes)
        for _ in range(turns + 1):
            if peer:
                print(file=peer.stdin, flush=True)
                answer = next(line for line in peer.stdout if line.startswith("fit "))
                runs["TMB"].append(tuple(map(float, answer.split()[1:])))
            for name in ("ABEM", "ParticleEM"):
                fit, seconds = our_fit(getattr(emid, name), volatility_model, torch.tensor(y))
                runs[name].append((seconds, fit.log_likelihood))
        if peer:
            peer.communicate()
    medians = {name: statistics.median(s for s, _ in own[1:]) for name, own in runs.items() if own}
    for name, seconds in medians.items():
        ratio = f"{seconds / medians['TMB']:.1f}" if peer else "not installed"
        yield [name, f"{seconds:.2f}", ratio, f"{runs[name][-1][1]:.2f}"]


# As for the boarding school of the British Medical Journal (1978): 14 days of boys in bed.
BOYS, STEPS, RECOVERY = 763, 12, 512 / 1540
START = {"beta": 2.0, "onset": 1.0, "reported": 0.9}


def one_day(rng: np.random.Generator, state: tuple, beta: float, onset: float) -> tuple:
    well, sick, bed = state
    for _ in range(STEPS):
        caught = rng.binomial(well, -np.expm1(-beta * sick / BOYS / STEPS))
        down = rng.binomial(sick, -np.expm1(-onset / STEPS))
        up = rng.binomial(bed, -np.expm1(-RECOVERY / STEPS))
        well, sick, bed = well - caught, sick + caught - down, bed + down - up
    return well, sick, bed


def outbreak() -> np.ndarray:
    """The first simulated one that takes hold, at about the estimates for that school."""
    rng = np.random.default_rng(200)
    while True:
        days = [(BOYS - 1, 1, 0)]
        for _ in range(14):
            days.append(one_day(rng, days[-1], 3.5, 2.0))
        if days[-1][0] < BOYS / 2:
            return rng.poisson(0.95 * np.array(days)[1:, 2]).astype(float)


IN_BED = outbreak()


def influenza_model(y: torch.Tensor) -> None:
    beta, onset = (param(name, START[name], positive) for name in ("beta", "onset"))
    reported = param("reported", START["reported"], constraints.unit_interval)
    well, sick, bed = torch.tensor([BOYS - 1.0, 1.0, 0.0])
    for t in range(len(y) * STEPS):
        caught = pyro.sample(
            f"caught_{t}", dist.Binomial(well, -(-beta * sick / BOYS / STEPS).expm1())
        )
        down = pyro.sample(f"down_{t}", dist.Binomial(sick, -(-onset / STEPS).expm1()))
        up = pyro.sample(f"up_{t}", dist.Binomial(bed, -math.expm1(-RECOVERY / STEPS)))
        well, sick, bed = well - caught, sick + caught - down, bed + down - up
        if (t + 1) % STEPS == 0:
            emid.observe(f"y_{t}", dist.Poisson(reported * bed + 1e-6), y[t // STEPS])


def influenza_log_likelihood(beta: float, onset: float, reported: float) -> float:
    """By a large filter in NumPy, which judges both libraries alike."""
    rng, count, total = np.random.default_rng(0), 200_000, 0.0
    well, sick, bed = np.array([[BOYS - 1], [1], [0]]).repeat(count, 1)
    for value in IN_BED:
        well, sick, bed = one_day(rng, (well, sick, bed), beta, onset)
        log_weights = stats.poisson.logpmf(value, reported * bed + 1e-6)
        total += special.logsumexp(log_weights) - math.log(count)
        kept = rng.choice(count, count, p=special.softmax(log_weights))
        well, sick, bed = well[kept], sick[kept], bed[kept]
    return total


def influenza_by_if2(particles: int, passes: int) -> dict[str, float]:
    import jax
    import jax.numpy as jnp
    import pypomp as pp
    from pypomp import types as t

    def rinit(theta_: t.ParamDict, key: t.RNGKey, covars: t.CovarDict, t0: t.InitialTimeFloat):
        return {"well": BOYS - 1.0, "sick": 1.0, "bed": 0.0}

    def rproc(
        X_: t.StateDict,
        theta_: t.ParamDict,
        key: t.RNGKey,
        covars: t.CovarDict,
        t: t.TimeFloat,
        dt: t.StepSizeFloat,
    ):
        well, sick, bed = X_["well"], X_["sick"], X_["bed"]
        rates = [jnp.exp(theta_["beta"]) * sick / BOYS, jnp.exp(theta_["onset"]), RECOVERY]
        risks = -jnp.expm1(-jnp.array(rates) * dt)
        caught, down, up = pp.random.fast_binomial(key, jnp.array([well, sick, bed]), risks)
        return {"well": well - caught, "sick": sick + caught - down, "bed": bed + down - up}

    def dmeas(
        Y_: t.ObservationDict,
        X_: t.StateDict,
        theta_: t.ParamDict,
        covars: t.CovarDict,
        t: t.TimeFloat,
    ):
        rate = jax.nn.sigmoid(theta_["reported"]) * X_["bed"] + 1e-6
        return jax.scipy.stats.poisson.logpmf(Y_["y"], rate)

    start = {name: math.log(value) for name, value in START.items()}
    model = pp.Pomp(
        ys=pd.DataFrame({"y": IN_BED}, index=np.arange(1.0, len(IN_BED) + 1)),
        theta=pp.PompParameters(start | {"reported": float(special.logit(START["reported"]))}),
        statenames=["well", "sick", "bed"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=STEPS,
    )
    walk = pp.RWSigma(dict.fromkeys(START, 0.02)).geometric_cooling(0.5)  # the usual choice
    model.mif(J=particles, M=passes, rw_sd=walk, key=jax.random.key(0))
    found = model.results().iloc[0]
    return {
        name: float((special.expit if name == "reported" else np.exp)(found[name]))
        for name in START
    }


def influenza() -> Table:
    yield ["fit", "seconds", "log-likelihood"]
    fit, seconds = our_fit(emid.ParticleEM, influenza_model, torch.tensor(IN_BED))
    runs = {"ParticleEM": ({name: value.item() for name, value in fit.params.items()}, seconds)}
    if importlib.util.find_spec("pypomp"):
        runs["pypomp IF2, 2,000 particles, 50 iterations"] = timed(influenza_by_if2, 2000, 50)
    for name, (found, seconds) in runs.items():
        yield [name, f"{seconds:.1f}", f"{influenza_log_likelihood(**found):.1f}"]


if __name__ == "__main__":
    run_parts(__doc__, {"volatility": volatility, "influenza": influenza})
