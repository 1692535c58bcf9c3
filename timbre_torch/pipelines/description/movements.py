"""`describe`: how a sound's pitch and loudness move, in segments and in words."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike
from timbre_torch.audio.waveforms import as_mono, as_samples
from timbre_torch.errors import require
from timbre_torch.features.batches import as_batch
from timbre_torch.features.curves import FRAME_RATE, angles, contours, smooth_curve
from timbre_torch.models.segmental.model import SegmentalModel

__all__ = ["Description", "Movement", "describe"]

_SPEEDS = (" very fast", " fast", "", " slowly")
_FALLS, _RISES = [f"falling{s}" for s in _SPEEDS], [f"rising{s}" for s in reversed(_SPEEDS)]
PRIMITIVES = (*_FALLS, "flat", *_RISES)
_FLAT = PRIMITIVES.index("flat")
_STRIDE = 2  # the smoothed curves need only every second frame
_DURATIONS = sorted({round(20 * 11.2 ** (step / 40)) for step in range(41)})  # 230 ms to 2.6 s
_MAX_GAP_SECONDS, _MIN_PHRASE_SECONDS = 0.1, 0.1
_SCOOP_SECONDS = 0.25  # at each end, where a player is still finding the pitch or has let it go
# A start or a stop is sudden if all beyond 0.35 s of it has under this share of its loudness.
_SUDDEN_FRAMES, _SUDDEN_SHARE = 60, 0.45


class _CurveKind(NamedTuple):
    """What counts as a change of pitch, or of loudness."""

    span: float
    """The change in a second that is 45°."""
    min_change: float
    """The least change that is not flat."""
    leap: float
    """The change across a gap that starts a new phrase."""
    to_reported: Callable[[float], float]
    """From the curve's units to those of a `Movement`."""


_SMOOTHING_SECONDS = 0.36  # two cycles of vibrato
_PITCH = _CurveKind(300, 50, 300, float)  # cents
_LOUDNESS = _CurveKind(0.5, 0.2, math.inf, math.exp2)  # doublings of sones


class Movement(NamedTuple):
    """One stretch of a curve in a `Description`.

    >>> time = torch.arange(16000) / 16000
    >>> movements = describe(torch.sin(2 * torch.pi * (220 + 20 * time) * time), 16000).pitch
    >>> max(movements, key=lambda movement: movement.change).primitive
    'rising'
    """

    start: float
    """Seconds from the start of the sound."""
    end: float
    """Seconds from the start of the sound."""
    primitive: str
    """One of flat, rising and falling; perhaps followed by slowly, fast or very fast."""
    change: float
    """Cents or sones, from the start of the smoothed curve to its end."""


class Description(NamedTuple):
    """How a sound's pitch and loudness move, from `describe`.

    >>> description = describe(torch.sin(torch.arange(8000) / 10), 16000)
    >>> description.pitch_outline, description.pitch_cents.shape
    (['flat'], torch.Size([87]))
    """

    pitch: list[Movement]
    """In order of time, with changes in cents. There are none where the sound has no pitch."""
    loudness: list[Movement]
    """In order of time, with changes in sones. There are none in silence."""
    pitch_outline: list[str]
    """The main directions, such as ["rising", "falling"] or ["flat"]."""
    loudness_outline: list[str]
    """The same, between any sudden start and stop."""
    pitch_cents: Tensor
    """(time,): the curve as it was measured, at 172 frames a second."""
    loudness_sones: Tensor
    """(time,), likewise. Both curves are NaN where they are missing."""

    def sentence(self, curve: str) -> str:
        """Put an outline into words.

        Args:
            curve: "pitch" or "loudness".

        Returns:
            One English sentence.

        >>> describe(torch.sin(torch.arange(8000) / 10), 16000).sentence("pitch")
        'The pitch is flat.'
        """
        require(curve in ("pitch", "loudness"), f"curve must be pitch or loudness, not {curve!r}")
        outline = self.pitch_outline if curve == "pitch" else self.loudness_outline
        if not outline:
            return f"The sound has no {curve} that lasts long enough to describe."
        if len(outline) > 4:
            return f"The {curve} rises and falls {len(outline) // 2} times."
        return f"The {curve} is {', then '.join(outline)}."


@torch.no_grad()
def describe(waveform: ArrayLike, sample_rate: int) -> Description:
    """Describe pitch and loudness as a listener would: vibrato and small changes are flat.

    Sones are those of the sound with its peak at 90 dB SPL, so that gain changes nothing.

    Args:
        waveform: (samples,).
        sample_rate: In Hz.

    Returns:
        Its `Description`, without gradients.

    >>> time = torch.arange(32000) / 16000
    >>> describe(torch.sin(2 * torch.pi * (220 + 50 * time) * time), 16000).pitch_outline
    ['rising']
    """
    waveform = as_batch(as_mono(as_samples(waveform)), None)[0][0]
    waveform = waveform - waveform.mean()
    cents, sones, _ = contours(waveform / waveform.abs().max().clamp_min(1e-6), sample_rate)
    pitch = list(_segment(cents, _PITCH))
    loudness = list(_segment(sones.log2(), _LOUDNESS))
    first, last = (pitch[0].start, pitch[-1].end) if pitch else (0, 0)
    edge = min(_SCOOP_SECONDS, (last - first) / 6)
    pitch_outline = _outline(pitch, first + edge, last - edge)
    loudness_outline = _outline(loudness, *_sustain_seconds(sones))
    return Description(pitch, loudness, pitch_outline, loudness_outline, cents, sones)


def _outline(movements: list[Movement], start: float, end: float) -> list[str]:
    """The main directions from `start` to `end`, without flat stretches and lesser turns."""
    inside = [m for m in movements if start <= (m.start + m.end) / 2 <= end]
    moving = [m for m in inside if m.primitive != "flat"]
    turns = []
    for name, group in groupby(moving, lambda m: m.primitive.split()[0]):
        run = list(group)
        turns.append((name, abs(sum(m.change for m in run)), sum(m.end - m.start for m in run)))
    if not turns:
        return ["flat"] if movements else []
    # A turn counts if its size and its duration compare with those of the greatest.
    _, top_size, top_seconds = max(turns, key=lambda turn: turn[1] * turn[2])
    min_size, min_seconds = top_size / 3, top_seconds / 4
    main = [name for name, size, seconds in turns if size >= min_size and seconds >= min_seconds]
    return [name for name, _ in groupby(main)]


def _sustain_seconds(sones: Tensor) -> tuple[float, float]:
    """The seconds between a sudden start and a sudden stop; or all, if little lies between."""

    def sudden_stop(curve: Tensor) -> float:
        loudest_to_come = F.pad(curve, (0, _SUDDEN_FRAMES)).flip(0).cummax(0).values.flip(0)
        sudden = loudest_to_come[_SUDDEN_FRAMES:] < _SUDDEN_SHARE * curve
        return int(sudden.byte().argmax()) / FRAME_RATE

    level, whole = sones.nan_to_num(), len(sones) / FRAME_RATE
    start, end = whole - sudden_stop(level.flip(0)), sudden_stop(level)
    sounding = int((level > level.max() / 10).sum()) / FRAME_RATE
    return (start, end) if end - start > sounding / 4 else (min(start, end), whole)


def _segment(curve: Tensor, kind: _CurveKind) -> Iterator[Movement]:
    """The movements of `curve` (time,), from the segmental model of its slope."""
    model = SegmentalModel(durations=_DURATIONS, noise=0.7).to(curve)
    for start, stop in _split_phrases(curve, kind.leap):
        smooth = smooth_curve(curve[start:stop], _SMOOTHING_SECONDS)
        slopes = angles(smooth[::_STRIDE], kind.span, FRAME_RATE / _STRIDE)
        segments = model.segment(slopes[None]).segments()
        edges = (_STRIDE * segments[:, :2]).clamp_max(len(smooth) - 1).tolist()
        states, values = segments[:, 2].tolist(), smooth.tolist()
        # Segments in one direction are flat if together they change too little.
        for first, last in _equal_runs([(state > _FLAT) - (state < _FLAT) for state in states]):
            if abs(values[edges[last][1]] - values[edges[first][0]]) < kind.min_change:
                states[first : last + 1] = [_FLAT] * (last + 1 - first)
        for first, last in _equal_runs(states):
            begin, end = edges[first][0], edges[last][1]
            if end > begin:
                times = (start + begin) / FRAME_RATE, (start + end) / FRAME_RATE
                change = kind.to_reported(values[end]) - kind.to_reported(values[begin])
                yield Movement(*times, PRIMITIVES[states[first]], change)


def _equal_runs(keys: list[int]) -> list[tuple[int, int]]:
    """The first and last index of each run of equal `keys`."""
    runs = [list(run) for _, run in groupby(range(len(keys)), keys.__getitem__)]
    return [(run[0], run[-1]) for run in runs]


def _split_phrases(curve: Tensor, leap: float) -> Iterator[tuple[int, int]]:
    """The stretches of frames with no long gap and no leap."""
    present = curve.isfinite().nonzero()[:, 0]
    breaks = (present.diff() > _MAX_GAP_SECONDS * FRAME_RATE) | (curve[present].diff().abs() > leap)
    for frames in present.tensor_split((breaks.nonzero()[:, 0] + 1).tolist()):
        if len(frames) >= _MIN_PHRASE_SECONDS * FRAME_RATE:
            yield int(frames[0]), int(frames[-1]) + 1
