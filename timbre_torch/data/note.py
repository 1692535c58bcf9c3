"""One recorded note of a collection."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

__all__ = ["Note"]

# What a manifest or a folder may call each split.
SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
    "test": "test",
    "testing": "test",
}


@dataclass(frozen=True)
class Note:
    """A sound file, or a stretch of one, and what its collection says about it.

    Attributes:
        path: Absolute. The file may be missing or unreadable.
        name: The file's POSIX path relative to the collection, for display.
        instrument: The instrument's name.
        midi: The pitch in the manifest or the file's name (69 is A4), which may be wrong.
        dynamic: From 0 to 1: ppp is 1/8, mp 4/8 and fff 1; a MIDI velocity v is v/128.
        split: "train", "validation" or "test".
        collection: The collection's name, where a run has several.
        start, end: Where the note lies in its file, in seconds. None is the file's own.
        cut_by: What gave those times, for a note that is cut from a recording.
        midi_is_measured: True if nothing names the pitch, so that `midi` comes from the sound.
        midi_is_listed: True if a manifest gives the pitch, and so vouches that this is one note.
        group: Who made it, for a gesture: its speaker, instrument or sub-collection.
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
    cut_by: Literal["manifest", "table", "finder"] | None = None
    midi_is_measured: bool = False
    midi_is_listed: bool = field(default=False, compare=False)
    group: str = field(default="", compare=False)

    @property
    def is_whole_file(self) -> bool:
        """Whether it has no times of its own."""
        return self.start is None and self.end is None

    @property
    def title(self) -> str:
        """Its name with any times, as in `take.wav@1.250-2.000`. A file's notes differ in this."""
        return f"{self.name}{self._times()}"

    @property
    def place(self) -> str:
        """Its path with any times, for messages."""
        return f"{self.path}{self._times()}"

    def _times(self) -> str:
        if self.is_whole_file:
            return ""
        end = "" if self.end is None else f"{self.end:.3f}"
        return f"@{self.start or 0:.3f}-{end}"


class Skipped(NamedTuple):
    """A note that could not be used."""

    note: Note
    reason: str
