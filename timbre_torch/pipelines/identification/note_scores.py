"""Cutting recordings into notes, and scoring each note by a classifier."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.profile import cut_openings, measure_profile
from timbre_torch.models import NoteRecognizer
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription.cuts import (
    HOP_SECONDS,
    NoteCut,
    cut_transcription,
    is_one_steady_sound,
    levels_db,
)
from timbre_torch.pipelines.transcription.note_finder import WARNINGS, Transcription, transcribe

__all__: list[str] = []

_MAX_NOTE_SECONDS = 6.0  # more than any classifier of notes uses
_NOTES_AT_ONCE = 64
_SOUNDING_DB, _LATE_SECONDS, _LEAD_SECONDS = 45, 1.0, 0.1
_SPEECH_SECONDS = 0.7  # the width of a Gaussian window
_FULL_SECONDS, _DOUBTFUL_WEIGHT = 1.0, 0.3


class Classifier(Protocol):
    """What identification needs of a model. A `NoteRecognizer` also says what is no instrument."""

    instruments: Sequence[str]

    def classify(self, waveform: Tensor, sample_rate: int, lengths: Tensor) -> Tensor:
        """Log probabilities (batch, instruments)."""


class NoteScores(NamedTuple):
    """The notes of one recording: tensors (notes, ...) on the CPU."""

    start: Tensor
    end: Tensor
    weight: Tensor
    """From 0 to 1: a short or doubtful note counts for less."""
    log_probabilities: Tensor
    none_probability: Tensor
    other_probability: Tensor
    """That it is of an instrument which the model lacks."""
    has_chords: bool = False

    def select(self, rows: Tensor) -> "NoteScores":
        """Those notes."""
        return NoteScores._make(own[rows] if isinstance(own, Tensor) else own for own in self)


def score_notes(
    model: Classifier, sounds: Sequence[Tensor], sample_rate: int, *, cut: bool
) -> list[NoteScores]:
    """The notes of each sound (samples,). A single note stays whole, as all do unless `cut`."""
    scores, spans = {}, {}
    for row, sound in enumerate(sounds):
        level_db, found = levels_db(sound.cpu(), sample_rate), Transcription([], None)
        if cut and not is_one_steady_sound(sound.cpu(), sample_rate, level_db):
            (found,) = transcribe(sound, sample_rate)
        cuts = cut_transcription(found, level_db, is_named=False)
        if cuts := [each for each in cuts if each.note.end > each.note.start]:
            scores[row] = _score_performance(model, sound, sample_rate, cuts, found)
        else:
            spans[row] = _note_span(found.notes, level_db)
    if spans:
        scores |= _score_single_notes(model, sounds, sample_rate, spans)
    return [scores[row] for row in range(len(sounds))]


def supports_rejection(model: Classifier) -> bool:
    """Whether the model may say "unknown", or a family."""
    return getattr(model, "supports_rejection", False)


def _note_span(found: Sequence[NoteEvent], level_db: np.ndarray) -> tuple[float, float]:
    """The seconds between which a single note sounds, without a click that came long before."""
    frames = np.flatnonzero(level_db > level_db.max() - _SOUNDING_DB)
    start, end = frames[0] * HOP_SECONDS, (frames[-1] + 1) * HOP_SECONDS
    if found and found[0].start > start + _LATE_SECONDS:
        start = found[0].start - _LEAD_SECONDS
    return round(float(start), 2), round(float(end), 2)


def _score_single_notes(
    model: Classifier,
    sounds: Sequence[Tensor],
    sample_rate: int,
    spans: dict[int, tuple[float, float]],
) -> dict[int, NoteScores]:
    notes = []
    for row, (start, _) in spans.items():
        # Other models take a single note from the start of its file.
        is_late = supports_rejection(model) and start > _LATE_SECONDS
        skipped = start - _LEAD_SECONDS if is_late else 0
        notes.append(sounds[row][round(skipped * sample_rate) :])
    scores, none, other = _score_batch(model, notes, sample_rate)
    if supports_rejection(model):
        none = none.where(torch.tensor([bool(note.max() > note.min()) for note in notes]), 1)
    start, end = torch.tensor([*spans.values()], dtype=torch.float64).T
    every = NoteScores(start, end, torch.ones_like(end), scores, none, other)
    return {row: every.select(torch.tensor([number])) for number, row in enumerate(spans)}


def _score_performance(
    model: Classifier, sound: Tensor, sample_rate: int, cuts: list[NoteCut], found: Transcription
) -> NoteScores:
    start, end = torch.tensor([(note.start, note.end) for note, _ in cuts], dtype=torch.float64).T
    trust = torch.tensor([_DOUBTFUL_WEIGHT if cut.fault else 1.0 for cut in cuts])
    weight = trust * ((end - start) / _FULL_SECONDS).clamp_max(1).sqrt()
    most = round(_MAX_NOTE_SECONDS * sample_rate)
    notes = [
        sound[round(note.start * sample_rate) : round(note.end * sample_rate)][:most]
        for note, _ in cuts
    ]
    # The note finder has the context of the notes around, so its pitch is the better one.
    f0_hz = sound.new_tensor([midi_to_hz(cut.note.midi) for cut in cuts])
    order = (end - start).argsort()  # which spares padding
    parts = [
        _score_batch(model, [notes[row] for row in rows.tolist()], sample_rate, f0_hz[rows])
        for rows in order.split(_NOTES_AT_ONCE)
    ]
    scores, none, other = (torch.cat(each)[order.argsort()] for each in zip(*parts, strict=True))
    if isinstance(model, NoteRecognizer):
        none = none.maximum(_speech_around((start + end) / 2, found))
    return NoteScores(start, end, weight, scores, none, other, found.warning == WARNINGS["chords"])


def _speech_around(seconds: Tensor, found: Transcription) -> Tensor:
    """The probability of speech near each time, or 0 if it is unlikely.

    One syllable may sound sung, but the note finder has the context of those around it.
    """
    start, end = torch.tensor([note[:2] for note in found.notes]).T
    parts = []
    for some in seconds.float().split(1024):  # an hour has too many notes for one matrix
        away = (some[:, None] - (start + end) / 2) / _SPEECH_SECONDS
        weights = ((end - start).clamp_min(1e-3).log() - away.square() / 2).softmax(1)
        parts.append(weights @ torch.tensor(found.speech))
    speech = torch.cat(parts)
    return speech.where(speech > 0.5, 0)


def _score_batch(
    model: Classifier, notes: Sequence[Tensor], sample_rate: int, f0_hz: Tensor | None = None
) -> list[Tensor]:
    """Each note's log probabilities, and its probabilities of no instrument and of another."""
    if not isinstance(model, NoteRecognizer):
        notes = [_trim_note(note, sample_rate) for note in notes]
    batch = pad_sequence([*notes], batch_first=True)
    lengths = torch.tensor([len(note) for note in notes], device=batch.device)
    if isinstance(model, NoteRecognizer):
        profiles = measure_profile(*cut_openings(batch, sample_rate, lengths), f0_hz)
        return [values.float().cpu() for values in model._open_set_scores(profiles)]
    never = torch.zeros(len(notes))
    return [model.classify(batch, sample_rate, lengths).float().cpu(), never, never]


def _trim_note(note: Tensor, sample_rate: int) -> Tensor:
    """As the notes of training are."""
    trimmed = audio.trim_silence(note, sample_rate)
    return trimmed - trimmed.mean() if len(trimmed) else note
