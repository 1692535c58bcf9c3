import contextlib
import random

import numpy as np
import pytest
import soundfile

from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError
from timbre_torch.formats.note_names import pitch_name
from timbre_torch.formats.sfz import preprocessor
from timbre_torch.formats.sfz.regions import read_sfz


@pytest.fixture
def write(tmp_path):
    def write(text, name="Kora.sfz", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_an_instrument_made_on_windows(write, capsys, encoding):
    sample = write("", "Samples/Très doux/Take 1.FLAC")
    write('#include "maps\\inner.txt" // from the main file, not from here', "Maps/outer.txt")
    write("<region>sample=très DOUX\\take $N.wav key=$NOTE", "Maps/inner.txt", encoding)
    text = (
        "<control> default_path=..\\samples\\\r\n<control>default_path=samples\\\r\n"
        "#define $N 1\r\n#define $NOTE c#4 /* <region> sample=no.wav\r\n */\r\n"
        '<group> lovel=65 hivel=127 #include "MAPS/outer.txt" #include "gone.txt"\r\n'
        "<curve> key=1 <group> <region> sample=*sine <region> sample=mute.wav end=-1\r\n"
        "<region> sample=up.wav trigger=release_key <region> sample=down.wav on_locc64=100\r\n"
        "<region> sample=cc.wav hikey=-1 <region> sample=breath 1.wav\r\n"
    )
    notes = read_collection(write(text, encoding=encoding))
    assert notes == [NoteClip(sample, "Samples/Très doux/Take 1.FLAC", "Kora", 61, 96 / 128)]
    said = capsys.readouterr().err
    assert "left out 4 release or noise samples," in said and "missing files: gone.txt" in said


@pytest.mark.parametrize(
    ("text", "midi"),
    [
        ("<region> lokey=40 hikey=50 pitch_keycenter=Bb2", 46),
        ("<region> pitch_keycenter=46 key=40", 46),
        ("<group> pitch_keycenter=46 <region> key=40", 40),
        ("<region> key=62 transpose=2", 60),
        ("<region> key=62 tune=-200", 64),
        ("<region> key=62 tune=65", 62),
        ("<control> octave_offset=-1 note_offset=2 <region> key=c4", 50),
        ("<region> lokey=59 hikey=61", 60),
        ("<region> lokey=40 hikey=40 pitch_keytrack=0", 40),
        ("<region> key=40 <region> key=41 transpose=1 <region> key=50", 40),
        ("<region> key=40 <region> key=50 trigger=legato", 40),
        ("<group> sw_default=c1 <region> key=40 sw_last=25 <region> key=44 sw_last=24", 44),
        # These leave it to the name.
        ("<region>", 69),
        ("<region> pitch_keycenter=sample", 69),
        ("<region> key=40 <region> key=50", 69),
    ],
)
def test_the_pitch_of_a_sample(write, text, midi):
    (note,) = read_collection(write(f"<global> sample=A4.wav {text}"))
    assert note.midi == midi


def test_offsets(write, tmp_path):
    soundfile.write(tmp_path / "all.wav", np.zeros(100), 8000)
    text = """<group> sample=all.wav
        <region> key=60 end=3999
        <region> key=62 offset=4000 end=11999
        <region> key=62 offset=6000 end=11999 trigger=legato
        <region> key=64 offset=16000"""
    stretches = [(note.midi, note.start, note.end) for note in read_collection(write(text))]
    assert stretches == [(60, None, 0.5), (62, 0.5, 1.5), (64, 2, None)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no region that plays a sample"),
        ("RIFF\0\0", "not text"),
        ('#include "keys.txt" <region> sample=a.wav key=$A', r"a\.wav: .*'\$a'.*keys\.txt"),
        ('#include "back.txt"', "includes loop"),
        ('#include "0.txt"', "nested more than 32 deep"),
        ('#include "20.txt"', "more than 100 includes"),
        ("#define $A xx\n" + "#define $A $A$A\n" * 99, "more than 100000 characters"),
        ('#include "big.txt"' * 3, "more than 100000 characters"),
    ],
    ids=range(8),
)
def test_bad_instruments(write, monkeypatch, text, cause):
    monkeypatch.setattr(preprocessor, "_MAX_INCLUDES", 100)
    monkeypatch.setattr(preprocessor, "_MAX_CHARACTERS", 100_000)
    write('#include "./KORA.sfz"', "back.txt")
    write(" " * 40_000, "big.txt")
    for level in range(40):
        write(f'#include "{level + 1}.txt"' * 2, f"{level}.txt")
    with pytest.raises(InputError, match=rf"Kora\.sfz.*{cause}"):
        read_collection(write(text))


@pytest.mark.parametrize("seed", range(20))
def test_any_spelling_of_an_instrument_gives_its_regions(write, seed):
    """Draw the regions first, then write each value at some level, behind others' decoys."""
    generator = random.Random(seed)
    expected, tokens = [], []
    for number in range(8):
        midi, transpose = generator.randrange(24, 100), generator.randrange(-3, 4)
        low = generator.randrange(1, 128)
        key = generator.choice([str, pitch_name])(midi + transpose)
        values = {"sample": f"take {number}.wav", "pitch_keycenter": key}
        values |= {"transpose": transpose} if transpose else {}
        values |= {"lovel": low} if number % 2 else {}  # else nothing may be left from before
        expected.append((values["sample"], midi, (values.get("lovel", 1), 127)))
        levels = {name: generator.randrange(4) for name in values}
        for level, header in enumerate(["global", "master", "group", "region"]):
            tokens.append(f"<{header}>")
            for name, value in values.items():
                if level < levels[name]:
                    tokens.append(f"{name}=7")
                elif level == levels[name] and generator.random() < 0.5:
                    tokens += ["#define $V 7", f"#define $VALUE {value}", f"{name}=$VALUE"]
                elif level == levels[name]:
                    tokens.append(f"{name}={value}")
    for part in range(5):
        start = generator.randrange(len(tokens))
        stop = start + generator.randrange(20)
        write("\n".join(tokens[start:stop]), f"parts/{part}.txt")
        tokens[start:stop] = [f'#include "Parts\\{part}.txt"']
    gaps = [" ", "\t", "\r\n", "\r", " // key=1 /*\n", " /* <region> // */ "]
    regions = read_sfz(write("".join(token + generator.choice(gaps) for token in tokens))).regions
    assert [(each.sample.name, each.midi, each.velocities) for each in regions] == expected


def test_any_text_gives_notes_in_range_or_an_input_error(write):
    generator = random.Random(0)
    pieces = [*' \n"\\/*$<>=.-é', "<region>", "<group>", "#define $A ", "$A", '#include "', ".."]
    pieces += [" sample=", " key=", " tune=", " lovel=", " hivel=", " end=", " default_path="]
    pieces += ["60", "c4", "1e999", "nan", "Kora.sfz", "x" * 300]
    for _ in range(400):
        text = "<region> sample=a.wav " + "".join(generator.choices(pieces, k=8))
        with contextlib.suppress(InputError):
            for note in read_collection(write(text)):
                assert note.midi is None or 0 <= note.midi <= 127
                assert note.dynamic is None or 0 < note.dynamic <= 1


def test_a_real_instrument_whose_extension_is_in_a_missing_file(corpora):
    notes = read_collection(
        corpora / "as-shipped/ethan-winer/Ethan Winer Collection/Ethan's Cello.sfz"
    )
    assert len(notes) == 18 and all(note.path.is_file() and note.start is None for note in notes)
    assert {note.path.stem: note.midi for note in notes}["Cello C#5"] == 61
