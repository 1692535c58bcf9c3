import json

import numpy as np
import pytest
import soundfile


def gesture(path, midi, slide, seconds=0.8):
    time = np.arange(round(seconds * 22050)) / 22050
    hz = 440 * 2 ** ((midi + slide * time / seconds - 69) / 12)
    path.parent.mkdir(exist_ok=True, parents=True)
    soundfile.write(path, 0.3 * np.sin(2 * np.pi * hz.cumsum() / 22050), 22050)
    return path


@pytest.mark.slow
def test_the_papers_experiment_runs_on_synthetic_sketches(cli, tmp_path):
    output = cli("train", "model=segmental", "model.num_rounds=1", f"output_dir={tmp_path}")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["rounds/pitch/segments/median"] > 0.9 and "synthetic" in output.out
    assert sum(metrics[f"{split}/notes"] for split in ("train", "validation", "test")) == 172
    cli("evaluate", f"run={tmp_path}", f"output_dir={tmp_path / 'again'}")
    again = json.loads((tmp_path / "again/metrics.json").read_text())
    assert again["test/balanced_accuracy"] == metrics["test/balanced_accuracy"] > 0.5


def test_an_option_of_the_two_stages_chooses_them(cli, tmp_path):
    for midi in range(60, 68):
        for name, slide in (("up we go", 4), ("down", -4)):
            gesture(tmp_path / "data" / name / f"take {midi - 60}.wav", midi, slide)
    options = (
        "model.gradient_epochs=2",
        "model.num_rounds=2",
        "model.primitives=[[-30,-30],[0,0],[10,50]]",
    )
    output = cli(
        "train",
        "model=segmental",
        f"data.root={tmp_path / 'data'}",
        f"output_dir={tmp_path / 'run'}",
        *options,
    )
    assert "the method is two_stage" in output.err
    assert (
        "\tup we go\t"
        in cli("classify", tmp_path / "run", gesture(tmp_path / "new.wav", 72, 5)).out
    )


def test_the_default_learns_from_one_speaker_and_is_tested_on_the_other(cli, tmp_path):
    for speaker, lowest, size, seconds in (("ann", 62, 5, 0.4), ("bo", 48, 3, 0.6)):
        for take in range(4):
            for name, sign in (("rising", 1), ("falling", -1)):
                path = tmp_path / "data" / speaker / name / f"{take}.wav"
                gesture(path, lowest + take, sign * size, seconds)
    run, options = tmp_path / "run", ("model.gradient_epochs=1", "model.num_rounds=1")
    output = cli(
        "train", "model=segmental", f"data.root={tmp_path / 'data'}", f"output_dir={run}", *options
    )
    metrics = json.loads((run / "metrics.json").read_text())
    assert "split by group" in output.err and metrics["test/notes"] == 8
    assert metrics["test/balanced_accuracy"] == metrics["rounds/pitch/segments/median"] == 1
    assert "The learnt primitives" in (run / "report.html").read_text()
    cli("evaluate", f"run={run}", f"output_dir={tmp_path / 'again'}")
    again = json.loads((tmp_path / "again/metrics.json").read_text())
    assert again["test/log_loss"] == pytest.approx(metrics["test/log_loss"], rel=1e-3)
    assert "\tfalling\t" in cli("classify", run, gesture(tmp_path / "new.wav", 75, -8)).out


def test_describe_in_words_json_labels_and_a_plot(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = gesture(tmp_path / "in" / "A#4 $1$.wav", 70, 7, seconds=2)
    said = cli("describe", path, "--plot", "--labels", "labels.txt").out
    assert said.startswith("The pitch is rising.") and "slide up a fifth\n" in said
    assert (tmp_path / "A#4 $1$.png").read_bytes().startswith(b"\x89PNG")
    labels = [line.split("\t") for line in (tmp_path / "labels.txt").read_text().splitlines()]
    ((_, end, text),) = [label for label in labels if not label[2].startswith("pitch rising")]
    assert abs(float(end) - 2) < 0.05 and text.startswith("A#4") and "slide up a fifth" in text
    assert "--overwrite" in cli("describe", path, "--plot", code=1).err

    found = json.loads(cli("describe", path, "--json").out)
    (movement,), (note,) = found["pitch"], found["notes"]
    assert list(movement) == ["start", "end", "primitive", "change"] and found["loudness"]
    assert 640 < movement["change"] < 700 and 640 < note["slide_cents"] < 720
    assert note["words"] == ["slide up a fifth"] and note["vibrato"] is None
    assert "s  pitch rising" in cli("describe", path, "--movements", "--plot", "moves.png").out
