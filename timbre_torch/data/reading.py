"""The sound of notes, with each file decoded once however many notes it holds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from timbre_torch import audio
from timbre_torch.data.note import Note, Skipped
from timbre_torch.errors import InputError, require

__all__: list[str] = []


class Sound(NamedTuple):
    """A note and its waveform (samples,)."""

    note: Note
    waveform: Tensor
    sample_rate: int


def read_note(note: Note, *, trim: bool = True) -> tuple[Tensor, int]:
    """The note's waveform (samples,) without its silence and offset, and its rate in Hz."""
    recording, sample_rate = audio.read(note.path)
    return _excerpt(note, recording, sample_rate, trim), sample_rate


def read_file_notes(notes: Sequence[Note], *, trim: bool) -> Iterator[Sound | Skipped]:
    """As `read_note`, for `notes` that share one file. A fault is given, and not raised."""
    try:
        recording, sample_rate = audio.read(notes[0].path)
    except InputError as error:
        yield from (Skipped(note, str(error)) for note in notes)
        return
    for note in notes:
        try:
            yield Sound(note, _excerpt(note, recording, sample_rate, trim), sample_rate)
        except InputError as error:
            yield Skipped(note, str(error))


def by_file(notes: Sequence[Note]) -> list[list[Note]]:
    """The notes of each file, in the order given."""
    files: dict[Path, list[Note]] = defaultdict(list)
    for note in notes:
        files[note.path].append(note)
    return list(files.values())


def _excerpt(note: Note, recording: Tensor, sample_rate: int, trim: bool) -> Tensor:
    """A copy, so that it does not keep the whole `recording` in memory."""
    seconds = len(recording) / sample_rate
    start, end = note.start or 0, seconds if note.end is None else min(note.end, seconds)
    require(start < seconds, f"{note.place} starts after its file ends, at {seconds:.3f} s")
    waveform = recording[round(start * sample_rate) : round(end * sample_rate)]
    if trim:
        waveform = audio.trim_silence(waveform, sample_rate)
    require(len(waveform) and waveform.max() > waveform.min(), f"{note.place} is silent")
    return waveform - waveform.mean()
