"""Probes do no harm, and a run is finished: it ends neither early nor on a plateau."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.special import expit

from scipy_iaipal import iaipal, least_squares


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def kinked_bowl(x):
    return 1 + abs(x[0] - 1) + (x[1] - 2) ** 2


@pytest.mark.parametrize("fun", [bowl, kinked_bowl])
@pytest.mark.parametrize("start", [0, 1, -40])
def test_a_variable_that_f_ignores_is_probed_nearby_and_stays(fun, start):
    seen = []
    result = iaipal(lambda x: seen.append(x[2]) or fun(x), [0, 0, start])
    assert result.success
    assert result.x == pytest.approx([1, 2, start], abs=1e-2)
    assert np.abs(seen).max() <= 302 * max(abs(start), 1)


@pytest.mark.parametrize("fun", [bowl, kinked_bowl])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_slack_constraint_is_not_probed_until_it_overflows(fun, sign):
    slack = {"type": "ineq", "fun": lambda x: 2 - math.exp(sign * x[2])}
    result = iaipal(fun, np.zeros(3), constraints=slack)
    assert result.success
    assert result.x[:2] == pytest.approx([1, 2], abs=1e-2)


@pytest.mark.parametrize("start", [0, 1])
def test_a_large_variable_at_a_kink_does_not_lengthen_the_steps_of_a_small_one(start):
    slack = {"type": "ineq", "fun": lambda x: 1e3 - math.exp(x[1])}
    result = iaipal(lambda x: abs(x[0] - 2e5) + (x[1] - 1) ** 2 + 1, [start] * 2, constraints=slack)
    assert result.fun == pytest.approx(1, abs=1e-4)


def test_a_variable_that_a_maximum_leaves_free_does_not_stall_the_run():
    result = iaipal(lambda x: max(abs(x[0] - 1) + 1, abs(x[0] + x[1]) / 10), [0, 0])
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-5)


def test_a_variable_of_a_huge_unit_is_not_missed_at_a_kink():
    result = iaipal(lambda x: 1 + abs(x[0] - 1) + abs(x[1] / 1e10 - 1), [0, 0])
    assert not result.success or result.fun == pytest.approx(1, abs=1e-4)


def test_a_run_without_jac_goes_on_while_it_converges_fast():
    row = NonlinearConstraint(lambda x: 1 / (x[0] + 1) - x[1], 0.25, np.inf)
    target = np.array([2, 0.5])
    result = iaipal(
        lambda x: np.sum((x - target) ** 2) / 2, [0, 0], bounds=Bounds(0, np.inf), constraints=row
    )
    tangent = np.array([1, -1 / (result.x[0] + 1) ** 2])
    assert result.success
    assert abs((result.x - target) @ tangent) < 3e-8


@pytest.mark.parametrize("rate", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("level", [200, 3000])
def test_the_first_step_does_not_take_a_rate_to_its_plateau(rate, level):
    t = np.array([1, 2, 3, 5, 7, 10.0])
    y = level * (1 - np.exp(-rate * t))

    def fun(b):
        with np.errstate(over="ignore"):
            return 1 + np.sum((b[0] * (1 - np.exp(-b[1] * t)) - y) ** 2)

    result = iaipal(fun, [level / 2, 1.4 * rate])
    assert result.success
    assert result.x == pytest.approx([level, rate], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_valley_is_followed_in_few_calls(seed):
    """The thermistor's model, whose three parameters all but make up for each other."""
    t = np.linspace(50, 125, 16)
    answer = np.array([0.006, 6000, 340]) * np.random.default_rng(seed).uniform(0.9, 1.1, 3)

    def model(b):
        with np.errstate(over="ignore", invalid="ignore"):
            return b[0] * np.exp(b[1] / (t + b[2]))

    def fun(b):
        with np.errstate(over="ignore"):
            return 100 + np.sum((model(b) - model(answer)) ** 2)

    result = iaipal(fun, [0.02, 4000, 250])
    assert result.success
    assert result.fun == pytest.approx(100, rel=1e-5)
    assert result.nfev < 5500


@pytest.mark.parametrize("seed", range(20))
def test_a_variable_that_symmetry_keeps_at_zero_does_not_stall_a_fit(seed):
    rng = np.random.default_rng(seed)
    t = np.linspace(-3, 3, 15)
    y = rng.uniform(0.2, 2) * np.exp(-(t**2) / 2) + 1e-4 * rng.normal(size=15)
    y += y[::-1].copy()

    def bell(x):
        return np.exp(-x[1] * (t - x[2]) ** 2 / 2)

    def jac(x):
        return (bell(x) * [1 + 0 * t, -x[0] * (t - x[2]) ** 2 / 2, x[0] * x[1] * (t - x[2])]).T

    result = least_squares(lambda x: x[0] * bell(x) - y, [y.max(), 1, 0], jac)
    assert result.success, result.message
    assert abs(result.x[2]) < 1e-10
    assert result.nfev < 40


@pytest.mark.parametrize("seed", range(12))
def test_a_gradient_in_single_precision_does_not_stall_at_the_answer(seed):
    rng, n = np.random.default_rng(seed), [16, 31][seed % 2]
    X = rng.normal(size=(400, n)).astype(np.float32)
    labels = (rng.random(400) < expit(X @ rng.normal(0, 0.5, n))).astype(np.float32)

    def likelihood(b, dtype=np.float32):
        z = X @ b.astype(dtype)
        return np.mean(np.logaddexp(dtype(0), z) - labels * z), (expit(z) - labels) @ X / dtype(400)

    result = iaipal(likelihood, np.zeros(n), jac=True)
    assert result.success, result.message
    assert likelihood(result.x, float)[1] == pytest.approx(0, abs=1e-6)
