"""Scoring each note exactly once, in batches of like length, on any number of processes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from timbre_torch import limits, processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, bucket_by_length

__all__: list[str] = []

Collate = Callable[[Notes], Any]

_BYTES_A_FRAME = 32768  # of memory in use while a batch is scored


class ScoringBatch(NamedTuple):
    """A batch for a validation or test step: the notes' numbers (batch,), and their tensors."""

    rows: Tensor
    inputs: Any


class ScoresByNote:
    """Collects the steps' results, and puts them back in the order of the notes."""

    def __init__(self) -> None:
        self._batches: list[list[Tensor]] = []

    def add(self, rows: Tensor, *scores: Tensor) -> None:
        """Keep `scores` (batch, ...) of the notes with the numbers `rows` (batch,)."""
        self._batches.append([values.detach().cpu() for values in (rows, *scores)])

    def take(self, notes: Notes) -> tuple[Notes, list[Tensor]]:
        """Those of `notes` that any process has scored, and their scores (notes, ...)."""
        batches = [batch for own in processes.all_gather(self._batches) for batch in own]
        self._batches = []
        rows, *scores = (torch.cat(column) for column in zip(*batches, strict=True))
        place = {row: index for index, row in enumerate(rows.tolist())}  # which drops repeats
        order = [place[row] for row in sorted(place)]
        return [notes[row] for row in sorted(place)], [values[order] for values in scores]


def rows_by_length(notes: Notes, device: torch.device) -> list[list[int]]:
    """The rows of `notes`, in batches of like length that fit the memory budget of `device`."""
    most_frames = limits.batch_bytes(device.type) / _BYTES_A_FRAME
    return bucket_by_length(range(len(notes)), lambda row: notes[row].frames, most_frames)


def scoring_loader(
    notes: Notes, collate: Collate, device: torch.device, *, singly: bool = False
) -> Batches:
    """This process's batches. The last is repeated so that all have as many."""
    batches = [[row] for row in range(len(notes))] if singly else rows_by_length(notes, device)
    batches += batches[-1:] * (-len(batches) % processes.world_size())
    return Batches(
        lambda: processes.shard(batches),
        lambda rows: ScoringBatch(torch.tensor(rows), collate([notes[row] for row in rows])),
    )


@torch.no_grad()
def score_notes(
    score: Callable[[Any], Iterable[Tensor]], notes: Notes, collate: Collate, model: nn.Module
) -> list[Tensor]:
    """Outside Lightning's loops: the tensors (notes, ...) that `score` gives, on the CPU."""
    scores = ScoresByNote()
    for rows, inputs in scoring_loader(notes, collate, next(model.parameters()).device):
        scores.add(rows, *score(move_to_model(inputs, model)))
    return scores.take(notes)[1]


def move_to_model(batch: Any, model: nn.Module) -> Any:
    """The tensors of `batch` on the device of `model`, and in its precision."""
    like = next(model.parameters())
    return apply_to_collection(
        batch, Tensor, lambda values: values.to(like if values.is_floating_point() else like.device)
    )
