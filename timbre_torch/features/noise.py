"""The spectral envelope of noise through time."""

import functools
import math
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_rate,
    device_of,
    to_builtin,
    unwrap_numpy_scalars,
)
from timbre_torch.audio.stft import even_fft_size
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features import safe_math
from timbre_torch.features.batches import frame_batch
from timbre_torch.features.peaks import HOP_SECONDS

__all__ = ["NoiseEnvelope", "noise_envelope"]

# Narrow bands need a long window to be resolved. Wide ones can follow a click with a short one.
_WINDOW_SECONDS_BELOW_HZ = {500.0: 2048 / 44100, 2500.0: 1024 / 44100, math.inf: 512 / 44100}
# Glasberg and Moore's auditory bandwidth is 24.7 Hz + 0.108 times the frequency.
_ERB_HZ, _ERB_SLOPE = 24.7, 0.108


class NoiseEnvelope(NamedTuple):
    """The level of noise by frame and band. Its power is linear between frames and between bands.

    Attributes:
        band_hz: (bands,), two or more rising frequencies. Outside them there is no noise.
        density: (time, bands) or (batch, time, bands), in amplitude per √Hz: the variance is the
            integral of its square over frequency, at any sample rate.
        hop_seconds: Frame t is centred on t hops from the start.
        lengths: (batch,) frames, or None for all.

    >>> noise = NoiseEnvelope(torch.tensor([100.0, 200.0]), torch.ones(50, 2), 0.01)
    >>> lower = noise.changed(stretch=2, semitones=-24)
    >>> lower.band_hz, lower.density[0], lower.hop_seconds
    (tensor([25., 50.]), tensor([2., 2.]), 0.02)
    >>> lower.check()
    """

    band_hz: Tensor
    density: Tensor
    hop_seconds: float
    lengths: Tensor | None = None

    @unwrap_numpy_scalars
    def changed(self, *, stretch: float = 1.0, semitones: float = 0.0) -> Self:
        """Stretch and transpose the noise at the same power, as `Partials.changed` does.

        Args:
            stretch: How many times as long it becomes.
            semitones: How far its spectrum moves up.

        Returns:
            A new `NoiseEnvelope`.
        """
        require(stretch > 0, f"stretch must be positive, not {stretch}")
        ratio, noise = 2 ** (semitones / 12), as_noise(self)
        return self._replace(
            band_hz=noise.band_hz * ratio,
            density=noise.density / ratio**0.5 if semitones else noise.density,
            hop_seconds=noise.hop_seconds * stretch,
        )

    def check(self) -> None:
        """Refuse misshapen fields, bands out of order, and a hop that is not positive."""
        band_hz, _, hop, _ = as_noise(self)
        rising = (band_hz.diff() > 0).all() & band_hz.isfinite().all()
        require(rising & (band_hz[0] >= 0), "band_hz must be finite, and rise from 0 or more")
        require(0 < hop < math.inf, f"hop_seconds must be positive and finite, not {hop}")


def as_noise(noise: NoiseEnvelope) -> NoiseEnvelope:
    """With its bands and density as `as_spectrum` gives them, and its hop as a Python number."""
    band_hz, density = as_spectrum(noise.band_hz, noise.density)
    return NoiseEnvelope(band_hz, density, to_builtin(noise.hop_seconds), noise.lengths)


def as_spectrum(band_hz: ArrayLike, density: ArrayLike) -> tuple[Tensor, Tensor]:
    """Bands and their density as tensors of at least float32, whose shapes are checked."""
    density = as_floats("density", density, device_of(density, band_hz))
    band_hz = as_floats("band_hz", band_hz)
    bands, shape = tuple(band_hz.shape), tuple(density.shape)
    require(
        len(shape) in (2, 3) and bands == shape[-1:] and bands[0] >= 2 and min(shape) > 0,
        "band_hz must be (bands,) and density (time, bands) or (batch, time, bands), with a "
        f"frame and two bands or more, not {bands} and {shape}",
    )
    return band_hz, density


@unwrap_numpy_scalars
def noise_envelope(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    hop_seconds: float = HOP_SECONDS,
) -> NoiseEnvelope:
    """Measure a sound as noise, such as the residual of its partials, with gradients to it.

    The bands are about one auditory bandwidth (ERB) apart, from 0 Hz to the Nyquist frequency.
    The Hann window is 46 ms under 500 Hz, 23 ms under 2.5 kHz, and 12 ms above.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        hop_seconds: From one frame to the next, rounded to whole samples. With a hop over half
            of a window, that window grows.

    Returns:
        A `NoiseEnvelope`, whose density (batch, time, bands) is 0 in padding.

    >>> hiss = torch.randn(16000, generator=torch.Generator().manual_seed(0))
    >>> noise = noise_envelope(hiss, 16000)
    >>> variance = torch.trapezoid(noise.density.square().mean(0), noise.band_hz)
    >>> noise.density.shape, round(variance.item(), 1)
    (torch.Size([173, 35]), 1.0)
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    framing = frame_batch(waveform, sample_rate, lengths, hop_seconds)
    centres = _erb_frequencies(sample_rate / 2)
    band_hz = framing.batch.new_tensor(centres)
    powers, first = [], 0
    for below_hz, window_seconds in _WINDOW_SECONDS_BELOW_HZ.items():
        stop = sum(hz < below_hz for hz in centres)
        if stop > first:
            size = max(4, 2 * framing.hop, round(window_seconds * sample_rate))
            bank = _mean_density_bank(band_hz, even_fft_size(size), sample_rate)[:, first:stop]
            reduce = functools.partial(torch.matmul, other=bank)
            powers.append(framing.map_power_spectra(size, reduce, stop - first))
        first = stop
    density, hop_seconds = safe_math.sqrt(torch.cat(powers, 2)), framing.hop / sample_rate
    if waveform.ndim == 1:
        return NoiseEnvelope(band_hz, density[0], hop_seconds)
    return NoiseEnvelope(band_hz, density, hop_seconds, framing.counts)


def band_overlaps(band_hz: Tensor, size: int, sample_rate: int) -> Tensor:
    """How many Hz (bins, bands) of each band's triangle lie in each bin of a real FFT of `size`.

    A triangle has a height of 1 at its band, and reaches the bands on either side.
    """
    edges = torch.arange(size // 2 + 2, device=band_hz.device).to(band_hz) - 0.5
    edges = (edges * (sample_rate / size)).clamp(0, sample_rate / 2)
    widths = band_hz.diff()
    # The share of each interval between two bands that lies under each edge.
    share = ((edges[:, None] - band_hz[:-1]) / widths).clamp(0, 1)
    overlap, middle = share.diff(dim=0) * widths, (share[1:] + share[:-1]) / 2
    return F.pad(overlap * (1 - middle), (0, 1)) + F.pad(overlap * middle, (1, 0))


def _erb_frequencies(top_hz: float) -> list[float]:
    """Frequencies from 0 to `top_hz`, evenly spaced on the ERB scale and at most one ERB apart."""
    corner_hz = _ERB_HZ / _ERB_SLOPE
    span = math.log1p(top_hz / corner_hz)
    steps = math.ceil(span / _ERB_SLOPE)
    return [corner_hz * math.expm1(span * step / steps) for step in range(steps + 1)]


def _mean_density_bank(band_hz: Tensor, size: int, sample_rate: int) -> Tensor:
    """(bins, bands): from `map_power_spectra`'s spectra to each band's mean power in one Hz."""
    overlaps = band_overlaps(band_hz, size, sample_rate)
    # The bins of those spectra sum to twice the variance.
    return overlaps / overlaps.sum(0) / (2 * sample_rate / size)
