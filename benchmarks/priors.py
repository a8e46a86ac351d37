"""Bias and spread of ABEM on small records of the SDE reactor, with and without priors.

    python -m benchmarks.priors [--records 50] [--jobs 1]

Each record has 40 temperatures and 6 concentrations. No prior is centred on the truth. The wrong
set differs from the fair one only in being sure that the activation energy is 40% lower than it is.
"""

import argparse

import torch

import pyro_emid as emid
from benchmarks.common import DEVICE
from models import cstr_sde

SETTINGS = {
    "no priors": {},
    "fair priors": cstr_sde.PRIORS,
    "one wrong prior": {**cstr_sde.PRIORS, "activation": (6000.0, 0.05)},
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args(argv)

    records = [tuple(x.to(DEVICE) for x in cstr_sde.simulate(seed)) for seed in range(args.records)]
    truth = cstr_sde.TRUTH
    print("Bias ± standard deviation (root mean square error), in % of the truth.\n")
    print("| | " + " | ".join(truth) + " | converged |\n" + "|---" * (len(truth) + 2) + "|")
    offsets = [f"{100 * (cstr_sde.GUESS[name] / truth[name] - 1):+.0f}" for name in truth]
    print("| fair priors' medians | " + " | ".join(offsets) + " | |")
    for label, priors in SETTINGS.items():
        estimator = emid.ABEM(cstr_sde.make_model(priors), tol=0.01, n_jobs=args.jobs)
        fits = list(estimator.fit_each(records).values())
        cells = []
        for name, value in truth.items():
            errors = 100 * (torch.stack([fit.params[name] for fit in fits]) / value - 1)
            rms = errors.square().mean().sqrt()
            cells.append(f"{errors.mean():+.1f} ± {errors.std():.1f} ({rms:.1f})")
        converged = f"{sum(fit.converged for fit in fits)} of {len(records)}"
        print(f"| {label} | " + " | ".join(cells) + f" | {converged} |", flush=True)


if __name__ == "__main__":
    main()
