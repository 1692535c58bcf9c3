"""Where each frame lies in its note: its age, its relative level, and attack or release."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

__all__: list[str] = []

_SUSTAIN_DB, _SILENT_DB = -6.0, -100.0
_BLEND_FRAMES = 20


class Phases(NamedTuple):
    """(batch, time) each."""

    level_db: Tensor
    """Against the note's peak."""
    release: Tensor
    """From 0 to 1. It starts to rise where `release_frames` would switch."""
    age: Tensor
    """In frames, from the first that sounds."""


def note_phases(level_db: Tensor, struck: Tensor, onsets: Tensor | None = None) -> Phases:
    """Of levels (batch, time), of instruments that are `struck` (batch,) or held.

    Each row is one note, and a new one begins wherever `onsets` (batch, time) is true.
    """
    frame = torch.arange(level_db.shape[1], device=level_db.device).expand_as(level_db)
    note = torch.zeros_like(frame)
    if onsets is not None:
        note = F.pad(onsets[:, 1:].bool().cumsum(1), (1, 0))

    def by_note(values: Tensor, reduce: str) -> Tensor:
        reduced = torch.zeros_like(values).scatter_reduce(
            1, note, values, reduce, include_self=False
        )
        return reduced.gather(1, note)

    def first(mask: Tensor) -> Tensor:
        return by_note(frame.where(mask, frame.shape[1]), "amin")

    relative_db = level_db - by_note(level_db, "amax")
    is_held = relative_db >= _SUSTAIN_DB
    halfway = (first(is_held) + by_note(frame * is_held, "amax")) // 2
    boundary = first(relative_db >= 0).where(struck[:, None], halfway)
    release = smoothstep((frame - boundary).to(level_db) / _BLEND_FRAMES)
    return Phases(relative_db, release, (frame - first(relative_db > _SILENT_DB)).clamp_min(0))


def smoothstep(x: Tensor) -> Tensor:
    """From 0 at 0 to 1 at 1, with no slope at either, and constant outside."""
    x = x.clamp(0, 1)
    return x.square() * (3 - 2 * x)
