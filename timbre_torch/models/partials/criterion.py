"""The paper's equation 1: how well three peaks continue one another."""

from typing import Any, NamedTuple

from torch import Tensor

__all__: list[str] = []


class Criterion(NamedTuple):
    """The five parameters, as numbers or tensors. Deviations are of second differences."""

    mu: Any
    sigma_f: Any
    sigma_a: Any
    sigma_fn: Any
    sigma_an: Any

    def log_scores(self, hz: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """log θ of the last of three peaks (..., 3): as one partial, and as spurious peaks."""
        bend = hz.diff(2)[..., 0].square()
        kink = (amplitude.diff(2)[..., 0] / amplitude[..., 2]).square()
        track = -bend / self.sigma_f**2 - kink / self.sigma_a**2
        in_frequency = (-(1 - self.mu) * (-bend / self.sigma_fn**2).exp()).log1p()
        in_amplitude = (-(1 - self.mu) * (-kink / self.sigma_an**2).exp()).log1p()
        return track, in_frequency + in_amplitude
