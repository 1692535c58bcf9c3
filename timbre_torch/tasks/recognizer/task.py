"""Training the recogniser."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator
from timbre_torch.data.cache import Features
from timbre_torch.errors import require_positive
from timbre_torch.features import Profile
from timbre_torch.features.profile import MAX_FRAMES
from timbre_torch.models import InstrumentRecognizer
from timbre_torch.models.recognizer.cues import frame_cues
from timbre_torch.report import recognizer as report
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.classification import ClassifierTask, labels_of
from timbre_torch.tasks.recognizer import experts
from timbre_torch.tasks.recognizer.augmentation import recoloured
from timbre_torch.tasks.recognizer.notes import Profiles, collate, impostor_features
from timbre_torch.tasks.scoring import Numbered
from timbre_torch.tasks.task import require_finite

__all__ = ["RecognizerTask"]

_BATCH, _MIN_DRAWS, _MAX_DRAWS = 32, 256, 8192  # notes in a step, and in an epoch
_DRY_SHARE, _CROPPED_SHARE, _MIN_CROP = 0.4, 0.3, 6
_ROOM_FRAMES = 30  # about what a room's reverberation adds to a note
_SORTED_STEPS = 4  # the draws of so many steps are sorted by length, which spares padding
_IGNORED = -100  # by cross_entropy
_MIN_IMPOSTORS, _MAX_IMPOSTORS = 100, 400

Draw = tuple[int, int, int]
"""A sound's number, its copy, and how many of its frames to keep."""


class _Step(NamedTuple):
    notes: Profile
    labels: Tensor  # (members, batch)
    seed: int


class RecognizerTask(ClassifierTask):
    """`model=recognizer`: the loop trains the networks, and then the other experts are fitted.

    The first network never hears the validation notes. It alone is validated during the fit, and
    afterwards with experts that have not heard them either.

    Args:
        rooms: How many copies of each training note are made in simulated rooms.
        epochs, learning_rate: Of AdamW.
        **architecture: For `InstrumentRecognizer`, which is `model` after the fit.

    >>> RecognizerTask(epochs=12, members=2).epochs
    12
    """

    model: InstrumentRecognizer
    architecture = InstrumentRecognizer

    def __init__(
        self, *, rooms: int = 4, epochs: int = 24, learning_rate: float = 0.004, **architecture: Any
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require_positive(rooms=rooms, epochs=epochs, learning_rate=learning_rate)
        self.model = InstrumentRecognizer(["instrument"], **architecture)  # checks the options
        self.rooms, self.epochs, self.learning_rate = rooms, epochs, learning_rate
        self.by_collection: dict[str, report.Score] = {}
        # The model that has not heard the validation notes, in a list to stay out of state_dict.
        self._validator: list[InstrumentRecognizer] = []

    def extractor(self, *, training: bool) -> Profiles:
        return Profiles(self.rooms if training else 0)

    def collate(self, notes: Notes) -> Profile:
        return collate([(item.features(), 0) for item in notes])

    def forward(self, notes: Profile) -> Tensor:
        """The log probabilities (batch, instruments) by all that has not heard validation notes."""
        if self._validator:
            return self._validator[0].to(notes.f0_hz)(notes).log_probabilities
        logits = self.model.network(torch.cat(frame_cues(notes), 2), notes.lengths)
        return logits[0, :, :-1].log_softmax(1)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        train = self.data.notes("train")
        self.notes = [*train, *self.data.notes("validation")]
        self.model, self._validator = self._build_model(seed=self.seed), []
        self._train_only(self.model.network)
        count = min(max(len(train) // 4, _MIN_IMPOSTORS), _MAX_IMPOSTORS)
        self.impostors = impostor_features(count, self.seed)
        names = self.model.instruments
        self.labels = F.pad(labels_of(self.notes, names), (0, count), value=len(names))
        sounds = range(len(self.labels))
        self.held_out = torch.tensor([len(train) <= row < len(self.notes) for row in sounds])
        self.frames = torch.tensor([len(self._features(row)["frames.0"]) for row in sounds])

    def train_dataloader(self) -> Batches:
        return Batches(self._plan, self._step)

    def configure_optimizers(self) -> Any:
        parameters = self.model.network.parameters()
        optimizer = torch.optim.AdamW(parameters, self.learning_rate, weight_decay=0.05)
        steps = max(1, self.trainer.estimated_stepping_batches)

        def warm_up_and_decay(step: int) -> float:
            return max(0, min(10 * (step + 1) / steps, 1.1 * (1 - step / steps), 1))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, step: _Step) -> Tensor:
        notes = recoloured(step.notes, torch.Generator().manual_seed(step.seed))
        cues = torch.cat(frame_cues(notes), 2)[:, : int(notes.lengths.max())]
        dropout = torch.Generator().manual_seed(step.seed + 1)
        logits = self.model.network(cues, notes.lengths, dropout)
        loss = F.cross_entropy(logits.flatten(0, 1), step.labels.flatten(), label_smoothing=0.05)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_fit_end(self) -> None:
        super().on_fit_end()
        model = self.model
        require_finite(model.network.parameters(), self.learning_rate)
        train, validation = self.data.notes("train"), self.data.notes("validation")
        first = experts.first_member(model) if validation else model
        experts.fit_experts(first, train, self.rooms, self.seed)
        experts.calibrate(first, validation or train, held_out=bool(validation))
        if validation:
            self._validator = [first]
            model.familiar_from, model.log_sharpness = first.familiar_from, first.log_sharpness
            experts.fit_experts(model, self.notes, self.rooms, self.seed)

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

    def _features(self, row: int) -> Features:
        count = len(self.notes)
        return self.notes[row].features() if row < count else self.impostors[row - count]

    def _plan(self) -> list[tuple[list[Draw], int]]:
        """Each step's draws, of about one length, and a seed. All classes come equally often."""
        generator = epoch_generator(self.seed, self.current_epoch)
        count = min(max(len(self.notes), _MIN_DRAWS), _MAX_DRAWS) // _BATCH * _BATCH
        weights = 1 / self.labels.bincount()[self.labels]
        rows = weights.multinomial(count, replacement=True, generator=generator)
        dry, room, whole, kept = torch.rand(4, count, generator=generator)
        is_note = rows < len(self.notes)  # an impostor has one room
        copies = (1 + room * self.rooms * is_note).long() * (dry > _DRY_SHARE)
        cropped = (_MIN_CROP + kept * (MAX_FRAMES - _MIN_CROP)).long()
        frames = cropped.where(whole < _CROPPED_SHARE, MAX_FRAMES)

        length = frames.minimum(self.frames[rows] + _ROOM_FRAMES * (copies > 0))
        group = torch.arange(count) // (_SORTED_STEPS * _BATCH)
        order = (length + 2 * MAX_FRAMES * group).argsort(stable=True)
        steps = torch.stack([rows, copies, frames], 1)[order].view(-1, _BATCH, 3)
        steps = steps[torch.randperm(len(steps), generator=generator)]
        seeds = torch.randint(1 << 31, (len(steps),), generator=generator)
        return list(zip(steps.tolist(), seeds.tolist(), strict=True))

    def _step(self, entry: tuple[list[Draw], int]) -> _Step:
        draws, _ = processes.weighted_share(entry[0])
        notes = collate([(self._features(row), copy) for row, copy, _ in draws])
        rows, _, frames = torch.tensor(draws).T
        labels = self.labels[rows].repeat(self.model.settings["members"], 1)
        labels[0, self.held_out[rows]] = _IGNORED
        cropped = notes._replace(lengths=notes.lengths.minimum(frames))
        return _Step(cropped, labels, entry[1] + 2 * processes.rank())
