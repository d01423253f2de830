"""Secant estimates of sum_i w_i H_i, where H_i is the Hessian of a residual or a constraint.

They take symmetric rank-one (SR1) updates from the change in a Jacobian over a step.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...model.arrays import Array, norm

ANGLE = 1e-3  # SR1 is unsafe below this cosine between a step and its secant equation's error
SHORT_ROW = 12  # entries; a longer row of a sparse Jacobian keeps only the diagonal of its Hessian


class DenseSecant:
    """One n x n matrix for the whole sum."""

    def __init__(self, n: int) -> None:
        self._S = np.zeros((n, n))

    def update(self, s: Array, changed: Any, w: Array, scale: Array) -> None:
        """Update it for a step s, over which the Jacobian `changed` by an m x n matrix."""
        u = w @ changed - self._S @ s
        if abs(u @ s) > ANGLE * norm(u * scale) * norm(s / scale):
            self._S += np.outer(u, u / (u @ s))

    def matrix(self, w: Array) -> Any:
        """The sum, for weights like the last ones."""
        return self._S


class SparseSecant:
    """Partitioned updates: a block for each row of the Jacobian, on the entries that change."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._keys = np.zeros(0, np.int64)  # row * n + column, for each entry that has changed
        self._H = sp.csr_array((0, 0))  # the blocks, with a row and a column for each of those

    def update(self, s: Array, changed: Any, w: Array, scale: Array) -> None:
        """Update each block. A new entry in the m x n matrix `changed` restarts them all."""
        changed = changed.tocoo()
        new = changed.row.astype(np.int64) * self.n + changed.col
        keys = np.union1d(self._keys, new)
        size = len(keys)
        if size > len(self._keys):
            self._keys = keys
            self._H = sp.csr_array((size, size))
        row, column = np.divmod(keys, self.n)
        entries = np.arange(size)
        step = s[column]
        units = scale[column]
        u = np.bincount(np.searchsorted(keys, new), changed.data, size) - self._H @ step
        block = np.where(np.bincount(row)[row] <= SHORT_ROW, row, len(w) + entries)
        us, uu, ss = (
            np.bincount(block, part)[block]
            for part in (u * step, (u * units) ** 2, (step / units) ** 2)
        )
        safe = abs(us) > ANGLE * np.sqrt(uu * ss)
        U = sp.csr_array((u, (entries, block)), shape=(size, len(w) + size))
        self._H += sp.diags(1 / np.where(safe, us, np.inf)) @ U @ U.T

    def matrix(self, w: Array) -> Any:
        """The n x n sum, for these weights."""
        H = self._H.tocoo()
        row, column = np.divmod(self._keys, self.n)
        where = column[H.row], column[H.col]
        return sp.csr_array((H.data * w[row[H.row]], where), shape=(self.n, self.n))
