"""Giving a collection's notes the cuts and splits that they had in a run's training."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from timbre_torch.data.note import Note

__all__: list[str] = []

Times = tuple[float | None, float | None]


class Recorded(NamedTuple):
    """What a run has stored about a note. `used` is False if it was skipped or left out."""

    name: str
    instrument: str
    split: str | None
    midi: int | None
    times: Times
    used: bool


class Restored(NamedTuple):
    """Notes, and the names of files that would now be cut otherwise or that are new."""

    notes: list[Note]
    recut: set[str]
    new: set[str]


def times_of(note: Note) -> Times:
    """Its start and end, as a run stores them."""
    return note.start and round(note.start, 6), note.end and round(note.end, 6)


def as_text(cell: str) -> str:
    """A name as a run stores it, so that a spreadsheet does not run it as a formula."""
    cell = cell.encode(errors="backslashreplace").decode()
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def restore(files: Sequence[Note], notes: Sequence[Note], record: Sequence[Recorded]) -> Restored:
    """The `notes` that were cut from `files` and split just now, put back as the `record` has them.

    A new file may be a take that was trained on, so only its collection can give it a split.
    """
    rows: dict[tuple[str, str], list[Recorded]] = defaultdict(list)
    for row in record:
        rows[row.name, row.instrument].append(row)
    current: dict[tuple[str, str], list[Note]] = defaultdict(list)
    for note in notes:
        current[_key(note)].append(note)
    instruments = {row.instrument for row in record}

    result = Restored([], set(), set())
    for key, file in {_key(file): file for file in files}.items():
        if key in rows:
            by_times = {times_of(note): note for note in current[key]}
            own = [row for row in rows[key] if row.used or row.times in by_times]
            if {row.times for row in own} != by_times.keys():
                result.recut.add(file.name)
            for row in own:
                note = by_times.get(row.times) or _rebuilt(file, row)
                result.notes.append(replace(note, split=row.split))
        elif file.split or key[1] not in instruments:
            result.notes.extend(current[key])
        else:
            result.new.add(file.name)
            result.notes.extend(replace(note, split=None) for note in current[key])
    return result


def _key(note: Note) -> tuple[str, str]:
    return as_text(note.name), as_text(note.instrument)


def _rebuilt(file: Note, row: Recorded) -> Note:
    start, end = row.times
    if start is None and end is None:
        return replace(file, start=None, end=None, midi=row.midi, cut_by=None)
    return replace(file, start=start, end=end, midi=row.midi, cut_by="table")
