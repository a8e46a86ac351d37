import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.signal
import torch

import pyro_emid as emid
from pyro_emid import plots
from tests.fixtures import make
from tests.results import cases

NAME = r"_cost $\oops$"
Y, U = make.data("kalman")
Y = Y.rename(NAME)


@pytest.fixture(scope="module")
def fit():
    return emid.KalmanEM(emid.LinearModel.from_data(Y, U, 1), tol=0.1).fit(Y, U)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # fails on a name that is taken for mathematics
    plt.close(figure)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


@pytest.mark.parametrize(
    ("plot", "options", "label", "expected"),
    [
        (plots.smoothed, {}, "smoothed", lambda fit: fit.smooth()["y"].mean),
        (
            plots.prediction,
            {"horizon": 3},
            "3 steps ahead",
            lambda f: f.predict(horizon=3)["y"].mean,
        ),
        (plots.simulation, {"column": NAME}, "free run", lambda fit: fit.simulate()["y"]),
    ],
)
def test_series_show_the_estimate_the_data_and_the_gaps(fit, ax, plot, options, label, expected):
    assert plot(fit, Y, U, ax=ax, **options) is ax
    np.testing.assert_allclose(line(ax, label).get_ydata(), expected(fit))
    np.testing.assert_array_equal(line(ax, "measured").get_ydata(), Y)
    assert (
        pd.DatetimeIndex(line(ax, "missing").get_xdata(), tz="UTC").tolist()
        == Y.index[Y.isna()].tolist()
    )
    assert len(ax.collections) == 1 and "cost" in ax.get_ylabel()


def test_a_state_of_one_experiment(fit, ax):
    parts = emid.Experiments([(Y[:50], U[:50]), (Y[50:], U[50:])])
    plots.smoothed(fit, parts, column="x[0]", experiment=1, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.smooth(parts)[1]["x"].mean[:, 0])
    assert len(plots.residuals(fit, parts, experiment=1, ax=ax).lines[1].get_ydata()) == 70
    with pytest.raises(ValueError, match="no column 'x9'"):
        plots.smoothed(fit, column="x9", ax=ax)


def test_correlation(fit, ax):
    plots.correlation(fit, input="pump", lags=5, ax=ax)
    expected = fit.residuals().correlation(NAME, "pump", 5)["correlation"]
    assert [bar.get_height() for bar in ax.containers[0]] == expected.tolist()


def test_convergence(fit, ax):
    assert plots.convergence(fit, ax=ax).lines[0].get_ydata()[-1] == 0
    plots.convergence(fit, "A[0,0]", ax=ax)
    assert line(ax, "A[0,0]").get_ydata()[-1] == fit.params["A"].item()


def test_profile(fit, ax):
    profile = fit.profile("A[0,0]", [0.7, 0.9])
    np.testing.assert_array_equal(
        plots.profile(profile, ax=ax).lines[0].get_ydata(), profile.table["drop"]
    )


def test_step_response(fit, ax):
    plots.step_response(fit, 10, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.model.step_response(10)[:, 0, 0])
    assert "pump" in ax.get_legend().get_texts()[0].get_text()


def test_singular_values(fit, ax):
    plots.singular_values(fit, 4, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == fit.model.singular_values[:4].tolist()
    with pytest.raises(emid.ModelError, match="only `from_data`"):
        plots.singular_values(cases.structure())


def test_local_weights(fit, ax):
    mixture = emid.load(make.FOLDER / "mixture.v1.emid")
    assert len(plots.local_weights(mixture, ax=ax).collections) == 2
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isin(
        mixture.model.weights(make.data("mixture")[2])[:, 0].numpy().round(9), heights.round(9)
    ).all()
    with pytest.raises(emid.ModelError, match="for a MultiModelARX"):
        plots.local_weights(fit)


def test_effective_sample_size(ax):
    fit = emid.load(make.FOLDER / "particle.v1.emid", cases.program)
    plots.effective_sample_size(fit, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.effective_sample_size())


def test_a_new_figure_has_matplotlib_s_size(fit):
    with plt.rc_context({"figure.figsize": (5, 2)}):
        figure = plots.convergence(fit).figure
    plt.close(figure)
    assert figure.get_size_inches().tolist() == [5, 2]


def test_off_a_grid_the_axis_is_time_and_no_row_is_a_gap(ax):
    def model(y, times):
        start, sensor = dist.Normal(0.0, 1.0), lambda x, u: dist.Normal(x.expand(2), 0.3)
        emid.sde(start, lambda x, u: -x, 1.0, sensor, y, times=times, method="rk4")

    times = np.array([0.0, 0.1, 0.13, 0.2, 0.3, 0.31, 0.4])
    y = pd.DataFrame({"often": [1, 1, None, 1, 1, None, 1], "rare": None}, dtype=float)
    y["rare"] = y["rare"].where(y["often"].notna(), 1.0)
    plots.smoothed(emid.ABEM(model).evaluate(y, times), ax=ax)
    assert [line.get_label() for line in ax.lines] == ["smoothed", "measured"]
    np.testing.assert_array_equal(line(ax, "measured").get_xdata(), times)


def test_the_free_run_of_counts_is_drawn_without_a_band(ax):
    def model(y):
        level = pyro.param("level", torch.tensor(6.5))
        still = dist.Normal(0.0, 0.01)
        emid.state_space(still, lambda *_: still, lambda x, u: dist.Poisson((level + x).exp()), y)

    plots.simulation(emid.ABEM(model).evaluate(np.array([650.0, 680.0, 660.0])), ax=ax)
    assert line(ax, "free run").get_ydata().tolist() == [665] * 3
    assert "95% band" not in ax.get_legend_handles_labels()[1]


def drawn(panels):
    figure = np.ravel(panels)[0].figure
    figure.canvas.draw()
    plt.close(figure)
    return panels


def test_the_report_scores_what_it_draws_over_the_dots(fit):
    (ax,) = drawn(plots.report(fit))
    run = fit.free_run()["y"]
    model = line(ax, f"free run, {emid.percent_fit(Y, run):.1f}%")
    np.testing.assert_allclose(model.get_ydata(), run)
    assert model.get_zorder() > line(ax, "measured").get_zorder()


def test_the_bode_plot_and_the_zeros_are_the_transfer_functions():
    A, B, C, _ = scipy.signal.tf2ss([1, -0.5], [1, -1.2, 0.45])
    model = emid.LinearModel(A, B, C, 1.0, 1.0, delays=[30])
    fit = emid.KalmanEM(model).evaluate(np.zeros(100), np.arange(100.0) % 3)
    gain, phase = (ax.lines[0] for ax in drawn(plots.bode(fit, level=None))[:, 0])
    w = gain.get_xdata()
    expected = scipy.signal.freqz([0, 1, -0.5], [1, -1.2, 0.45], w)[1]
    np.testing.assert_allclose(gain.get_ydata(), abs(expected))
    np.testing.assert_allclose(
        np.radians(phase.get_ydata()), np.unwrap(np.angle(expected)) - 30 * w
    )
    ax = drawn(plots.pole_zero(fit))
    np.testing.assert_allclose(line(ax, "poles").get_xydata(), [[0.6, 0.3], [0.6, -0.3]])
    np.testing.assert_allclose(line(ax, "zeros, u → y").get_xydata(), [[0.5, 0]])


def test_responses_of_a_linear_model_and_of_a_program(fit):
    ((ax,),) = drawn(plots.responses(fit, 12))
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), fit.model.step_response(12).detach()[:, 0, 0]
    )
    assert len(ax.collections) == len(drawn(plots.bode(fit))[0, 0].collections) == 1

    def program(y, u):
        b = pyro.param("b", torch.tensor([2.0, -1.0], dtype=torch.float64))
        step = lambda x, u: dist.Normal(0.5 * x + b @ u, 1.0)  # noqa: E731
        emid.state_space(dist.Normal(3.0, 1.0), step, lambda x, u: dist.Normal(x, 1.0), y, u)

    rng = np.random.default_rng(0)
    fitted = emid.ABEM(program).fit(rng.normal(size=40), rng.normal(size=(40, 2)) * [1, 100])
    for ax, b in zip(
        drawn(plots.responses(fitted, 6))[0], fitted.params["b"].tolist(), strict=True
    ):
        np.testing.assert_allclose(ax.lines[1].get_ydata(), 2 * b * (1 - 0.5 ** np.arange(6)))
        assert len(ax.collections) == 1
