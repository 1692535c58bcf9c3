"""A segmental model for each class of gestures, over primitives that it learns."""

from collections.abc import Sequence
from typing import Any

import torch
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
