"""Notes as text: reading `NAME.notes.csv`, and writing Audacity's label tracks."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from timbre_torch.errors import InputError, error_prefix, require
from timbre_torch.formats.table import parse_number, read_table
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null"}
_CLOCK_TIME = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)")


def read_note_table(path: Path) -> list[NoteEvent]:
    """The notes in order of time, with a `midi` of NaN where the table gives none.

    Columns other than start, end and midi are ignored.
    """
    rows: dict[tuple[float, float], tuple[int, float | None]] = {}
    for line, cells in read_table(path, required=("start", "end"), optional=("midi",)):
        with error_prefix(f"{path}, line {line}"):
            start, end = parse_times(cells["start"], cells["end"])
            if start is None or end is None:
                raise InputError("a note needs both its start and its end")
            midi = parse_midi(cells["midi"])
            first_line, first_midi = rows.setdefault((start, end), (line, midi))
            require(midi == first_midi, f"line {first_line} has another pitch at the same times")
    return [
        NoteEvent(start, end, math.nan if midi is None else midi)
        for (start, end), (_, midi) in sorted(rows.items())
    ]


def parse_times(start_cell: str, end_cell: str) -> tuple[float | None, float | None]:
    """A note's start and end in seconds, each None if its cell is blank."""
    start, end = _parse_seconds("start", start_cell), _parse_seconds("end", end_cell)
    in_order = end is None or end > (start or 0)
    require(in_order, f"the end {end_cell} is not after the start {start_cell or 0}")
    return start, end


def parse_midi(cell: str) -> float | None:
    """A fractional MIDI pitch, or None if the cell is blank."""
    if cell.lower() in NO_VALUE:
        return None
    midi = parse_number(cell)
    require(0 <= midi <= 127, f"the midi '{cell}' is not a number from 0 to 127")
    return midi


def _parse_seconds(column: str, cell: str) -> float | None:
    if cell.lower() in NO_VALUE:
        return None
    if clock := _CLOCK_TIME.fullmatch(cell.replace(",", ".")):
        hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return 3600 * hours + 60 * minutes + seconds
    seconds = parse_number(cell)
    require(0 <= seconds < math.inf, f"the {column} '{cell}' is not a time in seconds")
    return seconds


def label_track(labels: Iterable[tuple[float, float, str]]) -> str:
    """A line for each label: its start and end in seconds, and its text."""
    return "".join(f"{start:.6f}\t{end:.6f}\t{text}\n" for start, end, text in labels)
