"""Sensitivities, against closed forms and against solving again."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import problems
from scipy_iaipal import OutputConstraint, Sensitivity, iaipal, prox

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def assert_agrees(found, solve, step=1e-3):
    """`solve(t)` solves the problem with its parameter changed by t."""
    up, down = solve(step), solve(-step)
    assert up.success and down.success
    pairs = [(found.x, up.x, down.x), (found.fun, up.fun, down.fun)]
    pairs.append(tuple(np.concatenate([[], *r.v]) for r in (found, up, down)))
    for ours, above, below in pairs:
        slope = (above - below) / (2 * step)
        np.testing.assert_allclose(ours, slope, atol=1e-4 * max(np.max(abs(slope), initial=0), 0.1))


def chain(n, seed, order, weight=1.0, radius=0.0, shift=0.0, floor=0.0):
    """A chain with curved rows, a sum and bounds. The last four arguments are its parameters."""
    rng = np.random.RandomState(seed)
    target, k = rng.uniform(-1, 2, n), n // 2
    target[:3] = 2, 2, -3
    D, pairs = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sp.kron(sp.identity(k), [[1.0, 1.0]])

    def fun(x, w):
        return np.cosh(x - target).sum() + w**2 / 8 * np.sum((D @ x) ** 2)

    def jac(x, w):
        return np.sinh(x - target) + w**2 / 4 * (D.T @ (D @ x))

    def hess(x, w):
        return sp.csr_array(sp.diags(np.cosh(x - target)) + w**2 / 4 * (D.T @ D))

    derivatives = lambda x: pairs @ sp.diags(2 * x), lambda x, v: sp.diags(2 * (pairs.T @ v))
    most, lower = np.r_[1.5 + radius, np.full(k - 1, 1.5)], np.full(n, -0.3)
    lower[2] += floor
    rows = [
        NonlinearConstraint(lambda x: pairs @ x**2, -np.inf, most, *derivatives[:order]),
        LinearConstraint(sp.csr_array(np.ones((1, n))), *[0.4 * n + shift] * 2),
    ]
    given = dict([("jac", jac), ("hess", hess)][:order])
    return fun, {"args": (weight,), "bounds": Bounds(lower, 3), "constraints": rows, **given}


@pytest.mark.parametrize(
    ("n", "order", "route"),
    [
        (6, 0, "newton"),
        (6, 1, "newton"),
        (6, 2, "newton"),
        (80, 0, None),
        (300, 1, "barrier"),
        (300, 2, "barrier"),
    ],
)
def test_against_solving_again(n, order, route):
    def solve(order=2, **parameters):
        fun, problem = chain(n, n, order, **parameters)
        return iaipal(fun, np.zeros(n), **problem, **({"tol": 1e-10} if parameters else {}))

    result, (fun, problem) = solve(order), chain(n, n, order)
    assert route in (None, result.route)
    s = Sensitivity(fun, result, **problem)
    assert not s.doubts and result.v[0][0] > 0 > result.v[2][2]
    assert_agrees(s.arg(0), lambda t: solve(weight=1 + t))
    assert_agrees(s.limit(0, 0), lambda t: solve(radius=t))
    assert_agrees(s.limit(1, 0), lambda t: solve(shift=t))
    assert_agrees(s.bound(2), lambda t: solve(floor=t))
    assert s.limit(0).x.shape == (n, n // 2) and s.bound([0, 2]).v[1].shape == (1, 2)


@pytest.mark.parametrize("seed", [2, 4, 6])  # each has a variable near zero
def test_differences_alone_are_as_good_as_the_hessian(seed):
    fun, exact = chain(20, seed, 2)
    result = iaipal(fun, np.zeros(20), **exact)
    found, wanted = (Sensitivity(fun, result, **chain(20, seed, k)[1]).bound(2) for k in (0, 2))
    np.testing.assert_allclose(found.x, wanted.x, atol=1e-5)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-7, 1, 1e5], [1e-6] * 3])
@pytest.mark.parametrize("offset", [0, 300])
def test_an_array_parameter_in_any_units(units, offset):
    def fun(x, p):
        return np.cosh(x / units - offset - p).sum()

    p, units = np.array([0.5, 0.0, -2.0]), np.array(units)
    with np.errstate(over="ignore"):
        result = iaipal(fun, units * (offset + 1), args=(p,))
    found = Sensitivity(fun, result, args=(p,)).arg(0)
    np.testing.assert_allclose(found.x / units[:, None], np.eye(3), atol=1e-4)
    assert (p == [0.5, 0, -2]).all()
    assert (pickle.loads(pickle.dumps(found)).x == found.x).all()


def test_args_of_dicts_move_with_those_of_fun_or_alone():
    def fun(x, p):
        return p * x @ x

    row = {"type": "ineq", "fun": lambda x, p: x[0] - p**2, "args": (2.0,)}
    problem = {"args": (2.0,), "constraints": row}
    s = Sensitivity(fun, iaipal(fun, [5, 1], **problem), **problem)
    assert s.arg(0).fun == pytest.approx(80)  # of p^5
    assert s.arg(0, of=["fun"]).fun == pytest.approx(16)
    assert s.arg(0, of=[0]).x == pytest.approx([4, 0], abs=1e-6)


def test_a_series_keeps_its_labels():
    def fun(x, p):
        return np.sum((x - p["a"] * p["b"]) ** 2)

    args = (pd.Series({"a": 2.0, "b": 3.0}),)
    found = Sensitivity(fun, iaipal(fun, [0], args), args).arg(0)
    assert found.x[0] == pytest.approx([3, 2], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_entries_with_no_effect_raise_no_doubt(seed):
    def fun(x, C):
        return x @ C @ x + x @ [-1, -1, 2, 2]

    F = np.random.RandomState(seed).rand(4, 4)
    problem = {"args": (np.eye(4) + F @ F.T / 9,), "bounds": Bounds(0, 9)}
    result = iaipal(fun, np.ones(4), **problem)
    found = Sensitivity(fun, result, **problem).arg(0)
    assert found.fun == pytest.approx(np.outer(result.x, result.x), abs=1e-7)


def test_a_simulation():
    def simulate(x, area):
        return x @ x, x[0] * x[1] - area

    problem = {"args": (4.0,), "constraints": OutputConstraint(lb=0)}
    s = Sensitivity(simulate, iaipal(simulate, [3, 1], **problem), **problem)
    assert s.arg(0).x == pytest.approx([0.25, 0.25], rel=1e-5)


@pytest.mark.parametrize(
    ("term", "dx", "reach"),
    [(prox.L1(0.2), [1, 0, 0], [-0.5, np.inf]), (prox.Simplex(), [0.5, -0.5, 0], [-0.4, 0.8])],
)
def test_polyhedral_terms(term, dx, reach):
    def fun(x, p):
        return np.sum((x - [p, 0.5, -0.1]) ** 2) / 2

    result = iaipal(fun, np.ones(3), args=(0.7,), prox=term)
    found = Sensitivity(fun, result, args=(0.7,), prox=term).arg(0)
    assert found.x == pytest.approx(dx, abs=1e-6)
    assert found.reach[1] == pytest.approx(reach[1], rel=1e-4) or found.reach[1] > 1e4
    assert found.reach[0] == pytest.approx(reach[0], rel=1e-4)


def test_a_linear_program():
    def fun(x, c):
        return c @ x

    problem = {"args": (np.array([-1.0, -2.0]),), "bounds": Bounds(0, [3, 1])}
    problem["constraints"] = LinearConstraint([1, 1], ub=2.5)
    s = Sensitivity(fun, iaipal(fun, [0, 0], **problem), **problem)
    assert s.arg(0).fun == pytest.approx([1.5, 1])
    assert s.limit(0, 0).reach == pytest.approx([-1.5, 1.5])
    assert s.bound(1).x == pytest.approx([-1, 1]) and s.bound(1).fun == pytest.approx(-1)


def squares(x):
    return np.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("fun", "problem", "words"),
    [
        (squares, {"bounds": Bounds(0, [1, 5])}, r"about to change, at x\[0\]:"),
        (squares, {"bounds": Bounds(0, [5, 1 + 1e-6])}, r"about to change, at x\[1\]:"),
        (squares, {"constraints": LinearConstraint([1, 1], ub=2)}, r"constraints\[0\]` row 0"),
        (squares, {"constraints": LinearConstraint([1, 1], ub=2 - 1e-6)}, "about to change"),
        (squares, {"constraints": LinearConstraint([[1, 1], [2, 2]], [1, 2], [1, 2])}, "dependent"),
        (lambda x: np.cosh(x[0] + 2 * x[1] - 1), {}, "not isolated"),
    ],
)
def test_degeneracy_is_named(fun, problem, words):
    result = iaipal(fun, [0.3, 0.1], **problem)
    with pytest.warns(OptimizeWarning, match=words):
        assert len(Sensitivity(fun, result, **problem).doubts) == 1


def test_another_problem_and_noise_are_noticed():
    result = iaipal(squares, [0.3, 0.1])
    with pytest.warns(OptimizeWarning, match="does not solve"):
        Sensitivity(lambda x: x @ x, result)
    with pytest.warns(OptimizeWarning) as caught:
        Sensitivity(lambda x: squares(x) + 1e-7 * np.sin(1e9 * x @ [1, 2]), result)
    assert any("noisy" in str(w.message) for w in caught)


def test_a_sparse_problem_stays_sparse():
    p = problems.constrained_fit(4000)
    problem = p.for_scipy()
    result = {"x": p.solution, "v": p.multipliers, "success": True}
    del problem["x0"]
    tracemalloc.start()
    found = Sensitivity(result=result, **problem).limit(0, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p.n**2 / 4
    assert found.x.sum() == pytest.approx(1) and found.fun == -p.multipliers[0][0]


def test_bad_input():
    result = iaipal(squares, [0.3, 0.1])
    s = Sensitivity(lambda x, word: squares(x), result, args=("word",))
    for call, name in [
        (lambda: Sensitivity(squares, iaipal(squares, [0, 0], maxiter=0)), "result"),
        (lambda: Sensitivity(squares, result, prox=prox.Ball(9)), "prox"),
        (lambda: Sensitivity(squares, result, bounds=Bounds(2, 3)), "bounds"),
        (lambda: Sensitivity(squares, result, constraints=LinearConstraint([1, 1])), "result"),
        (lambda: s.arg(0), r"args\[0\]"),
        (lambda: s.arg(1), "index"),
        (lambda: s.arg(0, of=[3]), "of"),
        (lambda: s.limit(0), "constraint"),
        (s.bound, "bounds"),
    ]:
        with pytest.raises(ValueError, match=f"`{name}"):
            call()


def solved(fun, x0, **problem):
    return Sensitivity(fun, iaipal(fun, x0, **problem), **problem)


def test_a_tiny_variable_beside_a_huge_one():
    def fun(x, p):  # x[0] is sqrt(p / 1e9), and x[1] is 1e17 times that
        return p / x[0] + 1e9 * x[0] + (x[1] / 1e8 - 1e9 * x[0]) ** 2

    change = solved(fun, [2e-9, 1e8], args=(1e-9,), bounds=[(1e-12, None), (0, None)])
    np.testing.assert_allclose(change.arg(0).x, [0.5, 0.5e17], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-5, 1e-8])
@pytest.mark.parametrize("value", [1e-12, 1e-9])
def test_a_variable_that_is_all_but_zero_in_a_small_unit(unit, value):
    def fun(x, p):
        return np.cosh(x / [unit, 1e3] - [value, 1] - (p - 1)).sum()

    result = {"x": [value * unit, 1e3], "v": [], "success": True}
    with np.errstate(over="ignore"):
        found = Sensitivity(fun, result, args=(1.0,)).arg(0)
    np.testing.assert_allclose(found.x, [unit, 1e3], rtol=1e-4)


def test_curvature_that_is_tiny_beside_the_rows():
    def fun(x, p):
        return 1e-18 * (x @ x + p * x[0])

    change = solved(fun, [0, 0], args=(1.0,), constraints=LinearConstraint([1, 1], 2, 2))
    np.testing.assert_allclose(change.arg(0).x, [-0.25, 0.25], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-19, 1e-9, 1e7, 1e11, 1e15])
def test_a_parameter_at_zero_in_any_unit(unit):
    def fun(x, p):
        return np.cosh(x - 1 - p / unit).sum()

    with np.errstate(over="ignore"):
        found = solved(fun, [0, 0], args=(0.0,)).arg(0)
    np.testing.assert_allclose(found.x, 1 / unit, rtol=1e-4)


def test_a_parameter_at_zero_that_acts_only_far_away():
    change = solved(lambda x, p: (x[0] - 1 - max(p - 5, 0)) ** 2, [0], args=(0.0,))
    assert change.arg(0).x == 0


def test_a_dict_that_may_share_the_parameter():
    row = {"type": "eq", "fun": lambda x, p, k: x[0] - k * p, "args": (2.0, 3.0)}
    change = solved(lambda x, p: p * x @ x, [1, 1], args=(2.0,), constraints=row)
    with pytest.warns(OptimizeWarning, match=r"`constraints\[0\]` is passed the value"):
        change.arg(0)
    assert change.arg(0, of=["fun", 0]).x[0] == pytest.approx(3)


def test_a_binding_row_whose_limit_was_widened():
    result = iaipal(lambda x: x @ x, [0, 0], constraints=LinearConstraint([1, 1], 2))
    with pytest.warns(OptimizeWarning, match="does not solve this problem"):
        Sensitivity(lambda x: x @ x, result, constraints=LinearConstraint([1, 1], 1))


def soft_threshold(rng):
    """Each family gives f(x, p), a subgradient, f's curvature, and x and dx/dp at p = 1."""
    y = np.r_[rng.uniform(-0.9, 0.9), 2 * rng.randn(3)]
    return (
        lambda x, p: np.sum((x - p * y) ** 2) / 2 + abs(x).sum(),
        lambda x, p: x - p * y + np.sign(x),
        1.0,
        np.sign(y) * np.maximum(abs(y) - 1, 0),
        y * (abs(y) > 1),
    )


def median(rng):
    b, u = rng.randn(2, 7)
    k = np.argsort(b)[3:4]
    return (
        lambda x, p: abs(x - b - (p - 1) * u).sum(),
        lambda x, p: np.sign(x - b - (p - 1) * u).sum(keepdims=True),
        0.0,
        b[k],
        u[k],
    )


def depot(rng):
    """The first customer outweighs all the others, so the depot is at its site."""
    sites = 10 + rng.randn(4, 2)

    def weighted(x, p):
        return np.array([4, p, 1, 1]), np.linalg.norm(x - sites, axis=1)

    return (
        lambda x, p: np.dot(*weighted(x, p)),
        lambda x, p: (weighted(x, p)[0] / (weighted(x, p)[1] + 1e-300)) @ (x - sites),
        None,
        sites[0],
        np.zeros(2),
    )


def farther_of_two(rng):
    a, b = rng.randn(2, 3)
    return (
        lambda x, p: max(np.sum((x - p * a) ** 2), np.sum((x - b) ** 2)) / 2,
        lambda x, p: max(x - p * a, x - b, key=np.linalg.norm),
        1.0,
        (a + b) / 2,
        a / 2,
    )


def hinge(rng):
    """Its slope barely holds x[0] at zero, so the piece beyond has its minimiser close by."""
    y = np.r_[1 - 10 ** rng.uniform(-5, -1), rng.randn(2)]
    return (
        lambda x, p: np.sum((x - p * y) ** 2) / 2 + max(x[0], 0),
        lambda x, p: x - p * y + [x[0] > 0, 0, 0],
        1.0,
        y * [0, 1, 1],
        y * [0, 1, 1],
    )


@pytest.mark.parametrize("family", [soft_threshold, median, depot, farther_of_two, hinge])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_at_a_kink_of_f_the_answer_is_right_or_doubted(family, order, seed):
    """The results are the solver's own, and points on and near the kink as SQP might return."""
    rng = np.random.RandomState(seed)
    fun, jac, curvature, x, slope = family(rng)
    unit, scale = 10.0 ** (seed * rng.randint(-2, 3, len(x))), 1e-3**seed
    given = {"args": (1.0,)}
    if order:
        given["jac"] = lambda z, p: scale * jac(z / unit, p) / unit
    if order == 2 and curvature is not None:
        given["hess"] = lambda z, p: np.diag(scale * curvature / unit**2)

    def scaled(z, p):
        return scale * fun(z / unit, p)

    results = [iaipal(scaled, 0 * x, maxfev=1000, **given)]
    for miss in 0, 1e-12, -1e-9, 1e-7, -1e-7:
        near = unit * (x + miss * rng.uniform(0.5, 1, len(x)))
        results.append({"x": near, "v": [], "success": True, "route": "newton"})
    for result in filter(lambda result: result["success"], results):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptimizeWarning)
            change = Sensitivity(scaled, result, **given)
            found = change.arg(0).x / unit
        assert change.doubts or np.allclose(found, slope, atol=1e-3)


@pytest.mark.parametrize("miss", [0, 1e-7, -1e-7, 1e-3])
def test_a_weak_kink_is_named_under_a_constraint(miss):
    """On x[1] = x[2], the slope of 0.01 holds x[0] at 1 while p is within 0.01 of 1."""

    def fun(x, p):
        return np.sum((x - p) ** 2) / 2 + 0.01 * abs(x[0] - 1)

    def jac(x, p):
        return x - p + [0.01 * np.sign(x[0] - 1), 0, 0]

    result = {"x": [1 + miss, 1, 1], "v": [np.zeros(1)], "success": True, "route": "newton"}
    row = LinearConstraint([0, 1, -1], 0, 0)
    with pytest.warns(OptimizeWarning):
        change = Sensitivity(fun, result, (1.0,), jac, lambda x, p: np.eye(3), constraints=row)
    assert any("near a kink" in doubt for doubt in change.doubts)


def test_a_kink_far_from_the_solution_raises_no_doubt():
    def fun(x, p):
        return (x[0] - p) ** 2 / 2 + abs(x[0])

    change = Sensitivity(fun, iaipal(fun, [3.0], args=(1.1,)), args=(1.1,))
    np.testing.assert_allclose(change.arg(0).x, [1], atol=1e-4)
