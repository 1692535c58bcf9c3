"""The arguments of HMM inference, checked and brought to one shape."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.errors import InputError, require

__all__: list[str] = []


class Chain(NamedTuple):
    """Log scores of sequences, in groups that share their transitions."""

    initial: Tensor
    """(groups, sequences, states): of starting in each state."""
    transition: Tensor
    """(groups, steps, states, states), with one step for all or one between each two frames."""
    emissions: Tensor
    """(groups, sequences, time, states): of each frame in each state."""
    final: Tensor
    """(groups, sequences, states): of ending in each state."""
    lengths: Tensor
    """(groups, sequences) frames."""


def as_chain(
    log_initial: Tensor,
    log_transition: Tensor,
    log_emissions: Tensor,
    lengths: Tensor | None,
    log_final: Tensor | None,
    *,
    apart: bool = False,
) -> tuple[Chain, tuple[int, ...]]:
    """The chain, and the batch shape of its results. `apart` gives each sequence its own group."""
    given = {"log_initial": log_initial, "log_transition": log_transition}
    given["log_emissions"] = log_emissions
    dtype = score_dtype(given if log_final is None else given | {"log_final": log_final})
    if log_emissions.ndim < 2 or 0 in log_emissions.shape[-2:]:
        raise _misshapen("log_emissions", log_emissions, "(..., time, states) with one of each")
    *leading, time, states = log_emissions.shape
    if log_final is None:
        log_final = log_emissions.new_zeros(states)
    for name, ends in (("log_initial", log_initial), ("log_final", log_final)):
        if ends.shape[-1:] != (states,):
            raise _misshapen(name, ends, f"(..., {states}), as log_emissions has {states} states")
    if log_transition.shape[-2:] != (states, states):
        raise _misshapen("log_transition", log_transition, f"(..., {states}, {states})")
    if log_transition.ndim <= log_emissions.ndim:
        log_transition = log_transition.unsqueeze(-3)
    elif log_transition.shape[-3] not in (1, time - 1):
        wanted = f"(..., {time - 1}, {states}, {states}) to give each step its own"
        raise _misshapen("log_transition", log_transition, wanted)
    elif log_transition.shape[-3] == 0:  # one frame, so no step is taken
        log_transition = log_transition.sum(-3, keepdim=True)
    lengths = as_lengths(lengths, time, log_emissions.device)

    shapes = {
        "log_initial": log_initial.shape[:-1],
        "log_transition": log_transition.shape[:-3],
        "log_final": log_final.shape[:-1],
        "lengths": lengths.shape,
    }
    batch = tuple(leading)
    for name, shape in shapes.items():
        if (wider := _broadcast(batch, tuple(shape))) is None:
            raise InputError(
                f"the batch dimensions {tuple(shape)} of {name} do not fit {batch}. Transitions "
                "for each step need one dimension more than log_emissions"
            )
        batch = wider

    # The trailing batch dimensions along which the transitions do not vary make up one group.
    own = (1,) * (len(batch) + 3 - log_transition.ndim) + tuple(log_transition.shape[:-3])
    split = len(batch)
    while split and not apart and own[split - 1] == 1:
        split -= 1
    grid = math.prod(batch[:split]), math.prod(batch[split:])
    matrices = log_transition.shape[-3:]
    transition = log_transition.to(dtype).expand(*batch[:split], *own[split:], *matrices)

    def spread(values: Tensor, *rest: int) -> Tensor:
        return values.expand((*batch, *rest)).reshape(*grid, *rest)

    chain = Chain(
        spread(log_initial.to(dtype), states),
        transition.reshape(grid[0], *matrices),
        spread(log_emissions.to(dtype), time, states),
        spread(log_final.to(dtype), states),
        spread(lengths),
    )
    return chain, batch


def score_dtype(scores: dict[str, Tensor]) -> torch.dtype:
    """The type to work in, at least float32, for named float tensors on one device."""
    for name, value in scores.items():
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"{name} must be a float tensor, not {kind}")
    if len({value.device for value in scores.values()}) > 1:
        places = ", ".join(f"{name} on {value.device}" for name, value in scores.items())
        raise InputError(f"the scores must be on one device, not {places}")
    dtypes = [value.dtype for value in scores.values()]
    return functools.reduce(torch.promote_types, dtypes, torch.float32)


def as_lengths(lengths: Tensor | None, time: int, device: torch.device) -> Tensor:
    """`lengths` as int64 on `device`; None is `time`."""
    if lengths is None:
        return torch.full((), time, device=device)
    lengths = torch.as_tensor(lengths, device=device)
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise InputError(f"lengths must be whole numbers, not {lengths.dtype}")
    return lengths.long()


def batch_lengths(lengths: Tensor | None, batch: int, time: int, device: torch.device) -> Tensor:
    """`as_lengths`, with one for each of a `batch`."""
    counts = as_lengths(lengths, time, device)
    fits = lengths is None or counts.shape == (batch,)
    require(fits, f"lengths must be ({batch},), not {tuple(counts.shape)}")
    return counts.expand(batch)


def check_lengths(lengths: Tensor, time: int) -> None:
    """Refuse lengths outside 1 to `time`. This waits for the device."""
    if lengths.numel():
        least, most = map(int, lengths.aminmax())
        worst = least if least < 1 else most
        require(1 <= worst <= time, f"lengths must be from 1 to {time}, not {worst}")


def _broadcast(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[int, ...] | None:
    # Not torch.broadcast_shapes, whose first call imports sympy.
    left, right = (1,) * (len(right) - len(left)) + left, (1,) * (len(left) - len(right)) + right
    pairs = list(zip(left, right, strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)


def _misshapen(name: str, value: Tensor, wanted: str) -> InputError:
    return InputError(f"{name} must be {wanted}, not {tuple(value.shape)}")
