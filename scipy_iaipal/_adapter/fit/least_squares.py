"""`least_squares`: SciPy's arguments, put as those of the shared path."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from inspect import signature
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from ..._checks import choice, number
from ..._core.model.arrays import TINY, finite
from ..._core.model.status import Stop
from ..functions import AnyFunction, gathered
from ..method import choose
from ..options import IAIPAL, SCHEMES, Options, parse, steps
from ..solver import solve, start_vector
from .arguments import box, check_ignored
from .form import Fit


def least_squares(
    fun: AnyFunction,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: AnyFunction | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    **options: Any,
) -> OptimizeResult:
    """Minimise half a sum of squared residuals, or a robust loss of them, under constraints.

    It takes the place of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the vector of residuals.
    x0 : array_like
        The start, within the bounds.
    jac : callable or {"2-point", "3-point", "cs"}
        Returns their Jacobian as an array, a sparse array or a `LinearOperator`; or the scheme of
        differences. True says that `fun` returns both.
    bounds : Bounds or (lower, upper)
        Equal limits fix a variable.
    method, ftol, xtol, gtol, x_scale, tr_solver, tr_options
        Checked and ignored. The option `tol` sets the accuracy.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        rho, in ``cost = f_scale**2 / 2 * sum(rho((fun(x) / f_scale)**2))``. A callable returns rho
        and its first two derivatives as rows.
    f_scale : float
        The size of residual at which a robust loss sets in.
    diff_step : float or array_like
        The relative step of differences.
    jac_sparsity : array_like or sparse array
        The pattern of a differenced Jacobian. That of a large one is found if it is not given.
    max_nfev : int
        Caps the calls to `fun` that are not for differences.
    verbose : {0, 1, 2}
        1 prints the outcome, and 2 a table of progress.
    args, kwargs
        Passed on to `fun` and `jac`.
    callback, workers, constraints, **options
        As for `iaipal`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and those of `iaipal` whose names SciPy does not use. `reason` is the
        `Status`, and `ncalls` counts every call to `fun`.

    Examples
    --------
    >>> from scipy.optimize import NonlinearConstraint
    >>> from scipy_iaipal import least_squares
    >>> circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    >>> least_squares(lambda x: x - [3, 4], [1, 0], constraints=circle).x.round(6)
    array([0.6, 0.8])
    """
    return _fitted(SimpleNamespace(**locals(), xdata=()), "x0")[0]


least_squares.__module__ = "scipy_iaipal"


def fitted(xdata: Any, *given: Any, **named: Any) -> tuple[OptimizeResult, Fit]:
    """`least_squares` for `curve_fit`, which calls the start `p0`; and the form that it solved."""
    call = signature(least_squares).bind(*given, **named)
    call.apply_defaults()
    return _fitted(SimpleNamespace(**call.arguments, xdata=xdata), "p0")


def _fitted(call: SimpleNamespace, start: str) -> tuple[OptimizeResult, Fit]:
    """`call` holds the arguments of `least_squares`. `start` is the caller's name for `x0`."""
    x = start_vector(call.x0)
    options = _options(call, len(x))
    lower, upper = box(call.bounds, len(x))
    outside = np.flatnonzero((x < lower) | (x > upper))
    if len(outside):
        raise ValueError(
            f"Initial guess is outside of provided bounds: see `{start}[{outside[0]}]`. "
            "Here `bounds` is a pair (all lower limits, all upper limits)."
        )
    bounds = Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None
    check_ignored(call, len(x), bounds is not None)
    budget = math.inf if call.max_nfev is None else call.max_nfev
    budget = number(budget, "max_nfev", above=0, at_most=math.inf)
    fun, jac = (
        partial(g, **call.kwargs) if call.kwargs and callable(g) else g
        for g in (call.fun, call.jac)
    )
    args = tuple(call.args) if np.iterable(call.args) else call.args
    given = gathered(fun, args, jac, None, None, call.constraints)
    form = Fit(call, budget)
    result = solve(given, x, bounds, call.callback, options, choose, form)
    if start == "p0" and form.search and result.cost == math.inf:  # the model overflows there
        with np.errstate(all="ignore"), suppress(Stop):
            guess = form.search.lowest_guess(x, lower < upper, math.inf)
            if guess is not None:
                result = solve(given, guess, bounds, call.callback, options, choose, form)
    if not finite(result.fun):
        raise ValueError(
            f"Residuals are not finite in the initial point, `{start}`. Leave out any masked ones."
        )
    if call.verbose and not options.disp:
        print(result.message)
    if call.verbose:
        print(f"Cost {result.cost:.4e} after {result.nit} iterations and {result.ncalls} calls.")
    return result, form


def _options(call: SimpleNamespace, n: int) -> Options:
    """Ours, with SciPy's arguments for the same things. An unknown one is an error, as in SciPy."""
    for name in call.options:
        if name not in IAIPAL:
            raise TypeError(f"unexpected keyword argument `{name}`")
    choice(call.verbose, "`verbose`", (0, 1, 2))
    own = callable(call.jac) or call.jac is True
    theirs = {
        "finite_diff": None
        if own
        else choice(call.jac, "`jac`, unless callable or True,", SCHEMES),
        "finite_diff_rel_step": steps(call.diff_step, "diff_step", n, TINY),  # 0 gets the default
        "disp": call.verbose == 2,
        "workers": call.workers,
    }
    return parse(theirs | call.options, IAIPAL)
