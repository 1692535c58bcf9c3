import json

import numpy as np
import pytest
import soundfile
from torch.testing import assert_close

import timbre_torch
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import read_note
from timbre_torch.features import mel_levels, note_pitch
from timbre_torch.tasks.ism import ISMTask


def test_every_note_is_fitted_across_an_interruption(notes, cli, tmp_path, monkeypatch):
    def interrupt(self):
        if self.current_epoch == 4:
            raise OSError("power cut")

    arguments = (
        "train",
        "model=ism",
        f"data.root={notes}",
        f"output_dir={tmp_path}",
        "model.compare_states=[2]",
    )
    with monkeypatch.context() as patch:
        patch.setattr(ISMTask, "on_train_epoch_start", interrupt)
        cli(*arguments, code=1)
    cli(*arguments)
    bank, metrics = timbre_torch.load(tmp_path), json.loads((tmp_path / "metrics.json").read_text())
    for note in read_collection(notes):
        assert (bank(note.name) - mel_levels(*read_note(note)).values).square().mean() < 2
    assert metrics["test/error_ratio"] <= metrics["test/grouped/5/error_ratio"] < 1
    assert metrics["test/refined/2/rms_db"] > metrics["test/rms_db"]
    cli("evaluate", f"run={tmp_path}", f"output_dir={tmp_path / 'again'}")
    again = json.loads((tmp_path / "again/metrics.json").read_text())
    assert again["test/error_ratio"] == pytest.approx(metrics["test/error_ratio"])


def test_encode_and_decode(notes, cli, tmp_path):
    note, code = notes / "bright/C4.wav", tmp_path / "C#4.ism"
    assert "harmonics, 3 states" in cli("encode", note, "--states", 3, "-o", code).out
    cli("decode", code, "-o", tmp_path / "back.wav")
    assert note_pitch(*timbre_torch.audio.read(tmp_path / "back.wav")) == pytest.approx(
        261.6, abs=1
    )
    assert cli("decode", code).out.startswith("seconds,f0_hz,partial_1_db,")
    assert "--overwrite" in cli("encode", note, "-o", code, code=1).err
    assert "is the input" in cli("encode", note, "-o", note, "--overwrite", code=1).err
    assert "C4.wav: it is not an encoded sound" in cli("decode", note, code=1).err


def test_noise_is_coded_by_mel_bands(cli, tmp_path):
    noise, code = tmp_path / "noise.wav", tmp_path / "noise.ism"
    soundfile.write(noise, np.random.default_rng(0).uniform(-0.5, 0.5, 3000), 22050)
    assert "15 mel bands" in cli("encode", noise, "--target-db", 0, "-o", code).out
    cli("decode", code, "-o", tmp_path / "levels.npy")
    waveform, rate = timbre_torch.audio.read(noise)
    expected = mel_levels(waveform - waveform.mean(), rate).values.numpy()
    assert_close(np.load(tmp_path / "levels.npy"), expected, atol=0.07, rtol=0)
    assert "makes no sound" in cli("decode", code, "-o", tmp_path / "x.wav", code=1).err
