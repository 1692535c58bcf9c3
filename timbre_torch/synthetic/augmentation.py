"""Augmenting the recogniser's training notes.

`augment_note` moves a note to another room. `random_excerpts` gives it as it would be cut from a
performance: short, slurred, and among the echoes of others.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from timbre_torch.audio.convolution import convolve, fft_filter
from timbre_torch.audio.stft import even_fft_size
from timbre_torch.features.profile import HOP, MAX_FRAMES, RATE
from timbre_torch.synthetic import recording
from timbre_torch.synthetic.random_curves import log_uniform, smooth_step

__all__: list[str] = []

# Of `augment_note`.
_SAMPLES = MAX_FRAMES * HOP + RATE // 4
_RESPONSE_SAMPLES = RATE
_MAX_SEMITONES = 2.5
_CUT_SHARE = 0.2

# Of `random_excerpts`.
_OVERSAMPLING = 4  # so that linear interpolation retunes a note cleanly
_CONTROL_HOP = 80  # samples between the points of a curve of pitch or gain
_LEAD_SECONDS = 0.7  # of the phrase before the note, which is heard only as echoes
_STEPS = [-7, -5, -4, -3, -2, -2, -2, -1, -1, 0, 1, 1, 2, 2, 2, 3, 4, 5, 7]
_CHORD_STEPS = [-12, -9, -8, -7, -5, -4, -3, 3, 4, 5, 7, 12]
_NUM_ROOMS, _HALL_SHARE = 400, 0.45
_CODEC_SHARE = 0.25


def augment_note(note: Tensor, generator: torch.Generator) -> tuple[Tensor, float]:
    """A `note` (samples,) at 16 kHz, retuned, perhaps cut short, in a random room and some noise.

    Also returns the factor on its pitch.
    """
    draws = torch.rand(8, generator=generator).tolist()
    shift, cut, length, decay, wet, damping, hiss, colour = draws
    note, factor = _retune(note, _MAX_SEMITONES * (2 * shift - 1))
    if cut < _CUT_SHARE:
        left = (0.25 + length) * RATE - torch.arange(len(note)).to(note)
        note = note * (left / (0.06 * RATE)).clamp(0, 1)

    time = torch.arange(_RESPONSE_SAMPLES) / RATE
    seconds = 0.2 * 10**decay  # to fall by 60 dB
    tail = torch.randn(len(time), generator=generator) * 1000 ** (-time / seconds) * (time > 0.004)
    size = even_fft_size(_SAMPLES + len(time))
    hz = torch.fft.rfftfreq(size, 1 / RATE)
    room = torch.fft.rfft(tail / tail.norm(), size) / (1 + damping * hz / 3000)
    response = 1 + 10 ** ((26 * wet - 20) / 20) * room
    sound = fft_filter(note, response.to(note.device), size)[:_SAMPLES]

    spectrum = torch.randn(len(hz), 2, generator=generator) / (50 + hz[:, None]) ** colour
    noise = torch.fft.irfft(torch.view_as_complex(spectrum))[:_SAMPLES].to(note)
    level = sound.abs().max() * 10 ** (-(45 + 40 * hiss) / 20)
    return sound + noise * level / noise.std(), factor


def _retune(note: Tensor, semitones: float) -> tuple[Tensor, float]:
    """The note resampled about so many semitones down, and the exact factor on its pitch."""
    size = even_fft_size(len(note) + 2 * HOP)
    wanted = size if size < 4096 else 256 * round(size * 2 ** (semitones / 12) / 256)
    stretched = torch.fft.irfft(torch.fft.rfft(note, size), wanted)
    return stretched[: len(note) * wanted // size + 1], size / wanted


class _Source(NamedTuple):
    """A recorded note, oversampled. Times are in seconds."""

    waveform: np.ndarray
    onset: float
    end: float
    struck: bool


def random_excerpts(note: Tensor, count: int, rng: Generator) -> list[tuple[Tensor, float]]:
    """`count` cuts from phrases that are played on a `note` (samples,) at 16 kHz.

    Each comes with the factor on the note's pitch.
    """
    source, cuts = _prepare_source(note.detach().float().cpu()), []
    for _ in range(count):
        semitones = float(np.clip(rng.normal(0, 1.6), -4, 4))
        phrase = _random_phrase(rng, source, semitones)
        first = round((_LEAD_SECONDS + rng.uniform(-0.035, 0.02)) * RATE)
        response = _room_response(int(rng.integers(_NUM_ROOMS)))[: len(phrase)]
        cut = _add_noise(rng, convolve(phrase, response)[first:])
        if rng.random() < _CODEC_SHARE:
            cut = recording.through_lossy_codec(cut, rng.uniform(12, 30))
        cuts.append((cut.to(note), 2 ** (semitones / 12)))
    return cuts


def _prepare_source(note: Tensor) -> _Source:
    size = even_fft_size(len(note) + 2 * _CONTROL_HOP)
    oversampled = torch.fft.irfft(torch.fft.rfft(note, size), _OVERSAMPLING * size)
    window = 8 * _CONTROL_HOP
    level = torch.avg_pool1d(note[None].square(), window, _CONTROL_HOP, window // 2)[0].numpy()
    times = np.arange(len(level)) * _CONTROL_HOP / RATE
    audible, loud = times[level >= 3e-3 * level.max()], times[level >= 0.5 * level.max()]
    # A struck or plucked note peaks at once, and has lost 3 dB long before it ends.
    age_of_peak = loud[0] - audible[0]
    struck = age_of_peak < 0.045 and loud[-1] - audible[0] < 0.4 * (audible[-1] - audible[0])
    end = times[-1] if struck else times[level >= 0.05 * level.max()][-1]
    return _Source(oversampled.numpy(), max(0, audible[0]), end, bool(struck))


def _random_phrase(rng: Generator, source: _Source, semitones: float) -> np.ndarray:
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
        sound = _play_note(rng, source, semitones + interval, skipped, duration, release, count)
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


def _play_note(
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


@functools.cache
def _room_response(room: int) -> np.ndarray:
    """The impulse response of a numbered hall or room. Making one costs more than using it."""
    impulse = np.zeros(round(1.5 * RATE))
    impulse[0] = 1
    response = recording.in_random_room(np.random.default_rng(room), impulse, _HALL_SHARE)
    return response.astype(np.float32)


def _add_noise(rng: Generator, waveform: np.ndarray) -> Tensor:
    noise = recording.background_noise(rng, even_fft_size(len(waveform) + 2))[: len(waveform)]
    return torch.from_numpy(recording.mix_at_level(waveform, noise, rng.uniform(-65, -22))).float()
