import json
from pathlib import Path

import pytest

from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def listing(root, instruments=None):
    return [(note.name, note.instrument) for note in read_collection(root, instruments)]


def test_instrument_folders(tmp_path):
    touch(tmp_path, "violin/arco/sul G/A3_ff.WAV", "尺八 [#1]/take.m4a", "violin/notes.txt")
    touch(tmp_path, ".DS_Store", "violin/._A3.wav", "__MACOSX/violin/A3.wav", ".trash/A3.wav")
    names = ["violin/arco/sul G/A3_ff.WAV", "尺八 [#1]/take.m4a"]
    assert read_collection(tmp_path) == [
        NoteClip(tmp_path / names[0], names[0], "violin", 57, 7 / 8),
        NoteClip(tmp_path / names[1], names[1], "尺八 [#1]"),
    ]


def test_flat_folder_is_named_however_it_is_reached(tmp_path, monkeypatch):
    touch(tmp_path, "oboe/A4.wav")
    monkeypatch.chdir(tmp_path / "oboe")
    monkeypatch.setenv("HOME", str(tmp_path))
    for root in (".", "../oboe/", "~/oboe"):
        assert read_collection(root) == [NoteClip(tmp_path / "oboe/A4.wav", "A4.wav", "oboe", 69)]


@pytest.mark.parametrize(
    ("name", "instrument", "midi", "dynamic"),
    [
        ("Flute.vib.ff.B3B4.aiff", "Flute", None, 7 / 8),
        ("BbClar.pp.C5Bb5.aiff", "BbClar", None, 2 / 8),
        ("double-bass_As2_05_forte_arco-normal.mp3", "double-bass", 46, 6 / 8),
        ("Grand Piano mf A1.flac", "Grand Piano", 33, 5 / 8),
        ("take.m4a", "take", None, None),
        ("FF A#2.flac", "oboe", 46, 7 / 8),
    ],
)
def test_one_sound_file(tmp_path, name, instrument, midi, dynamic):
    touch(tmp_path / "oboe", name, "other.wav")
    path = tmp_path / "oboe" / name
    assert read_collection(path) == [NoteClip(path, name, instrument, midi, dynamic)]


def test_links_are_followed_but_not_round_loops(tmp_path):
    touch(tmp_path, "notes/violin/A4.wav", "disk/flute/C5.wav", "disk/other/C5.wav")
    links = {
        "notes/flute": "disk/flute",
        "notes/alias": "notes/violin",
        "notes/violin/root": "notes",
        "notes/violin/above": ".",
        "notes/violin/self": "notes/violin/self",
        "disk/flute/up": "disk",
    }
    for link, target in links.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    assert listing(tmp_path / "notes") == [("flute/C5.wav", "flute"), ("violin/A4.wav", "violin")]


def test_manifest_wins_and_keeps_missing_files(tmp_path):
    touch(tmp_path, "violin/A4.wav")
    (tmp_path / "Manifest.CSV").write_text("path,instrument\nb.wav,oboe\na.wav,flute\n")
    expected = [("a.wav", "flute"), ("b.wav", "oboe")]
    assert listing(tmp_path) == listing(tmp_path / "Manifest.CSV") == expected


@pytest.mark.parametrize(("table", "audio"), [("annotation", "audio"), ("", ""), ("", "TinySOL")])
def test_tinysol(tmp_path, table, audio):
    names = [Path(audio, "Strings/Cb.wav"), Path(audio, "Winds/ClBb.wav")]
    metadata = Path(table, "TinySOL_metadata.csv")
    touch(tmp_path, metadata, *names)
    (tmp_path / metadata).write_text(
        "Path,Fold,Instrument (in full),Pitch,Pitch ID,Dynamics\n"
        "Strings/Cb.wav,4,Contrabass,A2,45,mf\n"
        "Winds/ClBb.wav,0,Clarinet in Bb,C4,60,pp\n"
    )
    assert read_collection(tmp_path) == [
        NoteClip(tmp_path / names[0], names[0].as_posix(), "double-bass", 45, 5 / 8),
        NoteClip(tmp_path / names[1], names[1].as_posix(), "clarinet", 60, 2 / 8),
    ]
    for root in (metadata, audio):
        assert [note.path for note in read_collection(tmp_path / root)] == [
            tmp_path / name for name in names
        ]


def test_nsynth(tmp_path):
    stem = "flute_acoustic_002-077-100"
    examples = {stem: {"pitch": 77, "velocity": 100, "instrument_family_str": "flute"}}
    name = f"audio/{stem}.wav"
    for folder in ("nsynth-train", "nsynth-valid", "nsynth-test"):
        touch(tmp_path / folder, name)
        (tmp_path / folder / "examples.json").write_text(json.dumps(examples))
    one = tmp_path / "nsynth-test"
    assert read_collection(one) == [NoteClip(one / name, name, "flute", 77, 100 / 128)]
    assert [(note.name, note.split) for note in read_collection(tmp_path)] == [
        (f"nsynth-test/{name}", "test"),
        (f"nsynth-train/{name}", "train"),
        (f"nsynth-valid/{name}", "validation"),
    ]
    (one / "examples.json").write_text("{")
    with pytest.raises(InputError, match=r"examples\.json is not NSynth's"):
        read_collection(one)


def test_choosing_instruments(tmp_path):
    touch(tmp_path, "Violin/A4.wav", "flute/A4.wav")
    assert listing(tmp_path, ["vIOLIN"]) == [("Violin/A4.wav", "Violin")]
    with pytest.raises(InputError, match=r"'flut'\. Did you mean flute"):
        read_collection(tmp_path, ["flut"])


@pytest.mark.parametrize(
    ("root", "message"),
    [
        ("gone", "No such file"),
        ("text", "no sound files"),
        ("header.csv", "lists no notes"),
    ],
)
def test_no_notes(tmp_path, root, message):
    touch(tmp_path, "text/a.txt")
    (tmp_path / "header.csv").write_text("path,instrument\n")
    with pytest.raises(InputError, match=f"{root}.*{message}"):
        read_collection(tmp_path / root)


def test_demo_notes():
    notes = read_collection(None)
    assert {"violin", "flute", "trumpet", "clarinet", "piano"} <= {n.instrument for n in notes}
    assert all(note.path.is_file() and note.midi for note in notes)


def test_real_tinysol(corpora):
    notes = read_collection(corpora / "formats/tinysol")
    assert [(note.instrument, note.midi) for note in notes] == [("double-bass", 45), ("flute", 60)]
    assert all(note.path.is_file() for note in notes)
