"""Choose the filter's resolution on validation notes.

Single notes have one or two takes of a pitch, which a filter finer than a semitone would overfit.
Recordings return to each pitch many times, and so show the narrow resonances of a room.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from timbre_torch.models import SourceFilterModel
from timbre_torch.models.settings import rebuild
from timbre_torch.models.sourcefilter import fitting
from timbre_torch.models.sourcefilter.objective import Statistics, objective, roughness_matrix

__all__: list[str] = []


class Resolution(NamedTuple):
    """The two options that decide how fine the filter is."""

    filter_octaves: float
    smoothness: float


_RESOLUTIONS = (Resolution(1 / 12, 0.3), Resolution(1 / 48, 0.1), Resolution(1 / 96, 0.1))


def candidate_resolutions(
    filter_octaves: float | None, smoothness: float | None
) -> list[Resolution]:
    """The resolutions that the given options leave open. The first suits single notes."""
    candidates = (
        Resolution(
            own.filter_octaves if filter_octaves is None else filter_octaves,
            own.smoothness if smoothness is None else smoothness,
        )
        for own in _RESOLUTIONS
    )
    return list(dict.fromkeys(candidates))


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
