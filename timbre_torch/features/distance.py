"""How far one note's sound lies from another's, over their first half second."""

import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor

from timbre_torch.audio import resample, trim_silence
from timbre_torch.features.frames import centred_frames, power_of

__all__: list[str] = []

_RATE = 22050
_TRIM_DB, _FLOOR_DB = 40, 70
_WINDOW, _HOP = 1024, 245
_STRETCHES, _FRAMES_A_STRETCH = 5, 9  # of 0.1 s
_BANDS, _LOW_HZ, _HIGH_HZ = 64, 40.0, 10000.0


def trimmed(waveform: Tensor, sample_rate: int) -> Tensor:
    """`waveform` (samples,) without what lies 40 dB under its loudest at either end."""
    return trim_silence(waveform, sample_rate, range_db=_TRIM_DB)


def mel_picture(waveform: Tensor, sample_rate: int) -> Tensor:
    """(5, 64): the first five tenths of a second of a note in mel bands, in dB of their sum."""
    samples = _STRETCHES * _FRAMES_A_STRETCH * _HOP
    start = trimmed(waveform, sample_rate)[: sample_rate * 6 // 10]
    start = resample(start, sample_rate, _RATE)[:samples]
    frames = centred_frames(F.pad(start, (0, samples - len(start))), _WINDOW, _HOP)
    spectra = power_of(torch.fft.rfft(frames * torch.hann_window(_WINDOW).to(frames)))
    shape = _WINDOW // 2 + 1, _LOW_HZ, _HIGH_HZ, _BANDS, _RATE
    power = spectra @ torchaudio.functional.melscale_fbanks(*shape).to(spectra)
    power = power.view(_STRETCHES, _FRAMES_A_STRETCH, _BANDS).mean(1)
    level_db = 10 * (power / power.sum()).log10()
    return level_db.clamp_min(level_db.max() - _FLOOR_DB)


def distance_db(picture: Tensor, other: Tensor) -> float:
    """The RMS difference of two results of `mel_picture`."""
    return (picture - other).square().mean().sqrt().item()
