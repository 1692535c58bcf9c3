"""A collection made ready for a task: cut, split, analysed, and with its faults listed."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import torch

from timbre_torch.data import summaries
from timbre_torch.data.analysis import AnalysedNote, analyse
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.collection import select
from timbre_torch.data.cutting import Cutting, cut_recordings, whole_files
from timbre_torch.data.extraction import Extractor
from timbre_torch.data.folders import needs_later_decoder
from timbre_torch.data.groups import split_by_group, with_groups
from timbre_torch.data.names import pitch_name
from timbre_torch.data.note import Note, Skipped
from timbre_torch.data.pitches import correct_octaves, measure_pitches
from timbre_torch.data.record import Recorded, restore
from timbre_torch.data.remarks import listed
from timbre_torch.data.source import Source
from timbre_torch.data.splits import assign_splits, leaked
from timbre_torch.errors import InputError, require
from timbre_torch.features.pitch import hz_to_midi
from timbre_torch.progress import warn

__all__: list[str] = []


@dataclass
class Corpus:
    """The notes that a run can use, and those that it cannot."""

    notes: list[AnalysedNote]
    skipped: list[Skipped]
    unknown: list[Note] = field(default_factory=list)
    """Notes of instruments that the model does not know."""
    left_out: list[Skipped] = field(default_factory=list)
    """Notes that were found in recordings, but are too short or too doubtful."""
    doubts: list[str] = field(default_factory=list)
    """About files that are taken as one note, and may be none."""
    remarks: list[str] = field(default_factory=list)
    """How the files were cut, renamed and split, in sentences."""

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
            named = None if item.note.midi_is_measured else item.note.midi
            if named is not None and item.f0_hz is not None:
                heard = hz_to_midi(item.f0_hz)
                if abs(error := heard - named) > 1:
                    sound = f"{pitch_name(round(heard))} ({error:+.1f} semitones)"
                    result.append((item.note, sound))
        return result

    def skipped_files(self) -> list[Skipped]:
        """Those of `skipped` that are not cut from a recording."""
        return [item for item in self.skipped if not item.note.cut_by]

    def skipped_cuts(self) -> list[Skipped]:
        """Those of `skipped` that are."""
        return [item for item in self.skipped if item.note.cut_by]

    def warn(self) -> None:
        """Name the faults on stderr."""
        for kind, skipped in (("files", self.skipped_files()), ("cut notes", self.skipped_cuts())):
            if skipped:
                reasons = dict.fromkeys(item.reason for item in skipped)
                warn(f"{kind} skipped: {len(skipped)}", list(reasons))
        if self.doubts:
            warn(f"files taken as one note that may be none: {len(self.doubts)}", self.doubts)
        if misnamed := self.misnamed():
            lines = [f"{note.title} sounds as {heard}" for note, heard in misnamed]
            warn(f"notes not at their named pitch: {len(lines)} (the measured one is used)", lines)
        if self.unknown:
            names = ", ".join(sorted({note.instrument for note in self.unknown}))
            warn(f"notes left out, of instruments the model lacks: {len(self.unknown)} ({names})")


def load_corpus(
    source: Source,
    extractor: Extractor,
    device: torch.device,
    *,
    split: str = "all",
    known: Collection[str] | None = None,
    training: Extractor | None = None,
    for_cuts: Extractor | None = None,
    record: Sequence[Recorded] = (),
    tell: Callable[[str], None] = lambda line: None,
) -> Corpus:
    """Find, split and analyse the notes of one `split`, of the `known` instruments if given.

    `training` is for the notes outside the test split, if they need more than `extractor` gives,
    and `for_cuts` is for those cut from recordings. A run's `record` of this collection decides the
    cuts and splits. `tell` gets a line about each step.
    """
    where = source.place()
    cache = FeatureCache(source.cache_dir)
    notes = source.gather(known)
    if source.instruments is not None:
        notes = select(notes, source.instruments, known or ())
        require(notes, f"{where} has no notes of {', '.join(source.instruments)}")
    notes = files = notes if source.cut else whole_files(notes)
    tell(
        summaries.instruments_found(
            notes, "gesture" if source.classifies == "gestures" else "instrument"
        )
    )

    cutting = cut_recordings(notes, source, cache, device) if source.cut else Cutting(notes)
    corpus = Corpus([], cutting.skipped, left_out=cutting.left_out, doubts=cutting.doubts)
    notes, corpus.remarks = cutting.notes, summaries.recordings_cut(cutting)
    _require_usable(notes, corpus, where)
    if source.correct_octaves and source.root is not None:
        notes, conventions = correct_octaves(notes, cache, device)
        corpus.remarks += conventions
    if source.has_groups:
        notes, division = split_by_group(with_groups(notes), source.test_fraction, source.seed)
        corpus.remarks += [] if record or (split == "all" and known) else division
    # Each collection is split as it would be alone.
    parts = itertools.groupby(notes, lambda note: note.collection)
    assigned = [note for _, part in parts for note in _split([*part], source, cache, device)]
    corpus.remarks += summaries.recordings_split(notes, assigned)
    notes = _as_recorded(files, assigned, record, corpus) if record else assigned
    for remark in corpus.remarks:
        tell(remark)

    in_splits = [note for note in notes if note.split]
    leaks = leaked(in_splits, cache.digest) if training or split != "all" else {}
    corpus.skipped += [Skipped(x, why) for x, why in leaks.items() if split in ("all", x.split)]
    notes = [note for note in notes if split in ("all", note.split) and note not in leaks]
    require(notes, f"{where} has no {split} notes. data.split=all scores every note")
    if known is not None:
        notes, corpus.unknown = _match_instruments(notes, known)
        found = ", ".join(sorted({note.instrument for note in corpus.unknown}))
        fault = f"the model knows none of the instruments in {where} ({found})"
        require(notes, f"{fault}. It knows {', '.join(known)}")

    by_extractor: dict[Extractor, list[Note]] = defaultdict(list)
    for note in notes:
        if _is_undecoded(note, source):
            reason = f"{note.path} is in a format that data.libraries=false does not read"
            corpus.skipped.append(Skipped(note, reason))
            continue
        wanted = extractor if note.split == "test" else training or extractor
        by_extractor[for_cuts if for_cuts and note.cut_by else wanted].append(note)
    for each, own in by_extractor.items():
        analysed, skipped = analyse(own, each, cache, device)
        corpus.notes += analysed
        corpus.skipped += skipped
    _require_usable(corpus.notes, corpus, where)
    return corpus


def _as_recorded(
    files: list[Note], notes: list[Note], record: Sequence[Recorded], corpus: Corpus
) -> list[Note]:
    """The notes as the run had them. `corpus` loses what it says about other cuts."""
    notes, recut, new = restore(files, notes, record)
    if recut:
        corpus.skipped = [item for item in corpus.skipped if item.note.name not in recut]
        corpus.left_out = [item for item in corpus.left_out if item.note.name not in recut]
        corpus.remarks = [f"kept the run's own cuts, though they would now differ: {listed(recut)}"]
    if new:
        advice = "Only data.split=all scores them"
        corpus.remarks.append(f"files that the run did not have: {listed(new)}. {advice}")
    return notes


def _is_undecoded(note: Note, source: Source) -> bool:
    return not source.libraries and needs_later_decoder(note.path)


def _require_usable(notes: Collection[object], corpus: Corpus, where: str) -> None:
    if not notes:
        corpus.warn()
        raise InputError(f"none of the files in {where} can be used: {corpus.skipped[0].reason}")


def _split(
    notes: list[Note], source: Source, cache: FeatureCache, device: torch.device
) -> list[Note]:
    """Split by the named pitch, or by the measured one where there is no name."""
    unnamed = [note for note in notes if note.midi is None and not _is_undecoded(note, source)]
    # All takes of a level tone share a pitch, so unnamed gestures are dealt out singly.
    measured = measure_pitches([] if source.has_groups else unnamed, cache, device)
    pitched = [
        replace(note, midi=round(measured[note]), midi_is_measured=True)
        if note in measured
        else note
        for note in notes
    ]
    assigned = assign_splits(
        pitched,
        test_fraction=source.test_fraction,
        validation_fraction=source.validation_fraction,
        seed=source.seed,
    )
    # A cut note keeps its measured pitch, as one that is found does. A whole file stays unnamed.
    return [
        other if note.cut_by else replace(note, split=other.split)
        for note, other in zip(notes, assigned, strict=True)
    ]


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
