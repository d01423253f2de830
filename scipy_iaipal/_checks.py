"""Turns what users pass into float64 arrays and numbers, or says which argument is wrong."""

import math
import numbers
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._core.model.arrays import Array, ArrayPair, all_true, finite

Limits = ArrayPair  # lower and upper

LARGEST = sys.float_info.max
NO_LIMIT = 1e300  # a limit beyond this stands for none, and could overflow in a sum
NOT_REAL = str | bytes | complex | None
PLAIN = {float, int, np.float64}  # types that hold no mask


def real_array(value: Any, name: str, output: bool = False, may_be_complex: bool = False) -> Array:
    """A float64 copy of an argument, or of the `output` of a user's function.

    Masked entries are refused in an argument, and are NaN in an output. Complex values are refused,
    unless the array `may_be_complex`.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value.astype(float, order="C")
    try:
        array = np.asarray(unmasked(value, output))
        kind = array.dtype.kind
        # NumPy would read None as NaN, a string as the number that it spells, and 1j as 0.
        junk = kind == "O" and any(isinstance(entry, NOT_REAL) for entry in array.flat)
        if kind in "biufO" + "c" * may_be_complex and value is not None and not (junk and output):
            return array.astype(complex if kind == "c" else float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    raise ValueError(f"{name} must hold real numbers, got {value!r}")


def unmasked(value: Any, gaps: bool) -> Any:
    """A dense array or nested lists, with NaN for masked entries if such `gaps` are allowed.

    NumPy's own conversions drop a mask, and show the data under it.
    """
    if isinstance(value, (list, tuple)):
        return value if PLAIN.issuperset(map(type, value)) else [unmasked(v, gaps) for v in value]
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        if not gaps:
            raise ValueError("it has masked entries")
        return np.where(value.mask, np.nan, value.data)
    return value.toarray() if sp.issparse(value) else value


def finite_array(value: Any, name: str, may_be_complex: bool = False) -> Array:
    """A float64 copy with no NaN or infinity."""
    array = real_array(value, name, False, may_be_complex)
    if not finite(array):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def wrong_shape(name: str, wanted: object, found: object) -> ValueError:
    """The error for an array that does not fit."""
    return ValueError(f"{name} must have shape {wanted}, but has shape {found}")


def vector(value: Any, name: str, size: int) -> Array:
    """A float64 copy of an output with `size` entries; a row or a column will do."""
    array = real_array(value, name, True)
    if array.shape == (size,):
        return array
    if not array.size == max(array.shape, default=1) == size:
        raise wrong_shape(name, (size,), array.shape)
    return array.reshape(size)


def matrix(value: Any, name: str, output: bool = False) -> Any:
    """A float64 copy: a 2-D array, or a canonical CSR array if the value is sparse."""
    if isinstance(value, np.ndarray) or not sp.issparse(value):
        array = real_array(value, name, output)
        if array.ndim > 2:
            raise ValueError(f"{name} must be a matrix, but has shape {array.shape}")
        return array if array.ndim == 2 else array.reshape(1, -1)
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    csr = sp.csr_array((value if value.ndim == 2 else value.reshape(1, -1)).astype(float))
    csr.sum_duplicates()
    return csr


def sparsity(value: Any, name: str, shape: tuple[int, int]) -> Any:
    """The pattern of a matrix of this shape, as a CSR array of ones."""
    pattern = matrix(value, name)
    if pattern.shape != shape:
        raise wrong_shape(name, shape, pattern.shape)
    return sp.csr_array(pattern != 0, dtype=float)


def limits(lower: Any, upper: Any, name: str, size: int, nan_is_none: bool = False) -> Limits:
    """Lower and upper limits broadcast to `size`. None means no limit, as does a huge one."""
    low = _limit(lower, -math.inf, name, size)
    high = _limit(upper, math.inf, name, size)
    low[low < -NO_LIMIT] = -math.inf
    high[high > NO_LIMIT] = math.inf
    if all_true(low < high):
        return low, high
    if nan_is_none:
        low = np.fmax(low, -math.inf)
        high = np.fmin(high, math.inf)
    proper = np.maximum(low, -LARGEST) <= np.minimum(high, LARGEST)  # some finite value fits
    if all_true(proper):
        return low, high
    i = proper.argmin()
    if math.isnan(low[i]) or math.isnan(high[i]):
        raise ValueError(f"{name}: a limit at index {i} is NaN; use np.inf for no limit")
    raise ValueError(
        f"{name}: no value lies between the lower limit lb = {low[i]:g} and the upper limit "
        f"ub = {high[i]:g} at index {i}"
    )


def _limit(value: Any, absent: float, name: str, size: int) -> Array:
    """One side of `limits`, with `absent` for None."""
    if isinstance(value, float | int):
        return np.full(size, float(value))
    if not isinstance(value, np.ndarray) or value.dtype == object:
        entries = value if isinstance(value, list | tuple) else np.ravel(value)
        value = [absent if e is None else e if np.isscalar(e) else np.squeeze(e) for e in entries]
    array = real_array(value, f"the limits of {name}").ravel()
    if array.size not in (1, size):
        raise ValueError(f"{name} has {array.size} limits where {size} are needed")
    return array if array.size == size else array.repeat(size)


def number(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = LARGEST,
) -> float:
    """A real number in a range, which by default leaves out infinity."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a real number, got {value!r}")
    if not (above < float(value) <= at_most and float(value) >= at_least):
        wanted = f"above {above:g}" if above > at_least else f"at least {at_least:g}"
        if at_most < math.inf:
            wanted += " and finite" if at_most == LARGEST else f" and at most {at_most:g}"
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}")
    return float(value)


def integer(value: Any, name: str, *, at_least: int) -> int:
    """A whole number; 1e4 will do."""
    if not number(value, name, at_least=at_least).is_integer():
        raise ValueError(f"`{name}` must be a whole number, got {value!r}")
    return int(value)


def choice(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    """One of some values."""
    if isinstance(value, np.ndarray) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")
    return value


def callable_(value: Any, name: str) -> Any:
    """Anything that can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")
    return value


def index_array(where: Any, name: str, n: int | None = None) -> Array:
    """The indices that a slice or a list picks, out of n variables if that is known."""
    if isinstance(where, slice):
        if n is None and where.stop is None:
            raise ValueError(f"{name} needs slices that have an end")
        where = np.arange(max(where.stop or 0, n or 0))[where]
    index = np.asarray(unmasked(where, True))
    if index.ndim != 1 or not index.size or index.dtype.kind not in "iu" or index.min() < 0:
        raise ValueError(f"{name} must be slices or non-empty lists of indices, got {where!r}")
    if n is not None and index.max() >= n:
        raise ValueError(f"{name} reaches index {index.max()}, but x has {n} variables")
    return index.astype(np.intp)
