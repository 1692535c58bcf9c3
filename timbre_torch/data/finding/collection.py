"""Finding the notes of a collection, whichever way it is laid out."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from unicodedata import normalize

from timbre_torch.audio.decoders import FORMAT_NAMES
from timbre_torch.data.finding import manifests
from timbre_torch.data.finding.class_folders import FolderRules, note_from_file, read_gestures
from timbre_torch.data.finding.libraries import library_folder, read_library
from timbre_torch.data.finding.names import instrument_in_filename
from timbre_torch.data.finding.sfz import read_sfz_notes
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError, require, unknown_name
from timbre_torch.files import PathLike
from timbre_torch.text import printable_name

__all__ = ["read_collection"]

DEMO_ROOT = Path(__file__).parents[1] / "demo"
_RULES = FolderRules()

# Formats that we cannot decode are here too, so that they are reported and not overlooked.
_AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".aif", ".aiff", ".aifc", ".au", ".caf"),
    *(".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".m4a", ".mp4", ".mov", ".3gp", ".aac", ".webm", ".weba", ".mka"),
    *(".wma", ".wv", ".ape", ".amr"),
}


def read_collection(
    root: PathLike | None, instruments: Sequence[str] | None = None, *, rules: FolderRules = _RULES
) -> list[NoteClip]:
    """The notes of a collection, sorted by name.

    No sound file is opened, except for its sample rate where an SFZ file gives offsets into it.

    Args:
        root: A manifest, a folder with a `manifest.csv`, TinySOL or NSynth as downloaded, a folder
            of instrument folders, one instrument's folder, a sample library, an SFZ file, or one
            sound file. None is the demo notes.
        instruments: The instruments to keep, in any letter case. None keeps all.
        rules: How the sub-folders of a plain folder become classes.
    """
    require(root != "", "the collection's path is blank")
    path = Path(os.path.normpath(Path(DEMO_ROOT if root is None else root).expanduser().absolute()))
    try:
        notes = _read_file(path, rules) if path.is_file() else _read_folder(path, rules)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    require(notes, f"{path} lists no notes")
    notes = sorted(map(_sanitise_instrument, notes), key=lambda note: (note.name, note.start or 0))
    return notes if instruments is None else select_instruments(notes, instruments)


def select_instruments(
    notes: list[NoteClip], instruments: Sequence[str], others: Iterable[str] = ()
) -> list[NoteClip]:
    """The notes of `instruments`, each of which must be in `notes` or among `others`."""
    require(instruments, "the list of instruments is empty")
    known = {note.instrument for note in notes} | set(others)
    wanted = set()
    for name in instruments:
        key = normalize("NFKC", printable_name(str(name))).casefold()
        matches = {instrument for instrument in known if instrument.casefold() == key}
        if not matches:
            raise unknown_name("instrument", name, known)
        wanted |= matches
    return [note for note in notes if note.instrument in wanted]


def sound_files(root: Path) -> Iterator[Path]:
    """Every sound file under `root`."""
    return (path for path in _walk(root) if path.suffix.lower() in _AUDIO_SUFFIXES)


def holds_single_notes(root: str | None) -> bool:
    """Whether no file needs cutting, as in the demo notes, SFZ instruments, TinySOL and NSynth."""
    if root is None:
        return True
    path = Path(root).expanduser().absolute()
    if path.suffix.lower() == ".sfz":
        return True
    return manifests.read_public_dataset(path if path.is_dir() else path.parent) is not None


def _read_file(path: Path, rules: FolderRules) -> list[NoteClip]:
    if path.suffix.lower() in _AUDIO_SUFFIXES:
        name = instrument_in_filename(path.name) or library_folder(path.parent).name
        return [note_from_file(path.parent, PurePath(path.name), normalize("NFKC", name))]
    if path.suffix.lower() == ".sfz":
        return read_sfz_notes(path)
    if path.name in (manifests.TINYSOL_METADATA, manifests.NSYNTH_METADATA):
        return _read_folder(path.parent, rules)
    return manifests.read_manifest(path)


def _read_folder(root: Path, rules: FolderRules) -> list[NoteClip]:
    for path in sorted(root.iterdir()):
        if path.name.lower() == "manifest.csv":
            notes = manifests.read_manifest(path)
            require(notes, f"{path} lists no notes")
            return notes
    if (dataset := manifests.read_public_dataset(root)) is not None:
        return dataset

    files = [*_walk(root)]
    sounds = [path for path in files if path.suffix.lower() in _AUDIO_SUFFIXES]
    require(sounds, f"{root} holds no manifest.csv and no sound files ({FORMAT_NAMES})")
    if not rules.libraries:
        from timbre_torch.compat.top_folders import read_top_folders

        return read_top_folders(root, sounds)
    if rules.gestures:
        return read_gestures(root, sounds, rules)
    sfz_files = [path for path in files if path.suffix.lower() == ".sfz"]
    return read_library(root, sounds, sfz_files, rules)


def _walk(root: Path) -> Iterator[Path]:
    """All but hidden files. Links are followed, but no folder is entered twice."""
    seen = set(root.resolve().parents)
    pending = deque([root])
    while pending:
        folder = pending.popleft()
        if (real := folder.resolve()) in seen:
            continue
        seen.add(real)
        for path in sorted(folder.iterdir()):
            if path.name.startswith(".") or path.name == "__MACOSX":
                continue
            if not path.is_dir():
                yield path
            elif not path.is_symlink():
                pending.appendleft(path)
            elif path.resolve() not in real.parents:
                pending.append(path)  # last, so that a folder is found under its own name first


def _sanitise_instrument(note: NoteClip) -> NoteClip:
    """A folder's name may hold stray bytes, which no plot, logger or label file takes."""
    if (name := printable_name(note.instrument)) == note.instrument:
        return note
    return replace(note, instrument=normalize("NFKC", name))
