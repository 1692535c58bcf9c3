from collections import Counter

import pytest

from timbre_torch.data.datamodule import NoteDataModule
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.tasks import HMMTask, SegmentalTask, SourceFilterTask

# A root, and under it each file with its instrument, or None if it is not a note.
LAYOUTS = {
    "SalamanderGrandPianoV3": {
        "44.1khz16bit/A0v1.wav": "SalamanderGrandPianoV3",
        "44.1khz16bit/rel12.wav": None,
        "44.1khz16bit/harmLA0.wav": None,
        "44.1khz16bit/harmV3C4.wav": None,
        "44.1khz16bit/pedalD1.wav": None,
    },
    "Meatbass": {
        "Samples/arco_looped/c2_vl1.wav": "Meatbass",
        "Samples/pizz/c2_rr1.wav": "Meatbass",
        "Samples/weird/c2.wav": "Meatbass",
        "Samples/noises/body1.wav": None,
        "Samples/fret/1.wav": None,
        "Samples/pizz/fretNoise_c2.wav": None,
        "Demos/tune.mp3": None,
    },
    "VSCO-2-CE": {
        "Strings/Solo Violin/Arco Vib/LLVln_ArcoVib_A4_f.wav": "Solo Violin",
        "Strings/Solo Violin/spic/A4.wav": "Solo Violin",
        "Strings/Cello Section/susvib/A2.wav": "Cello Section",
        "Brass/F Horn/mute/A2.wav": "F Horn",
        "Keys/Upright Nr1/001.wav": "Upright Nr1",
        "Keys/Organ/Loud/001.wav": "Organ",
    },
    "VCSL": {
        "Chordophones/Zithers/Dan Tranh/Vibrato/B2.wav": "Dan Tranh",
        "Chordophones/Zithers/Dan Tranh/Tremolo/B2.wav": "Dan Tranh",
        "Chordophones/Zithers/Grand Piano, Kawai/Sustains/C2.wav": "Grand Piano, Kawai",
        "Chordophones/Zithers/Grand Piano, Kawai/Releases/C2.wav": None,
        "Aerophones/Edge-blown Aerophones/Ball Whistle/1.wav": "Ball Whistle",
    },
    "Sonatina": {
        "Samples/1st Violins/1st-violins-sus-a#3.wav": "1st Violins",
        "Samples/2nd Violins/2nd-violins-sus-a#3.wav": "2nd Violins",
        "Samples/Pedal Steel/pedal steel 3.wav": "Pedal Steel",
    },
    "several": {
        "Winer/Collection/Samples/bassoon/A2.wav": "bassoon",
        "Winer/Collection/Samples/cello_arco/A2.wav": "cello",
        "Winer/Collection/Samples/cello_pizz/A2.wav": "cello",
        "Griot/wav/kora/close/A2.wav": "kora",
        "Griot/wav/ngoni/A2.wav": "Griot ngoni",
        "Mali/wav/ngoni/A2.wav": "Mali ngoni",
        "Mali/wav/balafon/A2.wav": "balafon",
        "Hang/Hang-1.0/samples/mic A/v1/A2.wav": "Hang",
        "Hang/Hang-1.0/samples/mic B/v2/A2.wav": "Hang",
    },
    "download": {"Griot/kora/A2.wav": "kora", "Griot/oud/A2.wav": "oud"},
    "diary": {"me/monday/1.wav": "me", "me/tuesday/1.wav": "me"},
    "songs": {f"voice/{name}.wav": "voice" for name in ("Release Me", "Joyful Noise", "Breath")},
    "voice": {"Joyful Noise.wav": "voice", "A4_rel.wav": "voice", "A4.wav": "voice"},
    "choir": {"live/Joyful Noise.wav": "live", "live/A4_rel.wav": None, "live/A4.wav": "live"},
    "unpacked": {"Hang/sustain/A2.wav": "Hang", "Hang/staccato/A2.wav": "Hang"},
    "Hang": {"pp/A2.wav": "Hang", "piano/A2.wav": "Hang", "forte/rr1/A2.wav": "Hang"},
    "Oboe": {"Sus/A4.wav": "Oboe", "Vib/A4.wav": "Oboe", "breath/A4.wav": None},
    "Viola": {"viola_arco/A4.wav": "Viola", "viola_pizz/A4.wav": "Viola"},
    "Flat": {"Samples/Bassoon A2.wav": "bassoon", "Samples/Cello A2.wav": "cello"},
    "by technique": {"sustain/oboe/A4.wav": "oboe", "sustain/viola/A4.wav": "viola"},
    "by microphone": {
        "close/kora/A4.wav": "kora",
        "far/kora/A4.wav": "kora",
        "far/oud/A4.wav": "oud",
    },
    # Folders that someone made to be the classes.
    "violin gestures": {"vibrato/A4.wav": "vibrato", "crescendo/A4.wav": "crescendo"},
    "ornaments": {"trill/oboe/A4.wav": "trill", "trill/viola/A4.wav": "trill"},
    "wrapped": {"audio/vibrato/A4.wav": "vibrato", "audio/tremolo/A4.wav": "tremolo"},
    "bowing": {"legato/A4.wav": "legato", "staccato/A4.wav": "staccato"},
    "flute players": {"ann/flute/A4.wav": "ann", "bo/flute/A4.wav": "bo"},
    "speakers": {"f/tone1/ma.mp3": "f", "m/tone1/ma.mp3": "m", "m/tone2/ma.mp3": "m"},
    "scenes": {"noise/noise1.wav": "noise", "song/take my breath away.wav": "song"},
    "one class": {"violin/ann/A4.wav": "violin", "violin/bo/A4.wav": "violin"},
    # Named directly, release tails and noises are what is wanted.
    "rel": {"A4_rel.wav": "rel", "B4.wav": "rel"},
    "tails": {"A4_rel.wav": "tails"},
}


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.mark.parametrize("root", LAYOUTS)
def test_layouts(tmp_path, capsys, root):
    notes = read_collection(make(tmp_path / root, *LAYOUTS[root]))
    expected = {name: instrument for name, instrument in LAYOUTS[root].items() if instrument}
    assert {note.name: note.instrument for note in notes} == expected
    left_out, said = len(LAYOUTS[root]) - len(expected), capsys.readouterr().err
    assert f"left out {left_out} release or noise" in said if left_out else "left out" not in said
    assert "warning" not in said
    read_collection(tmp_path / root)
    assert capsys.readouterr().err == ""


def test_no_merge_is_silent(tmp_path, capsys):
    notes = read_collection(make(tmp_path / "low", "Bassoon A2.wav", "Cello A2.wav"))
    assert {note.instrument for note in notes} == {"low"}
    assert "its files name bassoon, cello" in capsys.readouterr().err
    read_collection(make(tmp_path / "violin", "arco/A4.wav", "pizz/A4.wav"))
    assert (
        "arco, pizz are treated as one instrument. data.libraries=false" in capsys.readouterr().err
    )


def test_without_libraries_the_top_folders_are_all_that_counts(tmp_path):
    make(tmp_path, "train/pp/A4_rel.wav", "test/Samples/1.wav", "test/1.mov", "test/1.m4a")
    (tmp_path / "all.sfz").write_text("<region> sample=test/Samples/1.wav key=50")
    notes = NoteDataModule(tmp_path, libraries=False).given.list_notes()
    assert [(n.name, n.instrument, n.midi, n.dynamic, n.split) for n in notes] == [
        ("test/1.m4a", "test", None, None, None),
        ("test/Samples/1.wav", "test", None, None, None),
        ("train/pp/A4_rel.wav", "train", 69, None, None),
    ]


@pytest.mark.parametrize(
    ("task", "roots", "known", "classes"),
    [
        (SourceFilterTask, ["violin"], None, "violin"),
        (SourceFilterTask, ["violin"], ["arco"], "arco pizz"),
        (HMMTask, ["violin"], None, "arco pizz"),
        (HMMTask, ["violin"], ["arco", "pizz"], "arco pizz"),
        (HMMTask, ["violin", "cello"], None, "cello violin"),
        (HMMTask, ["violin"], ["cello", "violin"], "violin"),
        (SegmentalTask, ["violin", "cello"], None, "arco loud pizz release soft"),
    ],
)
def test_a_classifier_keeps_its_classes(tmp_path, task, roots, known, classes):
    make(tmp_path / "violin", "arco/A4.wav", "pizz/A4.wav")
    make(tmp_path / "cello", "wav/soft/A3.wav", "wav/loud/A3.wav", "wav/release/A3.wav")
    source = task().collection(NoteDataModule([tmp_path / root for root in roots]).given)
    assert {note.instrument for note in source.list_notes(known)} == {*classes.split()}


def test_one_file_is_named_up_to_its_dynamic(tmp_path):
    (note,) = read_collection(make(tmp_path, "clarinet.ff.0.wav") / "clarinet.ff.0.wav")
    assert note.instrument == "clarinet"


def test_folders_give_dynamics_and_splits(tmp_path):
    make(tmp_path, "train/piano/pp/A4.wav", "train/piano/pp/B4_f.wav", "test/piano/A4.wav")
    assert [(n.instrument, n.split, n.dynamic) for n in read_collection(tmp_path)] == [
        ("piano", "test", None),
        ("piano", "train", 2 / 8),
        ("piano", "train", 6 / 8),
    ]


@pytest.mark.parametrize("inside", ["", "Samples"])
def test_sfz_files_give_what_names_lack(tmp_path, capsys, inside):
    names = ["1.wav", "2.wav", "3.wav", "4.wav", "5 C6.wav", "6.wav"]
    root = make(tmp_path / "Kora", *(f"Samples/{name}" for name in names), "Programs/bad.sfz")
    programs = {
        "main": "<control> default_path=../Samples/ <region> sample=1.wav key=50 hivel=63\n"
        "<region> sample=2.wav key=52 <region> sample=5 C6.wav key=72\n"
        '<group> trigger=release #include "tails.sfz"',
        "tails": "<control> default_path=../Samples/ <region> sample=3.wav key=50",
        "other": "<region> sample=../Samples/2.wav key=36",
        "bad": "<region> sample=../Samples/6.wav key=high",
    }
    for name, text in programs.items():
        (root / f"Programs/{name}.sfz").write_text(text)
    notes = read_collection(root / inside)
    assert {note.instrument for note in notes} == {"Kora"}
    assert [(note.path.stem, note.midi, note.dynamic) for note in notes] == [
        ("1", 50, 0.25),
        ("2", None, None),
        ("4", None, None),
        ("5 C6", 84, None),
        ("6", None, None),
    ]
    assert "bad.sfz, the region of ../Samples/6.wav" in capsys.readouterr().err


def test_sfz_files_tell_instruments_apart(tmp_path):
    make(tmp_path, "1.wav", "2.wav")
    (tmp_path / "Bassoon.sfz").write_text("<region> sample=1.wav")
    (tmp_path / "CelloPizz.sfz").write_text("<region> sample=2.wav")
    assert [note.instrument for note in read_collection(tmp_path)] == ["bassoon", "cello"]


def test_real_libraries(corpora):
    notes = read_collection(corpora / "as-shipped")
    counts = {"button-accordion-HN": 17, "bassoon": 28, "cello_solo": 18, "ixox-flute": 81}
    assert Counter(note.instrument for note in notes) == counts
    pitches = {note.path.stem: note.midi for note in notes}
    # The second is also played a third or more above other keys, as a harmony.
    assert (pitches["nor_f_2_1"], pitches["two_2_1"]) == (72, 72)
