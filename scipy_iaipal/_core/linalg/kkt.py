"""Factors the KKT matrix, and says whether its inertia is that of a minimum:

    [ H + diag(a)     J'      ]
    [ J            -diag(b)   ]

H is n x n and J is m x n. With b > 0 the rank of J does not matter, so a sparse matrix is ordered
once and factored with static pivots, whose signs give the inertia.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ..model.arrays import Array, largest, major_indices
from ..model.matrix import Matrix
from . import sparse
from .dense import Singular
from .sparse import Inverse

_Factors = tuple[int, Inverse]  # a matrix's number of positive eigenvalues, and its inverse
_Factoriser = Callable[[Any], _Factors]  # takes a CSC matrix

DENSE_ORDER = 60  # a matrix of this order or less is factored as a dense one
DENSE_SHARE = 0.15  # a matrix with this share of its entries is factored as a dense one
REFINEMENTS = 6  # the most steps of iterative refinement
REFINED = 1e-9  # relative residual at which refinement stops
USABLE = 1e-5  # relative residual above which the factors count as singular


class TooDense(Exception):
    """The factors would take too long."""


class Kkt:
    """The matrix for n variables and m constraints. Its pattern grows to hold what is loaded."""

    _unknown: Array | None = None  # the last mask, for which `_kept` marks the entries

    def __init__(self, n: int, m: int, most: float) -> None:
        """`load` raises `TooDense` if a factorisation would take over the `most` operations."""
        self.n = n
        self._most = most
        self.order = n + m
        self._signs = np.repeat([1.0, -1.0], [n, m])
        self._keys = np.zeros(0, np.int64)  # column * order + row for each entry, in CSC order
        self._block_patterns: list[tuple[bytes, bytes]] = []  # of the blocks that were last loaded

    def load(self, hessians: list[Matrix], factor: float, J: Matrix, row_factors: Array) -> None:
        """Take `factor` times the sum of `hessians` as H, and diag(row_factors) J as J.

        The matrices are in CSR form. The factors must be the same in every call.
        """
        blocks = [matrix.data for matrix in (*hessians, J)]
        patterns = [(block.indptr.tobytes(), block.indices.tobytes()) for block in blocks]
        if patterns != self._block_patterns:
            self._block_patterns = patterns
            rows = np.concatenate([major_indices(block) for block in blocks])
            rows[len(rows) - J.data.nnz :] += self.n
            self._locate(rows, np.concatenate([block.indices for block in blocks]))
            self._weights = np.concatenate((np.full(self.n, factor / 2), row_factors))[rows]
        values = self._weights * np.concatenate([block.data for block in blocks])
        half = np.bincount(self._slots, values, len(self._keys))
        self._loaded = self._template.like(half + half[self._mirror])

    def _locate(self, rows: Array, columns: Array) -> None:
        """Find the slots of these entries. If any is new, enlarge the pattern and analyse it."""
        order = self.order
        keys = columns.astype(np.int64) * order + rows
        diagonal = np.arange(order) * (order + 1)
        every = np.sort(np.concatenate((self._keys, diagonal, keys, rows * order + columns)))
        every = every[np.diff(every, prepend=-1) > 0]
        self._slots = every.searchsorted(keys)
        if len(every) > len(self._keys):
            self._keys = every
            self._column, self._row = np.divmod(every, order)
            self._diagonal = every.searchsorted(diagonal)
            self._mirror = every.searchsorted(self._row * order + self._column)
            starts = every.searchsorted(np.arange(order + 1) * order)
            # Each entry of the pattern holds its slot plus 1.
            pattern = sp.csc_matrix((np.arange(1.0, len(every) + 1), self._row, starts))
            self._template = Matrix(pattern)
            self._factorise = _factoriser(pattern, self._most)
            self._unknown = None

    def factor(self, a: Array, b: Array, unknown: Array) -> bool:
        """Factor, and say whether there are n positive eigenvalues and m negative ones.

        Rows and columns outside the mask `unknown`, shape (n + m,), become those of diag(I, -I).
        """
        if unknown is not self._unknown:
            self._unknown = unknown
            self._kept = 1.0 * (unknown[self._row] & unknown[self._column])
        entries = self._loaded.data.data * self._kept
        entries[self._diagonal] += np.where(unknown, np.concatenate((a, -b)), self._signs)
        self._factored = self._template.like(entries)
        try:
            positive, self._inverse = self._factorise(self._factored.data)
        except Singular:
            return False
        return positive == self.n

    def dot(self, u: Array) -> Array:
        """The product of u with the loaded matrix, which has no a or b."""
        return self._loaded.dot(u)

    def solve(self, right: Array, accuracy: float = REFINED) -> Array:
        """The solution, refined to a relative residual of `accuracy` if the factors allow.

        Static pivots can fail in silence, so a large residual raises `Singular`.
        """
        size = largest(right)
        previous = np.inf
        u = self._inverse(right)
        for _ in range(REFINEMENTS):
            residual = right - self._factored.dot(u)
            error = abs(residual).max()
            if error <= accuracy * size or not error < previous / 2:
                break
            u = u + self._inverse(residual)
            previous = error
        if not error <= USABLE * (size + REFINED * largest(u)):
            raise Singular
        return u


def _bunch_kaufman(K: Any) -> _Factors:
    """The dense factorisation, by LAPACK."""
    dense = K.toarray()
    work = lapack.dsytrf_lwork(len(dense))[0]
    factors, pivots, info = lapack.dsytrf(dense, lower=1, lwork=int(work))
    if info:
        raise Singular
    # A 2 x 2 pivot has one eigenvalue of each sign.
    positive = (factors.diagonal()[pivots > 0] > 0).sum() + (pivots < 0).sum() // 2
    if not hasattr(lapack, "dsytrs"):  # an older SciPy cannot solve with these factors
        lu = lapack.dgetrf(dense)[:2]
        return positive, lambda right: lapack.dgetrs(*lu, right)[0]
    return positive, lambda right: lapack.dsytrs(factors, pivots, right, lower=1)[0]


def _qdldl(pattern: Any) -> _Factoriser:
    """LDL' by `qdldl`, which keeps its ordering and its symbolic analysis."""
    slots = np.flatnonzero(pattern.indices <= major_indices(pattern))
    upper = pattern.data[slots], pattern.indices[slots], slots.searchsorted(pattern.indptr)
    ldl = sparse.Ldl(sp.csc_matrix(upper))

    def factor(K: Any) -> _Factors:
        ldl.factor(K.data[slots])
        return (ldl.pivots() > 0).sum(), ldl.solve

    return factor


def _superlu(pattern: Any) -> _Factoriser:
    """LU by SciPy's SuperLU, in an order that is found once."""
    # SuperLU breaks ties towards the last index. A constraint's tiny pivot should not be first.
    order = pattern.shape[0] - 1 - sparse.minimum_degree(pattern[::-1, ::-1])
    place = np.argsort(order)
    permuted = pattern[order][:, order].sorted_indices()
    slots = permuted.data.astype(np.intp) - 1

    def factor(K: Any) -> _Factors:
        permuted.data = K.data[slots]
        lu = sparse.superlu(permuted, "NATURAL", relax=1, panel_size=1)
        if (lu.perm_r != lu.perm_c).any():  # a zero pivot has forced a swap
            raise Singular
        return (lu.U.diagonal() > 0).sum(), lambda right: lu.solve(right[order])[place]

    return factor


def _factoriser(pattern: Any, most: float) -> _Factoriser:
    """The one that suits a symmetric pattern."""
    order = pattern.shape[0]
    dense = order <= DENSE_ORDER or pattern.nnz > DENSE_SHARE * order**2
    if (sparse.dense_operations(order) if dense else sparse.operations(pattern, most)) > most:
        raise TooDense
    if dense:
        return _bunch_kaufman
    return _qdldl(pattern) if sparse.qdldl() else _superlu(pattern)
