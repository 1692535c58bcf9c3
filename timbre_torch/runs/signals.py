"""Ending a run on a signal, with a non-zero exit and a word on how to go on."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from timbre_torch import processes
from timbre_torch.errors import Stopped
from timbre_torch.runs import cluster

__all__: list[str] = []


@contextlib.contextmanager
def stop_on_signals(advice: str, *, requeues: bool = True) -> Iterator[None]:
    """Inside, SIGINT and SIGTERM raise `Stopped`. So does SLURM's SIGUSR1, after a requeue."""

    def stop(number: int, frame: Any) -> None:
        name = signal.Signals(number).name
        if name == "SIGUSR1" and requeues and processes.rank() == 0:
            with contextlib.suppress(OSError):
                cluster.requeue()
        raise Stopped(f"stopped by {name}. {advice}".strip(), 128 + number)

    numbers = [signal.SIGINT, signal.SIGTERM] + ([signal.SIGUSR1] if cluster.slurm_tasks() else [])
    in_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in numbers if in_main_thread else []:
            stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
