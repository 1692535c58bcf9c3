import pytest
import torch
from torch.testing import assert_close

from timbre_torch.features.curves import FRAME_RATE, Contours
from timbre_torch.features.outline import outline
from timbre_torch.features.pitch.corrections import remove_outliers


def test_hiss_hum_and_an_octave_error_go_and_a_real_leap_stays():
    truth = 5800 - 3 * torch.arange(100.0)
    heard = truth.clone()
    heard[:30], heard[60:70], heard[90:] = 10500, truth[60:70] - 1200, 3100
    leap = torch.tensor([6000.0] * 60 + [7200.0] * 40)
    found = remove_outliers(torch.stack([heard, leap]), torch.ones(2, 100))
    truth[:30] = truth[90:] = torch.nan
    assert_close(found, torch.stack([truth, leap]), equal_nan=True)


def test_the_outline_is_of_the_voiced_part_or_of_all_that_is_loud():
    cents = torch.full((3, 400), torch.nan)
    cents[0, 100:300] = 6000 + 3 * torch.arange(200.0)
    sones = torch.ones(3, 400)
    sones[:, 350:] = sones[2] = torch.nan
    found = outline(Contours(cents, sones, torch.full((3,), 400)))
    num_frames = found.duration_seconds[:2, 0] * FRAME_RATE
    assert num_frames.tolist() == pytest.approx([196, 343], abs=0.01)
    assert found.pitch_cents[0].diff()[1:-1].tolist() == pytest.approx([24.5] * 21, abs=0.3)
    assert all(field.isfinite().all() for field in found) and not found.voiced[1:].any()
