"""From the network's scores of frames to notes, by the segmental decoder."""

from typing import Any, NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.tracking.spectra import FRAME_RATE
from timbre_torch.inference import segmental_frame_posteriors, segmental_viterbi
from timbre_torch.models.notes import measuring
from timbre_torch.models.notes.measuring import Segment
from timbre_torch.models.notes.network import ONSET, REST, TEXTURES

__all__ = ["FoundNote"]

# An onset's probability is shared among frames, of which Viterbi counts one: a bonus in nats makes
# up for that. It grows with the pace of the notes nearby, against a usual number a second.
_ONSET_BONUS, _PACE_WEIGHT, _USUAL_PACE = 2.0, 1.0, 4
_PACE_REACH, _ONSET_REACH = 150, 4  # frames
_SHORT_FRAMES, _SHORT_CERTAINTY = 15, 0.45
_MELODY_SHARE = 0.6
_WARNINGS = {
    "chords": "sounds like chords or several players, not one note at a time",
    "speech": "sounds like speech, not like notes",
}


class FoundNote(NamedTuple):
    """A note of a recording, from `find_notes`."""

    start: float
    """Seconds from the start of the recording. A sung note starts with its vowel."""
    end: float
    """Seconds, no later than the next note's start."""
    midi: float
    """The pitch as it was played, in no particular tuning: 69.2 is 20 cents above A4 at 440 Hz."""
    level_db: float
    """The RMS of its loudest 20 ms, against full scale."""
    confidence: float
    """From 0 to 1: how sure the onset and the pitch are, and that this is a solo melody."""


class Transcription(NamedTuple):
    """A recording's notes, and why they should not be trusted, if so."""

    notes: list[FoundNote]
    warning: str | None


class Evidence(NamedTuple):
    """All that decoding needs of each frame: (batch, time, ...)."""

    log_emissions: Tensor
    texture: Tensor
    """The probability of each of `TEXTURES`."""
    midi: Tensor
    pitch_confidence: Tensor
    power: Tensor


def decode(evidence: Evidence, counts: Tensor, lattice: dict[str, Any]) -> list[Transcription]:
    """The best segmentation of each sound of `counts` frames, as notes."""
    lattice = lattice | {"lengths": counts}
    posteriors = segmental_frame_posteriors(log_emissions=evidence.log_emissions, **lattice)
    onsets, sounding = posteriors[..., ONSET], posteriors[..., ONSET:].sum(2)
    seconds = _window_sum(sounding, _PACE_REACH) / FRAME_RATE
    pace = (_window_sum(onsets, _PACE_REACH) + 1) / (seconds + 1 / _USUAL_PACE)
    favoured = evidence.log_emissions.clone()
    favoured[..., ONSET] += _ONSET_BONUS + _PACE_WEIGHT * (pace / _USUAL_PACE).log().clamp_min(0)
    paths = segmental_viterbi(log_emissions=favoured, **lattice).path

    columns = [values.cpu().numpy() for values in (paths, onsets, *evidence[1:])]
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
    starts = measuring.exact_starts(segments, onsets, midi, level_db)
    ends = measuring.exact_ends(segments, starts)
    notes = []
    for segment, start, end in zip(segments, starts, ends, strict=True):
        own = slice(segment.start, segment.stop)
        is_melody = np.sqrt(texture[own, 0].mean() * shares[0])
        measures = segment.midi, float(level_db[own].max()), float(segment.certainty * is_melody)
        notes.append(FoundNote(start / FRAME_RATE, end / FRAME_RATE, *measures))
    warning = (
        None if shares[0] > _MELODY_SHARE else _WARNINGS[TEXTURES[1 + int(shares[1:].argmax())]]
    )
    return Transcription(notes, warning)


def _segments(
    path: np.ndarray, onsets: np.ndarray, midi: np.ndarray, pitch_confidence: np.ndarray
) -> list[Segment]:
    """The notes of a `path`, but for short and doubtful ones, which are joins and echoes."""
    starts = np.flatnonzero(path == ONSET)
    boundaries = np.append(np.flatnonzero(path <= ONSET), len(path))
    stops = boundaries[boundaries.searchsorted(starts, side="right")]
    segments = []
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        pitch, support = measuring.note_pitch_of(midi[start:stop], pitch_confidence[start:stop])
        is_onset = onsets[max(0, start - _ONSET_REACH) : start + _ONSET_REACH + 1].sum()
        certainty = support * min(1.0, float(is_onset))
        if stop - start >= _SHORT_FRAMES or certainty >= _SHORT_CERTAINTY:
            segments.append(Segment(start, stop, pitch, certainty))
    return segments
