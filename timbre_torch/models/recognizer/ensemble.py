"""An ensemble of small networks over a note's frame features."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.features.batches import length_mask

__all__: list[str] = []

_DILATIONS = (1, 3)  # of the convolutions, in pairs of frames
_DROPOUT = 0.1


class Ensemble(nn.Module):
    """An ensemble of networks that are initialised differently and run side by side.

    Each has residual blocks of dilated convolution over time. Global mean and max pooling then
    give every frame the whole note as context, and a mean over the frames feeds the output layer.
    """

    def __init__(
        self, num_features: int, num_classes: int, members: int, width: int, seed: int
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.entry = _StackedLinear(members, 2 * num_features, width, generator)
        blocks = [_StackedLinear(members, 3 * width, width, generator) for _ in _DILATIONS]
        self.blocks = nn.ModuleList(blocks)
        self.own = _StackedLinear(members, width, width, generator)
        self.context = _StackedLinear(members, 2 * width, width, generator)
        self.vote = _StackedLinear(members, width, num_classes, generator)

    def hidden_matrices(self) -> list[nn.Parameter]:
        """The weights (members, inputs, outputs) of all layers but the last."""
        layers = [each for each in self.modules() if isinstance(each, _StackedLinear)]
        return [layer.weight for layer in layers if layer is not self.vote]

    def forward(
        self, features: Tensor, lengths: Tensor, dropout: torch.Generator | None = None
    ) -> Tensor:
        """Logits (members, batch, classes) from `features` (batch, time, features).

        `dropout` is a CPU generator, which turns dropout on.
        """
        features = features * length_mask(lengths, features.shape[1])[..., None]
        even = F.pad(features, (0, 0, 0, features.shape[1] % 2))
        pairs = even.reshape(len(features), -1, 2 * features.shape[2])
        counts, time = (lengths[:, None] + 1) // 2, pairs.shape[1]
        valid = length_mask(counts[:, 0], time)[..., None].to(features)
        hidden = F.gelu(self.entry(pairs.expand(len(self.entry.weight), -1, -1, -1)))
        for block, step in zip(self.blocks, _DILATIONS, strict=True):
            padded = F.pad(F.layer_norm(hidden, hidden.shape[3:]) * valid, (0, 0, step, step))
            taps = [padded[:, :, k * step : k * step + time] for k in range(3)]
            hidden = hidden + F.gelu(block(torch.cat(taps, 3)))
        hidden = F.layer_norm(hidden, hidden.shape[3:]) * valid
        pooled = torch.cat([hidden.sum(2) / counts, hidden.max(2).values.clamp_min(0)], 2)
        hidden = F.gelu(self.own(hidden) + self.context(_dropout(pooled, dropout))[:, :, None])
        return self.vote(_dropout((hidden * valid).sum(2) / counts, dropout))


def _dropout(values: Tensor, generator: torch.Generator | None) -> Tensor:
    """Dropout from a generator, which torch's own does not take; none without one."""
    if generator is None:
        return values
    kept = torch.rand(values.shape, generator=generator) > _DROPOUT
    return values * kept.to(values) / (1 - _DROPOUT)


class _StackedLinear(nn.Module):
    """A linear layer for each member."""

    def __init__(self, members: int, inputs: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        weight = 2 * torch.rand(members, inputs, outputs, generator=generator) - 1
        self.weight = nn.Parameter(weight / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        rows = self.bias.baddbmm(values.flatten(1, -2), self.weight)
        return rows.unflatten(1, values.shape[1:-1])
