"""Fits from good starts: the plain Gauss-Newton steps, and models with small jumps."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

from scipy_iaipal import curve_fit, least_squares

T = np.linspace(0, 60, 40)
PLANTED = np.array([3, 0.03, 0.5])
START = [2.7, 0.033, 0.55]


def decay(t, amount, rate, base):
    return amount * np.exp(-rate * t) + base


def jacobian(p):
    fall = np.exp(-p[1] * T)
    return np.column_stack((fall, -p[0] * T * fall, np.ones(len(T))))


def data(rng):
    return decay(T, *PLANTED) + 0.05 * rng.normal(size=len(T))


def reference(residuals, **arguments):
    tight = {"xtol": 1e-15, "ftol": None, "gtol": None, "x_scale": PLANTED}
    return scipy.optimize.least_squares(residuals, START, jacobian, **tight, **arguments)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", jacobian])
def test_the_callback_sees_each_step_and_changes_none(jac):
    y = data(np.random.default_rng(0))
    states = []

    def residuals(p):
        return decay(T, *p) - y

    watched = least_squares(residuals, START, jac, callback=lambda x, state: states.append(state))
    assert watched.success and watched.x == pytest.approx(reference(residuals).x, rel=1e-6)
    assert np.array_equal(watched.x, least_squares(residuals, START, jac).x)
    assert 3 <= len(states) == watched.nit <= 8
    for state in states:
        assert state.grad == pytest.approx(residuals(state.x) @ jacobian(state.x), abs=1e-4)


@pytest.mark.parametrize("budget", range(7, 26, 3))
def test_a_fit_that_is_stopped_has_its_jacobian_within_the_budget(budget):
    y = data(np.random.default_rng(0))
    calls = []
    result = least_squares(lambda p: calls.append(p) or decay(T, *p) - y, START, maxfev=budget)
    assert result.status == 0 and len(calls) <= budget
    assert result.jac == pytest.approx(jacobian(result.x), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_bound_that_only_the_last_steps_meet_holds(gap):
    y = data(np.random.default_rng(0))
    most = (1 - gap) * reference(lambda p: decay(T, *p) - y).x[0]

    def residuals(p):
        assert p[0] <= most
        return decay(T, *p) - y

    bounds = 0, [most, np.inf, np.inf]
    result = least_squares(residuals, START, bounds=bounds)
    assert result.success and result.x[0] == most
    assert result.x == pytest.approx(reference(residuals, bounds=bounds).x, rel=1e-5)


@pytest.mark.parametrize("seed", [2, 9])
def test_a_fit_that_meets_a_jump_stays_near_its_answer(seed):
    """The jumps are like those of an adaptive integrator, which can hang far from the answer."""
    rng = np.random.default_rng(seed)
    y = data(rng)

    def model(t, *p):
        if abs(p / PLANTED - 1).max() > 10:
            raise TimeoutError("the integration is stuck")
        piece = np.floor(p / PLANTED @ [170, 110, 60])
        return decay(t, *p) + 0.005 * np.sin(piece * (1 + t * t))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        popt, pcov = curve_fit(model, T, y, PLANTED * np.exp(0.05 * rng.normal(size=3)))
    smooth, covariance = scipy.optimize.curve_fit(decay, T, y, PLANTED)
    errors = np.sqrt(np.diag(covariance))
    assert (abs(popt - smooth) < 2 * errors).all()
    assert np.sqrt(np.diag(pcov)) == pytest.approx(errors, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_errors_are_those_of_the_trend_though_a_model_is_smooth_around_the_answer(seed):
    """Within each tooth, the model is twice as steep in its parameter as its trend is."""
    y = 1 + 0.1 * np.random.default_rng(seed).normal(size=len(T))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        pcov = curve_fit(lambda t, a: a + 0.005 * (a / 0.005 % 1 - 0.5) + 0 * t, T, y, [1.0])[1]
    assert pcov[0, 0] ** 0.5 == pytest.approx(y.std(ddof=1) / len(T) ** 0.5, rel=0.2)


def test_a_saddle_is_left_in_single_precision():
    """Along x0 = -x1 the only stationary point is the origin, where the cost is 1/2."""
    result = least_squares(lambda x: np.float32([x[0] * x[1] - 1, 0.3 * x[0], 0.3 * x[1]]), [1, -1])
    assert result.cost == pytest.approx(0.3**2 - 0.3**4 / 2, rel=1e-4)
