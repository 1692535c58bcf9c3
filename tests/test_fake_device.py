"""The fake device is as strict as CUDA, and leaves the rest of the process alone."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.fake_device import copies_to_cpu, fake_device


@pytest.fixture
def device():
    with fake_device() as device:
        yield device


@pytest.mark.parametrize(
    "mix",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: x.gather(0, torch.tensor([0])),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
        lambda x: x.numpy(),
    ],
)
def test_what_cuda_refuses_is_refused(device, mix):
    with pytest.raises((RuntimeError, TypeError), match="fake:0"):
        mix(torch.ones(3, device=device))


def test_a_median_with_indices_is_refused_in_deterministic_mode(device):
    torch.set_deterministic_debug_mode("error")
    try:
        with pytest.raises(RuntimeError, match="no deterministic"):
            torch.ones(3, device=device).median(0)
    finally:
        torch.set_deterministic_debug_mode("default")


def test_cpu_scalars_and_indices_are_allowed(device):
    x = torch.arange(3, device=device)
    assert (x * torch.tensor(2))[torch.tensor([2, 1])].tolist() == [4, 2]


def test_a_module_gets_the_gradients_that_it_gets_on_the_cpu(device):
    layer, x = nn.Linear(3, 2), torch.arange(6.0).view(2, 3)
    (wanted,) = torch.autograd.grad(layer(x).square().sum(), layer.weight)
    layer.to(device)(x.to(device)).square().sum().backward()
    assert layer.weight.grad.device == device
    assert_close(layer.weight.grad.cpu(), wanted)


@pytest.mark.parametrize(
    "copy", [torch.Tensor.cpu, lambda x: x.tolist(), lambda x: torch.empty(9).copy_(x)]
)
def test_a_big_copy_to_the_cpu_is_noticed(device, copy):
    x = torch.ones(9, device=device)
    with pytest.raises(AssertionError, match="9 numbers"), copies_to_cpu(at_most=8):
        copy(x)


AFTERWARDS = """
import os, torch
from tests.fake_device import fake_device

def differentiate(device="cpu"):
    torch.ones(2, device=device, requires_grad=True).sin().sum().backward()

with fake_device() as device:
    differentiate(device=device)
assert torch.accelerator.current_accelerator(check_available=True) is None
if not os.fork():
    differentiate()
    os._exit(0)
assert os.wait()[1] == 0
"""


def test_a_fork_can_still_use_autograd(device):
    """In a new process, where the device comes before autograd's first run."""
    subprocess.run([sys.executable, "-c", AFTERWARDS], cwd=Path(__file__).parents[1], check=True)
