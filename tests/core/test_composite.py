"""The routes that work through a prox: in mixed units, far away, and with no answer to find."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import LinearConstraint, NonlinearConstraint

import problems
from scipy_iaipal import Status, prox
from scipy_iaipal._core import solve as default
from scipy_iaipal._core.model.iterate import ExitReason
from tests.support import TERMS, assert_solves, nearest, solve

SEEDS = pytest.mark.parametrize("seed", range(2))
CONES = {
    "second-order": (prox.SecondOrderCone(3), 15),
    "semidefinite": (prox.PSDCone(4), 16),
}
EACH_CONE = pytest.mark.parametrize(("cone", "n"), CONES.values(), ids=CONES)


def posed(cone, cost, A, b, weights=0.0, units=1.0):
    """cost . u + weights . u^2 / 2 over the cone with A u = b, in the variables x = units * u."""
    return {
        "fun": lambda x: (cost + weights * x / units / 2) @ (x / units),
        "jac": lambda x: (cost + weights * x / units) / units,
        "x0": np.zeros(len(cost)),
        "constraints": LinearConstraint(A / units, b, b),
        "options": {"prox": cone},
    }


def planted(cone, n, rng, weights=0.0, units=1.0, rows=None):
    """Moreau's decomposition of any vector gives an answer, and a normal to the cone there."""
    z, A = rng.randn(n), rng.randn(rows or n - 3, n)
    answer = cone.prox(z)
    cost = answer - z - weights * answer + A.T @ rng.randn(len(A))
    return posed(cone, cost, A, A @ answer, weights, units), answer


@SEEDS
@pytest.mark.parametrize("curved", [False, True])
def test_each_cone_may_have_its_own_unit(seed, curved):
    rng, (cone, n) = np.random.RandomState(seed), CONES["second-order"]
    units = np.repeat(rng.permutation([1e-3, 0.1, 1, 30, 1e3]), 3)
    arguments, answer = planted(cone, n, rng, curved * rng.uniform(1, 9, n), units)
    result = solve(arguments, maxiter=2000)
    assert result.success
    np.testing.assert_allclose(result.x / units, answer, atol=1e-4)


@pytest.mark.parametrize("faint", [0, 1e-8])
def test_cones_on_which_f_is_flat_keep_units_that_suit_the_rows(faint):
    weights, rng = np.repeat([1, faint], 12), np.random.RandomState(0)
    arguments, answer = planted(prox.SecondOrderCone(3), 24, rng, weights, rows=14)
    result = solve(arguments, maxiter=500)
    assert result.success
    assert result.fun == pytest.approx(arguments["fun"](answer), rel=1e-5)
    assert result.nprox < 1000


def test_each_group_may_have_its_own_unit():
    units, target = np.repeat([1e-4, 1, 1e4], 2), np.array([3, 4, 0.3, 0.4, -6, 8])
    term = prox.GroupL2([[0, 1], [2, 3], [4, 5]], 1 / units[::2])
    result = solve(nearest(units * target, units**-2.0), prox=term, maxiter=200)
    assert result.success
    np.testing.assert_allclose(result.x / units, [2.4, 3.2, 0, 0, -5.4, 7.2], atol=1e-5)


@EACH_CONE
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("tol", [1e-12, 1e-18])
def test_tight_tolerances_reach_what_rounding_allows(cone, n, curved, tol):
    rng = np.random.RandomState(0)
    arguments, answer = planted(cone, n, rng, rng.uniform(1, 9, n) if curved else 1.0, rows=4)
    result = solve(arguments, tol=tol)
    assert_solves(result, answer, 1e-10)
    if tol < 1e-16 and result.constr_violation:  # by chance, the rows may hold to the last bit
        assert "Rounding limits" in result.message


@SEEDS
def test_a_curved_row_far_from_a_start_of_zeros(seed):
    centre = 10.0 ** (2 * seed + 2) * np.random.RandomState(seed).randn(4)
    radius = norm(centre) / 10
    row = NonlinearConstraint(
        lambda x: norm(x - centre) ** 2, -np.inf, radius**2, jac=lambda x: 2 * (x - centre)
    )
    arguments = nearest(np.zeros(4)) | {"constraints": row}
    result = solve(arguments, prox=prox.GroupL2([range(4)]), maxiter=500)
    assert_solves(result, 0.9 * centre, 1e-4 * radius)


@pytest.mark.parametrize("weight", [3, 30])
def test_an_objective_that_outgrows_the_penalty_off_a_curved_constraint(weight):
    curve = NonlinearConstraint(lambda x: x[0] - np.cos(x[1]), 0, 0, lambda x: [1, np.sin(x[1])])
    arguments = {
        "fun": lambda x: x[1] ** 2 - weight * x[0] ** 3,
        "jac": lambda x: np.array([-3 * weight * x[0] ** 2, 2 * x[1]]),
        "x0": [0, 0.1],
        "constraints": curve,
    }
    result = solve(arguments, prox=prox.GroupL2([range(2)], 0.1))
    assert result.success
    assert result.x[0] == pytest.approx(np.cos(result.x[1]))


@EACH_CONE
@SEEDS
@pytest.mark.parametrize("curved", [False, True])
def test_rows_that_miss_the_cone_are_proved_to(cone, n, seed, curved):
    # The rows add up to a member of the dual cone, and their limits to -1.
    rng = np.random.RandomState(seed)
    A, b = rng.randn(5, n), rng.randn(5)
    A[0], b[0] = cone.prox(rng.randn(n)) - A[1:].sum(axis=0), -1 - b[1:].sum()
    arguments = posed(cone, cone.prox(rng.randn(n)), A, b, curved * rng.uniform(1, 9, n))
    assert solve(arguments, maxiter=2000).status is Status.INFEASIBLE


@EACH_CONE
@SEEDS
@pytest.mark.parametrize("concave", [False, True])
def test_a_ray_in_the_cone_and_along_the_rows(cone, n, seed, concave):
    rng = np.random.RandomState(seed)
    ray, inside = (sum(cone.prox(z) for z in rng.randn(9, n)) for _ in range(2))
    A = rng.randn(4, n)
    A -= np.outer(A @ ray, ray) / (ray @ ray)
    arguments = posed(cone, -ray, A, A @ inside, -rng.uniform(1, 9, n) * concave)
    assert solve(arguments, maxiter=2000).status is Status.UNBOUNDED


def test_the_next_route_goes_on_from_where_splitting_gave_up(monkeypatch):
    real = default.primal_dual

    def impatient(*args, **kwargs):
        for proposal in real(*args, **kwargs):
            yield proposal
            if proposal.certificate.optimality + proposal.certificate.violation < 1e-3:
                return ExitReason.STALLED

    monkeypatch.setattr(default, "primal_dual", impatient)
    result = solve(problems.cone_program(10).for_iaipal())
    assert (result.success, result.route) == (True, "proximal gradient")
    errors = result.history["optimality"] + result.history["constr_violation"]
    assert errors[np.argmax(errors < 1e-3) :].max() < errors[0] / 1000


@pytest.mark.parametrize("shift", [-9, -1, 0, 1, 9])
def test_the_derivative_of_the_projection_on_the_semidefinite_cone(shift):
    cone, (z, d) = prox.PSDCone(5), np.random.RandomState(0).randn(2, 25)
    z = z + shift * np.eye(5).ravel()
    image, derivative = cone._linearised(z)
    np.testing.assert_allclose(image, cone.prox(z), atol=1e-12)
    slope = (cone.prox(z + 1e-6 * d) - cone.prox(z - 1e-6 * d)) / 2e-6
    np.testing.assert_allclose(derivative(d), slope, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_newton_steps_find_the_cut_of_an_odd_cycle(unit):
    # Neighbours on a cycle of n vertices end at the angle pi - pi / n.
    n = 21
    edges = np.roll(np.eye(n), 1, axis=0)
    arguments = posed(
        prox.PSDCone(n), (edges + edges.T).ravel() / 2, np.eye(n * n)[:: n + 1], np.full(n, unit)
    )
    result = solve(arguments)
    assert result.success
    assert result.fun == pytest.approx(-unit * n * np.cos(np.pi / n), rel=1e-6)


def test_newton_steps_save_eigendecompositions():
    results = [solve(problems.max_cut(30, 0.3, seed).for_iaipal()) for seed in range(4)]
    assert all(result.success for result in results)
    assert np.mean([result.nprox for result in results]) < 90  # splitting alone takes 150


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_no_prox_takes_nan(term):
    with pytest.raises(ValueError, match="`x` must be finite"):
        term.prox(np.r_[np.nan, np.ones(8)])
