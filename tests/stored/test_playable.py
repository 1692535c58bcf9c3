"""A stored playable model must sound as it did. Never write these files again.

`python -m tests.stored.test_playable FOLDER` makes those of a new format version.
"""

import json
import sys
from pathlib import Path

import pytest
import torch

import timbre_torch
from timbre_torch import features
from timbre_torch.cli.main import main

VERSIONS = sorted((Path(__file__).parent / "playable").iterdir())


@torch.no_grad()
def answer(model):
    """The first half second of a held and a struck note, in mel bands."""
    instrument, f0_hz = torch.tensor([0, 1]), torch.tensor([300.0, 200.0])
    curves = model.note_curves(instrument, f0_hz, 0.5, seed=5)
    sounds = model.render(instrument, *curves, seed=5)
    return features.mel_levels(sounds, 44100, window_seconds=0.1, hop_seconds=0.1).values


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_it_sounds_as_it_did(version):
    wanted = torch.tensor(json.loads((version / "answers.json").read_text()))
    torch.testing.assert_close(answer(timbre_torch.load(version)), wanted, rtol=0, atol=0.1)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    main(
        ["train", "data.instruments=[flute,piano]", "model.num_partials=8", f"output_dir={folder}"]
    )
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.name != "model.safetensors":
            path.rmdir() if path.is_dir() else path.unlink()
    levels = answer(timbre_torch.load(folder)).double().round(decimals=2)
    (folder / "answers.json").write_text(json.dumps(levels.tolist()) + "\n")
