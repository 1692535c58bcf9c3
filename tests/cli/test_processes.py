import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import timbre_torch

ROOT = Path(__file__).parents[2]
TWO = "trainer=ddp", "trainer.accelerator=cpu"


def script(name, *arguments):
    line = [sys.executable, ROOT / f"{name}.py", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=600)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(
    "options",
    [
        # The last batch is too small to share.
        ["model=hmm", "model.em_iterations=3", "model.gradient_epochs=0", "model.batch_size=79"],
        pytest.param(
            ["model=sourcefilter", "model.mode=offline", "trainer.max_epochs=6"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["EM", "offline"],
)
def test_two_processes_train_what_one_does(options, notes, cli, tmp_path):
    one, two, options = tmp_path / "one", tmp_path / "two", [*options, f"data.root={notes}"]
    cli("train", *options, f"output_dir={one}")
    child = script("train", *options, *TWO, f"output_dir={two}", f"data.cache_dir={tmp_path}")
    assert child.stdout.count("Report:") == 1, child.stderr
    assert_close(*(timbre_torch.load(run).state_dict() for run in (one, two)), atol=2e-3, rtol=1e-3)
    assert metrics(two) == pytest.approx(metrics(one), rel=1e-3, abs=1e-4)


@pytest.mark.slow
def test_two_processes_count_each_test_note_once(notes, cli, tmp_path, monkeypatch):
    run, one, two = (tmp_path / name for name in ("run", "one", "two"))
    cli(
        "train",
        "model.mode=solve",
        "model.playable=false",
        f"data.root={notes}",
        f"output_dir={run}",
    )
    cli("evaluate", f"run={run}", "data.split=all", f"output_dir={one}")
    monkeypatch.setenv("TIMBRE_TORCH_BATCH_MB", "6")  # five batches
    child = script("evaluate", f"run={run}", "data.split=all", f"output_dir={two}", *TWO)
    assert child.returncode == 0 and "warn" not in child.stderr.lower(), child.stderr
    assert metrics(two) == pytest.approx(metrics(one)) and metrics(two)["test/notes"] == 24


@pytest.mark.slow
def test_a_fault_in_two_processes_is_one_line(tmp_path):
    child = script("train", *TWO, f"data.root={tmp_path / 'nowhere'}", f"output_dir={tmp_path}")
    assert child.returncode == 1 and child.stderr.count("\n") == 1 and "nowhere" in child.stderr


def test_a_gpu_is_used_or_its_absence_named(notes, cli, tmp_path):
    arguments = (
        "train",
        "trainer=gpu",
        "model.mode=solve",
        f"data.root={notes}",
        f"output_dir={tmp_path}",
    )
    if torch.cuda.is_available() or torch.backends.mps.is_available():
        assert "Report:" in cli(*arguments).out
    else:
        assert "gpu" in cli(*arguments, code=1).err.lower()
