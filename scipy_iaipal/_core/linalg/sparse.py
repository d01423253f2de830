"""What the sparse factorisations share: SuperLU, the optional `qdldl`, orderings and fill."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..model.arrays import Array
from ..model.matrix import ArrayFunction, Matrix
from .dense import Singular

Inverse = ArrayFunction  # takes a vector, or several as columns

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


class Ldl:
    """LDL' by `qdldl`, for matrices whose upper triangle has a fixed CSC pattern."""

    _solver: Any = None
    _pivots: Array | None = None  # of the present factors, once they have been read
    _last = 0  # the row that is eliminated last

    def __init__(self, upper: Any) -> None:
        self._upper = upper
        self._corner = np.nan  # the inverse of its pivot, where that is known

    def factor(self, entries: Array) -> None:
        """Factor the matrix with these entries in its upper triangle."""
        self._upper.data = entries
        wanted = self._pivots is not None  # whether the caller read the last pivots
        self._pivots = None
        try:
            if self._solver is None:
                self._solver = qdldl().Solver(self._upper, upper=True)
                self._last = self._solver.factors()[2][-1]
                return
            self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            raise Singular from None
        # `update` stops at a zero pivot without a word. Reading the pivots copies all of L, so
        # unless the caller wants them anyway, first see whether it reached the last row.
        before = self._corner
        self._corner = np.nan if wanted else self._read_corner()
        reached_last_row = abs(self._corner - before) > 0
        if not reached_last_row and not self._read_pivots(wanted).all():
            raise Singular

    def _read_corner(self) -> float:
        unit = np.zeros(self._upper.shape[0])
        unit[self._last] = 1.0
        return float(self.solve(unit)[self._last])

    def _read_pivots(self, keep: bool) -> Array:
        pivots = np.asarray(self._solver.factors()[1])
        self._pivots = pivots if keep else None
        return pivots

    def pivots(self) -> Array:
        """The diagonal of D."""
        return self._read_pivots(keep=True) if self._pivots is None else self._pivots

    def solve(self, right: Array) -> Array:
        """The solution for one right-hand side."""
        return np.asarray(self._solver.solve(right))


def superlu(M: Any, ordering: str, pivoting: float = 0.0, **settings: Any) -> Any:
    """SuperLU's factors of a CSC matrix with a symmetric pattern; diagonal pivots come first."""
    M.indices = np.asarray(M.indices, np.intc)
    M.indptr = np.asarray(M.indptr, np.intc)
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


def front(pattern: Any, hub: float = np.inf) -> float:
    """The typical width of a symmetric pattern's envelope, with its few dense rows as a border.

    A row also counts as dense if it has over `hub` times the usual number of entries.
    """
    counts = np.diff(pattern.indptr)
    keep = np.flatnonzero(~is_long(counts, 4 * len(counts)) & (counts < hub * np.median(counts)))
    dense_rows = len(counts) - len(keep)
    if dense_rows > min(FRONT_LIMIT, len(keep)):
        return float(len(counts))
    pattern = sp.csr_matrix(pattern[keep][:, keep] if dense_rows else pattern)
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float(np.median(widths)) + len(counts) - len(keep)
