import pytest

from timbre_torch.errors import InputError
from timbre_torch.formats.note_names import parse_dynamic, parse_pitch, pitch_name


@pytest.mark.parametrize("text", ["A#4", "As4", "Bb4", "bb4", "A♯4", "B♭4", " 70 ", "70,0", 70.0])
def test_spellings_of_a_pitch(text):
    assert parse_pitch(text) == 70


def test_octaves_turn_at_c():
    assert [parse_pitch(text) for text in ("B3", "C4", "Cb4", "B#3")] == [59, 60, 59, 60]


def test_pitch_names_round_trip():
    assert [pitch_name(midi) for midi in (21, 61, 108)] == ["A0", "C#4", "C8"]
    assert all(parse_pitch(pitch_name(midi)) == midi for midi in range(128))


@pytest.mark.parametrize("text", ["", "H4", "A", "69.5", "440", "-1", "A9", "nan"])
def test_bad_pitch(text):
    with pytest.raises(InputError, match=f"'{text}' is not a pitch"):
        parse_pitch(text)


def test_dynamics():
    marks = ["ppp", "pp", "p", "mp", "mf", "f", "ff", "fff"]
    words = ["molto-pianissimo", "pianissimo", "Piano", "mezzo piano", "mezzo_forte", "FORTE"]
    assert [8 * parse_dynamic(mark) for mark in marks] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert [8 * parse_dynamic(word) for word in words] == [1, 2, 3, 4, 5, 6]
    assert parse_dynamic("96") == parse_dynamic(96.0) == 0.75


@pytest.mark.parametrize("text", ["", "loud", "0", "128", "0.5"])
def test_bad_dynamic(text):
    with pytest.raises(InputError, match=f"'{text}' is not a dynamic"):
        parse_dynamic(text)
