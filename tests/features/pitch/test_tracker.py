import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.signals import along, hz, melody, padded, tone
from timbre_torch import audio
from timbre_torch.features import contours, yin
from timbre_torch.features.pitch import tracker
from timbre_torch.models import track_pitch

RATE = 16000


def midi_of(f0_hz):
    return 69 + 12 * (f0_hz / 440).log2()


@pytest.mark.parametrize("amplitudes", [[0.5], [0.2, 0.3, 0.2, 0.1, 0.1, 0.05], [0.03] * 40])
def test_every_pitch_of_the_piano_is_exact(amplitudes):
    pitches = torch.linspace(21, 108, 14)
    tones = torch.stack([tone(hz(float(m)), amplitudes, rate=RATE, seconds=0.4) for m in pitches])
    found = midi_of(track_pitch(tones, RATE).f0_hz[:, 15:25])
    assert_close(found, pitches[:, None].expand_as(found), atol=0.03, rtol=0)


def test_a_missing_fundamental_is_heard():
    found = track_pitch(tone(110, [0, 0.3, 0.3, 0.2, 0.2, 0.1], rate=RATE), RATE).f0_hz
    assert found[10:40].tolist() == pytest.approx([110] * 30, abs=0.2)


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_vibrato_on_a_slide_is_followed_in_time_at_any_rate(rate):
    def curve(time):
        return 57 + 5 * time + 0.5 * np.sin(2 * np.pi * 6 * time)

    track = track_pitch(along(curve(np.arange(rate) / rate), rate=rate), rate)
    assert track.lengths == len(track.f0_hz) == 100
    error = midi_of(track.f0_hz).numpy() - curve(np.arange(100) / 100)
    assert abs(error[5:-5]).max() < 0.07


def test_pitch_and_voicing_hold_in_noise_as_loud_as_the_tone():
    clean = melody([(0.5, 1.5, 50.3)], 2)
    noise = torch.randn(len(clean), generator=torch.Generator().manual_seed(0))
    track = track_pitch(clean + noise * clean[10000:20000].std(), RATE)
    assert (midi_of(track.f0_hz[55:145]) - 50.3).abs().max() < 0.25
    assert track.f0_hz[:45].isnan().all() and track.f0_hz[156:].isnan().all()
    assert track.confidence[60:140].min() > 0.7 > 0.3 > track.confidence[:40].max()


def test_a_faint_accompaniment_in_a_rest_is_unvoiced():
    solo = melody([(0.1, 0.8, 62), (1.6, 2.3, 64)], 2.4)
    chord = melody([(0, 2.4, midi) for midi in (50, 57, 66)], 2.4)
    f0_hz = track_pitch(solo + 0.015 * chord, RATE).f0_hz
    assert f0_hz[90:150].isnan().all() and f0_hz[15:75].isfinite().all()


def test_silence_offsets_and_noise_have_no_pitch():
    noise = torch.randn(RATE, generator=torch.Generator().manual_seed(0))
    sounds = torch.stack([torch.zeros(RATE), torch.full((RATE,), 0.3), noise])
    for rate in (RATE, 44100):
        assert track_pitch(sounds, rate).f0_hz.isnan().all()
    assert track_pitch(torch.ones(1), RATE).f0_hz.isnan().tolist() == [True]


def test_gain_offset_and_autocast_change_nothing():
    sound = melody([(0.1, 0.4, 60), (0.4, 0.7, 67)], 0.8)
    wanted = track_pitch(sound, RATE).f0_hz
    for other in (1e-5 * sound, 1e4 * sound, sound + 0.4):
        assert_close(track_pitch(other, RATE).f0_hz, wanted, equal_nan=True, atol=0.05, rtol=0)
    with torch.autocast("cpu"):
        assert_close(track_pitch(sound, RATE).f0_hz, wanted, equal_nan=True)


def test_blocks_and_batches_leave_no_seams(monkeypatch):
    sound = melody([(0.3 * n, 0.3 * n + 0.25, 55 + 7 * n % 12) for n in range(14)], 4.3)
    whole, short = (track_pitch(part, RATE).f0_hz for part in (sound, sound[:20000]))
    monkeypatch.setattr(tracker, "_BLOCK_FRAMES", 150)
    batch, lengths = padded([sound, sound[:20000]])
    found = track_pitch(batch, RATE, lengths).f0_hz
    assert_close(found[0], whole, equal_nan=True, atol=0, rtol=1e-5)
    assert_close(found[1, :125], short, equal_nan=True, atol=0, rtol=1e-5)
    assert found[1, 125:].isnan().all()


def test_the_gradient_of_the_pitch_is_that_of_retuning_the_tone():
    f0_hz = torch.tensor(221.0, dtype=torch.float64, requires_grad=True)
    phase = 2 * torch.pi * f0_hz * torch.arange(4800) / RATE
    track_pitch(phase.sin() + 0.5 * (2 * phase).sin(), RATE).f0_hz[10:20].mean().backward()
    assert f0_hz.grad.item() == pytest.approx(1, abs=0.02)


def test_contours_keep_the_pitch_in_noise_that_yin_cannot():
    sound = tone(220, [0.2, 0.1, 0.1], noise=0.15)
    assert (contours(sound, 44100).pitch_cents[10:-10] - 5700).abs().max() < 20
    assert contours(sound, 44100, pitch_tracker="yin").pitch_cents.isnan().all()


@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_bright_tone_is_not_read_an_octave_low(rate):
    # A period halfway between two samples is the hardest for YIN.
    pitches = rate / torch.tensor([20.5, 33.4, 59.6, 101.5])
    tones = torch.stack([tone(float(f), [0.02] * 50, rate=rate, seconds=0.25) for f in pitches])
    for track in (yin(tones, rate), track_pitch(tones, rate)):
        assert_close(track.f0_hz[:, 12], pitches, rtol=0.01, atol=0)


def test_real_singing_is_followed_through_noise(corpora):
    waveform, rate = audio.read(corpora / "f0/Ani_1_01.flac")
    times, truth = np.loadtxt(corpora / "f0/Ani_1_01.f0.csv", delimiter=",", skiprows=1).T
    noise = torch.randn(len(waveform), generator=torch.Generator().manual_seed(0))
    f0_hz = track_pitch(waveform + 0.56 * waveform.std() * noise, rate).f0_hz
    found, truth = f0_hz[np.rint(100 * times).astype(int)], torch.tensor(truth)
    right = torch.where(truth > 0, (midi_of(found) - midi_of(truth)).abs() < 0.5, found.isnan())
    assert right.float().mean() > 0.9
