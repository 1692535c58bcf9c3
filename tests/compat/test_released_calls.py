"""Released calls whose form has changed, so that a signature cannot show that they still work."""

import pytest
import torch
from torch.testing import assert_close

from timbre_torch import InputError
from timbre_torch.models import InterpolatingStateBank, InterpolatingStateModel


def test_a_bank_takes_a_name_by_position_and_by_either_keyword():
    rise = InterpolatingStateModel(torch.tensor([[0.0], [4.0]]), [0, 2], [0, 1])
    bank = InterpolatingStateBank.of({"rise": rise})
    for levels in bank("rise"), bank(name="rise"), bank(notes="rise"):
        assert_close(levels, rise())
    for call in bank, lambda: bank("rise", name="rise"):
        with pytest.raises(InputError, match="either notes or name"):
            call()
