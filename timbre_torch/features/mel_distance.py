"""The distance between two notes' mel spectrograms, over their first half second."""

import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor

from timbre_torch.audio import resample, trim_silence
from timbre_torch.audio.stft import squared_magnitude, stft

__all__: list[str] = []

_RATE = 22050
_TRIM_DB, _FLOOR_DB = 40, 70
_WINDOW, _HOP = 1024, 245
_SEGMENTS, _FRAMES_PER_SEGMENT = 5, 9  # of 0.1 s
_BANDS, _LOW_HZ, _HIGH_HZ = 64, 40.0, 10000.0


def trim_note(waveform: Tensor, sample_rate: int) -> Tensor:
    """`waveform` (samples,) without what lies 40 dB under its loudest at either end."""
    return trim_silence(waveform, sample_rate, range_db=_TRIM_DB)


def onset_mel_levels(waveform: Tensor, sample_rate: int) -> Tensor:
    """(5, 64): the first five tenths of a second of a note in mel bands, in dB of their sum."""
    samples = _SEGMENTS * _FRAMES_PER_SEGMENT * _HOP
    start = trim_note(waveform, sample_rate)[: sample_rate * 6 // 10]
    start = resample(start, sample_rate, _RATE)[:samples]
    start = F.pad(start, (0, samples - len(start)))
    spectra = squared_magnitude(stft(start, torch.hann_window(_WINDOW).to(start), _HOP))
    shape = _WINDOW // 2 + 1, _LOW_HZ, _HIGH_HZ, _BANDS, _RATE
    power = spectra @ torchaudio.functional.melscale_fbanks(*shape).to(spectra)
    power = power.view(_SEGMENTS, _FRAMES_PER_SEGMENT, _BANDS).mean(1)
    level_db = 10 * (power / power.sum()).log10()
    return level_db.clamp_min(level_db.max() - _FLOOR_DB)


def mel_distance_db(levels_db: Tensor, other_db: Tensor) -> float:
    """The RMS difference of two results of `onset_mel_levels`."""
    return (levels_db - other_db).square().mean().sqrt().item()
