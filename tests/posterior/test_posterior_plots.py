import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_emid as emid
from tests.results import cases


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_a_fan_chart_draws_the_forecast_after_the_data():
    y, u = cases.record(30)
    y = pd.Series(y.numpy(), pd.date_range("2024-01-01", periods=30), name="$ per $")
    fit = emid.KalmanEM(cases.structure()).evaluate(y, u)
    ax = emid.plots.forecast(fit, 4, u[:4], levels=[0.9])
    ax.figure.canvas.draw()
    (data, median), expected = ax.lines, fit.forecast(4, u[:4])["y"]
    assert median.get_xdata()[0] - data.get_xdata()[-1] == np.timedelta64(1, "D")
    assert median.get_ydata() == pytest.approx(expected.mean.numpy())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(expected.quantile(0.95).max().item())


def test_marginals_are_drawn_against_priors_that_depend_on_each_other():
    def model(y):
        centre = pyro.sample("$centre$", dist.Normal(0.0, 1.0))
        mean = pyro.sample("mean", dist.Normal(centre, 1.0).expand([2]).to_event())
        for t in range(len(y)):
            emid.observe(f"y_{t}", dist.Normal(mean, 2.0).to_event(), y[t])

    posterior = emid.ParticleEM(model, seed=0).fit(torch.ones(6, 2)).posterior(100)
    panels = emid.plots.marginals(posterior)
    panels[0].figure.canvas.draw()
    assert [ax.get_xlabel() for ax in panels] == [r"\$centre\$", "mean[0]", "mean[1]"]
    density, edges, _ = panels[2].patches[1].get_data()
    exact = np.diff(stats.norm.cdf(edges, 0, 2**0.5)) / np.diff(edges)
    assert density == pytest.approx(exact, abs=0.05)
    with pytest.raises(ValueError, match="no entry 'b'"):
        emid.plots.marginals(posterior, "b")
