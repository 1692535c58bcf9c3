"""The segmental recursions for one sequence on the CPU, in float64, with durations in lanes."""

from typing import Any, NamedTuple

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import exp
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel

__all__: list[str] = []


class Sequence(NamedTuple):
    """One row of a `Lattice`, cut to its length, and its `durations`."""

    initial: Array
    transition: Array
    duration: Array
    last: Array
    emissions: Array
    segments: Array
    durations: Array


@helper
def _end_scores(s: Sequence, running: Array, t: int, state: int, count: int, out: Array) -> None:
    """The scores of the first `count` durations' segments that end at t, from `running` by age."""
    own = s.last[state] if t + 1 == len(s.emissions) else s.duration[state]
    if count and s.durations[count - 1] - s.durations[0] == count - 1:
        ages = running[s.durations[0] - 1 :]
        for d in range(count):
            out[d] = ages[d] + own[d]
    else:
        for d in range(count):
            out[d] = running[s.durations[d] - 1] + own[d]
    extra = s.segments[t, state]
    for d in range(min(count, len(extra))):
        out[d] += extra[d]


@helper
def _reduce(scores: Array, best: bool) -> Any:
    """The maximum or the logsumexp."""
    top, invalid, mass = v.full(scores, -inf), v.full(scores, 0), v.full(scores, 0)
    for d in range(0, len(scores), v.lanes(scores)):
        value = v.load_within(scores, d, -inf)
        top, invalid = v.maximum(top, value), v.where(value < inf, invalid, 1)
    highest = v.largest(top)
    if v.count(invalid > 0):
        return nan
    if best or highest == -inf:
        return highest
    for d in range(0, len(scores), v.lanes(scores)):
        mass += exp(v.load_within(scores, d, -inf) - highest)
    return highest + np.log(v.total(mass))


@helper
def _score_entries(s: Sequence, leaving: Array, target: int, out: Array) -> None:
    """The scores of entering `target` from each state."""
    for source in range(len(leaving)):
        out[source] = leaving[source] + s.transition[source, target]


@helper
def _recompute_scores(s: Sequence, entering: Array, t: int, state: int, scratch: Array) -> int:
    """As `_end_scores`, into scratch[0], but without `running`. Returns the count."""
    count, emitted = 0, 0.0
    while count < len(s.durations) and s.durations[count] <= t + 1:
        count += 1
    longest = s.durations[count - 1] if count else 0
    for age in range(longest):
        emitted += s.emissions[t - age, state]
        scratch[1, age] = entering[t - age, state] + emitted
    _end_scores(s, scratch[1], t, state, count, scratch[0])
    return count


@helper
def _argmax(scores: Array) -> int:
    best = 0
    for index in range(len(scores)):
        best = index if scores[index] > scores[best] else best
    return best


@lean_kernel
def forward(
    s: Sequence, best: bool, entering: Array, leaving: Array, running: Array, scratch: Array
) -> float:
    """Fill `entering` and `leaving`. `running` (states, time) holds segments by falling start."""
    time, states = s.emissions.shape
    count = 0
    for t in range(time):
        if count < len(s.durations) and s.durations[count] <= t + 1:
            count += 1
        for state in range(states):
            entering[t, state] = s.initial[state]
            if t:
                _score_entries(s, leaving[t - 1], state, scratch[0])
                entering[t, state] = _reduce(scratch[0, :states], best)
            ages, frame = running[state, time - 1 - t :], s.emissions[t, state]
            ages[0] = entering[t, state]
            if frame != 0:  # a model of whole segments has no emissions to add
                for age in range(min(t + 1, s.durations[-1])):
                    ages[age] += frame
            _end_scores(s, ages, t, state, count, scratch[0])
            leaving[t, state] = _reduce(scratch[0, :count], best)
    return _reduce(leaving[time - 1], best)


@lean_kernel
def smooth(s: Sequence, entering: Array, leaving: Array, out: Any, scratch: Array) -> None:
    """Add to the zeros of `out`, which is one row of `Expectations`."""
    starts, moves, inner, last, ends, segments = out
    time, states = s.emissions.shape
    whole = _reduce(leaving[time - 1], False)
    if not whole > -inf:
        return
    for state in range(states):
        ends[time - 1, state] = np.exp(leaving[time - 1, state] - whole)
    for t in range(time - 1, -1, -1):
        counts = last if t + 1 == time else inner
        for state in range(states):
            if ends[t, state] < 1e-150:
                continue
            shares = scratch[0, : _recompute_scores(s, entering, t, state, scratch)]
            for d in range(0, len(shares), v.lanes(shares)):
                share = exp(v.load_within(shares, d, -inf) - leaving[t, state])
                v.store_within(shares, d, share * ends[t, state])
            for d in range(len(shares)):
                starts[t + 1 - s.durations[d], state] += shares[d]
                counts[state, d] += shares[d]
            for d in range(min(len(shares), segments.shape[2])):
                segments[t, state, d] = shares[d]
        for state in range(states):
            if t == 0 or not starts[t, state] > 0:
                continue
            for source in range(states):
                score = leaving[t - 1, source] + s.transition[source, state] - entering[t, state]
                pair = starts[t, state] * np.exp(score)
                moves[source, state] += pair
                ends[t - 1, source] += pair


@lean_kernel
def backtrace(
    s: Sequence, entering: Array, leaving: Array, path: Array, choices: Array, scratch: Array
) -> None:
    """Write over the -1 of `path` and `choices`."""
    t = len(s.emissions) - 1
    state = _argmax(leaving[t])
    if not _reduce(leaving[t], True) > -inf:
        return
    while t >= 0:
        choices[t] = _argmax(scratch[0, : _recompute_scores(s, entering, t, state, scratch)])
        for _ in range(min(t + 1, s.durations[choices[t]])):
            path[t], t = state, t - 1
        if t >= 0:
            _score_entries(s, leaving[t], state, scratch[0])
            state = _argmax(scratch[0, : leaving.shape[1]])
