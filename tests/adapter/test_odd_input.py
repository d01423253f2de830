"""Whatever the user's functions return or raise, and arguments that cannot be used as they are."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import count

import numpy as np
import pytest
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_iaipal import (
    OperatorConstraint,
    Status,
    curve_fit,
    iaipal,
    least_squares,
    multistart,
    prox,
)
from scipy_iaipal._core.model import work
from tests.support import assert_solves, nearest

pytestmark = pytest.mark.filterwarnings("error")

A = np.array([[1.0, 2, 0], [0, 1, 1], [1, 0, 3], [1, 1, 1]])
X0 = np.array([-1.0, 0.5, 2])
ROSEN = {"fun": rosen, "x0": X0, "jac": rosen_der}


def disc(x):
    return 1 - x @ x


def residuals(x):
    return np.exp(A @ x / 4) - [1, 2, 3, 1]


def jacobian(x):
    return np.exp(A @ x / 4)[:, None] * A / 4


def soft_l1(z):
    return np.array([2 * (1 + z) ** 0.5 - 2, (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])


def as_operator(M, seen):
    return LinearOperator(M.shape, seen(M.dot), seen(M.T.dot), dtype=float)


class OwnNorm:
    def __init__(self, seen):
        self.value, self.prox = seen(lambda x: abs(x).sum()), seen(prox.L1().prox)

    def __call__(self, x):
        return self.value(x)


def curved(seen, hess):
    row = NonlinearConstraint(seen(disc), 0, np.inf, seen(lambda x: -2 * x), hess)
    return ROSEN | {"hess": rosen_hess, "constraints": row}


# Each takes a wrapper for the functions that it is about, and gives the arguments of a call.
CALLS = {
    "fun": lambda seen: {"fun": seen(rosen), "x0": X0},
    "jac": lambda seen: ROSEN | {"jac": seen(rosen_der)},
    "hess": lambda seen: ROSEN | {"hess": seen(rosen_hess)},
    "hessp": lambda seen: ROSEN | {"hessp": seen(rosen_hess_prod)},
    "operator hess": lambda seen: ROSEN | {"hess": lambda x: as_operator(rosen_hess(x), seen)},
    "differenced rows": lambda seen: (
        ROSEN | {"constraints": [{"type": "ineq", "fun": seen(f)} for f in (disc, np.sum, np.cos)]}
    ),
    "row derivatives": lambda seen: curved(seen, seen(lambda x, v: -2 * v[0] * np.eye(3))),
    "row operator": lambda seen: curved(seen, lambda x, v: as_operator(-2 * v * np.eye(3), seen)),
    "operator rows": lambda seen: (
        nearest([1, 2, 3]) | {"constraints": OperatorConstraint(as_operator(A[:2], seen), 1, 1)}
    ),
    "prox": lambda seen: nearest([1, 2, 3], X0**2) | {"prox": OwnNorm(seen)},
    "prox out of iterations": lambda seen: ROSEN | {"prox": OwnNorm(seen), "maxiter": 1},
    "composed prox": lambda seen: (
        nearest([1, 2, 3])
        | {"prox": prox.Composed(prox.Blocks([([0, 1], OwnNorm(seen))]), as_operator(A, seen))}
    ),
    "variant": lambda seen: (
        nearest([1, 2, 3])
        | {"constraints": {"type": "eq", "fun": seen(np.sum)}, "variant": "ipl", "maxiter": 2}
    ),
    "fit": lambda seen: {"fun": seen(residuals), "x0": X0, "loss": seen(soft_l1)},
    "fit with operators": lambda seen: {
        "fun": residuals,
        "x0": X0,
        "loss": "linear",
        "jac": seen(lambda x: as_operator(jacobian(x), seen)),
        "constraints": OperatorConstraint(as_operator(A[:1], seen), 1, 1),
    },
}


def run(arguments, **options):
    return (least_squares if "loss" in arguments else iaipal)(**arguments, **options)


def trip_at(k, action, note=lambda: None):
    """A wrapper whose functions take an action at their k-th call, all told."""
    calls = count()

    def seen(function):
        def call(*args):
            note()
            if next(calls) == k:
                action()
            return function(*args)

        return call

    return seen


def call_count(name):
    calls = []
    run(CALLS[name](trip_at(-1, None, lambda: calls.append(1))))
    return len(calls)


def some_calls(name):
    """The first 40, and then a few more up to the last."""
    total = call_count(name)
    return sorted({*range(min(total, 40)), *np.linspace(0, total - 1, 10, dtype=int)})


@pytest.mark.parametrize("name", CALLS)
def test_no_call_of_a_run_begins_after_the_time_limit(name, monkeypatch):
    """The clock jumps within one call. Only the calls at x0 and at the returned point are free."""
    state = {}
    check = work.Work.check_time

    def note_stop(self):
        state["run"] = self
        check(self)

    def note_call():
        running = "run" in state and state["run"].maxtime < math.inf
        state["late"] += running and state["now"] > 0

    monkeypatch.setattr(work, "perf_counter", lambda: state.get("now", 0.0))
    monkeypatch.setattr(work.Work, "check_time", note_stop)
    statuses = set()
    for k in some_calls(name):
        state.clear()
        state.update(late=0, now=-math.inf)
        seen = trip_at(k, lambda: state.update(now=math.inf), note_call)
        result = run(CALLS[name](seen), maxtime=1)
        statuses.add(result.get("reason", result.status))
        assert not state["late"], k
        assert np.isfinite(result.x).all()
    assert Status.MAXTIME in statuses


def test_a_run_that_is_stopped_between_products_returns_its_best_point(monkeypatch):
    products, values = [], []
    monkeypatch.setattr(work, "perf_counter", lambda: math.inf if len(products) > 50 else 0.0)

    def hessp(x, p):
        products.append(p)
        return rosen_hess_prod(x, p)

    def callback(x):
        values.append(rosen(x))

    result = iaipal(rosen, np.zeros(20), (), rosen_der, None, hessp, callback=callback, maxtime=1)
    assert result.status is Status.MAXTIME
    assert len(products) == result.nhev == 51
    assert result.fun == rosen(result.x) == min(values)


@pytest.mark.parametrize("name", CALLS)
def test_a_stop_iteration_comes_out_of_any_call(name):
    def stop():
        raise StopIteration("spent")

    for k in some_calls(name):
        with pytest.raises(StopIteration, match="spent"):
            run(CALLS[name](trip_at(k, stop)))


def spent_beyond_two(x):
    if x[0] > 2:
        raise StopIteration("spent")
    return x @ x


def threads(function, items):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, items))


@pytest.mark.parametrize("workers", [1, 2, threads, lambda f, items: map(f, items)])
def test_a_stop_iteration_comes_out_of_any_map(workers):
    with pytest.raises(StopIteration, match="spent"):
        multistart(spent_beyond_two, [[1.0], [3.0], [-1.0]], workers=workers)
    with pytest.raises(StopIteration, match="spent"):
        iaipal(spent_beyond_two, [2, 0], workers=workers)


def spoilt(function, spoil):
    """The function, with a spoilt value everywhere but at X0."""
    return lambda x: function(x) if np.array_equal(x, X0) else spoil(function(x))


SPOILS = {
    "longer": lambda value: np.append(value, 1.0),
    "empty": lambda value: [],
    "None": lambda value: None,
    "Nones": lambda value: [None] * np.size(value),
    "text": lambda value: np.asarray(value).astype(str).tolist(),
    "text as objects": lambda value: np.asarray(value).astype(str).astype(object),
    "complex": lambda value: value + 1j,
    "ragged": lambda value: [value, [[1, 2]]],
}


@pytest.mark.parametrize("workers", [1, threads])
@pytest.mark.parametrize("spoil", SPOILS.values(), ids=SPOILS)
def test_a_spoilt_value_is_refused_by_name(spoil, workers):
    with pytest.raises(ValueError, match="value of `fun`"):
        iaipal(spoilt(rosen, spoil), X0, workers=workers)
    for jac in "2-point", jacobian:
        with pytest.raises(ValueError, match="value of `fun`"):
            least_squares(spoilt(residuals, spoil), X0, jac, workers=workers)
    for jac in None, lambda x: -2 * x:
        rows = [{"type": "ineq", "fun": np.sum}, {"type": "ineq", "fun": spoilt(disc, spoil)}]
        rows[1]["jac"] = jac
        with pytest.raises(ValueError, match=r"value of `fun` of `constraints\[1\]`"):
            iaipal(**ROSEN, constraints=rows, workers=workers)


@pytest.mark.parametrize("spoil", SPOILS.values(), ids=SPOILS)
def test_a_spoilt_derivative_is_refused_by_name(spoil):
    with pytest.raises(ValueError, match="`jac`"):
        iaipal(rosen, X0, jac=spoilt(rosen_der, spoil))
    with pytest.raises(ValueError, match="`hess`"):
        iaipal(**ROSEN, hess=spoilt(rosen_hess, spoil))
    with pytest.raises(ValueError, match="`jac`"):
        least_squares(residuals, X0, spoilt(jacobian, spoil))


def test_lengths_that_change_are_refused_though_their_sum_stays():
    rows = [
        {"type": "ineq", "fun": spoilt(np.cos, lambda c: c[1:])},
        {"type": "ineq", "fun": spoilt(np.cos, SPOILS["longer"])},
    ]
    with pytest.raises(ValueError, match=r"constraints\[0\]` must have size 3, not 2"):
        iaipal(**ROSEN, constraints=rows)


def test_the_products_of_an_operator_are_checked():
    with pytest.raises(ValueError, match=r"`hess`.* complex"):
        iaipal(**ROSEN, hess=lambda x: aslinearoperator(rosen_hess(x) + 1j))
    with pytest.raises(ValueError, match=r"`jac`.* complex"):
        least_squares(residuals, X0, lambda x: aslinearoperator(jacobian(x) + 1j))


@pytest.mark.parametrize("form", [Fraction, lambda v: [[v]], lambda v: (np.array(v),), np.ma.array])
def test_any_form_of_a_number_is_taken(form):
    row = {"type": "ineq", "fun": lambda x: form(disc(x))}
    result = iaipal(lambda x: form(np.sum((x - [3, 4]) ** 2)), [0, 0], constraints=row)
    assert_solves(result, [0.6, 0.8], 1e-5)


def test_a_constant_beside_complex_steps():
    rows = [{"type": "ineq", "fun": lambda x: 1.0}, {"type": "ineq", "fun": lambda x: [disc(x), 2]}]
    result = iaipal(lambda x: np.sum((x - [3, 4]) ** 2), [0, 0], constraints=rows, finite_diff="cs")
    assert_solves(result, [0.6, 0.8])


@pytest.mark.parametrize("form", [lambda v: v, lambda v: [v], lambda v: v[0], lambda v: [v[0]]])
def test_a_masked_value_is_undefined(form):
    """x - log x is least at 1, and the data under the mask would draw x below 0."""

    def fun(x):
        return form(np.ma.array([x[0] - math.log(x[0]) if x[0] > 0 else -9], mask=x[0] <= 0))

    assert_solves(iaipal(fun, [30.0]), [1], 1e-5)
    assert iaipal(fun, [-1.0]).status is Status.NOT_FINITE
    row = NonlinearConstraint(fun, -np.inf, 2 - math.log(2))
    assert iaipal(np.sum, [-1.0], constraints=row).status is Status.NOT_FINITE


def hidden(values):
    """With the first entry masked."""
    masked = np.ma.array(values, float, copy=True)
    masked[(0,) * masked.ndim] = np.ma.masked
    return masked


def test_masked_derivatives_and_residuals_are_undefined():
    assert iaipal(rosen, X0, jac=lambda x: hidden(rosen_der(x))).status is Status.NOT_FINITE
    row = {"type": "ineq", "fun": disc, "jac": lambda x: hidden(-2 * x)}
    assert iaipal(**ROSEN, constraints=row).status is Status.NOT_FINITE
    with pytest.raises(ValueError, match="not finite"):
        least_squares(lambda x: hidden(residuals(x)), X0)
    with pytest.raises(ValueError, match="not finite"):
        curve_fit(lambda t, a: hidden(a * t), [1, 2, 3], [1, 2, 3])


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"x0": hidden(X0)}, "x0"),
        ({"x0": [np.ma.masked, 0, 0]}, "x0"),
        ({"bounds": hidden([[0, 1]] * 3)}, "bounds"),
        ({"bounds": [(np.ma.masked, 1)] * 3}, "bounds"),
        ({"bounds": list(hidden([[0, 1]] * 3))}, "bounds"),
        ({"constraints": LinearConstraint(hidden(A), 0, 1)}, "constraints"),
        ({"constraints": NonlinearConstraint(np.sin, hidden([0, 0, 0]), 1)}, "constraints"),
        ({"constraints": NonlinearConstraint(np.sum, 0, np.ma.masked)}, "constraints"),
        ({"tol": hidden([1e-6])}, "tol"),
    ],
)
def test_a_masked_argument_is_refused_by_name(change, name):
    with pytest.raises((ValueError, TypeError), match=f"(?s){name}.*masked"):
        iaipal(**ROSEN | change)


def test_masked_parameters_of_a_term_are_refused():
    with pytest.raises(ValueError, match=r"weight.*masked"):
        prox.L1(hidden([1, 2]))
    with pytest.raises(ValueError, match=r"D.*masked"):
        prox.Composed(prox.L1(), list(hidden(A)))


def test_an_array_with_nothing_masked_is_taken():
    bounds = np.ma.array([[0, 1], [0, 9]], mask=False)
    assert_solves(iaipal(**nearest([3, 4]) | {"x0": np.ma.zeros(2)}, bounds=bounds), [1, 4])


def test_masked_data_are_refused_or_omitted():
    t = np.arange(5.0)
    y = hidden(np.r_[99, 2 * t[1:] + 1])
    with pytest.raises(ValueError, match=r"ydata.*masked"):
        curve_fit(lambda t, a, b: a * t + b, t, y)
    found = curve_fit(lambda t, a, b: a * t + b, t, y, nan_policy="omit")[0]
    np.testing.assert_allclose(found, [2, 1], atol=1e-6)


def on_disc(**changes):
    return {"constraints": {"type": "ineq", "fun": disc} | changes}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"hess": np.eye(2)}, "`hess` is ignored"),
        ({"hess": "exact"}, "`hess` is ignored"),
        ({"hess": True}, "`hess` is ignored"),
        (on_disc(jac=np.ones(2)), r"`jac` of `constraints\[0\]` is ignored"),
        (on_disc(jacobian=disc), "'jacobian'"),
        (on_disc(hess=disc, ub=1), "'hess', 'ub'"),
        ({"constraints": NonlinearConstraint(disc, 0, 2, jac=[1, 1])}, "`jac` of"),
        ({"constraints": NonlinearConstraint(disc, 0, 2, hess=np.eye(2))}, "`hess` of"),
    ],
)
def test_what_cannot_be_used_is_named(change, words):
    with pytest.warns(OptimizeWarning, match=words) as heard:
        result = iaipal(**nearest([3, 4]) | on_disc() | change)
    assert [warning.filename for warning in heard] == [__file__]
    assert_solves(result, [0.6, 0.8])


@pytest.mark.parametrize("hess", [None, False, "2-point", "3-point", "cs", BFGS(), SR1()])
def test_scipys_ways_to_give_no_hessian_draw_no_warning(hess):
    rows = [NonlinearConstraint(disc, 0, 2, hess=hess), on_disc(jac=None, args=())["constraints"]]
    assert_solves(iaipal(**nearest([3, 4]), hess=hess, constraints=rows), [0.6, 0.8], 1e-5)


@pytest.mark.parametrize("huge", [sys.float_info.max, 1e308, 1e305, 1e300, 1e200])
def test_huge_limits_are_no_limits(huge):
    box = Bounds(-huge, huge)
    rows = [LinearConstraint([1, 1], -huge, 1), NonlinearConstraint(np.sin, -huge, huge)]
    kept = LinearConstraint([1e-3, 1e-3], -huge, 1e-3, keep_feasible=True)
    for change in (
        {"bounds": box, "constraints": rows},
        {"bounds": [(-huge, huge)] * 2, "constraints": rows, "jac": None},
        {"prox": prox.Box(-huge, huge), "constraints": kept},
    ):
        assert_solves(iaipal(**nearest([3, 4]) | change), [0, 1], 1e-5)
    assert_solves(least_squares(lambda x: x - [3, 4], [0, 0], bounds=(-huge, huge)), [3, 4])


def test_random_starts_do_not_spread_over_the_largest_floats():
    box = Bounds(-sys.float_info.max, sys.float_info.max)
    (found,) = multistart(lambda x: (x[0] - 3) ** 2, [0], bounds=box, starts=3)
    assert_solves(found, [3])


@pytest.mark.parametrize("entry", [None, 1j])
def test_an_array_of_objects_hides_nothing_that_is_not_real(entry):
    with pytest.raises(ValueError, match="`fun`"):
        iaipal(lambda x: np.array([entry], object), [1, 2])
    with pytest.raises(ValueError, match="`f`"):
        curve_fit(lambda t, a: np.array([a, entry, a], object), np.arange(3), np.arange(3))
