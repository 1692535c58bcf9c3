"""Writing notes as a Standard MIDI File."""

import cmath
import io
import math
from collections.abc import Sequence

import mido

from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_TICKS_PER_BEAT, _TEMPO = 500, 500_000  # 120 beats a minute, so that a tick is a millisecond
_BEND_PER_SEMITONE = 4096  # at the usual range of two semitones


def estimate_tuning(notes: Sequence[NoteEvent]) -> float:
    """How far the notes lie from A4 = 440 Hz on the whole, from -0.5 to 0.5 semitones."""
    phasor = sum((n.end - n.start) * n.confidence * cmath.exp(2j * math.pi * n.midi) for n in notes)
    return cmath.phase(phasor) / (2 * math.pi)


def nearest_keys(notes: Sequence[NoteEvent]) -> list[int]:
    """Each note's nearest key in the notes' own tuning, which keeps the intervals right."""
    tuning = estimate_tuning(notes)
    return [round(note.midi - tuning) for note in notes]


def midi_file(notes: Sequence[NoteEvent]) -> bytes:
    """A file of type 0. One pitch bend gives the tuning, and the loudest note has velocity 110."""
    bend = round(estimate_tuning(notes) * _BEND_PER_SEMITONE)
    track = [mido.MetaMessage("set_tempo", tempo=_TEMPO), mido.Message("pitchwheel", pitch=bend)]
    loudest_db, now = max((note.level_db for note in notes), default=0), 0
    for note, key in zip(notes, nearest_keys(notes), strict=True):
        start, end = round(1000 * note.start), round(1000 * note.end)
        # Synthesisers take amplitude as the square of velocity.
        velocity = max(1, round(110 * 10 ** ((note.level_db - loudest_db) / 40)))
        track.append(mido.Message("note_on", note=key, velocity=velocity, time=start - now))
        track.append(mido.Message("note_off", note=key, time=end - start))
        now = end
    content = io.BytesIO()
    song = mido.MidiFile(type=0, ticks_per_beat=_TICKS_PER_BEAT, tracks=[mido.MidiTrack(track)])
    song.save(file=content)
    return content.getvalue()
