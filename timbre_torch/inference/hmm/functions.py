"""Likelihoods, posteriors and paths of hidden Markov models.

All functions take the arguments of `hmm_log_likelihood`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_count
from timbre_torch.inference.hmm import passes, plain
from timbre_torch.inference.hmm.chain import Chain, as_chain
from timbre_torch.inference.operators import needs_gradient

__all__ = [
    "Paths",
    "hmm_best_paths",
    "hmm_filter",
    "hmm_log_likelihood",
    "hmm_posteriors",
    "hmm_sample_paths",
    "hmm_transition_counts",
    "hmm_viterbi",
]


class Paths(NamedTuple):
    """State sequences and their log scores.

    Attributes:
        path: (..., time) states; -1 in padding, and throughout where there is no path.
        score: (...), the joint log probability of path and frames; -inf where there is no path.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> path, score = hmm_viterbi(stay[0], stay, torch.zeros(2, 3, 2), lengths=[3, 2])
    >>> path.tolist(), score.exp()
    ([[0, 0, 0], [0, 0, -1]], tensor([0.7290, 0.8100]))
    """

    path: Tensor
    score: Tensor


def hmm_log_likelihood(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    log_final: ArrayLike | None = None,
) -> Tensor:
    """Sum the probabilities of all paths, by the forward algorithm.

    Scores need not be normalised. Batch dimensions may be any number, and broadcast: emissions
    (models, batch, time, states) with `log_initial` (models, 1, states) and `log_transition`
    (models, 1, states, states) score every sequence under every model.

    Args:
        log_initial: (states,) or (batch, states).
        log_transition: (states, states) from row to column, or (batch, states, states), or for
            each step (batch or 1, time - 1, states, states).
        log_emissions: (batch, time, states). Padding may hold anything.
        lengths: (batch,) frames, from 1 to `time`.
        log_final: (states,) or (batch, states): the weight of ending in each state.

    Returns:
        The log-likelihood (batch,) in nats; -inf where there is no path.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_log_likelihood(stay[0], stay, torch.full((1, 3, 2), 0.5).log()).exp()
    tensor([0.1250])
    """
    scores = [log_initial, log_transition, log_emissions, log_final]
    if found := passes.fast_path(scores, lengths, best=False):
        return found[0]
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, log_final)
    return passes.log_likelihood(chain).view(batch)


def hmm_filter(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
) -> Tensor:
    """Infer each frame's state from the frames so far.

    Args:
        log_initial, log_transition, log_emissions, lengths: As for `hmm_log_likelihood`.

    Returns:
        Probabilities (batch, time, states); 0 in padding.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_filter(stay[0], stay, torch.zeros(1, 2, 2))
    tensor([[[0.9000, 0.1000],
             [0.8200, 0.1800]]])
    """
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, None)
    return _unflatten(plain.filter_posteriors(chain, passes.predict(chain)[1]), batch)


def hmm_posteriors(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    log_final: ArrayLike | None = None,
) -> Tensor:
    """Infer each frame's state from all frames, by the forward-backward algorithm.

    Args:
        log_initial, log_transition, log_emissions, lengths, log_final: As for
            `hmm_log_likelihood`.

    Returns:
        Probabilities (batch, time, states); 0 in padding, and in a sequence that has no path.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> ends_in_1 = torch.tensor([[[1.0, 1.0], [0.0, 1.0]]]).log()
    >>> hmm_posteriors(stay[0], stay, ends_in_1)[0, 0]
    tensor([0.5000, 0.5000])
    """
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, log_final)
    return _unflatten(passes.expectations(chain, count=False)[0], batch)


def hmm_transition_counts(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    log_final: ArrayLike | None = None,
) -> Tensor:
    """Count the moves between states that each sequence is expected to make.

    Args:
        log_initial, log_transition, log_emissions, lengths, log_final: As for
            `hmm_log_likelihood`.

    Returns:
        The counts (batch, states, states) from row to column, which sum to the length less one.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_transition_counts(stay[0], stay, torch.zeros(1, 2, 2))
    tensor([[[0.8100, 0.0900],
             [0.0100, 0.0900]]])
    """
    scores = log_initial, log_transition, log_emissions
    chain, batch = as_chain(*scores, lengths, log_final, apart=True)
    return _unflatten(passes.expectations(chain, count=True)[1].sum(1, keepdim=True), batch)


def hmm_viterbi(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    log_final: ArrayLike | None = None,
) -> Paths:
    """Find the best path. Ties go to the lower state.

    Args:
        log_initial, log_transition, log_emissions, lengths, log_final: As for
            `hmm_log_likelihood`.

    Returns:
        The `path` (batch, time) and its `score` (batch,), whose gradient holds the path fixed.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_viterbi(stay[0], stay, torch.tensor([[[0.0, -9], [-9, 0], [0, 0]]])).path
    tensor([[0, 1, 1]])
    """
    scores = [log_initial, log_transition, log_emissions, log_final]
    if found := passes.fast_path(scores, lengths, best=True):
        return Paths(path=found[1], score=found[0])
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, log_final)
    with torch.no_grad():
        score, path = passes.viterbi(list(chain))
    if needs_gradient(*chain):
        score = plain.path_scores(chain, path[:, :, None])[..., 0].where(~score.isnan(), score)
    return Paths(_unflatten(path, batch), score.view(batch))


def hmm_best_paths(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    num_paths: int,
    log_final: ArrayLike | None = None,
) -> Paths:
    """Find the best few paths, by list Viterbi.

    Args:
        log_initial, log_transition, log_emissions, lengths, log_final: As for
            `hmm_log_likelihood`.
        num_paths: How many. Those that do not exist score -inf.

    Returns:
        The `path` (batch, num_paths, time) and `score` (batch, num_paths), the best first.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_best_paths(stay[0], stay, torch.tensor([[[0.0, -1], [0, 0]]]), num_paths=2).path
    tensor([[[0, 0],
             [0, 1]]])
    """
    num_paths = as_count("num_paths", num_paths)
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, log_final)
    with torch.no_grad():
        best, _ = passes.forward(list(chain), True, False)
        path = plain.best_paths(chain, num_paths)
    return _score_paths(chain, path, best, batch)


def hmm_sample_paths(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    lengths: ArrayLike | None = None,
    *,
    num_paths: int = 1,
    log_final: ArrayLike | None = None,
    generator: torch.Generator | None = None,
) -> Paths:
    """Draw paths from the posterior, by forward filtering and backward sampling.

    Args:
        log_initial, log_transition, log_emissions, lengths, log_final: As for
            `hmm_log_likelihood`.
        num_paths: How many for each sequence.
        generator: The source of randomness, on any device.

    Returns:
        The `path` (batch, num_paths, time) and `score` (batch, num_paths).

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> hmm_sample_paths(stay[0], stay, torch.zeros(1, 5, 2), num_paths=3).path.shape
    torch.Size([1, 3, 5])
    """
    num_paths = as_count("num_paths", num_paths)
    chain, batch = as_chain(log_initial, log_transition, log_emissions, lengths, log_final)
    with torch.no_grad():
        total, predicted = passes.predict(chain)
        path = plain.sample(chain, predicted, num_paths, generator)
    return _score_paths(chain, path, total, batch)


def _score_paths(chain: Chain, path: Tensor, total: Tensor, batch: tuple[int, ...]) -> Paths:
    score = plain.path_scores(chain, path).where(~total.isnan()[..., None], torch.nan)
    return Paths(_unflatten(path, batch), _unflatten(score, batch))


def _unflatten(values: Tensor, batch: tuple[int, ...]) -> Tensor:
    return values.reshape((*batch, *values.shape[2:]))
