"""Cutting each file that holds several notes into those notes."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from timbre_torch import weights
from timbre_torch.data.analysis import analyse_notes
from timbre_torch.data.batching import group_by
from timbre_torch.data.cache import FeatureCache, Features, decode_text, encode_text
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.finding.collection import holds_single_notes
from timbre_torch.data.finding.names import parse_filename
from timbre_torch.data.note_clip import NoteClip, SkippedNote
from timbre_torch.formats.note_table import read_note_table
from timbre_torch.pipelines.transcription.cuts import cut_recording

__all__: list[str] = []

_TABLE_SUFFIX = ".notes.csv"
_FAULTS = ("", "too short", "too doubtful")  # the cache holds a cut's fault as its index here


@dataclass(frozen=True)
class CutSearch:
    """An extractor that runs the note finder on whole files, so that its cuts are cached.

    "notes" is (cuts, 4): start, end, MIDI pitch and fault. A file of one note has no cuts.
    """

    finder_version: int = weights.VERSION
    rules_version: int = 1  # raise it with any change to what is cut, or where
    finds_onsets = True

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features]:
        entries = []
        for row, length, hz in zip(waveform, lengths.tolist(), hint_hz.tolist(), strict=True):
            cuts, warning = cut_recording(row[:length], sample_rate, is_named=math.isfinite(hz))
            rows = [(note.start, note.end, note.midi, _FAULTS.index(fault)) for note, fault in cuts]
            table = torch.tensor(rows, dtype=torch.float64).view(-1, 4)
            entries.append({"notes": table, "warning": encode_text(warning)})
        return entries


@dataclass
class CutNotes:
    """A collection's notes after cutting, and what was set aside."""

    notes: list[NoteClip] = field(default_factory=list)
    skipped: list[SkippedNote] = field(default_factory=list)
    """Files that gave no notes."""
    left_out: list[SkippedNote] = field(default_factory=list)
    """Detected notes that are too short or too doubtful."""
    warnings: list[str] = field(default_factory=list)
    """About files that are treated as one note, but may not contain one."""

    def add_from_table(self, file: NoteClip, table: Path) -> None:
        """Add the notes of `file` that its `table` lists."""
        events = read_note_table(table)
        if not events:
            self.skipped.append(SkippedNote(file, f"{table} lists no notes"))
        # The pitch in the name of a phrase is at best that of one of its notes.
        named_midi = file.midi if len(events) == 1 else None
        for event in events:
            note = replace(file, start=event.start, end=event.end, cut_by="table")
            midi = named_midi if math.isnan(event.midi) else round(event.midi)
            self.notes.append(replace(note, midi=midi))

    def add_from_finder(self, file: NoteClip, entry: Features) -> None:
        """Add the notes of `file` that are in its `entry` from `CutSearch`."""
        cuts, warning = entry["notes"].tolist(), decode_text(entry["warning"])
        if not cuts:
            self.notes.append(file)
            if warning and file.midi is None:
                self.warnings.append(f"{file.path} {warning}")
            return
        if warning:
            table = file.path.stem + _TABLE_SUFFIX
            advice = f"To use it, list its notes in {table} or set data.cut=false"
            self.skipped.append(SkippedNote(file, f"{file.path} {warning}. {advice}"))
            return
        for start, end, midi, fault in cuts:
            note = replace(file, start=start, end=end, cut_by="finder")
            note = replace(note, midi=round(midi), midi_is_measured=True)
            if fault:
                self.left_out.append(SkippedNote(note, _FAULTS[int(fault)]))
            else:
                self.notes.append(note)
        if all(fault for *_, fault in cuts):
            reason = f"{file.path} holds several notes, but all are too short or too doubtful"
            self.skipped.append(SkippedNote(file, reason))


def cut_recordings(
    notes: Sequence[NoteClip], source: DataSource, cache: FeatureCache, device: torch.device
) -> CutNotes:
    """Cut where a manifest says, else where a file's table does, else where notes are found."""
    precut = {name for name, root in source.collections().items() if holds_single_notes(root)}
    files = [note for note in notes if note.is_whole_file and note.collection not in precut]
    tables = {note: _find_table(note.path) for note in files if source.note_tables}
    unlisted = [note for note in files if not (tables.get(note) or note.midi_is_listed)]
    # A file that cannot be read stays as it is, and is reported when it is analysed.
    found, _ = analyse_notes(
        unlisted, CutSearch(), cache, device, label="finding notes", unit="file"
    )
    entries = {item.note: item.features() for item in found}

    result = CutNotes()
    for note in notes:
        if table := tables.get(note):
            result.add_from_table(note, table)
        elif note in entries:
            result.add_from_finder(note, entries[note])
        else:
            result.notes.append(note)
    return result


def ignore_cuts(notes: Sequence[NoteClip]) -> list[NoteClip]:
    """`notes` with a manifest's times ignored: one note for each file and instrument."""
    rows = group_by(notes, lambda x: (x.collection, x.path, x.instrument) if x.cut_by else x)
    return [_merge_rows(own) if own[0].cut_by else own[0] for own in rows.values()]


def _merge_rows(rows: list[NoteClip]) -> NoteClip:
    """The file of a manifest's `rows`, with what they agree on and else what its name says."""
    midi, dynamic = parse_filename(rows[0].path.name)
    if len({row.midi for row in rows}) == 1 and rows[0].midi is not None:
        midi = rows[0].midi
    if len({row.dynamic for row in rows}) == 1:
        dynamic = rows[0].dynamic
    return replace(rows[0], midi=midi, dynamic=dynamic, start=None, end=None, cut_by=None)


def _find_table(path: Path) -> Path | None:
    tables = (path.parent / f"{name}{_TABLE_SUFFIX}" for name in (path.stem, path.name))
    return next(filter(os.path.isfile, tables), None)  # Path's raises for a name that is too long
