"""The backward algorithm, which gives the posteriors and the expected counts of moves.

It takes the forward algorithm's step with time reversed and the transitions transposed. So a lane
is the state at the earlier frame, and a term's "source" is the state at the later one.
"""

from typing import Any, NamedTuple

import numpy as np

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import by_width
from timbre_torch.kernels.cpu.hmm import forward
from timbre_torch.kernels.cpu.hmm.batch import Batch, allocate, block_size, group_of, pad_size
from timbre_torch.kernels.cpu.hmm.forward import Block, row_start
from timbre_torch.kernels.cpu.hmm.layout import Layout, Plan, arrange_for_sums, exact_floor, strip
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine
from timbre_torch.kernels.cpu.product import TILE_ROWS, TILE_VECTORS, Place, multiply_tile

__all__: list[str] = []

_TALLY_FRAMES = 128  # after which counts move to float64
_negligible = by_width({32: 1e-18, 64: 1e-140})  # a probability whose square is still normal


class Tally(NamedTuple):
    """Room for the moves of the latest frames, until they are added to the counts."""

    posterior: Array
    """Of one frame, and room for `reweight`."""
    terms: Array
    """A vector for each term: its count from the exact sums."""
    ratios: Array
    chances: Array
    """(frames, width). A move in an exact product counts ratio * weight * chance."""
    tile: Array


def empty_tally(layout: Layout, states: int) -> Tally:
    """Room for counting the moves of this `layout`."""
    dtype = layout.scores.dtype
    lanes, width = pad_size(states, dtype)
    return Tally(
        allocate(1, 2 * width, dtype)[0],
        allocate(1, len(layout.scores), dtype)[0],
        allocate(_TALLY_FRAMES, width, dtype),
        allocate(_TALLY_FRAMES, width, dtype),
        allocate(TILE_ROWS, TILE_VECTORS * lanes, dtype),
    )


@lean_kernel
def smooth(
    batch: Batch,
    rows: Array,
    layout: Layout,
    block: Block,
    tally: Tally,
    predicted: Array,
    weights: Array,
    posteriors: Array,
    counts: Array,
) -> None:
    """For the sequences in `rows`, fill `posteriors`, and add to `counts` unless it is empty.

    The transitions and the float64 `counts` are transposed. `weights` (2, sequences) scale the
    posteriors and the counts; those of the counts are at most 1. `rows` are as for `forward`.
    """
    size, steps, lengths = v.lanes(predicted), batch.transition.shape[1], batch.lengths
    plan, nothing = Plan(True, False, False, predicted.dtype.type(0)), tally.posterior[:0]
    arranged, tallied, first = (-1, -1), 0, 0
    while first < len(rows):
        own, group = rows[first:], group_of(batch, rows[first])
        count, running = block_size(batch, rows, first, len(block.shifts)), 0
        for t in range(lengths[own[0]] - 1, -1, -1):
            moving = running  # the sequences that have a later frame
            while running < count and lengths[own[running]] > t:
                running += 1
            matrix = group, min(t, steps - 1)
            if moving and tallied and (matrix != arranged or tallied + moving > _TALLY_FRAMES):
                _add_tally(layout, plan, tally, tallied, counts[arranged])
                tallied = 0
            if moving and matrix != arranged:
                plan, arranged = arrange_for_sums(batch.transition[matrix], layout), matrix
                for at in range(0, layout.edges[-1] * size, size):
                    v.store(tally.terms, at, v.full(predicted, 0))
            if plan.multiplies:
                forward.multiply(layout, block, moving, t + 1)
            for k in range(running):
                row = np.uint64(v.item(own, k))
                if k >= moving or (t + 1) & block.chunk - 1 == 0:
                    forward.read_chunk(block, k, batch.emissions[row, t & -block.chunk : t + 1])
                if k < moving:
                    forward.step(layout, plan, block, k, t, nothing, True)
                else:
                    forward.first_step(block, k, t, batch.final[row], nothing)
                start = row_start(block, k, t)
                total, _ = forward.reweight(block, start, predicted[row, t], tally.posterior)
                counted = len(counts) > 0 and k < moving
                for j in range(0, block.states, size):
                    posterior = v.load(tally.posterior, j) / total
                    posterior = v.where(posterior > _negligible(predicted), posterior, 0)
                    v.store_within(posteriors[row, t], j, posterior * weights[0, row])
                    if counted:
                        weighted = posterior * weights[1, row]
                        _tally(layout, plan, block, k, t + 1, j, weighted, tally, tallied)
                tallied += counted
        for row in own[:count]:
            for t in range(lengths[row], posteriors.shape[1]):
                for j in range(0, block.states, size):
                    v.store_within(posteriors[row, t], j, v.full(predicted, 0) * weights[0, row])
        first += count
    if tallied:
        _add_tally(layout, plan, tally, tallied, counts[arranged])


@helper
def _tally(
    layout: Layout,
    plan: Plan,
    block: Block,
    k: int,
    later: int,
    j: int,
    posterior: Any,
    tally: Tally,
    frame: int,
) -> None:
    """Share the `posterior` of sequence k's states from j on among their moves to frame `later`."""
    size, own = v.lanes(block.masses), row_start(block, k, 0) + j
    if plan.multiplies:
        mass, at = v.load(block.masses, own), frame * tally.ratios.shape[1] + j
        v.store(tally.chances, at, v.load(block.chances, own))
        v.store(tally.ratios, at, v.full(block.masses, 0))
        if forward.is_exact(layout, mass, j):
            # Scaled up, since the masses are large and the ratio must not be denormal.
            ratio = posterior * exact_floor(block.masses) * exact_floor(block.masses) / mass
            v.store(tally.ratios, at, v.where(mass > 0, ratio, 0))
            return
    if v.every(posterior == 0):
        return
    start, panel = row_start(block, k, later), j // size
    total, top = forward.exact_sum(layout, plan.diagonal, block, start, panel)
    inverse = v.full(block.masses, 1) / total
    for term in range(v.item(layout.edges, panel), v.item(layout.edges, panel + 1)):
        share = forward.term_value(layout, plan.diagonal, block, start, term, top) * inverse
        share = v.where(share > _negligible(block.masses), share, 0)
        v.store(tally.terms, term * size, v.load(tally.terms, term * size) + share * posterior)


@subroutine
def _add_tally(layout: Layout, plan: Plan, tally: Tally, frames: int, counts: Array) -> None:
    """Add what so many `frames` have tallied to `counts` (states, states), and clear it."""
    size, states, panels = v.lanes(tally.terms), len(counts), len(layout.edges) - 1
    for panel in range(panels):
        for term in range(layout.edges[panel], layout.edges[panel + 1]):
            for lane in range(min(size, states - panel * size)):
                if tally.terms[term * size + lane]:
                    source = layout.sources[term] + lane * plan.diagonal
                    counts[source, panel * size + lane] += tally.terms[term * size + lane]
            v.store(tally.terms, term * size, v.full(tally.terms, 0))
    if not plan.multiplies:
        return
    width, unit = tally.ratios.shape[1], 1 / np.float64(exact_floor(tally.terms)) ** 2
    arrays, tile = (tally.chances, tally.ratios, tally.tile), Place(0, tally.tile.shape[1])
    for panel in range(0, panels, TILE_VECTORS):
        vectors, first, stop, weights = strip(layout, panel, states)
        for start in range(first, stop, TILE_ROWS):
            rows = min(TILE_ROWS, stop - start)
            places = Place(start, 1), Place(panel * size, width), tile
            multiply_tile(arrays, places, (rows, frames, vectors), width)
            for row in range(rows):
                sums, out = tally.tile[row], counts[start + row, panel * size :]
                at = weights.start + (start + row - first) * weights.down
                for j in range(0, vectors * size, size):
                    v.store(sums, j, v.load(sums, j) * v.load(layout.weights, at + j))
                for j in range(min(vectors * size, len(out))):
                    out[j] += sums[j] * unit
