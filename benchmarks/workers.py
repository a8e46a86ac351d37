"""A bootstrap on one single-threaded worker and on two, by the clock. It needs two idle cores.

python -m benchmarks.workers [--replicates 200]
"""

import argparse
import time

import joblib
import torch
from dask.distributed import Client, LocalCluster

from benchmarks.coverage import fit_case


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    torch.set_num_threads(1)
    fit = fit_case(("linear", "KalmanEM"), seed=0)[0]
    fit.bootstrap(2)  # pays for what is imported on first use

    def timed(n_jobs):
        began = time.perf_counter()
        draws = fit.bootstrap(replicates, n_jobs=n_jobs).params["A"]
        return time.perf_counter() - began, draws

    runs = {"1, in this process": timed(1)}
    runs["2 processes, their start included"] = timed(2)
    runs["2 processes, already started"] = timed(2)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        runs["2 Dask workers"] = timed(2)
    base, expected = runs["1, in this process"]
    print("| workers | seconds | speed-up | same draws |\n|---|---|---|---|")
    for name, (seconds, draws) in runs.items():
        same = "yes" if draws.equal(expected) else "no"
        print(f"| {name} | {seconds:.1f} | {base / seconds:.2f} | {same} |")


if __name__ == "__main__":
    main()
