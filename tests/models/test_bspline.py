import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from timbre_torch.models import bspline_basis
from timbre_torch.models.bspline import uniform_basis

EDGES = torch.tensor([-3.0, -2.5, 0.0, 0.1, 4.0], dtype=torch.float64)


@pytest.mark.parametrize("order", range(1, 8))
def test_values_and_slopes_equal_scipy(order):
    knots = np.pad(EDGES.numpy(), order - 1, mode="edge")
    splines = BSpline(knots, np.eye(len(knots) - order), order - 1)
    x = torch.cat([torch.linspace(-2.99, 3.99, 40, dtype=torch.float64), EDGES])
    np.testing.assert_allclose(bspline_basis(x, EDGES, order), splines(x), atol=1e-12)
    if order > 1:
        jacobian = torch.autograd.functional.jacobian(
            lambda x: bspline_basis(x, EDGES, order).sum(0), x[:40]
        )
        np.testing.assert_allclose(jacobian.T, splines(x[:40], nu=1), atol=1e-10)


def test_the_basis_is_constant_outside_its_range():
    basis = bspline_basis(torch.tensor([-torch.inf, -9.0, 50.0]), EDGES, 3)
    assert basis.equal(torch.eye(6)[[0, 0, -1]])


@pytest.mark.parametrize("order", range(1, 6))
def test_the_uniform_basis_has_no_repeated_knots(order):
    knots = np.arange(1 - order, 4 + order) / 4
    splines = BSpline(knots, np.eye(len(knots) - order), order - 1)
    x = torch.linspace(-0.2, 1.2, 30, dtype=torch.float64)
    np.testing.assert_allclose(uniform_basis(x, 4, order), splines(x.clamp(0, 1)), atol=1e-12)
