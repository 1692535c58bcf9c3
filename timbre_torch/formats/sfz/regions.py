"""The regions of an SFZ instrument, as far as they say what its samples are."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from timbre_torch.errors import InputError, require
from timbre_torch.formats.note_names import key_number
from timbre_torch.formats.sfz.preprocessor import FileFinder, Preprocessor

__all__: list[str] = []

_MAX_REGIONS = 500_000
_LEVELS = ("control", "global", "master", "group", "region")  # each inherits from those before it
_PATH_OPCODES = {"sample", "default_path"}
_OPCODES = {
    *_PATH_OPCODES,
    *("key", "lokey", "hikey", "pitch_keycenter", "pitch_keytrack", "transpose", "tune"),
    *("note_offset", "octave_offset", "lovel", "hivel", "offset", "end"),
    *("trigger", "on_cc", "sw_last", "sw_default"),
}
_ALIASES = {"pitch": "tune"}
_CONTROLLER_TRIGGER = re.compile(r"(?:on|start)_(?:lo|hi)(?:hd)?cc\d+")
_TOKEN = re.compile(r"<(?P<header>\w+)>|(?<![^\s>])(?P<opcode>[A-Za-z][\w$]*)[ \t]*=")
_NOTE_NAME = re.compile(r"([a-g])([#♯b♭]?)(-?[0-9])")
# Libraries are often converted to another format and their SFZ files left as they were.
_SAMPLE_SUFFIXES = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".mp3")


class Region(NamedTuple):
    """One use of a sample."""

    sample: Path
    """Absolute. The file may be missing."""
    midi: int | None
    """The pitch at which the sample was recorded, if the region says."""
    velocities: tuple[int, int]
    """The lowest and the highest."""
    start: int
    stop: int | None
    """In samples; `stop` is the one after the last, and None is the file's end."""
    plays_note: bool
    """False if a key's release or a controller triggers it."""
    is_default: bool
    """False if it needs legato playing or another keyswitch than the default."""


class SfzFile(NamedTuple):
    """What an SFZ file holds."""

    regions: list[Region]
    included: set[Path]
    missing_includes: set[str]


def read_sfz(path: Path) -> SfzFile:
    """The regions that play a sample, in the SFZ file at the absolute `path`."""
    expanded = Preprocessor(path)
    samples: dict[tuple[str, str], Path] = {}
    regions: list[Region] = []
    for opcodes in _inherited_opcodes(expanded.text):
        name = opcodes.get("sample", "")
        if not name or name.startswith("*"):  # a generator, such as *sine
            continue
        spelling = opcodes.get("default_path", ""), name
        if spelling not in samples:
            samples[spelling] = _find_sample(expanded.finder, *spelling)
        try:
            region = _parse_region(samples[spelling], opcodes)
        except InputError as error:
            message = f"{path}, the region of {name}: {error}"
            if expanded.missing:
                message += f". It includes {min(expanded.missing)}, which is missing"
            raise InputError(message) from error
        if region.stop is None or region.stop > region.start + 1:  # end=-1 silences a region
            regions.append(region)
        require(len(regions) <= _MAX_REGIONS, f"{path} has more than {_MAX_REGIONS} regions")
    return SfzFile(regions, expanded.included, expanded.missing)


def _inherited_opcodes(text: str) -> Iterator[dict[str, str]]:
    """For each region, its own opcodes over those of the headers above it."""
    levels: dict[str, dict[str, str]] = {level: {} for level in _LEVELS}
    for header, opcodes in _sections(text):
        if header == "control":
            # A new control header ends the default path, as in ARIA, but not the key offsets.
            levels["control"] |= {"default_path": ""} | opcodes
        elif header in levels:
            for level in _LEVELS[_LEVELS.index(header) :]:
                levels[level] = {}
            levels[header] = opcodes
        if header == "region":
            yield {name: value for level in levels.values() for name, value in level.items()}


def _sections(text: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Each header, with the opcodes under it that matter here."""
    header = "control"
    opcodes: dict[str, str] = {}
    for token, following in itertools.pairwise(itertools.chain(_TOKEN.finditer(text), [None])):
        assert token is not None
        if token["header"]:
            yield header, opcodes
            header, opcodes = token["header"].lower(), {}
            continue
        name = token["opcode"].lower()
        name = "on_cc" if _CONTROLLER_TRIGGER.fullmatch(name) else _ALIASES.get(name, name)
        if name not in _OPCODES:
            continue
        rest = text[token.end() : following.start() if following else None]
        value = rest.partition("\n")[0].strip()
        if name in _PATH_OPCODES:  # only these may hold spaces
            opcodes[name] = value.strip('"')
        elif value:
            opcodes[name] = value.split()[0].lower()
            if name == "key":
                opcodes["lokey"] = opcodes["hikey"] = opcodes["key"]
                opcodes.setdefault("pitch_keycenter", opcodes["key"])
    yield header, opcodes


def _find_sample(finder: FileFinder, default_path: str, name: str) -> Path:
    # The default path is a plain prefix, but some files leave off a folder's last slash.
    spellings = [default_path + name, f"{default_path or '.'}/{name}"]
    for spelling in spellings:
        if path := finder.find(spelling, _SAMPLE_SUFFIXES):
            return path
    return finder.as_written(spellings[0])


def _parse_region(sample: Path, opcodes: dict[str, str]) -> Region:
    trigger = opcodes.get("trigger", "attack")
    has_keys = _key(opcodes, "hikey", 127) >= 0
    has_controller = _number(opcodes, "on_cc", -1) >= 0
    default_switch = _key(opcodes, "sw_default", -1)
    is_selected = _key(opcodes, "sw_last", default_switch) == default_switch
    return Region(
        sample,
        midi=_recorded_pitch(opcodes),
        velocities=(_velocity(opcodes, "lovel", 1), _velocity(opcodes, "hivel", 127)),
        start=max(0, _number(opcodes, "offset", 0)),
        stop=_number(opcodes, "end", 0) + 1 if "end" in opcodes else None,  # `end` is inclusive
        plays_note=has_keys and not has_controller and not trigger.startswith("release"),
        is_default=is_selected and trigger != "legato",
    )


def _recorded_pitch(opcodes: dict[str, str]) -> int | None:
    low, high = _key(opcodes, "lokey", 0), _key(opcodes, "hikey", 127)
    if _number(opcodes, "pitch_keytrack", 100) == 0:  # every key plays the sample as it is
        key = low if low == high else None
    elif opcodes.get("pitch_keycenter") == "sample":  # it is in the sound file's metadata
        key = None
    elif "pitch_keycenter" in opcodes:
        key = _key(opcodes, "pitch_keycenter", 60)
    else:
        # The default is middle C, which means something only if the region was put there.
        key = 60 if low <= 60 <= high and (low, high) != (0, 127) else None
    if key is None:
        return None
    key += _number(opcodes, "note_offset", 0) + 12 * _number(opcodes, "octave_offset", 0)
    # A sample that must be raised to sound as its key was recorded below it. Less than a semitone
    # only corrects the intonation of the same note.
    midi = key - _number(opcodes, "transpose", 0) - math.trunc(_number(opcodes, "tune", 0) / 100)
    return midi if 0 <= midi <= 127 else None


def _velocity(opcodes: dict[str, str], name: str, default: int) -> int:
    return min(max(_number(opcodes, name, default), 1), 127)


def _key(opcodes: dict[str, str], name: str, default: int) -> int:
    """A MIDI number, or a note's name in which c4 is 60."""
    if note := _NOTE_NAME.fullmatch(opcodes.get(name, "")):
        return key_number(*note.groups())
    return _number(opcodes, name, default)


def _number(opcodes: dict[str, str], name: str, default: int) -> int:
    try:
        return int(float(opcodes.get(name, default)))
    except (ValueError, OverflowError):
        raise InputError(f"{name} cannot be '{opcodes[name]}'") from None
