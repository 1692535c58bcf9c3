"""Cutting recordings into notes, and scoring each note."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.profile import measure, opening
from timbre_torch.models.notes.cuts import find_cuts
from timbre_torch.models.notes.decoding import WARNINGS
from timbre_torch.models.recognizer.model import InstrumentRecognizer, foreign_probability

__all__: list[str] = []

_MAX_NOTE_SECONDS = 6.0  # more than any classifier of notes hears
_NOTES_AT_ONCE = 64
_FULL_SECONDS, _DOUBTFUL_WEIGHT = 1.0, 0.3


class Heard(NamedTuple):
    """The notes of one recording: tensors (notes, ...) on the CPU."""

    start: Tensor
    end: Tensor
    weight: Tensor
    """From 0 to 1: a short or doubtful note counts for less."""
    log_probabilities: Tensor
    none_probability: Tensor
    foreign_probability: Tensor
    has_chords: bool = False

    def some(self, rows: Tensor) -> "Heard":
        """Those notes."""
        tensors = {name: own for name, own in self._asdict().items() if isinstance(own, Tensor)}
        return self._replace(**{name: values[rows] for name, values in tensors.items()})


def hear(model: Any, sounds: Sequence[Tensor], sample_rate: int, *, cut: bool) -> list[Heard]:
    """The notes of each sound (samples,). A single note stays whole, as all do unless `cut`."""
    heard = {}
    for row, sound in enumerate(sounds if cut else ()):
        if (notes := _performance(model, sound, sample_rate)) is not None:
            heard[row] = notes
    if single := [row for row in range(len(sounds)) if row not in heard]:
        scores = _scores(model, [sounds[row] for row in single], sample_rate)
        for number, row in enumerate(single):
            own, none, foreign = (values[number : number + 1] for values in scores)
            end = torch.tensor([len(sounds[row]) / sample_rate], dtype=torch.float64)
            heard[row] = Heard(0 * end, end, torch.ones_like(end), own, none, foreign)
    return [heard[row] for row in range(len(sounds))]


def _performance(model: Any, sound: Tensor, sample_rate: int) -> Heard | None:
    cuts, warning = find_cuts(sound, sample_rate, is_named=False)
    cuts = [cut for cut in cuts if cut.end > cut.start]
    if not cuts:
        return None
    start, end = torch.tensor([cut[:2] for cut in cuts], dtype=torch.float64).T
    trust = torch.tensor([_DOUBTFUL_WEIGHT if cut.fault else 1.0 for cut in cuts])
    weight = trust * ((end - start) / _FULL_SECONDS).clamp_max(1).sqrt()
    most = round(_MAX_NOTE_SECONDS * sample_rate)
    notes = [sound[round(c.start * sample_rate) : round(c.end * sample_rate)][:most] for c in cuts]
    # The finder has heard the notes around, so its pitch is the better one.
    f0_hz = sound.new_tensor([midi_to_hz(cut.midi) for cut in cuts])
    order = (end - start).argsort()  # which spares padding
    parts = [
        _scores(model, [notes[row] for row in rows.tolist()], sample_rate, f0_hz[rows])
        for rows in order.split(_NOTES_AT_ONCE)
    ]
    scores, none, foreign = (torch.cat(each)[order.argsort()] for each in zip(*parts, strict=True))
    if warning == WARNINGS["speech"] and isinstance(model, InstrumentRecognizer):
        # One syllable may sound sung, but the finder has heard them all.
        none = none.where(trust == 1, 1)
    return Heard(start, end, weight, scores, none, foreign, warning == WARNINGS["chords"])


def _scores(
    model: Any, notes: Sequence[Tensor], sample_rate: int, f0_hz: Tensor | None = None
) -> list[Tensor]:
    """Each note's log probabilities, and its probabilities of no instrument and of another."""
    if not isinstance(model, InstrumentRecognizer):
        notes = [_trimmed(note, sample_rate) for note in notes]
    batch = pad_sequence([*notes], batch_first=True)
    lengths = torch.tensor([len(note) for note in notes], device=batch.device)
    nothing = torch.zeros(len(notes))
    if not isinstance(model, InstrumentRecognizer):
        return [model.classify(batch, sample_rate, lengths).float().cpu(), nothing, nothing]
    opinions = model.opinions(measure(*opening(batch, sample_rate, lengths), f0_hz))
    foreign = foreign_probability(opinions.network) if model.version > 1 else nothing
    return [values.float().cpu() for values in (*model.join(opinions), foreign)]


def _trimmed(note: Tensor, sample_rate: int) -> Tensor:
    """As the notes of training are."""
    trimmed = audio.trim_silence(note, sample_rate)
    return trimmed - trimmed.mean() if len(trimmed) else note
