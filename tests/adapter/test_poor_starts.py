"""Fits from careless starts. The reference is SciPy's fit from the planted parameters."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_iaipal import curve_fit, least_squares
from scipy_iaipal._adapter.fit import search
from scipy_iaipal._core.algorithms.levenberg_marquardt import method


def decay(t, amount, rate, base):
    return amount * np.exp(-rate * t) + base


def growth(t, amount, rate):
    return amount * np.exp(rate * t)


def logistic(t, top, rate, middle):
    return top / (1 + np.exp(-rate * (t - middle)))


def peak(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2)


def hinge(t, knot, level, left, right):
    return level + np.where(t < knot, left, right) * (t - knot)


def power(t, factor, exponent, base):
    return factor * t**exponent + base


def hill(dose, low, high, middle, slope):
    return low + (high - low) / (1 + (middle / dose) ** slope)


MODELS = {
    "recovery": (decay, np.linspace(0, 10, 50), [-7, 0.4, 100]),
    "nanoseconds": (decay, np.linspace(0, 2e-8, 50), [3e-3, 2e8, 1e-2]),
    "hours": (decay, np.linspace(0, 7200, 50), [60, 8e-4, 295]),
    "growth": (growth, np.arange(120), [5, 0.025]),
    "huge residuals": (growth, np.linspace(0, 300, 50), [5, 0.01]),
    "molar": (hill, np.geomspace(1e-10, 1e-4, 40), [5, 100, 1e-7, 1.2]),
    "overflow": (growth, np.linspace(0, 3000, 50), [40, 1e-3]),
    "years": (logistic, np.arange(1950, 2020), [3e7, 0.2, 1985]),
    "far peak": (peak, np.linspace(500, 600, 80), [2e3, 560, 6]),
    "hinge": (hinge, np.linspace(300, 900, 40), [620, 5, 1e-3, 8e-3]),
    "falling power": (power, np.linspace(1, 20, 40), [30, -1.5, 2]),
}

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the models' own overflows


def data(name, seed):
    f, t, planted = MODELS[name]
    y = f(t, *planted)
    deviation = 0.01 * np.ptp(y)
    return f, t, y + deviation * np.random.default_rng(seed).normal(size=len(t)), deviation


def assert_as_good(name, residuals, found, **loss):
    unit = np.array(MODELS[name][2], float)
    best = scipy.optimize.least_squares(lambda z: residuals(z * unit), unit / unit, **loss)
    ours = scipy.optimize.least_squares(residuals, found, max_nfev=1, **loss)
    assert ours.cost <= 1.001 * best.cost


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_from_ones(name, seed):
    f, t, y, deviation = data(name, seed)
    popt, pcov = curve_fit(f, t, y)
    assert_as_good(name, lambda p: (f(t, *p) - y) / deviation, popt)
    assert np.isfinite(pcov).all()


@pytest.mark.parametrize("kind", ["sigma", "bounds", "loss", "linear", "nonlinear"])
@pytest.mark.parametrize("name", ["recovery", "hours", "growth", "years", "far peak"])
def test_from_ones_with_each_kind_of_argument(name, kind):
    f, t, y, deviation = data(name, 2)
    sigma, planted = deviation * np.linspace(1, 2, len(t)), np.array(MODELS[name][2])
    last = f(t[-1], *planted) + 10 * deviation * np.array([-1, 1])
    more = {
        "sigma": {},
        "bounds": {"bounds": (np.where(planted > 0, 0, -np.inf), np.inf)},
        "loss": {"loss": "soft_l1"},
        "linear": {"constraints": LinearConstraint(np.diag(np.sign(planted)), 0, np.inf)},
        "nonlinear": {"constraints": NonlinearConstraint(lambda p: f(t[-1], *p), *last)},
    }[kind]
    popt = curve_fit(f, t, y, sigma=sigma, **more)[0]
    assert_as_good(name, lambda p: (f(t, *p) - y) / sigma, popt, loss=more.get("loss", "linear"))


def test_a_good_start_keeps_its_local_answer_and_its_cost():
    t = np.linspace(0, 20, 200)
    y = peak(t, 1, 5, 0.7) + peak(t, 3, 14, 0.7)
    popt, _, info, *_ = curve_fit(peak, t, y, [0.9, 5.1, 0.8], full_output=True)
    assert popt == pytest.approx([1, 5, 0.7], rel=1e-5)
    assert info["result"].ncalls < 120


@pytest.mark.parametrize("jac", [None, lambda t, a, b, rate: np.c_[t, 1 + 0 * t, 0 * t]])
def test_a_parameter_that_stays_without_effect_is_named_within_the_budget(jac):
    t = np.arange(10.0)
    with pytest.warns(OptimizeWarning, match="do not determine `rate`"):
        popt, pcov, info, message, _ = curve_fit(
            lambda t, a, b, rate: a * t + b, t, t + np.sin(t), jac=jac, full_output=True
        )
    assert popt[:2] == pytest.approx(np.polyfit(t, t + np.sin(t), 1)) and np.isinf(pcov).all()
    assert "x[2]" in message and info["result"].ncalls < 30 * 8 + 250


def test_a_constraint_determines_a_parameter_with_no_search():
    t, fixed = np.arange(10.0), LinearConstraint([0, 1], 2, 2)
    result = least_squares(lambda p: p[0] * p[1] * t - t - np.sin(t), [0.6, 2], constraints=fixed)
    assert result.success and "determine" not in result.message and result.ncalls < 100


def test_guesses_keep_to_the_bounds_and_may_fail():
    t, seen = np.linspace(100, 200, 30), []

    def model(t, top, rate, middle):
        seen.append([top, rate, middle])
        if middle < 50 and rate < 0.5:
            raise ZeroDivisionError
        return [top / (1 + math.exp(-rate * (each - middle))) for each in t]

    bounds = [0, 0, 0], [1e3, 2, 300]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        popt = curve_fit(model, t, logistic(t, 40, 0.1, 150), [1, 1, 1], bounds=bounds)[0]
    assert popt == pytest.approx([40, 0.1, 150])
    assert (np.array(seen) >= bounds[0]).all() and (np.array(seen) <= bounds[1]).all()


@pytest.mark.parametrize("days", [80, 100, 150, 350])
@pytest.mark.parametrize("given", [False, True])
def test_huge_residuals_are_no_success_even_with_no_projection(days, given, monkeypatch):
    """A probe of the tiny amount was once taken to show the curvature in the rate."""
    for module in method, search:
        monkeypatch.setattr(module, "FEW_PARAMETERS", 0)
    t = np.arange(days)

    def jac(p):
        return np.c_[growth(t, 1, p[1]), t * growth(t, *p)]

    y = growth(t, 5, 3 / days)
    result = least_squares(
        lambda p: growth(t, *p) - y, [1, 1], jac if given else "2-point", maxiter=40
    )
    assert not result.success or result.cost < 1e-10


@pytest.mark.parametrize(("loss", "seed"), [("soft_l1", 1), ("cauchy", 2), ("huber", 0)])
def test_a_robust_fit_does_not_crawl_after_a_knot_outside_the_data(loss, seed):
    t, planted = np.linspace(11.1, 11.45, 60), [11.3, 1600, 200, -1500]
    y = hinge(t, *planted) + 5 * np.random.default_rng(seed).normal(size=60)
    popt = curve_fit(hinge, t, y, loss=loss, f_scale=10, maxiter=300)[0]
    assert abs(hinge(t, *popt) - hinge(t, *planted)).max() < 5


@pytest.mark.parametrize("weight", [0.1, 0.3, 0.9])
def test_a_saddle_with_a_regular_jacobian_is_left(weight):
    """Along x0 = -x1 the only stationary point is the origin, where the cost is 1/2."""
    result = least_squares(lambda x: [x[0] * x[1] - 1, weight * x[0], weight * x[1]], [1, -1])
    assert result.success and result.cost == pytest.approx(weight**2 - weight**4 / 2)


@pytest.mark.parametrize("error", [ValueError, AssertionError, RuntimeWarning])
def test_a_guard_in_the_model_does_not_cost_a_fit_with_a_dead_term(error):
    t = np.linspace(0.1, 4, 40)

    def model(t, amount, rate, base, other, faster):
        if min(rate, faster) <= 0:
            raise error("rates must be positive")
        return decay(t, amount, rate, base) + other * np.exp(-faster * (t + 50))

    y = decay(t, 4, 1.2, 1) + 0.03 * np.random.default_rng(0).normal(size=40)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        popt = curve_fit(model, t, y, [4, 1, 1, 1, 2])[0]
    assert np.std(model(t, *popt) - y) < 0.03


@pytest.mark.parametrize(("centre", "width"), [(1.7e9, 5), (3.84e14, 3e6), (1e6, 0.1)])
def test_a_peak_on_a_large_offset_is_fitted_to_the_end(centre, width):
    t = np.linspace(-6, 6, 100)
    for rng in map(np.random.default_rng, range(8)):
        y = peak(t, 5, 0, 1) + 0.05 * rng.normal(size=100)
        p0 = rng.uniform([2, -1, 0.7], [8, 1, 2]) * [1, width, width] + [0, centre, 0]
        best = scipy.optimize.least_squares(lambda p, y=y: peak(t, *p) - y, [5, 0, 1])
        ours = least_squares(lambda p, y=y: peak(centre + width * t, *p) - y, p0)
        assert ours.cost <= (1 + 1e-4) * best.cost
