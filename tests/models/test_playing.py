"""Instruments are learnt from sounds whose truth is known, and their playing is measured by FFT."""

import numpy as np
import pytest
import torch

import timbre_torch
from tests.signals import hz, tone
from timbre_torch import InputError
from timbre_torch.features import yin
from timbre_torch.models import SourceFilterModel, fit_instrument, fit_source_filter
from timbre_torch.models.sourcefilter import rendering
from timbre_torch.models.sourcefilter.playable.splines import Axis, Observations, SplineSum
from timbre_torch.models.storage import read_tensors, save

RATE, SECONDS = 44100, 1.2
TIME = torch.arange(round(RATE * SECONDS)) / RATE
STIFFNESS, NOISE = 4e-4, 2e-3
PLAIN = {"vibrato_cents": 0, "drift": 0}


def buzzy(midi):
    """Partials of 1/k up to the top of the band."""
    count = int(18000 / hz(midi))
    return tone(hz(midi), [0.1 / k for k in range(1, count)], seconds=SECONDS) * swell(0.02)


def breathy(midi):
    """Five partials with vibrato, in white noise that is ten times as strong for 60 ms."""
    sound = tone(hz(midi), [0.1] * 5, seconds=SECONDS, vibrato_cents=30) * swell(0.01)
    noise = NOISE * torch.randn(len(TIME), generator=torch.Generator().manual_seed(midi))
    return sound + noise * (1 + 9 * (TIME < 0.06)) * swell(0.001)


def struck(midi):
    """A stiff string whose partial k falls by 10 + 4 k dB a second."""
    k = torch.arange(1, 13)[:, None]
    ratios = k * ((1 + STIFFNESS * k**2) / (1 + STIFFNESS)).sqrt()
    partials = (2 * torch.pi * hz(midi) * ratios * TIME).sin() * 10 ** (-(10 + 4 * k) * TIME / 20)
    return 0.05 * partials.sum(0)


def expressive(midi, dynamic):
    """Forte is 18 dB louder than piano, and speaks in 20 ms against 300."""
    gain, attack = (0.2, 0.02) if dynamic > 0.5 else (0.025, 0.3)
    return tone(hz(midi), [gain, gain / 2], seconds=SECONDS) * swell(attack)


def swell(attack):
    return (TIME / attack).clamp_max(1) * ((SECONDS - TIME) / 0.1).clamp_max(1)


@pytest.fixture(scope="module")
def model():
    notes = [(0, buzzy(midi), 0.6) for midi in (42, 44, 46, 48)]
    notes += [(1, breathy(midi), 0.6) for midi in (64, 66, 68, 70, 72)]
    notes += [(2, struck(midi), 0.6) for midi in (54, 56, 58, 60)]
    notes += [(3, expressive(midi, d), d) for midi in (66, 68, 70) for d in (3 / 8, 7 / 8)]
    instrument, sounds, dynamic = zip(*notes, strict=True)
    model = SourceFilterModel(["buzzy", "breathy", "struck", "expressive"], num_partials=12)
    sounds, dynamic = torch.stack(sounds), torch.tensor(dynamic)
    fit_instrument(model, torch.tensor(instrument), sounds, RATE, dynamic=dynamic)
    return model


@torch.no_grad()
def play(model, name, midi, seconds=SECONDS, *, noise=1.0, seed=0, **expression):
    curves = model.note_curves(name, torch.tensor([hz(midi)]), seconds, seed=seed, **expression)
    shared = {key: expression[key] for key in ("drift", "dynamic") if key in expression}
    return model.render(name, *curves, noise=noise, seed=seed, **shared)[0]


def spectrum(waveform, start, stop):
    """Frequencies, and powers that sum to the variance."""
    part = waveform[round(start * RATE) : round(stop * RATE)].double().numpy()
    window = np.blackman(len(part))
    power = 2 * np.abs(np.fft.rfft(part * window)) ** 2 / (len(part) * (window**2).sum())
    return np.fft.rfftfreq(len(part), 1 / RATE), power


def band_db(waveform, start, stop, low, high):
    frequency, power = spectrum(waveform, start, stop)
    return 10 * np.log10(power[(frequency >= low) & (frequency < high)].sum())


@pytest.mark.parametrize("k", [2, 10, 40, 100, 140])
def test_partials_fill_the_band_at_a_low_unseen_pitch(model, k):
    band = k * 110 - 10, k * 110 + 10
    played = band_db(play(model, "buzzy", 45, **PLAIN), 0.3, 0.9, *band)
    assert played == pytest.approx(10 * np.log10((0.1 / k) ** 2 / 2), abs=2)


def test_noise_has_its_level_and_hides_no_loud_partials(model):
    played = play(model, "breathy", 69, **PLAIN)
    truth = 10 * np.log10(NOISE**2 * 8000 / (RATE / 2))
    assert band_db(played, 0.3, 0.9, 4000, 12000) == pytest.approx(truth, abs=1.5)
    partials_alone = play(model, "breathy", 69, noise=0, **PLAIN)
    assert band_db(partials_alone, 0.3, 0.9, 4000, 12000) < truth - 10


def test_the_onset_has_its_burst(model):
    played = play(model, "breathy", 69, **PLAIN)
    burst = band_db(played, 0, 0.06, 4000, 12000) - band_db(played, 0.3, 0.9, 4000, 12000)
    assert 14 < burst < 23


@pytest.mark.parametrize("k", [1, 5, 10])
def test_a_struck_strings_partials_are_stretched_and_decay_each_at_its_rate(model, k):
    played = play(model, "struck", 57, **PLAIN)
    truth_hz = 220 * k * np.sqrt((1 + STIFFNESS * k**2) / (1 + STIFFNESS))
    frequency, power = spectrum(played, 0.1, 0.9)
    peak_hz = frequency[(power * (abs(frequency - truth_hz) < 100)).argmax()]
    assert peak_hz == pytest.approx(truth_hz, abs=4)
    early, late = (band_db(played, t, t + 0.1, truth_hz - 50, truth_hz + 50) for t in (0.1, 0.7))
    assert (early - late) / 0.6 == pytest.approx(10 + 4 * k, abs=4)


def test_a_struck_note_goes_on_decaying_past_its_recordings(model):
    level_db = model.note_curves("struck", torch.tensor([220.0]), 4.0, **PLAIN).level_db[0]
    assert (level_db[10:].diff() <= 0).all()
    assert (level_db[150] - level_db[350]).item() / 2 == pytest.approx(18, abs=6)


def test_level_and_attack_follow_the_dynamic(model):
    f0_hz, dynamic = torch.full((2,), 440.0), torch.tensor([3 / 8, 7 / 8])
    level_db = model.note_curves("expressive", f0_hz, SECONDS, dynamic=dynamic, **PLAIN).level_db
    soft, loud = level_db.amax(1).tolist()
    assert loud == pytest.approx(20 * np.log10(0.2 * 1.25**0.5), abs=1)
    assert loud - soft == pytest.approx(18, abs=1)
    slow, fast = (level_db > level_db.amax(1, keepdim=True) - 6).byte().argmax(1).tolist()
    assert 10 <= slow <= 20 and fast <= 4


def test_a_dynamic_under_all_of_training_is_duller(model):
    def brightness(dynamic):
        played = play(model, "buzzy", 45, dynamic=torch.tensor([dynamic]), **PLAIN)
        return band_db(played, 0.3, 0.9, 1700, 1800) - band_db(played, 0.3, 0.9, 100, 120)

    assert brightness(0.6) - brightness(0.1) == pytest.approx(5 * 0.5 * 4, abs=0.5)


@pytest.mark.parametrize(
    ("options", "cents", "rate_hz"),
    [({}, 30, 5.5), ({"vibrato_cents": 60, "vibrato_hz": 7}, 60, 7), ({"vibrato_cents": 0}, 0, 0)],
)
def test_vibrato_is_that_of_training_or_as_it_is_set(model, options, cents, rate_hz):
    played = play(model, "breathy", 69, 2.6, drift=0, **options)
    heard = 1200 * (yin(played, RATE, min_hz=200).f0_hz[40:240] / 440).log2()
    assert heard.mean().abs() < 2
    assert 2**0.5 * heard.std().item() == pytest.approx(cents, rel=0.1, abs=1)
    if cents:
        assert torch.fft.rfft(heard).abs().argmax() / 2 == pytest.approx(rate_hz, abs=0.3)


def test_a_seed_repeats_a_take_and_another_differs():
    model, f0_hz = timbre_torch.pretrained("instruments"), torch.full((3,), 440.0)
    seeds = torch.tensor([1, 1, 2])
    curves = model.note_curves("flute", f0_hz, 1.0, seed=seeds)
    for values in (*curves[:2], model.render("flute", *curves, seed=seeds)):
        torch.testing.assert_close(values[0], values[1], rtol=1e-5, atol=1e-4)
        assert not torch.allclose(values[0], values[2], rtol=1e-3, atol=1e-3)
    steady = model.note_curves("flute", f0_hz, 1.0, seed=seeds, **PLAIN)
    torch.testing.assert_close(steady.f0_hz, torch.full_like(steady.f0_hz, 440))
    torch.testing.assert_close(*steady.level_db[1:], rtol=0, atol=1e-4)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_the_sound_has_the_level_that_was_asked_and_is_silent_without_a_pitch(model, rate):
    f0_hz, level_db = torch.full((1, 90), 440.0), torch.full((1, 90), -20.0)
    f0_hz[0, 60:70], f0_hz[0, 70:] = torch.nan, 0
    played = model.render("breathy", f0_hz, level_db, gain_db=-6, sample_rate=rate)[0]
    rms = played[rate // 5 : rate // 2].square().mean().sqrt().item()
    assert rms == pytest.approx(10 ** (-26 / 20) / 2**0.5, rel=0.03)
    assert not played[rate * 6 // 10 :].any()


@pytest.mark.parametrize("midi", [108, 127])
def test_the_highest_keys_keep_their_level_and_their_fundamental(midi):
    model, curves = timbre_torch.pretrained("instruments"), torch.tensor([hz(midi), -20.0])
    played = model.render("piano", *curves[:, None, None].expand(2, 1, 50))[0].detach()
    assert band_db(played, 0.1, 0.4, 100, 20000) == pytest.approx(-23, abs=1.5)
    assert band_db(played, 0.1, 0.4, hz(midi) - 50, hz(midi) + 50) > -33


def test_a_note_is_as_old_as_its_first_sound(model):
    f0_hz, level_db = torch.full((1, 120), 440.0), torch.zeros(1, 120)
    f0_hz[0, :60] = torch.nan
    played = model.render("breathy", f0_hz, level_db)[0].detach()
    assert band_db(played, 0.6, 0.66, 4000, 12000) > band_db(played, 1, 1.1, 4000, 12000) + 8


def test_attack_and_release_blend_without_a_splash():
    model = SourceFilterModel(["a"], num_partials=2)
    with torch.no_grad():
        model.source_db[0, 1, 1] = -20  # the second partial, in the release
        played = model.render("a", torch.full((1, 100), 500.0), torch.zeros(1, 100))[0]
    second = [band_db(played, t, t + 0.02, 800, 1200) for t in np.arange(0.1, 0.9, 0.01)]
    assert second[0] - second[-1] > 15 and np.abs(np.diff(second)).max() < 2


def test_chunks_join_into_the_same_sound(model, monkeypatch):
    glide = torch.linspace(300, 90, 100)[None], torch.linspace(-10, -30, 100)[None]
    whole = model.render("buzzy", *glide)
    monkeypatch.setattr(rendering, "_CPU_FRAMES", 17)
    torch.testing.assert_close(model.render("buzzy", *glide), whole, atol=1e-5, rtol=0)


def test_an_onset_starts_a_note_anew(model):
    f0_hz, level_db = torch.full((1, 120), 440.0), torch.zeros(1, 120)
    onsets = (torch.arange(120) == 60)[None]
    slurred, tongued = (
        model.render("breathy", f0_hz, level_db, onsets=x)[0].detach() for x in (None, onsets)
    )
    band = 0.6, 0.66, 4000, 12000
    assert band_db(tongued, *band) > band_db(slurred, *band) + 8


def test_a_pitch_is_found_by_descending_through_the_sound(model):
    level_db, window = torch.full((1, 20), -10.0), torch.hann_window(512)

    def magnitudes(f0_hz):
        sound = model.render("expressive", f0_hz.expand(1, 20), level_db, sample_rate=8000)
        return torch.stft(sound, 512, window=window, return_complex=True).abs()

    target, f0_hz = magnitudes(torch.tensor(440.0)).detach(), torch.tensor(432.0).requires_grad_()
    optimiser = torch.optim.Rprop([f0_hz], lr=2)
    for _ in range(12):
        optimiser.zero_grad()
        (magnitudes(f0_hz) - target).square().sum().backward()
        optimiser.step()
    assert f0_hz.item() == pytest.approx(440, abs=1)


def test_a_state_brings_its_playable_parts_or_takes_them_away(model, tmp_path):
    other = SourceFilterModel(model.instruments, num_partials=12)
    plain_state = other.state_dict()
    save(other, tmp_path / "plain")
    other.load_state_dict(model.state_dict())
    save(other, tmp_path / "playable")
    loaded = timbre_torch.load(tmp_path / "playable")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(play(loaded, "struck", 57), play(model, "struck", 57))
    versions = [read_tensors(tmp_path / x, version=2)[1] for x in ("plain", "playable")]
    assert [header["format_version"] for header in versions] == ["1", "2"]
    other.load_state_dict(plain_state)
    assert other.playable is None
    fit_source_filter(loaded, torch.arange(4), loaded.analyse(struck(57).expand(4, -1), RATE))
    assert loaded.playable is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: m.render("buzzy", x[0], x), "must all be"),
        (lambda m, x: m.render("buzzy", x, x[:, :3]), r"\(2, 3\)"),
        (lambda m, x: m.render("buzzy", x, x, dynamic=torch.ones(3)), "dynamic must"),
        (lambda m, x: m.render("buzzy", x, x, noise=-1), "noise must"),
        (lambda m, x: m.render("fuzzy", x, x), "buzzy"),
        (lambda m, x: m.note_curves(9, x[0], 1.0), "no instrument 9"),
        (lambda m, x: m.note_curves("buzzy", x[0], 0.0), "seconds must"),
        (lambda m, x: m.note_curves("buzzy", x[0], 1.0, dynamic=x[0]), "velocity / 128"),
        (lambda m, x: m.note_curves(["buzzy"], x[0], 1.0), "instrument must"),
        (lambda m, x: timbre_torch.pretrained("instrument"), "instruments"),
    ],
)
def test_bad_arguments_are_named(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model, torch.full((2, 5), 100.0))


def test_a_spline_sum_is_the_posterior_mean_of_a_gaussian_process():
    draw = torch.Generator().manual_seed(0)
    values, x, t, x_weights, t_weights = (
        torch.rand(shape, generator=draw, dtype=torch.float64)
        for shape in [(3, 4, 5), (3, 5), (3, 4), (3, 5), (3, 4)]
    )
    axes = {"x": Axis(3, 0.5), "y": Axis(1, 0.2), "t": Axis(2, 0.7, order=3)}
    splines = SplineSum(1, axes, {"x": {(): 2.0, ("t",): 0.5}, "y": {("t",): 3.0}}).double()
    splines.fit(0, [Observations(values, {"x": x, "y": x}, {"t": t}, x_weights, t_weights)])

    def kernel(name, place):
        basis, steps = axes[name].basis(place.expand_as(values).flatten()), torch.arange(4.0)
        steps = steps[: basis.shape[1]].double()
        torch.testing.assert_close(basis.sum(1), torch.ones(60).double())
        return basis @ axes[name].correlation ** (steps[:, None] - steps).abs() @ basis.T

    by_t = kernel("t", t[..., None])
    prior = kernel("x", x[:, None]) * (4 + 0.25 * by_t) + 9 * kernel("y", x[:, None]) * by_t
    noise = torch.diag(1 / (t_weights[..., None] * x_weights[:, None]).flatten())
    truth = prior @ torch.linalg.solve(prior + noise, values.flatten())
    across = dict.fromkeys("xy", x[:, None].expand_as(values))
    fitted = splines(torch.zeros(3, dtype=torch.long), across, {"t": t})
    torch.testing.assert_close(fitted.flatten(), truth)
