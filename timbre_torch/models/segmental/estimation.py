"""Starting the chains of gestures: the descriptors' weights, and EM for the primitives."""

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import inference
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.features.outline import NUM_STEPS
from timbre_torch.models.segmental.chains import (
    NUM_POINTS,
    NUM_PRIMITIVES,
    NUM_STAGES,
    GestureChains,
)
from timbre_torch.models.segmental.descriptors import Descriptors

__all__: list[str] = []

_ITERATIONS = 2  # with more, each class's primitives learn to fit the other classes too
# Steps are far from independent, so even the best descriptor counts for less than the chain.
_BEST_WEIGHT, _LEAST_SHARE = 0.3, 0.003
_VARIANCE_FLOOR = 0.1
# Pseudo-counts: of steps at the class's mean, of each move, and of each duration.
_PRIOR_STEPS, _PRIOR_MOVES, _PRIOR_DURATIONS = 2.0, 0.02, 2.0
_STAGE_STEPS = NUM_STEPS // NUM_STAGES


@torch.no_grad()
def estimate(chains: GestureChains, descriptors: Descriptors, labels: Tensor) -> None:
    """Fit `chains` in place to gestures with `labels` (batch,), by the likelihood of each class."""
    membership = F.one_hot(labels, len(chains.primitives)).to(chains.primitives)
    with without_autocast(membership):
        separation = _fisher_ratios(descriptors, membership)
        shares = separation / separation.max().clamp_min(1e-12)
        chains.log_weights.copy_((_BEST_WEIGHT * (shares + _LEAST_SHARE)).log())
        variants = _split_variants(descriptors, chains.log_weights.exp(), labels)
        _m_step(chains, descriptors, _equal_stages(chains, variants), membership)
        for _ in range(_ITERATIONS):
            lattice = chains.lattice(labels, chains.segment_scores(descriptors, labels)[:, 0])
            _m_step(
                chains, descriptors, inference.segmental_segment_posteriors(**lattice), membership
            )


def _fisher_ratios(descriptors: Descriptors, membership: Tensor) -> Tensor:
    """Fisher's ratio (descriptors,): the variance between classes over that within, by step."""
    values, presence = descriptors
    weights, sums, squares = (
        torch.einsum("bc,btf->ctf", membership, presence * values**power) for power in (0, 1, 2)
    )
    by_class = (sums**2 / weights.clamp_min(1e-6)).sum(0)
    between = (by_class - sums.sum(0) ** 2 / weights.sum(0).clamp_min(1e-6)).sum(0)
    within = (squares.sum(0) - by_class).sum(0)
    return between.relu() / (within + 1)


def _split_variants(descriptors: Descriptors, weights: Tensor, labels: Tensor) -> Tensor:
    """0 or 1 for each gesture, by its side of the direction in which its class varies most."""
    weighted = descriptors.values * descriptors.presence * weights.sqrt()
    stages = weighted.unflatten(1, (NUM_STAGES, -1)).mean(2).flatten(1).cpu().double()
    variants, labels_on_cpu = torch.zeros(len(labels), dtype=torch.long), labels.cpu()
    for label in labels_on_cpu.unique():
        own = stages[labels_on_cpu == label]
        own = own - own.mean(0)
        direction = torch.linalg.svd(own, full_matrices=False).Vh[0]
        direction = direction * direction[direction.abs().argmax()].sign()  # SVD leaves that open
        variants[labels_on_cpu == label] = (own @ direction > 0).long()
    return variants.to(labels.device)


def _equal_stages(chains: GestureChains, variants: Tensor) -> Tensor:
    """Posteriors (batch, last step, primitives, durations) that cut each gesture in three."""
    duration = max(steps for steps in chains.durations if _STAGE_STEPS % steps == 0)
    step = torch.arange(NUM_STEPS, device=variants.device)
    primitives = F.one_hot(NUM_STAGES * variants[:, None] + step // _STAGE_STEPS, NUM_PRIMITIVES)
    ends = primitives * ((step + 1) % duration == 0)[:, None]
    lasts = chains.primitives.new_tensor([steps == duration for steps in chains.durations])
    return ends[..., None] * lasts


def _m_step(
    chains: GestureChains, descriptors: Descriptors, posteriors: Tensor, membership: Tensor
) -> None:
    """EM's M-step. All primitives share a descriptor's noise, which new players then stay in."""

    def by_class(counts: Tensor) -> Tensor:
        return torch.einsum("bc,b...->c...", membership, counts)

    values, presence = descriptors
    pairs = torch.einsum("bekd,edtpq->bktpq", posteriors, chains.basis_pairs())
    gram = by_class(torch.einsum("bktpq,btf->bkfpq", pairs, presence))
    products = by_class(torch.einsum("bktp,btf->bkfp", pairs.sum(4), presence * values))
    squares = by_class(pairs.sum((3, 4)) @ (presence * values**2))
    steps = gram.sum((3, 4))
    class_means = products.sum((1, 3)) / steps.sum(1).clamp_min(1e-6)
    prior = _PRIOR_STEPS * torch.eye(NUM_POINTS, device=gram.device)
    points = torch.linalg.solve(
        gram + prior, (products + _PRIOR_STEPS * class_means[:, None, :, None])[..., None]
    )[..., 0]
    fitted = torch.einsum("ckfp,ckfpq,ckfq->ckf", points, gram, points)
    residual = squares - 2 * (points * products).sum(3) + fitted
    variance = residual.sum((0, 1)).relu() / steps.sum((0, 1)).clamp_min(1) + _VARIANCE_FLOOR
    chains.primitives.copy_(points)
    chains.log_noise.copy_(variance.log() / 2)

    ends, starts = posteriors.sum(3), torch.zeros_like(posteriors[..., 0])
    for index, duration in enumerate(chains.durations):
        starts[:, : NUM_STEPS + 1 - duration] += posteriors[:, duration - 1 :, :, index]
    # The two sides of a boundary are taken as independent, which spares the pairs' posteriors.
    following = starts[:, 1:] / starts[:, 1:].sum(2, keepdim=True).clamp_min(1e-9)
    moves = ends[:, :-1].mT @ following
    chains.initial_logits.copy_((by_class(starts[:, 0]) + _PRIOR_MOVES).log())
    chains.transition_logits.copy_((by_class(moves) + _PRIOR_MOVES).log())
    chains.final_logits.copy_((by_class(ends[:, -1]) + _PRIOR_MOVES).log())
    chains.duration_logits.copy_((by_class(posteriors.sum(1)) + _PRIOR_DURATIONS).log())
