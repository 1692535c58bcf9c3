"""Fitting an interpolating state model to every note."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, in_batches
from timbre_torch.data.cache import Features
from timbre_torch.errors import require
from timbre_torch.features import mel_levels
from timbre_torch.models import InterpolatingStateBank, InterpolatingStateModel
from timbre_torch.models.ism.fitting import Method
from timbre_torch.report import ism as report
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.task import Task, replace_numpy_scalars

__all__ = ["ISMTask"]

BATCH_NOTES = 64


@dataclass(frozen=True)
class MelBands:
    """The features of the paper, in dB."""

    range_db: float

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        levels, counts = mel_levels(waveform, sample_rate, lengths, range_db=self.range_db)
        return [{"level_db": note[:count]} for note, count in zip(levels, counts, strict=True)]


class ISMTask(Task):
    """`model=ism`: a model of each note by itself, whichever split it is in.

    Each epoch fits the next share of the notes, so that a checkpoint saves the work so far. Each
    stage's `loss` is the mean squared error of its notes, in dB². After the fit, `model` is an
    `InterpolatingStateBank`.

    Args:
        num_states, method, node_price, max_nodes, max_transition: As for
            `InterpolatingStateModel.fit`.
        range_db: The features' floor, under each note's highest level.

    >>> ISMTask(num_states=3).options["num_states"]
    3
    """

    model: InterpolatingStateBank
    generalises = False
    epochs = 10

    def __init__(
        self,
        *,
        num_states: int = 5,
        method: Method = "refined",
        node_price: float = 0.0,
        max_nodes: int | None = None,
        max_transition: int = 256,
        range_db: float = 60.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require(range_db > 0, f"model.range_db must be positive, not {range_db}")
        self.range_db = range_db
        self.options = {key: value for key, value in self.hparams.items() if key != "range_db"}
        InterpolatingStateModel.fit(torch.zeros(2, 1), **self.options)  # checks the options
        self.fitted: dict[str, InterpolatingStateModel] = {}
        self._corpus: object = None
        # Lightning's loop and DDP need a parameter, although there is no gradient descent.
        self.placeholder = nn.Parameter(torch.zeros(()))
        self.strict_loading = False

    def extractor(self, *, training: bool) -> MelBands:
        return MelBands(self.range_db)

    def levels(self, notes: Notes) -> list[Tensor]:
        """Each note's mel levels (time, bands) in dB, on the task's device."""
        return [item.features()["level_db"].to(self.placeholder) for item in notes]

    def models(self, notes: Notes) -> list[InterpolatingStateModel]:
        """The model of each note. The processes share out those that are not yet fitted."""

        def fit(batch: Notes) -> dict[str, InterpolatingStateModel]:
            models = fit_notes(self.levels(batch), seed=self.seed, **self.options)
            return {item.note.title: ism.cpu() for item, ism in zip(batch, models, strict=True)}

        missing = [item for item in notes if item.note.title not in self.fitted]
        missing.sort(key=lambda item: item.frames)
        size = math.ceil(BATCH_NOTES / processes.world_size())
        for fitted in processes.map_jobs(fit, in_batches(missing, size)):
            self.fitted.update(fitted)
        return [self.fitted[item.note.title] for item in notes]

    def setup(self, stage: str) -> None:
        if self._corpus is not self.data.corpus:  # another collection may have the same names
            self._corpus, self.fitted = self.data.corpus, {}

    def train_dataloader(self) -> Batches:
        rows = torch.arange(len(self.data.notes("all")))
        epochs = min(self.max_epochs, len(rows))
        steps = math.ceil(len(rows) / epochs / BATCH_NOTES)

        def plan() -> Sequence[Tensor]:
            return rows[self.current_epoch % epochs :: epochs].tensor_split(steps)

        return Batches(plan, torch.as_tensor)

    def val_dataloader(self) -> Batches:
        return self._loader("validation")

    def test_dataloader(self) -> Batches:
        return self._loader(self.data.split)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0)

    def training_step(self, rows: Tensor) -> Tensor:
        return self._log_error("train/loss", "all", rows) + 0 * self.placeholder

    def validation_step(self, rows: Tensor) -> None:
        self._log_error("validation/loss", "validation", rows)

    def test_step(self, rows: Tensor) -> None:
        self._log_error("test/loss", self.data.split, rows)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        self.models(self.data.notes("all"))  # any that an early stop has left
        self.model = InterpolatingStateBank.of(dict(sorted(self.fitted.items())))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fitted"] = {name: model.state_dict() for name, model in self.fitted.items()}
        checkpoint["state_dict"] = {}
        replace_numpy_scalars(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fitted, checkpoint["optimizer_states"] = checkpoint["fitted"], []
        self.fitted = {name: InterpolatingStateModel(**fitted[name]) for name in sorted(fitted)}
        self.model = InterpolatingStateBank.of(self.fitted)

    def outcome(self) -> Outcome:
        notes = self.data.notes(self.data.split)
        return report.outcome([(item, self.fitted[item.note.title]) for item in notes])

    def _loader(self, split: str) -> Batches:
        rows = range(len(self.data.notes(split)))
        return Batches(lambda: in_batches(rows, BATCH_NOTES), torch.as_tensor)

    @torch.no_grad()
    def _log_error(self, name: str, split: str, rows: Tensor) -> Tensor:
        notes = [self.data.notes(split)[row] for row in rows.tolist()]
        levels = torch.cat(self.levels(notes))
        fitted = torch.cat([model() for model in self.models(notes)]).to(levels)
        error = (fitted - levels).square().mean()
        self.log(name, error, on_step=False, on_epoch=True, batch_size=len(levels), sync_dist=True)
        return error


def fit_notes(notes: Sequence[Tensor], **options: Any) -> list[InterpolatingStateModel]:
    """The model of each of `notes` (time, bands), fitted as one batch."""
    lengths = torch.tensor([len(note) for note in notes])
    return InterpolatingStateModel.fit(pad_sequence(list(notes), True), lengths=lengths, **options)
