"""At first use a second process shares the compiling, and the command says so once."""

import os
import subprocess
import sys

import pytest
import torch

from timbre_torch import audio
from timbre_torch.inference import operators
from timbre_torch.kernels.cpu import precompile, sinusoids

COMMAND = """
import os, sys
from numba.core import event
from timbre_torch.cli.main import main
from timbre_torch.kernels.cpu import precompile

os.sched_getaffinity, os.cpu_count = lambda _: {0, 1}, lambda: 2
job = {"describe": "transcription", "track": "tracking"}[sys.argv[1]]
precompile.start(job)
with event.install_recorder("numba:compile") as compiled:
    assert main() == 0
for_child, meanwhile = precompile.JOBS[job]()
assert not {found.data["dispatcher"] for _, found in compiled.buffer} & set(for_child)
assert all(len(kernel.signatures) == 1 for kernel in for_child | meanwhile)
"""


@pytest.mark.long
@pytest.mark.parametrize("command", [["describe"], ["track", "-o", "a.sdif", "--overwrite"]])
def test_the_child_compiles_for_the_types_that_the_command_passes(command, tmp_path):
    phase = 2 * torch.pi * 220 * torch.arange(16000) / 16000
    tone = sum((k * phase).sin() / k for k in range(1, 6)) * torch.hann_window(16000)
    audio.write(tmp_path / "a.wav", 0.2 * tone.repeat(13), 16000)  # a brief one needs no kernels
    line = [sys.executable, "-c", COMMAND, *command, "a.wav"]
    places = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": os.pathsep.join(sys.path)}
    options = {"env": os.environ | places, "cwd": tmp_path, "capture_output": True, "text": True}
    first, later = (subprocess.run(line, **options) for _ in range(2))
    assert first.returncode == 0, first.stderr
    assert first.stderr.startswith("compiling") and first.stderr.count("\n") == 1
    assert (later.stdout, later.stderr) == (first.stdout, "")


@pytest.mark.parametrize("executable", ["no such program", sys.executable])
def test_a_kernel_still_compiles_if_its_process_fails(executable, monkeypatch):
    kernel = sinusoids.add_segments
    calls = {kernel: precompile.JOBS["tracking"]()[0][kernel]}
    monkeypatch.setitem(precompile.JOBS, "unknown to the child", lambda: (calls, {}))
    monkeypatch.setattr(precompile.jit, "needs_compiling", lambda _: True)
    monkeypatch.setattr(kernel, "compile", kernel.compile)
    monkeypatch.setattr(sys, "executable", executable)
    precompile.start.__wrapped__("unknown to the child")
    precompile.compile_all(calls)
    assert kernel.signatures


@pytest.mark.parametrize("command", ["notes", "describe"])
def test_a_brief_sound_gets_the_same_answer_with_no_kernel(command, cli, tmp_path, monkeypatch):
    phase = 2 * torch.pi * (220 * 2 ** (torch.arange(16000) // 8000 / 6)).cumsum(0) / 16000
    audio.write(path := tmp_path / "a.wav", 0.2 * (phase.sin() + (2 * phase).sin() / 2), 16000)
    with monkeypatch.context() as patch:
        patch.setattr(operators, "_BRIEF_SECONDS", 0)
        by_kernels = cli(command, path).out
    monkeypatch.setitem(operators._TWINS, "cpu", "no such module")
    assert cli(command, path).out == by_kernels and "B3" in by_kernels
