"""The same model functions under ParticleEM, ABEM, SVI and NUTS, against the exact posterior.

    python -m benchmarks.comparison [linear] [cosine] [reactor]

Times are processor seconds on one thread. SVI and NUTS run until their budgets are spent, so
their figures move a little with the speed of the machine. They stay on the CPU; the estimators use
CUDA where it is present.
"""

import importlib
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal, init_to_value
from pyro.ops.stats import effective_sample_size
from scipy import optimize, signal, stats
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, biject_to

import pyro_emid as emid
from benchmarks import common
from benchmarks.reactor import kalman_log_likelihood
from models import cosine, cstr
from tests.oracles import cases, quadrature

ROWS = 100
SVI_SECONDS, NUTS_SECONDS = 12, 30
INTEGRATED_SECONDS, INTEGRATED_WARMUP = 10, 50
FIRST_RATE, LAST_RATE, UNIT = 0.05, 0.002, 0.1
TREE_DEPTH = 5
LEVELS = np.array([0.025, 0.5, 0.975])

Answer = tuple[np.ndarray, str]
"""The lower end, the estimate and the upper end for each parameter; and a remark."""


@dataclass
class Study:
    """A model with priors, a record, and the settings that SVI and NUTS need for it.

    Attributes:
        series: The model given its parameters, as `series(y, u, values)`.
        exact: The log-likelihood of a dict of floats.
        path: A rough state path, from the record and the priors' medians alone.
        shown: The parameters whose intervals are printed.
        scales: The unit of a site's unconstrained value, where `UNIT` would be far off.
        compiled: Whether NUTS uses `torch.jit`.
        warmup: The iterations in which NUTS adapts.
    """

    series: Callable[..., Any]
    priors: Mapping[str, Any]
    args: tuple[Tensor, Tensor]
    exact: Callable[[dict[str, float]], float]
    truth: Mapping[str, float]
    path: Tensor
    shown: tuple[str, ...]
    scales: Mapping[str, float] = field(default_factory=dict)
    compiled: bool = True
    warmup: int = 150

    def model(self, y: Tensor, u: Tensor) -> None:
        self.series(y, u, {name: pyro.sample(name, prior) for name, prior in self.priors.items()})

    def unit(self, site: str) -> float:
        return self.scales.get(site, UNIT)

    def rough_start(self) -> Any:
        medians = {name: prior.icdf(torch.tensor(0.5)) for name, prior in self.priors.items()}
        return init_to_value(values=medians | {"x": self.path.clone()})


def around(median: float, spread: float = 0.7) -> Any:
    return dist.LogNormal(torch.tensor(median).log(), spread)


def first_order(output: Callable[..., Tensor], y: Tensor, u: Tensor, p: Mapping) -> None:
    emid.state_space(
        initial=dist.Normal(0.0, 1.0),
        transition=lambda x, u: dist.Normal(p["a"] * x + p["b"] * u, p["q"]),
        emission=lambda x, u: dist.Normal(output(x, p), p["r"]),
        y=y,
        u=u,
    )


def interpolated(y: Tensor) -> Tensor:
    rows, seen = np.arange(len(y)), ~y.isnan().numpy()
    return torch.tensor(np.interp(rows, rows[seen], y.numpy()[seen]))


def linear_study() -> Study:
    case = cases.first_order_case(seed=0, rows=ROWS)
    priors = {"a": dist.Uniform(0.0, 1.0), "b": around(0.5), "q": around(0.5), "r": around(0.5)}
    series, path = partial(first_order, lambda x, p: x), interpolated(case.args[0])
    return Study(series, priors, case.args, case.exact, case.truth, path, ("a", "q"))


def cosine_study() -> Study:
    y, u, _ = cosine.simulate(ROWS, 0.25, seed=0)
    priors = {"a": dist.Uniform(0.0, 1.0)} | {name: around(0.5) for name in "bcqr"}
    truth = cosine.TRUTH | {name: cosine.TRUTH[name.upper()] ** 0.5 for name in "qr"}

    def exact(p: dict[str, float]) -> float:
        values = p["a"], p["b"], p["c"], p["q"] ** 2, p["r"] ** 2
        return quadrature.cosine_log_likelihood(values, y, u)

    series = partial(first_order, lambda x, p: p["c"] * x.cos())
    path = torch.tensor(signal.lfilter([0, 0.5], [1, -0.5], u))  # the free run
    return Study(series, priors, (y, u), exact, truth, path, ("a", "q"))


def reactor_study() -> Study:
    y, u = cstr.simulate(ROWS, 0.25, seed=0)
    known = {"theta3": cstr.TRUTH["theta3"]}
    spreads = {"theta1": 0.2, "theta2": 0.2, "q": 0.7, "r": 0.7}
    return Study(
        series=lambda y, u, p: cstr.reactor(y, u, p | known),
        priors={name: around(cstr.START[name], spread) for name, spread in spreads.items()},
        args=(y, u),
        exact=lambda p: kalman_log_likelihood(y, u, p | known),
        truth=cstr.TRUTH,
        path=torch.stack([interpolated(column) for column in y.T], -1),
        shown=("theta1", "q"),
        scales={"x": 2e-4, "theta1": 1e-3, "theta2": 1e-4},
        compiled=False,  # compiling takes minutes
        warmup=50,
    )


def exact_sample(study: Study, draws: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws, weights and the log evidence, on the exact likelihood, from a fitted Student t."""
    maps = {name: biject_to(prior.support) for name, prior in study.priors.items()}

    def log_density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = dict(zip(maps, torch.tensor(points).T))
        values = {name: maps[name](z) for name, z in free.items()}
        prior = sum(
            study.priors[name].log_prob(value) + maps[name].log_abs_det_jacobian(free[name], value)
            for name, value in values.items()
        )
        table = torch.stack([*values.values()], -1).numpy()
        return table, prior.numpy() + [study.exact(dict(zip(maps, row))) for row in table.tolist()]

    start = np.array([maps[name].inv(torch.tensor(study.truth[name])) for name in maps])
    units = np.array([study.unit(name) for name in maps])
    top = optimize.minimize(
        lambda z: -log_density((start + units * z)[None])[1][0], 0 * start, options={"eps": 1e-4}
    )
    centre, shape = start + units * top.x, top.hess_inv * np.outer(units, units)
    for count in (draws // 3, draws):
        proposal = stats.multivariate_t(centre, 1.3 * shape, df=4, seed=count)
        points = proposal.rvs(count)
        table, heights = log_density(points)
        heights = np.nan_to_num(heights - proposal.logpdf(points), nan=-np.inf)
        weights = np.exp(heights - heights.max())
        evidence = heights.max() + np.log(weights.mean())
        weights /= weights.sum()
        centre, shape = weights @ points, np.cov(points.T, aweights=weights)
    return table, weights, evidence


def quantiles(table: np.ndarray, weights: np.ndarray, levels: Any) -> np.ndarray:
    return np.array([np.interp(levels, weights[c.argsort()].cumsum(), np.sort(c)) for c in table.T])


def exact_posterior(study: Study) -> Answer:
    table, weights, _ = exact_sample(study, 3000)
    return quantiles(table, weights, LEVELS), f"{1 / (weights @ weights):.0f} effective draws"


def ours(study: Study, estimator: Any, fits: dict[Any, emid.Fit]) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", emid.FitWarning)
        args = (tensor.to(common.DEVICE) for tensor in study.args)
        fit = fits[estimator] = estimator(study.model, seed=0, progress=False).fit(*args)
        table = fit.intervals().loc[list(study.priors), ["lower", "estimate", "upper"]]
    warned = any(issubclass(warning.category, emid.FitWarning) for warning in caught)
    return table.to_numpy(), (
        "converged" if fit.converged else "not converged"
    ) + ", warns" * warned


def svi(study: Study, family: Any, start: Callable[[], Any]) -> Answer:
    """A normal guide, in units of about the right size, with a rate that decays over the budget."""
    began, steps = time.process_time(), 0
    guide = family(study.model, init_loc_fn=start())
    guide(*study.args)
    sites = [*study.priors, *["x"] * study.path.numel()]
    guide.scale = units = torch.tensor([study.unit(name) for name in sites])
    elbo = Trace_ELBO(max_plate_nesting=0)  # JitTrace_ELBO is slower on these models
    # A full covariance has thousands of entries, whose noise adds up: they get a tenth of the rate.
    groups = [{"params": p, "share": 0.1 if p.dim() == 2 else 1.0} for p in guide.parameters()]
    adam = torch.optim.Adam(groups, betas=(0.9, 0.99))
    while (spent := (time.process_time() - began) / SVI_SECONDS) < 1:
        for group in adam.param_groups:
            group["lr"] = group["share"] * FIRST_RATE * (LAST_RATE / FIRST_RATE) ** spent
        adam.zero_grad()
        elbo.differentiable_loss(study.model, guide, *study.args).backward()
        before = guide.loc.detach().clone()
        adam.step()
        guide.loc.data = before.lerp(guide.loc.data, units / UNIT)
        steps += 1
    ends = guide.quantiles(LEVELS.tolist())
    return np.array([ends[name].detach().numpy() for name in study.priors]), f"{steps} steps"


def nuts_draws(study: Study, start: Callable[[], Any], integrated: bool = False) -> Tensor:
    """One chain, in units of about the right size, drawing until the budget is spent."""
    began, seconds = time.process_time(), INTEGRATED_SECONDS if integrated else NUTS_SECONDS
    supports = {name: prior.support for name, prior in study.priors.items()}
    supports |= {} if integrated else {"x": dist.constraints.real}
    warmup = INTEGRATED_WARMUP if integrated else study.warmup
    transforms = {
        name: ComposeTransform([biject_to(support).inv, AffineTransform(0.0, 1 / study.unit(name))])
        for name, support in supports.items()
    }
    kernel = NUTS(
        emid.integrate_states(study.model) if integrated else study.model,
        init_strategy=start(),
        transforms=transforms,
        max_plate_nesting=0,
        max_tree_depth=TREE_DEPTH,
        jit_compile=study.compiled and not integrated,
        ignore_jit_warnings=True,
    )
    kernel.setup(warmup, *study.args)
    point, chain = kernel.initial_params, []
    while time.process_time() - began < seconds or len(chain) < warmup + 20:
        point = kernel.sample(point)
        chain.append([transforms[name].inv(point[name]).item() for name in study.priors])
    return torch.tensor(chain[warmup:])


def nuts(study: Study, start: Callable[[], Any]) -> Answer:
    draws = nuts_draws(study, start)
    effective = effective_sample_size(draws[None]).min()
    remark = f"{len(draws)} draws, {effective:.0f} effective"
    return np.quantile(draws.numpy(), LEVELS, axis=0).T, remark


def table(make: Callable[[], Study]) -> common.Table:
    study, fits = make(), dict[Any, emid.Fit]()

    def fitted_start() -> Any:
        return emid.init_to_fit(fits[emid.ParticleEM if make is cosine_study else emid.ABEM])

    methods = {
        "exact": partial(exact_posterior, study),
        "ParticleEM": partial(ours, study, emid.ParticleEM, fits),
        "ABEM": partial(ours, study, emid.ABEM, fits),
        "SVI": partial(svi, study, AutoDiagonalNormal, study.rough_start),
        "SVI from a fit": partial(svi, study, AutoDiagonalNormal, fitted_start),
        "full SVI from a fit": partial(svi, study, AutoMultivariateNormal, fitted_start),
        "NUTS": partial(nuts, study, study.rough_start),
        "NUTS from a fit": partial(nuts, study, fitted_start),
    }
    yield [
        make.__name__.removesuffix("_study"),
        "seconds",
        *study.shown,
        "off by",
        "width",
        "remark",
    ]
    for label, method in methods.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        began = time.process_time()
        found, remark = method()
        seconds = time.process_time() - began
        if label == "exact":
            exact = found
        span = exact[:, 2] - exact[:, 0]
        distance = np.abs((found[:, 1] - exact[:, 1]) / (span / 3.92)).max()
        widths = (found[:, 2] - found[:, 0]) / span
        rows = (found[list(study.priors).index(name)] for name in study.shown)
        cells = [interval(row) for row in rows]
        errors = [f"{distance:.2f}", f"{widths.min():.2f} to {widths.max():.2f}"]
        yield [label, f"{seconds:.1f}", *cells, *(["", ""] if found is exact else errors), remark]


def interval(row: np.ndarray) -> str:
    """Rate constants are in units of 1e10."""
    lower, estimate, upper = row / (1e10 if row[1] > 1e9 else 1)
    return f"{estimate:.3f} ({lower:.3f}, {upper:.3f})"


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)
    importlib.import_module("torch._dynamo")  # or the first optimiser's time would include it
    studies = {"linear": linear_study, "cosine": cosine_study, "reactor": reactor_study}
    common.run_parts(__doc__, {name: partial(table, make) for name, make in studies.items()})
