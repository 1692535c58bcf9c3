"""Measuring a noise envelope, rendering it, and leaving noise out of the tracks."""

import pytest
import torch
from torch.testing import assert_close

from tests.signals import coloured_noise, power_density
from timbre_torch import InputError
from timbre_torch.features import NoiseEnvelope, noise_envelope
from timbre_torch.models import AdditiveSynthesizer, render_noise
from timbre_torch.models.synthesis import envelope_noise
from timbre_torch.pipelines import track_partials

RATE = 16000


def falling(hz):
    return 1e-3 / (1 + hz / 500)


def flat(low_hz, high_hz, frames=300):
    return NoiseEnvelope(torch.tensor([low_hz, high_hz]), torch.full((frames, 2), 1e-3), 0.01)


@pytest.mark.parametrize(("rate", "hop_seconds"), [(8000, 0.005), (48000, 0.01), (16000, 0.1)])
def test_the_envelope_is_the_density_of_the_noise(rate, hop_seconds):
    sound = coloured_noise(falling, rate=rate, seconds=4)
    noise = noise_envelope(sound, rate, hop_seconds=hop_seconds)
    assert noise.band_hz[[0, -1]].tolist() == [0, rate / 2]
    power = noise.density[1:].square().mean(0)
    error_db = 10 * (power / falling(noise.band_hz) ** 2).log10()
    assert error_db.abs().max() < 1.5 and error_db.mean().abs() < 0.2
    assert torch.trapezoid(power, noise.band_hz) == pytest.approx(sound.var().item(), rel=0.03)


@pytest.mark.parametrize(("rate", "stretch"), [(8000, 1), (44100, 0.37), (16000, 3)])
def test_rendering_gives_the_spectrum_back_at_any_rate_and_stretch(rate, stretch):
    sound = coloured_noise(falling, rate=RATE, seconds=3)
    back = render_noise(noise_envelope(sound, RATE).changed(stretch=stretch), rate)
    assert len(back) / rate == pytest.approx(3 * stretch, abs=0.02)
    for band in (0, 300), (300, 800), (800, 2000), (2000, 3900):
        wanted = power_density(sound, RATE, *band)
        assert power_density(back, rate, *band) == pytest.approx(wanted, rel=0.15)
    if rate > RATE:
        faded = back * torch.hann_window(len(back))  # its cut ends would leak
        assert power_density(faded, rate, 8500, 20000) < 1e-4 * falling(8000) ** 2


@pytest.mark.parametrize("semitones", [-96, -24, 0, 7])
def test_transposing_moves_the_band_and_keeps_its_power_however_narrow(semitones):
    back = render_noise(flat(2000.0, 2040.0, 1000).changed(semitones=semitones), 8000)
    assert back.var() == pytest.approx(40e-6, rel=0.1)
    power = torch.fft.rfft(back).abs().square()
    centroid = (power * torch.fft.rfftfreq(len(back), 1 / 8000)).sum() / power.sum()
    assert centroid == pytest.approx(2020 * 2 ** (semitones / 12), abs=30)


@pytest.mark.parametrize("stretch", [0.1, 1, 4])
def test_a_burst_keeps_its_place_and_its_level(stretch):
    sound = coloured_noise(lambda hz: 1e-3 * (hz > 3000), rate=RATE, seconds=1)
    sound[:8000] = sound[8800:] = 0
    power = render_noise(noise_envelope(sound, RATE).changed(stretch=stretch), RATE).square()
    time = torch.arange(len(power)) / RATE
    assert power.sum() == pytest.approx(stretch * sound.square().sum().item(), rel=0.25)
    assert (power * time).sum() / power.sum() == pytest.approx(0.525 * stretch, rel=0.03)
    assert power[time < 0.485 * stretch - 0.012].sum() < 1e-4 * power.sum()


@pytest.mark.parametrize("stretch", [0.05, 1, 7])
def test_the_size_of_the_pieces_and_the_length_do_not_show(stretch, monkeypatch):
    density = torch.rand(60, 3, generator=torch.Generator().manual_seed(0)) / 100
    noise = NoiseEnvelope(torch.tensor([50.0, 900.0, 3000.0]), density, 0.01 * stretch)
    whole = render_noise(noise, 8000)
    monkeypatch.setattr(envelope_noise, "_FRAMES_AT_ONCE", 7)
    assert_close(render_noise(noise, 8000, 100), whole[:100], atol=1e-4, rtol=0)
    longer = render_noise(noise, 8000, len(whole) + 900)
    assert_close(longer, torch.cat([whole, torch.zeros(900)]), atol=1e-4, rtol=0)


def test_silence_has_no_noise_and_finite_gradients():
    sound = torch.zeros(2, 2000, requires_grad=True)
    back = render_noise(noise_envelope(sound, RATE, torch.tensor([2000, 1])), RATE)
    back.sum().backward()
    assert not back.any() and sound.grad.isfinite().all()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"band_hz": torch.tensor([2.0, 1.0])}, "rise"),
        ({"density": torch.ones(4, 3)}, "band_hz must be"),
        ({"density": torch.ones(0, 2)}, "a frame"),
        ({"hop_seconds": 0}, "hop_seconds"),
    ],
)
def test_bad_envelopes_are_named(fields, cause):
    with pytest.raises(InputError, match=cause):
        render_noise(flat(1.0, 2.0)._replace(**fields), RATE)


def test_noise_is_left_in_the_residual_and_sinusoids_are_not():
    time = torch.arange(RATE) / RATE
    steady = 0.1 * torch.cos(2 * torch.pi * 700 * time) * (20 * time * (1 - time)).clamp_max(1)
    blip = 0.1 * torch.cos(2 * torch.pi * 1900 * time) * (-(((time - 0.5) / 0.03) ** 2)).exp()
    noise = coloured_noise(lambda hz: falling(hz) ** 2 * 300, rate=RATE, seconds=1)
    sound, options = steady + blip + noise, {"window_seconds": 0.064}
    assert track_partials(sound, RATE, **options).num_tracks > 100
    partials = track_partials(sound, RATE, leave_noise=True, **options)
    assert partials.num_tracks < 10
    residual = AdditiveSynthesizer(sample_rate=RATE).residual(partials, sound)
    assert (residual - noise).norm() < min(0.5 * noise.norm(), 0.3 * blip.norm())


def test_short_faint_tracks_are_kept_where_they_are_harmonics():
    time = torch.arange(RATE) / RATE
    bursts = (torch.pi * 5 * time).sin().pow(4)
    low = sum(0.1 * torch.cos(2 * torch.pi * 300 * k * time) for k in (1, 2, 3))
    noise = coloured_noise(lambda hz: 3e-5 + 0 * hz, rate=RATE, seconds=1)
    upper = sum(0.0015 * bursts * torch.cos(2 * torch.pi * hz * time) for hz in (3000, 4350))
    hz = track_partials(low + upper + noise, RATE, leave_noise=True, window_seconds=0.04)[2]
    harmonic, between = (((hz - centre).abs() < 30).sum() for centre in (3000, 4350))
    assert harmonic > 30 and between < 10
