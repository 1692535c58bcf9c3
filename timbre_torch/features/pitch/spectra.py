"""The pitch tracker's input: spectra on a logarithmic axis, relative to the sound's level."""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.stft import centred_frames, power_spectra
from timbre_torch.features.pitch import midi_to_hz

__all__: list[str] = []

RATE, HOP = 16000, 160
FRAME_RATE = RATE // HOP
STRIDE = 2  # the network takes every second frame
BINS_PER_SEMITONE = 3
# Candidate pitches reach from a semitone under A0 to a semitone over C8.
LOWEST_MIDI, NUM_SEMITONES = 20 - 1 / BINS_PER_SEMITONE, 90
NUM_PITCHES = NUM_SEMITONES * BINS_PER_SEMITONE
# The spectra start two octaves lower, and end at half the sample rate.
FIRST_PITCH_BIN, NUM_BINS = 72, 370

_SHORT_WINDOW, _LONG_WINDOW = 640, 1536  # for quick notes, and for low ones
_FLOOR_DB, _UNIT_DB = -80, 40
_GROUP_EDGES, _CPU_CHUNK_FRAMES = (240, 304, 336), 128
_POWER_FRAMES = 4096  # at a time, so that a long sound is not copied
_LEVEL_REACH_SECONDS, _LEVEL_RANGE_DB = 4, 30


class Spectra(NamedTuple):
    """Levels in units of 40 dB, from 0 at 80 dB under the `reference_power`."""

    short: Tensor
    """(batch, time, bins), under a window of 40 ms."""
    long: Tensor
    """(batch, time / STRIDE, bins), under a window of 96 ms."""


def pitch_bin_to_midi(pitch_bin: Tensor) -> Tensor:
    """The MIDI number of each candidate pitch."""
    return LOWEST_MIDI + pitch_bin / BINS_PER_SEMITONE


def harmonic_offset(ratio: float) -> int:
    """The bin of a spectrum at which the lowest candidate has a partial at `ratio` times f0."""
    return FIRST_PITCH_BIN + round(12 * BINS_PER_SEMITONE * math.log2(ratio))


def frame_power(batch: Tensor) -> Tensor:
    """The variance (batch, time) of the 20 ms around each frame of waveforms at `RATE`."""
    total, parts = -(-batch.shape[1] // HOP), []
    for first in range(0, total, _POWER_FRAMES):
        count = min(_POWER_FRAMES, total - first)
        frames = centred_frames(batch, 2 * HOP, HOP, first=first, count=count)
        parts.append((frames - frames.mean(2, keepdim=True)).square_().mean(2))
    return torch.cat(parts, 1)


def reference_power(power: Tensor) -> Tensor:
    """What counts as loud at each frame (batch, time): the most `power` within a few seconds.

    It stays near the whole sound's peak, so that the hum in a long rest is not taken for a note.
    """
    seconds = F.max_pool1d(power, FRAME_RATE, ceil_mode=True)
    nearby = F.max_pool1d(seconds, 2 * _LEVEL_REACH_SECONDS + 1, 1, _LEVEL_REACH_SECONDS)
    floor = (seconds.amax(1, keepdim=True) * 10 ** (-_LEVEL_RANGE_DB / 10)).clamp_min(1e-20)
    # The level moves to the next second's without a step, which would look like an onset.
    level = nearby.maximum(floor).log()
    later = torch.cat([level[:, 1:], level[:, -1:]], 1).maximum(level)
    earlier = torch.cat([level[:, :1], level[:, :-1]], 1).maximum(level)
    share = torch.arange(FRAME_RATE, device=power.device, dtype=power.dtype) / FRAME_RATE
    level = torch.lerp(earlier[..., None], later[..., None], share)
    return level.flatten(1)[:, : power.shape[1]].exp()


def log_spectra(batch: Tensor, first: int, reference: Tensor) -> Spectra:
    """The spectra of waveforms at `RATE`, for as many frames from `first` as `reference` has."""
    count = reference.shape[1]
    short = centred_frames(batch, _SHORT_WINDOW, HOP, first=first, count=count)
    long = centred_frames(batch, _LONG_WINDOW, HOP, first=first, count=count)[:, ::STRIDE]
    return Spectra(_levels(short, reference), _levels(long, reference[:, ::STRIDE]))


def _levels(frames: Tensor, reference: Tensor) -> Tensor:
    """One field of `Spectra`, from `frames` (batch, time, size)."""
    window, size, banks = _window_and_filters(frames.shape[-1], frames.device)
    parts = []
    for chunk in frames.split(_CPU_CHUNK_FRAMES if frames.is_cpu else frames.shape[1], 1):
        power = power_spectra(chunk, window, size)
        parts.append(torch.cat([power[..., used] @ bank for used, bank in banks], 2))
    relative = torch.cat(parts, 1).mul_(10 ** (-_FLOOR_DB / 10) / reference[..., None])
    return relative.add_(1).log_().mul_(10 / math.log(10) / _UNIT_DB)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _window_and_filters(
    window_size: int, device: torch.device
) -> tuple[Tensor, int, list[tuple[slice, Tensor]]]:
    """A window, the FFT's size, and triangular filters that are no narrower than its bins.

    The filters come in groups, each with the FFT bins that it uses, which spares most zeros.
    """
    with torch.device("cpu"):
        size = 1 << math.ceil(math.log2(window_size))
        centres = midi_to_hz(pitch_bin_to_midi(torch.arange(NUM_BINS) - FIRST_PITCH_BIN))
        widths = (centres * (2 ** (1 / (12 * BINS_PER_SEMITONE)) - 1)).clamp_min(RATE / size)
        distance = (torch.fft.rfftfreq(size, 1 / RATE)[:, None] - centres).abs()
        window = torch.hann_window(window_size)
        banks = []
        for group in (1 - distance / widths).clamp_min(0).float().tensor_split(_GROUP_EDGES, 1):
            rows = group.any(1).nonzero()
            used = slice(int(rows.min()), int(rows.max()) + 1)
            banks.append((used, group[used].contiguous().to(device)))
    return (window / window.sum()).float().to(device), size, banks
