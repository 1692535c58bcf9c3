import csv

import numpy as np
import pytest
import torch

from tests.signals import hz, padded, tone
from timbre_torch import InputError, audio
from timbre_torch.features import note_pitch, yin
from timbre_torch.features.pitch.yin import cumulative_mean_normalise, difference_function

SAW = [1 / k for k in range(1, 31)]


def cents(measured, true):
    return (1200 * torch.log2(measured / true)).abs().max().item()


def test_difference_equals_the_direct_formula():
    x = np.random.default_rng(0).standard_normal(150) + 3
    direct = np.array([((x[:90] - x[lag : lag + 90]) ** 2).sum() for lag in range(61)])
    normalised = [1] + [direct[lag] / direct[1 : lag + 1].mean() for lag in range(1, 61)]
    ours = difference_function(torch.from_numpy(x), 90)
    np.testing.assert_allclose(ours, direct, atol=1e-9)
    np.testing.assert_allclose(cumulative_mean_normalise(ours), normalised, atol=1e-9)


@pytest.mark.parametrize("midi", [21, 40, 69, 96, 108])
def test_yin_covers_the_piano(midi):
    track = yin(tone(hz(midi), [1, 0.3]), 44100)
    assert cents(track.f0_hz[10:-10], hz(midi)) < 5
    assert track.aperiodicity[10:-10].max() < 0.02


def test_yin_follows_vibrato_in_time():
    track = yin(tone(440, SAW[:5], vibrato_cents=60), 44100, min_hz=100)
    true = 440 * 2 ** (0.05 * torch.sin(2 * torch.pi * 5.5 * torch.arange(50) * 0.01))
    assert cents(track.f0_hz[3:-3], true[3:-3]) < 4


def test_aperiodicity_is_the_share_of_noise():
    track = yin(tone(220, [1], noise=0.2), 44100, window_seconds=0.1, threshold=0.15)
    assert track.aperiodicity[10:-10].median() == pytest.approx(0.04 / 0.54, rel=0.15)


def test_silence_has_no_pitch():
    track = yin(torch.zeros(5000), 16000)
    assert track.f0_hz.isnan().all() and (track.aperiodicity == 1).all()
    assert note_pitch(torch.full((5000,), 0.3), 16000).isnan()


@pytest.mark.parametrize("rate", [16000, 44100, 96000])
def test_note_pitch_covers_the_piano(rate):
    for midi in range(21, 109, 3):
        assert (
            cents(note_pitch(tone(hz(midi), SAW, rate=rate, seconds=0.3), rate), hz(midi)) < 10
        ), midi


@pytest.mark.parametrize(
    "amplitudes", [[0, 1, 1, 1, 1], [0.15, 1, 0.15, 0.3], [1], [0.05, 0.1, 1, 0.2]], ids=str
)
def test_note_pitch_keeps_the_octave(amplitudes):
    assert cents(note_pitch(tone(196, amplitudes, vibrato_cents=20, noise=0.01), 44100), 196) < 15


@pytest.mark.parametrize("hint", [110.0, 440.0, 311.0])
def test_a_wrong_hint_is_overruled(hint):
    assert cents(note_pitch(tone(220, SAW), 44100, hint_hz=hint), 220) < 3


def test_note_pitch_of_a_short_quiet_note_with_an_offset():
    assert cents(note_pitch(1e-4 * tone(440, SAW, seconds=0.03) + 0.01, 44100), 440) < 20


def test_a_batch_equals_its_notes():
    notes = [tone(f, SAW, rate=22050, seconds=s, noise=0.01) for f, s in [(98, 0.5), (700, 0.21)]]
    batch, lengths = padded(notes)
    pitches, tracks = note_pitch(batch, 22050, lengths), yin(batch, 22050, lengths)
    for row, note in enumerate(notes):
        torch.testing.assert_close(pitches[row], note_pitch(note, 22050))
        single = yin(note, 22050)
        torch.testing.assert_close(
            tracks.f0_hz[row, : single.lengths], single.f0_hz, equal_nan=True
        )


@pytest.mark.parametrize(
    "waveform", [torch.zeros(0), torch.ones(9).long(), torch.full((9,), torch.nan)]
)
def test_bad_waveforms_are_refused(waveform):
    with pytest.raises(InputError, match="waveform"):
        note_pitch(waveform, 44100)


def test_real_notes_agree_with_their_names(corpora):
    with (corpora / "iowa/manifest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["split"] == "train"][::5]
    errors = [
        cents(note_pitch(*audio.read(corpora / "iowa" / row["path"])), hz(int(row["midi"])))
        for row in rows
    ]
    assert sum(error > 100 for error in errors) <= 1
