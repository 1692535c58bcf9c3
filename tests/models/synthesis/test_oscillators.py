import pytest
import torch

from tests.signals import padded
from timbre_torch import InputError
from timbre_torch.models import AdditiveSynthesizer, HarmonicSynthesizer, Partials
from timbre_torch.models.synthesis import additive

SYNTHESIZER = HarmonicSynthesizer(sample_rate=8000)


def test_a_glide_equals_its_closed_form():
    f0_hz = 200 + 3 * torch.arange(50, dtype=torch.float64)[None]
    waveform = SYNTHESIZER(f0_hz, torch.tensor([0.5, 0.25]).double().expand(1, 50, 2))[0]
    time = torch.arange(49 * 80, dtype=torch.float64) / 8000
    phase = 2 * torch.pi * (200 * time + 150 * time**2)
    torch.testing.assert_close(waveform[: len(time)], 0.5 * phase.sin() + 0.25 * (2 * phase).sin())


def test_the_phase_does_not_drift():
    waveform = SYNTHESIZER(torch.full((1, 12000), 1000.0), torch.ones(1, 12000, 1))[0]
    torch.testing.assert_close(waveform[-800:-80], waveform[:720], atol=1e-4, rtol=0)


def test_nothing_sounds_above_nyquist():
    assert not SYNTHESIZER(
        torch.full((1, 9), 2100.0), torch.tensor([0.0, 1, 1]).expand(1, 9, 3)
    ).any()


def test_gradients():
    generator = torch.Generator().manual_seed(0)
    f0_hz, amplitude = (
        torch.rand(shape, generator=generator).double() for shape in [(1, 3), (1, 3, 2)]
    )
    assert torch.autograd.gradcheck(
        SYNTHESIZER, ((200 + f0_hz).requires_grad_(), amplitude.requires_grad_())
    )


def test_a_batch_equals_its_notes():
    f0_hz, lengths = padded([torch.linspace(200, 300, 9), torch.linspace(500, 400, 4)])
    together = SYNTHESIZER(f0_hz, f0_hz[..., None] / 1000, lengths)
    single = SYNTHESIZER(f0_hz[1:, :4], f0_hz[1:, :4, None] / 1000)
    torch.testing.assert_close(together[1], torch.cat([single[0], torch.zeros(400)]))


def chirp(hop=0.01, seconds=1.0, phases=True):
    time = torch.arange(0, seconds + hop / 2, hop, dtype=torch.float64)
    phase = (2 * torch.pi * (300 * time + 400 * time**2)).remainder(2 * torch.pi).float()
    track, hz = torch.zeros(len(time), dtype=torch.long), (300 + 800 * time).float()
    return Partials(track, time, hz, (0.2 + 0.5 * time).float(), phase if phases else None)


@pytest.mark.parametrize("phases", [True, False])
@pytest.mark.parametrize("hop", [0.0037, 0.5])
def test_a_chirp_is_its_closed_form(hop, phases):
    time = torch.arange(15800).double() / 16000
    wanted = (0.2 + 0.5 * time) * (2 * torch.pi * (300 * time + 400 * time**2)).cos()
    sound = AdditiveSynthesizer(sample_rate=16000)(chirp(hop, phases=phases), len(time))
    torch.testing.assert_close(sound, wanted.float(), atol=3e-4, rtol=0)


def test_the_kernel_equals_the_tensor_code_whose_gradients_are_right():
    generator = torch.Generator().manual_seed(0)
    time, hz, amplitude, phase = torch.rand(4, 12, generator=generator, dtype=torch.float64)
    track, time = torch.tensor([0] * 6 + [1] + [2] * 5), (0.004 * time).cumsum(0)
    synthesizer = AdditiveSynthesizer(sample_rate=4000)

    def sound(*fields):
        return synthesizer(Partials(track, time, *fields))

    fields = [x.requires_grad_() for x in (1000 * hz, amplitude, 6 * phase)]
    fast = sound(*(x.detach().float() for x in fields))
    torch.testing.assert_close(fast, sound(*fields).detach().float(), atol=1e-4, rtol=0)
    assert torch.autograd.gradcheck(sound, fields, fast_mode=True)


def test_partials_fade_and_are_silent_above_nyquist():
    time, ones = torch.tensor([0.1, 0.11, 0.5, 0.51]).double(), torch.ones(4)
    partials = Partials(torch.zeros(4, dtype=torch.long), time, 1000 * ones, ones)
    sound = AdditiveSynthesizer(sample_rate=8000)(partials)
    assert not sound[:720].any() and not sound[4161:].any()
    assert sound[720:740].abs().max() < 0.26 and sound[800:4000].max() > 0.99
    assert not AdditiveSynthesizer(sample_rate=8000)(partials.changed(semitones=25)).any()


def test_a_long_partial_without_phases_does_not_drift():
    time = torch.arange(60001).double() / 100
    ones = torch.ones(len(time))
    sound = AdditiveSynthesizer(sample_rate=4000)(Partials(ones.long(), time, 440.25 * ones, ones))
    end = torch.arange(599 * 4000, 600 * 4000)
    wanted = (2 * torch.pi * 440.25 * end.double() / 4000).cos()
    torch.testing.assert_close(sound[end], wanted.float(), atol=1e-3, rtol=0)


def test_stretching_and_transposing():
    time, ones = torch.tensor([0.0, 0.5]), torch.ones(2)
    partials = Partials(ones.long(), time, 440 * ones, ones, ones).changed(stretch=2, semitones=12)
    sound = AdditiveSynthesizer(sample_rate=8000)(partials)
    assert len(sound) == 8200 and torch.fft.rfft(sound[:8000]).abs().argmax() == 880


def sounds():
    """With and without phases, with one track number in common, and one empty."""
    early = chirp(seconds=0.1)._replace(time_seconds=chirp(seconds=0.1).time_seconds - 0.03)
    return [chirp(seconds=0.3), early, chirp(phases=False, seconds=0.2), early.select(slice(0))]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["kernel", "tensor"])
@pytest.mark.parametrize("samples", [None, 500])
def test_a_batch_of_partials_equals_its_sounds(samples, dtype, monkeypatch):
    """The early sound starts before 0, and 500 samples cut all short: none may spill over."""
    monkeypatch.setattr(additive, "_POINTS_AT_ONCE", 35)
    batch = [sound._replace(amplitude=sound.amplitude.to(dtype)) for sound in sounds() * 2]
    synthesizer = AdditiveSynthesizer(sample_rate=4000)
    together = synthesizer(batch, samples)
    assert together.shape == (8, samples or 1300) and together[:3].any(1).all()
    singles = [synthesizer(sound, together.shape[1]) for sound in batch]
    torch.testing.assert_close(together, torch.stack(singles))


def test_the_residual_of_a_batch_ignores_padding_and_has_the_single_gradients():
    batch, synthesizer = sounds()[:3], AdditiveSynthesizer(sample_rate=4000)
    fields = [field.requires_grad_() for sound in batch for field in sound[2:4]]
    waveforms = [torch.linspace(-1, 1, samples) for samples in (900, 300, 700)]
    together = synthesizer.residual(batch, *padded(waveforms))
    singles = [synthesizer.residual(*pair) for pair in zip(batch, waveforms, strict=True)]
    torch.testing.assert_close(together, padded(singles)[0].nan_to_num())
    found = torch.autograd.grad(together.square().sum(), fields)
    wanted = torch.autograd.grad(torch.cat(singles).square().sum(), fields)
    torch.testing.assert_close(found, wanted, atol=1e-4, rtol=1e-4)


def test_a_bad_batch_is_named():
    with pytest.raises(InputError, match="at least one"):
        AdditiveSynthesizer()([])
    with pytest.raises(InputError, match=r"need a waveform \(4, 50\), not \(50,\)"):
        AdditiveSynthesizer().residual(sounds(), torch.zeros(50))
    with pytest.raises(InputError, match=r"lengths must be \(2,\)"):
        SYNTHESIZER(torch.ones(2, 3), torch.ones(2, 3, 1), torch.tensor([3]))
