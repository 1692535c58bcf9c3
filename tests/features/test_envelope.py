import pytest
import torch

from tests.signals import tone
from timbre_torch import InputError
from timbre_torch.features import harmonics, partial_envelopes, relative_level, release_frames

BOWED = torch.cat(
    [torch.linspace(-40, 0, 11), torch.full((60,), -1.0), torch.linspace(-8, -50, 20)]
)
PLUCKED = torch.cat([torch.tensor([-30.0, -10]), torch.linspace(0, -45, 89)])


def test_level_is_relative_to_the_loudest_frame():
    amplitude = torch.tensor([[[3.0, 4], [0.3, 0.4], [0, 0], [torch.nan, 9]]])
    expected = torch.tensor([[0, -20, -torch.inf, -torch.inf]])
    torch.testing.assert_close(relative_level(amplitude, torch.tensor([3])), expected)


@pytest.mark.parametrize(
    ("excitation", "attack_frames"),
    [("auto", [40, 3]), ("sustained", [40, 8]), ("impulsive", [11, 3])],
)
def test_partition(excitation, attack_frames):
    release = release_frames(torch.stack([BOWED, PLUCKED]), excitation=excitation)
    assert release.equal(torch.arange(91) >= torch.tensor(attack_frames)[:, None])


def test_a_mistyped_excitation_gets_the_nearest():
    with pytest.raises(InputError, match="sustained"):
        release_frames(BOWED, excitation="sustain")


def test_envelopes_do_not_depend_on_gain():
    waveform = tone(330, [0.4, 0.3], noise=1e-4) * torch.hann_window(22050)
    loud, quiet = (partial_envelopes(harmonics(gain * waveform, 44100, 330)) for gain in (1, 0.01))
    # Rounding may tip a partial that lies at the threshold of being audible.
    assert (loud.partials_db.isnan() != quiet.partials_db.isnan()).sum() <= 2
    change_db = loud.partials_db - quiet.partials_db
    assert change_db[5:-5, :2].isfinite().all() and change_db.nan_to_num().abs().max() <= 0.01
    assert loud.peak_db.item() == pytest.approx(-6.02, abs=0.05)
    assert (loud.peak_db - quiet.peak_db).item() == pytest.approx(40, abs=0.01)
