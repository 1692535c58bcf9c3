import numpy as np
import pytest
import torch

from timbre_torch.audio.convolution import convolve


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_the_tail_is_cut_off_or_wraps_around(convert):
    rng = np.random.default_rng(0)
    sound, response = rng.standard_normal(101), rng.standard_normal(30)
    wanted, tail = np.split(np.convolve(sound, response), [101])
    np.testing.assert_allclose(convolve(convert(sound), convert(response)), wanted, atol=1e-10)
    wanted[: len(tail)] += tail
    found = convolve(convert(sound), convert(response), circular=True)
    np.testing.assert_allclose(found, wanted, atol=1e-10)
