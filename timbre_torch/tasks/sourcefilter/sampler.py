"""What a user would pick instead of the model: the nearest recorded note, retuned."""

import torch
from torch import Tensor

from timbre_torch import audio

__all__: list[str] = []

_SEMITONES_A_DYNAMIC = 8  # so that one marking counts as one semitone
_RELEASE_SECONDS = 0.1
_RATE_STEP = 25  # Hz; a finer ratio would need a huge filter


def remoteness(semitones: float, dynamic: float | None, other_dynamic: float | None) -> float:
    """How badly a recorded note stands in for one that is `semitones` away."""
    if dynamic is None or other_dynamic is None:
        return abs(semitones)
    return abs(semitones) + _SEMITONES_A_DYNAMIC * abs(dynamic - other_dynamic)


def retuned(waveform: Tensor, sample_rate: int, semitones: float, new_rate: int) -> Tensor:
    """`waveform` (samples,) played faster or slower, at `new_rate`."""
    played_rate = round(sample_rate * 2 ** (semitones / 12) / _RATE_STEP) * _RATE_STEP
    return audio.resample(waveform, played_rate, new_rate)


def released(waveform: Tensor, sample_rate: int, samples: int) -> Tensor:
    """`waveform` (samples,), faded out by this length if it is longer."""
    if len(waveform) <= samples:
        return waveform
    left = torch.arange(samples, 0, -1, device=waveform.device) / (_RELEASE_SECONDS * sample_rate)
    return waveform[:samples] * left.clamp_max(1).square()
