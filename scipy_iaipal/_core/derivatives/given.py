"""The noise in a function whose Jacobian is given. It is measured only when a run is stuck."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import CLEAR, Array, any_true, clip, largest
from ..model.functions import Errors
from ..model.matrix import ArrayFunction, Matrix
from .domain import AROUND, NEARBY, Domain
from .noise import CLEAN, FIRST_SPAN, noise_level


@dataclass(eq=False)
class Given:
    """A function with its Jacobian. `name(i, j)` names an entry of that for the user.

    Attributes
    ----------
    noisy
        Whether noise beyond rounding has been measured in either.
    noise_at
        The point of the last measurement, if any.
    """

    values: ArrayFunction
    jacobian: Callable[[Array], Matrix]
    name: Callable[[int, int], str]
    domain: Domain
    noise_at: Any = None
    noisy = False

    def forget(self) -> None:
        """Forget what was measured."""
        self.noise_at = None
        self.noisy = False

    def errors(self, x: Array) -> Errors | None:
        """What was measured, if that was near x."""
        if self.noise_at is None or (abs(x - self.noise_at) > AROUND * self.domain.reach).any():
            return None
        return self._errors

    def measure(self, x: Array, thorough: bool) -> bool:
        """Measure the noise at x, and say whether there is any beyond rounding.

        Unless `thorough`, the Jacobian is taken to be clean if the values are.
        """
        value = self.values(x)
        J = self.jacobian(x)
        size = abs(x)
        direction = self.domain.inward(x, self.domain.reach)
        change = abs(self.values(x + FIRST_SPAN * direction) - value)
        if (change > CLEAR * (abs(value) + J.abs_dot(size))).all():
            direction = clip(direction, -size, size)  # or it would round far larger values

        def level(function: ArrayFunction, at_x: Array, terms: Array, lengthen: bool) -> Array:
            sample = lambda points: np.array([function(y) for y in points])  # noqa: E731
            return noise_level(sample, x, at_x, terms, direction, NEARBY, lengthen)[0]

        terms = J.abs_dot(size + NEARBY * abs(direction))
        noise = level(self.values, value, terms, False)
        noisy = any_true(noise > CLEAN * (abs(value) + terms))
        if not (thorough or noisy):
            return False

        where = J.data.nonzero()
        errors = J.mapped(np.zeros_like)

        def entries(y: Array) -> Array:
            return np.ravel(self.jacobian(y).data[where])

        if len(where[0]):
            at_x = np.ravel(J.data[where])
            change = abs(entries(x + NEARBY * direction) - at_x) / NEARBY
            if noisy or change.any():  # a constant derivative has no noise to find
                # What the last digits of x explain is rounding, which the KKT test allows for.
                terms = abs(at_x) + change
                found = level(entries, at_x, terms + largest(at_x), noisy)
                errors.data[where] = np.where(found > CLEAN * terms, found, 0.0)
        self.noise_at = x
        self._errors = Errors(noise, errors, None)
        self.noisy = noisy or bool(errors.lengths().any())
        return self.noisy
