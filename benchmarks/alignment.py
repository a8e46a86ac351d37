"""Align a messy historian export, against the time that pandas takes to read it.

python -m benchmarks.alignment [--rows 1000000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pyro_emid as emid

ZONE = "Europe/Berlin"
SETTINGS = {
    "period": "10s",
    "outputs": ["TI101", "AI102"],
    "inputs": ["FC100"],
    "tag": "tag",
    "time": "time",
    "value": "value",
    "tz": ZONE,
    "jitter": "2s",
}


def clean_twin(rows, rng):
    """Outputs and a stepped input, every 10 s, across the end of daylight saving."""
    middle = pd.Timestamp("2024-10-27 01:00", tz="UTC")
    index = pd.date_range(middle - pd.Timedelta("10s") * (rows // 2), periods=rows, freq="10s")
    u = np.repeat(rng.normal(size=rows // 20 + 1), 20)[:rows].round(4)
    x = lfilter([0, 1], [1, -0.9], 0.5 * u + 0.2 * rng.normal(size=rows))
    y = (np.outer(x, [1.0, 0.5]) + 0.3 * rng.normal(size=(rows, 2))).round(4)
    y[1:-1][rng.random((rows - 2, 2)) < [0.05, 0.9]] = np.nan
    index = index.tz_convert(ZONE)
    return pd.DataFrame(y, index, SETTINGS["outputs"]), pd.DataFrame({"FC100": u}, index)


def export(y, u, rng, offsets):
    """The long table of a historian: late stamps, repeated rows, blanks, inputs only on change.

    With UTC offsets the rows are shuffled. Without, each tag stays in order, which is all that
    tells the two passes of the repeated hour apart.
    """
    changes = u[u["FC100"].diff() != 0]
    parts = [frame[tag] for frame in (y, changes) for tag in frame]
    long = pd.concat([pd.DataFrame({"tag": p.name, "value": p}) for p in parts])
    long = long[long["value"].notna() | (rng.random(len(long)) < 0.02)]
    stamps = long.index + pd.to_timedelta(rng.integers(0, 1500, len(long)), unit="ms")
    wall = stamps.tz_localize(None)
    text = np.datetime_as_string(wall.to_numpy(), unit="ms").astype(object)
    if offsets:
        summer = wall - stamps.tz_convert(None) == pd.Timedelta("2h")
        text = text + np.where(summer, "+02:00", "+01:00").astype(object)
    long = long.reset_index(drop=True).assign(time=text)[["tag", "time", "value"]]
    long = long.loc[long.index.repeat(1 + (rng.random(len(long)) < 0.02))]
    return long.sample(frac=1, random_state=rng) if offsets else long


def best_of_three(work):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, min(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows of the export, roughly")
    rng = np.random.default_rng(0)
    y, u = clean_twin(int(parser.parse_args().rows / 1.14), rng)
    print("| export | rows | `read_csv` (CPU s) | `align` (CPU s) | ratio | equals its twin |")
    print("|---|---|---|---|---|---|")
    for name, offsets in (("shuffled, UTC offsets", True), ("by tag, local time", False)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "export.csv"
            export(y, u, rng, offsets).to_csv(path, index=False)
            table, reading = best_of_three(lambda path=path: pd.read_csv(path))
        aligned, aligning = best_of_three(lambda table=table: emid.align(table, **SETTINGS))
        same = all(
            np.array_equal(got, clean, equal_nan=True) and (got.index == clean.index).all()
            for got, clean in ((aligned.y, y), (aligned.u, u))
        )
        print(
            f"| {name} | {len(table):,} | {reading:.2f} | {aligning:.2f} "
            f"| {aligning / reading:.1f} | {'yes' if same else 'no'} |"
        )


if __name__ == "__main__":
    main()
