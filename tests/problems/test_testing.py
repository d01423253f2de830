"""The checks bite: each deliberately wrong solver is caught, with code that reproduces it."""

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from scipy.optimize import LinearConstraint, OptimizeResult, linprog

import problems
from problems.strategies import infeasible_programs, quadratic_programs
from problems.testing import check_problem, check_solver
from scipy_iaipal import iaipal


def returns_x0(fun, x0, **rest):
    return OptimizeResult(x=x0, fun=fun(x0), success=True)


def stops_short(fun, x0, **rest):
    result = iaipal(fun, x0, **rest)
    result.x = x0 + 0.97 * (result.x - x0)
    result.fun = fun(result.x)
    return result


def drops_a_row(fun, x0, constraints, **rest):
    last = [LinearConstraint(c.A[:-1], c.lb[:-1], c.ub[:-1]) for c in constraints[-1:]]
    return iaipal(fun, x0, constraints=constraints[:-1] + last, **rest)


def flips_a_multiplier(fun, x0, **rest):
    result = iaipal(fun, x0, **rest)
    result.v[0][0] *= -1
    return result


def gives_up(fun, x0, **rest):
    return iaipal(fun, x0, **rest, maxiter=1)


def misreports_fun(fun, x0, **rest):
    return OptimizeResult(iaipal(fun, x0, **rest), fun=fun(x0))


def scribbles(fun, x0, **rest):
    result = iaipal(fun, x0, **rest)
    x0[:] = result.x
    return result


def has_absolute_tolerances(fun, x0, **rest):
    return iaipal(fun, x0, **rest, stationarity_tol=1e-3)


def needs_independent_rows(fun, x0, constraints, **rest):
    if any(np.linalg.matrix_rank(c.A) < len(c.A) for c in constraints):
        raise np.linalg.LinAlgError
    return iaipal(fun, x0, constraints=constraints, **rest)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (returns_x0, "certified"),
        (returns_x0, "infeasible"),
        (stops_short, "certified"),
        (stops_short, "permutation"),
        (drops_a_row, "certified"),
        (drops_a_row, "infeasible"),
        (flips_a_multiplier, "multipliers"),
        (gives_up, "solves"),
        (misreports_fun, "fun"),
        (scribbles, "inputs"),
        (has_absolute_tolerances, "rescaling"),
        (needs_independent_rows, "repetition"),
    ],
)
def test_a_wrong_solver_is_caught(method, name):
    with pytest.raises(AssertionError, match=f"Property '{name}'") as caught:
        check_solver(method, properties=name)
    code = str(caught.value).split("To reproduce it:")[1]
    assert len(code) < 450
    with pytest.raises(AssertionError, match=f"Property '{name}'"):
        exec(code, {})


def test_slsqps_layout_of_multipliers_is_understood():
    rows = [(None, [1, 0, 0], 1), (0, [0, 1, 0], 0), (2, [0, 0, 1], 9)]
    p = problems.quadratic_program(np.eye(3), [-3, -2, 2], rows=rows)

    def answering(multipliers):
        return lambda fun, x0, **rest: OptimizeResult(
            x=np.array([1, 0, 2]), success=True, multipliers=multipliers
        )

    check_problem(answering([-2, 4, 2, 0]), p, properties="multipliers")
    with pytest.raises(AssertionError):
        check_problem(answering([2, 4, 2, 0]), p, properties="multipliers")


def test_an_unknown_property_is_refused():
    with pytest.raises(ValueError, match="properties"):
        check_solver("SLSQP", properties="speed")


def feasible(p):
    rows = p.constraints()
    G = np.vstack([np.zeros((1, p.n)), *(c.A for c in rows), *(-c.A for c in rows)])
    most = np.concatenate([[0], *(c.ub for c in rows), *(-c.lb for c in rows)])
    box = p.for_scipy()["bounds"]
    return linprog(
        np.zeros(p.n), G[most < np.inf], most[most < np.inf], bounds=np.c_[box.lb, box.ub]
    ).success


@given(quadratic_programs())
def test_generated_programs_have_their_planted_point(p):
    assert feasible(p)
    assert problems.certify(p, p.solution).passes(1e-7)
    assert eval(repr(p)).name == p.name


@given(infeasible_programs())
def test_infeasible_programs_are_infeasible(p):
    assert not feasible(p)


def test_what_the_strategies_shrink_to_and_can_reach():
    quiet = settings(database=None, max_examples=500, phases=list(Phase))
    smallest = find(quadratic_programs(convex=True), lambda p: True, settings=quiet)
    assert repr(smallest) == "problems.quadratic_program(H=[[1]], g=[0], x0=[0], solution=[0])"
    assert find(quadratic_programs(variables=2), lambda p: len(p.b) > 2, settings=quiet).n == 2
