"""The hand-over from SQP to the bundle method, once kinks are found, and back again."""

from functools import partial

import numpy as np

from .algorithms.bundle.method import bundle
from .model.arrays import CLEAR, Array
from .model.certificate import Certificate, certify_start
from .model.iterate import Algorithm
from .model.point import Point
from .model.problem import Problem
from .scaling.kinked import variable_scales
from .scaling.typical import TypicalX


class HandOver:
    """`sides` holds the active side of each constraint, and then f, that has shown a kink."""

    def __init__(self, problem: Problem, typical: TypicalX) -> None:
        self.problem, self.typical = problem, typical
        self.sides = np.zeros(len(problem.lower) + 1)

    def to_bundle(self, first: Point, at: Certificate, sides: Array, warm: bool) -> Algorithm:
        """The bundle method for these kinks and earlier ones, where SQP has come from `first`."""
        problem, point, self._before = self.problem, at.point, at
        self.sides = np.where(sides, sides, self.sides)
        if abs(first.f - point.f) <= CLEAR**2 * problem.value_noise(point):
            lengths = abs(first.x)  # no step has shown a length
        else:  # differences need long steps
            lengths = self.typical.length if point.exact else self.typical.size
        lengths = variable_scales(problem, point, self.sides, lengths)
        problem.accuracy.restart(lengths)
        return partial(bundle, sides=self.sides, lengths=lengths, warm=warm)

    def from_bundle(self, end: Certificate, as_noise: bool) -> Certificate:
        """The better of its two ends. With `as_noise`, small kinks count as noise from there on."""
        start = self._before
        lower = end.fun < start.fun or start.infeasibility > 1
        c = end if lower and end.infeasibility <= max(start.infeasibility, 1) else start
        if as_noise:
            self.problem.accuracy.measure(c.point.x, thorough=True)
        return certify_start(self.problem, c.point.x) or c
