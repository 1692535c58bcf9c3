"""From the scores of notes on one instrument to a label."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.models.recognizer.model import lead
from timbre_torch.pipelines.identification.families import family_of
from timbre_torch.pipelines.identification.hearing import Heard, doubts

__all__: list[str] = []

NONE, UNKNOWN = "none", "unknown"
LEAST_LOG_PROBABILITY = -8.0  # of one note, so that no single one has a veto
_SURE_INSTRUMENT, _SURE_FAMILY, _FOREIGN = 0.4, 0.7, 0.5


class Belief(NamedTuple):
    """What some notes say together."""

    probabilities: Tensor
    """(instruments,), given that it is one of them."""
    none_probability: float
    foreign_probability: float
    is_known: bool
    """Whether the best instrument stands out as far as a known one does."""


class Verdict(NamedTuple):
    """A label with its probability, and the family if that is sure."""

    label: str
    probability: float
    family: str | None


def pooled(model: Any, notes: Heard) -> Belief:
    """The weighted mean of the notes' log probabilities.

    A sum would be far too sure, since all the notes share one player and one room.
    """
    share, scores = (notes.weight / notes.weight.sum()).float(), notes.log_probabilities
    mean = share @ scores.clamp_min(LEAST_LOG_PROBABILITY) if len(share) > 1 else scores[0]
    none, foreign = (float(share @ p) for p in (notes.none_probability, notes.foreign_probability))
    if not doubts(model):
        return Belief(mean.softmax(0), none, foreign, True)
    many = 1 - share.square().sum().sqrt()  # 0 for one note, and nearly 1 for a performance
    sharpness = (many * model.pooled_log_sharpness.cpu()).exp()
    of_one, of_many = model.least_lead.tolist()
    least = of_one + many * (of_many - of_one)
    return Belief((sharpness * mean).softmax(0), none, foreign, bool(lead(share @ scores) >= least))


def mixed(beliefs: Sequence[Belief], weights: Sequence[float]) -> Belief:
    """That of a recording, from those of its players. Speech between them has no say in who."""
    if len(beliefs) == 1:
        return beliefs[0]
    shares = torch.tensor(weights) / sum(weights)
    none = torch.tensor([belief.none_probability for belief in beliefs])
    playing = shares * (1 - none).clamp_min(1e-6)
    probabilities = playing @ torch.stack([belief.probabilities for belief in beliefs])
    return beliefs[int(playing.argmax())]._replace(
        probabilities=probabilities / playing.sum(), none_probability=float(shares @ none)
    )


def verdict(model: Any, belief: Belief) -> Verdict:
    """The likeliest instrument, unless only its family is sure or it does not stand out."""
    if belief.none_probability > 0.5:
        return Verdict(NONE, belief.none_probability, None)
    is_note, best = 1 - belief.none_probability, int(belief.probabilities.argmax())
    name, chance = model.instruments[best], float(belief.probabilities[best])
    if not doubts(model):
        return Verdict(name, is_note * chance, None)
    if belief.foreign_probability > _FOREIGN:
        return Verdict(UNKNOWN, is_note * belief.foreign_probability, None)
    family, family_chance = _best_family(model.instruments, belief.probabilities)
    family = family if family_chance >= _SURE_FAMILY else None
    if family and not (belief.is_known and chance >= _SURE_INSTRUMENT):
        return Verdict(family, is_note * family_chance, family)
    if belief.is_known:
        return Verdict(name, is_note * chance, family)
    return Verdict(UNKNOWN, is_note * (1 - chance), None)


def _best_family(instruments: Sequence[str], probabilities: Tensor) -> tuple[str | None, float]:
    totals: dict[str | None, float] = defaultdict(float, {None: 0})
    for name, chance in zip(instruments, probabilities.tolist(), strict=True):
        if family := family_of(name):
            totals[family] += chance
    return max(totals.items(), key=lambda item: item[1])
