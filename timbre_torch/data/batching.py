"""Batches of cached features, each made only when it is asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch

from timbre_torch import limits
from timbre_torch.data.analysis import Notes

__all__: list[str] = []

Item = TypeVar("Item")

_BYTES_A_FRAME = 32768  # of memory in use while a batch is scored


class Batches:
    """A loader that asks for its `plan` as each epoch starts, and gives `make` of each entry.

    It is no DataLoader, so Lightning adds no sampler: tasks share out their batches themselves.
    """

    def __init__(self, plan: Callable[[], Sequence[Any]], make: Callable[[Any], Any]) -> None:
        self.plan, self.make = plan, make
        self.length = len(plan())

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        for entry in self.plan():
            yield self.make(entry)


def by_length(notes: Notes, device: torch.device) -> list[list[int]]:
    """The rows of `notes`, in batches of like length that fit the memory budget of `device`."""
    budget = limits.batch_bytes(device.type) / _BYTES_A_FRAME
    batches: list[list[int]] = []
    for row in sorted(range(len(notes)), key=lambda row: notes[row].frames):
        if not batches or (len(batches[-1]) + 1) * notes[row].frames > budget:
            batches.append([])
        batches[-1].append(row)
    return batches


def in_batches(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """`items` in order, `size` at a time."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def at_most(items: Sequence[Item], count: int) -> Sequence[Item]:
    """No more than `count` of `items`, evenly spread."""
    return items[:: max(1, -(-len(items) // count))]


def epoch_generator(seed: int, epoch: int) -> torch.Generator:
    """Randomness for one epoch, so that a resumed run draws what an unbroken one does."""
    return torch.Generator().manual_seed(hash((seed, epoch)) % 2**32)
