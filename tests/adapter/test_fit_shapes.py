"""Tall, wide and sparse fits, against NumPy's and SciPy's linear solvers."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, nnls
from scipy.sparse.linalg import lsmr

from scipy_iaipal import Status, least_squares
from scipy_iaipal._core.model import work


def scattered(n, seed):
    rng = np.random.default_rng(seed)
    where = np.repeat(np.arange(3 * n), 4), rng.integers(0, n, 12 * n)
    return sp.csr_array((rng.normal(size=12 * n), where), (3 * n, n)), rng.normal(size=3 * n)


def test_tall():
    t = np.linspace(0, 1, 25_000)
    V, y = np.vander(t, 4), np.sin(3 * t)
    result = least_squares(lambda p: V @ p - y, np.ones(4))
    assert result.success and result.x == pytest.approx(np.polyfit(t, y, 3), rel=1e-6)


@pytest.mark.parametrize("rows", [0, 1])
def test_wide(rows):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(15, 4000)), rng.normal(size=15)
    total = [LinearConstraint(np.ones(4000), 5, 5)] * rows
    result = least_squares(
        lambda x: A @ np.sin(x) - b, np.zeros(4000), lambda x: A * np.cos(x), constraints=total
    )
    assert result.success and result.route == "fit" and result.cost < 1e-20 and result.nit < 30
    assert not rows or result.x.sum() == pytest.approx(5)


@pytest.mark.parametrize("seed", range(3))
def test_wide_with_bounds(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.random((20, 300)), rng.normal(size=20)
    result = least_squares(lambda x: A @ x - b - 1, np.zeros(300), lambda x: A, (0, np.inf))
    assert result.success and 2 * result.cost == pytest.approx(nnls(A, b + 1)[1] ** 2)


@pytest.mark.parametrize("bounded", [False, True])
def test_factors_that_would_fill_in(bounded):
    A, b = scattered(2500, 0)
    bounds = (-0.3, 0.3) if bounded else (-np.inf, np.inf)
    result = least_squares(lambda x: A @ x - b, np.zeros(2500), lambda x: A, bounds)
    assert result.success and result.route == "fit" and result.ncalls < 60
    if bounded:
        moved = np.clip(result.x - A.T @ (A @ result.x - b), *bounds)
        assert moved == pytest.approx(result.x, abs=1e-5)
    else:
        assert result.x == pytest.approx(lsmr(A, b, atol=1e-13, btol=1e-13)[0], abs=1e-5)


def test_an_iterative_fit_with_a_constraint_and_a_time_limit():
    A, b = scattered(2500, 1)
    call = {"fun": lambda x: A @ x - b, "x0": np.zeros(2500), "jac": lambda x: A}
    result = least_squares(**call, constraints=LinearConstraint(np.ones(2500), 5, 5))
    assert result.success and result.x.sum() == pytest.approx(5)
    assert np.ptp(A.T @ (A @ result.x - b)) < 1e-5  # the gradient is along the normal
    assert least_squares(**call, maxtime=0).reason is Status.MAXTIME


def test_a_few_parameters_that_each_enter_many_residuals():
    """As in a bundle adjustment: the gains of 60 sensors, times levels, with no scale fixed."""
    rng = np.random.default_rng(0)
    sensor, level = rng.integers(0, 60, 6000), 60 + np.repeat(np.arange(1500), 4)
    planted = rng.uniform(1, 2, 1560)
    y = planted[sensor] * planted[level] + 0.01 * rng.normal(size=6000)
    where = np.repeat(np.arange(6000), 2), np.c_[sensor, level].ravel()
    pattern = sp.csr_array((np.ones(12_000), where))
    result = least_squares(lambda x: x[sensor] * x[level] - y, np.ones(1560), jac_sparsity=pattern)
    assert result.success and result.route == "fit" and result.ncalls < 400
    assert 2 * result.cost / (6000 - 1559) == pytest.approx(1e-4, rel=0.1)


def laplacian(points, dimensions):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points))
    return sp.csr_array(reduce(sp.kronsum, [line] * dimensions))


@pytest.mark.parametrize(("points", "dimensions"), [(2000, 1), (16, 3)])
def test_ill_conditioned_equations(points, dimensions):
    """On a line, static pivots are too coarse; in a cube, the factors would fill in."""
    L = laplacian(points, dimensions)
    planted = np.sin(np.arange(L.shape[0]) / 500)
    b = L @ planted
    result = least_squares(lambda x: L @ x - b, np.zeros(len(b)), lambda x: L)
    assert result.route == "fit" and result.x == pytest.approx(planted, abs=1e-6)


def test_minres_goes_on_if_factors_prove_too_large(monkeypatch):
    monkeypatch.setattr(work, "MOST_OPERATIONS", 0)
    L = sp.csr_array(laplacian(3000, 1) + sp.identity(3000))
    result = least_squares(lambda x: L @ (x - 1), np.zeros(3000), lambda x: L)
    assert result.success and result.route == "fit" and result.x == pytest.approx(1)


@pytest.mark.parametrize("seed", range(2))
def test_inexact_solves_do_not_make_pivoting_cycle(seed):
    A, _ = scattered(4000, seed)
    planted = np.random.default_rng(seed).normal(size=4000)

    def residuals(x):
        return A @ (x + x**3 / 10 - planted)

    def jac(x):
        return A @ sp.diags(1 + 0.3 * x**2)

    result = least_squares(residuals, np.full(4000, 0.1), jac, (-1, 1))
    assert result.success and result.nit < 40 and result.ninner < 500
