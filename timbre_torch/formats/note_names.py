"""Pitches and dynamics as people write them: "C#4", "Bb2", "mf", or MIDI numbers."""

import re

from timbre_torch.errors import InputError
from timbre_torch.formats.table import parse_number

__all__ = ["parse_dynamic", "parse_pitch", "pitch_name"]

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


def parse_pitch(text: str | float) -> int:
    """The MIDI number of a pitch such as A4, A#4, As4, Bb4, 69 or "69,0". Middle C is C4, 60."""
    if (midi := try_parse_pitch(str(text).strip())) is not None:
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
    if (dynamic := try_parse_dynamic_mark(word)) is not None:
        return dynamic
    forms = "a mark from ppp to fff, a word such as mezzo-forte, or a whole MIDI velocity"
    raise InputError(f"'{text}' is not a dynamic. Write {forms} from 1 to 127")


def pitch_name(midi: int) -> str:
    """The name of a MIDI number, with sharps: 61 is "C#4"."""
    octave, pitch_class = divmod(midi, 12)
    return f"{_PITCH_CLASSES[pitch_class]}{octave - 1}"


def key_number(letter: str, accidental: str, octave: str) -> int:
    """The MIDI number of the parts of a pitch's name. It may lie outside 0 to 127."""
    return 12 * (int(octave) + 1) + _PITCH_CLASSES.index(letter.upper()) + _ACCIDENTALS[accidental]


def try_parse_pitch(text: str) -> int | None:
    """As `parse_pitch`, but None for any other text."""
    midi = _whole_number(text)
    if pitch := _PITCH.fullmatch(text.lower()):
        midi = key_number(*pitch.groups())
    return midi if midi is not None and 0 <= midi <= 127 else None


def try_parse_dynamic_mark(text: str) -> float | None:
    """The dynamic (0 to 1) of a mark such as "mf" or "mezzo-forte". None for any other text."""
    return _DYNAMICS.get(re.sub(r"[-_\s.]", "", text.lower()))


def _whole_number(text: str) -> int | None:
    number = parse_number(text)
    return int(number) if number.is_integer() else None
