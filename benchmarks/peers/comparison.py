"""Timing several ways to get one answer."""

import contextlib
import ctypes
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.command import memory_gb

Call = Callable[[], Any]
_ROUNDS, _ROUND_SECONDS = 3, 0.15
_RACE_ROUNDS, _RACE_SECONDS = 5, 0.04


class Cost(NamedTuple):
    """Of one contender."""

    seconds: float
    first_seconds: float
    megabytes: float
    """The most that the second call added to the resident memory."""


def compare(
    title: str, calls: dict[str, Call], agree: Callable[[Any, Any], bool] | None = None
) -> dict[str, Cost]:
    """Print and return each one's cost. The first is ours, and the others' answers must `agree`.

    Contenders take turns, so that a slow spell of the machine falls on all.
    """
    answers, firsts, memory = {}, {}, {}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for name, call in calls.items():
        start = time.perf_counter()
        answers[name] = call()
        firsts[name] = time.perf_counter() - start
        memory[name], second = _peak(call)
        times[name] += [second] * (second > 1)
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            stop = time.perf_counter() + _ROUND_SECONDS * (sum(times[name]) < 3)
            while (start := time.perf_counter()) < stop:
                call()
                times[name].append(time.perf_counter() - start)
    costs = {
        name: Cost(statistics.median(times[name]), firsts[name], memory[name]) for name in calls
    }
    ours = next(iter(calls))
    print(title)
    for name, cost in costs.items():
        if name != ours and not (agree or close)(answers[ours], answers[name]):
            raise SystemExit(f"{name} and we disagree on {title}")
        print(
            f"  {name:14}{1000 * cost.seconds:10.1f} ms {cost.seconds / costs[ours].seconds:8.1f} x"
            f"{cost.megabytes:8.0f} MB   first call {cost.first_seconds:.2f} s"
        )
    return costs


def time_peers(
    title: str, calls: dict[str, Call], agree: Callable[[Any, Any], bool]
) -> dict[str, float]:
    """As `compare`, but only the seconds, and one call is enough for the slower of the peers.

    One peer must agree with us. Another may not: in float32, dynamax loses a state that trails.
    """
    ours, *peers = calls
    answer = calls[ours]()
    differing = [name for name in peers if not agree(answer, calls[name]())]
    if differing == peers:
        raise SystemExit(f"no peer agrees with us on {title}")
    for name in differing:
        print(f"({name} differs from us and from the other peer on {title})")
    times: dict[str, list[float]] = {name: [] for name in calls}
    running = list(calls)
    for _ in range(_RACE_ROUNDS):
        for name in running:
            stop = time.perf_counter() + _RACE_SECONDS * (sum(times[name]) < 1)
            while (start := time.perf_counter()) < stop:
                calls[name]()
                times[name].append(time.perf_counter() - start)
        fastest = min(min(times[name]) for name in peers)
        running = [ours, *(name for name in peers if min(times[name]) < 2 * fastest)]
    return {name: statistics.median(taken) for name, taken in times.items()}


def close(ours: Any, theirs: Any) -> bool:
    """Whether two arrays agree to float32's precision over long sums."""
    return bool(np.allclose(np.asarray(ours), np.asarray(theirs), rtol=2e-3, atol=2e-3))


def _peak(call: Call) -> tuple[float, float]:
    """The megabytes and seconds of one call; NaN where Linux cannot reset the peak."""
    before = float("nan")
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5", "utf-8")
        before = memory_gb("VmRSS")
    start = time.perf_counter()
    call()
    return 1000 * (memory_gb() - before), time.perf_counter() - start
