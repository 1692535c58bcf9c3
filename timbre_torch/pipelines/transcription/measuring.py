"""The exact start, end and pitch of a note that the decoder has found. Times are in frames."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

__all__: list[str] = []

_POSTERIOR_REACH, _MIN_FRAMES = 6, 2
_JOIN_FRAMES, _STEP_SEMITONES = 12, 0.7
_SETTLING_FRAMES = 3
_ATTACK_FRAMES, _ATTACK_DB, _MAX_DELAY = 15, 6, 5
_VIBRATO_SEMITONES, _VIBRATO_FRAMES = 1.2, 17


class Segment(NamedTuple):
    """A decoded note: its first frame, the frame after its last, and its pitch."""

    start: int
    stop: int
    midi: float
    certainty: float
    """Of its onset and its pitch, from 0 to 1."""


def exact_starts(
    segments: list[Segment], onsets: np.ndarray, midi: np.ndarray, level_db: np.ndarray
) -> list[float]:
    """When each note is heard to start, from the `onsets`' posterior, the pitch and the level."""
    starts: list[float] = []
    for earlier, note in zip([None, *segments], segments, strict=False):
        earliest = (earlier.start + note.start) // 2 + 1 if earlier else 0
        start = _attack_time(level_db, _expected_onset(onsets, earliest, note), note.stop)
        if earlier:
            start = max(_joined_start(midi, start, earlier, note), starts[-1] + _MIN_FRAMES)
        starts.append(min(start, note.stop - _MIN_FRAMES))
    return starts


def exact_ends(segments: list[Segment], starts: list[float]) -> list[float]:
    """When each note ends. Notes that touch still do, and none overlap."""
    ends = [
        next_start if note.stop == following.start else min(note.stop, next_start)
        for (note, following), next_start in zip(pairwise(segments), starts[1:], strict=True)
    ]
    return [*ends, segments[-1].stop]


def note_pitch_of(midi: np.ndarray, confidence: np.ndarray) -> tuple[float, float]:
    """The pitch of a note's frames, and how well they support it, from 0 to 1.

    The median is safe from errors, and a mean over one cycle removes vibrato from the frames near
    it. Scoops and falls lie under the intended pitch, so that is taken at the upper quartile.
    """
    window = np.sin(np.pi * (np.arange(len(midi)) + 0.5) / len(midi))
    weights = window * (confidence + 1e-3)
    near = weights * (abs(midi - _quantile(midi, weights, 0.5)) < _VIBRATO_SEMITONES)
    total, weight = (
        np.convolve(values, np.ones(_VIBRATO_FRAMES))[_VIBRATO_FRAMES // 2 :][: len(midi)]
        for values in (near * midi, near)
    )
    pitch = _quantile(total / weight.clip(1e-12), near, 0.75)
    return pitch, min(1.0, float(near.sum() / window.sum()))


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(share * weights.sum())]])


def _expected_onset(posterior: np.ndarray, earliest: int, note: Segment) -> float:
    """The mean of the onsets' `posterior` near that of a `note`."""
    first = max(note.start - _POSTERIOR_REACH, earliest)
    frames = np.arange(first, min(note.start + _POSTERIOR_REACH, (note.start + note.stop) // 2) + 1)
    return float(np.average(frames, weights=posterior[frames] + 1e-9))


def _attack_time(level_db: np.ndarray, onset: float, stop: int) -> float:
    """When a soft attack is heard: where it comes within 6 dB of its peak, if that is soon."""
    first = min(round(onset), stop - 1)
    rise = level_db[first : min(stop, first + _ATTACK_FRAMES)]
    threshold = rise.max() - _ATTACK_DB
    reached = int(np.argmax(rise >= threshold))
    if not reached:
        return onset
    crossing = first + reached - (rise[reached] - threshold) / (rise[reached] - rise[reached - 1])
    return float(np.clip(crossing, onset, onset + min(_MAX_DELAY, (stop - onset) / 5)))


def _joined_start(midi: np.ndarray, attack: float, earlier: Segment, note: Segment) -> float:
    """The start of a `note` that may follow an `earlier` one at another pitch.

    The pitch often changes well before the tone is full, and a listener hears a start between.
    """
    if note.start - earlier.stop >= _JOIN_FRAMES or abs(note.midi - earlier.midi) < _STEP_SEMITONES:
        return attack
    first = max(earlier.start + 2, note.start - _JOIN_FRAMES)
    join = midi[first : min(note.stop, note.start + _JOIN_FRAMES // 2)]
    change = first + int((abs(join - note.midi) > abs(join - earlier.midi)).sum())
    settled = change + min(_SETTLING_FRAMES, (note.stop - note.start) / 5)
    return (attack + settled) / 2
