"""Differences at the boundary of a function's domain.

Beyond it the function may be NaN, or a huge constant, or barred by `keep_feasible`. No step along
an axis need stay inside, as at the tip of x0 <= x1 <= x2. So the Jacobian is taken a little way
towards a point that is well inside, and extrapolated to x. The change in the values between the two
points decides whether it may stand for the one at x.
"""

from collections.abc import Callable

import numpy as np

from ..model.arrays import CLEAR, TINY, Array, all_true, clip, finite, largest
from ..model.functions import Jacobian
from ..model.matrix import Matrix
from .domain import FARTHEST
from .sampling import Sampler
from .steps import Steps

Take = Callable[[Array, Array], Jacobian]  # takes differences at a point, given the outputs there

JUMP = 1e5  # a variation so many times any seen before is that of a jump
SHIFTS = 3.0, 30.0, 1e3  # the moves inside that are tried, in steps
STEEPER = 1e3  # how much faster a function with no jump may change at its boundary, as log does


class Boundary:
    """Keeps the differences of one function inside its domain.

    `variation` is the most that each output has had over the variables' reach, its value included.
    `pooled` outputs share the largest.
    """

    def __init__(self, sample: Sampler, pooled: bool) -> None:
        self.sample = sample
        self.domain = sample.domain
        self._pooled = pooled
        self.variation = np.zeros(sample.m)
        self._met = False  # whether any differences have met the boundary

    def jacobian(
        self, take: Take, x: Array, value: Array, steps: Steps, controlled: bool
    ) -> Jacobian:
        """What `take(x, value)` gives, or the same from inside if x is on the boundary."""
        reach = self.domain.reach
        found = None if controlled and self._is_near(x, value, steps) else take(x, value)
        if found and not controlled and all_true(found[0].abs_dot(reach) < self.variation):
            return found
        if found is None or self._is_blocked(found):
            self._met = True
            found = self._from_inside(take, x, value, steps, controlled) or found or take(x, value)
        variation = found[0].abs_dot(reach) + abs(value)
        if finite(variation):
            seen = largest(variation) if self._pooled else variation
            self.variation = np.maximum(self.variation, seen)
        return found

    def _from_inside(
        self, take: Take, x: Array, value: Array, steps: Steps, controlled: bool
    ) -> Jacobian | None:
        """The Jacobian from towards the anchor, extrapolated if its errors are `controlled`."""

        def at(move: Array) -> Jacobian | None:
            y = x + move
            there = self.sample.at(y)
            if not finite(there) or (controlled and self._is_near(y, there, steps)):
                return None
            _, errors = found = take(y, there)
            explained = _explained(found, abs(move)) + (errors.noise if errors else 0.0)
            jumped = (abs(there - value) > STEEPER * explained).any()
            return None if jumped or self._is_blocked(found) else found

        direction = self.domain.anchor - x
        step = steps.central(x) if controlled else steps.forward(x)
        distance = largest(direction / (step * self.domain.movable + TINY))
        for shift in SHIFTS if distance else ():
            move = min(shift / distance, FARTHEST) * direction
            near = at(move)
            if near is None:
                continue
            if not controlled:
                return near
            far = at(2 * move)
            return far and _extrapolated(near, far)
        return None

    def _exceeds(self, change: Array) -> bool:
        """Whether a change in the outputs is not finite, or beyond any that has been seen."""
        return not all_true(change < np.where(self.variation, self.variation, np.inf))

    def _is_blocked(self, found: Jacobian) -> bool:
        """Whether differences met a value that is not finite, or a jump."""
        return self._exceeds(_explained(found, self.domain.reach) / JUMP)

    def _is_near(self, x: Array, value: Array, steps: Steps) -> bool:
        """Whether central steps would meet the boundary, and so shrink until they see nothing."""
        domain = self.domain
        if not (self._met or domain.excluded):
            return False
        move = domain.inward(x, 2 * steps.central(x))
        outward = np.sign(x - domain.anchor) * abs(move)
        points = (clip(x + s, *domain.box(x)) for s in (move, -move, outward))
        return self._exceeds(abs(self.sample(points) - value))


def _explained(found: Jacobian, distance: Array) -> Array:
    """The largest change in each output that a Jacobian and its errors explain over a distance."""
    J, errors = found
    change = J.abs_dot(distance)
    return change if errors is None else change + errors.jacobian.dot(distance)


def _extrapolated(near: Jacobian, far: Jacobian) -> Jacobian:
    """The Jacobian at x from those at one and two moves from it, with errors that cover that."""
    J, errors = near
    other, other_errors = far
    change = J.data - other.data
    if errors is not None and other_errors is not None:
        # The change is of first order, and what it leaves is put at a tenth of it.
        error = 2 * errors.jacobian.data + other_errors.jacobian.data + abs(change) / CLEAR
        errors = errors._replace(jacobian=Matrix(error))
    return Matrix(J.data + change), errors
