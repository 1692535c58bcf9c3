"""From the network's scores of frames to notes, by the segmental decoder."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.tracking.spectra import FRAME_RATE
from timbre_torch.inference import segmental_frame_posteriors, segmental_viterbi
from timbre_torch.models.notes.network import BODY, ONSET, REST, TEXTURES
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription import measuring
from timbre_torch.pipelines.transcription.measuring import Segment
from timbre_torch.pipelines.transcription.steps import pitch_steps

__all__: list[str] = []

# An onset's probability is shared among frames, of which Viterbi counts one: a bonus in nats makes
# up for that. It grows with the pace of the notes nearby, against a usual number a second.
_ONSET_BONUS, _PACE_WEIGHT, _USUAL_PACE = 2.0, 1.0, 4
_PACE_REACH, _ONSET_REACH = 150, 4  # frames
_SHORT_FRAMES, _SHORT_CERTAINTY = 15, 0.45
_STEP_CERTAINTY = 0.7  # of an onset that only a step of pitch shows
_UNVOICED_WEIGHT, _UNVOICED_ODDS = 0.3, 1
_RANGE_DB = 50  # under the loudest frame of any note lie hum and echoes
_MELODY_SHARE = 0.6
WARNINGS = {
    "chords": "sounds like chords or several players, not one note at a time",
    "speech": "sounds like speech, not like notes",
}


class Transcription(NamedTuple):
    """A recording's notes, and why they should not be trusted, if so."""

    notes: list[NoteEvent]
    warning: str | None
    speech: tuple[float, ...] = ()
    """For each note, the probability that it is a spoken syllable."""


class Evidence(NamedTuple):
    """All that decoding needs of each frame: (batch, time, ...)."""

    log_emissions: Tensor
    texture: Tensor
    """The probability of each of `TEXTURES`."""
    voicing: Tensor
    """The pitch tracker's log odds."""
    midi: Tensor
    pitch_confidence: Tensor
    power: Tensor


def decode(evidence: Evidence, counts: Tensor, lattice: dict[str, Any]) -> list[Transcription]:
    """The best segmentation of each sound of `counts` frames, as notes."""
    lattice, scores = lattice | {"lengths": counts}, evidence.log_emissions.clone()
    # No note is held through what is plainly unvoiced.
    unvoiced = (evidence.voicing + _UNVOICED_ODDS).clamp_max(0)
    scores[..., BODY:] += _UNVOICED_WEIGHT * unvoiced[..., None]
    posteriors = segmental_frame_posteriors(log_emissions=scores, **lattice)
    onsets, sounding = posteriors[..., ONSET], posteriors[..., ONSET:].sum(2)
    seconds = _window_sum(sounding, _PACE_REACH) / FRAME_RATE
    pace = (_window_sum(onsets, _PACE_REACH) + 1) / (seconds + 1 / _USUAL_PACE)
    scores[..., ONSET] += _ONSET_BONUS + _PACE_WEIGHT * (pace / _USUAL_PACE).log().clamp_min(0)
    paths = segmental_viterbi(log_emissions=scores, **lattice).path

    measures = evidence.texture, evidence.midi, evidence.pitch_confidence, evidence.power
    columns = [values.cpu().numpy() for values in (paths, onsets, *measures)]
    return [
        _transcription(*(values[row, :count] for values in columns))
        for row, count in enumerate(counts.tolist())
    ]


def _window_sum(values: Tensor, reach: int) -> Tensor:
    """The sum of `values` (batch, time) within `reach` frames of each."""
    sums = F.pad(values, (reach + 1, reach)).cumsum(1)
    return (sums[:, 2 * reach + 1 :] - sums[:, : -2 * reach - 1]).clamp_min(0)


def _transcription(
    path: np.ndarray,
    onsets: np.ndarray,
    texture: np.ndarray,
    midi: np.ndarray,
    pitch_confidence: np.ndarray,
    power: np.ndarray,
) -> Transcription:
    """The notes of one sound's `path`, from its onsets' posterior and its `Evidence`."""
    segments = _segments(path, onsets, midi, pitch_confidence)
    if not segments:
        return Transcription([], None)
    shares, level_db = texture[path > REST].mean(0), 10 * np.log10(power + 1e-20)
    peaks_db = [level_db[segment.start : segment.stop].max() for segment in segments]
    least_db = max(peaks_db) - _RANGE_DB
    segments = [own for own, peak in zip(segments, peaks_db, strict=True) if peak >= least_db]
    starts = measuring.exact_starts(segments, onsets, midi, level_db)
    ends = measuring.exact_ends(segments, starts)
    notes, speech = [], []
    for segment, start, end in zip(segments, starts, ends, strict=True):
        own = slice(segment.start, segment.stop)
        is_melody = np.sqrt(texture[own, 0].mean() * shares[0])
        measures = segment.midi, float(level_db[own].max()), float(segment.certainty * is_melody)
        notes.append(NoteEvent(start / FRAME_RATE, end / FRAME_RATE, *measures))
        speech.append(float(texture[own, TEXTURES.index("speech")].mean()))
    other = TEXTURES[1 + int(shares[1:].argmax())]
    warning = None if shares[0] > _MELODY_SHARE else WARNINGS[other]
    return Transcription(notes, warning, tuple(speech))


def _segments(
    path: np.ndarray, onsets: np.ndarray, midi: np.ndarray, pitch_confidence: np.ndarray
) -> list[Segment]:
    """The notes of a `path`, but for short and doubtful ones, which are joins and echoes."""
    starts = np.flatnonzero(path == ONSET)
    boundaries = np.append(np.flatnonzero(path <= ONSET), len(path))
    stops = boundaries[boundaries.searchsorted(starts, side="right")]
    segments = []
    for first, last in zip(starts.tolist(), stops.tolist(), strict=True):
        steps = pitch_steps(midi[first:last], pitch_confidence[first:last])
        for start, stop in pairwise([first, *(first + step for step in steps), last]):
            pitch, support = measuring.note_pitch_of(midi[start:stop], pitch_confidence[start:stop])
            is_onset = onsets[max(0, start - _ONSET_REACH) : start + _ONSET_REACH + 1].sum()
            certainty = support * float(
                np.clip(is_onset, 0 if start == first else _STEP_CERTAINTY, 1)
            )
            if stop - start >= _SHORT_FRAMES or certainty >= _SHORT_CERTAINTY:
                segments.append(Segment(start, stop, pitch, certainty))
    return segments
