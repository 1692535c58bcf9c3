"""Released calls whose form has changed, so that a signature cannot show that they still work."""

import importlib

import pytest
import torch
from torch.testing import assert_close

from timbre_torch import InputError
from timbre_torch.compat.moved import MOVED_NAMES
from timbre_torch.models import InterpolatingStateBank, InterpolatingStateModel


def test_a_bank_takes_a_name_by_position_and_by_either_keyword():
    rise = InterpolatingStateModel(torch.tensor([[0.0], [4.0]]), [0, 2], [0, 1])
    bank = InterpolatingStateBank.of({"rise": rise})
    for levels in bank("rise"), bank(name="rise"), bank(notes="rise"):
        assert_close(levels, rise())
    for call in bank, lambda: bank("rise", name="rise"):
        with pytest.raises(InputError, match="either notes or name"):
            call()


@pytest.mark.parametrize("module", MOVED_NAMES)
def test_each_moved_name_is_found_in_its_old_module(module):
    old = importlib.import_module(f"timbre_torch.{module}")
    assert all(callable(getattr(old, name)) for name in MOVED_NAMES[module])
    assert not hasattr(old, "never_released")
