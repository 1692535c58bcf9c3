"""Analysing a collection's files in batches, through the cache."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio, limits, processes
from timbre_torch.data.cache import FeatureCache, Features, file_digest
from timbre_torch.data.note import Note
from timbre_torch.data.workers import spread
from timbre_torch.errors import InputError, require
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.progress import progress_bar

__all__: list[str] = []

_FILES_AT_ONCE, _DEVICE_FILES_AT_ONCE = 32, 128
_BYTES_A_SAMPLE = 32  # of memory in use while a batch is analysed


class Extractor(Protocol):
    """Features of trimmed notes. Its `repr` holds all its settings, as a dataclass's does.

    One whose attribute `finds_onsets` is true gets its notes untrimmed.
    """

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        """For each note of a padded batch, its features, or why it has none ("has no pitch").

        `hint_hz` (batch,) is the named pitch, or NaN. A feature "f0_hz" is checked against it.
        """


@dataclass(frozen=True)
class AnalysedNote:
    """A note whose features wait in the cache."""

    note: Note
    key: str
    cache: FeatureCache
    f0_hz: float | None
    frames: int
    """The length of its longest feature."""

    def features(self) -> Features:
        """Read the features."""
        features = self.cache.get(self.key)
        if features is None:
            raise InputError(f"the cache {self.cache.folder} was cleared during the run. Run again")
        return features


Notes = Sequence[AnalysedNote]


@dataclass(frozen=True)
class Readable:
    """No features: it only sorts out the files that cannot be read."""

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        return [{"samples": length} for length in lengths]


class Skipped(NamedTuple):
    """A note that could not be used."""

    note: Note
    reason: str


def analyse(
    notes: Sequence[Note], extractor: Extractor, cache: FeatureCache, device: torch.device
) -> tuple[list[AnalysedNote], list[Skipped]]:
    """The notes that have features and those that have none, each in the order given."""
    if processes.count() > 1:
        # Each process analyses a share, and then finds the others' in the cache.
        _analyse(processes.share(notes), extractor, cache, device)
        processes.gathered(None)
    return _analyse(notes, extractor, cache, device)


def _analyse(
    notes: Sequence[Note], extractor: Extractor, cache: FeatureCache, device: torch.device
) -> tuple[list[AnalysedNote], list[Skipped]]:
    outcomes: dict[Note, AnalysedNote | Skipped] = {}
    pending: dict[Note, str] = {}
    finds_onsets = getattr(extractor, "finds_onsets", False)

    def accept(note: Note, key: str, features: Features) -> None:
        f0_hz = features["f0_hz"].item() if "f0_hz" in features else None
        frames = max((len(value) for value in features.values() if value.ndim), default=1)
        outcomes[note] = AnalysedNote(note, key, cache, f0_hz, frames)

    with progress_bar("analysing", len(notes), "note") as bar:
        for note in notes:
            try:
                key = cache.key(file_digest(note.path), (extractor, note.midi))
            except InputError as error:
                outcomes[note] = Skipped(note, str(error))
            else:
                if (features := cache.get(key)) is None:
                    pending[note] = key
                    continue
                accept(note, key, features)
            bar.update()
        for note, result in extract(list(pending), extractor, device, finds_onsets=finds_onsets):
            if isinstance(result, str):
                outcomes[note] = Skipped(note, result)
            else:
                cache.put(pending[note], result)
                accept(note, pending[note], result)
            bar.update()
    ordered = [outcomes[note] for note in notes]
    return (
        [outcome for outcome in ordered if isinstance(outcome, AnalysedNote)],
        [outcome for outcome in ordered if isinstance(outcome, Skipped)],
    )


def read_note(note: Note, *, trim: bool = True) -> tuple[Tensor, int]:
    """The note's waveform (samples,) without its silence and offset, and its rate in Hz."""
    waveform, sample_rate = audio.read(note.path)
    if trim:
        waveform = audio.trim_silence(waveform, sample_rate)
    require(len(waveform) and waveform.max() > waveform.min(), f"{note.path} is silent")
    return waveform - waveform.mean(), sample_rate


class _Sound(NamedTuple):
    note: Note
    waveform: Tensor
    sample_rate: int


def extract(
    notes: Sequence[Note], extractor: Extractor, device: torch.device, *, finds_onsets: bool = False
) -> Iterator[tuple[Note, Features | str]]:
    """Each note with its features or the reason for none, in any order and with no cache."""
    # Threads decode side by side, but take turns on a device, whose memory holds one batch.
    turn = contextlib.nullcontext() if device.type == "cpu" else threading.Lock()

    def work(some: Sequence[Note]) -> list[tuple[Note, Features | str]]:
        results: list[tuple[Note, Features | str]] = []
        sounds = []
        for note in some:
            try:
                sounds.append(_Sound(note, *read_note(note, trim=not finds_onsets)))
            except InputError as error:
                results.append((note, str(error)))
        for batch in _batches(sounds, limits.batch_bytes(device.type) / _BYTES_A_SAMPLE):
            with turn:
                found = _apply(extractor, batch, device)
            for (note, *_), own in zip(batch, found, strict=True):
                results.append((note, f"{note.path} {own}" if isinstance(own, str) else own))
        return results

    # Files of one size are about as long as each other, which spares padding.
    notes = sorted(notes, key=lambda note: note.path.stat().st_size if note.path.exists() else 0)
    size = _FILES_AT_ONCE if device.type == "cpu" else _DEVICE_FILES_AT_ONCE
    for results in spread(work, [notes[at : at + size] for at in range(0, len(notes), size)]):
        yield from results


@torch.no_grad()
def _apply(
    extractor: Extractor, batch: list[_Sound], device: torch.device
) -> Sequence[Features | str]:
    waveform = pad_sequence([sound.waveform for sound in batch], batch_first=True)
    lengths = torch.tensor([len(sound.waveform) for sound in batch], device=device)
    midi = [torch.nan if sound.note.midi is None else sound.note.midi for sound in batch]
    hint_hz = torch.tensor([midi_to_hz(number) for number in midi], device=device)
    found = extractor(waveform.to(device), batch[0].sample_rate, lengths, hint_hz)
    return [
        own if isinstance(own, str) else {name: value.cpu() for name, value in own.items()}
        for own in found
    ]


def _batches(sounds: list[_Sound], budget: float) -> Iterator[list[_Sound]]:
    """Sounds of one rate, as many at a time as the budget holds once they are padded."""
    sounds = sorted(sounds, key=lambda sound: (sound.sample_rate, len(sound.waveform)))
    for _, group in groupby(sounds, lambda sound: sound.sample_rate):
        batch: list[_Sound] = []
        for sound in group:
            if batch and (len(batch) + 1) * len(sound.waveform) > budget:
                yield batch
                batch = []
            batch.append(sound)
        yield batch
