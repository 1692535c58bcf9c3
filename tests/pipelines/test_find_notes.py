import numpy as np
import pytest
import torch

from tests.signals import along, melody, padded
from timbre_torch import audio
from timbre_torch.pipelines import find_notes
from timbre_torch.pipelines.transcription.refinement import pitch_steps

RATE = 16000
TUNE = [(0.2, 0.6, 60), (0.6, 1.0, 64), (1.0, 1.4, 64), (1.8, 2.0, 72), (2.0, 2.9, 59)]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_found(notes, truth, *, seconds=0.03, semitones=0.1):
    assert [note.midi for note in notes] == pytest.approx([n[2] for n in truth], abs=semitones)
    assert [note.start for note in notes] == pytest.approx([n[0] for n in truth], abs=seconds)


@pytest.mark.parametrize(("tuning", "vibrato"), [(0, 0), (0.5, 0), (-24.3, 0.2), (12.25, 0.6)])
def test_repeats_rests_vibrato_and_any_tuning(tuning, vibrato):
    truth = [(start, end, midi + tuning) for start, end, midi in TUNE]
    notes = find_notes(melody(truth, 3.2, vibrato=vibrato), RATE)
    assert_found(notes, truth, semitones=0.1 + vibrato / 5)
    assert [note.end for note in notes] == pytest.approx([n[1] for n in truth], abs=0.05)
    assert min(note.confidence for note in notes) > 0.7


@pytest.mark.parametrize("slide", [0.01, 0.1])
def test_slurs_and_slides_with_no_attack(slide):
    time, joins = np.arange(2 * RATE) / RATE, [0.5, 1.0, 1.5]
    knots = [join + side * slide / 2 for join in joins for side in (-1, 1)]
    notes = find_notes(along(np.interp(time, knots, [62, 63, 63, 67, 67, 65])), RATE)
    assert_found(notes, [(0, 0, 62), (0.5, 0, 63), (1, 0, 67), (1.5, 0, 65)], seconds=0.05)


def test_notes_of_70_ms_under_the_reverberation_of_those_before():
    scale = [72, 74, 76, 77, 79, 81, 83, 84, 83, 79, 76, 74, 71, 72]
    truth = [(0.1 + 0.07 * n, 0.17 + 0.07 * n, midi) for n, midi in enumerate(scale)]
    dry, time = melody(truth, 1.5).numpy(), np.arange(2 * RATE) / RATE
    tail = np.random.default_rng(0).standard_normal(len(time)) * 1000 ** (-time / 2) * (time > 0.02)
    wet = np.fft.irfft(np.fft.rfft(dry, 2**16) * np.fft.rfft(tail / np.linalg.norm(tail), 2**16))
    assert_found(find_notes(torch.tensor(dry + wet[: len(dry)]), RATE), truth, semitones=0.3)


def test_a_long_note_is_one_note_and_its_level_is_its_rms():
    (note,) = find_notes(along(np.full(6 * RATE, 69.0), amplitudes=[0.1]), RATE)
    assert note[:4] == pytest.approx((0, 6, 69, 20 * np.log10(0.1 / 2**0.5)), abs=0.1)


def test_the_lowest_note_is_one_note_even_as_a_train_of_pulses():
    (note,) = find_notes(along(np.full(2 * RATE, 21.0), amplitudes=0.3 / np.arange(1, 41)), RATE)
    assert note.midi == pytest.approx(21, abs=0.05)


def test_hum_in_a_long_rest_is_no_note():
    hum = 1e-3 * along(np.full(8 * RATE, 31.35))
    assert_found(find_notes(melody(TUNE, 8) + hum, RATE), TUNE)


def test_steps_between_plateaus_are_found_but_no_glide_vibrato_or_octave_error():
    frames, sure = np.arange(120), np.ones(120)
    assert pitch_steps(np.interp(frames, [38, 43, 78, 83], [60, 61, 61, 66]), sure) == [41, 81]
    for midi in (60 + frames / 30, 60 + np.sin(frames / 3), 60 + 12.0 * (frames > 60)):
        assert pitch_steps(midi, sure) == []


def test_a_batch_gives_each_sound_its_own_notes():
    sound = melody(TUNE, 3.2)
    batch, lengths = padded([sound[:15000], sound, torch.zeros(300)])
    first, whole, silent = find_notes(batch, RATE, lengths)
    np.testing.assert_allclose(first, find_notes(sound[:15000], RATE), atol=1e-3)
    np.testing.assert_allclose(whole, find_notes(sound, RATE), atol=1e-3)
    assert len(first) == 2 and silent == []


def test_silence_and_noise_have_no_notes():
    noise = torch.randn(2 * RATE, generator=torch.Generator().manual_seed(0))
    sounds = [torch.zeros(RATE), torch.ones(1), noise, noise.cumsum(0)]
    assert [find_notes(sound, RATE) for sound in sounds] == [[]] * 4


def test_chords_give_a_warning_and_no_confident_note():
    triads = [(48, 52, 55), (53, 57, 60), (55, 59, 62), (57, 60, 64)]
    notes = [(0.7 * n, 0.7 * n + 0.65, midi) for n, triad in enumerate(triads) for midi in triad]
    with pytest.warns(UserWarning, match="chords"):
        assert all(note.confidence < 0.5 for note in find_notes(melody(notes, 3), RATE))


def test_real_speech_gives_a_warning_and_no_confident_note(corpora):
    with pytest.warns(UserWarning, match="speech"):
        notes = find_notes(*audio.read(corpora / "sounds/speech-female.wav"))
    assert all(note.confidence < 0.5 for note in notes)


@pytest.mark.parametrize("name", ["bach10/saxophone/piece01", "ssvd/voice/1156"])
def test_real_performances_agree_with_their_labels(corpora, name):
    path = corpora / "performances" / name
    truth = np.loadtxt(f"{path}.notes.csv", delimiter=",", skiprows=1)
    found = np.array(find_notes(*audio.read(f"{path}.flac")))
    near = (abs(found[:, None, [0, 2]] - truth[:, [0, 2]]) <= [0.05, 0.5]).all(2)
    assert near.any(0).mean() > 0.8 and near.any(1).mean() > 0.8
