"""Disjoint groups of variables, each of which has one unit."""

from collections.abc import Iterable

import numpy as np

from .arrays import Array, ArrayPair


class Groups:
    """Built from pairs (indices, a label for each), where labels part the indices of one pair.

    A variable in no group stands alone. No method loops over the groups.
    """

    def __init__(self, parts: Iterable[ArrayPair] = ()) -> None:
        members = [np.zeros(0, int)]
        counts = [np.zeros(0, int)]
        for index, labels in parts:
            members.append(index[np.argsort(labels, kind="stable")])
            counts.append(np.unique(labels, return_counts=True)[1])
        self.members = np.concatenate(members)
        self._counts = np.concatenate(counts)
        self._starts = np.cumsum(self._counts) - self._counts

    def __len__(self) -> int:
        return len(self._counts)

    def joined(self, others: Iterable[Array]) -> "Groups":
        """These groups, and one more for each array of indices."""
        own = self.members, np.repeat(np.arange(len(self)), self._counts)
        return Groups([own, *((index, 0 * index) for index in others)])

    def whole(self, n: int) -> bool:
        """Whether n variables all have the same unit."""
        return len(self) + n - len(self.members) == 1

    def largest(self, values: Array) -> Array:
        """The values, with each group's at the largest of their magnitudes."""
        if not len(self):
            return values
        return self._spread(values, np.maximum.reduceat(abs(values[self.members]), self._starts))

    def mean(self, values: Array) -> Array:
        """The values, with each group's at their mean."""
        sums = np.add.reduceat(values[self.members], self._starts)
        return self._spread(values, sums / self._counts)

    def norms(self, values: Array) -> Array:
        """The magnitudes of the values, with each group's at their 2-norm."""
        return self._spread(abs(values), np.hypot.reduceat(abs(values[self.members]), self._starts))

    def _spread(self, values: Array, each: Array) -> Array:
        values = values.copy()
        values[self.members] = np.repeat(each, self._counts)
        return values
