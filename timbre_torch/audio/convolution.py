"""Convolution by FFT: with a room's impulse response, or with any filter's frequency response."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from timbre_torch.audio.stft import fast_fft_size

__all__: list[str] = []

Signal = TypeVar("Signal", Tensor, np.ndarray)


def convolve(waveform: Signal, impulse_response: Signal, *, circular: bool = False) -> Signal:
    """`waveform` (..., samples) through an `impulse_response` (..., taps), at its own length.

    The tail that rings past the end is cut off, or if `circular` is added to the start.
    """
    length = waveform.shape[-1]
    fft_size = length if circular else fast_fft_size(length + impulse_response.shape[-1])
    response = _fft_module(waveform).rfft(impulse_response, fft_size)
    return fft_filter(waveform, response, fft_size)[..., :length]


def fft_filter(waveform: Signal, frequency_response: Signal, fft_size: int) -> Signal:
    """`waveform` (..., samples) through a `frequency_response` (..., fft_size // 2 + 1).

    The result (..., fft_size) is circular: `fft_size` must leave room for the filter's tail.
    """
    fft = _fft_module(waveform)
    return fft.irfft(fft.rfft(waveform, fft_size) * frequency_response, fft_size)


def _fft_module(waveform: Tensor | np.ndarray) -> Any:
    return torch.fft if isinstance(waveform, Tensor) else np.fft
