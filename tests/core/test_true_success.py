"""Problems as users write them: odd units, noise, symmetric starts, kinks and impossible rows."""

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der

import problems
from scipy_iaipal import Status, iaipal
from tests.support import assert_solves, nearest, solve, total


@pytest.mark.parametrize("name", problems.testing.DISGUISES)
def test_disguises(name):
    for seed in range(18):
        p = problems.convex_nlp(1 + seed % 6, 1 + seed // 6, seed)
        problems.testing.check_problem(iaipal, p, properties=name)


@pytest.mark.parametrize("seed", [0, 3868])
def test_a_row_that_does_not_feel_a_variable_at_its_floor(seed):
    p = problems.convex_nlp(n=1, rows=2, seed=seed)
    problems.testing.check_problem(iaipal, p, properties="log_floor")


def test_a_disguise_catches_a_solver_that_trusts_its_units():
    with pytest.raises(AssertionError, match="units"):
        problems.testing.check_solver("SLSQP", properties="units", max_examples=30)


def test_a_wild_row_is_not_taken_for_a_noisy_one():
    pytest.importorskip("optiprofiler")
    p = problems.load_cutest("S365")
    result = solve(p.for_scipy(), maxiter=150)
    assert not result.success or problems.certify(p, result.x).passes()


def bowl(x):
    return np.sum(np.cosh(x - [1, 2])) + 10


@pytest.mark.parametrize(
    "coarse",
    [
        lambda x: float(f"{bowl(x):.8g}"),
        lambda x: float(np.float32(bowl(x))),
        lambda x: bowl(x) + 1e8,
        lambda x: bowl(x) + 1e-7 * np.sin(1e11 * x @ [1, 1.37]),
    ],
    ids=["printed", "float32", "constant", "jitter"],
)
def test_noise_limits_the_accuracy_and_is_reported(coarse):
    result = iaipal(coarse, [0.3, 0.4])
    assert_solves(result, [1, 2], 1e-2)
    assert "Noise" in result.message
    assert result.optimality >= np.linalg.norm(np.sinh(result.x - [1, 2]))
    assert result.nfev < 400


def test_differences_that_are_all_zero_prove_nothing():
    result = iaipal(lambda x: float(f"{bowl(x) + 1e3:.5g}"), [0.3, 0.4])
    assert not result.success
    assert "jac" not in result.message


@pytest.mark.parametrize("units", [(1e-9, 1e6), (1e9, 1e-6), (1e-7, 1e-7)])
def test_si_units_without_derivatives(units):
    result = iaipal(lambda x: 1e-6 * rosen(x / units), 0.3 * np.array(units))
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-3)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize(
    ("fun", "jac", "x0", "rest", "least"),
    [
        (lambda x: -x @ x, lambda x: -2 * x, [0, 0, 0], {"bounds": Bounds(-1, 1)}, -3),
        (lambda x: x[0] * x[1], lambda x: x[::-1], [0, 0], {"bounds": Bounds(-1, 1)}, -1),
        (lambda x: x[0] ** 3, lambda x: 3 * x**2, [0], {"bounds": Bounds(-1, 1)}, -1),
        (
            lambda x: -x @ x,
            lambda x: -2 * x,
            [0.25] * 4,
            {"bounds": Bounds(0, 1), "constraints": total(4)},
            -1,
        ),
        (
            lambda x: x[0],
            lambda x: [1, 0],
            [1, 0],
            {"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}},
            -1,
        ),
    ],
    ids=["maximum", "saddle", "inflection", "equal weights", "top of a circle"],
)
def test_a_stationary_start_is_left(fun, jac, x0, rest, least, derivatives):
    result = iaipal(fun, x0, jac=jac if derivatives else None, **rest)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-6)


def test_looking_around_costs_an_ordinary_solve_two_gradients():
    counts = []
    result = iaipal(
        rosen, np.cos(np.arange(6)), jac=rosen_der, callback=lambda x, s: counts.append(s.njev)
    )
    assert result.success
    assert result.njev <= counts[-2] + 1 + 2


@pytest.mark.parametrize(
    ("row", "target", "expected"),
    [
        (lambda x: 1 - abs(x).sum(), [2, 0.3, -0.2], [1, 0, 0]),
        (lambda x: x.min() - 1, [0, -1, 3], [1, 1, 3]),
        (lambda x: x[0] - np.hypot(x[1], x[2]), [-2, 0.5, 1], [0, 0, 0]),
    ],
    ids=["l1 ball", "minimum", "apex"],
)
def test_a_kink_is_certified_by_a_combination_of_slopes(row, target, expected):
    arguments = nearest(target) | {"x0": [2, 1.5, 1.2], "constraints": {"type": "ineq", "fun": row}}
    result = solve(arguments)
    assert_solves(result, expected, 1e-4)
    assert "kink" in result.message
    ((constraint, index, slope),) = result.kinks
    assert (constraint, index) == (0, 0)
    np.testing.assert_allclose(result.v[0] * slope, np.subtract(target, expected), atol=1e-3)
    for move in np.random.RandomState(0).randn(20, 3):  # the row is concave
        assert row(result.x + move) <= row(result.x) + slope @ move + 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_an_impossible_risk_cap_is_named(seed):
    variances = np.random.RandomState(seed).uniform(1, 3, 8)
    least = 1 / np.sum(1 / variances)
    cap = NonlinearConstraint(lambda w: variances @ w**2, -np.inf, 0.8 * least)
    result = iaipal(
        lambda w: -variances @ w,
        np.full(8, 1 / 8),
        bounds=Bounds(0, 1),
        constraints=[total(8), cap],
    )
    assert result.status is Status.LOCALLY_INFEASIBLE
    assert "constraints[1]" in result.message
    assert result.nit < 100
