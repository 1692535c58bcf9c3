"""From the note finder's notes to a listener's: a trill, a tremolo or a glissando is one note."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.models.notes.decoding import FoundNote
from timbre_torch.models.playing_style.alternations import Alternation, find_alternations

__all__: list[str] = []

_LOWEST_MIDI = 20.5  # under A0 there is only rumble
# A vibrato does not rest at its turns. The least interval of a trill, and its share of plateaus:
_TRILLS = ((70, 0.58), (35, 0.75))
_HELD_FRAMES, _DIP_FRAMES, _DIP_DB = 0.5 * FRAME_RATE, round(0.08 * FRAME_RATE), 1.5
_JOIN_FRAMES = 0.06 * FRAME_RATE
_SAME_CENTS = 70
_STROKE_FRAMES, _FEWEST_STROKES = 0.13 * FRAME_RATE, 4
_GLIDE_CENTS, _GLIDE_SHARE, _STEP_CENTS = 40, 0.25, 50
_GLIDE_FRAMES = 0.12 * FRAME_RATE


class Span(NamedTuple):
    """A note's first frame, the frame after its last, and its pitch in cents."""

    start: int
    stop: int
    cents: float
    alternation: Alternation | None = None
    num_strokes: int = 1
    """Of a tremolo that was found as repeated notes."""
    is_glide: bool = False
    """Whether it was found as several notes along one slide."""


def listeners_notes(
    notes: Sequence[FoundNote], cents: np.ndarray, level_db: np.ndarray
) -> list[Span]:
    """Join the `notes` that the curves of pitch and loudness (time,) show to be one."""
    spans = [
        Span(round(x.start * FRAME_RATE), min(len(cents), round(x.end * FRAME_RATE)), 100 * x.midi)
        for x in notes
        if x.midi >= _LOWEST_MIDI
    ]
    spans = [span for span in spans if span.stop > span.start]
    for each in find_alternations(cents):
        if any(each.interval_cents >= a and each.plateau_share >= b for a, b in _TRILLS):
            spans = _with_alternation(spans, each)
    return _with_glides(_with_ties(_with_strokes(spans), level_db), cents)


def touch(earlier: Span, later: Span) -> bool:
    """Whether there is no rest between two notes."""
    return later.start - earlier.stop <= _JOIN_FRAMES


def _with_alternation(spans: list[Span], found: Alternation) -> list[Span]:
    """One note in place of those under the alternation, its first and last plateau included."""
    reach = FRAME_RATE / found.rate_hz / 4
    rows = [
        row
        for row, span in enumerate(spans)
        if span.stop > found.start - reach and span.start < found.stop + reach
    ]
    if not rows:
        return spans
    own = spans[rows[0] : rows[-1] + 1]
    alternations = [found, *(span.alternation for span in own if span.alternation)]
    longest = max(alternations, key=lambda each: each.stop - each.start)
    joined = Span(own[0].start, own[-1].stop, longest.low_cents, longest)
    return [*spans[: rows[0]], joined, *spans[rows[-1] + 1 :]]


def _with_strokes(spans: list[Span]) -> list[Span]:
    """One note in place of each run of very quick repetitions."""
    runs = [spans[:1]] if spans else []
    for earlier, later in pairwise(spans):
        repeats = abs(later.cents - earlier.cents) < _SAME_CENTS and touch(earlier, later)
        if repeats and later.start - earlier.start <= _STROKE_FRAMES and not later.alternation:
            runs[-1].append(later)
        else:
            runs.append([later])
    result = []
    for run in runs:
        cents = float(np.median([span.cents for span in run]))
        joined = Span(run[0].start, run[-1].stop, cents, num_strokes=len(run))
        result += [joined] if len(run) >= _FEWEST_STROKES else run
    return result


def _with_ties(spans: list[Span], level_db: np.ndarray) -> list[Span]:
    """One note in place of long ones of one pitch with no dip between, as at a swell's peak."""
    result = spans[:1]
    for earlier, later in pairwise(spans):
        are_held = all(
            x.stop - x.start > _HELD_FRAMES and not x.alternation for x in (earlier, later)
        )
        if are_held and touch(earlier, later) and abs(later.cents - earlier.cents) < _SAME_CENTS:
            join = level_db[earlier.stop - _DIP_FRAMES : later.start + _DIP_FRAMES]
            if min(join[0], join[-1]) - join.min() < _DIP_DB:
                result[-1] = result[-1]._replace(stop=later.stop)
                continue
        result.append(later)
    return result


def _with_glides(spans: list[Span], cents: np.ndarray) -> list[Span]:
    """One note in place of those that a single slide passes through."""

    def glides(span: Span, interval: float) -> bool:
        """Whether even the note's middle half moves steadily along the `interval`."""
        quarter = (span.stop - span.start) // 4
        middle = cents[span.start + quarter : span.stop - quarter]
        if span.stop - span.start < _GLIDE_FRAMES or not np.isfinite(middle).all():
            return False
        moved = (middle[-1] - middle[0]) * np.sign(interval)
        is_steady = moved > 0.7 * abs(np.diff(middle)).sum()
        return bool(
            is_steady and moved >= max(_GLIDE_CENTS, _GLIDE_SHARE * min(abs(interval), 300))
        )

    result = spans[:1]
    for earlier, later in pairwise(spans):
        interval = later.cents - earlier.cents
        join = cents[max(earlier.start, earlier.stop - 6) : later.start + 6]
        is_smooth = touch(earlier, later) and (abs(np.diff(join)) < _STEP_CENTS).all()
        is_plain = not (earlier.alternation or later.alternation) and abs(interval) > _SAME_CENTS
        if is_plain and is_smooth and (glides(earlier, interval) or glides(later, interval)):
            result[-1] = result[-1]._replace(stop=later.stop, is_glide=True)
        else:
            result.append(later)
    return result
