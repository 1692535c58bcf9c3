"""Sounds that the recogniser must reject: electronic notes, and noises, drums and babble."""

import math
import random

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.profile import RATE
from timbre_torch.synthetic.random_curves import log_uniform, smooth_step

__all__: list[str] = []

_TOP_HZ, _MAX_PARTIALS = 0.48 * RATE, 60
_DRAWBARS = np.array([1, 2, 3, 4, 6, 8, 10, 12, 16])


def electronic_note(seed: int) -> Tensor:
    """An oscillator, organ, FM tone or bell (samples,) at 16 kHz; the seed picks which."""
    rng = np.random.default_rng(seed)
    time = np.arange(round(rng.uniform(0.4, 1.6) * RATE)) / RATE
    make = (_oscillator, _organ, _oscillator, _fm_tone, _bell)[seed % 5]
    sound = make(rng, time, midi_to_hz(rng.uniform(36, 88)))
    attack, release = log_uniform(rng, 0.001, 0.15), log_uniform(rng, 0.002, 0.2)
    sound *= smooth_step(time / attack) * smooth_step((time[-1] - time) / release)
    return torch.from_numpy(sound).float()


def _sum_partials(time: np.ndarray, hz: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Sinusoids at `hz` (partials,), with `amplitudes` (partials, 1 or time)."""
    cycles = (hz[:, None] * time % 1).astype(np.float32)
    return (amplitudes * (hz < _TOP_HZ)[:, None] * np.sin(2 * np.pi * cycles)).sum(0)


def _oscillator(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """A sine, sawtooth, square, triangle or pulse; perhaps through a sweeping filter, or two."""
    numbers = np.arange(1, min(_MAX_PARTIALS, _TOP_HZ // f0_hz) + 1)
    odd, pulse = numbers % 2, np.sin(np.pi * numbers * rng.uniform(0.05, 0.45))
    shapes = [numbers == 1, 1 / numbers, odd / numbers, odd / numbers**2, pulse / numbers]
    amplitudes = shapes[rng.integers(len(shapes))][:, None]
    if rng.random() < 0.35:
        cutoff = 1.5 + log_uniform(rng, 3, 30) * np.exp(-time / log_uniform(rng, 0.1, 2))
        ratio = numbers[:, None] / cutoff
        amplitudes = amplitudes / np.hypot(1 - ratio**2, ratio / rng.uniform(1, 5))
    detunings = [1, 1 + rng.uniform(0.002, 0.01)] if rng.random() < 0.25 else [1]
    voices = [_sum_partials(time, ratio * f0_hz * numbers, amplitudes) for ratio in detunings]
    return np.sum(voices, 0)


def _organ(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Drawbars, perhaps through a rotating speaker."""
    levels = rng.uniform(0.2, 1, len(_DRAWBARS)) * (rng.random(len(_DRAWBARS)) < 0.6)
    levels[0] = 1
    tremolo = rng.choice([0, 0.3]) * np.sin(2 * np.pi * rng.uniform(0.7, 7) * time)
    return _sum_partials(time, f0_hz * _DRAWBARS, levels[:, None]) * (1 + tremolo)


def _fm_tone(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Two operators, of a depth that dies away."""
    ratio, phase = rng.choice([1, 2, 3, 1.41, 3.5]), 2 * np.pi * f0_hz * time
    deepest = min(rng.uniform(2, 7), _TOP_HZ / (f0_hz * ratio) / 1.5)
    depth = deepest * np.exp(-time / log_uniform(rng, 0.3, 5))
    return np.sin(phase + depth * np.sin(ratio * phase)) * np.exp(-time * rng.uniform(0, 2))


def _bell(rng: Generator, time: np.ndarray, f0_hz: float) -> np.ndarray:
    """Strong modes that are no harmonic series, and ring long."""
    ratios = np.cumprod([1, *rng.uniform(1.15, 1.7, 8)])
    decays = np.exp(-time * ratios[:, None] ** 0.7 / log_uniform(rng, 0.5, 4))
    levels = rng.uniform(0.3, 1, (len(ratios), 1))
    return _sum_partials(time, max(f0_hz, 150) * ratios, levels * decays)


def non_note_sound(seed: int) -> Tensor:
    """Noise, drums or babble (samples,) at 16 kHz, whose kind cycles with the seed."""
    sounds = _SoundGenerator(seed)
    return (sounds.noise, sounds.drum, sounds.babble, sounds.drum, sounds.babble)[seed % 5]()


class _SoundGenerator:
    """The random numbers and the time axis of one sound."""

    def __init__(self, seed: int) -> None:
        self.rng, self.generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self.time = torch.arange(256 * self.rng.randint(25, 110)) / RATE

    def noise(self) -> Tensor:
        """Coloured noise whose level wanders."""
        return self._coloured_noise() * (self.rng.uniform(0, 1.5) * self._smooth_noise(6)).exp()

    def drum(self) -> Tensor:
        """Strokes on a skin or a plate, whose modes are no harmonic series and start sharp."""
        uniform = self.rng.uniform
        hz, decay_seconds = 45 * 2 ** uniform(0, 3.3), 0.02 * 2 ** uniform(0, 3.5)
        bent = self.time + uniform(0, 0.6) ** 2 * 0.1 * (1 - (-self.time / 0.05).exp())
        stroke = 10 ** uniform(-2, 0.3) * self._coloured_noise()
        stroke *= (-self.time / (decay_seconds * uniform(0.1, 1))).exp()
        for mode in range(self.rng.randint(1, 12)):
            wave = (2 * math.pi * min(hz, 7000) * bent).sin()
            envelope = (-self.time * (1 + mode / 3) / decay_seconds).exp()
            stroke += uniform(0.2, 1) / (1 + mode) * wave * envelope
            hz *= 1 + uniform(0.2, 0.8) / (1 + mode) ** 0.5
        sound, at = stroke.clone(), 0
        for _ in range(self.rng.choice([0, 0, 2, 8])):
            at += round(uniform(0.1, 0.5) * RATE)
            sound += uniform(0.2, 1) * F.pad(stroke, (at, 0))[: len(sound)]
        return sound

    def babble(self) -> Tensor:
        """A voice whose pitch and formants never rest, in syllables with hisses between them."""
        uniform = self.rng.uniform
        octaves = uniform(0, 1.7) + uniform(0.04, 0.25) * self._smooth_noise(uniform(3, 7))
        f0_hz, numbers = 85 * 2 ** (octaves + 0.01 * self._smooth_noise(40)), torch.arange(1, 41)
        hz = f0_hz[::64, None] * numbers
        levels = numbers ** -uniform(0.8, 1.8) * (hz < 7500)
        for centre, spread in ((480, 0.35), (1500, 0.25), (2600, 0.1), (3600, 0.05)):
            formant = centre * (spread * self._smooth_noise(9)[::64, None]).exp()
            levels = levels / torch.hypot(1 - (hz / formant).square(), hz * 120 / formant.square())
        levels = F.interpolate(levels.T[None], len(self.time), mode="linear")[0]
        cycles = (f0_hz.double().cumsum(0) / RATE).frac().float()
        voice = (levels * (2 * math.pi * numbers[:, None] * cycles).sin()).sum(0)
        gate = (3 * self._smooth_noise(uniform(6, 12)) + uniform(0.5, 3)).sigmoid()
        hiss = self._coloured_noise() * (10 ** uniform(-2.3, -0.5) * (1 - gate).square() + 0.004)
        return voice / voice.std() * gate + hiss

    def _smooth_noise(self, rate_hz: float) -> Tensor:
        """A smooth curve of about unit variance, with so many turns a second."""
        count = 3 + round(rate_hz * len(self.time) / RATE)
        knots = torch.randn(1, 1, 1, count, generator=self.generator)
        return F.interpolate(knots, (1, len(self.time)), mode="bicubic").flatten()

    def _coloured_noise(self) -> Tensor:
        """Noise of unit variance, with a random spectral tilt and one hump."""
        spectrum = torch.fft.rfft(torch.randn(len(self.time), generator=self.generator))
        octaves = torch.linspace(30, RATE / 2, len(spectrum)).log2()
        hump = (octaves - self.rng.uniform(7, 13)).abs() * self.rng.uniform(0, 1.5)
        noise = torch.fft.irfft(spectrum * 2 ** -(hump + self.rng.uniform(0, 1) * octaves))
        return noise / noise.std()
