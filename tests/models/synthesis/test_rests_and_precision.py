"""A NaN pitch is silence, and half precision does not reach a phase."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.signals import tone
from timbre_torch import InputError, features, pretrained
from timbre_torch import models as m

RATE, HOP, NAN = 8000, 80, math.nan
HARMONIC = m.HarmonicSynthesizer(sample_rate=RATE)
ADDITIVE = m.AdditiveSynthesizer(sample_rate=RATE)
# A whole number of cycles in each hop, so that every note starts at a phase of 0.
TWO_NOTES_HZ = torch.tensor([NAN, NAN, 400, 400, 400, NAN, NAN, NAN, 700, 700, NAN, NAN])


@pytest.fixture(scope="module")
def instruments():
    return pretrained("instruments")


def two_notes(wave):
    """Each at its own pitch throughout, fading over one hop at either end."""
    frame = torch.arange(len(TWO_NOTES_HZ) * HOP, dtype=torch.float64) / HOP
    first = torch.minimum(frame - 1, 5 - frame).clamp(0, 1) * wave(2 * math.pi * 4 * frame)
    second = torch.minimum(frame - 7, 10 - frame).clamp(0, 1) * wave(2 * math.pi * 7 * frame)
    return (first + second).float()


def assert_clean_gradients(result, f0_hz, *others):
    gradients = torch.autograd.grad(result.square().sum(), [f0_hz, *others])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
    assert not gradients[0][f0_hz.isnan()].any()


@pytest.mark.parametrize("in_rests", [1.0, NAN])
def test_harmonic_notes_keep_their_pitch_up_to_a_rest(in_rests):
    f0_hz = TWO_NOTES_HZ.clone().requires_grad_()
    amplitude = torch.where(f0_hz.isnan(), in_rests, 1.0)[:, None].requires_grad_()
    sound = HARMONIC(f0_hz, amplitude)
    assert_close(sound, two_notes(torch.sin), atol=1e-4, rtol=0)
    assert_clean_gradients(sound, f0_hz, amplitude)


def test_a_partial_keeps_its_frequency_up_to_a_rest():
    hz, amplitude = TWO_NOTES_HZ.clone().requires_grad_(), torch.ones(12, requires_grad=True)
    partials = m.Partials([0] * 12, torch.arange(12).double() / 100, hz, amplitude)
    sound = ADDITIVE(partials, 12 * HOP)
    assert_close(sound, two_notes(torch.cos), atol=1e-4, rtol=0)
    assert_clean_gradients(sound, hz, amplitude)
    assert len(ADDITIVE(partials)) == round((0.11 + 0.025) * RATE)


def test_an_instrument_is_silent_in_a_rest(instruments):
    f0_hz = TWO_NOTES_HZ.clone().requires_grad_()
    level_db = (0 * TWO_NOTES_HZ - 20).requires_grad_()
    sound = instruments.render("flute", f0_hz, level_db, sample_rate=RATE)
    assert not sound[5 * HOP : 7 * HOP].any() and sound[3 * HOP : 4 * HOP].abs().max() > 0.05
    assert_clean_gradients(sound, f0_hz, level_db, instruments.source_db)


def test_a_note_without_a_pitch_is_a_rest(instruments):
    f0_hz = torch.tensor([440.0, NAN], requires_grad=True)
    sound = instruments.render("flute", *instruments.note_curves("flute", f0_hz, 0.1))
    alone = instruments.render("flute", *instruments.note_curves("flute", 440, 0.1))
    assert_close(sound, torch.cat([alone, 0 * alone]), atol=1e-4, rtol=0)
    assert_clean_gradients(sound, f0_hz, instruments.source_db)


def test_a_prediction_without_a_pitch_is_silent_and_spoils_no_gradient(instruments):
    f0_hz = torch.tensor([440.0, NAN], requires_grad=True)
    level_db = torch.tensor([[-3.0, 0], [NAN, -3]])
    partials_db = instruments("violin", f0_hz, level_db, [False, True], [0.5, NAN])
    assert_close(partials_db[0], instruments("violin", 440, [-3, 0], [False, True], 0.5))
    assert (partials_db[1, 1] == -math.inf).all()
    parameters = instruments.source_db, instruments.filter_db, instruments.dynamic_db
    assert_clean_gradients(10 ** (partials_db[:, 1] / 20), f0_hz, *parameters)


def test_a_silent_note_passes_through_the_analysis_of_a_batch():
    note = tone(400, [0.5], rate=RATE, seconds=0.2)
    batch = torch.stack([note, 0 * note]).requires_grad_()
    found = features.harmonics(batch, RATE, features.note_pitch(batch, RATE), num_partials=2)
    assert found.amplitude[0, 10, 0].item() == pytest.approx(0.5, abs=0.01)
    assert not found.amplitude[1].any() and found.pitched().tolist() == [True, False]
    found.amplitude.sum().backward()
    assert batch.grad.isfinite().all()

    with_gaps = found._replace(f0_hz=found.f0_hz.index_fill(1, torch.tensor(9), NAN))
    f0_hz = features.partial_envelopes(with_gaps).f0_hz
    assert_close(f0_hz, torch.tensor([400, NAN]), atol=1, rtol=0, equal_nan=True)


def test_a_missing_peak_spoils_only_its_own_chain():
    tracker, hz = m.PartialTracker(), torch.tensor([[400.0, 405, 402], [400, NAN, 402]])
    log_odds = tracker.log_odds(hz, hz / 400)
    assert log_odds.isnan().tolist() == [False, True]
    found = torch.autograd.grad(log_odds[0], tracker.log_sigmas)
    assert_close(
        found, torch.autograd.grad(tracker.log_odds(hz[0], hz[0] / 400), tracker.log_sigmas)
    )


def test_a_code_with_a_rest_is_not_packed_as_some_pitch():
    level_db = m.InterpolatingStateModel([[0.0]], [0, 11], [0, 0])
    code = m.EncodedSound(level_db, RATE, HOP, TWO_NOTES_HZ)
    assert_close(code.synthesise(), two_notes(torch.sin), atol=2e-3, rtol=0)
    with pytest.raises(InputError, match="NaN"):
        code.to_bytes()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_leave_the_phase_exact(dtype, instruments):
    hz, half = torch.full((101,), 444.0, dtype=dtype), torch.full((101,), 0.5, dtype=dtype)
    ends = m.Partials([0, 0], torch.tensor([0, 1], dtype=dtype), hz[:2], half[:2])
    noise = features.NoiseEnvelope(hz.new_tensor([96, 2048]), half[:, None].expand(-1, 2), 0.01)

    def others(convert):
        played = instruments.render("flute", convert(hz), convert(-40 * half), sample_rate=RATE)
        return played, m.render_noise(noise._replace(density=convert(noise.density)), RATE)

    with torch.autocast("cpu", dtype):
        sine, cosine = HARMONIC(hz, half[:, None])[:RATE], ADDITIVE(ends, RATE)
        found = others(torch.clone)
    angle = 2 * math.pi * 444 * torch.arange(RATE).double() / RATE
    assert_close(sine, angle.sin().float() / 2, atol=3e-4, rtol=0)
    assert_close(cosine, angle.cos().float() / 2, atol=3e-4, rtol=0)
    assert_close(found, others(torch.Tensor.float))
