"""Emissions of real vectors: a Gaussian, or a mixture of them, for each state."""

from collections.abc import Iterator
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.errors import require, require_choice
from timbre_torch.inference.logspace import draw, logsumexp, softmax, widest
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm import parameters
from timbre_torch.models.hmm.covariance import Diagonal, Full
from timbre_torch.models.hmm.parameters import Statistics

__all__ = ["GaussianEmissions"]

_FAMILIES: dict[str, type[Diagonal] | type[Full]] = {"diagonal": Diagonal, "full": Full}
_CHUNK_VALUES, _DEVICE_CHUNK_VALUES = 1 << 19, 1 << 26
_MIN_MASS = 1e-6  # frames; a Gaussian with fewer keeps its parameters
_START_FRAMES = 10_000


class GaussianEmissions(nn.Module):
    """A Gaussian, or a mixture of Gaussians, for each state.

    The parameters are `means` (num_states, num_components, num_features), `spread`, an
    unconstrained form of the `covariances`, and the components' `weight_logits`.

    Args:
        num_states, num_features: The number of states, and the size of an observation.
        num_components: How many Gaussians each state has.
        covariance: "diagonal" or "full".
        variance_floor: Once trained, no variance is under this share of its feature's in the data.
        seed: For the random means that the module starts with.

    >>> normal = GaussianEmissions(1, 1).set_parameters(means=torch.zeros(1))
    >>> round(normal(torch.zeros(1, 1, 1)).exp().item(), 4)  # 1 / sqrt(2 pi)
    0.3989
    """

    frame_wise = True
    floor: Tensor

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        num_components: int = 1,
        covariance: Literal["diagonal", "full"] = "diagonal",
        variance_floor: float = 1e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        parameters.require_counts(
            num_states=num_states, num_features=num_features, num_components=num_components
        )
        require_choice("covariance", covariance, _FAMILIES)
        require(variance_floor > 0, f"variance_floor must be positive, not {variance_floor}")
        self.num_states, self.covariance = num_states, covariance
        self.variance_floor = variance_floor
        shape = num_states, num_components, num_features
        self.means = nn.Parameter(torch.randn(shape, generator=torch.Generator().manual_seed(seed)))
        spread_shape = (*shape, num_features) if covariance == "full" else shape
        self.spread = nn.Parameter(torch.zeros(spread_shape))
        self.weight_logits = nn.Parameter(torch.zeros(shape[:2]))
        self.register_buffer("floor", torch.zeros(num_features))

    @property
    def covariances(self) -> Tensor:
        """The covariances (num_states, num_components, num_features[, num_features if full])."""
        return self._family().covariances().view_as(self.spread)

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
            weights: (num_states, num_components), each row summing to 1.

        Returns:
            This module.
        """
        if means is not None:
            self.means.copy_(parameters.given("means", means, self.means))
        if covariances is not None:
            values = parameters.given("covariances", covariances, self.spread)
            spread = _FAMILIES[self.covariance].spread(values)
            require(spread.isfinite().all(), "covariances must be positive definite")
            self.spread.copy_(spread)
            self.floor.zero_()
        parameters.set_probabilities("weights", self.weight_logits, weights)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state.

        Args:
            observations: (batch, time, num_features).
            observed: Of the same shape or (batch, time). Features are marginalised where false.

        Returns:
            Log densities (batch, time, num_states).
        """
        family = self._family()
        kind = "cpu" if observations.is_meta else observations.device.type
        with torch.autocast(kind, enabled=False):
            parts = [self._joint(family, *part) for part in self._chunks(observations, observed)]
        parts = [part[..., 0] if part.shape[2] == 1 else logsumexp(part, 2) for part in parts]
        return torch.cat(parts).view(*observations.shape[:-1], self.num_states)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation from each of some states.

        Args:
            states: (...) numbers of states.
            generator: The source of randomness, on any device.

        Returns:
            Vectors (..., num_features).
        """
        family, states = self._family(), states.to(self.means.device)
        which = states * self.means.shape[1] + draw(self.weight_logits[states], generator)
        means = family.means[which]
        device = means.device if generator is None else generator.device
        noise = torch.randn(means.shape, generator=generator, device=device, dtype=means.dtype)
        return means + family.colour(noise.to(means), which)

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
        self._check(frames, observed)
        frames, states = frames.to(self.means), states.to(self.means.device)
        if observed is not None:
            observed = observed.view(len(frames), -1).to(frames.device)
            average = frames.where(observed, torch.nan).nanmean(0).nan_to_num()
            frames = frames.where(observed, average)
        require(frames.isfinite().all(), "the observations hold NaN or infinite values")
        order = torch.randperm(len(frames), generator=torch.Generator().manual_seed(seed))
        frames, states = (part[order[:_START_FRAMES]] for part in (frames, states))
        variance, mean = torch.var_mean(frames, 0, correction=0)
        variance = _usable(variance, mean)
        points, size = (frames - mean) / variance.sqrt(), self.means.shape[1]
        if (states < 0).any():
            clusters = _cluster(points, self.num_states, seed)
            states = states.where(states >= 0, _renumber(clusters, states, self.num_states))
        which = states * size
        if size > 1:
            for state in states.unique().tolist():
                which[states == state] += _cluster(points[states == state], size, seed)

        family = _FAMILIES[self.covariance]
        pooled = variance.diag_embed() if family is Full else variance
        parameters.update(self.means, mean.expand_as(self.means))
        parameters.update(self.spread, family.spread(pooled).expand_as(self.spread))
        if self.spread.requires_grad:
            self.floor.copy_(self.variance_floor * variance)
        shares = F.one_hot(which, self.num_states * size).to(frames)
        mass, first, second = self._family().moments(frames, None, shares)
        # One imagined frame keeps a Gaussian with few real ones from collapsing onto them.
        moments = {"mass": mass + 1, "first": first, "second": second + pooled}
        self.maximise(moments | {"weights": shares.sum(0) + 1})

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
        family, wide, done = self._family(), widest(self.means.device), 0
        sums: Statistics = {}
        for frames, mask in self._chunks(observations, observed):
            shares = posteriors.flatten(0, -2)[done : done + len(frames)].to(frames)
            done += len(frames)
            if self.means.shape[1] > 1:
                shares = shares[..., None] * softmax(self._joint(family, frames, mask), 2)
                shares = shares.flatten(1).where(shares.flatten(1) > 1e-18, 0)  # no denormals
            parts = shares.sum(0), *family.moments(frames, mask, shares)
            for name, part in zip(("weights", "mass", "first", "second"), parts, strict=True):
                sums[name] = part.to(wide) + sums.get(name, 0)
        return sums

    @torch.no_grad()
    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the parameters in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        family = self._family()
        seen = statistics["mass"] > _MIN_MASS
        mass = statistics["mass"].clamp_min(_MIN_MASS)
        shift = statistics["first"] / mass
        covariances = statistics["second"] / family.outer(mass, torch.ones_like(mass))
        if not self.floor.any():  # the parameters were given, so they must stay possible
            centres, share = family.means + shift, mass / mass.sum(0)
            mean = (share * centres).sum(0)
            scatter = family.diagonal(covariances) - shift.square() + (centres - mean).square()
            floor = self.variance_floor * _usable((share * scatter).sum(0), mean)
            self.floor.copy_(floor.minimum(family.least_variances()))
        if self.means.requires_grad:
            covariances = covariances - family.outer(shift, shift)
        spread = family.spread(family.floored(covariances, self.floor.to(covariances)))
        seen = seen.view_as(self.means)
        parameters.update(self.means, (family.means + shift).view_as(self.means), seen)
        parameters.update(self.spread, spread.view_as(self.spread), seen)
        weights = statistics["weights"].view_as(self.weight_logits)
        parameters.update_logits(self.weight_logits, weights)

    def _family(self) -> Diagonal | Full:
        flat = self.means.flatten(0, 1), self.spread.flatten(0, 1)
        return _FAMILIES[self.covariance](*flat, self.floor)

    def _joint(self, family: Diagonal | Full, frames: Tensor, observed: Tensor | None) -> Tensor:
        """The log probability (frames, states, components) of frame and component."""
        density = family.log_density(frames, observed).unflatten(1, self.weight_logits.shape)
        return density if density.shape[2] == 1 else density + self.weight_logits.log_softmax(1)

    def _check(self, observations: Tensor, observed: Tensor | None) -> None:
        shape, dtype, size = tuple(observations.shape), observations.dtype, self.means.shape[2]
        fits = len(shape) > 1 and shape[-1] == size and observations.is_floating_point()
        require(fits, f"observations must be floats (batch, time, {size}), not {dtype} {shape}")
        mask_fits = observed is None or observed.shape in (shape, shape[:-1])
        require(mask_fits, f"observed must be {shape} or {shape[:-1]}")

    def _chunks(
        self, observations: Tensor, observed: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Frames and their masks, so few at a time that the work on them stays in the cache."""
        self._check(observations, observed)
        frames = observations.flatten(0, -2).to(self.means.dtype)
        values = self.weight_logits.numel() + frames.shape[1]
        if self.covariance == "full":
            values = self.means.numel() if observed is None else self.spread.numel()
        size = max(64, (_CHUNK_VALUES if frames.is_cpu else _DEVICE_CHUNK_VALUES) // values)
        if observed is None:
            return ((part, None) for part in frames.split(size))
        observed = observed.reshape(len(frames), -1).to(frames.device).expand_as(frames)
        return zip(frames.where(observed, 0).split(size), observed.split(size), strict=True)


def _usable(variance: Tensor, mean: Tensor) -> Tensor:
    """The variance, or 1 for a feature that is constant but for rounding."""
    return variance.where(variance > (1e-6 * mean).square() + 1e-30, 1)


def _cluster(points: Tensor, count: int, seed: int) -> Tensor:
    codebook = Codebook(count, points.shape[1]).to(points)
    return codebook.fit(points, num_starts=3, max_iterations=10, seed=seed)(points)


def _renumber(clusters: Tensor, states: Tensor, count: int) -> Tensor:
    """Give each cluster the state that it shares most labelled frames with, each state once."""
    known = states >= 0
    if not known.any():
        return clusters
    overlap = (clusters[known] * count + states[known]).bincount(minlength=count**2).view(count, -1)
    numbers = torch.arange(count, device=states.device)
    for _ in range(count):
        cluster, state = divmod(int(overlap.argmax()), count)
        numbers[cluster], overlap[cluster], overlap[:, state] = state, -1, -1
    return numbers[clusters]
