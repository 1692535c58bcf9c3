"""From a recording to its notes: run the networks, decode their scores, and measure each note."""

import functools
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import weights
from timbre_torch.arguments import ArrayLike, as_rate
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.features.pitch.spectra import FRAME_RATE
from timbre_torch.features.pitch.tracker import prepare_batch, track_blocks
from timbre_torch.inference import segmental_frame_posteriors, segmental_viterbi
from timbre_torch.models.note_finder import BODY, ONSET, REST, TEXTURES, NoteNetwork, input_features
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription import refinement

__all__ = ["find_notes"]

# An onset's probability is shared among frames, of which Viterbi counts one: a bonus in nats makes
# up for that. It grows with the rate of the notes nearby, against a usual number a second.
_ONSET_BONUS, _NOTE_RATE_WEIGHT, _USUAL_NOTE_RATE = 2.0, 1.0, 4
_NOTE_RATE_RADIUS, _ONSET_RADIUS = 150, 4  # frames
_SHORT_FRAMES, _MIN_SHORT_CONFIDENCE = 15, 0.45
_STEP_PROBABILITY = 0.7  # of an onset that only a step of pitch shows
_UNVOICED_WEIGHT, _UNVOICED_LOG_ODDS = 0.3, 1
_RANGE_DB = 50  # under the loudest frame of any note lie hum and echoes
_MIN_MELODY_SHARE = 0.6
_MELODY, _SPEECH = TEXTURES.index("melody"), TEXTURES.index("speech")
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


class FrameAnalysis(NamedTuple):
    """What the pitch tracker and the note network make of each frame: (batch, time, ...)."""

    log_emissions: Tensor
    texture: Tensor
    """The probability of each of `TEXTURES`."""
    voicing: Tensor
    """The pitch tracker's log odds."""
    midi: Tensor
    pitch_confidence: Tensor
    power: Tensor


def find_notes(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
) -> list[NoteEvent] | list[list[NoteEvent]]:
    """Cut a recording of one voice or instrument into notes.

    A network reads the pitch of `track_pitch` and the sound at its harmonics, and the segmental
    decoder finds the best sequence of notes and rests. Chords and speech raise a `UserWarning`,
    and their notes have a lower confidence. Silence and noise have no notes.

    Args:
        waveform: (samples,), or (batch, samples) for a list of results.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.

    Returns:
        Each `NoteEvent`, in order of time.

    >>> time = torch.arange(8000) / 16000
    >>> tune = torch.cat([torch.sin(2 * torch.pi * hz * time) for hz in (440, 494, 554)])
    >>> [(round(note.start, 1), round(note.midi)) for note in find_notes(tune, 16000)]
    [(0.0, 69), (0.5, 71), (1.0, 73)]
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    results = transcribe(waveform, sample_rate, lengths)
    for row, (_, warning, _) in enumerate(results):
        if warning:
            which = "the waveform" if waveform.ndim == 1 else f"waveform {row}"
            warnings.warn(f"{which} {warning}", stacklevel=2)
    return results[0].notes if waveform.ndim == 1 else [each.notes for each in results]


@torch.no_grad()
def transcribe(
    waveform: Tensor, sample_rate: int, lengths: ArrayLike | None = None
) -> list[Transcription]:
    """`find_notes`, always of a batch, with the warnings as results."""
    batch, counts = prepare_batch(waveform, sample_rate, lengths)
    with torch.autocast(batch.device.type, enabled=False):
        return decode_notes(analyse_frames(batch, counts), counts)


def analyse_frames(batch: Tensor, counts: Tensor) -> FrameAnalysis:
    """Run both networks over a batch at the tracker's rate, whose sounds have `counts` frames."""
    parts = []
    for block in track_blocks(batch, counts):
        scores = _shipped_network(batch.device)(input_features(block), block.lengths)
        pitch = block.voicing, block.midi, block.confidence()
        frames = FrameAnalysis(scores.log_emissions, scores.log_texture.exp(), *pitch, block.power)
        parts.append([values[:, block.own] for values in frames])
    return FrameAnalysis(*(torch.cat(column, 1) for column in zip(*parts, strict=True)))


def decode_notes(frames: FrameAnalysis, counts: Tensor) -> list[Transcription]:
    """The best segmentation of each sound of `counts` frames, as notes."""
    lattice = _shipped_network(counts.device).lattice() | {"lengths": counts}
    scores = frames.log_emissions.clone()
    # No note is held through what is plainly unvoiced.
    unvoiced = (frames.voicing + _UNVOICED_LOG_ODDS).clamp_max(0)
    scores[..., BODY:] += _UNVOICED_WEIGHT * unvoiced[..., None]
    posteriors = segmental_frame_posteriors(log_emissions=scores, **lattice)
    onsets, sounding = posteriors[..., ONSET], posteriors[..., ONSET:].sum(2)
    scores[..., ONSET] += _onset_bonus(onsets, sounding)
    paths = segmental_viterbi(log_emissions=scores, **lattice).path

    columns = [values.cpu() for values in (paths, onsets, *frames)]
    results = []
    for row, count in enumerate(counts.tolist()):
        path, own_onsets, *own = (values[row, :count] for values in columns)
        results.append(_transcribe_path(path.numpy(), own_onsets.numpy(), FrameAnalysis(*own)))
    return results


@functools.cache
def _shipped_network(device: torch.device) -> NoteNetwork:
    return weights.load_network(NoteNetwork, "notes", device)


def _onset_bonus(onsets: Tensor, sounding: Tensor) -> Tensor:
    """Nats (batch, time), from each frame's posterior of an onset and of being in a note."""
    seconds = _moving_sum(sounding, _NOTE_RATE_RADIUS) / FRAME_RATE
    note_rate = (_moving_sum(onsets, _NOTE_RATE_RADIUS) + 1) / (seconds + 1 / _USUAL_NOTE_RATE)
    return _ONSET_BONUS + _NOTE_RATE_WEIGHT * (note_rate / _USUAL_NOTE_RATE).log().clamp_min(0)


def _moving_sum(values: Tensor, radius: int) -> Tensor:
    """The sum of `values` (batch, time) within `radius` frames of each."""
    sums = F.pad(values, (radius + 1, radius)).cumsum(1)
    return (sums[:, 2 * radius + 1 :] - sums[:, : -2 * radius - 1]).clamp_min(0)


def _transcribe_path(path: np.ndarray, onsets: np.ndarray, frames: FrameAnalysis) -> Transcription:
    """The notes of one sound, from its `path`, its onsets' posterior and its own `frames`."""
    texture, midi = frames.texture.numpy(), frames.midi.numpy()
    level_db = 10 * np.log10(frames.power.numpy() + 1e-20)
    candidates = _candidate_notes(path, onsets, frames, level_db)
    if not candidates:
        return Transcription([], None)
    min_db = max(note.level_db for note in candidates) - _RANGE_DB
    texture_shares = texture[path > REST].mean(0)
    notes, speech = [], []
    for note in candidates:
        if note.level_db >= min_db:
            own = texture[refinement.note_frames(note)]
            melody_probability = np.sqrt(own[:, _MELODY].mean() * texture_shares[_MELODY])
            notes.append(note._replace(confidence=float(note.confidence * melody_probability)))
            speech.append(float(own[:, _SPEECH].mean()))
    other_texture = max(WARNINGS, key=lambda name: texture_shares[TEXTURES.index(name)])
    warning = None if texture_shares[_MELODY] > _MIN_MELODY_SHARE else WARNINGS[other_texture]
    notes = refinement.refine_times(notes, onsets, midi, level_db)
    return Transcription(notes, warning, tuple(speech))


def _candidate_notes(
    path: np.ndarray, onsets: np.ndarray, frames: FrameAnalysis, level_db: np.ndarray
) -> list[NoteEvent]:
    """The notes of a `path` in whole frames, but for short and doubtful ones: joins and echoes."""
    midi, pitch_confidence = frames.midi.numpy(), frames.pitch_confidence.numpy()
    starts = np.flatnonzero(path == ONSET)
    boundaries = np.append(np.flatnonzero(path <= ONSET), len(path))
    stops = boundaries[boundaries.searchsorted(starts, side="right")]
    notes = []
    for onset, offset in zip(starts.tolist(), stops.tolist(), strict=True):
        steps = refinement.pitch_steps(midi[onset:offset], pitch_confidence[onset:offset])
        for start, stop in pairwise([onset, *(onset + step for step in steps), offset]):
            own = slice(start, stop)
            pitch, support = refinement.estimate_pitch(midi[own], pitch_confidence[own])
            onset_mass = onsets[max(0, start - _ONSET_RADIUS) : start + _ONSET_RADIUS + 1].sum()
            min_mass = 0 if start == onset else _STEP_PROBABILITY
            confidence = support * float(np.clip(onset_mass, min_mass, 1))
            if stop - start >= _SHORT_FRAMES or confidence >= _MIN_SHORT_CONFIDENCE:
                times, peak_db = (start / FRAME_RATE, stop / FRAME_RATE), level_db[own].max()
                notes.append(NoteEvent(*times, pitch, float(peak_db), confidence))
    return notes
