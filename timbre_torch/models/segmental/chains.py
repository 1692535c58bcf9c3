"""A segmental model for each class of gestures, and EM for the primitives that it learns."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch import inference
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.features.outline import NUM_STEPS
from timbre_torch.models.segmental.descriptors import NAMES, Descriptors

__all__: list[str] = []

# Each class starts with two variants, such as fingered and tongued tremolo, of three stages.
NUM_VARIANTS, NUM_STAGES = 2, 3
NUM_PRIMITIVES = NUM_VARIANTS * NUM_STAGES
NUM_POINTS = 3  # a primitive is a quadratic Bézier curve in each descriptor
DURATIONS = (3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24)  # in steps
_ITERATIONS = 2  # with more, each class's primitives learn to fit the other classes too
# Steps are far from independent, so even the best descriptor counts for less than the chain.
_BEST_WEIGHT, _LEAST_SHARE = 0.3, 0.003
_VARIANCE_FLOOR = 0.1
# Pseudo-counts: of steps at the class's mean, of each move, and of each duration.
_PRIOR_STEPS, _PRIOR_MOVES, _PRIOR_DURATIONS = 2.0, 0.02, 2.0
_STAGE_STEPS = NUM_STEPS // NUM_STAGES


class GestureChains(nn.Module):
    """Each class is a semi-Markov chain of its own primitives, with Gaussian noise about them.

    A descriptor's log-likelihood counts by its weight, exp(`log_weights`). With `durations=(1,)`
    each primitive is a constant, and each chain is an HMM over frames.
    """

    def __init__(self, num_classes: int, *, durations: Sequence[int] = DURATIONS) -> None:
        super().__init__()
        self.durations = list(durations)
        shape = num_classes, NUM_PRIMITIVES
        self.primitives = nn.Parameter(torch.zeros(*shape, len(NAMES), NUM_POINTS))
        self.log_noise = nn.Parameter(torch.zeros(*shape, len(NAMES)))
        self.initial_logits = nn.Parameter(torch.zeros(shape))
        self.transition_logits = nn.Parameter(torch.zeros(*shape, NUM_PRIMITIVES))
        self.final_logits = nn.Parameter(torch.zeros(shape))
        self.duration_logits = nn.Parameter(torch.zeros(*shape, len(durations)))
        self.log_weights = nn.Parameter(torch.zeros(len(NAMES)))
        self.class_bias = nn.Parameter(torch.zeros(num_classes))

    def forward(self, descriptors: Descriptors) -> Tensor:
        """Each class's score (batch, classes) in nats, summed over all its segmentations."""
        segments = self.segment_scores(descriptors)
        batch, num_classes = segments.shape[:2]
        classes = torch.arange(num_classes, device=segments.device).repeat(batch)
        sums = inference.segmental_log_partition(**self.lattice(classes, segments.flatten(0, 1)))
        return sums.view(batch, num_classes) + self.class_bias

    def lattice(self, classes: Tensor, segments: Tensor) -> dict[str, Any]:
        """The arguments for inference, of `segments` under the chains of `classes` (batch,)."""
        return {
            "log_initial": self.initial_logits.log_softmax(1)[classes],
            "log_transition": self.transition_logits.log_softmax(2)[classes],
            "log_duration": self.duration_logits.log_softmax(2)[classes],
            "log_final": self.final_logits.log_softmax(1)[classes],
            "log_segments": segments,
            "durations": self.durations,
        }

    def segment_scores(self, descriptors: Descriptors, classes: Tensor | None = None) -> Tensor:
        """The weighted log-likelihoods (batch, classes, last step, primitives, durations).

        With `classes` (batch,), each gesture is scored under that one class alone.
        """
        return self.sum_steps(self.step_scores(descriptors, classes))

    def sum_steps(self, step_scores: Tensor) -> Tensor:
        """`segment_scores`, from `step_scores`."""
        with without_autocast(step_scores):
            return torch.einsum("bcktpq,edtpq->bcekd", step_scores, self.basis_pairs())

    def step_scores(self, descriptors: Descriptors, classes: Tensor | None = None) -> Tensor:
        """Matrices M (batch, classes, primitives, steps, points, points).

        A step's log-likelihood is bᵀ M b, for the basis b at its place in a segment.
        """
        own = None if classes is None else classes[:, None]
        points, log_noise = self.primitives[own], self.log_noise[own]
        values, presence = (part.to(points.dtype)[:, None, None] for part in descriptors)
        weights = presence * self.log_weights.exp()  # (batch, 1, 1, steps, descriptors)
        with without_autocast(points):
            # The basis sums to 1, so a residual is a mix of the residuals from the three points.
            residuals = values[..., None] - points[:, :, :, None]
            precision = weights * (-2 * log_noise[:, :, :, None]).exp()
            squares = (precision[..., None] * residuals).mT @ residuals
            normaliser = (weights * log_noise[:, :, :, None]).sum(4)
            return -squares / 2 - normaliser[..., None, None]

    def basis_pairs(self) -> Tensor:
        """Products of the basis (last step, durations, step, points, points); 0 off the segment."""
        step = torch.arange(NUM_STEPS, device=self.primitives.device)
        durations = self.primitives.new_tensor(self.durations)[:, None]
        place = (step - step[:, None, None] + durations - 0.5) / durations
        basis = bezier_basis(place) * ((place > 0) & (place < 1))[..., None]
        return basis[..., :, None] * basis[..., None, :]

    def mean_shares(self) -> Tensor:
        """How much of a gesture each primitive takes on average, (classes, primitives)."""
        steps = self.duration_logits.new_tensor(self.durations)
        return self.duration_logits.softmax(2) @ steps / NUM_STEPS


def bezier_basis(place: Tensor) -> Tensor:
    """The weights (..., points) of a primitive's points at each `place`, from 0 to 1."""
    return torch.stack([(1 - place) ** 2, 2 * place * (1 - place), place**2], -1)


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
            posteriors = inference.segmental_segment_posteriors(**lattice)
            _m_step(chains, descriptors, posteriors, membership)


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
    targets = products + _PRIOR_STEPS * class_means[:, None, :, None]
    points = torch.linalg.solve(gram + prior, targets[..., None])[..., 0]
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
