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


def test_a_folder_of_gestures_trains_and_classifies(cli, tmp_path):
    for midi in range(60, 68):
        for name, slide in (("up we go", 4), ("down", -4)):
            gesture(tmp_path / "data" / name / f"take {midi - 60}.wav", midi, slide)
    options = (
        "model.gradient_epochs=2",
        "model.num_rounds=2",
        "model.primitives=[[-30,-30],[0,0],[10,50]]",
    )
    cli(
        "train",
        "model=segmental",
        f"data.root={tmp_path / 'data'}",
        f"output_dir={tmp_path / 'run'}",
        *options,
    )
    assert (
        "\tup we go\t"
        in cli("classify", tmp_path / "run", gesture(tmp_path / "new.wav", 72, 5)).out
    )


def test_describe_in_words_json_labels_and_a_plot(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = gesture(tmp_path / "in" / "A#4 $1$.wav", 70, 7, seconds=2)
    assert cli("describe", path, "--plot", "--labels", "labels.txt").out.startswith(
        "The pitch is rising."
    )
    assert (tmp_path / "A#4 $1$.png").read_bytes().startswith(b"\x89PNG")
    (movement,) = json.loads(cli("describe", path, "--json").out)["pitch"]
    assert (
        list(movement) == ["start", "end", "primitive", "change"] and 640 < movement["change"] < 700
    )
    labels = [line.split("\t") for line in (tmp_path / "labels.txt").read_text().splitlines()]
    assert any(
        abs(float(end) - 2) < 0.05 and text.startswith("pitch rising") for _, end, text in labels
    )
    assert "--overwrite" in cli("describe", path, "--plot", code=1).err
