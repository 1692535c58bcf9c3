"""Training a segmental model for each label: EM first, and then the labels' cross-entropy."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.features.outline import Outline, outline
from timbre_torch.models import SegmentalClassifier
from timbre_torch.models.segmental.chains import GestureChains
from timbre_torch.models.segmental.descriptors import Scales
from timbre_torch.models.segmental.estimation import estimate
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.segmental.augmentation import Examples, augment, balanced_rows
from timbre_torch.tasks.segmental.curves import curves_for

__all__: list[str] = []

_EM_DRAWS_A_CLASS = 96
_BATCH_SIZE, _FEWEST_DRAWS, _MOST_DRAWS = 32, 256, 2048  # in an epoch
_FIRST_LOG_INVERSE_TEMPERATURE = -1.5
_LABEL_SMOOTHING = 0.3  # which keeps a few wrong labels from bending the primitives
_WEIGHT_RATE = 2.5  # the few weights learn faster than the primitives, by this factor
# Of a Gaussian prior about what EM found. Without it a few players' habits decide the classes.
_PRIOR_PRECISION = 6.0


class Step(NamedTuple):
    """A training batch, and the seed of its augmentation."""

    examples: Examples
    seed: int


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
        count = min(max(len(self.examples.labels), _FEWEST_DRAWS), _MOST_DRAWS)
        rows = balanced_rows(self.examples.labels, count - count % _BATCH_SIZE, generator)
        batches = rows.view(-1, _BATCH_SIZE).tolist()
        seeds = torch.randint(2**31, (len(batches),), generator=generator).tolist()
        return list(zip(batches, seeds, strict=True))

    def batch(self, entry: tuple[list[int], int]) -> Step:
        """This process's tensors for an entry of the plan."""
        rows = torch.tensor(processes.weighted_shard(entry[0])[0])
        return Step(self.examples.select(rows), entry[1] + processes.rank())

    def optimizers(self, learning_rate: float, num_steps: float) -> Any:
        """What Lightning's `configure_optimizers` gives: Adam, at a rate that falls to nothing."""
        chains = self.model.chains
        weights = [chains.log_weights, chains.class_bias, self.model.log_inverse_temperature]
        others = [each for each in chains.parameters() if each not in set(weights)]
        groups: Any = [{"params": others}, {"params": weights, "lr": _WEIGHT_RATE * learning_rate}]
        optimizer = torch.optim.Adam(groups, learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: max(0, 1 - k / num_steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def loss(self, step: Step) -> Tensor:
        """The cross-entropy of the labels, through the sum over segmentations, with a prior."""
        model, (outlines, labels) = self.model, step.examples
        descriptors = augment(outlines, model.scales, torch.Generator().manual_seed(step.seed))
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
