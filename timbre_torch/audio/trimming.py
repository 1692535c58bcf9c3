"""Trimming a note to where it sounds."""

import functools

import numpy as np
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_floats, as_rate, as_tensor, unwrap_numpy_scalars
from timbre_torch.audio.waveforms import as_mono, finite_samples
from timbre_torch.errors import require

__all__ = ["trim_silence"]

_FRAME_SECONDS = 0.01
_MIN_FLOOR_FRAMES = 8
_hanning = functools.lru_cache(maxsize=16)(np.hanning)


@unwrap_numpy_scalars
def trim_silence(waveform: ArrayLike, sample_rate: int, *, range_db: float = 60.0) -> Tensor:
    """Cut silence, and any floor of background noise, from both ends of a sound.

    Args:
        waveform: (samples,). The cuts are found on the CPU.
        sample_rate: In Hz.
        range_db: Silence is whatever lies further than this under the loudest 10 ms.

    Returns:
        A view (samples,) of `waveform`, of its own type, so gradients reach it. It is empty for a
        constant signal.

    >>> import torch
    >>> tone = torch.cos(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> len(trim_silence(torch.cat([torch.zeros(3000), tone, torch.zeros(500)]), 16000))
    8000
    """
    waveform, sample_rate = as_mono(as_tensor("waveform", waveform)), as_rate(sample_rate)
    samples = finite_samples(as_floats("waveform", waveform))  # the cuts do not depend on the scale
    require(range_db > 0, f"range_db must be positive, not {range_db}")
    # Frames are counted from the end of any padding, so that padding changes nothing.
    start, stop = _true_span(samples != 0)
    first, last = _true_span(samples[start:stop][1:] != samples[start:stop][:-1])
    if first == last:
        return waveform[:0]
    start, stop = start + first, start + last + 1

    size = min(max(2, round(_FRAME_SECONDS * sample_rate)), stop - start)
    count = (stop - start) // size
    frames = samples[start : start + count * size].reshape(count, size)
    centred = frames - frames.mean(axis=1, keepdims=True)  # which leaves out DC
    power = np.einsum("fs,fs->f", centred, centred) / size
    threshold = power.max() * 10 ** (-range_db / 10)
    first, last = _true_span(power >= threshold)
    frames, power = frames[first:last], power[first:last]
    first += _count_noise_floor_frames(frames, power)
    last -= _count_noise_floor_frames(frames[::-1, ::-1], power[::-1])
    start, stop = start + first * size, stop if last == count else start + last * size

    # From the nearest frame to the nearest sample.
    head, tail = samples[start : start + size], samples[stop - size : stop][::-1]
    before, after = (_true_span((edge[1:] - edge[0]) ** 2 > threshold)[0] for edge in (head, tail))
    return waveform[start + before : stop - after]


def _true_span(mask: np.ndarray) -> tuple[int, int]:
    """The slice bounds from the first true element of `mask` to the last; empty if none is."""
    content = mask.tobytes()
    return max(0, content.find(1)), content.rfind(1) + 1


def _count_noise_floor_frames(frames: np.ndarray, power: np.ndarray) -> int:
    """How many of the first `frames` `(count, size)`, of `power` `(count,)`, are background."""
    window = _MIN_FLOOR_FRAMES
    floor = np.median(power[: 2 * window])
    if power.max() < 30 * floor:  # 15 dB
        return 0
    rise = int(np.argmax(power > 16 * floor))  # 12 dB
    if rise < window:
        return 0
    count = _true_span(power[:rise] <= 2 * floor)[1]
    if count < window:
        return 0
    # Level alone cannot tell a floor from a quiet start or a lingering decay. Those have the
    # spectrum of the louder sound next to them, and a floor does not.
    quiet = _unit_spectrum(frames[(count - window) // 2 :][:window])
    loud = _unit_spectrum(frames[min(rise, len(frames) - window) :][:window])
    return count if (quiet * loud).sum() < 0.2 else 0


def _unit_spectrum(frames: np.ndarray) -> np.ndarray:
    """The power spectrum, of norm 1, of consecutive `frames` `(count, size)`."""
    samples = frames.ravel()
    power = np.abs(np.fft.rfft((samples - samples.mean()) * _hanning(len(samples)))) ** 2
    return power / max(np.sqrt((power**2).sum()), 1e-300)
