"""Starting a run's processes, unless a cluster has, and giving them one folder."""

import contextlib
import io
import os
import shlex
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.multiprocessing
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from tqdm import tqdm

from timbre_torch import processes
from timbre_torch.errors import InputError, Stopped, require
from timbre_torch.progress import warn
from timbre_torch.runs.cluster import device_trainer, slurm_tasks, stop_on_signals
from timbre_torch.runs.folder import RunFolder, claim_folder
from timbre_torch.runs.trainer import quiet_lightning
from timbre_torch.text import escape_unprintable

__all__: list[str] = []

_SECONDS_TO_LEAVE = 10

Config = dict[str, Any]
Work = Callable[[Config, RunFolder], None]


@quiet_lightning()
def launch(work: Work, config: Config, default_parent: Path) -> dict[str, float]:
    """Do `work` in as many processes as the `trainer` options ask for, and give its metrics.

    Its folder is `output_dir`, or a new one in `default_parent`.
    """
    trainer = device_trainer(config["trainer"])
    strategy: Any = trainer.strategy
    count = trainer.num_devices * trainer.num_nodes
    spawns = count > 1 and not strategy.cluster_environment.creates_processes_externally
    require(not spawns or trainer.num_nodes == 1, "start several nodes with torchrun or srun")
    if count == 1 and (tasks := slurm_tasks()) > 1:
        warn(f"this run is one process. trainer=ddp trainer.devices={tasks} joins SLURM's tasks")
    with contextlib.ExitStack() as stack:
        if count > 1 and not spawns:
            _join_process_group(config, stack)
        folder = processes.run_once(
            lambda: stack.enter_context(claim_folder(config["output_dir"], default_parent))
        )
        with stop_on_signals(_resume_advice(config, folder)):
            if spawns:
                _spawn(work, config, folder, count)
            else:
                work(config, folder)
        return processes.run_once(folder.read_metrics)


def _resume_advice(config: Config, folder: RunFolder) -> str:
    if "model" not in config:  # an evaluation
        return ""
    drop = ", and without overwrite=true" if config["overwrite"] else ""
    option = shlex.quote(f"output_dir={folder.path}")
    return f"To resume, repeat the command with {option}{drop}"


def _join_process_group(config: Config, stack: contextlib.ExitStack) -> None:
    """Be one of the group of processes until `stack` closes."""
    device_trainer(config["trainer"]).strategy.setup_environment()
    stack.callback(torch.distributed.destroy_process_group)
    if processes.rank():  # the first process speaks for all
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))


def _spawn(work: Work, config: Config, folder: RunFolder, count: int) -> None:
    errors = torch.multiprocessing.get_context("spawn").SimpleQueue()
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(find_free_network_port())}
    if loopback := {name for _, name in socket.if_nameindex()} & {"lo", "lo0"}:
        place["GLOO_SOCKET_IFNAME"] = loopback.pop()
    threads = max(1, torch.get_num_threads() // count)
    arguments = work, config, folder, place, threads, errors
    children: Any = torch.multiprocessing.spawn(_child, arguments, count, join=False)
    try:
        while errors.empty() and not children.join(timeout=1):
            pass
    except Exception:  # the others fail too when one has left, so its own error comes first
        if errors.empty():
            raise
    finally:
        for child in children.processes:
            child.terminate()
        for child in children.processes:
            child.join(_SECONDS_TO_LEAVE)
            child.kill()  # if it still waits for the others. Every file is written atomically
    if not errors.empty():
        raise errors.get()


@quiet_lightning()
def _child(
    rank: int,
    work: Work,
    config: Config,
    folder: RunFolder,
    place: dict[str, str],
    threads: int,
    errors: Any,
) -> None:
    escape_unprintable()
    os.environ.update(place, LOCAL_RANK=str(rank))
    torch.set_num_threads(threads)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed process would leak
    with contextlib.ExitStack() as stack:
        try:
            with stop_on_signals(_resume_advice(config, folder), requeues=False):
                _join_process_group(config, stack)
                work(config, folder)
        except Stopped as stop:
            errors.put(stop)
        except (InputError, OSError) as error:
            errors.put(InputError(str(error)[:4000]))
