"""Giving a collection's notes the cuts and splits that they had in a run's training."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from timbre_torch.data.batching import group_by
from timbre_torch.data.note_clip import NoteClip

__all__: list[str] = []

Times = tuple[float | None, float | None]


class StoredNote(NamedTuple):
    """What a run has stored about a note. `used` is False if it was skipped or left out."""

    name: str
    instrument: str
    split: str | None
    midi: int | None
    times: Times
    used: bool


def stored_times(note: NoteClip) -> Times:
    """Its start and end, as a run stores them."""
    return note.start and round(note.start, 6), note.end and round(note.end, 6)


def escape_cell(cell: str) -> str:
    """A name as a run stores it, so that a spreadsheet does not run it as a formula."""
    cell = cell.encode(errors="backslashreplace").decode()
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def restore_splits(
    files: Sequence[NoteClip], notes: Sequence[NoteClip], stored: Sequence[StoredNote]
) -> tuple[list[NoteClip], set[str], set[str]]:
    """The `notes` that were cut from `files` and split just now, put back as `stored` has them.

    A new file may be a take that was trained on, so only its collection can give it a split.

    Returns:
        The notes, the names of the files that would now be cut differently, and those of new files.
    """
    rows = group_by(stored, lambda row: (row.name, row.instrument))
    current = group_by(notes, _key)
    instruments = {row.instrument for row in stored}

    restored, recut, new = [], set(), set()
    for key, file in {_key(file): file for file in files}.items():
        if key in rows:
            by_times = {stored_times(note): note for note in current.get(key, [])}
            own = [row for row in rows[key] if row.used or row.times in by_times]
            if {row.times for row in own} != by_times.keys():
                recut.add(file.name)
            for row in own:
                note = by_times.get(row.times) or _note_from_row(file, row)
                restored.append(replace(note, split=row.split))
        elif file.split or escape_cell(file.instrument) not in instruments:
            restored.extend(current.get(key, []))
        else:
            new.add(file.name)
            restored.extend(replace(note, split=None) for note in current.get(key, []))
    return restored, recut, new


def _key(note: NoteClip) -> tuple[str, str]:
    return escape_cell(note.name), escape_cell(note.instrument)


def _note_from_row(file: NoteClip, row: StoredNote) -> NoteClip:
    start, end = row.times
    is_cut = start is not None or end is not None
    return replace(file, start=start, end=end, midi=row.midi, cut_by="table" if is_cut else None)
