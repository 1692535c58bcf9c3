"""`FilteredNoiseSynthesizer` and its random draws, against closed forms."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.signals import power_density
from timbre_torch import InputError
from timbre_torch.models import FilteredNoiseSynthesizer
from timbre_torch.models.synthesis import rng

BAND_HZ = torch.tensor([500.0, 1500.0, 3500.0])
DENSITY = torch.tensor([1e-3, 4e-3, 2e-3])


def steady(frames, batch=1):
    return DENSITY.expand(batch, frames, 3)


def varying(batch, frames):
    return torch.rand(batch, frames, 3, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("rate", "hop_seconds"), [(8000, 0.01), (22050, 0.01), (44100, 0.02), (96000, 0.015)]
)
def test_variance_and_spectrum_are_the_density_s_at_any_rate(rate, hop_seconds):
    synthesizer = FilteredNoiseSynthesizer(sample_rate=rate, hop_seconds=hop_seconds)
    noise = synthesizer(BAND_HZ, steady(300))[0]
    low, high = DENSITY[:-1], DENSITY[1:]
    variance = (BAND_HZ.diff() * (low**2 + low * high + high**2) / 3).sum()
    assert noise.var() == pytest.approx(variance.item(), rel=0.03)
    for hz, density in {1000: 2.5e-3, 2000: 3.5e-3, 3000: 2.5e-3}.items():
        assert power_density(noise, rate, hz - 200, hz + 200) == pytest.approx(density**2, rel=0.1)
    assert (
        power_density(noise, rate, 3800, 4000) < 1e-4 * 2e-3**2 > power_density(noise, rate, 0, 200)
    )


def test_what_lies_over_the_nyquist_frequency_is_left_out():
    synthesizer = FilteredNoiseSynthesizer(sample_rate=8000)
    noise = synthesizer(torch.tensor([0.0, 20000.0]), torch.ones(1, 300, 2))
    assert noise.var() == pytest.approx(4000, rel=0.03)


def test_steady_noise_is_gaussian_and_does_not_flutter_at_the_hop():
    noise = FilteredNoiseSynthesizer(sample_rate=8000)(BAND_HZ, steady(3001))[0, :-80]
    noise = noise / noise.std()
    assert noise.pow(4).mean() == pytest.approx(3, abs=0.1)
    assert_close(noise.view(-1, 8, 10).square().mean((0, 2)), torch.ones(8), atol=0.04, rtol=0)


def test_a_frame_is_centred_on_its_time():
    density = torch.zeros(200, 10, 3).index_fill(1, torch.tensor(4), 1)
    power = FilteredNoiseSynthesizer(sample_rate=8000)(BAND_HZ, density).square().mean(0)
    assert (power * torch.arange(800)).sum() / power.sum() == pytest.approx(320, abs=2)
    assert not power[:240].any() and not power[400:].any()


def test_pieces_equal_the_whole():
    synthesizer, density = FilteredNoiseSynthesizer(sample_rate=8000), varying(2, 30)
    pieces = [
        synthesizer(BAND_HZ, density[:, first : first + 11], seed=5, first_frame=first)[:, :800]
        for first in (0, 10, 20)
    ]
    assert_close(torch.cat(pieces, 1), synthesizer(BAND_HZ, density, seed=5))


def test_seeds_and_frames_are_independent_and_rows_count_up():
    synthesizer = FilteredNoiseSynthesizer(sample_rate=8000)
    rows = synthesizer(BAND_HZ, steady(200, 4), seed=3)
    assert_close(synthesizer(BAND_HZ, steady(200, 2), seed=torch.tensor([6, 4])), rows[[3, 1]])
    size = 2 * rows.shape[1]
    spectra = torch.fft.rfft(rows / rows.norm(dim=1, keepdim=True), size)
    correlation = torch.fft.irfft(spectra[:, None] * spectra.conj(), size)  # at every lag
    assert correlation[~torch.eye(4, dtype=torch.bool)].abs().max() < 0.06
    assert correlation[0, 0, 40:-40].abs().max() < 0.06


def test_padding_may_hold_nan_and_is_silent():
    synthesizer, density = FilteredNoiseSynthesizer(sample_rate=8000), varying(2, 9)
    density[1, 5:] = torch.nan
    noise = synthesizer(BAND_HZ, density.requires_grad_(), torch.tensor([9, 5]))
    assert_close(noise[1, :400], synthesizer(BAND_HZ, density[1:, :5], seed=1)[0])
    assert not noise[1, 400:].any()
    noise.square().sum().backward()
    assert density.grad.isfinite().all() and not density.grad[1, 5:].any()


def test_gradients_match_finite_differences():
    synthesizer = FilteredNoiseSynthesizer(sample_rate=8000, hop_seconds=0.002)
    density = varying(1, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: synthesizer(BAND_HZ, x), density)


def test_bad_shapes_are_named():
    with pytest.raises(InputError, match="band_hz must be"):
        FilteredNoiseSynthesizer()(BAND_HZ, torch.ones(1, 5, 4))
    with pytest.raises(InputError, match="seed must be"):
        FilteredNoiseSynthesizer()(BAND_HZ, steady(5), seed=torch.tensor([1, 2]))


def test_draws_follow_their_distributions():
    place = torch.arange(4)[:, None, None], torch.arange(100)[:, None], torch.arange(100)
    uniform = rng.uniform(*place).flatten().sort().values
    assert uniform[0] > 0 and uniform[-1] < 1
    # Kolmogorov and Smirnov's bound at the 1% level.
    assert (uniform - torch.linspace(0, 1, 40000)).abs().max() < 1.63 / math.sqrt(40000)
    normal = rng.normal(*place)
    assert abs(normal.mean()) < 0.02 and normal.std() == pytest.approx(1, abs=0.02)
