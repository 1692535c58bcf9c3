"""States and nodes for a batch, by any method, with a given number of states or the fewest."""

import torch
from torch import Tensor

from timbre_torch.models.ism.interpolation import interpolate, least_squares, weights_of
from timbre_torch.models.ism.options import Options
from timbre_torch.models.ism.refinement import refined_nodes

__all__: list[str] = []


def fit_states(
    frames: Tensor, lengths: Tensor, num_states: int, options: Options
) -> tuple[Tensor, Tensor]:
    """States (batch, states, features) and marks (batch, time), from a `centred_batch`."""
    if options.method == "refined":
        marks = refined_nodes(frames, lengths, num_states, options)
        count = min(num_states, 2 * frames.shape[1])  # the search rounds the length up
        return least_squares(frames, weights_of(marks, frames.dtype), count)[0], marks

    from timbre_torch.kernels.cpu import ism_greedy, jit

    host = frames.cpu().double()
    states = host.new_zeros(len(host), min(num_states, host.shape[1]), host.shape[2])
    marks = host.new_full(host.shape[:2], -1, dtype=torch.long)
    sequences = [row[:length] for row, length in zip(host.numpy(), lengths.tolist(), strict=True)]
    jobs = list(zip(sequences, states.numpy(), marks.numpy(), strict=True))
    jit.run_jobs(lambda job: ism_greedy.greedy(*job, grouped=options.method == "grouped"), jobs)
    return states.to(frames), marks.to(frames.device)


def fewest_states(
    frames: Tensor, lengths: Tensor, target_rms: float, options: Options
) -> list[tuple[Tensor, Tensor]]:
    """Each sequence's states and marks, with the fewest states that reach `target_rms`.

    The number doubles until it is enough, and is then bisected. If none is enough, it is the most.
    """
    rounding = 100 * torch.finfo(frames.dtype).eps * frames.square().sum((1, 2))
    allowed = target_rms**2 * frames.shape[2] * lengths.to(frames) + rounding
    most = lengths.clamp_max(options.num_states or frames.shape[1])
    too_few, enough, fits = torch.zeros_like(most), most + 1, {}
    while (pending := enough - too_few > 1).any():
        counts = (2 * too_few).clamp_min(1).minimum((too_few + enough) // 2)
        count = int(counts[pending].min())
        rows = (pending & (counts == count)).nonzero()[:, 0]
        states, marks = fit_states(frames[rows], lengths[rows], count, options)
        residual = frames[rows] - interpolate(states, weights_of(marks, frames.dtype))
        reached = residual.square().sum((1, 2)) <= allowed[rows]
        enough[rows[reached]] = too_few[rows[~reached]] = count
        kept = reached | (most[rows] == count)
        for row, own_states, own_marks in zip(rows[kept], states[kept], marks[kept], strict=True):
            fits[int(row)] = own_states, own_marks
    return [fits[row] for row in range(len(frames))]
