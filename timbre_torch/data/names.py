"""Pitches and dynamics as people write them, alone or in a file's name."""

import re
from typing import TypeVar

from timbre_torch.errors import InputError

__all__ = ["parse_dynamic", "parse_name", "parse_pitch", "pitch_name"]

T = TypeVar("T")

_PITCH_CLASSES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "b": -1, "♭": -1}
_PITCH = re.compile(r"([a-g])([#s♯b♭]?)(-1|[0-9])")

# From soft to loud, an eighth of the scale apart.
_MARKS = (
    "ppp pppp pianississimo moltopianissimo",
    "pp pianissimo",
    "p piano",
    "mp mezzopiano",
    "mf mezzoforte",
    "f forte",
    "ff fortissimo",
    "fff ffff fortississimo moltofortissimo",
)
_DYNAMICS = {word: (step + 1) / 8 for step, words in enumerate(_MARKS) for word in words.split()}

_NSYNTH_NAME = re.compile(r"[a-z_]+_[0-9]{3}-([0-9]{3})-([0-9]{3})(?:\.\w+)?")
# A capital may touch its neighbours (violinA4, A4v10); a small letter must stand apart.
_CAPITAL_PITCH = re.compile(r"(?<![A-Z])[A-G][#s♯b♭]?[0-9](?![0-9])")
_ANY_PITCH = re.compile(r"(?<![^\W_])[A-Ga-g][#sS♯bB♭]?[0-9](?![^\W_])")
_WORD = re.compile(r"(?:(?:mezzo|molto)[-_ .]?)?[^\W_]+", re.IGNORECASE)


def parse_pitch(text: str | float) -> int:
    """The MIDI number of a pitch such as A4, A#4, As4, Bb4, 69 or "69,0". Middle C is C4, 60."""
    if (midi := _midi(str(text).strip())) is not None:
        return midi
    forms = "a name such as A4, C#3 or Bb2, or a whole MIDI number from 0 to 127"
    raise InputError(f"'{text}' is not a pitch. Write {forms}")


def parse_dynamic(text: str | float) -> float:
    """A mark (ff, mezzo-forte) or a MIDI velocity, on a scale from 0 to 1.

    The marks ppp to fff are 1/8 to 1, and a velocity v is v/128.
    """
    word = str(text).strip()
    if (velocity := _whole_number(word)) and 1 <= velocity <= 127:
        return velocity / 128
    if (dynamic := dynamic_mark(word)) is not None:
        return dynamic
    forms = "a mark from ppp to fff, a word such as mezzo-forte, or a whole MIDI velocity"
    raise InputError(f"'{text}' is not a dynamic. Write {forms} from 1 to 127")


def pitch_name(midi: int) -> str:
    """The name of a MIDI number, with sharps: 61 is "C#4"."""
    octave, pitch_class = divmod(midi, 12)
    return f"{_PITCH_CLASSES[pitch_class]}{octave - 1}"


def parse_name(filename: str) -> tuple[int | None, float | None]:
    """The MIDI pitch and the dynamic (0 to 1) in a file's name.

    Each is None where the name gives none, or several that differ.

    >>> parse_name("violin_As4_05_forte_arco-normal.mp3")
    (70, 0.75)
    """
    name = re.split(r"[/\\]", filename)[-1]
    if nsynth := _NSYNTH_NAME.fullmatch(name):
        velocity = int(nsynth[2])
        return _midi(nsynth[1]), velocity / 128 if 1 <= velocity <= 127 else None

    pitches = list(_CAPITAL_PITCH.finditer(name)) or list(_ANY_PITCH.finditer(name))
    # "piano" is the instrument, unless something else and then a pitch come before it.
    piano_from = pitches[0].end() if pitches and pitches[0].start() > 0 else len(name)
    marks = {
        dynamic_mark(word[0])
        for word in _WORD.finditer(name)
        if (word[0].lower() != "piano" or word.start() >= piano_from)
        and (word[0] != "F" or word.start() == 0)  # as in "Horn in F"
    }
    return only({_midi(pitch[0]) for pitch in pitches}), only(marks)


def instrument_in_name(filename: str) -> str:
    """What a file's name says before its pitch and dynamic, which may be nothing.

    >>> instrument_in_name("Flute.vib.ff.B3B4.aiff"), instrument_in_name("take.m4a")
    ('Flute', 'take')
    """
    stem = filename.rsplit(".", 1)[0]
    pitch = _CAPITAL_PITCH.search(stem) or _ANY_PITCH.search(stem)
    marks = (word for word in _WORD.finditer(stem) if word[0].lower() != "piano" and word[0] != "F")
    ends = [word.start() for word in marks if dynamic_mark(word[0]) is not None]
    if pitch is None and not any(ends):
        return stem
    end = min([pitch.start(), *ends]) if pitch else min(filter(None, ends))
    # Iowa's names go on after the instrument with the technique, between full stops.
    return stem[:end].split(".")[0].strip(" _-")


def _midi(text: str) -> int | None:
    midi = _whole_number(text)
    if pitch := _PITCH.fullmatch(text.lower()):
        letter, accidental, octave = pitch.groups()
        midi = 12 * (int(octave) + 1) + _PITCH_CLASSES.index(letter.upper())
        midi += _ACCIDENTALS[accidental]
    return midi if midi is not None and 0 <= midi <= 127 else None


def _whole_number(text: str) -> int | None:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None


def dynamic_mark(text: str) -> float | None:
    """The dynamic (0 to 1) of a mark such as "mf" or "mezzo-forte". None for any other text."""
    return _DYNAMICS.get(re.sub(r"[-_\s.]", "", text.lower()))


def only(values: set[T | None]) -> T | None:
    """The one value other than None, or None if there are several."""
    known = values - {None}
    return known.pop() if len(known) == 1 else None
