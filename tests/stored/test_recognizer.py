"""A stored recogniser of format 3 or later must answer as it did. Never write these files again.

`python -m tests.stored.test_recognizer FOLDER` makes those of a new format version.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch

import timbre_torch
from tests.stored.test_stored import answer
from timbre_torch.cli.main import main

VERSIONS = sorted((Path(__file__).parent / "recognizer").glob("*"))


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_it_answers_as_it_did(version):
    wanted = torch.tensor(json.loads((version / "answers.json").read_text()))
    found = answer("recognizer", timbre_torch.load(version))
    torch.testing.assert_close(found, wanted, rtol=0, atol=0.02)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    options = "model.members=2", "model.width=8", "model.epochs=20", "model.rooms=1"
    with tempfile.TemporaryDirectory() as run:
        notes = "data.instruments=[clarinet,flute,violin]"
        main(["train", "model=recognizer", *options, notes, f"output_dir={run}"])
        shutil.copy(Path(run, "model.safetensors"), folder)
    scores = answer("recognizer", timbre_torch.load(folder))
    (folder / "answers.json").write_text(json.dumps(scores.tolist()) + "\n")
