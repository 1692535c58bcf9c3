"""Training the recogniser."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator
from timbre_torch.errors import require, require_positive
from timbre_torch.features import Profile
from timbre_torch.models import InstrumentRecognizer
from timbre_torch.models.recognizer.cues import network_cues
from timbre_torch.models.storage import rebuilt
from timbre_torch.report import recognizer as report
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.classification import ClassifierTask, balanced_accuracy, labels_of
from timbre_torch.tasks.recognizer import experts
from timbre_torch.tasks.recognizer.augmentation import recoloured, with_groups_dropped
from timbre_torch.tasks.recognizer.calibration import Unheard, calibrate, unheard_scores
from timbre_torch.tasks.recognizer.draws import Draw, Draws, PerformedDraws
from timbre_torch.tasks.recognizer.folds import left_out_notes
from timbre_torch.tasks.recognizer.muon import StackedMuon
from timbre_torch.tasks.recognizer.notes import (
    PerformedProfiles,
    Profiles,
    collate,
    without_padding,
)
from timbre_torch.tasks.scoring import Numbered
from timbre_torch.tasks.task import require_finite

__all__ = ["RecognizerTask"]

_LABEL_SMOOTHING = 0.05
# Notes to calibrate on, in place of the validation notes and at all. Few prove no confidence.
_ENOUGH_LEFT_OUT, _FEWEST_LEFT_OUT = 100, 20
_CHANNEL_STRENGTH = {1: 1.0, 2: 0.7}  # by version


class _Step(NamedTuple):
    notes: Profile
    labels: Tensor  # (batch,)
    weights: Tensor  # (members, batch)
    seed: int


class RecognizerTask(ClassifierTask):
    """`model=recognizer`: the loop trains the networks, which are then calibrated.

    The first network never hears the validation notes, and it alone is validated. Given several
    collections, each of the others never hears some of them, and those set the calibration.

    Args:
        version: Of the model. 1 also has that version's training: no excerpts, no collection left
            out, and AdamW in place of Muon.
        rooms: How many copies of each training note are made in simulated rooms.
        excerpts: How many are cut from phrases that are played on it.
        left_out: The collections that a network may leave out. None is all but the largest.
        epochs, learning_rate: Of the optimiser.
        **architecture: For `InstrumentRecognizer`, which is `model` after the fit.

    >>> RecognizerTask(epochs=12, members=2).epochs
    12
    """

    model: InstrumentRecognizer
    architecture = InstrumentRecognizer

    def __init__(
        self,
        *,
        version: int = 2,
        rooms: int = 4,
        excerpts: int = 6,
        left_out: list[str] | None = None,
        epochs: int = 24,
        learning_rate: float = 0.004,
        **architecture: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require_positive(rooms=rooms, epochs=epochs, learning_rate=learning_rate)
        require(excerpts >= 0, f"excerpts must not be negative, not {excerpts}")
        # This checks the options.
        self.model = InstrumentRecognizer(["instrument"], version=version, **architecture)
        can_leave_out = version > 1 and self.model.settings["members"] > 1
        require(can_leave_out or not left_out, "left_out needs version 2 and at least 2 members")
        self.rooms, self.excerpts, self.left_out = rooms, excerpts, left_out
        self.epochs, self.learning_rate = epochs, learning_rate
        self.by_collection: dict[str, report.Score] = {}
        self.by_left_out: dict[str, report.Score] = {}
        # The model that has not heard the validation notes, in a list to stay out of state_dict.
        self._validator: list[InstrumentRecognizer] = []

    def extractor(self, *, training: bool) -> Profiles:
        if training and self.model.version > 1:
            return PerformedProfiles(self.rooms, self.excerpts, shifted=self.model.has_experts)
        return Profiles(self.rooms if training else 0)

    def collate(self, notes: Notes) -> Profile:
        return collate([(item.features(), 0) for item in notes])

    def forward(self, notes: Profile) -> Tensor:
        """The log probabilities (batch, instruments) by all that has not heard validation notes."""
        if self._validator:
            return self._validator[0].to(notes.f0_hz)(notes).log_probabilities
        cues = torch.cat(network_cues(notes, self.model.version), 2)
        logits = self.model.network(cues, notes.lengths)
        return logits[0, :, : len(self.model.instruments)].log_softmax(1)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        train, validation = self.data.notes("train"), self.data.notes("validation")
        self.model, self._validator = self._build_model(seed=self.seed), []
        self._train_only(self.model.network)
        is_first = self.model.version == 1
        notes, members = (
            [item.note for item in (*train, *validation)],
            self.model.settings["members"],
        )
        self.is_left_out = left_out_notes(notes, members, [] if is_first else self.left_out)
        kind = Draws if is_first else PerformedDraws
        self.draws = kind(train, validation, self.model.instruments, self.rooms, self.seed)
        heard = ~self.is_left_out
        heard[0, len(train) :] = False
        self.loss_weights = self.draws.loss_weights(heard)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("settings", self.model.settings)
        if "version" not in stored and self.model.version > 1:  # it predates the option
            self.model, self.hparams["version"] = rebuilt(self.model, version=1), 1
            if self._trainer is not None and self.trainer.state.fn == "fit":
                self.data.setup("fit")  # that version has other features
                self.setup("fit")
        super().on_load_checkpoint(checkpoint)

    def train_dataloader(self) -> Batches:
        def plan() -> list[tuple[list[Draw], int]]:
            return self.draws.plan(epoch_generator(self.seed, self.current_epoch))

        return Batches(plan, self._step)

    def configure_optimizers(self) -> Any:
        network = self.model.network
        optimizer = torch.optim.AdamW(network.parameters(), self.learning_rate, weight_decay=0.05)
        if self.model.version > 1:
            matrices = network.hidden_matrices()
            rest = [p for p in network.parameters() if p not in set(matrices)]
            optimizer = StackedMuon(matrices, rest, self.learning_rate)
        steps = max(1, self.trainer.estimated_stepping_batches)

        def warm_up_and_decay(step: int) -> float:
            return max(0, min(10 * (step + 1) / steps, 1.1 * (1 - step / steps), 1))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, step: _Step) -> Tensor:
        generator = torch.Generator().manual_seed(step.seed)
        notes = recoloured(step.notes, generator, _CHANNEL_STRENGTH[self.model.version])
        groups = network_cues(notes, self.model.version)
        if self.model.version > 1:
            groups = with_groups_dropped(groups, generator)
        cues = torch.cat(groups, 2)[:, : int(notes.lengths.max())]
        logits = self.model.network(cues, notes.lengths, generator.manual_seed(step.seed + 1))
        labels = step.labels.expand(len(logits), -1)
        losses = F.cross_entropy(
            logits.mT, labels, reduction="none", label_smoothing=_LABEL_SMOOTHING
        )
        loss = (losses * step.weights).sum() / step.weights.sum().clamp_min(1)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_fit_end(self) -> None:
        super().on_fit_end()
        require_finite(self.model.network.parameters(), self.learning_rate)
        train, validation = self.data.notes("train"), self.data.notes("validation")
        members, rows = self.is_left_out.nonzero().T
        left_out = Unheard([self.draws.notes[row] for row in rows.tolist()], members)
        last_copy = self.rooms + self.excerpts
        if self.model.has_experts:
            self._validator = experts.fit_and_calibrate(
                self.model, train, validation, self.rooms, self.seed
            )
        elif len(left_out.notes) >= (_ENOUGH_LEFT_OUT if validation else _FEWEST_LEFT_OUT):
            calibrate(self.model, left_out, last_copy, across=True)
        elif validation:
            unheard = Unheard(validation, torch.zeros(len(validation), dtype=torch.long))
            calibrate(self.model, unheard, last_copy, across=False)
        self.by_left_out = self._score_left_out(left_out) if left_out.notes else {}

    def test_step(self, batch: Numbered) -> None:
        self.scores.add(batch.rows, *self.model(batch.inputs))

    def on_test_epoch_end(self) -> None:
        notes, (log_probabilities, none) = self.scores.take(self.data.notes(self.data.split))
        self._log_test(notes, log_probabilities)
        self.log("test/rejected", (none > 0.5).float().mean(), sync_dist=True)
        labels = labels_of(notes, self.model.instruments)
        self.by_collection = {}
        for name in sorted({item.note.collection for item in notes}):
            own = torch.tensor([item.note.collection == name for item in notes])
            self.by_collection[name] = experts.score(log_probabilities[own], none[own], labels[own])
            if not own.all():
                accuracy = self.by_collection[name].balanced_accuracy
                self.log(f"collections/{name}/balanced_accuracy", accuracy, sync_dist=True)

    def outcome(self) -> Outcome:
        return report.outcome(self.predictions)

    def _score_left_out(self, unheard: Unheard) -> dict[str, report.Score]:
        """Each collection, by the network that never heard it, among all instruments."""
        predicted = unheard_scores(self.model, unheard).argmax(1)
        labels, scores = labels_of(unheard.notes, self.model.instruments), {}
        for name in sorted({item.note.collection for item in unheard.notes}):
            own = torch.tensor([item.note.collection == name for item in unheard.notes])
            accuracy = balanced_accuracy(predicted[own], labels[own])
            scores[name] = report.Score(int(own.sum()), len(labels[own].unique()), accuracy, None)
        return scores

    def _step(self, entry: tuple[list[Draw], int]) -> _Step:
        draws, _ = processes.weighted_share(entry[0])
        notes = collate([(self.draws.features(row), copy) for row, copy, _ in draws])
        rows, _, frames = torch.tensor(draws).T
        cropped = notes._replace(lengths=notes.lengths.minimum(frames))
        if self.model.version > 1:
            cropped = without_padding(cropped)
        seed = entry[1] + 2 * processes.rank()
        return _Step(cropped, self.draws.labels[rows], self.loss_weights[:, rows], seed)
