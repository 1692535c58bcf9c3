import json
import shutil

import pytest
import torch

import timbre_torch
from timbre_torch import audio
from timbre_torch.cli.main import main
from timbre_torch.features import harmonics, note_pitch
from timbre_torch.tasks.sourcefilter import SourceFilterTask


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def run(notes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "first"
    assert main(["train", "model=sourcefilter", f"data.root={notes}", f"output_dir={folder}"]) == 0
    return folder


@pytest.mark.slow
def test_the_demo_notes_train_with_no_options(cli, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    output = cli("train", "model=sourcefilter")
    (folder,) = tmp_path.glob("runs/sourcefilter/*")
    result = metrics(folder)
    assert result["test/rms_db"] < 0.7 * result["test/baseline_rms_db"]
    assert result["play/distance_db"] < 0.9 * result["sampler/distance_db"]
    assert result["train/worst_excess"] < 0.01
    assert "clarinet" in output.out and "warning" not in output.err and not recwarn.list
    page = (folder / "report.html").read_text()
    assert page.count("<img") == 2 * 13 and page.count("<audio") == 3 * 13
    assert page.count("src=") == page.count('src="data:') == 5 * 13


@pytest.mark.parametrize(
    "options", [["model.mode=offline"], ["model.start=random"], ["model.mode=solve"]]
)
def test_every_mode_finds_the_same_model(cli, notes, run, tmp_path, options):
    cli(
        "train",
        f"data.root={notes}",
        "data.instruments=[hollow]",
        "model.playable=false",
        f"output_dir={tmp_path}",
        *options,
    )
    assert metrics(tmp_path)["train/worst_excess"] < 0.01
    assert metrics(tmp_path)["test/rms_db"] == pytest.approx(
        metrics(run)["test/hollow/rms_db"], abs=0.05
    )


def test_a_loaded_model_repeats_the_score(notes, run):
    model, errors = timbre_torch.load(run), []
    for line in (run / "notes.csv").read_text().splitlines():
        name, instrument, split = line.split(",")[:3]
        if split == "test":
            waveform, rate = audio.read(notes / name)
            envelopes = model.analyse(audio.trim_silence(waveform, rate), rate)
            errors.append(model.residuals(instrument, envelopes).square().nanmean())
    assert torch.stack(errors).mean().sqrt().item() == pytest.approx(
        metrics(run)["test/rms_db"], rel=0.02
    )


def test_a_moved_run_evaluates_to_the_same_scores(cli, run, tmp_path):
    shutil.copytree(run, tmp_path / "moved")
    cli("evaluate", f"run={tmp_path / 'moved'}")
    (folder,) = tmp_path.glob("moved/evaluations/*")
    repeated = "test/", "data/", "play/"
    scores = {key: value for key, value in metrics(run).items() if key.startswith(repeated)}
    assert metrics(folder) == pytest.approx(scores, rel=1e-5)


def test_evaluation_counts_unknown_instruments_and_wrong_names(cli, notes, run, tmp_path):
    shutil.copytree(notes / "hollow", tmp_path / "other/Hollow")
    shutil.copytree(notes / "bright", tmp_path / "other/kazoo")
    (tmp_path / "other/Hollow/C4.wav").rename(tmp_path / "other/Hollow/C5.wav")
    output = cli(
        "evaluate",
        f"run={run}",
        f"data.root={tmp_path}/other",
        "data.split=all",
        f"output_dir={tmp_path}/out",
    )
    result = metrics(tmp_path / "out")
    assert result["test/notes"] == result["data/unknown_instrument_notes"] == 12
    assert result["data/misnamed_notes"] == 1 and "C5.wav sounds as C4" in output.err


def test_an_interrupted_run_resumes_to_the_same_model(cli, notes, run, tmp_path, monkeypatch):
    step = SourceFilterTask.training_step

    def fail_in_epoch_7(self, rows):
        if self.current_epoch == 7:
            raise OSError("power cut")
        return step(self, rows)

    arguments = "train", f"data.root={notes}", f"output_dir={tmp_path}"
    with monkeypatch.context() as patch:
        patch.setattr(SourceFilterTask, "training_step", fail_in_epoch_7)
        cli(*arguments, code=1)
    assert "another model.smoothness" in cli(*arguments, "model.smoothness=1", code=1).err
    assert "resuming" in cli(*arguments).err
    torch.testing.assert_close(
        *(timbre_torch.load(f).state_dict() for f in (tmp_path, run)), rtol=0, atol=0
    )
    assert metrics(tmp_path) == metrics(run)


def test_the_papers_experiment(cli, notes, tmp_path):
    options = "data.instruments=[hollow]", "model.num_partials=8", f"output_dir={tmp_path}"
    cli("train", "experiment=paper_sourcefilter", f"data.root={notes}", *options)
    errors = [value for key, value in metrics(tmp_path).items() if key.startswith("grid/")]
    assert len(set(errors)) == 15 and max(errors) < 2
    model = timbre_torch.load(tmp_path)
    assert not model.dynamic_db.any() and model.playable is None


@pytest.mark.parametrize(("note", "f0_hz"), [("D#4", 311.1), ("A1", 55.0), ("84", 1046.5)])
def test_play_gives_the_instrument_at_any_pitch(cli, run, tmp_path, note, f0_hz):
    cli("play", run, "--instrument", "hollow", "--note", note, "-o", tmp_path / "A#.wav")
    waveform, rate = audio.read(tmp_path / "A#.wav")
    assert note_pitch(waveform, rate).item() == pytest.approx(f0_hz, rel=0.002)
    amplitude = harmonics(waveform, rate, f0_hz).amplitude[100]
    assert amplitude[1] < 0.2 * amplitude[2] < amplitude[0]
    assert len(waveform) == 2 * rate and waveform[-100:].abs().max() < 0.01


def test_nothing_is_overwritten_unasked(cli, notes, run, tmp_path):
    assert "finished run" in cli("train", f"output_dir={run}", code=1).err
    assert (
        "run itself"
        in cli("evaluate", f"run={run}", f"output_dir={run}", "overwrite=true", code=1).err
    )
    (tmp_path / "config.yaml").write_text("mine")
    assert "in the way" in cli("train", f"output_dir={tmp_path}", code=1).err
    assert (
        "--overwrite"
        in cli("play", run, "--note", "A4", "-o", tmp_path / "config.yaml", code=1).err
    )
    assert (tmp_path / "config.yaml").read_text() == "mine"
    cli(
        "train",
        f"data.root={notes}",
        f"output_dir={tmp_path}",
        "overwrite=true",
        "model.mode=solve",
    )
    assert metrics(tmp_path)["test/notes"] == 6
