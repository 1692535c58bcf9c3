"""The network that scores each candidate pitch of each frame."""

import functools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.features.pitch.spectra import (
    BINS_PER_SEMITONE,
    NUM_BINS,
    NUM_PITCHES,
    NUM_SEMITONES,
    harmonic_offset,
)

__all__: list[str] = []

CHANNELS = 32
# The multiples of a candidate at which spectra are read. Fractions expose errors of an octave.
_LEVEL_RATIOS = (1 / 2, 1, 3 / 2, 2, 3, 4, 5, 6)
_PEAK_RATIOS = (1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 5 / 2, 3, 4, 5, 6, 7, 8, 9, 10, 12)
_CPU_CHUNK_FRAMES = 48  # whose stack fits the cache
_PEAK_REACH = 9  # bins to each side, over whose mean level a peak stands


class Salience(NamedTuple):
    """The network's outputs for each of its frames."""

    log_pitch: Tensor
    """(batch, time, pitches): the log probability of each pitch, if there is one."""
    voicing: Tensor
    """(batch, time): the log odds that there is one."""
    by_semitone: Tensor
    """(batch, time, semitones, channels): the last hidden layer."""
    context: Tensor
    """(batch, time, channels): the hidden layer that all pitches share."""


class SalienceNetwork(nn.Module):
    """Convolutions over time and pitch, on the spectra at each candidate's harmonics.

    All pitches share the weights, so what it learns of one octave holds for the others.
    """

    def __init__(self) -> None:
        super().__init__()
        num_inputs = BINS_PER_SEMITONE * (2 * len(_LEVEL_RATIOS) + len(_PEAK_RATIOS))
        self.embed = nn.Linear(num_inputs, CHANNELS)
        self.register = nn.Parameter(torch.zeros(6, CHANNELS))  # a bias, from low to high
        self.before = nn.ModuleList([_convolution(1, 3), _convolution(2, 1)])
        self.summarise = nn.Conv1d(CHANNELS, CHANNELS, 5, padding=2)
        self.inform = nn.Linear(CHANNELS, CHANNELS)
        self.after = nn.ModuleList([_convolution(1, 3), _convolution(4, 1)])
        self.pitch = nn.Linear(CHANNELS, BINS_PER_SEMITONE)
        self.gather = nn.Conv1d(2 * CHANNELS, CHANNELS, 3, padding=1)
        self.widen = nn.Conv1d(CHANNELS, CHANNELS, 5, padding=6, dilation=3)
        self.voicing = nn.Linear(CHANNELS, 1)

    def forward(self, short: Tensor, long: Tensor, valid: Tensor | None = None) -> Salience:
        """Score `Spectra` (batch, time, bins) of the same frames, of which some may be padding."""

        def mask(values: Tensor) -> Tensor:
            """Zeros in the padding of (batch, channels, time, ...), as beyond a sound's end."""
            if valid is None:
                return values
            return values * valid.view(len(valid), 1, -1, *[1] * (values.ndim - 3))

        hidden = mask(self._embed_harmonics(short, long).permute(0, 3, 1, 2))
        for layer in self.before:
            hidden = mask(_add_residual(hidden, layer(hidden)))
        # Each pitch is given the maximum over all pitches, with which it competes.
        summary = self.summarise(F.max_pool2d(hidden, (1, NUM_SEMITONES))[..., 0]).relu()
        hidden = mask(hidden + self.inform(summary.mT).mT[..., None])
        for layer in self.after:
            hidden = mask(_add_residual(hidden, layer(hidden)))

        by_semitone = hidden.permute(0, 2, 3, 1)
        log_pitch = self.pitch(by_semitone).flatten(2).log_softmax(-1)
        weights = log_pitch.detach().exp().unflatten(2, (NUM_SEMITONES, -1)).sum(-1)
        expected = (weights[:, :, None] @ by_semitone)[:, :, 0].mT
        context = mask(self.gather(mask(torch.cat([expected, summary], 1))).relu())
        context = (context + self.widen(context).relu()).mT
        return Salience(log_pitch, self.voicing(context)[..., 0], by_semitone, context)

    def _embed_harmonics(self, short: Tensor, long: Tensor) -> Tensor:
        """The first hidden layer (batch, time, semitones, channels)."""
        register = F.interpolate(self.register.T[None], NUM_SEMITONES, mode="linear")[0].T
        size = _CPU_CHUNK_FRAMES if short.is_cpu else len(short) * short.shape[1]
        table = _input_table(short.flatten(0, 1), long.flatten(0, 1))
        rows, parts = _stack_indices(long.device)[0], []
        for chunk in table.split(size, 1):
            stack = chunk.contiguous().index_select(0, rows).view(self.embed.in_features, -1)
            mixed = stack.T @ self.embed.weight.T
            parts.append(mixed.view(NUM_SEMITONES, -1, CHANNELS).transpose(0, 1))
        hidden = torch.cat(parts).add_(self.embed.bias + register).relu_()
        return hidden.unflatten(0, short.shape[:2])


def _convolution(dilation: int, semitones: int) -> nn.Conv2d:
    padding = dilation, semitones // 2
    return nn.Conv2d(CHANNELS, CHANNELS, (3, semitones), dilation=(dilation, 1), padding=padding)


def _add_residual(hidden: Tensor, update: Tensor) -> Tensor:
    """A residual step, in place where no gradient needs the `update`."""
    return hidden + update.relu_() if update.requires_grad else update.relu_().add_(hidden)


def _input_table(short: Tensor, long: Tensor) -> Tensor:
    """(rows, frames): the levels of both spectra (frames, bins), and the peaks of the long one."""
    # With time last, each input is one row, and rows are quick to gather.
    short, long = (spectra.T.contiguous() for spectra in (short, long))
    _, first, stop = _stack_indices(long.device)
    sums = F.pad(long.cumsum(0), (0, 0, 1, 0))
    surroundings = (sums[stop] - sums[first]) / (stop - first)[:, None]
    peaks = 4 * (long - surroundings).clamp_min(-0.1)
    beyond = (0, 0, 0, 1)  # a silent row, for multiples above the spectra
    return torch.cat([F.pad(short, beyond) - 1, F.pad(long, beyond) - 1, F.pad(peaks, beyond)])


@functools.lru_cache(maxsize=4)
@torch.inference_mode(False)
def _stack_indices(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The `_input_table`'s row for each input and semitone, and each bin's surroundings."""
    inputs = [(part, ratio) for ratio in _LEVEL_RATIOS for part in (0, 1)]
    inputs += [(2, ratio) for ratio in _PEAK_RATIOS]
    rows = [
        part * (NUM_BINS + 1) + min(pitch + harmonic_offset(ratio), NUM_BINS)
        for third in range(BINS_PER_SEMITONE)
        for part, ratio in inputs
        for pitch in range(third, NUM_PITCHES, BINS_PER_SEMITONE)
    ]
    bins = torch.arange(NUM_BINS, device=device)
    ends = (bins - _PEAK_REACH).clamp_min(0), (bins + _PEAK_REACH + 1).clamp_max(NUM_BINS)
    return torch.tensor(rows, device=device), *ends
