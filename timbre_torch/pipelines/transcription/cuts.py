"""Whether a file is cut into notes for training or recognition, and where.

The finder may break one note up, and find others in its attack, its decay and the room's noise.
Vibrato may dip 15 dB, a player may scoop from a tone below, and a string may flip to a harmonic.
Cutting such a note would spoil it, so each sign of several notes asks for more than these give.
Throughout, `level_db` (time,) is that of the whole file, from `levels_db`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from timbre_torch.audio.stft import frame_spectra
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription.note_finder import Transcription, transcribe

__all__: list[str] = []

# Signs of several notes.
_REST_DB = 30  # a dip so deep is a rest, whatever else is known
_UNNAMED_REST_DB, _NEW_ATTACK_DB, _REPEAT_DB = 20, 15, 5
_SAME_PITCH_SEMITONES = 0.7
_HARMONIC_SEMITONES = (0, 12, 19, 24, 28, 31, 36)
_MANY_STEPS, _MANY_REPEATS = 3, 7
_MAIN_NOTE_SECONDS, _MAIN_NOTE_SHARE = 0.12, 0.3  # at least, and as a share of the longest
# Where to cut.
_MIN_REST_SECONDS = 0.05
_MAX_GAP_SECONDS = 0.5  # within a phrase
_MAIN_PITCH_SHARE = 0.75
_MAX_LEAD_SECONDS, _MAX_TAIL_SECONDS = 0.3, 30.0  # that a cut takes of the rests around its note
_FLOOR_MARGIN_DB, _NEW_SOUND_DB, _DECAY_RANGE_DB = 3, 10, 60
# What is fit to train on.
_MIN_SECONDS, _MIN_CONFIDENCE = 0.1, 0.5
_LONG_SECONDS, _MIN_CONFIDENCE_ALONE = 0.5, 0.05  # of a note between two rests
HOP_SECONDS = 0.01
_LEVEL_HOPS = 4  # a period of A0, so that low notes do not ripple
_SPECTRUM_SECONDS, _SPECTRUM_HZ = 0.09, 5000
_RANGE_DB = 25  # under the loudest frame: a quieter note could be noise, or the room
_STEADY_DIP_DB, _STEADY_SIMILARITY = 6, 0.8
_LONGEST_NOTE_SECONDS = 120


class NoteCut(NamedTuple):
    """A note whose times take in its attack and its decay."""

    note: NoteEvent
    fault: str
    """Why it is unfit to train on: "too short", "too doubtful", or "" if it is fit."""


def cut_recording(
    waveform: Tensor, sample_rate: int, *, is_named: bool
) -> tuple[list[NoteCut], str]:
    """The notes of `waveform` (samples,), or none if it is one note; and any warning of the finder.

    A sound that `is_named` with a pitch claims to be one note, and takes more to be cut.
    """
    samples = waveform.detach().cpu()
    level_db = levels_db(samples, sample_rate)
    is_steady = is_one_steady_sound(samples, sample_rate, level_db)
    # This spares most of a library the finder. A steady sound with no named pitch may be a chord.
    if is_steady and is_named:
        return [], ""
    (found,) = transcribe(waveform, sample_rate)
    cuts = [] if is_steady else cut_transcription(found, level_db, is_named=is_named)
    return cuts, found.warning or ""


def cut_transcription(
    found: Transcription, level_db: np.ndarray, *, is_named: bool
) -> list[NoteCut]:
    """The cuts of a sound that is not steady, or none if its `found` notes are really one."""
    notes = found.notes
    if found.warning and not is_named:
        # The warning has lowered every confidence, but the file holds no fewer sounds for that.
        notes = [note._replace(confidence=1) for note in notes]
    is_several = holds_several_notes(notes, level_db, is_named)
    return cut_at_notes(found.notes, level_db) if is_several else []


def holds_several_notes(notes: Sequence[NoteEvent], level_db: np.ndarray, is_named: bool) -> bool:
    """Whether `notes` are parted by a rest, or are many, or are long notes of different pitch.

    A file that `is_named` with a pitch takes a deeper rest, or one more pitch.
    """
    rest_db = _REST_DB if is_named else _UNNAMED_REST_DB
    audible = _salient_notes(notes, confidence=0.2, range_db=15)
    if any(_dip_db(*pair, level_db) >= rest_db for pair in pairwise(audible)):
        return True

    num_steps = num_repeats = 0
    for pair in pairwise(_salient_notes(notes, confidence=0.6, range_db=20)):
        dip_db = _dip_db(*pair, level_db)
        num_steps += _is_new_pitch(*pair) or dip_db >= _NEW_ATTACK_DB
        num_repeats += dip_db >= _REPEAT_DB
    if num_steps >= _MANY_STEPS or num_repeats >= _MANY_REPEATS:
        return True

    sure = _salient_notes(notes, confidence=0.7, range_db=12)
    longest = max((note.end - note.start for note in sure), default=0)
    min_seconds = max(_MAIN_NOTE_SECONDS, _MAIN_NOTE_SHARE * longest)
    main = [note for note in sure if note.end - note.start >= min_seconds]
    return sum(_is_new_pitch(*pair) for pair in pairwise(main)) >= (2 if is_named else 1)


def cut_at_notes(found: Sequence[NoteEvent], level_db: np.ndarray) -> list[NoteCut]:
    """Each note with its attack and its decay, where rests leave room for them."""
    notes: list[NoteEvent] = []
    starts, faults = [], []
    for phrase in _split_at_rests(found, level_db):
        merged = _merge_fragments(phrase, level_db)
        # The rest before a phrase may lie within the last note, which the finder has held too long.
        rest_start = _peak_frame(notes[-1], level_db) + 1 if notes else 0
        for note in merged:
            starts.append(_attack_start(level_db, rest_start, _frame(note.start)))
            faults.append(_fault(note, is_alone=len(merged) == 1))
            rest_start = _frame(note.end)
        notes += merged
    cuts, next_starts = [], [*starts[1:], len(level_db)]
    for note, fault, start, next_start in zip(notes, faults, starts, next_starts, strict=True):
        end = _decay_end(level_db, note, next_start)
        cuts.append(NoteCut(note._replace(start=_seconds(start), end=_seconds(end)), fault))
    return cuts


def _salient_notes(
    notes: Sequence[NoteEvent], *, confidence: float, range_db: float
) -> list[NoteEvent]:
    """The notes of at least this `confidence`, within `range_db` of the loudest."""
    min_db = max((note.level_db for note in notes), default=0) - range_db
    return [note for note in notes if note.confidence >= confidence and note.level_db >= min_db]


def _is_new_pitch(note: NoteEvent, other: NoteEvent) -> bool:
    """Whether neither pitch is the other, or a harmonic of it."""
    interval = abs(note.midi - other.midi)
    return all(abs(interval - each) >= _SAME_PITCH_SEMITONES for each in _HARMONIC_SEMITONES)


def _dip_db(note: NoteEvent, later: NoteEvent, level_db: np.ndarray) -> float:
    """How far the level sinks between the peaks of two notes, under the lower peak."""
    between = level_db[_peak_frame(note, level_db) : _peak_frame(later, level_db) + 1]
    return float(min(between[0], between[-1]) - between.min())


def _peak_frame(note: NoteEvent, level_db: np.ndarray) -> int:
    first = min(_frame(note.start), len(level_db) - 1)
    return first + int(level_db[first : max(first + 1, _frame(note.end))].argmax())


def _split_at_rests(notes: Sequence[NoteEvent], level_db: np.ndarray) -> list[list[NoteEvent]]:
    """Phrases: the notes between one rest and the next."""
    phrases = [[notes[0]]]
    for previous, note in pairwise(notes):
        is_far = note.start - previous.end > _MAX_GAP_SECONDS
        if is_far or _dip_db(previous, note, level_db) >= _REST_DB:
            phrases.append([])
        phrases[-1].append(note)
    return phrases


def _merge_fragments(phrase: list[NoteEvent], level_db: np.ndarray) -> list[NoteEvent]:
    """One note, if `phrase` is one that the finder has broken up; otherwise its notes."""

    def weight(note: NoteEvent) -> float:
        return (note.end - note.start) * note.confidence * 10 ** (note.level_db / 20)

    main = max(phrase, key=weight)
    same_pitch = [note for note in phrase if abs(note.midi - main.midi) < _SAME_PITCH_SEMITONES]
    is_one_pitch = sum(map(weight, same_pitch)) >= _MAIN_PITCH_SHARE * sum(map(weight, phrase))
    if not is_one_pitch or holds_several_notes(phrase, level_db, is_named=False):
        return phrase
    whole = main._replace(start=same_pitch[0].start, end=same_pitch[-1].end)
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


def _decay_end(level_db: np.ndarray, note: NoteEvent, next_start: int) -> int:
    """The frame at which `note` has died away, or at which the next sound starts."""
    offset = min(_frame(note.end), next_start)
    tail = level_db[offset : min(next_start, offset + _frame(_MAX_TAIL_SECONDS))]
    if len(tail) < _frame(_MIN_REST_SECONDS):
        return next_start
    # A cough or a turned page in the rest ends the note as another note would.
    rises = np.flatnonzero(tail > np.minimum.accumulate(tail) + _NEW_SOUND_DB)
    tail = tail[: rises[0]] if len(rises) else tail
    peak_db = level_db[_peak_frame(note, level_db)]
    floor_db = max(tail.min() + _FLOOR_MARGIN_DB, peak_db - _DECAY_RANGE_DB)
    return offset + int(np.argmax(tail <= floor_db)) + 1


def _fault(note: NoteEvent, *, is_alone: bool) -> str:
    seconds = round(note.end - note.start, 3)
    if seconds < _MIN_SECONDS:
        return "too short"
    # A slow attack or an extreme pitch lowers the confidence, but rests leave no doubt of a note.
    is_isolated = is_alone and seconds >= _LONG_SECONDS
    min_confidence = _MIN_CONFIDENCE_ALONE if is_isolated else _MIN_CONFIDENCE
    return "too doubtful" if note.confidence < min_confidence else ""


def _frame(seconds: float) -> int:
    return round(seconds / HOP_SECONDS)


def _seconds(frame: int) -> float:
    return round(frame * HOP_SECONDS, 3)


def levels_db(waveform: Tensor, sample_rate: int) -> np.ndarray:
    """The level (time,) of `waveform` (samples,), every `HOP_SECONDS` from 0."""
    count = max(1, int(len(waveform) / sample_rate / HOP_SECONDS))
    edges = (np.arange(count + 1) * HOP_SECONDS * sample_rate).astype(int)
    samples, powers = waveform.numpy(), []
    for first in range(0, count, 1000):  # in pieces, for the sound may last an hour
        own = edges[first : first + 1001]
        squares = np.square(samples[own[0] : own[-1]], dtype=np.float64)
        powers.append(np.add.reduceat(squares, own[:-1] - own[0]) / np.diff(own))
    smooth = np.convolve(np.concatenate(powers), np.ones(_LEVEL_HOPS) / _LEVEL_HOPS)
    return 10 * np.log10(smooth[_LEVEL_HOPS // 2 - 1 :][:count] + 1e-20)


def is_one_steady_sound(waveform: Tensor, sample_rate: int, level_db: np.ndarray) -> bool:
    """Whether the level rises and falls once, and the partials stay where they are."""
    is_long = len(waveform) > _LONGEST_NOTE_SECONDS * sample_rate  # and its spectra are large
    if is_long or _deepest_dip(level_db) > _STEADY_DIP_DB:
        return False
    return _least_similarity(waveform, sample_rate) > _STEADY_SIMILARITY


def _deepest_dip(level_db: np.ndarray) -> float:
    """How far the level ever sinks under both an earlier and a later peak."""
    level_db = level_db.clip(min=level_db.max() - _RANGE_DB - _STEADY_DIP_DB)
    before = np.maximum.accumulate(level_db)
    after = np.maximum.accumulate(level_db[::-1])[::-1]
    return float((np.minimum(before, after) - level_db).max())


def _least_similarity(waveform: Tensor, sample_rate: int) -> float:
    """The least cosine between the spectrum of a loud frame and the mean of them all."""
    size = round(_SPECTRUM_SECONDS * sample_rate)
    if len(waveform) < 2 * size:
        return 1
    frames = waveform.unfold(0, size, size // 2)  # not centred: padding would look like a change
    num_bins = round(_SPECTRUM_HZ * _SPECTRUM_SECONDS)
    spectra = frame_spectra(frames, torch.hann_window(size))[:, :num_bins].abs()
    norms = spectra.norm(dim=1)
    loud = spectra[norms >= norms.max() * 10 ** (-_RANGE_DB / 20)]
    shapes = torch.nn.functional.normalize(loud, dim=1)
    similarity = shapes @ torch.nn.functional.normalize(shapes.mean(0), dim=0)
    # An attack or a release is unlike the rest for a frame or two; another note is for longer.
    return float(similarity.unfold(0, min(3, len(similarity)), 1).amax(1).min())
