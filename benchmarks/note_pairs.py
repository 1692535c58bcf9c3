"""Mixtures of two real notes, with the harmonics that each note has when it sounds alone."""

import math
import random
import zlib
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import audio
from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.models import track_pitch

RATE, HOP = 44100, 256
SPLITS = ("development", "test", "test-strings")
_SOURCES = (
    "gestures/glissando/*.mp3",
    "ornaments/vibrato/*.mp3",
    "philharmonia/flute/*_1_*.mp3",
    "philharmonia/flute/*_15_*.mp3",
    "philharmonia/cello/*_15_*.mp3",
)
# The split leaves "test" with no vibrato of a violin or viola, so these are scored too.
_STRINGS = ("philharmonia/violin/*_1*.mp3", "philharmonia/viola/*_1*.mp3")
_PITCH_HOP = 441  # of `track_pitch`
_SHORTEST, _LONGEST = 70, 150  # of an excerpt, in pitch frames
_LOWEST_HZ, _HIGHEST_HZ = 125.0, 10000.0  # of a pitch, and of a harmonic
_MAX_STEP_CENTS, _MIN_RANGE_CENTS = 40.0, 25.0
_EXCERPT_RANGE_DB, _FADE_SAMPLES = 25.0, 882
_PERIODS, _MIN_WINDOW_SECONDS = 8, 0.03
_MIN_SNR_DB, _RANGE_DB = 12.0, 60.0  # of an audible harmonic
_PAIRS_A_NOTE = 2


class Note(NamedTuple):
    """An excerpt (samples,) of unit RMS, and its harmonics, each (time, harmonics)."""

    name: str
    waveform: Tensor
    frequency_hz: Tensor
    amplitude: Tensor
    audible: Tensor


class Pair(NamedTuple):
    """Two notes at one level, the peaks of their sum, and their harmonics (time, harmonics)."""

    name: str
    waveform: Tensor
    peaks: Peaks
    frequency_hz: Tensor
    amplitude: Tensor
    audible: Tensor
    note: Tensor
    """(harmonics,): 0 or 1."""


def pairs(corpora: Path, split: str) -> list[Pair]:
    """The mixtures of a split. Each note is mixed with a few others of other pitches."""
    sources, side = (_STRINGS, "test") if split == "test-strings" else (_SOURCES, split)
    paths = sorted(path for pattern in sources for path in corpora.glob(pattern))
    found = (_read(path) for path in paths if _split_of(path) == side)
    notes = [note for note in found if note is not None]
    random.Random(0).shuffle(notes)
    mixtures = []
    for index, first in enumerate(notes):
        later = notes[index + 1 :] + notes[:index]
        others = [note for note in later if note.name.split("_")[1] != first.name.split("_")[1]]
        mixtures += [mix(first, second) for second in others[:_PAIRS_A_NOTE]]
    return mixtures


def mix(first: Note, second: Note) -> Pair:
    """Add two notes, which start together."""
    samples = max(len(first.waveform), len(second.waveform))
    one, other = (F.pad(x.waveform, (0, samples - len(x.waveform))) for x in (first, second))
    peaks = spectral_peaks(one + other, RATE)
    frames = len(peaks.amplitude)
    columns = [
        torch.cat([F.pad(part, (0, 0, 0, frames - len(part))) for part in parts], 1)
        for parts in zip(first[2:], second[2:], strict=True)
    ]
    hz, amplitude, audible = columns
    note = (torch.arange(hz.shape[1]) >= first.audible.shape[1]).long()
    return Pair(f"{first.name} + {second.name}", one + other, peaks, hz, amplitude, audible, note)


def measure_harmonics(name: str, waveform: Tensor, f0_hz: Tensor) -> Note:
    """Measure a note's harmonics by heterodyning along its rough pitch `f0_hz` (samples,)."""
    numbers = torch.arange(1.0, _HIGHEST_HZ // f0_hz.median().item() + 1)
    seconds = max(_PERIODS / f0_hz.median().item(), _MIN_WINDOW_SECONDS)
    window = torch.blackman_window(2 * round(seconds * RATE / 2) + 1, periodic=False)
    for count in (4, 12):  # the low harmonics bring the pitch near enough for the higher ones
        low = _heterodyne(waveform, f0_hz, numbers[:count], window)
        f0_hz = f0_hz + _by_sample(_pitch_error(low, numbers[:count]), HOP, len(waveform))
    amplitude = _heterodyne(waveform, f0_hz, numbers, window).abs()
    between = _heterodyne(waveform, f0_hz, F.pad(numbers, (1, 0)) + 0.5, window).abs().square()
    noise = F.avg_pool2d(between[None], (9, 2), 1, (4, 0), count_include_pad=False)[0]
    power = F.avg_pool1d(amplitude.square().T, 9, 1, 4).T
    audible = power > noise * 10 ** (_MIN_SNR_DB / 10)
    audible &= power > power.max() * 10 ** (-_RANGE_DB / 10)
    return Note(name, waveform, f0_hz[::HOP, None].float() * numbers, amplitude, audible)


def _split_of(path: Path) -> str:
    """By instrument and pitch, since two takes of one pitch are nearly the same recording."""
    instrument, pitch, *_ = path.stem.split("_")
    return SPLITS[zlib.crc32(f"{instrument} {pitch}".encode()) % 2]


def _read(path: Path) -> Note | None:
    """A file's note, or None if it has no sure stretch with vibrato or a slide."""
    waveform = audio.read(path, RATE)[0][: 6 * RATE]
    f0_hz = track_pitch(waveform, RATE).f0_hz
    span = _excerpt(waveform, f0_hz)
    if span is None:
        return None
    samples = (span.stop - span.start - 1) * _PITCH_HOP // HOP * HOP - 1
    waveform = waveform[span.start * _PITCH_HOP :][:samples]
    fade = (torch.arange(samples) / _FADE_SAMPLES).clamp_max(1)
    waveform = waveform * fade * fade.flip(0) / waveform.square().mean().sqrt()
    return measure_harmonics(path.stem, waveform, _by_sample(f0_hz[span], _PITCH_HOP, samples))


def _excerpt(waveform: Tensor, f0_hz: Tensor) -> slice | None:
    """In the longest run of loud frames with an unbroken pitch, those where it moves most."""
    frames = F.pad(waveform, (441, 882)).unfold(0, 882, _PITCH_HOP)[: len(f0_hz)]
    level_db, cents = 10 * frames.square().mean(1).log10(), 1200 * f0_hz.log2()
    sure = (level_db > level_db.max() - _EXCERPT_RANGE_DB) & (f0_hz > _LOWEST_HZ)
    sure &= cents.diff(prepend=cents[:1]).abs() < _MAX_STEP_CENTS
    runs = F.pad(sure.long(), (1, 1)).diff().nonzero().view(-1, 2).tolist()
    start, stop = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - start < _SHORTEST:
        return None
    size = min(stop - start, _LONGEST)
    stretches = cents[start:stop].unfold(0, size, 1)
    ranges = stretches.quantile(0.9, 1) - stretches.quantile(0.1, 1)
    start += int(ranges.argmax())
    return slice(start, start + size) if ranges.max() > _MIN_RANGE_CENTS else None


def _heterodyne(waveform: Tensor, f0_hz: Tensor, numbers: Tensor, window: Tensor) -> Tensor:
    """Complex amplitudes (time, numbers) at those multiples of the pitch."""
    cycles = f0_hz.double().cumsum(0) / RATE
    columns = []
    for number in numbers:
        angle = (2 * math.pi * (number * cycles).frac()).float()
        shifted = waveform * torch.stack([angle.cos(), -angle.sin()])
        frames = F.pad(shifted, (len(window) // 2,) * 2).unfold(1, len(window), HOP)
        columns.append(torch.complex(*(frames @ window)))
    return torch.stack(columns, 1) * 2 / window.sum()


def _pitch_error(amplitudes: Tensor, numbers: Tensor) -> Tensor:
    """(time,) in Hz, from how fast the complex `amplitudes` (time, numbers) still turn."""
    turns = amplitudes[2:] * amplitudes[:-2].conj()
    errors = turns.angle() * RATE / (4 * math.pi * HOP * numbers)
    weights = turns.abs().sqrt() * numbers
    return F.pad((errors * weights).sum(1) / weights.sum(1), (1, 1))


def _by_sample(curve: Tensor, hop: int, samples: int) -> Tensor:
    """A curve (frames,), interpolated to (samples,)."""
    held = F.pad(curve[None, None], (0, 1), mode="replicate")
    fine = F.interpolate(held, len(curve) * hop + 1, mode="linear", align_corners=True)
    return fine[0, 0, :samples]
