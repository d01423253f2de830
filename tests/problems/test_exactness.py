"""Powers of two expose an absolute threshold, and accuse no method that has none."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeResult

import problems
from problems.testing import CONSISTENCY, DISGUISES, EXACTNESS, PROPERTIES, check_solver


def compass(fun, x0, constraints, least_gain=0.0, slack=0.0, **rest):
    """A search that only compares values, and so has no unit but those of its two thresholds."""

    def rank(x):
        violated = 0
        for c in constraints:
            values = c.A @ x if isinstance(c, LinearConstraint) else c.fun(x)
            violated += np.count_nonzero((values < c.lb - slack) | (values > c.ub + slack))
        return violated, fun(x)

    x, best = x0, rank(x0)
    for step in 1, -1, 0.25, -0.25:
        for unit in np.eye(len(x0)):
            violated, value = rank(x + step * unit)
            if (violated, value + least_gain) < best:
                x, best = x + step * unit, (violated, value)
    return OptimizeResult(x=x, fun=best[1], success=True)


def looks_twice_at_small_values(fun, x0, **rest):
    if 0 < abs(fun(x0)) < 1e-6:
        fun(x0)
    return OptimizeResult(x=x0, success=False)


def test_a_method_with_no_absolute_threshold_passes():
    check_solver(compass, properties=EXACTNESS, max_examples=25)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (compass, {"least_gain": 1e-8}, r"f times 2\*\*-30.* changes by"),
        (compass, {"slack": 1e-5}, r"the constraints times 2\*\*-20.* changes by"),
        (looks_twice_at_small_values, {}, "the calls are"),
    ],
)
def test_an_absolute_threshold_is_caught(method, options, words):
    with pytest.raises(AssertionError, match=words) as caught:
        check_solver(method, properties="powers_of_two", options=options)
    with pytest.raises(AssertionError, match="Property 'powers_of_two'"):
        exec(str(caught.value).split("To reproduce it:")[1], {})


def test_it_runs_only_when_named():
    assert not set(EXACTNESS) & {*PROPERTIES, *DISGUISES, *CONSISTENCY}
    with pytest.raises(AssertionError):
        problem = problems.quadratic_program(np.eye(2), [1, 2])
        problems.testing.check_problem("SLSQP", problem, properties=EXACTNESS)
