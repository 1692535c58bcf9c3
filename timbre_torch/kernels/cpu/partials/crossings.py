"""A kernel that carries two partials through the frames in which their peaks are one.

Equation 1 needs a peak for each partial. So the continuity of slopes is asked again on a longer
scale: two tracks that converge are joined to the two that leave in line with them.
"""

import math
from typing import NamedTuple

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine

__all__: list[str] = []

RESOLVED_BINS = 5.5  # closer peaks disturb each other
_MIN_FRAMES, _MAX_FRAMES = 5, 48  # of a track that gives its line
_NEIGHBOURS = 3
_STEADY_RATIO, _MASKING_RATIO = 2.5, 8.0  # of amplitudes


class LinkedPeaks(NamedTuple):
    """Peaks and their links, each (time, width)."""

    hz: Array
    amplitude: Array
    phase: Array
    onward: Array
    back: Array


@helper
def _fit_line(
    g: LinkedPeaks, time: int, place: int, step: int, most: int
) -> tuple[float, float, float]:
    """A track's frequency and slope at `time`, fitted after it (step 1) or before it (-1); and
    the RMS error of that line, or inf for too short a track."""
    links, origin = g.onward if step > 0 else g.back, np.float64(g.hz[time, place])
    n, total, moment, squares = 0, 0.0, 0.0, 0.0
    while place >= 0 and n < most:
        value = g.hz[time, place] - origin
        total, moment, squares = total + value, moment + n * value, squares + value * value
        time, place, n = time + step, links[time, place], n + 1
    if n < _MIN_FRAMES:
        return origin, 0.0, math.inf
    spread = n * (n * n - 1) / 12
    slope = (moment - total * (n - 1) / 2) / spread
    error = math.sqrt(max(0.0, squares - total**2 / n - slope**2 * spread) / n)
    return origin + total / n - slope * (n - 1) / 2, step * slope, error


@helper
def _find_exit(
    g: LinkedPeaks, time: int, hz: float, slope: float, closing: float, reach: float, most: int
) -> int:
    """The place of the track that leaves frame `time` nearest this line, or -1."""
    best, least = -1, 1.0
    for place in range(g.hz.shape[1]):
        if abs(g.hz[time, place] - hz) < reach:
            own, rise, error = _fit_line(g, time, place, 1, most)
            in_frequency, in_slope = abs(own - hz) / reach, abs(rise - slope) / (closing / 2)
            miss = max(in_frequency, in_slope, error / (reach / 6))
            if miss < least:
                best, least = place, miss
    return best


@helper
def _erase(g: LinkedPeaks, time: int, place: int, step: int, end: int) -> None:
    """Remove a track's peaks beyond `time` and short of `end`."""
    ahead, behind = (g.onward, g.back) if step > 0 else (g.back, g.onward)
    while time != end and ahead[time, place] >= 0:
        following, ahead[time, place] = ahead[time, place], -1
        time, place = time + step, following
        behind[time, place] = -1
        if time != end:
            g.hz[time, place] = np.nan


@helper
def _ends_by(g: LinkedPeaks, time: int, place: int, step: int, frames: int) -> bool:
    """Whether a track ends within so many frames after `time` (step 1) or before it (-1)."""
    links = g.onward if step > 0 else g.back
    for n in range(frames):
        place = links[time + n * step, place]
        if place < 0:
            return True
    return False


@helper
def _within_ratio(a: float, b: float, ratio: float) -> bool:
    return a < ratio * b and b < ratio * a


@helper
def _free_place(g: LinkedPeaks, time: int, skip: int) -> int:
    """A place in frame `time` that no track uses, after `skip` others; or -1."""
    for place in range(g.hz.shape[1]):
        if g.onward[time, place] < 0 and g.back[time, place] < 0:
            if not skip:
                return place
            skip -= 1
    return -1


@helper
def _join(g: LinkedPeaks, start: int, first: int, stop: int, last: int, hop_seconds: float) -> None:
    """Make up the peaks between two, with a phase that meets both."""
    span, hz = stop - start, np.float64(g.hz[start, first])
    slope, turn = (g.hz[stop, last] - hz) / span, 2 * math.pi * hop_seconds
    miss = g.phase[stop, last] - g.phase[start, first] - turn * span * (hz + slope * span / 2)
    miss, place = (miss + math.pi) % (2 * math.pi) - math.pi, first
    for n in range(1, span + 1):
        following = last if n == span else _free_place(g, start + n, 0)
        g.onward[start + n - 1, place], g.back[start + n, following] = following, place
        place, share = following, n / span
        if n < span:
            phase = g.phase[start, first] + turn * n * (hz + slope * n / 2) + share * miss
            level = (1 - share) * g.amplitude[start, first] + share * g.amplitude[stop, last]
            g.hz[start + n, place], g.amplitude[start + n, place] = hz + slope * n, level
            g.phase[start + n, place] = (phase + math.pi) % (2 * math.pi) - math.pi


@subroutine
def _join_crossing(
    g: LinkedPeaks, time: int, low: int, high: int, near: float, longest: int, hop: float
) -> None:
    """Join the tracks at `low` and `high`, which merge after `time`, to those that leave."""
    frames = _MIN_FRAMES + 3
    for _ in range(2):  # a slow crossing needs a long look at the slopes
        under, rise, error = _fit_line(g, time, low, -1, frames)
        over, fall, other_error = _fit_line(g, time, high, -1, frames)
        closing = rise - fall
        if max(error, other_error) > near / 12 or closing * longest < near:
            return
        span = math.ceil((over - under + near) / closing)
        frames = max(frames, min(span // 2, _MAX_FRAMES))
    stop = time + span
    if not 2 <= span <= longest or stop >= len(g.hz):
        return
    up = _find_exit(g, stop, under + rise * span, rise, closing, near / 2, frames)
    down = _find_exit(g, stop, over + fall * span, fall, closing, near / 2, frames)
    if up < 0 or down < 0 or up == down:
        return
    levels = g.amplitude[time, low], g.amplitude[time, high]
    low_is_steady = _within_ratio(levels[0], g.amplitude[stop, up], _STEADY_RATIO)
    if not (low_is_steady and _within_ratio(levels[1], g.amplitude[stop, down], _STEADY_RATIO)):
        return
    for k in range(time + 1, stop):
        if _free_place(g, k, 1) < 0:
            return
    if not _within_ratio(levels[0], levels[1], _MASKING_RATIO):
        # The stronger partial goes through undisturbed, and keeps its own peaks.
        first, last = (low, up) if levels[0] < levels[1] else (high, down)
        if _ends_by(g, time, first, 1, span) and _ends_by(g, stop, last, -1, span):
            _erase(g, time, first, 1, stop)
            _erase(g, stop, last, -1, time)
            _join(g, time, first, stop, last, hop)
        return
    for place in (low, high):
        _erase(g, time, place, 1, stop)
    for place in (up, down):
        _erase(g, stop, place, -1, time)
    for k in range(time + 1, stop):  # the beating's own scraps of track
        middle = (under + over + (rise + fall) * (k - time)) / 2
        for place in range(g.hz.shape[1]):
            born = abs(g.hz[k, place] - middle) < near and g.back[k, place] < 0
            if born and _ends_by(g, k, place, 1, stop - k):
                _erase(g, k, place, 1, stop)
    _join(g, time, low, stop, up, hop)
    _join(g, time, high, stop, down, hop)


@lean_kernel
def join_crossings(g: LinkedPeaks, near: float, longest: int, hop_seconds: float) -> None:
    """Mend, in place, each crossing whose peaks are within `near` Hz for up to `longest` hops."""
    for time in range(_MIN_FRAMES, len(g.hz)):
        for low in range(g.hz.shape[1]):
            for high in range(low + 1, min(low + 1 + _NEIGHBOURS, g.hz.shape[1])):
                a, b = g.back[time, low], g.back[time, high]
                gap = g.hz[time, high] - g.hz[time, low]
                if min(a, b) >= 0 and gap < near <= g.hz[time - 1, b] - g.hz[time - 1, a]:
                    _join_crossing(g, time - 1, a, b, near, longest, hop_seconds)
