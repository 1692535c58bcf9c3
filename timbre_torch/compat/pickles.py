"""The `__setstate__` of modules that have gained attributes since a release pickled them."""

from typing import Any

import torch
from torch import nn

__all__: list[str] = []


def restore_hmm(model: Any, state: dict[str, Any]) -> None:
    """An HMM had no seed of its own."""
    nn.Module.__setstate__(model, {"_seed": 0} | state)


def restore_bank(bank: Any, state: dict[str, Any]) -> None:
    """An `InterpolatingStateBank` had other indices into its notes."""
    nn.Module.__setstate__(bank, state)
    if "_spans" in state:
        bank._indices = {name: index for index, name in enumerate(bank.names)}
        starts = torch.tensor([(0, 0), *bank.settings["sizes"]]).cumsum(0)
        bank.register_buffer("_starts", starts.to(bank.states.device), persistent=False)


def restore_source_filter(model: Any, state: dict[str, Any]) -> None:
    """A `SourceFilterModel` had no playable parts, and derived its settings from its attributes."""
    nn.Module.__setstate__(model, state)
    if "instruments" in state and "settings" not in state:
        blank = type(model)(["instrument"])
        model.settings = {name: state[name] for name in blank.settings}
        model.playable = None
        for hook in blank._load_state_dict_pre_hooks.values():
            model.register_load_state_dict_pre_hook(hook.hook)
