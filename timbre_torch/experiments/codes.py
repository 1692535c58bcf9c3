"""The error and size of a note's code, by the interpolating model and by k-means."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.models import Codebook, InterpolatingStateModel

__all__: list[str] = []

BITS_A_VALUE = 8  # steps of 1/4 dB over the features' range
_K_MEANS_STARTS = 10


class Code(NamedTuple):
    """One note's code, or a sum of several."""

    error: float
    nodes: float
    """For k-means, runs of one codeword."""
    bits: float


@torch.no_grad()
def ism_code(model: InterpolatingStateModel, features: Tensor) -> Code:
    """The states, the inner nodes' times, and each node's state."""
    nodes, time = len(model.node_times), len(features)
    bits = _log2_choose(max(time - 2, 0), max(nodes - 2, 0)) + nodes * math.log2(len(model.states))
    error = (model().to(features) - features).square().sum().item()
    return Code(error, nodes, bits + BITS_A_VALUE * model.states.numel())


def k_means_code(features: Tensor, num_states: int, seed: int) -> Code:
    """The codewords, and the cheaper of an index for each frame and run lengths."""
    codebook = Codebook(min(num_states, len(features)), features.shape[1]).to(features)
    index = codebook.fit(features, num_starts=_K_MEANS_STARTS, seed=seed)(features)
    runs, each = 1 + int(index.diff().count_nonzero()), math.log2(len(codebook.codewords))
    bits = min(len(index) * each, _log2_choose(len(index) - 1, runs - 1) + runs * each)
    error = (codebook.codewords[index] - features).square().sum().item()
    return Code(error, runs, bits + BITS_A_VALUE * codebook.codewords.numel())


def total(codes: Sequence[Code]) -> Code:
    """The sum."""
    return Code(*map(sum, zip(*codes, strict=True)))


def ratio(codes: Sequence[Code], others: Sequence[Code]) -> float:
    """Of the summed errors; 1 where both are exact."""
    return (total(codes).error + 1e-6) / (total(others).error + 1e-6)


def _log2_choose(n: int, k: int) -> float:
    return (math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)) / math.log(2)
