"""Checks the arguments that SciPy's fitting functions have and `minimize` has not.

Those that only steer SciPy's algorithms are ignored, but refused where SciPy refuses them. `call`
holds the arguments of `least_squares`.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..._checks import Limits, choice, finite_array, limits
from ..._core.model.arrays import EPS
from .residuals import Residuals


def box(bounds: Any, n: int) -> Limits:
    """The limits in a `Bounds` or a pair (lower, upper), for n variables."""
    if isinstance(bounds, Bounds):
        pair = [bounds.lb, bounds.ub]
    elif bounds is None:
        pair = [None, None]
    else:
        pair = list(bounds) if np.iterable(bounds) else []
        if len(pair) != 2:
            raise ValueError("`bounds` must be a Bounds object or a pair (lower, upper)")
        for shape in map(np.shape, pair):
            if shape not in ((), (n,)):
                raise ValueError(f"`bounds` must hold scalars or {n} limits, not {shape}")
    return limits(pair[0], pair[1], "`bounds`", n)


def check_ignored(call: SimpleNamespace, n: int, bounded: bool) -> None:
    """Check the ignored arguments against the others, for n variables."""
    choice(call.method, "`method`", ("trf", "dogbox", "lm"))
    choice(call.tr_solver, "`tr_solver`", (None, "exact", "lsmr"))
    if not isinstance(call.tr_options, Mapping | None):
        raise TypeError(f"`tr_options` must be a dict, got {call.tr_options!r}")
    off = [tol is None or tol < EPS for tol in (call.ftol, call.xtol, call.gtol)]
    if all(off):
        raise ValueError("one of `ftol`, `xtol` and `gtol` must exceed the rounding unit")
    if not (call.x_scale is None or _is_jac(call.x_scale)):
        scale = finite_array(call.x_scale, "`x_scale`, unless it is 'jac',")
        if scale.shape not in ((), (n,)) or (scale <= 0).any():
            raise ValueError(f"`x_scale` must be 'jac', a positive number, or {n} of them")
    if call.method == "lm":
        _refuse("method='lm'", any(off), "a tolerance that is turned off")
        _refuse("method='lm'", bounded, "`bounds`")
        _refuse("method='lm'", call.loss != "linear", "a robust `loss`")


def check_residuals(call: SimpleNamespace, f: Residuals) -> None:
    """Check the ignored arguments against what the functions return at the start."""
    sparse = call.jac_sparsity is not None
    if f.exact:
        sparse = not f.given_derivative(f.x0).dense or f.operator
    if call.method == "lm":
        _refuse("method='lm'", f.m < f.n, "fewer residuals than variables")
        _refuse("method='lm'", sparse, "a sparse Jacobian")
    _refuse("tr_solver='exact'", call.tr_solver == "exact" and sparse, "a sparse Jacobian")
    _refuse("x_scale='jac'", _is_jac(call.x_scale) and f.operator, "a LinearOperator")


def _is_jac(x_scale: Any) -> bool:
    return isinstance(x_scale, str) and x_scale == "jac"


def _refuse(argument: str, wrong: bool, case: str) -> None:
    if wrong:
        raise ValueError(f"`{argument}` does not go with {case}. Leave it out: it has no effect.")
