"""The arguments of HMM inference, checked and brought to one shape."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_integers,
    device_of,
    float_dtype_of,
    shape_error,
)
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
    log_initial: Any,
    log_transition: Any,
    log_emissions: Any,
    lengths: Any,
    log_final: Any,
    *,
    apart: bool = False,
) -> tuple[Chain, tuple[int, ...]]:
    """The chain, and the batch shape of its results. `apart` gives each sequence its own group."""
    given = {"log_initial": log_initial, "log_transition": log_transition}
    given["log_emissions"] = log_emissions
    if log_final is not None:
        given["log_final"] = log_final
    given = as_scores(given)
    log_initial, log_transition = given["log_initial"], given["log_transition"]
    log_emissions, log_final = given["log_emissions"], given.get("log_final")
    if log_emissions.ndim < 2 or 0 in log_emissions.shape[-2:]:
        raise shape_error("log_emissions", log_emissions, "(..., time, states) with one of each")
    *leading, time, states = log_emissions.shape
    if log_final is None:
        log_final = log_emissions.new_zeros(states)
    for name, ends in (("log_initial", log_initial), ("log_final", log_final)):
        if ends.shape[-1:] != (states,):
            wanted = f"(..., {states}), as log_emissions is {tuple(log_emissions.shape)}"
            raise shape_error(name, ends, wanted)
    if log_transition.shape[-2:] != (states, states):
        wanted = f"(..., {states}, {states}), as log_emissions is {tuple(log_emissions.shape)}"
        raise shape_error("log_transition", log_transition, wanted)
    if log_transition.ndim <= log_emissions.ndim:
        log_transition = log_transition.unsqueeze(-3)
    elif log_transition.shape[-3] not in (1, time - 1):
        wanted = f"(..., {time - 1}, {states}, {states}) to give each step its own"
        raise shape_error("log_transition", log_transition, wanted)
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
        if (wider := _broadcast(batch, tuple(shape)) if shape else batch) is None:
            found = ", ".join(f"{key} {tuple(value.shape)}" for key, value in given.items())
            raise InputError(
                f"the batch dimensions {tuple(shape)} of {name} do not fit {batch}, in {found}. "
                "Transitions for each step need one dimension more than log_emissions"
            )
        batch = wider

    # The trailing batch dimensions along which the transitions do not vary make up one group.
    own = (1,) * (len(batch) + 3 - log_transition.ndim) + tuple(log_transition.shape[:-3])
    split = len(batch)
    while split and not apart and own[split - 1] == 1:
        split -= 1
    grid = math.prod(batch[:split]), math.prod(batch[split:])
    matrices = log_transition.shape[-3:]

    def spread(values: Tensor, *rest: int) -> Tensor:
        if values.ndim == len(rest):  # each call of torch's counts, where sequences are short
            return values.expand((*grid, *rest))
        if values.shape != (*batch, *rest):
            values = values.expand((*batch, *rest))
        return values.reshape((*grid, *rest))

    if split:
        log_transition = log_transition.expand(*batch[:split], *own[split:], *matrices)

    chain = Chain(
        spread(log_initial, states),
        log_transition.reshape(grid[0], *matrices),
        spread(log_emissions, time, states),
        spread(log_final, states),
        spread(lengths),
    )
    return chain, batch


def valid_frames(chain: Chain) -> Tensor:
    """(groups, sequences, time, 1): false in padding."""
    time = torch.arange(chain.emissions.shape[2], device=chain.lengths.device)
    return (time < chain.lengths[..., None])[..., None]


def as_scores(scores: dict[str, Any]) -> dict[str, Tensor]:
    """Named tensors or arrays, as tensors of one type, at least float32, on one device."""
    placed = {name: value.device for name, value in scores.items() if isinstance(value, Tensor)}
    device = device_of(*scores.values())
    if any(other != device for other in placed.values()):
        places = ", ".join(f"{name} on {place}" for name, place in placed.items())
        raise InputError(f"the scores must be on one device, not {places}")
    floats = float_dtype_of(*scores.values())
    tensors = {
        name: as_floats(name, value, None if name in placed else device, floats)
        for name, value in scores.items()
    }
    if any(value.dtype == torch.float64 for value in tensors.values()):
        return {name: value.double() for name, value in tensors.items()}
    return tensors


def as_lengths(lengths: ArrayLike | None, time: int, device: torch.device) -> Tensor:
    """`lengths` as int64 on `device`; None is `time`."""
    if lengths is None:
        return torch.full((), time, device=device)
    return as_integers("lengths", lengths, device)


def check_lengths(lengths: Tensor, time: int) -> None:
    """Refuse lengths outside 1 to `time`. This waits for the device."""
    if lengths.numel():
        extremes = torch.func.debug_unwrap(lengths).aminmax()  # under vmap, of all the calls
        least, most = extremes.min.item(), extremes.max.item()
        worst = least if least < 1 else most
        require(1 <= worst <= time, f"lengths must be from 1 to {time}, not {worst}")


def _broadcast(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[int, ...] | None:
    # Not torch.broadcast_shapes, whose first call imports sympy.
    left, right = (1,) * (len(right) - len(left)) + left, (1,) * (len(left) - len(right)) + right
    pairs = list(zip(left, right, strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)
