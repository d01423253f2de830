"""Factorisations of the one linear system that every subproblem solver needs:

    [ B_FF   J_RF'  ] [d]   [a]
    [ J_RF  -soft   ] [q] = [b]

F are the free variables, R the active rows, and soft > 0 is a diagonal, at least 1/c. The matrix
is nonsingular whatever the rank of J. Right-hand sides are vectors, or stacks of them in rows.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..arrays import EPS, Array, largest
from ..matrix import Matrix
from ..work import Work

Solve = Callable[[Array, Array], tuple[Array, Array]]
Inverse = Callable[[Array], Array]

SPARE_ROWS = 20  # active rows beyond the free variables that stay in a dense system
SHIFT = 1e-14  # relative shift of a diagonal that keeps rounding from making it indefinite
DENSE_ORDER = 250  # below this order, dense Cholesky beats any sparse factorisation
DENSE_LIMIT = 4000  # above it, a dense matrix is too slow and too large
SPARSE_PER_ROW = 30  # a matrix with fewer entries per row is worth a sparse factorisation
PAIRS_PER_ENTRY = 60  # more products than this per entry of J mean that J has dense columns
FRONT_LIMIT = 2500  # a wider front fills the factors in, so conjugate gradients take over
CG_STEPS = 2000


class Singular(Exception):
    """A factorisation broke down."""


def factor_dense(B: Array, J: Array, soft: Array) -> Solve:
    """Factor the system for a dense B_FF and J_RF, by LU with pivoting."""
    k, r = len(B), len(J)
    if r > k + SPARE_ROWS:
        return _fold_rows(B, J, soft)
    if not k + r:
        return lambda a, b: (a, b)
    K = np.zeros((k + r, k + r))
    K[:k, :k] = B
    K[k:, :k] = J
    K[:k, k:] = J.T
    K.ravel()[k * (k + r + 1) :: k + r + 1] = -soft
    lu, pivots, info = dgetrf(K.T, overwrite_a=True)
    if info:
        raise Singular

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        both = dgetrs(lu, pivots, np.concatenate((a, b), axis=-1).T)[0].T
        return both[..., :k], both[..., k:]

    return solve


def _fold_rows(B: Array, J: Array, soft: Array) -> Solve:
    """With many more rows than variables, eliminate all but the stiffest rows."""
    order = np.argsort(soft, kind="stable")
    kept, folded = order[: len(B)], order[len(B) :]
    rest = J[folded]
    weighted = rest / soft[folded, None]
    matrix = B + rest.T @ weighted
    matrix.ravel()[:: len(B) + 1] *= 1 + 4 * EPS
    inner = factor_dense(matrix, J[kept], soft[kept])

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        q = np.empty_like(b)
        d, q[..., kept] = inner(a + b[..., folded] @ weighted, b[..., kept])
        q[..., folded] = (d @ rest.T - b[..., folded]) / soft[folded]
        return d, q

    return solve


class DiagonalSystems:
    """Factors the system for a diagonal B, choosing a form by the shape and fill of J."""

    def __init__(self, J: Matrix, work: Work) -> None:
        self.J = J
        self.work = work
        self._last: tuple[tuple[Array, ...], Solve] | None = None
        self._pattern: _FixedPattern | None = None
        self._dense_columns = self._iterative = False
        if J.dense:
            return
        self._columns = sp.csc_array(J.data)
        pairs = float((np.diff(self._columns.indptr).astype(float) ** 2).sum())
        self._dense_columns = J.m > DENSE_ORDER and pairs > PAIRS_PER_ENTRY * max(J.data.nnz, J.m)
        if J.m > DENSE_ORDER and not self._dense_columns:
            pattern = sp.csr_array(abs(J.data) @ abs(self._columns).T + sp.identity(J.m))
            self._iterative = J.m > DENSE_LIMIT and _front(pattern) > FRONT_LIMIT
            if pattern.nnz < SPARSE_PER_ROW * J.m and _qdldl() and not self._iterative:
                self._pattern = _FixedPattern(self._columns)

    def factor(self, free: Array, rows: Array, theta: Array, soft: Array) -> Solve:
        """Factor, unless the last factorisation still stands. It replaces the last one."""
        key = free, rows, theta, soft
        if self._last is None or not all(map(np.array_equal, key, self._last[0])):
            self._last = None
            self._last = key, self._factor(free, rows, theta, soft)
        return self._last[1]

    def _factor(self, free: Array, rows: Array, theta: Array, soft: Array) -> Solve:
        if not len(rows) or not len(free):
            return lambda a, b: (a / theta, -b / soft)
        if self.J.dense:
            J = self.J.data.take(free, axis=1)
            J = J if len(rows) == self.J.m else J.take(rows, axis=0)
            if len(rows) > 2 * len(free) + DENSE_ORDER:
                return factor_dense(np.diag(theta), J, soft)
            inverse = _cholesky((J / theta) @ J.T, soft)
        else:
            J = self._columns if len(free) == self.J.n else self._columns[:, free]
            J = J if len(rows) == self.J.m else J[rows]
            if self._dense_columns:
                return _saddle(J, theta, soft)
            if self._pattern is not None:
                inverse = self._pattern.factor(free, rows, theta, soft)
            else:
                inverse = self._sparse_normal(J, theta, soft)
        transpose = J.T

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            q = inverse(J @ (a / theta).T - b.T)
            return (a - (transpose @ q).T) / theta, q.T

        return solve

    def _sparse_normal(self, J: Any, theta: Array, soft: Array) -> Inverse:
        entries = J.data / np.repeat(theta, np.diff(J.indptr))
        M = sp.csc_array((entries, J.indices, J.indptr), shape=J.shape) @ J.T
        order = len(soft)
        if order <= DENSE_ORDER or (order <= DENSE_LIMIT and M.nnz > SPARSE_PER_ROW * order):
            return _cholesky(M.toarray(), soft)
        M = sp.csc_array(M + sp.diags(soft + SHIFT * M.diagonal()))
        return self._conjugate_gradients(M) if self._iterative else _superlu(M, "MMD_AT_PLUS_A")

    def _conjugate_gradients(self, M: Any) -> Inverse:
        diagonal = M.diagonal()
        jacobi = LinearOperator(M.shape, lambda r: r.ravel() / diagonal, dtype=float)

        def inverse(b: Array) -> Array:
            self.work.check_time()
            size = largest(b) or 1.0
            return np.asarray(size * cg(M, b / size, M=jacobi, atol=0, maxiter=CG_STEPS)[0])

        return _by_columns(inverse)


def _by_columns(inverse: Inverse) -> Inverse:
    return lambda b: inverse(b) if b.ndim == 1 else np.array([inverse(c) for c in b.T]).T


def _cholesky(M: Array, soft: Array) -> Inverse:
    diagonal = M.diagonal().copy()
    for shift in (SHIFT, 1e3 * SHIFT, 1e6 * SHIFT):
        np.fill_diagonal(M, diagonal * (1 + shift) + soft)
        factor, info = dpotrf(M.T, lower=True, clean=False)
        if not info:
            return lambda b: np.asarray(dpotrs(factor, b, lower=True)[0])  # noqa: B023
    raise Singular


def _superlu(M: Any, ordering: str, pivoting: float = 0.0) -> Inverse:
    M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
    try:
        inverse: Inverse = splu(M, ordering, pivoting, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise Singular from None
    return inverse


def _saddle(J: Any, theta: Array, soft: Array) -> Solve:
    """The system as it stands, for when dense columns would fill J J'."""
    K = sp.csc_array(sp.bmat([[sp.diags(theta), J.T], [J, sp.diags(-soft)]]))
    inverse = _superlu(K, "COLAMD", 1e-6)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        right = np.concatenate((a, b), axis=-1).T
        both = inverse(right)
        both += inverse(right - K @ both)  # weak pivoting needs one refinement
        return both.T[..., : len(theta)], both.T[..., len(theta) :]

    return solve


def _front(pattern: Any) -> float:
    """The typical width of a symmetric pattern's envelope, its few dense rows aside."""
    counts = np.diff(pattern.indptr)
    keep = np.flatnonzero(counts <= 10 * np.sqrt(len(counts)))
    if len(keep) < len(counts) - FRONT_LIMIT:
        return float(len(counts))
    pattern = sp.csr_matrix(pattern[keep][:, keep])
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return float(np.median(place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])))


@cache
def _qdldl() -> Any:
    try:
        import qdldl
    except ImportError:
        return None
    return qdldl


class _FixedPattern:
    """Refactors J diag J' with `qdldl`, whose ordering and analysis are then paid for once."""

    def __init__(self, columns: Any) -> None:
        m, self.n = columns.shape
        columns.sort_indices()
        owners = np.repeat(np.arange(self.n), np.diff(columns.indptr))
        # Pair each entry with itself and with the entries above it in its column.
        partners = np.arange(columns.nnz) - columns.indptr[owners] + 1
        second = np.repeat(np.arange(columns.nnz), partners)
        first = second - (np.repeat(np.cumsum(partners), partners) - np.arange(len(second)) - 1)
        keys = columns.indices[second].astype(np.int64) * m + columns.indices[first]
        places, slot = np.unique(np.r_[keys, np.arange(m) * (m + 1)], return_inverse=True)
        products = columns.data[first] * columns.data[second]
        where = slot[: len(keys)], owners[second]
        self.assemble = sp.csr_array((products, where), shape=(len(places), self.n))
        self.diagonal = slot[len(keys) :]
        self.row, self.column = places % m, places // m
        self.upper = sp.csc_matrix((np.ones(len(places)), (self.row, self.column)), shape=(m, m))
        self.solver: Any = None

    def factor(self, free: Array, rows: Array, theta: Array, soft: Array) -> Inverse:
        m = len(self.diagonal)
        weights, shift, active = np.zeros(self.n), np.ones(m), np.zeros(m, bool)
        weights[free], shift[rows], active[rows] = 1 / theta, soft, True
        entries = self.assemble @ weights
        if len(rows) < m:
            entries *= active[self.row] & active[self.column]
        entries[self.diagonal] += shift + SHIFT * entries[self.diagonal]
        self.upper.data = entries
        try:
            if self.solver is None:
                self.solver = _qdldl().Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except (RuntimeError, ValueError):
            raise Singular from None

        def inverse(b: Array) -> Array:
            full = np.zeros(m)
            full[rows] = b
            return np.asarray(self.solver.solve(full)[rows])

        return _by_columns(inverse)
