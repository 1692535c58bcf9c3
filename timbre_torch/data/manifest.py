"""A CSV file that lists notes: path and instrument, and optionally pitch, dynamic and split."""

import os
import unicodedata
from dataclasses import replace
from pathlib import Path

from timbre_torch.data.names import parse_dynamic, parse_name, parse_pitch
from timbre_torch.data.note import Note
from timbre_torch.errors import InputError, require, unknown_name
from timbre_torch.files import PathLike
from timbre_torch.formats.table import read_table

__all__ = ["read_manifest"]

_SPLITS = {
    "train": "train",
    "training": "train",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
    "test": "test",
    "testing": "test",
}
_NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}
_exists = os.path.exists  # Path's raises for a name that is too long


def read_manifest(path: PathLike) -> list[Note]:
    """The notes that a manifest lists, in its order, whether or not their files exist.

    Paths start from the manifest's folder. The pitch is in a column `midi` or `pitch`; where it
    or the dynamic is not given, it is taken from the file's name.
    """
    path = Path(path).expanduser()
    folder = path.parent.resolve()
    rows = read_table(
        path,
        required=("path", "instrument"),
        optional=("midi", "pitch", "dynamic", "split"),
        is_plausible=lambda row: _exists(_locate(folder, row.cells["path"])),
    )
    notes: dict[Path, tuple[int, Note]] = {}
    spellings: dict[str, str] = {}
    for line, cells in rows:
        try:
            note = _note(folder, cells)
            instrument = spellings.setdefault(note.instrument.casefold(), note.instrument)
            note = replace(note, instrument=instrument)
            first_line, first = notes.setdefault(note.path, (line, note))
            require(note == first, f"line {first_line} lists '{note.name}' with other values")
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
    return [note for _, note in notes.values()]


def _note(folder: Path, cells: dict[str, str]) -> Note:
    require(cells["path"], f"the path is blank for the instrument '{cells['instrument']}'")
    require(cells["instrument"], f"the instrument is blank for '{cells['path']}'")
    given = {column: cell for column, cell in cells.items() if cell.lower() not in _NO_VALUE}
    path = _locate(folder, cells["path"])
    midi, dynamic = parse_name(path.name)
    if pitch := given.get("midi", given.get("pitch")):
        midi = parse_pitch(pitch)
    if "dynamic" in given:
        dynamic = parse_dynamic(given["dynamic"])
    split = _SPLITS.get(cells["split"].lower())
    if split is None and "split" in given:
        raise unknown_name("split", given["split"], set(_SPLITS.values()))
    name = path.relative_to(folder) if path.is_relative_to(folder) else path
    instrument = " ".join(unicodedata.normalize("NFKC", cells["instrument"]).split())
    return Note(path, name.as_posix(), instrument, midi, dynamic, split)


def _locate(folder: Path, text: str) -> Path:
    """The absolute path for a cell, which may have been written on another system."""
    text = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's fails on "~take.wav")
    # macOS stores accents apart from their letters, and other systems together.
    forms = (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    paths = [Path(os.path.normpath(folder / form)) for form in dict.fromkeys(forms)]
    return next(filter(_exists, paths), paths[0])
