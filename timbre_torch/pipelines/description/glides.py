"""Joining the notes that the note finder has found along a single slide."""

from itertools import groupby, pairwise

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.pipelines.description.spans import SAME_CENTS, Span, touch
from timbre_torch.pipelines.description.waves import VIBRATO, find_wave

__all__: list[str] = []

_JOIN_FRAMES, _STEP_CENTS = 6, 50  # near a join, no frame moves further
_GLIDE_FRAMES = 0.12 * FRAME_RATE
# A gliding note's middle moves by a share of the interval, within limits, and mostly one way.
_GLIDE_SHARE, _LEAST_CENTS, _ENOUGH_CENTS, _ONE_WAY_SHARE = 0.25, 40, 75, 0.7
_PASSING_FRAMES = 0.5 * FRAME_RATE
_PURE_VIBRATO = VIBRATO._replace(min_fit=0.93, min_share=0.6, enough_seconds=np.inf)


def with_glides(spans: list[Span], cents: np.ndarray) -> list[Span]:
    """One note in place of those that a slide of `cents` (time,) passes through.

    It has the pitch of the longest.
    """
    pairs = list(pairwise(spans))
    is_joined = [_glides_across(earlier, later, cents) for earlier, later in pairs]
    for first, last in _passing_runs(spans, cents):
        for index in range(max(0, first - 1), min(last + 1, len(pairs))):
            is_joined[index] = _is_smooth(*pairs[index], cents)
    runs = [spans[:1]] if spans else []
    for (_, later), joined in zip(pairs, is_joined, strict=True):
        if joined:
            runs[-1].append(later)
        else:
            runs.append([later])
    longest = (max(run, key=lambda span: span.stop - span.start) for run in runs)
    return [
        span._replace(start=run[0].start, stop=run[-1].stop, is_glide=len(run) > 1)
        for span, run in zip(longest, runs, strict=True)
    ]


def with_lead_ins(spans: list[Span], cents: np.ndarray) -> list[Span]:
    """Each note from the start of its scoop, which the note finder may leave out after a rest."""
    result = []
    for before, span in zip([None, *spans], spans, strict=False):
        earliest = max(before.stop if before else 0, span.start - round(_PASSING_FRAMES))
        start = span.start
        while start > earliest and 0 < cents[start] - cents[start - 1] < _STEP_CENTS:
            start -= 1
        is_scoop = cents[span.start] - cents[start] >= _LEAST_CENTS
        follows_rest = before is None or not touch(before, span._replace(start=start))
        result.append(span._replace(start=start) if is_scoop and follows_rest else span)
    return result


def _is_smooth(earlier: Span, later: Span, cents: np.ndarray) -> bool:
    join = cents[max(earlier.start, earlier.stop - _JOIN_FRAMES) : later.start + _JOIN_FRAMES]
    is_plain = touch(earlier, later) and not (earlier.alternation or later.alternation)
    return bool(is_plain and (abs(np.diff(join)) < _STEP_CENTS).all())


def _glides_across(earlier: Span, later: Span, cents: np.ndarray) -> bool:
    """Whether even the middle half of either note moves steadily along their interval."""
    interval = later.cents - earlier.cents
    if abs(interval) <= SAME_CENTS or not _is_smooth(earlier, later, cents):
        return False
    least = np.clip(_GLIDE_SHARE * abs(interval), _LEAST_CENTS, _ENOUGH_CENTS)
    for start, stop, *_ in (earlier, later):
        quarter = (stop - start) // 4
        moves = np.diff(cents[start + quarter : stop - quarter]) * np.sign(interval)
        is_steady = moves.sum() > _ONE_WAY_SHARE * abs(moves).sum()
        if stop - start >= _GLIDE_FRAMES and is_steady and moves.sum() >= least:
            return True
    return False


def _passing_runs(spans: list[Span], cents: np.ndarray) -> list[tuple[int, int]]:
    """The first and last of each run of short notes that are the cycles of a vibrato on a slide.

    The steps of a scale are no sinusoid.
    """
    found = []
    is_short = [span.stop - span.start < _PASSING_FRAMES and not span.alternation for span in spans]
    for short, group in groupby(range(len(spans)), is_short.__getitem__):
        rows = list(group)
        first, last = spans[rows[0]], spans[rows[-1]]
        moves = np.diff([spans[row].cents for row in rows])
        is_one_way = abs(moves.sum()) > max(SAME_CENTS, _ONE_WAY_SHARE * abs(moves).sum())
        if short and is_one_way and find_wave(cents[first.start : last.stop], _PURE_VIBRATO):
            found.append((rows[0], rows[-1]))
    return found
