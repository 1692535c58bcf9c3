"""Temperature scaling, and the margin for "unknown", fitted on held-out notes."""

from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import group_by, subsample
from timbre_torch.features import Profile
from timbre_torch.models import NoteRecognizer
from timbre_torch.models.recognizer.recognizer import logit_margin
from timbre_torch.tasks.classification import best_log_scale, labels_of
from timbre_torch.tasks.recognizer.augmentation import augment_profiles
from timbre_torch.tasks.recognizer.profiles import collate
from timbre_torch.tasks.scoring import score_notes

__all__: list[str] = []

_MAX_NOTES = 40  # of one instrument in one collection, so that a large one does not decide
_AUGMENTATION_STRENGTH = 2.0  # another collection also has other instruments and players
_POOLED_NOTES, _POOLS = 24, 10  # in a simulated performance, and of those for each instrument
# Of the pooled log inverse temperature: real notes err more alike than those of a simulation do.
_MAX_POOLED = 0.7
_REJECTED_SHARE = 0.015  # of right answers, which become "unknown"
_MIN_FOR_MARGIN = 100  # right answers. Fewer cannot show so small a share


class HeldOut(NamedTuple):
    """Notes, each with the number of the network that was not trained on it."""

    notes: Notes
    members: Tensor
    weight: float = 1.0
    """A factor on the networks' logits."""


def held_out_scores(
    model: NoteRecognizer, held_out: HeldOut, copy: int = 0, *, augmented: bool = False
) -> Tensor:
    """The log probabilities (notes, instruments) of a `copy`, by each note's own network.

    An `augmented` note also goes through another channel.
    """

    def profiles(some: Notes) -> Profile:
        batch = collate([(item.features(), copy) for item in some])
        generator = torch.Generator().manual_seed(int(some[0].key[:8], 16))
        return augment_profiles(batch, generator, _AUGMENTATION_STRENGTH) if augmented else batch

    def logits(notes: Profile) -> list[Tensor]:
        return [model._member_logits(notes).transpose(0, 1)]

    (every,) = score_notes(logits, held_out.notes, profiles, model)
    own = every[torch.arange(len(every)), held_out.members, : len(model.instruments)]
    return (held_out.weight * own.float()).log_softmax(1)


@torch.no_grad()
def calibrate(model: NoteRecognizer, held_out: HeldOut, last_copy: int, across: bool) -> None:
    """Set the temperature and the least margin, for single notes and for whole performances.

    Notes that are not `across` collections are too easy, so they also count in another room. The
    `last_copy` of each stands for a cut from a performance.
    """
    rows = [row for own in _rows_by_source(held_out.notes) for row in subsample(own, _MAX_NOTES)]
    notes = [held_out.notes[row] for row in rows]
    held_out = held_out._replace(notes=notes, members=held_out.members[rows])
    labels = labels_of(notes, model.instruments)
    scores, note_labels = held_out_scores(model, held_out), labels
    if not across:
        scores = torch.cat([scores, held_out_scores(model, held_out, 1, augmented=True)])
        note_labels = labels.repeat(2)
    log_scale = best_log_scale(scores, note_labels)
    model.log_sharpness.fill_(log_scale)
    model.least_lead[0] = _min_margin(log_scale.exp() * scores, note_labels)

    cuts = log_scale.exp() * held_out_scores(model, held_out, last_copy)
    generator, pools = torch.Generator().manual_seed(0), []
    for own in _rows_by_source(notes):
        chosen = torch.randint(len(own), (_POOLS, _POOLED_NOTES), generator=generator)
        pools.append(torch.tensor(own)[chosen])
    performances = torch.cat(pools)
    pooled, pooled_labels = cuts[performances].mean(1), labels[performances[:, 0]]
    model.pooled_log_sharpness.copy_(best_log_scale(pooled, pooled_labels).clamp(0, _MAX_POOLED))
    model.least_lead[1] = _min_margin(pooled, pooled_labels)


def _rows_by_source(notes: Notes) -> list[list[int]]:
    """The rows of each instrument in each collection."""
    sources = [(item.note.collection, item.note.instrument) for item in notes]
    return list(group_by(range(len(notes)), lambda row: sources[row]).values())


def _min_margin(scores: Tensor, labels: Tensor) -> float:
    margins = logit_margin(scores)[scores.argmax(1) == labels]
    return margins.quantile(_REJECTED_SHARE).item() if len(margins) >= _MIN_FOR_MARGIN else 0
