"""The controls that drive the synthesis frame by frame, from a caller's curves."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_like, as_tensor
from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.models.synthesis import rng

__all__: list[str] = []

SILENT_F0_HZ = 4000.0  # stands in where there is no pitch, and has few partials to compute
_SILENT_DB = -200.0
_SUSTAIN_DB, _SOUNDING_DB = -6.0, -100.0  # against the note's peak
_RELEASE_BLEND_FRAMES = 20
_DRIFT_KNOT_FRAMES = 28  # which keeps the drift under about 3 Hz
_DRIFT_RMS = (26 / 35) ** 0.5  # of smooth steps between standard normal knots


class Controls(NamedTuple):
    """What decides the spectrum of each frame: (batch, time) each."""

    f0_hz: Tensor
    level_db: Tensor
    """Against the note's peak."""
    release: Tensor
    """From 0 in the attack to 1 in the release."""
    age_seconds: Tensor
    """Since the note's first frame that sounds."""
    dynamic: Tensor


def as_curves(
    f0_hz: ArrayLike, level_db: ArrayLike, onsets: ArrayLike | None, like: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The arguments of `render` as tensors of one shape, (batch, time) or (time,)."""
    f0_hz, level_db = as_like("f0_hz", f0_hz, like), as_like("level_db", level_db, like)
    onsets = None if onsets is None else as_tensor("onsets", onsets, like.device)
    shapes = [tuple(curve.shape) for curve in (f0_hz, level_db, onsets) if curve is not None]
    fits = f0_hz.ndim in (1, 2) and f0_hz.numel() and len(set(shapes)) == 1
    require(fits, f"f0_hz, level_db and onsets must all be (batch, time) or (time,), not {shapes}")
    return f0_hz, level_db, onsets


def broadcast_rows(name: str, values: ArrayLike | float, like: Tensor) -> Tensor:
    """`values` for all, for each row or for each frame, shaped as `like`."""
    values = as_like(name, values, like)
    shape = tuple(values.shape)
    fault = f"{name} must be one number or fit the shape {tuple(like.shape)}, not {shape}"
    require(shape in ((1,), like.shape[: values.ndim]), fault)
    is_by_row = values.ndim == 1 and like.ndim == 2
    return (values[:, None] if is_by_row else values).expand_as(like)


def frame_controls(
    f0_hz: Tensor,
    level_db: Tensor,
    dynamic: Tensor,
    gain_db: Tensor,
    onsets: Tensor | None,
    lengths: ArrayLike | None,
    struck: Tensor,
) -> tuple[Controls, Tensor]:
    """Finite controls, and the amplitude (batch, time), from the curves that `render` takes."""
    given_shape = f0_hz.shape
    f0_hz, level_db, dynamic, gain_db = torch.atleast_2d(f0_hz, level_db, dynamic, gain_db)
    onsets = None if onsets is None else torch.atleast_2d(onsets)
    valid = length_mask(row_lengths(lengths, f0_hz, given_shape), f0_hz.shape[1])
    sounding = valid & f0_hz.isfinite() & (f0_hz > 0) & (level_db > _SILENT_DB)
    f0_hz, level_db = f0_hz.where(sounding, SILENT_F0_HZ), level_db.where(sounding, _SILENT_DB)
    relative_db, release, age = note_phases(level_db, struck, onsets)
    controls = Controls(f0_hz, relative_db, release, age.to(f0_hz) * HOP_SECONDS, dynamic)
    return controls, 10 ** ((level_db + gain_db.where(sounding, -torch.inf)) / 20)


def note_phases(
    level_db: Tensor, struck: Tensor, onsets: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's level against its note's peak, its share of release, and its age in frames.

    Each row of `level_db` (batch, time) is one note, and a new one begins wherever `onsets` is
    true. The release starts at the peak if the instrument is `struck` (batch,), and otherwise
    halfway through the sustain, as in `release_frames`.
    """
    frame = torch.arange(level_db.shape[1], device=level_db.device).expand_as(level_db)
    note = torch.zeros_like(frame)
    if onsets is not None:
        note = F.pad(onsets[:, 1:].bool().cumsum(1), (1, 0))

    def by_note(values: Tensor, reduce: str) -> Tensor:
        zeros = torch.zeros_like(values)
        return zeros.scatter_reduce(1, note, values, reduce, include_self=False).gather(1, note)

    def first(mask: Tensor) -> Tensor:
        return by_note(frame.where(mask, frame.shape[1]), "amin")

    relative_db = level_db - by_note(level_db, "amax")
    is_sustain = relative_db >= _SUSTAIN_DB
    halfway = (first(is_sustain) + by_note(frame * is_sustain, "amax")) // 2
    release_start = first(relative_db >= 0).where(struck[:, None], halfway)
    release = smoothstep((frame - release_start).to(level_db) / _RELEASE_BLEND_FRAMES)
    return relative_db, release, (frame - first(relative_db > _SOUNDING_DB)).clamp_min(0)


def drift_curves(seeds: Tensor, stream: int, first: int, frames: int, count: int) -> Tensor:
    """`count` curves of slow noise (batch, frames, count) of RMS 1, from frame `first` on.

    Those of one seed (batch,) in different `stream`s are independent.
    """
    device = seeds.device
    lowest, highest = first // _DRIFT_KNOT_FRAMES, (first + frames) // _DRIFT_KNOT_FRAMES + 1
    knot = torch.arange(lowest, highest + 1, device=device)[:, None]
    values = rng.normal(seeds[:, None, None], stream, knot, torch.arange(count, device=device))
    frame = torch.arange(first, first + frames, device=device)
    before = frame // _DRIFT_KNOT_FRAMES - lowest
    share = smoothstep((frame % _DRIFT_KNOT_FRAMES).to(values) / _DRIFT_KNOT_FRAMES)[:, None]
    return torch.lerp(values[:, before], values[:, before + 1], share) / _DRIFT_RMS


def smoothstep(x: Tensor) -> Tensor:
    """From 0 at 0 to 1 at 1, with no slope at either, and constant outside."""
    x = x.clamp(0, 1)
    return x.square() * (3 - 2 * x)
