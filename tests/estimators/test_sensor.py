import math
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_emid as emid
from tests.lifting import programs
from tests.results import cases

Y, U = cases.record(60)
STAMPS = pd.date_range("2024-05-01", periods=60, freq="10s")


def loop(mean, gaps="observe"):
    def model(y, u):
        a, x = pyro.param("a", torch.tensor(0.5)), torch.tensor(0.0)
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(a * x + mean(y, u, t), 0.5))
            if gaps == "observe":
                emid.observe(f"y_{t}", dist.Normal(x, 0.5), y[t])
            elif not y[t].isnan():
                pyro.sample(f"y_{t}", dist.Normal(x, 0.5), obs=y[t])

    return model


def scalar_filter(y, drives, decays, noises, first=0.25, sensor=0.25):
    mean, variance, found = 0.0, 0.0, []
    for t, (value, drive, a, q) in enumerate(zip(np.asarray(y), drives, decays, noises)):
        mean, variance = a * mean + drive, a * a * variance + (q if t else first)
        gain = 0.0 if math.isnan(value) else variance / (variance + sensor)
        mean, variance = mean + gain * np.nan_to_num(value - mean), (1 - gain) * variance
        found.append((float(mean), variance**0.5))
    return np.array(found).T


def written_in_place(y, u, t):
    drive = torch.zeros(2, dtype=torch.float64)
    drive[0] = u[t]
    return drive.sum()


MEANS = {  # each with whether a recording can stand in for the program
    "function": (lambda y, u, t: (u[t] / 2).tanh() - u[max(t - 1, 0)] ** 2 / 9, True),
    "branch": (lambda y, u, t: u[t] if u[t] > 0 else -0.5, True),
    "earlier output": (lambda y, u, t: y[t - 1].nan_to_num() / 2 if t else 0.0, True),
    "float": (lambda y, u, t: math.sin(u[t]), False),
    "list": (lambda y, u, t: torch.tensor([u[t], 1.0]).double().prod(), False),
    "numpy": (lambda y, u, t: np.sin(u.numpy()[t]), False),
    "in place": (written_in_place, True),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_sensor_follows_whatever_a_loop_does_with_its_data(name):
    (mean, recorded), calls = MEANS[name], []
    program = loop(mean, "if" if name == "branch" else "observe")
    method = emid.ParticleEM(lambda *d: calls.append(0) or program(*d), seed=0, num_particles=2000)
    sensor = method.evaluate(Y[:20], U[:20]).soft_sensor()
    y, u = Y[:40].flip(0).sin(), U[:40].flip(0) * torch.linspace(0.2, 0.7, 40)
    found = []
    for t in range(40):
        calls[:] = [] if t == 20 else calls
        found.append(sensor.update(y[t], u[t])["x"].mean.item())
    drives = [float(mean(y, u, t)) for t in range(40)]
    exact, std = scalar_filter(y, drives, [0.5] * 40, [0.25] * 40)
    assert np.abs((found - exact) / std).max() < 0.3
    assert len(calls) <= (8 if recorded else 40)


def test_a_long_delay_is_found_behind_an_input_that_is_mostly_flat():
    u = (torch.arange(60) >= 31).double()
    model = loop(lambda y, u, t: 3 * u[max(t - 4, 0)])
    fit = emid.ParticleEM(model, seed=0, num_particles=500).evaluate(Y / 9 + 5 * u, u)
    sensor = fit.soft_sensor()
    found = [sensor.update(None, value)["x"].mean.item() for value in u[28:37]]
    assert np.abs(found[:7]).max() < 0.3 and found[7] > 2.7


def fitted(kind):
    y, u = pd.Series(Y.numpy(), STAMPS, name="lab"), pd.Series(U.numpy(), STAMPS, name="feed")
    if kind == "linear":
        return emid.KalmanEM(cases.structure()).evaluate(y, u), (y, u)
    if kind == "mixture":
        model = emid.load("tests/fixtures/mixture.v1.emid").model
        return emid.MixtureEM(model).evaluate(y, u, z := u.abs().rename("z")), (y, u, z)
    method = emid.ParticleEM(lambda y, u: programs.series(y, u), seed=0, num_particles=50)
    return method.evaluate(y, u), (y, u)


@pytest.mark.parametrize("kind", ["linear", "mixture", "program"])
def test_late_results_a_restart_and_a_start_at_the_end_change_nothing(kind):
    fit, (y, *rest) = fitted(kind)
    sensor = fit.soft_sensor(max_delay=9)
    for t, stamp in enumerate(STAMPS):
        sensor.update(None if t % 7 == 0 else y.iloc[t], *(x.iloc[t] for x in rest), time=stamp)
        if t % 7 == 3:
            when = {"time": stamp - pd.Timedelta("32s")} if t % 2 else {"rows_ago": 3}
            sensor.amend({"lab": y.iloc[t - 3]}, **when)
        if t == 30:
            sensor = pickle.loads(pickle.dumps(sensor))
    for when in ({"rows_ago": 10}, {"rows_ago": -1}, {"time": STAMPS[0]}):
        with pytest.raises(emid.DataError, match="max_delay"):
            sensor.amend(1.0, **when)
    caught_up = fit.soft_sensor()
    caught_up.extend(y, *rest)
    sensors = sensor, caught_up, fit.soft_sensor(at_end=True)
    means = [s.update(0.3, *[0.1] * len(rest))["y"].mean for s in sensors]
    assert means[0] == means[1] == means[2]
    if kind != "program":
        longer = [np.r_[x, last] for x, last in zip((y, *rest), (0.3, 0.1, 0.1))]
        torch.testing.assert_close(means[0], fit.filter(*longer)["y"].mean[-1])


def test_memory_is_bounded_and_rows_out_of_step_are_told():
    fit, (y, u) = fitted("linear")
    sensor, sizes = fit.soft_sensor(max_delay=7), []
    for _ in range(2):
        sensor.extend(y.to_numpy(), u.to_numpy())
        sizes.append(len(pickle.dumps(sensor)))
    assert sizes[1] < 1.05 * sizes[0]
    sensor = fit.soft_sensor(at_end=True)
    with pytest.warns(emid.FitWarning, match="30 s after"):
        sensor.update(1.0, 1.0, time=STAMPS[-1] + pd.Timedelta("30s"))
    with pytest.warns(emid.FitWarning, match="no later"):
        sensor.update(y.to_frame().iloc[3], u.to_frame().iloc[3])


def test_an_sde_is_filtered_at_any_times_and_takes_a_sample_between_rows():
    calls = []

    def model(y, u, times):
        calls.append(0)
        rate = pyro.param("rate", torch.tensor(0.5))
        see = lambda x, u: dist.Normal(x, 0.5)  # noqa: E731
        emid.sde(dist.Normal(0.0, 0.5), lambda x, u: rate * (u - x), 0.6, see, y, u, times=times)

    steps = np.random.default_rng(0).exponential(size=60) * (np.arange(60) % 9 > 0)
    times, decay = steps.cumsum(), np.exp(-0.5 * steps)
    stamps = STAMPS[0] + pd.to_timedelta(times, unit="min")
    method = emid.ParticleEM(model, seed=0, num_particles=2000)
    fit = method.evaluate(pd.Series(Y[:20].numpy(), stamps[:20]), U[:20], times[:20])
    u = U.clone()
    u[50] = u[49]
    sensor, found = fit.soft_sensor(at_end=True), {}
    calls.clear()
    for t in [*range(20, 50), *range(51, 60)]:
        found[t] = sensor.update(Y[t], u[t], time=stamps[t] if t < 40 else times[t])["x"]
        if t == 51:
            found[t] = sensor.amend(2.0, time=times[50])["x"]
    y = np.r_[Y[:50], 2.0, Y[51:]]
    exact = scalar_filter(y, (1 - decay) * u.roll(1).numpy(), decay, 0.36 * (1 - decay**2))
    for t, x in found.items():
        assert abs(x.mean - exact[0, t]) < 0.3 * exact[1, t] and abs(x.std / exact[1, t] - 1) < 0.2
    assert len(calls) < 20
    with pytest.raises(emid.DataError, match="before the last"):
        sensor.update(1.0, 1.0, time=1.0)
    with pytest.raises(emid.DataError, match="needs `time`"):
        sensor.update(1.0, 1.0)


def driven_lag(y, u, times, **options):
    rate = pyro.param("rate", torch.tensor(0.5))
    late = pyro.param("late", torch.tensor(options.pop("delay"))) if "delay" in options else None
    see, drift = lambda x, u: dist.Normal(x, 0.5), lambda x, u: rate * (u - x)
    emid.sde(dist.Normal(0.0, 0.5), drift, 0.6, see, y, u, times=times, delay=late, **options)


def exactly_filtered(y, drives, times):
    decay = np.exp(-0.5 * np.diff(times, prepend=times[0]))
    return scalar_filter(y, np.r_[0, drives], decay, 0.36 * (1 - decay**2))[:, -1]


def test_a_late_sample_leaves_an_interpolated_input_as_it_was():
    times, y, u = np.arange(14.0) ** 1.2, Y[:14].numpy(), 3 * np.cos(2 * np.arange(14))
    model = partial(driven_lag, hold="linear")
    sensor = emid.ParticleEM(model).evaluate(y[:10], u[:10], times[:10]).soft_sensor(at_end=True)
    sensor.extend(y[10:], u[10:], times=times[10:])
    x = sensor.amend(2.0, time=times[12] + 1.5)["x"]
    every = np.insert(times, 13, times[12] + 1.5)
    ramp, h = np.interp(every, times, u), np.diff(every)
    rise = 1 - np.exp(-0.5 * h)
    drives = rise * ramp[:-1] + np.diff(ramp) * (1 - rise / (0.5 * h))
    exact = exactly_filtered(np.insert(y, 13, 2.0), drives, every)
    assert [x.mean, x.std] == pytest.approx(exact, abs=1e-6)


def test_a_dead_time_is_kept_when_rows_come_faster_than_in_the_fit():
    times = np.r_[np.arange(10.0), 9 + np.arange(1, 7) / 4]
    y, u, model = Y[:16].numpy(), 3 * np.cos(2 * np.arange(16)), partial(driven_lag, delay=1.0)
    sensor = emid.ParticleEM(model).evaluate(y[:10], u[:10], times[:10]).soft_sensor(at_end=True)
    x = sensor.extend(y[10:], u[10:], times=times[10:])["x"]
    late = u[(np.searchsorted(times, times[:-1] - 1, side="right") - 1).clip(0)]
    exact = exactly_filtered(y, (1 - np.exp(-0.5 * np.diff(times))) * late, times)
    assert [x.mean, x.std] == pytest.approx(exact, abs=1e-6)


def test_an_autoregression_on_many_inputs_needs_no_run_for_each_row():
    calls = []

    def model(y, u):
        calls.append(0)
        push = (u - pyro.param("level", torch.tensor(0.1))).mean(1)
        for t in range(3, len(y)):
            pyro.sample(f"y_{t}", dist.Normal(0.5 * y[t - 3] + push[t], 1.0), obs=y[t])

    y, u = torch.randn(20).double(), torch.randn(20, 30).double()
    sensor = emid.ParticleEM(model, num_particles=20).evaluate(y, u).soft_sensor()
    calls.clear()
    rows = [sensor.update(*row) for row in zip(y, u)]
    assert rows[:3] == [{}] * 3 and len(calls) <= 4
    found = torch.stack([row["y"].mean for row in rows[3:]])
    torch.testing.assert_close(found, 0.5 * y[:-3] + u[3:].mean(1) - 0.1)
