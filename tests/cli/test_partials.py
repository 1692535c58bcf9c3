import json

import pytest
import soundfile
import torch

import timbre_torch
from tests.signals import coloured_noise, power_density, tone
from timbre_torch import audio
from timbre_torch.models import PartialTracker


@pytest.fixture
def sound(tmp_path):
    waveform = tone(330, [0.3, 0.2, 0.1], vibrato_cents=40) * torch.hann_window(22050)
    soundfile.write(tmp_path / "A#4 $x.wav", waveform.numpy(), 44100)
    return tmp_path / "A#4 $x.wav"


@pytest.mark.parametrize("name", ["a.sdif", "a.csv"])
def test_track_then_synth_gives_the_sound_back(name, sound, cli, tmp_path):
    output = cli("track", sound, "-o", tmp_path / name, "--plot", "--residual", tmp_path / "r.wav")
    assert "3 partials" in output.out and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    cli("synth", tmp_path / name, "-o", tmp_path / "b.wav")
    original, back, residual = (audio.read(tmp_path / f)[0] for f in (sound, "b.wav", "r.wav"))
    assert (original - back[:22050]).norm() < 0.003 * original.norm() > residual.norm()
    cli("synth", tmp_path / name, "-o", tmp_path / "c.wav", "--stretch", 2, "--sample-rate", 8000)
    assert soundfile.info(tmp_path / "c.wav").duration == pytest.approx(1, abs=0.03)


def test_noise_is_stored_and_follows_the_options_of_synth(cli, tmp_path):
    breath = coloured_noise(lambda hz: 5e-4 * ((hz - 3000).abs() < 1000), rate=16000, seconds=1)
    note = tone(330, [0.3], rate=16000, seconds=1) * torch.hann_window(16000)
    audio.write(tmp_path / "a.wav", note + breath, 16000)
    output = cli("track", tmp_path / "a.wav", "-o", tmp_path / "a.sdif", "--noise")
    assert "partials and noise at -15." in output.out and not output.err

    def synth(*options):
        cli("synth", tmp_path / "a.sdif", "-o", tmp_path / "b.wav", "--overwrite", *options)
        return audio.read(tmp_path / "b.wav")

    assert power_density(*synth(), 2500, 3500) == pytest.approx(25e-8, rel=0.15)
    assert power_density(*synth("--no-noise"), 2500, 3500) < 2e-8
    assert synth()[0].equal(synth("--seed", 0)[0]) and not synth()[0].equal(synth("--seed", 1)[0])
    lower, rate = synth("--stretch", 3, "--transpose", -12, "--sample-rate", 8000)
    assert len(lower) == 24000 and power_density(lower, rate, 2500, 3500) < 1e-9
    assert power_density(lower, rate, 1250, 1750) == pytest.approx(50e-8, rel=0.15)


def test_faults_are_named_and_nothing_is_lost(sound, cli, tmp_path):
    (kept := tmp_path / "kept.sdif").write_text("mine")
    assert "--overwrite" in cli("track", sound, "-o", kept, code=1).err
    assert ".sdif or .csv" in cli("track", sound, "-o", tmp_path / "a.wav", code=1).err
    table = tmp_path / "a.csv"
    assert "--noise needs a .sdif" in cli("track", sound, "-o", table, "--noise", code=1).err
    assert "--seed" in cli("synth", kept, "-o", tmp_path / "a.wav", "--seed", -1, code=1).err
    assert "not an SDIF file" in cli("synth", kept, "-o", tmp_path / "a.wav", code=1).err
    (far := tmp_path / "far.csv").write_text("track,time_seconds,frequency_hz,amplitude\n0,1e9,1,1")
    assert "TIMBRE_TORCH_MAX_SECONDS" in cli("synth", far, "-o", tmp_path / "a.wav", code=1).err
    assert kept.read_text() == "mine" and not (tmp_path / "a.wav").exists()


@pytest.mark.slow
def test_training_gives_the_shipped_defaults(notes, sound, cli, tmp_path):
    run = tmp_path / "run"
    options = "model.test_scenes=3", "model.paper_cases=true", f"data.root={notes}"
    cli("train", "model=partials", f"output_dir={run}", *options)
    learnt, shipped = (
        torch.stack(m.criterion()) for m in (timbre_torch.load(run), PartialTracker())
    )
    torch.testing.assert_close(learnt, shipped, rtol=0.05, atol=0)
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["test/link_f1"] > metrics["test/greedy_link_f1"] and metrics["test/snr_db"] > 30
    assert "six cases" in (run / "report.html").read_text()
    assert "3 partials" in cli("track", sound, "-o", tmp_path / "a.sdif", "--run", run).out
