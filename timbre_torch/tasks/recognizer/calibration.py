"""How sure the networks may be, and when to say "unknown", from notes that they never heard."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import at_most
from timbre_torch.features import Profile
from timbre_torch.models import InstrumentRecognizer
from timbre_torch.models.recognizer.cues import network_cues
from timbre_torch.models.recognizer.model import lead
from timbre_torch.tasks.classification import best_log_scale, labels_of
from timbre_torch.tasks.recognizer.augmentation import recoloured
from timbre_torch.tasks.recognizer.notes import collate
from timbre_torch.tasks.scoring import score_notes

__all__: list[str] = []

_MOST_NOTES = 40  # of one instrument in one collection, so that a large one does not decide
_MOVED_STRENGTH = 2.0  # another collection also has other instruments and players
_POOLED_NOTES, _POOLS = 24, 10  # in a simulated performance, and of those for each instrument
_MOST_POOLED = 0.7  # log sharpness: real notes err more alike than those of a simulation do
_LOST_SHARE = 0.015  # of right answers, which become "unknown"
_MIN_FOR_DOUBT = 100  # right answers. Fewer cannot show so small a share


class Unheard(NamedTuple):
    """Notes, each with the number of the network that has not heard it."""

    notes: Notes
    members: Tensor


def unheard_scores(
    model: InstrumentRecognizer, unheard: Unheard, copy: int = 0, *, moved: bool = False
) -> Tensor:
    """The weighted log probabilities (notes, instruments) of a `copy`, by each note's own network.

    A `moved` note also goes through another channel.
    """

    def profiles(some: Notes) -> Profile:
        batch = collate([(item.features(), copy) for item in some])
        generator = torch.Generator().manual_seed(int(some[0].key[:8], 16))
        return recoloured(batch, generator, _MOVED_STRENGTH) if moved else batch

    def logits(notes: Profile) -> list[Tensor]:
        cues = torch.cat(network_cues(notes, model.version), 2)
        return [model.network(cues, notes.lengths).transpose(0, 1)]

    (every,) = score_notes(logits, unheard.notes, profiles, model)
    own = every[torch.arange(len(every)), unheard.members, : len(model.instruments)]
    return (model.weights[0] * own.float()).log_softmax(1)


@torch.no_grad()
def calibrate(model: InstrumentRecognizer, unheard: Unheard, last_copy: int, across: bool) -> None:
    """Set the sharpness and the least lead, for single notes and for whole performances.

    Notes that are not `across` collections are too easy, so they also count in another room. The
    `last_copy` of each stands for a cut from a performance.
    """
    rows = [row for own in _by_source(unheard.notes) for row in at_most(own, _MOST_NOTES)]
    unheard = Unheard([unheard.notes[row] for row in rows], unheard.members[rows])
    labels = labels_of(unheard.notes, model.instruments)
    scores, note_labels = unheard_scores(model, unheard), labels
    if not across:
        scores = torch.cat([scores, unheard_scores(model, unheard, 1, moved=True)])
        note_labels = labels.repeat(2)
    log_sharpness = best_log_scale(scores, note_labels)
    model.log_sharpness.fill_(log_sharpness)
    model.least_lead[0] = _least_lead(log_sharpness.exp() * scores, note_labels)

    cuts = log_sharpness.exp() * unheard_scores(model, unheard, last_copy)
    generator, pools = torch.Generator().manual_seed(0), []
    for own in _by_source(unheard.notes):
        chosen = torch.randint(len(own), (_POOLS, _POOLED_NOTES), generator=generator)
        pools.append(torch.tensor(own)[chosen])
    performances = torch.cat(pools)
    pooled, pooled_labels = cuts[performances].mean(1), labels[performances[:, 0]]
    model.pooled_log_sharpness.copy_(best_log_scale(pooled, pooled_labels).clamp(0, _MOST_POOLED))
    model.least_lead[1] = _least_lead(pooled, pooled_labels)


def _by_source(notes: Notes) -> list[list[int]]:
    """The rows of each instrument in each collection."""
    rows = defaultdict(list)
    for row, item in enumerate(notes):
        rows[item.note.collection, item.note.instrument].append(row)
    return list(rows.values())


def _least_lead(scores: Tensor, labels: Tensor) -> float:
    leads = lead(scores)[scores.argmax(1) == labels]
    return leads.quantile(_LOST_SHARE).item() if len(leads) >= _MIN_FOR_DOUBT else 0
