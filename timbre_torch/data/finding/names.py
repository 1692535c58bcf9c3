"""What the names of files and folders say: a pitch, a dynamic, an instrument or a technique."""

import functools
import re
from enum import Enum, auto
from typing import TypeVar

from timbre_torch.formats.note_names import try_parse_dynamic_mark, try_parse_pitch

__all__: list[str] = []

T = TypeVar("T")


class Role(Enum):
    """What a folder's name says about the sounds in it."""

    WRAPPER = auto()
    """Nothing: "Samples", "44.1khz16bit"."""
    LAYER = auto()
    """Which recording of the same note: a dynamic, a round robin, a microphone."""
    ARTICULATION = auto()
    """How it is played. Unlike a layer, this may be the class that someone wants to learn."""
    NAME = auto()
    """Anything else, which may be an instrument."""


def _word_set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_WRAPPERS = _word_set("""
    sample samples smp smpl audio wav wavs wave waves flac ogg mp3 aif aiff sfz files
    khz hz k bit bits stereo mono
""")
_LAYERS = _word_set("""
    pppp ppp pp p mp mf f ff fff ffff pianissimo mezzo mezzopiano mezzoforte forte fortissimo
    soft quiet medium med loud hard dyn dynamic dynamics v vl vel velocity velocities layer layers
    rr round robin robins roundrobin take takes
    mic mics microphone microphones close near mid far room hall ambient amb ambience overhead
    overheads oh spot decca tree front rear back left right l r di direct dry wet mix main
    data sounds recordings notes instruments programs presets patches content resources assets
    raw edited processed trimmed normalized looped unlooped
    train training valid validation val test
""")
_GESTURES = _word_set("""
    vibrato tremolo trill trills crescendo decrescendo diminuendo cresc decresc swell swells
    glissando portamento bend bends fall falls steady flutter fluttertongue
""")
_ARTICULATIONS = _GESTURES | _word_set("""
    articulation articulations sus sustain sustains sustained susvib susnv nosus long longs short
    shorts normal ord ordinario regular legato leg stac stacc staccato staccatissimo spic spicc
    spiccato marcato marc detache détaché martele tenuto portato accent sforzando fp
    arco bowed pizz pizzicato snap bartok col legno sul pont ponticello tasto harmonic harmonics
    vib nv novib nonvib no non senza con molto exp expressive trem gliss slide slides roll rolls
    mute muted mutes unmuted sordino sord straight cup harmon open stopped damped palm growl
    subtone finger fingered pick picked pluck plucked slap mallet mallets stick sticks hit hits
    up down on off fast slow attack loop loops string
""")
_SHAPES = _GESTURES | _word_set("""
    gesture shape contour class tone rise rises rising falling dip dipping flat level up down upward
    downward ascending descending scoop scoops slide slides glide glides gliss sforzando
""")
_PLAYERS = _word_set("""
    speaker speakers spk talker singer player performer subject participant user session male female
""")
_FAMILIES = _word_set("""
    strings winds wind woodwind woodwinds reeds brass percussion keys keyboard keyboards orchestra
    aerophones chordophones idiophones membranophones electrophones zithers lutes
""")

# Instrument -> its other spellings. Plurals in -s are understood.
_SPELLINGS = {
    "violin": "vln violino fiddle",
    "viola": "vla",
    "cello": "celli violoncello vlc",
    "double-bass": "doublebass contrabass contrabasses uprightbass",
    "bass": "basses",
    "bass-clarinet": "bassclarinet",
    "english-horn": "englishhorn coranglais",
    "saxophone": "sax saxes",
    "glockenspiel": "glock",
    "celesta": "celeste",
    "voice": "vocal choir chorus",
    "piano": "pianoforte",
} | dict.fromkeys(
    _word_set("""
        flute piccolo recorder ocarina whistle shakuhachi oboe clarinet bassoon contrabassoon
        bagpipe harmonica melodica accordion concertina bandoneon harmonium organ
        trumpet cornet flugelhorn horn trombone euphonium tuba
        guitar banjo mandolin ukulele lute oud sitar koto erhu harp zither dulcimer psaltery
        harpsichord clavichord clavinet rhodes wurlitzer
        marimba xylophone vibraphone kalimba timpani
    """),
    "",
)
_INSTRUMENTS = {
    word: name
    for name, others in _SPELLINGS.items()
    for spelling in (name, *others.split())
    for word in (spelling, f"{spelling}s")
    if word not in _FAMILIES
}
# Makers run these into a name of their own, as in "Meatbass".
_INSTRUMENT_SUFFIXES = ("sax", "bass", "piano", "guitar", "flute", "violin", "cello")
# Also a register and a dynamic, so another instrument in the same name comes first.
_AMBIGUOUS = {"bass", "piano"}

_PITCH_FOLDER = re.compile(r"[A-Ga-g][#sb]?-?[0-9]")
_NSYNTH_NAME = re.compile(r"[a-z_]+_[0-9]{3}-([0-9]{3})-([0-9]{3})(?:\.\w+)?")
# A capital may touch its neighbours (violinA4, A4v10); a small letter must stand apart.
_CAPITAL_PITCH = re.compile(r"(?<![A-Z])[A-G][#s♯b♭]?[0-9](?![0-9])")
_ANY_PITCH = re.compile(r"(?<![^\W_])[A-Ga-g][#sS♯bB♭]?[0-9](?![^\W_])")
_POSSIBLE_DYNAMIC = re.compile(r"(?:(?:mezzo|molto)[-_ .]?)?[^\W_]+", re.IGNORECASE)
# Capitals start a word, as in "susVib" and "KSHarp".
_WORD = re.compile(r"(?i:mp3)|[A-Z]+(?![^\W\dA-Z_])|[A-Z]?[^\W\dA-Z_]+")


def parse_filename(filename: str) -> tuple[int | None, float | None]:
    """The MIDI pitch and the dynamic (0 to 1) in a file's name.

    Each is None where the name gives none, or several that differ.

    >>> parse_filename("violin_As4_05_forte_arco-normal.mp3")
    (70, 0.75)
    """
    name = re.split(r"[/\\]", filename)[-1]
    if nsynth := _NSYNTH_NAME.fullmatch(name):
        velocity = int(nsynth[2])
        return try_parse_pitch(nsynth[1]), velocity / 128 if 1 <= velocity <= 127 else None

    pitches = list(_CAPITAL_PITCH.finditer(name)) or list(_ANY_PITCH.finditer(name))
    # "piano" is the instrument, unless something else and then a pitch come before it.
    piano_from = pitches[0].end() if pitches and pitches[0].start() > 0 else len(name)
    dynamics = {
        try_parse_dynamic_mark(word[0])
        for word in _POSSIBLE_DYNAMIC.finditer(name)
        if (word[0].lower() != "piano" or word.start() >= piano_from)
        and (word[0] != "F" or word.start() == 0)  # as in "Horn in F"
    }
    return sole_value({try_parse_pitch(pitch[0]) for pitch in pitches}), sole_value(dynamics)


def instrument_in_filename(filename: str) -> str:
    """What a file's name says before its pitch and dynamic, which may be nothing.

    >>> instrument_in_filename("Flute.vib.ff.B3B4.aiff"), instrument_in_filename("take.m4a")
    ('Flute', 'take')
    """
    stem = filename.rsplit(".", 1)[0]
    dynamic_starts = [
        word.start()
        for word in _POSSIBLE_DYNAMIC.finditer(stem)
        if try_parse_dynamic_mark(word[0]) and word[0].lower() != "piano" and word[0] != "F"
    ]
    if pitch := _CAPITAL_PITCH.search(stem) or _ANY_PITCH.search(stem):
        ends = [pitch.start(), *dynamic_starts]
    else:
        ends = [start for start in dynamic_starts if start > 0]
    if not ends:
        return stem
    # Iowa's names go on after the instrument with the technique, between full stops.
    return stem[: min(ends)].split(".")[0].strip(" _-")


def sole_value(values: set[T | None]) -> T | None:
    """The one value other than None, or None if there are several."""
    known = values - {None}
    return known.pop() if len(known) == 1 else None


def split_words(name: str) -> list[str]:
    """The words of a name in lower case, without its numbers."""
    return [word.casefold() for word in _WORD.findall(name)]


@functools.lru_cache(maxsize=4096)  # asked about the words of every file
def role_of(name: str) -> Role:
    """The role of a folder of this name."""
    words = set(split_words(name))
    if _PITCH_FOLDER.fullmatch(name):
        return Role.LAYER
    if words and words <= _WRAPPERS:
        return Role.WRAPPER
    if any(len(word) > 1 for word in words):
        words = {word for word in words if len(word) > 1}  # "sul G" and "mic A"
    if words and words <= _WRAPPERS | _LAYERS:
        return Role.LAYER
    return Role.ARTICULATION if words <= _WRAPPERS | _LAYERS | _ARTICULATIONS else Role.NAME


def is_gesture(name: str) -> bool:
    """Whether a name is that of a movement in pitch or level, such as "vibrato"."""
    return role_of(name) is Role.ARTICULATION and not _GESTURES.isdisjoint(split_words(name))


def mentions_shape(name: str) -> bool:
    """Whether a name has a word for a class of gestures, as "tone3" and "slow rise" do."""
    return not _SHAPES.isdisjoint(split_words(name))


def mentions_player(name: str) -> bool:
    """Whether a name says who played or spoke, as "speaker 2" and "Violin" do."""
    return not _PLAYERS.isdisjoint(split_words(name)) or bool(instruments_in(name))


def is_family(name: str) -> bool:
    """Whether a name is that of a family of instruments, such as "Woodwinds"."""
    return not _FAMILIES.isdisjoint(split_words(name)) and not instruments_in(name)


def instruments_in(name: str) -> set[str]:
    """The well-known instruments that a name mentions, each in one spelling."""
    words, found = split_words(name), set()
    while words:
        word = words.pop(0)
        if words and word + words[0] in _INSTRUMENTS:
            word += words.pop(0)
        if word not in _INSTRUMENTS:
            word = next(filter(word.endswith, _INSTRUMENT_SUFFIXES), "")
        if word:
            found.add(_INSTRUMENTS[word])
    return (found - _AMBIGUOUS) or found


def strip_articulation(name: str) -> str:
    """A name without the layers and articulations at its end: "cello_pizz_ff" is "cello"."""
    for word in reversed([*_WORD.finditer(name)][1:]):
        if role_of(word[0]) is Role.NAME:
            break
        name = name[: word.start()].rstrip(" _-.,([")
    return name
