"""The forward algorithm."""

import math

import numpy as np
from numpy import nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.hmm.batch import Batch, block_size, group_of
from timbre_torch.kernels.cpu.hmm.layout import Layout, Plan, arrange_for_sums
from timbre_torch.kernels.cpu.hmm.sum_product import (
    Block,
    first_step,
    multiply,
    read_chunk,
    reweight,
    row_start,
    step,
)
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine

__all__: list[str] = []

_LN2 = math.log(2)
_RESCALE_FRAMES = 4  # over which mantissas cannot leave their range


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
