"""`least_squares`, against linear algebra, planted answers and SciPy's own."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

import problems
from scipy_iaipal import Status, iaipal, least_squares, prox
from scipy_iaipal._core.algorithms.levenberg_marquardt import subproblem
from scipy_iaipal._core.algorithms.levenberg_marquardt.secant import DenseSecant, SparseSecant

T = np.linspace(0, 4, 30)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(seed, outliers=0.0):
    y = 3 * np.exp(-1.2 * T) + 0.5 + 0.05 * np.random.RandomState(seed).randn(len(T))
    y[::7] += outliers
    return lambda p: p[0] * np.exp(-p[1] * T) + p[2] - y


def decay_jac(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(len(T))]


def log_loss(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", log_loss])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", decay_jac])
def test_it_agrees_with_scipy(loss, jac):
    call = {"fun": decay(0, 1.0), "x0": [3, 1, 1], "loss": loss, "f_scale": 0.2}
    call["bounds"] = [0, 0, 0.55], np.inf
    ours = least_squares(**call, jac=jac)
    if loss == "arctan":  # it has several minima here, so SciPy is asked for the one nearby
        call["x0"] = 1.01 * ours.x
    theirs = scipy.optimize.least_squares(**call, jac=decay_jac, **TIGHT)
    assert ours.success and ours.status > 0 and ours.route == "fit" and set(theirs) <= set(ours)
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        np.testing.assert_allclose(ours[field], theirs[field], rtol=1e-4, atol=1e-5)
    assert type(stored := pickle.loads(pickle.dumps(ours))) is OptimizeResult
    assert stored.reason is Status.SUCCESS


@pytest.mark.parametrize("derivatives", [0, 1])
@pytest.mark.parametrize(("n", "seeds"), [(10, 6), (40, 2), (1500, 1)])
def test_planted_fits(n, seeds, derivatives):
    for seed in range(seeds):
        p = problems.constrained_fit(n, seed)
        result = least_squares(**p.for_least_squares(derivatives))
        assert result.success and result.route == "fit" and result.nit < 20
        np.testing.assert_allclose(result.x, p.solution, atol=1e-5)
        np.testing.assert_allclose(2 * np.hstack(result.v[:3]), np.hstack(p.multipliers), atol=1e-4)
        assert sp.issparse(result.jac) == derivatives
        assert result.ncalls < (600 if n > 100 else 30 * n)


@pytest.mark.parametrize("seed", range(4))
def test_a_condition_number_whose_square_has_no_digits(seed):
    rng = np.random.RandomState(seed)
    U, V = np.linalg.qr(rng.randn(30, 6))[0], np.linalg.qr(rng.randn(6, 6))[0]
    A, x = U * np.logspace(0, -9, 6) @ V, rng.randn(6)
    row = LinearConstraint(V[0], V[0] @ x, V[0] @ x)
    result = least_squares(lambda z: A @ z - A @ x, np.ones(6), lambda z: A, constraints=row)
    assert result.success and result.x == pytest.approx(x, abs=1e-4)


@pytest.mark.parametrize("copies", [1, 400])
def test_large_residuals_and_curved_constraints_converge_fast(copies):
    # J'J is about a half, then a fifth, of the curvature: its own steps would crawl or diverge.
    x0 = np.linspace(0.5, 1, copies)
    large = least_squares(lambda x: np.r_[x + 1, -0.95 * x**2 + x - 1], x0)
    assert large.success and large.route == "fit" and large.nit < 20 and abs(large.x).max() < 1e-5
    circles = NonlinearConstraint(lambda x: x[:copies] ** 2 + x[copies:] ** 2, 1, 1)
    target = np.repeat([3.0, 4.0], copies)
    curved = least_squares(lambda x: x - target, np.r_[x0, -x0], constraints=circles)
    assert curved.route == "fit" and curved.nit < 25 and curved.x == pytest.approx(target / 5)


def test_steps_that_meet_no_limit_need_no_qp(monkeypatch):
    monkeypatch.delattr(subproblem, "QpSolver")
    loose = LinearConstraint([1, 1, 1], ub=100)
    result = least_squares(decay(0), np.ones(3), bounds=(-50, 50), constraints=loose)
    assert result.success and result.route == "fit"


def test_the_radius_grows_at_once_where_the_model_is_exact():
    V = np.vander(T, 3)
    result = least_squares(lambda p: V @ (p - [1e9, -1e7, 1e8]), np.ones(3), lambda p: V)
    assert result.success and result.nit < 8


def test_an_exact_step_in_a_linear_parameter_does_not_fling_the_others():
    t, found = np.linspace(0, 20, 30), 0

    def logistic(p):
        return p[0] / (1 + np.exp(np.minimum(p[1] * (p[2] - t), 500)))

    for seed in range(20):
        truth = [1e4, 0.6, 9] * np.random.default_rng(seed).uniform(0.8, 1.2, 3)
        result = least_squares(lambda p, y: logistic(p) - y, np.ones(3), args=[logistic(truth)])
        found += result.success and result.x == pytest.approx(truth, rel=1e-5)
    assert found >= 17  # a start of ones is far from any logistic curve's, so a few may be lost


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_does_not_crawl_along_what_forward_differences_cannot_resolve(seed):
    rng, V = np.random.default_rng(seed), np.vander(np.linspace(1990, 2020, 30), 3)
    y = V @ ([0.0101, -40, 4e4] * rng.uniform(0.8, 1.2, 3)) + rng.normal(size=30)
    result = least_squares(lambda p: V @ p - y, np.ones(3))
    least = np.linalg.lstsq(V / V[0], y, rcond=None)[1][0] / 2
    assert result.success and result.cost == pytest.approx(least, rel=1e-6)
    assert result.ncalls < 400


@pytest.mark.parametrize("seed", range(3))
def test_powells_singular_root_is_reached_without_a_crawl(seed):
    def residuals(x):
        return [x[0] ** 2, 10 * x[0] / (x[0] + 0.1) + 2 * x[1] ** 2]

    def jac(x):
        return [[2 * x[0], 0], [1 / (x[0] + 0.1) ** 2, 4 * x[1]]]

    x0 = [3, 1] * np.random.default_rng(seed).uniform(0.9, 1.1, 2)
    result = least_squares(residuals, x0, jac, maxiter=300)
    assert result.success and result.cost < 1e-16


@pytest.mark.parametrize("seed", range(3))
def test_weak_parameters_under_one_strong_residual_do_not_crawl(seed):
    # One residual holds x to an ellipsoid, and far weaker ones choose the point on it.
    weights, y = np.arange(10.0, 0, -1), np.exp(np.arange(1, 11) / 10)

    def residuals(x):
        e = np.exp(x / 10)
        weak = np.r_[(e - y)[1:] + (e - y)[:-1], e[1:] - np.exp(-0.1)]
        return np.r_[weights @ x**2 - 1, x[0] - 0.2, 1e-5 * weak]

    def jac(x):
        return np.transpose([residuals(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(10)])

    x0 = np.random.default_rng(seed).uniform(0.45, 0.55, 10)
    result = least_squares(residuals, x0, jac, maxiter=150)
    peer = scipy.optimize.least_squares(residuals, x0, jac, max_nfev=200)
    assert result.success and result.cost <= peer.cost * (1 + 1e-6)


@pytest.mark.parametrize("days", [41, 47, 53])
def test_a_column_that_shrinks_to_rounding_in_one_step(days):
    t = np.arange(days)
    result = least_squares(lambda p: p[0] * np.exp(p[1] * t) - 5 * np.exp(3 * t / days), [1, 1])
    assert result.success and result.x == pytest.approx([5, 3 / days])


@pytest.mark.parametrize(("kind", "store"), [(DenseSecant, np.array), (SparseSecant, sp.csr_array)])
def test_secant_updates_recover_constant_hessians(kind, store):
    rng, n = np.random.RandomState(0), 5
    hessians = np.zeros((n - 1, n, n))
    for i, block in enumerate(rng.randn(n - 1, 2, 2)):
        hessians[i, i : i + 2, i : i + 2] = block + block.T
    secant, w = kind(n), rng.randn(n - 1)
    for s in np.r_[np.zeros((1, n)), rng.randn(n, n)]:
        secant.update(s, store(hessians @ s), w, np.ones(n))
    np.testing.assert_allclose(secant.matrix(w) @ np.eye(n), hessians.T @ w, atol=1e-9)


@pytest.mark.parametrize("term", [prox.L1(3.0), prox.Simplex(), prox.Ball(0.3)], ids=repr)
def test_prox(term):
    rng = np.random.RandomState(0)
    A, b = rng.randn(20, 6), rng.randn(20)
    result = least_squares(lambda x: A @ x - b, np.ones(6), prox=term)
    step = result.x - A.T @ (A @ result.x - b) / 20
    assert result.success and term.prox(step, 1 / 20) == pytest.approx(result.x, abs=1e-6)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2 + term(result.x))


def test_equal_starts_do_not_end_on_the_saddle():
    y = np.exp(-T) + np.exp(-4 * T)
    result = least_squares(lambda p: np.exp(-p[0] * T) + np.exp(-p[1] * T) - y, [2, 2])
    assert sorted(result.x) == pytest.approx([1, 4])


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_lower_sample_of_the_differences_refutes_a_stationary_point(loss):
    def residuals(x):  # the cost drops just beyond x = 1, where a central difference samples it
        return np.array([x[0] - 1, 0.1 if 1 + 2e-6 < x[0] < 1 + 2e-5 else 1.0])

    result = least_squares(residuals, [0.0], loss=loss)
    assert result.cost < 0.01


def test_a_peak_whose_tails_are_flat_is_cheap():
    t = np.linspace(400, 500, 60)
    y = 2 * np.exp(-((t - 451) ** 2) / 30) + 0.01 * np.random.RandomState(0).randn(60)
    result = least_squares(lambda p: p[0] * np.exp(-((t - p[1]) ** 2) / p[2]) - y, [1, 450, 20])
    assert result.success and result.ncalls < 120 and "Noise" not in result.message


@pytest.mark.parametrize("n", [30, 2500])
def test_an_operator(n):
    def jac(x):
        return LinearOperator((n, n), lambda p: np.cosh(x) * p, lambda u: np.cosh(x) * u)

    y = np.linspace(1, 2, n)
    result = least_squares(lambda x: np.sinh(x) - y, np.ones(n), jac)
    assert result.success and result.x == pytest.approx(np.arcsinh(y), rel=1e-5)
    assert result.jac.matvec(y) == pytest.approx(np.cosh(result.x) * y)


def test_arguments_counts_and_the_callback(capsys):
    calls, states, x0 = [], [], np.ones(3)

    def fun(p, factor, *, shift):
        calls.append(p)
        return factor * decay(0)(p) + shift, factor * decay_jac(p)

    def callback(intermediate_result):
        states.append(intermediate_result)

    result = least_squares(
        fun, x0, True, args=[2], kwargs={"shift": 1}, callback=callback, verbose=1
    )
    assert result.success and result.nfev >= len(calls) and (x0 == 1).all()
    assert all(s.cost == pytest.approx(s.fun @ s.fun / 2) for s in states) and states
    assert result.message in capsys.readouterr().out
    stopped = least_squares(decay(0), x0, max_nfev=2)
    assert (stopped.status, stopped.nfev, stopped.reason) == (0, 2, Status.MAXFEV)
    assert stopped.ncalls > 2 and stopped.jac == pytest.approx(decay_jac(stopped.x), abs=1e-6)
    assert least_squares(decay(0), x0, callback=lambda x: next(iter(()))).status == -2
    assert least_squares(decay(0), x0, maxfev=2).ncalls <= 2


def test_failures_are_reported():
    rows = LinearConstraint(np.ones((2, 3)), [1, -np.inf], [np.inf, 0])
    result = least_squares(decay(0), np.ones(3), constraints=rows)
    assert (result.success, result.status, result.reason) == (False, -1, Status.INFEASIBLE)
    wrong = least_squares(decay(0), np.ones(3), lambda p: decay_jac(p) * [1, -1, 1])
    assert wrong.reason is Status.WRONG_GRADIENT and ", 1]" in wrong.message
    empty = NonlinearConstraint(lambda p: p @ p, -np.inf, -1)
    assert (
        least_squares(decay(0), np.ones(3), constraints=empty).reason is Status.LOCALLY_INFEASIBLE
    )


def test_constraints_with_no_gradient_at_the_start_and_a_fixed_variable():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    assert least_squares(lambda x: x - [3, 4], [0, 0], constraints=circle).x == pytest.approx(
        [0.6, 0.8]
    )
    fixed = least_squares(decay(0), [1, 1, 0.5], bounds=([0, 0, 0.5], [9, 9, 0.5]))
    alone = iaipal(lambda p: np.sum(decay(0)([*p, 0.5]) ** 2), [1, 1])
    assert fixed.x == pytest.approx([*alone.x, 0.5], rel=1e-5)


@pytest.mark.parametrize(
    "wrong",
    [
        {"jac": "4-point"},
        {"jac": lambda p: np.ones((2, 3))},
        {"bounds": [(0, 9)] * 3},
        {"bounds": ([0, 0], 9)},
        {"x0": [-1, 1, 1]},
        {"fun": lambda p: np.ones((2, 2))},
        {"x0": [1, 1, 1], "fun": lambda p: p * np.nan},
        {"method": "newton"},
        {"method": "lm"},
        {"loss": "square"},
        {"loss": lambda z: z},
        {"f_scale": 0, "loss": "huber"},
        {"x_scale": -1},
        {"diff_step": [1e-6] * 2},
        {"jac_sparsity": np.ones((3, 3))},
        {"max_nfev": 0},
        {"verbose": 3},
        {"colour": 1},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_bad_input(wrong):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(wrong))}"):
        least_squares(**{"fun": decay(0), "x0": np.ones(3), "bounds": (0, 9)} | wrong)


def test_the_jacobian_has_scipys_type_whatever_pattern_is_found():
    x0 = np.ones(80)
    J = least_squares(lambda x: x**2 - 2, x0, diff_step=np.r_[0, 1e-6 * x0[1:]]).jac
    assert type(J) is np.ndarray and pytest.approx(8**0.5 * np.eye(80), abs=1e-6) == J
    assert sp.issparse(least_squares(lambda x: x**2 - 2, x0, jac_sparsity=np.eye(80)).jac)
    assert sp.issparse(
        least_squares(lambda x: x - x[::-1] / 2 - 1, x0, jac_sparsity=np.eye(80)).jac
    )


@pytest.mark.parametrize(
    "more", [{}, {"jac_sparsity": np.eye(2)}, {"jac": lambda x: sp.diags(1j * np.exp(1j * x))}]
)
def test_complex_residuals(more):
    result = least_squares(lambda x: np.exp(1j * x) - [2j, 1 + 1j], [1, 1], **more)
    assert result.success and result.x == pytest.approx([np.pi / 2, np.pi / 4])
    assert result.fun.shape == (4,) and result.jac.shape == (4, 2)
