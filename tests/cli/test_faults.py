"""Awkward collections, killed runs, full disks and other people's runs."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import torch.nn.functional as F
import yaml
from torch.testing import assert_close

import timbre_torch
from tests.signals import tone
from timbre_torch import InputError, audio
from timbre_torch.models.storage import write_tensors

QUICK = {
    "sourcefilter": ["model.mode=solve"],
    "hmm": ["model.em_iterations=1", "model.gradient_epochs=1"],
    "ism": ["model.compare_states=[5]"],
    "segmental": ["model.num_rounds=1", "model.gradient_epochs=1"],
    "partials": ["model.num_scenes=1", "model.test_scenes=1", "model.epochs=2"],
    "recognizer": [
        "model.epochs=2",
        "model.members=1",
        "model.width=8",
        "model.rooms=1",
        "model.excerpts=1",
    ],
}
AWKWARD = "=$a_{ <b>&ü"


@pytest.fixture(scope="module")
def awkward(notes, tmp_path_factory):
    """Instruments of one and two notes, a 30 ms note, no pitch in a name, and a copied file."""
    root = tmp_path_factory.mktemp("awkward")
    shutil.copytree(notes / "bright", root / AWKWARD / "arco")
    sounds = {"one/x.WAV": (500, 0.3), "two/A4.wav": (440, 0.03), "two/$x$ A5.wav": (880, 0.3)}
    for name, (hz, seconds) in sounds.items():
        (root / name).parent.mkdir(exist_ok=True)
        soundfile.write(root / name, tone(hz, [0.5, 0.3], seconds=seconds), 44100, format="FLAC")
    (root / "one" / "._x.WAV").write_bytes(b"\0\5\26\7")
    return root


@pytest.mark.parametrize("model", QUICK)
def test_every_model_bears_an_awkward_collection_and_a_late_interruption(
    model, awkward, cli, tmp_path, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    arguments = (
        "train",
        f"model={model}",
        *QUICK[model],
        f"data.root={awkward}",
        f"output_dir={tmp_path}",
    )
    with monkeypatch.context() as patch:
        patch.setattr("timbre_torch.runs.run._write_results", interrupt)
        cli(*arguments, code=130)
    first = timbre_torch.load(tmp_path).state_dict()
    assert "resuming" in cli(*arguments).err
    assert_close(timbre_torch.load(tmp_path).state_dict(), first)
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert "\n=" not in (tmp_path / "notes.csv").read_text()
    assert json.loads((tmp_path / "metrics.json").read_text())["test/notes"] >= 3


def test_a_killed_run_resumes_to_the_same_model(notes, cli, tmp_path):
    options = "trainer.max_epochs=60", "data.instruments=[hollow]", f"data.root={notes}"
    killed, script = tmp_path / "killed", Path(__file__).parents[2] / "train.py"
    child = subprocess.Popen([sys.executable, script, *options, f"output_dir={killed}"])
    while child.poll() is None and not (killed / "checkpoints" / "last.safetensors").exists():
        time.sleep(0.01)
    child.kill()
    assert child.wait() < 0
    for folder in (killed, tmp_path / "whole"):
        cli("train", *options, f"output_dir={folder}")
    assert_close(*(timbre_torch.load(tmp_path / run).state_dict() for run in ("killed", "whole")))
    assert not [*killed.rglob("*.part")]


def test_a_test_note_that_is_a_training_file_is_left_out(notes, cli, tmp_path):
    shutil.copy(notes / "bright" / "C4.wav", tmp_path / "copy.wav")
    rows = [
        f'"{notes / "bright" / name}.wav",x,{split}'
        for name, split in (("C4", "train"), ("D4", "train"), ("E4", "test"))
    ]
    (tmp_path / "manifest.csv").write_text(
        "\n".join(["path,instrument,split", *rows, "copy.wav,x,test"]), "utf-8"
    )
    run = tmp_path / "run"
    assert (
        "copy.wav is a copy of"
        in cli("train", "model.mode=solve", f"data.root={tmp_path}", f"output_dir={run}").err
    )
    cli("evaluate", f"run={run}", f"output_dir={run / 'again'}")
    for folder in (run, run / "again"):
        assert json.loads((folder / "metrics.json").read_text())["test/notes"] == 1


def test_a_full_disk_is_refused_before_the_work(cli, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert cli("train", f"output_dir={tmp_path}", code=1).err.startswith("error: the disk")


@pytest.mark.parametrize("option", ["model=hmm model.num_states=100000", "model.num_partials=5000"])
def test_too_large_a_model_is_refused(option, cli, tmp_path):
    assert (
        "MAX_MODEL_NUMBERS" in cli("train", *option.split(), f"output_dir={tmp_path}", code=1).err
    )


def test_a_run_cannot_ask_for_a_huge_model_or_run_code(cli, tmp_path):
    header = {
        "model": "TimbreClassifier",
        "settings": '{"instruments": ["a"], "num_states": 9999999}',
    }
    write_tensors(tmp_path / "model.safetensors", {}, header, version=1)
    with pytest.raises(InputError, match="MAX_MODEL_NUMBERS"):
        timbre_torch.load(tmp_path)
    run = shutil.copytree(Path(__file__).parents[1] / "stored" / "1" / "hmm", tmp_path / "run")
    config = yaml.safe_load((run / "config.yaml").read_text())
    (run / "config.yaml").write_text(f"x: !!python/object/apply:os.mkdir [{tmp_path / 'made'}]")
    assert (
        "config.yaml" in cli("evaluate", f"run={run}", code=1).err
        and not (tmp_path / "made").exists()
    )
    (run / "config.yaml").write_text(yaml.safe_dump(config | {"format_version": 2}))
    assert "format version 2" in cli("evaluate", f"run={run}", code=1).err


def test_limits_on_sounds_can_be_raised(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "long.flac", np.zeros(3601 * 1000), 1000)
    soundfile.write(tmp_path / "wide.wav", np.zeros((10, 65)), 8000)
    for name, variable in (
        ("long.flac", "TIMBRE_TORCH_MAX_SECONDS"),
        ("wide.wav", "TIMBRE_TORCH_MAX_CHANNELS"),
    ):
        with pytest.raises(InputError, match=f"{name}.*{variable}"):
            audio.read(tmp_path / name)
        monkeypatch.setenv(variable, "4000")
        assert not audio.read(tmp_path / name)[0].any()


def test_a_wav_that_is_cut_short_is_read_with_a_warning(tmp_path, capsys):
    soundfile.write(path := tmp_path / "a.raw", np.ones(8000) / 2, 8000, format="WAV")
    path.write_bytes(path.read_bytes()[:-8000])
    assert len(audio.read(path)[0]) == 4000 and "cut short" in capsys.readouterr().err


SAVED_AS = {
    "96 kHz": lambda x: (audio.resample(x, 44100, 96000), 96000, "WAVEX", "PCM_24"),
    "above full scale": lambda x: (8 * x, 44100, "RF64", "FLOAT"),
    "offset": lambda x: (x + 0.3, 44100, "AIFF", "FLOAT"),
    "silence": lambda x: (F.pad(x, (6 * 44100, 44100)), 44100, "FLAC", "PCM_24"),
    "six channels": lambda x: (
        x[:, None] * torch.tensor([1, -1, 0, 1, 0, 1]),
        44100,
        "WAV",
        "PCM_32",
    ),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_commands_answer_the_same_however_a_note_is_saved(way, cli, tmp_path):
    def answers(waveform, rate, container, subtype):
        soundfile.write(
            path := tmp_path / "a.WAV", waveform.numpy(), rate, subtype, format=container
        )
        runs = Path(__file__).parents[1] / "stored" / "1"
        lines = [cli("classify", runs / name, path, "--json").out for name in ("hmm", "recognizer")]
        partials = cli("track", path, "-o", tmp_path / "a.sdif", "--overwrite").out.split()[-6]
        words = [line for line in cli("describe", path).out.splitlines() if line.startswith("The")]
        return [json.loads(line)["probabilities"]["hollow"] for line in lines], (partials, words)

    time = torch.linspace(0, 1, 66150)
    note = tone(250, [0.3, 0.06, 0.1], seconds=1.5, noise=1e-3) * (time * 30).minimum(
        6 - 6 * time
    ).clamp_max(1)
    wanted, found = answers(note, 44100, "WAV", "FLOAT"), answers(*SAVED_AS[way](note))
    assert found[0] == pytest.approx(wanted[0], abs=0.02) and found[1] == wanted[1]
