"""How a note's pitch and loudness bend: scoops, slides and falls; swells, crescendi and decays."""

from typing import NamedTuple

import numpy as np
import torch

from timbre_torch.features.curves import FRAME_RATE, smoothed
from timbre_torch.models.playing_style.octaves import runs_of
from timbre_torch.models.playing_style.spans import Span, touch

__all__: list[str] = []

_SCOOP_CENTS, _FALL_CENTS, _SLIDE_CENTS = 70, 100, 100
_HOME_CENTS, _FAR_CENTS = 30, 300  # from the note's pitch
_BEND_FRAMES = round(0.06 * FRAME_RATE)  # a quicker bend is just the attack or the release
_SLIDE_FRAMES = round(0.09 * FRAME_RATE)  # for the middle 60% of an interval between notes
_LONG_BEND_SECONDS, _LONG_BEND_SHARE = 0.45, 0.5  # a longer one is a slide
_STEP_CENTS = 60  # in one frame, which breaks a bend
_LEVEL_SMOOTHING_SECONDS, _MIN_SECONDS = 0.3, 0.45
_ATTACK_SECONDS, _RELEASE_SECONDS, _EDGE_SHARE = 0.15, 0.25, 0.2
_CHANGE_DB, _PEAK_DB, _RANGE_DB = 4, 0.5, 35
_CHANGE_SECONDS, _CHANGE_SHARE = 0.2, 0.1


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
    span: Span, before: Span | None, after: Span | None, cents: np.ndarray, rate_hz: float | None
) -> tuple[float, Bends]:
    """A note's pitch and bends, from the whole curve `cents` and the rate of any vibrato.

    The pitch of a slide is that at which it starts.
    """
    own = own_pitch(span, cents)
    if span.alternation or np.isfinite(own).sum() < 2 * _BEND_FRAMES:
        return span.cents, Bends()
    trend = _smoothed(own, 2 / rate_hz if rate_hz else 0.05)
    portamento = _portamento(before, span, cents) if before and touch(before, span) else None
    rise, rise_frames = _bend(trend, span.cents)
    drop, drop_frames = _bend(trend[::-1], span.cents)
    longest = min(_LONG_BEND_SECONDS * FRAME_RATE, _LONG_BEND_SHARE * len(own))
    is_long = max(rise_frames, drop_frames) > longest and len(own) > 4 * _BEND_FRAMES
    heard = trend[np.isfinite(trend)]
    edge = min(2 * _BEND_FRAMES, 1 + len(heard) // 32)  # the very ends are often wrong
    first, last = (float(np.median(end)) for end in (heard[:edge], heard[-edge:]))
    if (span.is_glide or is_long) and abs(last - first) >= _SLIDE_CENTS:
        return first, Bends(slide_cents=last - first)
    if abs(last - first) < _SLIDE_CENTS and (away := _excursion(trend, (first + last) / 2)):
        return (first + last) / 2, Bends(bend_cents=away)

    # Coming from a lower note is no scoop, and going on to one is no fall.
    from_below = before and touch(before, span) and before.cents < span.cents - rise + _SCOOP_CENTS
    to_below = after and touch(span, after) and after.cents < span.cents - _HOME_CENTS
    scoops = rise >= _SCOOP_CENTS and rise_frames >= _BEND_FRAMES and not (from_below or portamento)
    falls = drop >= _FALL_CENTS and drop_frames >= _BEND_FRAMES and not to_below
    return span.cents, Bends(
        rise if scoops else None, portamento, fall_cents=drop if falls else None
    )


def dynamics_of(level_db: np.ndarray) -> tuple[str, float | None]:
    """One of swell, crescendo, decay and level, and the size in dB, between attack and release."""
    seconds = len(level_db) / FRAME_RATE
    if seconds < _MIN_SECONDS:
        return "level", None
    attack, release = (
        round(FRAME_RATE * min(edge, _EDGE_SHARE * seconds))
        for edge in (_ATTACK_SECONDS, _RELEASE_SECONDS)
    )
    body = _smoothed(level_db[attack:-release], min(_LEVEL_SMOOTHING_SECONDS, seconds / 4))
    body = body[np.isfinite(body)]
    if not len(body):
        return "level", None
    body = body.clip(body.max() - _RANGE_DB)
    (rise, rise_frames), (fall, fall_frames) = _climb(body), _climb(body[::-1])
    # The lesser side counts if its size and its duration compare with the other's.
    least_frames = FRAME_RATE * max(_CHANGE_SECONDS, _CHANGE_SHARE * seconds)
    least_db = max(_CHANGE_DB, max(rise, fall) / 4)
    rises = rise >= least_db and rise_frames >= max(least_frames, fall_frames / 3)
    falls = fall >= least_db and fall_frames >= max(least_frames, rise_frames / 3)
    if rises and falls:
        return "swell", (rise + fall) / 2
    if rises or falls:
        return ("crescendo", rise) if rises else ("decay", fall)
    return "level", None


def _climb(level_db: np.ndarray) -> tuple[float, float]:
    """The rise in dB to the peak, and the frames that it takes at the pace of its middle."""
    peak = int(np.argmax(level_db >= level_db.max() - _PEAK_DB))
    rise = float(level_db.max() - level_db[: peak + 1].min())
    under = (level_db.max() - level_db[:peak]) / max(rise, 1e-6)
    return rise, float(np.sum((under > 0.1) & (under < 0.7))) / 0.6


def _bend(trend: np.ndarray, home: float) -> tuple[float, int]:
    """How far under `home` a pitch starts, and how many frames it takes to get there unbroken."""
    is_home = abs(trend - home) <= _HOME_CENTS
    arrival = int(is_home.argmax()) if is_home.any() else len(trend) - 1
    breaks = np.flatnonzero(~(abs(np.diff(trend[: arrival + 1])) < _STEP_CENTS))
    bend = trend[breaks[-1] + 1 if len(breaks) else 0 : arrival + 1]
    return float(np.nan_to_num(home - bend.min())), len(bend) - 1


def _excursion(trend: np.ndarray, home: float) -> float | None:
    """How far the pitch glides from `home`, if it starts there, stays away a while and returns."""
    away = trend[np.isfinite(trend)] - home
    furthest, is_home = float(away[abs(away).argmax()]), abs(away) <= _HOME_CENTS
    stays = np.sum(away / (furthest or 1) > 0.5) >= 2 * _SLIDE_FRAMES
    # Or a scoop and a fall would make the note itself the bend.
    rests = is_home[: 2 * _SLIDE_FRAMES].all() and is_home[-2 * _SLIDE_FRAMES :].all()
    return furthest if abs(furthest) >= _SCOOP_CENTS and stays and rests else None


def _portamento(before: Span, span: Span, cents: np.ndarray) -> float | None:
    """The interval from the note `before`, if the pitch slides slowly across it."""
    interval = span.cents - before.cents
    if abs(interval) < 1.5 * _SLIDE_CENTS or before.alternation or before.is_glide:
        return None
    progress = (cents[before.start : span.stop] - before.cents) / interval
    arrived = (
        np.flatnonzero(progress[span.start - before.start :] >= 0.8) + span.start - before.start
    )
    left = np.flatnonzero(progress[: arrived[0]] <= 0.2) if len(arrived) else arrived
    if not len(left):
        return None
    way = progress[left[-1] : np.flatnonzero(progress[left[-1] :] >= 0.8)[0] + left[-1] + 1]
    is_even = (abs(np.diff(way)) < 0.15).all()
    return interval if len(way) > _SLIDE_FRAMES and is_even else None


def _smoothed(curve: np.ndarray, seconds: float) -> np.ndarray:
    return np.where(np.isfinite(curve), smoothed(torch.from_numpy(curve), seconds).numpy(), np.nan)
