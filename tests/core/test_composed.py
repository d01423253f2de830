"""Terms as users think of them: composed, summed, bounded, centred and weakly convex."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import problems
from scipy_iaipal import Sensitivity, Status, curve_fit, iaipal, least_squares, prox
from tests.support import VARIANTS, Spy, assert_solves, assert_subgradient, nearest, solve, total

FORMS = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
METHODS = pytest.mark.parametrize("variant", ["auto", *VARIANTS])
# Under total variation of weight 1, each level of a step moves inwards by 1 / its length.
STEP, LEVELS = np.repeat([0.0, 3.0], [4, 2]), np.repeat([0.25, 2.5], [4, 2])
D = np.diff(np.eye(6), axis=0)


def variation(form=np.asarray, weight=1.0):
    return prox.Composed(prox.L1(weight), form(D))


@FORMS
@METHODS
def test_total_variation_of_a_step(form, variant):
    result = solve(nearest(STEP), prox=variation(form), variant=variant, tol=1e-6)
    assert_solves(result, LEVELS, 1e-4)
    assert result.fun == pytest.approx(0.125 + 0.25 + 2.25, rel=1e-5)
    ((z, y),) = result.composed
    np.testing.assert_allclose(z, D @ LEVELS, atol=1e-4)
    np.testing.assert_allclose(y, [0.25, 0.5, 0.75, 1, 0.5], atol=1e-4)
    np.testing.assert_allclose(result.jac, result.x - STEP)
    np.testing.assert_allclose(result.residual, result.jac + D.T @ y, atol=1e-12)
    assert (result.v, result.constr_violation) == ([], 0)


@FORMS
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("length", [1e-4, 1, 1e4])
def test_the_units_of_x_and_of_d_do_not_matter(form, unit, length):
    term = prox.Composed(prox.L1(unit * length), form(D / length))
    assert_solves(solve(nearest(unit * STEP), prox=term), unit * LEVELS, 1e-5 * unit)


@FORMS
@pytest.mark.parametrize("offset", [300, 1e5])
@pytest.mark.parametrize("weight", [1, 1e3])
def test_an_offset_does_not_loosen_the_test(form, offset, weight):
    # Under the larger weight, the answer is the mean.
    result = solve(nearest(STEP + offset), prox=variation(form, weight), tol=1e-4)
    assert result.success
    assert result.fun == pytest.approx(2.625 if weight == 1 else 6, rel=2e-3)


@pytest.mark.parametrize("faint", [1e-5, 1e-6, 3e-8])
def test_a_large_entry_of_a_block_does_not_excuse_a_costly_violation(faint):
    rows = LinearConstraint([[1, 0], [1, faint]], [0, 1], [0, 1])
    arguments = nearest([0, 0]) | {"constraints": rows, "x0": [0, 1 / faint]}
    result = solve(arguments, prox=prox.GroupL2([[0, 1]]), maxfev=1000)
    if result.success or faint > 1e-6:
        assert_solves(result, [0, 1 / faint], 1e-5 / faint)


@pytest.mark.parametrize("start", [0, 1])
def test_heavy_overlapping_groups_give_exact_zeros(start):
    copies = np.eye(6)[[0, 1, 2, 3, 2, 3, 4, 5]]
    term = prox.Composed(prox.GroupL2([range(4), range(4, 8)], 10), copies)
    result = solve(nearest(STEP + 1) | {"x0": np.full(6, start)}, prox=term, maxfev=1000)
    assert_solves(result, np.zeros(6), 0)
    assert result.route == "splitting"


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_start_far_outside_a_composed_set(unit):
    ball = prox.Composed(prox.Ball(1e4 * unit), 1e4 * np.eye(2))
    arguments = nearest([3 * unit, 4 * unit], unit**-2) | {"x0": np.array([-50, 20]) * unit}
    result = solve(arguments, prox=[ball, prox.GroupL2([[0, 1]], 1 / unit)], maxfev=1000)
    assert_solves(result, unit * np.array([0.6, 0.8]), 1e-5 * unit)


def test_a_covariance_under_an_operator_and_a_nonlinear_row():
    row = NonlinearConstraint(lambda x: x @ x, 0, 1)
    arguments = lambda t, *x: np.array(x), np.arange(6), STEP, np.ones(6)
    with pytest.warns(OptimizeWarning):
        x, covariance = curve_fit(*arguments, prox=variation(aslinearoperator), constraints=row)
    np.testing.assert_allclose(x, LEVELS / norm(LEVELS), atol=1e-5)
    np.testing.assert_allclose(covariance @ x, 0, atol=1e-5)


def test_no_derivatives_are_needed():
    assert_solves(solve(nearest(STEP) | {"jac": None}, prox=variation()), LEVELS, 1e-5)


@FORMS
@pytest.mark.parametrize("order", [1, -1])
def test_a_fused_lasso_shrinks_the_answer_of_total_variation(form, order):
    result = solve(nearest(STEP), prox=[prox.L1(0.5), variation(form)][::order])
    assert_solves(result, np.maximum(LEVELS - 0.5, 0), 1e-5)


def test_composed_terms_nest_and_go_in_blocks():
    nested = prox.Composed(prox.Composed(prox.L1(2), D), np.eye(6) / 2)
    term = prox.Blocks([(slice(1, 7), nested), ([0], prox.Box(0, 1))])
    result = solve(nearest([5, *STEP, -7]), prox=term)
    assert_solves(result, [1, *LEVELS, -7], 1e-5)
    assert term(result.x) == pytest.approx(2.25, rel=1e-5)


@FORMS
def test_an_indicator_of_differences_pools_the_levels_that_fall(form):
    rising = prox.Composed(prox.Box(0, np.inf), form(D))
    result = solve(nearest([1, 3, 2, 6, 5, 4]), prox=rising)
    assert_solves(result, [1, 2.5, 2.5, 5, 5, 5], 1e-5)
    assert result.fun == pytest.approx(1.25, rel=1e-5)


@METHODS
def test_overlapping_groups(variant):
    # At x = (3, 4, 3) both groups have the norm 5, and the slopes add up to (3, 8, 3) / 5.
    term = [prox.GroupL2([[0, 1]]), prox.GroupL2([[1, 2]])]
    result = solve(nearest([3.6, 5.6, 3.6]), prox=term, variant=variant, tol=1e-6)
    assert_solves(result, [3, 4, 3], 1e-4)


def test_bounds_with_a_term_hold_at_every_call_and_have_multipliers():
    arguments = nearest(STEP) | {"bounds": Bounds(0, 2)}
    arguments["fun"] = spy = Spy(arguments["fun"])
    result = solve(arguments, prox=variation())
    assert_solves(result, np.minimum(LEVELS, 2), 1e-5)
    assert result.v[0].sum() == pytest.approx(1, abs=1e-5)
    assert 0 <= np.min(spy.points) <= np.max(spy.points) <= 2


def test_bounds_on_the_entries_of_a_semidefinite_matrix():
    arguments = nearest([1, 3, 3, 1]) | {"bounds": Bounds(-np.inf, [1, 9, 9, 1])}
    assert_solves(solve(arguments, prox=prox.PSDCone(2)), np.ones(4), 1e-5)


@FORMS
def test_linear_rows_keep_their_own_multipliers(form):
    result = solve(nearest(STEP) | {"constraints": total(6, 12)}, prox=variation(form))
    assert_solves(result, LEVELS + 1, 1e-5)
    np.testing.assert_allclose(result.v, [[-1]], atol=1e-5)


@FORMS
@pytest.mark.parametrize("derivatives", [True, False])
def test_a_nonlinear_row(form, derivatives):
    # The term is homogeneous, so the answer is the free one, scaled on to the ball.
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1, *[lambda x: 2 * x] * derivatives)
    result = solve(nearest(STEP) | {"constraints": ball}, prox=variation(form))
    assert_solves(result, LEVELS / norm(LEVELS), 1e-5)
    np.testing.assert_allclose(result.v, [[(norm(LEVELS) - 1) / 2]], atol=1e-4)


@FORMS
def test_the_callback_and_warm_starts_speak_of_x(form):
    seen = []
    arguments = nearest(STEP) | {"constraints": total(6, 12)}
    watched = arguments | {"callback": lambda intermediate_result: seen.append(intermediate_result)}
    cold = solve(watched, prox=variation(form))
    for state in seen:
        assert state.fun == pytest.approx(arguments["fun"](state.x) + abs(D @ state.x).sum())
    stored = pickle.loads(pickle.dumps(cold))
    warm = solve(arguments | {"x0": cold.x}, prox=variation(form), warm_start=stored)
    assert_solves(warm, LEVELS + 1, 1e-5)
    assert seen
    assert warm.nit <= cold.nit


@FORMS
def test_rows_that_miss_a_composed_set(form):
    rising, drop = prox.Composed(prox.Box(0, np.inf), form(D)), np.eye(6)[0] - np.eye(6)[5]
    result = solve(nearest(STEP) | {"constraints": LinearConstraint(drop, 1, 2)}, prox=rising)
    assert result.status is Status.INFEASIBLE
    assert np.shape(result.farkas) == (1, 1)


@FORMS
def test_a_direction_that_the_term_does_not_see_is_unbounded(form):
    result = solve({"fun": np.sum, "jac": np.ones_like, "x0": STEP}, prox=variation(form))
    assert result.status is Status.UNBOUNDED


@FORMS
def test_a_fit_takes_a_composed_term(form):
    result = least_squares(lambda x: x - STEP, np.zeros(6), prox=variation(form))
    assert_solves(result, LEVELS, 1e-5)
    np.testing.assert_allclose(result.fun, result.x - STEP)
    assert result.jac.shape == (6, 6)


@METHODS
def test_an_l1_term_about_a_centre(variant):
    term = prox.L1(0.5, center=[1, 2, 3])
    result = solve(nearest([3, 2.2, 0]), prox=term, variant=variant)
    assert_solves(result, [2.5, 2, 0.5], 1e-5)
    assert result.x[1] == 2


def test_a_centre_in_a_fit_and_in_its_sensitivity():
    term, target = prox.L1(0.5, center=[1, 2, 3]), np.array([3, 2.2, 0])
    assert_solves(least_squares(lambda x: x - target, np.zeros(3), prox=term), [2.5, 2, 0.5])
    problem = {"fun": lambda x, t: (x - t) @ (x - t) / 2, "args": (target,)}
    result = minimize(x0=np.zeros(3), method=iaipal, options={"prox": term}, **problem)
    found = Sensitivity(result=result, **problem, prox=term).arg(0)
    np.testing.assert_allclose(found.x, np.diag([1, 0, 1]), atol=1e-5)


@METHODS
@pytest.mark.parametrize(
    ("term", "expected"),
    [  # firm thresholding, and Fan and Li's rule
        (prox.MCP(1, 3), [0, 0.75, -2.25, 5]),
        (prox.SCAD(1, 4), [0, 0.5, -1.75, 5]),
    ],
    ids=repr,
)
def test_weakly_convex_penalties(variant, term, expected):
    target = [0.5, 1.5, -2.5, 5]
    np.testing.assert_allclose(term.prox(target), expected)
    result = solve(nearest(target), prox=term, variant=variant, tol=1e-6)
    assert_solves(result, expected, 1e-4)
    np.testing.assert_allclose(result.jac, result.x - target, atol=1e-12)
    assert result.fun == pytest.approx(nearest(target)["fun"](result.x) + term(result.x))


@FORMS
def test_mcp_leaves_a_large_jump_whole(form):
    assert_solves(solve(nearest(STEP), prox=prox.Composed(prox.MCP(1, 2), form(D))), STEP, 1e-5)


def test_the_fantope_gives_the_leading_eigenspace():
    Q = np.linalg.qr(np.random.RandomState(0).randn(5, 5))[0]
    cost = -(Q * [5, 4, 2, 1, 0] @ Q.T).ravel()
    arguments = {"fun": cost.dot, "jac": lambda x: cost, "x0": np.zeros(25)}
    assert_solves(solve(arguments, prox=prox.Fantope(5, 2)), (Q[:, :2] @ Q[:, :2].T).ravel())


def test_sensitivity_refuses_a_composed_term():
    result = solve(nearest(STEP), prox=variation())
    with pytest.raises(ValueError, match="prox"):
        Sensitivity(nearest(STEP)["fun"], result, prox=variation())


@pytest.mark.parametrize(
    "operator",
    [
        LinearOperator((5, 6), D.dot),
        LinearOperator((5, 6), D.dot, lambda y: 2 * D.T @ y),
        LinearOperator((5, 7), np.sum, np.sum, dtype=float),
    ],
    ids=["no transpose", "a wrong transpose", "a wrong shape"],
)
def test_a_bad_operator_is_named(operator):
    with pytest.raises((ValueError, TypeError), match="`D`"):
        solve(nearest(STEP), prox=prox.Composed(prox.L1(), operator))


@pytest.mark.parametrize("variant", ["auto", "ipl-a2"])
@given(p=problems.strategies.coupled_problems())
def test_the_inclusion_holds_wherever_a_run_ends(variant, p):
    result = solve(p.for_iaipal(), variant=variant, maxiter=300 if variant == "auto" else 8)
    report = problems.certify(p, result.x, result.v, result.residual, result.composed)
    assert report.inclusion <= 1e-6
    if variant == "auto":
        assert result.success
        assert report.passes()
    # Fenchel's inequality says the same, without the checker.
    rest = result.residual - p.jac(result.x)
    if not result.composed:
        assert_subgradient(p.h, result.x, rest - p.A.T @ result.v[0], rounding=1e-7)
        return
    ((z, y),), term = result.composed, p.h.term
    np.testing.assert_allclose(rest, p.h.D.T @ y, atol=1e-9)
    if isinstance(term, prox.MCP):
        y, term = y + np.clip(z / term.gamma, -term.weight, term.weight), prox.L1(term.weight)
    assert_subgradient(term, z, y, rounding=1e-7)
