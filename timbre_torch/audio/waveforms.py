"""Converting waveform arguments: integer samples to floats, and a channel dimension dropped."""

import numpy as np
import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_floats, as_integers, as_tensor, shape_error
from timbre_torch.errors import InputError, require

__all__: list[str] = []

_PCM = (torch.int8, torch.uint8, torch.int16, torch.uint16, torch.int32, torch.uint32)
_MAX_CHANNELS = 16


def as_samples(waveform: ArrayLike) -> Tensor:
    """Samples of any shape in float32 or float64, with an integer type's full scale at 1."""
    samples = as_tensor("waveform", waveform)
    if samples.is_floating_point() or samples.is_complex():
        return as_floats("waveform", samples)
    if samples.dtype not in _PCM:
        raise InputError(
            f"waveform {tuple(samples.shape)} is {samples.dtype}, which has no known full scale. "
            "Give floats from -1 to 1, or integers of 8, 16 or 32 bits"
        )
    limits = torch.iinfo(samples.dtype)
    full_scale = 2 ** (limits.bits - 1)
    if limits.min == 0:  # unsigned samples have their silence halfway up
        samples = samples.long() - full_scale
    return samples.float() / full_scale


def as_waveform(waveform: ArrayLike, lengths: ArrayLike | None = None) -> Tensor:
    """`as_samples`, as (samples,) or (batch, samples). A dimension of one channel is dropped."""
    samples = as_samples(waveform)
    wanted = "(samples,) or (batch, samples)"
    if samples.numel() == 0:
        raise shape_error("waveform", samples, f"{wanted} with some samples")
    if samples.ndim == 3 and 1 in samples.shape[1:]:
        return samples.flatten(1)
    if samples.ndim not in (1, 2):
        raise _not_mono_error(samples, wanted)
    # With a length for each row it is a batch, however short its sounds are.
    is_batch = lengths is not None and as_integers("lengths", lengths).shape == samples.shape[:1]
    if has_channels_last(samples) and not is_batch:
        if samples.shape[1] > 1:
            raise _not_mono_error(samples, wanted)
        return samples[:, 0]
    return samples


def as_mono(samples: Tensor) -> Tensor:
    """(samples,), from that or from one channel: (1, samples) or (samples, 1)."""
    if samples.ndim == 0 or samples.numel() != max(samples.shape):
        raise _not_mono_error(samples, "(samples,)")
    return samples.flatten()


def finite_samples(waveform: Tensor) -> np.ndarray:
    """Check that `waveform` (samples,) is finite, and give it as float32 on the CPU."""
    samples = waveform.detach().cpu().float().numpy()
    require(np.isfinite(samples).all(), "the waveform holds NaN or infinite samples")
    return samples


def has_channels_last(samples: Tensor) -> bool:
    """Whether the shape ends as a sound file's does, in many samples of a few channels."""
    if samples.ndim < 2:
        return False
    rows, columns = samples.shape[-2:]
    return columns <= _MAX_CHANNELS and columns < rows


def _not_mono_error(samples: Tensor, wanted: str) -> InputError:
    advice = ". If it has several channels, mix them to one" if samples.ndim > 1 else ""
    return InputError(f"{shape_error('waveform', samples, wanted)}{advice}")
