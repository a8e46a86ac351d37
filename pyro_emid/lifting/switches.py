"""A watch on the operations at which a program can jump: comparisons and roundings."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_STAIRS = {"ceil", "floor", "floor_divide", "heaviside", "round", "sgn", "sign", "trunc"}


class Switches(TorchFunctionMode):
    """While active, notes in `sides` which piece of each such operation its entries fall on."""

    def __init__(self) -> None:
        super().__init__()
        self.sides: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and any(map(_is_real, args)):
            side = _side(func.__name__.partition(".")[0], args, kwargs or {}, result)
            self.sides += [] if side is None else [side.nan_to_num()]
        return result


def _side(name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Tensor) -> Tensor | None:
    if name in _STAIRS or kwargs.get("rounding_mode") or not result.is_floating_point():
        return result
    if name in ("remainder", "fmod"):
        return ((args[0] - result) / args[1]).round()
    return args[0].trunc() if name == "frac" else None


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
