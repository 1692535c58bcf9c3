"""From a gesture's outline to descriptors on the scales of the training gestures."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.features.outline import NUM_STEPS, Outline

__all__: list[str] = []

# The first four are trends, whose size counts on the scale of the training gestures' own.
NAMES = (
    *("pitch", "pitch slope", "loudness", "loudness slope"),
    *("pitch swing", "pitch span", "pitch rate", "pitch regularity", "pitch abruptness"),
    *("loudness swing", "loudness rate", "loudness flutter", "duration"),
)
NUM_TRENDS = 4
# A swing or a trend under these is lost in the noise of the measurement.
_PITCH_FLOOR_CENTS, _SWING_FLOOR, _FLUTTER_FLOOR = 2.0, 0.02, 0.01
# The descriptors that are logs, each with its floor.
_LOGS = {
    "pitch swing": _PITCH_FLOOR_CENTS,
    "loudness swing": _SWING_FLOOR,
    "loudness flutter": _FLUTTER_FLOOR,
} | dict.fromkeys(("pitch rate", "loudness rate", "duration"), 0.0)
_LEAST_SIZES = (3.0, 20.0, 0.01, 0.05)
_LEAST_DEVIATION = 0.05


class Descriptors(NamedTuple):
    """Both are (batch, steps, descriptors), in the order of `NAMES`."""

    values: Tensor
    presence: Tensor
    """From 0 for a missing value to 1."""

    def keep_only(self, used: Tensor | None) -> "Descriptors":
        """With all but the `used` (descriptors,) missing. None uses all."""
        return self if used is None else self._replace(presence=self.presence * used)


class Scales(nn.Module):
    """Standardises the descriptors. A trend is compressed beyond its usual size, like an angle."""

    sizes: Tensor
    means: Tensor
    deviations: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sizes", torch.tensor([200.0, 1000.0, 0.5, 3.0]))
        self.register_buffer("means", torch.zeros(len(NAMES)))
        self.register_buffer("deviations", torch.ones(len(NAMES)))

    def forward(self, outline: Outline) -> Descriptors:
        """The descriptors of gestures."""
        values, presence = _raw_descriptors(outline)
        return Descriptors((self._compress_trends(values) - self.means) / self.deviations, presence)

    @torch.no_grad()
    def fit(self, outline: Outline) -> None:
        """Take the scales from the training gestures."""
        values, presence = _raw_descriptors(outline)

        def mean(terms: Tensor) -> Tensor:
            return (terms * presence).sum((0, 1)) / presence.sum((0, 1)).clamp_min(1e-6)

        self.sizes.copy_(mean(values.abs())[:NUM_TRENDS].maximum(values.new_tensor(_LEAST_SIZES)))
        values = self._compress_trends(values)
        self.means.copy_(mean(values))
        self.deviations.copy_(mean((values - self.means) ** 2).sqrt().clamp_min(_LEAST_DEVIATION))

    def in_units(self, values: Tensor) -> dict[str, Tensor]:
        """Standardised `values` (..., descriptors) in the outline's units again, by name."""
        plain = dict(zip(NAMES, (values * self.deviations + self.means).unbind(-1), strict=True))
        for name, size in zip(NAMES, self.sizes, strict=False):
            plain[name] = plain[name].sinh() * size
        return plain | {name: (plain[name].exp() - floor).relu() for name, floor in _LOGS.items()}

    def _compress_trends(self, values: Tensor) -> Tensor:
        trends = (values[..., :NUM_TRENDS] / self.sizes).asinh()
        return torch.cat([trends, values[..., NUM_TRENDS:]], 2)


def _raw_descriptors(outline: Outline) -> Descriptors:
    """Trends about their own mean, so that register and gain are lost; sizes and rates as logs."""
    voiced, always = outline.voiced, torch.ones_like(outline.voiced)
    total = voiced.sum(1, keepdim=True).clamp_min(1e-6)
    pitch = outline.pitch_cents - (outline.pitch_cents * voiced).sum(1, keepdim=True) / total
    loudness = outline.loudness - outline.loudness.mean(1, keepdim=True)
    pitch_swing = outline.pitch_swing_cents + _PITCH_FLOOR_CENTS
    loudness_swing = outline.loudness_swing + _SWING_FLOOR
    # A rate is known only as far as something swings.
    pitch_swings = voiced * (1 - _PITCH_FLOOR_CENTS / pitch_swing) ** 2
    loudness_swings = (1 - _SWING_FLOOR / loudness_swing) ** 2
    columns = (
        (pitch, voiced),
        (_slope(pitch), torch.minimum(*_neighbours(voiced))),
        (loudness, always),
        (_slope(loudness), always),
        (pitch_swing.log(), voiced),
        ((outline.pitch_span_cents + _PITCH_FLOOR_CENTS).sqrt(), voiced),  # a log crowds intervals
        (outline.pitch_rate_hz.log(), pitch_swings),
        (outline.pitch_regularity, voiced),
        (outline.pitch_abruptness, voiced),
        (loudness_swing.log(), always),
        (outline.loudness_rate_hz.log(), loudness_swings),
        ((outline.flutter + _FLUTTER_FLOOR).log(), always),
        (outline.duration_seconds.log(), always),
    )
    return Descriptors(*(torch.stack(part, 2) for part in zip(*columns, strict=True)))


def _neighbours(steps: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cat([steps[:, :1], steps[:, :-1]], 1), torch.cat([steps[:, 1:], steps[:, -1:]], 1)


def _slope(steps: Tensor) -> Tensor:
    """The change over a whole gesture at each step's pace."""
    before, after = _neighbours(steps)
    return (after - before) * NUM_STEPS / 2
