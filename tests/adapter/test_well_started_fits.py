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


@pytest.mark.parametrize("room", [0.05, 0.3])
def test_a_bound_near_the_answer_leaves_the_errors_of_a_smooth_model(room):
    def saturation(t, top, half):
        return top * t / (half + t)

    t = np.linspace(0.1, 20, 12)
    for seed in 62, 92, 97:
        y = saturation(t, 2, 3) + 0.17 * np.random.default_rng(seed).normal(size=12)
        popt, pcov = scipy.optimize.curve_fit(saturation, t, y, [2, 3])
        bounds = -np.inf, [np.inf, popt[1] + room * pcov[1, 1] ** 0.5]
        found = curve_fit(saturation, t, y, 0.9 * popt, bounds=bounds)[1]
        assert found == pytest.approx(pcov, rel=1e-3)


def test_the_last_call_of_a_budget_is_not_lost():
    y = data(np.random.default_rng(0))
    costs = []

    def residuals(p):
        costs.append(np.sum((decay(T, *p) - y) ** 2) / 2)
        return decay(T, *p) - y

    result = least_squares(residuals, [2.2, 0.04, 0.6], jacobian, max_nfev=2)
    assert len(costs) == 2 and result.cost == pytest.approx(costs[1]) and costs[1] < costs[0]


def test_guesses_keep_the_signs_of_a_start_that_shows_them():
    """The data are a line, which determines only the ratio of the parameters."""
    halves = []
    with pytest.warns(OptimizeWarning):
        curve_fit(lambda t, a, k: halves.append(k) or a * t / (k + t), T, T + T**2 / 600, [90, 80])
    assert min(halves) > 0


@pytest.mark.parametrize("kind", ["single precision", "complex steps"])
def test_right_derivatives_of_a_narrow_line_at_an_offset_are_believed(kind):
    def line(t, centre, width, height):
        return height / (1 + ((t - centre) / width) ** 2)

    def single(t, *p):
        return line(np.float32(t), *np.float32(p))

    def exact(t, *p):
        return np.array([line(t, *(p + step)).imag * 1e30 for step in 1e-30j * np.eye(3)]).T

    warnings.filterwarnings("ignore", "The fit is the best")
    warnings.filterwarnings("error", "Complex steps")
    f, jac, width = (single, exact, 0.2) if kind == "single precision" else (line, "cs", 0.02)
    t = 656.3 + width * np.linspace(-7, 7, 200)
    for seed in range(3):
        y = line(t, 656.3, width, 1e3) + 10 * np.random.default_rng(seed).normal(size=200)
        popt = curve_fit(f, t, y, [656.3 + width / 10, 1.1 * width, 900], jac=jac)[0]
        assert popt - [656.3, 0, 0] == pytest.approx([0, width, 1e3], rel=0.02, abs=width / 50)
