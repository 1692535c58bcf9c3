"""How a note's pitch bends: scoops, slides, bends and falls."""

from typing import NamedTuple

import numpy as np
import torch

from timbre_torch.features.curves import FRAME_RATE, smoothed
from timbre_torch.pipelines.description.octaves import runs_of
from timbre_torch.pipelines.description.ornaments import Ornament
from timbre_torch.pipelines.description.spans import Span, touch

__all__: list[str] = []

_SCOOP_CENTS, _FALL_CENTS, _SLIDE_CENTS = 70, 100, 100
_HOME_CENTS, _FAR_CENTS = 30, 300  # from the note's pitch
_BEND_FRAMES = round(0.06 * FRAME_RATE)  # a quicker bend is just the attack or the release
_SLIDE_FRAMES = round(0.09 * FRAME_RATE)  # for the middle 60% of an interval between notes
_REST_FRAMES = 2 * _SLIDE_FRAMES
_PORTAMENTO_CENTS, _UNEVEN_SHARE = 150, 0.15  # the least interval, and the most of it in a frame
_LONG_BEND_SECONDS, _LONG_BEND_SHARE = 0.45, 0.5  # a longer one is a slide
_DETAIL_SECONDS = 0.05
_STEP_CENTS = 60  # in one frame, which breaks a bend


class Bends(NamedTuple):
    """The fields of `PlayedNote` that tell how its pitch bends."""

    scoop_cents: float | None = None
    portamento_cents: float | None = None
    slide_cents: float | None = None
    bend_cents: float | None = None
    fall_cents: float | None = None


def own_pitch(span: Span, cents: np.ndarray) -> np.ndarray:
    """The note's frames of the pitch curve, without the runs that never come near its pitch."""
    own = cents[span.start : span.stop].copy()
    for run in () if span.is_glide else runs_of(own):
        if not (abs(own[run] - span.cents) < _FAR_CENTS).any():
            own[run] = np.nan
    return own


def bends_of(
    span: Span, before: Span | None, after: Span | None, cents: np.ndarray, ornament: Ornament
) -> tuple[float, Bends]:
    """A note's pitch and bends, from the whole curve `cents` and its `ornament`.

    The pitch of a slide is that at which it starts.
    """
    own = own_pitch(span, cents)
    if span.alternation or np.isfinite(own).sum() < 2 * _BEND_FRAMES:
        return span.cents, Bends()
    # Smoothing away a vibrato would flatten a scoop or a fall, so those must exceed its depth.
    trend = detail = trend_of(own, _DETAIL_SECONDS)
    if depth := ornament.depth_cents or 0:
        trend = trend_of(own, 2 / (ornament.rate_hz or 1))
    portamento = _portamento(before, span, cents) if before and touch(before, span) else None
    rise, rise_frames = _bend(detail, span.cents)
    drop, drop_frames = _bend(detail[::-1], span.cents)
    longest = min(_LONG_BEND_SECONDS * FRAME_RATE, _LONG_BEND_SHARE * len(own))
    is_long = max(rise_frames, drop_frames) > longest and len(own) > 4 * _BEND_FRAMES
    # Coming from a lower note is no scoop, and going on to one is no fall.
    from_below = before and touch(before, span) and before.cents < span.cents - rise + _SCOOP_CENTS
    to_below = after and touch(span, after) and after.cents < span.cents - _HOME_CENTS
    scoops = rise >= _SCOOP_CENTS + depth and rise_frames >= _BEND_FRAMES
    scoops = scoops and not (from_below or portamento)
    falls = drop >= _FALL_CENTS + depth and drop_frames >= _BEND_FRAMES and not to_below

    heard = trend[np.isfinite(trend)]
    first, last = _start_of(heard), _start_of(heard[::-1])
    slides = is_long or (span.is_glide and not (scoops or falls))
    if slides and abs(last - first) >= _SLIDE_CENTS:
        return first, Bends(slide_cents=last - first)
    home = (first + last) / 2
    if abs(last - first) < _SLIDE_CENTS and (away := _excursion(heard - home, rests=not is_long)):
        return home, Bends(bend_cents=away)
    scoop, fall = rise if scoops else None, drop if falls else None
    return span.cents, Bends(scoop, portamento, fall_cents=fall)


def _bend(trend: np.ndarray, home: float) -> tuple[float, int]:
    """How far under `home` a pitch starts, and how many frames it takes to get there unbroken."""
    is_home = abs(trend - home) <= _HOME_CENTS
    arrival = int(is_home.argmax()) if is_home.any() else len(trend) - 1
    breaks = np.flatnonzero(~(abs(np.diff(trend[: arrival + 1])) < _STEP_CENTS))
    bend = trend[breaks[-1] + 1 if len(breaks) else 0 : arrival + 1]
    return float(np.nan_to_num(home - bend.min())), len(bend) - 1


def _start_of(pitch: np.ndarray) -> float:
    """Extrapolated from the medians of two stretches, since the first frames are often wrong."""
    edge = min(2 * _BEND_FRAMES, 1 + len(pitch) // 16)
    near, far = np.median(pitch[:edge]), np.median(pitch[edge : 2 * edge])
    return float(near - (far - near) / 2)


def _excursion(away: np.ndarray, *, rests: bool) -> float | None:
    """How far the pitch glides `away` from its ends, if it stays there a while.

    It must first and last rest at home if `rests`, or a scoop and a fall would make a bend.
    """
    furthest, is_home = float(away[abs(away).argmax()]), abs(away) <= _HOME_CENTS
    stays = np.sum(away / (furthest or 1) > 0.5) >= _REST_FRAMES
    has_rests = is_home[:_REST_FRAMES].all() and is_home[-_REST_FRAMES:].all()
    is_bend = abs(furthest) >= _SCOOP_CENTS and stays and (has_rests or not rests)
    return furthest if is_bend else None


def _portamento(before: Span, span: Span, cents: np.ndarray) -> float | None:
    """The interval from the note `before`, if the pitch slides slowly across it."""
    interval = span.cents - before.cents
    if abs(interval) < _PORTAMENTO_CENTS or before.alternation or before.is_glide:
        return None
    progress = (cents[before.start : span.stop] - before.cents) / interval
    frames = np.arange(len(progress))
    arrived = frames[(progress >= 0.8) & (frames >= span.start - before.start)]
    if not len(arrived) or not (progress[: arrived[0]] <= 0.2).any():
        return None
    departure = frames[(progress <= 0.2) & (frames < arrived[0])][-1]
    arrival = frames[(progress >= 0.8) & (frames > departure)][0]
    way = progress[departure : arrival + 1]
    is_even = (abs(np.diff(way)) < _UNEVEN_SHARE).all()
    return interval if len(way) > _SLIDE_FRAMES and is_even else None


def trend_of(curve: np.ndarray, seconds: float) -> np.ndarray:
    """`curve` (time,) smoothed over `seconds`, and missing where it was."""
    return np.where(np.isfinite(curve), smoothed(torch.from_numpy(curve), seconds).numpy(), np.nan)
