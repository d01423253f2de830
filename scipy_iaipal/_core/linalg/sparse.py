"""What the sparse factorisations share: SuperLU, the optional `qdldl`, orderings and cost."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from ..model.arrays import Array
from ..model.matrix import ArrayFunction, Matrix, ones_at
from .dense import Singular

Inverse = ArrayFunction  # takes a vector, or several as columns

DENSE_SPEED = 10.0  # a dense factorisation does so many times more operations a second
QUICK_ORDERING = 1e11  # with no more operations in its envelope, a pattern is ordered in a second
HOPELESS = 100.0  # only trees and some networks take so many times fewer than their envelope has
HUB = 10  # a row with so many times the usual number of entries is a hub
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


def superlu(M: Any, ordering: str, pivoting: float = 0.0, lu: Any = splu, **settings: Any) -> Any:
    """SuperLU's factors of a CSC matrix with a symmetric pattern; diagonal pivots come first."""
    M.indices = np.asarray(M.indices, np.intc)
    M.indptr = np.asarray(M.indptr, np.intc)
    options = {"SymmetricMode": True} | ({"Equil": False} if settings else {})
    try:
        return lu(M, permc_spec=ordering, diag_pivot_thresh=pivoting, options=options, **settings)
    except RuntimeError:
        raise Singular from None


def pivoted_inverse(M: Any, pivoting: float) -> Inverse:
    """The inverse of a symmetric CSC matrix, by LU with this threshold for partial pivoting.

    A dense row that became an early pivot would fill the factors, so such rows are scaled down.
    """
    long = is_long(np.diff(M.indptr), M.shape[0])
    scale = sp.diags(np.where(long, LONG_ROW_SCALE, 1.0), format="csr")
    factors = superlu(sp.csc_array(scale @ M), "COLAMD", pivoting)
    return lambda right: factors.solve(scale @ right)


def as_sparse(matrix: Matrix) -> Matrix:
    """An explicit matrix in CSR form."""
    return Matrix(sp.csr_array(matrix.data)) if matrix.dense else matrix


def is_long(counts: Array, order: int) -> Array:
    """Which rows or columns of a matrix count as dense, by the rule of the AMD ordering."""
    return counts > max(16, 10 * order**0.5) / 2


def _without_border(pattern: Any) -> tuple[Any, Array]:
    """A symmetric pattern less its dense rows and its hubs, and the mask of those."""
    counts = np.diff(pattern.indptr)
    order = len(counts)
    # A wide border would be dear itself, so there are at most 3 sqrt(order) hubs.
    usual, few = np.quantile(counts, [0.5, max(1 - 3 / order**0.5, 0)])
    long = is_long(counts, order) | (counts > max(HUB * usual, few))
    return pattern[~long][:, ~long] if long.any() else pattern, long


def minimum_degree(pattern: Any) -> Array:
    """The rows of a symmetric pattern, in an order with little fill.

    Dense rows and hubs go last unseen, since SuperLU would take quadratic time to find that out.
    """
    part, long = _without_border(pattern)
    dominant = sp.csc_matrix((-np.ones(part.nnz), part.indices, part.indptr), part.shape)
    dominant += sp.identity(part.shape[0], format="csc") * (len(long) + 1.0)
    # Factors that drop every entry cost next to nothing, and show the ordering.
    place = superlu(dominant, "MMD_AT_PLUS_A", lu=spilu, drop_tol=1, relax=1, panel_size=1).perm_c
    return np.append(np.flatnonzero(~long)[np.argsort(place)], np.flatnonzero(long))


def dense_operations(order: int) -> float:
    """The sparse operations that take as long as a dense factorisation of this order."""
    return order**3 / 3 / DENSE_SPEED


def operations(pattern: Any, most: float) -> float:
    """The multiplications in factoring a symmetric pattern with a full diagonal, roughly.

    The analysis goes only as far as it must to show on which side of `most` they are. None is
    needed if that is 0, or enough for a full matrix.
    """
    order = pattern.shape[0]
    if not 0 < most < order**3 / 3:
        return float(order**3 / 3)
    part, long = _without_border(pattern)
    border = float(long.sum())
    if 2 * border > order:
        return border**3 / 3
    # The envelope bounds the fill. It is quick to find, but far too large on grids and networks.
    banded = reverse_cuthill_mckee(part, symmetric_mode=True)
    place = np.argsort(banded)
    widths = place - np.minimum.reduceat(place[part.indices], part.indptr[:-1]) + border + 1
    envelope: float = widths.dot(widths) + border**3 / 3
    if envelope <= most:
        return envelope
    # Ordering a pattern with much fill is slow itself, so a part that is too dear is sought first.
    if envelope > min(HOPELESS * most, QUICK_ORDERING):
        rows = banded[len(banded) // 3 :]
        if (least := 2 * operations(part[rows][:, rows], most / 2)) > most:
            return least
    rows = minimum_degree(pattern)
    return _elimination(sp.csr_array(pattern[rows][:, rows]))


def _elimination(pattern: Any) -> float:
    """The sum of the squared column counts of the factor, to within a factor of two or three.

    Once some rows are eliminated, the last column of each connected set of them has an entry for
    every neighbour of that set. Half of the remaining rows go at a time, and take that count.
    """
    order = pattern.shape[0]
    total = 0.0
    done = 0
    while (order - done) ** 3 > total:
        cut = (done + order + 1) // 2
        count, labels = connected_components(pattern[:cut, :cut], directed=False)
        neighbours = ones_at(labels, np.arange(cut), (count, cut)) @ abs(pattern[:cut, cut:])
        counts = np.diff(neighbours.indptr)[labels[done:]] + 1.0
        total += counts.dot(counts)
        done = cut
    return total
