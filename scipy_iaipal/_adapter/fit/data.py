"""The data of `curve_fit`, checked and weighted, as a function that returns residuals."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from ..._checks import finite_array, real_array, unmasked
from ..._core.model.arrays import Array
from ..functions import AnyFunction

POLICIES = None, "raise", "omit"


@dataclass(frozen=True)
class Data:
    """A model and what it is fitted to. Its methods work on JAX's arrays too."""

    f: AnyFunction
    jac: Any
    x: Any
    y: Array
    weights: Array | None  # 1 / sigma, or the inverse of the Cholesky factor of a covariance
    transposed: bool  # whether `jac` returns a row for each parameter
    shared: bool  # whether `f` also returns the values of constraints

    def residuals(self, p: Array) -> Any:
        """The weighted residuals."""
        r = self._first(self._weighted_residuals, self.f(self.x, *p))
        if type(r) is np.ndarray and r.dtype.kind == "c" and not np.iscomplexobj(p[0] + self.y):
            raise ValueError("the value of `f` must be real, as `ydata` is")
        return r

    def jacobian(self, p: Array) -> Any:
        """Their Jacobian."""
        return self._first(self._weighted_jacobian, self.jac(self.x, *p))

    def _first(self, convert: AnyFunction, value: Any) -> Any:
        """The value converted, or only its first part if the rest is for constraints."""
        if self.shared and isinstance(value, tuple | list):
            return convert(value[0]), *value[1:]
        return convert(value)

    def _weighted_residuals(self, model: Any) -> Any:
        # Anything but NumPy's numeric arrays and JAX's, such as a pandas Series or a list.
        if (type(model) is not np.ndarray or model.dtype == object) and not hasattr(model, "aval"):
            model = real_array(model, "the value of `f`", output=True, may_be_complex=True)
        try:
            r = (model - self.y).ravel()
        except ValueError:
            r = None
        if r is None or r.size > max(model.size, self.y.size):  # as a column against a row
            raise ValueError(f"`f` returns shape {model.shape}, but `ydata` has {self.y.shape}")
        return self._weighted(r)

    def _weighted_jacobian(self, J: Any) -> Any:
        if not sp.issparse(J):
            J = real_array(J, "the value of `jac`", True, np.iscomplexobj(self.y))
        return self._weighted(J.T if self.transposed else J)

    def _weighted(self, A: Any) -> Any:
        """The weights times a vector or a matrix with a row for each point."""
        weights = self.weights
        if weights is None:
            return A
        if weights.ndim == 2:
            return weights @ A
        if sp.issparse(A):
            return sp.diags(weights * np.ones(A.shape[0])) @ A
        return (A.T * weights).T


def checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: Any
) -> tuple[Any, Array, Array | None]:
    """x, y and the weights. An `xdata` that is no array, list or tuple goes to `f` as it is."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in POLICIES:
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}")
    strict = nan_policy is None if check_finite is None else check_finite
    read = partial(finite_array if strict else real_array, may_be_complex=True)
    if nan_policy:  # it applies to masked entries too
        xdata, ydata, sigma = (
            unmasked(each, True) if np.ma.isMA(each) else each for each in (xdata, ydata, sigma)
        )
    y = read(ydata, "`ydata`")
    x = xdata
    if isinstance(xdata, list | tuple | np.ndarray):
        dates = isinstance(xdata, np.ndarray) and xdata.dtype.kind in "mM"
        x = read(np.asarray(xdata, float) if dates else xdata, "`xdata`")
    m = y.size
    if not m:
        raise ValueError("`ydata` must not be empty")
    spread = None if sigma is None else real_array(sigma, "`sigma`")
    if spread is not None and spread.size != 1 and spread.shape not in ((m,), (m, m)):
        wanted = f"a scalar, or have shape ({m},) or ({m}, {m})"
        raise ValueError(f"`sigma` must be {wanted}, not {spread.shape}")
    if nan_policy and not strict:
        gaps = np.isnan(read(x, "`xdata`"))
        if gaps.any() or np.isnan(y).any():
            if nan_policy == "raise":
                raise ValueError("The input contains nan values, in `xdata` or `ydata`")
            kept = ~(gaps.reshape(-1, gaps.shape[-1]).any(axis=0) | np.isnan(y))
            if not kept.any():
                raise ValueError("every point of `xdata` and `ydata` holds a NaN")
            x = np.asarray(x)[..., kept]
            y = y[kept]
            if spread is not None and spread.size != 1:
                spread = spread[kept] if spread.ndim == 1 else spread[np.ix_(kept, kept)]
    return x, y, None if spread is None else _weights(spread)


def _weights(sigma: Array) -> Array:
    """An infinite deviation leaves its point out."""
    if sigma.size == 1 or sigma.ndim == 1:
        if np.isnan(sigma).any() or not sigma.all():
            raise ValueError("`sigma` must hold no zero or NaN")
        return 1 / sigma.ravel()
    try:
        factor = cholesky(finite_array(sigma, "`sigma`"), lower=True)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite") from None
    inverse: Array = solve_triangular(factor, np.eye(len(sigma)), lower=True)
    return inverse
