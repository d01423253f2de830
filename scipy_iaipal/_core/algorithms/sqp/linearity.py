"""Finds which constraint functions are affine, as those written for SLSQP often are.

An affine constraint takes the full penalty, and needs no second-order correction.
"""

import numpy as np

from ...model.arrays import all_true
from ...model.point import Point
from ...model.problem import Problem


class Linearity:
    """A function is nonlinear until a step has shown it affine, and for good once it has curved."""

    def __init__(self, problem: Problem) -> None:
        self._first = problem.A.m  # the index of the first function
        self.nonlinear = np.arange(self._first, len(problem.lower))  # indices of constraints
        self._curved = np.zeros(len(self.nonlinear), bool)

    def confirm(self, old: Point, new: Point) -> bool:
        """Update `nonlinear` after a step; False if a constraint taken for affine has curved."""
        assumed = len(self.nonlinear)
        if all_true(self._curved) or (new.J is old.J and not assumed):
            return True
        if new.J is not old.J:
            self._curved |= old.nonlinear(new.x, new.constraints)[self._first :]
        self.nonlinear = self._first + self._curved.nonzero()[0]
        return len(self.nonlinear) <= assumed
