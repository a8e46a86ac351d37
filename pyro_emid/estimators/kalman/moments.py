"""The E-step of a linear model: the smoother's moments, as regressions.

The initial state, the transition and each group of outputs are regressions with Gaussian noise.
Their moments give both the Q function and, by Fisher's identity, the score.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.parameters import Values
from pyro_emid.smoothing.kalman import Sweep
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.rows import Rows, centred
from pyro_emid.structures.linear.sites import lifted

Equation = tuple[str, str, str, str]
"""The parameters that weigh the state, the inputs and a constant; and the noise covariance."""

INITIAL: Equation = ("", "", "x0", "P0")
TRANSITION: Equation = ("A", "B", "", "Q")
EMISSION: Equation = ("C", "D", "y_offset", "R")


class Regression(NamedTuple):
    """Expected sums over rows, for some lines of one equation.

    φ is (state, centred inputs, 1), and the noise is its covariance times a multiplier m.
    """

    equation: Equation
    lines: list[int] | slice
    rows: float
    gram: Tensor
    """Σ φ φ'."""
    cross: Tensor
    """Σ m φ', the score of the weights."""
    outer: Tensor
    """Σ m m', twice the score of the covariance."""

    def noise(self, params: Values) -> Tensor:
        """The covariance of these lines."""
        return params[self.equation[3]][self.lines][:, self.lines]


class Expectation(NamedTuple):
    """The E-step at `params`."""

    params: Values
    log_likelihood: Tensor
    regressions: list[Regression]


class Moments:
    """The E-step of one model on one set of rows."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.layout, self.rows, self._starts = layout, rows, rows.starts
        self.edges = [layout.states, layout.states + len(layout.sources)]
        """Where the state ends in φ, and where the inputs end."""
        # A block of R counts only in the rows where some of it was measured. EM is then quicker
        # than if it filled in the rest.
        groups: dict[tuple[bool, ...], list[int]] = {}
        for block in layout.blocks["R"]:
            groups.setdefault(tuple(rows.tree.seen[:, block].any(1).tolist()), []).extend(block)
        self._groups = [
            (sorted(lines), *self._weights(rows.y.new_tensor(kinds)))
            for kinds, lines in groups.items()
            if any(kinds)
        ]
        self._later = self._weights((~rows.tree.first).double())

    def _weights(self, kinds: Tensor) -> tuple[Tensor, Tensor, float]:
        """A choice of kinds of row, the same by row, and the number of such rows."""
        spans = self.rows.tree.rows
        return kinds, kinds[spans.kinds, None], float(kinds @ spans.counts)

    def expect(self, params: Values) -> Expectation:
        """Differentiable."""
        rows, n = self.rows, self.layout.states
        sweep = Sweep(rows.tree, rows.system(params))
        means, pooled = sweep.means(), sweep.pooled()
        x, r, e = means.x, means.r, means.e
        phi = torch.cat([x, centred(params, rows.u, rows.sources), torch.ones_like(x[:, :1])], 1)
        extra = phi.shape[1] - n

        def total(kinds: Tensor, covariances: Tensor, wider: int = 0, taller: int = 0) -> Tensor:
            summed = torch.tensordot(kinds, covariances, 1)
            return torch.nn.functional.pad(summed, (0, wider, 0, taller))

        kinds, chosen, count = self._later
        start, first = r[self._starts], len(self._starts)
        constant = torch.zeros_like(phi[0])
        constant[-1] = 1.0
        regressions = [
            Regression(
                INITIAL,
                slice(None),
                first,
                first * constant.diag(),
                start.sum(0).outer(constant),
                start.mT @ start + total(1 - kinds, pooled.rr),
            )
        ]
        if count:
            before, later = phi[:-1] * chosen[1:], r * chosen
            gram = before.mT @ before + total(kinds, pooled.bb, extra, extra)
            cross = r[1:].mT @ before + total(kinds, pooled.rb, extra)
            outer = later.mT @ later + total(kinds, pooled.rr)
            regressions.append(Regression(TRANSITION, slice(None), count, gram, cross, outer))
        cross = e.mT @ phi + torch.nn.functional.pad(pooled.ex.sum(0), (0, extra))
        outer = e.mT @ e + pooled.ee.sum(0)
        for lines, kinds, chosen, count in self._groups:
            gram = (phi * chosen).mT @ phi + total(kinds, pooled.xx, extra, extra)
            regressions.append(
                Regression(EMISSION, lines, count, gram, cross[lines], outer[lines][:, lines])
            )
        return Expectation(params, sweep.log_likelihood(means), regressions)

    def score(self, at: Expectation) -> Values:
        """The gradient of the log-likelihood in every parameter. Differentiable."""
        score = {name: torch.zeros_like(value) for name, value in at.params.items()}
        for part in at.regressions:
            self.add(score, part, part.cross)
            noise, lines = part.equation[3], part.lines
            rows = torch.zeros_like(score[noise][lines])
            rows[:, lines] = part.outer / 2
            score[noise][lines] += rows
            if "u_offset" in score and part.equation[1] in score:
                slope = -part.cross[:, -1] @ at.params[part.equation[1]][lines]
                sources = torch.tensor(self.rows.sources, device=slope.device)
                score["u_offset"] = score["u_offset"].index_add(0, sources, slope)
        return score

    def add(self, params: Values, part: Regression, weights: Tensor) -> None:
        """Add weights on φ to the parameters that they stand for, in place."""
        for name, columns in zip(part.equation, weights.tensor_split(self.edges, 1)):
            if name in params:
                params[name][part.lines] += columns if params[name].dim() == 2 else columns[:, 0]

    def weights(self, params: Values, part: Regression) -> Tensor:
        """The parameters of `part` as one matrix of weights on φ, zero where it has none."""
        like = params["A"].new_zeros(part.cross.shape).tensor_split(self.edges, 1)
        return torch.cat(
            [
                params[name][part.lines].reshape(zero.shape) if name in params else zero
                for name, zero in zip(part.equation, like)
            ],
            1,
        )

    def residuals(self, at: Expectation, part: Regression, params: Values) -> Tensor:
        """The expected sum of squares of the noise, were the weights those of `params`."""
        change = self.weights(params, part) - self.weights(at.params, part)
        inputs = part.equation[1]
        if inputs in params and "u_offset" in params:
            moved = (params["u_offset"] - at.params["u_offset"])[self.rows.sources]
            constant = change[:, -1] - params[inputs][part.lines] @ moved
            change = torch.cat([change[:, :-1], constant[:, None]], 1)
        noise = part.noise(at.params)
        half = (change @ part.gram - 2 * noise @ part.cross) @ change.mT
        squares = half + noise @ part.outer @ noise
        return (squares + squares.mT) / 2 + part.rows * noise

    def q(self, at: Expectation, params: Values) -> Tensor:
        """The expected log density of states and outputs under `params`. Differentiable."""
        total = at.log_likelihood.new_zeros(())
        for part in at.regressions:
            noise = lifted(part.noise(params))
            # A noise that is held at zero pins its line, as a very small one would.
            root = torch.linalg.cholesky(noise + 1e-30 * (noise.diagonal() == 0).diag())
            misfit = torch.cholesky_solve(self.residuals(at, part, params), root).trace()
            volume = (math.sqrt(2 * math.pi) * root.diagonal()).log().sum()
            total = total - misfit / 2 - part.rows * volume
        return total
