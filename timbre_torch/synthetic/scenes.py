"""Generated sounds whose partials are known, and the scores of a tracker's links against them."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.features.peaks import HOP_SECONDS
from timbre_torch.models import Partials

__all__: list[str] = []

SAMPLE_RATE = 44100
_HOP = round(HOP_SECONDS * SAMPLE_RATE)
_FADE_SECONDS = 0.02
_SPURIOUS_PEAKS = 20  # in each frame

# A peak is a partial's when it lies this near: in Hz, and as a share of the frequency.
_NEAR_HZ, _NEAR_SHARE = 15.0, 0.005
_MAX_STEP_HZ, _MAX_BEND_HZ = 80.0, 40.0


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
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    time = torch.arange(round(seconds * SAMPLE_RATE), dtype=torch.float64) / SAMPLE_RATE

    def random_sinusoid(low_hz: float, high_hz: float) -> Tensor:
        return (2 * math.pi * (rng.uniform(low_hz, high_hz) * time + rng.random())).sin()

    hz, amplitude = [], []
    for _ in range(rng.randint(2, 3)):
        cents = rng.uniform(0, 120) * random_sinusoid(4, 7) + rng.gauss(0, 200) * time
        octave, jitter = rng.uniform(0, 2), rng.uniform(0, 12) * random_sinusoid(15, 40)
        f0_hz = 200 * 2 ** (octave + (cents + jitter) / 1200)
        birth, death = rng.uniform(0.03, 0.3) * seconds, rng.uniform(0.7, 0.97) * seconds
        envelope = ((time - birth).minimum(death - time) / _FADE_SECONDS).clamp(0, 1)
        for k in rng.sample(range(1, 9), rng.randint(2, 4)):
            level_db = rng.uniform(-35, -15) + rng.uniform(0, 6) * random_sinusoid(3, 25)
            hz.append(k * f0_hz)
            amplitude.append(envelope * 10 ** (level_db / 20))
    return _render_scene(hz, amplitude, 10 ** rng.uniform(-3, -1.7), generator)


def crossing_chirps(seed: int) -> Scene:
    """Two chirps of unlike slopes and levels that cross once, near the middle."""
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    seconds = rng.uniform(1, 2)
    time = torch.arange(round(seconds * SAMPLE_RATE), dtype=torch.float64) / SAMPLE_RATE
    time -= rng.uniform(0.4, 0.6) * seconds
    crossing_hz, closing_hz_per_second = rng.uniform(1500, 5000), rng.uniform(500, 2500)
    share = rng.uniform(-0.1, 1.1)  # of the closing speed that is the first chirp's
    slopes = closing_hz_per_second * share, closing_hz_per_second * (share - 1)
    hz = [(crossing_hz + slope * time).clamp_min(100) for slope in slopes]
    amplitude = [torch.full_like(time, rng.uniform(0.1, 0.4)) for _ in slopes]
    return _render_scene(hz, amplitude, 1e-3, generator)


def steady_pair(seed: int) -> Scene:
    """Two sinusoids, each 10 dB under the noise."""
    hz = torch.tensor([1000.0, 1500.0], dtype=torch.float64)[:, None].expand(2, SAMPLE_RATE // 2)
    noise, generator = 0.1 * math.sqrt(5), torch.Generator().manual_seed(seed)
    return _render_scene([*hz], [*torch.full_like(hz, 0.1)], noise, generator)


def cluttered_peaks(scene: Scene, seed: int) -> Peaks:
    """The scene's peaks, with more strewn among them at random."""
    peaks = scene.peaks()
    generator = torch.Generator().manual_seed(seed)
    where, level = torch.rand(2, len(peaks.amplitude), _SPURIOUS_PEAKS, generator=generator)
    hz = torch.cat([peaks.frequency_hz, 100 + 5000 * where], 1)
    amplitude = torch.cat([peaks.amplitude, 10 ** (-1 - 1.5 * level)], 1)
    return peaks._replace(frequency_hz=hz, amplitude=amplitude, phase=None)


def _render_scene(
    hz: list[Tensor], amplitude: list[Tensor], noise: float, generator: torch.Generator
) -> Scene:
    """Render partials, each a curve (samples,), in white noise of standard deviation `noise`."""
    frequency, level = torch.stack(hz), torch.stack(amplitude)
    start = torch.rand(len(hz), 1, generator=generator)
    waves = level * (2 * math.pi * (start + frequency.cumsum(1) / SAMPLE_RATE)).cos()
    waveform = waves.sum(0).float() + noise * torch.randn(waves.shape[1], generator=generator)
    seen = torch.max_pool1d(level[:, ::_HOP], 9, 1, 4) > 0
    return Scene(waveform, frequency[:, ::_HOP].where(seen, torch.nan).T.float())


class LinkCounts(NamedTuple):
    """Counts of links between frames."""

    made: int
    right: int
    """Of those made: both ends are one partial's."""
    wanted: int
    """Pairs of successive frames in which a partial has a peak."""
    found: int
    """Of those wanted."""

    def figures(self) -> dict[str, float]:
        """Precision, recall and F1."""
        precision, recall = self.right / max(1, self.made), self.found / max(1, self.wanted)
        f1 = 2 * precision * recall / max(1e-9, precision + recall)
        return {"link_precision": precision, "link_recall": recall, "link_f1": f1}


def count_links(partials: Partials, peaks: Peaks, scene: Scene) -> LinkCounts:
    """How well `partials`, tracked from `peaks`, follow the `scene`."""
    seen = _near(peaks.frequency_hz[..., None], scene.frequency_hz[:, None]).any(1)
    wanted = seen[:-1] & seen[1:]
    frame = (partials.time_seconds / HOP_SECONDS).round().long()
    near = _near(partials.frequency_hz[:, None], scene.frequency_hz[frame])
    linked = ~partials.births()[1:]
    right = (near[:-1] & near[1:])[linked]
    found = torch.zeros(wanted.shape).index_add_(0, frame[:-1][linked], right.float()) > 0
    counts = linked, right.any(1), wanted, found & wanted
    return LinkCounts(*(int(count.sum()) for count in counts))


def keeps_identities(partials: Partials, scene: Scene) -> bool:
    """Whether each partial is on one track from a tenth of the scene to nine tenths."""
    frame = (partials.time_seconds / HOP_SECONDS).round().long()
    near = _near(partials.frequency_hz[:, None], scene.frequency_hz[frame])
    early, late = (frame == round(share * len(scene.frequency_hz)) for share in (0.1, 0.9))
    ends = [(partials.track[own & early], partials.track[own & late]) for own in near.T]
    return all(torch.isin(first, last).any() for first, last in ends)


def labelled_chains(peaks: Peaks, scene: Scene, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """What a tracker must judge: runs of `length` peaks that lie roughly in line.

    Returns their frequencies and amplitudes (chains, length), and whether each is a partial.
    """
    hz, amplitude = peaks.frequency_hz.nan_to_num(torch.inf), peaks.amplitude
    starts = hz[: len(hz) - length + 2]
    time, *places = ((starts[:-1, :, None] - starts[1:, None]).abs() < _MAX_STEP_HZ).nonzero().T
    for k in range(2, length):
        ahead = 2 * hz[time + k - 1, places[-1]] - hz[time + k - 2, places[-2]]
        miss, place = (hz[time + k] - ahead[:, None]).abs().min(1)
        time, *places = (index[miss < _MAX_BEND_HZ] for index in (time, *places, place))
    frames, chosen = time[:, None] + torch.arange(length), torch.stack(places, 1)
    peak_hz, truth_hz = hz[..., None], scene.frequency_hz[:, None]
    distance = (peak_hz - truth_hz).abs().nan_to_num(torch.inf)
    own = (distance == distance.amin(1, keepdim=True)) & _near(peak_hz, truth_hz)
    return hz[frames, chosen], amplitude[frames, chosen], own[frames, chosen].all(1).any(1)


def _near(hz: Tensor, truth_hz: Tensor) -> Tensor:
    return (hz - truth_hz).abs() < _NEAR_HZ + _NEAR_SHARE * truth_hz
