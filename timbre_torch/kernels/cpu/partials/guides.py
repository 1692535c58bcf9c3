"""Kernels that predict a track's frequency from other tracks that move in proportion to it.

The partials of one source share its vibrato and its slides, so their ratios hold. Finished tracks
serve as guides. The growing track keeps a running mean and variance of its ratio to each.
"""

import math
from typing import NamedTuple

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, helper

__all__: list[str] = []

_MAX_GUIDES = 10  # in a frame
_STEADY = 0  # the number of a guide that stays at 1 Hz, and is first in every frame
_STEADY_WEIGHT = 0.02  # of that guide: any track looks steady at the turn of a vibrato
_MEMORY_SECONDS = 0.113
# A new ratio starts with the error of having been a bin off for so long.
_PRIOR_SECONDS = 0.023


class Guides(NamedTuple):
    """Each frame's guides, and what the growing track has learnt about them."""

    counts: Array
    """(time,)."""
    track: Array
    """(time, guides): their numbers."""
    hz: Array
    """(time, guides)."""
    learner: Array
    """(tracks,): who wrote a guide's entry in the three arrays below. Other entries are stale."""
    seconds: Array
    """(tracks,): the summed weights of the observed ratios."""
    ratio: Array
    """(tracks,): their mean."""
    scatter: Array
    """(tracks,): their weighted squared errors, in Hz² s."""
    decay: float
    """Of the weights, in a hop."""
    prior_scatter: float
    """Added to `scatter`."""


def empty_guides(frames: int, tracks: int, hop_seconds: float, bin_hz: float) -> Guides:
    """A table with only the steady guide, and room for tracks that are numbered from 1."""
    shape = frames, 1 + _MAX_GUIDES
    return Guides(
        counts=np.ones(frames, np.int64),
        track=np.full(shape, _STEADY, np.int32),
        hz=np.ones(shape),
        learner=np.full(tracks + 1, -1, np.int64),
        seconds=np.zeros(tracks + 1),
        ratio=np.zeros(tracks + 1),
        scatter=np.zeros(tracks + 1),
        decay=math.exp(-hop_seconds / _MEMORY_SECONDS),
        prior_scatter=_PRIOR_SECONDS * bin_hz**2,
    )


@helper
def add_guide(guides: Guides, time: int, track: int, hz: float) -> None:
    """Make a track's peak a guide in its frame, if there is room."""
    count = guides.counts[time]
    if count < guides.hz.shape[1] and hz > 0:
        guides.track[time, count], guides.hz[time, count] = track, hz
        guides.counts[time] += 1


@helper
def update_ratios(guides: Guides, learner: int, time: int, hz: float, weight: float) -> None:
    """Take in one peak's ratios to its frame's guides, by Welford's update with forgetting."""
    for k in range(guides.counts[time]):
        guide, guide_hz = guides.track[time, k], guides.hz[time, k]
        ratio = hz / guide_hz
        if guides.learner[guide] != learner:
            guides.learner[guide], guides.ratio[guide] = learner, ratio
            guides.seconds[guide] = guides.scatter[guide] = 0.0
        seconds = guides.decay * guides.seconds[guide] + weight
        share, miss = weight / seconds, ratio - guides.ratio[guide]
        squared_error = weight * (1 - share) * (miss * guide_hz) ** 2
        guides.seconds[guide] = seconds
        guides.ratio[guide] += share * miss
        guides.scatter[guide] = guides.decay * guides.scatter[guide] + squared_error


@helper
def predict(guides: Guides, learner: int, time: int) -> tuple[float, float]:
    """The frequency in a frame and its variance. A guide's weight is its squared precision."""
    weights = hz = variance = 0.0
    for k in range(guides.counts[time]):
        guide = guides.track[time, k]
        if guides.learner[guide] == learner:
            precision = guides.seconds[guide] / (guides.scatter[guide] + guides.prior_scatter)
            trust = precision * (_STEADY_WEIGHT if guide == _STEADY else 1.0)
            weights += trust * precision
            hz += trust * precision * guides.ratio[guide] * guides.hz[time, k]
            variance += trust
    return hz / weights, variance / weights
