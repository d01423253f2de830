"""Inverts the normal matrix  J_RF theta^-1 J_RF' + dual_reg,  by the method that suits its fill.

Its diagonal is raised by its own rounding error, which could otherwise make it indefinite.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from ..model.arrays import ROUNDING, Array, ArrayPair, major_indices
from . import sparse
from .dense import Singular
from .sparse import Inverse

SHIFT_GROWTH = 1e3  # factor on the shift of a diagonal, when a Cholesky factorisation fails
DENSE_ORDER = 200  # below this order, dense Cholesky beats any sparse factorisation
DENSE_LIMIT = 3000  # above this order, a dense matrix is too slow and too large
FILLING = 0.2  # with this share of its entries, a matrix is as good as dense
TREE_PER_ROW = 3  # a triangle with so few entries a row is close to a tree, and has little fill


def cholesky(M: Array, dual_reg: Array) -> Inverse:
    """The inverse of M + diag(dual_reg). Only the upper triangle of M is read, and M is changed."""
    diagonal = M.diagonal().copy()
    for attempt in range(3):
        M.flat[:: len(M) + 1] = diagonal * (1 + ROUNDING * SHIFT_GROWTH**attempt) + dual_reg
        factor, info = dpotrf(M.T, lower=True, clean=False)
        if not info:
            break
    else:
        raise Singular
    return lambda b: dpotrs(factor, b, lower=True)[0]


class SparseNormal:
    """The normal matrix of J, in CSC form. It is linear in 1/theta, by a map that is made once."""

    def __init__(self, J: Any, most: float) -> None:
        """A factorisation of all its rows may take the `most` operations."""
        m, n = J.shape
        # Pair each entry of J with itself and with the entries above it in its column.
        entries = np.arange(J.nnz)
        partners = entries - J.indptr[major_indices(J)] + 1
        ends = partners.cumsum()
        second = entries.repeat(partners)
        first = np.arange(len(second)) - (ends - 1 - entries).repeat(partners)
        # Number the places of those products, and of the diagonal, in the upper triangle.
        keys = J.indices[second].astype(np.int64) * m + J.indices[first]
        places, slots = _unique(np.append(keys, np.arange(m) * (m + 1)), m * m)
        products = J.data[first] * J.data[second]
        starts = np.append(0, ends)[J.indptr]
        self._assemble = sp.csc_array((products, slots[:-m], starts), (len(places), n))
        self._diagonal = slots[-m:]
        pointers = np.append(0, self._diagonal + 1)
        self._j, self._i = np.divmod(places, m)  # the column and row of each
        upper = sp.csc_matrix((np.ones(len(places)), self._i, pointers), (m, m))
        full = m <= DENSE_ORDER or len(places) > FILLING * m * m
        self._dear = full or sparse.operations(upper + upper.T, most) > most
        self._ldl = sparse.Ldl(upper)

    def factor(self, free: Array, rows: Array, theta: Array, dual_reg: Array) -> Inverse | None:
        """The inverse for these free variables and active rows; None if it would fill too much."""
        m = len(self._diagonal)
        order = len(rows)
        weights = np.zeros(self._assemble.shape[1])
        weights[free] = 1 / theta
        entries = self._assemble @ weights
        i, j, values = self._i, self._j, entries
        if order < m:
            place = np.full(m, -1)
            place[rows] = np.arange(order)
            kept = (place[i] >= 0) & (place[j] >= 0)
            entries *= kept
            i, j, values = place[i[kept]], place[j[kept]], entries[kept]
        if order > DENSE_ORDER and not self._dear and sparse.qdldl():
            return self._refactor(entries, rows, dual_reg)
        used = values != 0
        per_row = np.count_nonzero(used) / order
        dense = self._dear and order <= DENSE_LIMIT and per_row > TREE_PER_ROW
        if dense or order <= DENSE_ORDER:
            M = np.zeros(order * order)
            M[i * order + j] = values
            return cholesky(M.reshape(order, order), dual_reg)
        if self._dear and order > DENSE_LIMIT and per_row > 2:
            return None
        used &= i != j
        each = np.arange(order)
        diagonal = entries[self._diagonal[rows]] * (1 + ROUNDING) + dual_reg
        i, j, values = i[used], j[used], values[used]
        where = np.concatenate((i, j, each)), np.concatenate((j, i, each))
        M = sp.csc_array((np.concatenate((values, values, diagonal)), where), (order, order))
        inverse: Inverse = sparse.superlu(M, "MMD_AT_PLUS_A").solve
        return inverse

    def _refactor(self, entries: Array, rows: Array, dual_reg: Array) -> Inverse:
        """`qdldl` pays for its ordering once, so inactive rows stay in, as rows of the identity."""
        m = len(self._diagonal)
        shift = np.ones(m)
        shift[rows] = dual_reg
        entries[self._diagonal] += shift + ROUNDING * entries[self._diagonal]
        self._ldl.factor(entries)

        def inverse(b: Array) -> Any:
            full = np.zeros(m)
            full[rows] = b
            return self._ldl.solve(full)[rows]

        return by_columns(inverse)


def _unique(keys: Array, bound: int) -> ArrayPair:
    """The distinct keys in order, and the place of each key among them. All are below `bound`."""
    if FILLING * bound > len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(bound, bool)  # faster than sorting
    present[keys] = True
    return present.nonzero()[0], present.cumsum()[keys] - 1


def by_columns(inverse: Inverse) -> Inverse:
    """Extend an inverse that takes one vector to several, as columns."""
    return lambda b: inverse(b) if b.ndim == 1 else np.array([inverse(c) for c in b.T]).T
