"""Array types and small helpers shared by the whole package."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2, idamax

Array = NDArray[Any]
ArrayPair = tuple[Array, Array]
ArrayOrFloat = Array | float  # one number stands for equal entries

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
ROUNDING = 1e-14  # relative error of a well-computed sum of many terms
COARSEST = 1e-3  # functions with more noise than this, relatively, certify nothing
NOISE = 10.0  # rounding in a function's value, in rounding units of its terms
CLEAR = 10.0  # a quantity so many times its error is real
WIDEST = 1e15  # a wider box stands for no bound
FINEST = 1e-12  # a looser `tol` is within reach, so rounding is no excuse for missing it
ZERO_AT_KINK = 1e-8  # share of its terms below which f counts as zero at a kink
TINY = 1e-300  # keeps a divisor off zero without changing any normal number
LONG = 500  # entries, beyond which a dot product is faster than BLAS's safe norm


def largest(values: Array) -> float:
    """The infinity norm of a vector with no NaN; 0 if it is empty."""
    return math.fabs(values.item(idamax(values))) if len(values) else 0.0


def norm(values: Array) -> float:
    """The 2-norm of a vector, safe from overflow and underflow of its square."""
    if len(values) > LONG:
        square = values.dot(values)
        if TINY < EPS * square < math.inf:
            return math.sqrt(square)
    return float(dnrm2(values)) if len(values) else 0.0


def clip(values: Array, lower: ArrayOrFloat, upper: ArrayOrFloat) -> Array:
    """`np.clip` without its overhead, which dominates on small problems."""
    return np.minimum(np.maximum(values, lower), upper)


def any_true(mask: Array) -> bool:
    """`mask.any()` for an array of booleans, in a tenth of its time if that is small."""
    return 1 in mask.tobytes()


def all_true(mask: Array) -> bool:
    """The same for `mask.all()`."""
    return 0 not in mask.tobytes()


def finite(values: Array) -> bool:
    """Whether no entry is infinite or NaN."""
    return all_true(np.isfinite(values))


def as_slice(index: Array) -> Array | slice:
    """The indices, as a slice if they are consecutive, since that copies nothing."""
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index


def major_indices(matrix: Any) -> Array:
    """The row of each stored entry of a CSR matrix, or the column for a CSC one."""
    starts = matrix.indptr
    return np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])


@lru_cache(maxsize=8)
def irregular(n: int) -> Array:
    """Fixed numbers in [0.5, 1) with no pattern, for probes that a symmetry must not hide from."""
    values: Array = np.random.default_rng(0).uniform(0.5, 1.0, n)
    values.flags.writeable = False
    return values
