"""Kinks in f, and derivatives that are wrong, inexact or half given."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_iaipal import Status, iaipal
from tests.rules import ordinary
from tests.support import assert_solves, nearest, solve

DISC = nearest([3, 4])  # whose answer in the unit disc is (0.6, 0.8)


@pytest.mark.parametrize("given", [True, False], ids=["jac", "no jac"])
def test_a_kink_in_f_is_named_and_its_combined_slope_returned(given):
    data = np.array([1.0, 2, 4, 8, 16])
    result = iaipal(
        lambda x: abs(x[0] - data).sum() + (x[1] - x[0]) ** 2,
        [0, 0],
        jac=given and (lambda x: np.array([np.sign(x[0] - data).sum(), 0]) + 2 * (x - x[::-1])),
    )
    assert_solves(result, [4, 4], 1e-3)
    assert "kink of `fun`" in result.message
    np.testing.assert_allclose(result.jac, 0, atol=1e-3)
    assert result.kinks == []


@pytest.mark.parametrize("error", [1e-6, 1e-3])
def test_an_inexact_gradient_still_solves(error):
    arguments = DISC | {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}
    result = solve(arguments | {"jac": lambda x: (x - [3, 4]) * [1 + error, 1 - error]})
    assert_solves(result, [0.6, 0.8], 2 * error + 1e-6)


def test_check_gradient_covers_constraints():
    row = NonlinearConstraint(lambda x: x @ x, 0, 1, jac=lambda x: 2 * x * [1, 1.01])
    result = solve(DISC | {"x0": [0.5, 0.5], "constraints": row}, check_gradient=True)
    assert (result.status, result.nit) == (Status.WRONG_GRADIENT, 0)
    assert "jac[0, 1] of `constraints[0]` = 1.01 against 1." in result.message


@pytest.mark.parametrize("half", [np.tril, np.triu, sp.tril])
def test_one_triangle_of_a_hessian_is_completed(half):
    H, b = np.array([[2, 1.9], [1.9, 2]]), np.array([1.0, -2])
    with pytest.warns(OptimizeWarning, match="one triangle"):
        result = iaipal(
            lambda x: x @ H @ x / 2 - b @ x, [0, 0], jac=lambda x: H @ x - b, hess=lambda x: half(H)
        )
    assert_solves(result, np.linalg.solve(H, b), 1e-4)
    assert result.nit < 15


@pytest.mark.parametrize("drop", [np.linalg.norm, lambda d: abs(d[0]) + 0 * d[1]])
def test_complex_steps_that_lose_their_imaginary_part_certify_nothing(drop):
    with pytest.warns(OptimizeWarning, match="imaginary"):
        result = iaipal(lambda x: drop(x - 3) ** 2 + (x[1] - 3) ** 2, [0, 0], finite_diff="cs")
    assert_solves(result, [3, 3], 1e-4)


@pytest.mark.parametrize("jac", [None, lambda x: np.zeros((0, 2))])
def test_a_constraint_with_no_rows(jac):
    result = solve(DISC | {"constraints": {"type": "ineq", "fun": lambda x: [], "jac": jac}})
    assert_solves(result, [3, 4])


def test_affine_functions_cost_what_a_matrix_does():
    matrix, function = (solve(ordinary.banded(form, 80, 0)[0]) for form in ("matrix", "dict"))
    assert function.nfev < 2 * matrix.nfev


@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_sparse_rows_far_from_a_start_on_the_bounds(size):
    rng, n, m = np.random.RandomState(0), 400, 150
    A = sp.csr_array(rng.randn(m, n) * (rng.rand(m, n) < 0.02))
    answer = size * rng.rand(n) * (rng.rand(n) < 0.4)
    curvature = (rng.rand(n) < 0.1) / size
    cost = A.T @ rng.randn(m) + rng.rand(n) * (answer == 0) - curvature * answer

    def fun(x):
        return x @ (cost + curvature * x / 2)

    result = iaipal(
        fun,
        np.zeros(n),
        jac=lambda x: cost + curvature * x,
        hess=lambda x: sp.diags(curvature),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(A, A @ answer, A @ answer),
    )
    assert result.success
    assert result.fun == pytest.approx(fun(answer), rel=1e-5)
    assert result.nit < 60


def test_multipliers_that_tend_to_zero_do_not_prolong_a_run():
    # f sees two variables, held by one row. The others can meet the curved rows at no cost.
    steps = []
    for seed in range(12):
        rng = np.random.RandomState(seed)
        (A, B), feasible = rng.randn(2, 4, 9), np.r_[1.5, 1.5, rng.rand(7)]

        def curved(x, A=A, B=B):
            return A @ x + 0.1 * (B @ x) ** 2

        rows = [
            {"type": "ineq", "fun": lambda x: x[0] + x[1] - 3},
            {"type": "eq", "fun": lambda x, c, b: c(x) - b, "args": (curved, curved(feasible))},
        ]
        result = iaipal(lambda x: x[:2] @ x[:2], np.ones(9), constraints=rows, maxiter=300)
        assert result.success
        assert result.fun == pytest.approx(4.5, rel=1e-5)
        steps.append(result.nit)
    assert np.median(steps) < 15
