"""A note as it would be cut from a performance: short, slurred, among the echoes of others."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from timbre_torch.features.frames import fast_size
from timbre_torch.features.profile import RATE
from timbre_torch.synthetic.performances import recording
from timbre_torch.synthetic.performances.melodies import log_uniform, smooth_step

__all__: list[str] = []

_OVERSAMPLING = 4  # so that linear interpolation retunes a note cleanly
_CONTROL_HOP = 80  # samples between the points of a curve of pitch or gain
_LEAD_SECONDS = 0.7  # of the phrase before the note, which is heard only as echoes
_STEPS = [-7, -5, -4, -3, -2, -2, -2, -1, -1, 0, 1, 1, 2, 2, 2, 3, 4, 5, 7]
_CHORD_STEPS = [-12, -9, -8, -7, -5, -4, -3, 3, 4, 5, 7, 12]
_NUM_ROOMS, _HALL_SHARE = 400, 0.45
_CODEC_SHARE, _CODEC_WINDOW, _CODEC_BAND = 0.25, 512, 8


class _Source(NamedTuple):
    """A recorded note, oversampled. Times are in seconds."""

    waveform: np.ndarray
    onset: float
    end: float
    struck: bool


def excerpts(note: Tensor, count: int, rng: Generator) -> list[tuple[Tensor, float]]:
    """`count` cuts from phrases that are played on a `note` (samples,) at 16 kHz.

    Each comes with the factor on the note's pitch.
    """
    source, cuts = _source_of(note.detach().float().cpu()), []
    for _ in range(count):
        semitones = float(np.clip(rng.normal(0, 1.6), -4, 4))
        phrase = _phrase(rng, source, semitones)
        first = round((_LEAD_SECONDS + rng.uniform(-0.035, 0.02)) * RATE)
        cut = _with_noise(rng, _in_room(phrase, int(rng.integers(_NUM_ROOMS)))[first:])
        if rng.random() < _CODEC_SHARE:
            cut = lossy(cut, rng.uniform(12, 30))
        cuts.append((cut.to(note), 2 ** (semitones / 12)))
    return cuts


def lossy(waveform: Tensor, snr_db: float) -> Tensor:
    """The sound through a transform codec, which quantises each band `snr_db` under its level.

    Weak bins beside strong ones round to zero, which gives the holes that real codecs leave.
    """
    window = torch.hann_window(_CODEC_WINDOW).sqrt()
    framing = _CODEC_WINDOW, _CODEC_WINDOW // 2, _CODEC_WINDOW, window
    spectrum = torch.stft(waveform, *framing, pad_mode="constant", return_complex=True)
    parts = torch.view_as_real(spectrum)
    power = parts.square().mean(2).T
    masking = torch.avg_pool1d(power, 2 * _CODEC_BAND + 1, 1, _CODEC_BAND) + 1e-6 * power.max()
    step = (12 * masking.T[..., None] * 10 ** (-snr_db / 10)).sqrt().clamp_min(1e-20)
    rounded = torch.view_as_complex(((parts / step).round() * step).contiguous())
    return torch.istft(rounded, *framing, length=len(waveform))


def _source_of(note: Tensor) -> _Source:
    size = 2 * fast_size(len(note) / 2 + _CONTROL_HOP)
    oversampled = torch.fft.irfft(torch.fft.rfft(note, size), _OVERSAMPLING * size)
    window = 8 * _CONTROL_HOP
    level = torch.avg_pool1d(note[None].square(), window, _CONTROL_HOP, window // 2)[0].numpy()
    times = np.arange(len(level)) * _CONTROL_HOP / RATE
    heard, loud = times[level >= 3e-3 * level.max()], times[level >= 0.5 * level.max()]
    # A struck or plucked note peaks at once, and has lost 3 dB long before it ends.
    age_of_peak = loud[0] - heard[0]
    struck = age_of_peak < 0.045 and loud[-1] - heard[0] < 0.4 * (heard[-1] - heard[0])
    end = times[-1] if struck else times[level >= 0.05 * level.max()][-1]
    return _Source(oversampled.numpy(), max(0, heard[0]), end, bool(struck))


def _phrase(rng: Generator, source: _Source, semitones: float) -> np.ndarray:
    """A few notes, of which the last starts at `_LEAD_SECONDS` and is cut off at its end."""
    slurred = not source.struck and rng.random() < 0.55
    skipped = rng.uniform(0.1, 0.5) * (source.end - source.onset) if slurred else 0
    longest = (source.end - source.onset - skipped) * 2 ** (-semitones / 12)
    seconds = max(0.08, min(log_uniform(rng, 0.11, 1.6), longest))
    release = log_uniform(rng, 0.05, 1.5) if source.struck else log_uniform(rng, 0.02, 0.1)
    phrase = np.zeros(round((_LEAD_SECONDS + seconds) * RATE), np.float32)

    def add(start: float, duration: float, interval: float, gain_db: float) -> None:
        first = round(start * RATE)
        count = min(round((duration + release) * RATE), len(phrase) - first)
        sound = _played(rng, source, semitones + interval, skipped, duration, release, count)
        phrase[first : first + count] += 10 ** (gain_db / 20) * sound

    detached = not source.struck and rng.random() < 0.5
    add(_LEAD_SECONDS, seconds - detached * rng.uniform(0, min(0.08, seconds / 3)), 0, 0)
    if source.struck and rng.random() < 0.35:
        for interval in rng.choice(_CHORD_STEPS, rng.integers(1, 4), replace=False):
            add(_LEAD_SECONDS + rng.uniform(0, 0.02), seconds, interval, rng.uniform(-14, -2))
    start, interval = _LEAD_SECONDS - (0 if slurred else log_uniform(rng, 0.005, 0.15)), 0
    while start > 0.05 and rng.random() < 0.92:
        duration = min(start, seconds * log_uniform(rng, 0.5, 2))
        start, interval = start - duration, np.clip(interval + rng.choice(_STEPS), -9, 9)
        add(start, duration, interval, rng.normal(0, 3))
    return phrase


def _played(
    rng: Generator,
    source: _Source,
    semitones: float,
    skipped: float,
    seconds: float,
    release: float,
    count: int,
) -> np.ndarray:
    """`count` samples of one note, retuned, without its first `skipped` seconds."""
    points = np.arange(0, count + _CONTROL_HOP, _CONTROL_HOP)
    times, pitch = points / RATE, np.full(len(points), semitones)
    gain = 1 - smooth_step((times - seconds) / release)
    if skipped:
        gain *= smooth_step(times / log_uniform(rng, 0.015, 0.08))
        pitch += rng.normal(0, 0.4) * np.exp(-times / 0.02)
    if not source.struck and rng.random() < 0.25:
        cycles = rng.uniform(4.5, 7) * times + rng.random()
        pitch += log_uniform(rng, 0.04, 0.3) * np.sin(2 * np.pi * cycles)
    start = source.onset + skipped if skipped else max(0, source.onset - 0.01)
    place = start * RATE + _CONTROL_HOP * (2 ** (pitch / 12)).cumsum() - _CONTROL_HOP
    samples = np.arange(count)
    index = np.interp(samples, points, _OVERSAMPLING * place).clip(0, len(source.waveform) - 2)
    whole = index.astype(int)
    before, after = source.waveform[whole], source.waveform[whole + 1]
    return (before + (after - before) * (index - whole)) * np.interp(samples, points, gain)


def _in_room(waveform: np.ndarray, room: int) -> np.ndarray:
    response = _impulse_response(room)[: len(waveform)]
    size = fast_size(len(waveform) + len(response))
    spectrum = np.fft.rfft(waveform, size) * np.fft.rfft(response, size)
    return np.fft.irfft(spectrum, size)[: len(waveform)]


@functools.cache
def _impulse_response(room: int) -> np.ndarray:
    """That of a numbered hall or room. Making one costs more than using it."""
    impulse = np.zeros(round(1.5 * RATE))
    impulse[0] = 1
    response = recording.in_random_room(np.random.default_rng(room), impulse, _HALL_SHARE)
    return response.astype(np.float32)


def _with_noise(rng: Generator, waveform: np.ndarray) -> Tensor:
    noise = recording.noise(rng, 2 * fast_size(len(waveform) / 2 + 1))[: len(waveform)]
    return torch.from_numpy(recording.mixed(waveform, noise, rng.uniform(-65, -22))).float()
