"""Partials to and from SDIF's frames of tracks: 1TRC, 1HRM and Loris's RBEP.

A partial may rest, and return later under the same index. The standard ends a partial at the first
frame that lacks it. But some programs give each partial its own times, so that most frames lack it,
and some leave out the frames of a silence. So rests are inferred from the spacing of the points.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.formats.sdif.container import Frame, float_frame
from timbre_torch.models import Partials
from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS

__all__: list[str] = []

KINDS = (b"1TRC", b"RBEP", b"1HRM")
_STREAM = 0
_INDEX, _FREQUENCY, _AMPLITUDE, _PHASE = range(4)  # the columns of all three
_BANDWIDTH, _TIME_OFFSET = 4, 5  # and those of RBEP

_MAX_SKIP_SHARE = 0.1  # if fewer steps skip frames, all partials share their frames
_SKIP_STEPS, _SKIP_RATIO = 2, 1.5  # a skip stands out by this ratio from so many steps each side
_HOLE_STEPS, _HOLE_RATIO, _HOLE_SECONDS = 4, 4.0, 0.05  # the same for a hole, and its least length
_MIN_REGULAR_SHARE = 0.95  # of an analysis's steps are about one hop


class _Points(NamedTuple):
    """Arrays (points,), one track after another."""

    is_first: np.ndarray
    time: np.ndarray
    hz: np.ndarray
    amplitude: np.ndarray
    phase: np.ndarray
    bandwidth: np.ndarray


class _Steps:
    """The steps from each point to the next. Each method gives a mask (points - 1,) of rests.

    Args:
        time: (points,) in seconds, one index after another.
        is_first: (points,), true at the first point of each index.
    """

    def __init__(self, time: np.ndarray, is_first: np.ndarray) -> None:
        self.time, self.seconds, self.linked = time, np.diff(time), ~is_first[1:]

    def median_seconds(self) -> float:
        """The median step within an index."""
        return float(np.median(self.seconds[self.linked])) if self.linked.any() else 0.0

    def across(self, frame_times: np.ndarray) -> np.ndarray:
        """The steps that pass over any of the sorted `frame_times`."""
        before_end = frame_times.searchsorted(self.time[1:], "left")
        return self.linked & (before_end > frame_times.searchsorted(self.time[:-1], "right"))

    def rare_skips(self, frame_times: np.ndarray) -> np.ndarray:
        """The steps over frames that lack the index, if the partials share their frames."""
        skips = self.across(frame_times)
        return skips & (skips.sum() < _MAX_SKIP_SHARE * self.linked.sum())

    def clear_skips(self, frame_times: np.ndarray) -> np.ndarray:
        """Those steps, however many, where the index is in every frame before and after."""
        skips = self.across(frame_times)
        return skips & self._stands_out(self.linked & ~skips, _SKIP_STEPS, _SKIP_RATIO)

    def holes(self) -> np.ndarray:
        """The long steps among points that otherwise come at a steady hop."""
        hop = self.median_seconds()
        is_usual = self.linked & (np.abs(self.seconds - hop) <= hop / 2)
        holes = self.linked & (self.seconds >= _HOLE_SECONDS)
        holes &= self._stands_out(is_usual, _HOLE_STEPS, _HOLE_RATIO)
        # Breakpoints that were thinned out have steps of all lengths, and glide through them.
        return holes & (is_usual.sum() >= _MIN_REGULAR_SHARE * (self.linked & ~holes).sum())

    def _stands_out(self, is_plain: np.ndarray, count: int, ratio: float) -> np.ndarray:
        """The steps with `count` plain ones on each side, all shorter by `ratio`."""
        plain = np.pad(np.where(is_plain, self.seconds, np.inf), count, constant_values=np.inf)
        stands_out = np.ones(len(self.seconds), bool)
        for shift in range(2 * count + 1):
            if shift != count:
                stands_out &= self.seconds > ratio * plain[shift : shift + len(self.seconds)]
        return stands_out


def write_tracks(partials: Partials) -> Iterator[tuple[float, bytes]]:
    """The time and the 1TRC frame of each distinct time, in order. There is at least one."""
    time = partials.time_seconds.numpy(force=True)
    order = time.argsort(kind="stable")
    rows = np.zeros((len(order), 4), ">f4")
    for column, values in enumerate((partials.births().cumsum(0), *partials[2:])):
        if values is not None:
            rows[:, column] = values.numpy(force=True)[order]
    times, firsts = np.unique(time[order], return_index=True)
    for seconds, own in zip(times.tolist() or [0.0], np.split(rows, firsts[1:]), strict=True):
        yield seconds, float_frame(b"1TRC", seconds, _STREAM, own)


def holds_tracks(frame: Frame) -> bool:
    """Whether this is a frame of tracks, though it may be empty."""
    return frame.kind in KINDS or any(matrix.kind in KINDS for matrix in frame.matrices)


@np.errstate(all="ignore")  # what is not finite is refused instead
def read_tracks(frames: list[Frame], *, ours: bool, split_gaps: bool) -> tuple[Partials, Tensor]:
    """The partials in `frames` of tracks, and each point's bandwidth, which only RBEP has.

    In a file of `ours` an index has no rests, since we give each partial its own.
    """
    streams = [_stream_points(own, ours, split_gaps) for own in _group_by_stream(frames)]
    points = streams[0]
    if len(streams) > 1:
        points = _Points(*map(np.concatenate, zip(*streams, strict=True)))
    is_first, time, hz, amplitude, phase, bandwidth = map(torch.from_numpy, points)
    has_phases = any(stream.phase.any() for stream in streams)
    track = is_first.cumsum(0).sub_(1)
    partials = Partials(track, time, hz, amplitude, phase if has_phases else None)
    partials.check()
    return partials, bandwidth


def _group_by_stream(frames: list[Frame]) -> list[list[Frame]]:
    """The frames of each stream, with only their matrices of tracks that have rows."""
    # Beside other tracks, 1HRM describes the same sound a second time.
    others = (b"1TRC", b"RBEP")
    has_others = any(m.kind in others and len(m.values) for f in frames for m in f.matrices)
    kinds = others if has_others else KINDS
    streams = defaultdict(list)
    for frame in frames:
        matrices = [m for m in frame.matrices if m.kind in kinds and len(m.values)]
        if matrices or frame.kind in kinds:
            streams[frame.stream].append(frame._replace(matrices=matrices))
    ordered = [streams[number] for number in sorted(streams)]
    # Numbers that change with every frame and every time do not tell streams apart.
    if all(len(own) == 1 for own in ordered):
        single_frames = [own[0] for own in ordered]
        if len({frame.time for frame in single_frames}) == len(single_frames):
            return [single_frames]
    return ordered


def _stream_points(frames: list[Frame], ours: bool, split_gaps: bool) -> _Points:
    """One stream's points. At a rest a new track begins, or the old one falls silent."""
    points = _sorted_points(frames)
    if ours and not split_gaps:
        return points
    steps = _Steps(points.time, points.is_first)
    frame_times = np.unique([frame.time for frame in frames])
    rests = steps.rare_skips(frame_times) if ours else _find_rests(steps, frames, frame_times)
    if split_gaps:
        points.is_first[1:] |= rests
        return points
    return _add_fades(points, rests.nonzero()[0], steps.median_seconds())


def _sorted_points(frames: list[Frame]) -> _Points:
    """The rows of one stream's frames, with a track for each index."""
    matrices = [matrix for frame in frames for matrix in frame.matrices]
    times = [frame.time for frame in frames for _ in frame.matrices]
    for seconds, (_, values) in zip(times, matrices, strict=True):
        fault = f"its tracks at {seconds:g} s are not floats for index, frequency and amplitude"
        require(values.dtype.kind == "f" and values.shape[1] >= 3, fault)

    def column(number: int, dtype: type, kinds: tuple[bytes, ...] = KINDS) -> np.ndarray:
        parts = [
            values[:, number]
            if kind in kinds and number < values.shape[1]
            else np.zeros(len(values), dtype)
            for kind, values in matrices
        ]
        return np.concatenate([np.empty(0), *parts], dtype=dtype)

    time = np.repeat(times, [len(matrix.values) for matrix in matrices])
    time += column(_TIME_OFFSET, np.float64, (b"RBEP",))
    index = column(_INDEX, np.float64)
    require(np.isfinite(index).all() and np.isfinite(time).all(), "an index or time is not finite")
    order = np.lexsort((time, index))
    index, time = index[order], time[order]
    is_first = np.ones(len(index), bool)
    is_first[1:] = index[1:] != index[:-1]
    del index
    kept = is_first.copy()  # of a track's rows at one time, only the first
    kept[1:] |= time[1:] != time[:-1]
    order = order[kept]
    hz, amplitude, phase = (column(k, np.float32)[order] for k in (_FREQUENCY, _AMPLITUDE, _PHASE))
    bandwidth = column(_BANDWIDTH, np.float32, (b"RBEP",))[order]
    return _Points(is_first[kept], time[kept], hz, amplitude, phase, bandwidth)


def _find_rests(steps: _Steps, frames: list[Frame], frame_times: np.ndarray) -> np.ndarray:
    """Which `steps` (points - 1,) of another program's stream are rests."""
    empty_times = np.setdiff1d(frame_times, [frame.time for frame in frames if frame.matrices])
    silences = steps.across(empty_times)
    if any(matrix.kind == b"RBEP" for frame in frames for matrix in frame.matrices):
        # Points have their own times, so it says nothing that a frame lacks an index. Nor does an
        # empty frame, if frames simply come faster than points.
        are_exceptions = silences.sum() <= steps.linked.sum() / 2
        return (silences & are_exceptions) | steps.holes()
    skips = steps.rare_skips(frame_times) | steps.clear_skips(frame_times)
    return silences | skips | steps.holes()


def _add_fades(points: _Points, rests: np.ndarray, hop_seconds: float) -> _Points:
    """Add a silent point inside each end of a rest, unless that end is silent already.

    `rests` are the numbers of the points before them.
    """
    gap = points.time[rests + 1] - points.time[rests]
    fade = np.minimum(gap / 3, min(hop_seconds, MAX_FADE_SECONDS))
    end = np.stack([rests, rests + 1], 1).ravel()
    shift = np.stack([fade, -fade], 1).ravel()
    is_audible = points.amplitude[end] != 0
    end, shift, index = end[is_audible], shift[is_audible], (rests + 1).repeat(2)[is_audible]
    if not len(end):
        return points
    phase = points.phase[end]
    if points.phase.any():  # or else the file has none
        phase = (phase + 2 * np.pi * points.hz[end] * shift + np.pi) % (2 * np.pi) - np.pi
    added = False, points.time[end] + shift, points.hz[end], 0.0, phase, points.bandwidth[end]
    return _Points(*(np.insert(old, index, new) for old, new in zip(points, added, strict=True)))
