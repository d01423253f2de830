"""Rules of the default that a cap on work cannot show."""

import zlib
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import problems
from problems.benchmark._measure import _disguised
from scipy_iaipal import OperatorConstraint, Status, iaipal, prox
from scipy_iaipal._core.algorithms import stall
from scipy_iaipal._core.algorithms.interior_point.barrier_parameter import BarrierParameter
from scipy_iaipal._core.algorithms.interior_point.system import NewtonSystem
from scipy_iaipal._core.model.iterate import DerivativeRequest, ExitReason, Iterate
from scipy_iaipal._core.model.work import Work
from scipy_iaipal._core.phase import Phase
from tests.rules import cases, ordinary
from tests.support import Spy, assert_solves, solve


def test_probes_for_a_saddle_heed_an_offset():
    fun = Spy(lambda x: 1 + np.sum((x - 1001) ** 2))
    assert_solves(iaipal(fun, np.full(3, 1e3), jac=lambda x: 2 * (x - 1001)), 1001, 1e-4)
    assert 0 < abs(np.array(fun.points)[-3:] - 1001).max() < 2


@pytest.mark.parametrize("kind", ["square", "met"])
@pytest.mark.parametrize("seed", range(10))
def test_the_errors_of_a_squared_rows_slopes_excuse_no_wrong_answer(kind, seed):
    arguments, is_right = cases.vanishing(kind, 0, seed)
    assert is_right(solve(arguments))


@pytest.mark.parametrize("kind", ["tiny", "opposed"])
def test_the_prox_routes_need_no_rule_for_small_units_or_rows_with_no_room(kind):
    arguments, is_right = cases.through_prox(kind, 0)
    assert is_right(solve(arguments))


def test_the_homotopy_leaves_a_concave_objective_lower_than_long_steps_do():
    gains = []
    for seed in range(8):
        arguments = problems.transport(3600, seed).for_scipy()
        long_steps = solve(arguments, warm_start=solve(arguments, maxiter=0))
        gains.append(long_steps.fun - solve(arguments).fun)
    assert np.mean(gains) > 0.5


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("start", [0, 1])
def test_the_homotopy_meets_the_rows_in_any_units(unit, start):
    p, violations = problems.transport(2500), []

    def callback(x, state):
        if state.route == "barrier":
            violations.append(abs(p.A @ x / unit - p.b).max())

    result = iaipal(
        lambda x: p.fun(x / unit),
        start * unit * p.x0,
        jac=lambda x: p.jac(x / unit) / unit,
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(p.A, unit * p.b, unit * p.b),
        callback=callback,
    )
    assert result.success
    assert violations[0] < 2
    assert violations[-1] < 1e-4


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("through", ["operator", "prox"])
def test_an_objective_that_is_convex_only_on_the_rows(through, seed):
    rng, n = np.random.RandomState(seed), 12
    A, cost = np.linalg.qr(rng.randn(n, 3))[0].T, rng.randn(n)
    H = np.diag(rng.uniform(1, 2, n)) - 10.0 ** (1 + seed % 3) * A.T @ A
    answer = np.linalg.solve(np.block([[H, A.T], [A, np.zeros((3, 3))]]), np.r_[-cost, 1, 1, 1])
    rows = {"constraints": OperatorConstraint(A, 1, 1)}
    if through == "prox":
        rows = {"constraints": LinearConstraint(A, 1, 1), "prox": prox.Ball(1e200)}
    result = iaipal(
        lambda x: x @ (H @ x / 2 + cost), np.zeros(n), jac=lambda x: H @ x + cost, **rows
    )
    assert_solves(result, answer[:n], 1e-3)
    assert result.njev < 500


@pytest.mark.parametrize("radius", [1e4, 1e5])
def test_a_long_way_towards_the_rows_is_no_runaway(radius):
    target = np.array([2.0, 3, 6])
    result = iaipal(
        lambda x: np.sum((x - target) ** 2),
        np.zeros(3),
        jac=lambda x: 2 * (x - target),
        constraints={"type": "eq", "fun": lambda x: x @ x - radius**2, "jac": lambda x: 2 * x},
        prox=prox.GroupL2([range(3)], 0.3),
        maxfev=2000,
    )
    np.testing.assert_allclose(result.x, radius * target / 7, rtol=1e-3)


@pytest.mark.parametrize("rows", ["none", "range", "impossible"])
def test_the_homotopy_with_fixed_variables_and_any_rows(rows):
    rng, routes = np.random.RandomState(0), set()
    F, cost, upper = rng.randn(5, 300), rng.randn(300), np.r_[0, np.ones(299)]
    limits = {"none": None, "range": (20, 60), "impossible": (400, 500)}[rows]
    result = iaipal(
        lambda x: 30 * cost @ x - np.sum((F @ x) ** 2) / 2,
        np.full(300, 0.1),
        jac=lambda x: 30 * cost - F @ x @ F,
        bounds=Bounds(0, upper),
        constraints=limits and LinearConstraint(np.ones(300), *limits),
        callback=lambda x, state: routes.add(state.route),
    )
    assert result.status is (Status.INFEASIBLE if rows == "impossible" else Status.SUCCESS)
    assert rows == "impossible" or "barrier" in routes


def test_the_homotopy_is_left_once_its_gap_is_small():
    rng, routes = np.random.RandomState(0), []
    F, cost = rng.randn(5, 300), 300 * rng.randn(300)
    result = iaipal(
        lambda x: cost @ x - np.sum((F @ x) ** 2) / 2,
        np.full(300, 0.1),
        jac=lambda x: cost - F @ x @ F,
        bounds=Bounds(0, 1),
        callback=lambda x, state: routes.append(state.route),
    )
    assert result.success
    assert 0 < routes.count("barrier") < 50  # 42 full steps cut the gap to 1e-4


def test_a_residual_near_rounding_is_lowered_for_as_long_as_it_falls():
    pytest.importorskip("optiprofiler")
    _, p = _disguised(problems.load_cutest("SPANHYD"), zlib.crc32(b"SPANHYD"))
    result = solve(p.for_scipy())
    assert result.success
    # The gradient is all rounding here, about 1e-4, so only the backward error can be judged.
    report = problems.certify(p, result.x)
    assert report.backward_error < 1e-14
    assert report.feasibility < 1e-14


def test_a_phase_ends_although_each_stall_brings_new_derivatives():
    point = SimpleNamespace(version=0, exact=False)
    accuracy = SimpleNamespace(version=1, uncontrolled=True, control_errors=lambda on: None)
    problem = SimpleNamespace(accuracy=accuracy, work=Work())
    monitor = SimpleNamespace(problem=problem)

    def stalling(problem, start):
        for _ in range(1000):
            yield DerivativeRequest(point, stalled=True)
        pytest.fail("the phase did not end")

    phase = Phase(monitor, None, stalling, Iterate(SimpleNamespace(point=point)))
    assert not phase.advance() and phase.exit is ExitReason.STALLED


@pytest.mark.parametrize("seed", range(5))
def test_a_bound_with_a_logarithm_on_it_is_approached_a_digit_at_a_time(seed):
    answer = 10 ** np.random.default_rng(seed).uniform(-9, -6, 3)

    def fun(x):
        return np.sum(x - answer * np.log(x)) if x.all() else np.inf

    result = iaipal(fun, np.ones(3), jac=lambda x: 1 - answer / x, bounds=Bounds(0))
    assert result.success and result.x == pytest.approx(answer, rel=1e-3)
    assert result.nfev < 70  # steps of a quarter take about 100


@pytest.mark.parametrize(("fall", "ends"), [(0.0, True), (1e-10, False)])
def test_the_central_path_ends_once_f_is_still_at_feasible_points(fall, ends):
    fields = {"complementarity": 1e-9, "dual_scale": 1, "primal_error": 0, "error": lambda mu: 1e-4}
    states = [
        SimpleNamespace(point=SimpleNamespace(f=1 - k * fall), w=np.ones(1), z=[1], **fields)
        for k in range(20)
    ]
    barrier = BarrierParameter(states[0])
    assert any(map(barrier.stalled, states)) is ends


def first_mu(gap, z, dgap, dz):
    """The barrier parameter after an affine-scaling step of full length."""
    one, fields = np.ones(1), {"primal_error": 0, "dual_error": 0, "theta": 0}
    fields |= {"point": SimpleNamespace(f=0), "form": SimpleNamespace(linear=True)}
    state = SimpleNamespace(complementarity=gap * z, gaps=gap * one, z=z * one, **fields)
    barrier = BarrierParameter(state)
    barrier.update(state, SimpleNamespace(gaps=dgap * one, z=dz * one, lengths=(1, 1)), True)
    return barrier.mu


def test_a_complementarity_that_has_underflowed_divides_nothing():
    assert first_mu(1e-200, 1e-200, -1e-200, -1e-200) > 0


def test_mu_falls_at_most_a_thousandfold_when_the_affine_step_reaches_the_boundary():
    assert first_mu(1.0, 1.0, -1.0, 0.0) == pytest.approx(1e-3)


@pytest.mark.parametrize(("change", "raised"), [(1e9, True), (1.0, False)])
def test_the_interior_point_penalty_rises_if_it_leaves_much_of_the_violation(change, raised):
    system, step = SimpleNamespace(dual_reg=1e-10), SimpleNamespace(y=np.array([change]))
    NewtonSystem.update_penalty(
        system, SimpleNamespace(primal_error=0.1, complementarity=1e-3), step
    )
    assert (system.dual_reg < 1e-10) == raised


def test_gains_without_a_fall_in_any_residual_end_in_a_stall():
    monitor = stall.StallDetector()
    crawling = SimpleNamespace(infeasibility=0, optimality=1, fun=1, residual=np.ones(5))
    stalls = [monitor.stalled(crawling, 1e-9, False) for _ in range(400)]
    assert 100 < stalls.index(True) < 400


def test_a_small_residual_is_not_enough_while_the_next_step_is_long():
    pytest.importorskip("optiprofiler")
    p, rng = problems.load_cutest("HS13"), np.random.RandomState(0)
    x0 = p.h.prox(p.x0 * (1 + 0.2 * rng.randn(2)) + 0.1 * rng.randn(2))
    result = solve(p.for_scipy() | {"x0": x0})
    assert result.success
    assert problems.certify(p, result.x).passes()


@pytest.mark.parametrize("seed", [15, 31])
def test_output_too_coarse_for_any_one_variable_is_no_success(seed):
    target, start = np.random.RandomState(seed).randn(3), 0.1 * (seed // 8 % 2)
    constant = 10.0 ** (seed // 8)
    result = iaipal(lambda x: float(f"{np.cosh(x - target).sum() + constant:.4g}"), [start] * 3)
    assert result.status is Status.STALLED


def test_a_constant_that_rounds_away_the_falls_of_a_long_sum_is_no_stall():
    n = 1200
    target, weights = np.random.RandomState(0).randn(n), np.geomspace(1, 1e2, n)
    H = sp.diags(weights) + 1e3 * sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    result = iaipal(
        lambda x: 1e25 + (x - target) @ H @ (x - target) / 2,
        np.zeros(n),
        jac=lambda x: H @ (x - target),
        prox=prox.L1(1e-9),  # which keeps the barrier route from taking over
    )
    assert_solves(result, target, 1e-3)


@pytest.mark.parametrize("seed", [5, 7, 9, 10, 11, 15])
def test_conflicting_constraints_with_no_jacobian_send_no_trial_far_away(seed):
    arguments, is_right = ordinary.banded("conflict", 60, seed)
    farthest = []

    def fun(x):
        farthest.append(abs(x).max())
        return arguments["fun"](x)

    assert is_right(solve(arguments | {"fun": fun}))
    assert max(farthest) < 100  # the start is 1, and the data are of that size


@pytest.mark.parametrize("unit", [1e-3, 1e-6])
def test_probes_shorten_to_find_a_maximum_at_zero_in_small_units(unit):
    def jac(x):
        return np.array([4 * x[0] * ((x[0] / unit) ** 2 - 1) / unit**2, 2 * (x[1] - 1)])

    result = iaipal(lambda x: ((x[0] / unit) ** 2 - 1) ** 2 + (x[1] - 1) ** 2, [0, 0], jac=jac)
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize("unit", [1e13, 1e16])
def test_an_inactive_constraint_does_not_hide_a_variable_of_huge_units(unit):
    limit = {"type": "ineq", "fun": lambda x: 2 - x[0] - x[2]}
    result = iaipal(
        lambda x: (x[0] - 1) ** 2 + (x[1] / unit - 1) ** 2, [0, 0, 0], constraints=limit
    )
    assert result.success
    assert result.fun < 1e-6


def test_curved_constraints_do_not_cut_every_step_of_a_minimax_fit():
    # The least t with |sqrt(w) - a + (b w^2 + c w + d)^2| <= t, over a grid of w.
    w = np.linspace(0.25, 1, 500)
    powers = np.vander(w, 3)

    def limits(x):
        misses = np.sqrt(w) - x[1] + (powers @ x[2:]) ** 2
        return np.r_[x[0] - misses, x[0] + misses]

    def jac(x):
        J = np.c_[-np.ones(500), 2 * (powers @ x[2:])[:, None] * powers]
        return np.c_[np.ones(1000), np.r_[-J, J]]

    constraints = {"type": "ineq", "fun": limits, "jac": jac}
    result = iaipal(lambda x: x[0], np.ones(5), jac=lambda x: np.eye(5)[0], constraints=constraints)
    assert result.success
    assert result.fun == pytest.approx(0.00265, rel=1e-3)
    assert result.nit < 25
