"""Climbing a noisy log posterior, for models in which EM cannot move.

Each round draws antithetic parameter values from a Gaussian, and filters them all side by side.
It fits a quadratic to all the values so far, takes a trust-region step, and reshapes the Gaussian
towards one standard error. Many cheap noisy values tell more than a few precise ones.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_emid.estimators.programs.e_steps.filters import Filters
from pyro_emid.estimators.programs.fitting import Fitting
from pyro_emid.estimators.programs.log_posterior import LogPosterior
from pyro_emid.optimising.quadratic import LocalQuadratic
from pyro_emid.optimising.regression import coefficients, fit_quadratic
from pyro_emid.results.problem import Report
from pyro_emid.smoothing.passes import Passes
from pyro_emid.smoothing.proposals import Proposal

_MOST_PARAMETERS = 16  # a round takes values in proportion to the square of their number
_NOISIEST = 6.0  # the variance of a filter near the top, beyond which its values teach nothing
_REPLICATES = 6  # at the centre, which show the filter's noise apart from the quadratic's misfit
_FEWEST, _MOST = 200, 4096  # particles
_CHEAP, _DEAR = 10**6, 5 * 10**6  # particles times rows in one round
_KEPT = 12  # rounds
_PATIENCE = 30
_FLATTEST = 0.1
_WIDE = 0.2  # in a logarithm or logit


@dataclass(frozen=True)
class ClimberState:
    """Attributes:
    axes: Of the Gaussian around `theta`.
    samples: A row for each value so far: the parameters, the value, and the particles.
    level: The log posterior at `last`, the centre before this one, less its noise.
    """

    theta: Tensor
    axes: Tensor
    guided: bool
    particles: int
    samples: Tensor
    last: Tensor
    level: float = -math.inf
    rounds: int = 0
    near_rounds: int = 0


class Climber:
    name = "noisy climb"

    def __init__(self, fitting: Fitting) -> None:
        chain, space = self._chain, self._space = fitting.chain, fitting.space
        self._given, self._tol = fitting.particles.count, fitting.tol
        self._pairs = max(coefficients(space.size) * 3 // 4 + 2, 10)
        self._work = (2 * self._pairs + _REPLICATES) * chain.layout.rows
        self.latest: LocalQuadratic | None = None
        """The quadratic of the last round."""
        self._theta: Tensor | None = None

    @classmethod
    def of(cls, fitting: Fitting) -> "Climber | None":
        """None if there are too many parameters."""
        return cls(fitting) if fitting.space.size <= _MOST_PARAMETERS else None

    def can_see(self, passes: Passes) -> bool:
        """Whether the filters that it can afford are precise enough here."""
        pilot = passes.choose(look_ahead=False)
        most = self.most_particles(bool(pilot.proposal.guided))
        return pilot.count * pilot.variance < _NOISIEST * most

    def after_em(self, theta: Tensor, shape: LocalQuadratic, passes: Passes) -> ClimberState:
        """Begin with the axes of Louis' curvature."""
        axes = shape.axes * shape.safe_curvature().clamp_min(0.01).rsqrt()
        return self.begin(theta, axes, bool(passes.choose(look_ahead=False).proposal.guided))

    def ended_at(self, theta: Tensor) -> bool:
        return self._theta is not None and self._theta.allclose(theta)

    def most_particles(self, guided: bool) -> int:
        return self._given or min(max(_DEAR // (self._work * (1 + 3 * guided)), _FEWEST), _MOST)

    def begin(self, theta: Tensor, axes: Tensor, guided: bool, vague: bool = False) -> ClimberState:
        """`axes` are a guess at one standard error each; if `vague`, one that may be far short."""
        count = min(max(_CHEAP // self._work, _FEWEST), self.most_particles(guided))
        samples = theta.new_zeros((0, len(theta) + 2))
        # Too wide a Gaussian shows its fault at once, and too narrow a one shows only noise.
        least = torch.where(self._space.is_real(theta.device), 0.0, _WIDE * vague).to(theta).diag()
        axes = self._bounded(torch.linalg.qr(torch.cat([axes, least], 1).mT).R.mT, theta, 0.3)
        return ClimberState(theta, axes, guided, self._given or count, samples, theta)

    def advance(self, state: ClimberState, move: bool = True) -> tuple[ClimberState, Report]:
        state, level, noise = self._sample(state)
        theta, size, samples = state.theta, len(state.theta), state.samples
        spread = min(max(noise, 0.4), 1e3) if math.isfinite(noise) else 1.0
        moves, values, counts = samples[:, :size] - theta, samples[:, -2], samples[:, -1]
        shape = fit_quadratic(moves, values, counts, state.axes, _FLATTEST * min(spread, 1.0))
        diagnostics = {"particles": state.particles, "noise": noise}
        if shape is None or (move and not level > state.level - 2 * noise):
            return self._retreat(state, level, diagnostics)
        self.latest, (signal, hidden) = shape, shape.gain()
        step = shape.step(radius=1.5 + size**0.5 / 2)
        self._theta = theta = theta + shape.axes @ step * move
        # Far from the top a wide Gaussian travels faster, and a noisy filter needs one too.
        factors = (max(spread, signal / 10 * move) / shape.safe_curvature()).sqrt().clamp(0.4, 2.5)
        axes = self._bounded(shape.axes * factors, theta, 1.0)
        resized = torch.linalg.svdvals(torch.linalg.solve(state.axes, axes)).log().abs().max()
        settled = bool(resized < 0.6 and (step.norm() < 1.5 or not move))
        near_rounds = state.near_rounds + (signal < 2 * self._tol + size * spread / 2)
        particles = state.particles
        if near_rounds and noise > 1 and step.norm() < 1.5:
            particles = min(2 * particles, self.most_particles(state.guided))
        gain = signal + hidden if settled and particles == state.particles else math.inf
        if self._tol * min(max(near_rounds / 8, 0.2), 1) < gain < self._tol or near_rounds < 3:
            gain = math.inf  # go on while precision is cheap
        hopeless = near_rounds > _PATIENCE or state.rounds > 3 * _PATIENCE
        abort = _TOO_NOISY.format(signal + hidden) if hopeless and gain >= self._tol else None
        state = replace(state, last=state.theta, level=level - 2 * noise, near_rounds=near_rounds)
        state = replace(state, theta=theta, axes=axes, particles=particles)
        return state, Report(self._space.unpack(theta), -level, gain, None, abort, diagnostics)

    def _sample(self, state: ClimberState) -> tuple[ClimberState, float, float]:
        """The state with a round of values added; and their mean and spread at the centre."""
        layout, theta = self._chain.layout, state.theta
        # Orthogonal draws spread more evenly than independent ones.
        frames = theta.new_empty((self._pairs, len(theta), len(theta))).normal_()
        units = torch.linalg.qr(frames).Q.flatten(0, 1)[: self._pairs]
        draws = units * torch.randn_like(units).norm(dim=1, keepdim=True) @ state.axes.mT
        thetas = theta + torch.cat([draws, -draws, draws.new_zeros(_REPLICATES, len(theta))])
        proposal = Proposal.guiding(layout) if state.guided else None
        filters = Filters(self._chain, state.particles, proposal)
        values = LogPosterior(self._chain, self._space, filters).values(thetas)
        fresh = torch.stack([values, torch.full_like(values, state.particles)], 1)
        samples = torch.cat([state.samples, torch.cat([thetas, fresh], 1)])[-_KEPT * len(thetas) :]
        centre = values[-_REPLICATES:][values[-_REPLICATES:].isfinite()]
        level = float(centre.median()) if len(centre) else -math.inf
        noise = float(centre.std()) if len(centre) > 1 else math.inf
        return replace(state, samples=samples, rounds=state.rounds + 1), level, noise

    def _retreat(
        self, state: ClimberState, level: float, diagnostics: dict[str, float]
    ) -> tuple[ClimberState, Report]:
        """Go half way back after a step that lost; or to the best value, where most fail."""
        best = state.samples[state.samples[:, -2].argmax()]
        theta = (state.theta + state.last) / 2 if math.isfinite(state.level) else best[:-2]
        abort = _NO_VALUES if state.rounds > 3 * _PATIENCE or not best[-2].isfinite() else None
        state = replace(state, theta=theta, axes=0.6 * state.axes, level=state.level - 1)
        return state, Report(self._space.unpack(theta), -level, math.inf, None, abort, diagnostics)

    def _bounded(self, axes: Tensor, theta: Tensor, share: float) -> Tensor:
        """With none longer than `share` of the parameters' own sizes."""
        lengths = axes.norm(dim=1)
        real = theta.abs().maximum(lengths.clamp_max(1) / share)
        sizes = torch.where(self._space.is_real(theta.device), real, 1.0)[:, None]
        left, singular, _ = torch.linalg.svd(axes / sizes)
        return sizes * left * singular.clamp_max(share)


_TOO_NOISY = (
    "the filter's noise hides the last {:.2g} nats; raise tol or num_particles, or give a prior "
    "to the parameters that the data says little about"
)
_NO_VALUES = "the filter fails at most parameter values near these; start from others"
