"""A matrix of transitions, laid out so that a step takes little more than its possible moves.

A panel is one vector of target states. A term is a vector of moves into a panel: either all from
one source, or, in a banded model, along one diagonal from as many sources as there are lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import inf

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import POWER_RANGE, by_width, power, power_range, split_exp
from timbre_torch.kernels.cpu.hmm.batch import allocate, pad_size
from timbre_torch.kernels.cpu.jit import Array, helper, subroutine
from timbre_torch.kernels.cpu.product import TILE_VECTORS, Place

__all__: list[str] = []

# A matrix product drops terms beyond `POWER_RANGE`. A sum is exact if it is within these octaves
# of the largest term that there could be.
_EXACT_RANGE = {32: 50, 64: 400}
exact_floor = by_width({bits: 2.0 ** (POWER_RANGE[bits] - _EXACT_RANGE[bits]) for bits in (32, 64)})
_safe_nats = by_width({bits: (_EXACT_RANGE[bits] - 4) * math.log(2) for bits in (32, 64)})

_FEW_TERMS = 4  # for each panel, which are summed faster one by one than by a product
_TERM_COST = 5  # of an exact term, in terms of a product that is likely to be exact


class Layout(NamedTuple):
    """Room for the layout of one matrix, which `arrange_for_maxima` or `arrange_for_sums` fills."""

    edges: Array
    """(panels + 1,): the terms of panel p are those from edges[p] to edges[p + 1]."""
    first: Array
    stop: Array
    """(panels,): the range of states from which each panel can be reached."""
    sources: Array
    """(terms,): the source of each term's first lane. A diagonal's may be negative."""
    scores: Array
    """A vector for each term: its log scores, or for sums their exponents."""
    mantissas: Array
    """A vector for each term, for sums."""
    weights: Array
    """For a matrix product, the probabilities, from `power`. They lie where `strip` says."""
    floors: Array
    """For each state, the least result of a product that is exact; 0 if it cannot be reached."""


class Plan(NamedTuple):
    """How to take a step with a `Layout`."""

    valid: bool
    """Whether the matrix is free of NaN and +inf."""
    diagonal: bool
    """Whether the terms are diagonals."""
    multiplies: bool
    """Whether a sum is first tried as a matrix product."""
    exponent: float
    """What the exponents of that product lack."""


def empty_layout(states: int, dtype: np.dtype) -> Layout:
    """Room for any matrix. Memory that a sparse one does not touch costs nothing."""
    lanes, width = pad_size(states, dtype)
    panels = width // lanes
    terms = panels * (states + lanes)
    edges, first, stop = np.empty((3, panels + 1), np.int64)
    sources = np.empty(terms, f"i{dtype.itemsize}")  # as wide as a score, to share its lanes
    return Layout._make([edges, first, stop, sources, *allocate(4, terms * lanes, dtype)])


@helper
def source_values(row: Array, start: int, layout: Layout, term: int, diagonal: bool) -> Any:
    """For each lane of a term, its source's value in the row that lies at `start`."""
    at = start + v.item(layout.sources, term)
    return v.load(row, at) if diagonal else v.full(row, v.item(row, at))


@helper
def strip(layout: Layout, panel: int, states: int) -> tuple[int, int, int, Place]:
    """The panels from this one on that a product takes together.

    Returns how many they are, the range of their sources, and the place of the first's weights.
    """
    count = min(TILE_VECTORS, len(layout.edges) - 1 - panel)
    first, stop = v.item(layout.first, panel), v.item(layout.stop, panel)
    for other in range(panel + 1, panel + count):
        first, stop = min(first, v.item(layout.first, other)), max(stop, v.item(layout.stop, other))
    size = v.lanes(layout.weights)
    return count, first, max(first, stop), Place(panel * states * size, count * size)


@subroutine
def arrange_for_maxima(matrix: Array, layout: Layout) -> Plan:
    """Lay out a matrix (states, states) of log scores for Viterbi."""
    valid, possible, terms, _, _ = _survey(matrix, layout)
    return Plan(valid, _list_terms(matrix, layout, possible, terms), False, matrix.dtype.type(0))


@subroutine
def arrange_for_sums(matrix: Array, layout: Layout) -> Plan:
    """Lay out a matrix (states, states) of log scores for the forward or backward algorithm."""
    size, states, panels = v.lanes(matrix), len(matrix), len(layout.edges) - 1
    valid, possible, terms, highest, lowest = _survey(matrix, layout)
    # If no move is far below the best, every product is exact and no term is needed.
    narrow = possible == states**2 and highest - lowest < _safe_nats(matrix)
    diagonal, multiplies = False, narrow and states > _FEW_TERMS
    if multiplies:
        for panel in range(panels + 1):
            layout.edges[panel] = 0
    else:
        diagonal, terms = _list_terms(matrix, layout, possible, terms), layout.edges[panels]
        for at in range(0, terms * size, size):
            mantissa, exponent = split_exp(v.load(layout.scores, at))
            v.store(layout.mantissas, at, mantissa)
            v.store(layout.scores, at, exponent)
        cost = _product_cost(layout, states)
        multiplies = terms > _FEW_TERMS * panels and _TERM_COST * terms > cost
    top = _fill_weights(matrix, layout, highest) if multiplies else matrix.dtype.type(0)
    return Plan(valid, diagonal, multiplies, top - power_range(matrix))


@helper
def _list_terms(matrix: Array, layout: Layout, possible: int, by_source: int) -> bool:
    """Make terms of diagonals if they are fewer, or else of sources. Returns whether diagonals."""
    if 3 * possible <= 2 * by_source * min(v.lanes(matrix), len(matrix)):  # many lanes are idle
        diagonals = _list_diagonals(matrix, layout)
        if diagonals + 2 * (len(layout.edges) - 1) <= by_source:
            return True
    _list_sources(matrix, layout)
    return False


@helper
def _survey(matrix: Array, layout: Layout) -> tuple[bool, int, int, Any, Any]:
    """Fill `first` and `stop`. Returns whether the matrix is valid, the numbers of its possible
    moves and of its terms by source, and its highest and lowest possible scores."""
    size, states, panels = v.lanes(matrix), len(matrix), len(layout.edges) - 1
    valid, possible, terms = True, 0, 0
    highest, lowest = v.full(matrix, -inf), v.full(matrix, inf)
    for panel in range(panels):
        layout.first[panel], layout.stop[panel] = states, 0
    for source in range(states):
        for panel in range(panels):
            scores = v.load_within(matrix[source], panel * size, -inf)
            valid &= v.every(scores < inf)
            found = v.count(scores > -inf)
            if found:
                possible, terms = possible + found, terms + 1
                layout.first[panel] = min(layout.first[panel], source)
                layout.stop[panel] = source + 1
                highest = v.maximum(highest, scores)
                lowest = v.minimum(lowest, v.where(scores > -inf, scores, inf))
    return valid, possible, terms, v.largest(highest), -v.largest(lowest * -1)


@helper
def _list_sources(matrix: Array, layout: Layout) -> None:
    """Make a term of each source of each panel."""
    size, term, layout.edges[0] = v.lanes(matrix), 0, 0
    for panel in range(len(layout.edges) - 1):
        for source in range(layout.first[panel], layout.stop[panel]):
            scores = v.load_within(matrix[source], panel * size, -inf)
            v.store(layout.scores, term * size, scores)
            layout.sources[term] = source
            term += v.count(scores > -inf) > 0
        layout.edges[panel + 1] = term


@helper
def _list_diagonals(matrix: Array, layout: Layout) -> int:
    """Make a term of each diagonal that reaches each panel. Returns their number."""
    size, states, term, layout.edges[0] = v.lanes(matrix), len(matrix), 0, 0
    for panel in range(len(layout.edges) - 1):
        for start in range(layout.first[panel] - size + 1, layout.stop[panel]):
            v.store(layout.scores, term * size, v.full(matrix, -inf))
            used = False
            for lane in range(max(0, -start), min(size, states - max(start, panel * size))):
                score = v.item(matrix, (start + lane) * states + panel * size + lane)
                layout.scores[term * size + lane] = score
                used |= score > -inf
            layout.sources[term] = start
            term += used
        layout.edges[panel + 1] = term
    return term


@helper
def _product_cost(layout: Layout, states: int) -> int:
    """How many vectors of weights a matrix product takes."""
    cost = 0
    for panel in range(0, len(layout.edges) - 1, TILE_VECTORS):
        count, first, stop, _ = strip(layout, panel, states)
        cost += count * (stop - first)
    return cost


@helper
def _fill_weights(matrix: Array, layout: Layout, highest: Any) -> Any:
    """Fill `weights` and `floors`. Returns the exponent that the weights are relative to."""
    size, states = v.lanes(matrix), len(matrix)
    _, top = split_exp(v.full(matrix, highest))
    for panel in range(0, len(layout.edges) - 1, TILE_VECTORS):
        count, first, stop, place = strip(layout, panel, states)
        for j in range(panel * size, (panel + count) * size, size):
            v.store(layout.floors, j, v.full(matrix, 0))
        at = place.start
        for source in range(first, stop):
            for j in range(panel * size, (panel + count) * size, size):
                scores = v.load_within(matrix[source], j, -inf)
                mantissa, exponent = split_exp(scores)
                v.store(layout.weights, at, mantissa * power(exponent - top))
                floor = v.full(matrix, exact_floor(matrix))
                v.store(layout.floors, j, v.where(scores > -inf, floor, v.load(layout.floors, j)))
                at += size
    return v.largest(top)
