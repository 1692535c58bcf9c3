"""From the note finder's notes to a listener's: a trill, a tremolo or a swell is one note."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.description.alternations import Alternation, find_alternations
from timbre_torch.pipelines.description.waves import PULSES, find_wave

__all__: list[str] = []

_LOWEST_MIDI = 20.5  # under A0 there is only rumble
_JOIN_FRAMES = 0.06 * FRAME_RATE
SAME_CENTS = 70
# A vibrato does not rest at its turns. The narrower a trill is, the more it must.
_TRILL_CENTS, _TRILL_PLATEAU = 70, 0.58
_NARROW_CENTS, _NARROW_PLATEAU = 35, 0.68
_HELD_FRAMES = 0.5 * FRAME_RATE
_DIP_FRAMES, _DIP_DB = round(0.08 * FRAME_RATE), 1.5
_STROKE_FRAMES, _PULSE_FRAMES, _FEWEST_STROKES = 0.13 * FRAME_RATE, 0.28 * FRAME_RATE, 4
_SMOOTH_PULSES = PULSES._replace(min_fit=0.85)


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
    notes: Sequence[NoteEvent], cents: np.ndarray, level_db: np.ndarray
) -> list[Span]:
    """Join the `notes` that the curves of pitch and loudness (time,) show to be one."""
    spans = [
        Span(round(x.start * FRAME_RATE), min(len(cents), round(x.end * FRAME_RATE)), 100 * x.midi)
        for x in notes
        if x.midi >= _LOWEST_MIDI
    ]
    spans = [span for span in spans if span.stop > span.start]
    for each in find_alternations(cents):
        least_plateau = _TRILL_PLATEAU if each.interval_cents >= _TRILL_CENTS else _NARROW_PLATEAU
        if each.interval_cents >= _NARROW_CENTS and each.plateau_share >= least_plateau:
            spans = _with_alternation(spans, each)
    return _with_ties(_with_strokes(spans, level_db), level_db)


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
    # A note that is held for long before or after it remains one of its own.
    first, last = own[0], own[-1]
    start, stop = round(found.start - reach), round(found.stop + reach)
    before = [first._replace(stop=start)] if _is_held(first, start - first.start) else []
    after = [last._replace(start=stop)] if _is_held(last, last.stop - stop) else []
    start, stop = start if before else first.start, stop if after else last.stop
    joined = Span(start, stop, longest.low_cents, longest)
    return [*spans[: rows[0]], *before, joined, *after, *spans[rows[-1] + 1 :]]


def _is_held(span: Span, frames: int) -> bool:
    return frames > _HELD_FRAMES and not span.alternation


def _with_strokes(spans: list[Span], level_db: np.ndarray) -> list[Span]:
    """One note in place of repetitions that are very quick, or that are one smooth pulsation."""
    runs = [spans[:1]] if spans else []
    for earlier, later in pairwise(spans):
        repeats = abs(later.cents - earlier.cents) < SAME_CENTS and not later.alternation
        is_near = later.start - earlier.stop <= 2 * _JOIN_FRAMES
        if repeats and is_near and later.start - earlier.start <= _PULSE_FRAMES:
            runs[-1].append(later)
        else:
            runs.append([later])

    def is_tremolo(run: list[Span]) -> bool:
        is_quick = np.median(np.diff([span.start for span in run])) <= _STROKE_FRAMES
        return bool(is_quick or find_wave(level_db[run[0].start : run[-1].stop], _SMOOTH_PULSES))

    result = []
    for run in runs:
        cents = float(np.median([span.cents for span in run]))
        joined = Span(run[0].start, run[-1].stop, cents, num_strokes=len(run))
        result += [joined] if len(run) >= _FEWEST_STROKES and is_tremolo(run) else run
    return result


def _with_ties(spans: list[Span], level_db: np.ndarray) -> list[Span]:
    """One note in place of long ones of one pitch with no dip between, as at a swell's peak."""
    result = spans[:1]
    for earlier, later in pairwise(spans):
        are_held = all(_is_held(span, span.stop - span.start) for span in (earlier, later))
        if are_held and touch(earlier, later) and abs(later.cents - earlier.cents) < SAME_CENTS:
            join = level_db[earlier.stop - _DIP_FRAMES : later.start + _DIP_FRAMES]
            if min(join[0], join[-1]) - join.min() < _DIP_DB:
                result[-1] = result[-1]._replace(stop=later.stop)
                continue
        result.append(later)
    return result
