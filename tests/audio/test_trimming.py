import pytest
import torch

from tests.audio.tones import RATE, hiss, pad, tone
from timbre_torch import audio


def test_trim_ignores_padding_gain_and_offset():
    note = tone(2) * torch.logspace(0, -4, 2 * RATE)  # 40 dB a second
    trimmed = audio.trim_silence(note, RATE)
    assert len(trimmed) / RATE == pytest.approx(1.5, abs=0.02)
    assert len(audio.trim_silence(note, RATE, range_db=20)) / RATE == pytest.approx(0.5, abs=0.02)
    padded = pad(note, 3 * RATE + 17, RATE + 5)
    assert torch.equal(audio.trim_silence(padded, RATE), trimmed)
    for changed in (1e-5 * padded, padded + 0.3, pad(note + 0.3, 999, 999)):
        assert abs(len(audio.trim_silence(changed, RATE)) - len(trimmed)) <= 2


@pytest.mark.parametrize("level_db", [-25, -40, -60, -80])
def test_trim_drops_a_noise_floor(level_db):
    padded = pad(tone(), RATE + 100, 2 * RATE)
    trimmed = audio.trim_silence(padded + hiss(len(padded), level_db), RATE)
    assert trimmed.storage_offset() == pytest.approx(RATE + 100, abs=0.01 * RATE)
    assert len(trimmed) == pytest.approx(len(tone()), abs=0.02 * RATE)


@pytest.mark.parametrize(
    "note",
    [
        tone(2),
        tone(2, hz=27.5),
        tone(0.03),
        tone(0.002),
        hiss(RATE, 0),
        tone(4) * torch.logspace(-2, 0, 4 * RATE),
        tone(4) * torch.logspace(0, -6, 4 * RATE).clamp(min=0.01),
    ],
    ids=["steady", "low", "short", "shorter than a frame", "noise", "crescendo", "lingering"],
)
def test_trim_keeps_the_note(note):
    assert len(audio.trim_silence(note, RATE)) >= len(note) - 10


@pytest.mark.parametrize("silence", [torch.zeros(0), torch.zeros(RATE), torch.full((RATE,), 0.1)])
def test_trim_of_silence_is_empty(silence):
    assert audio.trim_silence(pad(silence, 10, 0), RATE).shape == (0,)


def test_trim_of_a_real_note_in_room_noise(corpora):
    waveform, rate = audio.read(corpora / "philharmonia/trumpet/trumpet_D5_1_pianissimo_normal.mp3")
    trimmed = audio.trim_silence(waveform, rate)
    assert trimmed.storage_offset() / rate == pytest.approx(0.23, abs=0.03)
    assert len(trimmed) / rate == pytest.approx(0.82, abs=0.08)
