"""What all dynamic programs share: their operators, and the choice of a twin for the device."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

__all__: list[str] = []

_TWINS = {"cpu": "cpu", "cuda": "gpu"}


def operator(name: str, *, fake: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register an annotated function. `fake` gives its results' shapes without computing them.

    torch.compile leaves an operator whole, and autocast leaves it alone.
    This is not `torch.library.custom_op`, whose first call spends seconds importing the compiler.
    """

    def register(function: Callable[..., Any]) -> Any:
        full_name = f"timbre_torch::{name}"
        torch.library.define(full_name, torch.library.infer_schema(function, mutates_args=()))
        torch.library.impl(full_name, "default", function)
        torch.library.register_fake(full_name, fake)
        return getattr(torch.ops.timbre_torch, name).default

    return register


def fastest_twin(package: str | None, device: torch.device) -> Any:
    """The module of `package` that is fastest on `device`: `cpu`, `gpu` or else `plain`."""
    return importlib.import_module(f"{package}.{_TWINS.get(device.type, 'plain')}")


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd is following any of these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
