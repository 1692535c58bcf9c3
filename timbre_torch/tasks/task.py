"""What our LightningModules share: their notes, their model, and their test loaders."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from timbre_torch.data.analysis import Extractor, Notes
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.datamodule import NoteDataModule
from timbre_torch.errors import require
from timbre_torch.models.settings import rebuild
from timbre_torch.models.storage import stored_form
from timbre_torch.progress import warn
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.scoring import ScoresByNote, scoring_loader

__all__: list[str] = []


class Task(LightningModule, ABC):
    """Trains and scores one model on a `NoteDataModule`. Its arguments are the `model` options.

    The instruments are known only from the data, so `setup` builds the model. Whatever follows
    the last epoch, such as calibration, is done in `on_fit_end`. A checkpoint from during the fit
    lacks that, so loading one for anything but resuming gives a warning.

    Attributes:
        model: The module that a run stores.
        epochs: How many a run has, unless `trainer.max_epochs` is set.
        architecture: The class that gets the options which the task does not name.
        generalises: False if the model takes notes of any instrument, and holds none out.
    """

    model: Any
    epochs: int
    architecture: type | None = None
    generalises = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.scores = ScoresByNote()
        self._frozen: list[nn.Parameter] = []

    @property
    def data(self) -> NoteDataModule:
        """The trainer's DataModule."""
        data: Any = getattr(self.trainer, "datamodule", None)
        require(isinstance(data, NoteDataModule), f"{type(self).__name__} needs a NoteDataModule")
        return data

    @property
    def seed(self) -> int:
        """That of the DataModule."""
        return self.data.source.seed

    @property
    def max_epochs(self) -> int:
        """The trainer's, or the task's own if the trainer has no limit."""
        limit = self.trainer.max_epochs or 0
        return limit if limit > 0 else self.epochs

    def collection(self, source: DataSource) -> DataSource:
        """Where the notes are. A task may bring its own, or take its files whole."""
        return source

    @abstractmethod
    def extractor(self, *, training: bool) -> Extractor:
        """The features to cache, of a note that is trained on or of one that is only scored."""

    def collate(self, notes: Notes) -> Any:
        """The tensors that the validation and test steps get of `notes`."""
        return None

    @abstractmethod
    def outcome(self) -> Outcome:
        """The report on the training and the test that this task has been through."""

    def val_dataloader(self) -> Any:
        return scoring_loader(self.data.notes("validation"), self.collate, self._root_device())

    def test_dataloader(self) -> Any:
        return scoring_loader(self.data.notes(self.data.split), self.collate, self._root_device())

    def on_fit_end(self) -> None:
        for parameter in self._frozen:
            parameter.requires_grad_()
        self.to(self._root_device()).eval()  # Lightning has moved it to the CPU

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        replace_numpy_scalars(checkpoint)
        _, checkpoint["settings"] = stored_form(self.model)
        checkpoint["uncalibrated"] = self.generalises and not self.trainer.state.finished

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        if checkpoint.get("uncalibrated") and not resuming:
            advice = "Trainer(max_steps=0).fit(task, data, ckpt_path=...) completes it"
            warn(f"this checkpoint lacks the calibration that follows the last epoch. {advice}")
        settings = checkpoint.get("settings", {})
        if "instruments" in settings and [*settings["instruments"]] != [*self.model.instruments]:
            # No `setup` has seen the training notes.
            arguments = {key: settings[key] for key in settings if key in self.model.settings}
            self.model = rebuild(self.model, **arguments)

    def _build_model(self, **settings: Any) -> Any:
        """An untrained model for the data's instruments, in the trainer's place and precision."""
        model = rebuild(self.model, instruments=self.data.instruments, **settings)
        return self.trainer.precision_plugin.convert_module(model.to(self._root_device()))

    def _train_only(self, part: nn.Module) -> None:
        """Freeze the rest of the model until the fit ends, or DDP would wait for its gradients."""
        trained = set(part.parameters())
        self._frozen = [p for p in self.model.parameters() if p.requires_grad and p not in trained]
        for parameter in self._frozen:
            parameter.requires_grad_(False)

    def _root_device(self) -> Any:
        return self.trainer.strategy.root_device


def replace_numpy_scalars(checkpoint: dict[str, Any]) -> None:
    """Put Python's numbers where a task's arguments have left NumPy's, which `torch.load` refuses.

    `unwrap_numpy_scalars` on the constructors would hide a subclass's arguments from Lightning,
    which looks for them in the calling frame.
    """
    for key in checkpoint.keys() & {"hyper_parameters", "optimizer_states", "lr_schedulers"}:
        checkpoint[key] = apply_to_collection(checkpoint[key], np.generic, lambda x: x.item())


def require_finite(results: Iterable[Tensor], learning_rate: float) -> None:
    """Raise `InputError` if `results` show that training has diverged."""
    finite = all(values.isfinite().all() for values in results)
    require(finite, f"training diverged: lower model.learning_rate from {learning_rate}")
