from pathlib import Path

import pytest
import torch

import timbre_torch
from tests.signals import hz, tone
from tests.tunes import bend, control, off, on, write_tune
from timbre_torch import audio
from timbre_torch.features import note_pitch, yin

RATE = 22050
OLD_RUN = Path(__file__).parents[1] / "stored/1/sourcefilter"


@pytest.fixture
def play(cli, tmp_path):
    def run(*arguments, instrument="clarinet"):
        output = "-o", tmp_path / "out.wav", "--overwrite", "--sample-rate", RATE
        run.said = cli("play", "--instrument", instrument, *arguments, *output).err
        return audio.read(tmp_path / "out.wav")[0]

    return run


def during(waveform, start, stop):
    return waveform[round(start * RATE) : round(stop * RATE)]


def level_db(waveform):
    return 10 * waveform.square().mean().log10().item()


def test_every_shipped_instrument_is_in_tune_and_starts_and_ends_without_a_click(play):
    model = timbre_torch.pretrained("instruments")
    assert len(model.instruments) >= 10
    for name in model.instruments:
        key = 48 if name in ("tuba", "double-bass") else 64
        waveform = play("--note", key, "--duration", 0.8, instrument=name)
        assert note_pitch(waveform, RATE).item() == pytest.approx(hz(key), rel=0.008), name
        assert len(waveform) == pytest.approx(0.8 * RATE, abs=220)
        assert waveform.abs().max().item() == pytest.approx(0.5, abs=1e-3)
        assert waveform[[0, 1, -2, -1]].abs().max() < 0.005, name


def test_seeds_give_takes(play):
    first, again, other = (play("--note", "A4", "--seed", seed) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_a_tune_has_its_times_pitches_velocities_and_bends(play, tmp_path):
    track = [on(60, 500), off(60, 500), on(67, 500, 50), bend(4096, 400), off(67, 400)]
    tune = write_tune(tmp_path / "a.mid", track, [on(36, channel=9)])
    waveform = play("--midi", tune, "--transpose", 2)
    assert "drums" in play.said and len(waveform) / RATE == pytest.approx(2.45, abs=0.1)
    assert not during(waveform, 0, 0.5).any() and not during(waveform, 1.2, 1.5).any()
    loud, soft, bent = (during(waveform, start, start + 0.25) for start in (0.7, 1.62, 2.0))
    for part, key in ((loud, 62), (soft, 69), (bent, 70)):
        assert note_pitch(part, RATE).item() == pytest.approx(hz(key), rel=0.005)
    assert 5 < level_db(loud) - level_db(soft) < 15


def test_repeated_notes_stay_apart(play, tmp_path):
    tune = write_tune(tmp_path / "a.mid", [on(56), off(56, 250)] * 6)
    waveform = play("--midi", tune, instrument="trombone")
    for join in (0.25, 0.5, 0.75, 1):
        before, at = during(waveform, join - 0.15, join - 0.1), during(waveform, join, join + 0.015)
        assert level_db(at) < level_db(before) - 6


def test_the_pedal_lets_a_note_ring(play, tmp_path):
    notes = [on(48), off(48, 200), control(64, 0, 800), on(48, 500), off(48, 100)]
    dry, wet = (
        play("--midi", write_tune(tmp_path / "a.mid", first + notes), instrument="piano")
        for first in ([], [control(64, 127)])
    )
    assert not during(dry, 0.4, 1.4).any() and not during(wet, 1.2, 1.4).any()
    assert level_db(during(wet, 0.8, 1)) > level_db(during(wet, 0, 0.2)) - 25


def test_a_loud_chord_does_not_clip(play, tmp_path):
    keys = range(55, 80)
    track = [on(key, velocity=127) for key in keys] + [off(key, 20) for key in keys]
    waveform = play("--midi", write_tune(tmp_path / "a.mid", track), instrument="trumpet")
    assert waveform.abs().max().item() == pytest.approx(0.89, abs=1e-3)


def test_a_run_from_before_the_playable_parts_plays_a_tune_without_clicks(play, tmp_path):
    name = timbre_torch.load(OLD_RUN).instruments[0]
    track = [on(60), on(64, 200), off(60, 20), bend(-8192, 150), off(64, 200)]
    waveform = play(OLD_RUN, "--midi", write_tune(tmp_path / "a.mid", track), instrument=name)
    window = torch.blackman_window(512)
    spectra = torch.stft(waveform, 512, window=window, return_complex=True).abs()
    assert spectra[-15:].max() < 1e-3 * spectra.max()  # above its last partial


def test_a_take_keeps_its_pitch_loudness_and_rests(play, tmp_path):
    first = tone(220, [0.2, 0.1], seconds=1, vibrato_cents=60) * torch.linspace(0.2, 1, 44100)
    take = torch.cat([first, torch.zeros(22050), tone(294, [0.05, 0.05], seconds=0.5)])
    audio.write(tmp_path / "take.flac", take, 44100)
    waveform = play("--like", tmp_path / "take.flac", "--transpose", 7, instrument="oboe")
    take = audio.resample(take, 44100, RATE)
    assert len(waveform) == pytest.approx(len(take), abs=220)
    assert not during(waveform, 1.15, 1.35).any() and waveform[-20:].abs().max() < 0.005
    for span in ((0.1, 0.4), (0.6, 0.9), (1.6, 1.9)):
        own, original = during(waveform, *span), during(take, *span)
        assert level_db(own) == pytest.approx(level_db(original), abs=1)
        ratio = yin(own, RATE, min_hz=150).f0_hz / yin(original, RATE, min_hz=150).f0_hz
        assert (12 * ratio[3:-3].log2() - 7).abs().max() < 0.25


def test_a_tune_far_out_of_range_gets_a_word(play, tmp_path):
    play("--midi", write_tune(tmp_path / "a.mid", [on(30), off(30, 100)]), instrument="flute")
    assert "--transpose" in play.said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--note A4", "choose an --instrument: bassoon"),
        ("--note A4 --instrument violon", "violin"),
        ("--note A4 --vibrato -1", "--vibrato must"),
        ("--note A4 --noise nan", "--noise must"),
        ("--midi long.mid --duration 2", "--duration"),
        ("--midi long.mid --dynamic ff", "--dynamic"),
        ("--like silent.wav --vibrato 5", "--vibrato"),
        ("--instrument oboe --midi none.mid", "cannot read none.mid"),
        ("--instrument oboe --midi silent.wav", "not a MIDI file"),
        ("--instrument oboe --midi long.mid", "TIMBRE_TORCH_MAX_SECONDS"),
        ("--instrument oboe --like silent.wav", "nothing in it has a pitch"),
        ("--like silent.wav -o silent.wav --overwrite", "is the input file"),
    ],
)
def test_bad_input_is_named(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    audio.write("silent.wav", torch.zeros(8000), 16000)
    write_tune("long.mid", [on(60), off(60, 10**8)])
    assert message in cli("play", "-o", "out.wav", *arguments.split(), code=1).err
    assert not Path("out.wav").exists()
