"""Generated notes of instruments that no collection has: oscillators, organs, FM and bells."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.profile import RATE
from timbre_torch.synthetic.performances.melodies import log_uniform, smooth_step

__all__: list[str] = []

_TOP_HZ, _MOST_PARTIALS = 0.48 * RATE, 60
_DRAWBARS = np.array([1, 2, 3, 4, 6, 8, 10, 12, 16])


def foreign_note(seed: int) -> Tensor:
    """A waveform (samples,) at 16 kHz, whose kind cycles with the seed."""
    rng = np.random.default_rng(seed)
    time = np.arange(round(rng.uniform(0.4, 1.6) * RATE)) / RATE
    make = (_oscillator, _organ, _oscillator, _frequency_modulated, _bell)[seed % 5]
    sound = make(rng, time, midi_to_hz(rng.uniform(36, 88)))
    attack, release = log_uniform(rng, 0.001, 0.15), log_uniform(rng, 0.002, 0.2)
    sound *= smooth_step(time / attack) * smooth_step((time[-1] - time) / release)
    return torch.from_numpy(sound).float()


def _partials(time: np.ndarray, hz: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Sinusoids at `hz` (partials,), with `amplitudes` (partials, 1 or time)."""
    cycles = (hz[:, None] * time % 1).astype(np.float32)
    return (amplitudes * (hz < _TOP_HZ)[:, None] * np.sin(2 * np.pi * cycles)).sum(0)


def _oscillator(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """A sine, sawtooth, square, triangle or pulse; perhaps through a sweeping filter, or two."""
    numbers = np.arange(1, min(_MOST_PARTIALS, _TOP_HZ // f0_hz) + 1)
    odd, pulse = numbers % 2, np.sin(np.pi * numbers * rng.uniform(0.05, 0.45))
    shapes = [numbers == 1, 1 / numbers, odd / numbers, odd / numbers**2, pulse / numbers]
    amplitudes = shapes[rng.integers(len(shapes))][:, None]
    if rng.random() < 0.35:
        cutoff = 1.5 + log_uniform(rng, 3, 30) * np.exp(-time / log_uniform(rng, 0.1, 2))
        ratio = numbers[:, None] / cutoff
        amplitudes = amplitudes / np.hypot(1 - ratio**2, ratio / rng.uniform(1, 5))
    detunings = [1, 1 + rng.uniform(0.002, 0.01)] if rng.random() < 0.25 else [1]
    return np.sum([_partials(time, each * f0_hz * numbers, amplitudes) for each in detunings], 0)


def _organ(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Drawbars, perhaps through a rotating speaker."""
    levels = rng.uniform(0.2, 1, len(_DRAWBARS)) * (rng.random(len(_DRAWBARS)) < 0.6)
    levels[0] = 1
    turning = rng.choice([0, 0.3]) * np.sin(2 * np.pi * rng.uniform(0.7, 7) * time)
    return _partials(time, f0_hz * _DRAWBARS, levels[:, None]) * (1 + turning)


def _frequency_modulated(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Two operators, of a depth that dies away."""
    ratio, phase = rng.choice([1, 2, 3, 1.41, 3.5]), 2 * np.pi * f0_hz * time
    deepest = min(rng.uniform(2, 7), _TOP_HZ / (f0_hz * ratio) / 1.5)
    depth = deepest * np.exp(-time / log_uniform(rng, 0.3, 5))
    return np.sin(phase + depth * np.sin(ratio * phase)) * np.exp(-time * rng.uniform(0, 2))


def _bell(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Strong modes that are no harmonic series, and ring long."""
    ratios = np.cumprod([1, *rng.uniform(1.15, 1.7, 8)])
    decays = np.exp(-time * ratios[:, None] ** 0.7 / log_uniform(rng, 0.5, 4))
    return _partials(time, max(f0_hz, 150) * ratios, rng.uniform(0.3, 1, (len(ratios), 1)) * decays)
