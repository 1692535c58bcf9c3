"""What comes between a player and a file: the room, its noises, the microphone and a codec."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from timbre_torch.audio.convolution import fft_filter
from timbre_torch.audio.stft import fast_fft_size, inverse_stft, invertible_stft
from timbre_torch.features.pitch.spectra import RATE
from timbre_torch.synthetic.random_curves import log_uniform, smooth_noise

__all__: list[str] = []

_CODEC_WINDOW, _CODEC_HOP = 512, 256
_CODEC_BAND = 8  # bins to each side, whose power masks a bin's error


def reverberate(
    rng: Generator, waveform: np.ndarray, decay_seconds: float, direct_db: float
) -> np.ndarray:
    """The sound in a room that takes `decay_seconds` to fall by 60 dB.

    `direct_db` is the direct sound's energy over that of all reflections.
    """
    time = np.arange(round(min(decay_seconds, 2.5) * RATE)) / RATE
    delay = rng.uniform(0.002, 0.012) * (1 + decay_seconds)
    # Echoes are few at first, and then merge.
    density = ((time / (0.05 * (1 + decay_seconds))) ** 2).clip(0.004, 1)
    echoes = rng.standard_normal(len(time)) * (rng.random(len(time)) < density) / np.sqrt(density)
    size = fast_fft_size(len(waveform) + len(time))
    treble = 1 / (1 + (rng.uniform(2000, 6000) / np.fft.rfftfreq(size, 1 / RATE).clip(1)) ** 2)
    tail = echoes * (time > delay) * 1000 ** (-time / decay_seconds)
    tail /= np.linalg.norm(tail)
    absorbed = tail * 1000 ** (-time / decay_seconds)  # the treble dies twice as fast
    room = (1 - treble) * np.fft.rfft(tail, size) + treble * np.fft.rfft(absorbed, size)
    return fft_filter(waveform, 1 + 10 ** (-direct_db / 20) * room, size)[: len(waveform)]


def in_random_room(rng: Generator, waveform: np.ndarray, hall_share: float) -> np.ndarray:
    """The sound in a concert hall, or else close up in a room or in none."""
    if rng.random() < hall_share:
        return reverberate(rng, waveform, rng.uniform(0.9, 2.8), rng.uniform(-8, 8))
    if rng.random() < 0.65:
        return reverberate(rng, waveform, log_uniform(rng, 0.15, 0.9), rng.uniform(0, 22))
    return waveform


def mix_at_level(waveform: np.ndarray, other: np.ndarray, decibels: float) -> np.ndarray:
    """`waveform` with `other` added, whose RMS is `decibels` from its own."""
    return waveform + other * (10 ** (decibels / 20) * waveform.std() / max(other.std(), 1e-12))


def background_noise(rng: Generator, count: int) -> np.ndarray:
    """White, pink or rumbling noise, steady or not, with a few knocks."""
    hz = np.fft.rfftfreq(count, 1 / RATE)
    colour = (hz + log_uniform(rng, 10, 300)) ** -rng.choice([0, rng.uniform(0, 1.4)])
    hiss = fft_filter(rng.standard_normal(count), colour, count)
    time = np.arange(count) / RATE
    if rng.random() < 0.3:
        hiss *= 10 ** (rng.uniform(0, 6) * smooth_noise(rng, time, log_uniform(rng, 0.5, 6)) / 20)
    for _ in range(rng.poisson(0.7)):
        age = time - rng.uniform(0, time[-1])
        gain, decay_seconds = log_uniform(rng, 2, 15), rng.uniform(0.003, 0.05)
        hiss *= 1 + gain * (age > 0) * np.exp(-abs(age) / decay_seconds)
    return hiss


def hum(rng: Generator, count: int) -> np.ndarray:
    """The mains, or a fan's whine."""
    f0_hz = rng.choice([50, 60, 100, 120, log_uniform(rng, 30, 2000)])
    numbers = np.arange(1, min(6, 7000 // f0_hz) + 1)
    phases = 2 * np.pi * f0_hz * numbers[:, None] * np.arange(count) / RATE
    return rng.random(len(numbers)) ** 3 @ np.sin(phases)


def through_microphone(rng: Generator, waveform: np.ndarray) -> np.ndarray:
    """The sound with an uneven response, perhaps a narrow band and perhaps overload; peak 1."""
    hz = np.fft.rfftfreq(len(waveform), 1 / RATE).clip(10)
    response = 10 ** (rng.uniform(0, 5) * smooth_noise(rng, np.log2(hz), 1.2) / 20)
    if rng.random() < 0.3:
        response /= 1 + (log_uniform(rng, 40, 250) / hz) ** 2
    if rng.random() < 0.15:
        response /= 1 + (hz / rng.uniform(3400, 7500)) ** 24
    waveform = fft_filter(waveform, response, len(waveform))
    waveform /= max(abs(waveform).max(), 1e-12)
    if rng.random() < 0.1:
        waveform = np.tanh(rng.uniform(1, 4) * waveform)
    return waveform.astype(np.float32)


def through_lossy_codec(waveform: Tensor, snr_db: float) -> Tensor:
    """The sound through a transform codec, which quantises each band `snr_db` under its level.

    Weak bins beside strong ones round to zero, which gives the holes that real codecs leave.
    """
    window = torch.hann_window(_CODEC_WINDOW).sqrt()
    parts = torch.view_as_real(invertible_stft(waveform, window, _CODEC_HOP, "constant"))
    power = parts.square().mean(2).T
    masking = torch.avg_pool1d(power, 2 * _CODEC_BAND + 1, 1, _CODEC_BAND) + 1e-6 * power.max()
    step = (12 * masking.T[..., None] * 10 ** (-snr_db / 10)).sqrt().clamp_min(1e-20)
    rounded = torch.view_as_complex(((parts / step).round() * step).contiguous())
    return inverse_stft(rounded, window, _CODEC_HOP, len(waveform))
