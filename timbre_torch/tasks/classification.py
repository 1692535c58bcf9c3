"""Validating and testing any classifier of notes, and calibrating its probabilities."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torchmetrics.functional import classification as metrics

from timbre_torch.data.analysis import Notes
from timbre_torch.data.data_source import DataSource
from timbre_torch.report.classification import Predictions
from timbre_torch.tasks.scoring import ScoringBatch, score_notes
from timbre_torch.tasks.task import Task

__all__: list[str] = []

_CONFIDENCE_BINS = 10
_MAX_LOG_LOSS = 100  # of one note, so that an impossible one does not decide the mean


class ClassifierTask(Task):
    """A task whose `forward` gives log probabilities (batch, instruments) of a `collate`d batch.

    `validation/loss` is the log loss at the best temperature, as the calibrated model will have it.
    """

    predictions: Predictions | None = None

    def collection(self, source: DataSource) -> DataSource:
        return source._replace(classifies="instruments")

    def validation_step(self, batch: ScoringBatch) -> None:
        self.scores.add(batch.rows, self(batch.inputs))

    def on_validation_epoch_end(self) -> None:
        notes, (logits,) = self.scores.take(self.data.notes("validation"))
        labels = labels_of(notes, self.model.instruments)
        logits = logits.float()
        calibrated = (best_log_scale(logits, labels).exp() * logits).log_softmax(1)
        accuracy = balanced_accuracy(logits.argmax(1), labels)
        self.log("validation/loss", log_loss(calibrated, labels), sync_dist=True)
        self.log("validation/balanced_accuracy", accuracy, sync_dist=True)

    def test_step(self, batch: ScoringBatch) -> None:
        self.scores.add(batch.rows, self(batch.inputs))

    def on_test_epoch_end(self) -> None:
        notes, (log_probabilities,) = self.scores.take(self.data.notes(self.data.split))
        self._log_test(notes, log_probabilities)

    def _log_test(self, notes: Notes, log_probabilities: Tensor) -> None:
        """Score the choice among `data.instruments`, if they are given."""
        known = self.model.instruments
        wanted = {name.casefold() for name in self.data.source.instruments or known}
        wanted |= {item.note.instrument.casefold() for item in notes}
        names = [name for name in known if name.casefold() in wanted]
        scores = log_probabilities[:, [known.index(name) for name in names]].float().log_softmax(1)
        labels = labels_of(notes, names)
        confidence, predicted = scores.exp().max(1)
        confusion = F.one_hot(labels, len(names)).T @ F.one_hot(predicted, len(names))
        gap = metrics.binary_calibration_error(confidence, predicted == labels, _CONFIDENCE_BINS)
        figures: dict[str, Any] = {
            "test/balanced_accuracy": balanced_accuracy(predicted, labels),
            "test/accuracy": confusion.trace() / len(labels),
            "test/log_loss": log_loss(scores, labels),
            "test/calibration_error": gap,
            "test/candidates": float(len(names)),
        }
        for index in labels.unique().tolist():
            own = confusion[index]
            figures[f"test/{names[index]}/accuracy"] = own[index] / own.sum()
        self.log_dict(figures, sync_dist=True)
        self.predictions = Predictions(notes, names, labels, scores, confusion)

    def _calibrate(self) -> None:
        """Fit the model's temperature to the validation notes, if there are any."""
        if notes := self.data.notes("validation"):
            (logits,) = score_notes(lambda batch: [self(batch)], notes, self.collate, self.model)
            labels = labels_of(notes, self.model.instruments)
            self.model.log_inverse_temperature.data.add_(best_log_scale(logits, labels))


def labels_of(notes: Notes, instruments: Sequence[str]) -> Tensor:
    """Each note's number (notes,) in `instruments`."""
    return torch.tensor([instruments.index(item.note.instrument) for item in notes])


def balanced_accuracy(predicted: Tensor, labels: Tensor) -> float:
    """The mean, over the classes in `labels`, of the share that is predicted right."""
    num_classes = max(2, int(predicted.maximum(labels).max()) + 1)
    recall = metrics.multiclass_recall(predicted, labels, num_classes, average="none")
    return recall[labels.unique()].mean().item()


def log_loss(log_probabilities: Tensor, labels: Tensor) -> Tensor:
    """The mean of minus the log probability (notes, classes) of each note's label."""
    return -log_probabilities.gather(1, labels[:, None]).clamp_min(-_MAX_LOG_LOSS).mean()


def best_log_scale(logits: Tensor, labels: Tensor) -> Tensor:
    """The log of the factor on held-out `logits` (notes, classes) that calibrates them."""
    factors = torch.linspace(-5, 3, 161).to(logits)
    log_probabilities = (factors.exp()[:, None, None] * logits).log_softmax(2)
    right = log_probabilities[:, torch.arange(len(labels)).to(labels), labels]
    # One imagined mistake, as in Platt's scaling: without it, few notes would prove certainty.
    runner_up = log_probabilities.topk(min(2, logits.shape[1])).values[..., -1]
    return factors[(right + runner_up / len(labels)).nan_to_num(neginf=0).sum(1).argmax()]
