"""Analysing a collection's files in batches, through the cache."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio, limits, processes
from timbre_torch.data.batching import bucketed, in_batches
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
        if (features := self.cache.get(self.key)) is None:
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
    analysed: dict[Note, AnalysedNote] = {}
    reasons: dict[Note, str] = {}
    keys: dict[Note, str] = {}
    finds_onsets = getattr(extractor, "finds_onsets", False)

    def accept(note: Note, features: Features) -> None:
        f0_hz = features["f0_hz"].item() if "f0_hz" in features else None
        frames = max((len(value) for value in features.values() if value.ndim), default=1)
        analysed[note] = AnalysedNote(note, keys[note], cache, f0_hz, frames)

    with progress_bar("analysing", len(notes), "note") as bar:
        for note in notes:
            try:
                keys[note] = cache.key(file_digest(note.path), (extractor, note.midi))
            except InputError as error:
                reasons[note] = str(error)
                bar.update()
        for note, key in keys.items():
            if (features := cache.get(key)) is not None:
                accept(note, features)
                bar.update()
        missing = [note for note in keys if note not in analysed]
        for note, result in extract(missing, extractor, device, finds_onsets=finds_onsets):
            if isinstance(result, str):
                reasons[note] = result
            else:
                cache.put(keys[note], result)
                accept(note, result)
            bar.update()
    skipped = [Skipped(note, reasons[note]) for note in notes if note in reasons]
    return [analysed[note] for note in notes if note in analysed], skipped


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
    for results in spread(work, in_batches(notes, size)):
        yield from results


@torch.no_grad()
def _apply(extractor: Extractor, batch: list[_Sound], device: torch.device) -> list[Features | str]:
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
    for rate in sorted({sound.sample_rate for sound in sounds}):
        alike = [sound for sound in sounds if sound.sample_rate == rate]
        yield from bucketed(alike, lambda sound: len(sound.waveform), budget)
