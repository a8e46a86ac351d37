"""A seeded family of simulated plants, with the habits of real ones."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

SCORED = 1000  # rows after those that are fitted
_WARM_UP = 200  # rows before the record, so that no plant starts at rest


class Plant(NamedTuple):
    """A record, the number of its rows to fit, and what is special about it."""

    y: np.ndarray
    u: np.ndarray
    split: int
    traits: str


def random_plant(seed: int) -> Plant:
    """Up to 4 inputs, 6 outputs and 4 modes of first or second order, on 300 to 2,000 rows."""
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(1, 5), rng.choice([1, 1, 2, 2, 3, 4, 6])
    split, modes = int(rng.choice([300, 600, 1000, 2000])), rng.integers(1, 5)
    chances = {"delay": 0.4, "direct": 0.3, "coloured": 0.6, "slow": 0.2, "nonlinear": 0.25}
    has = {name: rng.random() < chance for name, chance in chances.items()}
    rows = _WARM_UP + split + SCORED
    u = np.column_stack([_excitation(rng, rows) for _ in range(inputs)])
    u += rng.choice([0.0, 0.5]) * u[:, :1]
    late = np.column_stack([np.roll(each, has["delay"] * rng.integers(15)) for each in u.T])
    late = np.tanh(late / 2) * 2 + 0.05 * late**2 if has["nonlinear"] else late
    process = rng.choice([0.0, 0.1, 0.3])
    y = np.zeros((rows, outputs))
    for mode in range(modes):
        drive = late @ rng.normal(size=inputs)
        drive += process * drive.std() * rng.normal(size=rows)
        x = lfilter([0, 1], _denominator(rng, has["slow"] and mode == 0), drive)
        for shape in (x, np.roll(x, 1)) if rng.random() < 0.3 else (x,):
            y += np.outer(shape / x.std(), rng.normal(size=outputs))
    y += has["direct"] * 0.4 * late @ rng.normal(size=(inputs, outputs))
    noise = rng.normal(size=y.shape)
    if has["coloured"]:
        slow = lfilter([1], [1, -rng.choice([0.7, 0.9, 0.98])], rng.normal(size=y.shape), axis=0)
        noise = 0.3 * noise + slow / slow.std(0)
    y += rng.choice([0.03, 0.1, 0.3]) * y.std(0) * noise
    y, u = (_in_units(rng, each[_WARM_UP:]) for each in (y, u))
    return Plant(y, u, split, " ".join(name for name in has if has[name]))


def _excitation(rng: np.random.Generator, rows: int) -> np.ndarray:
    """Binary or graded steps, or filtered noise."""
    kind, noise = rng.integers(3), rng.normal(size=rows)
    if kind == 2:
        signal = lfilter([1], [1, -rng.choice([0.0, 0.7, 0.9])], noise)
        return signal / signal.std()
    levels = noise if kind else np.sign(noise)
    return levels[np.cumsum(rng.random(rows) < 1 / rng.choice([2, 6, 15]))]


def _denominator(rng: np.random.Generator, slow: bool) -> list[float]:
    """Of a lag or a damped oscillation; if `slow`, of an integrator or nearly one."""
    if slow:
        return [1.0, -rng.choice([0.99, 1.0])]
    radius = np.exp(-1 / np.exp(rng.uniform(0, 3.2)))
    if rng.random() < 0.6:
        return [1.0, -radius]
    return [1.0, -2 * radius * np.cos(rng.uniform(0.05, 1.0)), radius**2]


def _in_units(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    columns = signal.shape[1]
    return (signal + 10 * rng.normal(size=columns)) * 10 ** rng.uniform(-1, 2, columns)
