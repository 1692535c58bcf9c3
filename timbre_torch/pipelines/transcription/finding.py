"""From a recording to its notes."""

import functools
import warnings

import torch
from torch import Tensor

from timbre_torch import weights
from timbre_torch.arguments import (
    ArrayLike,
    as_rate,
)
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.features.tracking.tracker import conformed, tracked_blocks
from timbre_torch.models.notes.cues import cues_of
from timbre_torch.models.notes.network import NoteNetwork
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.transcription.decoding import Evidence, Transcription, decode

__all__ = ["find_notes"]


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
    found = transcribe(waveform, sample_rate, lengths)
    for row, (_, warning, _) in enumerate(found):
        if warning:
            which = "the waveform" if waveform.ndim == 1 else f"waveform {row}"
            warnings.warn(f"{which} {warning}", stacklevel=2)
    return found[0].notes if waveform.ndim == 1 else [each.notes for each in found]


@torch.no_grad()
def transcribe(
    waveform: Tensor, sample_rate: int, lengths: ArrayLike | None = None
) -> list[Transcription]:
    """`find_notes`, always of a batch, with the warnings as results."""
    batch, counts = conformed(waveform, sample_rate, lengths)
    with torch.autocast(batch.device.type, enabled=False):
        return decoded(gather_evidence(batch, counts), counts)


def decoded(evidence: Evidence, counts: Tensor) -> list[Transcription]:
    """The notes of each sound of `counts` frames."""
    return decode(evidence, counts, _shipped_network(counts.device).lattice())


def gather_evidence(batch: Tensor, counts: Tensor) -> Evidence:
    """Run both networks over a `conformed` batch."""
    parts = []
    for block in tracked_blocks(batch, counts):
        scores = _shipped_network(batch.device)(cues_of(block), block.lengths)
        pitch = block.voicing, block.midi, block.confidence()
        whole = Evidence(scores.log_emissions, scores.log_texture.exp(), *pitch, block.power)
        parts.append([values[:, block.own] for values in whole])
    return Evidence(*(torch.cat(column, 1) for column in zip(*parts, strict=True)))


@functools.cache
def _shipped_network(device: torch.device) -> NoteNetwork:
    return weights.shipped(NoteNetwork, "notes", device)
