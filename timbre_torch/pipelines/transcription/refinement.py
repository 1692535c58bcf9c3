"""Refining a decoded note: where a slur divides it, its pitch, and its exact start and end."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from timbre_torch.features.pitch.spectra import FRAME_RATE
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_VIBRATO_FRAMES, _VIBRATO_SEMITONES = 17, 1.2  # one cycle, and the most to either side
_MAX_PLATEAU_SEMITONES, _MIN_PLATEAU_CONFIDENCE = 0.25, 0.6  # a standard deviation, and a mean
_MIN_STEP_SEMITONES = 0.8
_OCTAVE_ERRORS = np.array([12, 19, 24])
_ONSET_RADIUS, _MIN_FRAMES = 6, 2
_ATTACK_FRAMES, _ATTACK_DB, _MAX_DELAY_FRAMES = 15, 6, 5
_LEGATO_FRAMES, _LEGATO_SEMITONES, _SETTLING_FRAMES = 12, 0.7, 3


def note_frames(note: NoteEvent) -> slice:
    """The tracker's frames that a note covers."""
    return slice(round(note.start * FRAME_RATE), round(note.end * FRAME_RATE))


def pitch_steps(midi: np.ndarray, confidence: np.ndarray) -> list[int]:
    """The frames at which `midi` (time,) goes from one steady pitch to another.

    These are the slurs that were too smooth for the network. A plateau lasts a cycle of vibrato.
    """
    size = _VIBRATO_FRAMES
    if len(midi) < 2 * size or np.ptp(midi) < _MIN_STEP_SEMITONES:
        return []
    windows = sliding_window_view(midi, size)
    is_pitched = sliding_window_view(confidence, size).mean(1) > _MIN_PLATEAU_CONFIDENCE
    steady = np.flatnonzero(is_pitched & (windows.std(1) < _MAX_PLATEAU_SEMITONES))
    plateaus = np.split(steady, np.flatnonzero(np.diff(steady) > 1) + 1)
    steps = []
    for earlier, later in pairwise(plateaus):
        before, after = windows[earlier[-size:]].mean(), windows[later[:size]].mean()
        interval = abs(after - before)
        if interval > _MIN_STEP_SEMITONES and abs(interval - _OCTAVE_ERRORS).min() > 0.5:
            first = earlier[-1] + size // 2
            between = midi[first : later[0] + size // 2]
            steps.append(int(first + (abs(between - before) < abs(between - after)).sum()))
    # Two steps in quick succession are a glide's.
    return [step for last, step in pairwise([0, *steps]) if step - last >= size // 2]


def estimate_pitch(midi: np.ndarray, confidence: np.ndarray) -> tuple[float, float]:
    """The pitch of a note's frames, and how well they support it, from 0 to 1.

    The median is safe from errors, and a mean over one cycle removes vibrato from the frames near
    it. Scoops and falls lie under the intended pitch, so that is taken at the upper quartile.
    """
    window = np.sin(np.pi * (np.arange(len(midi)) + 0.5) / len(midi))
    weights = window * (confidence + 1e-3)
    weights = weights * (abs(midi - _weighted_quantile(midi, weights, 0.5)) < _VIBRATO_SEMITONES)
    without_vibrato = _cycle_sum(weights * midi) / _cycle_sum(weights).clip(1e-12)
    pitch = _weighted_quantile(without_vibrato, weights, 0.75)
    return pitch, min(1.0, float(weights.sum() / window.sum()))


def _cycle_sum(values: np.ndarray) -> np.ndarray:
    """The sum over a cycle of vibrato around each frame."""
    return np.convolve(values, np.ones(_VIBRATO_FRAMES))[_VIBRATO_FRAMES // 2 :][: len(values)]


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(share * weights.sum())]])


def refine_times(
    notes: list[NoteEvent], onsets: np.ndarray, midi: np.ndarray, level_db: np.ndarray
) -> list[NoteEvent]:
    """Start each note when it is heard to, from the `onsets`' posterior, the pitch and the level.

    Notes that touch still do, and none overlap.
    """
    starts: list[float] = []  # in frames
    for previous, note in zip([None, *notes], notes, strict=False):
        frames = note_frames(note)
        earliest = (note_frames(previous).start + frames.start) // 2 + 1 if previous else 0
        start = _attack_time(level_db, _expected_onset(onsets, frames, earliest), frames.stop)
        if previous:
            start = max(_legato_start(midi, start, previous, note), starts[-1] + _MIN_FRAMES)
        starts.append(min(start, frames.stop - _MIN_FRAMES))

    refined = [x._replace(start=start / FRAME_RATE) for x, start in zip(notes, starts, strict=True)]
    for index, (note, following) in enumerate(pairwise(notes)):
        next_start = refined[index + 1].start
        if note.end == following.start or note.end > next_start:
            refined[index] = refined[index]._replace(end=next_start)
    return refined


def _expected_onset(posterior: np.ndarray, frames: slice, earliest: int) -> float:
    """The mean of the onsets' `posterior` near the start of a note's `frames`."""
    first = max(frames.start - _ONSET_RADIUS, earliest)
    last = min(frames.start + _ONSET_RADIUS, (frames.start + frames.stop) // 2)
    near = np.arange(first, last + 1)
    return float(np.average(near, weights=posterior[near] + 1e-9))


def _attack_time(level_db: np.ndarray, onset: float, stop: int) -> float:
    """The frame at which a soft attack is heard: within 6 dB of its peak, if that comes soon."""
    first = min(round(onset), stop - 1)
    rise = level_db[first : min(stop, first + _ATTACK_FRAMES)]
    threshold = rise.max() - _ATTACK_DB
    reached = int(np.argmax(rise >= threshold))
    if not reached:
        return onset
    crossing = first + reached - (rise[reached] - threshold) / (rise[reached] - rise[reached - 1])
    return float(np.clip(crossing, onset, onset + min(_MAX_DELAY_FRAMES, (stop - onset) / 5)))


def _legato_start(midi: np.ndarray, attack: float, previous: NoteEvent, note: NoteEvent) -> float:
    """The frame at which a `note` starts, which may follow the `previous` one at another pitch.

    The pitch often changes well before the tone is full, and a listener hears a start between.
    """
    before, frames = note_frames(previous), note_frames(note)
    is_detached = frames.start - before.stop >= _LEGATO_FRAMES
    if is_detached or abs(note.midi - previous.midi) < _LEGATO_SEMITONES:
        return attack
    first = max(before.start + 2, frames.start - _LEGATO_FRAMES)
    join = midi[first : min(frames.stop, frames.start + _LEGATO_FRAMES // 2)]
    change = first + int((abs(join - note.midi) > abs(join - previous.midi)).sum())
    settled = change + min(_SETTLING_FRAMES, (frames.stop - frames.start) / 5)
    return (attack + settled) / 2
