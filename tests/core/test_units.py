"""No constant has the unit of f or of a constraint, and variables need no centring."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize

from problems.testing import EXACTNESS, check_solver
from scipy_iaipal import iaipal
from tests.rules import cases, ordinary
from tests.support import solve

BOTH = pytest.mark.parametrize("given", [True, False], ids=["jac", "no jac"])
TARGET = np.array([3, 0.5])


def test_powers_of_two_change_no_bit_of_a_run():
    check_solver(iaipal, properties=EXACTNESS, max_examples=25)


HINGE = {"fun": lambda x: np.maximum(1 - x, 0).sum(), "x0": np.zeros(3)}
SADDLE = {"fun": lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, "x0": np.zeros(2)}
VALLEY = {"fun": lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, "x0": [-1.2, 1]}


@pytest.mark.parametrize(
    "arguments",
    [
        HINGE,
        SADDLE,
        VALLEY,
        ordinary.kinked_f("minimax", 3, 0, 0)[0],
        cases.kinked("apex", 0, 1)[0],
    ],
    ids=["hinge", "saddle", "valley", "minimax", "apex"],
)
@pytest.mark.parametrize("factor", [2.0**-20, 2.0**10])
def test_nor_do_they_at_kinks_saddles_and_valleys(arguments, factor):
    plain = solve(arguments)
    scaled = solve(arguments | {"fun": lambda x: factor * arguments["fun"](x)})
    assert plain.success
    assert scaled.nfev == plain.nfev
    np.testing.assert_array_equal(scaled.x, plain.x)


@BOTH
@pytest.mark.parametrize(("in_t", "in_y"), [(293, 0), (2020, 0), (0, 1e5)])
@pytest.mark.parametrize("seed", range(4))
def test_a_minimax_fit_under_offsets_reaches_the_value_of_its_centred_twin(seed, in_t, in_y, given):
    rng = np.random.default_rng(seed)
    centred = np.c_[np.ones(25), rng.uniform(0, 20, (25, 1 + seed % 2))]
    n, ones = centred.shape[1], np.ones((25, 1))
    y = centred @ rng.normal(size=n) + rng.laplace(size=25)
    rows = np.block([[centred, -ones], [-centred, -ones]])
    least = linprog(np.eye(n + 1)[n], rows, np.r_[y, -y], bounds=(None, None)).fun
    X, y = np.c_[ones, centred[:, 1:] + in_t], y + in_y

    def jac(b):
        misses = X @ b - y
        return np.sign(misses[abs(misses).argmax()]) * X[abs(misses).argmax()]

    result = iaipal(lambda b: abs(X @ b - y).max(), np.zeros(n), jac=jac if given else None)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=1e-4)


@BOTH
@pytest.mark.parametrize("origin", [1e4, 1e6, 1e8, 1.7e9])
def test_a_soft_threshold_around_a_far_origin_is_not_claimed_above_its_minimum(origin, given):
    def fun(x):
        return np.sum((x - origin - TARGET) ** 2) / 2 + abs(x - origin).sum()

    def jac(x):
        return x - origin - TARGET + np.sign(x - origin)

    result = iaipal(fun, [0, 0], jac=jac if given else None)
    assert result.success or origin > 1e4
    assert not result.success or result.fun == pytest.approx(2.625, abs=5e-3)


@BOTH
@pytest.mark.parametrize("origin", [1e8, 1.7e9])
def test_nor_is_the_projection_on_an_l1_ball(origin, given):
    ball = {"type": "ineq", "fun": lambda x: 1 - abs(x - origin).sum()}
    slopes = {"jac": lambda x: 2 * (x - origin - TARGET)} if given else {}
    ball |= {"jac": lambda x: -np.sign(x - origin)} if given else {}
    result = iaipal(
        lambda x: np.sum((x - origin - TARGET) ** 2), [0, 0], constraints=ball, **slopes
    )
    assert not result.success or result.fun == pytest.approx(4.25, abs=0.1)


@pytest.mark.parametrize("start", [1e-12, 1e-9])
@pytest.mark.parametrize("ratio", [0.1, 3, 40])
def test_variables_of_a_tiny_unit_do_not_loosen_a_constraint_that_f_ignores(start, ratio):
    def divider(x):
        return (x[1] / x[2]) ** 2 / ratio**2 - 1

    row = {"type": "eq", "fun": divider}
    limits = [(None, None), (1e-16, None), (1e-16, None)]
    result = iaipal(lambda x: (x[0] - 1) ** 2, [0.5, start, start], bounds=limits, constraints=row)
    assert result.success
    assert abs(divider(result.x)) < 1e-6


@pytest.mark.parametrize("top", [2000, 5000])
def test_nor_do_the_huge_columns_of_a_polynomial_in_raw_units(top):
    t = np.linspace(0, top, 40)
    y = np.sqrt(t / top) + 0.05 * np.sin(25 * t / top)

    V = np.vander(t / top, 6)
    twin = minimize(
        lambda c: np.sum((V @ c - y) ** 2),
        np.polyfit(t / top, y, 5),
        constraints=LinearConstraint(np.diff(V, axis=0), 0, np.inf),
        method="SLSQP",
        tol=1e-14,
    )
    X = np.vander(t, 6)
    rising = LinearConstraint(np.diff(X, axis=0), 0, np.inf)
    result = iaipal(lambda c: np.sum((X @ c - y) ** 2), np.zeros(6), constraints=rising)
    assert not result.success or result.fun <= 1.001 * twin.fun
