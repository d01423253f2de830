"""`curve_fit`: a fit of a model to data, with the covariance of its parameters."""

import inspect
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from ..._checks import Limits, callable_
from ..._core.model.arrays import Array
from ..._core.model.status import Status
from ..functions import AnyFunction, listed, parameters
from ..options import warn
from ..simulation import OutputConstraint
from ..solver import start_vector
from .arguments import box
from .covariance import covariance
from .data import Data, checked_data
from .least_squares import fitted

STEERING = "epsfcn", "factor", "diag"  # of SciPy's `leastsq`, which only steer its algorithm
TOLERANCES = "ftol", "xtol", "gtol"  # unlike `least_squares`, it takes any
STUCK = Status.STALLED, Status.NOT_FINITE  # at such an ending, SciPy returns the fit that it has


def curve_fit(
    f: AnyFunction,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``ydata = f(xdata, *params)`` under constraints, and estimate the covariance.

    It takes the place of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model.
    xdata, ydata : array_like
        The data. An `xdata` of any other kind is passed to `f` as it is.
    p0 : array_like
        The start; by default ones, or a point inside the bounds.
    sigma : float or array_like
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool
        Whether `sigma` is in the units of `ydata`. If not, the misfit sets its scale.
    check_finite : bool
        Whether to refuse NaN and infinity in the data; by default, unless there is a `nan_policy`.
    bounds, method
        As for `least_squares`.
    jac : callable or {"2-point", "3-point", "cs"}
        ``jac(xdata, *params)`` returns the model's Jacobian; or the scheme of differences.
    full_output : bool
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {None, "raise", "omit"}
        What to do with points that hold a NaN.
    constraints
        As for `iaipal`, on the vector of parameters. With an `OutputConstraint`, `f` returns
        the model and then its values.
    **kwargs
        Passed to `least_squares`. `maxfev` stands for its `max_nfev`.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their covariance, with the active bounds and constraints taken as equalities. If the data
        do not determine some parameters, it is infinite, and an `OptimizeWarning` names them.
    infodict : dict
        `nfev`, `njev`, `fvec`, and the whole `result` of `least_squares`.
    mesg : str
    ier : int
        1; or 2, with an `OptimizeWarning`, for a feasible fit that is not certified. It has
        stalled, or a budget ran out after a search for parameters without effect.

    Raises
    ------
    RuntimeError
        If a budget runs out before that, the constraints are not met, or `jac` is wrong.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> from scipy_iaipal import curve_fit
    >>> through = LinearConstraint([1, 1], 3, 3)  # the line must pass through (1, 3)
    >>> popt, pcov = curve_fit(lambda x, a, b: a * x + b, [0, 2, 3], [1, 4, 8], constraints=through)
    >>> popt.round(4), pcov.round(4)[0]
    (array([2.1667, 0.8333]), array([ 0.1528, -0.1528]))
    """
    callable_(f, "`f`")
    if "args" in kwargs:
        raise ValueError("`args` is not taken: `f` gets only `xdata` and the parameters")
    names = [p.name for p in parameters(f) if p.kind < p.VAR_POSITIONAL][1:]
    if p0 is None and not names:
        raise ValueError("`p0` is needed, since the signature of `f` names no parameters")
    start = _inside(box(bounds, len(names))) if p0 is None else start_vector(np.ravel(p0), "`p0`")
    n = len(start)
    _check_count(f, n)
    constraints = listed(constraints)
    x, y, weights = checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    like_leastsq = method in (None, "lm") and not np.isfinite(box(bounds, n)).any()
    unconstrained = like_leastsq and not constraints and "prox" not in kwargs
    if unconstrained and 1 < y.size < n:
        raise TypeError(f"The number of func parameters={n} exceeds that of `ydata`")
    jac = kwargs.pop("Dfun", None) if jac is None else jac
    shared = any(isinstance(c, OutputConstraint) for c in constraints)
    data = Data(f, jac, x, y, weights, kwargs.pop("col_deriv", False), shared)
    for name in STEERING + TOLERANCES * like_leastsq:
        kwargs.pop(name, None)
    kwargs.setdefault("max_nfev", kwargs.pop("maxfev", None) or None)
    result, form = fitted(
        x,
        data.residuals,
        start,
        data.jacobian if callable(jac) else jac or "2-point",
        bounds,
        method or "trf",
        constraints=constraints,
        **kwargs,
    )
    if not result.success:
        # A budget that runs out during a search must not cost the ending that led to it.
        stuck = result.reason in STUCK or (result.status == 0 and form.search and form.search.count)
        if not (stuck and form.end) or form.end.certificate.infeasibility > 1:
            raise RuntimeError(f"Optimal parameters not found: {result.message}")
        warn(f"The fit is the best that was found, but is not certified. {result.message}")
    pcov = covariance(form.problem, form.f, form.end, absolute_sigma, names)
    if not full_output:
        return result.x, pcov
    info = {"nfev": result.nfev, "njev": result.njev, "fvec": result.fun, "result": result}
    if like_leastsq:
        info |= _factors(result)
    return result.x, pcov, info, result.message, 1 if result.success else 2


curve_fit.__module__ = "scipy_iaipal"


def _check_count(f: AnyFunction, n: int) -> None:
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(1 + n))
    except TypeError as error:
        raise TypeError(f"`f` does not take `xdata` and the {n} values of `p0`: {error}") from None


def _inside(limits: Limits) -> Array:
    """The middle of each interval, 1 inside a single bound, or else 1."""
    below, above = np.isfinite(limits)
    low, high = np.where([below, above], limits, 0.0)
    return np.asarray(np.select([below & above, above], [(low + high) / 2, high - 1], low + 1))


def _factors(result: OptimizeResult) -> dict[str, Array]:
    """The pivoted QR factors of the Jacobian, in the layout of SciPy's `leastsq`."""
    J = result.jac
    if not isinstance(J, np.ndarray) or len(J) < J.shape[1]:
        return {}
    Q, R, order = qr(J, mode="economic", pivoting=True, check_finite=False)
    return {
        "fjac": np.pad(R.T, ((0, 0), (0, len(J) - len(R)))),
        "ipvt": order,
        "qtf": result.fun @ Q,
    }
