"""One recorded note of a collection."""

from dataclasses import dataclass
from pathlib import Path

__all__ = ["Note"]


@dataclass(frozen=True)
class Note:
    """A sound file and what its collection says about it.

    Attributes:
        path: Absolute. The file may be missing or unreadable.
        name: The POSIX path relative to the collection, for display.
        instrument: The instrument's name.
        midi: The pitch in the manifest or the file's name (69 is A4), which may be wrong.
        dynamic: From 0 to 1: ppp is 1/8, mp 4/8 and fff 1; a MIDI velocity v is v/128.
        split: "train", "validation" or "test".
        collection: The collection's name, where a run has several.
        start, end: Where the note lies in its file, in seconds. None is the file's own.
    """

    path: Path
    name: str
    instrument: str
    midi: int | None = None
    dynamic: float | None = None
    split: str | None = None
    collection: str = ""
    start: float | None = None
    end: float | None = None
