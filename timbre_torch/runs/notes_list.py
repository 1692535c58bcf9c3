"""A run's notes.csv."""

import csv
import io

from timbre_torch.data.corpus import Corpus

__all__: list[str] = []

_COLUMNS = ("path", "instrument", "split", "midi", "f0_hz", "remark", "start", "end")


def notes_csv(corpus: Corpus) -> str:
    """A row for each note: its split, its named and measured pitch, any fault, and its times."""
    misnamed = {note: f"sounds as {heard}" for note, heard in corpus.misnamed()}
    rows = [(item.note, item.f0_hz, misnamed.get(item.note, "")) for item in corpus.notes]
    rows += [(note, None, f"skipped: {reason}") for note, reason in corpus.skipped]
    rows += [(note, None, f"left out: {reason}") for note, reason in corpus.left_out]
    rows += [(note, None, "left out: unknown instrument") for note in corpus.unknown]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for note, f0_hz, remark in sorted(rows, key=lambda row: (row[0].name, row[0].start or 0)):
        names = _as_text(note.name), _as_text(note.instrument)
        pitches = note.midi, f0_hz and round(f0_hz, 2)
        times = (time and round(time, 6) for time in (note.start, note.end))
        writer.writerow([*names, note.split, *pitches, remark, *times])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
