"""What a fitted model learns from its residuals: variances, the baseline and a typical note."""

from collections.abc import Iterable

import torch
from torch import Tensor

from timbre_torch.features.batches import length_mask
from timbre_torch.features.envelope import is_impulsive, true_span
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.sourcefilter.objective import Batch, normalise_by_phase

__all__: list[str] = []

SCORED_LEVEL_DB = -30.0
REPORTED_LEVELS_DB = torch.linspace(SCORED_LEVEL_DB, 0, 13)  # eq. 16
_PRIOR_NOTES = 2.0
_MIN_VARIANCE_DB2 = 0.25


@torch.no_grad()
def calibrate(
    model: SourceFilterModel, train: Iterable[Batch], validation: Iterable[Batch]
) -> None:
    """Set the variances, the mean envelope and the contour. Every note counts once."""
    errors = model.source_db.new_zeros(2, *model.source_db.shape)
    levels = model.source_db.new_zeros(2, *model.mean_db.shape)
    instruments, contours = [], []
    for batch in train:
        errors.index_add_(1, batch.instrument, _errors_by_spline(model, batch))
        scored = scored_partials(model, batch)
        sums = torch.stack([batch.notes.partials_db.where(scored, 0).sum(1), scored.sum(1)])
        levels.index_add_(1, batch.instrument, sums / scored.sum((1, 2)).clamp_min(1)[:, None])
        instruments.append(batch.instrument)
        contours.append(_measure_contours(batch))

    mean = (levels[0] / levels[1]).nan_to_num(0)
    model.mean_db.copy_(mean.where(levels[1] > 0, mean.amin(1, keepdim=True)))
    model.variance_db2.copy_(_shrinkage_variance(errors[0], errors[1]))
    _inflate_variance(model, validation)
    instrument, contour = torch.cat(instruments), torch.cat(contours)
    for index in range(len(model.instruments)):
        # The median. `median` itself has no deterministic form on CUDA.
        model.contour[index] = contour[instrument == index].quantile(0.5, 0, interpolation="lower")


def scored_partials(model: SourceFilterModel, batch: Batch) -> Tensor:
    """(batch, time, partials): the audible partials of frames that reach the scored level."""
    observed, _ = model._source.observed_partials(batch.notes)
    return observed & (batch.notes.level_db >= SCORED_LEVEL_DB)[..., None]


@torch.no_grad()
def error_by_level(model: SourceFilterModel, batch: Batch) -> Tensor:
    """Two sums (2, batch, phases, levels) at `REPORTED_LEVELS_DB`: squared errors, and weights.

    The mean of the first over notes is the variance as in eqs. 14-15, which grows with the
    share of frames near a level. Divided by the mean of the second it is a variance proper.
    """
    levels = REPORTED_LEVELS_DB.to(model.source_db)
    basis = model._source.basis(levels, torch.zeros_like(levels, dtype=torch.bool))[:, 0]
    return _errors_by_spline(model, batch).mean(2) @ basis.T


def _errors_by_spline(model: SourceFilterModel, batch: Batch) -> Tensor:
    """(2, batch, partials, phases, splines): squared errors and counts, over the phase's frames."""
    residuals = model.residuals(*batch)
    observed, level_db = model._source.observed_partials(batch.notes)
    basis = normalise_by_phase(model._source.basis(level_db, batch.notes.release), observed)
    values = torch.stack([residuals.nan_to_num().square(), observed.to(basis)])
    return torch.einsum("vbtk,btsp->vbksp", values, basis)


def _shrinkage_variance(squares: Tensor, weights: Tensor) -> Tensor:
    """Each partial's variance, shrunk to that of all partials, and that to the instrument's."""
    prior = _PRIOR_NOTES / squares.shape[3]
    overall = squares.sum((1, 2, 3), keepdim=True) / weights.sum((1, 2, 3), keepdim=True)
    by_level = (squares.sum(1, True) + prior * overall) / (weights.sum(1, True) + prior)
    return ((squares + prior * by_level) / (weights + prior)).clamp_min(_MIN_VARIANCE_DB2)


def _inflate_variance(model: SourceFilterModel, validation: Iterable[Batch]) -> None:
    """Errors on training notes are too small: scale them to those of unseen pitches."""
    totals = model.source_db.new_zeros(2, len(model.instruments))
    for batch in validation:
        _, level_db = model._source.observed_partials(batch.notes)
        variance = model.variance(batch.instrument, level_db, batch.notes.release)
        ratio = (model.residuals(*batch).square() / variance).nanmean((1, 2))
        totals.index_add_(1, batch.instrument, torch.stack([ratio.nan_to_num(), ratio.isfinite()]))
    model.variance_db2 *= (totals[0] / totals[1].clamp_min(1)).clamp_min(1)[:, None, None, None]


def _measure_contours(batch: Batch) -> Tensor:
    """(batch, 3): each note's attack in seconds, decay in dB per second and release in seconds."""
    level_db = batch.notes.level_db
    valid = length_mask(batch.notes.lengths.to(level_db.device), level_db.shape[1])
    level_db = level_db.where(valid, -torch.inf)
    start, end = true_span(level_db >= SCORED_LEVEL_DB)
    risen, falling = true_span(level_db >= -6)
    fall_db = -level_db.gather(1, end[:, None])[:, 0]
    decay = fall_db / ((end - level_db.argmax(1)).clamp_min(1) * HOP_SECONDS)
    impulsive = is_impulsive(level_db)
    release = ((end - falling) * HOP_SECONDS).where(~impulsive, 0.1)
    return torch.stack([(risen - start) * HOP_SECONDS, decay * impulsive, release], 1).to(level_db)
