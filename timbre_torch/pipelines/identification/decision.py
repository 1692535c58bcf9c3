"""From the scores of notes to labels: grouping by player, pooling, and open-set rejection."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.inference import hmm_viterbi
from timbre_torch.models.recognizer.recognizer import logit_margin
from timbre_torch.pipelines.identification.note_scores import (
    Classifier,
    NoteScores,
    supports_rejection,
)

__all__: list[str] = []

NONE, UNKNOWN = "none", "unknown"
_MIN_LOG_PROBABILITY = -8.0  # of one note, so that no single one has a veto
_SURE_INSTRUMENT, _SURE_FAMILY, _SURE_OTHER = 0.4, 0.7, 0.5
# In nats. Neighbouring notes err alike, as in one register, so a change must be well proved.
_CHANGE_COST = 9.0
_MOST_NONE_ODDS = 4.0
# The first match counts, so an English horn is no horn, and a bass clarinet no bass.
_FAMILIES = {
    "reeds": "accordion anglais basset bassoon contrabassoon clarinet english oboe sax saxophone",
    "flutes": "flute piccolo recorder",
    "brass": "cornet euphonium flugelhorn horn trombone trumpet tuba",
    "plucked-strings": "banjo guitar harp harpsichord lute mandolin ukulele",
    "mallets": "glockenspiel marimba vibraphone xylophone",
    "strings": "cello contrabass double doublebass viola violin violoncello",
}


class Posterior(NamedTuple):
    """The pooled scores of some notes."""

    probabilities: Tensor
    """(instruments,), given that it is one of them."""
    none_probability: float
    other_probability: float
    is_known: bool
    """Whether the best instrument stands out as far as a known one does."""


class Decision(NamedTuple):
    """A label with its probability, and the family if that is sure."""

    label: str
    probability: float
    family: str | None


def group_by_player(notes: NoteScores) -> Tensor:
    """Each note's Viterbi state (notes,) in an HMM of the instruments and, last, of no note."""
    scores = notes.log_probabilities.clamp_min(_MIN_LOG_PROBABILITY)
    none_odds = notes.none_probability.logit().clamp(_MIN_LOG_PROBABILITY, _MOST_NONE_ODDS)
    # Syllables are short and doubtful, so their weights would let no speech stand out.
    none_odds = none_odds.where(none_odds < 0, none_odds / notes.weight.to(scores))
    scores = torch.cat([scores, (scores.amax(1) + none_odds)[:, None]], 1)
    log_emissions = notes.weight.to(scores)[:, None] * scores
    log_transition = (_CHANGE_COST * (torch.eye(scores.shape[1]) - 1)).log_softmax(1)
    log_initial = torch.zeros(scores.shape[1]).log_softmax(0)
    return hmm_viterbi(log_initial, log_transition, log_emissions[None]).path[0]


def pool_scores(model: Any, notes: NoteScores) -> Posterior:
    """The weighted mean of the notes' log probabilities.

    A sum would be far too sure, since all the notes share one player and one room.
    """
    share, scores = (notes.weight / notes.weight.sum()).float(), notes.log_probabilities
    mean = share @ scores.clamp_min(_MIN_LOG_PROBABILITY) if len(share) > 1 else scores[0]
    none, other = (float(share @ p) for p in (notes.none_probability, notes.other_probability))
    if not supports_rejection(model):
        return Posterior(mean.softmax(0), none, other, True)
    many = 1 - share.square().sum().sqrt()  # 0 for one note, and nearly 1 for a performance
    inverse_temperature = (many * model.pooled_log_sharpness.cpu()).exp()
    of_one, of_many = model.least_lead.tolist()
    is_known = logit_margin(share @ scores) >= of_one + many * (of_many - of_one)
    return Posterior((inverse_temperature * mean).softmax(0), none, other, bool(is_known))


def mix_players(posteriors: Sequence[Posterior], weights: Sequence[float]) -> Posterior:
    """The posterior of a recording, from its players'. Speech between them has no say in who."""
    if len(posteriors) == 1:
        return posteriors[0]
    shares = torch.tensor(weights) / sum(weights)
    none = torch.tensor([posterior.none_probability for posterior in posteriors])
    playing = shares * (1 - none).clamp_min(1e-6)
    probabilities = playing @ torch.stack([posterior.probabilities for posterior in posteriors])
    return posteriors[int(playing.argmax())]._replace(
        probabilities=probabilities / playing.sum(), none_probability=float(shares @ none)
    )


def decide_label(model: Classifier, posterior: Posterior) -> Decision:
    """The likeliest instrument, unless only its family is sure or it does not stand out."""
    if posterior.none_probability > 0.5:
        return Decision(NONE, posterior.none_probability, None)
    is_note, best = 1 - posterior.none_probability, int(posterior.probabilities.argmax())
    name, probability = model.instruments[best], float(posterior.probabilities[best])
    if not supports_rejection(model):
        return Decision(name, is_note * probability, None)
    if posterior.other_probability > _SURE_OTHER:
        return Decision(UNKNOWN, is_note * posterior.other_probability, None)
    family, family_probability = _best_family(model.instruments, posterior.probabilities)
    family = family if family_probability >= _SURE_FAMILY else None
    if family and not (posterior.is_known and probability >= _SURE_INSTRUMENT):
        return Decision(family, is_note * family_probability, family)
    if posterior.is_known:
        return Decision(name, is_note * probability, family)
    return Decision(UNKNOWN, is_note * (1 - probability), None)


def family_of(instrument: str) -> str | None:
    """None for a name that is not listed, and for the piano and the voice, which stand alone."""
    words = {word.casefold() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", instrument)}
    return next((name for name, own in _FAMILIES.items() if words & set(own.split())), None)


def _best_family(instruments: Sequence[str], probabilities: Tensor) -> tuple[str | None, float]:
    totals: dict[str | None, float] = defaultdict(float, {None: 0})
    for name, probability in zip(instruments, probabilities.tolist(), strict=True):
        if family := family_of(name):
            totals[family] += probability
    return max(totals.items(), key=lambda item: item[1])
