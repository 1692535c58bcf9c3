"""Which notes belong to one player, by an HMM whose states are the instruments."""

import torch
from torch import Tensor

from timbre_torch.inference import hmm_viterbi
from timbre_torch.pipelines.identification.hearing import Heard
from timbre_torch.pipelines.identification.verdict import LEAST_LOG_PROBABILITY

__all__: list[str] = []

# In nats. Neighbouring notes err alike, as in one register, so a change must be well proved.
_CHANGE_COST = 9.0
_MOST_NONE_ODDS = 4.0


def players(notes: Heard) -> Tensor:
    """The Viterbi state (notes,) of each note: an instrument, or last, no instrument at all."""
    scores = notes.log_probabilities.clamp_min(LEAST_LOG_PROBABILITY)
    none_odds = notes.none_probability.logit().clamp(LEAST_LOG_PROBABILITY, _MOST_NONE_ODDS)
    # Syllables are short and doubtful, so their weights would let no speech stand out.
    none_odds = none_odds.where(none_odds < 0, none_odds / notes.weight.to(scores))
    scores = torch.cat([scores, (scores.amax(1) + none_odds)[:, None]], 1)
    log_emissions = notes.weight.to(scores)[:, None] * scores
    log_transition = (_CHANGE_COST * (torch.eye(scores.shape[1]) - 1)).log_softmax(1)
    log_initial = torch.zeros(scores.shape[1]).log_softmax(0)
    return hmm_viterbi(log_initial, log_transition, log_emissions[None]).path[0]
