"""The convex term h."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import WIDEST, Array, ArrayOrFloat, ArrayPair
from .bounds import WithBounds
from .groups import Groups
from .matrix import ArrayFunction
from .polyhedron import Polyhedron


@dataclass(frozen=True)
class Nonsmooth(WithBounds):
    """The convex term h, bounds included."""

    value: Callable[[Array], float]  # h at a point that is known to be in its domain
    contains: Callable[[Array], bool]
    prox: Callable[[Array, ArrayOrFloat], Array]  # steps may differ, but not in a group or a sum
    lower: Array  # a box around the domain; the default never calls f outside it
    upper: Array
    base: Polyhedron  # the polyhedral part of h
    polyhedral: bool  # whether that is all of h
    coupled: Groups  # the blocks of the other terms; each has one unit
    normals: tuple[Array, ...] = ()  # index groups whose sum is constant on the domain
    nonnegative: bool = True  # if so, 0 is a subgradient wherever h is 0
    foreign: bool = False  # whether any of the prox is the user's own
    given: bool = False  # whether there is a `prox` at all
    # For a semidefinite cone: the projection of a point, and its derivative there.
    linearised: Callable[[Array], tuple[Array, ArrayFunction]] | None = None

    @property
    def separable(self) -> bool:
        """Whether h is a box and an l1 term at most, so that its best subgradient is plain."""
        return self.polyhedral and not self.base.sums

    @property
    def is_box(self) -> bool:
        """Whether h is bounds alone."""
        return self.separable and self.base.weights is None

    @cached_property
    def blocks(self) -> Groups:
        """The groups of variables that the prox does not separate: `coupled`, and the sums."""
        return self.coupled.joined(self.base.groups)

    def shared(self, values: Array) -> Array:
        """The values, with coupled variables at the largest of theirs."""
        return self.coupled.largest(values)

    def typical_x(self, x: Array) -> Array:
        """max(|x|, 1), within the width of the bounds; for a variable at zero, that width."""
        return np.maximum(self.shared(abs(x)), np.where(x, *self._least))

    @cached_property
    def _least(self) -> ArrayPair:
        """`typical_x` of a small variable, and of one at zero."""
        width = self.upper - self.lower
        return np.minimum(width, 1.0), np.where(width < WIDEST, width, 1.0)
