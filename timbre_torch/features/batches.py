"""Padded batches: masks and lengths, and the checks on waveforms and on results of analysis."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_integers,
    as_labels,
    as_like,
    as_rate,
    as_tensor,
    device_of,
    require_shapes,
    shape_error,
)
from timbre_torch.audio.resampling import resample_last_dim
from timbre_torch.audio.stft import Framing, hop_samples
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features import safe_math

__all__: list[str] = []

Record = TypeVar("Record", bound=tuple)

_BOOLEAN_FIELDS = ("audible", "release")


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """(batch, size) booleans that are true before each of `lengths` (batch,)."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def row_lengths(lengths: ArrayLike | None, batch: Tensor, given: Sequence[int] = ()) -> Tensor:
    """The int64 length (batch,) of each row of `batch` (batch, time, ...), on its device.

    An error names the shape in which the batch was `given`, if that was another.
    """
    count, size = batch.shape[:2]
    if lengths is None:
        return torch.full((count,), size, device=batch.device)
    lengths = as_labels("lengths", lengths, batch.device)
    if lengths.shape not in ((), (count,)):
        raise shape_error("lengths", lengths, f"({count},) to fit {tuple(given or batch.shape)}")
    return lengths.expand(count).contiguous()


def check_batch(waveform: ArrayLike, lengths: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """`as_waveform`, always with a batch, and its lengths on its device."""
    waveform = as_waveform(waveform, lengths)
    batch, size = torch.atleast_2d(waveform), waveform.shape[-1]
    counts = row_lengths(lengths, batch, waveform.shape)
    fitting = lengths is None or ((counts >= 1) & (counts <= size)).all()
    require(fitting, f"lengths must be from 1 to {size} for a waveform {tuple(waveform.shape)}")
    return batch, counts


def as_batch(waveform: ArrayLike, lengths: ArrayLike | None) -> tuple[Tensor, Tensor]:
    """`check_batch`, with zeros as padding and finite samples."""
    batch, counts = check_batch(waveform, lengths)
    if lengths is not None and (counts < batch.shape[1]).any():
        batch = batch.where(length_mask(counts, batch.shape[1]), 0)
    require(batch.sum().isfinite(), "waveform holds NaN or infinite samples")
    return batch, counts


def resample_batch(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None, rate: int
) -> tuple[Tensor, Tensor]:
    """`as_batch`, at another `rate`."""
    batch, lengths = as_batch(waveform, lengths)
    sample_rate = as_rate(sample_rate)
    if rate == sample_rate:
        return batch, lengths
    batch = resample_last_dim(batch, sample_rate, rate)
    return as_batch(batch, (lengths * rate - 1) // sample_rate + 1)


def frame_batch(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None, hop_seconds: float
) -> Framing:
    """`as_batch`, with a frame every `hop_seconds`."""
    return Framing(*as_batch(waveform, lengths), hop_samples(hop_seconds, sample_rate))


def require_time_last(name: str, curve: Tensor) -> None:
    """Refuse what is not (..., time), such as a column, which would pass for one-frame curves."""
    is_column = curve.ndim > 1 and curve.shape[-2] > curve.shape[-1] == 1
    if curve.ndim == 0 or curve.shape[-1] == 0 or is_column:
        raise shape_error(name, curve, "(..., time), with its frames last")


def match_batching(waveform: Tensor, result: Record) -> Record:
    """The named tuple `result`, without its batch dimension if `waveform` has none."""
    fields: Any = (field[0] if isinstance(field, Tensor) else field for field in result)
    return type(result)(*fields) if waveform.ndim == 1 else result


def normalise_peak(batch: Tensor) -> Tensor:
    """Each waveform (batch, samples) with a peak of 1. Silence stays silent."""
    return safe_math.divide(batch, batch.abs().amax(1, keepdim=True).clamp_min(1e-30))


def as_record(record: Record, shapes: dict[str, str], like: Tensor | None = None) -> Record:
    """A named tuple whose fields are tensors on one device, of the `shapes` for `require_shapes`.

    The shapes leave out the batch, which all fields have or all lack. Floats get the type and
    device of `like`, if that is given.
    """
    given: Any = record
    device = device_of(like, *record)
    fields = {name: _as_field(name, getattr(given, name), device, like) for name in shapes}
    first, first_shape = next(iter(shapes.items()))
    if fields[first].ndim != len(first_shape.split()):
        shapes = {name: f"batch {shape}" for name, shape in shapes.items()}
    require_shapes(**{name: (fields[name], shape) for name, shape in shapes.items()})
    return given._replace(**fields)


def as_batched_record(record: Record, shapes: dict[str, str], like: Tensor | None) -> Record:
    """`as_record`, where one sound is a batch of one. It must have `lengths`."""
    checked: Any = as_record(record, shapes, like)
    return checked if checked.lengths.ndim else checked._make(field[None] for field in checked)


def _as_field(name: str, value: Any, device: torch.device | None, like: Tensor | None) -> Tensor:
    if name == "lengths":
        return as_integers(name, value, device)
    if name in _BOOLEAN_FIELDS:
        return as_tensor(name, value, device).bool()
    return as_floats(name, value, device) if like is None else as_like(name, value, like)
