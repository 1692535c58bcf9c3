"""What a GPU would do differently, shown without one."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.fake_device import copies_to_cpu, fake_device
from tests.signals import padded, tone
from timbre_torch import audio, features, models, pipelines
from timbre_torch.audio import mixed_precision
from timbre_torch.features.curves import smooth_curve
from timbre_torch.features.mel import deltas

aten = torch.ops.aten
RATE = 16000
HINT_HZ = torch.tensor([220.0, 330.0])


def envelopes(waveform, lengths):
    partials = features.harmonics(waveform, RATE, HINT_HZ, lengths, num_partials=3)
    on_cpu = partials._replace(lengths=partials.lengths.cpu())
    return partials, partials.pitched(), features.partial_envelopes(on_cpu)[:-1]


def recognizer(waveform, lengths):
    model = models.InstrumentRecognizer(["a", "b"], members=1, width=4).to(waveform.device)
    notes = features.note_profile(waveform, RATE, lengths)
    return notes, model(notes._replace(lengths=notes.lengths.cpu()))


def gestures(waveform, lengths):
    model = models.GestureClassifier(["a", "b"], min_seconds=0.02, max_seconds=0.05)
    curves = model.to(waveform.device).analyse(waveform, RATE, lengths)
    return curves, model(curves._replace(lengths=curves.lengths.cpu()))


def segmental(waveform, lengths):
    model = models.SegmentalModel(durations=[2, 3]).to(waveform.device)
    arguments = features.angles(waveform[:, ::200], 100), lengths // 200
    return model(*arguments), model.posteriors(*arguments), model.segment(*arguments)


def timbre(kind):
    def analyse(waveform, lengths):
        return models.TimbreClassifier(["a"], features=kind).analyse(waveform, RATE, lengths)

    return analyse


CALLS = {
    "resample": lambda x, n: [audio.resample(x[:1], RATE, rate) for rate in (8000, 8001)],
    "note_pitch": lambda x, n: features.note_pitch(x, RATE, n, hint_hz=HINT_HZ),
    "yin": lambda x, n: features.yin(x, RATE, n, min_hz=100),
    "spectral_peaks": lambda x, n: features.spectral_peaks(x, RATE, n, max_peaks=3),
    "envelopes": envelopes,
    "mel": timbre("mel"),
    "paper": timbre("paper"),
    "recognizer": recognizer,
    "gestures": gestures,
    "segmental": segmental,
}


class RefuseNondeterminism(TorchDispatchMode):
    """Fail at what CUDA refuses under `torch.use_deterministic_algorithms`, now or in torch 2.7."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        refused = ("median.dim", "kthvalue", "bincount", "histc", "aten.put", "unpool", "nll_loss")
        name = str(operator)
        assert not any(part in name for part in refused), name
        if "backward" in name:
            assert not any(part in name for part in ("adaptive", "upsample", "reflection")), name
        return operator(*args, **kwargs or {})


def with_gradient(call, batch, lengths):
    batch = batch.clone().requires_grad_()
    results = [x for x in tree_leaves(call(batch, lengths)) if isinstance(x, torch.Tensor)]
    sum(x.where(x.isfinite(), 0).square().sum() for x in results if x.requires_grad).backward()
    return [*results, batch.grad]


def sounds():
    options = {"rate": RATE, "noise": 0.01}
    return [tone(hz, [0.3, 0.2, 0.1], seconds=s, **options) for hz, s in ((220, 0.06), (330, 0.04))]


@pytest.mark.parametrize("name", CALLS)
def test_sound_stays_on_its_device_with_lengths_and_hints_on_the_cpu(name):
    batch, lengths = padded(sounds())
    with RefuseNondeterminism():
        wanted = with_gradient(CALLS[name], batch, lengths)
    with fake_device() as device:
        with copies_to_cpu(at_most=8):
            found = with_gradient(CALLS[name], batch.to(device), lengths)
        assert all(x.device == device for x in found)
        found = [x.cpu() for x in found]
    assert_close(found[:-1], wanted[:-1], equal_nan=True, atol=1e-3, rtol=1e-3)
    assert (found[-1] - wanted[-1]).norm() <= 0.01 * wanted[-1].norm()


def test_what_works_on_the_cpu_takes_sound_from_a_device(tmp_path):
    sound = torch.cat([torch.zeros(500), tone(220, [0.3], rate=RATE, seconds=0.25)])
    with fake_device() as device:
        moved = sound.to(device)
        audio.write(tmp_path / "a.wav", moved, RATE)
        assert audio.trim_silence(moved, RATE).shape == (4000,)
        assert pipelines.describe(moved, RATE).pitch_outline == ["flat"]
    assert_close(audio.read(tmp_path / "a.wav")[0], sound, atol=1e-4, rtol=0)


class RoundLikeTF32(TorchDispatchMode):
    """Give float32 convolutions operands of 11 significant bits, forward and backward."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        def rounded(values):
            if values.dtype != torch.float32:
                return values
            return ((values.view(torch.int32) + (1 << 12)) >> 13 << 13).view(torch.float32)

        if operator.overloadpacket in (aten.convolution, aten.convolution_backward):
            args = tree_map_only(torch.Tensor, rounded, args)
        return operator(*args, **kwargs or {})


FILTERS = {
    "resample": lambda x: audio.resample(x, 48000, 22050),
    "smooth_curve": lambda x: smooth_curve(x, 0.2),
    "deltas": lambda x: deltas(x.view(1, -1, 4), torch.tensor([len(x) // 4])),
}


@pytest.mark.parametrize("name", FILTERS)
def test_tf32_does_not_reach_a_filter_or_its_gradient(name, monkeypatch):
    noise = torch.randn(2000, generator=torch.Generator().manual_seed(0))

    def errors_db():
        exact = with_gradient(lambda x, _: FILTERS[name](x), noise.double(), None)
        with RoundLikeTF32():
            found = with_gradient(lambda x, _: FILTERS[name](x), noise, None)
        assert found[0].dtype == torch.float32
        return [20 * ((a - b).norm() / b.norm()).log10() for a, b in zip(found, exact, strict=True)]

    assert min(errors_db()) > -90  # unprotected, as the CPU is
    monkeypatch.setattr(mixed_precision, "_TF32_DEVICES", ("cpu",))
    assert max(errors_db()) < -120
