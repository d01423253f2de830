"""How a differenced Jacobian stores its entries, and which variables may move together.

`vector[layout.row]` and `vector[layout.column]` spread a vector over the entries of either layout.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..model.arrays import Array, major_indices
from ..model.matrix import Matrix
from ..sparsity.colouring import colour_columns, colour_groups


class DenseLayout:
    """An m x n array of entries. Variables move one at a time."""

    row = np.s_[:, None]
    column = np.s_[None, :]
    matrix = Matrix

    def groups(self, moving: Array) -> Any:
        """The index of each variable in a mask."""
        return moving.nonzero()[0].tolist()

    def entries(self, moving: Array, changes: Array) -> Array:
        """The entries, from the change in the outputs for each group, of shape (groups, m)."""
        if len(changes) == len(moving):
            return changes.T
        entries = np.zeros((changes.shape[1], len(moving)))
        entries[:, moving] = changes.T
        return entries

    def column_max(self, entries: Array) -> Array:
        """The largest of each column's entries, which are not negative."""
        return np.asarray(entries[0] if len(entries) == 1 else entries.max(axis=0, initial=0))


class SparseLayout:
    """The entries of a pattern, in CSR order. The variables of one colour move together."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = sp.csr_array(pattern)
        self.pattern.sum_duplicates()
        self.row = major_indices(self.pattern)
        self.column = self.pattern.indices
        self.matrix = Matrix(self.pattern).like
        self._colours = colour_columns(self.pattern)
        self._members = colour_groups(self._colours)

    def groups(self, moving: Array) -> Any:
        """The indices of the variables in a mask, for each colour that has any."""
        parts = (group[moving[group]] for group in self._members)
        return [part for part in parts if len(part)]

    def entries(self, moving: Array, changes: Array) -> Array:
        """The entries, from the change in the outputs for each group, of shape (groups, m)."""
        sampled = np.array([moving[group].any() for group in self._members], bool)
        by_colour = np.zeros((len(sampled), changes.shape[1]))
        by_colour[sampled] = changes
        return np.where(moving[self.column], by_colour[self._colours[self.column], self.row], 0.0)

    def column_max(self, entries: Array) -> Array:
        """The largest of each column's entries, which are not negative."""
        largest = np.zeros(len(self._colours))
        np.maximum.at(largest, self.column, entries)
        return largest


Layout = DenseLayout | SparseLayout
