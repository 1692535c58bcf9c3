"""Vector quantisation by k-means."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from timbre_torch.arguments import as_count, as_floats, shape_error
from timbre_torch.errors import require

__all__ = ["Codebook"]


class Codebook(nn.Module):
    """Maps vectors to the numbers of their nearest `codewords` (num_codewords, num_features).

    Args:
        num_codewords: How many there are. They are zeros until `fit`.
        num_features: The size of a vector.

    >>> points = torch.tensor([[0.0], [1.0], [10.0], [11.0]])
    >>> Codebook(2, 1).fit(points).codewords.flatten().sort().values
    tensor([ 0.5000, 10.5000])
    """

    codewords: Tensor

    def __init__(self, num_codewords: int, num_features: int) -> None:
        super().__init__()
        shape = as_count("num_codewords", num_codewords), as_count("num_features", num_features)
        self.register_buffer("codewords", torch.zeros(shape))

    def forward(self, vectors: Tensor) -> Tensor:
        """Quantise vectors.

        Args:
            vectors: (..., num_features).

        Returns:
            The number (...) of the nearest codeword, by Euclidean distance.

        >>> points = torch.tensor([[0.0], [10.0]])
        >>> codebook = Codebook(2, 1).fit(points)
        >>> codebook.codewords[codebook(torch.tensor([[9.0]]))].round()
        tensor([[10.]])
        """
        vectors = self._as_vectors(vectors)
        centre = self.codewords.mean(0)
        flat = vectors.detach().reshape(-1, len(centre)) - centre
        distances = _partial_distances(flat, (self.codewords - centre).to(flat))
        return distances.argmin(-1).view(vectors.shape[:-1])

    @torch.no_grad()
    def fit(
        self, vectors: Tensor, *, num_starts: int = 1, max_iterations: int = 100, seed: int = 0
    ) -> Self:
        """Set the codewords by k-means, started from k-means++.

        A codeword that loses all its vectors moves to the vector with the largest error. With fewer
        distinct vectors than codewords, some codewords repeat.

        Args:
            vectors: (count, num_features).
            num_starts: How many runs to take the best of.
            max_iterations: The most steps of a run.
            seed: For the starts.

        Returns:
            This codebook.
        """
        vectors = self._as_vectors(vectors)
        if vectors.ndim != 2 or not len(vectors):
            raise shape_error("vectors", vectors, f"(count, {vectors.shape[-1]}) for k-means")
        require(vectors.isfinite().all(), "the vectors hold NaN or infinite values")
        num_starts, seed = as_count("num_starts", num_starts), as_count("seed", seed, -(2**63))
        centre = vectors.mean(0)
        points = vectors - centre
        means = _k_means_plus_plus(points, len(self.codewords), num_starts, seed)
        norms, previous = points.square().sum(1), None
        for _ in range(as_count("max_iterations", max_iterations, 0)):
            partial, nearest = _partial_distances(points, means).min(-1)
            if previous is not None and torch.equal(nearest, previous):
                break
            means, previous = _centroids(points, nearest, norms + partial, means.shape[1]), nearest
        distortions = _partial_distances(points, means).amin(-1).sum(1)
        self.codewords.copy_(means[distortions.argmin()] + centre)
        return self

    def _as_vectors(self, vectors: Tensor) -> Tensor:
        vectors = as_floats("vectors", vectors, self.codewords.device)
        if vectors.shape[-1:] != self.codewords.shape[1:]:
            raise shape_error("vectors", vectors, f"(..., {self.codewords.shape[1]})")
        return vectors


def _partial_distances(points: Tensor, means: Tensor) -> Tensor:
    """Squared distances (..., points, means), less each point's own squared norm."""
    return (points @ (-2 * means).mT).add_(means.square().sum(-1)[..., None, :])


def _k_means_plus_plus(points: Tensor, count: int, num_starts: int, seed: int) -> Tensor:
    """k-means++ (starts, count, features): each is the best of a few draws by squared distance."""
    shape = count, num_starts, 2 + int(math.log(count))
    draws = torch.rand(shape, generator=torch.Generator().manual_seed(seed)).to(points)
    norms, starts = points.square().sum(1), torch.arange(num_starts, device=points.device)
    chosen = [(draws[0, :, 0] * len(points)).long().clamp_max(len(points) - 1)]
    distance = (norms + _partial_distances(points, points[chosen[0]]).T).clamp_min(0)
    for draw in draws[1:]:
        total = distance.cumsum(1)
        candidates = torch.searchsorted(total, draw * total[:, -1:]).clamp_max(len(points) - 1)
        distances = (norms + _partial_distances(points, points[candidates]).mT).clamp_min(0)
        distances = distances.minimum(distance[:, None])
        best = distances.sum(2).argmin(1)
        chosen.append(candidates[starts, best])
        distance = distances[starts, best]
    return points[torch.stack(chosen, 1)]


def _centroids(points: Tensor, nearest: Tensor, distance: Tensor, count: int) -> Tensor:
    """Each cluster's mean (starts, count, features); for an empty one, an outlying point."""
    members = points.new_zeros(*nearest.shape, count).scatter_(2, nearest[..., None], 1)
    sizes = members.sum(1)[..., None]
    worst = distance.topk(min(count, len(points))).indices
    rank = ((sizes[..., 0] == 0).cumsum(1) - 1).clamp(0, worst.shape[1] - 1)
    return torch.where(sizes > 0, members.mT @ points / sizes, points[worst.gather(1, rank)])
