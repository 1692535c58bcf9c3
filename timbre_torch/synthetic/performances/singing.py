"""A formant synthesiser that sings or speaks random syllables.

A sung note starts with its vowel and ends where the next consonant begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from timbre_torch.audio.stft import inverse_stft, invertible_stft
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.pitch.spectra import RATE
from timbre_torch.note_event import NoteEvent
from timbre_torch.synthetic.performances.melodies import (
    CONTROL_RATE,
    Performance,
    at_audio_rate,
    at_frame_rate,
    control_times,
    pitch_curve,
)
from timbre_torch.synthetic.random_curves import log_uniform, smooth_noise, smooth_step

__all__: list[str] = []

_OFF_DB = -70.0
# The first three formants of a man's vowels, in Hz.
_VOWELS = [
    *((290, 2250, 2950), (400, 2000, 2600), (530, 1850, 2500), (670, 1700, 2450)),
    *((750, 1200, 2550), (570, 870, 2450), (430, 760, 2450), (320, 800, 2300), (500, 1400, 2450)),
]

_WINDOW, _HOP = 400, RATE // CONTROL_RATE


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


class Singer(NamedTuple):
    """How a voice differs from the usual one, which is firm and a little rough."""

    jitter: float = 1
    """A factor on the quick flutter of its pitch and level."""
    unsteadiness: float = 1
    """A factor on its scoops and drift."""
    softness_db: float = 0
    """The gain of the fundamental, which is strong in a breathy voice or in falsetto."""
    brightness_db: float = 0
    """The gain in each octave above 1.5 kHz."""
    breath_db: float = 0
    """The gain of the noise in its vowels."""


_DEFAULT_SINGER = Singer()


def sing(
    rng: Generator, notes: Sequence[NoteEvent], seconds: float, singer: Singer = _DEFAULT_SINGER
) -> Performance:
    """Sing `notes`, most of them on a new syllable."""
    times = control_times(seconds)
    tract, sung, leads = _articulate(rng, notes, times, melisma=rng.random() ** 3)
    midi = pitch_curve(
        rng,
        sung,
        times,
        slide_seconds=log_uniform(rng, 0.05, 0.2),
        vibrato_semitones=rng.choice([0, log_uniform(rng, 0.1, 1.2)]),
        unsteadiness=singer.unsteadiness * rng.uniform(0.3, 1.3),
        leads=leads,
    )
    return _synthesise_voice(rng, tract, midi, times, sung, singer)


def speak(rng: Generator, seconds: float) -> Performance:
    """Say syllables on a pitch that never settles. There are no notes."""
    times, syllables, time = control_times(seconds), [], rng.uniform(0, 0.4)
    pace = rng.uniform(0.13, 0.3)
    while time < seconds - 0.1:
        syllables.append(NoteEvent(time, time + pace * log_uniform(rng, 0.6, 1.7), 0))
        time = syllables[-1].end + (log_uniform(rng, 0.1, 0.7) if rng.random() < 0.13 else 0)
    tract, _, _ = _articulate(rng, syllables, times, melisma=0.05)
    midi = rng.uniform(43, 62) + rng.uniform(1, 3) * smooth_noise(rng, times, 1.3)
    accents = rng.uniform(0.6, 3) * smooth_noise(rng, times, 1 / pace)
    midi += accents + 0.3 * smooth_noise(rng, times, 16)
    for syllable in syllables:
        age = (times - syllable.start) / (syllable.end - syllable.start)
        inside = smooth_step(4 * age + 1) - smooth_step(4 * age - 3)
        midi += rng.normal(-1, 1.5) * (age - 0.5) * inside  # each syllable rises or falls
    return _synthesise_voice(rng, tract, midi, times, [], _DEFAULT_SINGER)


def _random_consonant(rng: Generator) -> _Consonant:
    uniform = rng.uniform
    closed = Tract(uniform(220, 320), uniform(900, 2000), uniform(2200, 2900))
    kind = rng.choice(6, p=[0.21, 0.17, 0.15, 0.16, 0.24, 0.07])
    if kind == 0:  # m, n
        nasal = closed._replace(voice_db=uniform(-9, 2), muffling_db=uniform(4, 22))
        return _Consonant(nasal, uniform(0.05, 0.2), uniform(0.01, 0.04))
    if kind == 1:  # l
        formants_hz = uniform(280, 400), uniform(1000, 1700), 2700
        lateral = Tract(*formants_hz, uniform(-8, 1), uniform(1, 15))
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


def _articulate(
    rng: Generator, notes: Sequence[NoteEvent], times: np.ndarray, *, melisma: float
) -> tuple[Tract, list[NoteEvent], list[float]]:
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

    sung: list[NoteEvent] = []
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
            longest = 0.45 * (before.end - before.start) if before else 0.2
            length = min(consonant.seconds, longest)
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


def _synthesise_voice(
    rng: Generator,
    tract: Tract,
    midi: np.ndarray,
    times: np.ndarray,
    notes: list[NoteEvent],
    singer: Singer,
) -> Performance:
    """Filter pulses at the pitch `midi`, and noise, by the curves of the `tract`."""
    count = round(times[-1] * RATE)
    jitter = singer.jitter * log_uniform(rng, 0.02, 0.25) * smooth_noise(rng, times, 90)
    pulses = _pulse_train(midi_to_hz(at_audio_rate(midi + jitter, count)))
    window = torch.hann_window(_WINDOW)
    sources = torch.from_numpy(np.stack([pulses, rng.standard_normal(count)])).float()
    glottis, noise = invertible_stft(sources, window, _HOP, "reflect")
    hz = torch.fft.rfftfreq(_WINDOW, 1 / RATE)[:, None]
    f1, f2, f3, voice_db, muffling_db, aspiration_db, frication_db, frication_hz = (
        torch.tensor(np.asarray(curve)).float() for curve in tract
    )

    # Higher voices have shorter tracts, and so higher formants.
    scale = rng.uniform(0.95, 1.1) + 0.012 * np.clip(midi.mean() - 50, 0, 15)
    damping, resonance = rng.uniform(0.8, 2), torch.ones(())
    for centre, width in ((f1, 80), (f2, 100), (f3, 140), (3500, 200), (4500, 300), (5800, 500)):
        ratio, sharpness = hz / (scale * centre), scale * centre / (damping * width)
        resonance = resonance * ((1 - ratio**2) ** 2 + (ratio / sharpness) ** 2).rsqrt()
    resonance = resonance * (1 + (hz / 6500) ** 8)  # stands in for the higher formants
    tilt = (1 + (hz / rng.uniform(100, 400)) ** 2) ** -rng.uniform(0.25, 0.95)
    muffling = _db_to_gain(-muffling_db * ((hz - 350) / 500).clamp(0, 1))

    fundamental = (2 - hz / torch.from_numpy(midi_to_hz(midi)).float()).mul(2.5).clamp(0, 1)
    octaves = (hz / 1500).clamp_min(1).log2()
    tilt = tilt * _db_to_gain(singer.softness_db * fundamental + singer.brightness_db * octaves)

    shimmer = rng.uniform(0, 2.5) * smooth_noise(rng, times, 3)
    shimmer += singer.jitter * rng.random() * smooth_noise(rng, times, 40)
    breath_db = torch.tensor(rng.uniform(-45, -17) + singer.breath_db)
    breathiness = _db_to_gain(breath_db) * (hz / 1000).clamp(0.3, 4)
    voiced = _normalise_power((glottis + noise * breathiness) * resonance * tilt) * muffling
    spectrum = voiced * _db_to_gain(voice_db + torch.from_numpy(shimmer).float())
    spectrum += _normalise_power(noise * resonance) * _db_to_gain(aspiration_db)
    hiss = 1 / (1 + (frication_hz / hz.clamp_min(1)) ** 3 + (hz / (2 * frication_hz)) ** 2)
    spectrum += _normalise_power(noise * hiss) * _db_to_gain(frication_db)
    waveform = inverse_stft(spectrum, window, _HOP, count).numpy()
    voiced_midi = np.where(np.asarray(tract.voice_db) > -27, midi, np.nan)
    return Performance(waveform, at_frame_rate(voiced_midi, count), notes)


def _pulse_train(f0_hz: np.ndarray) -> np.ndarray:
    """Equal harmonics up to nearly half the sample rate, at a power of 1, in closed form."""
    phase, reach = 2 * np.pi * (f0_hz.cumsum() / RATE % 1) + 1e-9, 0.47 * RATE / f0_hz
    whole = np.floor(reach)
    pulses = np.sin((whole + 0.5) * phase) / (2 * np.sin(phase / 2)) - 0.5
    return (pulses + (reach - whole) * np.cos((whole + 1) * phase)) * np.sqrt(2 / reach)


def _db_to_gain(decibels: torch.Tensor) -> torch.Tensor:
    return (decibels * (np.log(10) / 20)).exp()


def _normalise_power(spectra: torch.Tensor) -> torch.Tensor:
    """`spectra` (bins, time), with the power of every 45 ms brought to 1."""
    power = torch.view_as_real(spectra).square().sum((0, 2))
    return spectra * torch.avg_pool1d(power[None], 9, 1, 4).clamp_min(1e-20).rsqrt()
