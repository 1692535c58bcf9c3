"""The segmental forward pass and backtrace in Triton: one program for each sequence.

Tensors are contiguous, and laid out as in a `Lattice`. `choices` (RING,) gives the number of the
duration that a segment of each age would have if it ended now, or -1.
"""

import triton
import triton.language as tl

from timbre_torch.kernels.cuda.tiles import IMPOSSIBLE, combine, faulty

__all__: list[str] = []

_SIZES = ("time", "states", "durations", "scored")


@triton.jit
def _closing(
    duration: tl.tensor,
    last: tl.tensor,
    segments: tl.tensor,
    kinds: tl.tensor,
    own: tl.tensor,
    possible: tl.tensor,
    final: tl.tensor,
    scored: int,
) -> tl.tensor:
    """The scores of ending segments now: at `kinds` in the tables, and at `own` in `segments`."""
    scores = tl.load(duration + kinds, possible & ~final, 0.0).to(tl.float64)
    scores += tl.load(last + kinds, possible & final, 0.0).to(tl.float64)
    return scores + tl.load(segments + own, possible & (scored != 0), 0.0).to(tl.float64)


@triton.jit(do_not_specialize=_SIZES)
def forward(
    initial: tl.tensor,
    transition: tl.tensor,
    duration: tl.tensor,
    last: tl.tensor,
    emissions: tl.tensor,
    segments: tl.tensor,
    lengths: tl.tensor,
    choices: tl.tensor,
    entering: tl.tensor,
    leaving: tl.tensor,
    score: tl.tensor,
    time: int,
    states: int,
    durations: int,
    scored: int,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
    RING: tl.constexpr,
) -> None:
    """Fill `entering`, `leaving` and `score`. The segment born at frame t runs in slot t % RING."""
    row, lanes, slots = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, RING)
    real, length = lanes < states, tl.load(lengths + row)
    table = (row * states + lanes[:, None]) * states + lanes[None, :]
    moves = tl.load(transition + table, real[:, None] & real[None, :], IMPOSSIBLE).to(tl.float64)
    current = tl.load(initial + row * states + lanes, real, IMPOSSIBLE).to(tl.float64)
    running = tl.full((BLOCK, RING), IMPOSSIBLE, tl.float64)
    left, t = current, tl.full((), 0, tl.int64)
    faults = tl.where(length > 1, tl.max(faulty(moves), 0), 0)
    while t < length:
        frame, ages = (row * time + t) * states + lanes, (t + RING - slots) % RING
        tl.store(entering + frame, current, real)
        running = tl.where(ages[None, :] == 0, current[:, None], running)
        running += tl.load(emissions + frame, real, 0.0).to(tl.float64)[:, None]
        choice = tl.load(choices + ages)[None, :]
        possible = real[:, None] & (choice >= 0) & (ages[None, :] <= t)
        kinds = (row * states + lanes[:, None]) * durations + choice
        own = frame[:, None] * durations + choice
        final = t + 1 == length
        closed = running + _closing(duration, last, segments, kinds, own, possible, final, scored)
        closed = tl.where(possible, closed, IMPOSSIBLE)
        faults |= tl.max(faulty(closed), 1)
        left = combine(closed, 1, BEST)
        tl.store(leaving + frame, left, real)
        current = combine(left[:, None] + moves, 0, BEST)
        t += 1
    tl.store(score + row, tl.where(tl.max(faults, 0) > 0, float("nan"), combine(left, 0, BEST)))


@triton.jit(do_not_specialize=_SIZES)
def backtrace(
    transition: tl.tensor,
    duration: tl.tensor,
    last: tl.tensor,
    emissions: tl.tensor,
    segments: tl.tensor,
    lengths: tl.tensor,
    choices: tl.tensor,
    entering: tl.tensor,
    leaving: tl.tensor,
    path: tl.tensor,
    chosen: tl.tensor,
    time: int,
    states: int,
    durations: int,
    scored: int,
    BLOCK: tl.constexpr,
    RING: tl.constexpr,
) -> None:
    """Write the best segments, a whole one at a time, into `path` and `chosen`, which hold -1."""
    row, lanes, ages = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.arange(0, RING)
    real, length, choice = lanes < states, tl.load(lengths + row), tl.load(choices + ages)
    onward, t = tl.zeros((BLOCK,), tl.float64), length - 1
    while t >= 0:
        scores = tl.load(leaving + (row * time + t) * states + lanes, real, IMPOSSIBLE) + onward
        state = tl.minimum(tl.argmax(scores, 0), states - 1).to(tl.int64)
        alive = tl.max(scores, 0) > IMPOSSIBLE
        inside, starts = ages <= t, (row * time + t - ages) * states + state
        closed = tl.cumsum(tl.load(emissions + starts, inside, 0.0).to(tl.float64), 0)
        closed += tl.load(entering + starts, inside, IMPOSSIBLE)
        possible = inside & (choice >= 0)
        kinds = (row * states + state) * durations + choice
        own = ((row * time + t) * states + state) * durations + choice
        closed += _closing(duration, last, segments, kinds, own, possible, t + 1 == length, scored)
        age = tl.argmax(tl.where(possible, closed, IMPOSSIBLE), 0)
        tl.store(path + row * time + t - ages, state, inside & (ages <= tl.where(alive, age, -1)))
        tl.store(chosen + row * time + t, tl.load(choices + age), alive)
        t = tl.where(alive, t - age - 1, -1)
        column = (row * states + lanes) * states + state
        onward = tl.load(transition + column, real, IMPOSSIBLE).to(tl.float64)
