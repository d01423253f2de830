"""Each kernel against a dense or naive twin."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import lapack
from scipy.optimize import lsq_linear

from scipy_iaipal._core.algorithms.primal_dual.anderson import Anderson
from scipy_iaipal._core.algorithms.projection import Projection
from scipy_iaipal._core.algorithms.sqp.multipliers import least_squares_multipliers
from scipy_iaipal._core.derivatives.noise import noise_level, roughness
from scipy_iaipal._core.hessians.dense import DenseModel
from scipy_iaipal._core.hessians.diagonal_estimate import DiagonalEstimate
from scipy_iaipal._core.hessians.limited import LimitedModel
from scipy_iaipal._core.hessians.pair import Pair
from scipy_iaipal._core.linalg import sparse
from scipy_iaipal._core.linalg.diagonal import DiagonalSystems
from scipy_iaipal._core.linalg.kkt import Kkt
from scipy_iaipal._core.model.matrix import Matrix
from scipy_iaipal._core.model.work import Work
from scipy_iaipal._core.qp.active_set import active_set
from scipy_iaipal._core.qp.interior import interior_point
from scipy_iaipal._core.qp.projected import projected_newton
from scipy_iaipal._core.qp.subproblem import Step, Subproblem
from scipy_iaipal._core.sparsity.colouring import colour_columns, colour_symmetric
from scipy_iaipal._core.sparsity.pattern import find_pattern

RNG = st.integers(0, 9999).map(np.random.RandomState)


def scattered(rng, m, n, each=3):
    return rng.randn(m, n) * (rng.rand(m, n) < each / n)


@given(rng=RNG, n=st.integers(1, 60))
def test_no_row_meets_a_colour_twice(rng, n):
    pattern = scattered(rng, 30, n) != 0
    colours = colour_columns(pattern)
    np.testing.assert_array_equal(colours >= 0, pattern.any(axis=0))
    assert all(len(set(colours[row])) == row.sum() for row in pattern)


@given(rng=RNG)
def test_a_symmetric_matrix_is_read_from_its_products(rng):
    H = scattered(rng, 150, 150, 1)
    H[0] = rng.randn(150)
    H = sp.csr_array(H + H.T)
    colours, row, column = colour_symmetric(H)
    products = H @ (colours[:, None] == np.arange(colours.max() + 1)).astype(float)
    np.testing.assert_allclose(products[row, colours[column]], H.data)
    assert colours.max() < 40


@given(rng=RNG, n=st.integers(60, 300))
def test_bisection_finds_the_pattern(rng, n):
    pattern, movable = scattered(rng, 50, n) != 0, rng.rand(n) < 0.9
    found = find_pattern(lambda mask: pattern[:, mask].any(axis=1), 50, movable)
    np.testing.assert_array_equal(found.toarray() != 0, pattern & movable)


@given(rng=RNG, exponent=st.integers(-11, -5))
def test_the_noise_bound_is_near_the_planted_deviation(rng, exponent):
    def sample(points):
        return np.exp(np.sum(points, axis=1))[:, None] + 10.0**exponent * rng.randn(len(points), 40)

    x = rng.rand(2)
    noise, constant = noise_level(sample, x, sample([x])[0], 1.0, np.ones(2), 0.3)
    assert not constant.any()
    assert 1 < np.median(noise) / 10.0**exponent < 10


@pytest.mark.parametrize("with_qdldl", [True, False])
@given(rng=RNG, n=st.sampled_from([5, 120]), shift=st.sampled_from([0.1, 30.0]))
def test_the_primal_dual_system_and_its_inertia(with_qdldl, rng, n, shift):
    m, H = n // 2, scattered(rng, n, n, 1)
    H, J, a, b = H + H.T, scattered(rng, m, n), shift + rng.rand(n), np.full(m, 1e-3)
    K, right = np.block([[H + np.diag(a), J.T], [J, -np.diag(b)]]), rng.randn(n + m)
    with pytest.MonkeyPatch.context() as patch:
        if not with_qdldl:
            patch.setattr(sparse, "qdldl", lambda: None)
        kkt = Kkt(n, m, np.inf)
        kkt.load([Matrix(sp.csr_array(H))], 1.0, Matrix(sp.csr_array(J)), np.ones(m))
        minimum = kkt.factor(a, b, np.ones(n + m, bool))
    assert minimum == ((np.linalg.eigvalsh(K) > 0).sum() == n)
    if minimum:
        np.testing.assert_allclose(K @ kkt.solve(right), right, atol=1e-6)


def test_the_dense_system_without_dsytrs_as_in_an_old_scipy(monkeypatch):
    monkeypatch.delattr(lapack, "dsytrs", raising=False)
    kkt, J = Kkt(2, 1, np.inf), Matrix(sp.csr_array([[1.0, 2.0]]))
    kkt.load([Matrix(sp.csr_array(np.eye(2)))], 1.0, J, np.ones(1))
    assert kkt.factor(np.zeros(2), np.zeros(1), np.ones(3, bool))
    np.testing.assert_allclose(kkt.solve(np.array([0, 0, 5.0])), [1, 2, -1])


@given(rng=RNG, m=st.integers(1, 3))
def test_least_squares_multipliers_against_the_pseudoinverse(rng, m):
    n, J, g = 6, rng.randn(m, 6), rng.randn(6)
    limits, side = np.zeros(n + m), np.r_[1, np.zeros(n - 1, int), np.ones(m, int)]
    sub = Subproblem(g, DenseModel(n, 1.0), Matrix(J), limits, limits, np.ones(m), Work())
    found = least_squares_multipliers(sub, Step(np.zeros(n), rng.randn(m), side))
    np.testing.assert_allclose(found, -np.linalg.pinv(J[:, 1:].T) @ g[1:], atol=1e-9)


@given(rng=RNG, place=st.floats(-0.5, 0.5))
def test_roughness_is_a_kink_anywhere_on_the_line_and_never_a_smooth_curve(rng, place):
    def sample(points):
        t = np.sum(points, axis=1) - x.sum()
        return np.c_[np.exp(9 * t), abs(t - place * way.sum())]

    x, way = rng.rand(2), np.full(2, 5e-3)
    smooth, kinked = roughness(sample, x, sample([x])[0], way)
    assert smooth == 0
    assert 1e-2 < kinked / way.sum() < 1


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("kind", ["dense", "diagonal"])
@given(rng=RNG, m=st.integers(0, 30))
def test_a_face_is_solved(kind, store, rng, m):
    n, J, soft = 12, scattered(rng, m, 12), 10 ** rng.uniform(-4, 0, m)
    model = DenseModel(n, 2.0) if kind == "dense" else LimitedModel(n, 2.0, Work())
    free, rows = np.sort(rng.permutation(n)[:8]), np.flatnonzero(rng.rand(m) < 0.7)
    part, top, bottom = J[rows][:, free], rng.randn(8), rng.randn(len(rows))
    d, q = model.factor(Matrix(store(J)), free, rows, soft[rows])(top, bottom)
    np.testing.assert_allclose(2 * d + part.T @ q, top, atol=1e-7)
    np.testing.assert_allclose(part @ d - soft[rows] * q, bottom, atol=1e-7)


@pytest.mark.parametrize("shape", ["tall", "crowded", "random", "random and crowded"])
def test_the_normal_equations_are_solved_whatever_the_shape(shape):
    rng = np.random.RandomState(0)
    m, n = {"tall": (300, 20), "crowded": (300, 600)}.get(shape, (4000, 12000))
    where = rng.randint(m, size=4 * n), np.arange(4 * n) // 4
    J = sp.csr_array((rng.randn(4 * n), where), (m, n))
    if shape.endswith("crowded"):
        J = sp.csr_array(sp.hstack([J, rng.randn(m, 1)]))
    J = Matrix(rng.randn(m, n) if shape == "tall" else J)
    theta, dual_reg = rng.uniform(1, 2, J.n), np.full(m, 1e-2)
    face = DiagonalSystems(J, Work()).factor(np.arange(J.n), np.arange(m), theta, dual_reg)
    right = rng.randn(m, 2)
    q = face.inverse(right)
    np.testing.assert_allclose(J.dot((J.data.T @ q) / theta[:, None]) + 1e-2 * q, right, atol=1e-2)


@pytest.mark.parametrize("solver", ["active set", "interior", "projected"])
@given(rng=RNG, n=st.integers(1, 8), m=st.integers(1, 6))
def test_the_subproblem_against_bounded_least_squares(solver, rng, n, m):
    g, J, c = 3 * rng.randn(n), rng.randn(m, n), 10 ** rng.uniform(0, 3, m)
    low = rng.uniform(-1, 0, n + m)
    high, work = low + rng.uniform(1, 2, n + m), Work()
    model = LimitedModel(n, 1.0, work) if solver == "projected" else DenseModel(n, 1.0)
    sub = Subproblem(g, model, Matrix(J), low, high, c, work)
    if solver == "active set":
        step = active_set(sub, np.zeros(n + m, int), np.zeros(m), 200)
    elif solver == "interior":
        step = interior_point(sub, large=False)
    else:
        step = projected_newton(sub, model, np.zeros(m))
    # With slacks s, it is the least |d + g|^2 + sum c (J d - s)^2 over a box.
    system = np.vstack([np.eye(n, n + m), np.sqrt(c)[:, None] * np.c_[J, -np.eye(m)]])
    expected = lsq_linear(system, np.r_[-g, np.zeros(m)], (low, high), "bvls", tol=1e-14).x
    if solver == "projected":  # it is inexact by design, and must get most of the fall
        least, first = sub.value(expected[:n]), sub.value(np.zeros(n))
        boxed = np.clip(step.d, low[: len(g)], high[: len(g)])
        np.testing.assert_allclose(boxed, step.d, atol=1e-12)
        assert sub.value(step.d) - least <= 0.1 * (first - least) + 1e-12
    else:
        np.testing.assert_allclose(step.d, expected[:n], atol=1e-6)


@pytest.mark.parametrize("kind", ["dense", "limited"])
@given(rng=RNG, steps=st.integers(1, 8))
def test_an_update_is_positive_and_meets_the_secant_equation(kind, rng, steps):
    n, root = 10, rng.randn(10, 10)
    H = root @ root.T / n + np.eye(n)
    model = DenseModel(n, 1.0) if kind == "dense" else LimitedModel(n, 1.0, Work())
    for s in rng.randn(steps, n):
        model.update(Pair(s, H @ s, 1.0, 1e-9, nonlinear=False))
    B = np.array([model.dot(unit) for unit in np.eye(n)])
    np.testing.assert_allclose(B, B.T, atol=1e-8)
    np.testing.assert_allclose(B @ s, H @ s, atol=1e-7)
    assert np.linalg.eigvalsh(B)[0] > 0


@given(rng=RNG, steps=st.integers(1, 40))
def test_the_compact_form_against_plain_bfgs_updates(rng, steps):
    n, kept = 12, 30
    H, model, pairs = np.eye(n) + 3 * np.cov(rng.randn(n, 4)), LimitedModel(n, 1.0, Work()), []
    for s in rng.randn(steps, n):
        pairs.append((s, H @ s))
        model.update(Pair(s, H @ s, 1.0, 1e-9, nonlinear=False))
    B = np.diag(model.theta)
    for s, y in pairs[-kept:]:
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)
    np.testing.assert_allclose([model.dot(unit) for unit in np.eye(n)], B, atol=1e-6)


@given(rng=RNG, unit=st.sampled_from([1e-100, 1.0, 1e100]))
def test_the_diagonal_is_estimated_beside_a_few_factors(rng, unit):
    n = 400
    diagonal, F, estimate = (
        unit * rng.uniform(1, 10, n),
        rng.randn(2, n) / n**0.5,
        DiagonalEstimate(n, 1.0),
    )
    for s in rng.randn(8, n) / n**0.5:
        y = diagonal * s + unit * F @ s @ F
        estimate.test(s, y, np.arange(n))
        estimate.update(s, y, 5 * unit)
    assert estimate.useful
    assert np.median(abs(estimate.diagonal / diagonal - 1)) < 0.05


@given(rng=RNG, n=st.integers(2, 6))
def test_anderson_ends_a_linear_iteration_as_gmres_would(rng, n):
    M, b = np.eye(n) + 0.4 * rng.uniform(-1, 1, (n, n)) / n**0.5, rng.randn(n)
    anderson, z = Anderson(n), np.zeros(n)
    for _ in range(n + 3):
        z = anderson.next(z, b - M @ z)
    np.testing.assert_allclose(z, np.linalg.solve(M, b), atol=1e-5)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@given(rng=RNG)
def test_the_projection_against_the_pseudoinverse(store, rng):
    A, equality = scattered(rng, 40, 200, 2) + np.eye(40, 200), rng.rand(40) < 0.5
    A[-1], equality[[0, -1]] = 3 * A[0], True
    K = np.c_[A / np.linalg.norm(A, axis=1)[:, None], -np.eye(40)[:, ~equality]]
    b, w = K[:, :200] @ rng.randn(200) * equality, rng.randn(K.shape[1])
    project = Projection(Matrix(store(A)), equality)
    found = w - project.normal(project.weights(w, b))
    np.testing.assert_allclose(found, w - np.linalg.pinv(K, 1e-10) @ (K @ w - b), atol=1e-8)
