"""The reactor of Gopaluni's Table 2: both estimators against the extended Kalman maximum.

    python -m benchmarks.reactor [--estimators ABEM ParticleEM] [--seed 0]

Times are in passes of Pyro's `SMCFilter`, with 150 particles, over the same record.
"""

import argparse
import math
from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
from pyro.infer import SMCFilter
from scipy.optimize import minimize
from torch import Tensor

import pyro_emid as emid
from benchmarks.common import DEVICE, timed
from models import cstr

UNITS = {"theta1": 1e10, "theta2": 1e12, "theta3": 1e2, "q": 1, "r": 1}


def kalman_log_likelihood(y: Tensor, u: Tensor, values: Mapping[str, float]) -> float:
    """By an extended Kalman filter in plain floats, which shares no code with the library."""
    k0, heat, exchange, q, r = (float(values[name]) for name in UNITS)
    (q1, q2), (r1, r2) = np.square([cstr.PROCESS_SCALE, cstr.SENSOR_SCALE]).tolist()
    (c, t), h = cstr.STEADY, cstr.STEP
    cc, ct, tt, total = cstr.INITIAL_SCALE[0] ** 2, 0.0, cstr.INITIAL_SCALE[1] ** 2, 0.0
    for (seen_c, seen_t), flow in zip(y.tolist(), u.tolist()):
        if not math.isnan(seen_c):
            s, e = cc + r * r * r1, seen_c - c
            total -= (math.log(2 * math.pi * s) + e * e / s) / 2
            c, t = c + cc * e / s, t + ct * e / s
            cc, ct, tt = cc - cc * cc / s, ct - cc * ct / s, tt - ct * ct / s
        if not math.isnan(seen_t):
            s, e = tt + r * r * r2, seen_t - t
            total -= (math.log(2 * math.pi * s) + e * e / s) / 2
            c, t = c + ct * e / s, t + tt * e / s
            cc, ct, tt = cc - ct * ct / s, ct - ct * tt / s, tt - tt * tt / s
        speed, loss = math.exp(-1e4 / t), 1 + 0.01 * flow * (1 - math.exp(-exchange / flow))
        warming = c * speed * 1e4 / t**2
        a, b = 1 - h * (1 + k0 * speed), -h * k0 * warming
        d, f = h * heat * speed, 1 + h * (heat * warming - loss)
        c, t = c + h * (1 - c - k0 * c * speed), t + h * (loss * (350 - t) + heat * c * speed)
        cc, ct, tt = (
            a * a * cc + 2 * a * b * ct + b * b * tt + q * q * q1,
            a * d * cc + (a * f + b * d) * ct + b * f * tt,
            d * d * cc + 2 * d * f * ct + f * f * tt + q * q * q2,
        )
    return total


def kalman_maximum(y: Tensor, u: Tensor) -> float:
    """Climbed from the truth, with theta3 as exp(-theta3 / 100), in which it is not flat."""

    def loss(z: np.ndarray) -> float:
        values = dict(zip(UNITS, np.exp(z * [1e-3, 1e-3, 0, 0.03, 0.03]) * [*cstr.TRUTH.values()]))
        return -kalman_log_likelihood(y, u, values | {"theta3": 700 - 100 * math.log(z[2])})

    bounds = [(-30, 30), (-30, 30), (1e-9, 30), (-30, 30), (-30, 30)]
    options = {"ftol": 1e-12, "eps": 1e-5}
    return -minimize(loss, [0, 0, 1, 0, 0], method="L-BFGS-B", bounds=bounds, options=options).fun


def smc_seconds(y: Tensor, u: Tensor) -> float:
    """One pass of Pyro's bootstrap filter, at the truth. It keeps its weights on the CPU."""
    process = cstr.TRUTH["q"] * y.new_tensor(cstr.PROCESS_SCALE)
    sensor = cstr.TRUTH["r"] * y.new_tensor(cstr.SENSOR_SCALE)

    class Guide:
        def init(self, state: dict) -> Tensor:
            initial = dist.Normal(y.new_tensor(cstr.STEADY), y.new_tensor(cstr.INITIAL_SCALE))
            return pyro.sample("x_0", initial.to_event(1))

        def step(self, state: dict, t: int) -> Tensor:
            mean = state["x"] + cstr.STEP * cstr.rates(state["x"], u[t - 1], cstr.TRUTH)
            return pyro.sample(f"x_{t}", dist.Normal(mean, process).to_event(1))

    class Model(Guide):
        def init(self, state: dict) -> None:
            state["x"] = super().init(state)

        def step(self, state: dict, t: int) -> None:
            state["x"] = super().step(state, t)
            if not y[t].isnan().any():
                pyro.sample(f"y_{t}", dist.Normal(state["x"], sensor).to_event(1), obs=y[t])

    def run() -> None:
        smc = SMCFilter(Model(), Guide(), num_particles=150, max_plate_nesting=0)
        smc.init()
        for t in range(1, len(y)):
            smc.step(t)

    return timed(run)[1]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    choices = ["ABEM", "ParticleEM"]
    parser.add_argument("--estimators", nargs="+", choices=choices, default=choices)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    print("| missing | estimator | θ1/1e10 | θ2/1e12 | θ3/100 | q | r | nats short | s | passes |")
    print("|---" * 10 + "|")
    for missing in (0.0, 0.1, 0.25, 0.5):
        y, u = (x.to(DEVICE) for x in cstr.simulate(missing=missing, seed=args.seed))
        top, one_pass = kalman_maximum(y, u), smc_seconds(y.cpu(), u.cpu())
        for name in args.estimators:
            pyro.clear_param_store()
            fit, seconds = timed(getattr(emid, name)(cstr.model, seed=args.seed).fit, y, u)
            cells = [f"{fit.params[key] / unit:.4f}" for key, unit in UNITS.items()]
            short = top - kalman_log_likelihood(y, u, fit.params)
            cells += [f"{short:.3f}", f"{seconds:.1f}", f"{seconds / one_pass:.1f}"]
            print(f"| {missing:.0%} | {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
