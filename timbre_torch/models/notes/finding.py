"""From a recording to its notes."""

import functools
import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import weights
from timbre_torch.features.tracking.spectra import FRAME_RATE
from timbre_torch.features.tracking.tracker import conformed, tracked_blocks
from timbre_torch.inference import segmental_frame_posteriors, segmental_viterbi
from timbre_torch.models.notes.cues import cues_of
from timbre_torch.models.notes.network import ONSET, REST, TEXTURES, NoteNetwork

__all__ = ["FoundNote", "find_notes"]

VERSION = weights.VERSION

_ONSET_BONUS = 0.75  # nats. An onset's probability is shared among frames, and Viterbi counts one
_ONSET_REACH = 3  # frames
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


def find_notes(
    waveform: Tensor, sample_rate: int, lengths: Tensor | None = None
) -> list[FoundNote] | list[list[FoundNote]]:
    """Cut a recording of one voice or instrument into notes.

    A network reads the pitch of `track_pitch` and the sound at its harmonics, and the segmental
    decoder finds the best sequence of notes and rests. Chords and speech raise a `UserWarning`,
    and their notes have a low confidence. Silence and noise have no notes.

    Args:
        waveform: (samples,), or (batch, samples) for a list of results.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.

    Returns:
        Each `FoundNote`, in order of time. The shortest lasts 40 ms.

    >>> time = torch.arange(8000) / 16000
    >>> tune = torch.cat([torch.sin(2 * torch.pi * hz * time) for hz in (440, 494, 554)])
    >>> [(round(note.start, 1), round(note.midi)) for note in find_notes(tune, 16000)]
    [(0.0, 69), (0.5, 71), (1.0, 73)]
    """
    found = transcribe(waveform, sample_rate, lengths)
    for row, (_, warning) in enumerate(found):
        if warning:
            which = "the waveform" if waveform.ndim == 1 else f"waveform {row}"
            warnings.warn(f"{which} {warning}", stacklevel=2)
    return found[0].notes if waveform.ndim == 1 else [each.notes for each in found]


@torch.no_grad()
def transcribe(
    waveform: Tensor, sample_rate: int, lengths: Tensor | None = None
) -> list[Transcription]:
    """`find_notes`, always of a batch, with the warnings as results."""
    batch, counts = conformed(waveform, sample_rate, lengths)
    with torch.autocast(batch.device.type, enabled=False):
        evidence = gather_evidence(batch, counts)
        return decode(evidence, counts)


def gather_evidence(batch: Tensor, counts: Tensor) -> Evidence:
    """Run both networks over a `conformed` batch."""
    parts = []
    for block in tracked_blocks(batch, counts):
        scores = _shipped_network(batch.device)(cues_of(block), block.lengths)
        texture = scores.log_texture.exp()
        whole = Evidence(scores.log_emissions, texture, block.midi, block.confidence(), block.power)
        parts.append([values[:, block.own] for values in whole])
    return Evidence(*(torch.cat(column, 1) for column in zip(*parts, strict=True)))


def decode(evidence: Evidence, counts: Tensor) -> list[Transcription]:
    """The best segmentation of each sound, as notes."""
    lattice = _shipped_network(counts.device).lattice() | {"lengths": counts}
    posteriors = segmental_frame_posteriors(log_emissions=evidence.log_emissions, **lattice)
    onset_nearby = _window_sum(posteriors[..., ONSET], _ONSET_REACH).clamp_max(1)
    favoured = evidence.log_emissions.clone()
    favoured[..., ONSET] += _ONSET_BONUS
    paths = segmental_viterbi(log_emissions=favoured, **lattice).path
    result = []
    for row, count in enumerate(counts.tolist()):
        own = Evidence(*(values[row, :count].cpu() for values in evidence))
        result.append(_transcription(paths[row, :count].cpu(), own, onset_nearby[row].cpu()))
    return result


@functools.cache
def _shipped_network(device: torch.device) -> NoteNetwork:
    return weights.shipped(NoteNetwork, "notes", device)


def _window_sum(values: Tensor, reach: int) -> Tensor:
    """The sum of `values` (batch, time) within `reach` frames of each."""
    return F.avg_pool1d(values, 2 * reach + 1, 1, reach) * (2 * reach + 1)


def _transcription(path: Tensor, evidence: Evidence, onset_nearby: Tensor) -> Transcription:
    """The notes of one sound's `path` (time,), which like its `evidence` has no batch."""
    sounding = path > REST
    if not sounding.any():
        return Transcription([], None)
    shares = evidence.texture[sounding].mean(0)
    starts = (path == ONSET).nonzero()[:, 0]
    boundaries = F.pad(path <= ONSET, (0, 1), value=True).nonzero()[:, 0]
    stops = boundaries[torch.searchsorted(boundaries, starts, right=True)]
    notes = []
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        own = Evidence(*(values[start:stop] for values in evidence))
        midi, agreement = _note_pitch(own)
        is_melody = (own.texture[:, 0].mean() * shares[0]).sqrt()
        confidence = float(onset_nearby[start] * agreement * is_melody)
        level_db = float(10 * own.power.max().clamp_min(1e-20).log10())
        notes.append(FoundNote(start / FRAME_RATE, stop / FRAME_RATE, midi, level_db, confidence))
    warning = None if shares[0] > 0.5 else _WARNINGS[TEXTURES[1 + int(shares[1:].argmax())]]
    return Transcription(notes, warning)


def _note_pitch(frames: Evidence) -> tuple[float, float]:
    """The pitch of a note's `frames`, and how well they support it, from 0 to 1.

    The median is safe from scoops and errors. The mean near it then finds vibrato's centre.
    """
    position = (torch.arange(len(frames.midi), device="cpu") + 0.5) / len(frames.midi)
    weights = (frames.pitch_confidence + 1e-3) * (torch.pi * position).sin()
    ordered, order = frames.midi.sort()
    median = ordered[torch.searchsorted(weights[order].cumsum(0), weights.sum() / 2)]
    near = weights * ((frames.midi - median).abs() < 1.2)
    midi = (near * frames.midi).sum() / near.sum()
    support = near.sum() / (torch.pi * position).sin().sum()
    return float(midi), min(1.0, float(support))
