"""Probabilistic models of musical timbre on PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from timbre_torch.compat.moved import MovedModuleFinder
from timbre_torch.errors import InputError

if TYPE_CHECKING:
    from timbre_torch import audio, data, features, inference, models, pipelines, tasks
    from timbre_torch.models.storage import load, pretrained

__version__ = "0.1.0"  # the package's metadata takes it from here

__all__ = [
    "InputError",
    "audio",
    "data",
    "features",
    "inference",
    "load",
    "models",
    "pipelines",
    "pretrained",
    "tasks",
]

sys.meta_path.append(MovedModuleFinder())  # so that models pickled by earlier releases open


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `timbre-torch --help` does not wait for torch.
    if name in ("load", "pretrained"):
        return getattr(importlib.import_module("timbre_torch.models.storage"), name)
    if name in __all__:
        return importlib.import_module(f"timbre_torch.{name}")
    raise AttributeError(f"module 'timbre_torch' has no attribute '{name}'")
