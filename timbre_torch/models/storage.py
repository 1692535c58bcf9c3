"""Storing and loading trained models, the shipped ones too. The files hold no code."""

import json
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import safetensors.torch
import torch
from torch import Tensor, nn

from timbre_torch import models, weights
from timbre_torch.compat.model_files import upgrade_header
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.files import PathLike, read_bytes, write_atomically
from timbre_torch.models.settings import SizeGuard

__all__ = ["load", "pretrained"]

FORMAT_VERSION = 4  # the newest. A model is written in the oldest version that can hold it
MODEL_FILE = "model.safetensors"
# What building a model from wrong settings, or giving it wrong tensors, can raise.
_DAMAGE = LookupError, TypeError, ValueError, RuntimeError, AttributeError, OverflowError
# These classes are stored under another name, with a setting that tells them apart.
_STORED_AS: dict[str, tuple[str, dict[str, Any]]] = {
    "NoteRecognizer": ("InstrumentRecognizer", {"version": 2}),
    "SegmentalClassifier": ("GestureClassifier", {"method": "end_to_end"}),
    "TwoStageClassifier": ("GestureClassifier", {"method": "two_stage"}),
}

Model = TypeVar("Model", bound=nn.Module)
_PRETRAINED = "instruments", "recognizer"


def stored_form(model: Any) -> tuple[str, dict[str, Any]]:
    """The name and the settings that stand for `model` in a model file or a checkpoint."""
    name, variant = _STORED_AS.get(type(model).__name__, (type(model).__name__, {}))
    return name, model.settings | variant


def save(model: nn.Module, path: PathLike) -> None:
    """Store a public model whose `settings` are the keyword arguments that build it."""
    name, settings = stored_form(model)
    header = {"model": name, "settings": json.dumps(settings)}
    write_tensors(path, model.state_dict(), header, version=getattr(model, "format_version", 1))


def load(run: PathLike) -> nn.Module:
    """Load the model that a run trained. No code is run from the file.

    Args:
        run: A finished run's folder, or the `model.safetensors` in it.

    Returns:
        The model, of its own class in `timbre_torch.models`, on the CPU and in eval mode.

    Raises:
        InputError: If the run is missing, unfinished, damaged, too large or from a newer version.

    >>> import tempfile
    >>> from timbre_torch.models import SourceFilterModel
    >>> from timbre_torch.models.storage import save
    >>> with tempfile.TemporaryDirectory() as run:
    ...     save(SourceFilterModel(["flute"]), f"{run}/model.safetensors")  # as training does
    ...     load(run).instruments
    ('flute',)
    """
    path = Path(run).expanduser()
    require(path.exists(), f"there is no run at {path}")
    if path.is_dir():
        path /= MODEL_FILE
        require(path.exists(), f"{path.parent} is not a finished run: it has no {MODEL_FILE}")
    tensors, header = read_tensors(path, version=FORMAT_VERSION)
    _model_class(header.get("model", ""), path)  # an unknown model is not a damaged one
    try:
        name, settings = upgrade_header(header["model"], json.loads(header["settings"]))
        with SizeGuard():
            model = _model_class(name, path)(**settings)
        model.load_state_dict(tensors, assign=True)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged: {error}") from error
    return model.eval()


def load_as(run: PathLike, kind: type[Model], wanted: str) -> Model:
    """`load`, for a command that needs a `kind` of model, which the options `wanted` train."""
    model = load(run)
    if not isinstance(model, kind):
        raise InputError(f"{run} holds a {type(model).__name__}, and this needs a run of {wanted}")
    return model


def write_tensors(
    path: PathLike, tensors: dict[str, Tensor], header: dict[str, str], *, version: int
) -> None:
    """Write a safetensors file atomically, with `version` in its header."""
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    content = safetensors.torch.save(tensors, header | {"format_version": str(version)})
    write_atomically(path, content)


def read_tensors(path: Path, *, version: int) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and header of a file from `write_tensors`, unless it is newer than `version`."""
    content = read_bytes(path)
    try:
        tensors = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} is damaged or is not a safetensors file: {error}") from error
    size = int.from_bytes(content[:8], "little")
    header = json.loads(content[8 : 8 + size]).get("__metadata__") or {}
    check_version(path, header.get("format_version"), version)
    return tensors, header


def check_version(path: PathLike, found: object, newest: int) -> None:
    """Refuse a file whose format version is missing, or newer than `newest`."""
    text = str(found)
    require(text.isdecimal(), f"{path} was not written by timbre_torch: it has no format version")
    too_new = f"{path} has format version {found}, and we read up to {newest}"
    require(int(text) <= newest, f"{too_new}. Upgrade timbre_torch")


def _model_class(name: str, path: Path) -> type[nn.Module]:
    kind = getattr(models, name) if name in models.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{path} holds no model that this timbre_torch knows ({name})")
    return kind


@overload
def pretrained(name: Literal["instruments"]) -> models.SourceFilterModel: ...
@overload
def pretrained(name: Literal["recognizer"]) -> models.NoteRecognizer: ...
@overload
def pretrained(name: str) -> nn.Module: ...
def pretrained(name: str) -> nn.Module:
    """Load a model that comes with the package. It needs no network.

    Args:
        name: "instruments" is a playable `SourceFilterModel` of many instruments, and
            "recognizer" a `NoteRecognizer` of 22 instruments.

    Returns:
        A new copy of the model, on the CPU and in eval mode.

    >>> "violin" in pretrained("instruments").instruments
    True
    """
    require_choice("pretrained model", name, _PRETRAINED)
    with torch.inference_mode(False):
        return load(weights.FOLDER / f"{name}.safetensors")
