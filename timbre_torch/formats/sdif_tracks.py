"""Partials to and from SDIF's frames of tracks: 1TRC, 1HRM and Loris's RBEP."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.formats.sdif_frames import Frame, Matrix, float_frame
from timbre_torch.formats.sdif_rests import Steps
from timbre_torch.models import Partials
from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS

__all__: list[str] = []

KINDS = (b"1TRC", b"RBEP", b"1HRM")
_STREAM = 0
_INDEX, _FREQUENCY, _AMPLITUDE, _PHASE = range(4)  # the columns of all three
_BANDWIDTH, _TIME_OFFSET = 4, 5  # and those of RBEP


class _Points(NamedTuple):
    """Arrays (points,), one track after another."""

    born: np.ndarray
    time: np.ndarray
    hz: np.ndarray
    amplitude: np.ndarray
    phase: np.ndarray
    bandwidth: np.ndarray


def track_frames(partials: Partials) -> Iterator[tuple[float, bytes]]:
    """The time and the 1TRC frame of each distinct time, in order. There is at least one."""
    time = partials.time_seconds.numpy(force=True)
    order = time.argsort(kind="stable")
    rows = np.zeros((len(order), 4), ">f4")
    for column, values in enumerate((partials.births().cumsum(0), *partials[2:])):
        if values is not None:
            rows[:, column] = values.numpy(force=True)[order]
    times, firsts = np.unique(time[order], return_index=True)
    for moment, own in zip(times.tolist() or [0.0], np.split(rows, firsts[1:]), strict=True):
        yield moment, float_frame(b"1TRC", moment, _STREAM, own)


def holds_tracks(frame: Frame) -> bool:
    """Whether this is a frame of tracks, though it may be empty."""
    return frame.kind in KINDS or any(matrix.kind in KINDS for matrix in frame.matrices)


@np.errstate(all="ignore")  # what is not finite is refused instead
def read_tracks(frames: list[Frame], *, ours: bool, split_gaps: bool) -> tuple[Partials, Tensor]:
    """The partials in `frames` of tracks, and each point's bandwidth, which only RBEP has.

    In a file of `ours` an index has no rests, since we give each partial its own.
    """
    streams = [_stream_points(own, ours, split_gaps) for own in _streams(frames)]
    points = streams[0]
    if len(streams) > 1:
        points = _Points(*map(np.concatenate, zip(*streams, strict=True)))
    born, time, hz, amplitude, phase, bandwidth = map(torch.from_numpy, points)
    has_phases = any(stream.phase.any() for stream in streams)
    partials = Partials(born.cumsum(0).sub_(1), time, hz, amplitude, phase if has_phases else None)
    partials.check()
    return partials, bandwidth


def _streams(frames: list[Frame]) -> list[list[Frame]]:
    """The frames of each stream, with only their matrices of tracks that have rows."""
    # Beside other tracks, 1HRM is a second account of the same sound.
    others = KINDS[:2]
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
        lone_frames = [own[0] for own in ordered]
        if len({frame.time for frame in lone_frames}) == len(lone_frames):
            return [lone_frames]
    return ordered


def _stream_points(frames: list[Frame], ours: bool, split_gaps: bool) -> _Points:
    """One stream's points. At a rest a new track begins, or the old one falls silent."""
    points = _sorted_points(frames)
    if ours and not split_gaps:
        return points
    steps = Steps(points.time, points.born)
    frame_times = np.unique([frame.time for frame in frames])
    rests = steps.rare_skips(frame_times) if ours else _rests(steps, frames, frame_times)
    if split_gaps:
        points.born[1:] |= rests
        return points
    return _with_fades(points, rests.nonzero()[0], steps.usual_seconds())


def _sorted_points(frames: list[Frame]) -> _Points:
    """The rows of one stream's frames, with a track for each index."""
    matrices: list[Matrix] = []
    times = []
    for frame in frames:
        for matrix in frame.matrices:
            require(
                matrix.values.dtype.kind == "f" and matrix.values.shape[1] >= 3,
                f"its tracks at {frame.time:g} s are not floats for index, frequency and amplitude",
            )
            matrices.append(matrix)
            times.append(frame.time)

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
    born = np.ones(len(index), bool)
    born[1:] = index[1:] != index[:-1]
    del index
    kept = born.copy()  # of a track's rows at one time, only the first
    kept[1:] |= time[1:] != time[:-1]
    order = order[kept]
    hz, amplitude, phase = (column(k, np.float32)[order] for k in (_FREQUENCY, _AMPLITUDE, _PHASE))
    bandwidth = column(_BANDWIDTH, np.float32, (b"RBEP",))[order]
    return _Points(born[kept], time[kept], hz, amplitude, phase, bandwidth)


def _rests(steps: Steps, frames: list[Frame], frame_times: np.ndarray) -> np.ndarray:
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


def _with_fades(points: _Points, rests: np.ndarray, hop_seconds: float) -> _Points:
    """Add a silent point inside each end of a rest, unless that end is silent already.

    `rests` are the numbers of the points before them.
    """
    gap = points.time[rests + 1] - points.time[rests]
    fade = np.minimum(gap / 3, min(hop_seconds, MAX_FADE_SECONDS))
    end = np.stack([rests, rests + 1], 1).ravel()
    shift = np.stack([fade, -fade], 1).ravel()
    sounds = points.amplitude[end] != 0
    end, shift, place = end[sounds], shift[sounds], (rests + 1).repeat(2)[sounds]
    if not len(end):
        return points
    phase = points.phase[end]
    if points.phase.any():  # or else the file has none
        phase = (phase + 2 * np.pi * points.hz[end] * shift + np.pi) % (2 * np.pi) - np.pi
    added = False, points.time[end] + shift, points.hz[end], 0.0, phase, points.bandwidth[end]
    return _Points(*(np.insert(old, place, new) for old, new in zip(points, added, strict=True)))
