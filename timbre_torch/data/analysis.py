"""From notes to their features: through the cache, in batches and in bounded memory."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import limits, processes
from timbre_torch.data import note_clip
from timbre_torch.data.batching import bucket_by_length, in_batches, parallel_map
from timbre_torch.data.cache import FeatureCache, Features, decode_text, encode_text
from timbre_torch.data.note_clip import DecodedNote, NoteClip, SkippedNote
from timbre_torch.errors import InputError
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.progress import progress_bar

__all__: list[str] = []

_CPU_BATCH_NOTES, _DEVICE_BATCH_NOTES = 32, 128
_BYTES_PER_SAMPLE = 32  # of memory in use while a batch is analysed
_LARGE_FILE_BYTES = 2 << 20  # two minutes of MP3: such files are decoded one at a time
_MAX_PENDING_SAMPLES = 1 << 24  # of notes that are decoded and not yet analysed
_FAILURE_KEY = "fault"  # in a cache entry, in place of features

_Result = tuple[NoteClip, Features | str]
_Decoded = list[DecodedNote | SkippedNote]


class Extractor(Protocol):
    """Features of trimmed notes. Its `repr` holds all its settings, as a dataclass's does.

    That `repr` goes into `FeatureCache.key`, so the names of the class and its fields are stored.
    One whose attribute `finds_onsets` is true gets its notes untrimmed.
    """

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        """For each note of a padded batch, its features, or why it has none ("has no pitch").

        `hint_hz` (batch,) is the named pitch, or NaN. A feature "f0_hz" is checked against it.
        """


@dataclass(frozen=True)
class Readable:
    """An extractor of no features, which only finds the files that cannot be read."""

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        return [{"samples": length} for length in lengths]


@dataclass(frozen=True)
class AnalysedNote:
    """A note whose features are in the cache."""

    note: NoteClip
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


def analyse_notes(
    notes: Sequence[NoteClip],
    extractor: Extractor,
    cache: FeatureCache,
    device: torch.device,
    *,
    label: str = "analysing",
    unit: str = "note",
) -> tuple[list[AnalysedNote], list[SkippedNote]]:
    """The notes that have features and those that have none, each in the order given.

    `label` and `unit` are for the progress bar.
    """

    def analyse(some: Sequence[NoteClip]) -> dict[NoteClip, AnalysedNote | SkippedNote]:
        results = {}
        with progress_bar(label, len(some), unit) as bar:
            for result in _analyse_with_cache(some, extractor, cache, device):
                results[result.note] = result
                bar.update()
        return results

    if processes.world_size() > 1:
        # Each process analyses a share of the files, and then finds the others' in the cache.
        analyse([note for own in processes.shard(note_clip.group_by_file(notes)) for note in own])
        processes.all_gather(None)
    by_note = analyse(notes)
    results = [by_note[note] for note in notes]
    skipped = [result for result in results if isinstance(result, SkippedNote)]
    return [result for result in results if isinstance(result, AnalysedNote)], skipped


def _analyse_with_cache(
    notes: Sequence[NoteClip], extractor: Extractor, cache: FeatureCache, device: torch.device
) -> Iterator[AnalysedNote | SkippedNote]:
    """A result for each note, in any order. Only those that the cache lacks are decoded."""
    missing: dict[NoteClip, str] = {}
    for note in notes:
        times = () if note.is_whole_file else (note.start, note.end)
        try:
            key = cache.key(cache.digest(note.path), (extractor, note.midi, *times))
        except InputError as error:
            yield SkippedNote(note, str(error))
            continue
        if (features := cache.get(key)) is None:
            missing[note] = key
        else:
            yield _from_entry(note, key, cache, features)

    trim = not getattr(extractor, "finds_onsets", False)
    for note, result in extract_features([*missing], extractor, device, trim=trim):
        if isinstance(result, str):
            # Cached too, or one bad note would have its whole recording decoded in every run.
            if note.cut_by and result.startswith(note.location):
                reason = encode_text(result.removeprefix(note.location))
                cache.put(missing[note], {_FAILURE_KEY: reason})
            yield SkippedNote(note, result)
        else:
            cache.put(missing[note], result)
            yield _from_entry(note, missing[note], cache, result)


def _from_entry(
    note: NoteClip, key: str, cache: FeatureCache, features: Features
) -> AnalysedNote | SkippedNote:
    if _FAILURE_KEY in features:
        return SkippedNote(note, note.location + decode_text(features[_FAILURE_KEY]))
    f0_hz = features["f0_hz"].item() if "f0_hz" in features else None
    frames = max((len(value) for value in features.values() if value.ndim), default=1)
    return AnalysedNote(note, key, cache, f0_hz, frames)


def extract_features(
    notes: Sequence[NoteClip], extractor: Extractor, device: torch.device, *, trim: bool = True
) -> Iterator[_Result]:
    """Each note with its features or the reason for none, in any order and with no cache."""
    # Threads decode in parallel, but take turns on a device, whose memory holds one batch.
    device_lock = contextlib.nullcontext() if device.type == "cpu" else threading.Lock()
    batch_notes = _CPU_BATCH_NOTES if device.type == "cpu" else _DEVICE_BATCH_NOTES

    def extract(decoded: Sequence[DecodedNote | SkippedNote]) -> list[_Result]:
        results: list[_Result] = [x for x in decoded if isinstance(x, SkippedNote)]
        sounds = [x for x in decoded if isinstance(x, DecodedNote)]
        for batch in _batch_by_rate(sounds, limits.batch_bytes(device.type) / _BYTES_PER_SAMPLE):
            with device_lock:
                found = _extract_batch(extractor, batch, device)
            for (note, *_), own in zip(batch, found, strict=True):
                results.append((note, f"{note.location} {own}" if isinstance(own, str) else own))
        return results

    def decode_and_extract(files: Sequence[list[NoteClip]]) -> list[_Result]:
        return extract([x for own in files for x in note_clip.read_file_notes(own, trim=trim)])

    # Files of one size are about as long as each other, which spares padding.
    small: list[list[NoteClip]] = []
    large: list[list[NoteClip]] = []
    for own in sorted(note_clip.group_by_file(notes), key=_file_size):
        is_small = len(own) == 1 and _file_size(own) < _LARGE_FILE_BYTES
        (small if is_small else large).append(own)
    for results in parallel_map(decode_and_extract, in_batches(small, batch_notes)):
        yield from results
    for pending in _decode_serially(large, trim=trim):
        pending.sort(key=_num_samples)
        for results in parallel_map(extract, in_batches(pending, batch_notes)):
            yield from results
        pending.clear()  # before the next file is decoded


def _file_size(notes: Sequence[NoteClip]) -> int:
    return notes[0].path.stat().st_size if notes[0].path.exists() else 0


def _num_samples(item: DecodedNote | SkippedNote) -> int:
    return len(item.waveform) if isinstance(item, DecodedNote) else 0


def _decode_serially(files: Sequence[list[NoteClip]], *, trim: bool) -> Iterator[_Decoded]:
    """The notes of one file after another, about `_MAX_PENDING_SAMPLES` at a time."""
    pending: _Decoded = []
    samples = 0
    for own in files:
        decoded = note_clip.read_file_notes(own, trim=trim)
        # A whole file is read to the end at once, which frees its decoded copy.
        for item in list(decoded) if len(own) == 1 else decoded:
            pending.append(item)
            samples += _num_samples(item)
            del item
            if samples >= _MAX_PENDING_SAMPLES:
                yield pending
                pending, samples = [], 0
    if pending:
        yield pending


def _batch_by_rate(sounds: list[DecodedNote], budget: float) -> Iterator[list[DecodedNote]]:
    """Sounds of one rate, as many at a time as fit in `budget` samples once they are padded."""
    for rate in sorted({sound.sample_rate for sound in sounds}):
        same_rate = [sound for sound in sounds if sound.sample_rate == rate]
        yield from bucket_by_length(same_rate, _num_samples, budget)


@torch.no_grad()
def _extract_batch(
    extractor: Extractor, batch: list[DecodedNote], device: torch.device
) -> list[Features | str]:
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
