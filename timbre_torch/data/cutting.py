"""Replacing each file that holds several notes by those notes."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from timbre_torch.data.analysis import analyse
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.cuts import Cuts, CutSearch
from timbre_torch.data.names import parse_name
from timbre_torch.data.note import Note, Skipped
from timbre_torch.data.source import Source, holds_single_notes
from timbre_torch.formats.note_table import read_note_table

__all__: list[str] = []

_TABLE_SUFFIX = ".notes.csv"


@dataclass
class Cutting:
    """What cutting has made of a collection's files."""

    notes: list[Note] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    """Files that have no notes to give."""
    left_out: list[Skipped] = field(default_factory=list)
    """Found notes that are too short or too doubtful."""
    doubts: list[str] = field(default_factory=list)
    """About files that are taken as one note, and may be none."""


def cut_recordings(
    notes: Sequence[Note], source: Source, cache: FeatureCache, device: torch.device
) -> Cutting:
    """Cut where a manifest says, else where a file's table does, else where notes are found."""
    vouched = {name for name, root in source.collections().items() if holds_single_notes(root)}
    files = [note for note in notes if note.is_whole_file and note.collection not in vouched]
    tables = {note: _table_beside(note.path) for note in files if source.note_tables}
    unlisted = [note for note in files if not (tables.get(note) or note.midi_is_listed)]
    # A file that cannot be read stays as it is, and is named when it is analysed.
    searched, _ = analyse(unlisted, CutSearch(), cache, device, label="finding notes", unit="file")
    found = {item.note: Cuts.from_features(item.features()) for item in searched}

    cutting = Cutting()
    for note in notes:
        if table := tables.get(note):
            _add_listed(cutting, note, table)
        elif note in found:
            _add_found(cutting, note, found[note])
        else:
            cutting.notes.append(note)
    return cutting


def whole_files(notes: Sequence[Note]) -> list[Note]:
    """`notes` with a manifest's times ignored: one note for each file and instrument."""
    rows: dict[Note | tuple[str, Path, str], list[Note]] = defaultdict(list)
    for note in notes:
        rows[(note.collection, note.path, note.instrument) if note.cut_by else note].append(note)
    return [_joined(own) if own[0].cut_by else own[0] for own in rows.values()]


def _joined(rows: list[Note]) -> Note:
    """The file of a manifest's `rows`, with what they agree on and else what its name says."""
    midi, dynamic = parse_name(rows[0].path.name)
    if len({row.midi for row in rows}) == 1 and rows[0].midi is not None:
        midi = rows[0].midi
    if len({row.dynamic for row in rows}) == 1:
        dynamic = rows[0].dynamic
    return replace(rows[0], midi=midi, dynamic=dynamic, start=None, end=None, cut_by=None)


def _table_beside(path: Path) -> Path | None:
    tables = (path.parent / f"{name}{_TABLE_SUFFIX}" for name in (path.stem, path.name))
    return next(filter(os.path.isfile, tables), None)  # Path's raises for a name that is too long


def _add_listed(cutting: Cutting, file: Note, table: Path) -> None:
    rows = read_note_table(table)
    if not rows:
        cutting.skipped.append(Skipped(file, f"{table} lists no notes"))
    # The pitch in the name of a phrase is at best that of one of its notes.
    named = file.midi if len(rows) == 1 else None
    for start, end, midi in rows:
        pitch = named if midi is None else round(midi)
        cutting.notes.append(replace(file, start=start, end=end, midi=pitch, cut_by="table"))


def _add_found(cutting: Cutting, file: Note, cuts: Cuts) -> None:
    if not cuts.notes:
        cutting.notes.append(file)
        if cuts.warning and file.midi is None:
            cutting.doubts.append(f"{file.path} {cuts.warning}")
        return
    if cuts.warning:
        advice = (
            f"To use it, list its notes in {file.path.stem}{_TABLE_SUFFIX} or set data.cut=false"
        )
        cutting.skipped.append(Skipped(file, f"{file.path} {cuts.warning}. {advice}"))
        return
    for cut in cuts.notes:
        note = replace(file, start=cut.start, end=cut.end, cut_by="finder")
        note = replace(note, midi=round(cut.midi), midi_is_measured=True)
        if cut.fault:
            cutting.left_out.append(Skipped(note, cut.fault))
        else:
            cutting.notes.append(note)
    if all(cut.fault for cut in cuts.notes):
        reason = f"{file.path} holds several notes, but all are too short or too doubtful"
        cutting.skipped.append(Skipped(file, reason))
