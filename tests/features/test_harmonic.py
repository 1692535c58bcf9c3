import pytest
import torch

from tests.signals import padded, tone
from timbre_torch.features import harmonics

AMPLITUDES = torch.tensor([0.3 / k * (1 if k % 2 else 0.2) for k in range(1, 17)])


def error_db(result):
    return (20 * torch.log10(result.amplitude[15:-15] / AMPLITUDES)).abs().max()


@pytest.mark.parametrize(("f0", "rate"), [(41.2, 44100), (220, 22050), (587, 96000)])
def test_amplitudes_of_a_steady_tone(f0, rate):
    result = harmonics(tone(f0, AMPLITUDES.tolist(), rate=rate), rate, f0 * 1.03, num_partials=16)
    assert error_db(result) < 0.15
    assert result.audible[15:-15].all() and result.inharmonicity == 0


def test_partials_follow_vibrato():
    result = harmonics(
        tone(440, AMPLITUDES.tolist(), vibrato_cents=50), 44100, 440, num_partials=16
    )
    true = 440 * 2 ** (50 / 1200 * torch.sin(2 * torch.pi * 5.5 * torch.arange(50) * 0.01))
    assert error_db(result) < 0.3
    torch.testing.assert_close(result.f0_hz[5:-5], true[5:-5], rtol=1e-3, atol=0)


@pytest.mark.parametrize(("f0", "stiffness"), [(110, 3e-4), (392, 1e-3)])
def test_partials_follow_a_stiff_string(f0, stiffness):
    result = harmonics(
        tone(f0, AMPLITUDES.tolist(), stiffness=stiffness), 44100, f0, num_partials=16
    )
    assert error_db(result) < 0.3
    assert result.inharmonicity.item() == pytest.approx(stiffness, rel=0.2)


def test_partials_above_nyquist_are_masked():
    result = harmonics(tone(1100, [0.1] * 8, rate=8000), 8000, 1100, num_partials=8)
    assert result.audible[25].tolist() == [True] * 3 + [False] * 5
    assert (result.amplitude[:, 3:] == 0).all()


def test_partials_under_the_noise_are_masked():
    result = harmonics(tone(300, [0.3, 0.1, 1e-5, 0.05], noise=0.003, seconds=2), 44100, 300)
    assert result.audible[5:-5, [0, 1, 3]].all()
    assert result.audible[:, 2].float().mean() < 0.03 > result.audible[:, 4:].float().mean()


def test_a_batch_equals_its_notes():
    pitches = [98.0, 700.0, 650.0]
    notes = [
        tone(f, [0.3, 0.2, 0.1], seconds=s, noise=1e-3)
        for f, s in zip(pitches, [0.3, 0.21, 0.5], strict=True)
    ]
    batch, lengths = padded(notes)
    together = harmonics(batch, 44100, torch.tensor(pitches), lengths)
    for row, note in enumerate(notes):
        single = harmonics(note, 44100, pitches[row])
        torch.testing.assert_close(together.amplitude[row, : single.lengths], single.amplitude)
        # Rounding may tip a partial that lies at the threshold.
        assert (together.audible[row, : single.lengths] != single.audible).sum() <= 2
        assert not together.audible[row, single.lengths :].any()
