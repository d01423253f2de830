"""The steps of one function's differences (Gill, Murray, Saunders and Wright, 1981)."""

from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import COARSEST, EPS, NOISE, TINY, Array, ArrayOrFloat, clip
from .domain import FARTHEST, NEARBY, Domain

NOISY = 1e-12  # relative noise at which forward differences are no longer worth having
UNEVEN = 1.2  # a stencil whose step is so much shorter shares no node with another
SHORTEST = 1e-90  # the cube of a shorter step would underflow


class Settings(NamedTuple):
    """What the user asked of the differences, and the kind of function."""

    scheme: str = "2-point"  # of differences without error control; "cs" needs none
    absolute_step: Array | None = None
    relative_step: Array | None = None
    sparsity: Any = None
    objective: bool = False  # whether it is f, whose value, unlike a constraint's, has a size
    pooled: bool = False  # whether the outputs share a unit, as residuals do


class Steps:
    """A step is a power of the relative noise, times the length max(share |x|, floor).

    The share is 1 and the floor a typical x, until error-controlled differences tune them.
    """

    _share: ArrayOrFloat = 1.0
    tuned = met_noise = False

    def __init__(self, domain: Domain, settings: Settings, floor: Array | None = None) -> None:
        self.domain = domain
        self.settings = settings
        self._floor = floor
        self.given = settings.absolute_step is not None or settings.relative_step is not None
        self.relative_noise = EPS

    @property
    def noisy(self) -> bool:
        """Whether forward differences would be too poor to use."""
        return self.relative_noise > NOISY

    @property
    def floor(self) -> Array:
        """The length for a variable near zero."""
        return np.minimum(self.domain.reach, 1.0) if self._floor is None else self._floor

    def lengthen(self, variables: Array) -> None:
        """Begin again with a mask of variables, whose assumed magnitude has grown."""
        self._floor = np.maximum(self.floor, self.domain.assumed * variables)
        self.tuned = False

    def tune(self, x: Array, best: Array, used: Array, relative_noise: float) -> None:
        """Adopt the central steps that did `best` at x, for the variables that were `used`."""
        if self.given:
            return
        self.relative_noise = min(max(relative_noise, EPS), COARSEST)
        self.tuned = True
        self.met_noise |= self.noisy
        lengths = best / self.relative_noise ** (1 / 3)
        self._floor = np.where(used, lengths, np.minimum(lengths, self.floor))
        self._share = np.where(used, np.minimum(lengths / (abs(x) + TINY), 1.0), self._share)

    def lengths(self, x: Array) -> Array:
        """The distance over which the function is taken to vary, in each variable."""
        return np.maximum(self._share * abs(x), self.floor)

    def central(self, x: Array) -> Array:
        """The steps that minimise the error of a central difference of a typical function."""
        step = self.relative_noise ** (1 / 3) * self.lengths(x)
        if self.given:
            return self._asked(x, step)
        return np.asarray(np.maximum(np.minimum(step, FARTHEST * self.domain.reach), shortest(x)))

    def forward(self, x: Array) -> Array:
        """The same for a forward difference."""
        root = self.relative_noise**0.5
        reach = self.domain.reach
        step: Array = root * self.lengths(x)
        if self.given:
            return self._asked(x, step)
        if not self.tuned:
            return step
        # A kink nearby can have made the tuned length far too short for rounding, or too long.
        usual = root * np.maximum(abs(x), np.minimum(reach, 1.0))
        step = np.maximum(step, np.minimum(usual, FARTHEST * self.central(x)))
        longest = np.where(self.domain.size > NEARBY * reach, usual, FARTHEST * reach)
        return clip(step, shortest(x), longest)

    def _asked(self, x: Array, default: Array) -> Array:
        """The user's steps, wherever they change x."""
        step = self.settings.absolute_step
        if step is None:
            step = self.settings.relative_step * self.lengths(x)
        return np.where(step > shortest(x), step, default)


def shortest(x: Array) -> Array:
    """The least steps that safely change x."""
    return NOISE * EPS * abs(x) + SHORTEST
