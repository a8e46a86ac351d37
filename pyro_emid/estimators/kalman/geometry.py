"""The shape of a linear model's likelihood: coordinates, curvature, and changes of basis."""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_emid.estimators.acceleration import Coordinates
from pyro_emid.estimators.kalman.moments import Moments
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.structures.linear.arguments import COVARIANCES
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.sites import Factor, covariance, from_triangle, lifted, to_triangle

_BATCH_NUMBERS = 2**21  # rows × states² × rows of the Hessian that are worked out at once


class Roots:
    """Coordinates in which a covariance without a prior is a Cholesky factor of either sign.

    The maximum often has a singular Q or R. In logarithms that is infinitely far away, and a
    variance that is too small is a plateau. Here the one is a plain summit, the other a saddle.
    """

    def __init__(self, layout: Layout, like: Values) -> None:
        self._rooted = {
            name: site.support is covariance
            for name, site in layout.sites.items()
            if site.matrix in COVARIANCES and name not in layout.priors
            if not isinstance(site, Factor)
        }
        supports = layout.supports | dict.fromkeys(self._rooted, constraints.real)
        self._space = ParameterSpace(self._roots(like), supports)
        self.size = self._space.size
        # For each coordinate, the one whose sign it shares: the diagonal entry of its column.
        self.owners = owners = self._space.owners()
        self._leaders = torch.full((self.size,), self.size, device=layout.device)
        for name, full in self._rooted.items():
            own = owners.index(name) + torch.arange(owners.count(name), device=layout.device)
            diagonal = to_triangle(own).diagonal() if full else own
            self._leaders[own] = from_triangle(diagonal.expand(len(diagonal), -1)) if full else own

    def _roots(self, values: Values) -> Values:
        roots = dict(values)
        for name, full in self._rooted.items():
            value = values[name]
            roots[name] = from_triangle(torch.linalg.cholesky(value)) if full else value.sqrt()
        return roots

    def pack(self, values: Values) -> Tensor:
        """Site values to coordinates, with positive diagonals."""
        return self._space.pack(self._roots(values))

    def unpack(self, theta: Tensor) -> Values:
        """Coordinates to site values. Differentiable."""
        values = self._space.unpack(theta)
        for name, full in self._rooted.items():
            root = to_triangle(values[name]) if full else values[name]
            values[name] = lifted(root @ root.mT) if full else root.square()
        return values

    def nearest(self, packed: Tensor, theta: Tensor) -> Tensor:
        """`packed`, with the signs that `theta` has."""
        return torch.where(
            torch.cat([theta, theta.new_ones(1)])[self._leaders] < 0, -packed, packed
        )


def information(moments: Moments, space: Coordinates, theta: Tensor) -> Tensor:
    """Minus the Hessian of log-likelihood plus log prior: the derivative of the exact score."""
    layout = moments.layout
    if not len(theta):
        return theta.new_zeros(0, 0)
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        values = space.unpack(theta)
        params = layout.public(values)
        score = moments.score(moments.expect(params))
        pairs = [(p, score[name]) for name, p in params.items() if p.requires_grad]
        if layout.priors:
            pairs.append((layout.log_prior(values), theta.new_ones(())))
        outputs, slopes = zip(*pairs)
        (gradient,) = torch.autograd.grad(outputs, theta, slopes, create_graph=True)
        unit = torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
        batch = max(1, _BATCH_NUMBERS // (len(moments.rows.y) * layout.states**2))
        rows = [
            torch.autograd.grad(gradient, theta, part, retain_graph=True, is_grads_batched=True)[0]
            for part in unit.split(batch)
        ]
    hessian = torch.cat(rows)
    return -(hessian + hessian.mT) / 2


def complete_information(moments: Moments, space: Coordinates, theta: Tensor) -> Tensor:
    """Minus the Hessian of Q with the prior: the curvature that plain EM goes by."""
    layout = moments.layout
    at = moments.expect(layout.public(space.unpack(theta)))

    def height(theta: Tensor) -> Tensor:
        values = space.unpack(theta)
        return moments.q(at, layout.public(values)) + layout.log_prior(values)

    return -torch.autograd.functional.hessian(height, theta, vectorize=True)


def basis_changes(layout: Layout, params: Values) -> Values:
    """How each parameter moves, `(changes, *shape)`, under the changes of the state's basis.

    Only those count that leave alone what is held or has a prior, `P0` aside.
    """
    n, A, Q = layout.states, params["A"], params["Q"]
    E = torch.eye(n * n, dtype=A.dtype, device=A.device).view(-1, n, n)
    moves = {"A": E @ A - A @ E, "C": -params["C"] @ E, "Q": E @ Q + Q @ E.mT}
    moves |= {name: E @ params[name] for name in ("B", "x0") if name in params}
    bound = {name: ~layout.free[name] for name in moves}
    for site in map(layout.sites.get, layout.priors):
        if site is not None and site.matrix in bound:
            bound[site.matrix] = bound[site.matrix] | site.mask
    rules = torch.cat([move[:, bound[name]] for name, move in moves.items()], 1)
    rules = rules[:, rules.any(0)]
    if not rules.numel():
        return moves
    axes, sizes, _ = torch.linalg.svd(rules / rules.norm(dim=0))
    allowed = axes[:, int((sizes > 1e-10).sum()) :].mT
    return {name: torch.tensordot(allowed, move, 1) for name, move in moves.items()}


def rescales_outputs(layout: Layout, params: Values) -> bool:
    """Whether a change of basis can shrink what `P0` adds to the outputs of the first row."""
    moves = basis_changes(layout, params)["C"]
    return bool((moves.abs() > 1e-8 * params["C"].abs().amax(1, keepdim=True)).any())


def barred_directions(layout: Layout, roots: Roots, theta: Tensor) -> Tensor:
    """`(size, changes)`: the changes of basis, in the coordinates of A, B and C."""
    moves = basis_changes(layout, layout.public(roots.unpack(theta)))
    directions = theta.new_zeros(len(theta), len(moves["A"]))
    for name, site in layout.sites.items():
        if site.matrix in "ABC" and name not in layout.priors:
            entries = moves[site.matrix][:, site.mask].mT
            first = roots.owners.index(name)
            directions[first : first + len(entries)] = entries
    return directions
