"""Generated sounds whose partials are known."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.features.peaks import HOP_SECONDS

__all__: list[str] = []

SAMPLE_RATE = 44100
_HOP = round(HOP_SECONDS * SAMPLE_RATE)
_FADE_SECONDS = 0.02
_SPURIOUS_PEAKS = 20  # in each frame


class Scene(NamedTuple):
    """A waveform (samples,), and its partials' frequencies (time, partials) a hop apart.

    They are NaN where a partial is too far from its life to show in a frame.
    """

    waveform: Tensor
    frequency_hz: Tensor

    def peaks(self) -> Peaks:
        """The strongest peaks of the waveform."""
        return spectral_peaks(self.waveform, SAMPLE_RATE, max_peaks=30)


def voices(seed: int, seconds: float = 1.5) -> Scene:
    """Two or three voices that come and go, with vibrato, glides, jitter and tremolo, in noise."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    time = torch.arange(round(seconds * SAMPLE_RATE), dtype=torch.float64) / SAMPLE_RATE

    def wobble(low_hz: float, high_hz: float) -> Tensor:
        return (2 * math.pi * (chance.uniform(low_hz, high_hz) * time + chance.random())).sin()

    hz, amplitude = [], []
    for _ in range(chance.randint(2, 3)):
        cents = chance.uniform(0, 120) * wobble(4, 7) + chance.gauss(0, 200) * time
        octave, jitter = chance.uniform(0, 2), chance.uniform(0, 12) * wobble(15, 40)
        f0_hz = 200 * 2 ** (octave + (cents + jitter) / 1200)
        birth, death = chance.uniform(0.03, 0.3) * seconds, chance.uniform(0.7, 0.97) * seconds
        life = ((time - birth).minimum(death - time) / _FADE_SECONDS).clamp(0, 1)
        for k in chance.sample(range(1, 9), chance.randint(2, 4)):
            level_db = chance.uniform(-35, -15) + chance.uniform(0, 6) * wobble(3, 25)
            hz.append(k * f0_hz)
            amplitude.append(life * 10 ** (level_db / 20))
    return _scene(hz, amplitude, 10 ** chance.uniform(-3, -1.7), generator)


def crossing_chirps(seed: int) -> Scene:
    """Two chirps of unlike slopes and levels that cross once, near the middle."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    seconds = chance.uniform(1, 2)
    time = torch.arange(round(seconds * SAMPLE_RATE), dtype=torch.float64) / SAMPLE_RATE
    time -= chance.uniform(0.4, 0.6) * seconds
    crossing_hz, closing_hz_per_second = chance.uniform(1500, 5000), chance.uniform(500, 2500)
    share = chance.uniform(-0.1, 1.1)  # of the closing speed that is the first chirp's
    slopes = closing_hz_per_second * share, closing_hz_per_second * (share - 1)
    hz = [(crossing_hz + slope * time).clamp_min(100) for slope in slopes]
    amplitude = [torch.full_like(time, chance.uniform(0.1, 0.4)) for _ in slopes]
    return _scene(hz, amplitude, 1e-3, generator)


def steady_pair(seed: int) -> Scene:
    """Two sinusoids, each 10 dB under the noise."""
    hz = torch.tensor([1000.0, 1500.0], dtype=torch.float64)[:, None].expand(2, SAMPLE_RATE // 2)
    noise = 0.1 * math.sqrt(5)
    return _scene([*hz], [*torch.full_like(hz, 0.1)], noise, torch.Generator().manual_seed(seed))


def cluttered_peaks(scene: Scene, seed: int) -> Peaks:
    """The scene's peaks, with more strewn among them at random."""
    peaks = scene.peaks()
    generator = torch.Generator().manual_seed(seed)
    where, level = torch.rand(2, len(peaks.amplitude), _SPURIOUS_PEAKS, generator=generator)
    hz = torch.cat([peaks.frequency_hz, 100 + 5000 * where], 1)
    amplitude = torch.cat([peaks.amplitude, 10 ** (-1 - 1.5 * level)], 1)
    return peaks._replace(frequency_hz=hz, amplitude=amplitude, phase=None)


def _scene(
    hz: list[Tensor], amplitude: list[Tensor], noise: float, generator: torch.Generator
) -> Scene:
    """Render partials, each a curve (samples,), in white noise of standard deviation `noise`."""
    frequency, level = torch.stack(hz), torch.stack(amplitude)
    start = torch.rand(len(hz), 1, generator=generator)
    waves = level * (2 * math.pi * (start + frequency.cumsum(1) / SAMPLE_RATE)).cos()
    waveform = waves.sum(0).float() + noise * torch.randn(waves.shape[1], generator=generator)
    seen = torch.max_pool1d(level[:, ::_HOP], 9, 1, 4) > 0
    return Scene(waveform, frequency[:, ::_HOP].where(seen, torch.nan).T.float())
