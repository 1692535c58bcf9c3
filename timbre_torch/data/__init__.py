"""Collections of notes as a Lightning DataModule, and files of partials."""

import importlib
from typing import TYPE_CHECKING, Any

from timbre_torch.formats.sdif import (
    PartialsFile,
    SinesAndNoise,
    read_sdif,
    read_sines_and_noise,
    write_sdif,
)

if TYPE_CHECKING:
    from timbre_torch.data.datamodule import NoteBatch, NoteDataModule

__all__ = [
    "NoteBatch",
    "NoteDataModule",
    "PartialsFile",
    "SinesAndNoise",
    "read_sdif",
    "read_sines_and_noise",
    "write_sdif",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that reading a file does not wait for Lightning.
    if name in __all__:
        return getattr(importlib.import_module("timbre_torch.data.datamodule"), name)
    raise AttributeError(f"module 'timbre_torch.data' has no attribute '{name}'")
