import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_emid as emid
from benchmarks import alignment

LONG = {"tag": "tag", "time": "time", "value": "value"}
FATES = ["used", "blank", "ambiguous", "duplicate", "merged", "outside"]
samples = st.lists(st.tuples(st.integers(0, 200), st.integers(-3, 3)), min_size=1, max_size=40)


def long(times, values=None, tag="y"):
    values = np.arange(len(times), dtype=float) if values is None else values
    return pd.DataFrame({"tag": tag, "time": times, "value": values})


@pytest.mark.filterwarnings("ignore:The input .u. is both")
@given(samples, samples)
def test_the_grid_is_what_a_loop_over_the_samples_gives(outputs, inputs):
    inputs = [(0, 9), *inputs]
    table = pd.concat([long(*zip(*outputs)), long(*zip(*inputs), tag="u")])
    aligned = emid.align(table, 7, outputs="y", inputs="u", **LONG)
    for time in aligned.y.index:
        near = [value for at, value in set(outputs) if abs(at - time) < 3.5]
        np.testing.assert_equal(aligned.y["y"][time], np.mean(near) if near else np.nan)
        before = sorted((s for s in inputs if s[0] <= time), key=lambda s: s[0])
        assert aligned.u["u"][time] == before[-1][1]
    assert aligned.report[FATES].sum(axis=1).tolist() == [len(outputs), len(inputs)]
    assert aligned.report.loc["y", "outside"] == 0


@pytest.mark.filterwarnings("ignore:The input .u. is both")
@given(samples, samples)
def test_the_union_keeps_every_measurement_at_its_own_time(outputs, inputs):
    inputs = [(0, 9), *inputs]
    table = pd.concat([long(*zip(*outputs)), long(*zip(*inputs), tag="u")])
    merged = emid.merge_times(table, outputs="y", inputs="u", **LONG)
    assert sorted(merged.y["y"].dropna().items()) == sorted(set(outputs))
    assert set(merged.times) == {at for at, _ in outputs + inputs}
    assert merged.times.is_monotonic_increasing
    for time, value in merged.u["u"].items():
        assert value == sorted((s for s in inputs if s[0] <= time), key=lambda s: s[0])[-1][1]


@pytest.mark.parametrize("offsets", [True, False])
def test_a_messy_export_fits_as_its_clean_twin(offsets):
    rng = np.random.default_rng(1)
    y, u = alignment.clean_twin(1000, rng)
    text = alignment.export(y, u, rng, offsets).to_csv(index=False)
    aligned = emid.align(pd.read_csv(io.StringIO(text)), **alignment.SETTINGS)
    assert (aligned.y.index == y.index).all() and aligned.report["duplicate"].sum() > 0
    fits = []
    for data in ((y, u), (aligned.y, aligned.u)):
        model = emid.LinearModel(
            A=[[0.5]], B=[[1]], C=[[1], [1]], Q=[1], R=[1, 1], fixed=("C", "P0")
        )
        fits.append(emid.KalmanEM(model, tol=1.0).fit(*data))
    torch.testing.assert_close(fits[0].params, fits[1].params, rtol=0, atol=0)


def test_separate_tables_in_different_zones():
    lab = pd.DataFrame({"when": ["2024-06-01 12:00:40", "2024-06-01 11:00:00"], "purity": [7, 6]})
    flow = pd.Series([1, 2], pd.to_datetime(["2024-06-01 09:58:30Z", "2024-06-01 10:00:01Z"]))
    signals, names = {"lab": lab, "flow": flow}, {"outputs": "purity", "inputs": "flow"}
    with pytest.raises(emid.DataError, match="mix kinds of time"):
        emid.align(signals, "1min", time="when", **names)
    names |= {"time": "when", "tz": "Europe/Berlin"}
    aligned = emid.align(signals, "1min", **names)
    assert str(aligned.y.index[0]) == "2024-06-01 11:59:00+02:00"
    np.testing.assert_array_equal(aligned.y["purity"], [np.nan, np.nan, 7])
    assert aligned.u["flow"].tolist() == [1, 1, 2] and aligned.report.loc["purity", "outside"] == 1
    assert emid.align(signals, "1min", jitter="2s", **names).u["flow"].tolist() == [1, 2, 2]
    stale = emid.align(signals, "1min", max_hold="1min", **names)
    np.testing.assert_array_equal(stale.u["flow"], [1, np.nan, 2])
    cut = emid.align(signals, "1min", start="2024-06-01 12:01", end="2024-06-01 12:02", **names)
    assert cut.u["flow"].tolist() == [2, 2]
    merged = emid.merge_times(signals, unit="1s", **names)
    assert merged.times.tolist() == [0, 91, 130]


@pytest.mark.parametrize("period", ["20min", "1h"])
@pytest.mark.parametrize("step", [1, -1])
def test_the_repeated_hour_is_told_by_the_order_of_rows(period, step):
    true = pd.date_range("2024-11-02 20:00", periods=30, freq=period, tz="America/New_York")
    table = long(true.tz_localize(None))[::step]
    aligned = emid.align(table, period, outputs="y", tz="America/New_York", **LONG)
    assert (aligned.y.index == true).all() and aligned.y["y"].tolist() == list(range(30))


def test_a_repeated_hour_in_shuffled_rows_is_dropped_and_counted():
    true = pd.date_range("2024-10-27", periods=18, freq="20min", tz="Europe/Berlin")
    table = long(true.tz_localize(None)).sample(frac=1, random_state=0)
    aligned = emid.align(table, "20min", outputs="y", tz="Europe/Berlin", **LONG)
    assert aligned.report.loc["y", "ambiguous"] == 6
    assert aligned.y["y"].dropna().tolist() == [*range(6), *range(12, 18)]


@pytest.mark.parametrize(
    ("stamps", "options"),
    [
        (["2024-01-15T00:00:00Z", "2024-01-15 02:00+0100", "2024-01-14 21:00:00.000-05"], {}),
        (["2024-01-15", "2024-01-15 01:00", " 2024-01-15T02:00:00.0 "], {}),
        (
            ["15.01.2024 00:00", "15.01.2024 01:00", "15.01.2024 02:00"],
            {"time_format": "%d.%m.%Y %H:%M"},
        ),
        (
            ["15/01/24 01 +01:00", "15/01/24 03 +02:00", "15/01/24 02 Z"],
            {"time_format": "%d/%m/%y %H %z"},
        ),
    ],
)
def test_stamps_as_text(stamps, options):
    y = emid.align(long(stamps), "1h", outputs="y", **LONG, **options).y
    assert y["y"].tolist() == [0, 1, 2]
    assert y.index[0].tz_localize(None) == pd.Timestamp("2024-01-15")


def test_rounding_does_not_move_a_sample():
    table = pd.DataFrame({"y": 1.0, "u": np.arange(50.0)}, np.cumsum([0.1] * 50))
    assert emid.align(table, 0.1, outputs="y", inputs="u").u["u"].tolist() == list(range(50))
    signals = {"a": pd.Series([1.0], [0.1 + 0.2]), "b": pd.Series([2.0], [0.3])}
    assert emid.merge_times(signals, outputs=["a", "b"]).y.to_numpy().tolist() == [[1, 2]]


def test_text_matters_only_in_the_tags_asked_for():
    table = long([0, 1, 2], ["1.5", "OPEN", "Bad Input"], tag=[" y ", "valve", "z"])
    assert emid.align(table, 1, outputs="y", **LONG).y["y"].tolist() == [1.5]
    with pytest.raises(emid.DataError, match=r"'Bad Input' in row .*2.*, for tag 'z'"):
        emid.align(table, 1, outputs=["y", "z"], **LONG)


@pytest.mark.parametrize(
    ("stamps", "options", "cause"),
    [
        (["01/02/2024 10:00"], {}, "'01/02/2024 10:00' in row 0.*time_format"),
        (["2024-03-31 02:30"], {"tz": "Europe/Berlin"}, "skipped the time 2024-03-31 02:30"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "row 1 has no UTC offset"),
        (["1970-01-01", "2024-01-01"], {}, "samples run from 1970"),
        (["2024-01-01"], {"inputs": "pump"}, r"no samples of 'pump'. The tables have \['y'\]"),
        (["2024-01-01"], {"time": "stamp"}, "has no times"),
        (["2024-01-01"], {"jitter": 2}, "jitter must be a duration"),
        ([1.0], {}, "period must be a number"),
        ([None], {}, "no sample with both a time and a value"),
    ],
)
def test_what_cannot_be_aligned_is_named(stamps, options, cause):
    with pytest.raises(emid.DataError, match=cause):
        emid.align(long(stamps), "1s", outputs="y", **LONG | options)
