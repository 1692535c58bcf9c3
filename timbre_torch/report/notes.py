"""A recording's notes as lines of text, as records for JSON, and as files for other programs."""

from collections.abc import Sequence

from timbre_torch.formats.midi import midi_file, nearest_keys
from timbre_torch.formats.note_names import pitch_name
from timbre_torch.formats.note_table import label_track
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_DECIMALS = {"start": 3, "end": 3, "midi": 3, "level_db": 1, "confidence": 3}


def name_pitches(notes: Sequence[NoteEvent]) -> list[tuple[str, int]]:
    """Each note's name in the recording's own tuning, and its cents from that name at 440 Hz."""
    pairs = zip(notes, nearest_keys(notes), strict=True)
    return [(pitch_name(key), round(100 * (note.midi - key))) for note, key in pairs]


def note_lines(notes: Sequence[NoteEvent]) -> list[str]:
    """A line for each note, in columns."""
    return [
        f"{note.start:7.2f} to {note.end:7.2f} s  {pitch:8} {note.level_db:5.0f} dB"
        f"  confidence {note.confidence:.2f}"
        for note, pitch in _with_pitches(notes)
    ]


def note_record(note: NoteEvent) -> dict[str, float]:
    """Its fields, rounded."""
    return {name: round(value, _DECIMALS[name]) for name, value in note._asdict().items()}


def notes_file(notes: Sequence[NoteEvent], suffix: str) -> bytes | str:
    """The content of a ".csv" table, of ".txt" labels for Audacity, or else of a MIDI file."""
    named = _with_pitches(notes)
    if suffix == ".csv":
        rows = [[*map(str, note_record(note).values()), name] for note, name in named]
        return "".join(",".join(row) + "\n" for row in [[*_DECIMALS, "name"], *rows])
    if suffix == ".txt":
        return label_track((round(note.start, 3), round(note.end, 3), name) for note, name in named)
    return midi_file(notes)


def _with_pitches(notes: Sequence[NoteEvent]) -> list[tuple[NoteEvent, str]]:
    """Each note with its pitch as text, such as "A4 +12"."""
    pairs = zip(notes, name_pitches(notes), strict=True)
    return [(note, f"{name} {cents:+d}") for note, (name, cents) in pairs]
