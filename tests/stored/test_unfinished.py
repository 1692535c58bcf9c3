"""Runs that an earlier release left after two epochs. The answers are those of its whole runs."""

import json
import shutil
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "unfinished" / "1"
COMMANDS = {
    "paper": "experiment=paper_sourcefilter model.grid=null model.num_partials=6 "
    "trainer.max_epochs=4",
    "hmm": "model=hmm model.covariance=diagonal model.num_states=2 model.num_components=1 "
    "model.em_iterations=1 model.gradient_epochs=2 model.max_transposition=0",
    "ism": "model=ism model.num_states=3 model.method=grouped",
    "recognizer": "model=recognizer model.members=2 model.width=8 model.rooms=1 model.epochs=4",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_finishes_the_run_as_its_release_would(name, cli, tmp_path):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    options = *COMMANDS[name].split(), "data.instruments=[flute,oboe]", f"output_dir={run}"
    assert "resuming" in cli("train", *options).err
    wanted = json.loads((STORED / "answers.json").read_text())[name]
    found = json.loads((run / "metrics.json").read_text())
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, rel=0.002)


def test_a_segmental_run_goes_on_in_two_stages(cli, tmp_path):
    run = shutil.copytree(STORED / "segmental", tmp_path / "run")
    options = "model.gradient_epochs=4", "model.num_rounds=0", f"output_dir={run}"
    cli(
        "train",
        "model=segmental",
        "data.instruments=['upward crescendo','downward sforzando']",
        *options,
    )
    found = json.loads((run / "metrics.json").read_text())
    losses = found["validation/loss"], found["test/log_loss"]
    assert losses == pytest.approx((0.164346, 0.162693), rel=0.002)
