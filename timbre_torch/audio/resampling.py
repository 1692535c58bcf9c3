"""Changing a waveform's sample rate."""

import functools
import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_tensor, shape_error, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import filter_without_tf32
from timbre_torch.audio.waveforms import as_samples, has_channels_last
from timbre_torch.errors import require

__all__ = ["resample"]

_MAX_TAPS = 1_000_000  # of the polyphase filter, which has about `up * down`
_BLOCK_SAMPLES = 1 << 21
_FAST_CHANNELS, _LONG_SAMPLES = 32, 1 << 16
_SINC = {"lowpass_filter_width": 64, "rolloff": 0.95, "beta": 10.0}


@unwrap_numpy_scalars
def resample(waveform: ArrayLike, from_rate: int, to_rate: int) -> Tensor:
    """Change the sample rate of waveforms, on their device and with gradients.

    The response is flat to 0.9 of the lower Nyquist frequency and 90 dB down beyond that Nyquist.
    A long waveform is worked on in blocks, and needs little memory beyond the result.

    Args:
        waveform: (..., samples). Integer samples become float32, with full scale at 1.
        from_rate: Its rate in Hz.
        to_rate: The rate wanted, in Hz.

    Returns:
        (..., ceil(samples * to_rate / from_rate)); `waveform` itself if the rates are equal.

    >>> resample(torch.zeros(2, 44100), 44100, 16000).shape
    torch.Size([2, 16000])
    """
    given = as_tensor("waveform", waveform)
    samples = as_samples(given)
    if from_rate != to_rate and (samples.ndim == 0 or has_channels_last(samples)):
        wanted = "(..., samples), with any channels before the samples"
        raise shape_error("waveform", samples, wanted)
    result = resample_last_dim(samples, from_rate, to_rate)
    return result.to(given.dtype) if given.is_floating_point() else result


def resample_last_dim(waveform: Tensor, from_rate: int, to_rate: int) -> Tensor:
    """`resample`, of float32 or float64 samples that are known to lie along the last dimension."""
    for rate in (from_rate, to_rate):
        require(rate > 0 and rate == int(rate), f"sample rate {rate} is not a positive integer")
    if from_rate == to_rate or waveform.numel() == 0:
        return waveform
    common = math.gcd(int(from_rate), int(to_rate))
    down, up = int(from_rate) // common, int(to_rate) // common
    if waveform.shape[-1] <= _BLOCK_SAMPLES:
        return _resample_block(waveform, down, up)

    blocks = _resample_in_blocks(waveform, down, up)
    if waveform.requires_grad and torch.is_grad_enabled():
        return torch.cat([*blocks], dim=-1)
    # Filling the result takes half the memory of joining the blocks.
    result = waveform.new_empty(*waveform.shape[:-1], math.ceil(waveform.shape[-1] * up / down))
    start = 0
    for block in blocks:
        result[..., start : start + block.shape[-1]] = block
        start += block.shape[-1]
    return result


def _resample_in_blocks(waveform: Tensor, down: int, up: int) -> Iterator[Tensor]:
    """Consecutive blocks of the result, each made with all the input that its filter reaches."""
    # Lengths are in periods of `down` samples in and `up` out, after which the phases repeat.
    margin = math.ceil(_margin_samples(down, up) / down)
    length = math.ceil(_BLOCK_SAMPLES / max(down, up))
    for start in range(0, math.ceil(waveform.shape[-1] / down), length):
        before = min(margin, start)
        stretch = waveform[..., (start - before) * down : (start + length + margin) * down]
        yield _resample_block(stretch, down, up)[..., before * up : (before + length) * up]


def _margin_samples(down: int, up: int) -> int:
    """The input samples after which either filter has died away."""
    return 256 * math.ceil(down / up)


def _resample_block(waveform: Tensor, down: int, up: int) -> Tensor:
    if down * up > _MAX_TAPS:
        result = _resample_fft(waveform, down, up)
    else:
        result = filter_without_tf32(lambda signal: _resample_polyphase(signal, down, up), waveform)
    return result[..., : math.ceil(waveform.shape[-1] * up / down)]


def _resample_polyphase(waveform: Tensor, down: int, up: int) -> Tensor:
    """Resample by `up / down`, with some samples too many.

    torchaudio applies the same filter, but finds the length in float32 and so can drop a sample.
    """
    kernel, reach = _polyphase_filter(down, up, waveform.dtype, waveform.device)
    if up < _FAST_CHANNELS // 2 and waveform.shape[-1] > _LONG_SAMPLES:
        # A convolution with few outputs is slow, so several periods are filtered as one.
        periods = _FAST_CHANNELS // up
        shifts = [(period * down, (periods - 1 - period) * down) for period in range(periods)]
        kernel, down = torch.cat([F.pad(kernel, shift) for shift in shifts]), periods * down
    rows = F.pad(waveform.reshape(-1, 1, waveform.shape[-1]), (reach, reach + down))
    return F.conv1d(rows, kernel, stride=down).mT.reshape(*waveform.shape[:-1], -1)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)  # the cached filter must serve autograd too
def _polyphase_filter(
    down: int, up: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, int]:
    """torchaudio's windowed sinc (up, 1, taps), and the samples that it reaches to each side."""
    from torchaudio.transforms import Resample  # slow to import

    with torch.device("cpu"):
        design = Resample(down, up, "sinc_interp_kaiser", dtype=torch.float64, **_SINC)
    return design.kernel.to(device, dtype), design.width


def _resample_fft(waveform: Tensor, down: int, up: int) -> Tensor:
    """As `_resample_polyphase`, in memory that does not grow with `up * down`."""
    margin = _margin_samples(down, up)  # keeps the end from ringing into the start
    periods = math.ceil((waveform.shape[-1] + margin) / down)
    bins = periods * min(down, up) // 2 + 1
    spectrum = torch.fft.rfft(waveform, periods * down, norm="forward")[..., :bins]
    ramp = torch.linspace(10, 0, bins, dtype=waveform.dtype, device=waveform.device).clamp(max=1)
    spectrum = spectrum * torch.sin(ramp * math.pi / 2) ** 2
    return torch.fft.irfft(spectrum, periods * up, norm="forward")
