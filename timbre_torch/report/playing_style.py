"""A performance's notes in a musician's words."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from timbre_torch.data.messages import plural
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines import Description, PlayedNote
from timbre_torch.pipelines.description.played_notes import main_ornament
from timbre_torch.report.notes import name_pitches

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
_CHANGE_FORMATS = {"pitch": "{:+.0f} cents", "loudness": "{:+.1f} sones"}

Labels = list[tuple[float, float, str]]  # the start, the end and the words of each


def report_notes(
    notes: Sequence[PlayedNote], description: Description | None
) -> tuple[list[str], Labels]:
    """A summary, and a label for each note. A lone note gains the movements of a `description`."""
    labels = []
    for note, (name, cents) in zip(notes, played_pitches(notes), strict=True):
        pitch = f"{name} {cents:+d}"
        labels.append((note.start, note.end, f"{pitch:8} {', '.join(note_words(note))}"))
    if not (description and len(notes) == 1 and notes[0].ornament in ("steady", "vibrato")):
        return summarise(notes), labels
    # Beside the note's tuning, "flat" would mislead.
    outlines = {"pitch": description.pitch_outline, "loudness": description.loudness_outline}
    moving = [curve for curve, outline in outlines.items() if outline not in ([], ["flat"])]
    summary, movements = report_movements(notes, description, moving)
    return summary, labels + movements


def report_movements(
    notes: Sequence[PlayedNote],
    description: Description,
    curves: Sequence[str] = ("pitch", "loudness"),
) -> tuple[list[str], Labels]:
    """A summary of the `curves` and the notes, and a label for each movement of the curves."""
    labels = []
    for curve in curves:
        for start, end, primitive, change in getattr(description, curve):
            size = "" if primitive == "flat" else f" ({_CHANGE_FORMATS[curve].format(change)})"
            labels.append((start, end, f"{curve} {primitive}{size}"))
    return [*map(description.sentence, curves), *summarise(notes)], labels


def json_record(
    notes: Sequence[PlayedNote], description: Description, summary: list[str]
) -> dict[str, Any]:
    """All that is known of a recording."""
    return {
        "pitch": [movement._asdict() for movement in description.pitch],
        "loudness": [movement._asdict() for movement in description.loudness],
        "summary": summary,
        "ornament": main_ornament(notes),
        "notes": _note_records(notes),
    }


def played_pitches(notes: Sequence[PlayedNote]) -> list[tuple[str, int]]:
    """Each note's name in the recording's own tuning, and its cents from that name at 440 Hz."""
    # A slide has no one pitch, so it has little say in the tuning.
    return name_pitches([NoteEvent(*x[:3], confidence=0.01 if x.slide_cents else 1) for x in notes])


def note_words(note: PlayedNote) -> list[str]:
    """What happens in a note, in order of time, with the figures."""
    words = []
    if note.portamento_cents:
        words.append(f"slide {_move_words(note.portamento_cents)} from the note before")
    if note.scoop_cents:
        words.append(f"scoop from {note.scoop_cents:.0f} cents below")
    if note.slide_cents:
        words.append(f"slide {_move_words(note.slide_cents)}")
    if note.bend_cents:
        words.append(f"bend {_move_words(note.bend_cents)} and back")
    if note.ornament != "steady":
        words.append(_ornament_words(note))
    if note.change_db:
        words.append(f"{note.dynamics} of {note.change_db:.0f} dB")
    if note.fall_cents:
        words.append(f"fall of {note.fall_cents:.0f} cents")
    return words or ["steady"]


def summarise(notes: Sequence[PlayedNote]) -> list[str]:
    """A few sentences on the range, the tuning, the ornaments, the bends and the dynamics."""
    if not notes:
        return ["The sound has no notes."]
    named, seconds = played_pitches(notes), notes[-1].end - notes[0].start
    if len(notes) == 1:
        ((name, cents),) = named
        if notes[0].slide_cents:
            return [f"One note of {seconds:.1f} s: sliding from {name}."]
        return [f"One note of {seconds:.1f} s: {name}, {_tuning_words(cents)}."]
    by_pitch = sorted((note.midi, name) for note, (name, _) in zip(notes, named, strict=True))
    lowest, highest = by_pitch[0][1], by_pitch[-1][1]
    pitch_range = f"all {lowest}" if lowest == highest else f"from {lowest} to {highest}"
    tuning = statistics.median(cents for _, cents in named)
    spread = plural(round(statistics.median(abs(x - tuning) for _, x in named)), "cent")
    sentences = [
        f"{len(notes)} notes in {seconds:.1f} s, {pitch_range}.",
        f"It is {_tuning_words(tuning)}, and half of the notes are within {spread} of that.",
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
        listed = ", ".join(plural(count, noun) for noun, count in counts.items())
        sentences.append(f"{'Also' if vibrati else 'It has'} {listed}.")
    return sentences if vibrati or counts else [*sentences, "All the notes are steady."]


def _note_records(notes: Sequence[PlayedNote]) -> list[dict[str, Any]]:
    """The notes for JSON, with each ornament's measures under its name."""
    result = []
    for note, (name, cents) in zip(notes, played_pitches(notes), strict=True):
        fields = {k: round(v, 3) if isinstance(v, float) else v for k, v in note._asdict().items()}
        record = {key: fields[key] for key in ("start", "end", "midi")}
        record |= {"name": name, "cents": cents, "words": note_words(note)}
        record["ornament"] = note.ornament
        for kind, measures in _MEASURES.items():
            record[kind] = {key: fields[key] for key in measures} if kind == note.ornament else None
        record |= {f"{bend}_cents": fields[f"{bend}_cents"] for bend in _BENDS}
        result.append(record | {key: fields[key] for key in ("dynamics", "change_db")})
    return result


def _ornament_words(note: PlayedNote) -> str:
    rate = f"at {note.rate_hz:.1f} Hz"
    if note.interval_cents:
        return f"{note.ornament} of {_interval_name(note.interval_cents)} {rate}"
    if note.depth_cents:
        return f"vibrato {rate} and {note.depth_cents:.0f} cents each way"
    return f"tremolo {rate}" + (f" and {note.depth_db:.1f} dB each way" if note.depth_db else "")


def _interval_name(cents: float) -> str:
    semitones = max(1, round(abs(cents) / 100))
    if semitones >= len(_INTERVALS):
        return f"{semitones} semitones"
    return f"{'an' if semitones == 12 else 'a'} {_INTERVALS[semitones]}"


def _move_words(cents: float) -> str:
    return f"{'up' if cents > 0 else 'down'} {_interval_name(cents)}"


def _tuning_words(cents: float) -> str:
    if abs(cents) <= _IN_TUNE_CENTS:
        return "in tune with A4 = 440 Hz"
    return f"{abs(cents):.0f} cents {'sharp' if cents > 0 else 'flat'} of A4 = 440 Hz"
