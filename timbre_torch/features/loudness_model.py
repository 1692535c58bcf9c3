"""Loudness by frame, after Moore, Glasberg and Baer's model for steady sounds."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.stft import Framing, even_fft_size, hop_samples
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features.batches import as_batch

__all__ = ["loudness"]

# From the free field to the cochlea, in dB by Hz: the outer and the middle ear of ANSI S3.4.
_EAR_HZ = (20, 31.5, 50, 80, 125, 200, 315, 500, 750, 1000, 1250, 1600, 2000, 2500, 3000, 4000)
_EAR_DB = (-40, -26, -18.5, -14.1, -10.9, -7.8, -4.8, -2.1, -0.2, 0, -1.3, 0.5, 3.5, 6.5, 8, 7.6)
_TREBLE_HZ = (5000, 6000, 8000, 10000, 12500, 15000, 20000)
_TREBLE_DB = (3.7, -2.1, -10.4, -11.7, -10.1, -25.8, -47)
# The excitation at the threshold of hearing, in dB by Hz.
_THRESHOLD_HZ, _THRESHOLD_DB = (50, 80, 125, 200, 315, 500), (28.2, 19.2, 12.7, 8.1, 5.3, 3.73)
_FILTER_CAMS = np.arange(1.8, 39, 0.5)  # a Cam is one equivalent rectangular bandwidth
_BAND_CAMS = np.arange(0.8, 41, 0.25)
_LEVELS_DB = np.arange(20, 121, 10)  # at which the filters' lower skirts are tabulated


@unwrap_numpy_scalars
def loudness(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    full_scale_db: float = 90.0,
    window_seconds: float = 0.0464,
    hop_seconds: float = 0.0058,
) -> Tensor:
    """Estimate the loudness of each frame, as a steady sound heard from the front with both ears.

    The model is Moore, Glasberg and Baer's. Gradients reach the waveform.

    Args:
        waveform: (batch, samples), or (samples,) for a result without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        full_scale_db: The sound pressure level of a full-scale sinusoid, in dB SPL.
        window_seconds: The length of the Hann window.
        hop_seconds: Frame t is centred on t hops from the start.

    Returns:
        (batch, time) in sones, of which 1 kHz at 40 dB SPL has one; 0 in padding.

    >>> tone = 10 ** (-50 / 20) * torch.sin(2 * torch.pi * 1000 * torch.arange(8000) / 16000)
    >>> round(loudness(tone, 16000)[40].item(), 2)
    1.0
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    batch, lengths = as_batch(waveform, lengths)
    size, hop = round(window_seconds * sample_rate), hop_samples(hop_seconds, sample_rate)
    require(size >= 16, f"window_seconds={window_seconds} is under 16 samples")
    model = _LoudnessModel(size, sample_rate, batch)
    time = torch.arange(2 * size, device=batch.device).to(batch) / sample_rate
    tone = 100 * torch.sin(2 * torch.pi * 1000 * time)  # 40 dB SPL
    one_sone = Framing(*as_batch(tone, None), size).map_power_spectra(size, model, 1)[0, 1]
    pressure = Framing(batch * 10 ** (full_scale_db / 20), lengths, hop)
    sones = pressure.map_power_spectra(size, model, 1)[..., 0] / one_sone
    return sones[0] if waveform.ndim == 1 else sones


class _LoudnessModel:
    """From power spectra (frames, bins), with 0 dB SPL as 1, to unscaled loudness (frames, 1)."""

    def __init__(self, size: int, sample_rate: int, like: Tensor) -> None:
        arrays = _filter_tables(even_fft_size(size), sample_rate)
        tables = [torch.from_numpy(array).to(like) for array in arrays]
        self.bands, self.widths, self.filters, self.threshold, self.levels_db = tables
        # Below 500 Hz the cochlea amplifies less, and so compresses less.
        self.gain = self.threshold.min() / self.threshold
        self.exponent = 0.2 - 0.00255 * 10 * self.gain.log10()
        self.offset = 4.72 * self.gain**-0.11

    def __call__(self, spectra: Tensor) -> Tensor:
        bands = spectra @ self.bands
        # Each band's level picks its filters' shape, between the two nearest tabulated ones.
        level_db = 10 * (bands @ self.widths).clamp(1e2, 1e12).log10()
        shares = (1 - (level_db[:, None] - self.levels_db[:, None]).abs() / 10).clamp_min(0)
        excitation = (shares * bands[:, None]).flatten(1) @ self.filters
        compressed = (self.gain * excitation + self.offset) ** self.exponent
        # Specific loudness falls away under the threshold, and grows faster above 100 dB.
        faint = (2 * excitation / (excitation + self.threshold)).clamp_max(1) ** 1.5
        intense = (excitation.clamp_min(1) / 1.04e6).sqrt() * (excitation > 1e10)
        specific = ((compressed - self.offset**self.exponent) * faint).maximum(intense)
        return specific.sum(1, keepdim=True)


@functools.lru_cache(maxsize=8)
def _filter_tables(size: int, sample_rate: int) -> tuple[np.ndarray, ...]:
    """The constants of `_LoudnessModel`.

    They are the matrices from FFT bins to narrow bands, from those to the power in one ERB, and
    from those at each level to the auditory filters; each filter's threshold; and the levels.
    """
    hz = np.fft.rfftfreq(size, 1 / sample_rate).clip(1)
    ear_db = np.interp(np.log(hz), np.log(_EAR_HZ + _TREBLE_HZ), _EAR_DB + _TREBLE_DB)
    distance = np.abs(21.366 * np.log10(0.004368 * hz[:, None] + 1) - _BAND_CAMS) / 0.25
    bands = 10 ** (ear_db[:, None] / 10) * (1 - distance).clip(0)
    band_hz, filter_hz = _cams_to_hz(_BAND_CAMS), _cams_to_hz(_FILTER_CAMS)

    def rounded_exponential(centre_hz: np.ndarray, level_db: float) -> np.ndarray:
        slope, slope_1k = (4 * f / (24.673 * (0.004368 * f + 1)) for f in (centre_hz, 1000))
        deviation = band_hz[:, None] / centre_hz - 1
        lower = np.maximum(slope * (1 - 0.35 * (level_db - 51) / slope_1k), 0.1)
        reach = np.abs(deviation) * np.where(deviation < 0, lower, slope)
        weights = (1 + reach) * np.exp(-reach)
        return weights * (weights > math.exp(-35))  # which keeps products from being denormal

    filters = np.concatenate([rounded_exponential(filter_hz, db) for db in _LEVELS_DB.tolist()])
    threshold_db = np.interp(np.log(filter_hz), np.log(_THRESHOLD_HZ), _THRESHOLD_DB)
    return bands, rounded_exponential(band_hz, 51), filters, 10 ** (threshold_db / 10), _LEVELS_DB


def _cams_to_hz(cams: np.ndarray) -> np.ndarray:
    return (10 ** (cams / 21.366) - 1) / 0.004368
