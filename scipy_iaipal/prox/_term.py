"""What all terms share."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._checks import number, real_array
from .._core.model.arrays import Array, ArrayOrFloat, finite, norm

Parts = list[tuple[Array, "Term"]]  # terms, each after the indices of its variables

SLACK = 1e-9  # relative distance from a set that its indicator puts down to rounding


class Term:
    """A closed function, which is convex and has a cheap prox unless its class says otherwise."""

    _takes_infinity = False  # whether the prox of an infinite entry has a meaning
    _vectors: tuple[str, ...] = ()  # the parameters that may have an entry for each variable

    def __call__(self, x: ArrayLike) -> float:
        """The value at x: infinite outside the domain."""
        point = self._point(x)
        return self._value(point) if self._takes(point) and self._contains(point) else math.inf

    def prox(self, x: ArrayLike, step: float = 1.0) -> Array:
        """The minimiser of ``step * h(y) + |y - x|^2 / 2``, in the shape of x.

        Raises `ValueError` if x holds NaN, or infinity under any term but `Box` and `L1`.
        """
        step = number(step, "step", at_least=0)
        point = self._point(x)
        if not self._takes(point):
            raise ValueError("`x` must be finite, but holds NaN or infinity")
        return self._prox(point, step).reshape(np.shape(x))

    def __repr__(self) -> str:
        shown = [
            f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_")
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _point(self, x: ArrayLike) -> Array:
        point = real_array(x, "x").ravel()
        self._check_size(len(point))
        return point

    def _takes(self, x: Array) -> bool:
        return not np.isnan(x).any() if self._takes_infinity else finite(x)

    def _prox(self, x: Array, step: float) -> Array:
        """The prox of a checked vector, as a new array."""
        raise NotImplementedError(f"{type(self).__name__} has no cheap prox: pass it to `iaipal`")

    def _blocks(self, n: int) -> Array:
        """A label for each variable. The term is a sum over the blocks that share one."""
        return np.zeros(n, int)

    def _prox_by_block(self, x: Array, step: ArrayOrFloat) -> Array:
        """The prox with one step, or with one for each variable that is the same in a block."""
        return self._prox(x, float(step[0]) if isinstance(step, np.ndarray) else step)

    def _check_size(self, n: int) -> None:
        """Raise `ValueError` unless the term fits n variables."""
        for name in self._vectors:
            size = getattr(self, name).size
            if size not in (1, n):
                words = "the box" if name == "lower" else f"{type(self).__name__}'s {name}"
                raise ValueError(f"`prox`: {words} has {size} entries, but x has {n}")

    def _contains(self, x: Array) -> bool:
        return True

    def _value(self, x: Array) -> float:
        """The value at a point of the domain."""
        return 0.0

    def _parts(self, n: int) -> Parts:
        """The term as a sum of simpler ones, each with the indices of its variables."""
        return [(np.arange(n), self)]


class Indicator(Term):
    """The indicator of a closed convex set, whose prox is the projection on it."""

    def _contains(self, x: Array) -> bool:
        return norm(self._prox(x, 0.0) - x) <= SLACK * norm(x)
