import numpy as np
import pandas as pd
import pytest
import torch

import pyro_emid as emid

GAPPY = [np.nan, 1, np.nan, np.nan, 4, np.nan]


@pytest.mark.parametrize("kind", [np.array, torch.tensor, pd.Series, pd.DataFrame])
def test_gaps_are_filled_in_a_copy_of_the_same_kind(kind):
    u = kind(GAPPY)
    held, joined = emid.fill_inputs(u), emid.fill_inputs(u, "linear")
    assert type(held) is type(u) and held.shape == u.shape
    assert np.ravel(held).tolist() == [1, 1, 1, 1, 4, 4]
    assert np.ravel(joined).tolist() == [1, 1, 2, 3, 4, 4]
    np.testing.assert_array_equal(np.ravel(u), GAPPY)


def test_interpolation_follows_the_times():
    u = pd.Series([0, None, 10], pd.to_timedelta([0, 1, 10], unit="h"), dtype="Int64")
    assert emid.fill_inputs(u, "linear").tolist() == [0, 1, 10]


def test_what_cannot_be_filled_is_named():
    with pytest.raises(emid.DataError, match="column 'pump' has a gap of 2 rows from row 2"):
        emid.fill_inputs(pd.DataFrame({"pump": GAPPY}), max_gap=1)
    with pytest.raises(emid.DataError, match="column 1 has no values"):
        emid.fill_inputs(np.array([[1, np.nan]]))
    with pytest.raises(ValueError, match="'hold' or 'linear'"):
        emid.fill_inputs(np.array(GAPPY), "cubic")
