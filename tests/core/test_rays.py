"""No unit of a variable or a row decides whether a problem is called unbounded."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_iaipal import Status
from tests.support import solve


def chain(rng, closed, function):
    """Maximise the sum of u, where each u is at most the next, and the last at most 1 if closed."""
    n = rng.randint(2, 6)
    units = 10 ** rng.uniform(-9, 9, n)
    A = 10 ** rng.uniform(-9, 9, (n - 1, 1)) * (np.eye(n) - np.eye(n, k=1))[:-1] / units
    rows = NonlinearConstraint(A.dot, -np.inf, 0, lambda x: A)
    return n, {
        "fun": lambda x: -np.sum(x / units),
        "jac": lambda x: -1 / units,
        "x0": np.zeros(n),
        "bounds": Bounds(0, np.r_[np.full(n - 1, np.inf), units[-1] if closed else np.inf]),
        "constraints": rows if function else LinearConstraint(A, -np.inf, 0),
    }


@pytest.mark.parametrize("function", [False, True])
def test_linear_programs_in_wild_units(function):
    rng = np.random.RandomState(0)
    for _ in range(12):
        n, arguments = chain(rng, True, function)
        result = solve(arguments)
        assert result.success
        assert result.fun == pytest.approx(-n)
        assert solve(chain(rng, False, function)[1]).status is Status.UNBOUNDED


def test_a_square_that_falls_to_zero_as_x_runs_off_is_bounded():
    arguments = {
        "fun": lambda x: x[0] ** 2,
        "jac": lambda x: np.array([2 * x[0], 0]),
        "x0": [1.0, 1],
        "constraints": NonlinearConstraint(np.prod, 1, np.inf, jac=lambda x: x[::-1]),
    }
    result = solve(arguments, maxiter=200)
    assert result.status is not Status.UNBOUNDED
    assert abs(result.x[1]) > 1e8  # on either branch of the hyperbola
    assert result.x.prod() >= 1 - 1e-6


@pytest.mark.parametrize("level", [0, -5, -1e6])
@pytest.mark.parametrize("seed", range(2))
def test_a_valley_whose_floor_levels_off_is_not_unbounded(seed, level):
    """The floor falls for ever, but only towards a level."""
    a = np.random.RandomState(seed).uniform(0.5, 2)
    result = solve(
        {
            "fun": lambda x: (a * x[0] - x[1]) ** 2 + x[0] ** -0.1 + level,
            "jac": lambda x: 2 * (a * x[0] - x[1]) * np.array([a, -1]) - [0.1 * x[0] ** -1.1, 0],
            "x0": [1.0, 1.0],
            "bounds": Bounds([1, -np.inf], np.inf),
        }
    )
    assert result.status is not Status.UNBOUNDED
    assert result.x[0] > 1e3
