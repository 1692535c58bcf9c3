"""Mending the brief errors of the octave that break a slide."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_LEAP_CENTS, _NOTE_CENTS = 300, 100
_LONGEST_FRAMES, _GAP_FRAMES = 0.4 * FRAME_RATE, 5


def runs_of(cents: np.ndarray) -> list[np.ndarray]:
    """The frames of each stretch of a pitch curve (time,) that has no gap and no leap."""
    breaks = 1 + np.flatnonzero(~(abs(np.diff(cents)) < _LEAP_CENTS))
    return [run for run in np.split(np.arange(len(cents)), breaks) if np.isfinite(cents[run]).any()]


def without_octave_errors(cents: np.ndarray, notes: Sequence[NoteEvent]) -> np.ndarray:
    """`cents` (time,), with each brief leap of an octave undone that is none of the `notes`."""
    cents, runs = cents.copy(), runs_of(cents)
    starts, ends, midi = np.array([note[:3] for note in notes]).reshape(-1, 3).T
    for earlier, run in pairwise(runs):
        leap = cents[run[0]] - cents[earlier[-1]]
        is_brief = len(run) <= _LONGEST_FRAMES and run[0] - earlier[-1] <= _GAP_FRAMES
        if is_brief and abs(abs(leap) - 1200) < _LEAP_CENTS / 2:
            overlaps = (starts < run[-1] / FRAME_RATE) & (ends > run[0] / FRAME_RATE)
            if not (abs(100 * midi[overlaps] - np.median(cents[run])) < _NOTE_CENTS).any():
                cents[run] -= 1200 * np.sign(leap)
    return cents
