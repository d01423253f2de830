"""Nonsmooth BFGS: its claims at kinks, in any units and under offsets."""

from itertools import combinations

import numpy as np
import pytest

from scipy_iaipal import iaipal


@pytest.mark.parametrize("seed", range(6))
def test_a_robust_line_under_large_offsets_is_not_claimed_above_its_minimum(seed):
    rng = np.random.RandomState(seed)
    X = np.c_[np.ones(9), rng.uniform(290, 296, 9)]
    y = X @ [0.4, 5e-6] + 2e-7 * rng.laplace(size=9)

    def fun(b):
        return np.mean(abs(y - X @ b))

    least = min(fun(np.linalg.solve(X[[i, j]], y[[i, j]])) for i, j in combinations(range(9), 2))
    result = iaipal(fun, [0, 0])
    assert result.fun <= (1.0001 * least if result.success else 1e-6)


def test_a_sum_of_many_curved_kinks():
    """Chained LQ, of Karmitsa's test set."""

    def both(x):
        excess = x[:-1] ** 2 + x[1:] ** 2 - 1
        pairs = np.r_[0, excess > 0] + np.r_[excess > 0, 0]
        counts = np.r_[1, np.full(len(x) - 2, 2), 1]
        return np.maximum(excess, 0).sum() - counts @ x, 2 * pairs * x - counts

    result = iaipal(both, np.full(20, -0.5), jac=True)
    assert result.success
    assert result.route == "bundle"
    assert result.fun == pytest.approx(-19 * 2**0.5, rel=1e-5)
    assert result.nfev < 900


@pytest.mark.parametrize("seed", range(10))
def test_an_equality_written_with_abs_gives_the_projection_on_its_plane(seed):
    a, y = np.random.default_rng(seed).normal(size=(2, 3))
    plane = {"type": "eq", "fun": lambda x: abs(a @ x - 1)}
    result = iaipal(lambda x: np.sum((x - y) ** 2) + 1, np.zeros(3), constraints=plane)
    assert result.success, result.message
    assert result.x == pytest.approx(y - a * (a @ y - 1) / (a @ a), abs=1e-3)


def planted_on_an_l1_ball(seed, weight):
    """A convex problem built from its KKT conditions at `answer`, where f is 1.

    The constraint has two kinks there, and f has one unless its `weight` is zero.
    """
    rng = np.random.default_rng(seed)
    answer, row, offset = 2 * rng.normal(size=(3, 5))
    offset[:2] = 0.0
    subgradient = np.where(offset, np.sign(offset), rng.uniform(-0.8, 0.8, 5))
    M = 3 * rng.normal(size=(5, 5))
    g = -2 * subgradient - 0.3 * weight * row

    def fun(x):
        d = x - answer
        return 1 + g @ d + (d @ d + np.sum((M @ d) ** 2)) / 2 + weight * abs(row @ d)

    ball = {"type": "ineq", "fun": lambda x: abs(offset).sum() - abs(x - answer + offset).sum()}
    return iaipal(fun, rng.normal(size=5), constraints=ball)


@pytest.mark.parametrize("weight", [0.0, 0.2])
@pytest.mark.parametrize("seed", range(12))
def test_the_kinks_of_a_constraint_are_not_taken_for_noise(seed, weight):
    result = planted_on_an_l1_ball(seed, weight)
    assert result.success, result.message
    assert result.fun == pytest.approx(1, abs=1e-4)
    assert "Noise" not in result.message


def test_a_smooth_objective_is_not_named_beside_a_kinked_constraint():
    ball = {"type": "ineq", "fun": lambda x: 1 - abs(x).sum()}
    result = iaipal(lambda x: np.sum((x - [2, 0.3]) ** 2), [0.2, 0.2], constraints=ball)
    assert result.success and result.x == pytest.approx([1, 0], abs=1e-4)
    assert "kink of `constraints[0]`" in result.message


@pytest.mark.parametrize("seed", range(6))
def test_the_apex_of_a_cone_is_certified_soon(seed):
    target = np.append(np.random.default_rng(seed).uniform(-0.4, 0.4, 2), -1)  # in the polar cone
    cone = {"type": "ineq", "fun": lambda x: x[2] - np.linalg.norm(x[:2])}
    result = iaipal(lambda x: np.sum((x - target) ** 2), [0.1, 0.1, 1], constraints=cone)
    assert result.success and result.x == pytest.approx(0, abs=1e-4)
    assert result.nfev < 500


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_floor_on_the_least_variable_is_kept_where_all_are_tied(n, start):
    floor = {"type": "ineq", "fun": lambda x: x.min() - 1}
    result = iaipal(np.sum, np.full(n, start), bounds=[(0, 9)] * n, constraints=floor)
    assert result.success, result.message
    assert result.x == pytest.approx(1, abs=1e-4)
