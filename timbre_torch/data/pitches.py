"""Measured pitches: for notes that name none, and against names that are octaves off."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from timbre_torch.data.analysis import analyse
from timbre_torch.data.cache import FeatureCache, Features
from timbre_torch.data.note import Note
from timbre_torch.features import note_pitch
from timbre_torch.features.pitch import hz_to_midi

__all__: list[str] = []

# A few notes of each instrument are measured, and many only if one of the few is octaves off.
_FEW_NOTES, _MANY_NOTES = 3, 48
_CONVENTION_SHARE = 2 / 3
_MAX_OCTAVES = 3


@dataclass(frozen=True)
class _Pitch:
    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        pitches = note_pitch(waveform, sample_rate, lengths)
        return [{"f0_hz": f0_hz} if f0_hz.isfinite() else "has no pitch" for f0_hz in pitches]


def measure_pitches(
    notes: Sequence[Note], cache: FeatureCache, device: torch.device
) -> dict[Note, float]:
    """The fractional MIDI pitch of each note that has one, whatever its name says."""
    analysed, _ = analyse(notes, _Pitch(), cache, device, label="measuring pitches")
    return {item.note: hz_to_midi(item.f0_hz) for item in analysed if item.f0_hz}


def correct_octaves(
    notes: Sequence[Note], cache: FeatureCache, device: torch.device
) -> tuple[list[Note], list[str]]:
    """`notes` with middle C as C4, and a sentence for each instrument that calls it otherwise."""
    groups: dict[tuple[str, str, str | None], list[Note]] = defaultdict(list)
    for note in notes:
        if note.midi is not None and not note.midi_is_measured:
            # A table of notes need not follow the convention of the file names around it.
            groups[note.collection, note.instrument, note.cut_by].append(note)
    named = [own for own in groups.values() if len(own) >= _FEW_NOTES]
    few = [_sample(own, _FEW_NOTES) for own in named]
    heard = measure_pitches([note for own in few for note in own], cache, device)
    suspects = [own for own, some in zip(named, few, strict=True) if any(_octaves_off(some, heard))]

    corrected: dict[Note, Note] = {}
    remarks = []
    for own in suspects:
        many = _sample(own, _MANY_NOTES)
        errors = _octaves_off(many, measure_pitches(many, cache, device))
        octaves, count = Counter(errors).most_common(1)[0] if errors else (0, 0)
        if octaves and count >= max(_FEW_NOTES, _CONVENTION_SHARE * len(errors)):
            corrected |= {note: replace(note, midi=(note.midi or 0) + 12 * octaves) for note in own}
            remarks.append(_convention(own[0], octaves))
    return [corrected.get(note, note) for note in notes], remarks


def _sample(notes: list[Note], count: int) -> list[Note]:
    """Up to `count` notes across the range, short of its ends, where pitch is hardest to tell."""
    by_pitch = sorted(notes, key=lambda note: note.midi or 0)
    count = min(count, len(notes))
    return [by_pitch[(2 * step + 1) * len(notes) // (2 * count)] for step in range(count)]


def _octaves_off(notes: Sequence[Note], heard: dict[Note, float]) -> list[int]:
    """How many whole octaves over its name each pitched note sounds; 0 for any other error."""
    errors = []
    for note in notes:
        if note in heard and note.midi is not None:
            semitones = heard[note] - note.midi
            octaves = round(semitones / 12)
            is_whole = abs(semitones - 12 * octaves) <= 1 and abs(octaves) <= _MAX_OCTAVES
            errors.append(octaves if is_whole else 0)
    return errors


def _convention(note: Note, octaves: int) -> str:
    owner = f"{note.instrument} of {note.collection}" if note.collection else note.instrument
    distance = "an octave" if abs(octaves) == 1 else f"{abs(octaves)} octaves"
    side = "above" if octaves > 0 else "below"
    fact = f"its notes sound {distance} {side} their names"
    return f"corrected the octaves of {owner}, which calls middle C C{4 - octaves}: {fact}"
