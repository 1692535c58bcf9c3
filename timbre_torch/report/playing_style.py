"""A performance's notes in a musician's words."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from timbre_torch.data.names import pitch_name
from timbre_torch.formats.midi import keys_of
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines import PlayedNote

__all__: list[str] = []

_INTERVALS = (
    *("unison", "semitone", "tone", "minor third", "major third", "fourth", "tritone", "fifth"),
    *("minor sixth", "major sixth", "minor seventh", "major seventh", "octave"),
)
_IN_TUNE_CENTS = 5
_BENDS = ("scoop", "portamento", "slide", "bend", "fall")
_MEASURES = {
    "vibrato": ("rate_hz", "depth_cents"),
    "trill": ("rate_hz", "interval_cents"),
    "tremolo": ("rate_hz", "interval_cents", "depth_db"),
}


def pitches(notes: Sequence[PlayedNote]) -> list[tuple[str, int]]:
    """Each note's name in the recording's own tuning, and its cents from that name at 440 Hz."""
    # A slide has no one pitch, so it has little say in the tuning.
    found = [NoteEvent(x.start, x.end, x.midi, 0, 0.01 if x.slide_cents else 1) for x in notes]
    pairs = zip(notes, keys_of(found), strict=True)
    return [(pitch_name(key), round(100 * (note.midi - key))) for note, key in pairs]


def words(note: PlayedNote) -> list[str]:
    """What happens in a note, in order of time, with the figures."""
    found = []
    if note.portamento_cents:
        found.append(f"slide {_move(note.portamento_cents)} from the note before")
    if note.scoop_cents:
        found.append(f"scoop from {note.scoop_cents:.0f} cents below")
    if note.slide_cents:
        found.append(f"slide {_move(note.slide_cents)}")
    if note.bend_cents:
        found.append(f"bend {_move(note.bend_cents)} and back")
    if note.ornament != "steady":
        found.append(_ornament(note))
    if note.change_db:
        found.append(f"{note.dynamics} of {note.change_db:.0f} dB")
    if note.fall_cents:
        found.append(f"fall of {note.fall_cents:.0f} cents")
    return found or ["steady"]


def lines(notes: Sequence[PlayedNote]) -> list[str]:
    """Each note's pitch and words."""
    pairs = zip(notes, pitches(notes), strict=True)
    return [f"{f'{name} {cents:+d}':8} {', '.join(words(note))}" for note, (name, cents) in pairs]


def summary(notes: Sequence[PlayedNote]) -> list[str]:
    """A few sentences on the range, the tuning, the ornaments, the bends and the dynamics."""
    if not notes:
        return ["The sound has no notes."]
    named, seconds = pitches(notes), notes[-1].end - notes[0].start
    if len(notes) == 1:
        ((name, cents),) = named
        pitch = f"sliding from {name}" if notes[0].slide_cents else f"{name}, {_tuning(cents)}"
        return [f"One note of {seconds:.1f} s: {pitch}."]
    by_pitch = [name for _, (name, _) in sorted(zip((x.midi for x in notes), named, strict=True))]
    compass = f"from {by_pitch[0]} to {by_pitch[-1]}" if by_pitch[0] != by_pitch[-1] else ""
    tuning = statistics.median(cents for _, cents in named)
    spread = _counted(round(statistics.median(abs(x - tuning) for _, x in named)), "cent")
    sentences = [
        f"{len(notes)} notes in {seconds:.1f} s, {compass or f'all {by_pitch[0]}'}.",
        f"It is {_tuning(tuning)}, and half of the notes are within {spread} of that.",
    ]
    if vibrati := [note for note in notes if note.ornament == "vibrato"]:
        rate = statistics.median(note.rate_hz or 0 for note in vibrati)
        depth = statistics.median(note.depth_cents or 0 for note in vibrati)
        counted = f"{len(vibrati)} notes, typically" if len(vibrati) > 1 else "1 note, at"
        sentences.append(f"Vibrato on {counted} {rate:.1f} Hz and {depth:.0f} cents each way.")
    counts = Counter(note.ornament for note in notes if note.ornament in ("trill", "tremolo"))
    bends = (bend for bend in _BENDS for note in notes if getattr(note, f"{bend}_cents"))
    counts.update("slide" if bend == "portamento" else bend for bend in bends)
    counts.update(note.dynamics for note in notes if note.change_db)
    if counts:
        listed = ", ".join(_counted(count, noun) for noun, count in counts.items())
        sentences.append(f"{'Also' if vibrati else 'It has'} {listed}.")
    return sentences if vibrati or counts else [*sentences, "All the notes are steady."]


def records(notes: Sequence[PlayedNote]) -> list[dict[str, Any]]:
    """The notes for JSON, with each ornament's measures under its name."""
    result = []
    for note, (name, cents) in zip(notes, pitches(notes), strict=True):
        fields = {k: round(v, 3) if isinstance(v, float) else v for k, v in note._asdict().items()}
        record = {key: fields[key] for key in ("start", "end", "midi")}
        record |= {"name": name, "cents": cents, "words": words(note), "ornament": note.ornament}
        for kind, measures in _MEASURES.items():
            record[kind] = {key: fields[key] for key in measures} if kind == note.ornament else None
        record |= {f"{bend}_cents": fields[f"{bend}_cents"] for bend in _BENDS}
        result.append(record | {key: fields[key] for key in ("dynamics", "change_db")})
    return result


def _ornament(note: PlayedNote) -> str:
    rate = f"at {note.rate_hz:.1f} Hz"
    if note.interval_cents:
        return f"{note.ornament} of {_interval(note.interval_cents)} {rate}"
    if note.depth_cents:
        return f"vibrato {rate} and {note.depth_cents:.0f} cents each way"
    return f"tremolo {rate}" + (f" and {note.depth_db:.1f} dB each way" if note.depth_db else "")


def _interval(cents: float) -> str:
    semitones = max(1, round(abs(cents) / 100))
    if semitones >= len(_INTERVALS):
        return f"{semitones} semitones"
    return f"{'an' if semitones == 12 else 'a'} {_INTERVALS[semitones]}"


def _move(cents: float) -> str:
    return f"{'up' if cents > 0 else 'down'} {_interval(cents)}"


def _tuning(cents: float) -> str:
    if abs(cents) <= _IN_TUNE_CENTS:
        return "in tune with A4 = 440 Hz"
    return f"{abs(cents):.0f} cents {'sharp' if cents > 0 else 'flat'} of A4 = 440 Hz"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
