"""What all dynamic programs share: their operators, and the choice of a twin for the device."""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from timbre_torch.errors import InputError

__all__: list[str] = []

_TWINS = {"cpu": "cpu", "cuda": "gpu"}
_BRIEF_SECONDS = 12  # the tensor code is done with these before the kernels have loaded
_is_brief = contextvars.ContextVar("is_brief", default=False)
_module = functools.cache(importlib.import_module)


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


def twin_operator(
    name: str, *, fake: Callable[..., Any], gradients: Callable[..., Any] | None = None
) -> Callable[[Callable[..., Any]], Any]:
    """An `operator` that hands a list of scores to the `fastest_twin`.

    It is called as a plain function while `in_transform`, and when nothing would see the operator.
    Only an exported program differentiates the operator itself. `gradients(arguments, gradient)`
    then gives those of the scores from that of the first result. With none, backward fails.
    """

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[0])
        ctx.others = inputs[1:]

    def backward(ctx: Any, gradient: Any, *_: Any) -> tuple[Any, ...]:
        if gradients is None:
            raise InputError(f"{name} has no gradient in an exported program")
        found = gradients((list(ctx.saved_tensors), *ctx.others), gradient)
        return list(found), *(None for _ in ctx.others)

    def register(function: Callable[..., Any]) -> Any:
        registered = operator(name, fake=fake)(function)
        torch.library.register_autograd(registered, backward, setup_context=remember)

        def call(scores: list[Tensor], *others: Any) -> Any:
            direct = in_transform() or is_eager(scores)
            return (function if direct else registered)(scores, *others)

        return call

    return register


def is_eager(tensors: list[Tensor]) -> bool:
    """Whether no tracer or subclass needs to see an operator, whose dispatch takes 0.1 ms."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    ordinary = all(type(tensor) is Tensor and tensor.is_cpu for tensor in tensors)
    return ordinary and not torch._C._len_torch_dispatch_stack()


def fastest_twin(package: str | None, device: torch.device) -> Any:
    """The module of `package` that is fastest on `device`: `cpu`, `gpu` or else `plain`."""
    name = "plain" if in_transform() or _is_brief.get() else _TWINS.get(device.type, "plain")
    return _module(f"{package}.{name}")


@contextlib.contextmanager
def tensor_code_if_brief(seconds: float) -> Iterator[None]:
    """Use the tensor code in this thread, if a process has only so many `seconds` of sound."""
    token = _is_brief.set(seconds < _BRIEF_SECONDS)
    try:
        yield
    finally:
        _is_brief.reset(token)


def in_transform() -> bool:
    """Whether forward-mode autograd or a transform of `torch.func` is at work.

    These see through tensor code to any order, and would take a kernel's result for a constant.
    torch has no public way to ask.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd may be following any of these. A transform hides which it follows."""
    followed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return followed or in_transform()
