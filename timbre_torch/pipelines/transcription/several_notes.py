"""Whether the notes found in a sound are several, or one that the finder has broken up.

One note may have others found in its attack, its decay and the room's noise. Vibrato may dip
15 dB, a player may scoop from a tone below, and a string may flip to a harmonic. Cutting such a
note would spoil it, so each sign of several notes asks for more than these give.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription.envelope import HOP_SECONDS

__all__: list[str] = []

REST_DB = 30  # a dip so deep is a rest, whatever else is known
SAME_PITCH_SEMITONES = 0.7
_UNNAMED_REST_DB, _NEW_ATTACK_DB, _REPEAT_DB = 20, 15, 5
_HARMONIC_SEMITONES = (0, 12, 19, 24, 28, 31, 36)
_MANY_STEPS, _MANY_REPEATS = 3, 7
_MIN_SECONDS, _MIN_SHARE_OF_LONGEST = 0.12, 0.3  # of a note that weighs as much as the others


def holds_several_notes(found: Sequence[NoteEvent], level_db: np.ndarray, is_named: bool) -> bool:
    """Whether `found` are parted by a rest, or are many, or are long notes of different pitch.

    `level_db` (time,) is from `levels_db`. A file that `is_named` with a pitch claims to be one
    note, so it takes a deeper rest or one more pitch.
    """
    rest_db = REST_DB if is_named else _UNNAMED_REST_DB
    audible = _clear(found, confidence=0.2, range_db=15)
    if any(dip_db(*pair, level_db) >= rest_db for pair in pairwise(audible)):
        return True

    pairs = list(pairwise(_clear(found, confidence=0.6, range_db=20)))
    dips = [dip_db(*pair, level_db) for pair in pairs]
    steps = [
        _is_step(*pair) or dip >= _NEW_ATTACK_DB for pair, dip in zip(pairs, dips, strict=True)
    ]
    if sum(steps) >= _MANY_STEPS or sum(dip >= _REPEAT_DB for dip in dips) >= _MANY_REPEATS:
        return True

    sure = _clear(found, confidence=0.7, range_db=12)
    longest = max((note.end - note.start for note in sure), default=0)
    least = max(_MIN_SECONDS, _MIN_SHARE_OF_LONGEST * longest)
    long = [note for note in sure if note.end - note.start >= least]
    return sum(_is_step(*pair) for pair in pairwise(long)) >= (2 if is_named else 1)


def dip_db(note: NoteEvent, later: NoteEvent, level_db: np.ndarray) -> float:
    """How far the level sinks between the peaks of two notes, under the lower peak."""
    between = level_db[peak_frame(note, level_db) : peak_frame(later, level_db) + 1]
    return float(min(between[0], between[-1]) - between.min())


def _clear(found: Sequence[NoteEvent], *, confidence: float, range_db: float) -> list[NoteEvent]:
    """The notes of at least this `confidence`, within `range_db` of the loudest."""
    least_db = max((note.level_db for note in found), default=0) - range_db
    return [note for note in found if note.confidence >= confidence and note.level_db >= least_db]


def _is_step(note: NoteEvent, other: NoteEvent) -> bool:
    """Whether neither pitch is the other, or a harmonic of it."""
    interval = abs(note.midi - other.midi)
    return all(abs(interval - each) >= SAME_PITCH_SEMITONES for each in _HARMONIC_SEMITONES)


def peak_frame(note: NoteEvent, level_db: np.ndarray) -> int:
    """Where in `level_db` the note is loudest."""
    first = min(round(note.start / HOP_SECONDS), len(level_db) - 1)
    stop = max(first + 1, round(note.end / HOP_SECONDS))
    return first + int(level_db[first:stop].argmax())
