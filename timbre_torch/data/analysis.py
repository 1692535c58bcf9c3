"""Analysing a collection's notes, through the cache."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.cache import FeatureCache, Features, as_tensor, as_text
from timbre_torch.data.extraction import Extractor
from timbre_torch.data.extraction import extract as extract
from timbre_torch.data.note import Note, Skipped
from timbre_torch.data.reading import by_file
from timbre_torch.data.reading import read_note as read_note
from timbre_torch.errors import InputError
from timbre_torch.progress import progress_bar

__all__: list[str] = []

_FAULT = "fault"  # in the cache, in place of features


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


def analyse(
    notes: Sequence[Note],
    extractor: Extractor,
    cache: FeatureCache,
    device: torch.device,
    *,
    label: str = "analysing",
    unit: str = "note",
) -> tuple[list[AnalysedNote], list[Skipped]]:
    """The notes that have features and those that have none, each in the order given.

    `label` and `unit` are for the progress bar.
    """
    if processes.count() > 1:
        # Each process analyses a share of the files, and then finds the others' in the cache.
        share = [note for own in processes.share(by_file(notes)) for note in own]
        _analyse(share, extractor, cache, device, label, unit)
        processes.gathered(None)
    return _analyse(notes, extractor, cache, device, label, unit)


def _analyse(
    notes: Sequence[Note],
    extractor: Extractor,
    cache: FeatureCache,
    device: torch.device,
    label: str,
    unit: str,
) -> tuple[list[AnalysedNote], list[Skipped]]:
    analysed: dict[Note, AnalysedNote] = {}
    reasons: dict[Note, str] = {}
    keys: dict[Note, str] = {}
    finds_onsets = getattr(extractor, "finds_onsets", False)

    def accept(note: Note, features: Features) -> None:
        if _FAULT in features:
            reasons[note] = note.place + as_text(features[_FAULT])
            return
        f0_hz = features["f0_hz"].item() if "f0_hz" in features else None
        frames = max((len(value) for value in features.values() if value.ndim), default=1)
        analysed[note] = AnalysedNote(note, keys[note], cache, f0_hz, frames)

    def refuse(note: Note, reason: str) -> None:
        reasons[note] = reason
        # Or one bad note would have its whole recording decoded in every run.
        if note.cut_by and reason.startswith(note.place):
            cache.put(keys[note], {_FAULT: as_tensor(reason.removeprefix(note.place))})

    with progress_bar(label, len(notes), unit) as bar:
        for note in notes:
            times = () if note.is_whole_file else (note.start, note.end)
            try:
                keys[note] = cache.key(cache.digest(note.path), (extractor, note.midi, *times))
            except InputError as error:
                reasons[note] = str(error)
                bar.update()
        missing = []
        for note, key in keys.items():
            if (features := cache.get(key)) is None:
                missing.append(note)
            else:
                accept(note, features)
                bar.update()
        for note, result in extract(missing, extractor, device, finds_onsets=finds_onsets):
            if isinstance(result, str):
                refuse(note, result)
            else:
                cache.put(keys[note], result)
                accept(note, result)
            bar.update()
    skipped = [Skipped(note, reasons[note]) for note in notes if note in reasons]
    return [analysed[note] for note in notes if note in analysed], skipped
