"""Random melodies, and the curves of pitch with which a musician might perform them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from timbre_torch.features.pitch.spectra import FRAME_RATE, RATE
from timbre_torch.note_event import NoteEvent
from timbre_torch.synthetic.random_curves import log_uniform, smooth_noise, smooth_step

__all__: list[str] = []

# Curves that steer a sound have this many points a second.
CONTROL_RATE = 200

_STEPS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 19])
_STEP_ODDS = np.array([22, 36, 9, 7, 7, 1.5, 4, 1.5, 1.5, 1, 5, 0.5, 0.5])
_BEATS = [1, 1, 1, 1, 1, 1, 2, 2, 3, 4, 0.5]


class Performance(NamedTuple):
    """A sound at `RATE` and the truth about it."""

    waveform: np.ndarray
    midi: np.ndarray
    """(time,) at `FRAME_RATE`; NaN where unvoiced."""
    notes: list[NoteEvent]


def control_times(seconds: float) -> np.ndarray:
    """The times of a control curve's points."""
    return np.arange(round(seconds * CONTROL_RATE) + 1) / CONTROL_RATE


def at_audio_rate(curve: np.ndarray, num_samples: int) -> np.ndarray:
    """A control curve, interpolated to a value for each sample."""
    step = RATE // CONTROL_RATE
    return np.interp(np.arange(num_samples), step * np.arange(len(curve)), curve)


def at_frame_rate(curve: np.ndarray, num_samples: int) -> np.ndarray:
    """A control curve's values at the pitch tracker's frames."""
    return curve[:: CONTROL_RATE // FRAME_RATE][: -(-num_samples * FRAME_RATE // RATE)]


def compose(
    rng: Generator, seconds: float, compass: tuple[float, float], beat: float
) -> list[NoteEvent]:
    """A melody in a random tuning, within a `compass` in MIDI, whose usual note lasts a `beat`."""
    lowest, highest = compass
    midi, intonation = rng.uniform(lowest, highest), log_uniform(rng, 0.03, 0.2)
    repeats, rests, even = rng.uniform(0.02, 0.3), rng.uniform(0.02, 0.25), rng.random() ** 2
    time, step, notes = rng.choice([0, rng.uniform(0, 0.7)], p=[0.3, 0.7]), 1, []
    while time < seconds - 0.1:
        beats = 1 if rng.random() < even else rng.choice(_BEATS)
        duration = float(np.clip(beat * beats * rng.uniform(0.85, 1.15), 0.06, 3))
        end = min(time + duration, seconds)
        notes.append(NoteEvent(time, end, midi + rng.normal(0, intonation)))
        time += duration
        if rng.random() < rests * min(1, duration / 0.25):
            time += log_uniform(rng, 0.08, 1.5)
        if rng.random() < repeats * min(1, duration / 0.12):
            continue
        if rng.random() < 0.12:
            step = -step  # back to the note before, as in a trill
        else:
            onward = np.sign(step) if rng.random() < 0.6 else -np.sign(step)
            step = onward * rng.choice(_STEPS, p=_STEP_ODDS / _STEP_ODDS.sum())
        if not lowest <= midi + step <= highest:
            step = -step
        midi = float(np.clip(midi + step, lowest, highest))
    return notes


def pitch_curve(
    rng: Generator,
    notes: Sequence[NoteEvent],
    times: np.ndarray,
    *,
    slide_seconds: float,
    vibrato_semitones: float,
    unsteadiness: float,
    leads: Sequence[float] | None = None,
) -> np.ndarray:
    """MIDI at each of `times`, with slides between the `notes`, vibrato, scoops and drift.

    `unsteadiness` is 1 for an amateur singer. `leads` move each slide ahead of its note.
    """
    curve, depth = np.full(len(times), notes[0].midi), np.zeros(len(times))
    for number, note in enumerate(notes):
        age, duration = times - note.start, note.end - note.start
        lead = 0 if leads is None else leads[number]
        if number:
            slide = min(slide_seconds * log_uniform(rng, 0.5, 2), 0.6 * duration + lead)
            step = note.midi - notes[number - 1].midi
            prepared = slide if note.start - notes[number - 1].end > 0.25 else 0  # in a rest
            curve += step * smooth_step((age + lead + prepared) / slide + 0.5)
        if rng.random() < 0.55 * unsteadiness:
            settle = min(log_uniform(rng, 0.04, 0.22), 0.5 * duration)
            shape = smooth_step((age + lead) / 0.05 + 1) - smooth_step(age / settle)
            curve += rng.normal(-0.8, 1.1) * unsteadiness * shape
        if rng.random() < 0.3 * unsteadiness:
            left = note.end - times
            fall = min(log_uniform(rng, 0.04, 0.15), 0.3 * duration)
            shape = smooth_step(1 - left / fall) - smooth_step(-left / 0.05)
            curve += rng.normal(-0.7, 0.8) * unsteadiness * shape
        if duration > 0.25:
            growth = smooth_step(age / rng.uniform(0.05, 0.7 * duration))
            depth += rng.uniform(0.4, 1) * growth * smooth_step((note.end - times) / 0.05)
    hz = rng.uniform(4, 7.5) * (1 + 0.05 * smooth_noise(rng, times, 2))
    curve += vibrato_semitones * depth * np.sin(2 * np.pi * hz.cumsum() / CONTROL_RATE)
    drift = 0.17 * smooth_noise(rng, times, 3) + 0.08 * smooth_noise(rng, times, 14)
    return curve + unsteadiness * drift
