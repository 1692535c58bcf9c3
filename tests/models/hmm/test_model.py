import copy
import itertools

import numpy as np
import pytest
import torch
from hmmlearn import hmm as peer
from scipy.stats import multivariate_normal
from torch import nn
from torch.testing import assert_close

from tests.fake_device import fake_device
from tests.models.hmm.kinds import rises
from timbre_torch import InputError
from timbre_torch.models import (
    BaumWelch,
    CategoricalEmissions,
    Codebook,
    GaussianEmissions,
    HiddenMarkovModel,
    HMMClassifier,
)

MOVES = torch.tensor([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
MEANS = torch.tensor([[0.0, 0.0], [4.0, 1.0], [-1.0, 5.0]])
COVARIANCES = torch.tensor([[[1, 0.6], [0.6, 1]], [[0.5, 0], [0, 2]], [[1, -0.4], [-0.4, 0.5]]])
KINDS = [("diagonal", 1), ("full", 1), ("diagonal", 2), ("full", 2)]


def truth():
    emissions = GaussianEmissions(3, 2, covariance="full")
    emissions.set_parameters(means=MEANS, covariances=COVARIANCES)
    return HiddenMarkovModel(emissions).set_parameters(transition=MOVES).double()


def data(batch=30, time=40, seed=0):
    generator = torch.Generator().manual_seed(seed)
    frames, states = truth().sample(batch, time, generator=generator)
    lengths = torch.randint(1, time + 1, (batch,), generator=generator)
    frames[torch.arange(time) >= lengths[:, None]] = torch.nan
    return frames, lengths, states


def gaussian(covariance="diagonal", components=1, states=3, features=2, **options):
    emissions = GaussianEmissions(
        states, features, num_components=components, covariance=covariance
    )
    return HiddenMarkovModel(emissions, **options).double()


@pytest.mark.parametrize("kind", ["diagonal", "full", "categorical"])
def test_em_steps_equal_hmmlearns(kind):
    frames, lengths, states = data()
    options = {"n_iter": 3, "init_params": "", "tol": 0}
    if kind == "categorical":
        frames = (states + (frames[..., 0] > 0)) % 4
        ours = HiddenMarkovModel(CategoricalEmissions(3, 4, smoothing=0), smoothing=0).double()
        theirs = peer.CategoricalHMM(3, **options)
        theirs.emissionprob_ = ours.emissions.logits.softmax(1).numpy(force=True)
    else:
        ours = gaussian(kind, smoothing=0)
        theirs = peer.GaussianHMM(3, kind[:4], covars_prior=0, **options)
        theirs.means_ = ours.emissions.means[:, 0].numpy(force=True).copy()
        theirs.covars_ = ours.emissions.covariances[:, 0].numpy(force=True)
    theirs.startprob_ = ours.log_initial.exp().numpy(force=True)
    theirs.transmat_ = ours.log_transition.exp().numpy(force=True)
    flat = torch.cat([row[:length] for row, length in zip(frames, lengths, strict=True)])
    flat = flat.reshape(len(flat), -1).numpy()
    theirs.fit(flat, lengths.tolist())
    ours.fit(frames, lengths, max_iterations=3, warm_start=True)
    assert_close(ours.log_transition.exp(), torch.from_numpy(theirs.transmat_))
    assert ours(frames, lengths).sum().item() == pytest.approx(
        theirs.score(flat, lengths.tolist()), 1e-9
    )


def test_sampling_and_fitting_give_back_the_model():
    frames, lengths, _ = data(1500, 60)
    model = gaussian("full")
    training = model.fit(frames, lengths)
    order = torch.cdist(MEANS.double(), model.emissions.means[:, 0]).argmin(1)
    assert training.stopped.startswith("converged")
    assert_close(model.emissions.means[order, 0].float(), MEANS, atol=0.08, rtol=0)
    assert_close(model.emissions.covariances[order, 0].float(), COVARIANCES, atol=0.12, rtol=0)
    assert_close(model.log_transition.exp()[order][:, order].float(), MOVES, atol=0.02, rtol=0)


@pytest.mark.parametrize(("covariance", "components"), KINDS)
def test_densities_and_marginals_equal_scipys(covariance, components):
    emissions = gaussian(covariance, components, features=3).emissions
    generator = torch.Generator().manual_seed(0)
    for parameter in emissions.parameters():
        parameter.data.normal_(generator=generator)
    patterns = torch.tensor(list(itertools.product([True, False], repeat=3)))
    frames = torch.randn(8, 3, generator=generator).double().where(patterns, torch.nan)
    ours = emissions(frames[None], patterns[None])[0]
    covariances = emissions.covariances.detach()
    covariances = covariances if covariance == "full" else covariances.diag_embed()
    for row, keep in enumerate(patterns[:-1]):
        densities = [
            multivariate_normal(mean[keep], matrix[keep][:, keep]).pdf(frames[row, keep])
            for mean, matrix in zip(
                emissions.means.detach().flatten(0, 1), covariances.flatten(0, 1), strict=True
            )
        ]
        mixed = torch.tensor(np.array(densities)).view(3, -1) * emissions.weight_logits.softmax(1)
        assert_close(ours[row], mixed.sum(1).log())
    assert_close(ours[-1], torch.zeros(3).double())
    assert_close(emissions(frames[None, :1])[0, 0], ours[0])


@pytest.mark.parametrize(("covariance", "components"), KINDS)
@pytest.mark.parametrize("missing", [False, True])
def test_em_never_lowers_its_objective_and_batches_add_up(covariance, components, missing):
    frames, lengths, _ = data()
    observed = torch.rand(frames.shape, generator=torch.Generator().manual_seed(1)) > 0.3
    known = {"observed": observed} if missing else {}
    frames = frames.where(observed, torch.nan) if missing else frames
    whole = gaussian(covariance, components)
    whole.initialise(frames, lengths, **known)
    parts = copy.deepcopy(whole)
    # With a tolerance of 0, a gain that rounding makes negative would stop it early.
    record = whole.fit(frames, lengths, max_iterations=12, tolerance=-1, warm_start=True, **known)
    assert rises(record) and record.stopped == "reached the limit of 12 iterations"
    training = BaumWelch(parts)
    for _ in range(12):
        for rows in torch.arange(30).split(11):
            training.accumulate(
                frames[rows], lengths[rows], **{k: v[rows] for k, v in known.items()}
            )
        training.update()
    assert_close(parts.state_dict(), whole.state_dict())


@pytest.mark.parametrize(("covariance", "components"), KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_em_survives_constant_features_repeats_and_an_unvisited_state(
    covariance, components, dtype
):
    frames = torch.tensor([[0.0, 1e4, 0], [1e-3, 1e4, 0]], dtype=dtype).repeat(10, 1)[None]
    allowed = torch.ones(4, 4, dtype=torch.bool)
    allowed[:, 3] = False
    model = gaussian(covariance, components, 4, 3, topology=allowed, start_states=[0, 1]).to(dtype)
    training = model.fit(frames)
    assert training.stopped.startswith("converged")
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    variances = model.emissions.covariances
    variances = variances.diagonal(dim1=2, dim2=3) if covariance == "full" else variances
    assert variances[..., 0].min().item() == pytest.approx(1e-3 * 0.25e-6, rel=1e-3)
    assert model.posteriors(frames)[..., 3].max() == 0


def test_float32_bears_states_that_lie_far_apart():
    emissions = GaussianEmissions(2, 1).set_parameters(means=torch.tensor([0.0, 1e4]))
    scores = emissions(torch.tensor([[[1e4 + 0.5]]]))
    assert scores[0, 0, 1].item() == pytest.approx(-0.125 - 0.918939, abs=1e-5)


def test_frozen_parameters_stay_and_labels_name_the_states():
    frames, lengths, states = data(60)
    labels = states.where(torch.arange(40) % 10 == 0, -1)
    model = gaussian()
    model.transition_logits.requires_grad_(False)
    before = model.log_transition
    assert rises(model.fit(frames, lengths, states=labels))
    assert torch.equal(model.log_transition, before)
    assert_close(model.emissions.means[:, 0].float(), MEANS, atol=0.3, rtol=0)
    path = model.viterbi(frames, lengths, states=(labels + 1).where(labels >= 0, -1) % 3).path
    assert torch.equal(path[:, 0], (labels[:, 0] + 1) % 3)

    model.emissions.set_parameters(means=MEANS + 1).means.requires_grad_(False)
    assert rises(model.fit(frames, lengths, warm_start=True))
    assert torch.equal(model.emissions.means[:, 0].float(), MEANS + 1)


def test_topologies_hold_in_samples_and_after_training():
    model = gaussian(states=5, topology="left-to-right", max_skip=1, end_states=[-1])
    frames, states = model.sample(200, 4, generator=torch.Generator().manual_seed(0))
    assert (states[:, 0] == 0).all() and (states[:, -1] == 4).all()
    assert states.diff().unique().tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="leaves out 1 sequences"):
        model.fit(frames, torch.tensor([2] + [4] * 199))
    assert (model.log_transition.isfinite() == torch.ones(5, 5).triu().tril(2).bool()).all()
    with pytest.raises(InputError, match="no path is 2 frames long"):
        model.sample(1, 2)


def test_an_unseen_symbol_stays_possible_and_a_missing_one_costs_nothing():
    model = HiddenMarkovModel(CategoricalEmissions(2, 3))
    assert rises(model.double().fit(torch.tensor([[0, 0, 1, 1, 0, 0]])))
    assert model(torch.tensor([[2]])).isfinite()
    gap = model(torch.tensor([[0, 99, 1]]), observed=torch.tensor([[True, False, True]]))
    assert_close(gap[0], model(torch.tensor([[0, k, 1] for k in range(3)])).logsumexp(0))


def test_a_users_emissions_train_by_gradient_and_not_by_em():
    frames, lengths, _ = data()
    model = HiddenMarkovModel(nn.Sequential(nn.Linear(2, 3), nn.LogSoftmax(-1)), 3).double()
    model.loss(frames, lengths).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())
    with pytest.raises(InputError, match="EM cannot train Sequential"):
        model.fit(frames, lengths)
    model.emissions.requires_grad_(False)
    assert rises(model.fit(frames, lengths))


def test_em_says_when_its_objective_falls():
    frames, lengths, _ = data()
    training = BaumWelch(truth())
    training.accumulate(frames, lengths)
    training.update()
    training.accumulate(frames * 3, lengths)
    with pytest.warns(UserWarning, match="objective fell"):
        training.update()
    assert "fell" in training.stopped


def test_the_classifier_tells_an_order_from_its_reverse():
    ramp = torch.linspace(0, 3, 12)[None, :, None].double()
    noise = torch.randn(40, 12, 1, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(40) % 2
    frames = torch.where(labels[:, None, None] == 0, ramp, ramp.flip(1)) + 0.3 * noise
    models = [gaussian(states=size, features=1, topology="left-to-right") for size in (2, 3)]
    classifier = HMMClassifier(models).double()
    assert rises(classifier.fit(frames[:20], labels=labels[:20]))
    assert torch.equal(classifier(frames[20:]).argmax(1), labels[20:])
    assert_close(classifier.log_likelihoods(frames), torch.stack([m(frames) for m in models], 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaussian()(torch.zeros(2, 5, 3)), r"\(batch, time, 2\)"),
        (lambda: gaussian()(torch.zeros(2, 5, 2), torch.tensor([6, 1])), "from 1 to 5"),
        (lambda: gaussian()(torch.zeros(1, 2, 2), states=torch.tensor([[0, 3]])), "from -1 to 2"),
        (lambda: gaussian().fit(torch.full((1, 5, 2), torch.nan)), "NaN"),
        (lambda: gaussian().fit(torch.full((1, 5, 2), torch.nan), warm_start=True), "NaN"),
        (lambda: gaussian(topology="left-right"), "Did you mean left-to-right"),
        (lambda: gaussian().set_parameters(transition=torch.ones(3, 3)), "sum to 1"),
        (lambda: gaussian().emissions.set_parameters(covariances=-MEANS), "positive definite"),
        (lambda: truth().emissions.set_parameters(covariances=-COVARIANCES), "positive definite"),
        (lambda: CategoricalEmissions(2, 3)(torch.tensor([[3]])), "from 0 to 2"),
        (lambda: HiddenMarkovModel(nn.Identity()), "give num_states"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("labels", [[0, 2], [-1, 0], [0]])
def test_the_loss_names_bad_labels(labels):
    classifier = HMMClassifier([truth(), truth()])
    with pytest.raises(InputError, match="labels must be 2 numbers from 0 to 1"):
        classifier.loss(torch.zeros(2, 3, 2), labels=torch.tensor(labels))


@pytest.mark.parametrize("kind", ["diagonal", "full", "codebook"])
def test_fitting_and_sampling_on_a_device_with_masks_and_generator_on_the_cpu(kind):
    observations, states = truth().sample(3, 12, generator=torch.Generator().manual_seed(0))
    known = {"observed": observations > -1, "states": states.where(states == 1, -1)}

    def fit_and_sample(device):
        frames = observations.to(device)
        if kind == "codebook":
            codebook = Codebook(4, 2).to(device).fit(frames.flatten(0, 1))
            emissions = CategoricalEmissions(3, 4, codebook=codebook)
        else:
            emissions = GaussianEmissions(3, 2, num_components=2, covariance=kind)
        hmm, generator = HiddenMarkovModel(emissions).to(device), torch.Generator().manual_seed(1)
        hmm.fit(frames, torch.tensor([12, 12, 11]), max_iterations=1, **known)
        results = [*hmm.sample(2, 4, generator=generator), emissions.sample(states, generator)]
        return [x.cpu() for x in (*results, emissions(frames, known["observed"]))]

    with fake_device() as device:
        assert_close(fit_and_sample(device), fit_and_sample("cpu"), atol=1e-2, rtol=1e-2)


def test_the_inverse_temperature_is_stored_under_its_released_key():
    classifier = HMMClassifier([truth(), truth()])
    classifier.load_state_dict({"log_sharpness": torch.tensor(2.0)}, strict=False)
    assert classifier.log_inverse_temperature.item() == 2


def test_sampling_uses_the_global_generator_unless_it_is_given_one():
    hmm = truth()
    with torch.random.fork_rng():
        before = torch.manual_seed(3).get_state()
        given = hmm.sample(2, 9, generator=torch.Generator().manual_seed(3))
        assert torch.equal(torch.get_rng_state(), before)
        assert_close(hmm.sample(2, 9), given)
