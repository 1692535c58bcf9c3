"""From the finder's notes to a listener's: a trill, a tremolo, a swell or a slide is one note."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.vibrato import fit_sinusoid
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.description.ornaments import TREMOLO, VIBRATO, Trill, find_trills

__all__: list[str] = []

_LOWEST_MIDI = 20.5  # under A0 there is only rumble
_SAME_CENTS = 70
_MAX_GAP_FRAMES, _HELD_FRAMES = 0.06 * FRAME_RATE, 0.5 * FRAME_RATE
_DIP_FRAMES, _DIP_DB = round(0.08 * FRAME_RATE), 1.5
_STROKE_FRAMES, _PULSE_FRAMES, _MIN_STROKES = 0.13 * FRAME_RATE, 0.28 * FRAME_RATE, 4
_JOIN_FRAMES, _STEP_CENTS = 6, 50  # near a smooth join, no frame moves further
_MIN_GLIDE_FRAMES, _PASSING_FRAMES = 0.12 * FRAME_RATE, 0.5 * FRAME_RATE
# A gliding note's middle moves by a share of the interval, within limits, and mostly one way.
_GLIDE_SHARE, _MIN_GLIDE_CENTS, _ENOUGH_GLIDE_CENTS, _ONE_WAY_SHARE = 0.25, 40, 75, 0.7
_SMOOTH_TREMOLO = TREMOLO._replace(min_fit=0.85)
_PURE_VIBRATO = VIBRATO._replace(min_fit=0.93, min_share=0.6, enough_seconds=np.inf)


class NoteGroup(NamedTuple):
    """What a listener hears as one `note`, and how it was joined from the finder's."""

    note: NoteEvent
    trill: Trill | None = None
    num_strokes: int = 1
    """Of a tremolo that was found as repeated notes."""
    is_glide: bool = False
    """Whether it was found as several notes along one slide."""

    @property
    def start(self) -> int:
        """Its first frame of the curves."""
        return round(self.note.start * FRAME_RATE)

    @property
    def stop(self) -> int:
        """The frame after its last."""
        return round(self.note.end * FRAME_RATE)

    @property
    def cents(self) -> float:
        """Its pitch in the curve's units."""
        return 100 * self.note.midi

    def with_frames(self, start: int, stop: int) -> "NoteGroup":
        """The same between other frames."""
        return self._replace(note=_note_at(start, stop, self.note.midi))

    def touches(self, later: "NoteGroup") -> bool:
        """Whether there is no rest between the two."""
        return later.start - self.stop <= _MAX_GAP_FRAMES


def group_notes(
    notes: Sequence[NoteEvent], cents: np.ndarray, level_db: np.ndarray
) -> list[NoteGroup]:
    """Join the `notes` that the curves of pitch and loudness (time,) show to be one."""
    groups = [NoteGroup(note) for note in notes if note.midi >= _LOWEST_MIDI]
    groups = [group.with_frames(group.start, min(group.stop, len(cents))) for group in groups]
    groups = [group for group in groups if group.stop > group.start]
    if not groups:
        return []
    for trill in find_trills(cents):
        groups = _join_trill(groups, trill)
    groups = _join_tremolos(groups, level_db)
    groups = _join_ties(groups, level_db)
    groups = _join_glides(groups, cents)
    return _include_scoops(groups, cents)


def _note_at(start: int, stop: int, midi: float) -> NoteEvent:
    return NoteEvent(start / FRAME_RATE, stop / FRAME_RATE, midi)


def _runs(groups: list[NoteGroup], is_joined: list[bool]) -> list[list[NoteGroup]]:
    """Split `groups` between each pair of neighbours that is not joined."""
    breaks = [index + 1 for index, joined in enumerate(is_joined) if not joined]
    return [groups[first:stop] for first, stop in pairwise([0, *breaks, len(groups)])]


def _is_held(group: NoteGroup) -> bool:
    return group.stop - group.start > _HELD_FRAMES and not group.trill


def _join_trill(groups: list[NoteGroup], trill: Trill) -> list[NoteGroup]:
    """One note in place of those under the `trill`, its first and last plateau included."""
    margin = FRAME_RATE / trill.rate_hz / 4
    start, stop = trill.start - margin, trill.stop + margin
    rows = [row for row, group in enumerate(groups) if group.stop > start and group.start < stop]
    if not rows:
        return groups
    covered = groups[rows[0] : rows[-1] + 1]
    trills = [trill, *(group.trill for group in covered if group.trill)]
    longest = max(trills, key=lambda each: each.stop - each.start)
    # A note that is held for long before or after it remains one of its own.
    head = covered[0].with_frames(covered[0].start, round(start))
    tail = covered[-1].with_frames(round(stop), covered[-1].stop)
    before, after = [head] if _is_held(head) else [], [tail] if _is_held(tail) else []
    frames = head.stop if before else head.start, tail.start if after else tail.stop
    joined = NoteGroup(_note_at(*frames, longest.low_cents / 100), longest)
    return [*groups[: rows[0]], *before, joined, *after, *groups[rows[-1] + 1 :]]


def _join_tremolos(groups: list[NoteGroup], level_db: np.ndarray) -> list[NoteGroup]:
    """One note in place of repetitions that are very quick, or that are one smooth pulsation."""

    def repeats(earlier: NoteGroup, later: NoteGroup) -> bool:
        is_same = abs(later.cents - earlier.cents) < _SAME_CENTS and not later.trill
        is_near = later.start - earlier.stop <= 2 * _MAX_GAP_FRAMES
        return is_same and is_near and later.start - earlier.start <= _PULSE_FRAMES

    def is_tremolo(run: list[NoteGroup]) -> bool:
        is_quick = np.median(np.diff([group.start for group in run])) <= _STROKE_FRAMES
        own_db = level_db[run[0].start : run[-1].stop]
        return bool(is_quick or fit_sinusoid(own_db, _SMOOTH_TREMOLO))

    result = []
    for run in _runs(groups, [repeats(*pair) for pair in pairwise(groups)]):
        if len(run) >= _MIN_STROKES and is_tremolo(run):
            midi = float(np.median([group.cents for group in run])) / 100
            run = [NoteGroup(_note_at(run[0].start, run[-1].stop, midi), num_strokes=len(run))]
        result += run
    return result


def _join_ties(groups: list[NoteGroup], level_db: np.ndarray) -> list[NoteGroup]:
    """One note in place of long ones of one pitch with no dip between, as at a swell's peak."""

    def is_tied(earlier: NoteGroup, later: NoteGroup) -> bool:
        is_same = abs(later.cents - earlier.cents) < _SAME_CENTS
        if not (is_same and _is_held(earlier) and _is_held(later) and earlier.touches(later)):
            return False
        join = level_db[earlier.stop - _DIP_FRAMES : later.start + _DIP_FRAMES]
        return min(join[0], join[-1]) - join.min() < _DIP_DB

    runs = _runs(groups, [is_tied(*pair) for pair in pairwise(groups)])
    return [run[0].with_frames(run[0].start, run[-1].stop) for run in runs]


def _join_glides(groups: list[NoteGroup], cents: np.ndarray) -> list[NoteGroup]:
    """One note, at the pitch of the longest, in place of those that a slide passes through."""
    pairs = list(pairwise(groups))
    is_joined = [_glides_across(earlier, later, cents) for earlier, later in pairs]
    for rows in _vibrato_on_slides(groups, cents):
        for index in range(max(0, rows[0] - 1), min(rows[-1] + 1, len(pairs))):
            is_joined[index] = _is_smooth_join(*pairs[index], cents)
    result = []
    for run in _runs(groups, is_joined):
        longest = max(run, key=lambda group: group.stop - group.start)
        joined = longest.with_frames(run[0].start, run[-1].stop)
        result.append(joined._replace(is_glide=len(run) > 1))
    return result


def _is_smooth_join(earlier: NoteGroup, later: NoteGroup, cents: np.ndarray) -> bool:
    if earlier.trill or later.trill or not earlier.touches(later):
        return False
    join = cents[max(earlier.start, earlier.stop - _JOIN_FRAMES) : later.start + _JOIN_FRAMES]
    return bool((abs(np.diff(join)) < _STEP_CENTS).all())


def _glides_across(earlier: NoteGroup, later: NoteGroup, cents: np.ndarray) -> bool:
    """Whether even the middle half of either note moves steadily along their interval."""
    interval = later.cents - earlier.cents
    if abs(interval) <= _SAME_CENTS or not _is_smooth_join(earlier, later, cents):
        return False
    min_cents = np.clip(_GLIDE_SHARE * abs(interval), _MIN_GLIDE_CENTS, _ENOUGH_GLIDE_CENTS)
    for group in (earlier, later):
        length = group.stop - group.start
        middle = cents[group.start + length // 4 : group.stop - length // 4]
        moves = np.diff(middle) * np.sign(interval)
        is_one_way = moves.sum() > _ONE_WAY_SHARE * abs(moves).sum()
        if length >= _MIN_GLIDE_FRAMES and is_one_way and moves.sum() >= min_cents:
            return True
    return False


def _vibrato_on_slides(groups: list[NoteGroup], cents: np.ndarray) -> list[list[int]]:
    """The indices of each run of short notes that are the cycles of a vibrato on a slide.

    The steps of a scale are no sinusoid.
    """
    runs = []
    is_short = [group.stop - group.start < _PASSING_FRAMES and not group.trill for group in groups]
    for short, indices in groupby(range(len(groups)), is_short.__getitem__):
        rows = list(indices)
        curve = cents[groups[rows[0]].start : groups[rows[-1]].stop]
        moves = np.diff([groups[row].cents for row in rows])
        is_one_way = abs(moves.sum()) > max(_SAME_CENTS, _ONE_WAY_SHARE * abs(moves).sum())
        if short and is_one_way and fit_sinusoid(curve, _PURE_VIBRATO):
            runs.append(rows)
    return runs


def _include_scoops(groups: list[NoteGroup], cents: np.ndarray) -> list[NoteGroup]:
    """Each note from the start of its scoop, which the note finder may leave out after a rest."""
    result = []
    for before, group in zip([None, *groups], groups, strict=False):
        earliest = max(before.stop if before else 0, group.start - round(_PASSING_FRAMES))
        start = group.start
        while start > earliest and 0 < cents[start] - cents[start - 1] < _STEP_CENTS:
            start -= 1
        extended = group.with_frames(start, group.stop)
        is_scoop = cents[group.start] - cents[start] >= _MIN_GLIDE_CENTS
        follows_rest = before is None or not before.touches(extended)
        result.append(extended if is_scoop and follows_rest else group)
    return result
