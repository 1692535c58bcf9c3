import itertools

import numpy as np
import pytest
import torch

from tests.fake_device import copies_to_cpu, fake_device
from tests.signals import padded
from timbre_torch.inference import ism


def walks(lengths, num_states, dtype=torch.float64):
    """Random walks in a batch whose padding is NaN, states for each, and their lengths."""
    generator = torch.Generator().manual_seed(0)
    steps = [torch.randn(length, 2, generator=generator, dtype=dtype) for length in lengths]
    frames, lengths = padded([step.cumsum(0) for step in steps])
    states = 2 * torch.randn(len(lengths), num_states, 2, generator=generator, dtype=dtype)
    return frames, states, lengths


def cost(marks, frames, states, price, longest):
    times = [time for time, mark in enumerate(marks) if mark >= 0]
    if times[:1] != [0] or times[-1] != len(frames) - 1 or max(np.diff([0, *times])) > longest:
        return np.inf
    columns = states[[marks[time] for time in times]].T
    output = np.stack([np.interp(range(len(frames)), times, column) for column in columns], 1)
    return np.square(output - frames).sum() + price * len(times)


def test_both_twins_equal_enumeration():
    frames, states, lengths = walks([7, 7, 6, 7, 1, 2], 2)
    price, longest = torch.tensor([0, 0, 3, 3, 1, 1]).double(), torch.tensor([20, 2, 3, 20, 1, 5])
    arguments = frames @ states.mT, states @ states.mT, lengths, price, longest
    results = ism.plain(*arguments), ism.compiled(*arguments)
    for row, length in enumerate(lengths):
        case = (
            frames[row, :length].numpy(),
            states[row].numpy(),
            *map(int, (price[row], longest[row])),
        )
        least = min(cost(marks, *case) for marks in itertools.product([-1, 0, 1], repeat=length))
        for marks in results:
            assert cost(marks[row].tolist(), *case) == pytest.approx(least)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("num_states", [1, 3, 9])
def test_the_twins_agree_across_vector_edges(num_states, dtype):
    frames, states, lengths = walks([70, 8, 9, 10, 17, 64, 70], num_states, dtype)
    price = torch.tensor([0.01, 0.01, 1, 5, 0.1, 20, 3], dtype=dtype)
    longest = torch.tensor([256, 7, 8, 9, 16, 17, 1])
    arguments = frames @ states.mT, states @ states.mT, lengths, price, longest
    for row, pair in enumerate(zip(ism.plain(*arguments), ism.compiled(*arguments), strict=True)):
        case = (
            frames[row, : lengths[row]].numpy(),
            states[row].numpy(),
            float(price[row]),
            int(longest[row]),
        )
        plain, compiled = (cost(marks.tolist(), *case) for marks in pair)
        assert plain == pytest.approx(compiled, rel=1e-5) and plain < np.inf


def test_another_device_takes_the_tensor_code():
    arguments = *walks([9, 5], 3), torch.full((2,), 0.1).double(), torch.tensor([4, 4])
    with fake_device() as device, copies_to_cpu(at_most=1):
        marks = ism.best_nodes(*(argument.to(device) for argument in arguments))
    frames, states, *rest = arguments
    wanted = ism.plain(frames @ states.mT, states @ states.mT, *rest)
    assert marks.device == device and torch.equal(marks.cpu(), wanted)
