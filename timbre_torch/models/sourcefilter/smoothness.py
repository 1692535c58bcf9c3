"""The penalty that keeps neighbouring coefficients close, where few notes or none reach them."""

import torch
from torch import Tensor

__all__: list[str] = []

# The weights of squared differences, relative to those between the filter's coefficients.
_ACROSS_LEVELS = 0.01
_ACROSS_PARTIALS = 0.003
_DYNAMIC_ACROSS_PARTIALS = 0.01
_DYNAMIC_SIZE = 0.001


def differences(source_db: Tensor, dynamic_db: Tensor, filter_db: Tensor) -> Tensor:
    """The weighted differences (instruments, differences) of a model's parameters.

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
    """The penalty (instruments,) in dB²."""
    return differences(source_db, dynamic_db, filter_db).square().sum(1)
