"""The log-partition, posteriors and best segmentation of explicit-duration models.

All functions take the arguments of `segmental_log_partition`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_count, as_integers, as_tensor, shape_error
from timbre_torch.errors import require
from timbre_torch.inference.operators import in_transform, needs_gradient
from timbre_torch.inference.segmental import passes, plain
from timbre_torch.inference.segmental.lattice import as_lattice

__all__ = [
    "Segmentation",
    "segmental_frame_posteriors",
    "segmental_log_partition",
    "segmental_segment_posteriors",
    "segmental_viterbi",
]


class Segmentation(NamedTuple):
    """Sequences cut into segments.

    Attributes:
        path: (batch, time) states; -1 in padding, and throughout where there is no segmentation.
        score: (batch,) log scores; -inf where there is no segmentation.
        ends: (batch, time), true at each segment's last frame, for neighbours may share a state.

    >>> free = torch.zeros(1), torch.zeros(1, 1), torch.zeros(1, 1), torch.zeros(1, 4, 1)
    >>> best = segmental_viterbi(*free, durations=[2])
    >>> best.path, best.ends
    (tensor([[0, 0, 0, 0]]), tensor([[False,  True, False,  True]]))
    >>> best.segments().tolist()
    [[0, 2, 0], [2, 4, 0]]
    """

    path: Tensor
    score: Tensor
    ends: Tensor

    def segments(self, row: int = 0) -> Tensor:
        """List one sequence's segments.

        Args:
            row: Its place in the batch.

        Returns:
            For each segment (count, 3): its first frame, the frame after its last, and its state.
        """
        path, ends = as_integers("path", self.path), as_tensor("ends", self.ends)
        if path.ndim != 2 or ends.shape != path.shape:
            raise shape_error("path", path, f"(batch, time), as ends is {tuple(ends.shape)}")
        row = as_count("row", row, least=-len(path))
        require(row < len(path), f"row must be under {len(path)}, not {row}")
        stops = ends[row].nonzero()[:, 0] + 1
        starts = torch.cat([stops.new_zeros(1), stops])[:-1]
        return torch.stack([starts, stops, path[row, starts]], 1)


def segmental_log_partition(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_duration: ArrayLike,
    log_emissions: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    *,
    durations: Sequence[int] | None = None,
    log_segments: ArrayLike | None = None,
    log_final: ArrayLike | None = None,
    log_last_duration: ArrayLike | None = None,
) -> Tensor:
    """Sum the scores of all segmentations, by the semi-Markov forward algorithm.

    A segment scores its transition, its duration, its frames' emissions and its own entry in
    `log_segments`. The arguments that have no batch below may have one.

    Args:
        log_initial: (states,).
        log_transition: (states, states) from row to column. A state may follow itself.
        log_duration: (states, durations).
        log_emissions: (batch, time, states). Padding may hold anything.
        lengths: (batch,) frames, from 1 to `time`.
        durations: The rising durations in frames; by default 1, 2, 3 and so on.
        log_segments: (batch, time, states, durations), by each segment's last frame. Those that
            would start before frame 0 may hold anything.
        log_final: (states,): the weight of ending in each state.
        log_last_duration: (states, durations), in place of `log_duration` for the last segment.
            The log probability of lasting at least so long lets the sequence cut it short.

    Returns:
        The log-partition (batch,); -inf where there is no segmentation.

    >>> free = torch.zeros(1), torch.zeros(1, 1), torch.zeros(1, 2), torch.zeros(1, 7, 1)
    >>> ways = segmental_log_partition(*free, durations=[2, 3]).exp()  # 2+2+3, 2+3+2 and 3+2+2
    >>> round(ways.item(), 3)
    3.0
    """
    given = log_initial, log_transition, log_duration, log_emissions, lengths
    ending: dict[str, Any] = {"log_final": log_final, "log_last_duration": log_last_duration}
    lattice, frames = as_lattice(*given, durations=durations, log_segments=log_segments, **ending)
    if needs_gradient(*lattice) and not in_transform():
        return passes.LogPartition.apply(frames, *lattice)
    return passes.forward(list(lattice), frames, False)[0]


def segmental_frame_posteriors(*scores: Any, **options: Any) -> Tensor:
    """Infer each frame's state from all frames.

    Args:
        *scores, **options: The arguments of `segmental_log_partition`.

    Returns:
        Probabilities (batch, time, states); 0 in padding, and where there is no segmentation.

    >>> free = torch.zeros(2), torch.zeros(2, 2), torch.zeros(2, 1), torch.zeros(1, 3, 2)
    >>> segmental_frame_posteriors(*free)[0, 0]
    tensor([0.5000, 0.5000])
    """
    lattice, frames = as_lattice(*scores, **options)
    found = passes.expectations(lattice, frames, keep=False)
    return plain.frame_posteriors(lattice, found).to(lattice.initial.dtype)


def segmental_segment_posteriors(*scores: Any, **options: Any) -> Tensor:
    """Infer how likely each segment is to be part of the segmentation.

    Args:
        *scores, **options: The arguments of `segmental_log_partition`.

    Returns:
        Probabilities (batch, time, states, durations), by each segment's last frame.

    >>> free = torch.zeros(1), torch.zeros(1, 1), torch.zeros(1, 2), torch.zeros(1, 5, 1)
    >>> segmental_segment_posteriors(*free, durations=[2, 3])[0, -1]  # 3+2 and 2+3
    tensor([[0.5000, 0.5000]])
    """
    return passes.expectations(*as_lattice(*scores, **options), keep=True).segments


def segmental_viterbi(*scores: Any, **options: Any) -> Segmentation:
    """Find the best segmentation. Ties go to the lower state, then to the shorter duration.

    Args:
        *scores, **options: The arguments of `segmental_log_partition`.

    Returns:
        The `Segmentation`. The gradient of its `score` holds the segments fixed.

    >>> free = torch.zeros(1), torch.zeros(1, 1), torch.zeros(1, 2), torch.zeros(1, 5, 1)
    >>> segmental_viterbi(*free, durations=[2, 3]).segments().tolist()
    [[0, 3, 0], [3, 5, 0]]
    """
    lattice, frames = as_lattice(*scores, **options)
    with torch.no_grad():
        score, entering, leaving = passes.forward(list(lattice), frames, True)
        path, choices = passes.backtrace(list(lattice), frames, entering, leaving)
    if needs_gradient(*lattice):
        score = plain.path_score(lattice, path, choices).where(~score.isnan(), score)
    return Segmentation(path, score, choices >= 0)
