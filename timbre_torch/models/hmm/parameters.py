"""Setting an HMM's parameters, and its tables of probabilities with their topology and zeros."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.arguments import as_count, as_floats, as_labels, as_like, as_tensor, shape_error
from timbre_torch.errors import require, require_choice
from timbre_torch.inference.logspace import accumulation_dtype

__all__: list[str] = []

Topology = Literal["ergodic", "left-to-right"]
Statistics = dict[str, Tensor]
"""Sums over sequences, so those of several batches or processes simply add up."""

MIN_MASS = 1e-6  # frames; a distribution with fewer keeps its parameters
HALF_DTYPES = torch.float16, torch.bfloat16
# Stands in a parameter for log(0). Its exp is 0 too, but weight decay would turn -inf to NaN.
# EM writes it too, for what it never counted. So any -inf is a user's, and stays.
_LOG_ZERO = -1000.0


@torch.no_grad()
def update(parameter: Tensor, value: Tensor, seen: Tensor | None = None) -> None:
    """Set `parameter` in the rows that data were `seen` for, unless it is frozen."""
    if parameter.requires_grad:
        value = value.to(parameter)
        if seen is not None:
            value = value.where(seen.view(*seen.shape, *[1] * (value.ndim - seen.ndim)), parameter)
        parameter.copy_(value)


def as_value(name: str, value: Any, like: Tensor) -> Tensor:
    """A user's finite `value`, in the shape and type of `like`. Dimensions of one may be absent."""
    value = as_like(name, value, like)
    if value.squeeze().shape != like.squeeze().shape:
        raise shape_error(name, value, str(tuple(like.shape)))
    require(value.isfinite().all(), f"{name} holds NaN or infinite values")
    return value.reshape(like.shape)


def read_statistic(statistics: Statistics, name: str, like: Tensor) -> Tensor:
    """The entry `name`, which must have the shape of `like`, in a wide type on its device."""
    require(name in statistics, f"the statistics have no '{name}'")
    value = as_floats(name, statistics[name], floats=accumulation_dtype(like.device))
    if value.shape != like.shape:
        raise shape_error(name, value, str(tuple(like.shape)))
    return value.to(like.device, accumulation_dtype(like.device))


def as_seed(seed: int) -> int:
    """A seed of any integer type, as an int."""
    return as_count("seed", seed, -(2**63))


def cpu_generator(seed: int) -> torch.Generator:
    """A generator on the CPU, so that a seed means the same for every device."""
    return torch.Generator().manual_seed(as_seed(seed))


def random_logits(*shape: int, seed: int) -> Tensor:
    """The logs of weights from 0.5 to 1.5, which break the symmetry among states."""
    return (0.5 + torch.rand(shape, generator=cpu_generator(seed))).log()


def white_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal values in the shape, type and place of `like`."""
    device = like.device if generator is None else generator.device
    return torch.randn(like.shape, generator=generator, device=device, dtype=like.dtype).to(like)


def as_smoothing(smoothing: float) -> float:
    """A pseudo-count, as a float."""
    require(smoothing >= 0, f"smoothing must not be negative, not {smoothing}")
    return float(smoothing)


def statistics_under(statistics: Statistics, prefix: str) -> Statistics:
    """The entries under `prefix`, without it."""
    names = [name for name in statistics if name.startswith(prefix)]
    return {name.removeprefix(prefix): statistics[name] for name in names}


def at_least_float32(values: Tensor) -> Tensor:
    """Floats in at least float32, since torch has no linear algebra in half precision."""
    return values.float() if values.dtype in HALF_DTYPES else values


@contextlib.contextmanager
def in_float32(model: nn.Module) -> Iterator[None]:
    """Hold half-precision parameters in float32 meanwhile: rounding would undo EM's small gains."""
    tensors = *model.parameters(), *model.buffers()
    halves = [(tensor, tensor.dtype) for tensor in tensors if tensor.dtype in HALF_DTYPES]
    for tensor, _ in halves:
        tensor.data = tensor.data.float()
    try:
        yield
    finally:
        for tensor, dtype in halves:
            tensor.data = tensor.data.to(dtype)


def copy_model(model: nn.Module) -> Any:
    """A deep copy. It shares the attributes that cannot be copied, such as a result or a file."""
    with contextlib.suppress(Exception):  # a user's object may refuse in any way
        return copy.deepcopy(model)
    modules, shared = {id(module): module for module in model.modules()}, {}
    for module in modules.values():
        attributes = [value for name, value in vars(module).items() if name != "_buffers"]
        for value in (*attributes, *module.buffers(recurse=False)):
            try:
                copy.deepcopy(value, dict(modules))  # which stops at the modules
            except Exception:
                shared[id(value)] = value
    return copy.deepcopy(model, shared)


def no_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """A context without autocast, whose half precision is too coarse for log-likelihoods."""
    if like.is_meta or not torch.is_autocast_enabled(like.device.type):
        return contextlib.nullcontext()
    return torch.autocast(like.device.type, enabled=False)


def allowed_moves(topology: Topology | Tensor, size: int, max_skip: int) -> Tensor:
    """The mask (size, size) of the moves that a named or given `topology` allows."""
    max_skip = as_count("max_skip", max_skip, 0)
    every = torch.ones(size, size, dtype=torch.bool)
    if isinstance(topology, str):
        named = {"ergodic": every, "left-to-right": every.triu().tril(1 + max_skip)}
        require_choice("topology", topology, named)
        return named[topology]
    mask = as_tensor("topology", topology).to("cpu", torch.bool, copy=True)
    require(mask.shape == every.shape, f"topology must be {size} x {size}, not {tuple(mask.shape)}")
    return mask


def state_mask(name: str, states: list[int] | None, size: int) -> Tensor:
    """The mask (size,) of the `states` that the option `name` lists; None is all."""
    if states is None:
        return torch.ones(size, dtype=torch.bool)
    numbers = as_labels(name, states).cpu()
    in_range = numbers.numel() and ((-size <= numbers) & (numbers < size)).all()
    require(in_range, f"{name} must list some of the {size} states, not {states}")
    return torch.isin(torch.arange(size), numbers % size)


def finite_log(values: Tensor) -> Tensor:
    """The logarithms of `values` as a parameter holds them."""
    return values.log().masked_fill(values == 0, _LOG_ZERO)


def is_log_zero(logarithms: Tensor) -> Tensor:
    """Where `finite_log` was given a zero."""
    return logarithms == _LOG_ZERO


class ProbabilityTable(NamedTuple):
    """Distributions over the last dimension of a parameter."""

    logits: Tensor
    allowed: Tensor | None
    """False for the entries that are impossible whatever their logits. It broadcasts."""
    smoothing: float = 0.0
    """What EM adds to the count of each possible entry."""

    def log_probabilities(self) -> Tensor:
        """The normalised logits; -inf for what is impossible."""
        allowed = self.allowed
        if not self.smoothing:
            counted = ~is_log_zero(self.logits)
            allowed = counted if allowed is None else allowed & counted
        if allowed is None:
            return self.logits.log_softmax(-1)
        # The lowest finite number has no weight either, and leaves no NaN if a row allows nothing.
        lowest = torch.finfo(self.logits.dtype).min
        return self.logits.where(allowed, lowest).log_softmax(-1).where(allowed, -torch.inf)

    def possible(self) -> Tensor:
        """The entries that training may give a probability."""
        possible = self.logits != -torch.inf
        return possible if self.allowed is None else possible & self.allowed

    def assign(self, logits: Tensor) -> None:
        """Set the possible entries, unless the table is frozen."""
        update(self.logits, logits, self.possible())

    def update(self, counts: Tensor) -> None:
        """EM's M-step: set each row that has any smoothed `counts` to their proportions."""
        possible = self.possible()
        counts = (counts + self.smoothing) * possible
        total = counts.sum(-1, keepdim=True)
        update(self.logits, finite_log(counts / total), possible & (total > 0))

    def log_prior(self) -> Tensor:
        """The log prior under which EM adds `smoothing` to every count."""
        return self.smoothing * self.log_probabilities().nan_to_num(neginf=0).sum()

    def num_free(self) -> int:
        """How many numbers training chooses: one less in each row than are possible."""
        if not self.logits.requires_grad:
            return 0
        return int((self.possible().sum(-1) - 1).clamp_min(0).sum())


class ExactZerosModule(nn.Module):
    """A module whose parameters of logarithms can hold exact zeros.

    The zeros of the parameter `name` are the buffer `name_zeros`, which exists only while there
    are some. So a `state_dict` with or without it loads into any module of the same shape.
    """

    def _table(
        self, name: str, allowed: Tensor | None = None, smoothing: float = 0.0
    ) -> ProbabilityTable:
        """The parameter `name`, within what is `allowed` and without its zeros."""
        if (zeros := self._zeros(name)) is not None:
            allowed = ~zeros if allowed is None else allowed & ~zeros
        return ProbabilityTable(getattr(self, name), allowed, smoothing)

    def _zeros(self, name: str) -> Tensor | None:
        return self._buffers.get(name + "_zeros")

    def _set_probabilities(self, name: str, argument: str, probabilities: Tensor | None) -> None:
        """Set the parameter `name` from the rows of a user's `argument`, if that is given."""
        if probabilities is not None:
            values = as_value(argument, probabilities, getattr(self, name))
            are_probabilities = (values >= 0).all() and ((values.sum(-1) - 1).abs() < 1e-3).all()
            require(are_probabilities, f"{argument} must be probabilities whose rows sum to 1")
            self._set_logarithms(name, values)

    @torch.no_grad()
    def _set_logarithms(self, name: str, values: Tensor) -> None:
        zeros = values == 0
        getattr(self, name).copy_(finite_log(values))
        self._buffers.pop(name + "_zeros", None)
        if zeros.any():
            self.register_buffer(name + "_zeros", zeros)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        for name, parameter in self.named_parameters(recurse=False):
            zeros = name + "_zeros"
            if prefix + zeros in state_dict and self._zeros(name) is None:
                self.register_buffer(zeros, torch.zeros_like(parameter, dtype=torch.bool))
            elif prefix + zeros not in state_dict and prefix + name in state_dict:
                self._buffers.pop(zeros, None)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
