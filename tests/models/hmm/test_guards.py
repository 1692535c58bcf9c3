"""Input that could be misread in silence, released calls, and transforms through the modules."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

from tests.models.hmm.kinds import EMISSIONS, model, seeded, sequences
from timbre_torch import InputError, features
from timbre_torch import models as m
from timbre_torch.models.synthesis.partials import as_partials

H, G = m.HiddenMarkovModel, m.GaussianEmissions
STEPS = torch.tensor([0.0, 8.0]).repeat_interleave(10).repeat(2)[:, None]
FRAMES = STEPS + torch.randn(40, 1, generator=seeded())
BRIEF = {"max_iterations": 1}


@pytest.mark.parametrize("kind", ["diagonal", "full", "spherical", "mixture", "autoregressive"])
def test_fit_warns_of_a_floor_that_binds_frames_that_differ(kind):
    noise = torch.randn(120, 2, generator=seeded())
    states = (torch.arange(120) >= 60).long()

    def fit(scale, **options):
        frames = torch.cat([scale * noise[:60], 100 + 10 * noise[60:]])
        H(EMISSIONS[kind](2, **options)).fit(frames, states=states, max_iterations=2)

    with pytest.warns(UserWarning, match=r"variance_floor=0.001.*states \[0\]"):
        fit(0.1, variance_floor=1e-3)
    with warnings.catch_warnings(action="error"):
        fit(0.1, variance_floor=1e-8), fit(0.1, variance_floor=0.05), fit(0, variance_floor=1e-3)


@pytest.mark.parametrize("warm_start", [False, True])
def test_minus_infinity_stays_without_smoothing(warm_start):
    hmm = H(m.PoissonEmissions(2, 2, smoothing=0), smoothing=0)
    hmm.transition_logits.data[1, 0] = hmm.emissions.log_rates.data[0, 1] = -math.inf
    hmm.fit(torch.cat([STEPS + 1, STEPS], 1), warm_start=warm_start, **BRIEF)
    assert hmm.log_transition[1, 0] == -math.inf and hmm.emissions.rates[0, 1] == 0


def test_the_zeros_that_em_finds_are_exact_and_do_not_bind_the_next_fit():
    hmm = H(m.CategoricalEmissions(1, 2, smoothing=0), smoothing=0)
    hmm.fit([0, 0, 0], **BRIEF)
    assert hmm([1]) == -math.inf
    hmm.fit([0, 1], **BRIEF)
    assert hmm([1]).exp().item() == pytest.approx(0.5)


def test_a_list_of_the_rows_of_a_column_is_that_column():
    for hmm, column in (H(G(2, 1)), FRAMES), (model("categorical"), (STEPS > 0).long()):
        for rows in list(column), list(column.numpy()):
            assert_close(hmm.statistics(rows), hmm.statistics(column))


def test_pythons_floats_keep_their_precision():
    hmm, late = H(G(1, 1).double().set_parameters(means=[1_700_000_001])).double(), 1.7e9 + 30
    wanted = -(29**2 + math.log(2 * math.pi)) / 2
    assert hmm([late]).item() == pytest.approx(wanted, rel=1e-12)
    assert hmm.emissions([[[late]]]).item() == pytest.approx(wanted, rel=1e-12)
    times = [100.0, 100.01, 100.02]
    partials = as_partials(m.Partials([0] * 3, times, [440.1] * 3, np.ones(3)))
    assert partials.time_seconds.tolist() == times and partials.frequency_hz[0].item() == 440.1


def test_masked_values_are_refused():
    hmm, masked = H(G(2, 1)), np.ma.masked_greater(FRAMES.numpy(), 4)
    for given in masked, [masked], [list(masked)]:
        with pytest.raises(InputError, match=r"masked.*observed"):
            hmm(given)
    with pytest.raises(InputError, match="masked"):
        features.yin(masked[:, 0], 8000)
    assert_close(hmm(np.ma.masked_invalid(FRAMES.numpy())), hmm(FRAMES))


def test_one_length_must_cover_rows_that_have_no_batch():
    with pytest.raises(InputError, match="sum to 40"):
        H(G(2, 1)).fit(FRAMES, [30])


class Projecting(G):
    def forward(self, observations, observed=None):
        return super().forward(observations[..., :2])


def test_a_subclass_or_a_hook_may_take_other_frames():
    frames, hooked, shaped = torch.randn(2, 4, 5), G(2, 2), type("Shaped", (Projecting,), {})
    hooked.register_forward_pre_hook(lambda _, given: given[0][..., :2])
    shaped.frame_shape = (5,)
    wanted = H(G(2, 2))(frames[..., :2])
    assert_close(H(Projecting(2, 2))(frames), wanted)
    assert_close(H(hooked)(frames), wanted)
    assert_close(H(shaped(2, 2))(frames.flatten(0, 1), [4, 4]), wanted)


def test_fit_leaves_alone_what_cannot_be_copied(tmp_path):
    hmm, plain = H(G(2, 1)), H(G(2, 1))
    with (tmp_path / "log").open("w") as hmm.emissions.log:
        hmm.last, hmm.history = hmm(FRAMES), [hmm(FRAMES)]
        hmm.fit(FRAMES, restarts=2, **BRIEF), plain.fit(FRAMES, restarts=2, **BRIEF)
    assert_close(hmm.state_dict(), plain.state_dict())


def test_numbers_need_not_be_integers():
    hmm, high = H(G(2, 1), start_states=[0.0]), STEPS[:, 0] > 0
    assert_close(hmm(FRAMES, states=high), hmm(FRAMES, states=high.long()))
    for limit in 1e3, math.inf:
        assert hmm.fit(FRAMES, states=high, max_iterations=limit).stopped.startswith("converged")
    assert len(H(G(2, 1)).fit(FRAMES, max_iterations=2.0).objectives) == 2
    assert m.ExplicitDurationHMM(G(2, 1), min_duration=1.5, max_duration=3.0).stays.sum() == 2
    classifier = m.HMMClassifier([hmm, H(G(2, 1))])
    assert_close(classifier.loss(FRAMES, labels=[1.0]), classifier.loss(FRAMES, labels=[1]))
    with pytest.raises(InputError, match="whole numbers"):
        classifier.loss(FRAMES, labels=[0.5])


@pytest.mark.parametrize("kind", EMISSIONS)
def test_vmap_over_parameters_and_every_argument(kind):
    hmm, frames = model(kind), torch.stack(sequences(kind, [4, 4]))[:, None]
    own = {name: torch.stack([x, 0.9 * x]).detach() for name, x in hmm.named_parameters()}
    observed = torch.rand(frames.shape, generator=seeded()) > 0.1
    states = torch.tensor([[[-1, 1, -1, -1]], [[0, -1, -1, -1]]])
    given = frames, torch.tensor([[4], [2]]), observed, states

    def score(values, frames, lengths, observed, states):
        known = {"observed": observed, "states": states}
        return functional_call(hmm, values, (frames, lengths), known)[0]

    slopes = vmap(grad(score))(own, *given)
    second = {name: x[1].clone().requires_grad_() for name, x in own.items()}
    total = score(second, *(x[1] for x in given))
    wanted = torch.autograd.grad(total, [*second.values()], materialize_grads=True)
    assert_close(tuple(x[1] for x in slopes.values()), wanted)


def test_vmap_still_checks_values():
    with pytest.raises(InputError, match="from 0 to 3"):
        vmap(model("categorical"))(torch.tensor([[0, 1], [2, 4]]))


@pytest.mark.parametrize("kind", ["full", "tied", "autoregressive", "bernoulli"])
def test_a_model_in_half_precision_trains_as_in_float32(kind):
    half, wide = (model(kind, 2, topology="left-to-right").bfloat16() for _ in range(2))
    frames, _ = half.sample(2, 20, generator=seeded())
    half.initialise(frames)
    half.maximise(half.statistics(frames, observed=torch.ones_like(frames).bool()))
    half.fit(frames, **BRIEF), wide.float().fit(frames, **BRIEF)
    assert_close(half.state_dict(), wide.bfloat16().state_dict())


def test_the_clustering_finds_the_one_feature_that_tells_the_states_apart():
    states = torch.arange(300) % 3
    frames = torch.nn.functional.pad(8.0 * states[:, None], (0, 19))
    frames += torch.randn(frames.shape, generator=seeded())
    clusters = G(3, 20)._cluster(frames, None, seed=0)
    assert (3 * states + clusters).bincount().topk(3).values.sum() > 290
    assert len(clusters.unique()) == 3
