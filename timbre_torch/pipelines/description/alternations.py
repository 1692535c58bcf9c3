"""Stretches in which the pitch goes to and fro between two heights, as in a trill."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE

__all__: list[str] = []

# The least move that turns. Each is tried, since a wide trill's plateaus wobble like a narrow one.
_TURN_CENTS = (30, 60, 120)
_MOST_CENTS = 1000  # a wider leap is rather an error of the octave
_LONGEST_SECONDS = 0.2  # of one move with its plateau
_FEWEST_MOVES = 4
_LONG_PERIOD = 1.3  # of the median: a hesitation
_RETURN_SHARE = 0.45  # of a move: how near the next one must come to where it began
_PLATEAU_SHARE = 0.15  # of the interval, from either height


class Alternation(NamedTuple):
    """Its first frame, the frame after its last, and its measures."""

    start: int
    stop: int
    rate_hz: float
    """Of whole cycles."""
    low_cents: float
    interval_cents: float
    plateau_share: float
    """Of the frames that rest on either height: 0.5 for a sinusoid, and more for two notes."""


def find_alternations(cents: np.ndarray) -> list[Alternation]:
    """Those of a pitch curve (time,), some of them more than once. NaN is a missing value."""
    found = []
    runs = (_alternating_runs(cents, _turning_points(cents, least)) for least in _TURN_CENTS)
    for turns in chain.from_iterable(runs):
        heights = sorted(float(np.median(cents[turns[side::2]])) for side in (0, 1))
        interval = heights[1] - heights[0]
        own = cents[turns[0] : turns[-1] + 1]
        frames = np.flatnonzero(np.isfinite(own))
        crossings = frames[1:][np.diff(own[frames] > np.mean(heights))]
        if len(crossings) < 3:
            continue
        periods = crossings[2:] - crossings[:-2]  # in whole frames, which their mean refines
        period = float(periods[periods <= _LONG_PERIOD * np.median(periods)].mean())
        inner = own[crossings[0] : crossings[-1]]
        from_middle = abs(inner[np.isfinite(inner)] - np.mean(heights)) / interval
        plateau_share = float(np.mean(from_middle > 0.5 - _PLATEAU_SHARE))
        start, stop = (turns[0] + int(crossings[at]) for at in (0, -1))
        measures = FRAME_RATE / period, heights[0], interval, plateau_share
        found.append(Alternation(start, stop, *measures))
    return found


def _turning_points(cents: np.ndarray, least: float) -> list[int]:
    """The frames of the peaks and troughs, in turn, that are `least` cents or more apart."""
    frames, values = np.flatnonzero(np.isfinite(cents)).tolist(), cents.tolist()
    turns, direction = frames[:1], 0
    for frame in frames:
        change = values[frame] - values[turns[-1]]
        if change * direction > 0:
            turns[-1] = frame
        elif abs(change) >= least:
            turns.append(frame)
            direction = 1 if change > 0 else -1
    return turns


def _alternating_runs(cents: np.ndarray, turns: list[int]) -> Iterator[list[int]]:
    """The runs of `turns` whose moves are quick, and each come back to where the last began."""
    heights = cents[turns]
    moves = abs(np.diff(heights))
    # A turn lies anywhere on its plateau, so a move is timed where it crosses its middle.
    times = [
        first + int(np.argmax(abs(cents[first : last + 1] - cents[first]) >= move / 2))
        for first, last, move in zip(turns, turns[1:], moves, strict=False)
    ]
    first = 0
    for index in range(1, len(moves) + 1):
        if index < len(moves):
            larger = max(moves[index - 1], moves[index])
            returns = abs(heights[index + 1] - heights[index - 1]) <= _RETURN_SHARE * larger
            is_quick = times[index] - times[index - 1] <= _LONGEST_SECONDS * FRAME_RATE
            if returns and is_quick and larger <= _MOST_CENTS:
                continue
        if index - first >= _FEWEST_MOVES:
            yield turns[first : index + 1]
        first = index
