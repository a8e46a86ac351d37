"""Bad programs and bad data: an error that says where and what to do, and nothing changed."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_emid as emid
from tests.lifting.programs import cosine, param, record, scale, series

TABLE = torch.tensor([0.0, 0.3, 0.4, 0.9, 1.0])


def loop(move=None, measure=None):
    def model(y, u):
        a, x = scale("a", 0.5), pyro.sample("x_0", dist.Normal(0.0, 1.0))
        for t in range(len(y)):
            if t > 0:
                fn = move(a, x, y[t - 1]) if move else dist.Normal(a * x, 1.0)
                x = pyro.sample(f"x_{t}", fn)
            emid.observe(f"y_{t}", measure(a, x) if measure else dist.Normal(x, 1.0), y[t])

    return model


def refused(model, *args, match, **settings):
    pyro.param("kept", torch.tensor(1.0))
    with pytest.raises(ValueError, match=match):
        emid.ParticleEM(model, seed=0, **settings).fit(*args)
    assert dict(pyro.get_param_store().items()) == {"kept": 1.0}


def complete(rows=12):
    y, u = record(rows)
    return y.nan_to_num(0.5), u


@pytest.mark.parametrize(
    ("move", "match"),
    [
        (lambda a, x, _: dist.Normal(a * x if x > 0 else x, 1.0), "'x_0'.*torch.where"),
        (lambda a, x, _: dist.Normal(x if a > 1 else -x, 1.0), "'a'.*torch.where"),
        (lambda a, x, _: dist.Normal(math.sin(x) * a, 1.0), "'x_0'.*math"),
        (lambda a, x, _: dist.Normal([0.0, 1.0][(x > 0).long()] * a, 1.0), "list"),
        (lambda a, x, _: dist.Normal(torch.tensor([x.tolist(), 1.0]).sum(), a), "'x_1'.*tolist"),
        (lambda a, x, _: dist.Normal(a * x + torch.randn(()), 1.0), "'x_1'.*random numbers"),
        (lambda a, x, _: dist.Normal(a * x.sqrt(), 1.0), "NaN.*row 1 .*'x_1'"),
        (lambda a, x, _: dist.Uniform(x - a, x + a), "'a' moves the support of site 'x_1'"),
        (
            lambda a, x, _: dist.TransformedDistribution(
                dist.Exponential(1.0), dist.transforms.AffineTransform(a * x, 1.0)
            ),
            "'a' moves the support",
        ),
    ],
)
def test_programs_that_cannot_be_fitted(move, match):
    refused(loop(move), *complete(), match=match)


def test_a_moving_support_can_still_be_evaluated():
    model = loop(lambda a, x, _: dist.Uniform(x - a, x + a))
    assert math.isfinite(emid.ParticleEM(model).evaluate(*complete()).log_likelihood)


@pytest.mark.parametrize("model", [cosine, series])
@pytest.mark.parametrize(
    ("argument", "value", "match"),
    [
        (0, math.inf, "row 5 is infinite"),
        (1, math.nan, "argument 2 at row 5"),
        (1, -math.inf, "row 5"),
    ],
)
def test_bad_cells(model, argument, value, match):
    data = complete()
    data[argument][5] = value
    refused(model, *data, match=match)


@pytest.mark.parametrize("model", [cosine, series])
def test_unequal_lengths_and_nothing_observed(model):
    y, u = complete()
    refused(model, y, u[:7], match="12.*7.*same length")
    refused(model, y * math.nan, u, match="Nothing is observed")


def test_values_that_cannot_be_explained():
    y, u = complete()
    y[4] = 1e3
    refused(loop(measure=lambda a, x: dist.Uniform(x - 9, x + 9)), y, u, match="explain.*'y_4'")
    counts = y.abs().round()
    counts[6] = 2.5
    refused(loop(measure=lambda a, x: dist.Poisson(x.exp())), counts, u, match="'y_6'.*support")


def test_nan_without_a_mask_and_a_masked_state():
    def bare(y, masked):
        x = param("start", 0.0)
        for t in range(len(y)):
            with poutine.mask(mask=not (masked and t == 2)):
                x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t])

    refused(bare, torch.tensor([0.0, math.nan]), False, match="'y_1'.*emid.observe")
    refused(bare, torch.zeros(4), True, match="'x_2' is masked")


def test_a_distribution_without_a_density():
    def model(y, whole):
        noise = dist.StudentT(5.0, torch.zeros(1), scale("q", 0.5)).to_event(1)
        if whole:
            fn = dist.LinearHMM(noise, torch.eye(1), noise, torch.eye(1), noise, duration=len(y))
            return pyro.sample("y", fn, obs=y)

        def moved(x, u):
            return dist.StudentT(5.0, x, noise.base_dist.scale).to_event(1)

        return emid.state_space(noise, moved, moved, y)

    y = torch.randn(12, 1)
    refused(model, y, True, match="'y' has no `log_prob`.*state_space")
    assert emid.ParticleEM(model, seed=0).fit(y, False).converged


def test_settings_that_cannot_be_honoured():
    def fixed(y, u):
        emid.observe("y_0", dist.Normal(0.0, 1.0), y[0])

    refused(fixed, *complete(), match="no parameters")
    refused(cosine, *complete(), num_particles=10**11, match="memory")
    refused(cosine, *complete(), init={"z": 1.0}, match="'z'.*not a parameter")
    refused(cosine, *complete(), init={"q": -1.0}, match="'q'.*support")
    refused(cosine, *complete(), parameters=["z"], match="'z'")
    with pytest.raises(ValueError, match="smoother"):
        emid.ParticleEM(cosine, smoother="forward")


def test_an_input_that_is_not_read_may_be_missing():
    y, u = complete()
    before = emid.ParticleEM(cosine, seed=0).evaluate(y, u).log_likelihood
    u[-1] = math.nan
    assert emid.ParticleEM(cosine, seed=0).evaluate(y, u).log_likelihood == before


def test_past_outputs_do_not_leak_into_predictions():
    model = loop(lambda a, x, last: dist.Normal(a * x + 0.25 * last + 1, 1.0))
    y, u = complete()
    fit = emid.ParticleEM(model, seed=0).evaluate(y, u)
    assert fit.predict()["y"].mean.isfinite().all()
    with pytest.raises(emid.ModelError, match="horizon"):
        fit.predict(horizon=2)
    expected = 4 * (1 - 0.75 ** torch.arange(12.0).double())
    torch.testing.assert_close(fit.simulate()["y"], expected)

    def copied(y, u):
        series(y, torch.cat([y[:1] * 0, y[:-1]]))

    with pytest.raises(emid.ModelError, match="fed back"):
        emid.ParticleEM(copied).evaluate(y, u).simulate()


@pytest.mark.parametrize("lagged", [False, True])
@pytest.mark.parametrize("dtype", [torch.long, torch.float64])
def test_leaks_are_found_in_a_model_that_checks_its_data(lagged, dtype):
    def model(y, length):
        assert ((y == 0) | (y == 1)).all() and length.max() <= len(y)
        chance = pyro.param("chance", torch.tensor([0.25, 0.75]))
        for t in range(1, len(y)):
            last = y[t - 1].long() if lagged else 0
            pyro.sample(f"y_{t}", dist.Bernoulli(chance[last]), obs=y[t].double())

    y = torch.tensor([0, 1, 1, 0, 1, 0, 0, 0, 1, 1], dtype=dtype)
    fit = emid.ABEM(model, seed=0).evaluate(y, torch.tensor([10]))
    expected = 0.25 + 0.5 * lagged * y[:-1].double()
    torch.testing.assert_close(fit.predict()["y"].mean, expected, atol=0.05, rtol=0)
    if lagged:
        with pytest.raises(emid.ModelError, match="horizon"):
            fit.predict(horizon=2)
    else:
        torch.testing.assert_close(fit.predict(horizon=2)["y"].mean, expected, atol=0.05, rtol=0)


def test_an_unregistered_module_is_pointed_out():
    layer = torch.nn.Linear(1, 1)
    model = loop(lambda a, x, _: dist.Normal(a * layer(x[None])[0], 1.0))
    with pytest.warns(emid.FitWarning, match="pyro.module"):
        emid.ParticleEM(model, num_particles=20).evaluate(*complete())


def test_a_model_that_reads_the_clock_has_no_soft_sensor():
    def model(y, u):
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(math.cos(t), 1.0))
            emid.observe(f"y_{t}", dist.Normal(x, 1.0), y[t])

    with pytest.raises(emid.ModelError, match="clock"):
        emid.ParticleEM(model, num_particles=20).evaluate(*complete(80)).soft_sensor()


@pytest.mark.parametrize("mean", [lambda a, x: (x > a) * 1.0, lambda a, x: (x + a).round()])
def test_a_parameter_that_acts_only_by_jumps_is_refused(mean):
    model = loop(lambda a, x, _: dist.Normal(mean(a, x), 1.0))
    refused(model, *complete(), match="'a' acts only by jumps")
    assert math.isfinite(emid.ParticleEM(model).evaluate(*complete()).log_likelihood)


@pytest.mark.parametrize("mean", [lambda a, x: (x - a - 20).clamp(0, 1), lambda a, x: x])
@pytest.mark.filterwarnings("ignore:The likelihood never reads")
def test_a_distant_ramp_or_an_unread_parameter_is_no_jump(mean):
    model = loop(lambda a, x, _: dist.Normal(mean(a, x), 1.0))
    assert math.isfinite(emid.ParticleEM(model, seed=0).step(*complete()))


@pytest.mark.parametrize("estimator", [emid.ParticleEM, emid.ABEM])
@pytest.mark.parametrize(
    "mean",
    [
        lambda a, x: torch.where(x < a, a * x, 1 + a * x),
        lambda a, x: (x - a).sign() + a,
        lambda a, x: (4 * a * x).floor() / 4 + a,
        lambda a, x: (x + a) % 0.5,
        lambda a, x: (x + a).long() + a,
        lambda a, x: torch.stack([x, a]).max(0).indices + a,
        lambda a, x: torch.nn.functional.hardshrink(x / 4 - a),
        lambda a, x: torch.atan2(x - a, -1 - x * x),
        # The corner comes first, and must not hide the jump.
        lambda a, x: torch.where(x < a, a, x) / 2 + (x > 2 * a),
    ],
)
def test_a_jump_beside_a_slope_is_warned_of(estimator, mean):
    model = loop(lambda a, x, _: dist.Normal(mean(a, x), 1.0))
    with pytest.warns(emid.FitWarning, match=r"jumps as the parameters \['a'\]"):
        estimator(model, seed=0).step(*complete(40))


@pytest.mark.parametrize(
    "mean",
    [
        lambda a, x: torch.where(x < a, (x + a) / 2, a),
        lambda a, x: (x - a).sign() * (x - a).abs().sqrt(),
        lambda a, x: torch.sigmoid((x - a) * 1e4) + a,
        lambda a, x: torch.where(x < 0.3, a * x, 1.0),
        lambda a, x: ((x + a) % (2 * math.pi)).sin(),
        # Linear interpolation in a table that a larger `a` would run off.
        lambda a, x: x / 2 + TABLE[(4 * a).long()].lerp(TABLE[(4 * a).long() + 1], (4 * a).frac()),
    ],
)
def test_a_corner_or_a_jump_that_no_parameter_moves_is_fitted_quietly(mean):
    model = loop(lambda a, x, _: dist.Normal(mean(a, x), 1.0))
    assert math.isfinite(emid.ParticleEM(model, seed=0).step(*complete(40)))


def test_a_jump_behind_a_carried_value_is_warned_of():
    def model(y, u):
        a, q, total = param("a", 0.5), scale("q", 1.0), torch.tensor(0.0)
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal((total > 0.2) * 1.0 - total / 2, q))
            emid.observe(f"y_{t}", dist.Normal(x, 1.0), y[t])
            total = 0.8 * total + a * x

    with pytest.warns(emid.FitWarning, match=r"jumps as the parameters \['a'\]"):
        emid.ParticleEM(model, seed=0).step(*complete(40))


@pytest.mark.parametrize("estimator", [emid.ParticleEM, emid.ABEM])
def test_constraints_on_a_whole_path_that_no_draw_meets(estimator):
    def model(y):
        noise = pyro.param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
        x = pyro.sample("x", dist.Uniform(0.0, 1.0).expand(y.shape).to_event(1))
        pyro.factor("rising", (x.diff() > 0).all().double().log())
        pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)

    with pytest.raises(emid.ModelError, match=r"15 latent values are drawn.*'rising'.*loop"):
        estimator(model).fit(torch.linspace(0, 1, 15))
