"""How a note's pitch bends: scoops, portamenti, slides, bends and falls."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from timbre_torch.features.curves import FRAME_RATE, smooth_curve
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.description.grouping import NoteGroup
from timbre_torch.pipelines.description.ornaments import Ornament

__all__: list[str] = []

_LEAP_CENTS, _STEP_CENTS = 300, 60  # in one frame: the first breaks the curve, the second a bend
_OCTAVE_ERROR_FRAMES, _GAP_FRAMES, _SAME_NOTE_CENTS = 0.4 * FRAME_RATE, 5, 100  # all at most
_SCOOP_CENTS, _FALL_CENTS, _SLIDE_CENTS = 70, 100, 100  # all at least
_ON_PITCH_CENTS, _FAR_CENTS = 30, 300  # from the note's pitch
_BEND_FRAMES = round(0.06 * FRAME_RATE)  # a quicker bend is just the attack or the release
_SLIDE_FRAMES = round(0.09 * FRAME_RATE)  # for the middle 60% of an interval between notes
_HOLD_FRAMES = 2 * _SLIDE_FRAMES
_PORTAMENTO_CENTS, _UNEVEN_SHARE = 150, 0.15  # the least interval, and the most of it in a frame
_LONG_BEND_SECONDS, _LONG_BEND_SHARE = 0.45, 0.5  # a longer one is a slide
_DETAIL_SECONDS = 0.05


class Bends(NamedTuple):
    """The fields of `PlayedNote` that tell how its pitch bends."""

    scoop_cents: float | None = None
    portamento_cents: float | None = None
    slide_cents: float | None = None
    bend_cents: float | None = None
    fall_cents: float | None = None


def correct_octave_errors(cents: np.ndarray, notes: Sequence[NoteEvent]) -> np.ndarray:
    """Undo each brief octave leap of `cents` (time,) that is none of the `notes`.

    It would break a slide.
    """
    cents = cents.copy()
    starts, ends, midi = np.array([note[:3] for note in notes]).reshape(-1, 3).T
    for earlier, run in pairwise(_unbroken_runs(cents)):
        leap = cents[run[0]] - cents[earlier[-1]]
        is_brief = len(run) <= _OCTAVE_ERROR_FRAMES and run[0] - earlier[-1] <= _GAP_FRAMES
        if is_brief and abs(abs(leap) - 1200) < _LEAP_CENTS / 2:
            overlaps = (starts < run[-1] / FRAME_RATE) & (ends > run[0] / FRAME_RATE)
            if not (abs(100 * midi[overlaps] - np.median(cents[run])) < _SAME_NOTE_CENTS).any():
                cents[run] -= 1200 * np.sign(leap)
    return cents


def note_contour(group: NoteGroup, cents: np.ndarray) -> np.ndarray:
    """The note's frames of the pitch curve, without the runs that never come near its pitch."""
    contour = cents[group.start : group.stop].copy()
    if not group.is_glide:
        for run in _unbroken_runs(contour):
            if not (abs(contour[run] - group.cents) < _FAR_CENTS).any():
                contour[run] = np.nan
    return contour


def smooth(curve: np.ndarray, seconds: float) -> np.ndarray:
    """`curve` (time,) smoothed over `seconds`, and missing where it was."""
    smoothed = smooth_curve(torch.from_numpy(curve), seconds).numpy()
    return np.where(np.isfinite(curve), smoothed, np.nan)


def find_bends(
    group: NoteGroup,
    before: NoteGroup | None,
    after: NoteGroup | None,
    cents: np.ndarray,
    ornament: Ornament,
) -> tuple[float, Bends]:
    """A note's pitch in cents and its bends, from the whole curve and the notes on either side.

    The pitch of a slide is that at which it starts.
    """
    contour = note_contour(group, cents)
    if group.trill or np.isfinite(contour).sum() < 2 * _BEND_FRAMES:
        return group.cents, Bends()
    before = before if before and before.touches(group) else None
    after = after if after and group.touches(after) else None
    portamento = _portamento(before, group, cents) if before else None

    # Smoothing away a vibrato would flatten a scoop or a fall, so those must exceed its depth.
    detail, depth = smooth(contour, _DETAIL_SECONDS), ornament.depth_cents or 0
    rise, rise_frames = _approach(detail, group.cents)
    drop, drop_frames = _approach(detail[::-1], group.cents)
    # Coming from a lower note is no scoop, and going on to one is no fall.
    from_below = portamento or (before and before.cents < group.cents - rise + _SCOOP_CENTS)
    to_below = after and after.cents < group.cents - _ON_PITCH_CENTS
    scoops = rise >= _SCOOP_CENTS + depth and rise_frames >= _BEND_FRAMES and not from_below
    falls = drop >= _FALL_CENTS + depth and drop_frames >= _BEND_FRAMES and not to_below

    trend = smooth(contour, 2 / (ornament.rate_hz or 1)) if depth else detail
    trend = trend[np.isfinite(trend)]
    first, last = _starting_pitch(trend), _starting_pitch(trend[::-1])
    max_frames = min(_LONG_BEND_SECONDS * FRAME_RATE, _LONG_BEND_SHARE * len(contour))
    is_long = max(rise_frames, drop_frames) > max_frames and len(contour) > 4 * _BEND_FRAMES
    if abs(last - first) < _SLIDE_CENTS:
        base = (first + last) / 2
        if bend := _excursion(trend - base, must_hold=not is_long):
            return base, Bends(bend_cents=bend)
    elif is_long or (group.is_glide and not (scoops or falls)):
        return first, Bends(slide_cents=last - first)
    scoop, fall = rise if scoops else None, drop if falls else None
    return group.cents, Bends(scoop, portamento, fall_cents=fall)


def _unbroken_runs(cents: np.ndarray) -> list[np.ndarray]:
    """The frames of each stretch of a pitch curve (time,) that has no gap and no leap."""
    breaks = 1 + np.flatnonzero(~(abs(np.diff(cents)) < _LEAP_CENTS))
    return [run for run in np.split(np.arange(len(cents)), breaks) if np.isfinite(cents[run]).any()]


def _approach(contour: np.ndarray, target: float) -> tuple[float, int]:
    """How far under `target` a pitch starts, and how many frames it takes to get there unbroken."""
    is_on_pitch = abs(contour - target) <= _ON_PITCH_CENTS
    arrival = int(is_on_pitch.argmax()) if is_on_pitch.any() else len(contour) - 1
    breaks = np.flatnonzero(~(abs(np.diff(contour[: arrival + 1])) < _STEP_CENTS))
    approach = contour[breaks[-1] + 1 if len(breaks) else 0 : arrival + 1]
    return float(np.nan_to_num(target - approach.min())), len(approach) - 1


def _starting_pitch(contour: np.ndarray) -> float:
    """Extrapolated from the medians of two stretches, since the first frames are often wrong."""
    edge = min(2 * _BEND_FRAMES, 1 + len(contour) // 16)
    near, far = np.median(contour[:edge]), np.median(contour[edge : 2 * edge])
    return float(near - (far - near) / 2)


def _excursion(offsets: np.ndarray, *, must_hold: bool) -> float | None:
    """The furthest of a pitch's `offsets` from that of its ends, if it stays there a while.

    If it `must_hold` its pitch at both ends, a scoop and a fall do not make a bend.
    """
    furthest, is_on_pitch = float(offsets[abs(offsets).argmax()]), abs(offsets) <= _ON_PITCH_CENTS
    stays = np.sum(offsets / (furthest or 1) > 0.5) >= _HOLD_FRAMES
    holds = is_on_pitch[:_HOLD_FRAMES].all() and is_on_pitch[-_HOLD_FRAMES:].all()
    is_bend = abs(furthest) >= _SCOOP_CENTS and stays and (holds or not must_hold)
    return furthest if is_bend else None


def _portamento(before: NoteGroup, group: NoteGroup, cents: np.ndarray) -> float | None:
    """The interval from the note `before`, if the pitch slides slowly across it."""
    interval = group.cents - before.cents
    if abs(interval) < _PORTAMENTO_CENTS or before.trill or before.is_glide:
        return None
    progress = (cents[before.start : group.stop] - before.cents) / interval
    frames = np.arange(len(progress))
    arrived = frames[(progress >= 0.8) & (frames >= group.start - before.start)]
    if not len(arrived) or not (progress[: arrived[0]] <= 0.2).any():
        return None
    departure = frames[(progress <= 0.2) & (frames < arrived[0])][-1]
    arrival = frames[(progress >= 0.8) & (frames > departure)][0]
    slide = progress[departure : arrival + 1]
    is_even = (abs(np.diff(slide)) < _UNEVEN_SHARE).all()
    return interval if len(slide) > _SLIDE_FRAMES and is_even else None
