"""Data augmentation: the training gestures as other players might have made them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.outline import NUM_STEPS, Outline
from timbre_torch.models.segmental.descriptors import NAMES, NUM_TRENDS, Descriptors, Scales

__all__: list[str] = []

# The deviation of the log of a random factor on each field.
_FACTORS = {
    "pitch_cents": 0.3,
    "pitch_swing_cents": 0.12,
    "pitch_span_cents": 0.12,
    "pitch_rate_hz": 0.08,
    "loudness": 0.3,
    "loudness_swing": 0.3,
    "loudness_rate_hz": 0.08,
    "flutter": 0.3,
    "duration_seconds": 0.35,
}
_MOST_CROPPED, _MOST_HELD, _MOST_BENT = 0.15, 0.1, 0.08  # shares of a gesture
_WANDER, _OFFSET, _WANDER_KNOTS = 0.3, 0.3, 4  # in the descriptors' standard deviations


class Examples(NamedTuple):
    """Labelled gestures."""

    outlines: Outline
    labels: Tensor

    def select(self, rows: Tensor) -> "Examples":
        """Some of them."""
        return Examples(Outline(*(field[rows] for field in self.outlines)), self.labels[rows])


def balanced_rows(labels: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` rows in random order: equally many of each class, and of each of a class's rows."""
    labels = labels.cpu()
    classes, rows = labels.unique(), []
    each = -(-count // len(classes))
    for label in classes:
        own = (labels == label).nonzero()[:, 0]
        own = own[torch.randperm(len(own), generator=generator)]
        rows.append(own.repeat(-(-each // len(own)))[:each])
    return torch.cat(rows)[torch.randperm(each * len(classes), generator=generator)[:count]]


def augment(outlines: Outline, scales: Scales, generator: torch.Generator) -> Descriptors:
    """The descriptors of each gesture with another timing and size, and some smooth error."""
    like, count = outlines.voiced, len(outlines.voiced)

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator).to(like)

    outlines = _warp_time(outlines, generator)
    factors = {name: (deviation * normal(1)).exp() for name, deviation in _FACTORS.items()}
    outlines = outlines._replace(**{k: getattr(outlines, k) * x for k, x in factors.items()})
    values, presence = scales(outlines)
    knots = torch.randn(count, len(NAMES), _WANDER_KNOTS, generator=generator)
    wander = F.interpolate(knots, NUM_STEPS, mode="linear", align_corners=True).mT.to(like)
    offset = F.pad(normal(1, len(NAMES) - NUM_TRENDS), (NUM_TRENDS, 0))  # a trend has no offset
    return Descriptors(values + _WANDER * wander + _OFFSET * offset, presence)


def _warp_time(outlines: Outline, generator: torch.Generator) -> Outline:
    """Each end is cut off or held on, and the middle comes earlier or later."""
    start, end, bend = 2 * torch.rand(3, len(outlines.voiced), 1, generator=generator) - 1
    start, end = (x * x * torch.where(x > 0, _MOST_CROPPED, -_MOST_HELD) for x in (start, end))
    place = torch.linspace(0, 1, NUM_STEPS)
    place = start + (1 - start - end) * (place + _MOST_BENT * bend * (torch.pi * place).sin())
    source = (NUM_STEPS - 1) * place.clamp(0, 1)
    shares = (1 - (source[..., None] - torch.arange(NUM_STEPS)).abs()).relu().to(outlines.voiced)

    def warp(field: Tensor) -> Tensor:
        return (shares * field[:, None]).sum(2)

    moved = Outline(*map(warp, outlines))
    pitch = warp(outlines.pitch_cents * outlines.voiced) / moved.voiced.clamp_min(1e-6)
    return moved._replace(pitch_cents=pitch)
