"""The curves of gestures, into the cache and out of it in batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import weights
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import in_batches
from timbre_torch.data.cache import Features
from timbre_torch.features import Contours
from timbre_torch.models.segmental.classifier import DESCRIPTORS, gesture_contours
from timbre_torch.tasks.scoring import move_to_model

__all__: list[str] = []

NOTES_AT_ONCE = 16


@dataclass(frozen=True)
class Curves:
    """The pitch and loudness of each gesture."""

    pitch_tracker: str
    method: str

    def __repr__(self) -> str:
        # This keys the cache, and an unfinished run knows its notes by their keys.
        if self.method == "end_to_end":
            return f"QuickCurves(tracker={weights.VERSION})"
        return "Curves()" if self.pitch_tracker == "yin" else f"Curves(tracker={weights.VERSION})"

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        curves = gesture_contours(waveform, sample_rate, lengths, self.pitch_tracker, self.method)
        return [
            {"pitch": pitch[:count], "loudness": loudness[:count]}
            for pitch, loudness, count in zip(*curves, strict=True)
        ]


def collate(notes: Notes) -> Contours:
    """The cached curves of `notes`, as one batch."""
    features = [item.features() for item in notes]
    curves = [[note[name] for note in features] for name in DESCRIPTORS]
    pitch, loudness = (pad_sequence(rows, True, torch.nan) for rows in curves)
    return Contours(pitch, loudness, torch.tensor([len(row) for row in curves[0]]))


def curves_for(model: nn.Module, notes: Notes) -> Iterator[Contours]:
    """The curves of `notes` in order, a few at a time, on the device of `model`."""
    return (move_to_model(collate(some), model) for some in in_batches(notes, NOTES_AT_ONCE))
