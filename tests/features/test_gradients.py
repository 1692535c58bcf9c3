"""Gradients from each result of analysis back to the waveform."""

from functools import cache
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import timbre_torch
from tests.signals import padded, tone
from timbre_torch import features
from timbre_torch.features.cepstra import attack_cepstra

RATE = 16000
STORED = Path(__file__).parents[1] / "stored" / "1"


@cache
def trained(name, dtype):
    return timbre_torch.load(STORED / name).to(dtype).requires_grad_(False)


def partials(waveform, lengths):
    f0_hz = features.note_pitch(waveform, RATE, lengths).nan_to_num(220)
    return features.harmonics(waveform, RATE, f0_hz, lengths, num_partials=8, max_hz=2000)


def fields(result, *names):
    return {name: getattr(result, name) for name in names}


def curves(waveform, lengths):
    found = features.contours(waveform, RATE, lengths)
    slopes = features.angles(found.pitch_cents, 600)
    return fields(found, "pitch_cents", "loudness_sones") | {"angles": slopes}


def likelihood(waveform, lengths):
    model = trained("sourcefilter", waveform.dtype)
    f0_hz = features.note_pitch(waveform, RATE, lengths).nan_to_num(220)
    return {"": model.log_likelihood("hollow", model.analyse(waveform, RATE, lengths, f0_hz=f0_hz))}


def classifier(name):
    return lambda x, n: {"": trained(name, x.dtype).classify(x, RATE, n)}


FEATURES = {
    "note_pitch": lambda x, n: {"": features.note_pitch(x, RATE, n)},
    "yin": lambda x, n: fields(features.yin(x, RATE, n, min_hz=80), "f0_hz", "aperiodicity"),
    "harmonics": lambda x, n: fields(partials(x, n), "amplitude", "noise", "f0_hz"),
    "partial_envelopes": lambda x, n: fields(
        features.partial_envelopes(partials(x, n)), "partials_db", "level_db", "f0_hz", "peak_db"
    ),
    "spectral_peaks": lambda x, n: fields(
        features.spectral_peaks(x, RATE, n, max_peaks=8), "frequency_hz", "amplitude", "phase"
    ),
    "mel_levels": lambda x, n: {"": features.mel_levels(x, RATE, n).values},
    "attack_cepstra": lambda x, n: {"": attack_cepstra(x, RATE, n).values},
    "loudness": lambda x, n: {"": features.loudness(x, RATE, n)},
    "contours": curves,
    "note_profile": lambda x, n: fields(
        features.note_profile(x, RATE, n), "partials_db", "noise_db", "cents", "cepstra", "f0_hz"
    ),
}
ANALYSES = FEATURES | {
    "sourcefilter": likelihood,
    "recognizer": lambda x, n: trained("recognizer", x.dtype).recognise(x, RATE, n)._asdict(),
    "gestures": classifier("segmental"),
    "hmm": classifier("hmm"),
}


def note(f0_hz, seconds):
    """With vibrato, a swell, and a missing fourth partial."""
    amplitudes = [0.3, 0.06, 0.1, 0, 0.02]
    sound = tone(f0_hz, amplitudes, rate=RATE, seconds=seconds, vibrato_cents=30, noise=1e-3)
    return sound * (0.1 + torch.hann_window(len(sound)))


def projection(values):
    """A number that depends on each of the values that are not missing."""
    weights = torch.randn(values.shape, generator=torch.Generator().manual_seed(0))
    return (values.where(values.isfinite(), 0) * weights).sum()


def gradient_of(name, batch, lengths):
    batch = batch.clone().requires_grad_()
    sum(projection(values) for values in ANALYSES[name](batch, lengths).values()).backward()
    return batch.grad


@pytest.mark.parametrize("name", ANALYSES)
def test_gradients_agree_with_finite_differences(name):
    batch, lengths = padded([note(220, 0.5).double(), note(330, 0.3).double()])
    step = 1e-8 * torch.randn(batch.shape, generator=torch.Generator().manual_seed(1)).double()
    above, below = (ANALYSES[name](batch + change, lengths) for change in (step, -step))
    for field, values in ANALYSES[name](batch.requires_grad_(), lengths).items():
        (gradient,) = torch.autograd.grad(projection(values), batch, retain_graph=True)
        change = (projection(above[field]) - projection(below[field])).item() / 2
        assert change != 0, field
        assert (gradient * step).sum().item() == pytest.approx(change, rel=1e-3, abs=0), field
        assert not gradient[1, lengths[1] :].any(), field


@pytest.mark.filterwarnings("error", "ignore:Anomaly Detection")
@pytest.mark.parametrize("name", ANALYSES)
def test_no_step_of_backward_meets_nan(name):
    """In silence, noise, a constant, a pure tone, a decay into denormal numbers, and padding."""
    pure = tone(500, [0.5], rate=RATE, seconds=0.3)
    broken = torch.cat([note(220, 0.15), torch.zeros(2000), tone(1, [], seconds=0.05, noise=0.1)])
    sounds = [broken, torch.zeros(3000), torch.ones(2000), pure * torch.logspace(0, -44, len(pure))]
    batch, lengths = padded([*sounds, pure, pure[:1]])
    with torch.autograd.detect_anomaly():
        gradient = gradient_of(name, batch, lengths)
    assert gradient.isfinite().all() and gradient[0].any()
    assert not gradient[batch.isnan()].any()


@pytest.mark.parametrize("name", FEATURES)
def test_neither_gradients_nor_autocast_change_a_value(name):
    batch, lengths = padded([note(220, 0.3), torch.zeros(2000)])
    plain = FEATURES[name](batch, lengths)
    assert not any(values.requires_grad for values in plain.values())
    with torch.autocast("cpu"):
        assert_close(FEATURES[name](batch.requires_grad_(), lengths), plain, equal_nan=True)


def test_the_half_precision_output_of_a_network_is_analysed_in_float32():
    waveform = note(220, 0.3).bfloat16().requires_grad_()
    levels = features.mel_levels(waveform, RATE).values
    assert_close(levels, features.mel_levels(waveform.float(), RATE).values)
    assert torch.autograd.grad(levels.sum(), waveform)[0].any()


def test_an_oscillators_settings_move_its_measurements_one_for_one():
    settings = torch.tensor([443.0, 0.5], dtype=torch.float64)

    def measure(settings):
        sound = settings[1] * torch.sin(2 * torch.pi * settings[0] * torch.arange(4000) / RATE)
        found, peaks = features.harmonics(sound, RATE, 440), features.spectral_peaks(sound, RATE)
        by_comb = found.f0_hz[12], found.amplitude[12, 0]
        return torch.stack([*by_comb, peaks.frequency_hz[20, 0], peaks.amplitude[20, 0]])

    jacobian = torch.autograd.functional.jacobian(measure, settings)
    assert_close(jacobian, torch.eye(2).repeat(2, 1).double(), atol=0.05, rtol=0)
