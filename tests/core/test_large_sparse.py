"""The predicted cost of a factorisation, the choices that follow from it, and hard starts."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize

import problems
from scipy_iaipal import iaipal
from scipy_iaipal._core.linalg import diagonal, sparse
from scipy_iaipal._core.linalg.kkt import Kkt, TooDense
from scipy_iaipal._core.model.extension import widened
from scipy_iaipal._core.model.matrix import Matrix
from scipy_iaipal._core.model.work import Work
from scipy_iaipal._core.monitors.progress import ProgressMonitor


def laplacian(*sides):
    L = sp.csr_array((1, 1))
    for side in sides:
        L = sp.kronsum(L, sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)))
    return sp.csr_array(L)


def graph(kind, n=400):
    rng, each = np.random.RandomState(0), np.arange(n)
    if kind == "tree":
        ends = each, (rng.rand(n) * each).astype(int)
    elif kind == "random":
        ends = np.tile(each, 2), rng.randint(n, size=2 * n)
    else:  # a path, and a node that is joined to all
        ends = np.tile(each, 2), np.r_[each - (each > 0), 0 * each]
    edges = sp.csr_array((np.ones(len(ends[0])), ends), (n, n))
    return sp.csr_array(edges + edges.T + sp.identity(n))


def exact_operations(pattern):
    """The sum of the squared column counts, by elimination on the whole array."""
    order = sparse.minimum_degree(pattern)
    filled, total = pattern.toarray()[np.ix_(order, order)] != 0, 0
    for k in range(len(order)):
        below = k + np.flatnonzero(filled[k, k:])
        filled[np.ix_(below, below)] = True
        total += len(below) ** 2
    return total


@pytest.mark.parametrize(
    "pattern",
    [laplacian(400), laplacian(20, 20), laplacian(8, 8, 8), *map(graph, ["tree", "random", "fan"])],
)
def test_the_predicted_operations_are_near_those_of_elimination(pattern, monkeypatch):
    monkeypatch.setattr(sparse, "HOPELESS", np.inf)
    assert 1 / 3 < sparse.operations(pattern, 1) / exact_operations(pattern) < 3


def test_many_long_rows_are_ordered_and_make_no_border():
    rows, own = 600, 40  # each row has variables of its own, and shares one with the next
    J = sp.hstack([sp.kron(sp.identity(rows), np.ones((1, own))), laplacian(rows)]).tocsr()
    J = J[np.random.RandomState(0).permutation(rows)]
    K = sp.bmat([[sp.identity(J.shape[1]), J.T], [J, sp.identity(rows)]], "csr")
    assert sparse.operations(K, 20 * K.shape[0]) <= 20 * K.shape[0]


def test_a_part_of_a_pattern_can_show_that_it_is_too_dear(monkeypatch):
    pattern, sizes = laplacian(12, 12, 12), []
    order = sparse.minimum_degree
    monkeypatch.setattr(sparse, "QUICK_ORDERING", 1e6)
    monkeypatch.setattr(sparse, "minimum_degree", lambda M: sizes.append(M.shape[0]) or order(M))
    assert sparse.operations(pattern, 1e4) > 1e4
    assert 0 < max(sizes) < 12**3 / 2


def test_no_factorisation_starts_that_the_time_left_cannot_pay_for():
    H = Matrix(laplacian(20, 20, 20))  # its factors take 3e8 operations
    blocks = [H], 1.0, Matrix(sp.csr_array((0, H.n))), np.zeros(0)
    Kkt(H.n, 0, Work(maxtime=100).affordable()).load(*blocks)
    with pytest.raises(TooDense):
        Kkt(H.n, 0, Work(maxtime=0.1).affordable()).load(*blocks)


@pytest.mark.parametrize("with_hessian", [True, False])
@pytest.mark.parametrize(("sides", "route"), [((1500,), "barrier"), ((14, 14, 14), "newton")])
def test_a_line_is_factored_and_a_cube_is_not(sides, route, with_hessian):
    L = laplacian(*sides)
    answer = np.minimum(np.sin(np.linspace(0, 3, L.shape[0])), 0.8)
    b = L @ answer + 1e-3 * (answer == 0.8)
    result = iaipal(
        lambda x: x @ (L @ x) / 2 - b @ x,
        np.zeros(len(b)),
        jac=lambda x: L @ x - b,
        hess=(lambda x: L) if with_hessian else None,
        bounds=Bounds(-1, 0.8),
    )
    assert result.success and result.route == route
    assert result.x == pytest.approx(answer, abs=1e-4)


def test_slow_conjugate_gradients_give_way_to_factors(monkeypatch):
    for name, value in ("DENSE_LIMIT", 0), ("CG_OPERATIONS", 0), ("CG_STEPS", 3):
        monkeypatch.setattr(diagonal, name, value)
    J = sp.csr_array(sp.hstack([laplacian(500), np.ones((500, 1))]))
    systems, right = diagonal.DiagonalSystems(Matrix(J), Work()), np.sin(np.arange(500))
    misses = []
    for theta in 1.0, 2.0:
        face = systems.factor(np.arange(501), np.arange(500), np.full(501, theta), np.ones(500))
        q = face.inverse(right)
        misses.append(abs(J @ (J.T @ q) / theta + q - right).max())
    assert misses[0] > 1e-3 and misses[1] < 1e-8


def test_a_gram_matrix_in_blocks():
    rng = np.random.RandomState(0)
    W, columns = rng.randn(3, 20_000), np.arange(0, 20_000, 2)
    theta = rng.uniform(1, 2, len(columns))
    expected = (W[:, columns] / theta) @ W[:, columns].T
    np.testing.assert_allclose(diagonal.weighted_gram(W, theta, columns), expected)
    np.testing.assert_allclose(diagonal.weighted_gram(W[:, columns], theta), expected)


def test_slacks_for_many_rows_are_stored_sparsely():
    wide = widened(Matrix(np.ones((1000, 5))), 1000, sp.identity(1000, format="csr"))
    assert wide.data.nnz == 6000


def test_a_full_row_and_a_full_column_in_the_solver_and_the_checker():
    n, rng = 900, np.random.RandomState(0)
    band = sp.hstack([sp.diags([1.0, -1.0], [0, 1], (n - 1, n)), -np.ones((n - 1, 1))])
    A = sp.csr_array(sp.vstack([band, np.ones((1, n + 1))]))
    answer, active = rng.randn(n + 1), np.r_[rng.rand(n - 1) < 0.7, True]
    target = answer + A.T @ (active * rng.uniform(0.5, 1, n))
    rows = LinearConstraint(A, -np.inf, A @ answer + ~active)
    f = {"fun": lambda x: (x - target) @ (x - target) / 2, "jac": lambda x: x - target}
    result = iaipal(**f, x0=np.zeros(n + 1), constraints=rows)
    assert result.success and result.x == pytest.approx(answer, abs=1e-5)
    problem = problems.Problem(**f, x0=answer, A=A[:0], b=np.zeros(0), inequalities=rows)
    assert problems.certify(problem, answer).passes(1e-6)
    assert not problems.certify(problem, answer + np.r_[np.full(n, -1.0), 1]).passes(1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_sparse_linear_program_from_its_gradient(seed):
    rng = np.random.RandomState(seed)
    A = sp.csr_array(sp.random(150, 300, 0.02, random_state=rng) + sp.eye(150, 300))
    b, c = A @ (rng.rand(300) * (rng.rand(300) < 0.4)), rng.rand(300) + A.T @ rng.randn(150)
    result = iaipal(
        lambda x: c @ x,
        np.zeros(300),
        jac=lambda x: c,
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(A, b, b),
    )
    assert result.success and result.route == "barrier"
    assert result.fun == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-7)


@pytest.mark.parametrize("first", [-5.0, -9.0])
def test_elastic_mode_frees_steps_that_the_bounds_jam(first):
    """Copies of Waechter and Biegler's example, which defeats steps that keep c linearised."""
    k = 30
    one, routes = sp.identity(k), set()

    def values(x):
        a, b, c = x.reshape(3, k)
        return np.r_[a**2 - b - 1, a - c - 0.5]

    def jac(x):
        return sp.bmat([[sp.diags(2 * x[:k]), -one, None], [one, None, -one]], "csr")

    result = iaipal(
        lambda x: x[:k].sum(),
        np.repeat([first, 3, 1], k),
        jac=lambda x: np.repeat([1.0, 0, 0], k),
        bounds=Bounds(np.repeat([-np.inf, 0, 0], k), np.inf),
        constraints=NonlinearConstraint(values, 0, 0, jac),
        callback=lambda x, state: routes.add(state.route),
    )
    assert result.success and routes == {"barrier"}
    assert result.x == pytest.approx(np.repeat([1, 0, 0.5], k), abs=1e-6)


def box_qp(seed, x0):
    rng = np.random.RandomState(seed)
    H, c = rng.randn(len(x0), len(x0)), rng.randn(len(x0))
    H = H + H.T
    f = {"fun": lambda x: x @ H @ x / 2 + c @ x, "jac": lambda x: H @ x + c}
    return f | {"x0": x0, "bounds": Bounds(0, 1)}


def test_a_plain_start_gives_way_to_the_central_path_which_ends_lower():
    cases = [box_qp(seed, np.full(50, 0.5)) for seed in range(20)]
    ours = np.mean([iaipal(**case).fun for case in cases])
    assert ours < np.mean([minimize(**case, method="L-BFGS-B").fun for case in cases]) - 0.5


def test_a_chosen_start_of_a_small_problem_is_kept():
    routes = set()
    for seed in range(5):
        case = box_qp(seed, np.linspace(0.4, 0.6, 50) ** 2)
        assert iaipal(**case, callback=lambda x, state: routes.add(state.route)).success
    assert routes == {"newton"}


@pytest.mark.parametrize("upper", [20, 100])
def test_wells_are_not_left_for_the_plateau_at_the_centre_of_the_box(upper):
    centres = np.linspace(1.8, 2.6, 30)

    def fun(x):
        wells = np.exp(-((x - centres) ** 2))
        return -wells.sum(), 2 * (x - centres) * wells

    result = minimize(fun, np.ones(30), jac=True, bounds=Bounds(0, upper), method=iaipal)
    assert result.success and result.x == pytest.approx(centres, abs=1e-5)


@pytest.mark.parametrize(
    ("lowest", "gradient", "left"), [([1, 1e-1, 1e-2, 1e-3], 1, 1), ([0, 0, 0, 0], 1e200, None)]
)
def test_the_work_that_is_left_at_the_pace_of_the_later_half(lowest, gradient, left):
    problem = SimpleNamespace(x0=[0], tol=1e-7, A=SimpleNamespace(m=0))
    c = SimpleNamespace(residual=[0], point=SimpleNamespace(g=np.full(1, float(gradient))))
    monitor = ProgressMonitor(problem, c, None)
    monitor._lowest, monitor._count = lowest, 3
    assert not monitor._slowness(c)
    # Two digits in half of the run leave four for as much again. A residual of 0 leaves nothing.
    assert monitor.work_left == pytest.approx(left) if left else monitor.work_left <= 0
