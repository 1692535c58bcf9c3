"""A collection made ready for a task: split, analysed, and with its faults listed."""

import csv
import io
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.data.analysis import AnalysedNote, Extractor, Skipped, analyse
from timbre_torch.data.cache import FeatureCache, Features
from timbre_torch.data.collection import read_collection, select
from timbre_torch.data.names import pitch_name
from timbre_torch.data.note import Note
from timbre_torch.data.splits import assign_splits, leaked
from timbre_torch.errors import InputError, require
from timbre_torch.features import note_pitch
from timbre_torch.progress import warn

__all__: list[str] = []


@dataclass
class Corpus:
    """The notes that a run can use, and those that it cannot."""

    notes: list[AnalysedNote]
    skipped: list[Skipped]
    unknown: list[Note] = field(default_factory=list)
    """Notes of instruments that the model does not know."""

    def split(self, name: str) -> list[AnalysedNote]:
        """The notes of one split."""
        return [item for item in self.notes if item.note.split == name]

    def leave_out_untrained(self) -> None:
        """Move the notes of instruments that have no training note to `unknown`."""
        trained = {item.note.instrument for item in self.split("train")}
        self.unknown += [item.note for item in self.notes if item.note.instrument not in trained]
        self.notes = [item for item in self.notes if item.note.instrument in trained]

    def misnamed(self) -> list[tuple[Note, str]]:
        """The notes that sound over a semitone from their named pitch, and what they sound as."""
        result = []
        for item in self.notes:
            if item.note.midi is not None and item.f0_hz is not None:
                heard = _hz_to_midi(item.f0_hz)
                if abs(error := heard - item.note.midi) > 1:
                    sound = f"{pitch_name(round(heard))} ({error:+.1f} semitones)"
                    result.append((item.note, sound))
        return result

    def warn(self) -> None:
        """Name the faults on stderr."""
        if self.skipped:
            warn(f"files skipped: {len(self.skipped)}", [item.reason for item in self.skipped])
        if misnamed := self.misnamed():
            lines = [f"{note.name} sounds as {heard}" for note, heard in misnamed]
            warn(f"notes not at their named pitch: {len(lines)} (the measured one is used)", lines)
        if self.unknown:
            names = ", ".join(sorted({note.instrument for note in self.unknown}))
            warn(f"notes left out, of instruments the model lacks: {len(self.unknown)} ({names})")

    def to_csv(self) -> str:
        """A row for each file: its split, its named and measured pitch, and any fault."""
        misnamed = {note: f"sounds as {heard}" for note, heard in self.misnamed()}
        rows = [(item.note, item.f0_hz, misnamed.get(item.note, "")) for item in self.notes]
        rows += [(note, None, f"skipped: {reason}") for note, reason in self.skipped]
        rows += [(note, None, "left out: unknown instrument") for note in self.unknown]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["path", "instrument", "split", "midi", "f0_hz", "remark"])
        for note, f0_hz, remark in sorted(rows, key=lambda row: row[0].name):
            names = _as_text(note.name), _as_text(note.instrument)
            writer.writerow([*names, note.split, note.midi, f0_hz and round(f0_hz, 2), remark])
        return text.getvalue()


class Source(NamedTuple):
    """Where notes come from and how they are split: the `data` options, and the seed."""

    root: str | list[str] | None
    instruments: list[str] | None
    test_fraction: float
    validation_fraction: float
    cache_dir: str | None
    seed: int
    description: str | None = None
    """What to call the notes, if not by their roots."""

    def roots(self) -> list[str | None]:
        """Each collection's root."""
        return [*self.root] if isinstance(self.root, list) else [self.root]

    def place(self) -> str:
        """The roots, in words."""
        return self.description or " and ".join(root or "the demo notes" for root in self.roots())


def load_corpus(
    source: Source,
    extractor: Extractor,
    device: torch.device,
    *,
    split: str = "all",
    known: Collection[str] | None = None,
    training: Extractor | None = None,
) -> Corpus:
    """Find, split and analyse the notes of one `split`, of the `known` instruments if given.

    `training` is for the notes outside the test split, if they need more than `extractor` gives.
    """
    where = source.place()
    cache = FeatureCache(source.cache_dir)
    notes = _gather(source.roots())
    if source.instruments is not None:
        notes = select(notes, source.instruments, known or ())
        require(notes, f"{where} has no notes of {', '.join(source.instruments)}")
    # Each collection is split as it would be alone.
    parts = itertools.groupby(notes, lambda note: note.collection)
    notes = [note for _, part in parts for note in _split([*part], source, cache, device)]
    leaks = leaked(notes) if training or split != "all" else {}
    copies = [Skipped(note, why) for note, why in leaks.items() if split in ("all", note.split)]
    notes = [note for note in notes if split in ("all", note.split) and note not in leaks]
    require(notes, f"{where} has no {split} notes. data.split=all scores every note")
    corpus = Corpus([], copies)
    if known is not None:
        notes, corpus.unknown = _match_instruments(notes, known)
        found = ", ".join(sorted({note.instrument for note in corpus.unknown}))
        fault = f"the model knows none of the instruments in {where} ({found})"
        require(notes, f"{fault}. It knows {', '.join(known)}")
    extractors = [extractor if note.split == "test" else training or extractor for note in notes]
    for each in dict.fromkeys(extractors):
        own = [note for note, wanted in zip(notes, extractors, strict=True) if wanted == each]
        analysed, skipped = analyse(own, each, cache, device)
        corpus.notes += analysed
        corpus.skipped += skipped
    if not corpus.notes:
        corpus.warn()
        raise InputError(f"none of the files in {where} can be used: {corpus.skipped[0].reason}")
    return corpus


def collection_name(root: str | None) -> str:
    """A short name for the collection at `root`."""
    if root is None:
        return "demo"
    path = Path(root).expanduser().absolute()
    is_manifest = path.name.lower() == "manifest.csv"
    return path.parent.name if is_manifest else path.name.removesuffix(".csv")


def _gather(roots: list[str | None]) -> list[Note]:
    """The notes of all collections, with each instrument spelt as it first was."""
    if len(roots) == 1:
        return read_collection(roots[0])
    require(roots and len(set(roots)) == len(roots), "data.root must list different collections")
    names, notes = [collection_name(root) for root in roots], []
    spelling: dict[str, str] = {}
    for number, (root, name) in enumerate(zip(roots, names, strict=True), 1):
        name = name if names.count(name) == 1 else f"{name}-{number}"
        for note in read_collection(root):
            instrument = spelling.setdefault(note.instrument.casefold(), note.instrument)
            full_name = f"{name}/{note.name}"
            notes.append(replace(note, name=full_name, instrument=instrument, collection=name))
    return notes


@dataclass(frozen=True)
class _Pitch:
    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        pitches = note_pitch(waveform, sample_rate, lengths)
        return [{"f0_hz": f0_hz} if f0_hz.isfinite() else "has no pitch" for f0_hz in pitches]


def _split(
    notes: list[Note], source: Source, cache: FeatureCache, device: torch.device
) -> list[Note]:
    """Split by the named pitch, or by the measured one where there is no name."""
    unnamed, _ = analyse([note for note in notes if note.midi is None], _Pitch(), cache, device)
    measured = {item.note: round(_hz_to_midi(item.f0_hz)) for item in unnamed if item.f0_hz}
    assigned = assign_splits(
        [replace(note, midi=measured.get(note, note.midi)) for note in notes],
        test_fraction=source.test_fraction,
        validation_fraction=source.validation_fraction,
        seed=source.seed,
    )
    return [replace(note, split=other.split) for note, other in zip(notes, assigned, strict=True)]


def _match_instruments(notes: list[Note], known: Collection[str]) -> tuple[list[Note], list[Note]]:
    """Notes of known instruments, whatever their letter case, in the model's spelling; the rest."""
    spelling = {name.casefold(): name for name in known}
    matched, rest = [], []
    for note in notes:
        if note.instrument in known:
            matched.append(note)
        elif name := spelling.get(note.instrument.casefold()):
            matched.append(replace(note, instrument=name))
        else:
            rest.append(note)
    return matched, rest


def _hz_to_midi(f0_hz: float) -> float:
    return 69 + 12 * math.log2(f0_hz / 440)


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
