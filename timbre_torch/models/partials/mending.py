"""Mending broken and mixed-up tracks by the movement that a source's partials share."""

from typing import NamedTuple

import numpy as np

from timbre_torch.features.peaks import Peaks

__all__: list[str] = []

# Shorter or fainter tracks are mostly noise. They may be joined to others, but start none.
_SEED_TRACK_SECONDS, _SEED_RANGE_DB = 0.046, 50.0
# Noise has a peak near every prediction. A track that is not so far above the peaks within so many
# bins goes back to its pieces, or it would pass for a long partial.
_MIN_CONTRAST_DB, _CONTRAST_BINS = 8.5, 7.0


class Tracks(NamedTuple):
    """Tracks with a point in every frame, one after another in order of birth."""

    lengths: np.ndarray
    """(tracks,)."""
    frames: np.ndarray
    """(points,)."""
    values: list[np.ndarray]
    """Frequencies, amplitudes and phases, each (points,)."""


def mend_tracks(grid: list[np.ndarray], links: np.ndarray, peaks: Peaks, shortest: int) -> Tracks:
    """Grow the tracks of `links` again, the strongest first, each guided by those before it.

    `grid` is the frequencies, amplitudes and phases (time, width) of `peaks`, and a track needs
    `shortest` of them.
    """
    from timbre_torch.kernels.cpu.partials.guides import empty_guides
    from timbre_torch.kernels.cpu.partials.mending import FREE, PeakGrid, number_leftovers, regrow
    from timbre_torch.kernels.cpu.partials.tracks import backward_links, contrasts_db

    assert peaks.window_seconds is not None
    hop, bin_hz, frames = float(peaks.hop_seconds), 1 / float(peaks.window_seconds), len(links)
    seeds = _find_seeds(grid[1], links, max(shortest, round(_SEED_TRACK_SECONDS / hop)))
    linked = PeakGrid(
        hz=grid[0],
        amplitude=grid[1],
        onward=links,
        back=backward_links(links),
        owners=np.full(links.shape, FREE, np.int32),
        places=np.empty(frames, np.int64),
        expected_hz=np.empty(frames),
        deviation_hz=np.empty(frames),
        hop_seconds=hop,
        bin_hz=bin_hz,
    )
    last_track = regrow(linked, empty_guides(frames, len(seeds), hop, bin_hz), seeds, shortest)
    contrast_db = contrasts_db(*grid[:2], linked.owners, last_track + 1, _CONTRAST_BINS * bin_hz)
    is_noise = contrast_db < _MIN_CONTRAST_DB
    linked.owners[is_noise[linked.owners]] = FREE
    last_track = number_leftovers(linked, last_track)
    return _fill_gaps(grid, linked.owners, last_track + 1, shortest, hop)


def _find_seeds(amplitude: np.ndarray, links: np.ndarray, shortest: int) -> np.ndarray:
    """Flat indices of the peaks at which tracks are locally loudest, by amplitude times length."""
    from timbre_torch.kernels.cpu.partials.tracks import linked_tracks

    points, lengths = linked_tracks(links, shortest)
    level, ends = amplitude.ravel()[points], lengths.cumsum()
    rises, falls = np.ones((2, len(points)), bool)
    rises[1:], falls[:-1] = level[1:] > level[:-1], level[:-1] >= level[1:]
    rises[ends - lengths] = falls[ends - 1] = True
    tops = np.flatnonzero(rises & falls)
    floor = np.fmax.reduce(amplitude, 1) * 10 ** (-_SEED_RANGE_DB / 20)
    tops = tops[level[tops] >= floor[points[tops] // links.shape[1]]]
    strength = level[tops] * lengths[ends.searchsorted(tops, "right")]
    return points[tops[np.argsort(-strength, kind="stable")]]


def _fill_gaps(
    grid: list[np.ndarray], owners: np.ndarray, count: int, shortest: int, hop_seconds: float
) -> Tracks:
    """The `count` tracks of `owners` (time, width), less the short, with gaps interpolated."""
    from timbre_torch.kernels.cpu.partials.tracks import track_spans, write_points

    births, lengths, sizes = track_spans(owners, count)
    kept = np.flatnonzero(sizes >= shortest)
    kept = kept[np.argsort(births[kept], kind="stable")]
    lengths, starts = lengths[kept], np.full(count, -1)
    starts[kept] = lengths.cumsum() - lengths
    points = np.empty((3, lengths.sum()), grid[0].dtype)
    write_points(owners, tuple(grid), starts, births, hop_seconds, points)
    frames = np.repeat(births[kept] - starts[kept], lengths)
    frames += np.arange(len(frames))
    return Tracks(lengths, frames, list(points))
