import numpy as np
import pytest
import torch

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.vibrato import (
    SWING_LAGS,
    SWING_PER_AMPLITUDE,
    log_window_gain,
    measure_oscillation,
)

TIME = torch.arange(400) / FRAME_RATE


def measured(curve):
    return measure_oscillation(curve[None], torch.full((1, 1, 400), 1 / 400), SWING_LAGS)


@pytest.mark.parametrize("hz", [2.5, 4.5, 6, 9])
def test_a_sinusoid_gives_its_swing_and_its_rate(hz):
    found = measured(30 * (2 * torch.pi * hz * TIME).sin())
    assert found.swing.item() == pytest.approx(30 * SWING_PER_AMPLITUDE, rel=0.3)
    assert found.rate_hz.item() == pytest.approx(hz, rel=0.15) and found.regularity > 0.35


def test_slides_and_steps_do_not_swing_and_noise_is_irregular():
    assert measured(700 * TIME).swing < 0.01 and measured(200 * (3 * TIME).floor()).swing < 0.01
    assert measured(torch.randn(400, generator=torch.Generator().manual_seed(0))).regularity < 0.1


def test_the_window_gain_is_what_a_gaussian_window_leaves_of_a_sinusoid():
    seconds = np.linspace(-0.2, 0.2, 401)
    mean = np.average(np.cos(2 * np.pi * 6 * seconds), weights=np.exp(-0.5 * (seconds / 0.02) ** 2))
    assert np.exp(log_window_gain(6, 0.02)) == pytest.approx(mean)
