"""Keeping signal processing at full precision under autocast and TF32."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

__all__: list[str] = []

_TF32_DEVICES = ("cuda",)


def without_autocast(like: Tensor) -> AbstractContextManager:
    """Turn off mixed precision on the device of `like`, in this thread only."""
    kind = like.device.type
    mixed = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if mixed else nullcontext()


def filter_without_tf32(convolve: Callable[[Tensor], Tensor], signal: Tensor) -> Tensor:
    """`convolve(signal)` without TF32, forward and backward. `convolve` must take any float type.

    By default cuDNN rounds the operands of a float32 convolution to 11 bits, which is noise some
    70 dB down. Its switch is shared by all threads, so a GPU is given float64 instead.
    """
    wide = signal.double() if signal.device.type in _TF32_DEVICES else signal
    with without_autocast(signal):
        return convolve(wide).to(signal.dtype)
