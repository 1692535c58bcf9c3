"""The arithmetic of Gaussians, for each kind of covariance.

Frames are (frames, features) with zeros where they are not `observed`, and means are
(gaussians, features). Moments are sums about the means, weighted by the `posteriors`
(frames, gaussians).
"""

import math

import torch
from torch import Tensor

from timbre_torch.arguments import all_true, is_vmapped
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.inference.operators import in_transform

__all__: list[str] = []

_LOG_TWO_PI = math.log(2 * math.pi)
_MAX_CANCELLATION = 1000  # of (x - mean)² / variance, multiplied out in float32


class _Tying:
    """How variances are tied together: by default, not at all."""

    @staticmethod
    def average_tied(covariances: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Covariances and their `mass` (gaussians, features), after those tied are averaged."""
        return covariances, mass

    @staticmethod
    def drop_tied_copies(values: Tensor) -> Tensor:
        """One of each group of tied `values`."""
        return values


class DiagonalGaussians(_Tying):
    """Independent features, whose `spread` is (gaussians, features) log variances."""

    def __init__(self, means: Tensor, spread: Tensor, floor: Tensor) -> None:
        self.means, self.unconstrained = means, spread.reshape(means.shape)
        self.log_variances = self.unconstrained.maximum(floor.log())

    @staticmethod
    def shape(gaussians: tuple[int, ...], features: int) -> tuple[int, ...]:
        """The shape of the parameter that holds the spread of a grid of `gaussians`."""
        return *gaussians, features

    @classmethod
    def num_free(cls, gaussians: int, features: int) -> int:
        """How many numbers the covariances have."""
        return math.prod(cls.shape((gaussians,), features))

    @staticmethod
    def to_unconstrained(covariances: Tensor) -> Tensor:
        """The unconstrained form of `covariances`."""
        return covariances.log()

    @staticmethod
    def apply_floor(covariances: Tensor, floor: Tensor) -> Tensor:
        """The likeliest covariances that are at least `floor` (features,)."""
        return covariances.maximum(floor)

    @staticmethod
    def floor_ratios(covariances: Tensor, floor: Tensor) -> Tensor:
        """The variances (..., features) along the axes on which `floor` acts, in units of it."""
        return covariances / floor

    @staticmethod
    def outer(left: Tensor, right: Tensor) -> Tensor:
        """The entries of an outer product that this kind of covariance keeps."""
        return left * right

    @staticmethod
    def from_matrix(matrices: Tensor) -> Tensor:
        """The entries of `matrices` (..., features, features) that it keeps."""
        return matrices.diagonal(dim1=-2, dim2=-1)

    @staticmethod
    def diagonal(covariances: Tensor) -> Tensor:
        return covariances

    def covariances(self) -> Tensor:
        return self.log_variances.exp()

    def largest_floor(self) -> Tensor:
        """A floor (features,) that all the present covariances respect."""
        return self.covariances().amin(0)

    def colour(self, noise: Tensor, indices: Tensor) -> Tensor:
        """White `noise` (..., features) with the covariance of Gaussian `indices` (...)."""
        return noise * (self.log_variances[indices] / 2).exp()

    def whiten(self, deviations: Tensor) -> Tensor:
        """`deviations` (..., gaussians, features) with each Gaussian's covariance taken out."""
        return deviations * (-self.log_variances / 2).exp()

    def log_density(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        """The log density (frames, gaussians) of the observed features."""
        x, means = self._centre(frames, observed)
        precision = (-self.log_variances.to(x)).exp()
        constant = -(means.square() * precision + self.log_variances + _LOG_TWO_PI) / 2
        start = constant.sum(1) if observed is None else observed.to(x) @ constant.T
        result = torch.addmm(start, x, (means * precision).T)
        add = result.addmm if in_transform() else result.addmm_  # vmap has no rule for the latter
        return add(x.square(), precision.T, alpha=-0.5).to(frames.dtype)

    def moments(
        self, frames: Tensor, observed: Tensor | None, posteriors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The zeroth, first and second moments of each Gaussian."""
        x, means = self._centre(frames, observed)
        posteriors, wide = posteriors.to(x).T, accumulation_dtype(x.device)
        mass = posteriors.sum(1, keepdim=True) if observed is None else posteriors @ observed.to(x)
        first, second = (posteriors @ x).to(wide), (posteriors @ x.square()).to(wide)
        mass, means = mass.to(wide).expand_as(first), means.to(wide)
        return mass, first - mass * means, second - 2 * first * means + mass * means.square()

    def _centre(self, frames: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Frames and means about one centre, in a type wide enough for multiplying out squares."""
        centre, dtype = self.means.detach().mean(0), accumulation_dtype(frames.device)
        # Elsewhere, looking would stall the device or break a compiled graph.
        if frames.is_cpu and not torch.compiler.is_compiling():
            mahalanobis = ((self.means - centre).square() / self.covariances()).sum(1)
            dtype = frames.dtype if all_true(mahalanobis < _MAX_CANCELLATION) else dtype
        x = frames.to(dtype) - centre
        return x if observed is None else x * observed, self.means.to(dtype) - centre


class FullGaussians(_Tying):
    """The methods of `DiagonalGaussians`, for a `spread` (gaussians, features, features).

    Its diagonal holds each feature's log variance given those before it. The part below holds
    the weights that take their influence out. Any such matrix makes a valid covariance.
    """

    def __init__(self, means: Tensor, spread: Tensor, floor: Tensor) -> None:
        self.means = means
        self.unconstrained = spread = spread.reshape(*means.shape, -1)
        self.log_variances = self.diagonal(spread).maximum(floor.log())
        self.identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
        scale = (-self.log_variances / 2).exp()
        self.whitening = (spread.tril(-1) + self.identity) * scale[..., None]

    @staticmethod
    def shape(gaussians: tuple[int, ...], features: int) -> tuple[int, ...]:
        return *gaussians, features, features

    @classmethod
    def num_free(cls, gaussians: int, features: int) -> int:
        matrices = math.prod(cls.shape((gaussians,), features)[:-2])
        return matrices * features * (features + 1) // 2

    @staticmethod
    def to_unconstrained(covariances: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(covariances).L
        scale = FullGaussians.diagonal(root)
        identity = torch.ones_like(scale).diag_embed()
        weights = torch.linalg.solve_triangular(root, identity, upper=False)
        return (scale[..., None] * weights).tril(-1) + (2 * scale.log()).diag_embed()

    @staticmethod
    def apply_floor(covariances: Tensor, floor: Tensor) -> Tensor:
        """The likeliest covariances that are at least diag(floor) in every direction."""
        unit = FullGaussians.outer(floor.sqrt(), floor.sqrt())
        values, vectors = torch.linalg.eigh(covariances / unit)
        return vectors * values.clamp_min(1)[..., None, :] @ vectors.mT * unit

    @staticmethod
    def floor_ratios(covariances: Tensor, floor: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(covariances / FullGaussians.outer(floor.sqrt(), floor.sqrt()))

    @staticmethod
    def outer(left: Tensor, right: Tensor) -> Tensor:
        return left[..., None] * right[..., None, :]

    @staticmethod
    def from_matrix(matrices: Tensor) -> Tensor:
        return matrices

    @staticmethod
    def diagonal(covariances: Tensor) -> Tensor:
        return covariances.diagonal(dim1=-2, dim2=-1)

    def covariances(self) -> Tensor:
        return self._cholesky() @ self._cholesky().mT

    def largest_floor(self) -> Tensor:
        precisions = self.diagonal(self.whitening.mT @ self.whitening)
        return (1 / (precisions * len(self.identity))).amin(0)

    def colour(self, noise: Tensor, indices: Tensor) -> Tensor:
        return (self._cholesky()[indices] @ noise[..., None])[..., 0]

    def whiten(self, deviations: Tensor) -> Tensor:
        return torch.einsum("gij,...gj->...gi", self.whitening, deviations)

    def log_density(self, frames: Tensor, observed: Tensor | None) -> Tensor:
        if observed is not None:
            precision, log_determinant, pattern = self._marginals(observed)
            deviation = ((frames[:, None] - self.means) * observed[:, None])[..., None]
            distance = (deviation.mT @ precision[pattern] @ deviation)[..., 0, 0]
            count = observed.to(frames).sum(1, keepdim=True)
            return -(distance + log_determinant[pattern] + count * _LOG_TWO_PI) / 2
        centre = self.means.detach().mean(0)
        shift = (self.whitening @ (centre - self.means)[..., None]).flatten()
        white = torch.addmm(shift, frames - centre, self.whitening.flatten(0, 1).T)
        distance = white.unflatten(1, self.means.shape).square().sum(2)
        return -(distance + (self.log_variances + _LOG_TWO_PI).sum(1)) / 2

    def moments(
        self, frames: Tensor, observed: Tensor | None, posteriors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        deviation, uncertainty = frames - self.means[:, None], self.means.new_zeros(())
        if observed is not None:
            # A missing feature stands at its expected value, and adds its remaining variance.
            precision, _, pattern = self._marginals(observed)
            covariances = self.covariances()
            gain = covariances @ precision
            deviation = torch.einsum("fgij,gfj->gfi", gain[pattern], deviation)
            weights = posteriors.new_zeros(gain.shape[:2]).index_add_(0, pattern, posteriors)
            uncertainty = torch.einsum("pg,pgij->gij", weights, covariances - gain @ covariances)
        weighted = deviation * posteriors.T[..., None]
        mass = posteriors.sum(0)[:, None].expand_as(self.means)
        return mass, weighted.sum(1), weighted.mT @ deviation + uncertainty

    def _cholesky(self) -> Tensor:
        return torch.linalg.solve_triangular(self.whitening, self.identity, upper=False)

    def _marginals(self, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each pattern of observed features and each Gaussian, the precision (zero for the
        missing) and log determinant of the marginal; and each frame's pattern."""
        if is_vmapped(observed):
            patterns, pattern = observed, torch.arange(len(observed), device=observed.device)
        else:
            patterns, pattern = observed.unique(dim=0, return_inverse=True)
        both = self.outer(patterns, patterns)[:, None]
        root = torch.linalg.cholesky(self.covariances().where(both, self.identity))
        return root.cholesky_inverse() * both, 2 * self.diagonal(root).log().sum(-1), pattern


class SphericalGaussians(DiagonalGaussians):
    """One variance for all features of a Gaussian. Its floor is the mean of theirs."""

    def __init__(self, means: Tensor, spread: Tensor, floor: Tensor) -> None:
        super().__init__(means, spread.reshape(-1, 1).expand_as(means), floor.mean())

    @staticmethod
    def shape(gaussians: tuple[int, ...], features: int) -> tuple[int, ...]:
        return gaussians

    @staticmethod
    def average_tied(covariances: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        total = mass.sum(1, keepdim=True).expand_as(mass)
        return (covariances * mass).sum(1, keepdim=True) / total, total

    @staticmethod
    def drop_tied_copies(values: Tensor) -> Tensor:
        return values[:, 0]

    @staticmethod
    def apply_floor(covariances: Tensor, floor: Tensor) -> Tensor:
        return covariances.maximum(floor.mean())

    @staticmethod
    def floor_ratios(covariances: Tensor, floor: Tensor) -> Tensor:
        return covariances.mean(-1, keepdim=True) / floor.mean()


class TiedGaussians(FullGaussians):
    """One full covariance for all Gaussians."""

    def __init__(self, means: Tensor, spread: Tensor, floor: Tensor) -> None:
        super().__init__(means, spread.expand(len(means), -1, -1), floor)

    @staticmethod
    def shape(gaussians: tuple[int, ...], features: int) -> tuple[int, ...]:
        return features, features

    @staticmethod
    def average_tied(covariances: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        total = mass.sum(0).expand_as(mass)
        return (covariances * mass[..., None]).sum(0) / total[..., None], total

    @staticmethod
    def drop_tied_copies(values: Tensor) -> Tensor:
        return values[0]


Gaussians = DiagonalGaussians | FullGaussians

COVARIANCE_TYPES: dict[str, type[Gaussians]] = {
    "diagonal": DiagonalGaussians,
    "full": FullGaussians,
    "spherical": SphericalGaussians,
    "tied": TiedGaussians,
}
