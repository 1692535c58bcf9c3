"""Fitting the source and filter: exact least squares, and the tools of gradient descent."""

from collections.abc import Iterator

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.errors import require
from timbre_torch.features import PartialEnvelopes
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.models.sourcefilter import objective
from timbre_torch.models.sourcefilter.calibration import calibrate
from timbre_torch.models.sourcefilter.model import (
    MEZZO_FORTE,
    Instrument,
    SourceFilterModel,
    as_dynamics,
)
from timbre_torch.models.sourcefilter.objective import Batch, Statistics, coefficients

__all__ = ["fit_source_filter"]

_DYNAMIC_PER_DB = 1 / 60  # 7.5 dB from one marking to the next


@unwrap_numpy_scalars
def fit_source_filter(
    model: SourceFilterModel,
    instrument: Instrument,
    notes: PartialEnvelopes,
    dynamic: ArrayLike | None = None,
    *,
    smoothness: float = 0.3,
) -> None:
    """Fit a model in place by exact least squares, on its own device.

    Its ranges, variances and typical note are set too. Any `playable` parts are dropped, since
    they build on the former fit: `fit_instrument` makes both.

    Args:
        model: Each of its instruments needs at least one note.
        instrument: A name, or numbers (batch,) into `model.instruments`.
        notes: A batch from `model.analyse`.
        dynamic: (batch,), from 1/8 for ppp to 1 for fff; None or NaN where it is not known.
        smoothness: The weight of the roughness penalty, against the summed cost of all notes.

    >>> time = torch.arange(4000) / 16000
    >>> sounds = torch.sin(2 * torch.pi * torch.tensor([[220.0], [330.0]]) * time)
    >>> model = SourceFilterModel(["sine"], num_partials=4)
    >>> notes = model.analyse(sounds, 16000)
    >>> fit_source_filter(model, "sine", notes)
    >>> model.loss("sine", notes).item() < 1
    True
    """
    require(smoothness >= 0, f"smoothness must not be negative, not {smoothness}")
    notes = model._as_envelopes(notes)
    dynamic = as_dynamics(dynamic, notes.f0_hz)
    batches = [Batch(model._index(instrument, len(dynamic)), notes, dynamic)]
    with without_autocast(dynamic):  # half precision cannot hold the normal equations
        statistics = objective.sufficient_statistics(model, batches)
        fit_ranges(model, statistics)
        solve(model, statistics, smoothness * objective.roughness_matrix(model))
        calibrate(model, batches, [])
    model.playable = None


@torch.no_grad()
def fit_ranges(model: SourceFilterModel, statistics: Statistics) -> None:
    """Set each instrument's ranges of frequency and dynamic from its training notes."""
    for index, notes in enumerate(_by_instrument(model, statistics)):
        audible = notes.gram.sum((2, 3, 4)) > 0
        fault = f"a note of {model.instruments[index]} has no audible partial"
        require(audible.any(1).all(), fault)
        highest_hz = harmonic_series(notes.f0_hz, model.num_partials)[audible].max()
        model.range_hz[index] = torch.stack([notes.f0_hz.min(), highest_hz])
        model.dynamic_from_peak[index] = _dynamic_from_peak(notes.peak_db, notes.dynamic)
        dynamic = model._source.impute_dynamic(notes.instrument, notes.peak_db, notes.dynamic)
        model.dynamic_range[index] = torch.stack([dynamic.min(), dynamic.mean(), dynamic.max()])


@torch.no_grad()
def initialise_from_means(model: SourceFilterModel, notes: Statistics) -> None:
    """Start from a flat filter, and a source at each partial's mean level."""
    totals = model.dynamic_db.new_zeros(2, *model.dynamic_db.shape)
    sums = torch.stack([notes.moment.sum((2, 3)), notes.gram.sum((2, 3, 4))])
    level, weight = totals.index_add(1, notes.instrument, sums)
    mean = (level / weight).nan_to_num(0)
    model.source_db.copy_(mean.where(weight > 0, mean.amin(1, keepdim=True))[..., None, None])
    model.dynamic_db.zero_()
    model.filter_db.zero_()


@torch.no_grad()
def initialise_randomly(model: SourceFilterModel, generator: torch.Generator) -> None:
    """Start from coefficients drawn from a standard normal."""
    for parameter in coefficients(model):
        if parameter.requires_grad:
            parameter.copy_(torch.randn(parameter.shape, generator=generator))


@torch.no_grad()
def solve(model: SourceFilterModel, statistics: Statistics, penalty: Tensor) -> None:
    """Set the coefficients to the exact minimum. `penalty` is the weighted `roughness_matrix`."""
    rows = []
    for notes in _by_instrument(model, statistics):
        matrix, vector = objective.normal_equations(model, notes, penalty)
        rows.append(torch.cholesky_solve(vector[:, None], torch.linalg.cholesky(matrix))[:, 0])
    solution = objective.unflatten(torch.stack(rows), model)
    for parameter, values in zip(coefficients(model), solution, strict=True):
        parameter.copy_(values)
    fix_gauge(model)


class Preconditioner:
    """Turns gradients of the summed objective into steps.

    A full step is the best one for the source with the filter held, and the other way round.
    """

    def __init__(self, model: SourceFilterModel, statistics: Statistics, penalty: Tensor) -> None:
        self.model = model
        split = -model.filter_db.shape[1]
        sources, filters = [], []
        for notes in _by_instrument(model, statistics):
            curvature = 2 * objective.normal_equations(model, notes, penalty)[0]
            # With no penalty, float32 gradients cannot steer coefficients that few notes reach.
            curvature.diagonal().add_(1e-6 * curvature.diagonal().mean())
            sources.append(torch.linalg.inv(curvature[:split, :split]).to(model.source_db))
            filters.append(torch.linalg.inv(curvature[split:, split:]).to(model.source_db))
        self.source_inverse, self.filter_inverse = torch.stack(sources), torch.stack(filters)

    def apply(self) -> None:
        """Replace the model's gradients."""
        parameters = coefficients(self.model)
        *source, gain = (torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
        source_step = objective.flatten(source)[:, None] @ self.source_inverse
        filter_step = gain[:, None] @ self.filter_inverse
        steps = objective.unflatten(objective.flatten([source_step, filter_step]), self.model)
        for gradient, step in zip([*source, gain], steps, strict=True):
            gradient.copy_(step)


@torch.no_grad()
def fix_gauge(model: SourceFilterModel) -> None:
    """Move a constant into the source, so that the filter averages 0 dB over its octaves."""
    lowest, highest = model.range_hz[..., None].unbind(1)
    shares = torch.linspace(0, 1, 256, dtype=lowest.dtype, device=lowest.device)
    grid = lowest * (highest / lowest) ** shares
    mean = model.filter(torch.arange(len(grid), device=grid.device), grid).mean(1)
    model.filter_db.sub_(mean[:, None])
    model.source_db.add_(mean[:, None, None, None])


def _by_instrument(model: SourceFilterModel, statistics: Statistics) -> Iterator[Statistics]:
    for index, name in enumerate(model.instruments):
        notes = statistics.select((statistics.instrument == index).nonzero()[:, 0])
        require(len(notes.f0_hz), f"there is no training note of {name}")
        yield notes


def _dynamic_from_peak(peak_db: Tensor, dynamic: Tensor) -> Tensor:
    """The offset and slope of the line that predicts a note's dynamic from its level."""
    known = ~dynamic.isnan()
    slope = peak_db.new_tensor(_DYNAMIC_PER_DB)
    if not known.any():
        return torch.stack([MEZZO_FORTE - slope * peak_db.mean(), slope])
    peak_db, dynamic = peak_db[known], dynamic[known]
    if dynamic.min() < dynamic.max():
        # Normalised recordings differ by a dB or so at random, which must not set the slope.
        spread = peak_db - peak_db.mean()
        slope = ((spread * dynamic).mean() / (spread.square().mean() + 1)).clamp_min(0)
    return torch.stack([dynamic.mean() - slope * peak_db.mean(), slope])
