"""Additive tensor-product splines, and their exact fit under a Gaussian prior.

A value has coordinates *across* a frame, such as a partial's frequency, and *along* a note, such as
the frame's level. Each term multiplies the splines of one axis across by those of some axes along.
A note's weights factor in the same way, so its normal equations are Kronecker products.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.features.bands import interpolate
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.bspline import uniform_basis

__all__: list[str] = []

Coordinates = Mapping[str, Tensor]
"""By axis, from 0 to 1."""


class Axis(NamedTuple):
    """Evenly spaced B-splines from 0 to 1. Those across a frame are linear."""

    segments: int
    correlation: float
    """Of neighbouring coefficients, in the prior."""
    order: int = 2
    """The degree plus one."""

    @property
    def size(self) -> int:
        """How many splines there are."""
        return self.segments + self.order - 1

    def basis(self, x: Tensor) -> Tensor:
        """(..., size)."""
        return uniform_basis(x, self.segments, self.order)

    def precision(self, like: Tensor) -> Tensor:
        """The inverse (size, size) of the prior's correlations, which penalises differences."""
        steps = torch.arange(self.size, device=like.device, dtype=like.dtype)
        return torch.linalg.inv(self.correlation ** (steps[:, None] - steps).abs()).contiguous()


Terms = Mapping[str, Mapping[tuple[str, ...], float]]
"""By axis across, and then by the axes along: the prior's standard deviation of a coefficient,
over that of a value whose weight is 1."""


class Observations(NamedTuple):
    """Values to fit, of a batch of notes. Padding is finite and has no weight."""

    values: Tensor  # (batch, time, points)
    across: Coordinates  # (batch, points) or (points,) each
    along: Coordinates  # (batch, time) each
    across_weights: Tensor  # (batch, points)
    along_weights: Tensor  # (batch, time)


class SplineSum(nn.Module):
    """A sum of tensor-product splines for each of `count` instruments."""

    def __init__(self, count: int, axes: Mapping[str, Axis], terms: Terms) -> None:
        super().__init__()
        self.axes, self.terms = axes, terms
        self.coefficients = nn.ParameterDict()
        for name, products in terms.items():
            columns = sum(math.prod(axes[axis].size for axis in product) for product in products)
            self.coefficients[name] = nn.Parameter(torch.zeros(count, axes[name].size, columns))

    def forward(self, index: Tensor, across: Coordinates, along: Coordinates) -> Tensor:
        """The sum (batch, time, points) for instruments `index` (batch,).

        `along` are (batch, time). `across` are (batch, time, points), or (points,) for all frames.
        """
        parts = []
        for name, basis in self._bases_along(along).items():
            knots = basis @ self.coefficients[name][index].mT
            axis, x = self.axes[name], across[name]
            if x.ndim == 1:
                parts.append(knots @ axis.basis(x).T)
            else:  # linear splines interpolate, which spares a basis for every point
                parts.append(interpolate(knots, x.clamp(0, 1) * axis.segments))
        return functools.reduce(torch.add, parts)

    @torch.no_grad()
    def fit(self, instrument: int, batches: Iterable[Observations]) -> None:
        """Set one instrument's coefficients to their posterior mean."""
        matrix = self._prior_precision()
        vector = torch.zeros_like(matrix[0])
        for batch in batches:
            self._add_equations(batch, matrix, vector)
        solution = torch.cholesky_solve(vector[:, None], torch.linalg.cholesky(matrix))[:, 0]
        for name, rows in self._rows().items():
            own = self.coefficients[name][instrument]
            own.copy_(solution[rows].view_as(own))

    def _rows(self) -> dict[str, slice]:
        """Where each axis across has its coefficients among the unknowns."""
        rows, start = {}, 0
        for name in self.terms:
            stop = start + self.coefficients[name][0].numel()
            rows[name], start = slice(start, stop), stop
        return rows

    def _bases_along(self, along: Coordinates) -> dict[str, Tensor]:
        """By axis across: its products of splines along, side by side (batch, time, columns)."""
        used = {name for products in self.terms.values() for names in products for name in names}
        single = {name: self.axes[name].basis(along[name]) for name in used}
        one = torch.ones_like(next(iter(along.values())))[..., None]

        def product(names: tuple[str, ...]) -> Tensor:
            basis = single[names[0]] if names else one
            for name in names[1:]:
                basis = (basis[..., None] * single[name][..., None, :]).flatten(-2)
            return basis

        return {name: torch.cat([*map(product, own)], -1) for name, own in self.terms.items()}

    def _prior_precision(self) -> Tensor:
        device = next(self.parameters()).device
        # Apple's GPUs have no float64.
        device = device if accumulation_dtype(device) == torch.float64 else torch.device("cpu")
        one = torch.ones(1, 1, dtype=torch.float64, device=device)
        blocks = []
        for name, products in self.terms.items():
            along = []
            for names, deviation in products.items():
                factors = (self.axes[axis].precision(one) for axis in names)
                along.append(functools.reduce(torch.kron, factors, one) / deviation**2)
            blocks.append(torch.kron(self.axes[name].precision(one), torch.block_diag(*along)))
        return torch.block_diag(*blocks)

    def _add_equations(self, batch: Observations, matrix: Tensor, vector: Tensor) -> None:
        """Add the batch's part of the normal equations: the lower triangle, as Cholesky needs."""
        along = {name: x.to(matrix) for name, x in self._bases_along(batch.along).items()}
        across = {name: self.axes[name].basis(batch.across[name]).to(matrix) for name in along}
        rows, values = self._rows(), batch.values.to(matrix)
        names = list(self.terms)
        for name in names:
            weighted_across = (across[name] * batch.across_weights.to(matrix)[..., None]).mT
            weighted_along = along[name] * batch.along_weights.to(matrix)[..., None]
            vector[rows[name]] += (weighted_across @ values.mT @ weighted_along).sum(0).flatten()
            for other in names[: names.index(name) + 1]:
                factors = weighted_across @ across[other], weighted_along.mT @ along[other]
                block = torch.einsum("nik,njl->ijkl", *factors)
                matrix[rows[name], rows[other]] += block.flatten(2).flatten(0, 1)
