"""The changes of the state's basis that a linear model allows."""

import torch
from torch import Tensor

from pyro_emid.parameters import Values
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.roots import Roots


def basis_changes(layout: Layout, params: Values) -> Values:
    """How each parameter moves, `(changes, *shape)`, under the changes of the state's basis.

    Only those count that leave alone what is held or has a prior, `P0` aside.
    """
    n, A = layout.states, params["A"]
    E = torch.eye(n * n, dtype=A.dtype, device=A.device).view(-1, n, n)
    moves = {"A": E @ A - A @ E, "C": -params["C"] @ E}
    moves |= {name: E @ params[name] + params[name] @ E.mT for name in ("Q", "P0")}
    moves |= {name: E @ params[name] for name in ("B", "x0") if name in params}
    bound = {name: ~layout.free[name] for name in moves if name != "P0"}
    for site in map(layout.sites.get, layout.priors):
        if site is not None and site.matrix in bound:
            bound[site.matrix] = bound[site.matrix] | site.mask
    rules = torch.cat([moves[name][:, mask] for name, mask in bound.items()], 1)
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
