"""The forward algorithm, and its step for a block of sequences, which the backward one shares.

A belief keeps its exponent apart (see `elementary`), so a state that trails by thousands of nats
is not lost. A step first tries a plain matrix product, if the model has enough moves for that to
pay. Wherever the result is too small to trust, it sums the terms with their exponents.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import log, power, power_range, split, split_exp
from timbre_torch.kernels.cpu.hmm.batch import Batch, allocate, block_size, group_of, pad_size
from timbre_torch.kernels.cpu.hmm.layout import Layout, Plan, arrange_for_sums, source_values, strip
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine
from timbre_torch.kernels.cpu.product import TILE_ROWS, TILE_VECTORS, Place, multiply_tile

__all__: list[str] = []

_LN2 = math.log(2)
_RESCALE_FRAMES = 4  # over which mantissas cannot leave their range
_CHUNK_VALUES = 192  # of each sequence, at most twice which keep a block in the first cache
_CACHED_STATES = 100  # with more, a product pays for reading its weights, and takes more sequences


class Block(NamedTuple):
    """Room for the sequences that step together. Sequence k's rows start at `row_start`."""

    mantissas: Array
    exponents: Array
    """The beliefs at even and at odd frames, after their emissions."""
    chances: Array
    """The latest beliefs as plain numbers, from `power`."""
    masses: Array
    """The product of `chances` and the weights."""
    emitted_mantissas: Array
    emitted_exponents: Array
    """(sequences, values): the emissions of a chunk of frames, from `read_chunk`."""
    shifts: Array
    """(sequences,): the exponent that the next step takes out of each one's beliefs."""
    totals: Array
    """(sequences,), in float64: the sum of all shifts so far; NaN after a NaN or +inf score."""
    states: int
    stride: int
    """From one row to the next, with a vector to spare for a diagonal to reach into."""
    chunk: int
    """How many frames a chunk has: a power of two."""


def empty_block(sequences: int, states: int, dtype: np.dtype) -> Block:
    """Room for as many of the `sequences` as step best together."""
    lanes, width = pad_size(states, dtype)
    count, stride = min(sequences, 8 if states <= _CACHED_STATES else 32), width + lanes
    chunk = 1 << (_CHUNK_VALUES // states).bit_length()
    rows = allocate(4, 2 * count * stride + lanes, dtype, cleared=True)
    _, values = pad_size(chunk * states, dtype)
    emitted = allocate(2 * count, values + lanes, dtype, cleared=True)
    by_sequence = emitted[:count], emitted[count:], np.empty(count, dtype), np.empty(count)
    return Block._make([*rows, *by_sequence, states, stride, chunk])


@lean_kernel
def forward(
    batch: Batch, rows: Array, layout: Layout, block: Block, score: Array, predicted: Array
) -> None:
    """For the sequences in `rows`, fill the float64 `score`, and `predicted` if it has states.

    Within a group, `rows` go from the longest to the shortest.
    """
    steps, lengths = batch.transition.shape[1], batch.lengths
    plan, arranged, first = Plan(True, False, False, block.masses.dtype.type(0)), -1, 0
    while first < len(rows):
        count = running = block_size(batch, rows, first, len(block.shifts))
        own, group, t = rows[first : first + count], group_of(batch, rows[first]), 0
        for k in range(count):
            block.totals[k] = 0
        while running:
            if t % block.chunk == 0:
                for k in range(running):
                    stop = min(t + block.chunk, lengths[own[k]])
                    read_chunk(block, k, batch.emissions[own[k], t:stop])
            stop = t + 1
            if t == 0:
                for k in range(count):
                    first_step(block, k, 0, batch.initial[own[k]], predicted[own[k], 0])
            else:
                if steps > 1 or group != arranged:
                    plan, arranged = arrange_for_sums(batch.transition[group, t - 1], layout), group
                if steps == 1:  # go on to the end of the chunk, or of a sequence
                    stop = min(t - t % block.chunk + block.chunk, lengths[own[running - 1]])
                _advance(layout, plan, block, own[:running], t, stop, predicted, steps > 1)
            t = stop
            for k in range(running):
                block.totals[k] = block.totals[k] if plan.valid or t == 1 else nan
            while running and lengths[own[running - 1]] == t:
                running -= 1
                score[own[running]] = _finish(block, running, t - 1, batch.final[own[running]])
        first += count


@subroutine
def _advance(
    layout: Layout,
    plan: Plan,
    block: Block,
    rows: Array,
    start: int,
    stop: int,
    predicted: Array,
    varies: bool,
) -> None:
    """Take the sequences in `rows` from frame `start` to `stop`, which lie in one chunk."""
    always = varies or plan.multiplies or predicted.shape[2] > 0
    for t in range(start, stop):
        if plan.multiplies:
            multiply(layout, block, len(rows), t - 1)
        for k in range(len(rows)):
            kept = predicted[np.uint64(v.item(rows, k)), np.uint64(t)]
            step(layout, plan, block, k, t, kept, always or t % _RESCALE_FRAMES == 0)


@helper
def _finish(block: Block, k: int, t: int, final: Array) -> float:
    """The log-likelihood of sequence k, which ends at frame t."""
    total, exponent = reweight(block, row_start(block, k, t), final, block.chances)
    octaves = block.totals[k] - block.shifts[k] + exponent  # the last shift was not taken out
    return (octaves + math.log2(np.float64(total))) * _LN2


@helper
def row_start(block: Block, k: int, t: int) -> int:
    """Where sequence k's beliefs at frame t lie. Its chances and masses lie as at frame 0."""
    return (2 * k + (t & 1)) * block.stride + v.lanes(block.masses)


@helper
def read_chunk(block: Block, k: int, frames: Array) -> None:
    """Exponentiate sequence k's `frames` (at most a chunk, states), with no lane idle."""
    start, valid = k * block.emitted_mantissas.shape[1], True
    for at in range(0, frames.size, v.lanes(frames)):
        v.prefetch(frames, frames.size + at)
        mantissa, exponent = split_exp(v.load_within(frames, at, 0))
        v.store(block.emitted_mantissas, start + at, mantissa)
        v.store(block.emitted_exponents, start + at, exponent)
        valid &= v.every(exponent < inf)
    if not valid:
        block.totals[k] = nan


@helper
def multiply(layout: Layout, block: Block, count: int, t: int) -> None:
    """Fill the `chances` and `masses` of the first `count` sequences from their frame t."""
    size, states = v.lanes(block.masses), block.states
    for k in range(count):
        start, own, shift = row_start(block, k, t), row_start(block, k, 0), v.item(block.shifts, k)
        for j in range(0, states, size):
            scale = power(v.load(block.exponents, start + j) - shift)
            v.store(block.chances, own + j, v.load(block.mantissas, start + j) * scale)
    arrays = block.chances, layout.weights, block.masses
    for panel in range(0, len(layout.edges) - 1, TILE_VECTORS):
        vectors, first, stop, weights = strip(layout, panel, states)
        for k in range(0, count, TILE_ROWS):
            chances = Place(row_start(block, k, 0) + first, 2 * block.stride)
            masses = Place(row_start(block, k, 0) + panel * size, 2 * block.stride)
            sizes = min(TILE_ROWS, count - k), stop - first, vectors
            multiply_tile(arrays, (chances, weights, masses), sizes, 1)


@helper
def is_exact(layout: Layout, mass: Any, j: int) -> bool:
    """Whether the product's `mass` for the states from j on is exact."""
    return v.count(mass < v.load(layout.floors, j)) == 0


@helper
def term_value(
    layout: Layout, diagonal: bool, block: Block, start: int, term: int, top: Any
) -> Any:
    """One term of a sum over the beliefs at `start`, from `power` and relative to 2 ** top."""
    at = term * v.lanes(block.masses)
    exponent = source_values(block.exponents, start, layout, term, diagonal)
    exponent += v.load(layout.scores, at)
    mantissa = source_values(block.mantissas, start, layout, term, diagonal)
    return mantissa * v.load(layout.mantissas, at) * power(exponent - top)


@helper
def exact_sum(layout: Layout, diagonal: bool, block: Block, start: int, panel: int) -> Any:
    """The sum of a panel's terms, and the `top` exponent that it is relative to."""
    size = v.lanes(block.masses)
    first, stop = v.item(layout.edges, panel), v.item(layout.edges, panel + 1)
    top, total = v.full(block.masses, -inf), v.full(block.masses, 0)
    term = first
    while term < stop:
        exponent = source_values(block.exponents, start, layout, term, diagonal)
        top = v.maximum(exponent + v.load(layout.scores, term * size), top)
        term = v.opaque(term + 1)
    term = first
    while term < stop:
        total += term_value(layout, diagonal, block, start, term, top)
        term = v.opaque(term + 1)
    return total, top


@helper
def first_step(block: Block, k: int, t: int, scores: Array, kept: Array) -> None:
    """Fill sequence k's beliefs at its first frame t, from the log `scores` of starting.

    If `kept` is not empty, it takes the log of the beliefs before their emissions.
    """
    size, top = v.lanes(scores), v.full(scores, -inf)
    for j in range(0, block.states, size):
        mantissa, exponent = split_exp(v.load_within(scores, j, -inf))
        if not v.every(exponent < inf):
            block.totals[k] = nan
        if len(kept):
            v.store_within(kept, j, v.load_within(scores, j, -inf))
        top = v.maximum(_emit(block, k, t, j, mantissa, exponent), top)
    _set_shift(block, k, top)


@helper
def step(
    layout: Layout, plan: Plan, block: Block, k: int, t: int, kept: Array, rescale: bool
) -> None:
    """Fill sequence k's beliefs at frame t, from those at the frame beside it and its `masses`.

    `kept` is as for `first_step`. To `rescale` brings the mantissas near 1 and finds the shift.
    """
    size, shift = v.lanes(kept), v.item(block.shifts, k)
    top, unit = v.full(kept, -inf), power(v.full(kept, 0))
    for panel in range(len(layout.edges) - 1):
        j = panel * size
        mass = v.load(block.masses, row_start(block, k, 0) + j)
        if plan.multiplies and is_exact(layout, mass, j):
            mantissa, exponent = split(mass)
            exponent = v.where(mass > 0, exponent + plan.exponent, -inf)
        else:
            old = row_start(block, k, t + 1)
            total, exponent = exact_sum(layout, plan.diagonal, block, old, panel)
            mantissa, exponent = total / unit, exponent - shift
            if rescale:
                mantissa, excess = split(mantissa)
                exponent += excess
        if len(kept):
            v.store_within(kept, j, log(mantissa) + exponent * _LN2)
        top = v.maximum(_emit(block, k, t, j, mantissa, exponent), top)
    block.shifts[k] = 0
    if rescale:
        _set_shift(block, k, top)


@helper
def _emit(block: Block, k: int, t: int, j: int, mantissa: Any, exponent: Any) -> Any:
    """Store the beliefs in the states from j on, times their emissions. Returns the exponents."""
    # Lanes past the last state read the next frame, which is harmless: they cannot be reached.
    at = k * block.emitted_mantissas.shape[1] + (t & block.chunk - 1) * block.states + j
    exponent += v.load(block.emitted_exponents, at)
    mantissa *= v.load(block.emitted_mantissas, at)
    v.store(block.mantissas, row_start(block, k, t) + j, mantissa)
    v.store(block.exponents, row_start(block, k, t) + j, exponent)
    return exponent


@helper
def _set_shift(block: Block, k: int, top: Any) -> None:
    highest = v.largest(top)
    block.shifts[k] = highest if highest > -inf else 0
    block.totals[k] += block.shifts[k]


@helper
def reweight(block: Block, start: int, scores: Array, out: Array) -> tuple[Any, Any]:
    """Write the beliefs at `start` times exp(scores) to `out`, up to a power of two.

    Returns their sum, which is NaN if a score is NaN or +inf, and that power's exponent.
    """
    size, top, valid = v.lanes(out), v.full(out, -inf), True
    width = block.stride - size
    for j in range(0, block.states, size):
        mantissa, exponent = split_exp(v.load_within(scores, j, -inf))
        valid &= v.every(exponent < inf)
        exponent += v.load(block.exponents, start + j)
        v.store(out, j, mantissa * v.load(block.mantissas, start + j))
        v.store(out, width + j, exponent)
        top = v.maximum(exponent, top)
    highest, total = v.largest(top), v.full(out, 0)
    for j in range(0, block.states, size):
        value = v.load(out, j) * power(v.load(out, width + j) - highest)
        v.store(out, j, value)
        total += value
    return v.total(total) if valid else out.dtype.type(nan), highest - power_range(out) / 2
