"""Bounds lower <= x <= upper: as a box to move in, and as a list of inequalities."""

from functools import cached_property

import numpy as np

from .arrays import Array, clip, irregular


class WithBounds:
    """What follows from bounds alone, for any class that has them."""

    lower: Array
    upper: Array

    @cached_property
    def movable(self) -> Array:
        """Which variables have room between their bounds."""
        return self.lower < self.upper

    def inside(self, x: Array) -> Array:
        """Which variables are on no bound."""
        return (x > self.lower) & (x < self.upper)

    def side(self, x: Array) -> Array:
        """-1 for each variable on its lower bound, 1 on its upper one, and 0 on none or both."""
        return 1 * (x >= self.upper) - (x <= self.lower)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return clip(x, self.lower, self.upper)

    def room(self, x: Array) -> Array:
        """The distance from each variable to its nearer bound."""
        return np.asarray(np.minimum(x - self.lower, self.upper - x))

    def inward(self, x: Array, lengths: Array, pattern: int = 1) -> Array:
        """A move of each variable by an irregular share of its length, that keeps to the bounds.

        `pattern` is 1 or -1, for two unrelated sets of shares.
        """
        above = self.upper - x
        below = x - self.lower
        up = above >= np.minimum(lengths, below)
        room = clip(np.where(up, above, below), 0.0, lengths)
        return np.where(up, room, -room) * irregular(len(x))[::pattern]


class FiniteBounds(WithBounds):
    """The k finite bounds on the `free` entries of a vector w, for an interior-point method.

    Bound j is `sign[j] * (w[index[j]] - bound[j]) >= 0`. A working set has an entry for each of w:
    -1 on its lower bound, 1 on its upper bound, or else 0.
    """

    def __init__(self, lower: Array, upper: Array, free: Array) -> None:
        self.lower = lower
        self.upper = upper
        limits = np.array([lower, upper])
        is_upper, self.index = np.nonzero(np.isfinite(limits) & free)
        self.sign = np.where(is_upper, -1.0, 1.0)
        self.bound = limits[is_upper, self.index]

    def gaps(self, w: Array) -> Array:
        """The distance from w to each bound, shape (k,)."""
        return np.asarray(self.sign * (w[self.index] - self.bound))

    def scatter(self, values: Array) -> Array:
        """Sum values for the bounds, shape (k,), into the entries of w."""
        return np.bincount(self.index, values, len(self.lower))

    def sides(self, z: Array) -> Array:
        """The working set for the bounds' multipliers z. The larger of an entry's two decides."""
        return np.sign(self.scatter(-self.sign * z))

    def onto(self, working_set: Array, w: Array) -> Array:
        """w, with the entries of a working set on their bounds."""
        return np.where(working_set > 0, self.upper, np.where(working_set < 0, self.lower, w))
