"""Training a segmental model for each label on augmented gestures: EM, then cross-entropy."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.features.outline import NUM_STEPS, Outline, outline
from timbre_torch.models import SegmentalClassifier
from timbre_torch.models.segmental.chains import GestureChains, estimate
from timbre_torch.models.segmental.descriptors import NAMES, NUM_TRENDS, Descriptors, Scales
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.segmental.curves import curves_for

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
_MAX_CROPPED, _MAX_HELD, _MAX_BENT = 0.15, 0.1, 0.08  # shares of a gesture
_WANDER, _OFFSET, _WANDER_KNOTS = 0.3, 0.3, 4  # in the descriptors' standard deviations
_EM_DRAWS_A_CLASS = 96
_BATCH_SIZE, _MIN_DRAWS, _MAX_DRAWS = 32, 256, 2048  # in an epoch
_FIRST_LOG_INVERSE_TEMPERATURE = -1.5
_LABEL_SMOOTHING = 0.3  # which keeps a few wrong labels from bending the primitives
_WEIGHT_RATE = 2.5  # the few weights learn faster than the primitives, by this factor
# Of a Gaussian prior about what EM found. Without it a few players' habits decide the classes.
_PRIOR_PRECISION = 6.0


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
    start, end = (x * x * torch.where(x > 0, _MAX_CROPPED, -_MAX_HELD) for x in (start, end))
    place = torch.linspace(0, 1, NUM_STEPS)
    place = start + (1 - start - end) * (place + _MAX_BENT * bend * (torch.pi * place).sin())
    source = (NUM_STEPS - 1) * place.clamp(0, 1)
    shares = (1 - (source[..., None] - torch.arange(NUM_STEPS)).abs()).relu().to(outlines.voiced)

    def warp(field: Tensor) -> Tensor:
        return (shares * field[:, None]).sum(2)

    moved = Outline(*map(warp, outlines))
    pitch = warp(outlines.pitch_cents * outlines.voiced) / moved.voiced.clamp_min(1e-6)
    return moved._replace(pitch_cents=pitch)


class EndToEndTraining:
    """Building it takes the scales from the notes, and starts the chains by EM."""

    def __init__(self, model: SegmentalClassifier, notes: Notes, seed: int) -> None:
        self.model = self.trained = model
        labels = labels_of(notes, model.instruments).to(model.log_inverse_temperature.device)
        self.examples = Examples(outlines_of(model, notes), labels)
        start_by_em(model.scales, model.chains, self.examples, torch.Generator().manual_seed(seed))
        model.log_inverse_temperature.data.fill_(_FIRST_LOG_INVERSE_TEMPERATURE)
        self._after_em = [each.detach().clone() for each in model.chains.parameters()]

    def plan(self, generator: torch.Generator) -> list[Any]:
        """An epoch's batches of rows, with equally many of each class, and their seeds."""
        count = min(max(len(self.examples.labels), _MIN_DRAWS), _MAX_DRAWS)
        rows = balanced_rows(self.examples.labels, count - count % _BATCH_SIZE, generator)
        batches = rows.view(-1, _BATCH_SIZE).tolist()
        seeds = torch.randint(2**31, (len(batches),), generator=generator).tolist()
        return list(zip(batches, seeds, strict=True))

    def batch(self, entry: tuple[list[int], int]) -> tuple[Examples, int]:
        """This process's gestures for an entry of the plan, and the seed of their augmentation."""
        rows = torch.tensor(processes.weighted_shard(entry[0])[0])
        return self.examples.select(rows), entry[1] + processes.rank()

    def optimizers(self, learning_rate: float, num_steps: float) -> Any:
        """What Lightning's `configure_optimizers` gives: Adam, at a rate that falls to nothing."""
        chains = self.model.chains
        weights = [chains.log_weights, chains.class_bias, self.model.log_inverse_temperature]
        others = [each for each in chains.parameters() if each not in set(weights)]
        groups: Any = [{"params": others}, {"params": weights, "lr": _WEIGHT_RATE * learning_rate}]
        optimizer = torch.optim.Adam(groups, learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: max(0, 1 - k / num_steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def loss(self, batch: tuple[Examples, int]) -> Tensor:
        """The cross-entropy of the labels, through the sum over segmentations, with a prior."""
        model, ((outlines, labels), seed) = self.model, batch
        descriptors = augment(outlines, model.scales, torch.Generator().manual_seed(seed))
        log_probabilities = model.sharpen(model.chains(descriptors))
        # Class probabilities, since torch's loss of class numbers is not deterministic on a GPU.
        targets = F.one_hot(labels, log_probabilities.shape[1]).to(log_probabilities)
        loss = F.cross_entropy(log_probabilities, targets, label_smoothing=_LABEL_SMOOTHING)
        pairs = zip(model.chains.parameters(), self._after_em, strict=True)
        distance = sum((now - first).square().sum() for now, first in pairs)
        return loss + _PRIOR_PRECISION / 2 * distance / len(self.examples.labels)

    def complete(self) -> None:
        """The model is always ready to classify."""


@torch.no_grad()
def outlines_of(model: SegmentalClassifier, notes: Notes) -> Outline:
    """Those of all `notes`, on the device of `model`."""
    parts = [outline(curves) for curves in curves_for(model, notes)]
    return Outline(*(torch.cat(field) for field in zip(*parts, strict=True)))


def start_by_em(
    scales: Scales,
    chains: GestureChains,
    examples: Examples,
    generator: torch.Generator,
    used: Tensor | None = None,
) -> None:
    """Fit both in place, on augmented `examples`. `used` (descriptors,) leaves some out."""
    scales.fit(examples.outlines)
    count = _EM_DRAWS_A_CLASS * len(chains.primitives)
    outlines, labels = examples.select(balanced_rows(examples.labels, count, generator))
    estimate(chains, augment(outlines, scales, generator).keep_only(used), labels)
