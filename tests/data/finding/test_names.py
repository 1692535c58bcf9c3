import csv
import random

import pytest

from timbre_torch.data.finding.names import parse_filename


@pytest.mark.parametrize(
    ("name", "midi", "eighths"),
    [
        ("violin_As4_05_forte_arco-normal.mp3", 70, 6),
        ("double-bass_E1_1_molto-pianissimo_arco-normal.mp3", 28, 1),
        ("cello_F4_1_mezzo-piano_arco-normal.mp3", 65, 4),
        ("viola_Cs3_05_piano_arco-normal.mp3", 49, 3),
        ("Flute.vib.ff.Bb4.stereo.aif", 70, 7),
        ("Violin.arco.ff.sulA.A4.stereo.wav", 69, 7),
        ("Piano.pp.A4.aiff", 69, 2),
        ("piano_A4.mp3", 69, None),
        ("A4 piano.wav", 69, None),
        ("Fl-ord-C#4-mf-N-N.wav", 61, 5),
        ("Cb-ord-A2-mf-2c-T14d.wav", 45, 5),
        ("LLVln_ArcoVib_A4_f.wav", 69, 6),
        ("FF A#2.flac", 46, 7),
        ("As3.wav", 58, None),
        ("flute_acoustic_002-077-100.wav", 77, 100 / 16),
        ("Horn in F A3.wav", 57, None),
        ("A4v10.wav", 69, None),
        ("oboe_eb4.WAV", 63, None),
        ("B2/take 3.m4a", None, None),
        ("Flute.mf.C4B4.aiff", None, 5),
        ("C414_G3_pp-ff.wav", 55, None),
    ],
)
def test_name_styles(name, midi, eighths):
    assert parse_filename(name) == (midi, eighths and eighths / 8)


def test_any_name_gives_values_in_range():
    generator = random.Random(0)
    pieces = [*"AbCfFGps#♭-_. /0149²٣İſ\n", "mezzo", "piano", "a_000-", "999-", "000"]
    for _ in range(3000):
        midi, dynamic = parse_filename("".join(generator.choices(pieces, k=generator.randrange(9))))
        assert midi is None or 0 <= midi <= 127
        assert dynamic is None or 0 < dynamic <= 1


@pytest.mark.parametrize("collection", ["philharmonia", "iowa"])
def test_real_names_agree_with_their_manifest(corpora, collection):
    for row in csv.DictReader((corpora / collection / "manifest.csv").read_text().splitlines()):
        midi, dynamic = parse_filename(row["path"])
        assert midi == int(row["midi"]), row
        assert dynamic is not None, row
