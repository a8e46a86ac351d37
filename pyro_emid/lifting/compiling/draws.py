"""How each recorded random operation draws for a whole batch."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.compiling.batching import Function, align, broadcast, ranks_of
from pyro_emid.lifting.compiling.variates import binomial, is_long_on_cpu, standard_gamma
from pyro_emid.lifting.recording.graph import Node, SelfBatching

_ENTRYWISE_DRAWS = {
    *("normal", "normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_"),
    *("bernoulli", "bernoulli_", "poisson", "binomial", "_standard_gamma", "_sample_dirichlet"),
}


def sampler(node: Node) -> Function:
    """The batched form of a random or `SelfBatching` operation; it takes the batch shape first."""
    op, shape = node.op, node.value.shape
    if isinstance(op, SelfBatching):
        ranks = ranks_of(node.args)

        def native(batch: Any, *args: Tensor) -> Tensor:
            args, batch = broadcast(args, ranks, batch if op.random else ())
            return op.call(batch, *args)

        return native
    name = op.overloadpacket.__name__
    if name in ("rand", "randn") or name.endswith("_like"):
        draw = torch.randn if name.startswith("randn") else torch.rand
        if name.startswith("randint"):
            raise NotImplementedError(name)
        like = node.value
        return lambda batch, *a, **k: draw(batch + shape, dtype=like.dtype, device=like.device)
    if name == "multinomial":
        return _multinomial(node)
    if name not in _ENTRYWISE_DRAWS:
        raise NotImplementedError(name)
    ranks = ranks_of(node.args)

    def entrywise(batch: Any, *args: Any, **kwargs: Any) -> Tensor:
        full = [
            a if rank is None else align(a, rank, len(shape)).expand(batch + shape)
            for a, rank in zip(args, ranks)
        ]
        if name == "normal_" and len(full) == 1:  # float32 is five times as quick
            noise = full[0].new_empty(batch + shape, dtype=torch.float32)
            return op(noise, **kwargs).to(full[0].dtype)
        if name.endswith("_"):
            return op(full[0].new_empty(batch + shape), *full[1:], **kwargs)
        if name == "bernoulli" and len(full) == 1:
            return (torch.rand_like(full[0]) < full[0]).to(full[0].dtype)
        if name == "poisson":  # one stray particle must not raise
            valid = (full[0] >= 0) & (full[0] < 1e18)
            return op(full[0].where(valid, 0.0)).where(valid, math.nan)
        if name == "_standard_gamma" and is_long_on_cpu(full[0]):
            return standard_gamma(full[0])
        if name == "binomial" and is_long_on_cpu(full[0]):
            return binomial(*full)
        return op(*full, **kwargs)

    return entrywise


def _multinomial(node: Node) -> Function:
    if node.args[1] != 1:
        raise NotImplementedError("multinomial")
    shape = node.value.shape

    def draw(batch: Any, probs: Tensor, *_: Any, **__: Any) -> Tensor:
        edges = probs.cumsum(-1).unbind(-1)
        level = torch.rand(batch + shape[:-1], dtype=probs.dtype, device=probs.device) * edges[-1]
        below = [edge <= level for edge in edges[:-1]]
        return sum(below, torch.zeros_like(level, dtype=torch.long)).unsqueeze(-1)

    return draw
