"""The generated performances tell the truth, and the script learns from them."""

import numpy as np
import pytest
import torch

from scripts.note_finder import notes, pitch
from scripts.note_finder.material import Clip
from scripts.note_finder.training import train
from tests.signals import hz, tone
from timbre_torch.features import yin
from timbre_torch.features.pitch.salience import SalienceNetwork
from timbre_torch.models.note_finder import NoteNetwork
from timbre_torch.synthetic.performances.melodies import compose
from timbre_torch.synthetic.performances.sampler import play
from timbre_torch.synthetic.performances.samples import recorded_sample
from timbre_torch.synthetic.performances.singing import sing
from timbre_torch.synthetic.recording import reverberate


@pytest.fixture(scope="module")
def performances():
    rng = np.random.default_rng(0)
    sounds = [tone(hz(m), [0.3, 0.2, 0.1], seconds=2, vibrato_cents=40) for m in (58, 64)]
    samples = [recorded_sample(sound, 44100, struck=False) for sound in sounds]
    score = compose(rng, 2, (55, 67), 0.3)
    return {"played": play(rng, score, samples, 2, struck=False), "sung": sing(rng, score, 2)}


@pytest.mark.parametrize("kind", ["played", "sung"])
def test_yin_hears_the_pitch_that_a_performance_claims(performances, kind):
    waveform, midi, played = performances[kind]
    f0_hz = yin(torch.from_numpy(waveform), 16000, min_hz=100).f0_hz.numpy()
    error = abs(69 + 12 * np.log2(f0_hz / 440) - midi)[np.isfinite(midi)]
    assert len(error) > 60 and np.nanmedian(error) < 0.1
    for start, end, wanted, *_ in played:
        assert np.median(midi[round(100 * start) : round(100 * end)]) == pytest.approx(
            wanted, abs=1
        )


def test_a_hall_decays_in_its_time():
    response = reverberate(np.random.default_rng(0), np.eye(1, 48000)[0], 2.0, 0)
    low = np.convolve(response, np.hanning(32))
    drop_db = 20 * np.log10(low[8000:12000].std() / low[24000:28000].std())
    assert drop_db == pytest.approx(30, abs=3)


def test_both_networks_learn(performances, monkeypatch):
    monkeypatch.setattr(pitch, "_BATCH_SIZE", 1)
    monkeypatch.setattr(notes, "_BATCH_SIZE", 1)
    clips = [Clip(performances["played"], "played")]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        salience, finder, frames = SalienceNetwork(), NoteNetwork(), pitch.make_examples(clips)
        pitch_losses = list(train(salience, lambda: pitch.batch_loss(salience, frames), 25))
        scores = notes.make_examples(clips, salience.requires_grad_(False))
        note_losses = list(train(finder, lambda: notes.batch_loss(finder, scores), 25))
    for losses in (pitch_losses, note_losses):
        assert 0 < losses[-1] < 0.7 * losses[0]
