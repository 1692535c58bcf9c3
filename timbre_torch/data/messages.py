"""The lines that tell the user which notes were found and cut, and their shared wording."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence

from timbre_torch.data.batching import group_by
from timbre_torch.data.note_clip import NoteClip, SkippedNote
from timbre_torch.progress import print_status

__all__: list[str] = []

MAX_INSTRUMENTS_LISTED = 16
_CUT_SOURCES = {
    "finder": "the note finder",
    "table": "NAME.notes.csv",
    "manifest": "the manifest's times",
}


@functools.cache
def tell_once(line: str) -> None:
    """Print a line unless it has been printed: a run may read one collection several times."""
    print_status(line)


def plural(count: int, noun: str) -> str:
    """A count with its noun: "1 file", "3 files"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def join_names(names: Iterable[str], most: int = 5) -> str:
    """The first few `names` in sorted order, between commas."""
    return _join(sorted(names), most)


def describe_instruments(notes: Sequence[NoteClip], noun: str) -> str:
    """Each instrument with its number of notes, or of files if they may still be cut into notes."""
    entries = []
    for name, own in sorted(group_by(notes, lambda note: note.instrument).items()):
        are_notes = all(note.midi is not None or not note.is_whole_file for note in own)
        entries.append(f"{name} ({plural(len(own), 'note' if are_notes else 'file')})")
    return f"found {plural(len(entries), noun)}: {_join(entries)}"


def describe_cuts(notes: Sequence[NoteClip], left_out: Sequence[SkippedNote]) -> list[str]:
    """A line if any of `notes` were cut from a recording, and another if any were `left_out`."""
    lines = []
    if cut := [note for note in notes if note.cut_by]:
        files = plural(len({note.path for note in cut}), "file")
        sources = " and ".join(dict.fromkeys(_CUT_SOURCES[note.cut_by or ""] for note in cut))
        counts = sorted(Counter(note.instrument for note in cut).items())
        entries = _join([f"{name} {count}" for name, count in counts])
        summary = f"cut {files} into {plural(len(cut), 'note')} by {sources}: {entries}"
        lines.append(f"{summary}. data.cut=false keeps files whole")
    if left_out:
        counts = sorted(Counter(item.reason for item in left_out).items())
        reasons = ", ".join(f"{count} {reason}" for reason, count in counts)
        lines.append(f"left out {plural(len(left_out), 'detected note')}: {reasons}")
    return lines


def _join(entries: list[str], most: int = MAX_INSTRUMENTS_LISTED) -> str:
    rest = f" and {len(entries) - most} more" if len(entries) > most else ""
    return ", ".join(entries[:most]) + rest
