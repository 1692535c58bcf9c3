import copy
import itertools
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks import recovery
from tests.models.hmm.kinds import (
    EMISSIONS,
    concatenated,
    hmmlearns,
    model,
    rises,
    seeded,
    sequences,
)
from timbre_torch import InputError
from timbre_torch import models as m
from timbre_torch.models.hmm import baum_welch, initialisation

DURATIONS = {"chain": m.ExplicitDurationHMM, "max_duration": 4}


def overlapping_symbols(batch=10, time=200):
    emissions = m.CategoricalEmissions(2, 2).set_parameters(probabilities=[[0.9, 0.1], [0.1, 0.9]])
    truth = m.HiddenMarkovModel(emissions).set_parameters(transition=[[0.95, 0.05], [0.05, 0.95]])
    return truth, truth.sample(batch, time, generator=seeded())[0]


@pytest.mark.parametrize(
    ("emissions", "chain", "states"),
    [
        ("categorical", "cyclic", 5),
        ("categorical-overlapping", "sticky", 2),
        ("mixture", "random", 4),
        ("tied", "random", 3),
        ("poisson", "random", 4),
        ("bernoulli", "cyclic", 2),
        ("autoregressive", "cyclic", 4),
    ],
)
def test_fit_recovers_a_known_model(emissions, chain, states):
    assert recovery.shortfall(emissions, chain, states, seed=0) < recovery.MARGIN


@pytest.mark.slow
@pytest.mark.parametrize("emissions", recovery.EMISSIONS)
@pytest.mark.parametrize("chain", recovery.CHAINS)
def test_fit_recovers_a_known_model_in_19_of_20_seeds(emissions, chain):
    assert len(recovery.failed_fits(emissions, chain)) <= 1


def test_trials_on_pieces_of_a_long_sequence_find_a_late_state():
    means = torch.tensor([0.0, 6.0]).repeat_interleave(10).repeat(1100)
    means[-300:] = 12
    hmm = m.HiddenMarkovModel(m.GaussianEmissions(3, 1))
    hmm.fit(means + torch.randn(len(means), generator=seeded()))
    assert hmm.emissions.means.flatten().sort().values.round().tolist() == [0, 6, 12]


def test_a_plateau_is_not_called_converged():
    truth, symbols = overlapping_symbols()
    hmm = m.HiddenMarkovModel(m.CategoricalEmissions(2, 2))
    record = hmm.fit(symbols, warm_start=True, max_iterations=15)
    assert hmm.loss(symbols) > truth.loss(symbols) + 0.1
    assert record.stopped.startswith("reached the limit of 15 iterations on a plateau")


def test_em_goes_on_while_its_small_gains_grow():
    frames = torch.tensor([-3.0, 3]).repeat(100) + torch.randn(200, generator=seeded())
    alike = m.GaussianEmissions(2, 1).set_parameters(means=[-0.001, 0.001])
    hmm = m.HiddenMarkovModel(alike).set_parameters(transition=[[0.4, 0.6], [0.6, 0.4]])
    record = hmm.fit(frames, warm_start=True)
    assert record.objectives[2] - record.objectives[1] < record.tolerance
    assert hmm.emissions.means.flatten().round().tolist() == [-3, 3]


@pytest.mark.parametrize("kind", ["categorical", "tied", "mixture", "poisson", "autoregressive"])
@pytest.mark.parametrize(
    "topology", ["left-to-right", pytest.param("ergodic", marks=pytest.mark.slow)]
)
def test_a_fit_depends_on_its_seed_and_not_on_earlier_fits(kind, topology):
    hmm, rows = model(kind, 2, topology=topology), sequences(kind)

    def fitted(seed):
        start = hmm.fit(rows, max_iterations=1, seed=seed).objectives[0]
        return start, hmm.log_transition, hmm(rows)

    first, other, again = fitted(0), fitted(1), fitted(0)
    assert abs(first[0] - other[0]) > 1e-9
    assert_close(again, first, rtol=1e-12, atol=1e-12)


def test_a_second_fit_of_a_classifier_and_its_trials_equals_the_first():
    classifier, rows = m.HMMClassifier([model("categorical", 2)]), sequences("categorical")
    first, second = (classifier.fit(rows, labels=[0] * 3, max_iterations=2) for _ in range(2))
    assert_close(first.objectives, second.objectives, rtol=1e-12, atol=1e-12)


def with_zeros(kind):
    """A model, and a function that gives the probabilities that were set to zero."""
    hmm = model(kind, **DURATIONS) if kind == "diagonal" else model(kind)
    hmm.set_parameters(
        initial=[0.5, 0.5, 0], transition=[[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
    )
    name, values = {
        "diagonal": ("duration", [[0.5, 0.5, 0, 0]] + [[0.25] * 4] * 2),
        "categorical": ("probabilities", [[0.5, 0.5, 0, 0]] + [[0.25] * 4] * 2),
        "mixture": ("weights", [[0, 1], [0.5, 0.5], [0.5, 0.5]]),
        "poisson": ("rates", [[0, 1], [2, 3], [4, 1]]),
        "bernoulli": ("probabilities", [[0, 0.5], [0.5, 0.5], [0.2, 0.7]]),
    }[kind]
    (hmm if kind == "diagonal" else hmm.emissions).set_parameters(**{name: values})

    def zeros(hmm):
        own = hmm.log_duration.exp() if kind == "diagonal" else getattr(hmm.emissions, name)
        chain = hmm.log_initial[2:], hmm.log_transition[[0, 1, 2], [2, 0, 1]]
        return torch.cat([torch.cat(chain).exp(), own[torch.tensor(values) == 0]])

    return hmm, zeros


@pytest.mark.parametrize("kind", ["diagonal", "categorical", "mixture", "poisson", "bernoulli"])
def test_zeros_outlast_em_storage_and_weight_decay(kind):
    original, zeros = with_zeros(kind)
    frames, _ = original.sample(4, 12, generator=seeded())
    hmm = model(kind, **DURATIONS) if kind == "diagonal" else model(kind)
    plain = copy.deepcopy(hmm.state_dict())
    hmm.load_state_dict(original.state_dict())
    for warm_start in (True, False):
        assert rises(hmm.fit(frames, warm_start=warm_start, max_iterations=2))
        assert not zeros(hmm).any()
    (hmm.loss(frames) + sum(x.square().sum() for x in hmm.parameters()) / 2).backward()
    for parameter in hmm.parameters():
        parameter.data -= parameter.grad  # so much decay that nothing is left of a logit
        assert parameter.isfinite().all()
    assert not zeros(hmm).any()
    hmm.load_state_dict(plain)
    assert zeros(hmm).all()


def test_setting_probabilities_again_lifts_the_zeros_and_not_the_topology():
    hmm = model(states=2, topology="left-to-right").set_parameters(transition=torch.eye(2))
    hmm.set_parameters(transition=torch.full((2, 2), 0.5))
    assert_close(hmm.log_transition, torch.tensor([[0.5, 0.5], [0, 1]]).double().log())
    assert not any(name.endswith("zeros") for name in hmm.state_dict())


def test_a_cold_start_numbers_the_states_as_the_zeros_require():
    moves = 0.6 * torch.eye(4) + 0.4 * torch.eye(4).roll(1, 1)
    hmm = m.HiddenMarkovModel(m.GaussianEmissions(4, 1).set_parameters(means=[10, 0, 15, 5]))
    hmm.set_parameters(initial=[1, 0, 0, 0], transition=moves)
    hmm.fit(hmm.sample(10, 40, generator=seeded())[0])
    assert hmm.emissions.means.flatten().round().tolist() == [10, 0, 15, 5]


@pytest.mark.parametrize("options", [{}, DURATIONS | {"topology": "left-to-right"}])
def test_restarts_are_one_batch_and_keep_the_best_of_the_single_fits(options, monkeypatch):
    rows, limits = sequences(), {"max_iterations": 3, "weights": [1, 2, 1]}
    singles = [model(**options) for _ in range(3)]
    singles[0].fit(rows, seed=5, **limits)
    for number, single in enumerate(singles[1:], 1):
        batch = single._as_batch(rows, None, {}).with_weights(limits["weights"])
        initialisation.reinitialise(single, batch, 5, 3, restart=number)
        single.fit(rows, warm_start=True, **limits)
    losses = [single.loss(rows, weights=[1, 2, 1]).item() for single in singles]
    assert min(b - a for a, b in itertools.pairwise(sorted(losses))) > 1e-6

    hmm, sizes, stacked = model(**options), [], baum_welch._stacked_scores
    monkeypatch.setattr(
        baum_welch, "_stacked_scores", lambda own, x: sizes.append(len(own)) or stacked(own, x)
    )
    record = hmm.fit(rows, restarts=3, seed=5, **limits)
    assert sizes[-4:] == [3] * 4 and record.model is hmm
    assert_close(hmm.state_dict(), singles[losses.index(min(losses))].state_dict())


@pytest.mark.parametrize("kind", ["categorical", "full", "autoregressive", "durations", "classes"])
def test_a_weight_of_2_is_a_duplicate_and_of_0_an_absence(kind):
    first, second, third = sequences(kind if kind in EMISSIONS else "diagonal")
    junk = third * torch.nan if third.is_floating_point() else third + 99
    weighted, repeated = {"weights": [2, 0, 1]}, {}
    if kind == "classes":
        hmm = m.HMMClassifier([model(), model(states=2)]).double()
        weighted["labels"], repeated["labels"] = [0, 0, 1], [0, 0, 1]
    else:
        hmm = model(**DURATIONS) if kind == "durations" else model(kind)
    for name in ("statistics", "loss", "bic")[: 2 if kind == "classes" else 3]:
        found = getattr(hmm, name)([first, junk, second], **weighted)
        assert_close(
            found, getattr(hmm, name)([first, first, second], **repeated), check_dtype=False
        )
    other, limits = copy.deepcopy(hmm), {"max_iterations": 2, "warm_start": True}
    hmm.fit([first, junk, second], **weighted, **limits)
    other.fit([first, first, second], **repeated, **limits)
    assert_close(hmm.state_dict(), other.state_dict())


def test_a_sequence_of_no_weight_has_no_part_in_the_start():
    rows, hmm, other = sequences(), model(), model()
    hmm.fit([rows[0] + 100, *rows], weights=[0, 1, 1, 1], max_iterations=1)
    other.fit(rows, max_iterations=1)
    assert_close(hmm.state_dict(), other.state_dict())


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, math.nan, 1], [1, 1], [0, 0, 0]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weight"):
        model().fit(sequences(), weights=weights)


@pytest.mark.parametrize("kind", sorted(set(EMISSIONS) - {"bernoulli", "autoregressive"}))
def test_aic_and_bic_equal_hmmlearns(kind):
    ours, rows = model(kind), sequences(kind)
    theirs = hmmlearns(ours)
    uncounted = 2 if kind == "mixture" else 0  # hmmlearn counts the weights of one state alone
    aic, bic = theirs.aic(*concatenated(rows)), theirs.bic(*concatenated(rows))
    assert ours.aic(rows) == pytest.approx(aic + 2 * uncounted, 1e-9)
    assert ours.bic(rows) == pytest.approx(bic + math.log(48) * uncounted, 1e-9)


def test_free_parameters_leave_out_what_is_forbidden_zero_or_frozen():
    assert model(topology="left-to-right").num_free_parameters() == 0 + 2 + 6 + 6
    assert model("bernoulli").num_free_parameters() == 2 + 6 + 6
    assert model("autoregressive").num_free_parameters() == 2 + 6 + 3 * (8 + 2 + 2)
    assert with_zeros("mixture")[0].num_free_parameters() == 1 + 3 + 5 * 4 + 2
    assert with_zeros("diagonal")[0].num_free_parameters() == 1 + 0 + 7 + 12
    hmm = with_zeros("poisson")[0]
    hmm.transition_logits.requires_grad_(False)
    assert hmm.num_free_parameters() == 1 + 5


class UnitNormals(nn.Module):
    """A user's emissions, with no more than EM needs."""

    def __init__(self):
        super().__init__()
        self.means = nn.Parameter(torch.tensor([-1.0, 1.0]))

    def forward(self, frames):
        return -(frames[..., None] - self.means).square() / 2

    def statistics(self, frames, shares):
        return {"mass": shares.sum((0, 1)), "sum": (shares * frames[..., None]).sum((0, 1))}

    def maximise(self, statistics):
        self.means.copy_(statistics["sum"] / statistics["mass"])


def test_a_users_emissions_take_lists_restarts_and_criteria():
    hmm, rows = m.HiddenMarkovModel(UnitNormals(), 2), [[-9.0, -9, 7], [7.0, 7, 7, -9]]
    hmm.fit(rows, restarts=2)
    assert hmm.emissions.means.tolist() == pytest.approx([-9, 7])
    assert hmm.aic(rows) == pytest.approx(2 * 5 - 2 * hmm(rows).sum().item())
