"""A library's release tails and mechanical noises, told from its notes by their names."""

import re
from collections.abc import Collection
from pathlib import Path, PurePath

from timbre_torch.data.finding import names
from timbre_torch.data.finding.names import Role, instruments_in, role_of, split_words
from timbre_torch.data.messages import plural, tell_once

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
_EXTRAS = {"key", "keys", "fret", "frets", "fx", "sfx", "ir", "impulses", "demo", "demos"}
_QUALIFIERS = {"tail", "tails", "trigger", "triggers", "trig", "and", "bow", "fingering", "valve"}
_NOISE_CLASSES = {"noise", "breath", "breathing", "click", "keys", "fx", "sfx"}
_STRING_RESONANCE = re.compile(r"harm(?:L|S|V\d)[A-G]")  # as the Salamander piano names it


def find_non_notes(
    files: Collection[PurePath], library_files: Collection[PurePath], *, in_library: bool
) -> set[PurePath]:
    """Those of `files`, which are relative to their collection, that are not notes.

    Args:
        library_files: Those that surely belong to a library. Any other name may be a song title.
        in_library: Whether the collection is one library. If not, a top folder such as "noise" or
            "keys" is a class like those beside it.
    """
    samples = [file for file in files if file in library_files or _has_pitch(file)]
    non_notes = set(filter(_is_noise_file, samples))
    folders: dict[PurePath, list[PurePath]] = {}
    for file in files:
        for folder in file.parents[:-1]:
            folders.setdefault(folder, []).append(file)
    for folder, inside in folders.items():
        may_be_class = len(folder.parts) == 1 and not in_library
        if may_be_class and folder.name.casefold() in _NOISE_CLASSES:
            non_notes.difference_update(inside)
        elif is_noise_name(folder.name) or (not may_be_class and _holds_extras(folder, inside)):
            non_notes.update(inside)
    return non_notes


def tell_left_out(root: Path, non_notes: Collection[PurePath]) -> None:
    """Say how many samples of the collection at `root` are not notes, if there are any."""
    if non_notes:
        count = plural(len(non_notes), "release or noise sample")
        tell_once(f"{root}: left out {count}, such as {min(non_notes).as_posix()}")


def is_noise_name(name: str) -> bool:
    """Whether a folder's name is that of release tails or noises, whatever it holds."""
    words = split_words(name)
    if words and set(words) <= {"breath", "breaths"}:
        return True
    others = [word for word in words if not _is_noise_word(word) and not _is_qualifier(word)]
    return any(map(_is_noise_word, words)) and all(map(instruments_in, others))


def _holds_extras(folder: PurePath, inside: list[PurePath]) -> bool:
    """Whether the folder is one of mechanical sounds, effects or demos."""
    words = split_words(folder.name)
    if (_MECHANICAL | _EXTRAS).isdisjoint(words) or not all(map(_is_qualifier, words)):
        return False
    # "Keys" may be the family of keyboard instruments, and "pedal" notes played with it down.
    return all(file.parent == folder and not _has_pitch(file) for file in inside)


def _is_noise_file(file: PurePath) -> bool:
    words = split_words(file.stem)
    if any(map(_is_noise_word, words)) or _STRING_RESONANCE.match(file.name):
        return True
    # The word must not be part of a title or of an instrument, as in "pedal steel 3.wav".
    others = [word for word in words if len(word) > 1 and not _is_qualifier(word)]
    if _MECHANICAL.isdisjoint(words) or not all(map(instruments_in, others)):
        return False
    is_pedal_stroke = re.fullmatch(r"pedal[ _-]?[DU]\d", file.stem)  # down or up, not a pitch
    return bool(is_pedal_stroke) or not _has_pitch(file)


def _is_noise_word(word: str) -> bool:
    return word in _RELEASES or word.endswith(_NOISE_ENDINGS)


def _is_qualifier(word: str) -> bool:
    return word in _MECHANICAL | _EXTRAS | _QUALIFIERS or role_of(word) is not Role.NAME


def _has_pitch(file: PurePath) -> bool:
    return names.parse_filename(file.name)[0] is not None
