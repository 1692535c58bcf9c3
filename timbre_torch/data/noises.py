"""Telling release tails and noises from notes, by the names of their folders and files."""

import re
from collections.abc import Collection
from pathlib import PurePath

from timbre_torch.data.names import parse_name
from timbre_torch.data.vocabulary import Role, instruments_in, role_of, words_of

__all__: list[str] = []

_RELEASES = {"rel", "rels", "release", "releases", "keyoff", "noteoff", "keyup"}
_NOISE_ENDINGS = ("noise", "noises", "keyclick", "keyclicks")  # as in "fretnoise"
# These can describe a note too, so they count only in a name that has no pitch.
_MECHANICAL = {
    *("breath", "breaths", "breathing", "inhale", "pedal", "pedals", "hammer", "hammers"),
    *("click", "clicks", "squeak", "squeaks", "scrape", "scrapes", "thump", "thumps"),
    *("resonance", "resonances", "damper", "dampers", "bellows"),
}
# And these count only as a folder: "key 40.wav" and "fret 5.wav" are notes.
_SIDE_FOLDERS = {"key", "keys", "fret", "frets", "fx", "sfx", "ir", "impulses", "demo", "demos"}
_QUALIFIERS = {"tail", "tails", "trigger", "triggers", "trig", "and", "bow", "fingering", "valve"}
_STRING_RESONANCE = re.compile(r"harm(?:L|S|V\d)[A-G]")  # as the Salamander piano names it


def find_noises(
    files: Collection[PurePath], samples: Collection[PurePath], *, in_library: bool
) -> set[PurePath]:
    """Those of `files`, which are relative to their collection, that are not notes.

    Args:
        samples: Those that surely belong to a library. The name of any other may be a title.
        in_library: Whether the collection is one library. If not, a top folder such as "noise" or
            "keys" is a class like those beside it.
    """
    noises = {x for x in files if (x in samples or _has_pitch(x)) and _is_noise_file(x)}
    folders: dict[PurePath, list[PurePath]] = {}
    for file in files:
        for folder in file.parents[:-1]:
            folders.setdefault(folder, []).append(file)
    for folder, inside in folders.items():
        may_be_class = len(folder.parts) == 1 and not in_library
        if may_be_class and _is_class_of_noise(folder.name):
            noises.difference_update(inside)
        elif names_noise(folder.name) or (not may_be_class and _is_side_folder(folder, inside)):
            noises.update(inside)
    return noises


def names_noise(name: str) -> bool:
    """Whether a folder's name is that of release tails or noises, whatever it holds."""
    words = words_of(name)
    others = [word for word in words if not _is_sure(word) and not _is_qualifier(word)]
    if words and set(words) <= {"breath", "breaths"}:
        return True
    return any(map(_is_sure, words)) and all(map(instruments_in, others))


def _is_class_of_noise(name: str) -> bool:
    return name.casefold() in {"noise", "breath", "breathing", "click", "keys", "fx", "sfx"}


def _is_side_folder(folder: PurePath, inside: list[PurePath]) -> bool:
    words = words_of(folder.name)
    if (_MECHANICAL | _SIDE_FOLDERS).isdisjoint(words) or not all(map(_is_qualifier, words)):
        return False
    # "Keys" may be the family of keyboard instruments, and "pedal" notes played with it down.
    return all(file.parent == folder and not _has_pitch(file) for file in inside)


def _is_noise_file(file: PurePath) -> bool:
    words = words_of(file.stem)
    if any(map(_is_sure, words)) or _STRING_RESONANCE.match(file.name):
        return True
    # The word must not be part of a title or of an instrument, as in "pedal steel 3.wav".
    others = [word for word in words if len(word) > 1 and not _is_qualifier(word)]
    if _MECHANICAL.isdisjoint(words) or not all(map(instruments_in, others)):
        return False
    is_pedal_stroke = re.fullmatch(r"pedal[ _-]?[DU]\d", file.stem)  # down or up, not a pitch
    return bool(is_pedal_stroke) or not _has_pitch(file)


def _is_sure(word: str) -> bool:
    return word in _RELEASES or word.endswith(_NOISE_ENDINGS)


def _is_qualifier(word: str) -> bool:
    return word in _MECHANICAL | _SIDE_FOLDERS | _QUALIFIERS or role_of(word) is not Role.NAME


def _has_pitch(file: PurePath) -> bool:
    return parse_name(file.name)[0] is not None
