"""From notes to their features: decoding and batching, in bounded memory."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import limits
from timbre_torch.data.batching import bucketed, in_batches
from timbre_torch.data.cache import Features
from timbre_torch.data.note import Note, Skipped
from timbre_torch.data.reading import Sound, by_file, read_file_notes
from timbre_torch.data.workers import spread
from timbre_torch.features.pitch import midi_to_hz

__all__: list[str] = []

_NOTES_AT_ONCE, _DEVICE_NOTES_AT_ONCE = 32, 128
_BYTES_A_SAMPLE = 32  # of memory in use while a batch is analysed
_LARGE_FILE_BYTES = 2 << 20  # two minutes of MP3: such files are decoded one at a time
_WAITING_SAMPLES = 1 << 24  # of notes that are decoded and not yet analysed

Result = tuple[Note, Features | str]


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


def extract(
    notes: Sequence[Note], extractor: Extractor, device: torch.device, *, finds_onsets: bool = False
) -> Iterator[Result]:
    """Each note with its features or the reason for none, in any order and with no cache."""
    # Threads decode side by side, but take turns on a device, whose memory holds one batch.
    turn = contextlib.nullcontext() if device.type == "cpu" else threading.Lock()
    at_once = _NOTES_AT_ONCE if device.type == "cpu" else _DEVICE_NOTES_AT_ONCE

    def analyse(read: Sequence[Sound | Skipped]) -> list[Result]:
        results: list[Result] = [(x.note, x.reason) for x in read if isinstance(x, Skipped)]
        sounds = [x for x in read if isinstance(x, Sound)]
        for batch in _batches(sounds, limits.batch_bytes(device.type) / _BYTES_A_SAMPLE):
            with turn:
                found = _apply(extractor, batch, device)
            for (note, *_), own in zip(batch, found, strict=True):
                results.append((note, f"{note.place} {own}" if isinstance(own, str) else own))
        return results

    def read_and_analyse(files: Sequence[list[Note]]) -> list[Result]:
        return analyse([x for own in files for x in read_file_notes(own, trim=not finds_onsets)])

    # Files of one size are about as long as each other, which spares padding.
    small: list[list[Note]] = []
    large: list[list[Note]] = []
    for own in sorted(by_file(notes), key=_file_size):
        is_small = len(own) == 1 and _file_size(own) < _LARGE_FILE_BYTES
        (small if is_small else large).append(own)
    for results in spread(read_and_analyse, in_batches(small, at_once)):
        yield from results
    for waiting in _read_in_turn(large, trim=not finds_onsets):
        waiting.sort(key=lambda x: len(x.waveform) if isinstance(x, Sound) else 0)
        for results in spread(analyse, in_batches(waiting, at_once)):
            yield from results
        waiting.clear()  # before the next file is decoded


def _file_size(notes: Sequence[Note]) -> int:
    return notes[0].path.stat().st_size if notes[0].path.exists() else 0


def _read_in_turn(files: Sequence[list[Note]], *, trim: bool) -> Iterator[list[Sound | Skipped]]:
    """The notes of one file after another, about `_WAITING_SAMPLES` at a time."""
    waiting: list[Sound | Skipped] = []
    samples = 0
    for own in files:
        read = read_file_notes(own, trim=trim)
        # A whole file is read to the end at once, which frees its decoded copy.
        for each in list(read) if len(own) == 1 else read:
            waiting.append(each)
            samples += len(each.waveform) if isinstance(each, Sound) else 0
            del each
            if samples >= _WAITING_SAMPLES:
                yield waiting
                waiting, samples = [], 0
    if waiting:
        yield waiting


@torch.no_grad()
def _apply(extractor: Extractor, batch: list[Sound], device: torch.device) -> list[Features | str]:
    rows = [sound.waveform for sound in batch]
    waveform = pad_sequence(rows, batch_first=True) if len(rows) > 1 else rows[0][None]
    lengths = torch.tensor([len(row) for row in rows], device=device)
    midi = [torch.nan if sound.note.midi is None else sound.note.midi for sound in batch]
    hint_hz = torch.tensor([midi_to_hz(number) for number in midi], device=device)
    found = extractor(waveform.to(device), batch[0].sample_rate, lengths, hint_hz)
    return [
        {name: value.cpu() for name, value in own.items()} if isinstance(own, dict) else own
        for own in found
    ]


def _batches(sounds: list[Sound], budget: float) -> Iterator[list[Sound]]:
    """Sounds of one rate, as many at a time as the budget holds once they are padded."""
    for rate in sorted({sound.sample_rate for sound in sounds}):
        alike = [sound for sound in sounds if sound.sample_rate == rate]
        yield from bucketed(alike, lambda sound: len(sound.waveform), budget)
