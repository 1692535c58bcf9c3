"""Collections that list their notes: a CSV manifest, or the metadata of TinySOL or NSynth."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

from timbre_torch.data.finding.names import parse_filename
from timbre_torch.data.note_clip import SPLIT_NAMES, NoteClip
from timbre_torch.errors import InputError, error_prefix, require, unknown_name
from timbre_torch.files import PathLike
from timbre_torch.formats.note_names import parse_dynamic, parse_pitch
from timbre_torch.formats.note_table import NO_VALUE, parse_midi, parse_times
from timbre_torch.formats.table import read_table

__all__ = ["read_manifest"]

TINYSOL_METADATA = "TinySOL_metadata.csv"
NSYNTH_METADATA = "examples.json"

_COMMON_NAMES = {
    "alto-saxophone": "saxophone",
    "bass-tuba": "tuba",
    "contrabass": "double-bass",
    "violoncello": "cello",
}
_NSYNTH_SETS = {"nsynth-train": "train", "nsynth-valid": "validation", "nsynth-test": "test"}

_exists = os.path.exists  # Path's raises for a name that is too long


def read_manifest(path: PathLike) -> list[NoteClip]:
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
        is_plausible=lambda row: _exists(_resolve_path(folder, row.cells["path"])),
    )
    notes: dict[tuple[Path, float | None, float | None], tuple[int, NoteClip]] = {}
    spellings: dict[str, str] = {}
    for line, cells in rows:
        with error_prefix(f"{path}, line {line}"):
            note = _parse_row(folder, cells)
            instrument = spellings.setdefault(note.instrument.casefold(), note.instrument)
            note = replace(note, instrument=instrument)
            first_line, first = notes.setdefault((note.path, note.start, note.end), (line, note))
            require(note == first, f"line {first_line} lists '{note.title}' with other values")
    return [note for _, note in notes.values()]


def _parse_row(folder: Path, cells: dict[str, str]) -> NoteClip:
    require(cells["path"], f"the path is blank for the instrument '{cells['instrument']}'")
    require(cells["instrument"], f"the instrument is blank for '{cells['path']}'")
    given = {column: cell for column, cell in cells.items() if cell.lower() not in NO_VALUE}
    path = _resolve_path(folder, cells["path"])
    midi, dynamic = parse_filename(path.name)
    start, end = parse_times(cells["start"], cells["end"])
    is_cut = start is not None or end is not None
    if pitch := given.get("midi", given.get("pitch")):
        midi = _parse_cut_pitch(pitch) if is_cut else parse_pitch(pitch)
    elif is_cut:
        midi = None
    if "dynamic" in given:
        dynamic = parse_dynamic(given["dynamic"])
    split = SPLIT_NAMES.get(cells["split"].lower())
    if split is None and "split" in given:
        raise unknown_name("split", given["split"], set(SPLIT_NAMES.values()))
    name = path.relative_to(folder) if path.is_relative_to(folder) else path
    instrument = " ".join(normalize("NFKC", cells["instrument"]).split())
    group = normalize("NFKC", given.get("group", "")).casefold()
    note = NoteClip(path, name.as_posix(), instrument, midi, dynamic, split, group=group)
    note = replace(note, midi_is_listed=bool(pitch))
    return replace(note, start=start, end=end, cut_by="manifest") if is_cut else note


def _parse_cut_pitch(cell: str) -> int:
    """The pitch of a row with times, which may be fractional as in a table of notes."""
    if cell[0].isdigit() and (midi := parse_midi(cell)) is not None:
        return round(midi)
    return parse_pitch(cell)


def _resolve_path(folder: Path, text: str) -> Path:
    """The absolute path for a cell, which may have been written on another system."""
    text = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's fails on "~take.wav")
    # macOS stores accents apart from their letters, and other systems together.
    forms = (text, normalize("NFC", text), normalize("NFD", text))
    paths = [Path(os.path.normpath(folder / form)) for form in dict.fromkeys(forms)]
    return next(filter(_exists, paths), paths[0])


def read_public_dataset(root: Path) -> list[NoteClip] | None:
    """The notes of TinySOL or NSynth as downloaded. None if the absolute `root` holds neither."""
    notes = _read_tinysol(root)
    return _read_nsynth(root) if notes is None else notes


def _read_tinysol(root: Path) -> list[NoteClip] | None:
    """TinySOL's notes. Its folds are not used, because they do not keep a pitch on one side."""
    if root.name == "annotation":
        root = root.parent
    tables = [root / TINYSOL_METADATA, root / "annotation" / TINYSOL_METADATA]
    if root.name in ("audio", "TinySOL"):
        tables += [root.parent / TINYSOL_METADATA, root.parent / "annotation" / TINYSOL_METADATA]
    table = next(filter(Path.is_file, tables), None)
    if table is None:
        return None
    rows = read_table(table, ("path", "instrument (in full)", "pitch id", "dynamics"))
    families = {row.cells["path"].split("/")[0] for row in rows}
    folders = (root / "audio", root / "TinySOL", root / "audio" / "TinySOL")
    audio = next((at for at in folders if any((at / name).is_dir() for name in families)), root)

    notes = []
    for line, cells in rows:
        with error_prefix(f"{table}, line {line}"):
            midi, dynamic = parse_pitch(cells["pitch id"]), parse_dynamic(cells["dynamics"])
        name = (audio.relative_to(root) / cells["path"]).as_posix()
        instrument = _common_name(cells["instrument (in full)"])
        notes.append(NoteClip(audio / cells["path"], name, instrument, midi, dynamic))
    return notes


def _read_nsynth(root: Path) -> list[NoteClip] | None:
    """NSynth's notes, by instrument family.

    `root` is one set or the parent of several, which give the splits if the training set is there.
    """
    if root.name == "audio":
        root = root.parent
    if (root / NSYNTH_METADATA).is_file() and (root / "audio").is_dir():
        return _read_nsynth_set(root, root, None)
    sets = [name for name in _NSYNTH_SETS if (root / name / NSYNTH_METADATA).is_file()]
    if not sets:
        return None
    is_split = "nsynth-train" in sets and len(sets) > 1
    notes = []
    for name in sets:
        notes += _read_nsynth_set(root, root / name, _NSYNTH_SETS[name] if is_split else None)
    return notes


def _read_nsynth_set(root: Path, folder: Path, split: str | None) -> list[NoteClip]:
    table = folder / NSYNTH_METADATA
    audio = (folder / "audio").relative_to(root).as_posix()
    notes = []
    try:
        for stem, example in json.loads(table.read_bytes()).items():
            name, instrument = f"{audio}/{stem}.wav", _common_name(example["instrument_family_str"])
            midi, dynamic = parse_pitch(example["pitch"]), parse_dynamic(example["velocity"])
            notes.append(NoteClip(root / name, name, instrument, midi, dynamic, split))
    except KeyError as error:
        raise InputError(f"{table} is not NSynth's metadata: a note has no {error}") from error
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{table} is not NSynth's metadata: {error}") from error
    return notes


def _common_name(instrument: str) -> str:
    """The name that other collections use: "Clarinet in Bb" is "clarinet"."""
    name = re.sub(r"[ _]+", "-", instrument.lower().split(" in ")[0])
    return _COMMON_NAMES.get(name, name)
