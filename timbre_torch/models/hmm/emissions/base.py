"""What the built-in emissions share: checks of input, initialisation, and floored covariances."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.arguments import as_count, as_floats, as_labels, as_tensor, shape_error
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.hmm import clustering, parameters
from timbre_torch.models.hmm.emissions.covariance import COVARIANCE_TYPES, Gaussians
from timbre_torch.models.hmm.parameters import ExactZerosModule, ProbabilityTable, Statistics

__all__: list[str] = []

_MAX_GUARD_FLOOR = 1e-3  # a higher `variance_floor` is meant to bind, not just to stop collapse
_MIN_FRAMES_TO_WARN = 20
_ROUNDING = 1e-6  # of a value in float32, after a little arithmetic


class Emissions(ExactZerosModule):
    """The base of the built-in emissions. A user's own need not derive from it."""

    frame_wise = True
    """Whether a frame's score depends on that frame alone."""
    num_states: int

    # In `initialise`:
    _label_noise = 0.0  # the share of each frame that goes to states at random
    _pseudocount = 0.1  # added to the statistics, so that they rule nothing out

    _overrides_forward = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._overrides_forward = not cls.forward.__module__.startswith("timbre_torch.")

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """The shape of one observation: () for a symbol, and (num_features,) for a vector.

        None in a subclass with its own `forward`, which may take anything, unless it sets this.
        """
        return None if self._overrides_forward else self._own_frame_shape

    @property
    def _own_frame_shape(self) -> tuple[int, ...]:
        """The shape of one observation as the built-in methods take it."""
        return (self._main_parameter().shape[-1],)

    @torch.no_grad()
    def initialise(
        self, frames: Tensor, states: Tensor, observed: Tensor | None = None, *, seed: int = 0
    ) -> None:
        """Start the parameters from data. k-means finds the unknown states.

        Args:
            frames: (count, ...) observations, in the order of time.
            states: (count,), with -1 for the unknown.
            observed: Shaped like `frames` or (count,), false for missing values.
            seed: For k-means, and for the noise that sets the states apart.
        """
        frames, states, observed = self._as_labelled_frames(frames, states, observed)
        if self.frame_wise:
            sample = clustering.subsample_indices(len(frames), seed)
            frames, states = frames[sample], states[sample]
            observed = None if observed is None else observed[sample]
        if (states < 0).any():
            clusters = self._cluster(frames, observed, seed)
            states = clustering.fill_unknown_states(states, clusters, self.num_states)
        posteriors = F.one_hot(states, self.num_states).to(self._main_parameter())
        noise = torch.rand(posteriors.shape, generator=parameters.cpu_generator(seed))
        # Every state also gets about one frame's worth of all the data, so that none is empty.
        noise_level = self._label_noise / self.num_states + 1 / len(posteriors)
        posteriors += 2 * noise.to(posteriors) * noise_level
        mask = None if observed is None else observed[None]
        statistics = self.statistics(frames[None], posteriors[None], mask)
        self.maximise({name: value + self._pseudocount for name, value in statistics.items()})

    def statistics(
        self, observations: Tensor, posteriors: Tensor, observed: Tensor | None = None
    ) -> Statistics:
        """EM's E-step for one batch."""
        raise NotImplementedError

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step."""
        raise NotImplementedError

    def _main_parameter(self) -> Tensor:
        """A parameter that gives the device, the type and, last, the size of an observation."""
        raise NotImplementedError

    def _cluster_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        """Frames (count, ...) as points (count, dimensions) that are close within a state."""
        return clustering.standardise(clustering.impute_mean(*self._as_vectors(frames, observed)))

    def _cluster(self, frames: Tensor, observed: Tensor | None, seed: int) -> Tensor:
        """A cluster (count,) for each frame, with no use of the chain."""
        return clustering.k_means(self._cluster_features(frames, observed), self.num_states, seed)

    def _num_components(self) -> int:
        """How many clusters of `_cluster_features` a state may have."""
        return 1

    def _window_features(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        """As `_cluster_features`, but to be averaged over a window of frames."""
        return self._cluster_features(frames, observed)

    def _as_tensor(self, name: str, value: Any) -> Tensor:
        """Observations on our device, with Python's floats not yet rounded."""
        device = self._main_parameter().device
        return as_tensor(name, value, device, accumulation_dtype(device))

    def _as_vectors(
        self, observations: Tensor, observed: Tensor | None, dtype: torch.dtype | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Checked vectors in `dtype` or our own, 0 where missing; and a mask of their shape."""
        frames = self._as_tensor("observations", observations)
        if frames.is_complex():
            raise InputError(f"observations must be real numbers, not {frames.dtype}")
        if frames.ndim < 2 or frames.shape[-1:] != self._own_frame_shape:
            raise shape_error("observations", frames, f"(batch, time, {self._own_frame_shape[0]})")
        frames = frames.to(dtype or parameters.at_least_float32(self._main_parameter()).dtype)
        if observed is None:
            return frames, None
        observed = as_mask(observed, frames.shape, frames.shape[:-1]).to(frames.device)
        if observed.ndim < frames.ndim:
            observed = observed[..., None].expand_as(frames)
        return frames.where(observed, 0), observed

    def _as_states(self, states: Tensor) -> Tensor:
        return as_labels("states", states, self._main_parameter().device)

    def _as_posteriors(self, posteriors: Tensor, grid: torch.Size) -> Tensor:
        """Checked `posteriors` of a `grid` of frames, as (frames, num_states)."""
        like = parameters.at_least_float32(self._main_parameter())
        posteriors = as_floats("posteriors", posteriors, like.device, like.dtype)
        if posteriors.shape != (*grid, self.num_states):
            raise shape_error("posteriors", posteriors, str((*grid, self.num_states)))
        return posteriors.reshape(-1, self.num_states)

    def _as_labelled_frames(
        self, frames: Tensor, states: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The arguments of `initialise`, as tensors on the module's device."""
        states = self._as_states(states)
        frames = self._as_tensor("frames", frames)
        if not frames.ndim or not len(frames) or frames.shape[1:] != self._own_frame_shape:
            sizes = ", ".join(map(str, self._own_frame_shape))
            raise shape_error("frames", frames, f"(count, {sizes})" if sizes else "(count,)")
        if states.shape != frames.shape[:1]:
            raise shape_error("states", states, f"(count,) for the frames {tuple(frames.shape)}")
        in_range = (states < self.num_states).all()
        require(in_range, f"states must be from -1 to {self.num_states - 1}")
        if observed is not None:
            observed = as_mask(observed, frames.shape, frames.shape[:1]).to(states.device)
        return frames, states, observed


class TableEmissions(Emissions):
    """The base of emissions whose `logits` are distributions over their last dimension."""

    _count_name: str  # of the expected counts in `statistics`
    _label_noise = 0.2

    def __init__(self, num_states: int, row: tuple[int, ...], smoothing: float, seed: int) -> None:
        """Random `logits`, of the shape `row` for each state."""
        super().__init__()
        self.num_states = as_count("num_states", num_states)
        self.smoothing = parameters.as_smoothing(smoothing)
        self.logits = nn.Parameter(parameters.random_logits(self.num_states, *row, seed=seed))

    def maximise(self, statistics: Statistics) -> None:
        """EM's M-step, which changes the probabilities in place.

        Args:
            statistics: The sum of what `statistics` gave for each batch.
        """
        counts = parameters.read_statistic(statistics, self._count_name, self.logits)
        self._emission_table().update(counts)

    def log_prior(self) -> Tensor:
        """The log prior, a scalar in nats, that the smoothing adds to EM's objective."""
        return self._emission_table().log_prior()

    def num_free_parameters(self) -> int:
        """How many numbers training chooses, for `aic` and `bic`."""
        return self._emission_table().num_free()

    def _emission_table(self) -> ProbabilityTable:
        return self._table("logits", smoothing=self.smoothing)


class GaussianNoiseEmissions(Emissions):
    """The base of emissions with Gaussian noise.

    It holds `spread`, an unconstrained form of the covariances, and each feature's `floor`.
    """

    covariance: str
    variance_floor: float
    floor: Tensor

    @property
    def covariances(self) -> Tensor:
        """The covariances, in the shape that the class gives for its kind of `covariance`."""
        gaussians = self._gaussians()
        return gaussians.drop_tied_copies(gaussians.covariances()).reshape(self.spread.shape)

    def _add_covariances(self, covariance: str, variance_floor: float) -> None:
        """Give each of the vectors in `_main_parameter` a unit covariance."""
        require_choice("covariance", covariance, COVARIANCE_TYPES)
        require(variance_floor > 0, f"variance_floor must be positive, not {variance_floor}")
        self.covariance, self.variance_floor = str(covariance), float(variance_floor)
        *grid, size = self._main_parameter().shape
        shape = COVARIANCE_TYPES[covariance].shape(tuple(grid), size)
        self.spread = nn.Parameter(torch.zeros(shape))
        self.register_buffer("floor", torch.zeros(size))

    def _gaussians(self) -> Gaussians:
        means = self._main_parameter().flatten(0, -2)
        wide = [parameters.at_least_float32(x) for x in (means, self.spread, self.floor)]
        return COVARIANCE_TYPES[self.covariance](*wide)

    @torch.no_grad()
    def _set_covariances(self, covariances: Tensor | None) -> None:
        if covariances is not None:
            values = parameters.as_value("covariances", covariances, self.spread)
            values = parameters.at_least_float32(values)
            spread = COVARIANCE_TYPES[self.covariance].to_unconstrained(values)
            require(spread.isfinite().all(), "covariances must be positive definite")
            self.spread.copy_(spread)
            self.floor.zero_()

    def _initialise_covariances(self, frames: Tensor) -> Tensor:
        """Set the floor and all covariances from `frames`, and give the covariance used."""
        variance, mean = torch.var_mean(frames, 0, correction=0)
        variance, gaussians = clustering.nonzero_variance(variance, mean), self._gaussians()
        if self.spread.requires_grad:
            self.floor.copy_(self.variance_floor * variance)
        covariance = gaussians.from_matrix(variance.diag_embed())
        mass = torch.ones_like(gaussians.means)
        self._update_covariances(gaussians, covariance.expand_as(gaussians.unconstrained), mass)
        return covariance

    def _set_floor(self, gaussians: Gaussians, variance: Tensor, mean: Tensor) -> None:
        """Set the floor from the data's moments, but not over any present covariance."""
        floor = self.variance_floor * clustering.nonzero_variance(variance, mean)
        self.floor.copy_(floor.minimum(gaussians.largest_floor()))

    def _update_covariances(self, gaussians: Gaussians, covariances: Tensor, mass: Tensor) -> None:
        """EM's M-step, from each Gaussian's own covariance and `mass` (gaussians, features)."""
        covariances, pooled_mass = gaussians.average_tied(covariances, mass.clamp_min(1e-12))
        covariances = gaussians.apply_floor(covariances, self.floor.to(covariances))
        spread = gaussians.to_unconstrained(covariances)
        seen = pooled_mass > parameters.MIN_MASS
        seen = seen[..., None] if spread.ndim == 3 else seen
        spread = gaussians.drop_tied_copies(spread.where(seen, gaussians.unconstrained))
        parameters.update(self.spread, spread.reshape(self.spread.shape))

    def _gaussians_at_floor(self) -> list[int]:
        """The Gaussians that training has left on a floor that is only a guard."""
        is_guard = self.variance_floor <= _MAX_GUARD_FLOOR and self.spread.requires_grad
        if not (is_guard and self.floor.all()):
            return []
        gaussians = self._gaussians()
        ratios = gaussians.floor_ratios(gaussians.covariances(), self.floor)
        return (ratios < 1.01).any(1).nonzero()[:, 0].tolist()

    def _floored_states(
        self, observations: Tensor, states: Tensor, observed: Tensor | None
    ) -> list[int]:
        """The states that the floor makes wider than their many frames, which are not all equal.

        `states` (batch, time) assigns the frames, with -1 in padding.
        """
        frames, observed = self._as_vectors(observations, observed)
        values, present, indices = self._assign_to_gaussians(frames, states, observed)
        gaussians, wide, too_wide = self._gaussians(), accumulation_dtype(frames.device), set()
        for gaussian in self._gaussians_at_floor():
            own = indices == gaussian
            if own.sum() < _MIN_FRAMES_TO_WARN:
                continue
            points = clustering.impute_mean(values[own].to(wide), present[own])
            points, floor = points - points.mean(0), self.floor.to(wide)
            scatter = gaussians.from_matrix(points.T @ points)
            ratios = gaussians.floor_ratios(scatter / len(points), floor)
            rounding = ((_ROUNDING * frames[own].abs().amax(0)).square() / floor).max() + 1e-12
            if ((ratios > rounding) & (ratios < 1)).any():
                too_wide.add(gaussian * self.num_states // len(gaussians.means))
        return sorted(too_wide)

    def _assign_to_gaussians(
        self, frames: Tensor, states: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What the Gaussians describe, and its mask; and each frame's Gaussian, or under 0."""
        raise NotImplementedError

    def _num_free_covariances(self, num_gaussians: int) -> int:
        count = COVARIANCE_TYPES[self.covariance].num_free(num_gaussians, len(self.floor))
        return count * self.spread.requires_grad


def as_mask(observed: Tensor, *shapes: torch.Size) -> Tensor:
    """`observed` as booleans, which must have one of `shapes`."""
    observed = as_tensor("observed", observed)
    fits = any(observed.ndim == len(shape) and observed.shape == shape for shape in shapes)
    if observed.dtype != torch.bool or not fits:
        wanted = " or ".join(dict.fromkeys(str(tuple(shape)) for shape in shapes))
        found = f"{observed.dtype} {tuple(observed.shape)}"
        raise InputError(f"observed must be booleans {wanted}, not {found}")
    return observed
