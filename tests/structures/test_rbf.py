import itertools
import math
import warnings

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import pyro_emid as emid
from pyro_emid.structures.rbf.equation import viterbi
from tests.structures.test_rbf_equation import equation, normal


def record(rows=200, seed=0, missing=0.1):
    """A plant that saturates, in awkward units: its measurements, input and noise-free output."""
    torch.manual_seed(seed)
    u, x = 1.5 * normal(rows // 4).repeat_interleave(4), [0.0]
    for push in u[:-1].tolist():
        x.append(0.6 * x[-1] + math.tanh(2 * push))
    truth = 400 + 30 * torch.tensor(x, dtype=torch.float64)
    y = (truth + 3 * normal(rows)).masked_fill(torch.rand(rows) < missing, math.nan)
    return y, 5 + 0.01 * u, truth


def start(*data, **settings):
    return emid.RBFModel.from_data(*data, **{"order": 1, "num_basis": 5, "seed": 0} | settings)


def values_of(model):
    return model._config()["values"]


def formula(params, side, x, u):
    state, inputs = ("A", "B") if side == "x" else ("C", "D")
    offsets = (torch.cat([x, u]) - params[f"{side}_centres"]) / params[f"{side}_widths"]
    bumps = params[f"{side}_weights"] @ (-0.5 * offsets.square().sum(-1)).exp()
    linear = params[state] @ x + params[inputs] @ (u - params["u_offset"])
    return linear + params[f"{side}_offset"] + bumps


def free_run_error(model):
    _, u, truth = record(seed=1)
    params = model._public(values_of(model))
    x, run = params["x0"], []
    for row in u[:, None]:
        run.append(formula(params, "y", x, row))
        x = formula(params, "x", x, row)
    return emid.relative_error(truth, torch.cat(run)).item()


@pytest.fixture(scope="module")
def fitted():
    model = start(*record()[:2])
    return model, emid.ParticleEM(model, seed=0).fit(*record()[:2])


def test_a_fit_runs_free_on_new_data_far_better_than_the_linear_one(fitted):
    y, u, truth = record(seed=1)
    assert fitted[1].converged
    error = emid.relative_error(truth, fitted[1].simulate(y, u)["y"])
    assert error < 2 < 10 < free_run_error(start(*record()[:2], head_start=False))


def test_params_are_the_documented_model_in_the_users_units(fitted):
    (model, fit), (y, u, truth) = fitted, record(seed=1)
    error = emid.relative_error(truth, fit.simulate(y, u)["y"]).item()
    assert free_run_error(model) == pytest.approx(error)
    assert 2 < fit.params["R"].sqrt() < 4.5
    assert_close(model._sites(fit.params), values_of(model), check_stride=False)


def test_a_saved_fit_loads_without_its_model(fitted, tmp_path):
    fitted[1].save(tmp_path / "fit")
    assert_close(emid.load(tmp_path / "fit").simulate()["y"], fitted[1].simulate()["y"])


def test_the_m_step_raises_the_programs_own_q_and_moves_the_centres():
    (y, u, truth), rises = record(100), []
    y = torch.stack([y, truth.square() + 2000 * normal(100)], 1)
    data = emid.Experiments([(y[:60], u[:60]), (y[60:], u[60:])])
    model = start(data, head_start=False)
    own, before = model.m_step, values_of(model)

    def watched(params, expectation):
        changed = own(params, expectation)
        rises.append(float(expectation.q(changed) - expectation.q(params)))
        return changed

    model.m_step = watched
    estimator = emid.ParticleEM(model, seed=0)
    for _ in range(8):
        estimator.step(data)
    assert len(rises) == 8 and min(rises) > 0 and rises[0] > 10
    assert not values_of(model)["x_centres"].equal(before["x_centres"])


def test_the_viterbi_path_equals_enumeration():
    f, g, x0, s, y = equation(), equation(), normal(2), normal(3, 5, 3), normal(5, 2)
    y[1], y[3, 0] = math.nan, math.nan

    def density(line):
        path = s[line, range(5)]
        total = dist.Normal(x0, 1.0).log_prob(path[0, :2]).sum()
        total += (
            dist.MultivariateNormal(f.mean(path[:-1]), f.covariance).log_prob(path[1:, :2]).sum()
        )
        total += (
            dist.MultivariateNormal(g.mean(path), g.covariance).log_prob(y.nan_to_num())[::2].sum()
        )
        return total + dist.Normal(g.mean(path[3])[1], g.covariance[1, 1].sqrt()).log_prob(y[3, 1])

    best = max(map(list, itertools.product(range(3), repeat=5)), key=density)
    assert viterbi(f, g, x0, s, y).equal(s[best, range(5)])


def test_many_basis_functions_do_no_harm():
    assert free_run_error(start(*record(400)[:2], num_basis=50)) < 2


def test_the_start_ignores_units_and_leaves_no_trace():
    y, u, _ = record()
    stream = torch.get_rng_state()
    first = start(y, u, head_start=False)
    second = start(1e-4 * y, 1e6 * u, head_start=False)
    assert_close(values_of(first), values_of(second), atol=1e-3, rtol=1e-3)
    assert torch.get_rng_state().equal(stream) and not list(pyro.get_param_store().keys())


def test_without_inputs_or_shrinkage_it_is_still_a_pyro_program():
    y = record(60)[0]
    model = start(y, shrinkage=0)
    trace = poutine.trace(model).get_trace(y)
    assert trace.nodes[model.prefix + "x_weights"]["type"] == "param"
    assert trace.log_prob_sum().isfinite() and "B" not in values_of(model)
    assert math.isfinite(emid.ParticleEM(model, seed=0).step(y))


def test_a_diverging_free_run_says_so(fitted):
    model = emid.RBFModel._from_config(fitted[0]._config())
    model._load(model._sites({"A": 1.3}))
    y, u, _ = record()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", emid.FitWarning)
        fit = emid.ParticleEM(model, seed=0, num_particles=50).evaluate(y[:3], u[:3])
    with pytest.warns(emid.FitWarning, match="diverges"):
        fit.simulate(y, u)


def test_too_many_basis_functions_and_idle_inputs_are_named():
    y, u, _ = record(40)
    table = pd.DataFrame({"feed": u, "copy": 2 * u, "stuck": 0 * u + 1})
    with pytest.warns(emid.FitWarning) as caught:
        model = start(y, table, num_basis=50)
    messages = [str(warning.message) for warning in caught]
    assert all(map(str.__contains__, messages, ["'copy'", "'stuck'", "num_basis=50"]))
    assert len(messages) == 3 and math.isfinite(emid.ParticleEM(model, seed=0).step(y, table))


def test_bad_input_is_refused(fitted):
    y, u, _ = record(40)
    with pytest.raises(emid.DataError, match="u is nan at row 3"):
        start(y, u.index_fill(0, torch.tensor(3), math.nan))
    with pytest.raises(emid.DataError, match="never changes"):
        start(0 * y + 0.1, u)
    with pytest.raises(emid.DataError, match="u has 0 columns"):
        fitted[1].simulate(y)
    with pytest.raises(emid.ModelError, match="floor"):
        fitted[0]._sites({"R": 1e-9})
    for name, value in {"num_basis": 0, "shrinkage": -1.0, "noise_floor": 0.0}.items():
        with pytest.raises(ValueError, match=name):
            start(y, u, **{name: value})


def test_a_polynomial_basis_recovers_a_cubic_plant(tmp_path):
    torch.manual_seed(0)
    u, x = 2 * torch.rand(300).double() - 1, torch.zeros(300).double()
    for t in range(299):
        x[t + 1] = 0.8 * x[t] - 0.3 * x[t] ** 3 + 0.6 * u[t]
    y = (x + 0.005 * torch.randn(300))[:150].masked_fill(torch.rand(150) < 0.2, torch.nan)
    model = emid.RBFModel.from_data(y, u[:150], order=1, degree=3, noise_floor=0.005)
    fit = emid.ParticleEM(model, seed=0).fit(y, u[:150])
    fit.save(tmp_path / "fit")
    run = emid.load(tmp_path / "fit").free_run(x[150:], u[150:])["y"]
    assert emid.percent_fit(x[150:], run) > 98 and "x_centres" not in fit.params
    with pytest.raises(emid.ModelError, match="Leave num_basis out"):
        emid.RBFModel.from_data(y, u[:150], num_basis=5, degree=3)
