"""The cuts of each file, as the cache holds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch import weights
from timbre_torch.data.cache import Features, as_tensor, as_text
from timbre_torch.pipelines.transcription.cuts import Cut, find_cuts

__all__: list[str] = []

_FAULTS = ("", "too short", "too doubtful")


class Cuts(NamedTuple):
    """What the search makes of one file. If it is taken for one note, there are no `notes`."""

    notes: list[Cut]
    warning: str

    def to_features(self) -> Features:
        """As an entry of the cache."""
        rows = [(*cut[:3], _FAULTS.index(cut.fault)) for cut in self.notes]
        table = torch.tensor(rows, dtype=torch.float64).view(-1, len(Cut._fields))
        return {"notes": table, "warning": as_tensor(self.warning)}

    @classmethod
    def from_features(cls, features: Features) -> "Cuts":
        """The inverse of `to_features`."""
        rows = features["notes"].tolist()
        notes = [Cut(start, end, midi, _FAULTS[int(fault)]) for start, end, midi, fault in rows]
        return cls(notes, as_text(features["warning"]))


@dataclass(frozen=True)
class CutSearch:
    """An extractor of each file's `Cuts`."""

    finder_version: int = weights.VERSION
    rules_version: int = 1  # raise it with any change to what is cut, or where
    finds_onsets = True

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features]:
        rows = zip(waveform, lengths.tolist(), hint_hz.isfinite().tolist(), strict=True)
        found = [find_cuts(row[:count], sample_rate, is_named=named) for row, count, named in rows]
        return [Cuts(*each).to_features() for each in found]
