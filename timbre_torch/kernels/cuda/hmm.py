"""The HMM's recursions in Triton: one program runs through one whole sequence.

Tensors are contiguous, and laid out as in a `Chain`. The transitions stay in registers. Their
address is one 64-bit start plus a tile of 32-bit offsets, since a tile of 64-bit offsets spills.
"""

import triton
import triton.language as tl

from timbre_torch.kernels.cuda.tiles import IMPOSSIBLE, combine, faulty, finite_max, kernel, softmax

__all__: list[str] = []

_FLUSH_STEPS = tl.constexpr(256)  # after which counts move to float64


@triton.jit
def _filter(
    current: tl.tensor,
    transition: tl.tensor,
    emissions: tl.tensor,
    predicted: tl.tensor,
    length: tl.tensor,
    states: int,
    wanted: int,
    EACH_STEP: tl.constexpr,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Through one sequence: the sum of its shifts, its last belief, and where it met faults."""
    lanes = tl.arange(0, BLOCK)
    real, table = lanes < states, lanes[:, None] * states + lanes[None, :]
    both = real[:, None] & real[None, :]
    belief, faults = current, tl.zeros((BLOCK,), tl.int32)
    if not EACH_STEP:
        moves = tl.load(transition + table, both & (length > 1), IMPOSSIBLE)
        faults = tl.max(faulty(moves), 0)
    total, t = tl.full((), 0, tl.float64), tl.full((), 0, tl.int64)
    while t < length:
        tl.store(predicted + t * states + lanes, current, real & (wanted != 0))
        belief = current + tl.load(emissions + t * states + lanes, real, IMPOSSIBLE)
        faults |= faulty(belief)
        shift = finite_max(belief, 0)
        belief -= shift
        total += shift.to(tl.float64)
        if t + 1 < length:
            if EACH_STEP:
                moves = tl.load(transition + t * states * states + table, both, IMPOSSIBLE)
                faults |= tl.max(faulty(moves), 0)
            current = combine(belief[:, None] + moves, 0, BEST)
        t += 1
    return total, belief, faults


@kernel
def forward(
    initial: tl.tensor,
    transition: tl.tensor,
    emissions: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    score: tl.tensor,
    predicted: tl.tensor,
    sequences: int,
    steps: int,
    time: int,
    states: int,
    wanted: int,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill the float64 `score`, and `predicted` if that is `wanted`."""
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real, length = lanes < states, tl.load(lengths + row)
    start = tl.load(initial + row * states + lanes, real, IMPOSSIBLE)
    transition += row // sequences * steps * states * states
    emissions += row * time * states
    predicted += row * time * states
    # Two loops: one that held both the transitions and their offsets would spill at 128 states.
    if steps > 1:
        total, belief, faults = _filter(
            start, transition, emissions, predicted, length, states, wanted, True, BEST, BLOCK
        )
    else:
        total, belief, faults = _filter(
            start, transition, emissions, predicted, length, states, wanted, False, BEST, BLOCK
        )
    ends = belief + tl.load(final + row * states + lanes, real, IMPOSSIBLE)
    total += combine(ends, 0, BEST).to(tl.float64)
    tl.store(score + row, tl.where(tl.max(faults | faulty(ends), 0) > 0, float("nan"), total))


@triton.jit
def _belief(
    predicted: tl.tensor, emissions: tl.tensor, frame: tl.tensor, real: tl.tensor
) -> tl.tensor:
    belief = tl.load(predicted + frame, real, IMPOSSIBLE) + tl.load(emissions + frame, real, 0.0)
    return belief - finite_max(belief, 0)


@kernel
def smooth(
    transition: tl.tensor,
    emissions: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    predicted: tl.tensor,
    weights: tl.tensor,
    posteriors: tl.tensor,
    counts: tl.tensor,
    sequences: int,
    steps: int,
    time: int,
    states: int,
    wanted: int,
    BLOCK: tl.constexpr,
) -> None:
    """Fill `posteriors` up to each length, and add to the float64 `counts` if they are `wanted`."""
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real, t, weight = lanes < states, tl.load(lengths + row) - 1, tl.load(weights + row)
    both = real[:, None] & real[None, :]
    group = row // sequences * steps * states * states
    table = lanes[:, None] * states + lanes[None, :]
    moves = tl.load(transition + group + table, both, IMPOSSIBLE)
    frame = (row * time + t) * states + lanes
    ends = tl.load(final + row * states + lanes, real, IMPOSSIBLE)
    posterior = softmax(_belief(predicted, emissions, frame, real) + ends)
    tl.store(posteriors + frame, posterior * weight, real)
    recent = tl.zeros_like(moves)
    while t > 0:
        t -= 1
        frame -= states
        step = group + tl.where(steps > 1, t, 0) * states * states
        if steps > 1:
            moves = tl.load(transition + step + table, both, IMPOSSIBLE)
        belief = _belief(predicted, emissions, frame, real)
        pairs = softmax(belief[:, None] + moves) * posterior[None, :]
        posterior = tl.sum(pairs, 1)
        mass = tl.sum(posterior, 0)
        posterior /= tl.where(mass == 0, 1.0, mass)
        tl.store(posteriors + frame, posterior * weight, real)
        recent += pairs
        if (wanted != 0) & ((steps > 1) | (t % _FLUSH_STEPS == 0)):
            tl.atomic_add(counts + step + table, (recent * weight).to(tl.float64), both, "relaxed")
            recent = tl.zeros_like(moves)


@kernel
def backtrace(
    transition: tl.tensor,
    emissions: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    predicted: tl.tensor,
    path: tl.tensor,
    sequences: int,
    steps: int,
    time: int,
    states: int,
    BLOCK: tl.constexpr,
) -> None:
    """Write the best path into `path`, which holds -1."""
    row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real, t = lanes < states, tl.load(lengths + row) - 1
    column = row // sequences * steps * states * states + lanes * states
    onward = tl.load(final + row * states + lanes, real, IMPOSSIBLE)
    while t >= 0:
        scores = _belief(predicted, emissions, (row * time + t) * states + lanes, real) + onward
        state = tl.minimum(tl.argmax(scores, 0), states - 1)
        alive = (tl.max(scores, 0) > IMPOSSIBLE) & (tl.max(faulty(scores), 0) == 0)
        tl.store(path + row * time + t, state.to(tl.int64), alive)
        t = tl.where(alive, t - 1, -1)
        step = tl.where(steps > 1, t, 0) * states * states
        onward = tl.load(transition + column + step + state, real & (t >= 0), IMPOSSIBLE)
