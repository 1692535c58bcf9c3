"""The steps from a run's collections to notes that a task can use: find, cut, split, analyse."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import torch

from timbre_torch.data import splits
from timbre_torch.data.analysis import AnalysedNote, Extractor, analyse_notes
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.cutting import CutNotes, cut_recordings, ignore_cuts
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.finding.collection import select_instruments
from timbre_torch.data.measured_pitch import correct_octaves, measure_pitches
from timbre_torch.data.messages import describe_cuts, describe_instruments, join_names, plural
from timbre_torch.data.note_clip import NoteClip, SkippedNote
from timbre_torch.data.stored_splits import StoredNote, restore_splits
from timbre_torch.errors import InputError, require
from timbre_torch.features.pitch import hz_to_midi
from timbre_torch.formats.note_names import pitch_name
from timbre_torch.progress import warn

__all__: list[str] = []


@dataclass
class Corpus:
    """The notes that a run can use, and those that it cannot."""

    notes: list[AnalysedNote]
    skipped: list[SkippedNote]
    unknown: list[NoteClip] = field(default_factory=list)
    """Notes of instruments that the model does not know."""
    left_out: list[SkippedNote] = field(default_factory=list)
    """Notes that were found in recordings, but are too short or too doubtful."""
    possible_non_notes: list[str] = field(default_factory=list)
    """About files that are treated as one note, but may not contain one."""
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

    def misnamed(self) -> list[tuple[NoteClip, str]]:
        """The notes that sound over a semitone from their named pitch, and what they sound as."""
        result = []
        for item in self.notes:
            named = None if item.note.midi_is_measured else item.note.midi
            if named is not None and item.f0_hz is not None:
                measured = hz_to_midi(item.f0_hz)
                if abs(error := measured - named) > 1:
                    sound = f"{pitch_name(round(measured))} ({error:+.1f} semitones)"
                    result.append((item.note, sound))
        return result

    def skipped_files(self) -> list[SkippedNote]:
        """Those of `skipped` that are not cut from a recording."""
        return [item for item in self.skipped if not item.note.cut_by]

    def skipped_cuts(self) -> list[SkippedNote]:
        """Those of `skipped` that are cut from a recording."""
        return [item for item in self.skipped if item.note.cut_by]

    def warn(self) -> None:
        """Report on stderr what the user should check."""
        for noun, skipped in (("file", self.skipped_files()), ("cut note", self.skipped_cuts())):
            if skipped:
                reasons = dict.fromkeys(item.reason for item in skipped)
                warn(f"skipped {plural(len(skipped), noun)}", list(reasons))
        if count := len(self.possible_non_notes):
            treated = f"{'it' if count == 1 else 'each'} was treated as one"
            heading = f"{plural(count, 'file')} may not contain a note; {treated}"
            warn(heading, self.possible_non_notes)
        if lines := [f"{note.title} sounds as {measured}" for note, measured in self.misnamed()]:
            notes = plural(len(lines), "note")
            warn(f"the named pitch is wrong for {notes}; the measured pitch is used", lines)
        if self.unknown:
            notes, names = plural(len(self.unknown), "note"), _instrument_names(self.unknown)
            warn(f"left out {notes} of instruments that the model does not know: {names}")


def prepare_corpus(
    source: DataSource,
    extractor: Extractor,
    device: torch.device,
    *,
    split: str = "all",
    known: Collection[str] | None = None,
    training_extractor: Extractor | None = None,
    cut_extractor: Extractor | None = None,
    stored: Sequence[StoredNote] = (),
    tell: Callable[[str], None] = lambda line: None,
) -> Corpus:
    """Find, cut, split and analyse the notes of one `split`, of the `known` instruments if given.

    Args:
        training_extractor: For notes outside the test split, if `extractor` gives them too little.
        cut_extractor: For notes that are cut from recordings, in place of either.
        stored: The cuts and splits that a run had for these notes, which are then kept.
        tell: Gets a line about each step.
    """
    where, cache = source.describe(), FeatureCache(source.cache_dir)
    files = _find_files(source, known)
    noun = "gesture" if source.classifies == "gestures" else "instrument"
    tell(describe_instruments(files, noun))

    cut = cut_recordings(files, source, cache, device) if source.cut else CutNotes(files)
    corpus = Corpus([], cut.skipped, left_out=cut.left_out, possible_non_notes=cut.warnings)
    notes, corpus.remarks = cut.notes, describe_cuts(cut.notes, cut.left_out)
    _require_usable(notes, corpus, where)
    if source.correct_octaves and source.root is not None:
        notes, remarks = correct_octaves(notes, cache, device)
        corpus.remarks += remarks

    if source.has_groups:
        notes = splits.assign_groups(notes)
        notes, remarks = splits.split_by_group(notes, source.test_fraction, source.seed)
        is_split_unused = stored or (split == "all" and known)
        corpus.remarks += [] if is_split_unused else remarks
    assigned = []
    for _, collection in itertools.groupby(notes, lambda note: note.collection):
        assigned += _split_collection([*collection], source, cache, device)
    corpus.remarks += splits.describe_divided_recordings(notes, assigned)
    notes = _restore_splits(files, assigned, stored, corpus) if stored else assigned
    for remark in corpus.remarks:
        tell(remark)

    in_splits = [note for note in notes if note.split]
    needs_held_out = training_extractor or split != "all"
    leaks = splits.find_leaks(in_splits, cache.digest) if needs_held_out else {}
    corpus.skipped += [SkippedNote(x, why) for x, why in leaks.items() if split in ("all", x.split)]
    notes = [note for note in notes if split in ("all", note.split) and note not in leaks]
    require(notes, f"{where} has no {split} notes. data.split=all scores every note")
    if known is not None:
        notes = _match_spelling(notes, known)
        corpus.unknown = [note for note in notes if note.instrument not in known]
        notes = [note for note in notes if note.instrument in known]
        found = _instrument_names(corpus.unknown)
        problem = f"the model knows none of the instruments in {where} ({found})"
        require(notes, f"{problem}. It knows {', '.join(known)}")

    by_extractor: dict[Extractor, list[NoteClip]] = defaultdict(list)
    for note in notes:
        if source.skips_format(note.path):
            reason = f"{note.path} is in a format that data.libraries=false does not read"
            corpus.skipped.append(SkippedNote(note, reason))
        elif cut_extractor and note.cut_by:
            by_extractor[cut_extractor].append(note)
        elif training_extractor and note.split != "test":
            by_extractor[training_extractor].append(note)
        else:
            by_extractor[extractor].append(note)
    for each, own in by_extractor.items():
        analysed, skipped = analyse_notes(own, each, cache, device)
        corpus.notes += analysed
        corpus.skipped += skipped
    _require_usable(corpus.notes, corpus, where)
    return corpus


def _find_files(source: DataSource, known: Collection[str] | None) -> list[NoteClip]:
    """The notes of the chosen instruments as the collections list them, before any cutting."""
    notes = source.list_notes(known)
    if source.instruments is not None:
        notes = select_instruments(notes, source.instruments, known or ())
        require(notes, f"{source.describe()} has no notes of {', '.join(source.instruments)}")
    return notes if source.cut else ignore_cuts(notes)


def _split_collection(
    notes: list[NoteClip], source: DataSource, cache: FeatureCache, device: torch.device
) -> list[NoteClip]:
    """Split one collection by the named pitch, or by the measured one where there is no name."""
    unnamed = [note for note in notes if note.midi is None and not source.skips_format(note.path)]
    # All takes of a level tone share a pitch, so unnamed gestures are split one by one.
    measured = measure_pitches([] if source.has_groups else unnamed, cache, device)
    pitched = {x: replace(x, midi=round(measured[x]), midi_is_measured=True) for x in measured}
    assigned = splits.assign_splits(
        [pitched.get(note, note) for note in notes],
        test_fraction=source.test_fraction,
        validation_fraction=source.validation_fraction,
        seed=source.seed,
    )
    # A cut note keeps its measured pitch, as one from the finder does. A whole file stays unnamed.
    return [
        other if note.cut_by else replace(note, split=other.split)
        for note, other in zip(notes, assigned, strict=True)
    ]


def _restore_splits(
    files: list[NoteClip], notes: list[NoteClip], stored: Sequence[StoredNote], corpus: Corpus
) -> list[NoteClip]:
    """The notes as the run had them. `corpus` loses what it says about other cuts."""
    notes, recut, new = restore_splits(files, notes, stored)
    if recut:
        corpus.skipped = [item for item in corpus.skipped if item.note.name not in recut]
        corpus.left_out = [item for item in corpus.left_out if item.note.name not in recut]
        corpus.remarks = [f"kept the run's own cuts for {join_names(recut)}; new ones would differ"]
    if new:
        advice = "Only data.split=all scores them"
        corpus.remarks.append(f"files that the run did not have: {join_names(new)}. {advice}")
    return notes


def _match_spelling(notes: list[NoteClip], known: Collection[str]) -> list[NoteClip]:
    """`notes`, with instruments that are `known` in another letter case spelt as they are there."""
    spelling = {name.casefold(): name for name in known}
    names = [x.instrument for x in notes]
    names = [name if name in known else spelling.get(name.casefold(), name) for name in names]
    return [replace(note, instrument=name) for note, name in zip(notes, names, strict=True)]


def _require_usable(notes: Collection[object], corpus: Corpus, where: str) -> None:
    if not notes:
        corpus.warn()
        raise InputError(f"none of the files in {where} can be used: {corpus.skipped[0].reason}")


def _instrument_names(notes: list[NoteClip]) -> str:
    return ", ".join(sorted({note.instrument for note in notes}))
