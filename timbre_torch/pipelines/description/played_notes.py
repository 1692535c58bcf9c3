"""`describe_notes`: how each note of a performance is played."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from timbre_torch.arguments import ArrayLike, as_rate
from timbre_torch.audio.waveforms import as_mono, as_samples
from timbre_torch.features.curves import FRAME_RATE, ornament_contours
from timbre_torch.features.pitch.corrections import fill_gaps
from timbre_torch.pipelines.description.bends import (
    correct_octave_errors,
    find_bends,
    note_contour,
    smooth,
)
from timbre_torch.pipelines.description.grouping import group_notes
from timbre_torch.pipelines.description.ornaments import find_ornament
from timbre_torch.pipelines.transcription.note_finder import transcribe

__all__ = ["PlayedNote", "describe_notes"]

_DB_A_DOUBLING = 10  # of sones
_MIN_ORNAMENT_SHARE = 0.2  # of the sounding time
_SMOOTHING_SECONDS, _MIN_SECONDS = 0.3, 0.45
_ATTACK_SECONDS, _RELEASE_SECONDS, _MAX_EDGE_SHARE = 0.15, 0.25, 0.2
_PEAK_DB, _RANGE_DB = 0.5, 35
_MIN_CHANGE_DB, _MIN_CHANGE_SECONDS, _MIN_CHANGE_SHARE = 4, 0.2, 0.1


class PlayedNote(NamedTuple):
    """A note and how it is played, from `describe_notes`. What it does not have is None.

    >>> (note,) = describe_notes(torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 16000), 16000)
    >>> round(note.midi), note.ornament, note.rate_hz, note.dynamics
    (69, 'steady', None, 'level')
    """

    start: float
    """Seconds from the start of the sound."""
    end: float
    """Seconds from the start of the sound."""
    midi: float
    """69.2 is 20 cents above A4 at 440 Hz. It is a trill's lower note, and a slide's start."""
    ornament: str
    """One of steady, vibrato, trill and tremolo, which may be fingered, bowed or tongued."""
    rate_hz: float | None
    """The ornament's cycles a second."""
    depth_cents: float | None
    """Of a vibrato, to either side of the pitch."""
    interval_cents: float | None
    """Between the two notes of a trill or a fingered tremolo."""
    depth_db: float | None
    """Of any other tremolo, to either side of the loudness."""
    scoop_cents: float | None
    """How far under its pitch the note starts."""
    portamento_cents: float | None
    """The interval across which it slides from the note before; negative if downwards."""
    slide_cents: float | None
    """How far the note itself glides; negative if downwards."""
    bend_cents: float | None
    """How far it glides away before it comes back; negative if downwards."""
    fall_cents: float | None
    """How far it drops at its end."""
    dynamics: str
    """One of level, swell, dip, crescendo and decay."""
    change_db: float | None
    """The size of that change. Ten dB are a doubling of sones."""


class PerformanceAnalysis(NamedTuple):
    """The notes, the curves (time,) that they were read from, and any warning of the finder."""

    notes: list[PlayedNote]
    cents: np.ndarray
    level_db: np.ndarray
    warning: str | None


def describe_notes(waveform: ArrayLike, sample_rate: int) -> list[PlayedNote]:
    """Say how each note of a solo recording is played.

    The notes are those of `find_notes`, but a trill, a tremolo or a glissando is one note.

    Args:
        waveform: (samples,).
        sample_rate: In Hz.

    Returns:
        Each `PlayedNote`, in order of time. Silence and noise have none.

    >>> time = torch.arange(32000) / 16000
    >>> hz = 440 * 2 ** (30 / 1200 * torch.sin(2 * torch.pi * 5.5 * time))
    >>> (note,) = describe_notes(torch.sin(2 * torch.pi * hz.cumsum(0) / 16000), 16000)
    >>> note.ornament, round(note.rate_hz, 1), round(note.depth_cents)
    ('vibrato', 5.5, 30)
    """
    return analyse_performance(waveform, sample_rate).notes


@torch.no_grad()
def analyse_performance(waveform: ArrayLike, sample_rate: int) -> PerformanceAnalysis:
    """`describe_notes`, with what a plot and a warning need."""
    waveform, sample_rate = as_mono(as_samples(waveform)), as_rate(sample_rate)
    ((found, warning, _),) = transcribe(waveform, sample_rate)
    curves = ornament_contours(waveform - waveform.mean(), sample_rate)
    cents = correct_octave_errors(curves.pitch_cents[0].cpu().double().numpy(), found)
    cents = fill_gaps(torch.from_numpy(cents)[None])[0].numpy()
    level_db = _DB_A_DOUBLING * curves.loudness_sones[0].log2().cpu().double().numpy()

    groups, notes = group_notes(found, cents, level_db), []
    for before, group, after in zip([None, *groups], groups, [*groups[1:], None], strict=False):
        own_cents, own_db = note_contour(group, cents), level_db[group.start : group.stop]
        if group.trill:
            ornament = group.trill.ornament()
        else:
            ornament = find_ornament(own_cents, own_db, group.cents, group.num_strokes)
        pitch_cents, bends = find_bends(group, before, after, cents, ornament)
        tremolo_hz = ornament.rate_hz if ornament.ornament == "tremolo" else None
        dynamics, change_db = find_dynamics(own_db, tremolo_hz)
        style = ornament._asdict() | bends._asdict()
        style |= {"dynamics": dynamics, "change_db": change_db}
        notes.append(PlayedNote(group.note.start, group.note.end, pitch_cents / 100, **style))
    return PerformanceAnalysis(notes, cents, level_db, warning)


def main_ornament(notes: Sequence[PlayedNote]) -> str:
    """The ornament that lasts longest, or "steady" if it fills little of the notes' time."""
    seconds = dict.fromkeys(("steady", "vibrato", "trill", "tremolo"), 0.0)
    for note in notes:
        seconds[note.ornament] += note.end - note.start
    seconds["steady"] = _MIN_ORNAMENT_SHARE * sum(seconds.values())
    return max(seconds, key=seconds.__getitem__)


def find_dynamics(level_db: np.ndarray, tremolo_hz: float | None) -> tuple[str, float | None]:
    """One of swell, dip, crescendo, decay and level, and its size in dB, past the note's edges."""
    seconds = len(level_db) / FRAME_RATE
    if seconds < _MIN_SECONDS:
        return "level", None
    if tremolo_hz:  # its peaks carry the dynamics
        radius = math.ceil(FRAME_RATE / tremolo_hz / 2)
        padded = np.pad(level_db, radius, constant_values=np.nan)
        level_db = np.fmax.reduce(sliding_window_view(padded, 2 * radius + 1), 1)
    attack = round(FRAME_RATE * min(_ATTACK_SECONDS, _MAX_EDGE_SHARE * seconds))
    release = round(FRAME_RATE * min(_RELEASE_SECONDS, _MAX_EDGE_SHARE * seconds))
    body = smooth(level_db[attack:-release], min(_SMOOTHING_SECONDS, seconds / 4))
    body = body[np.isfinite(body)]
    if not len(body):
        return "level", None
    body = body.clip(body.max() - _RANGE_DB)
    min_frames = FRAME_RATE * max(_MIN_CHANGE_SECONDS, _MIN_CHANGE_SHARE * seconds)

    (sink, sink_frames), (recovery, recovery_frames) = _rise(-body), _rise(-body[::-1])
    is_deep = min(sink, recovery) >= max(_MIN_CHANGE_DB, np.ptp(body) / 2)
    if is_deep and max(sink_frames, recovery_frames) >= min_frames:
        return "dip", (sink + recovery) / 2

    (rise, rise_frames), (fall, fall_frames) = _rise(body), _rise(body[::-1])
    # The lesser side counts if its size and its duration compare with the other's.
    min_db = max(_MIN_CHANGE_DB, max(rise, fall) / 4)
    rises = rise >= min_db and rise_frames >= max(min_frames, fall_frames / 3)
    falls = fall >= min_db and fall_frames >= max(min_frames, rise_frames / 3)
    if rises and falls:
        return "swell", (rise + fall) / 2
    if rises or falls:
        return ("crescendo", rise) if rises else ("decay", fall)
    return "level", None


def _rise(level_db: np.ndarray) -> tuple[float, float]:
    """The rise in dB to the peak, and the frames that it takes at the pace of its middle."""
    peak = int(np.argmax(level_db >= level_db.max() - _PEAK_DB))
    rise = float(level_db.max() - level_db[: peak + 1].min())
    share_left = (level_db.max() - level_db[:peak]) / max(rise, 1e-6)
    return rise, float(np.sum((share_left > 0.1) & (share_left < 0.7))) / 0.6
