"""Collections of whole recordings, with cuts that are given."""

import csv
import json
import shutil
from collections import Counter
from pathlib import Path

import pytest
import soundfile
import torch

from tests.signals import hz, tone
from timbre_torch import InputError, audio
from timbre_torch.cli.building import make_data
from timbre_torch.cli.evaluate import data_options
from timbre_torch.compat.runs import options_to_resume
from timbre_torch.data import NoteDataModule, cache
from timbre_torch.data.splits import pitch_folds
from timbre_torch.runs.folder import RunFolder
from timbre_torch.runs.notes_csv import read_notes_csv
from timbre_torch.tasks import PartialsTask, SegmentalTask

RATE, SECONDS = 8000, 0.25
PITCHES = (60, 62, 64, 65, 67)


def write_take(path, pitches=PITCHES, *, gain=1.0, table=True):
    path.parent.mkdir(parents=True, exist_ok=True)
    notes = [tone(hz(midi), [0.2, 0.1, 0.05], rate=RATE, seconds=SECONDS) for midi in pitches]
    soundfile.write(path, gain * torch.cat(notes).numpy(), RATE)
    rows = [f"{k * SECONDS},{(k + 1) * SECONDS},{midi + 0.1}" for k, midi in enumerate(pitches)]
    if table:
        path.with_suffix(".notes.csv").write_text("\n".join(["start,end,midi", *rows]))
    return path


def write_takes(root, count):
    for number in range(count):
        write_take(root / "reed" / f"take{number}.wav", gain=1 - number / 10)
    return root


def loaded(root, **options):
    data = NoteDataModule(root, sample_rate=RATE, **options)
    data.setup("fit")
    return data


def notes_of(data):
    return [item.note for item in data.notes("all")]


def test_each_batch_row_is_its_stretch_of_the_file(tmp_path, capsys):
    data = loaded(write_take(tmp_path / "reed_C4_ff.wav"), split="all")
    (batch,) = data.test_dataloader()
    assert sorted(batch.midi.tolist()) == list(PITCHES)
    assert batch.dynamic.tolist() == [7 / 8] * 5
    assert batch.lengths.tolist() == pytest.approx([RATE * SECONDS] * 5, abs=5)
    loudest_hz = torch.fft.rfft(batch.waveform, RATE).abs().argmax(1)
    assert loudest_hz.tolist() == pytest.approx(hz(batch.midi).tolist(), abs=1)
    assert len({note.title for note in notes_of(data)}) == 5  # the ISM bank goes by these
    said = capsys.readouterr().err
    assert "found 1 instrument: reed" in said and "cut 1 file into 5 notes" in said
    assert "split reed by pitch" in said


def test_a_recording_is_decoded_and_hashed_once_and_never_by_a_loader(tmp_path, monkeypatch):
    calls = Counter()

    def counted(function):
        return lambda path: (calls.update([function.__name__]), function(path))[1]

    monkeypatch.setattr(audio, "read", counted(audio.read))
    monkeypatch.setattr(cache, "file_digest", counted(cache.file_digest))
    take = write_take(tmp_path / "take.wav")
    with take.with_suffix(".notes.csv").open("a") as table:
        table.write("\n9,10,60")
    for wanted in ({"read": 1, "file_digest": 1}, {"file_digest": 1}):
        calls.clear()
        data = loaded(take, cache_dir=tmp_path / "cache", correct_octaves=False)
        assert list(data.train_dataloader()) and calls == wanted
        ((_, reason),) = data.corpus.skipped
        assert reason == f"{take}@9.000-10.000 starts after its file ends, at 1.250 s"


def test_a_manifest_gives_cuts_and_blank_pitches_are_measured(tmp_path):
    write_take(tmp_path / "A2.wav", table=False)
    rows = ["A2.wav,reed,,0.25,", "A2.wav,reed,0.25,0.5,62.2", "A2.wav,reed,1,,"]
    (tmp_path / "manifest.csv").write_text("\n".join(["path,instrument,start,end,midi", *rows]))
    found = {(note.start, note.end, note.midi) for note in notes_of(loaded(tmp_path))}
    assert found == {(None, 0.25, 60), (0.25, 0.5, 62), (1, None, 67)}
    (whole,) = notes_of(loaded(tmp_path, cut=False))
    assert (whole.start, whole.end, whole.midi) == (None, None, 45)


def test_an_empty_table_leaves_nothing_and_says_so(tmp_path):
    with pytest.raises(InputError, match=r"take.notes.csv lists no notes"):
        write_take(tmp_path / "take.wav").with_suffix(".notes.csv").write_text("start,end\n")
        loaded(tmp_path)


def sides(notes, key, values=None):
    found = {}
    for note, value in zip(notes, values or [note.split for note in notes], strict=True):
        found.setdefault(getattr(note, key), set()).add(value)
    return sorted(map(sorted, found.values()))


def test_four_recordings_are_split_and_folded_by_file(tmp_path, capsys):
    notes = notes_of(loaded(write_takes(tmp_path, 4)))
    assert sides(notes, "name") == [["test"], ["train"], ["train"], ["validation"]]
    assert "by pitch" not in capsys.readouterr().err
    kept = [note for note in notes if note.split != "test"]
    assert sides(kept, "name", pitch_folds(kept, 3, seed=0)) == [[0], [1], [2]]


def test_three_recordings_are_split_and_two_folded_by_pitch(tmp_path):
    notes = notes_of(loaded(write_takes(tmp_path, 3)))
    assert sides(notes, "midi") == [["test"], ["train"], ["train"], ["train"], ["validation"]]
    two = [note for note in notes if "take2" not in note.name]
    assert sides(two, "midi", pitch_folds(two, 5, seed=0)) == [[0], [1], [2], [3], [4]]


def test_a_recording_with_most_of_the_notes_is_trained_on(tmp_path):
    long = write_take(write_takes(tmp_path, 3) / "reed/long.wav", range(50, 70))
    for seed in range(6):
        notes = notes_of(loaded(tmp_path, seed=seed))
        assert {note.split for note in notes if note.path == long} == {"train"}
        assert {note.split for note in notes} == {"train", "validation", "test"}


def test_a_recording_does_not_change_the_split_of_single_notes(notes, tmp_path):
    root = shutil.copytree(notes / "hollow", tmp_path / "hollow")
    before = set(notes_of(loaded(root)))
    write_take(root / "take.wav")
    added = set(notes_of(loaded(root))) - before
    assert len(added) == 5 and {(note.name, note.split) for note in added} == {
        ("take.wav", "train")
    }


def test_a_copy_of_a_recording_is_not_held_out(tmp_path):
    for number in range(4):
        write_take(tmp_path / f"reed/copy{number}.wav")
    data = loaded(tmp_path)
    assert not data.notes("test") and len(data.corpus.skipped) == 10


@pytest.mark.parametrize("task", [SegmentalTask, PartialsTask])
def test_gestures_and_partials_take_files_whole(task, tmp_path):
    assert not task().collection(NoteDataModule(tmp_path).source).cut


def test_a_run_lists_its_cuts_and_is_scored_on_the_same(cli, tmp_path):
    root, run, out = write_takes(tmp_path / "takes", 4), tmp_path / "run", tmp_path / "out"
    options = "model.num_partials=3", "model.mode=solve", "model.filter_octaves=1"
    said = cli("train", *options, f"data.root={root}", f"output_dir={run}").err
    assert said.count("found 1 instrument: reed (4 files)") == 1
    cli("evaluate", f"run={run}", f"output_dir={out}")
    rows, scored = (
        list(csv.DictReader((folder / "notes.csv").read_text().splitlines()))
        for folder in (run, out)
    )
    assert [(row["path"], row["start"], row["end"], row["midi"]) for row in rows[:2]] == [
        ("reed/take0.wav", "0.0", "0.25", "60"),
        ("reed/take0.wav", "0.25", "0.5", "62"),
    ]
    assert len(scored) == 5 and scored == [row for row in rows if row["split"] == "test"]
    assert json.loads((run / "metrics.json").read_text())["data/cut_files"] == 4

    # Other cuts and more files would move the split, were it made anew.
    (root / scored[0]["path"]).with_suffix(".notes.csv").write_text("start,end\n0,0.6\n0.6,1.2")
    for name in "abc":
        write_take(root / "reed" / f"{name}.wav", gain=0.3)
    said = cli("evaluate", f"run={run}", f"output_dir={out}", "overwrite=true").err
    assert list(csv.DictReader((out / "notes.csv").read_text().splitlines())) == scored
    assert "kept the run's own cuts" in said and "did not have: reed/a.wav" in said


def test_a_damaged_list_of_notes_is_refused(tmp_path):
    (tmp_path / "notes.csv").write_text("path,instrument,split,midi,f0_hz,remark\na.wav,reed,tr")
    with pytest.raises(InputError, match="damaged"):
        read_notes_csv(tmp_path / "notes.csv")


def test_without_libraries_files_are_decoded_as_in_the_first_release(tmp_path):
    write_take(tmp_path / "reed/A.wav", [60], table=False).rename(tmp_path / "reed/wav.m4a")
    (tmp_path / "reed/aac.m4a").write_bytes(b"\0\0\0\x18ftypM4A " + bytes(64))
    data = loaded(tmp_path, libraries=False, cut=False, test_fraction=0)
    assert [note.name for note in notes_of(data)] == ["reed/wav.m4a"]
    assert "data.libraries=false does not read" in data.corpus.skipped[0].reason


@pytest.mark.parametrize(
    ("stored", "given", "cut"),
    [
        ({}, {}, False),
        ({}, {"root": "/own/../own"}, False),
        ({}, {"root": "/other"}, True),
        ({}, {"cut": True}, True),
        ({"cut": True}, {}, True),
        ({"cut": False}, {"root": "/other"}, False),
    ],
)
def test_an_evaluation_cuts_as_the_run_did_or_as_its_release_would(stored, given, cut):
    options = data_options({"root": "/own"} | stored, {"root": None, "cut": None} | given)
    assert make_data(options, seed=0).given.cut is cut


def test_an_older_run_resumes_without_cutting():
    folder = RunFolder(Path(__file__).parents[1] / "stored/unfinished/1/hmm")
    config = {"overwrite": False, "data": {"cut": True, "correct_octaves": True}}
    off = {"cut": False, "correct_octaves": False, "libraries": False, "groups": False}
    assert options_to_resume(config, folder.read_config(), "data") == off


class OlderSubclass(NoteDataModule):
    def __init__(self, root, seed):
        super().__init__(root, seed=seed)


@pytest.mark.parametrize("cut", [True, False])
def test_a_subclass_need_not_know_the_option(cut):
    options = {"_target_": f"{__name__}.OlderSubclass", "root": None, "cut": cut}
    assert make_data(options, seed=0).given.cut is cut
