"""The paper's source and filter, carried on to any number of partials and a moving pitch."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from timbre_torch.features.bands import at_positions
from timbre_torch.models.sourcefilter.playable.spectrum import Controls

if TYPE_CHECKING:
    from timbre_torch.models.sourcefilter.model import SourceFilterModel

__all__: list[str] = []

_FILTER_POINTS = 1024


class PaperLevels:
    """Of the instruments `index` (batch,). A fine table stands in for the filter's cubics."""

    def __init__(self, model: "SourceFilterModel", index: Tensor) -> None:
        self.model, self.index = model, index
        instruments, rows = index.unique(return_inverse=True)
        lowest, highest = model.range_hz[instruments, :, None].log().unbind(1)
        span = (highest - lowest).clamp_min(1e-3)
        shares = torch.linspace(0, 1, _FILTER_POINTS, device=span.device, dtype=span.dtype)
        self.filter_db = model.filter(instruments, (lowest + span * shares).exp())[rows]
        self.lowest, self.step = lowest[rows], span[rows] / (_FILTER_POINTS - 1)

    def __call__(self, controls: Controls, partial_hz: Tensor) -> Tensor:
        """The levels (batch, time, partials) in dB against each frame's.

        Partials past the source's last take its level.
        """
        model, index = self.model, self.index
        source = model._by_level(model.source_db[index], controls.level_db, controls.release)
        offset = model._dynamic_offset(index, controls.dynamic.T).T
        source = source + model.dynamic_db[index, None] * offset[..., None]
        count = partial_hz.shape[2]
        beyond = source[..., -1:].expand(-1, -1, max(0, count - model.num_partials))
        source = torch.cat([source[..., :count], beyond], 2)
        position = (partial_hz.flatten(1).log() - self.lowest) / self.step
        gain = at_positions(self.filter_db, position.clamp(0, _FILTER_POINTS - 1))
        return source + gain.view_as(source)
