"""Training the recogniser."""

from typing import Any

import torch
from torch import Tensor

from timbre_torch.compat.model_files import RELEASED_RECOGNIZER_OPTIONS, is_superseded_recognizer
from timbre_torch.compat.runs import adapt_recognizer_task, restore_recognizer_task
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator
from timbre_torch.errors import require, require_positive
from timbre_torch.features import Profile
from timbre_torch.models import NoteRecognizer
from timbre_torch.report import recognizer as report
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.classification import ClassifierTask, balanced_accuracy, labels_of
from timbre_torch.tasks.recognizer.calibration import HeldOut, held_out_scores
from timbre_torch.tasks.recognizer.profiles import Profiles, collate
from timbre_torch.tasks.recognizer.sampling import Draw
from timbre_torch.tasks.recognizer.training import EnsembleTraining, Step
from timbre_torch.tasks.scoring import ScoringBatch
from timbre_torch.tasks.task import require_finite

__all__ = ["RecognizerTask"]


class RecognizerTask(ClassifierTask):
    """`model=recognizer`: the loop trains the networks, which are then calibrated.

    The first network holds out the validation notes, and it alone is validated. Given several
    collections, each of the others leaves some of them out, and those set the calibration.

    Args:
        rooms: How many copies of each training note are made in simulated rooms.
        excerpts: How many are cut from phrases that are played on it.
        left_out: The collections that a network may leave out. None is all but the largest.
        epochs, learning_rate: Of the optimiser.
        version, network_weight, harmonic_weight, source_filter_weight, cepstral_weight: Any other
            values train a superseded model, which the page on upgrading describes.
        **architecture: For `NoteRecognizer`, which is `model` after the fit.

    >>> RecognizerTask(epochs=12, members=2).epochs
    12
    """

    model: NoteRecognizer
    architecture = NoteRecognizer
    __setstate__ = restore_recognizer_task

    def __init__(
        self,
        *,
        rooms: int = 4,
        excerpts: int = 6,
        left_out: list[str] | None = None,
        epochs: int = 24,
        learning_rate: float = 0.004,
        version: int = 2,
        network_weight: float = 1.0,
        harmonic_weight: float | None = None,
        source_filter_weight: float | None = None,
        cepstral_weight: float | None = None,
        **architecture: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require_positive(rooms=rooms, epochs=epochs, learning_rate=learning_rate)
        require(excerpts >= 0, f"excerpts must not be negative, not {excerpts}")
        self.rooms, self.excerpts, self.left_out = rooms, excerpts, left_out
        self.epochs, self.learning_rate = epochs, learning_rate
        self.by_collection: dict[str, report.Score] = {}
        self.by_left_out: dict[str, report.Score] = {}
        self._architecture = architecture
        self._configure()
        has_members = self.model.settings["members"] > 1
        require(has_members or not left_out, "left_out needs at least 2 members")

    def extractor(self, *, training: bool) -> Profiles:
        return self._training.extractor() if training else Profiles()

    def collate(self, notes: Notes) -> Profile:
        return collate([(item.features(), 0) for item in notes])

    def forward(self, notes: Profile) -> Tensor:
        """Log probabilities (batch, instruments) by the network that holds out validation notes."""
        return self._training.validation_scores(self.model, notes)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self.model = self._build_model(seed=self.seed)
        self._train_only(self.model.network)
        train, validation = self.data.notes("train"), self.data.notes("validation")
        self._training.prepare(self.model, train, validation, self.seed)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        adapt_recognizer_task(self, checkpoint)
        super().on_load_checkpoint(checkpoint)

    def train_dataloader(self) -> Batches:
        def plan() -> list[tuple[list[Draw], int]]:
            return self._training.sampler.plan(epoch_generator(self.seed, self.current_epoch))

        return Batches(plan, self._training.batch)

    def configure_optimizers(self) -> Any:
        optimizer = self._training.optimizer(self.model, self.learning_rate)
        steps = max(1, self.trainer.estimated_stepping_batches)

        def warm_up_and_decay(step: int) -> float:
            return max(0, min(10 * (step + 1) / steps, 1.1 * (1 - step / steps), 1))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, step: Step) -> Tensor:
        loss = self._training.loss(self.model, step)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_fit_end(self) -> None:
        super().on_fit_end()
        require_finite(self.model.network.parameters(), self.learning_rate)
        self._training.calibrate(self.model)
        left_out = self._training.left_out_collections()
        self.by_left_out = self._score_left_out(left_out) if left_out.notes else {}

    def test_step(self, batch: ScoringBatch) -> None:
        self.scores.add(batch.rows, *self.model(batch.inputs))

    def on_test_epoch_end(self) -> None:
        notes, (log_probabilities, none) = self.scores.take(self.data.notes(self.data.split))
        self._log_test(notes, log_probabilities)
        self.log("test/rejected", (none > 0.5).float().mean(), sync_dist=True)
        labels = labels_of(notes, self.model.instruments)
        self.by_collection = {}
        for name in sorted({item.note.collection for item in notes}):
            own = torch.tensor([item.note.collection == name for item in notes])
            score = score_collection(log_probabilities[own], none[own], labels[own])
            self.by_collection[name] = score
            if not own.all():
                key = f"collections/{name}/balanced_accuracy"
                self.log(key, score.balanced_accuracy, sync_dist=True)

    def outcome(self) -> Outcome:
        return report.outcome(self.predictions)

    def _configure(self) -> None:
        """Build an untrained model, which checks its options, and the training that suits it."""
        given = self.rooms, self.excerpts, self.left_out
        released = {key: self.hparams[key] for key in RELEASED_RECOGNIZER_OPTIONS}
        if is_superseded_recognizer(released):
            from timbre_torch.compat.recognizer_training import superseded_training

            self.model, self._training = superseded_training(self._architecture | released, *given)
        else:
            self.model = NoteRecognizer(["instrument"], **self._architecture)
            self._training = EnsembleTraining(*given)

    def _score_left_out(self, held_out: HeldOut) -> dict[str, report.Score]:
        """Each collection, by the network that left it out, among all instruments."""
        predicted = held_out_scores(self.model, held_out).argmax(1)
        labels, scores = labels_of(held_out.notes, self.model.instruments), {}
        for name in sorted({item.note.collection for item in held_out.notes}):
            own = torch.tensor([item.note.collection == name for item in held_out.notes])
            accuracy = balanced_accuracy(predicted[own], labels[own])
            scores[name] = report.Score(int(own.sum()), len(labels[own].unique()), accuracy, None)
        return scores


def score_collection(
    log_probabilities: Tensor, none_probability: Tensor, labels: Tensor
) -> report.Score:
    """The score of one collection, among the instruments that it has."""
    present = labels.unique()
    predicted = present[log_probabilities.cpu()[:, present].argmax(1)]
    rejected = (none_probability > 0.5).float().mean().item()
    return report.Score(len(labels), len(present), balanced_accuracy(predicted, labels), rejected)
