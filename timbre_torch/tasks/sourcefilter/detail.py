"""How fine a filter the notes can bear.

Single notes have one or two takes of a pitch, and a filter finer than a semitone would learn those
by heart. Recordings return to each pitch many times, and so show the narrow resonances of a room.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter import fitting
from timbre_torch.models.sourcefilter.objective import Statistics, objective, roughness_matrix
from timbre_torch.models.storage import rebuilt

__all__: list[str] = []


class Detail(NamedTuple):
    """The two options that decide it."""

    filter_octaves: float
    smoothness: float


_DETAILS = (Detail(1 / 12, 0.3), Detail(1 / 48, 0.1), Detail(1 / 96, 0.1))


def candidates(filter_octaves: float | None, smoothness: float | None) -> list[Detail]:
    """Those that the given options leave open. The first is for single notes."""
    details = (
        Detail(
            own.filter_octaves if filter_octaves is None else filter_octaves,
            own.smoothness if smoothness is None else smoothness,
        )
        for own in _DETAILS
    )
    return list(dict.fromkeys(details))


@torch.no_grad()
def best_detail(
    like: SourceFilterModel, details: Sequence[Detail], train: Statistics, validation: Statistics
) -> Detail:
    """The one of `details` whose exact fit to `train` has the least cost on `validation`."""

    def held_out_cost(detail: Detail) -> float:
        model = rebuilt(like, filter_octaves=detail.filter_octaves).to(like.source_db)
        fitting.adopt_ranges(model, train)
        fitting.solve(model, train, detail.smoothness * roughness_matrix(model))
        return objective(model, validation, 0).nanmean().item()

    return min(details, key=held_out_cost)
