"""The semi-Markov conditional random field over rests and notes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.features.batches import length_mask
from timbre_torch.models.notes.inputs import NUM_FEATURES

__all__: list[str] = []

# A note is one frame of onset and a body. One that outlasts the longest body is then held.
REST, ONSET, BODY, HELD = range(4)
TEXTURES = ("melody", "chords", "speech")
MIN_NOTE_FRAMES, _MAX_BODY_FRAMES = 4, 40
_SUCCESSORS = (REST, ONSET), (BODY,), (REST, ONSET, HELD), (REST, ONSET, HELD)  # of each state
_CHANNELS, _DILATIONS = 64, (1, 2, 4, 8, 16, 1, 3, 9)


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
