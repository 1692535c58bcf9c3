"""Why a gesture got its label: the decoded segments, and what each says against the runner-up."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import inference
from timbre_torch.features.batches import length_mask
from timbre_torch.features.outline import NUM_STEPS, Outline
from timbre_torch.models.segmental.chains import GestureChains, bezier_basis
from timbre_torch.models.segmental.descriptors import Descriptors

__all__ = ["Explanation"]


class Explanation(NamedTuple):
    """Each gesture's best segments under its answer, from `SegmentalClassifier.explain`.

    >>> from timbre_torch.models import SegmentalClassifier
    >>> model = SegmentalClassifier(["up", "down"])
    >>> found = model.explain(model.analyse(torch.sin(torch.arange(8000) / 10), 16000))
    >>> found.label != found.rival, found.evidence.shape == found.primitive.shape
    (tensor([True]), True)
    """

    label: Tensor
    """(batch,): the number of the most probable label."""
    rival: Tensor
    """(batch,): the number of the next most probable one."""
    primitive: Tensor
    """(batch, segments): the number among the label's own primitives; -1 in padding."""
    start_seconds: Tensor
    """(batch, segments), from the start of the sound; NaN in padding, as in the next two."""
    end_seconds: Tensor
    """(batch, segments)."""
    evidence: Tensor
    """(batch, segments): by how many nats these steps fit better than under the rival."""
    lengths: Tensor
    """(batch,) segments."""


def explain(chains: GestureChains, descriptors: Descriptors, outlines: Outline) -> Explanation:
    """Decode gestures under the two best classes, and compare the fits step by step."""
    ranking = chains(descriptors).argsort(dim=1, descending=True, stable=True)
    label, rival = ranking[:, 0], ranking[:, min(1, ranking.shape[1] - 1)]
    best, fit = _decode(chains, descriptors, label)
    advantage = fit - _decode(chains, descriptors, rival)[1]

    counts = best.ends.sum(1)
    is_segment = length_mask(counts, int(counts.max()))
    last = best.ends.byte().argsort(dim=1, descending=True, stable=True)[:, : is_segment.shape[1]]
    first = F.pad(last[:, :-1] + 1, (1, 0)).clamp_max(NUM_STEPS - 1)
    start = outlines.seconds.gather(1, first)
    end = (outlines.seconds + outlines.duration_seconds / NUM_STEPS).gather(1, last)
    evidence = F.pad(advantage.cumsum(1).gather(1, last), (1, 0)).diff()
    primitive = best.path.gather(1, last).where(is_segment, -1)
    start, end, evidence = (x.where(is_segment, torch.nan) for x in (start, end, evidence))
    return Explanation(label, rival, primitive, start, end, evidence, counts)


def _decode(
    chains: GestureChains, descriptors: Descriptors, classes: Tensor
) -> tuple[inference.Segmentation, Tensor]:
    """The best segments under `classes` (batch,), and each step's log-likelihood (batch, steps)."""
    by_step = chains.step_scores(descriptors, classes)
    best = inference.segmental_viterbi(**chains.lattice(classes, chains.sum_steps(by_step)[:, 0]))
    step = torch.arange(NUM_STEPS, device=classes.device)
    last = step.where(best.ends, NUM_STEPS).flip(1).cummin(1).values.flip(1)
    first = F.pad((step + 1).where(best.ends, 0).cummax(1).values[:, :-1], (1, 0))
    basis = bezier_basis(((step - first + 0.5) / (last + 1 - first)).to(by_step))
    rows = torch.arange(len(classes), device=classes.device)[:, None]
    return best, torch.einsum("btp,btpq,btq->bt", basis, by_step[rows, 0, best.path, step], basis)
