"""Emissions in which each state predicts a frame from those before it."""

import math
from typing import Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.arguments import as_count, shape_error
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.hmm import clustering, parameters
from timbre_torch.models.hmm.emissions.base import GaussianNoiseEmissions
from timbre_torch.models.hmm.parameters import MIN_MASS, Statistics, no_autocast

__all__ = ["AutoregressiveEmissions"]


class AutoregressiveEmissions(GaussianNoiseEmissions):
    """A linear prediction for each state: x[t] = bias + Σ A[k] x[t - 1 - k] + Gaussian noise.

    The parameters are `coefficients` A (num_states, order, num_features, num_features), `biases`
    (num_states, num_features) and `spread`, an unconstrained form of the noise's `covariances`.

    A frame is scored only if it and the `order` frames before it are wholly observed. So the
    likelihood is conditional on the first `order` frames of a sequence, and on those after a gap.

    Args:
        num_states, num_features: The number of states, and the size of an observation.
        order: How many earlier frames a prediction uses.
        covariance: As for `GaussianEmissions`, with no dimension for components.
        variance_floor: Once trained, no variance is under this share of its feature's in the data.
        seed: For the random biases that the module starts with.

    >>> walk = AutoregressiveEmissions(1, 1).set_parameters(coefficients=[1.0], biases=[0.0])
    >>> walk(torch.tensor([[[7.0], [7.0]]])).exp().flatten().detach()  # 1 / sqrt(2 pi)
    tensor([1.0000, 0.3989])

    Training by hand, as a `HiddenMarkovModel` does it, on a signal that halves in each frame:

    >>> frames = 0.5 ** torch.arange(8.0).view(1, 8, 1)
    >>> walk.initialise(frames[0], states=torch.zeros(8, dtype=torch.long))
    >>> walk.maximise(walk.statistics(frames, posteriors=torch.ones(1, 8, 1)))
    >>> round(walk.coefficients.item(), 2), walk.num_free_parameters()
    (0.5, 3)
    >>> walk.sample(torch.tensor([[0, 0, 0]])).shape
    torch.Size([1, 3, 1])
    """

    frame_wise = False
    _pseudocount = 0.0

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        order: int = 1,
        covariance: Literal["diagonal", "full", "spherical", "tied"] = "diagonal",
        variance_floor: float = 1e-6,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.num_states, self.order = as_count("num_states", num_states), as_count("order", order)
        size = as_count("num_features", num_features)
        self.coefficients = nn.Parameter(torch.zeros(self.num_states, self.order, size, size))
        biases = torch.randn(self.num_states, size, generator=parameters.cpu_generator(seed))
        self.biases = nn.Parameter(biases)
        self._add_covariances(covariance, variance_floor)

    @torch.no_grad()
    def set_parameters(
        self,
        *,
        coefficients: Tensor | None = None,
        biases: Tensor | None = None,
        covariances: Tensor | None = None,
    ) -> Self:
        """Set those that are given. Dimensions of one may be left out.

        Args:
            coefficients: (num_states, order, num_features, num_features), the latest frame's first.
            biases: (num_states, num_features).
            covariances: Shaped like the property, and positive definite.

        Returns:
            This module.
        """
        for name, value in (("coefficients", coefficients), ("biases", biases)):
            if value is not None:
                getattr(self, name).copy_(parameters.as_value(name, value, getattr(self, name)))
        self._set_covariances(covariances)
        return self

    def forward(self, observations: Tensor, observed: Tensor | None = None) -> Tensor:
        """Score each frame under each state, given the frames before it.

        Args:
            observations: (batch, time, num_features).
            observed: Of the same shape or (batch, time), false for missing values.

        Returns:
            Log densities (batch, time, num_states); 0 for a frame that is not scored.
        """
        frames, regressors, scored = self._regression(observations, observed)
        with no_autocast(frames):
            gaussians = self._gaussians()
            predictions = regressors @ self._weights().flatten(0, 1).T
            predictions = predictions.unflatten(-1, self.biases.shape)
            distance = gaussians.whiten(frames[..., None, :] - predictions).square().sum(-1)
        constant = (gaussians.log_variances + math.log(2 * math.pi)).sum(1)
        return (-(distance + constant) / 2).where(scored[..., None], 0)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw sequences along paths of states. The frames before the first are zeros.

        Args:
            states: (..., time) numbers of states.
            generator: The source of randomness, on any device; by default torch's global one.

        Returns:
            Vectors (..., time, num_features).
        """
        states = self._as_states(states)
        if not states.ndim:
            raise shape_error("states", states, "(..., time)")
        frames = parameters.at_least_float32(self.biases)[states]
        frames += self._gaussians().colour(parameters.white_noise(frames, generator), states)
        for t in range(1, states.shape[-1]):
            past = frames[..., max(0, t - self.order) : t, :].flip(-2)
            coefficients = self.coefficients[states[..., t], : past.shape[-2]].to(past)
            frames[..., t, :] += (coefficients @ past[..., None]).sum((-3, -1))
        return frames

    @torch.no_grad()
    def initialise(
        self, frames: Tensor, states: Tensor, observed: Tensor | None = None, *, seed: int = 0
    ) -> None:
        """Start the parameters from data. A mixture of regressions finds the unknown states.

        Args:
            frames: (count, num_features), in the order of time.
            states: (count,), with -1 for the unknown.
            observed: (count, num_features) or (count,), false for missing values.
            seed: For that mixture, and for the noise that sets the states apart.
        """
        frames, states, observed = self._as_labelled_frames(frames, states, observed)
        values = clustering.impute_mean(*self._as_vectors(frames, observed))
        parameters.update(self.coefficients, torch.zeros_like(self.coefficients))
        parameters.update(self.biases, values.mean(0).expand_as(self.biases))
        self._initialise_covariances(values)
        if self._regression(frames, observed)[2].any():
            super().initialise(frames, states, observed, seed=seed)

    @torch.no_grad()
    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch.

        Args:
            observations: (batch, time, num_features).
            posteriors: (batch, time, num_states), 0 in padding.
            observed: Of the same shape or (batch, time), false for missing values.

        Returns:
            Under "products", each state's weighted sum of v vᵀ. v is the earlier frames, a 1 and
            the frame.
        """
        frames, regressors, scored = self._regression(observations, observed)
        wide = accumulation_dtype(frames.device)
        rows = torch.cat([regressors, frames], -1).flatten(0, -2).to(wide)
        posteriors = self._as_posteriors(posteriors, scored.shape).to(rows) * scored.reshape(-1, 1)
        return {"products": torch.stack([(rows.T * own) @ rows for own in posteriors.T])}

    @torch.no_grad()
    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, a weighted least-squares fit, which changes the parameters in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        size, gaussians = len(self.floor), self._gaussians()
        bias = self.order * size  # the index of the 1 in v
        shape = self.num_states, bias + 1 + size, bias + 1 + size
        products = parameters.read_statistic(statistics, "products", self.biases.new_empty(shape))
        gram, cross = products[:, : bias + 1, : bias + 1], products[:, : bias + 1, bias + 1 :]
        mass = products[:, bias, bias]
        wanted = f"{self.order + 1} frames in a row that are wholly observed"
        require(mass.sum() != 0, f"autoregression of order {self.order} needs {wanted}")
        if not self.floor.any():
            total = products.sum(0) / mass.sum()
            mean = total[bias, -size:]
            self._set_floor(gaussians, total.diagonal()[-size:] - mean.square(), mean)

        # Solving for the change leaves frozen weights, and those that the data say nothing of.
        weights = self._weights().to(products).mT
        free = torch.full_like(gram[0, 0], self.coefficients.requires_grad)
        free[bias] = self.biases.requires_grad
        gradient = (cross - gram @ weights) * free[:, None]
        weights = weights + clustering.solve_normal_equations(gram * free.outer(free), gradient)
        coefficients = weights[:, :bias].unflatten(1, (self.order, size)).mT
        parameters.update(self.coefficients, coefficients, mass > MIN_MASS)
        parameters.update(self.biases, weights[:, bias], mass > MIN_MASS)

        identity = torch.ones_like(self.biases).diag_embed()
        to_residual = torch.cat([-self._weights(), identity], 2).to(products)
        scatter = to_residual @ products @ to_residual.mT / mass.clamp_min(MIN_MASS)[:, None, None]
        covariances = gaussians.from_matrix(scatter)
        self._update_covariances(gaussians, covariances, mass[:, None].expand_as(self.biases))

    def num_free_parameters(self) -> int:
        """How many numbers training chooses, for `aic` and `bic`."""
        linear = sum(x.numel() for x in (self.coefficients, self.biases) if x.requires_grad)
        return linear + self._num_free_covariances(self.num_states)

    def _main_parameter(self) -> Tensor:
        return self.biases

    def _weights(self) -> Tensor:
        """The weights (num_states, num_features, regressors) of each prediction."""
        parts = self.coefficients.transpose(1, 2).flatten(2), self.biases[..., None]
        return parameters.at_least_float32(torch.cat(parts, 2))

    def _assign_to_gaussians(
        self, frames: Tensor, states: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        _, regressors, scored = self._regression(frames, observed)
        residuals = frames.clone()
        for state, weights in enumerate(self._weights()):
            residuals[states == state] -= regressors[states == state] @ weights.T
        return residuals, torch.ones_like(residuals, dtype=torch.bool), states.where(scored, -1)

    def _regression(
        self, observations: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The frames; their regressors, the earlier frames and a 1; and which are scored."""
        frames, observed = self._as_vectors(observations, observed)
        ones = torch.ones_like(frames[..., :1])
        whole = ones if observed is None else observed.all(-1, keepdim=True).to(frames)
        scored = torch.cat([whole, self._lagged(whole)], -1).amin(-1) > 0
        return frames, torch.cat([self._lagged(frames), ones], -1), scored

    def _lagged(self, frames: Tensor) -> Tensor:
        """The `order` frames before each (..., time, order * features), and zeros before all."""
        time, padded = frames.shape[-2], F.pad(frames, (0, 0, self.order, 0))
        return torch.cat([padded.narrow(-2, at, time) for at in reversed(range(self.order))], -1)

    def _cluster_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        """Each frame, and its residual under one predictor for all states."""
        values = super()._cluster_features(frames, observed)
        past = self._lagged(values)
        weights = clustering.solve_normal_equations(past.T @ past, past.T @ values)
        return torch.cat([values, clustering.standardise(values - past @ weights)], 1)

    def _cluster(self, frames: Tensor, observed: Tensor | None, seed: int) -> Tensor:
        values, residuals = self._cluster_features(frames, observed).chunk(2, 1)
        # Regress the residuals, in which what the states share does not hide how they differ.
        inputs = F.pad(self._lagged(values), (0, 1), value=1)
        return clustering.cluster_by_regression(inputs, residuals, self.num_states, seed)

    def _window_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        """The residuals, their sizes, and their products with the past."""
        values, residuals = self._cluster_features(frames, observed).tanh().chunk(2, 1)
        past = self._lagged(values)
        neighbours = (0, 1, -1)[: values.shape[1]]  # all pairs of features would be too many
        products = [past * residuals.roll(shift, 1).repeat(1, self.order) for shift in neighbours]
        return clustering.standardise(torch.cat([residuals, residuals.abs(), *products], 1))
