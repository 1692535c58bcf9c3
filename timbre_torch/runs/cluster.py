"""Fitting a run to its machine and its scheduler: the trainer's processes, and signals."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import Any

import torch
from hydra.utils import instantiate
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from timbre_torch import processes
from timbre_torch.errors import InputError, Stopped, require

__all__: list[str] = []


def slurm_tasks() -> int:
    """How many tasks the SLURM job has; 0 outside one, or if torchrun is in charge."""
    in_charge = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    return int(os.environ["SLURM_NTASKS"]) if in_charge else 0


def requeue() -> None:
    """Ask SLURM to start this job again."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    subprocess.run(["scontrol", "requeue", job], check=False)


def device_trainer(options: dict[str, Any]) -> Trainer:
    """A trainer that has only the devices and processes of the `options`."""
    strategy = "auto" if options.get("strategy", "auto") == "auto" else "ddp"
    return make_trainer(instantiate(_placement(options), _convert_="all") | {"strategy": strategy})


def make_trainer(options: dict[str, Any]) -> Trainer:
    """A trainer with Lightning's own `options`."""
    options, strategy = dict(options), options.get("strategy", "auto")
    chooses_accelerator = options.get("accelerator") == "auto"
    if strategy != "auto" and chooses_accelerator and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Lightning would take Apple's GPU, which has no DDP
    try:
        alone = Trainer(**_placement(options), plugins=LightningEnvironment())
        count = alone.num_devices * options.get("num_nodes", 1)
        if count == 1 and strategy == "ddp":
            options["strategy"] = "auto"
        if slurm_tasks():
            given = options.get("plugins") or []
            given = given if isinstance(given, list) else [given]
            options["plugins"] = [*given, _slurm_environment(count)]
        trainer = Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the trainer options cannot be used: {error}") from error
    is_ddp = isinstance(trainer.strategy, DDPStrategy) and trainer.strategy._start_method == "popen"
    require(count == 1 or is_ddp, "trainer.strategy must be ddp")
    # Lightning would take this from SLURM_PROCID, and silence the loggers of a lone process.
    rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]
    return trainer


def _placement(options: dict[str, Any]) -> dict[str, Any]:
    keys = options.keys() & {"accelerator", "devices", "num_nodes"}
    return {key: options[key] for key in keys} | {"logger": False}


def _slurm_environment(count: int) -> LightningEnvironment | SLURMEnvironment:
    """SLURM's tasks are the run's `count` processes only if there are several of both."""
    tasks = slurm_tasks()
    if min(tasks, count) == 1:
        return LightningEnvironment()
    wanted = f"trainer.devices times trainer.num_nodes is {count}"
    require(tasks == count, f"SLURM has {tasks} tasks, but {wanted}")
    return SLURMEnvironment(auto_requeue=False)  # its requeue would leave a stray checkpoint


@contextlib.contextmanager
def stop_on_signals(advice: str, *, requeues: bool = True) -> Iterator[None]:
    """Inside, SIGINT and SIGTERM raise `Stopped`. So does SLURM's SIGUSR1, after a requeue."""

    def stop(number: int, frame: Any) -> None:
        name = signal.Signals(number).name
        if name == "SIGUSR1" and requeues and processes.rank() == 0:
            with contextlib.suppress(OSError):
                requeue()
        raise Stopped(f"stopped by {name}. {advice}".strip(), 128 + number)

    numbers = [signal.SIGINT, signal.SIGTERM] + ([signal.SIGUSR1] if slurm_tasks() else [])
    in_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in numbers if in_main_thread else []:
            stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
