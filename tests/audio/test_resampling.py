import pytest
import torch

from tests.audio.tones import hiss, tone
from timbre_torch import audio


@pytest.mark.parametrize(
    "rates", [(44100, 22050), (48000, 22050), (8000, 44100), (44101, 22050), (8001, 22050)]
)
def test_resample_is_flat_and_does_not_alias(rates):
    source, target = rates
    nyquist = min(rates) / 2
    passed = [440, 0.9 * nyquist]
    batch = torch.stack([tone(1, hz, source) for hz in passed])
    expected = torch.stack([tone(1, hz, target) for hz in passed])
    assert (audio.resample(batch, source, target) - expected)[:, 1000:-1000].abs().max() < 1e-4
    if target < source:
        stopped = audio.resample(tone(1, 1.005 * nyquist, source), source, target)
        assert stopped[1000:-1000].abs().max() < 0.5 * 10 ** (-90 / 20)


def test_resample_keeps_the_last_sample_of_a_long_sound():
    # 147 / 160 of this is 147407.006, which float32 rounds to a whole number.
    assert len(audio.resample(torch.zeros(160 * 1002 + 123), 48000, 44100)) == 147 * 1002 + 114


@pytest.mark.parametrize("rates", [(2, 1), (48000, 22050), (8000, 44100), (4001, 2000)])
def test_resample_in_blocks_changes_neither_values_nor_gradients(monkeypatch, rates):
    waveform = hiss(2 * 12345, 0).view(2, -1).requires_grad_()
    whole = audio.resample(waveform, *rates)
    monkeypatch.setattr("timbre_torch.audio.resampling._BLOCK_SAMPLES", 3000)
    in_blocks = audio.resample(waveform, *rates)
    torch.testing.assert_close(in_blocks, whole, atol=1e-4, rtol=0)
    torch.testing.assert_close(audio.resample(waveform.detach(), *rates), in_blocks)
    gradients = [torch.autograd.grad(y.square().sum(), waveform) for y in (in_blocks, whole)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)


def test_resample_has_gradients_after_inference():
    with torch.inference_mode():
        audio.resample(tone(), 5, 3)
    waveform = tone().requires_grad_()
    audio.resample(waveform, 5, 3).sum().backward()
    assert waveform.grad[1000].item() == pytest.approx(3 / 5, abs=1e-3)
