"""Batches of cached features, each made only when it is asked for."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch

__all__: list[str] = []

Item = TypeVar("Item")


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
        yield from map(self.make, self.plan())


def bucketed(items: Iterable[Item], length: Callable[[Item], int], most: float) -> list[list[Item]]:
    """`items` in batches of like `length`. Padded, a batch of several is no larger than `most`."""
    batches: list[list[Item]] = []
    for item in sorted(items, key=length):
        if not batches or (len(batches[-1]) + 1) * length(item) > most:
            batches.append([])
        batches[-1].append(item)
    return batches


def in_batches(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """`items` in order, `size` at a time."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def at_most(items: Sequence[Item], count: int) -> Sequence[Item]:
    """No more than `count` of `items`, evenly spread."""
    return items[:: max(1, math.ceil(len(items) / count))]


def epoch_generator(seed: int, epoch: int) -> torch.Generator:
    """Randomness for one epoch, so that a resumed run draws what an unbroken one does."""
    return torch.Generator().manual_seed(hash((seed, epoch)) % 2**32)
