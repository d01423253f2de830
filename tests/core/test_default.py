"""The default on hard kinds of problems. Answers are planted, or come from `linprog`."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import settings
from scipy.optimize import Bounds, LinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator

import problems
from scipy_iaipal import OperatorConstraint, iaipal, prox
from scipy_iaipal._core.linalg import diagonal, normal, sparse
from scipy_iaipal._core.model import work
from tests.support import (
    PROJECTION,
    TARGET,
    assert_certificate,
    assert_solves,
    nearest,
    on_simplex,
    solve,
    total,
)


@pytest.mark.parametrize("name", problems.testing.PROPERTIES)
def test_check_solver(name):
    problems.testing.check_solver(
        iaipal, properties=name, max_examples=max(50, settings().max_examples)
    )


@pytest.mark.parametrize("family", [problems.box_qp, problems.ball_qp, problems.l1_qp])
@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"condition": 1e4},
        {"degeneracy": 0.5},
        {"redundant": 70},
        {"inequalities": 30},
        {"scale": 1e-12},
        {"scale": 1e12, "row_spread": 1e8, "inequalities": 5},
        {"n": 400, "rows": 40, "density": 0.02, "inequalities": 40, "redundant": 5},
    ],
    ids=str,
)
def test_planted_solutions(family, setting):
    p = family(convex=True, **setting)
    assert_solves(solve(p.for_iaipal()), p.solution, atol=1e-4)


@pytest.mark.parametrize("family", [problems.box_qp, problems.ball_qp, problems.l1_qp])
@pytest.mark.parametrize("operator", [False, True])
def test_planted_multipliers(family, operator):
    p = family(convex=True, inequalities=4)
    arguments = p.for_iaipal()
    if operator:
        arguments["constraints"] = [
            OperatorConstraint(aslinearoperator(c.A), c.lb, c.ub) for c in p.constraints()
        ]
    np.testing.assert_allclose(
        np.concatenate(solve(arguments).v), np.concatenate(p.multipliers), atol=1e-3
    )


@pytest.mark.parametrize("f_scale", [1e-30, 1e-14, 1e14, 1e30])
@pytest.mark.parametrize("row_scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("target", [TARGET, [0.2, 0.3, 0.5]], ids=["on a face", "zero gradient"])
def test_scale_of_f_and_of_rows(f_scale, row_scale, target):
    rows = LinearConstraint(np.full(3, row_scale), row_scale, row_scale)
    result = solve(on_simplex(**nearest(target, f_scale), constraints=rows))
    assert_solves(result, PROJECTION if target is TARGET else target)


@pytest.mark.parametrize("n", [3, 30, 400])
def test_scale_of_variables(n):
    p, units = problems.box_qp(n, 2, convex=True), np.geomspace(1e-5, 1e5, n)
    result = solve(
        {
            "fun": lambda y: p.fun(y / units),
            "jac": lambda y: p.jac(y / units) / units,
            "x0": p.x0 * units,
            "bounds": Bounds(-units, units),
            "constraints": LinearConstraint(p.A / units, p.b, p.b),
        }
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, p.solution, atol=1e-4)
    assert result.njev <= 300


def test_a_huge_gradient_at_the_start_passes_nothing_wrong():
    arguments = {"fun": lambda x: np.sum(np.exp(x) - x), "jac": np.expm1, "x0": [80, 3]}
    assert_solves(solve(arguments), [0, 0])


@pytest.mark.parametrize("options", [{}, {"variant": "ipl-a2", "curvature": (1, 1)}])
def test_a_huge_gradient_against_a_bound_hides_no_other_entry(options):
    arguments = {
        "fun": lambda x: 1e9 * x[0] + (x[1] - 1) ** 2 / 2,
        "jac": lambda x: np.array([1e9, x[1] - 1]),
        "x0": [0, 5],
        "bounds": Bounds(0, 9),
    }
    assert_solves(solve(arguments, **options), [0, 1], atol=1e-3)


def test_a_distant_minimiser_is_not_called_unbounded():
    assert_solves(solve(nearest([1e11])), [1e11], atol=1e3)


def test_more_rows_than_variables_and_a_feasible_set_of_one_point():
    A = np.random.RandomState(0).randn(9, 3)
    for lower in (A @ [1, 2, 3], -np.inf):
        rows = LinearConstraint(
            np.r_[A, -A], np.r_[lower + np.zeros(9), np.full(9, -np.inf)], np.r_[A, -A] @ [1, 2, 3]
        )
        assert_solves(solve(nearest([5, 5, 5]) | {"constraints": rows}), [1, 2, 3])


def test_fixed_variables():
    assert_solves(solve(on_simplex(bounds=[(0, 1), (0.1, 0.1), (0, 1)], jac=None)), [0.9, 0.1, 0])
    assert_solves(solve(on_simplex(bounds=[(0.5, 0.5), (0.5, 0.5), (0, 0)])), [0.5, 0.5, 0])


def test_zero_gradient_at_the_start_and_a_constant_objective():
    assert_solves(solve(nearest([0, 0]) | {"constraints": total(2, 4)}), [2, 2])
    result = solve({"fun": lambda x: 7.0, "x0": [0, 0], "constraints": total(2, 4)})
    assert result.success
    assert result.x.sum() == pytest.approx(4)


def test_a_concave_objective_ends_on_a_vertex():
    arguments = {"fun": lambda x: -x @ x, "jac": lambda x: -2 * x, "x0": [0.3, 0.4, 0.3]}
    assert_solves(solve(on_simplex(**arguments)), [0, 1, 0])


def test_a_gradient_that_is_infinite_on_the_bounds():
    def fun(x):
        return np.sum(x * np.log(x + (x == 0))) + 10 * x[1]

    def jac(x):
        return np.where(x > 0, np.log(x + (x == 0)), -np.inf) + np.array([1, 11])

    gibbs = np.exp([0, -10]) / np.exp([0, -10]).sum()
    assert_solves(
        solve(
            {
                "fun": fun,
                "jac": jac,
                "x0": [0.5, 0.5],
                "bounds": Bounds(0, 1),
                "constraints": total(2),
            }
        ),
        gibbs,
        1e-9,
    )


@pytest.mark.parametrize(("n", "m"), [(12, 8), (60, 90), (300, 150)])
@pytest.mark.parametrize("seed", range(3))
def test_degenerate_badly_scaled_linear_programs(n, m, seed):
    rng = np.random.RandomState(seed)
    A = rng.randint(-3, 4, (m, n)) * (rng.rand(m, n) < 5 / n) * 10 ** rng.uniform(-3, 3, (m, 1))
    b, cost = A @ rng.randint(0, 2, n), rng.randint(-3, 4, n).astype(float)
    rows = LinearConstraint(sp.csr_array(A) if n > 100 else A, -np.inf, b)
    result = solve(
        {
            "fun": cost.dot,
            "jac": lambda x: cost,
            "x0": np.zeros(n),
            "bounds": Bounds(0, 9),
            "constraints": rows,
        }
    )
    assert result.success
    assert result.fun == pytest.approx(linprog(cost, A, b, bounds=(0, 9)).fun, rel=1e-6, abs=1e-8)
    assert result.njev <= 40


def test_basis_pursuit_recovers_a_sparse_vector():
    rng = np.random.RandomState(0)
    A, x = rng.randn(60, 300), np.r_[rng.randn(4), np.zeros(296)]
    arguments = {"fun": lambda x: 0, "jac": np.zeros_like, "x0": np.zeros(300)}
    assert_solves(
        solve(arguments | {"constraints": LinearConstraint(A, A @ x, A @ x)}, prox=prox.L1()), x
    )


@pytest.mark.parametrize("kind", ["hess", "sparse hess", "hessp"])
@pytest.mark.parametrize("n", [40, 400])
def test_hessians_save_gradients(kind, n):
    p = problems.box_qp(n, convex=True, condition=1e4, density=0.05)
    H = sp.csr_array(np.array([p.hessp(p.x0, unit) for unit in np.eye(n)]))
    given = {"hess": {"hess": lambda x: H.toarray()}, "sparse hess": {"hess": lambda x: H}}
    result = solve(p.for_scipy() | given.get(kind, {"hessp": p.hessp}))
    assert_solves(result, p.solution, atol=1e-4)
    assert result.njev <= solve(p.for_scipy()).njev / 2


@pytest.mark.parametrize("n", [30, 300])
def test_indefinite_hessians(n):
    p = problems.robust_regression(n, 3 * n)
    result = solve(p.for_scipy() | {"hessp": p.hessp})
    assert result.success
    assert problems.certify(p, result.x).passes(1e-6)


@pytest.mark.parametrize("form", ["qdldl", "superlu", "conjugate gradients"])
def test_sparse_factorisations_agree_with_the_checker(form, monkeypatch):
    if form != "qdldl":
        monkeypatch.setattr(sparse, "qdldl", lambda: None)
    if form == "conjugate gradients":
        monkeypatch.setattr(work, "MOST_OPERATIONS", 0)
        monkeypatch.setattr(normal, "DENSE_LIMIT", 0)
        monkeypatch.setattr(diagonal, "DENSE_LIMIT", 0)
    p = problems.grid_flow(1200)
    result = solve(p.for_scipy())
    assert result.success
    assert problems.certify(p, result.x).passes(1e-6)


def test_a_dense_column():
    # Minimise |x - 1|^2 / 2 + n t / 2 with x <= t: by symmetry x = t = 1/2.
    n = 600
    rows = LinearConstraint(sp.hstack([sp.eye(n), -np.ones((n, 1))]), -np.inf, 0)
    arguments = {
        "fun": lambda z: np.sum((z[:-1] - 1) ** 2) / 2 + n * z[-1] / 2,
        "jac": lambda z: np.r_[z[:-1] - 1, n / 2],
        "x0": np.zeros(n + 1),
    }
    assert_solves(solve(arguments | {"constraints": rows}), np.full(n + 1, 0.5))


def test_many_inequalities_against_the_max_min_formula():
    y = np.linspace(0, 3, 300) + np.random.RandomState(0).randn(300)
    sums, i, j = np.r_[0, np.cumsum(y)], *np.indices((300, 300))
    means = np.where(j >= i, (sums[j + 1] - sums[i]) / np.maximum(j - i + 1, 1), np.inf)
    isotonic = [means[: k + 1, k:].min(axis=1).max() for k in range(300)]
    rows = LinearConstraint(sp.eye(299, 300, k=1) - sp.eye(299, 300), 0, np.inf)
    assert_solves(solve(nearest(y) | {"constraints": rows}), isotonic, atol=1e-5)


@pytest.mark.parametrize("family", [problems.portfolio, problems.transport])
def test_large_families(family):
    p = family(2500)
    result = solve(p.for_scipy())
    assert result.success
    assert problems.certify(p, result.x).passes(1e-6)
    assert result.njev <= 200


@pytest.mark.parametrize("curvature", [(1, 1e2), (1, 1e4), (1e2, 1e5)])
def test_the_papers_problems_within_their_budgets(curvature):
    p = problems.simplex_qp(curvature=curvature)
    result = solve(p.for_scipy(), **p.paper_tolerances(1e-7))
    assert result.success
    assert result.njev <= 60
    p = problems.qsdp(curvature=curvature)
    result = solve(p.for_iaipal(), **p.paper_tolerances(1e-4))
    assert result.success
    assert result.nprox <= 200
    assert_certificate(p, result)
