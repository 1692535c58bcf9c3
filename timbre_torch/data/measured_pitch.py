"""Measured pitches: for notes whose names have none, and to correct names that are octaves off."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from timbre_torch.data.analysis import analyse_notes
from timbre_torch.data.batching import group_by
from timbre_torch.data.cache import FeatureCache, Features
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features import note_pitch
from timbre_torch.features.pitch import hz_to_midi

__all__: list[str] = []

# A few notes of each instrument are measured, and many only if one of the few is octaves off.
_FEW_NOTES, _MANY_NOTES = 3, 48
_MIN_AGREEMENT = 2 / 3  # of the measured notes must be off by the same octaves
_MAX_OCTAVES = 3


@dataclass(frozen=True)
class _Pitch:
    """An extractor of each note's f0."""

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        pitches = note_pitch(waveform, sample_rate, lengths)
        return [{"f0_hz": f0_hz} if f0_hz.isfinite() else "has no pitch" for f0_hz in pitches]


def measure_pitches(
    notes: Sequence[NoteClip], cache: FeatureCache, device: torch.device
) -> dict[NoteClip, float]:
    """The fractional MIDI pitch of each note that has one, whatever its name says."""
    analysed, _ = analyse_notes(notes, _Pitch(), cache, device, label="measuring pitches")
    return {item.note: hz_to_midi(item.f0_hz) for item in analysed if item.f0_hz}


def correct_octaves(
    notes: Sequence[NoteClip], cache: FeatureCache, device: torch.device
) -> tuple[list[NoteClip], list[str]]:
    """`notes` with middle C as C4, and a sentence for each instrument that calls it otherwise."""
    with_names = [note for note in notes if note.midi is not None and not note.midi_is_measured]
    # A table of notes need not follow the convention of the file names around it.
    groups = group_by(with_names, lambda note: (note.collection, note.instrument, note.cut_by))
    named = [own for own in groups.values() if len(own) >= _FEW_NOTES]
    probes = [_sample_range(own, _FEW_NOTES) for own in named]
    measured = measure_pitches([note for probe in probes for note in probe], cache, device)

    corrected: dict[NoteClip, NoteClip] = {}
    remarks = []
    for own, probe in zip(named, probes, strict=True):
        if not any(_octave_errors(probe, measured)):
            continue
        many = _sample_range(own, _MANY_NOTES)
        errors = _octave_errors(many, measure_pitches(many, cache, device))
        octaves, count = Counter(errors).most_common(1)[0] if errors else (0, 0)
        if octaves and count >= max(_FEW_NOTES, _MIN_AGREEMENT * len(errors)):
            corrected |= {note: replace(note, midi=(note.midi or 0) + 12 * octaves) for note in own}
            remarks.append(_describe_correction(own[0], octaves))
    return [corrected.get(note, note) for note in notes], remarks


def _sample_range(notes: list[NoteClip], count: int) -> list[NoteClip]:
    """Up to `count` notes across the range, short of its ends, where pitch is hardest to tell."""
    by_pitch = sorted(notes, key=lambda note: note.midi or 0)
    count = min(count, len(notes))
    return [by_pitch[(2 * step + 1) * len(notes) // (2 * count)] for step in range(count)]


def _octave_errors(notes: Sequence[NoteClip], measured: dict[NoteClip, float]) -> list[int]:
    """How many whole octaves over its name each pitched note sounds; 0 for any other error."""
    errors = []
    for note in notes:
        if note in measured and note.midi is not None:
            semitones = measured[note] - note.midi
            octaves = round(semitones / 12)
            is_whole = abs(semitones - 12 * octaves) <= 1 and abs(octaves) <= _MAX_OCTAVES
            errors.append(octaves if is_whole else 0)
    return errors


def _describe_correction(note: NoteClip, octaves: int) -> str:
    owner = f"{note.instrument} of {note.collection}" if note.collection else note.instrument
    distance = "an octave" if abs(octaves) == 1 else f"{abs(octaves)} octaves"
    side = "above" if octaves > 0 else "below"
    fact = f"its notes sound {distance} {side} their names"
    return f"corrected the octaves of {owner}, which calls middle C C{4 - octaves}: {fact}"
