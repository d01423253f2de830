"""Typical magnitudes of the variables, in the sense of Dennis and Schnabel's `typx`.

They are taken from the start, the bounds and the path of a run. They set the lengths of difference
steps and probes, and may make the KKT test stricter, but never more lenient.
"""

from functools import cached_property

import numpy as np

from ..model.arrays import TINY, WIDEST, Array, clip, largest
from ..model.groups import Groups
from ..model.matrix import Matrix

LEAST_LENGTH = 1e-3  # the length of a variable that has not moved, as a share of its size
WIDEST_UNIT = 1e10  # the largest unit assumed for a variable that has shown none
NOTABLE = 0.01  # share of a constraint's terms at which a variable's size counts as its unit
TINY_START = 1e-100  # a smaller start counts as zero, since steps relative to it would underflow
NO_BLOCKS = Groups()


class TypicalX:
    """The range of each variable along a path, and the magnitudes that follow from it.

    Every array has shape (n,). The variables of one of the `blocks` share their magnitudes.

    Attributes
    ----------
    x, low, high
        The latest point, and the least and largest value of each variable so far.
    assumed
        The magnitude of a variable whose values show none: it began at zero, or has no effect.
    """

    def __init__(self, x0: Array, lower: Array, upper: Array, blocks: Groups = NO_BLOCKS) -> None:
        self.x0 = self.x = self.low = self.high = x0
        self.width = upper - lower
        self.assumed = np.minimum(self.width, 1.0) * (abs(x0) <= TINY_START)
        self._shared = blocks.largest
        self._widened = np.zeros(len(x0), bool)

    def visit(self, x: Array) -> None:
        """Move on to the next point of the path."""
        if x is not self.x:
            self.x = x
            self.low = np.minimum(self.low, x)
            self.high = np.maximum(self.high, x)
            self._clear()

    def _clear(self) -> None:
        for name in "size", "known", "travel", "length", "reach":
            self.__dict__.pop(name, None)

    @property
    def peak(self) -> Array:
        """The largest |x| so far."""
        return np.maximum(self.high, -self.low)

    @cached_property
    def size(self) -> Array:
        """max(|x|, min(peak, 1)): a variable that passes through zero keeps its size."""
        return self._shared(np.maximum(abs(self.x), np.minimum(self.peak, 1.0)))

    def largest_size(self) -> float:
        """The largest entry of `size`, without that array, which would slow each iteration."""
        return max(largest(self.x), min(max(largest(self.low), largest(self.high)), 1.0))

    @cached_property
    def known(self) -> Array:
        """`size`; for a variable that has never left zero, the width of its bounds, or else 1."""
        return np.where(self.size > 0, self.size, np.where(self.width < WIDEST, self.width, 1.0))

    @cached_property
    def travel(self) -> Array:
        """|x - x0|, or the whole range of a variable that began at zero."""
        return self._shared(np.where(self.x0 == 0, self.high - self.low, abs(self.x - self.x0)))

    @cached_property
    def length(self) -> Array:
        """`travel`, kept within [LEAST_LENGTH, 1] times `size`. An offset does not add to it."""
        return clip(self.travel, LEAST_LENGTH * self.size, self.size)

    @cached_property
    def reach(self) -> Array:
        """The largest of `size`, |x0| and `assumed`, up to the width: the limit on samples."""
        return clip(self.size, np.maximum(abs(self.x0), self.assumed), self.width)

    def widen(self, variables: Array) -> Array:
        """Raise `assumed` for a mask of variables: to 1, and the next time to their bounds' width.

        Without two bounds, their `peak` stands in for that. Returns the mask of those that changed.
        """
        to_one = variables & (self.width > 0) & ~self._widened & (self.size < 1)
        span = np.where(self.width < WIDEST, self.width, self.peak)
        to_span = variables & ~to_one & (self.reach < span / 10)
        self._widened |= to_one
        self.assumed = np.where(to_one, np.minimum(self.width, 1.0), self.assumed)
        self.assumed = np.where(to_span, span, self.assumed)
        self._clear()
        return to_one | to_span

    def spans(self, J: Matrix) -> Array:
        """An upper estimate of each unit. A start of 0 or 1 shows none, but the Jacobian J may."""
        rate = J.abs_tdot(1 / (J.abs_dot(self.size) + TINY**0.5))  # of relative change in c
        shown = ((self.x0 != 0) & (abs(self.x0) != 1)) | (self.size * rate > NOTABLE)
        widest = np.maximum((rate > 0) / (rate + TINY), WIDEST_UNIT)
        return np.where(shown, self.size, np.minimum(self.width, widest))
