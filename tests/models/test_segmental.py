import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tests.signals import padded, tone
from timbre_torch import InputError, audio
from timbre_torch.models import (
    ExplicitDurationHMM,
    GaussianEmissions,
    HMMClassifier,
    SegmentalModel,
    TwoStageClassifier,
    describe,
)


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def test_the_likelihood_is_equation_2_summed_over_segmentations():
    ends, angles = torch.tensor([[0.0, 1.0], [-0.5, -0.2]]), noise(1, 5).double()
    angles[0, 3] = torch.nan
    scores = []
    for sizes, states in itertools.product([(2, 3), (3, 2)], itertools.product(range(2), repeat=2)):
        line = torch.cat(
            [torch.linspace(*ends[k], size) for k, size in zip(states, sizes, strict=True)]
        )
        density = torch.distributions.Normal(line, 0.4, validate_args=False).log_prob(angles[0])
        scores.append(density.nansum() + 4 * math.log(0.5))
    model = SegmentalModel(ends, durations=[2, 3], noise=0.4)
    assert_close(model(angles)[0], torch.stack(scores).logsumexp(0).float())
    assert_close(model.segment(angles).score[0], max(scores).float())


def test_any_length_is_covered_and_a_batch_equals_its_curves():
    model = SegmentalModel(durations=[10, 25])
    curves = [noise(length) for length in (1, 9, 11, 26, 47)]
    batch, lengths = padded(curves)
    best, posteriors = model.segment(batch, lengths), model.posteriors(batch, lengths)
    for row, curve in enumerate(curves):
        assert best.segments(row)[-1, 1] == len(curve)
        assert torch.equal(best.segments(row), model.segment(curve[None]).segments())
        assert_close(posteriors[row].sum(1), (torch.arange(47) < len(curve)).float())


def test_two_descriptors_share_their_boundaries():
    angles = torch.zeros(1, 30, 2)
    angles[0, 10:, 0], angles[0, 20:, 1] = math.radians(40), math.radians(-20)
    model = SegmentalModel(durations=range(5, 31), noise=0.05, num_descriptors=2)
    segments = model.segment(angles).segments()
    assert segments[:, 1].tolist() == [10, 20, 30]
    assert_close(model.primitives[segments[:, 2], 0], angles[0, ::10])


def test_gradient_descent_learns_primitives_noise_durations_and_transitions():
    pattern = torch.cat([torch.linspace(0.2, 1.0, 6), torch.full((4,), -0.7)])
    angles = pattern.repeat(16, 4) + 0.1 * noise(16, 40)
    model = SegmentalModel(torch.tensor([[0.4, 0.4], [-0.3, -0.3]]), durations=range(3, 9))
    optimizer = torch.optim.Adam(model.parameters(), 0.1, betas=(0.7, 0.9))
    for step in range(100):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 100)
        optimizer.zero_grad()
        (-model(angles).mean()).backward()
        optimizer.step()
    assert_close(
        model.primitives[..., 0], torch.tensor([[0.2, 1], [-0.7, -0.7]]), atol=0.03, rtol=0
    )
    assert model.log_noise.exp().item() == pytest.approx(0.1, abs=0.01)
    assert model.duration_logits.argmax(1).tolist() == [3, 1]
    assert model.transition_logits.argmax(1).tolist() == [1, 0]


def test_an_explicit_duration_hmm_is_recovered_from_its_samples():
    durations = torch.tensor([[0, 0.1, 0.8, 0.1, 0], [0.5, 0, 0, 0, 0.5]])
    truth = ExplicitDurationHMM(GaussianEmissions(2, 1), max_duration=5)
    truth.set_parameters(duration=durations).emissions.set_parameters(means=torch.tensor([-2.0, 2]))
    frames, states = truth.sample(200, 23, generator=torch.Generator().manual_seed(0))
    model = ExplicitDurationHMM(GaussianEmissions(2, 1), max_duration=5).double()
    record = model.fit(frames, tolerance=1e-6)
    assert (torch.stack(record.objectives).diff() > -1e-9).all()
    order = model.emissions.means.flatten().argsort()
    assert_close(model.log_duration.exp()[order].float(), durations, atol=0.05, rtol=0)
    assert (truth.viterbi(frames).path == states).float().mean() > 0.99
    nothing = torch.zeros(200, 23, dtype=torch.bool)
    assert_close(model(frames, observed=nothing), torch.zeros(200).double())  # it is normalised
    assert_close(HMMClassifier([model]).log_likelihoods(frames)[:, 0], model(frames))


@pytest.mark.parametrize("cents", [15, 60])
def test_vibrato_is_flat(cents):
    description = describe(tone(330, [0.3, 0.2], seconds=2, vibrato_cents=cents), 44100)
    assert [movement.primitive for movement in description.pitch] == ["flat"]
    assert description.loudness_outline == ["flat"]


def test_a_slide_and_a_swell_are_found_where_they_are_at_any_gain():
    time = torch.arange(4 * 22050).double() / 22050
    phase = (2 * torch.pi * 300 * 2 ** (-(time - 1.5).clamp(0, 1) / 2) / 22050).cumsum(0)
    sound = (phase.sin() * 10 ** (-(time - 2).abs() / 2)).float()
    description = describe(sound, 22050)
    _, slide, _ = description.pitch
    assert slide.primitive.startswith("falling") and slide.change == pytest.approx(-600, abs=45)
    assert (slide.start, slide.end) == pytest.approx((1.5, 2.5), abs=0.15)
    assert description.loudness_outline == ["rising", "falling"]
    assert [m[:3] for m in describe(sound / 100, 22050).loudness] == [
        m[:3] for m in description.loudness
    ]


@pytest.mark.parametrize("samples", [1, 500, 50000])
def test_silence_has_no_movements(samples):
    assert describe(torch.zeros(samples), 44100)[:4] == ([], [], [], [])


def test_real_swells(corpora):
    paths = sorted((corpora / "gestures/cresc-decresc").iterdir())[::9]
    assert {tuple(describe(*audio.read(p)).loudness_outline) for p in paths} == {
        ("rising", "falling")
    }


def test_describe_refuses_a_batch_and_an_unknown_curve():
    with pytest.raises(InputError, match=r"must be \(samples,\), not \(2, 800\)"):
        describe(torch.ones(2, 800), 16000)
    with pytest.raises(InputError, match="pitch or loudness, not 'level'"):
        describe(torch.ones(800), 16000).sentence("level")


def test_wrong_lengths_and_descriptors_are_input_errors():
    with pytest.raises(InputError, match=r"lengths must be \(2,\)"):
        SegmentalModel()(torch.zeros(2, 50), torch.tensor([50, 50, 50]))
    model = TwoStageClassifier(["up", "down"], num_durations=5)
    with pytest.raises(InputError, match="Did you mean pitch"):
        model.new_classifier("pich")
    with pytest.raises(InputError, match="Did you mean pitch"):
        model.segments(model.analyse(torch.ones(2000), 16000), "pich")
