"""A model's settings, which are the arguments that build it, and building it from them."""

import math
from typing import Any, TypeVar

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from timbre_torch import limits
from timbre_torch.arguments import to_builtin

__all__: list[str] = []

_FACTORIES = {torch.zeros, torch.ones, torch.full, torch.rand, torch.randn, torch.eye}

Model = TypeVar("Model", bound=nn.Module)


def settings_of(arguments: dict[str, Any]) -> dict[str, Any]:
    """A model's `settings`, from `locals()` on the first line of its constructor."""
    given = {name: value for name, value in arguments.items() if name not in ("self", "__class__")}
    return to_builtin(given)


def rebuild(model: Model, **changes: object) -> Model:
    """An untrained model like `model`, but for `changes` to its settings."""
    settings: Any = model.settings
    with SizeGuard():
        return type(model)(**(settings | changes))


class SizeGuard(TorchFunctionMode):
    """Refuses a model of over `limits.MODEL_NUMBERS` numbers, before it takes the memory."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES or func in (torch.arange, torch.linspace):
            self.total += _size(func, args)
            limits.MODEL_NUMBERS.check(self.total, "the model")
        return func(*args, **kwargs)


def _size(factory: Any, arguments: tuple[Any, ...]) -> int:
    if factory is torch.linspace:
        return arguments[2]
    if factory is torch.arange:
        return len(range(*map(int, arguments[:2])))
    if factory is torch.eye:
        return arguments[0] ** 2
    return math.prod(arguments if isinstance(arguments[0], int) else arguments[0])
