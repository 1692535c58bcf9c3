import itertools

import torch
from torch.testing import assert_close

from timbre_torch.models import Codebook


def test_k_means_finds_the_best_partition_of_a_small_set():
    points = torch.randn(8, 2, generator=torch.Generator().manual_seed(0)).double() + 1e6
    best = min(
        sum(
            part.var(0, correction=0).sum() * len(part)
            for k in set(labels)
            for part in [points[torch.tensor(labels) == k]]
        )
        for labels in itertools.product(range(2), repeat=8)
    )
    codebook = Codebook(2, 2).double().fit(points, num_starts=10)
    assert_close((codebook.codewords[codebook(points)] - points).square().sum(), best)


def test_k_means_with_more_codewords_than_distinct_points():
    points = torch.tensor([[0.0], [0.0], [1.0], [5.0]])
    codebook = Codebook(6, 1).fit(points)
    assert_close(codebook.codewords[codebook(points)], points)
    assert codebook.codewords.isfinite().all()
