"""Large sparse problems, with and without their structure declared."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import problems
from scipy_iaipal import Status, iaipal
from scipy_iaipal._core.linalg import sparse
from tests.support import Spy, assert_solves, nearest, solve


def pairs(x):
    return x[::2] ** 2 + x[1::2] ** 2


def discs(n=400):
    """Points to project, two entries at a time, on the unit disc; and their projections."""
    target = np.random.RandomState(0).uniform(0.1, 1.5, n)
    return target, target / np.repeat(np.maximum(pairs(target), 1) ** 0.5, 2)


@pytest.mark.parametrize("factoriser", ["qdldl", "SuperLU"])
@pytest.mark.parametrize("derivatives", [1, 2])
def test_steering_reaches_the_published_time(derivatives, factoriser, monkeypatch):
    if factoriser == "SuperLU":
        monkeypatch.setattr(sparse, "qdldl", lambda: None)
    p = problems.particle_steering(200)
    arguments = p.for_scipy(derivatives)
    spy = arguments["fun"] = Spy(p.fun)
    result = solve(arguments)
    assert (result.success, result.route) == (True, "barrier")
    assert result.fun == pytest.approx(0.554577, rel=1e-5)  # Dolan, More and Munson's COPS 3.0
    assert result.nit < 15
    assert problems.certify(p, result.x, result.v, result.residual).passes()
    assert ((spy.points >= p.h.lower) & (spy.points <= p.h.upper)).all()


def test_the_run_ends_exactly_on_its_active_bounds():
    p = problems.twisted_bar(100)
    result = solve(p.for_scipy(2))
    assert (result.success, result.route) == (True, "barrier")
    assert result.nit < 25
    held = result.v[-1] != 0
    assert held.any()
    np.testing.assert_array_equal(result.x[held], p.h.upper[held])


def test_an_undeclared_pattern_is_found():
    (target, expected), row = discs(), Spy(pairs)
    result = solve(nearest(target) | {"constraints": NonlinearConstraint(row, -np.inf, 1)})
    assert_solves(result, expected, 1e-5)
    assert len(row.points) < 2 * len(target)  # the cost of two dense Jacobians


def test_a_wrong_pattern_costs_only_time():
    target, expected = discs(100)
    pattern = np.eye(100)[::2]
    row = NonlinearConstraint(pairs, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    assert_solves(solve(nearest(target) | {"constraints": row}), expected, 1e-5)


def test_an_entry_that_appears_only_later_is_found():
    def row(x):  # x[1::2] has no effect near the start
        return x[::2] + np.maximum(x[1::2] - 1, 0) ** 2

    # On x + (y - 1)^2 = 0, the point (-1, 2) is nearest to (-1, 2) + (1, 2).
    arguments = nearest([0, 4] * 50) | {"constraints": NonlinearConstraint(row, -np.inf, 0)}
    assert_solves(solve(arguments), [-1, 2] * 50, 1e-5)


def test_a_slow_dense_run_does_not_buy_dense_hessians_early():
    rng = np.random.RandomState(0)
    Q = np.linalg.qr(rng.randn(30, 30))[0]
    result = iaipal(
        lambda x: rosen(Q @ x), Q.T @ np.full(30, -1.2), jac=lambda x: rosen_der(Q @ x) @ Q
    )
    assert (result.success, result.route) == (True, "newton")
    assert result.njev < 2 * result.nit


def test_dependent_rows():
    target, expected = discs()
    row = NonlinearConstraint(lambda x: np.r_[pairs(x), 2 * pairs(x) - 1], -np.inf, 1)
    assert_solves(solve(nearest(target) | {"constraints": row}), expected, 1e-5)


def test_local_infeasibility():
    target, _ = discs()
    row = NonlinearConstraint(pairs, -np.inf, 1)
    bounds = Bounds(np.r_[2, np.zeros(len(target) - 1)], 9)
    result = solve(nearest(target) | {"constraints": row, "bounds": bounds})
    assert result.status is Status.LOCALLY_INFEASIBLE
    assert "row 0" in result.message


def test_the_jam_of_waechter_and_biegler():
    def rows(z):
        x, s, t = z.reshape(3, -1)
        return np.r_[x**2 - s - 1, x - t - 0.5]

    k = 100
    cost = np.repeat([1.0, 0, 0], k)
    result = iaipal(
        cost.dot,
        np.repeat([-2.0, 3, 1], k),
        jac=lambda z: cost,
        bounds=Bounds(np.repeat([-np.inf, 0, 0], k), np.inf),
        constraints=NonlinearConstraint(rows, 0, 0),
    )
    assert_solves(result, np.repeat([1, 0, 0.5], k), 1e-5)


def test_a_banded_function_takes_linear_memory():
    n = 30_000
    tracemalloc.start()
    result = solve(
        nearest(np.ones(n)) | {"constraints": {"type": "ineq", "fun": lambda x: np.diff(x) + 1}},
        maxiter=0,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status is Status.MAXITER
    assert peak < 200 * 8 * n


def test_one_dense_column():
    # With x_i + t = 1, the least |x|^2 + t^2 is at t = m / (m + 1).
    m = 6000
    A = sp.hstack([sp.identity(m), np.ones((m, 1))])
    result = solve(nearest(np.zeros(m + 1)) | {"constraints": LinearConstraint(A, 1, 1)})
    assert_solves(result, np.r_[np.ones(m), m] / (m + 1))


def test_a_dense_row_is_not_an_early_pivot(monkeypatch):
    # A chain of differences with one shared variable, as a free final time makes it.
    m, superlu, fills = 1000, sparse.superlu, []
    J = sp.hstack([sp.eye(m, m + 1) - sp.eye(m, m + 1, 1), np.ones((m, 1))])
    K = sp.csc_array(sp.bmat([[sp.identity(m + 2), J.T], [J, -1e-12 * sp.identity(m)]]))

    def counted(*args):
        factors = superlu(*args)
        fills.append(factors.nnz)
        return factors

    monkeypatch.setattr(sparse, "superlu", counted)
    right = np.random.RandomState(0).rand(2 * m + 2, 2)
    np.testing.assert_allclose(K @ sparse.pivoted_inverse(K, 1e-6)(right), right, atol=1e-6)
    assert fills[0] < 20 * K.nnz


def test_a_zero_hessian_does_not_send_the_first_trial_point_far_away():
    # The first multipliers of equalities are zero, and so is the Hessian of the Lagrangian.
    n = 400
    cost = np.random.RandomState(0).uniform(0.5, 1.5, n)
    fun = Spy(lambda x: cost @ x)
    circles = NonlinearConstraint(
        pairs,
        1,
        1,
        jac=lambda x: sp.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 2))),
        hess=lambda x, v: sp.diags(2 * np.repeat(v, 2)),
    )
    result = iaipal(
        fun,
        np.tile([-1.0, 0], n // 2),
        jac=lambda x: cost,
        hess=lambda x: sp.csr_array((n, n)),
        constraints=circles,
    )
    assert_solves(result, -cost / np.repeat(pairs(cost) ** 0.5, 2))
    assert abs(np.array(fun.points[:3])).max() < 1e5
