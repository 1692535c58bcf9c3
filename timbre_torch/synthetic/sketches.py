"""Synthetic violin sketches, which stand in for the recordings of the segmental model's paper.

A sketch is four beats at 60 bpm. Each beat slides up or down, with a crescendo, a decrescendo or
a sforzando. It is a demo note, bent and shaped with a player's irregularity.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from timbre_torch import audio
from timbre_torch.audio.convolution import convolve
from timbre_torch.files import write_atomically

__all__: list[str] = []

DYNAMICS = ("crescendo", "decrescendo", "sforzando")

_VERSION = 1  # raise it with any change to the sound, which the cache would hide
_RATE, _OVERSAMPLING = 44100, 4
_NUM_SKETCHES, _BEATS = 43, 4
_LOWEST_MIDI, _HIGHEST_MIDI = 55, 88


class Beat(NamedTuple):
    """What the score asks for."""

    slide: str
    dynamic: str
    midi: int
    semitones: int


def write_sketches(parent: Path, violin: Mapping[int, Path], seed: int) -> Path:
    """A collection under `parent` of the beats, cut at the metronome. It is made only once.

    `violin` holds the recordings to bend, by MIDI pitch.
    """
    folder = parent / f"sketches-{_VERSION}-{seed}"
    if not (manifest := folder / "manifest.csv").exists():
        lines = ["path,instrument,midi"]
        for number, (waveform, beats) in enumerate(generate_sketches(violin, seed), 1):
            for index, (beat, part) in enumerate(zip(beats, waveform.split(_RATE), strict=True), 1):
                name = f"synthetic-{number:02}-{index}.wav"
                audio.write(folder / name, part, _RATE)
                lines.append(f"{name},{beat.slide} {beat.dynamic},{beat.midi}")
        write_atomically(manifest, "\n".join(lines))
    return folder


def generate_sketches(
    violin: Mapping[int, Path], seed: int
) -> Iterator[tuple[torch.Tensor, list[Beat]]]:
    """Each sketch's waveform (samples,) at 44.1 kHz, and its score."""
    rng = np.random.default_rng(seed)
    notes = {midi: _read_sustain(path) for midi, path in violin.items()}
    for _ in range(_NUM_SKETCHES):
        beats = [_compose(rng) for _ in range(_BEATS)]
        lateness = rng.normal(0, 0.03, _BEATS + 1).clip(-0.1, 0.1)
        onsets = (np.arange(_BEATS + 1) + 0.2 + lateness) * _RATE
        sound = np.zeros((_BEATS + 1) * _RATE)
        for beat, start, stop in zip(beats, onsets.astype(int), onsets[1:], strict=False):
            time = np.arange(stop - start - rng.uniform(-0.02, 0.08) * _RATE) / _RATE
            cents = 100 * beat.midi + _slide(beat, time, rng)
            nearest = min(notes, key=lambda midi: abs(100 * midi - cents.mean()))
            gain = 10 ** (_level_db(beat, time, rng) / 20)
            gain *= (time / rng.uniform(0.02, 0.06)).clip(max=1)
            gain *= ((time[-1] - time) / rng.uniform(0.04, 0.12)).clip(max=1)
            sound[start : start + len(time)] += gain * _bend(notes[nearest], cents - 100 * nearest)
        sound = _add_room(0.04 * sound, rng)[_RATE // 5 :][: _BEATS * _RATE]
        yield torch.from_numpy(sound).float(), beats


def _compose(rng: np.random.Generator) -> Beat:
    semitones, upward = int(rng.integers(2, 13)), int(rng.integers(2))
    low = int(rng.integers(_LOWEST_MIDI, _HIGHEST_MIDI - semitones + 1))
    dynamic = DYNAMICS[rng.integers(3)]
    if upward:
        return Beat("upward", dynamic, low, semitones)
    return Beat("downward", dynamic, low + semitones, -semitones)


def _random_drift(time: np.ndarray, hz: float, rng: np.random.Generator) -> np.ndarray:
    """A random curve of about unit size that turns `hz` times a second."""
    knots = np.arange(-1, 2 * hz + 1) / hz + rng.uniform(0, 1 / hz)
    return np.interp(time, knots, rng.normal(size=len(knots)))


def _slide(beat: Beat, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cents from the written start: a held note, an uneven slide, and another held note."""
    start = rng.uniform(0.05, 0.45)
    progress = (time - start) / rng.uniform(0.2, 0.9 - start)
    speed = np.sin(np.pi * progress.clip(0, 1)) * np.exp(0.6 * _random_drift(time, 10, rng))
    cents = (100 * beat.semitones + rng.normal(0, 20)) * speed.cumsum() / speed.sum()
    cycles = rng.uniform(5, 7) * time + 0.1 * _random_drift(time, 3, rng) + rng.random()
    vibrato = rng.uniform(0, 25) * np.sin(2 * np.pi * cycles)
    return cents + vibrato + rng.normal(0, 10) + 6 * _random_drift(time, 6, rng)


def _level_db(beat: Beat, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if beat.dynamic == "sforzando":
        step = ((time - rng.uniform(0.1, 0.3)) / rng.uniform(0.05, 0.2)).clip(0, 1)
        shape = -rng.uniform(6, 15) * step
    else:
        progress = (time / time[-1]) ** np.exp(rng.normal(0, 0.35))
        shape = rng.uniform(8, 20) * (progress - 1 if beat.dynamic == "crescendo" else -progress)
    return shape + rng.uniform(-6, 6) + 1.2 * _random_drift(time, 7, rng)


def _read_sustain(path: Path) -> np.ndarray:
    """The steady part of a note, oversampled, with its slow changes of level taken out."""
    waveform, _ = audio.read(path, _RATE * _OVERSAMPLING)
    samples = waveform[len(waveform) // 8 : -len(waveform) // 4].double().numpy()
    parts = np.array_split(samples, 6)
    centres = (np.arange(len(parts)) + 0.5) * len(samples) / len(parts)
    return samples / np.interp(np.arange(len(samples)), centres, [part.std() for part in parts])


def _bend(samples: np.ndarray, cents: np.ndarray) -> np.ndarray:
    """Read at a changing speed, and turn back at the end, where the wave has a peak."""
    turn = len(samples) - 2000 + int(samples[-2000:].argmax())
    position = (_OVERSAMPLING * 2 ** (cents / 1200)).cumsum() % (2 * turn)
    return np.interp(turn - np.abs(turn - position), np.arange(len(samples)), samples)


def _add_room(sound: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With 0.4 s of reverberation 15 dB down, and hiss."""
    tail = rng.normal(size=_RATE // 2) * 10 ** (-3 * np.arange(_RATE // 2) / (0.4 * _RATE))
    response = np.append(1, tail / np.linalg.norm(tail) * 10 ** (-15 / 20))
    wet = convolve(sound, response, circular=True)  # `sound` ends in silence
    return wet + 2e-4 * rng.normal(size=len(wet))
