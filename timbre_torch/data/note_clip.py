"""A note of a collection: where its sound is, what is known about it, and reading that sound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from torch import Tensor

from timbre_torch import audio
from timbre_torch.data.batching import group_by
from timbre_torch.errors import InputError, require

__all__ = ["NoteClip"]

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
class NoteClip:
    """A sound file, or a stretch of one, and what its collection says about it.

    Not a `NoteEvent`, which is only a pitch and its times, with no file or label.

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
        midi_is_listed: True if a manifest gives the pitch, so that the file counts as one note.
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
        """Its name with any times, as in `take.wav@1.250-2.000`. No two notes share it."""
        return f"{self.name}{self._times()}"

    @property
    def location(self) -> str:
        """Its path with any times, for messages."""
        return f"{self.path}{self._times()}"

    def _times(self) -> str:
        if self.is_whole_file:
            return ""
        end = "" if self.end is None else f"{self.end:.3f}"
        return f"@{self.start or 0:.3f}-{end}"


class SkippedNote(NamedTuple):
    """A note that could not be used."""

    note: NoteClip
    reason: str


class DecodedNote(NamedTuple):
    """A note and its waveform (samples,)."""

    note: NoteClip
    waveform: Tensor
    sample_rate: int


def read_note(note: NoteClip) -> tuple[Tensor, int]:
    """The note's waveform (samples,) without its silence and offset, and its rate in Hz."""
    recording, sample_rate = audio.read(note.path)
    return _excerpt(note, recording, sample_rate, trim=True), sample_rate


def read_file_notes(
    notes: Sequence[NoteClip], *, trim: bool
) -> Iterator[DecodedNote | SkippedNote]:
    """`read_note` of `notes` that share a file, decoded once. An error is yielded, not raised."""
    try:
        recording, sample_rate = audio.read(notes[0].path)
    except InputError as error:
        yield from (SkippedNote(note, str(error)) for note in notes)
        return
    for note in notes:
        try:
            yield DecodedNote(note, _excerpt(note, recording, sample_rate, trim), sample_rate)
        except InputError as error:
            yield SkippedNote(note, str(error))


def group_by_file(notes: Sequence[NoteClip]) -> list[list[NoteClip]]:
    """The notes of each file, in the order given."""
    return list(group_by(notes, lambda note: note.path).values())


def _excerpt(note: NoteClip, recording: Tensor, sample_rate: int, trim: bool) -> Tensor:
    """A copy, so that it does not keep the whole `recording` in memory."""
    seconds = len(recording) / sample_rate
    start, end = note.start or 0, seconds if note.end is None else min(note.end, seconds)
    require(start < seconds, f"{note.location} starts after its file ends, at {seconds:.3f} s")
    waveform = recording[round(start * sample_rate) : round(end * sample_rate)]
    if trim:
        waveform = audio.trim_silence(waveform, sample_rate)
    require(len(waveform) and waveform.max() > waveform.min(), f"{note.location} is silent")
    return waveform - waveform.mean()
