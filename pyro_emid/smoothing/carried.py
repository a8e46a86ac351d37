"""Values that are handed from row to row and never sampled, as functions of the sampled ones."""

import itertools

import torch
from torch import Tensor

from pyro_emid.smoothing.chain import Densities, lagged


def recompute(densities: Densities, paths: Tensor) -> Tensor:
    """`(draws, rows, width)` paths with their carried columns worked out afresh. No gradient."""
    layout = densities.layout
    if not any(layout.carried):
        return paths
    rows = paths.detach().unbind(-2)
    past, out = [rows[0]] * layout.reach, []
    with torch.no_grad():
        for row, state in enumerate(rows):
            out.append(densities.at(row).carry(past, state))
            past = [out[-1], *past[:-1]]
    return torch.stack(out, -2)


class Sensitivity:
    """Gives the carried columns of settled `paths` their derivatives, without a step for each row.

    The recursion is linearised along the paths. Each Newton correction with that Jacobian leaves
    the values as they are and makes one more order of derivative exact.
    """

    def __init__(self, densities: Densities, paths: Tensor) -> None:
        layout = densities.layout
        self._paths, self._reach = paths, layout.reach
        self._rows = torch.arange(layout.rows, device=paths.device)
        real = [i for i, c in enumerate(layout.carried) if c and not layout.discrete[i]]
        self._columns = torch.tensor(real, dtype=torch.long, device=paths.device)
        if not (size := len(real)):  # a discrete value has no derivative
            return
        with torch.enable_grad():
            past = [state.detach().requires_grad_() for state in lagged(paths, layout.reach)]
            made = densities.at(self._rows).carry(past, paths)
            slopes = [
                torch.autograd.grad(
                    made[..., i].sum(), past, retain_graph=True, materialize_grads=True
                )
                if made.requires_grad
                else [torch.zeros_like(state) for state in past]
                for i in real
            ]
        top = torch.stack([torch.cat([g[..., real] for g in grads], -1) for grads in slopes], -2)
        shift = torch.eye(size * layout.reach, dtype=paths.dtype, device=paths.device)[:-size]
        jump = torch.cat([top.nan_to_num(0.0), shift.expand(*top.shape[:2], -1, -1)], -2)
        self._jumps = []  # products over 1, 2, 4, ... rows, for a scan by doubling
        for span in itertools.takewhile(
            lambda s: s < layout.rows, (2**k for k in itertools.count())
        ):
            self._jumps.append((span, jump[:, span:]))
            jump = torch.cat([jump[:, :span], jump[:, span:] @ jump[:, :-span]], 1)

    def attach(self, densities: Densities, order: int) -> Tensor:
        """The paths, differentiable `order` times in the parameters behind `densities`."""
        paths, columns, step = self._paths, self._columns, densities.at(self._rows)
        for _ in range(order if len(columns) else 0):
            defect = (step.carry(lagged(paths, self._reach), paths) - paths)[..., columns]
            shift = torch.nn.functional.pad(defect, (0, len(columns) * (self._reach - 1)))
            for span, jump in self._jumps:
                moved = (jump * shift[:, :-span, None, :]).sum(-1)
                shift = shift + torch.nn.functional.pad(moved, (0, 0, span, 0))
            shift = shift[..., : len(columns)]
            paths = paths.index_add(-1, columns, shift - shift.detach())
        return paths
