"""Public data sets as they are downloaded: TinySOL and NSynth."""

import json
import re
from pathlib import Path

from timbre_torch.data.names import parse_dynamic, parse_pitch
from timbre_torch.data.note import Note
from timbre_torch.errors import InputError
from timbre_torch.formats.table import read_table

__all__: list[str] = []

TINYSOL_METADATA = "TinySOL_metadata.csv"
NSYNTH_METADATA = "examples.json"

_COMMON_NAMES = {
    "alto-saxophone": "saxophone",
    "bass-tuba": "tuba",
    "contrabass": "double-bass",
    "violoncello": "cello",
}
_NSYNTH_SETS = {"nsynth-train": "train", "nsynth-valid": "validation", "nsynth-test": "test"}


def read_tinysol(root: Path) -> list[Note] | None:
    """TinySOL's notes, or None if the absolute folder `root` does not hold it.

    Its folds are not used, because they do not keep a pitch on one side.
    """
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
        try:
            midi, dynamic = parse_pitch(cells["pitch id"]), parse_dynamic(cells["dynamics"])
        except InputError as error:
            raise InputError(f"{table}, line {line}: {error}") from error
        name = (audio.relative_to(root) / cells["path"]).as_posix()
        instrument = _common_name(cells["instrument (in full)"])
        notes.append(Note(audio / cells["path"], name, instrument, midi, dynamic))
    return notes


def read_nsynth(root: Path) -> list[Note] | None:
    """NSynth's notes by family, or None if the absolute folder `root` does not hold it.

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


def _read_nsynth_set(root: Path, folder: Path, split: str | None) -> list[Note]:
    table = folder / NSYNTH_METADATA
    audio = (folder / "audio").relative_to(root).as_posix()
    notes = []
    try:
        for stem, example in json.loads(table.read_bytes()).items():
            name, instrument = f"{audio}/{stem}.wav", _common_name(example["instrument_family_str"])
            midi, dynamic = parse_pitch(example["pitch"]), parse_dynamic(example["velocity"])
            notes.append(Note(root / name, name, instrument, midi, dynamic, split))
    except KeyError as error:
        raise InputError(f"{table} is not NSynth's metadata: a note has no {error}") from error
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{table} is not NSynth's metadata: {error}") from error
    return notes


def _common_name(instrument: str) -> str:
    """The name that other collections use: "Clarinet in Bb" is "clarinet"."""
    name = re.sub(r"[ _]+", "-", instrument.lower().split(" in ")[0])
    return _COMMON_NAMES.get(name, name)
