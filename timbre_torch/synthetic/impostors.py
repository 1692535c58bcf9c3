"""Generated sounds that are no instrument's note: noises, drums and babble."""

import math
import random

import torch
import torch.nn.functional as F
from torch import Tensor

__all__: list[str] = []

SAMPLE_RATE = 16000


def impostor(seed: int) -> Tensor:
    """A waveform (samples,), whose kind cycles with the seed."""
    maker = _Maker(seed)
    return (maker.noise, maker.drum, maker.babble, maker.drum, maker.babble)[seed % 5]()


class _Maker:
    """The random numbers and the time axis of one sound."""

    def __init__(self, seed: int) -> None:
        self.chance, self.generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self.time = torch.arange(256 * self.chance.randint(25, 110)) / SAMPLE_RATE

    def noise(self) -> Tensor:
        """Coloured noise whose level wanders."""
        return self._hiss() * (self.chance.uniform(0, 1.5) * self._wander(6)).exp()

    def drum(self) -> Tensor:
        """Strokes on a skin or a plate, whose modes are no harmonic series and start sharp."""
        draw = self.chance.uniform
        hz, life = 45 * 2 ** draw(0, 3.3), 0.02 * 2 ** draw(0, 3.5)
        bent = self.time + draw(0, 0.6) ** 2 * 0.1 * (1 - (-self.time / 0.05).exp())
        stroke = 10 ** draw(-2, 0.3) * self._hiss() * (-self.time / (life * draw(0.1, 1))).exp()
        for mode in range(self.chance.randint(1, 12)):
            wave = (2 * math.pi * min(hz, 7000) * bent).sin()
            stroke += draw(0.2, 1) / (1 + mode) * wave * (-self.time * (1 + mode / 3) / life).exp()
            hz *= 1 + draw(0.2, 0.8) / (1 + mode) ** 0.5
        sound, at = stroke.clone(), 0
        for _ in range(self.chance.choice([0, 0, 2, 8])):
            at += round(draw(0.1, 0.5) * SAMPLE_RATE)
            sound += draw(0.2, 1) * F.pad(stroke, (at, 0))[: len(sound)]
        return sound

    def babble(self) -> Tensor:
        """A voice whose pitch and formants never rest, in syllables with hisses between them."""
        draw = self.chance.uniform
        melody = draw(0, 1.7) + draw(0.04, 0.25) * self._wander(draw(3, 7))  # in octaves
        f0_hz, numbers = 85 * 2 ** (melody + 0.01 * self._wander(40)), torch.arange(1, 41)
        hz = f0_hz[::64, None] * numbers
        levels = numbers ** -draw(0.8, 1.8) * (hz < 7500)
        for centre, spread in ((480, 0.35), (1500, 0.25), (2600, 0.1), (3600, 0.05)):
            formant = centre * (spread * self._wander(9)[::64, None]).exp()
            levels = levels / torch.hypot(1 - (hz / formant).square(), hz * 120 / formant.square())
        levels = F.interpolate(levels.T[None], len(self.time), mode="linear")[0]
        cycles = (f0_hz.double().cumsum(0) / SAMPLE_RATE).frac().float()
        voice = (levels * (2 * math.pi * numbers[:, None] * cycles).sin()).sum(0)
        gate = (3 * self._wander(draw(6, 12)) + draw(0.5, 3)).sigmoid()
        hiss = self._hiss() * (10 ** draw(-2.3, -0.5) * (1 - gate).square() + 0.004)
        return voice / voice.std() * gate + hiss

    def _wander(self, rate_hz: float) -> Tensor:
        """A smooth curve of about unit variance, with so many turns a second."""
        count = 3 + round(rate_hz * len(self.time) / SAMPLE_RATE)
        knots = torch.randn(1, 1, 1, count, generator=self.generator)
        return F.interpolate(knots, (1, len(self.time)), mode="bicubic").flatten()

    def _hiss(self) -> Tensor:
        """Noise of unit variance, with a random spectral tilt and one hump."""
        spectrum = torch.fft.rfft(torch.randn(len(self.time), generator=self.generator))
        octaves = torch.linspace(30, SAMPLE_RATE / 2, len(spectrum)).log2()
        hump = (octaves - self.chance.uniform(7, 13)).abs() * self.chance.uniform(0, 1.5)
        noise = torch.fft.irfft(spectrum * 2 ** -(hump + self.chance.uniform(0, 1) * octaves))
        return noise / noise.std()
