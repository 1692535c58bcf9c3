"""Dividing notes into groups and batches, and working on batches lazily or in parallel."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

__all__: list[str] = []

Item = TypeVar("Item")
Key = TypeVar("Key")
Result = TypeVar("Result")

_MAX_WORKERS = 8  # more would wait for the GIL


class Batches:
    """A loader that calls `plan` as each epoch starts, and `make` on each entry to get a batch.

    It is not a DataLoader, so Lightning adds no sampler: tasks share out their batches themselves.
    """

    def __init__(self, plan: Callable[[], Sequence[Any]], make: Callable[[Any], Any]) -> None:
        self.plan, self.make = plan, make
        self.length = len(plan())

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        yield from map(self.make, self.plan())


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The `items` of each `key`, in the order given."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def bucket_by_length(
    items: Iterable[Item], length: Callable[[Item], int], budget: float
) -> list[list[Item]]:
    """`items` in batches of similar `length`. Padded, a batch of several fits in `budget`."""
    batches: list[list[Item]] = []
    for item in sorted(items, key=length):
        if not batches or (len(batches[-1]) + 1) * length(item) > budget:
            batches.append([])
        batches[-1].append(item)
    return batches


def in_batches(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """`items` in order, `size` at a time."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def subsample(items: Sequence[Item], count: int) -> Sequence[Item]:
    """No more than `count` of `items`, evenly spaced."""
    return items[:: max(1, math.ceil(len(items) / count))]


def epoch_generator(seed: int, epoch: int) -> torch.Generator:
    """Randomness for one epoch, so that a resumed run draws what an uninterrupted one does."""
    return torch.Generator().manual_seed(hash((seed, epoch)) % 2**32)


def parallel_map(work: Callable[[Item], Result], jobs: Sequence[Item]) -> Iterator[Result]:
    """`map` on a pool of threads, in order. Only a few results wait to be taken.

    Analysis is many small operations, which torch's own threads share out badly.
    """
    threads = torch.get_num_threads()
    workers = min(threads, len(jobs), _MAX_WORKERS)
    if workers < 2:
        yield from map(work, jobs)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, "timbre_torch", torch.set_num_threads, (threads // workers,))
    try:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # for threads that start later
