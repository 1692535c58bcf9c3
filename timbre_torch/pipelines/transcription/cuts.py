"""From the notes that are found in a file to whether it is cut, and where."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription.decoding import Transcription
from timbre_torch.pipelines.transcription.envelope import (
    HOP_SECONDS,
    is_one_steady_sound,
    levels_db,
)
from timbre_torch.pipelines.transcription.finding import transcribe
from timbre_torch.pipelines.transcription.several_notes import (
    REST_DB,
    SAME_PITCH_SEMITONES,
    dip_db,
    holds_several_notes,
    peak_frame,
)

__all__: list[str] = []

_MIN_SECONDS, _MIN_CONFIDENCE = 0.1, 0.5  # of a note to train on
_LONG_SECONDS, _MIN_CONFIDENCE_ALONE = 0.5, 0.05  # of one between two rests
_MIN_REST_SECONDS = 0.05
_MAX_GAP_SECONDS = 0.5  # within a phrase
_MAIN_PITCH_SHARE = 0.75
_MAX_LEAD_SECONDS, _MAX_TAIL_SECONDS = 0.3, 30.0  # that a cut takes of the rests around its note
_FLOOR_MARGIN_DB, _NEW_SOUND_DB, _DECAY_RANGE_DB = 3, 10, 60


class Cut(NamedTuple):
    """A note's stretch of its file in seconds, its pitch, and why it is unfit, if it is."""

    start: float
    end: float
    midi: float
    fault: str


def find_cuts(waveform: Tensor, sample_rate: int, *, is_named: bool) -> tuple[list[Cut], str]:
    """The cuts of `waveform` (samples,), or none if it is one note; and any warning of the finder.

    A sound that `is_named` with a pitch claims to be one note, and takes more to be cut.
    """
    samples = waveform.detach().cpu()
    level_db = levels_db(samples, sample_rate)
    is_steady = is_one_steady_sound(samples, sample_rate, level_db)
    # This spares most of a library the finder. A steady sound with no named pitch may be a chord.
    if is_steady and is_named:
        return [], ""
    (found,) = transcribe(waveform, sample_rate)
    return [] if is_steady else cuts_of(found, level_db, is_named=is_named), found.warning or ""


def cuts_of(found: Transcription, level_db: np.ndarray, *, is_named: bool) -> list[Cut]:
    """The cuts of a sound that is not steady, or none if its `found` notes are really one."""
    judged = found.notes
    if found.warning and not is_named:
        # The warning has lowered every confidence, but the file holds no fewer sounds for that.
        judged = [note._replace(confidence=1) for note in found.notes]
    is_several = holds_several_notes(judged, level_db, is_named)
    return place_cuts(found.notes, level_db) if is_several else []


def place_cuts(found: Sequence[NoteEvent], level_db: np.ndarray) -> list[Cut]:
    """Each note with its attack and its decay, where rests leave room for them.

    `level_db` (time,) is that of the whole file, from `levels_db`.
    """
    notes: list[NoteEvent] = []
    starts, faults = [], []
    for phrase in _phrases(found, level_db):
        own = _rejoined(phrase, level_db)
        # The rest before a phrase may lie within the last note, which the finder has held too long.
        rest_start = peak_frame(notes[-1], level_db) + 1 if notes else 0
        for note in own:
            starts.append(_attack_start(level_db, rest_start, _frame(note.start)))
            faults.append(_fault(note, is_alone=len(own) == 1))
            rest_start = _frame(note.end)
        notes += own
    limits = [*starts[1:], len(level_db)]
    ends = [_decay_end(level_db, *each) for each in zip(notes, limits, strict=True)]
    rows = zip(starts, ends, notes, faults, strict=True)
    return [
        Cut(_seconds(start), _seconds(end), note.midi, fault) for start, end, note, fault in rows
    ]


def _phrases(found: Sequence[NoteEvent], level_db: np.ndarray) -> list[list[NoteEvent]]:
    """The notes between one rest and the next."""
    phrases = [[found[0]]]
    for previous, note in pairwise(found):
        is_far = note.start - previous.end > _MAX_GAP_SECONDS
        if is_far or dip_db(previous, note, level_db) >= REST_DB:
            phrases.append([])
        phrases[-1].append(note)
    return phrases


def _rejoined(phrase: list[NoteEvent], level_db: np.ndarray) -> list[NoteEvent]:
    """One note, if `phrase` is one that the finder has broken up; otherwise its notes."""

    def weight(note: NoteEvent) -> float:
        return (note.end - note.start) * note.confidence * 10 ** (note.level_db / 20)

    main = max(phrase, key=weight)
    alike = [note for note in phrase if abs(note.midi - main.midi) < SAME_PITCH_SEMITONES]
    is_one_pitch = sum(map(weight, alike)) >= _MAIN_PITCH_SHARE * sum(map(weight, phrase))
    if not is_one_pitch or holds_several_notes(phrase, level_db, is_named=False):
        return phrase
    whole = main._replace(start=alike[0].start, end=alike[-1].end)
    before = [note for note in phrase if note.start < whole.start]
    after = [note for note in phrase if note.start >= whole.end]
    # What has another pitch is its attack or its decay, unless that is fit to be a note.
    if all(_fault(note, is_alone=False) for note in before):
        whole, before = whole._replace(start=phrase[0].start), []
    if all(_fault(note, is_alone=False) for note in after):
        whole, after = whole._replace(end=phrase[-1].end), []
    return [*before, whole, *after]


def _attack_start(level_db: np.ndarray, rest_start: int, onset: int) -> int:
    """The last frame before `onset` that lies at the floor of the rest, if there is a rest."""
    first = max(rest_start, onset - _frame(_MAX_LEAD_SECONDS))
    lead = level_db[first:onset]
    if len(lead) < _frame(_MIN_REST_SECONDS):
        return onset if rest_start else 0
    return first + int(np.flatnonzero(lead <= lead.min() + _FLOOR_MARGIN_DB)[-1])


def _decay_end(level_db: np.ndarray, note: NoteEvent, following: int) -> int:
    """The frame at which `note` has died away, or at which the `following` sound starts."""
    offset = min(_frame(note.end), following)
    tail = level_db[offset : min(following, offset + _frame(_MAX_TAIL_SECONDS))]
    if len(tail) < _frame(_MIN_REST_SECONDS):
        return following
    # A cough or a turned page in the rest ends the note as another note would.
    rises = np.flatnonzero(tail > np.minimum.accumulate(tail) + _NEW_SOUND_DB)
    tail = tail[: rises[0]] if len(rises) else tail
    peak_db = level_db[peak_frame(note, level_db)]
    floor_db = max(tail.min() + _FLOOR_MARGIN_DB, peak_db - _DECAY_RANGE_DB)
    return offset + int(np.argmax(tail <= floor_db)) + 1


def _fault(note: NoteEvent, *, is_alone: bool) -> str:
    seconds = round(note.end - note.start, 3)
    if seconds < _MIN_SECONDS:
        return "too short"
    # A slow attack or an extreme pitch lowers the confidence, but rests leave no doubt of a note.
    is_plain = is_alone and seconds >= _LONG_SECONDS
    least = _MIN_CONFIDENCE_ALONE if is_plain else _MIN_CONFIDENCE
    return "too doubtful" if note.confidence < least else ""


def _frame(seconds: float) -> int:
    return round(seconds / HOP_SECONDS)


def _seconds(frame: int) -> float:
    return round(frame * HOP_SECONDS, 3)
