"""Each fused GPU kernel against the tensor code, for agreement and speed, on a spread of shapes."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.inference import gpu_trial
from timbre_torch.inference.hmm import gpu as hmm
from timbre_torch.inference.segmental import gpu as segmental

__all__: list[str] = []


class Case(NamedTuple):
    """The shape of a batch of random scores: segmental if it has `durations`, and else an HMM's."""

    batch: int
    time: int
    states: int
    dtype: torch.dtype = torch.float32
    durations: Sequence[int] = ()
    by_frame: bool = False
    """Whether each frame has its own transitions (HMM) or scores of segments (segmental)."""

    @property
    def twin(self) -> ModuleType:
        """The module that launches this case's kernels."""
        return segmental if self.durations else hmm

    def pair(self, kernel: str, like: Tensor) -> gpu_trial.Pair:
        """`kernel` and its tensor code, on sequences from the whole `time` down to half of it."""
        lengths = [self.time - row * self.time // (2 * self.batch) for row in range(self.batch)]
        if not self.durations:
            return hmm.pair(kernel, hmm.example(like, self.states, lengths, self.by_frame))
        lattice = segmental.example(like, self.states, lengths, list(self.durations))
        if not self.by_frame:
            lattice = lattice._replace(segments=lattice.segments[..., :0])
        return segmental.pair(kernel, lattice, list(self.durations))


CASES = (
    Case(1, 2000, 5),
    Case(64, 500, 12),
    Case(16, 100, 12, by_frame=True),
    Case(256, 200, 32),
    Case(32, 300, 64),
    Case(16, 200, 128),
    Case(32, 300, 27, torch.float64),
    Case(8, 200, 64, torch.float64),
    Case(64, 100, 5, durations=range(1, 25)),
    Case(8, 600, 9, durations=range(40, 449, 3), by_frame=True),
    Case(8, 200, 64, durations=range(1, 41)),
    Case(8, 200, 20, torch.float64, durations=range(2, 101), by_frame=True),
)


class Measures(NamedTuple):
    """Of a kernel that has run."""

    first_seconds: float
    """Its first call, with the compiling and the trial if this process has not yet done them."""
    fused_seconds: float
    tensor_seconds: float
    difference: float
    """See `gpu_trial.Pair.difference`."""


class Finding(NamedTuple):
    """What became of one kernel on one case."""

    kernel: str
    measures: Measures | None = None
    fault: str | None = None
    limit: int | None = None
    """The most states that the kernel takes, if the case has more."""


def check(case: Case, device: torch.device, *, repeats: int = 5) -> Iterator[Finding]:
    """A finding for each kernel of `case`. A steady time is the median of `repeats` calls."""
    like = torch.empty(0, dtype=case.dtype, device=device)
    for kernel, limits in case.twin.MAX_STATES.items():
        if case.states > limits[case.dtype]:
            yield Finding(kernel, limit=limits[case.dtype])
            continue
        try:
            finding = _measure(case, kernel, like, repeats)
        except Exception as error:  # as in a trial, and the other kernels still get their turn
            finding = Finding(kernel, fault=gpu_trial.failure(error))
        yield finding


def _measure(case: Case, kernel: str, like: Tensor, repeats: int) -> Finding:
    pair = case.pair(kernel, like)
    start = _clock(like)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fused")  # the finding says the same
        if fault := case.twin.fault(kernel, like, case.states):
            return Finding(kernel, fault=f"{fault}; fell back to the tensor code")
    pair.fused()
    first_seconds = _clock(like) - start
    difference = pair.difference()  # which also warms up the tensor code
    steady = (_median_seconds(call, like, repeats) for call in (pair.fused, pair.tensor_code))
    measures = Measures._make([first_seconds, *steady, difference])
    agrees = difference <= gpu_trial.TOLERANCES[case.dtype]
    return Finding(kernel, measures, None if agrees else "disagrees with the tensor code")


def _median_seconds(call: Callable[[], object], like: Tensor, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = _clock(like)
        call()
        times.append(_clock(like) - start)
    return statistics.median(times)


def _clock(like: Tensor) -> float:
    """The time at which the device of `like` has done all that it was given."""
    if like.is_cuda:
        torch.cuda.synchronize(like.device)
    return time.perf_counter()
