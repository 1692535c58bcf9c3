import csv
import json

import mido
import pytest
import soundfile

from tests.signals import melody

# Nearly a quarter tone sharp, so that rounding each note by itself would spoil the intervals.
TUNE = [(0.2, 0.6, 60.42), (0.6, 1.0, 64.55), (1.3, 1.8, 67.4)]


@pytest.fixture
def tune(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waveform = melody(TUNE, 2, rate=22050)
    waveform[round(1.2 * 22050) :] /= 4
    soundfile.write("A#4 tüne.wav", waveform.numpy(), 22050)
    return "A#4 tüne.wav"


def test_json_words_and_a_plot(cli, tune, tmp_path):
    line = json.loads(cli("notes", tune, "--json", "--plot").out)
    assert line["path"] == tune and line["warning"] is None
    for note, truth in zip(line["notes"], TUNE, strict=True):
        assert (note["start"], note["end"], note["midi"]) == pytest.approx(truth, abs=0.04)
    assert (tmp_path / "A#4 tüne.png").read_bytes().startswith(b"\x89PNG")
    words = cli("notes", tune).out.splitlines()
    assert words[0] == f"{tune}: 3 notes" and "E4 +55" in words[2]


def test_midi_has_the_times_the_tuning_and_the_levels(cli, tune):
    cli("notes", tune, "-o", "tune.MID")
    now, events = 0, []
    for message in mido.MidiFile("tune.MID"):
        now += message.time
        events.append((now, message))
    onsets = [(time, message) for time, message in events if message.type == "note_on"]
    assert [message.note for _, message in onsets] == [60, 64, 67]
    assert [time for time, _ in onsets] == pytest.approx([0.2, 0.6, 1.3], abs=0.03)
    assert [message.velocity for _, message in onsets] == pytest.approx([110, 110, 55], abs=4)
    (bend,) = (message.pitch for _, message in events if message.type == "pitchwheel")
    assert bend / 4096 == pytest.approx(0.45, abs=0.03)


def test_a_table_and_labels(cli, tune, tmp_path):
    cli("notes", tune, "-o", "tune.csv")
    rows = list(csv.DictReader((tmp_path / "tune.csv").read_text().splitlines()))
    assert [float(row["midi"]) for row in rows] == pytest.approx([n[2] for n in TUNE], abs=0.03)
    cli("notes", tune, "-o", "tune.txt")
    labels = [line.split("\t") for line in (tmp_path / "tune.txt").read_text().splitlines()]
    assert [(float(a), float(b), text) for a, b, text in labels] == [
        (float(row["start"]), float(row["end"]), row["name"]) for row in rows
    ]


def test_silence_is_said_and_a_bad_file_does_not_stop_the_rest(cli, tune, tmp_path):
    soundfile.write("silent.wav", [0.0] * 8000, 8000)
    (tmp_path / "bad.wav").write_text("no sound")
    output = cli("notes", tmp_path, "--json", code=1)
    assert [len(json.loads(line)["notes"]) for line in output.out.splitlines()] == [3, 0]
    assert "bad.wav" in output.err and "silent.wav has no notes" in output.err
    cli("notes", "silent.wav", "-o", "silent.mid", "--plot")
    assert not any(message.type == "note_on" for message in mido.MidiFile("silent.mid"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "out.wav"], "must be a .mid"),
        (["-o", "kept.csv"], "--overwrite"),
        (["other.wav", "-o", "out.mid"], "one sound"),
        (["other.wav", "--plot", "both.png"], "several sounds"),
        (["--plot", "other.wav"], ".png"),
        (["--device", "abacus"], "--device abacus"),
    ],
)
def test_bad_options_are_refused_before_any_work(cli, tune, tmp_path, arguments, cause):
    (tmp_path / "kept.csv").write_text("mine")
    assert cause in cli("notes", tune, *arguments, code=1).err
    assert sorted(path.name for path in tmp_path.iterdir()) == [tune, "kept.csv"]
    assert (tmp_path / "kept.csv").read_text() == "mine"
