"""A CSV file that lists notes: path, instrument, and perhaps pitch, split, times and more."""

import os
import unicodedata
from dataclasses import replace
from pathlib import Path

from timbre_torch.data.names import parse_dynamic, parse_name, parse_pitch
from timbre_torch.data.note import SPLIT_NAMES, Note
from timbre_torch.errors import InputError, require, unknown_name
from timbre_torch.files import PathLike
from timbre_torch.formats.note_table import NO_VALUE, parse_midi, parse_times
from timbre_torch.formats.table import read_table

__all__ = ["read_manifest"]

_exists = os.path.exists  # Path's raises for a name that is too long


def read_manifest(path: PathLike) -> list[Note]:
    """The notes that a manifest lists, in its order, whether or not their files exist.

    Paths start from the manifest's folder. The pitch is in a column `midi` or `pitch`; where it
    or the dynamic is not given, it is taken from the file's name. Many rows may name one file if
    they give a `start` or an `end` in seconds, and these take no pitch from its name.
    """
    path = Path(path).expanduser()
    folder = path.parent.resolve()
    rows = read_table(
        path,
        required=("path", "instrument"),
        optional=("midi", "pitch", "dynamic", "split", "start", "end", "group"),
        is_plausible=lambda row: _exists(_locate(folder, row.cells["path"])),
    )
    notes: dict[tuple[Path, float | None, float | None], tuple[int, Note]] = {}
    spellings: dict[str, str] = {}
    for line, cells in rows:
        try:
            note = _note(folder, cells)
            instrument = spellings.setdefault(note.instrument.casefold(), note.instrument)
            note = replace(note, instrument=instrument)
            first_line, first = notes.setdefault((note.path, note.start, note.end), (line, note))
            require(note == first, f"line {first_line} lists '{note.title}' with other values")
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
    return [note for _, note in notes.values()]


def _note(folder: Path, cells: dict[str, str]) -> Note:
    require(cells["path"], f"the path is blank for the instrument '{cells['instrument']}'")
    require(cells["instrument"], f"the instrument is blank for '{cells['path']}'")
    given = {column: cell for column, cell in cells.items() if cell.lower() not in NO_VALUE}
    path = _locate(folder, cells["path"])
    midi, dynamic = parse_name(path.name)
    start, end = parse_times(cells["start"], cells["end"])
    is_cut = start is not None or end is not None
    if pitch := given.get("midi", given.get("pitch")):
        midi = _pitch_of_cut(pitch) if is_cut else parse_pitch(pitch)
    elif is_cut:
        midi = None
    if "dynamic" in given:
        dynamic = parse_dynamic(given["dynamic"])
    split = SPLIT_NAMES.get(cells["split"].lower())
    if split is None and "split" in given:
        raise unknown_name("split", given["split"], set(SPLIT_NAMES.values()))
    name = path.relative_to(folder) if path.is_relative_to(folder) else path
    instrument = " ".join(unicodedata.normalize("NFKC", cells["instrument"]).split())
    note = Note(path, name.as_posix(), instrument, midi, dynamic, split, midi_is_listed=bool(pitch))
    note = replace(note, group=unicodedata.normalize("NFKC", given.get("group", "")).casefold())
    return replace(note, start=start, end=end, cut_by="manifest") if is_cut else note


def _pitch_of_cut(cell: str) -> int:
    """As in a table of notes, it may be fractional."""
    if cell[0].isdigit() and (midi := parse_midi(cell)) is not None:
        return round(midi)
    return parse_pitch(cell)


def _locate(folder: Path, text: str) -> Path:
    """The absolute path for a cell, which may have been written on another system."""
    text = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's fails on "~take.wav")
    # macOS stores accents apart from their letters, and other systems together.
    forms = (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    paths = [Path(os.path.normpath(folder / form)) for form in dict.fromkeys(forms)]
    return next(filter(_exists, paths), paths[0])
