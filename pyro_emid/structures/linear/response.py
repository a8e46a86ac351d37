"""The input-output behaviour of a linear model, from its parameters in full."""

from typing import Any

import torch
from torch import Tensor

from pyro_emid.errors import ModelError, require_count
from pyro_emid.parameters import Values
from pyro_emid.smoothing.kalman_forecast import run
from pyro_emid.structures.linear.arguments import Delays


def _input_matrices(params: Values, delays: Delays) -> tuple[Tensor, Tensor]:
    """B and D, zero where the model has only the other."""
    if not delays:
        raise ModelError("The model has no inputs, so it has no response to them.")
    C, terms = params["C"], sum(map(len, delays))
    zero = C.new_zeros(C.shape[1], terms), C.new_zeros(len(C), terms)
    return params.get("B", zero[0]), params.get("D", zero[1])


def impulse_response(params: Values, delays: Delays, steps: int) -> Tensor:
    """`(steps, outputs, inputs)`. Differentiable."""
    require_count("steps", steps)
    B, D = _input_matrices(params, delays)
    states = run(params["A"], torch.cat([B.mT[None], B.new_zeros(steps - 1, *B.mT.shape)]))
    terms = iter(torch.cat([D[None], params["C"] @ states.mT]).unbind(2))
    columns = [
        sum(torch.nn.functional.pad(next(terms), (0, 0, lag, 0))[:steps] for lag in lags)
        for lags in delays
    ]
    return torch.stack(columns, 2)  # type: ignore[arg-type]


def steady_gain(params: Values, delays: Delays) -> Tensor:
    """`(outputs, inputs)`. Differentiable."""
    A, (B, D) = params["A"], _input_matrices(params, delays)
    settled, singular = torch.linalg.solve_ex(torch.ones_like(A[0]).diag() - A, B)
    if singular:
        raise ModelError("A has a pole at 1, so the model integrates and has no steady gain.")
    terms = (params["C"] @ settled + D).split([len(lags) for lags in delays], 1)
    return torch.stack([term.sum(1) for term in terms], 1)


def to_scipy(params: Values, delays: Delays, dt: float) -> Any:
    """A discrete-time `StateSpace`, with a further state for each row that an input is delayed."""
    import scipy.signal  # here, since it takes a second

    if not 0 < dt < float("inf"):
        raise ValueError(f"dt is the time between rows, above zero; got {dt!r}.")
    A, C, (B, D) = params["A"], params["C"], _input_matrices(params, delays)
    n, size = len(A), len(A) + sum(map(max, delays))
    # Rows: the next states, then the outputs. Columns: the states, then the inputs.
    whole = A.new_zeros(size + len(C), size + len(delays))
    whole[:n, :n], whole[size:, :n] = A, C
    term, spare = 0, n
    for i, lags in enumerate(delays):
        line = [size + i, *range(spare, spare + max(lags))]
        whole[line[1:], line[:-1]] = 1.0
        for lag in lags:
            whole[:n, line[lag]], whole[size:, line[lag]] = B[:, term], D[:, term]
            term += 1
        spare += max(lags)
    top, bottom = whole.detach().cpu().numpy()[:size], whole.detach().cpu().numpy()[size:]
    return scipy.signal.StateSpace(
        top[:, :size], top[:, size:], bottom[:, :size], bottom[:, size:], dt=dt
    )
