"""What earlier releases wrote must open with the same results. Never write these files again.

`python -m tests.stored.test_stored FOLDER` makes the files for a new format version.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch
import yaml
from torch.testing import assert_close

import timbre_torch
from tests.signals import tone, write_collection
from timbre_torch import audio
from timbre_torch.cli.main import main
from timbre_torch.data import read_sdif
from timbre_torch.models import AdditiveSynthesizer, EncodedSound
from timbre_torch.models.storage import read_tensors
from timbre_torch.runs.checkpoints import FORMAT_VERSION, SafetensorsIO

VERSIONS = sorted(Path(__file__).parent.glob("[0-9]*"))
OPTIONS = {
    "sourcefilter": ["model.num_partials=8", "trainer.max_epochs=3"],
    "hmm": ["model.covariance=diagonal", "model.em_iterations=2", "model.gradient_epochs=0"],
    "ism": ["model.num_states=3"],
    "segmental": ["model.num_durations=10", "model.num_rounds=0"],
    "partials": ["model.num_scenes=2", "model.test_scenes=1", "model.epochs=1"],
    "recognizer": ["model.members=1", "model.width=8", "model.rooms=1", "model.epochs=2"],
}


def sound():
    return tone(250, [0.3, 0.06, 0.1, 0.02], rate=22050, noise=1e-3) * torch.hann_window(11025)


@torch.no_grad()
def answer(name, model):
    if name == "sourcefilter":
        return model("hollow", torch.tensor([250.0]), -torch.ones(1, 1), torch.ones(1, 1).bool())
    if name == "ism":
        return model("bright/C4.wav")[::10]
    if name == "partials":
        return torch.stack(model.criterion())
    return model.classify(sound(), 22050)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_a_run_gives_what_it_gave(version, name, cli, tmp_path):
    wanted = json.loads((version / "answers.json").read_text())[name]
    assert_close(
        answer(name, timbre_torch.load(version / name)), torch.tensor(wanted), rtol=0.02, atol=0.02
    )
    notes = write_collection(tmp_path / "notes", pitches=(58, 61))
    cli("evaluate", f"run={version / name}", f"data.root={notes}", f"output_dir={tmp_path / 'out'}")
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["test/notes"] == 2


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_sounds_and_a_checkpoint_open(version):
    decoded = EncodedSound.from_bytes((version / "note.ism").read_bytes()).synthesise()
    assert decoded.norm().item() == pytest.approx(sound().norm().item(), rel=0.1)
    partials, seconds = read_sdif(version / "note.sdif")
    residual = AdditiveSynthesizer(sample_rate=22050).residual(partials, sound())
    assert seconds == 0.5 and residual.norm() < 0.02 * sound().norm()
    path = version / "checkpoint.safetensors"
    notes = read_tensors(path, version=FORMAT_VERSION)[1]["notes"]
    assert len(SafetensorsIO(lambda: notes).load_checkpoint(path)["history"]) == 4


def store(folder, scratch):
    notes, answers = write_collection(scratch / "notes"), {}
    for name, options in OPTIONS.items():
        main(
            [
                "train",
                f"model={name}",
                *options,
                f"data.root={notes}",
                f"output_dir={scratch / name}",
            ]
        )
        (folder / name).mkdir(parents=True)
        shutil.copy(scratch / name / "model.safetensors", folder / name)
        config = yaml.safe_load((scratch / name / "config.yaml").read_text())
        config["output_dir"] = config["data"]["root"] = None
        (folder / name / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        answers[name] = answer(name, timbre_torch.load(folder / name)).tolist()
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")
    shutil.copy(
        scratch / "sourcefilter/checkpoints/last.safetensors", folder / "checkpoint.safetensors"
    )
    audio.write(scratch / "note.wav", sound(), 22050)
    for command, suffix in (("encode", "ism"), ("track", "sdif")):
        main([command, str(scratch / "note.wav"), "-o", str(folder / f"note.{suffix}")])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        store(Path(sys.argv[1]), Path(temporary))
