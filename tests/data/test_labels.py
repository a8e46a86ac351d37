"""Each kind of fault in a table's labels, at each entry point that it can reach."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_emid as emid
from pyro_emid.data.axes import lost_digits, read_axis
from pyro_emid.data.records import as_records
from tests.results import cases

ROWS = 40
DAYS = pd.date_range("2024-01-01", periods=ROWS)
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 3)), DAYS, ["y", "feed", "steam"])
INDEXES = {
    "dates": DAYS,
    "ISO text": DAYS.astype(str),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "months by name": pd.date_range("2020", periods=ROWS, freq="MS").strftime("%b %Y"),
    "quarters": pd.period_range("2001Q1", periods=ROWS, freq="Q").astype(str),
    "clock": pd.date_range("2024-01-01 23:40", periods=ROWS, freq="min").strftime("%H:%M"),
    "date objects": pd.Index(DAYS.date),
    "whole numbers": DAYS.strftime("%Y%m%d").astype(int),
    "periods": DAYS.to_period("D"),
    "business days": pd.bdate_range("2024", periods=ROWS).astype(str),
    "microseconds": pd.DatetimeIndex(pd.date_range("2024", periods=ROWS, freq="us").to_numpy()),
    "years": pd.Index(range(1900, 1900 + ROWS)),
    "seconds": pd.Index(0.1 * np.arange(ROWS)),
    "row numbers": pd.RangeIndex(ROWS),
    "batch and row": pd.MultiIndex.from_product([["a"], range(ROWS)]),
}


def signals(table):
    return table["y"], table[["feed", "steam"]]


def method():
    model = emid.LinearModel(A=[[0.5]], B=[[0.5, 0.1]], C=[[1]], Q=[1], R=[1], fixed="C")
    return emid.KalmanEM(model, tol=1e3)


def loaded(folder):
    method().evaluate(*signals(TABLE)).save(folder / "fit", data=False)
    return emid.load(folder / "fit")


def steps(new, _):
    stepper = method()
    stepper.step(*signals(TABLE)), stepper.step(*new)


ENTRIES = {  # each meets the new signals after those of TABLE
    "Experiments": lambda new, _: method().fit(emid.Experiments([signals(TABLE), new])),
    "fit_each": lambda new, _: method().fit_each([signals(TABLE), new]),
    "step": steps,
    "linear": lambda new, _: emid.LinearModel.from_data(emid.Experiments([signals(TABLE), new])),
    "radial": lambda new, _: emid.RBFModel.from_data(emid.Experiments([signals(TABLE), new])),
    "new data": lambda new, _: method().evaluate(*signals(TABLE)).predict(*new),
    "keywords": lambda new, _: method().evaluate(*signals(TABLE)).smooth(y=new[0], u=new[1]),
    "no data saved": lambda new, folder: loaded(folder).filter(*new),
    "sensor": lambda new, _: method().evaluate(*signals(TABLE)).soft_sensor().extend(*new),
}
FAULTS = {
    "out of order": signals(TABLE.set_axis(DAYS.astype(str))[::-1]),
    "uneven": signals(TABLE.set_axis(DAYS.to_period("D")).drop(index="2024-01-09")),
    "sampling period": signals(TABLE.set_axis(pd.date_range("2024", periods=ROWS, freq="h"))),
    "that order": (TABLE["y"], TABLE[["steam", "feed"]]),
    "paired by position": (TABLE["y"], TABLE[["feed", "steam"]].set_axis(["feed", "air"], axis=1)),
}
TOLD = (emid.DataError, emid.FitWarning)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("words", FAULTS)
def test_every_entry_point_tells_of_every_fault(entry, words, tmp_path):
    with pytest.raises(TOLD, match=words):
        ENTRIES[entry](FAULTS[words], tmp_path)


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_that_shows_order_or_spacing_is_read(kind):
    table = TABLE.set_axis(INDEXES[kind])
    assert len(as_records(signals(table), {})[0]) == 1
    with pytest.raises(TOLD, match="out of order at row 1"):
        as_records(signals(table[::-1]), {})
    with pytest.raises(emid.FitWarning, match="uneven at row 7"):
        as_records(signals(table.iloc[np.arange(ROWS) != 7]), {})


def test_what_is_in_order_after_all_is_left_in_peace():
    kept = TABLE.reset_index(drop=True).iloc[np.arange(ROWS) % 3 > 0]
    months = pd.date_range("2023-01-01", periods=ROWS, freq="MS")
    calls = [
        [(*signals(kept), kept.index.to_numpy() * 0.3)],  # the model is told the times
        [signals(kept.reset_index(drop=True))],
        [signals(TABLE.set_axis([f"sample {i}" for i in range(ROWS, 0, -1)]))],
        [signals(TABLE.set_axis(pd.MultiIndex.from_arrays([months.year, months.month])))],
        [signals(TABLE.set_axis(months)), signals(TABLE.set_axis(months)[1:3])],
        [signals(TABLE.set_axis(INDEXES[kind])) for kind in ("seconds", "row numbers", "dates")],
        [(TABLE["y"].rename(name),) for name in ("fitted", "held out")],
    ]
    for experiments in calls:
        assert len(as_records((emid.Experiments(experiments),), {})[0]) == len(experiments)


def test_scores_match_columns_and_rows():
    with pytest.raises(emid.DataError, match="that order"):
        emid.rmse(TABLE, TABLE.iloc[:, ::-1])
    with pytest.raises(emid.DataError, match="Row 0 is"):
        emid.percent_fit(TABLE.set_axis(DAYS.astype(str)), TABLE.shift(freq="D"))


def test_a_transposed_array_is_told():
    wide = np.random.default_rng(0).normal(size=(1, 60))
    for call in (
        lambda: emid.LinearModel.from_data(wide),
        lambda: emid.RBFModel.from_data(wide),
        lambda: emid.ABEM(lambda y: cases.series(y, y[:, 0], 1.0)).fit(wide),
        lambda: emid.rmse(wide, wide),
        lambda: method().fit(TABLE.T),
    ):
        with pytest.raises(TOLD, match="transpose"):
            call()


@given(st.integers(3, 300), st.sampled_from([0.1, 1.0, 10.0, 60.0, 600.0]), st.integers(0, 99))
def test_times_that_lost_digits_are_told_and_no_others(count, step, seed):
    times = step * np.random.default_rng(seed).integers(1, 4, count).cumsum()
    for sound in (times, 1.7e9 + times, times.astype(np.float32), 3e7 + 60 * times.round()):
        assert lost_digits(np.asarray(sound, dtype=float)) is None
    if count > 30:
        with pytest.warns(emid.FitWarning, match="float32"):
            as_records((np.zeros(count),), {"times": torch.tensor(1.7e9 + times).float()})


@given(st.lists(st.one_of(st.text("0123456789-:/. TQJan", max_size=12), st.none()), max_size=4))
def test_no_text_breaks_the_reading_of_an_index(labels):
    with warnings.catch_warnings(action="error"):
        axis = read_axis(pd.Index(labels))
    assert axis is None or len(axis.ticks) == len(labels)


def test_a_device_without_float64_is_refused():
    class Narrow(torch.Tensor):
        def to(self, *args, **kwargs):
            raise TypeError("Cannot convert to float64")

    with pytest.raises(emid.DataError, match=r"no float64.*cpu"):
        method().fit(torch.zeros(9).as_subclass(Narrow))
