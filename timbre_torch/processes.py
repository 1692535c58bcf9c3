"""Sharing work among the processes of a distributed run. All of it works with one process too."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as dist

from timbre_torch.errors import InputError

__all__: list[str] = []

Job = TypeVar("Job")
Result = TypeVar("Result")


def world_size() -> int:
    """How many processes there are."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    """This process's number. Rank 0 writes the run's files."""
    return dist.get_rank() if world_size() > 1 else 0


def shard(jobs: Sequence[Job]) -> Sequence[Job]:
    """This process's part of `jobs`, which may be empty."""
    return jobs[rank() :: world_size()]


def weighted_shard(batch: Sequence[Job]) -> tuple[Sequence[Job], float]:
    """A part of a `batch` that is never empty, and the factor on its mean loss that makes the
    mean over processes that of the whole batch."""
    own = shard(batch)
    return own or batch[:1], len(own) * world_size() / len(batch)


def all_gather(value: Result) -> list[Result]:
    """Every process's `value`, whose tensors must be on the CPU. All wait for the last."""
    values: list[Any] = [value] * world_size()
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values


def map_jobs(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """`work` of every job, in order. One process does each, and all get its result or error."""
    if world_size() == 1:
        return [work(job) for job in jobs]
    own: Any
    try:
        own = [work(job) for job in shard(jobs)]
    except InputError as error:
        own = error
    parts = all_gather(own)
    for part in parts:
        if isinstance(part, InputError):
            raise part
    return [parts[index % len(parts)][index // len(parts)] for index in range(len(jobs))]


def run_once(work: Callable[[], Result]) -> Result:
    """`work`, done by the first process for all."""
    return map_jobs(lambda _: work(), [0])[0]
