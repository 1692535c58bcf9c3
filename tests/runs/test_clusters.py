"""Signals, SLURM's variables, and runs that meet in one folder."""

import signal

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from torch.testing import assert_close

import timbre_torch
from timbre_torch.runs import launcher
from timbre_torch.runs.cluster import device_trainer
from timbre_torch.runs.folder import claim_folder

QUICK = "trainer.max_epochs=4", "model.num_partials=6"


def signalled(name):
    return "+callbacks.x._target_=tests.runs.plugins.Signaller", f"+callbacks.x.name={name}"


@pytest.fixture
def slurm(monkeypatch):
    def job(tasks, task=0):
        values = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "PROCID": task, "LOCALID": task}
        values |= {"NODEID": 0, "JOB_ID": 77, "JOB_NAME": "job", "NODELIST": "127.0.0.1"}
        for name, value in values.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        for name in ("MASTER_ADDR", "MASTER_PORT"):  # which Lightning sets
            monkeypatch.setenv(name, "")
            monkeypatch.delenv(name)

    return job


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_exits_non_zero_and_says_how_to_resume(name, train, tmp_path):
    number = signal.Signals[name]
    before = signal.getsignal(number)
    output = train(*QUICK, *signalled(name), code=128 + number)
    assert output.err.endswith(f"repeat the command with output_dir={tmp_path / 'run'}\n")
    assert signal.getsignal(number) == before
    assert "resuming" in train(*QUICK).err


def test_a_requeued_job_resumes_and_leaves_nothing_for_other_runs(
    train, slurm, tmp_path, monkeypatch
):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.chdir(tmp_path)
    slurm(1)
    train(*QUICK, *signalled("SIGUSR1"), code=128 + signal.SIGUSR1)
    assert (tmp_path / "asked").read_text() == "requeue 77\n" and not [*tmp_path.rglob("*.ckpt")]
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another job, and not to be read")
    assert "resuming" in train(*QUICK).err
    assert "resuming" not in train(*QUICK, "output_dir=other").err
    assert_close(*(timbre_torch.load(run).state_dict() for run in ("run", "other")))


def test_one_slurm_task_starts_its_own_processes(train, slurm, monkeypatch):
    counts = []
    monkeypatch.setattr(launcher, "_spawn", lambda *arguments: counts.append(arguments[-1]))
    slurm(1)
    train("trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=4")
    assert counts == [4]


def test_several_slurm_tasks_are_joined_only_if_they_fit(train, slurm, tmp_path):
    slurm(4, task=2)
    assert "trainer.devices=4" in train("model.mode=solve", "logger=csv").err
    assert [*tmp_path.rglob("metrics.csv")]
    assert "SLURM has 4 tasks" in train("trainer=ddp", "trainer.accelerator=cpu", code=1).err
    trainer = device_trainer({"accelerator": "cpu", "devices": 4, "strategy": "ddp"})
    assert (trainer.global_rank, trainer.world_size) == (2, 4)
    slurm(1)
    assert device_trainer({"accelerator": "cpu", "devices": 1}).global_rank == 0


def test_ddp_takes_the_cpu_on_an_apple_machine(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    trainer = device_trainer({"accelerator": "auto", "devices": 2, "strategy": "ddp"})
    assert (trainer.strategy.root_device.type, trainer.world_size) == ("cpu", 2)


def test_a_folder_takes_one_run_at_a_time(train, tmp_path):
    with claim_folder(str(tmp_path / "run"), tmp_path):
        for _ in range(2):  # a refused run must leave the lock as it is
            assert "another run is writing" in train("overwrite=true", code=1).err
    train("model.mode=solve")
    assert not [*(tmp_path / "run").glob(".*")]
