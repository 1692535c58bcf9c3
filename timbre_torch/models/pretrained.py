"""The trained models that come with the package."""

from typing import Literal, overload

import torch
from torch import nn

from timbre_torch import weights
from timbre_torch.errors import require_choice
from timbre_torch.models.recognizer.recognizer import NoteRecognizer
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.storage import load_as

__all__ = ["pretrained"]

_KINDS: dict[str, type[nn.Module]] = {
    "instruments": SourceFilterModel,
    "recognizer": NoteRecognizer,
}


@overload
def pretrained(name: Literal["instruments"]) -> SourceFilterModel: ...
@overload
def pretrained(name: Literal["recognizer"]) -> NoteRecognizer: ...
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
    require_choice("pretrained model", name, _KINDS)
    with torch.inference_mode(False):
        return load_as(weights.FOLDER / f"{name}.safetensors", _KINDS[name], name)
