"""A run's notes.csv: each note's cut, split and pitch, and why it was not used."""

import csv
import io
from pathlib import Path

from timbre_torch.data.preparation import Corpus
from timbre_torch.data.stored_splits import StoredNote, escape_cell, stored_times
from timbre_torch.errors import InputError
from timbre_torch.files import read_bytes

__all__: list[str] = []

_COLUMNS = ("path", "instrument", "split", "midi", "f0_hz", "remark", "start", "end")


def format_notes_csv(corpus: Corpus) -> str:
    """A row for each note: its split, its named and measured pitch, any fault, and its times."""
    misnamed = {note: f"sounds as {pitch}" for note, pitch in corpus.misnamed()}
    rows = [(item.note, item.f0_hz, misnamed.get(item.note, "")) for item in corpus.notes]
    rows += [(note, None, f"skipped: {reason}") for note, reason in corpus.skipped]
    rows += [(note, None, f"left out: {reason}") for note, reason in corpus.left_out]
    rows += [(note, None, "left out: unknown instrument") for note in corpus.unknown]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for note, f0_hz, remark in sorted(rows, key=lambda row: (row[0].name, row[0].start or 0)):
        names = escape_cell(note.name), escape_cell(note.instrument)
        pitches = note.midi, f0_hz and round(f0_hz, 2)
        writer.writerow([*names, note.split, *pitches, remark, *stored_times(note)])
    return text.getvalue()


def read_notes_csv(path: Path) -> list[StoredNote]:
    """The rows of a run's notes.csv. Its columns of times may be missing."""
    text = read_bytes(path).decode("utf-8-sig", errors="replace")
    try:
        return list(map(_parse_row, csv.DictReader(io.StringIO(text, newline=""), restval="")))
    except (csv.Error, KeyError, ValueError) as error:
        advice = "Without that file, the notes are cut and split anew"
        raise InputError(f"{path} is damaged ({error}). {advice}") from error


def _parse_row(row: dict[str, str]) -> StoredNote:
    start, end = (float(row[key]) if row.get(key) else None for key in ("start", "end"))
    midi = int(row["midi"]) if row["midi"] else None
    used = not row["remark"].startswith(("skipped", "left out"))
    split = row["split"] or None
    if split not in ("train", "validation", "test") and (used or split):
        raise ValueError(f"'{row['split']}' is not a split")
    return StoredNote(row["path"], row["instrument"], split, midi, (start, end), used)
