"""A stored `end_to_end` classifier of gestures must answer as it did. Never write it again.

`python -m tests.stored.test_gestures FOLDER` makes that of a new format version.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch

import timbre_torch
from timbre_torch.cli.main import main

VERSIONS = sorted((Path(__file__).parent / "gestures").glob("*"))


@torch.no_grad()
def answer(model):
    """For a swelling slide with vibrato and flutter, which every descriptor has a part in."""
    time = torch.arange(16000, dtype=torch.float64) / 16000
    cents = 300 * time**2 + 30 * torch.sin(2 * torch.pi * 6 * time)
    phase = 2 * torch.pi * (300 * 2 ** (cents / 1200)).cumsum(0) / 16000
    gain = (0.2 + time) * (1 + 0.2 * torch.sin(2 * torch.pi * 25 * time))
    return model.classify((0.1 * gain * (phase.sin() + (2 * phase).sin() / 2)).float(), 16000)


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_it_answers_as_it_did(version):
    wanted = torch.tensor(json.loads((version / "answers.json").read_text()))
    torch.testing.assert_close(answer(timbre_torch.load(version)), wanted, rtol=0.005, atol=0.02)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as run:
        main(["train", "model=segmental", "model.num_rounds=0", f"output_dir={run}"])
        shutil.copy(Path(run, "model.safetensors"), folder)
    scores = answer(timbre_torch.load(folder))
    (folder / "answers.json").write_text(json.dumps(scores.tolist()) + "\n")
