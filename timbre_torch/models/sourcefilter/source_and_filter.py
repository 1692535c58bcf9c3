"""The paper's two terms, as views of a model's tensors, and the penalty on their roughness.

Every tensor of a view has a first dimension of instruments, from which `index` (batch,) picks.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from timbre_torch.features import PartialEnvelopes
from timbre_torch.features.bands import interpolate
from timbre_torch.features.batches import length_mask
from timbre_torch.models.bspline import dense_basis, local_basis
from timbre_torch.models.sourcefilter.controls import Controls

__all__: list[str] = []

_FILTER_TABLE_POINTS = 1024
# The weights of squared differences, relative to those between the filter's coefficients.
_ACROSS_LEVELS = 0.01
_ACROSS_PARTIALS = 0.003
_DYNAMIC_ACROSS_PARTIALS = 0.01
_DYNAMIC_SIZE = 0.001


class Source(NamedTuple):
    """Each partial's level: B-splines over the frame's level, plus a slope over the dynamic."""

    coefficients_db: Tensor  # (instruments, partials, attack and release, splines)
    dynamic_db: Tensor
    dynamic_range: Tensor
    dynamic_from_peak: Tensor
    follows_dynamic: bool
    min_level_db: float
    segments: int
    order: int

    def basis(self, level_db: Tensor, release: Tensor) -> Tensor:
        """(..., 2, splines): the basis in the frame's own phase, and zeros in the other."""
        like: Any = {"dtype": level_db.dtype, "device": level_db.device}
        edges = torch.linspace(self.min_level_db, 0, self.segments + 1, **like)
        basis, share = dense_basis(level_db, edges, self.order), release.to(level_db.dtype)
        return basis[..., None, :] * torch.stack([1 - share, share], -1)[..., None]

    def evaluate(self, coefficients: Tensor, level_db: Tensor, release: Tensor) -> Tensor:
        """The splines (batch, time, partials) with `coefficients` (batch, partials, 2, splines)."""
        level_db = level_db.masked_fill(level_db.isnan(), 0)  # padding must spoil no gradient
        return self.basis(level_db, release).flatten(2) @ coefficients.flatten(2).mT

    def dynamic_offset(self, index: Tensor, dynamic: Tensor) -> Tensor:
        """`dynamic` (..., batch), clamped to the range of training, less the training mean."""
        least, mean, greatest = self.dynamic_range[index].unbind(1)
        return (dynamic.clamp(least, greatest) - mean) * self.follows_dynamic

    def impute_dynamic(self, index: Tensor, peak_db: Tensor, dynamic: Tensor) -> Tensor:
        """`dynamic` (batch,), with an estimate from the note's level wherever it is NaN."""
        offset, slope = self.dynamic_from_peak[index].unbind(1)
        return dynamic.where(~dynamic.isnan(), offset + slope * peak_db.nan_to_num(neginf=0))

    def observed_partials(self, notes: PartialEnvelopes) -> tuple[Tensor, Tensor]:
        """A mask (batch, time, partials) of the audible partials in frames that reach
        `min_level_db`, and the level (batch, time) with 0 in all other frames."""
        frames = length_mask(notes.lengths.to(notes.level_db.device), notes.level_db.shape[1])
        frames = frames & (notes.level_db >= self.min_level_db)
        return notes.partials_db.isfinite() & frames[..., None], notes.level_db.where(frames, 0)


class Filter(NamedTuple):
    """The gain: B-splines over frequency, with knots from the instrument's lowest pitch up."""

    coefficients_db: Tensor  # (instruments, splines)
    range_hz: Tensor
    max_hz: float
    segment_octaves: float
    segments: int
    order: int

    def basis(self, index: Tensor, frequency_hz: Tensor) -> tuple[Tensor, Tensor]:
        """The `local_basis` (batch, frequencies, order) at `frequency_hz` (batch, frequencies)."""
        lowest, highest = self.range_hz[index, :, None].unbind(1)
        steps = torch.arange(self.segments + 1, dtype=lowest.dtype, device=lowest.device)
        edges = (steps * self.segment_octaves).exp2()
        return local_basis(frequency_hz.minimum(highest) / lowest, edges, self.order)

    def gain_db(self, index: Tensor, frequency_hz: Tensor) -> Tensor:
        """(batch, frequencies), as `frequency_hz` is."""
        knots, weights = self.basis(index, frequency_hz)
        return (self.coefficients_db[index[:, None, None], knots] * weights).sum(-1)


class SourceFilterLevels:
    """Source plus filter, extended to any number of partials and to a pitch that moves.

    The filter is looked up in a fine table, since each partial of each frame has its own frequency.
    """

    def __init__(self, source: Source, filter: Filter, index: Tensor) -> None:
        self.source, self.index, self.max_hz = source, index, filter.max_hz
        self.num_partials = source.coefficients_db.shape[1]
        instruments, rows = index.unique(return_inverse=True)
        log_lowest, log_highest = filter.range_hz[instruments, :, None].log().unbind(1)
        span = (log_highest - log_lowest).clamp_min(1e-3)
        shares = torch.linspace(0, 1, _FILTER_TABLE_POINTS, device=span.device, dtype=span.dtype)
        self.table_db = filter.gain_db(instruments, (log_lowest + span * shares).exp())[rows]
        self.log_lowest, self.log_step = log_lowest[rows], span[rows] / (_FILTER_TABLE_POINTS - 1)

    def __call__(self, controls: Controls, partial_hz: Tensor) -> Tensor:
        """The levels (batch, time, partials) in dB against each frame's.

        Partials past the source's last take its level.
        """
        source, index, count = self.source, self.index, partial_hz.shape[2]
        coefficients = source.coefficients_db[index]
        source_db = source.evaluate(coefficients, controls.level_db, controls.release)
        offset = source.dynamic_offset(index, controls.dynamic.T).T
        source_db = source_db + source.dynamic_db[index, None] * offset[..., None]
        beyond_db = source_db[..., -1:].expand(-1, -1, max(0, count - self.num_partials))
        source_db = torch.cat([source_db[..., :count], beyond_db], 2)
        position = (partial_hz.flatten(1).log() - self.log_lowest) / self.log_step
        gain_db = interpolate(self.table_db, position.clamp(0, _FILTER_TABLE_POINTS - 1))
        return source_db + gain_db.view_as(source_db)


def weighted_differences(source_db: Tensor, dynamic_db: Tensor, filter_db: Tensor) -> Tensor:
    """The differences (instruments, differences) between neighbouring coefficients.

    They are linear in the parameters, and the same in any gauge.
    """
    attack, release = source_db.unbind(2)
    # Attack and release meet at 0 dB, so a note's levels form one path: up, then down.
    path = torch.cat([attack, release.flip(2)], 2)
    parts = [
        _ACROSS_LEVELS**0.5 * path.diff(dim=2).flatten(1),
        _ACROSS_PARTIALS**0.5 * path.diff(dim=1).flatten(1),
        _DYNAMIC_ACROSS_PARTIALS**0.5 * dynamic_db.diff(),
        _DYNAMIC_SIZE**0.5 * dynamic_db,
        filter_db.diff(),
    ]
    return torch.cat(parts, 1)


def roughness(source_db: Tensor, dynamic_db: Tensor, filter_db: Tensor) -> Tensor:
    """The penalty (instruments,) in dB². It holds the coefficients that few notes or none reach."""
    return weighted_differences(source_db, dynamic_db, filter_db).square().sum(1)
