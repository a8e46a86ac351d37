"""The exact Kalman filter and smoother, in a number of steps that grows as log(rows).

The model is x[t] = A x[t-1] + drive[t] + w[t] and target[t] = C x[t] + v[t]. In the first row of
a record, A is zero and w has covariance P0, so several records are simply laid end to end.

A span of rows is summed up as in Särkkä and García-Fernández's parallel filter: given the state
x before it, its last state is N(F x + b, P), and its measurements have the log-density
η·x − x·J x / 2 + constant. Going up `kalman_tree` joins spans. Going down solves for the state
before each span and the multiplier λ after it, the slope of the later rows' log-density: cyclic
reduction on the smoother's boundary value problem. Neither Q nor R is ever inverted, so either
may be singular.

The smoother reports the noises as multipliers too: w = Q r and v = R e. Their "covariances" are
what makes Cov(w) = Q + Q Cov(r) Q and Cov(w, x) = Q Cov(r, x); they are negative. In these terms
the score is plain: E[r x'] for A, E[r r'] / 2 for Q, and likewise with e for C and R.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.smoothing.kalman_tree import Level, Tree


class System(NamedTuple):
    """A linear Gaussian model with its inputs and offsets worked in."""

    A: Tensor
    C: Tensor
    Q: Tensor
    R: Tensor
    P0: Tensor
    drive: Tensor
    """`(rows, states)`; the initial mean in the first row of a record."""
    target: Tensor
    """`(rows, outputs)`; any finite number where nothing was measured."""


class Gaussians(NamedTuple):
    """`(rows, size)` means and `(rows, size, size)` covariances."""

    mean: Tensor
    covariance: Tensor


class Means(NamedTuple):
    """The smoothed state and noise multipliers of each row; `e` is zero for a missing value."""

    x: Tensor
    r: Tensor
    e: Tensor
    misfit: Tensor
    """The quadratic term of the likelihood, as a sum of squares so that no levels cancel."""
    slip: Tensor
    """What rounding left of the model's equations, in the units of `misfit`."""


class Covariances(NamedTuple):
    """Smoothed covariances, summed over the rows of each kind. `b` is the state a row before."""

    bb: Tensor
    rb: Tensor
    rr: Tensor
    xx: Tensor
    ex: Tensor
    ee: Tensor


class _Join(NamedTuple):
    """How a level's inner (x, λ) follow from the outer: `gain @ outer + inverse @ sources`."""

    gain: Tensor
    inverse: Tensor
    sources: Tensor


class Sweep:
    """One pass up the tree; its methods are the passes down. Differentiable.

    Raises:
        torch.linalg.LinAlgError: If C Q C' + R is singular on the channels of some row.
    """

    def __init__(self, tree: Tree, system: System) -> None:
        self._tree, self._system = tree, system
        self._n, self._first = len(system.A), tree.first[tree.rows.kinds, None]
        self._eye = torch.eye(self._n, dtype=system.A.dtype, device=system.A.device)
        self._layouts = [tree.rows, *(level.spans for level in tree.levels)]
        self._joins: list[_Join] = []
        self._pivots = [self._eye[:0]]
        # For each level, (J, F, P) of each kind and (η, b) of each slot.
        self._spans = [self._measure()]
        for level in tree.levels:
            self._spans.append(self._join(level, *self._spans[-1]))

    def _measure(self) -> tuple[Tensor, Tensor]:
        tree, (A, C, Q, R, P0, drive, target) = self._tree, self._system
        first = tree.first[:, None, None]
        A, Q = torch.where(first, 0.0, A), torch.where(first, P0, Q)
        both = tree.seen[:, :, None] & tree.seen[:, None, :]
        reach = C @ torch.cat([A, Q], 2)
        unit = torch.eye(len(C), dtype=C.dtype, device=C.device)
        root = torch.linalg.cholesky(torch.where(both, reach[..., self._n :] @ C.mT + R, unit))
        self._log_det = 2 * root.diagonal(0, 1, 2).log().sum(1) @ tree.rows.counts
        white = torch.linalg.solve_triangular(root, unit * both, upper=False)
        self._precision = white.mT @ white
        self._pull = white.mT @ (white @ reach)
        gain = self._pull[..., self._n :].mT
        keep = self._eye - gain @ C
        J = reach[..., : self._n].mT @ self._pull[..., : self._n]
        P = keep @ Q @ keep.mT + gain @ R @ gain.mT  # Joseph's form survives a diffuse P0
        self._surprise = tree.rows.gather(torch.addmm(target, drive, C.mT, alpha=-1))
        vectors = self._surprise @ tree.rows.tile(self._pull)
        vectors[..., self._n :] += tree.rows.gather(drive)
        return torch.stack([J, keep @ A, P], 1), vectors

    def _join(self, level: Level, matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        n, spans = self._n, level.spans
        J1, F1, P1, J2, F2, P2 = (
            matrices.index_select(0, level.children).view(-1, 6, n, n).unbind(1)
        )
        lu, pivots, _ = torch.linalg.lu_factor_ex(torch.baddbmm(self._eye, P1, J2))
        self._pivots.append(lu.diagonal(0, 1, 2).clone())
        M = torch.linalg.lu_solve(lu, pivots, self._eye.expand_as(lu))
        by_slope, by_mean = torch.cat([M.bmm(P1), M.mT], 1), torch.cat([M, -J2.bmm(M)], 1)
        by_state, by_multiplier = by_mean.bmm(F1), by_slope.bmm(F2.mT)
        joined = [
            torch.baddbmm(J1, F1.mT, by_state[:, n:], alpha=-1),
            F2.bmm(by_state[:, :n]),
            torch.baddbmm(P2, F2, by_multiplier[:, :n]),
        ]
        gain = torch.cat([by_state, by_multiplier], 2)
        four = vectors.view(-1, n).index_select(0, level.up).view(*spans.members.shape, 4 * n)
        sources, ends = four.chunk(2, 2)
        self._joins.append(_Join(gain, torch.cat([by_slope, by_mean], 2), sources))
        return torch.stack(joined, 1), torch.baddbmm(ends, sources, spans.tile(gain))

    def means(self) -> Means:
        """The smoothed means."""
        means, system = self._descend(), self._system
        if means.slip.abs() <= 1e-9 * (means.misfit + 1):
            return means
        # The noise is tiny beside the signal. Solve again for what the first answer left over.
        drive, target = self._leftovers(means.x)
        again = Sweep(self._tree, system._replace(drive=drive, target=target))._descend()
        return again._replace(x=means.x + again.x)

    def _leftovers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The drive and target of the state's deviation from the path `x`."""
        system, before = self._system, torch.where(self._first, 0.0, x.roll(1, 0))
        return system.drive + before @ system.A.mT - x, system.target - x @ system.C.mT

    def _descend(self) -> Means:
        n, rows = self._n, self._tree.rows
        outer = self._eye.new_zeros(1, 1, 2 * n)
        for level, join, (_, below) in reversed(
            [*zip(self._tree.levels, self._joins, self._spans)]
        ):
            tile = level.spans.tile
            inner = torch.baddbmm(join.sources.bmm(tile(join.inverse)), outer, tile(join.gain).mT)
            outer = torch.cat([outer, inner], 2).view(-1, n).index_select(0, level.down)
            outer = outer.view(below.shape)
        matrices, vectors = self._spans[0]
        x = torch.baddbmm(vectors[..., n:], outer, rows.tile(_onward(matrices)).mT)
        e = self._surprise.bmm(rows.tile(self._precision)) - outer.bmm(rows.tile(self._pull).mT)
        x, e, system = rows.scatter(x), rows.scatter(e), self._system
        r = torch.addmm(rows.scatter(outer[..., n:]), e, system.C)
        w, v = torch.where(self._first, r @ system.P0, r @ system.Q), e @ system.R
        drive, target = self._leftovers(x)
        slip = ((target - v) * e).sum() - ((drive + w) * r).sum()
        return Means(x, r, e, (w * r).sum() + (v * e).sum(), slip)

    def log_likelihood(self, means: Means) -> Tensor:
        """Of the measured values. NaN where rounding has swamped it."""
        tree = self._tree
        count = tree.seen.sum(1).double() @ tree.rows.counts
        repeats = torch.cat([count.new_zeros(0), *(level.spans.counts for level in tree.levels)])
        log_det = self._log_det + torch.cat(self._pivots).abs().log().sum(1) @ repeats
        # With the slip it is a Lagrangian at its saddle, so errors are of second order.
        value = -0.5 * (means.misfit + 2 * means.slip + log_det + count * math.log(2 * math.pi))
        return torch.where(means.slip.abs() <= 1e-4 * (means.misfit + count), value, math.nan)

    def pooled(self) -> Covariances:
        """The smoothed covariances that EM needs, at a cost that depends on the kinds alone."""
        n, C = self._n, self._system.C
        outer = self._eye.new_zeros(1, 2 * n, 2 * n)
        for level, join, (below, _) in reversed(
            [*zip(self._tree.levels, self._joins, self._spans)]
        ):
            halves = _split(outer, join.gain, join.inverse * level.spans.counts[:, None, None])
            sums = halves.new_zeros(len(below) + 1, 3, n, n).index_add_(0, level.heirs, halves)
            outer = _assemble(sums[:-1])
        matrices, counts = self._spans[0][0], self._tree.rows.counts[:, None, None]
        onward, pull = _onward(matrices), self._pull
        e_outer = -pull @ outer
        ee = -e_outer @ pull.mT - counts * self._precision
        mixed = C.mT @ e_outer[..., n:]
        return Covariances(
            bb=outer[:, :n, :n],
            rb=outer[:, n:, :n] + C.mT @ e_outer[..., :n],
            rr=outer[:, n:, n:] + mixed + mixed.mT + C.mT @ ee @ C,
            xx=onward @ outer @ onward.mT + counts * matrices[:, 2],
            ex=e_outer @ onward.mT - counts * pull[..., n:],
            ee=ee,
        )

    def smoothed(self) -> Gaussians:
        """The state of each row, given all the measurements.

        The covariance joins the filter's with the information in the later rows. Nothing is
        subtracted, so a diffuse P0 costs no accuracy.
        """
        later = torch.zeros_like(self._eye[None])  # about the last state of each span of a level
        for spans, (matrices, _) in reversed([*zip(self._layouts[:-1], self._spans)]):
            J, F, P = matrices[spans.kinds[1::2]].unbind(1)
            after = later[: len(J)]
            middle = torch.baddbmm(J, F.mT, self._shrink(after, P) @ F)
            later = torch.cat([torch.stack([middle, after], 1).flatten(0, 1), later[len(J) :]])
        return Gaussians(self.means().x, self._shrink(self.filtered().covariance, later))

    def _shrink(self, a: Tensor, b: Tensor) -> Tensor:
        """(a⁻¹ + b)⁻¹, where `a` may be singular."""
        return torch.linalg.solve_ex(torch.baddbmm(self._eye, a, b), a).result

    def filtered(self) -> Gaussians:
        """The state of each row, given the measurements up to it."""

        def cross(depth: int, which: slice, before: Gaussians) -> Gaussians:
            spans, (matrices, vectors) = self._layouts[depth], self._spans[depth]
            J, F, P = matrices[spans.kinds[which]].unbind(1)
            slope, b = vectors.flatten(0, 1)[spans.slots[which], :, None].chunk(2, 1)
            mean, spread = before.mean[: len(J), :, None], before.covariance[: len(J)]
            carry = torch.linalg.solve_ex(self._eye + spread @ J, F, left=False).result
            mean = carry @ (mean + spread @ slope) + b
            return Gaussians(mean[..., 0], torch.baddbmm(P, carry @ spread, F.mT))

        # The state before each span of a level; the first is never read.
        before = Gaussians(torch.zeros_like(self._eye[:1]), torch.zeros_like(self._eye[None]))
        for depth in reversed(range(len(self._joins))):
            middle = cross(depth, slice(0, None, 2), before)
            count = len(self._layouts[depth].kinds)
            before = Gaussians(
                *(torch.stack(p, 1).flatten(0, 1)[:count] for p in zip(before, middle))
            )
        last = cross(0, slice(-1, None), Gaussians(before.mean[-1:], before.covariance[-1:]))
        return Gaussians(*(torch.cat([most[1:], end]) for most, end in zip(before, last)))


def _onward(matrices: Tensor) -> Tensor:
    """[F P], which takes a span's outer (x, λ) to its last state."""
    return torch.cat([matrices[:, 1], matrices[:, 2]], 2)


def _split(outer: Tensor, gain: Tensor, local: Tensor) -> Tensor:
    """From covariances of the outer (x, λ), the blocks xx, λx and λλ of each child's."""
    n = outer.shape[1] // 2
    cross = gain.bmm(outer)
    inner = torch.baddbmm(local, cross, gain.mT)
    left = outer[:, :n, :n], cross[:, n:, :n], inner[:, n:, n:]
    right = inner[:, :n, :n], cross[:, :n, n:].mT, outer[:, n:, n:]
    return torch.stack([*left, *right], 1).view(-1, 3, n, n)


def _assemble(blocks: Tensor) -> Tensor:
    xx, lx, ll = blocks.unbind(1)
    return torch.cat([torch.cat([xx, lx.mT], 2), torch.cat([lx, ll], 2)], 1)
