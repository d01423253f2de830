"""Weakly convex penalties: an l1 term plus a smooth concave part, which the solver adds to f."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import number
from .._core.model.arrays import Array, ArrayPair, clip
from ._term import Term
from ._vector import weights


class FoldedConcave(Term):
    """A sum of penalties on t = |x_j|, whose derivative falls linearly from `weight` to zero.

    That is `weight` up to t = `delay` * `weight`, and zero from t = `gamma` * `weight`. In
    between, the second derivative is -1 / (`gamma` - `delay`).
    """

    _delay: float
    _vectors = ("weight",)

    def __init__(self, weight: ArrayLike, gamma: float) -> None:
        self.weight = weights(weight)
        self.gamma = number(gamma, "gamma", above=self._delay)
        self._start = self._delay * self.weight
        self._width = self.gamma - self._delay

    def _concave(self, x: Array) -> ArrayPair:
        """The value and the derivative of the concave part, for each variable."""
        beyond = abs(x) - self._start
        fall = clip(beyond / self._width, 0.0, self.weight)
        return fall * (self._width * fall / 2 - beyond), -np.sign(x) * fall

    def _penalties(self, x: Array) -> Array:
        size = np.minimum(abs(x), self.gamma * self.weight)
        return np.asarray(self.weight * size + self._concave(size)[0])

    def _value(self, x: Array) -> float:
        return float(self._penalties(x).sum())

    def _prox(self, x: Array, step: float) -> Array:
        """The best of the minimisers over the linear, the curved and the constant piece."""
        size = abs(x)
        end = self.gamma * self.weight
        shrunk = size - step * self.weight
        pieces = [clip(shrunk, 0.0, self._start), np.maximum(size, end)]
        if step < self._width:  # else the curved piece is least at one of its ends
            curved = (self._width * shrunk - step * self._start) / (self._width - step)
            pieces.append(clip(curved, self._start, end))
        costs = [step * self._penalties(y) + (y - size) ** 2 / 2 for y in pieces]
        return np.asarray(np.sign(x) * np.choose(np.argmin(costs, axis=0), pieces))


class MCP(FoldedConcave):
    """The minimax concave penalty, summed over the variables.

    For t = |x_j| it is ``weight * t - t**2 / (2 * gamma)`` up to ``t = gamma * weight``, and
    constant from there. Its curvature is at least ``-1 / gamma``.

    Parameters
    ----------
    weight
        Nonnegative: a scalar, or one for each variable.
    gamma
        Positive. The larger it is, the nearer the penalty is to `L1`.
    """

    _delay = 0.0

    def __init__(self, weight: ArrayLike = 1.0, gamma: float = 3.0) -> None:
        super().__init__(weight, gamma)


class SCAD(FoldedConcave):
    """The smoothly clipped absolute deviation, summed over the variables.

    For t = |x_j| it is ``weight * t`` up to ``t = weight``, then a parabola, and constant from
    ``t = gamma * weight``. Its curvature is at least ``-1 / (gamma - 1)``.

    Parameters
    ----------
    weight
        Nonnegative: a scalar, or one for each variable.
    gamma
        Above 1. The larger it is, the nearer the penalty is to `L1`.
    """

    _delay = 1.0

    def __init__(self, weight: ArrayLike = 1.0, gamma: float = 3.7) -> None:
        super().__init__(weight, gamma)
