"""Viterbi for two states, as in a decision on voicing, where numbers are faster than vectors."""

import numpy as np
from numpy import inf, nan

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.hmm.batch import Batch, group_of
from timbre_torch.kernels.cpu.jit import Array, lean_kernel

__all__: list[str] = []

_CENTRE_FRAMES = 256  # after which the better score is brought back to 0


@lean_kernel
def viterbi(batch: Batch, rows: Array, score: Array, path: Array) -> None:
    """For the sequences in `rows`, fill `score` and `path`. Each group has one matrix."""
    for row in rows:
        length, frames, states = batch.lengths[row], batch.emissions[row], path[row]
        moves, final = batch.transition[group_of(batch, row), 0], batch.final[row]
        stay_low, rise = np.float64(moves[0, 0]), np.float64(moves[0, 1])
        fall, stay_high = np.float64(moves[1, 0]), np.float64(moves[1, 1])
        low = np.float64(batch.initial[row, 0]) + frames[0, 0]
        high = np.float64(batch.initial[row, 1]) + frames[0, 1]
        # A sum is under +inf unless one of its terms is NaN or +inf.
        valid = low + high < inf and (length == 1 or stay_low + rise + fall + stay_high < inf)
        total = 0.0
        for start in range(1, length, _CENTRE_FRAMES):
            shift = max(low, high) if max(low, high) > -inf else 0.0
            low, high, total = low - shift, high - shift, total + shift
            for t in range(start, min(start + _CENTRE_FRAMES, length)):
                stayed, fell, rose, held = low + stay_low, high + fall, low + rise, high + stay_high
                states[np.uint64(t)] = (fell > stayed) + 2 * (held > rose)  # each state's source
                low = (fell if fell > stayed else stayed) + v.item(frames, 2 * t)
                high = (held if held > rose else rose) + v.item(frames, 2 * t + 1)
                valid &= low + high < inf
        low, high = low + final[0], high + final[1]
        score[row] = total + max(low, high) if valid and low + high < inf else nan
        length, state = length if score[row] > -inf else 0, int(high > low)
        for t in range(length, len(states)):
            states[t] = -1
        for t in range(length - 1, -1, -1):
            sources, states[np.uint64(t)] = v.item(states, t), state
            state = sources >> state & 1
