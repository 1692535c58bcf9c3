"""Scoring a source-filter model on notes, and choosing its filter's resolution by that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.models import SourceFilterModel
from timbre_torch.models.settings import rebuild
from timbre_torch.models.sourcefilter import fitting
from timbre_torch.models.sourcefilter.calibration import error_by_level, scored_partials
from timbre_torch.models.sourcefilter.objective import (
    Batch,
    Statistics,
    objective,
    roughness_matrix,
)

__all__: list[str] = []


class Scores(NamedTuple):
    """One row for each note. Errors are means over its scored partials, in dB²."""

    instrument: Tensor
    count: Tensor  # type: ignore[assignment]
    error: Tensor
    baseline_error: Tensor
    log_likelihood: Tensor
    """In nats for each partial of each frame."""
    by_level: Tensor
    """(notes, 2, phases, levels), from `error_by_level`."""

    def of(self, instrument: int) -> "Scores":
        """The rows of one instrument."""
        return Scores(*(field[self.instrument == instrument] for field in self))

    def metrics(self) -> dict[str, float]:
        """Means in which each note counts once, and "frame_" means in which each frame does."""
        share = self.count / self.count.sum()
        values = {
            "rms_db": self.error.mean().sqrt(),
            "baseline_rms_db": self.baseline_error.mean().sqrt(),
            "frame_rms_db": (self.error @ share).sqrt(),
            "frame_baseline_rms_db": (self.baseline_error @ share).sqrt(),
            "log_likelihood": self.log_likelihood.mean(),
        }
        return {name: value.item() for name, value in values.items()} | {"notes": float(len(share))}

    def variance(self, *, normalise: bool) -> Tensor:
        """(phases, levels) in dB²; NaN at a level that no frame is near, if normalised."""
        squares, weights = self.by_level.mean(0)
        return squares / weights if normalise else squares


def mean_square(errors: Tensor, scored: Tensor) -> Tensor:
    """Each note's mean square (batch,) of the `scored` entries (batch, time, partials)."""
    return errors.where(scored, 0).square().sum((1, 2)) / scored.sum((1, 2)).clamp_min(1)


def score(model: SourceFilterModel, batch: Batch) -> Scores:
    """The scores of one batch."""
    scored = scored_partials(model, batch)
    residuals = model.residuals(*batch)
    return Scores(
        batch.instrument,
        scored.sum((1, 2)).to(residuals),
        mean_square(residuals, scored),
        mean_square(batch.notes.partials_db - model.mean_db[batch.instrument, None], scored),
        model.log_likelihood(*batch) / residuals.isfinite().sum((1, 2)).clamp_min(1),
        error_by_level(model, batch).transpose(0, 1),
    )


class Resolution(NamedTuple):
    """The two options that decide how fine the filter is."""

    filter_octaves: float
    smoothness: float


_RESOLUTIONS = (Resolution(1 / 12, 0.3), Resolution(1 / 48, 0.1), Resolution(1 / 96, 0.1))


def candidate_resolutions(
    filter_octaves: float | None, smoothness: float | None
) -> list[Resolution]:
    """The resolutions that the given options leave open. The first suits single notes."""
    options = {"filter_octaves": filter_octaves, "smoothness": smoothness}
    given = {name: value for name, value in options.items() if value is not None}
    return list(dict.fromkeys(own._replace(**given) for own in _RESOLUTIONS))


@torch.no_grad()
def best_resolution(
    like: SourceFilterModel,
    candidates: Sequence[Resolution],
    train: Statistics,
    validation: Statistics,
) -> Resolution:
    """The one of `candidates` whose exact fit to `train` has the least cost on `validation`."""

    def validation_cost(resolution: Resolution) -> float:
        model = rebuild(like, filter_octaves=resolution.filter_octaves).to(like.source_db)
        fitting.fit_ranges(model, train)
        fitting.solve(model, train, resolution.smoothness * roughness_matrix(model))
        return objective(model, validation, 0).nanmean().item()

    return min(candidates, key=validation_cost)
