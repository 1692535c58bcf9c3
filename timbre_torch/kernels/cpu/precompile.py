"""Sharing the compiling of a command's kernels with a second process, at first use.

Numba compiles on one thread. So a child process compiles about half of the kernels into Numba's
cache, while the command imports torch and compiles the rest. If the child fails, or a type listed
here is wrong, the command compiles that kernel itself.
"""

import atexit
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from timbre_torch.kernels.cpu import jit, segmental, sinusoids
from timbre_torch.kernels.cpu.hmm import layout, viterbi
from timbre_torch.kernels.cpu.hmm.batch import Batch
from timbre_torch.kernels.cpu.partials import crossings, guides, mending, tracks

__all__: list[str] = []

Calls = dict[Any, tuple[Any, ...]]
"""Kernels, each with arguments of the types that the command passes."""

# Arrays of each type, by their number of dimensions.
_F32, _F64, _I16, _I32, _I64 = (
    [np.empty((1,) * ndim, dtype) for ndim in range(5)] for dtype in ("f4", "f8", "i2", "i4", "i8")
)
# The collector would only slow the child, and the command does not wait for it to tidy up.
_CHILD = f"""
import gc, os, sys
gc.disable()
job, *sys.path = sys.argv[1:]
from {__name__} import JOBS, compile_all
compile_all(JOBS[job]()[0])
os._exit(0)
"""


def _transcription() -> tuple[Calls, Calls]:
    batch = Batch(_F32[2], _F32[4], _F32[3], _F32[2], _I64[1])
    room = layout.empty_layout(1, np.dtype("f4")), _F32[1]
    sequence = segmental.Sequence(_F64[1], _F64[2], _F64[2], _F64[2], _F64[2], _F32[3], _I64[1])
    forward_pass, expectations = (sequence, _F64[2], _F64[2]), (*[_F64[2]] * 5, _F32[3])
    for_child = {
        viterbi.viterbi: (batch, _I64[1], *room, _F64[1], _I64[2], _F32[3]),
        viterbi.two_states: (batch, _I64[1], _F64[1], _I64[2]),
    }
    return for_child, {
        segmental.forward: (sequence, True, _F64[2], _F64[2], _F64[2], _F64[2]),
        segmental.smooth: (*forward_pass, expectations, _F64[2]),
        segmental.backtrace: (*forward_pass, _I64[1], _I64[1], _F64[2]),
    }


def _tracking() -> tuple[Calls, Calls]:
    peaks = _F32[2], _F32[2], _I16[2], _I16[2]
    grid = mending.PeakGrid(*peaks, _I32[2], _I64[1], _F64[1], _F64[1], 1.0, 1.0)
    points, room = sinusoids.Track(_F64[1], _F64[1], _F64[1]), sinusoids.empty_room(1)
    for_child = {
        crossings.join_crossings: (crossings.LinkedPeaks(_F32[2], *peaks), 1.0, 1, 1.0),
        tracks.linked_tracks: (_I16[2], 1),
        mending.regrow: (grid, guides.empty_guides(1, 1, 1.0, 1.0), _I64[1], 1),
        mending.number_leftovers: (grid, 1),
        tracks.contrasts_db: (_F32[2], _F32[2], _I32[2], 1, 1.0),
        tracks.track_spans: (_I32[2], 1),
        tracks.write_points: (_I32[2], (_F32[2],) * 3, _I64[1], _I64[1], 1.0, _F32[2]),
        sinusoids.refine: (_F32[1], points, _I64[2], _F64[1], 1.0, 1, room),
        sinusoids.add_segments: (_F32[2], _I64[1], _F64[2]),
    }
    return for_child, {}  # the command's share is the beam search, which it calls first


JOBS = {"transcription": _transcription, "tracking": _tracking}
"""Each gives the child's calls, and those that the command compiles before it waits for them."""


@functools.cache
def start(job: str) -> None:
    """Start the child, unless its kernels are cached. The first call of one waits for it."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    for_child, meanwhile = JOBS[job]()
    missing = [kernel for kernel in for_child if jit.needs_compiling(kernel)]
    if not missing or cores == 1:
        return
    try:
        line, nowhere = [sys.executable, "-c", _CHILD, job, *sys.path], subprocess.DEVNULL
        child = subprocess.Popen(line, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    except OSError:
        return
    atexit.register(child.wait)
    atexit.register(child.kill)  # which runs first

    def load_when_ready(load: Callable[[Any], Any], signature: Any) -> Any:
        jit.announce_compiling()
        if child.poll() is None:
            compile_all(meanwhile)
            child.wait()
        return load(signature)

    for kernel in missing:
        kernel.compile = functools.partial(load_when_ready, kernel.compile)


def compile_all(calls: Calls) -> None:
    """Compile each kernel for its arguments, or load it from the cache."""
    for kernel, arguments in calls.items():
        kernel.compile(tuple(map(numba.typeof, arguments)))
