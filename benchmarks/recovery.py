"""How often `fit` finds a known HMM by default: python -m benchmarks.recovery [EMISSIONS...].

The seed varies the model, the data and the start. A fit has recovered the model if it finds the
data as likely as that model does, less `MARGIN`: with two states merged it falls far short.
"""

import itertools
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from timbre_torch import models

SEEDS, SEQUENCES, FRAMES = 20, 20, 150
MARGIN = 0.002  # nats a frame
STATES = 2, 3, 4, 5
CHAINS = "sticky", "cyclic", "random"

Pair = tuple[Any, Any]
"""The true emissions, and untrained ones of the same shape."""


def transitions(chain: str, states: int) -> Tensor:
    """Staying, going round (which two states do by alternating), or moving at random."""
    if chain == "random":
        favoured = torch.distributions.Dirichlet(torch.full((states,), 0.7)).sample((states,))
        return 0.7 * favoured + 0.3 / states
    likely = torch.eye(states).roll(1 if chain == "cyclic" else 0, 1)
    return 0.9 * likely + 0.1 / states


def separated_points(count: int, features: int, distance: float) -> Tensor:
    """Random points (count, features), of which the nearest two are at this `distance`."""
    options = torch.randn(50, count, features)
    nearest = torch.stack([torch.pdist(points).min() for points in options])
    return options[nearest.argmax()] * distance / nearest.max()


def categorical(states: int, symbols_a_state: int = 3, own: float = 0.9) -> Pair:
    """A state gives its `own` share to its own symbols, and the rest to those of the others."""
    symbols = states * symbols_a_state
    owned = torch.randperm(symbols) % states == torch.arange(states)[:, None]
    weights = 0.5 + torch.rand(states, symbols)
    parts = [weights * mask / (weights * mask).sum(1, keepdim=True) for mask in (owned, ~owned)]
    truth, untrained = (models.CategoricalEmissions(states, symbols) for _ in range(2))
    return truth.set_parameters(probabilities=own * parts[0] + (1 - own) * parts[1]), untrained


def gaussian(states: int, covariance: Any, components: int = 1, distance: float = 5.0) -> Pair:
    """The components of a mixture lie anywhere among those of the other states."""
    shape: Any = {"covariance": covariance, "num_components": components}
    truth, untrained = (models.GaussianEmissions(states, 3, **shape) for _ in range(2))
    truth.spread.data.normal_(0, 0.3)
    means = separated_points(states * components, 3, distance).view_as(truth.means)
    return truth.set_parameters(means=means), untrained


def poisson(states: int) -> Pair:
    roots = separated_points(states, 3, 2.0)  # the root of a count has a deviation of about a half
    truth, untrained = (models.PoissonEmissions(states, 3) for _ in range(2))
    return truth.set_parameters(rates=(roots - roots.amin(0) + 0.7).square()), untrained


def bernoulli(states: int) -> Pair:
    patterns = (torch.rand(200, states, 10) < 0.5).float()
    nearest = torch.stack([torch.pdist(pattern, 1).min() for pattern in patterns])
    truth, untrained = (models.BernoulliEmissions(states, 10) for _ in range(2))
    return truth.set_parameters(probabilities=0.1 + 0.8 * patterns[nearest.argmax()]), untrained


def autoregressive(states: int) -> Pair:
    """Each state turns the plane by its own angle, so that all have the same mean and spread."""
    angles = 2 * torch.pi * (torch.randperm(states) + torch.rand(())) / states
    turns = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], 1)
    truth, untrained = (models.AutoregressiveEmissions(states, 2) for _ in range(2))
    truth.set_parameters(coefficients=0.95 * turns.view(-1, 2, 2), biases=torch.zeros(states, 2))
    return truth, untrained


EMISSIONS: dict[str, Callable[[int], Pair]] = {
    "categorical": categorical,
    "categorical-overlapping": partial(categorical, symbols_a_state=1),
    "diagonal": partial(gaussian, covariance="diagonal"),
    "diagonal-overlapping": partial(gaussian, covariance="diagonal", distance=2.5),
    "full": partial(gaussian, covariance="full"),
    "spherical": partial(gaussian, covariance="spherical"),
    "tied": partial(gaussian, covariance="tied"),
    "mixture": partial(gaussian, covariance="diagonal", components=2),
    "poisson": poisson,
    "bernoulli": bernoulli,
    "autoregressive": autoregressive,
}


def shortfall(emissions: str, chain: str, states: int, seed: int) -> float:
    """By how many nats a frame the fit explains the data worse than the true model does."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        known, untrained = EMISSIONS[emissions](states)
        truth = models.HiddenMarkovModel(known)
        truth.set_parameters(transition=transitions(chain, states))
        frames, _ = truth.sample(SEQUENCES, FRAMES)
    hmm = models.HiddenMarkovModel(untrained)
    hmm.fit(frames, seed=seed)
    with torch.no_grad():
        return float(hmm.loss(frames) - truth.loss(frames))


def failed_fits(emissions: str, chain: str) -> list[tuple[int, int]]:
    """The number of states and the seed of each fit that fell short."""
    fits = zip(itertools.cycle(STATES), range(SEEDS))
    return [(size, seed) for size, seed in fits if shortfall(emissions, chain, size, seed) > MARGIN]


def main(names: list[str]) -> None:
    print(f"Recovered of {SEEDS} seeds, which go through {STATES} states in turn\n")
    print(f"| emissions | {' | '.join(CHAINS)} | seconds a fit |\n|---|---|---|---|---|")
    for name in names or EMISSIONS:
        cells, begun = [], time.process_time()
        for chain in CHAINS:
            failed = failed_fits(name, chain)
            cells.append(f"{SEEDS - len(failed)}" + (f" (states, seed: {failed})" * bool(failed)))
        seconds = (time.process_time() - begun) / (SEEDS * len(CHAINS))
        print(f"| {name} | {' | '.join(cells)} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
