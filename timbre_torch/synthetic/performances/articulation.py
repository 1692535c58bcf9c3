"""Random syllables, as movements of a vocal tract.

A sung note starts with its vowel and ends where the next consonant begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from timbre_torch.synthetic.performances.melodies import (
    CONTROL_RATE,
    ScoreNote,
    log_uniform,
    smooth_step,
)

__all__: list[str] = []

_OFF_DB = -70.0
# The first three formants of a man's vowels, in Hz.
_VOWELS = [
    *((290, 2250, 2950), (400, 2000, 2600), (530, 1850, 2500), (670, 1700, 2450)),
    *((750, 1200, 2550), (570, 870, 2450), (430, 760, 2450), (320, 800, 2300), (500, 1400, 2450)),
]


class Tract(NamedTuple):
    """A state of the vocal tract, which is held or passed through."""

    f1_hz: float
    f2_hz: float
    f3_hz: float
    voice_db: float = 0
    muffling_db: float = 0
    """How much of all above the first formant is lost, as through the nose."""
    aspiration_db: float = _OFF_DB
    frication_db: float = _OFF_DB
    frication_hz: float = 4000


class _Consonant(NamedTuple):
    sound: Tract
    seconds: float
    opening: float
    """The seconds that it takes to become the vowel."""
    burst: bool = False


def _random_consonant(rng: Generator) -> _Consonant:
    uniform = rng.uniform
    closed = Tract(uniform(220, 320), uniform(900, 2000), uniform(2200, 2900))
    kind = rng.choice(6, p=[0.21, 0.17, 0.15, 0.16, 0.24, 0.07])
    if kind == 0:  # m, n
        nasal = closed._replace(voice_db=uniform(-9, 2), muffling_db=uniform(4, 22))
        return _Consonant(nasal, uniform(0.05, 0.2), uniform(0.01, 0.04))
    if kind == 1:  # l
        lateral = Tract(
            uniform(280, 400), uniform(1000, 1700), 2700, uniform(-8, 1), uniform(1, 15)
        )
        return _Consonant(lateral, uniform(0.04, 0.15), uniform(0.015, 0.06))
    if kind == 2:  # r, w, y
        second = rng.choice([700, 1200, 1500, 2200])
        glide = Tract(uniform(260, 360), second, second + 700, uniform(-10, 1), uniform(0, 12))
        return _Consonant(glide, uniform(0.06, 0.17), uniform(0.04, 0.11))
    if kind == 3:  # b, d, g, or p, t, k
        murmur = uniform(-30, -10) if rng.random() < 0.5 else _OFF_DB
        stop = closed._replace(voice_db=murmur, muffling_db=35)
        return _Consonant(stop, uniform(0.04, 0.13), uniform(0.008, 0.02), burst=True)
    if kind == 4:  # s, sh, f, or z, v
        buzz = uniform(-22, -8) if rng.random() < 0.2 else _OFF_DB
        hiss = {"frication_db": uniform(-38, -8), "frication_hz": uniform(2500, 7000)}
        fricative = closed._replace(voice_db=buzz, muffling_db=15, **hiss)
        return _Consonant(fricative, uniform(0.06, 0.19), uniform(0.01, 0.035))
    # h, or a catch of the glottis
    breath = Tract(*_VOWELS[-1], voice_db=uniform(-50, -12), aspiration_db=uniform(-45, -15))
    return _Consonant(breath, uniform(0.04, 0.11), uniform(0.015, 0.05))


def _burst(rng: Generator, closure: Tract) -> Tract:
    """The noise with which a stop opens."""
    return closure._replace(
        frication_db=rng.uniform(-30, -8),
        aspiration_db=rng.uniform(-40, -15),
        frication_hz=rng.uniform(1000, 5000),
    )


def articulate(
    rng: Generator, notes: Sequence[ScoreNote], times: np.ndarray, *, melisma: float
) -> tuple[Tract, list[ScoreNote], list[float]]:
    """The tract as curves, the notes between their consonants, and how early each pitch moves."""
    rest = Tract(*_VOWELS[-1], voice_db=_OFF_DB)
    curves = np.tile(np.array(rest, float), (len(times), 1))

    def move(sound: Tract, middle: float, seconds: float) -> None:
        """From `middle` on the tract is `sound`, until a later move."""
        first = max(0, int((middle - seconds) * CONTROL_RATE))
        share = smooth_step((times[first:] - middle) / seconds + 0.5)[:, None]
        curves[first:] += share * (np.array(sound) - curves[first:])

    def random_vowel() -> Tract:
        f1, f2, f3 = _VOWELS[rng.integers(len(_VOWELS))] * rng.uniform(0.92, 1.08, 3)
        return Tract(f1, f2, f3, voice_db=rng.normal(0, 2.5))

    sung: list[ScoreNote] = []
    leads, vowel = [], random_vowel()
    for number, note in enumerate(notes):
        before = sung[-1] if sung and note.start - sung[-1].end < 0.01 else None
        lead = 0.0
        if before is not None and abs(note.midi - before.midi) > 0.8 and rng.random() < melisma:
            move(vowel, note.start, 0.05)
        elif before is None and rng.random() < 0.2:
            move(vowel := random_vowel(), note.start - 0.01, rng.uniform(0.02, 0.08))
        else:
            consonant, vowel = _random_consonant(rng), random_vowel()
            room = 0.45 * (before.end - before.start) if before else 0.2
            length = min(consonant.seconds, room)
            move(consonant.sound, note.start - length, rng.uniform(0.02, 0.1))
            if consonant.burst:
                burst = _burst(rng, consonant.sound)
                voice_onset_time = 0.01 + min(log_uniform(rng, 0.01, 0.07), length / 2)
                move(burst, note.start - voice_onset_time, 0.006)
            move(vowel, note.start - 0.008, consonant.opening)
            lead = length * rng.uniform(0.1, 0.9)
            if before is not None:
                sung[-1] = before._replace(end=note.start - length)
        duration = note.end - note.start
        if duration > 0.2 and rng.random() < 0.35:  # a diphthong, or a closing nasal
            second = random_vowel()._replace(voice_db=vowel.voice_db - rng.uniform(0, 6))
            second = second._replace(muffling_db=rng.choice([0, 0, 15]))
            move(second, note.start + rng.uniform(0.4, 0.7) * duration, 0.5 * duration)
        if number + 1 == len(notes) or notes[number + 1].start - note.end > 0.01:
            fade = rng.uniform(0.04, 0.25)
            move(vowel._replace(voice_db=_OFF_DB), note.end + fade / 8, fade)
            if rng.random() < 0.4:  # a breath in
                move(rest._replace(aspiration_db=rng.uniform(-45, -22)), note.end + 0.2, 0.1)
                move(rest, note.end + rng.uniform(0.3, 0.5), 0.1)
        sung.append(note)
        leads.append(lead)
    return Tract(*curves.T), sung, leads
