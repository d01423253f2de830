import numpy as np
import pytest
from scipy.optimize import minimize

import problems
from problems import certify

SETTINGS = [
    {},
    {"redundant": 4, "inequalities": 9, "degeneracy": 0.5},
    {"n": 900, "density": 0.01, "inequalities": 50},
]
PLANTED = pytest.mark.parametrize(
    "p",
    [
        family(**s)
        for family in (problems.box_qp, problems.ball_qp, problems.l1_qp)
        for s in SETTINGS
    ],
    ids=repr,
)


@PLANTED
def test_a_planted_point_passes_and_others_do_not(p):
    report = certify(p, p.solution)
    assert report.passes(1e-6, 1e-12)
    assert certify(p, p.solution, report.multipliers).passes(1e-6)
    assert certify(p, p.slater).stationarity > 1e-2
    short = certify(p, 0.99 * p.solution + 0.01 * p.slater)
    assert short.feasibility < 1e-12
    assert not short.passes()


@PLANTED
def test_given_multipliers_and_residual_are_checked_exactly(p):
    zero, wrong = np.zeros(p.n), [1.01 * v for v in p.multipliers]
    assert certify(p, p.solution, p.multipliers, zero).inclusion < 1e-10
    assert certify(p, p.solution, wrong, zero).inclusion > 1e-5
    assert certify(p, p.solution, p.multipliers, zero + 0.01).inclusion > 1e-5


def test_the_multipliers_found_are_the_planted_ones():
    p = problems.box_qp(inequalities=4)
    found = certify(p, p.solution).multipliers
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(p.multipliers), atol=1e-8)


def test_interior_point_answers_are_judged_fairly():
    p = problems.box_qp(12, 2, convex=True, inequalities=4)
    assert certify(p, p.solution + 1e-7 * (p.slater - p.solution)).passes(1e-5)
    hess = np.array([p.hessp(p.x0, unit) for unit in np.eye(p.n)])
    options = {"gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-9}
    x = minimize(**p.for_scipy(), hess=lambda x: hess, method="trust-constr", options=options).x
    assert abs(x).max() < 1
    assert certify(p, x).passes()


def test_many_small_slacks_do_not_pass_for_active_bounds():
    n = 20_000
    cost = np.linspace(0, 1, n)
    p = problems.Problem(
        fun=cost.dot, jac=lambda x: cost, x0=np.full(n, 1 / n), A=np.zeros((0, n)), b=np.zeros(0),
        h=problems.simplex_qp(3, 1).h,
    )  # fmt: skip
    assert certify(p, p.x0).stationarity > 0.1
    assert certify(p, np.eye(1, n)[0]).passes(1e-6)


def test_known_errors():
    p = problems.quadratic_program([[0]], [1], rows=[(None, [2], 6)], bounds=[(0, None)])
    assert certify(p, [4]).feasibility == 2 / 8
    assert certify(p, [-0.5]).feasibility == 0.5
    assert certify(p, [1]).stationarity == 1
    assert certify(p, [3], [[-0.5]]).stationarity > 0.5  # a multiplier of the wrong sign
    assert not certify(p, [np.nan]).passes()
    with pytest.raises(ValueError, match="`x`"):
        certify(p, [1, 2])
