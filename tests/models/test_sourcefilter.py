import copy

import pytest
import torch
from torch.overrides import TorchFunctionMode

from benchmarks import known_instrument as known
from tests.fake_device import copies_to_cpu, fake_device
from timbre_torch import InputError
from timbre_torch.features import PartialEnvelopes
from timbre_torch.models import SourceFilterModel, bspline_basis, fit_source_filter
from timbre_torch.models.sourcefilter.calibration import REPORTED_LEVELS_DB, error_by_level
from timbre_torch.models.sourcefilter.fitting import fix_gauge, initialise_randomly
from timbre_torch.models.sourcefilter.objective import Batch, cost, objective, sufficient_statistics

K = known.NUM_PARTIALS
LEVEL_EDGES = torch.linspace(-40, 0, 6, dtype=torch.float64)


def new_model(**settings):
    return SourceFilterModel(["known"], num_partials=K, **settings)


def take(notes, rows):
    return PartialEnvelopes(
        *(f[rows].double() if f.is_floating_point() else f[rows] for f in notes)
    )


def labelled(notes):
    return Batch(torch.zeros(len(notes.f0_hz), dtype=torch.long), notes, notes.f0_hz * torch.nan)


@pytest.fixture(scope="module")
def fitted():
    model = new_model()
    fit_source_filter(model, "known", known.envelopes(2.0))
    return model


@pytest.fixture
def paper():
    """A random model, one note, and that note's U, V and error in the paper's notation."""
    model = new_model(min_level_db=-40.0, dynamics=False).double()
    initialise_randomly(model, torch.Generator().manual_seed(0))
    note = take(known.envelopes(2.0), [7])
    V = bspline_basis(note.f0_hz * known.NUMBERS, 20 * 2 ** (torch.arange(109).double() / 12), 4).T
    U, errors = [], []
    for phase, frames in enumerate([~known.RELEASE, known.RELEASE]):
        level = note.level_db[0, frames]
        U.append(bspline_basis(level, LEVEL_EDGES, 3).T)
        prediction = (
            level + model.source_db[0, :, phase] @ U[-1] + (V.T @ model.filter_db[0])[:, None]
        )
        errors.append((prediction - note.partials_db[0, frames].T).detach())
    return model, labelled(note), U, V, errors


def test_cost_and_gradients_are_equations_10_to_13(paper):
    model, batch, U, V, errors = paper
    ours = cost(model, sufficient_statistics(model, [batch]))[0]
    torch.testing.assert_close(
        ours, sum(e.square().sum() / (2 * e.shape[1]) for e in errors) / (2 * K)
    )
    ours.backward()
    for phase, e in enumerate(errors):  # eqs. 11 and 12 drop the factor 1 / 2K
        torch.testing.assert_close(
            model.source_db.grad[0, :, phase] * 2 * K, e @ U[phase].T / e.shape[1]
        )
    torch.testing.assert_close(
        model.filter_db.grad[0], sum(V @ e.mean(1) for e in errors) / (2 * K)
    )


def test_variance_by_level_is_equations_14_and_15(paper):
    model, batch, U, _, errors = paper
    squares, _ = error_by_level(model, batch)[:, 0]
    at_levels = bspline_basis(REPORTED_LEVELS_DB.double(), LEVEL_EDGES, 3).T
    for phase, e in enumerate(errors):
        torch.testing.assert_close(
            squares[phase], e.square().sum(0) @ U[phase].T @ at_levels / e.numel()
        )


def test_the_solution_has_no_gradient():
    model, notes = new_model().double(), take(known.envelopes(2.0), slice(None))
    notes.partials_db[::3, :, 9:] = torch.nan
    dynamic = torch.linspace(0.2, 0.9, 4).repeat(8).double()
    fit_source_filter(model, 0, notes, dynamic)
    objective(
        model, sufficient_statistics(model, [labelled(notes)._replace(dynamic=dynamic)]), 0.3
    ).sum().backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-6


def test_a_known_source_and_filter_come_back(fitted):
    assert max(known.recovery_errors(fitted)) < 0.5


def test_they_come_back_from_sound():
    model = new_model(dynamics=False)
    fit_source_filter(model, 0, model.analyse(known.waveforms(22050), 22050))
    assert max(known.recovery_errors(model)) < 0.5


def test_variances_and_likelihood(fitted):
    notes = known.envelopes(2.0)
    variance = fitted.variance(0, notes.level_db, notes.release)
    assert variance.mean().item() == pytest.approx(4, rel=0.1)
    normal = torch.distributions.Normal(
        fitted(0, notes.f0_hz, notes.level_db, notes.release), variance.sqrt()
    )
    expected = normal.log_prob(notes.partials_db)[:, known.LEVEL_DB >= -30].sum((1, 2))
    torch.testing.assert_close(fitted.log_likelihood(0, notes), expected, rtol=1e-5, atol=0)


def test_padding_changes_neither_likelihood_nor_gradient(fitted):
    model, notes = copy.deepcopy(fitted).double(), take(known.envelopes(2.0), [0, 1])
    notes.lengths[1] = 70
    notes.partials_db[1, 70:], notes.level_db[1, 70:] = torch.nan, torch.nan
    short = PartialEnvelopes(*(field[1:, :70] if field.ndim > 1 else field[1:] for field in notes))
    values = model.log_likelihood(0, notes)[1], model.log_likelihood(0, short)[0]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value, model.source_db) for value in values))


@pytest.mark.parametrize("named", [True, False])
def test_the_source_follows_the_dynamic_or_else_the_level(named):
    notes, dynamic = known.envelopes(0), torch.tensor([0.25, 0.875]).repeat(16)
    notes.partials_db[1::2] += known.NUMBERS / 2
    notes.peak_db[1::2] += 0 if named else 20
    errors = {}
    for dynamics in (True, False):
        model = new_model(dynamics=dynamics)
        fit_source_filter(model, 0, notes, dynamic if named else None)
        errors[dynamics] = (
            model.residuals(0, notes, dynamic if named else None).square().nanmean().sqrt()
        )
    assert errors[True] < 0.4 and errors[False] > 2


def test_the_gauge_is_fixed(fitted):
    moved = copy.deepcopy(fitted).requires_grad_(False)
    moved.source_db += 7
    moved.filter_db -= 7
    fix_gauge(moved)
    torch.testing.assert_close(moved.state_dict(), fitted.state_dict(), atol=1e-4, rtol=0)


def test_the_filter_is_flat_outside_training(fitted):
    lowest, highest = fitted.range_hz[0].tolist()
    gain = fitted.filter(0, torch.tensor([[5.0, lowest, highest, 90000]]))[0]
    torch.testing.assert_close(gain[[0, 3]], gain[[1, 2]])
    assert gain.abs().max() < 3


def test_gradients_reach_pitch_level_and_dynamic():
    model = new_model().double()
    initialise_randomly(model, torch.Generator().manual_seed(1))
    inputs = [torch.tensor(x).double().requires_grad_() for x in ([301.0], [[-20.0, -3]], [0.4])]
    release = torch.tensor([[False, True]])
    assert torch.autograd.gradcheck(
        lambda f0, level, dynamic: model(0, f0, level, release, dynamic), inputs
    )


def test_a_mistyped_instrument_gets_the_nearest(fitted):
    with pytest.raises(InputError, match="Did you mean known"):
        fitted.filter("knwon", torch.ones(1, 1))


def test_the_loss_through_forward_is_the_fast_objective():
    model, notes = new_model().double(), take(known.envelopes(2.0), slice(6))
    initialise_randomly(model, torch.Generator().manual_seed(0))
    notes.partials_db[::2, :, 9:], notes.lengths[1] = torch.nan, 70
    notes.release[3] = False
    batch = labelled(notes)._replace(dynamic=torch.linspace(0.2, 0.9, 6).double())
    losses = (
        model.loss(*batch, smoothness=0.3),
        objective(model, sufficient_statistics(model, [batch]), 0.3)[0],
    )
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(x, [*model.parameters()]) for x in losses))


def test_the_fit_stays_on_its_device(fitted):
    notes = known.envelopes(2.0)
    with fake_device() as device, copies_to_cpu(at_most=32):
        model = new_model().to(device)
        moved = PartialEnvelopes(*(field.to(device) for field in notes))
        fit_source_filter(model, "known", moved._replace(lengths=notes.lengths))
    found = {name: value.cpu() for name, value in model.state_dict().items()}
    torch.testing.assert_close(found, fitted.state_dict(), atol=1e-3, rtol=1e-4)


def test_the_fit_takes_no_median_that_deterministic_cuda_refuses():
    class Strict(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            assert function.__name__ not in ("median", "nanmedian", "kthvalue")
            return function(*arguments, **options or {})

    model = new_model()
    with Strict():
        fit_source_filter(model, "known", known.envelopes(2.0))
    assert model.contour.isfinite().all()
