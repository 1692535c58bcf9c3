"""The trained weights that ship with the package. NOTICE credits the recordings behind them."""

from pathlib import Path
from typing import TypeVar

import safetensors.torch
import torch
from torch import nn

__all__: list[str] = []

FOLDER = Path(__file__).parent
VERSION = 1  # keys cached results: raise it with any change to the notes that are found

Network = TypeVar("Network", bound=nn.Module)


def load_network(kind: type[Network], name: str, device: torch.device) -> Network:
    """A frozen network of this `kind` in float32, with the weights that ship under `name`."""
    with torch.inference_mode(False):
        with torch.device("meta"):  # which leaves the user's random numbers alone
            network = kind()
        tensors = safetensors.torch.load_file(FOLDER / f"{name}.safetensors")
        network.load_state_dict(tensors, assign=True)
        return network.to(device).eval().requires_grad_(False)
