"""The arguments of segmental inference, checked and brought to one shape."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, shape_error
from timbre_torch.errors import require
from timbre_torch.inference.hmm.chain import as_lengths, as_scores

__all__: list[str] = []


class Lattice(NamedTuple):
    """The log scores of all segmentations of a batch."""

    initial: Tensor
    """(batch, states): of the first segment's state."""
    transition: Tensor
    """(batch, states, states): from row to column."""
    duration: Tensor
    """(batch, states, durations): of a segment's lasting so long."""
    last: Tensor
    """(batch, states, durations): in place of `duration` for a sequence's last segment."""
    emissions: Tensor
    """(batch, time, states): of each frame in each state."""
    segments: Tensor
    """(batch, time, states, durations) by last frame; or with no durations, for no such scores."""
    lengths: Tensor
    """(batch,) frames."""


def as_lattice(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_duration: ArrayLike,
    log_emissions: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    *,
    durations: Sequence[int] | None = None,
    log_segments: ArrayLike | None = None,
    log_final: ArrayLike | None = None,
    log_last_duration: ArrayLike | None = None,
) -> tuple[Lattice, list[int]]:
    """The lattice, and its durations in frames."""
    named = {
        "log_initial": log_initial,
        "log_transition": log_transition,
        "log_duration": log_duration,
        "log_emissions": log_emissions,
        "log_segments": log_segments,
        "log_final": log_final,
        "log_last_duration": log_last_duration,
    }
    given = as_scores({name: value for name, value in named.items() if value is not None})
    by_frame = "log_segments" if log_emissions is None else "log_emissions"
    require(by_frame in given, "give log_emissions, log_segments or both")
    frames, table = given[by_frame], given["log_duration"]
    if frames.ndim != 3 + (log_emissions is None) or not frames.shape[1]:
        axes = "states, durations" if log_emissions is None else "states"
        raise shape_error(by_frame, frames, f"(batch, time, {axes}) with at least one frame")
    if table.ndim < 2 or 0 in table.shape[-2:]:
        raise shape_error("log_duration", table, "(states, durations)")
    batch, time = frames.shape[:2]
    states, count = table.shape[-2:]

    def spread(name: str, *shape: int, optional_batch: bool = True) -> Tensor:
        value = given[name]
        if value.shape != (batch, *shape) and not (optional_batch and value.shape == shape):
            wanted = f"{shape} or " if optional_batch else ""
            fitting = f"{by_frame} {tuple(frames.shape)} and log_duration {tuple(table.shape)}"
            raise shape_error(name, value, f"{wanted}{(batch, *shape)} to fit {fitting}")
        return value.expand(batch, *shape)

    duration = spread("log_duration", states, count)
    last = duration if log_last_duration is None else spread("log_last_duration", states, count)
    last = last + (0 if log_final is None else spread("log_final", states)[..., None])
    emissions = duration.new_zeros(batch, time, states)
    if log_emissions is not None:
        emissions = spread("log_emissions", time, states, optional_batch=False)
    segments = duration.new_zeros(batch, time, states, 0)
    if log_segments is not None:
        segments = spread("log_segments", time, states, count, optional_batch=False)
    counts = as_lengths(lengths, time, frames.device)
    if lengths is not None and counts.shape != (batch,):
        raise shape_error("lengths", counts, f"({batch},)")
    chain = spread("log_initial", states), spread("log_transition", states, states)
    lattice = Lattice(*chain, duration, last, emissions, segments, counts.expand(batch))
    return lattice, check_durations(range(1, count + 1) if durations is None else durations, count)


def check_durations(durations: Sequence[int] | Tensor, count: int) -> list[int]:
    """`durations` as a list, if they are `count` rising whole numbers."""
    values = durations.tolist() if isinstance(durations, Tensor) else list(durations)
    rising = all(int(b) == b > a for a, b in zip([0, *values][:-1], values, strict=True))
    wanted = f"{count or 'some'} rising numbers of frames, from 1 up"
    require(rising and len(values) == count > 0, f"durations must be {wanted}")
    return [int(value) for value in values]


def valid_frames(lattice: Lattice) -> Tensor:
    """(batch, time): false in padding."""
    time = torch.arange(lattice.emissions.shape[1], device=lattice.lengths.device)
    return time < lattice.lengths[:, None]
