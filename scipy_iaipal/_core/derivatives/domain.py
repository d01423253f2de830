"""Where the user's functions may be sampled: inside the bounds, and near the path."""

from collections.abc import Callable

import numpy as np

from ..model.arrays import Array, ArrayPair, any_true
from ..model.bounds import WithBounds
from ..scaling.typical import TypicalX

# Distances, as shares of `TypicalX.reach`:
FARTHEST = 0.1  # the longest difference step
AROUND = 1e-2  # a variable that changes nothing over this distance is unused
NEARBY = 1e-3  # a measured noise is reused within this distance, and patterns are sought at it


class Domain(TypicalX, WithBounds):
    """The bounds and the typical x that the functions of one run share.

    Attributes
    ----------
    anchor
        A point at which the functions are defined.
    excluded
        Tells the points at which they must not be called, as `keep_feasible` asks; or None.
    """

    def __init__(self, x0: Array, lower: Array, upper: Array) -> None:
        super().__init__(x0, lower, upper)
        self.lower = lower
        self.upper = upper
        self.anchor = x0
        self.excluded: Callable[[Array], bool] | None = None

    def box(self, x: Array) -> ArrayPair:
        """The bounds, less those of variables that have left them, as in the paper's methods."""
        outside = (x < self.lower) | (x > self.upper)
        if not any_true(outside):
            return self.lower, self.upper
        return np.where(outside, -np.inf, self.lower), np.where(outside, np.inf, self.upper)
