import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.signals import padded, tone
from timbre_torch.features import mel_levels
from timbre_torch.features.cepstra import FRONT_ENDS, attack_cepstra


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 96000])
def test_a_sinusoids_bands_sum_to_its_power_at_any_rate(rate):
    level_db = mel_levels(tone(1500, [0.1], rate=rate), rate).values[20]
    assert 10 * (10 ** (level_db / 10)).sum().log10().item() == pytest.approx(-20, abs=0.05)
    mel = np.linspace(*2595 * np.log10(1 + np.array([20, 10000]) / 700), 17)[1:-1]
    assert level_db.argmax() == np.abs(700 * (10 ** (mel / 2595) - 1) - 1500).argmin()


def test_the_papers_features_equal_their_definition():
    time = np.arange(22050) / 22050
    noise = np.random.default_rng(0).uniform(-1, 1, len(time))
    sound = np.where(time < 0.1, 0.5, 0.3) * noise
    sound[0], sound[2205] = 0.1, 1.0
    values, lengths = attack_cepstra(torch.from_numpy(sound), 22050)
    assert values.shape == (1, 100, 21) and lengths == 100
    frames = [sound[128 * t - 128 : 128 * t + 128] * np.hanning(257)[:-1] for t in (9, 10)]
    cepstra = np.fft.ifft(np.log(np.abs(np.fft.fft(frames)))).real[:, :10]
    assert values[0, 10, 0] == pytest.approx(0.1)
    assert values[0, 10, 2:11].numpy() == pytest.approx(cepstra[1, 1:])
    assert values[0, 10, 11:].numpy() == pytest.approx(cepstra[1] - cepstra[0])


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_batches_and_gain_change_nothing(name):
    sounds = [tone(300, [0.3, 0.2], seconds=s, noise=0.01) for s in (0.02, 0.3, 3.2)]
    batch, lengths = padded(sounds)
    values, counts = FRONT_ENDS[name].analyse(batch / 10, 44100, lengths)
    for row, sound in enumerate(sounds):
        single = FRONT_ENDS[name].analyse(sound, 44100, None).values[0]
        assert_close(values[row, : counts[row]], single[: counts[row]], atol=0.02, rtol=1e-3)
