"""The note finder's network, a semi-Markov CRF over rests and notes, and its input features."""

import functools
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.features.batches import length_mask
from timbre_torch.features.pitch.salience import CHANNELS
from timbre_torch.features.pitch.spectra import (
    BINS_PER_SEMITONE,
    NUM_BINS,
    NUM_PITCHES,
    STRIDE,
    harmonic_offset,
)
from timbre_torch.features.pitch.tracker import Block

__all__: list[str] = []

_LOWEST_BAND_BIN, _BAND_BINS = 106, 12  # bands of a major third, from 49 Hz
_HARMONICS = (1 / 2, 1, 3 / 2, 2, 3, 4, 5, 6)
_NEIGHBOURS = (-5, -2, 2, 5)  # frames
_PITCH_LAGS = (-16, -8, -4, -2, -1, 1, 2, 4, 8, 16)
_NUM_BANDS = (NUM_BINS - _LOWEST_BAND_BIN) // _BAND_BINS
NUM_FEATURES = (
    2 * _NUM_BANDS
    + (len(_HARMONICS) + 1) * (len(_NEIGHBOURS) + 1)
    + 2 * len(_PITCH_LAGS)
    + 2 * CHANNELS
    + 6
)
# A note is one frame of onset and a body. One that outlasts the longest body is then held.
REST, ONSET, BODY, HELD = range(4)
TEXTURES = ("melody", "chords", "speech")
MIN_NOTE_FRAMES, _MAX_BODY_FRAMES = 4, 40
_SUCCESSORS = (REST, ONSET), (BODY,), (REST, ONSET, HELD), (REST, ONSET, HELD)  # of each state
_CHANNELS, _DILATIONS = 64, (1, 2, 4, 8, 16, 1, 3, 9)


def input_features(block: Block) -> Tensor:
    """The features (batch, time, features) of a block, each with a spread of about 1."""
    groups = _band_levels, _harmonic_levels, _pitch_changes, _pitch_embedding, _harmonicity
    return torch.cat([group(block) for group in groups], 2)


def _shift(values: Tensor, frames: int, lengths: Tensor) -> Tensor:
    """`values` (batch, time, ...) so many `frames` later. Each sound's ends are held."""
    times = torch.arange(values.shape[1], device=values.device) + frames
    rows = torch.arange(len(values), device=values.device)[:, None]
    return values[rows, times.clamp_min(0).minimum(lengths[:, None] - 1)]


def _band_levels(block: Block) -> Tensor:
    """The spectral envelope and its change, which show consonants and attacks."""
    bands = F.max_pool1d(block.spectra.short[..., _LOWEST_BAND_BIN:], _BAND_BINS)
    change = _shift(bands, 1, block.lengths) - _shift(bands, -2, block.lengths)
    return torch.cat([2 * (bands - 1), 6 * change], 2)


def _harmonic_levels(block: Block) -> Tensor:
    """The level and posterior of this frame's pitch, and how they differ in frames nearby.

    A new note rises at its own harmonics, however loudly the last one rings on.
    """
    offsets = torch.tensor([harmonic_offset(r) for r in _HARMONICS], device=block.lengths.device)

    def levels_at(frames: int) -> Tensor:
        # Read each frame at the pitch of the one that will want it, and then move it there.
        pitch_bin = _shift(block.pitch_bin, -frames, block.lengths)
        bins = (pitch_bin[..., None] + offsets).clamp_max(NUM_BINS - 1)
        levels, posterior = block.spectra.short.gather(2, bins), block.support(pitch_bin)
        return _shift(torch.cat([levels, posterior[..., None] / 2], 2), frames, block.lengths)

    now = levels_at(0)
    changes = [5 * (levels_at(frames) - now) for frames in _NEIGHBOURS]
    return torch.cat([2 * (now - 1), *changes], 2)


def _pitch_changes(block: Block) -> Tensor:
    """How far the pitch is from that of frames nearby, in semitones that saturate."""
    midi = block.midi.detach().float()
    steps = torch.stack([_shift(midi, lag, block.lengths) - midi for lag in _PITCH_LAGS], 2)
    return torch.cat([2 * (steps / 1.5).tanh(), (1 + 3 * steps.abs()).log()], 2)


def _pitch_embedding(block: Block) -> Tensor:
    """The pitch network's last layers, at the decoded pitch."""
    device = block.lengths.device
    rows = torch.arange(len(block.lengths), device=device)[:, None]
    times = torch.arange(block.pitch_bin.shape[1], device=device) // STRIDE
    at_pitch = block.salience.by_semitone[rows, times, block.pitch_bin // BINS_PER_SEMITONE]
    return torch.cat([at_pitch, block.salience.context[:, times]], 2).asinh()


def _harmonicity(block: Block) -> Tensor:
    """The voicing, the register, and how much of the sound lies off the harmonics, as in chords."""
    short = block.spectra.short
    inharmonic = short * _inharmonic_bins(short.device)[block.pitch_bin]
    loudest = short.amax(2)
    features = [
        (block.voicing / 3).clamp(-3, 3),
        (block.midi.detach().float() - 65) / 15,
        2 * (loudest - 1.5),
        4 * (inharmonic.amax(2) - loudest) + 2,
        4 * (inharmonic.mean(2) - short.mean(2)) + 1,
        2 * torch.linalg.vector_norm(block.posterior, dim=2) - 1,
    ]
    return torch.stack(features, 2)


@functools.lru_cache(maxsize=4)
@torch.inference_mode(False)
def _inharmonic_bins(device: torch.device) -> Tensor:
    """(pitches, bins): true where a bin lies nearer a gap between a pitch's harmonics than one."""
    bins = torch.arange(NUM_BINS, device=device)
    above = bins - harmonic_offset(1) - bins[:NUM_PITCHES, None]
    ratios = 2 ** (above / (12 * BINS_PER_SEMITONE))
    return (ratios - ratios.round().clamp_min(1)).abs() > 0.25


class FrameScores(NamedTuple):
    """What the network makes of each frame."""

    log_emissions: Tensor
    """(batch, time, states)."""
    log_texture: Tensor
    """(batch, time, textures): log probabilities."""


class NoteNetwork(nn.Module):
    """Dilated convolutions that score the states, and the scores of transitions and durations."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(NUM_FEATURES, _CHANNELS)
        self.layers = nn.ModuleList(
            nn.Conv1d(_CHANNELS, _CHANNELS, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.states = nn.Linear(_CHANNELS, 2)
        self.texture = nn.Linear(_CHANNELS, len(TEXTURES))
        self.moves = nn.Parameter(torch.zeros(4, 4))
        self.body_durations = nn.Parameter(torch.zeros(_MAX_BODY_FRAMES))

    def forward(self, features: Tensor, lengths: Tensor) -> FrameScores:
        """Score `features` (batch, time, features), of which `lengths` (batch,) frames count."""
        valid = length_mask(lengths, features.shape[1])[:, None]
        hidden = self.embed(features).mT * valid
        for layer in self.layers:
            hidden = hidden + layer(hidden.relu()) * valid
        hidden = hidden.relu().mT
        onset, sounding = self.states(hidden).unbind(2)
        log_emissions = torch.stack([torch.zeros_like(onset), onset - 4, sounding, sounding], 2)
        return FrameScores(log_emissions, self.texture(hidden).log_softmax(2))

    def lattice(self) -> dict[str, Any]:
        """The arguments of segmental inference, but for the emissions and the lengths."""
        possible = torch.tensor([[to in allowed for to in range(4)] for allowed in _SUCCESSORS])
        frames = torch.arange(1, _MAX_BODY_FRAMES + 1, device=self.moves.device)
        one_frame = torch.where(frames == 1, 0, -math.inf)
        body = self.body_durations.masked_fill(frames < MIN_NOTE_FRAMES - 1, -math.inf)
        states = torch.arange(len(_SUCCESSORS), device=frames.device)
        return {
            "log_initial": torch.where(states <= ONSET, 0, -math.inf),
            "log_transition": self.moves.masked_fill(~possible.to(frames.device), -math.inf),
            "log_duration": torch.stack([one_frame, one_frame, body, one_frame]),
            "log_final": torch.where(states == ONSET, -math.inf, 0),
        }
