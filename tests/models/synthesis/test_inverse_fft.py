import pytest
import torch

from timbre_torch.models.synthesis.inverse_fft import sinusoids


@pytest.mark.parametrize("hop", [80, 220, 441])
@pytest.mark.parametrize("frequency", [0.0003, 0.01, 0.2345, 0.4995])
def test_a_steady_sinusoid_with_a_ramp_is_exact(hop, frequency):
    frame, sample = (torch.arange(n, dtype=torch.float64) for n in (10, 9 * hop))
    controls = torch.full_like(frame, frequency), 1 - frame / 20, 0.3 + frequency * hop * frame
    waveform = sinusoids(*(x[None, :, None] for x in controls), hop)[0]
    truth = (1 - sample / hop / 20) * (2 * torch.pi * (0.3 + frequency * sample)).cos()
    assert (waveform[: 9 * hop] - truth).abs().max() < 2e-4


def test_sinusoids_add_up_and_stop_at_the_nyquist_frequency():
    frequency = torch.tensor([0.1, 0.1003, 0.5, 0.7]).expand(1, 4, 4)
    phase = frequency * 100 * torch.arange(4)[:, None]
    truth = (2 * torch.pi * frequency[0, 0, :2] * torch.arange(300)[:, None]).cos().sum(1)
    waveform = sinusoids(frequency, torch.ones(1, 4, 4), phase, 100)[0]
    torch.testing.assert_close(waveform[:300], truth, atol=1e-3, rtol=0)
