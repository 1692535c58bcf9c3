"""Lightning checkpoints as safetensors: written atomically, and read without pickle."""

import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.errors import InputError
from timbre_torch.files import PathLike
from timbre_torch.models.storage import read_tensors, write_tensors

__all__: list[str] = []

FORMAT_VERSION = 1


class EveryEpoch(Checkpoint):
    """Replace the checkpoint at `path` after each epoch."""

    def __init__(self, path: Path) -> None:
        self.path, self.stopped = path, False

    def state_dict(self) -> dict[str, Any]:
        return {"stopped": self.stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.stopped = state_dict["stopped"]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self.stopped  # a run that had stopped early resumes to its report

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stopped = trainer.should_stop
        trainer.save_checkpoint(self.path, weights_only=False)


class SafetensorsIO(TorchCheckpointIO):
    """Tensors go in the file's body, and the tree around them in its header as JSON.

    `notes` gives the `fingerprint` of the training notes: a checkpoint of others is refused. A
    user's own callback gets Lightning's format for any other file name.
    """

    def __init__(self, notes: Callable[[], str]) -> None:
        self.notes = functools.cache(notes)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: PathLike, storage_options: Any = None
    ) -> None:
        if Path(path).suffix != ".safetensors":
            super().save_checkpoint(checkpoint, Path(path), storage_options)
            return
        tensors: dict[str, Tensor] = {}
        tree = json.dumps(_pack(checkpoint, tensors), default=str)
        write_tensors(path, tensors, {"tree": tree, "notes": self.notes()}, version=FORMAT_VERSION)

    def load_checkpoint(
        self, path: PathLike, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        if Path(path).name.startswith("hpc_ckpt"):
            raise InputError(f"Lightning would load {path}, which another job left. Remove it")
        if Path(path).suffix != ".safetensors":
            return super().load_checkpoint(Path(path), weights_only=True)
        tensors, header = read_tensors(Path(path), version=FORMAT_VERSION)
        if header.get("notes") != self.notes():
            advice = "overwrite=true starts again"
            raise InputError(f"the notes have changed since {path} was written. {advice}")
        return _unpack(json.loads(header["tree"]), tensors)


def fingerprint(notes: Notes) -> str:
    """A hash of the notes' features, labels and splits."""
    labels = [(x.key, x.note.instrument, x.note.dynamic, x.note.split) for x in notes]
    return hashlib.sha256(ascii(labels).encode()).hexdigest()


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, Mapping):  # as pairs, because an optimiser's keys are numbers
        return {"items": [[key, _pack(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack(item, tensors) for item in value]
    return value


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    return {key: _unpack(item, tensors) for key, item in value["items"]}
