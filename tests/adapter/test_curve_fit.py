"""`curve_fit`: its covariance against formulas, and against eliminated constraints."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_iaipal import OutputConstraint, curve_fit, prox

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

T = np.linspace(0, 3, 25)
Y = 1 + 2 * T - 0.5 * T**2 + 0.1 * np.random.RandomState(0).randn(len(T))
X = np.vander(T, 3, increasing=True)
CORRELATED = 0.01 * 0.6 ** abs(np.subtract.outer(*[np.arange(len(T))] * 2))


def parabola(t, a, b, c):
    return a + b * t + c * t**2


@pytest.mark.parametrize("sigma", [None, 0.3, 0.1 + T, CORRELATED], ids=np.ndim)
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("jac", [None, lambda t, *p: X])
def test_generalised_least_squares(sigma, absolute, jac):
    C = (
        sigma
        if np.ndim(sigma) == 2
        else np.diag(np.ones(len(T)) * (1 if sigma is None else sigma) ** 2)
    )
    W = np.linalg.inv(C)
    cov = np.linalg.inv(X.T @ W @ X)
    r = X @ (best := cov @ X.T @ W @ Y) - Y
    popt, pcov = curve_fit(parabola, T, Y, sigma=sigma, absolute_sigma=absolute, jac=jac)
    assert popt == pytest.approx(best, rel=1e-6)
    assert pcov == pytest.approx(cov * (1 if absolute else r @ W @ r / (len(T) - 3)), rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "basis", "offset"),
    [
        (
            {"constraints": LinearConstraint([1, 1, 0], 2.5, 2.5)},
            [[1, 0], [-1, 0], [0, 1]],
            [0, 2.5, 0],
        ),
        (
            {"constraints": LinearConstraint([[1, 1, 0]] * 2, ub=2.5)},
            [[1, 0], [-1, 0], [0, 1]],
            [0, 2.5, 0],
        ),
        ({"constraints": LinearConstraint([1, 1, 0], ub=9)}, np.eye(3), 0),
        ({"bounds": ([-9, -9, -0.3], 9)}, np.eye(3)[:, :2], [0, 0, -0.3]),
        ({"prox": prox.Simplex(2.0)}, [[1], [-1], [0]], [0, 2, 0]),
    ],
)
def test_the_covariance_is_that_with_the_constraints_eliminated(limits, basis, offset):
    Z = np.array(basis, float)
    z, cov = scipy.optimize.curve_fit(lambda t, *z: X @ (Z @ z + offset), T, Y, np.ones(Z.shape[1]))
    popt, pcov = curve_fit(parabola, T, Y, **limits)
    assert popt == pytest.approx(Z @ z + offset, abs=1e-6)
    assert pcov == pytest.approx(Z @ cov @ Z.T, rel=1e-5, abs=1e-12)


def test_a_curved_constraint():
    y = np.cos(T - 0.7) + 0.02 * np.random.RandomState(1).randn(len(T))
    (phase,), cov = scipy.optimize.curve_fit(lambda t, phase: np.cos(t - phase), T, y)
    unit = NonlinearConstraint(lambda p: p @ p, 1, 1)
    _, pcov = curve_fit(lambda t, a, b: a * np.cos(t) + b * np.sin(t), T, y, constraints=unit)
    tangent = np.array([-np.sin(phase), np.cos(phase)])
    assert pcov == pytest.approx(cov * np.outer(tangent, tangent), rel=1e-4)


def test_units_do_not_matter():
    units = np.array([1e-9, 1, 1e9])
    _, pcov = curve_fit(lambda t, *p: parabola(t, *(p / units)), T, Y, units)
    assert pcov == pytest.approx(
        curve_fit(parabola, T, Y)[1] * np.outer(units, units), rel=1e-5, abs=0
    )


def test_undetermined_parameters_are_named_unless_a_constraint_settles_them():
    def model(t, gain, base, rate):
        return base + gain * rate * t

    with pytest.warns(OptimizeWarning, match="do not determine `gain`, `rate`"):
        assert np.isinf(curve_fit(model, T, Y)[1]).all()
    with pytest.warns(OptimizeWarning, match=r"determine p\[1\]\."):
        curve_fit(lambda t, *p: p[0] * t, T, Y, [1, 1])
    with pytest.warns(OptimizeWarning, match="no data are left"):
        curve_fit(parabola, T[:3], Y[:3])
    assert np.isfinite(
        curve_fit(model, T, Y, constraints=LinearConstraint([1, 0, -1], 0, 0))[1]
    ).all()


@pytest.mark.parametrize("middle", [1975, 1980, 1990, 1995])
def test_a_step_does_not_leave_the_data_behind(middle):
    # A move of the middle by a tenth of its size would make the model a constant.
    def logistic(t, top, rate, middle):
        return top / (1 + np.exp(np.minimum(rate * (middle - t), 500)))

    years, truth = np.arange(1950.0, 2020), [1e7, 0.1, 1985]
    popt, _ = curve_fit(logistic, years, logistic(years, *truth), [1e6, 0.05, middle])
    assert popt == pytest.approx(truth)


@pytest.mark.parametrize("jac", [None, lambda t, *p: (X, [1, 1, 0])])
def test_a_model_that_also_returns_its_constraint(jac):
    def model(t, a, b, c):
        return parabola(t, a, b, c), a + b

    ours = curve_fit(model, T, Y, jac=jac, constraints=OutputConstraint(ub=2.5))
    plain = curve_fit(parabola, T, Y, constraints=LinearConstraint([1, 1, 0], ub=2.5))
    assert np.vstack(ours) == pytest.approx(np.vstack(plain), rel=1e-5)


def test_dates_are_numbers():
    days = np.arange(5)
    popt, _ = curve_fit(lambda t, a, b: a + b * t, days.astype("datetime64[D]"), 3 + 2 * days)
    assert popt == pytest.approx([3, 2])


def test_pandas():
    frame = pd.DataFrame({"t": T, "y": Y}, index=np.arange(len(T))[::-1])
    best = pytest.approx(np.linalg.lstsq(X, Y, rcond=None)[0])
    assert curve_fit(parabola, frame.t, frame.y)[0] == best
    assert curve_fit(lambda d, *p: parabola(d.t, *p), frame, frame.y, np.zeros(3))[0] == best


def test_gaps_and_full_output():
    y, sigma = np.where(np.arange(len(T)) == 4, np.nan, Y), 0.1 + T
    popt, _, info, _, ier = curve_fit(
        parabola, T, y, sigma=sigma, nan_policy="omit", full_output=True
    )
    kept = np.isfinite(y)
    assert popt == pytest.approx(np.polyfit(T[kept], Y[kept], 2, w=1 / sigma[kept])[::-1])
    assert ier == 1 and len(info["fvec"]) == 24 and info["result"].success and np.isnan(y[4])
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(lambda t, a, k: a * np.exp(k * t), T, Y, maxfev=1)


@pytest.mark.parametrize(
    ("wrong", "name"),
    [
        ({"ydata": Y * np.nan}, "ydata"),
        ({"ydata": Y[:5]}, "ydata"),
        ({"ydata": Y[:, None]}, "ydata"),
        ({"p0": [1, 1]}, "p0"),
        ({"p0": [1, 1, 5], "bounds": (0, 2)}, r"p0\[2\]"),
        ({"f": lambda t, a: t * np.nan}, "p0"),
        ({"xdata": T * np.nan, "nan_policy": "raise"}, "xdata"),
        ({"sigma": T}, "sigma"),
        ({"sigma": np.ones(3)}, "sigma"),
        ({"sigma": -CORRELATED}, "sigma"),
        ({"f": lambda t, *p: t}, "p0"),
        ({"p0": [1, np.nan, 1]}, "p0"),
        ({"nan_policy": "skip"}, "nan_policy"),
    ],
)
def test_bad_input(wrong, name):
    with pytest.raises((ValueError, TypeError), match=name):
        curve_fit(**{"f": parabola, "xdata": T, "ydata": Y} | wrong)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_parameter_as_small_as_plancks_constant(start):
    x = np.linspace(5e14, 1e15, 40)
    y = 6.6e-34 * x - 3e-19 + 1e-21 * np.random.RandomState(0).randn(40)
    popt, pcov = curve_fit(lambda x, a, b: a * x + b, x, y, [start, start])
    exact, cov = np.polyfit(x, y, 1, cov=True)
    np.testing.assert_allclose(popt, exact, rtol=1e-6)
    np.testing.assert_allclose(pcov, cov, rtol=1e-4)


def impedance(s, resistance, capacitance):
    return resistance / (1 + s * resistance * capacitance)


def impedance_jac(s, resistance, capacitance):
    return np.c_[1 + 0 * s, -s * resistance**2] / (1 + s * resistance * capacitance)[:, None] ** 2


@pytest.mark.parametrize("jac", [None, impedance_jac])
def test_complex_data_are_fitted_as_two_parts(jac):
    s, sigma = 1j * np.geomspace(0.01, 100, 30), np.linspace(1, 2, 30)
    z = impedance(s, 3, 0.5) + np.random.default_rng(0).normal(size=(30, 2)) @ [0.01, 0.01j]

    def parts(_, *p):
        return np.r_[impedance(s, *p).real, impedance(s, *p).imag]

    theirs = scipy.optimize.curve_fit(parts, None, np.r_[z.real, z.imag], [3, 1], np.tile(sigma, 2))
    ours = curve_fit(impedance, s, z, sigma=sigma, jac=jac)
    assert ours[0] == pytest.approx(theirs[0]) and ours[1] == pytest.approx(theirs[1], rel=1e-4)
    with pytest.raises(ValueError, match="`f` must be real"):
        curve_fit(impedance, s, abs(z))


@pytest.mark.parametrize("method", [None, "lm"])
def test_the_tolerances_of_leastsq_are_taken(method):
    popt = curve_fit(parabola, T, Y, method=method, gtol=0.0, xtol=0.0, ftol=0.0)[0]
    assert popt == pytest.approx(np.polyfit(T, Y, 2)[::-1])


@pytest.mark.parametrize("seed", range(4, 8))
def test_a_model_with_a_jump_is_returned_though_it_may_stall(seed):
    warnings.simplefilter("ignore", OptimizeWarning)  # between two points, the onset is a factor

    def pulse(t, height, rate, onset):
        return np.where(t > onset, height * np.exp(-rate * (t - onset)), 0)

    t = np.linspace(0.1, 10, 60)
    y = pulse(t, 3, 0.5, 2) + 0.2 * np.random.default_rng(seed).normal(size=60)
    _, _, info, _, ier = curve_fit(pulse, t, y, [2.5, 0.6, 2.4], full_output=True)
    assert ier == (1 if info["result"].success else 2)
    assert np.sum(info["fvec"] ** 2) < np.sum((pulse(t, 2.5, 0.6, 2.4) - y) ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_errors_of_a_rough_model_are_those_of_its_trend(seed):
    """Like an adaptive integrator's error, the teeth have slopes that the trend has not."""
    warnings.filterwarnings("ignore", "The fit is the best")

    def rough(t, a, b):
        return a + b * t + 0.01 * ((300 * a + 170 * b + 7 * t) % 1 - 0.5)

    y = 1 + 2 * T + 0.1 * np.random.default_rng(seed).normal(size=len(T))
    pcov = curve_fit(rough, T, y, [1.1, 2.1])[1]
    trend = np.polyfit(T, y, 1, cov=True)[1]
    assert np.sqrt(np.diag(pcov)) == pytest.approx(np.sqrt(np.diag(trend))[::-1], rel=0.3)
