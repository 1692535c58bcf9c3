"""Compiling serial CPU kernels, and running them on torch's number of threads."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

__all__: list[str] = []

Array = np.ndarray
Job = TypeVar("Job")

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], *, allocates: bool = True) -> Any:
    """Compile `function` at its first call, and keep it on disk if any folder can be written."""
    try:
        compiled = numba.njit(function, cache=True, _nrt=allocates, **_OPTIONS)
        # Numba stamps its cache with the function's own file only, so a change to a helper in
        # another file would leave stale code. There is no public way to widen the stamp.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _sources_digest()
        index._load_index = functools.partial(_index_or_empty, index._load_index)
    except (RuntimeError, AttributeError):
        return numba.njit(function, _nrt=allocates, **_OPTIONS)
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that cannot allocate. It counts no references, so slices cost nothing."""
    return kernel(function, allocates=False)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that allocates nothing, and is inlined into it."""
    return subroutine(function, forceinline=True)


def subroutine(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """As `helper`, for a part that does enough work to be worth a call."""
    part = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS | {"_nrt": False} | options)

    # Numba would compile the part again for each constant argument and each width of integer.
    def get_call_template(arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        kinds = map(numba.types.unliteral, arguments)
        widened = [numba.int64 if kind in numba.types.signed_domain else kind for kind in kinds]
        return type(part).get_call_template(part, widened, keywords)

    part.get_call_template = get_call_template
    return part


def allocating_subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `subroutine` that may make arrays, for a `kernel`."""
    return subroutine(function, _nrt=True)


def needs_compiling(compiled: Any) -> bool:
    """Whether a kernel has a cache on disk, and nothing up to date in it."""
    try:
        return not compiled.signatures and not compiled._cache._cache_file._load_index()
    except (AttributeError, OSError):
        return False


@functools.cache
def announce_compiling() -> None:
    """Explain the wait on stderr, once in a process."""
    from timbre_torch.progress import print_status

    print_status("compiling CPU kernels: this happens once, and later runs load them from a cache")


class _CompileListener(event.Listener):
    """Numba calls this when it compiles a function, and not when it loads one from the cache."""

    def on_start(self, started: event.Event) -> None:
        if str(started.data["dispatcher"].py_func.__module__).startswith(__package__):
            announce_compiling()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())


def run_jobs(work: Callable[[Job], None], jobs: Sequence[Job]) -> None:
    """Call `work` on each job. Each thread takes the next job as it comes free."""
    if len(jobs) == 1:
        work(jobs[0])
        return
    pending = iter(jobs)

    def drain() -> None:
        for job in pending:
            work(job)

    import torch  # which a process that only compiles does without

    others = torch.get_num_threads() - 1
    futures = [_pool(others, os.getpid()).submit(drain) for _ in range(min(others, len(jobs) - 1))]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()


def _index_or_empty(load_index: Callable[[], dict[Any, str]]) -> dict[Any, str]:
    """Numba unpickles an index before it checks the stamp, and an upgrade may have moved the types
    that it names. Such an index, like a damaged one, holds nothing and is written again."""
    try:
        return load_index()
    except Exception:  # unpickling may raise any kind
        return {}


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, because a fork inherits no threads."""
    return ThreadPoolExecutor(size, "timbre_torch")


@functools.cache
def _sources_digest() -> bytes:
    """A hash of every source file of the CPU kernels."""
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()
