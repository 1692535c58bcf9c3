"""What training minimises: the paper's cost plus a smoothness penalty. Both are quadratic."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.features import PartialEnvelopes
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.sourcefilter.source_and_filter import roughness, weighted_differences

__all__: list[str] = []

_NOTES_AT_ONCE = 1024  # so that large temporaries do not grow with the collection


class Batch(NamedTuple):
    """Labelled notes, in the order that `SourceFilterModel.residuals` takes them."""

    instrument: Tensor
    notes: PartialEnvelopes
    dynamic: Tensor
    """(batch,); NaN where it is not known."""


class Statistics(NamedTuple):
    """The sufficient statistics of each note for the cost, however long the note is.

    The level splines sum to one, so the filter and the dynamic only shift a partial's source
    coefficients c, and the note's cost is the sum of c' gram c - 2 c' moment, plus `squares`.
    """

    instrument: Tensor  # (notes,)
    f0_hz: Tensor
    peak_db: Tensor
    dynamic: Tensor
    gram: Tensor  # (notes, partials, 2, splines, splines)
    moment: Tensor  # (notes, partials, 2, splines)
    squares: Tensor

    def select(self, rows: Tensor) -> "Statistics":
        """The statistics of the notes with the numbers `rows`."""
        return Statistics(*(field.index_select(0, rows) for field in self))


@torch.no_grad()
def sufficient_statistics(model: SourceFilterModel, batches: Iterable[Batch]) -> Statistics:
    """The statistics of every note. They depend on the model's settings, not its parameters."""
    parts = [_batch_statistics(model, batch) for batch in batches]
    return Statistics(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _batch_statistics(model: SourceFilterModel, batch: Batch) -> Statistics:
    notes = batch.notes
    observed, level_db = model._source.observed_partials(notes)
    basis = model._source.basis(level_db, notes.release)
    weighted = normalise_by_phase(basis, observed) / (4 * model.num_partials)  # as in eq. 10
    target = (notes.partials_db - level_db[..., None]).where(observed, 0)
    products = weighted[..., None] * basis[..., None, :]
    gram = torch.einsum("btk,btspq->bkspq", observed.to(basis), products)
    moment = torch.einsum("btk,btsp->bksp", target, weighted)
    squares = (target.square().sum(2) * weighted.sum((2, 3))).sum(1)
    labels = batch.instrument, notes.f0_hz, notes.peak_db, batch.dynamic
    return Statistics(*labels, gram, moment, squares)


def normalise_by_phase(basis: Tensor, observed: Tensor) -> Tensor:
    """The level basis (batch, time, 2, splines) over the number of frames in each phase."""
    frames = (basis.sum(3) * observed.any(2, keepdim=True)).sum(1).round().clamp_min(1)
    return basis / frames[:, None, :, None]


class Placement(NamedTuple):
    """Where notes fall on a model's filter and range of dynamics. Training does not move them."""

    knots: Tensor  # (notes, partials, order)
    weights: Tensor
    dynamic_offset: Tensor  # (notes,)

    def select(self, rows: Tensor) -> "Placement":
        """The placement of the notes with the numbers `rows`."""
        return Placement(*(field.index_select(0, rows) for field in self))


@torch.no_grad()
def place_notes(model: SourceFilterModel, notes: Statistics) -> Placement:
    """The notes' placement under the model's present ranges."""
    index, source = notes.instrument, model._source
    dynamic = source.impute_dynamic(index, notes.peak_db, notes.dynamic)
    knots, weights = model._filter.basis(index, harmonic_series(notes.f0_hz, model.num_partials))
    return Placement(knots, weights, source.dynamic_offset(index, dynamic))


def cost(model: SourceFilterModel, notes: Statistics, placement: Placement | None = None) -> Tensor:
    """Equation 10 for each note: (notes,) in dB². Missing partials add nothing."""
    knots, weights, offset = placement or place_notes(model, notes)
    source, dynamic, gain = (rows.index_select(0, notes.instrument) for rows in coefficients(model))
    shift = (gain.gather(1, knots.flatten(1)).view_as(knots) * weights).sum(2)
    shift = shift + dynamic * offset[:, None]
    shifted = source + shift[..., None, None]
    with torch.autocast(shifted.device.type, enabled=False):  # the terms nearly cancel
        projected = (shifted[..., None, :] @ notes.gram).squeeze(3)
    return (shifted * (projected - 2 * notes.moment)).sum((1, 2, 3)) + notes.squares


def objective(
    model: SourceFilterModel,
    notes: Statistics,
    smoothness: float,
    placement: Placement | None = None,
) -> Tensor:
    """For each instrument, the costs of its notes plus its penalty, over the number of notes."""
    penalty = smoothness * roughness(*coefficients(model))
    total = penalty.index_add(0, notes.instrument, cost(model, notes, placement))
    return total / notes.instrument.bincount(minlength=len(total))


def roughness_matrix(model: SourceFilterModel) -> Tensor:
    """R such that x' R x is the `roughness` of a row x of `flatten`, in float64."""
    unknowns = flatten(coefficients(model)).shape[1]
    device = model.source_db.device
    # Apple's GPUs have no float64, and float32 cannot solve the normal equations.
    device = device if accumulation_dtype(device) == torch.float64 else torch.device("cpu")
    units = torch.eye(unknowns, dtype=torch.float64, device=device)
    steps = weighted_differences(*unflatten(units, model))
    return steps @ steps.T


@torch.no_grad()
def normal_equations(
    model: SourceFilterModel, notes: Statistics, penalty: Tensor
) -> tuple[Tensor, Tensor]:
    """H and b such that x' H x - 2 b' x is the summed cost and penalty, up to a constant.

    `notes` are of one instrument, and x is its row of `flatten`. `penalty` is the weighted
    `roughness_matrix`, whose type and device the results take.
    """
    matrix, vector = penalty.clone(), torch.zeros_like(penalty[0])
    for rows in torch.arange(len(notes.f0_hz), device=notes.f0_hz.device).split(_NOTES_AT_ONCE):
        own_matrix, own_vector = _equations(model, notes.select(rows), like=penalty)
        matrix += own_matrix
        vector += own_vector
    # The gauge is free, and so is whatever no note and no penalty reaches.
    matrix.diagonal().add_(1e-7 * matrix.diagonal().mean())
    return matrix, vector


def _equations(model: SourceFilterModel, notes: Statistics, like: Tensor) -> tuple[Tensor, Tensor]:
    knots, weights, offsets = place_notes(model, notes)
    filters = weights.new_zeros(*knots.shape[:2], model.filter_db.shape[1])
    slopes = torch.diag_embed(offsets[:, None].expand(-1, model.num_partials))
    # How the dynamic's and the filter's coefficients shift each partial: (notes, partials, shifts).
    shifts = torch.cat([slopes, filters.scatter(2, knots, weights)], 2)
    shifts, gram, moment = (x.to(like.device).double() for x in (shifts, notes.gram, notes.moment))

    source = torch.block_diag(*gram.sum(0).flatten(0, 1))
    cross = torch.einsum("nksp,nkq->kspq", gram.sum(4), shifts).flatten(0, 2)
    shifted = (shifts * gram.sum((2, 3, 4))[..., None]).flatten(0, 1).T @ shifts.flatten(0, 1)
    matrix = torch.cat([torch.cat([source, cross], 1), torch.cat([cross.T, shifted], 1)])
    vector = torch.einsum("nk,nkq->q", moment.sum((2, 3)), shifts)
    return matrix, torch.cat([moment.sum(0).flatten(), vector])


def coefficients(model: SourceFilterModel) -> list[Tensor]:
    """The parameters, in the order of the normal equations."""
    return [model.source_db, model.dynamic_db, model.filter_db]


def flatten(tensors: list[Tensor]) -> Tensor:
    """Tensors shaped as the `coefficients` -> (instruments, unknowns)."""
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


def unflatten(rows: Tensor, model: SourceFilterModel) -> list[Tensor]:
    """(rows, unknowns) -> views shaped as the `coefficients`."""
    shapes = [parameter.shape[1:] for parameter in coefficients(model)]
    parts = rows.split([shape.numel() for shape in shapes], 1)
    return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]
