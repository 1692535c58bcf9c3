import pytest
import torch
from torch.testing import assert_close

from timbre_torch.features.curves import FRAME_RATE, Contours
from timbre_torch.features.oscillation import SWING_LAGS, SWING_PER_AMPLITUDE, oscillation
from timbre_torch.features.outline import outline
from timbre_torch.features.stray_pitch import without_strays

TIME = torch.arange(400) / FRAME_RATE


def measured(curve):
    return oscillation(curve[None], torch.full((1, 1, 400), 1 / 400), SWING_LAGS)


@pytest.mark.parametrize("hz", [2.5, 4.5, 6, 9])
def test_a_sinusoid_gives_its_swing_and_its_rate(hz):
    found = measured(30 * (2 * torch.pi * hz * TIME).sin())
    assert found.swing.item() == pytest.approx(30 * SWING_PER_AMPLITUDE, rel=0.3)
    assert found.rate_hz.item() == pytest.approx(hz, rel=0.15) and found.regularity > 0.35


def test_slides_and_steps_do_not_swing_and_noise_is_irregular():
    assert measured(700 * TIME).swing < 0.01 and measured(200 * (3 * TIME).floor()).swing < 0.01
    assert measured(torch.randn(400, generator=torch.Generator().manual_seed(0))).regularity < 0.1


def test_hiss_hum_and_an_octave_error_go_and_a_real_leap_stays():
    truth = 5800 - 3 * torch.arange(100.0)
    heard = truth.clone()
    heard[:30], heard[60:70], heard[90:] = 10500, truth[60:70] - 1200, 3100
    leap = torch.tensor([6000.0] * 60 + [7200.0] * 40)
    found = without_strays(torch.stack([heard, leap]), torch.ones(2, 100))
    truth[:30] = truth[90:] = torch.nan
    assert_close(found, torch.stack([truth, leap]), equal_nan=True)


def test_the_outline_is_of_the_voiced_part_or_of_all_that_is_loud():
    cents = torch.full((3, 400), torch.nan)
    cents[0, 100:300] = 6000 + 3 * torch.arange(200.0)
    sones = torch.ones(3, 400)
    sones[:, 350:] = sones[2] = torch.nan
    found = outline(Contours(cents, sones, torch.full((3,), 400)))
    assert_close(found.duration_seconds[:2, 0] * FRAME_RATE, torch.tensor([196.0, 343.0]))
    assert found.pitch_cents[0].diff()[1:-1].tolist() == pytest.approx([24.5] * 21, abs=0.3)
    assert all(field.isfinite().all() for field in found) and not found.voiced[1:].any()
