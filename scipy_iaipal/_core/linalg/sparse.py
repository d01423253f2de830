"""What the sparse factorisations share: SuperLU, the optional `qdldl`, orderings and fill."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..model.arrays import Array
from ..model.matrix import Matrix
from .dense import Singular

Inverse = Callable[[Array], Array]  # takes a vector, or several as columns

FRONT_LIMIT = 1000  # a matrix with a wider front is too slow to factor
LONG_ROW_SCALE = 1e-9  # factor on dense rows, so that partial pivoting leaves them for last


@cache
def qdldl() -> Any:
    """The module, or None if it is not installed, or is too old to show its pivots."""
    try:
        import qdldl as module

        trial = module.Solver(sp.csc_matrix(np.ones((1, 1))), upper=True)
    except (ImportError, AttributeError, TypeError):
        return None
    return module if hasattr(trial, "factors") else None


def ldl(upper: Any, earlier: Any) -> Any:
    """`qdldl`'s factors LDL' of the matrix with this CSC upper triangle.

    `earlier` is None, or factors with the same pattern, which are overwritten. Their update stops
    at a zero pivot without a word, so for an indefinite matrix the caller must read the pivots.
    """
    try:
        if earlier is None:
            return qdldl().Solver(upper, upper=True)
        earlier.update(upper, upper=True)
    except (RuntimeError, ValueError):
        raise Singular from None
    return earlier


def superlu(M: Any, ordering: str, pivoting: float = 0.0, **settings: Any) -> Any:
    """SuperLU's factors of a CSC matrix with a symmetric pattern; diagonal pivots come first."""
    M.indices, M.indptr = np.asarray(M.indices, np.intc), np.asarray(M.indptr, np.intc)
    options = {"SymmetricMode": True} | ({"Equil": False} if settings else {})
    try:
        return splu(M, ordering, pivoting, options=options, **settings)
    except RuntimeError:
        raise Singular from None


def pivoted_inverse(M: Any, pivoting: float) -> Inverse:
    """The inverse of a symmetric CSC matrix, by LU with this threshold for partial pivoting.

    A dense row that became an early pivot would fill the factors, so such rows are scaled down.
    """
    long = is_long(np.diff(M.indptr), M.shape[0])
    scale = sp.diags(np.where(long, LONG_ROW_SCALE, 1.0), format="csr")
    factors = superlu(sp.csc_array(scale @ M), "COLAMD", pivoting)
    return lambda right: np.asarray(factors.solve(scale @ right))


def as_sparse(matrix: Matrix) -> Matrix:
    """An explicit matrix in CSR form."""
    return Matrix(sp.csr_array(matrix.data)) if matrix.dense else matrix


def is_long(counts: Array, order: int) -> Array:
    """Which rows or columns of a matrix count as dense, by the rule of the AMD ordering."""
    return counts > max(16, 10 * order**0.5) / 2


def minimum_degree(pattern: Any) -> Array:
    """The place of each row of a symmetric CSC pattern in an order with little fill.

    Dense rows go last unseen, since SuperLU would take quadratic time to find that out.
    """
    long = is_long(np.diff(pattern.indptr), pattern.shape[0])
    short = np.flatnonzero(~long)
    part = pattern[short][:, short] if long.any() else pattern
    dominant = sp.csc_matrix((-np.ones(part.nnz), part.indices, part.indptr), part.shape)
    dominant = dominant + sp.identity(len(short), format="csc") * (len(short) + 1.0)
    place = np.empty(len(long), int)
    place[short] = superlu(dominant, "MMD_AT_PLUS_A", relax=1, panel_size=1).perm_c
    place[long] = np.arange(len(short), len(long))
    return place


def front(pattern: Any) -> float:
    """The typical width of a symmetric pattern's envelope, its few dense rows aside."""
    counts = np.diff(pattern.indptr)
    keep = np.flatnonzero(~is_long(counts, 4 * len(counts)))
    if len(counts) - len(keep) > min(FRONT_LIMIT, len(keep)):
        return float(len(counts))
    pattern = sp.csr_matrix(pattern[keep][:, keep] if len(keep) < len(counts) else pattern)
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float(np.median(widths)) + len(counts) - len(keep)
