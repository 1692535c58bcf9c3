"""The best nodes of an interpolating state model whose states are given.

Nodes are held as *marks* (batch, time): the state at each frame that is a node, and -1 elsewhere.
A *gain* is the frames' energy less their squared error. It depends on the frames only through
their products with the states, so the work does not grow with the number of features.
"""

import torch
from torch import Tensor

__all__: list[str] = []


def best_nodes(
    frames: Tensor, states: Tensor, lengths: Tensor, price: Tensor, longest: Tensor
) -> Tensor:
    """The nodes with the least squared error plus `price` for each node.

    Args:
        frames: (batch, time, features). Padding may hold anything.
        states: (batch, num_states, features).
        lengths: (batch,) frames, from 1 to time.
        price: (batch,) in units of summed squared error.
        longest: (batch,) the most frames from one node to the next, at least 1.

    Returns:
        Marks (batch, time). The first and the last frame of each sequence are nodes.

    >>> frames, states = torch.tensor([[[0.0], [1], [2], [0]]]), torch.tensor([[[0.0], [2]]])
    >>> best_nodes(frames, states, torch.tensor([4]), torch.tensor([0.1]), torch.tensor([3]))
    tensor([[ 0, -1,  1,  0]])
    """
    frames, states = frames.detach(), states.detach()
    twin = compiled if frames.device.type == "cpu" else plain
    return twin(frames @ states.mT, states @ states.mT, lengths, price, longest)


def plain(
    products: Tensor, gram: Tensor, lengths: Tensor, price: Tensor, longest: Tensor
) -> Tensor:
    """The definition, on any device.

    `products` (batch, time, states) are of frames with states, and `gram` (batch, states, states)
    of states with states. A transition covers the frames from its first node up to its second.
    """
    batch, time, count = products.shape
    reach = min(time - 1, int(longest.max()))
    length = torch.arange(1, reach + 1, device=gram.device, dtype=gram.dtype)[:, None]
    # The sums of w², (1 - w) w and (1 - w)² over a transition of each length.
    late = (length - 1) * (2 * length - 1) / (6 * length)
    cross, early = (length - 1) / 2 - late, 1 + late
    squares = gram.diagonal(dim1=1, dim2=2)[:, None]
    toll = price[:, None, None].where(length <= longest[:, None, None], torch.inf)
    # (batch, length, first state, second state): all of a transition's cost that no frame changes.
    costs = (toll + early * squares)[..., None] + (late * squares)[:, :, None]
    costs += 2 * cross[..., None] * gram[:, None]

    # For a node in each state at each time: the best gain so far, and the node before.
    gains = torch.zeros_like(products)
    choices = torch.zeros_like(products, dtype=torch.long)
    for stop in range(1, time):
        size = min(stop, reach)
        behind = 2 * products[:, stop - size : stop].flip(1)
        falling = (behind * length[:size]).cumsum(1) / length[:size]  # weighted by 1 - w
        leaving = gains[:, stop - size : stop].flip(1) + falling
        arriving = behind.cumsum(1) - falling
        options = leaving[..., None] + arriving[:, :, None] - costs[:, :size]
        gains[:, stop], choices[:, stop] = options.flatten(1, 2).max(1)

    rows, node = torch.arange(batch, device=gram.device), lengths - 1
    state = (gains[rows, node] + 2 * products[rows, node] - squares[:, 0]).argmax(1)
    marks = lengths.new_full((batch, time), -1)
    while True:  # a step for each node, which is far fewer than one for each frame
        marks[rows, node] = state
        if not node.any():
            return marks
        choice = choices[rows, node, state]
        state = torch.where(node > 0, choice % count, state)
        node = (node - 1 - choice // count).clamp_min(0)


def compiled(
    products: Tensor, gram: Tensor, lengths: Tensor, price: Tensor, longest: Tensor
) -> Tensor:
    """The CPU twin of `plain`: a kernel call for each sequence, shared among threads."""
    from timbre_torch.kernels.cpu import ism, jit

    marks = lengths.new_full(products.shape[:2], -1)
    arrays = products.double().numpy(), gram.double().numpy(), price.tolist(), longest.tolist()
    rows = zip(lengths.tolist(), *arrays, marks.numpy(), strict=True)
    jobs = [(frames[:length], *rest) for length, frames, *rest in rows]
    jit.run_jobs(lambda job: ism.best_nodes(*job), jobs)
    return marks
