"""The one record of a note in time: found in a recording, listed in a table, or to be played."""

import math
from typing import NamedTuple

__all__ = ["NoteEvent"]


class NoteEvent(NamedTuple):
    """A note of a recording or of a tune.

    >>> import torch
    >>> from timbre_torch.pipelines import find_notes
    >>> (note,) = find_notes(torch.sin(2 * torch.pi * 445 * torch.arange(8000) / 16000), 16000)
    >>> round(note.midi, 1), round(note.level_db)
    (69.2, -3)
    """

    start: float
    """Seconds from the start of the recording. A sung note starts with its vowel."""
    end: float
    """Seconds. From `find_notes`, it is no later than the next note's start."""
    midi: float
    """The pitch as it was played, in no particular tuning: 69.2 is 20 cents above A4 at 440 Hz."""
    level_db: float = math.nan
    """The RMS of its loudest 20 ms, against full scale; NaN if it was not measured."""
    confidence: float = 1.0
    """From 0 to 1: how sure the onset and the pitch are, and that this is a solo melody."""
