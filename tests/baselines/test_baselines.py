import numpy as np
import pytest
from scipy.optimize import minimize

import problems
from scipy_iaipal import baselines
from tests.support import assert_certificate, assert_solves

EACH = pytest.mark.parametrize(
    "method", [getattr(baselines, name) for name in baselines.__all__], ids=repr
)


@EACH
@pytest.mark.parametrize("family", [problems.box_qp, problems.ball_qp, problems.l1_qp])
def test_planted_solution_with_a_certificate(method, family):
    p = family(6, 2, (1, 2), convex=True, condition=2)
    result = minimize(**p.for_iaipal(curvature=(0.5, 2)), method=method, tol=1e-3)
    assert_solves(result, p.solution, atol=2e-2)
    np.testing.assert_allclose(result.v[0], p.multipliers[0], atol=5e-2)
    assert_certificate(p, result)


@EACH
def test_a_stopped_run_on_a_nonconvex_problem_is_still_certified(method):
    p = problems.qsdp(6, 2, density=0.5)
    result = minimize(**p.for_iaipal(maxfev=300), method=method)
    assert result.njev <= 300
    assert_certificate(p, result)


@EACH
def test_check_solver_finds_no_false_claim(method):
    honesty = ["certified", "infeasible", "fun", "inputs", "multipliers"]
    options = {"tol": 1e-6, "maxfev": 2000, "maxtime": 0.5}
    problems.testing.check_solver(method, properties=honesty, max_examples=4, options=options)


@EACH
def test_curvature_is_required(method):
    with pytest.raises(ValueError, match="curvature"):
        minimize(**problems.box_qp().for_scipy(), method=method)
