"""The paper's equations 1 to 8, for a batch: frames from states, and states from frames."""

from typing import NamedTuple

import torch
from torch import Tensor

__all__: list[str] = []


class Weights(NamedTuple):
    """The paper's W, by the two entries that each frame has. Both are 0 in padding."""

    states: Tensor
    """(batch, time, 2): the states at the nodes before and after the frame."""
    values: Tensor
    """(batch, time, 2): 1 - w and w."""


def nodes_to_marks(node_times: Tensor, node_states: Tensor) -> Tensor:
    """Nodes (batch, nodes) as marks (batch, time): the state at each node, and -1 elsewhere."""
    blank = node_states.new_full((len(node_times), int(node_times.max()) + 1), -1)
    return blank.scatter(1, node_times, node_states)


def marks_to_weights(marks: Tensor, dtype: torch.dtype) -> Weights:
    """Eqs. 2 and 4. Frames after a sequence's last node are padding."""
    time, is_node = marks.shape[1], marks >= 0
    frame = torch.arange(time, device=marks.device)
    before = frame.where(is_node, 0).cummax(1).values
    after = frame.where(is_node, time).flip(1).cummin(1).values.flip(1)
    share = (frame - before).to(dtype) / (after - before).clamp_min(1)
    values = torch.stack([1 - share, share], 2) * (after < time)[..., None]
    states = marks.gather(1, before), marks.gather(1, after.where(after < time, before))
    return Weights(torch.stack(states, 2), values)


def interpolate(states: Tensor, weights: Weights) -> Tensor:
    """Eq. 1: `states` (batch, num_states, features) -> (batch, time, features)."""
    rows = torch.arange(len(states), device=states.device)[:, None, None]
    return (states[rows, weights.states] * weights.values[..., None]).sum(2)


def least_squares(frames: Tensor, weights: Weights, num_states: int) -> tuple[Tensor, Tensor]:
    """Eq. 5 for `frames` (batch, time, features), whose padding must be finite.

    Returns:
        The states (batch, num_states, features), of which those with no weight are 0; and the
        part (batch,) of the frames' energy that they account for.
    """
    matrix = frames.new_zeros(*frames.shape[:2], num_states)
    matrix = matrix.scatter_add(2, weights.states, weights.values)
    gram, products = matrix.mT @ matrix, matrix.mT @ frames
    unused = gram.diagonal(dim1=1, dim2=2) == 0
    # A node's own frame gives its state a weight of 1, so this is never singular, and `solve_ex`
    # need not wait for the device to say so.
    states = torch.linalg.solve_ex(gram + unused.diag_embed(), products).result
    return states, (states * products).sum((1, 2))
