"""Emissions of real vectors: a Gaussian, or a mixture of them, for each state."""

from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.arguments import as_count
from timbre_torch.inference.logspace import (
    accumulation_dtype,
    logsumexp,
    sample_categorical,
    softmax,
)
from timbre_torch.models.hmm import clustering, parameters
from timbre_torch.models.hmm.emissions.base import GaussianNoiseEmissions
from timbre_torch.models.hmm.emissions.covariance import Gaussians
from timbre_torch.models.hmm.parameters import MIN_MASS, ProbabilityTable, Statistics, no_autocast

__all__ = ["GaussianEmissions"]

_CHUNK_VALUES, _DEVICE_CHUNK_VALUES = 1 << 19, 1 << 26  # on the CPU, and elsewhere


class GaussianEmissions(GaussianNoiseEmissions):
    """A Gaussian, or a mixture of Gaussians, for each state.

    The parameters are `means` (num_states, num_components, num_features), `spread`, an
    unconstrained form of the `covariances`, and the components' `weight_logits`.

    Args:
        num_states, num_features: The number of states, and the size of an observation.
        num_components: How many Gaussians each state has.
        covariance: The kind, which gives `covariances` its shape. "diagonal": that of `means`.
            "full": that, and num_features again. "spherical": (num_states, num_components).
            "tied": (num_features, num_features), one matrix for all states and components.
        variance_floor: Once trained, no variance is under this share of its feature's in the data.
        seed: For the random means that the module starts with.

    >>> normal = GaussianEmissions(1, 1).set_parameters(means=torch.zeros(1))
    >>> round(normal(torch.zeros(1, 1, 1)).exp().item(), 4)  # 1 / sqrt(2 pi)
    0.3989

    Training by hand, as a `HiddenMarkovModel` does it:

    >>> frames = torch.tensor([[[1.0], [5.0]]])
    >>> normal.initialise(frames[0], states=torch.tensor([0, 0]))
    >>> normal.maximise(normal.statistics(frames, posteriors=torch.ones(1, 2, 1)))
    >>> round(normal.means.item(), 1), round(normal.covariances.item(), 1)
    (3.0, 4.0)
    >>> normal.num_free_parameters(), normal.sample(torch.tensor([0, 0, 0])).shape
    (2, torch.Size([3, 1]))
    """

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        num_components: int = 1,
        covariance: Literal["diagonal", "full", "spherical", "tied"] = "diagonal",
        variance_floor: float = 1e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.num_states = as_count("num_states", num_states)
        grid = self.num_states, as_count("num_components", num_components)
        shape = *grid, as_count("num_features", num_features)
        self.means = nn.Parameter(torch.randn(shape, generator=parameters.cpu_generator(seed)))
        self._add_covariances(covariance, variance_floor)
        self.weight_logits = nn.Parameter(torch.zeros(grid))

    @property
    def weights(self) -> Tensor:
        """The probability (num_states, num_components) of each component."""
        return self._mixture_table().log_probabilities().exp()

    @torch.no_grad()
    def set_parameters(
        self,
        *,
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Self:
        """Set those that are given. With one component, its dimension may be left out.

        Args:
            means: (num_states, num_components, num_features).
            covariances: Shaped like the property, and positive definite.
            weights: (num_states, num_components), each row summing to 1. Zeros stay zero.

        Returns:
            This module.
        """
        if means is not None:
            self.means.copy_(parameters.as_value("means", means, self.means))
        self._set_covariances(covariances)
        self._set_probabilities("weight_logits", "weights", weights)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: (batch, time, num_features).
            observed: Of the same shape or (batch, time). Features are marginalised where false.

        Returns:
            Log densities (batch, time, num_states).
        """
        frames, observed = self._as_vectors(observations, observed)
        with no_autocast(frames):
            gaussians = self._gaussians()
            parts = [self._log_joint(gaussians, *part) for part in self._chunks(frames, observed)]
        parts = [part[..., 0] if part.shape[2] == 1 else logsumexp(part, 2) for part in parts]
        scores = parts[0] if len(parts) == 1 else torch.cat(parts)
        return scores.view(*frames.shape[:-1], self.num_states)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Vectors (..., num_features).
        """
        gaussians, states = self._gaussians(), self._as_states(states)
        log_weights = self._mixture_table().log_probabilities()[states]
        indices = states * self.means.shape[1] + sample_categorical(log_weights, generator)
        means = gaussians.means[indices]
        return means + gaussians.colour(parameters.white_noise(means, generator), indices)

    @torch.no_grad()
    def initialise(
        self, frames: Tensor, states: Tensor, observed: Tensor | None = None, *, seed: int = 0
    ) -> None:
        """Start the parameters from data. k-means finds the components and the unknown states.

        Args:
            frames: (count, num_features).
            states: (count,), with -1 for the unknown.
            observed: (count, num_features) or (count,), false for missing values.
            seed: For k-means.
        """
        frames, states, observed = self._as_labelled_frames(frames, states, observed)
        frames = clustering.impute_mean(*self._as_vectors(frames, observed))
        sample = clustering.subsample_indices(len(frames), seed)
        frames, states = frames[sample], states[sample]
        points, size = clustering.standardise(frames), self.means.shape[1]
        if (states < 0).any():
            clusters = clustering.k_means(points, self.num_states, seed)
            states = clustering.fill_unknown_states(states, clusters, self.num_states)
        indices = states * size
        if size > 1:
            for state in states.unique().tolist():
                own = states == state
                components = self._mixture_table().possible()[state].nonzero()[:, 0]
                indices[own] += components[clustering.k_means(points[own], len(components), seed)]

        parameters.update(self.means, frames.mean(0).expand_as(self.means))
        covariance = self._initialise_covariances(frames)
        responsibilities = F.one_hot(indices, self.num_states * size).to(frames)
        mass, first, second = self._gaussians().moments(frames, None, responsibilities)
        # One pseudo-frame keeps a Gaussian with few real ones from collapsing onto them.
        moments = {"mass": mass + 1, "first": first, "second": second + covariance}
        self.maximise(moments | {"weights": responsibilities.sum(0) + 1})

    @torch.no_grad()
    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: (batch, time, num_features).
            posteriors: (batch, time, num_states), 0 in padding.
            observed: Of the same shape or (batch, time). Features are marginalised where false.

        Returns:
            Each Gaussian's expected count, and its moments about its present mean, by name.
        """
        observations, observed = self._as_vectors(observations, observed)
        posteriors = self._as_posteriors(posteriors, observations.shape[:-1])
        gaussians, wide, done = self._gaussians(), accumulation_dtype(self.means.device), 0
        sums: Statistics = {}
        for frames, mask in self._chunks(observations, observed):
            responsibilities = posteriors[done : done + len(frames)].to(frames)
            done += len(frames)
            if self.means.shape[1] > 1:
                within_state = softmax(self._log_joint(gaussians, frames, mask), 2)
                joint = (responsibilities[..., None] * within_state).flatten(1)
                responsibilities = joint.where(joint > 1e-18, 0)  # no denormals
            parts = responsibilities.sum(0), *gaussians.moments(frames, mask, responsibilities)
            for name, part in zip(("weights", "mass", "first", "second"), parts, strict=True):
                sums[name] = part.to(wide) + sums.get(name, 0)
        return sums

    @torch.no_grad()
    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the parameters in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        gaussians = self._gaussians()
        counts = parameters.read_statistic(statistics, "weights", self.weight_logits.flatten())
        second = parameters.read_statistic(statistics, "second", gaussians.unconstrained)
        occupancy = parameters.read_statistic(statistics, "mass", gaussians.means)
        mass = occupancy.clamp_min(MIN_MASS)
        shift = parameters.read_statistic(statistics, "first", gaussians.means) / mass
        covariances = second / gaussians.outer(mass, torch.ones_like(mass))
        if not self.floor.any():
            centres, share = gaussians.means + shift, mass / mass.sum(0)
            mean = (share * centres).sum(0)
            scatter = gaussians.diagonal(covariances) - shift.square() + (centres - mean).square()
            self._set_floor(gaussians, (share * scatter).sum(0), mean)
        if self.means.requires_grad:
            covariances = covariances - gaussians.outer(shift, shift)
        self._update_covariances(gaussians, covariances, occupancy)
        means = (gaussians.means + shift).view_as(self.means)
        parameters.update(self.means, means, occupancy.view_as(self.means) > MIN_MASS)
        self._mixture_table().update(counts.view_as(self.weight_logits))

    def num_free_parameters(self) -> int:
        """How many numbers training chooses, for `aic` and `bic`."""
        used = int(self._mixture_table().possible().sum())  # a component's weight may be set to 0
        means = used * self.means.shape[2] * self.means.requires_grad
        return means + self._num_free_covariances(used) + self._mixture_table().num_free()

    def _main_parameter(self) -> Tensor:
        return self.means

    def _num_components(self) -> int:
        return self.means.shape[1]

    def _cluster(self, frames: Tensor, observed: Tensor | None, seed: int) -> Tensor:
        """Unlike `initialise`, give most weight to the features that are multimodal."""
        points = self._cluster_features(frames, observed)
        return clustering.feature_weighted_k_means(points, self.num_states, seed)

    def _assign_to_gaussians(
        self, frames: Tensor, states: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        gaussians, chunks = self._gaussians(), self._chunks(frames, observed)
        best = [self._log_joint(gaussians, *chunk).argmax(2) for chunk in chunks]
        components = torch.cat(best).gather(1, states.reshape(-1, 1).clamp_min(0)).view_as(states)
        present = torch.ones_like(frames, dtype=torch.bool) if observed is None else observed
        return frames, present, states * self.means.shape[1] + components

    def _mixture_table(self) -> ProbabilityTable:
        return self._table("weight_logits")

    def _log_joint(self, gaussians: Gaussians, frames: Tensor, observed: Tensor | None) -> Tensor:
        """The log probability (frames, states, components) of frame and component."""
        density = gaussians.log_density(frames, observed).unflatten(1, self.weight_logits.shape)
        is_mixture = density.shape[2] > 1
        return density + self._mixture_table().log_probabilities() if is_mixture else density

    def _chunks(
        self, observations: Tensor, observed: Tensor | None
    ) -> list[tuple[Tensor, Tensor | None]]:
        """Frames and their masks, so few at a time that the work on them stays in the cache."""
        frames = observations.flatten(0, -2)
        observed = None if observed is None else observed.flatten(0, -2)
        values = self.weight_logits.numel() + frames.shape[1]
        if self.covariance in ("full", "tied"):
            values = self.means.numel() * (1 if observed is None else frames.shape[1])
        size = max(64, (_CHUNK_VALUES if frames.is_cpu else _DEVICE_CHUNK_VALUES) // values)
        if torch.compiler.is_compiling() or len(frames) <= size:  # a graph takes any length whole
            return [(frames, observed)]
        if observed is None:
            return [(part, None) for part in frames.split(size)]
        return list(zip(frames.split(size), observed.split(size), strict=True))
