"""Mel spectrograms, and the DCT and deltas that turn them into cepstra."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torchaudio import functional

from timbre_torch.arguments import ArrayLike, as_count, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import filter_without_tf32, without_autocast
from timbre_torch.audio.stft import even_fft_size
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features.batches import frame_batch, length_mask, match_batching

__all__ = ["Frames", "mel_levels"]

_SILENCE = 1e-20
_LOCK = threading.Lock()  # the filters on warnings are shared by all threads


class Frames(NamedTuple):
    """Features by frame, as from `mel_levels`. Frame t is centred on t hops from the start.

    >>> values, lengths = mel_levels(torch.ones(2, 8000), 16000, lengths=[8000, 4000])
    >>> values.shape, lengths
    (torch.Size([2, 44, 15]), tensor([44, 22]))
    """

    values: Tensor
    """(batch, time, features); 0 in padding."""
    lengths: Tensor
    """(batch,) frames."""


@unwrap_numpy_scalars
def mel_levels(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    num_bands: int = 15,
    min_hz: float = 20.0,
    max_hz: float = 10000.0,
    window_seconds: float = 0.023,
    hop_seconds: float = 0.0115,
    range_db: float = 60.0,
) -> Frames:
    """Measure the level of triangular mel bands in each frame, with gradients to the waveform.

    A full-scale sinusoid at a band's centre has about 0 dB at any sample rate.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        num_bands: How many, evenly spaced in mels.
        min_hz: The lower edge of the first band.
        max_hz: The upper edge of the last. Bands above the Nyquist frequency are at the floor.
        window_seconds: The length of the Hann window.
        hop_seconds: From one frame to the next, rounded to whole samples.
        range_db: Levels further than this under a sound's highest are raised to that floor.

    Returns:
        `Frames` whose values (batch, time, num_bands) are in dB.

    >>> tone = torch.sin(2 * torch.pi * 1000 * torch.arange(22050) / 22050)
    >>> mel_levels(tone, 22050).values.shape
    torch.Size([87, 15])
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    framing = frame_batch(waveform, sample_rate, lengths, hop_seconds)
    num_bands = as_count("num_bands", num_bands)
    require(0 <= min_hz < max_hz, f"min_hz={min_hz} must be from 0 to below max_hz={max_hz}")
    require(range_db > 0, f"range_db must be positive, not {range_db}")
    size = round(window_seconds * sample_rate)
    require(size >= 4, f"window_seconds={window_seconds} is under four samples")
    shape = even_fft_size(size) // 2 + 1, min_hz, max_hz, num_bands, sample_rate
    bank = _cached_matrix(functional.melscale_fbanks, shape, waveform.dtype, waveform.device)
    power = framing.map_power_spectra(size, lambda spectra: spectra @ bank, num_bands)
    level_db = 10 * power.clamp_min(_SILENCE).log10()
    level_db = level_db.maximum(level_db.amax((1, 2), keepdim=True) - range_db)
    return match_batching(waveform, Frames(level_db * framing.valid[..., None], framing.counts))


def dct(levels: Tensor, count: int) -> Tensor:
    """The first `count` orthonormal DCT coefficients of the last dimension."""
    shape = count, levels.shape[-1], "ortho"
    with without_autocast(levels):
        return levels @ _cached_matrix(functional.create_dct, shape, levels.dtype, levels.device)


def deltas(values: Tensor, lengths: Tensor) -> Tensor:
    """Each feature's slope (batch, time, features) over five frames, held at a sound's ends."""
    time = torch.arange(values.shape[1], device=values.device)
    held = values.take_along_dim(time.minimum(lengths[:, None] - 1)[..., None], 1)
    slopes = filter_without_tf32(functional.compute_deltas, held.mT).mT
    return slopes * length_mask(lengths, len(time))[..., None]


@functools.lru_cache(maxsize=64)
def _cached_matrix(
    make: Callable[..., Tensor], arguments: tuple, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """One of torchaudio's matrices, kept on the device."""
    with _LOCK, warnings.catch_warnings(), torch.device("cpu"), torch.inference_mode(False):
        warnings.filterwarnings("ignore", "At least one mel filterbank")  # above Nyquist
        return make(*arguments).to(device, dtype)
