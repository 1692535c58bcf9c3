"""A formant synthesiser that sings or speaks random syllables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.tracking.spectra import RATE
from timbre_torch.synthetic.performances.articulation import Tract, articulate
from timbre_torch.synthetic.performances.melodies import (
    CONTROL_RATE,
    Performance,
    ScoreNote,
    at_audio_rate,
    at_frame_rate,
    control_times,
    log_uniform,
    pitch_curve,
    smooth_step,
    wander,
)

__all__: list[str] = []

_WINDOW = 400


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


_USUAL = Singer()


def sing(
    rng: Generator, notes: Sequence[ScoreNote], seconds: float, singer: Singer = _USUAL
) -> Performance:
    """Sing `notes`, most of them on a new syllable."""
    times = control_times(seconds)
    tract, sung, leads = articulate(rng, notes, times, melisma=rng.random() ** 3)
    midi = pitch_curve(
        rng,
        sung,
        times,
        slide_seconds=log_uniform(rng, 0.05, 0.2),
        vibrato_semitones=rng.choice([0, log_uniform(rng, 0.1, 1.2)]),
        unsteadiness=singer.unsteadiness * rng.uniform(0.3, 1.3),
        leads=leads,
    )
    return _voice(rng, tract, midi, times, sung, singer)


def speak(rng: Generator, seconds: float) -> Performance:
    """Say syllables on a pitch that never settles. There are no notes."""
    times, syllables, time = control_times(seconds), [], rng.uniform(0, 0.4)
    pace = rng.uniform(0.13, 0.3)
    while time < seconds - 0.1:
        syllables.append(ScoreNote(time, time + pace * log_uniform(rng, 0.6, 1.7), 0))
        time = syllables[-1].end + (log_uniform(rng, 0.1, 0.7) if rng.random() < 0.13 else 0)
    tract, _, _ = articulate(rng, syllables, times, melisma=0.05)
    midi = rng.uniform(43, 62) + rng.uniform(1, 3) * wander(rng, times, 1.3)
    midi += rng.uniform(0.6, 3) * wander(rng, times, 1 / pace) + 0.3 * wander(rng, times, 16)
    for syllable in syllables:
        age = (times - syllable.start) / (syllable.end - syllable.start)
        inside = smooth_step(4 * age + 1) - smooth_step(4 * age - 3)
        midi += rng.normal(-1, 1.5) * (age - 0.5) * inside  # each syllable rises or falls
    return _voice(rng, tract, midi, times, [], _USUAL)


def _voice(
    rng: Generator,
    tract: Tract,
    midi: np.ndarray,
    times: np.ndarray,
    notes: list[ScoreNote],
    singer: Singer,
) -> Performance:
    """Filter pulses at the pitch `midi`, and noise, by the curves of the `tract`."""
    count = round(times[-1] * RATE)
    jitter = singer.jitter * log_uniform(rng, 0.02, 0.25) * wander(rng, times, 90)
    pulses = _pulse_train(midi_to_hz(at_audio_rate(midi + jitter, count)))
    window = torch.hann_window(_WINDOW)
    framing: dict[str, Any] = {
        "n_fft": _WINDOW,
        "hop_length": RATE // CONTROL_RATE,
        "window": window,
    }
    sources = torch.from_numpy(np.stack([pulses, rng.standard_normal(count)])).float()
    glottis, noise = torch.stft(sources, **framing, return_complex=True)
    hz = torch.fft.rfftfreq(_WINDOW, 1 / RATE)[:, None]
    f1, f2, f3, voice_db, muffling_db, aspiration_db, frication_db, frication_hz = (
        torch.tensor(np.asarray(curve)).float() for curve in tract
    )

    size = rng.uniform(0.95, 1.1) + 0.012 * np.clip(midi.mean() - 50, 0, 15)
    damping, resonance = rng.uniform(0.8, 2), torch.ones(())
    for centre, width in ((f1, 80), (f2, 100), (f3, 140), (3500, 200), (4500, 300), (5800, 500)):
        ratio, sharpness = hz / (size * centre), size * centre / (damping * width)
        resonance = resonance * ((1 - ratio**2) ** 2 + (ratio / sharpness) ** 2).rsqrt()
    resonance = resonance * (1 + (hz / 6500) ** 8)  # stands in for the higher formants
    tilt = (1 + (hz / rng.uniform(100, 400)) ** 2) ** -rng.uniform(0.25, 0.95)
    muffling = _amplitude(-muffling_db * ((hz - 350) / 500).clamp(0, 1))

    fundamental = (2 - hz / torch.from_numpy(midi_to_hz(midi)).float()).mul(2.5).clamp(0, 1)
    octaves = (hz / 1500).clamp_min(1).log2()
    tilt = tilt * _amplitude(singer.softness_db * fundamental + singer.brightness_db * octaves)

    shimmer = rng.uniform(0, 2.5) * wander(rng, times, 3)
    shimmer += singer.jitter * rng.random() * wander(rng, times, 40)
    breathiness = _amplitude(torch.tensor(rng.uniform(-45, -17) + singer.breath_db)) * (
        hz / 1000
    ).clamp(0.3, 4)
    voiced = _unit_power((glottis + noise * breathiness) * resonance * tilt) * muffling
    spectrum = voiced * _amplitude(voice_db + torch.from_numpy(shimmer).float())
    spectrum += _unit_power(noise * resonance) * _amplitude(aspiration_db)
    hiss = 1 / (1 + (frication_hz / hz.clamp_min(1)) ** 3 + (hz / (2 * frication_hz)) ** 2)
    spectrum += _unit_power(noise * hiss) * _amplitude(frication_db)
    waveform = torch.istft(spectrum, **framing, length=count).numpy()
    heard = np.where(np.asarray(tract.voice_db) > -27, midi, np.nan)
    return Performance(waveform, at_frame_rate(heard, count), notes)


def _pulse_train(f0_hz: np.ndarray) -> np.ndarray:
    """Equal harmonics up to nearly half the sample rate, at a power of 1, in closed form."""
    phase, reach = 2 * np.pi * (f0_hz.cumsum() / RATE % 1) + 1e-9, 0.47 * RATE / f0_hz
    whole = np.floor(reach)
    pulses = np.sin((whole + 0.5) * phase) / (2 * np.sin(phase / 2)) - 0.5
    return (pulses + (reach - whole) * np.cos((whole + 1) * phase)) * np.sqrt(2 / reach)


def _amplitude(decibels: torch.Tensor) -> torch.Tensor:
    return (decibels * (np.log(10) / 20)).exp()


def _unit_power(spectra: torch.Tensor) -> torch.Tensor:
    """`spectra` (bins, time), with the power of every 45 ms brought to 1."""
    power = torch.view_as_real(spectra).square().sum((0, 2))
    return spectra * torch.avg_pool1d(power[None], 9, 1, 4).clamp_min(1e-20).rsqrt()
