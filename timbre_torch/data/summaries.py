"""The lines that tell which notes a run has found, and how it has cut and split them."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from timbre_torch.data.cutting import Cutting
from timbre_torch.data.note import Note
from timbre_torch.data.reading import by_file
from timbre_torch.data.splits import MIN_FILES

__all__: list[str] = []

_MOST_LISTED = 16


def instruments_found(notes: Sequence[Note], noun: str = "instrument") -> str:
    """Each instrument with its number of notes, or of files if they may yet prove recordings."""
    by_instrument: dict[str, list[Note]] = defaultdict(list)
    for note in notes:
        by_instrument[note.instrument].append(note)
    entries = []
    for name, own in sorted(by_instrument.items()):
        are_notes = all(note.midi is not None or not note.is_whole_file for note in own)
        entries.append(f"{name} ({_counted(len(own), 'note' if are_notes else 'file')})")
    return f"found {_counted(len(entries), noun)}: {_listed(entries)}"


def recordings_cut(cutting: Cutting) -> list[str]:
    """A line if any file was cut, and one more if notes were left out."""
    cut = [note for note in cutting.notes if note.cut_by]
    lines = []
    if cut:
        counts = sorted(Counter(note.instrument for note in cut).items())
        entries = _listed([f"{name} {count}" for name, count in counts])
        means = {
            "finder": "the note finder",
            "table": "NAME.notes.csv",
            "manifest": "the manifest's times",
        }
        used = " and ".join(means[key] for key in dict.fromkeys(x.cut_by or "" for x in cut))
        totals = f"{_counted(len(by_file(cut)), 'file')} into {_counted(len(cut), 'note')}"
        lines.append(f"cut {totals} by {used}: {entries}. data.cut=false keeps files whole")
    if cutting.left_out:
        faults = sorted(Counter(item.reason for item in cutting.left_out).items())
        causes = ", ".join(f"{count} {fault}" for fault, count in faults)
        lines.append(f"left out {_counted(len(cutting.left_out), 'found note')}: {causes}")
    return lines


def recordings_split(before: Sequence[Note], after: Sequence[Note]) -> list[str]:
    """A line on the instruments whose recordings the split has divided, if there are any."""
    sides: dict[tuple[str, str], set[str | None]] = defaultdict(set)
    for given, note in zip(before, after, strict=True):
        if note.cut_by and given.split in (None, "train"):
            sides[note.instrument, note.name].add(note.split)
    names = sorted({instrument for (instrument, _), splits in sides.items() if len(splits) > 1})
    if not names:
        return []
    return [
        f"split {_listed(names)} by pitch, as a split by file needs {MIN_FILES} files. "
        "Held-out notes share their files with training notes, which flatters the scores"
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _listed(entries: list[str]) -> str:
    rest = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
