"""Kernels from windows' votes to links, and from links to tracks.

Links are (time, width): the place in the next frame to which a peak leads, or -1.
"""

import numpy as np

from timbre_torch.kernels.cpu.jit import Array, kernel

__all__: list[str] = []


@kernel
def merge_votes(votes: Array) -> Array:
    """The links on which the windows' `votes` (windows, steps, width) settle.

    A link is decided by the window that has it in the middle, with most to see on both sides. A
    track that this window lacks, as it is born or dies inside it, is taken from the nearest that
    has it.
    """
    windows, steps, width = votes.shape
    links, taken = np.full((windows + steps, width), -1, np.int16), np.zeros(width, np.bool_)
    for time in range(len(links) - 1):
        taken.fill(False)
        for rank in range(steps):
            # From the middle step outwards, to each side in turn.
            step = (steps - 1) // 2 + ((rank + 1) // 2 if rank % 2 else -(rank // 2))
            if not 0 <= time - step < windows:
                continue
            for place in range(width):
                onward = votes[time - step, step, place]
                if onward >= 0 and links[time, place] < 0 and not taken[onward]:
                    links[time, place], taken[onward] = onward, True
    return links


@kernel
def nearest_links(hz: Array, max_step: float, max_relative_step: float) -> Array:
    """McAulay and Quatieri's rule, by which the closest pair of free peaks is always linked."""
    width = hz.shape[1]
    links = np.full(hz.shape, -1, np.int16)
    distances, pairs = np.empty(width * width), np.empty(width * width, np.int64)
    for time in range(len(hz) - 1):
        count, taken = 0, np.zeros(width, np.bool_)
        for i in range(width):
            for j in range(width):
                distances[count], pairs[count] = abs(hz[time + 1, j] - hz[time, i]), i * width + j
                count += distances[count] <= max_step + max_relative_step * hz[time, i]
        for pair in pairs[np.argsort(distances[:count])]:
            if links[time, pair // width] < 0 and not taken[pair % width]:
                links[time, pair // width], taken[pair % width] = pair % width, True
    return links


@kernel
def backward_links(links: Array) -> Array:
    """The place in the frame before from which each peak is reached, or -1."""
    back = np.full(links.shape, -1, np.int16)
    for time in range(len(links) - 1):
        for place in range(links.shape[1]):
            if links[time, place] >= 0:
                back[time + 1, links[time, place]] = place
    return back


@kernel
def linked_tracks(links: Array, shortest: int) -> tuple[Array, Array]:
    """Tracks of at least `shortest` peaks, by birth: their flat indices, and each one's length."""
    back, width, most = backward_links(links), links.shape[1], 0
    for time in range(len(links)):
        for place in range(width):
            most += links[time, place] >= 0 or back[time, place] >= 0
    points, lengths = np.empty(most, np.int64), np.empty(most // 2, np.int64)
    count = tracks = 0
    for birth in range(len(links)):
        for first in range(width):
            if back[birth, first] < 0 <= links[birth, first]:
                time, at = birth, np.int64(first)
                while at >= 0:
                    points[count + time - birth] = time * width + at
                    time, at = time + 1, links[time, at]
                if time - birth >= shortest:
                    lengths[tracks], tracks, count = time - birth, tracks + 1, count + time - birth
    return points[:count], lengths[:tracks].copy()
