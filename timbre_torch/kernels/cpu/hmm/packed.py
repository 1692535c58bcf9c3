"""The forward algorithm and Viterbi for so few states that a vector holds whole sequences.

Lane k * states + j is sequence k's state j. The beliefs stay in a register, and a term is a
permutation of its lanes: for each state, the first of its sources, or the second, and so on.
The general kernels give the same results, but spend most of so small a step on bookkeeping.
Loops over terms have a fixed bound and leave early, so that the compiler unrolls them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import by_width, log, power, power_range, split, split_exp
from timbre_torch.kernels.cpu.hmm.batch import Batch, allocate, block_size, group_of, pad_size
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine

__all__: list[str] = []

MAX_PATH_STATES = 8
"""With more states, the general kernel finds a path faster."""

_LN2 = math.log(2)
_CHUNK = 64  # frames, whose emissions are brought side by side at once
_CENTRE_FRAMES = 8  # after which the beliefs are brought back near 1
_ROUNDS = 4  # of turning the lanes, in which any state of 16 meets every other
# Twice this and a float's digits fit in `power`'s range, so what that drops cannot matter later.
_narrow_nats = by_width({32: 21.0, 64: 210.0})


class Pack(NamedTuple):
    """Room for the sequences that share a vector."""

    sources: Array
    scores: Array
    mantissas: Array
    """A vector for each term, as in `Layout`."""
    turns: Array
    """For each round r, the lanes that lie 2 ** r states further on in the same sequence."""
    frames: Array
    """Two vectors for each frame of a chunk: its emissions, and room to spill into."""
    beliefs: Array
    """Between chunks: a vector of log scores, or of exponents and then one of mantissas."""
    totals: Array
    """(sequences,), in float64: what was taken out of the beliefs."""
    pointers: Array
    """For Viterbi: each lane's best source at each frame."""


class _Terms(NamedTuple):
    number: int
    valid: bool
    """Whether the matrix is free of NaN and +inf."""
    narrow: bool
    """Whether no move is far below the best, so that no state can fall far behind. Then the
    mantissas are probabilities, and all share one exponent."""


def empty_pack(sequences: int, time: int, states: int, dtype: np.dtype) -> Pack:
    """Room for as many of the `sequences` as fit, and for paths of `time` frames."""
    lanes, _ = pad_size(states, dtype)
    count = min(sequences, lanes // states)
    room = allocate(6, 2 * _CHUNK * lanes, dtype, cleared=True)
    whole = room.view(f"i{dtype.itemsize}")
    pointers = np.empty(time * count * states + lanes, np.uint8)
    return Pack(whole[0], room[1], room[2], whole[3], room[4], room[5], np.empty(count), pointers)


@lean_kernel
def run(batch: Batch, rows: Array, pack: Pack, score: Array, path: Array, predicted: Array) -> None:
    """As `viterbi` if `path` has frames, and else as `forward`, for one matrix in each group."""
    states, lengths, best = batch.emissions.shape[2], batch.lengths, path.shape[1] > 0
    terms, arranged, first = _Terms(0, True, False), -1, 0
    while first < len(rows):
        running = block_size(batch, rows, first, len(pack.totals))
        own, group, t = rows[first : first + running], group_of(batch, rows[first]), 0
        if group != arranged:
            terms, arranged = _arrange(batch.transition[group, 0], pack, best), group
        for k in range(running):
            pack.totals[k] = 0 if terms.valid or lengths[own[k]] == 1 else nan
            v.store(pack.beliefs, k * states, v.load_within(batch.initial[own[k]], 0, -inf))
        while running:
            stop = min(t + _CHUNK, lengths[own[running - 1]])
            for k in range(running):
                _interleave(batch.emissions[own[k], t:], pack, k, stop - t)
            if best:
                _maximise(pack, terms.number, states, running, t, stop)
            else:
                _sum(pack, terms, states, running, t, stop, predicted.shape[2] > 0)
            for k in range(running if predicted.shape[2] else 0):
                _deinterleave(pack, k, predicted[own[k], t:stop])
            t = stop
            while running and lengths[own[running - 1]] == t:
                running -= 1
                row = own[running]
                score[row] = _finish(pack, running, t, batch.final[row], path[row])
        first += len(own)


@subroutine
def _arrange(matrix: Array, pack: Pack, best: bool) -> _Terms:
    """Fill the terms and the turns."""
    size, states, terms, valid = v.lanes(matrix), len(matrix), 1, True
    highest, lowest = -inf, inf
    for term in range(states):
        v.store(pack.scores, term * size, v.full(matrix, -inf))
    for lane in range(size):
        target, term = lane % states, 0
        start = min(lane - target, size - states)  # lanes that are left over must stay within
        for r in range(_ROUNDS):
            pack.turns[r * size + lane] = start + (target + (1 << r)) % states
        for source in range(states):
            pack.sources[source * size + lane] = start
        for source in range(states):
            score = matrix[source, target]
            valid, highest, lowest = valid and score < inf, max(highest, score), min(lowest, score)
            if score > -inf:
                pack.sources[term * size + lane] = start + source
                pack.scores[term * size + lane] = score
                term += 1
        terms = max(terms, term)
    narrow = not best and states > 2 and highest - lowest < _narrow_nats(matrix)
    for at in range(0, 0 if best else terms * size, size):
        mantissa, exponent = split_exp(v.load(pack.scores, at))
        if narrow:
            _, top = split_exp(v.full(matrix, highest))
            mantissa, exponent = mantissa * power(exponent - top) / power(v.full(matrix, 0)), top
        v.store(pack.mantissas, at, mantissa)
        v.store(pack.scores, at, exponent)
    return _Terms(terms, valid, narrow)


@helper
def _interleave(frames: Array, pack: Pack, k: int, count: int) -> None:
    """Copy `count` of sequence k's `frames` to its lanes. This spills over the later sequences."""
    size, states = v.lanes(frames), frames.shape[1]
    unmasked = max(0, min(count, len(frames) - size))
    for t in range(unmasked):
        v.store(pack.frames, 2 * t * size + k * states, v.load(frames, t * states))
    for t in range(unmasked, count):
        v.store(pack.frames, 2 * t * size + k * states, v.load_within(frames, t * states, 0))


@helper
def _deinterleave(pack: Pack, k: int, frames: Array) -> None:
    """The reverse of `_interleave`."""
    size, states = v.lanes(frames), frames.shape[1]
    for t in range(len(frames)):
        v.store_within(frames, t * states, v.load(pack.frames, 2 * t * size + k * states))


@helper
def _highest(pack: Pack, states: int, values: Any) -> Any:
    """For each lane, the highest of its sequence's `values`; inf if any of them is NaN."""
    top = v.minimum(values, v.full(pack.scores, inf))
    for r in range(_ROUNDS):
        if states <= 1 << r:
            break
        top = v.maximum(top, v.permute(top, v.load(pack.turns, r * v.lanes(pack.scores))))
    return top


@helper
def _centre(pack: Pack, states: int, values: Any) -> tuple[Any, Any]:
    """The `values` less the highest of their sequence, and that: 0 if it is -inf."""
    top = _highest(pack, states, values)
    shifts = v.where(top > -inf, top, 0)
    return values - shifts, shifts


@helper
def _add_to_totals(pack: Pack, states: int, running: int, shifts: Any) -> None:
    spare = 2 * v.lanes(pack.beliefs)
    v.store(pack.beliefs, spare, v.where(shifts < inf, shifts, nan))
    for k in range(running):
        pack.totals[k] += pack.beliefs[spare + k * states]


@subroutine
def _maximise(pack: Pack, terms: int, states: int, running: int, start: int, stop: int) -> None:
    """Take Viterbi's steps from frame `start` to `stop`."""
    size, value, shifted = v.lanes(pack.scores), v.load(pack.beliefs, 0), v.full(pack.scores, 0)
    for t in range(start, stop):
        if t % _CENTRE_FRAMES == 0:
            value, shifts = _centre(pack, states, value)
            shifted += shifts
        if t:
            source = v.load(pack.sources, 0)
            best = v.permute(value, source) + v.load(pack.scores, 0)
            for term in range(1, MAX_PATH_STATES):
                if term == terms:
                    break
                other = v.load(pack.sources, term * size)
                score = v.permute(value, other) + v.load(pack.scores, term * size)
                source, best = v.where(score > best, other, source), v.maximum(score, best)
            v.store_bytes(pack.pointers, t * len(pack.totals) * states, source)
            value = best
        # Centred apart from the beliefs, so that the next frame does not wait for it.
        emitted, shifts = _centre(pack, states, v.load(pack.frames, 2 * (t - start) * size))
        value, shifted = value + emitted, shifted + shifts
    _add_to_totals(pack, states, running, shifted)
    v.store(pack.beliefs, 0, value)


@subroutine
def _sum(
    pack: Pack, terms: _Terms, states: int, running: int, start: int, stop: int, keep: bool
) -> None:
    """Take the forward algorithm's steps. If we `keep` them, predictions replace the emissions."""
    size = v.lanes(pack.scores)
    exponent, mantissa = v.load(pack.beliefs, 0), v.load(pack.beliefs, size)
    if start == 0:
        mantissa, exponent = split_exp(exponent)
    shifted = invalid = v.full(pack.scores, 0)
    for t in range(start, stop):
        if t and terms.narrow:
            mantissa, shifts = _multiply(pack, states, mantissa, exponent)
            exponent, shifted = v.full(pack.scores, 0), shifted + shifts
        elif t:
            if keep or t % _CENTRE_FRAMES == 0:
                mantissa, excess = split(mantissa)
                exponent, shifts = _centre(pack, states, exponent)
                exponent, shifted = exponent + excess, shifted + shifts
            mantissa, exponent = _exact_sum(pack, terms.number, mantissa, exponent)
        frame = 2 * (t - start) * size
        emitted, emitted_exponent = split_exp(v.load(pack.frames, frame))
        if keep:
            v.store(pack.frames, frame, log(mantissa) + exponent * _LN2)
        mantissa, exponent = mantissa * emitted, exponent + emitted_exponent
        invalid = v.where(exponent < inf, invalid, inf)
    _add_to_totals(pack, states, running, shifted + _highest(pack, states, invalid))
    v.store(pack.beliefs, 0, exponent)
    v.store(pack.beliefs, size, mantissa)


@helper
def _exact_sum(pack: Pack, terms: int, mantissa: Any, exponent: Any) -> tuple[Any, Any]:
    """The beliefs after a move, for any matrix."""
    size, top, total = v.lanes(pack.scores), v.full(pack.scores, -inf), v.full(pack.scores, 0)
    for at in range(0, size * size, size):
        reached = v.permute(exponent, v.load(pack.sources, at)) + v.load(pack.scores, at)
        top = v.maximum(reached, top) if at else reached
        if at + size == terms * size:
            break
    for at in range(0, size * size, size):
        sources = v.load(pack.sources, at)
        scale = power(v.permute(exponent, sources) + v.load(pack.scores, at) - top)
        total += v.permute(mantissa, sources) * v.load(pack.mantissas, at) * scale
        if at + size == terms * size:
            break
    return total / power(v.full(pack.scores, 0)), top


@helper
def _multiply(pack: Pack, states: int, mantissa: Any, exponent: Any) -> tuple[Any, Any]:
    """The beliefs after a move of a `narrow` matrix, and each sequence's common exponent."""
    size, top = v.lanes(pack.scores), _highest(pack, states, exponent)
    chances, total = mantissa * power(exponent - top), v.full(pack.scores, 0)
    for at in range(0, size * size, size):
        total += v.permute(chances, v.load(pack.sources, at)) * v.load(pack.mantissas, at)
        if at + size == states * size:
            break
    # The scale comes from before the sum, so that neither waits for the other.
    largest = _highest(pack, states, chances)
    leading, excess = split(largest)
    shifts = top + v.load(pack.scores, 0) + (excess - power_range(pack.scores) / 2)
    return total * v.where(largest > 0, leading / largest, 0), shifts


@helper
def _finish(pack: Pack, k: int, length: int, final: Array, path: Array) -> float:
    """The score of sequence k, which has ended; and its `path`, if that has frames."""
    size, states, total = v.lanes(final), len(final), pack.totals[k]
    unit, start = 1.0 if len(path) else _LN2, k * states  # nats for Viterbi, and else octaves
    last, top = -1, -inf
    for j in range(states):
        total = total if final[j] < inf else nan
        if pack.beliefs[start + j] * unit + final[j] > top:
            last, top = j, pack.beliefs[start + j] * unit + final[j]
    if len(path):
        _backtrace(pack, states, start, start + last, length if total + top > -inf else 0, path)
        return total + top
    mass = 0.0
    for j in range(states if last >= 0 else 0):
        gap = pack.beliefs[start + j] * unit + final[j] - top
        mass += pack.beliefs[size + start + j] * math.exp(gap)
    return total * unit + top + np.log(mass)


@helper
def _backtrace(pack: Pack, states: int, start: int, lane: int, length: int, path: Array) -> None:
    """Follow the pointers back from the last `lane`. Frames from `length` on are -1."""
    for t in range(length, len(path)):
        path[t] = -1
    for t in range(length - 1, -1, -1):
        path[np.uint64(t)] = lane - start
        lane = v.item(pack.pointers, t * len(pack.totals) * states + lane)
