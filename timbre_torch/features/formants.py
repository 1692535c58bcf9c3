"""Formants, as the poles of linear prediction."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import audio
from timbre_torch.audio.stft import hop_samples, stft
from timbre_torch.features.peaks import HOP_SECONDS, Peaks

__all__: list[str] = []

_RATE, _ORDER, _WINDOW_SECONDS = 11025, 12, 0.03
_MAX_BANDWIDTH_HZ = 600


def formant_peaks(waveform: Tensor, sample_rate: int) -> Peaks:
    """The narrow poles (time, peaks) of speech (samples,), with the envelope's height at each."""
    speech = audio.resample(waveform.cpu().double(), sample_rate, _RATE)
    speech = speech - 0.95 * F.pad(speech, (1, -1))  # pre-emphasis
    size, hop = round(_WINDOW_SECONDS * _RATE), hop_samples(HOP_SECONDS, _RATE)
    power = stft(speech, torch.hann_window(size), hop, 2 * size).abs().square()
    correlation = torch.fft.irfft(power)[:, : _ORDER + 1]
    correlation[:, 0] = correlation[:, 0] * (1 + 1e-6) + 1e-20
    # The predictor solves the Yule-Walker equations, and its poles are its companion's eigenvalues.
    steps = torch.arange(_ORDER)
    weights = torch.linalg.solve(correlation[:, (steps[:, None] - steps).abs()], correlation[:, 1:])
    companion = torch.diag_embed(weights.new_ones(len(weights), _ORDER - 1), -1)
    companion[:, 0] = weights
    poles = torch.linalg.eigvals(companion)
    angle, bandwidth_hz = poles.angle(), -poles.abs().log() * _RATE / math.pi
    predicted = (weights[:, None] * torch.exp(-1j * angle[..., None] * (steps + 1))).sum(2)
    gain = ((correlation[:, 0] - (weights * correlation[:, 1:]).sum(1)) / size).sqrt()
    formant = (poles.imag > 0) & (bandwidth_hz < _MAX_BANDWIDTH_HZ)
    hz = (angle * _RATE / (2 * math.pi)).where(formant, torch.nan)
    return Peaks(hz.float(), (gain[:, None] / (1 - predicted).abs()).float(), None, hop / _RATE)
