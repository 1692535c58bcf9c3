"""From a recording to its instrument, and to who plays when."""

import functools
from typing import Any, NamedTuple

import torch
from torch import nn

from timbre_torch.arguments import ArrayLike, as_whole_rate
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features.batches import check_batch
from timbre_torch.models.segmental.classifier import CurveClassifier
from timbre_torch.models.storage import pretrained
from timbre_torch.pipelines.identification import decision
from timbre_torch.pipelines.identification.note_scores import Classifier, NoteScores, score_notes

__all__ = ["Identification", "Passage", "identify"]

_LONG_REST_SECONDS = 2.0  # which ends a passage


class Passage(NamedTuple):
    """A stretch of a recording that one instrument plays, with no rest of 2 s.

    >>> from importlib.resources import files
    >>> from timbre_torch import audio
    >>> note, rate = audio.read(files("timbre_torch") / "data/demo/oboe/oboe_G4.flac")
    >>> [passage.label for passage in identify(note, rate, one_note=True).timeline]
    ['oboe']
    """

    start: float
    """Seconds from the start of the recording."""
    end: float
    """Seconds from the start of the recording."""
    label: str
    """As `Identification.label`, from all the passages of this player."""
    probability: float
    """That of the label."""


class Identification(NamedTuple):
    """The result of `identify`.

    >>> noise = torch.randn(4000, generator=torch.Generator().manual_seed(0))
    >>> found = identify(noise, 16000, one_note=True)
    >>> found.label, len(found.probabilities)
    ('none', 22)
    """

    label: str
    """The instrument that plays most. A recogniser may also give a family, "unknown" or "none"."""
    probability: float
    """That of the label. For "unknown", that it is not the likeliest instrument."""
    probabilities: dict[str, float]
    """Each instrument's, given that it is one of them. Several players share them out."""
    family: str | None
    """Such as "strings" or "brass", if that is sure."""
    none_probability: float
    """That it is no instrument, but speech, percussion or noise. Only a recogniser judges this."""
    num_notes: int
    """How many notes were scored."""
    has_chords: bool
    """Whether the note finder heard several notes at once, which makes the answer less sure."""
    timeline: list[Passage]
    """Each `Passage`, in order of time."""


@torch.no_grad()
def identify(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    model: nn.Module | None = None,
    one_note: bool = False,
) -> Identification | list[Identification]:
    """Name the instrument of a solo recording, or of a single note.

    It finds the notes, and the model scores each. An HMM then groups them by player, and the
    scores of each player's notes are pooled. A single note gets the model's own probabilities.

    Args:
        waveform: (samples,), or (batch, samples) for a list of results.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        model: A trained classifier, whose device does the work. The default is
            `pretrained("recognizer")` on the waveform's. One of gestures cuts nothing.
        one_note: Take each sound as one note, which spares the note finder.

    Returns:
        The `Identification`.

    >>> from timbre_torch.data import NoteDataModule
    >>> data = NoteDataModule(instruments=["oboe"], sample_rate=16000)
    >>> data.setup("fit")
    >>> found = identify(next(iter(data.test_dataloader())).waveform[0], 16000)
    >>> found.label, found.family
    ('oboe', 'reeds')
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_whole_rate(sample_rate)
    batch, lengths = check_batch(waveform, lengths)
    classifier: Any = _default_model(batch.device) if model is None else model
    fault = f"model must be a classifier, not a {type(classifier).__name__}"
    require(hasattr(classifier, "classify"), fault)
    batch = batch.to(next(classifier.parameters()))
    sounds = [row[:count] for row, count in zip(batch, lengths.tolist(), strict=True)]
    require(all(sound.isfinite().all() for sound in sounds), "waveform has NaN or infinite samples")
    cut = not one_note and not isinstance(classifier, CurveClassifier)
    with torch.autocast(batch.device.type, enabled=False):
        scores = score_notes(classifier, sounds, sample_rate, cut=cut)
        found = [_identify_notes(classifier, notes) for notes in scores]
    return found[0] if waveform.ndim == 1 else found


@functools.cache
def _default_model(device: torch.device) -> nn.Module:
    with torch.inference_mode(False):
        return pretrained("recognizer").to(device)


def _identify_notes(model: Classifier, notes: NoteScores) -> Identification:
    players = [0] if len(notes.weight) == 1 else decision.group_by_player(notes).tolist()
    own_notes = {player: notes.select(torch.tensor(players) == player) for player in set(players)}
    posteriors = {player: decision.pool_scores(model, own) for player, own in own_notes.items()}
    decisions = {player: decision.decide_label(model, own) for player, own in posteriors.items()}
    weights = [float(own.weight.sum()) for own in own_notes.values()]
    whole = decision.mix_players([*posteriors.values()], weights)
    label, probability, family = decision.decide_label(model, whole)
    return Identification(
        label=label,
        probability=probability,
        probabilities=dict(zip(model.instruments, whole.probabilities.tolist(), strict=True)),
        family=family,
        none_probability=whole.none_probability,
        num_notes=len(players),
        has_chords=notes.has_chords,
        timeline=_passages(notes, [decisions[player] for player in players]),
    )


def _passages(notes: NoteScores, decisions: list[decision.Decision]) -> list[Passage]:
    passages: list[Passage] = []
    starts, ends = notes.start.tolist(), notes.end.tolist()
    for start, end, (label, probability, _) in zip(starts, ends, decisions, strict=True):
        last = passages[-1] if passages else None
        if last and last.label == label and start - last.end < _LONG_REST_SECONDS:
            passages[-1] = last._replace(end=end)
        else:
            passages.append(Passage(start, end, label, probability))
    return passages
