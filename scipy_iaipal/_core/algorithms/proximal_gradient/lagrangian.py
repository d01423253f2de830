"""The smooth part of the augmented Lagrangian, in a metric that evens out the constraints."""

import math

import numpy as np

from ...model.arrays import Array, ArrayPair, any_true, clip, finite
from ...model.matrix import ZERO_ROW
from ...model.point import Point
from ...model.problem import Problem
from ...scaling.equilibration import ScaleFactors
from ..projection import Projection

STALE = 4.0  # a weight that is off by less is not worth a change in the subproblem


class Lagrangian:
    """psi = f + p'e + c e'Me/2, where e is the constraints less their best slacks within `limits`.

    M gives the constraints gradients of unit norm, and makes linear equalities orthonormal as far
    as a `Projection` can.
    """

    def __init__(
        self, problem: Problem, point: Point, scaling: ScaleFactors, p: Array, c: float
    ) -> None:
        self.problem = problem
        self.scaling = scaling
        self.p = p
        self.c = c
        self.limits = problem.lower, problem.upper
        self._weights = scaling.rows(point.J).unit_factors() ** 2
        equality = problem.equality[: problem.A.m]
        self._equalities = np.flatnonzero(equality)
        if len(self._equalities):
            A = scaling.rows(problem.A).scaled(1.0 * equality)
            self._project = Projection(A, equality, problem.h.normals)

    def reweigh(self, point: Point, q: Array) -> bool:
        """Weigh anew the constraints whose gradients have changed; False if there are none.

        An inactive one may be flat here and steep at its limit, so its weight is never raised.
        """
        if self.problem.functions is None:
            return False
        norms = self.scaling.rows(point.J).row_norms()
        off = self._weights * norms**2
        stale = (off > STALE) | ((off < 1 / STALE) & (q != 0))
        stale &= norms > ZERO_ROW
        np.putmask(self._weights, stale, norms**-2)
        return any_true(stale)

    def terms(self, values: Array) -> ArrayPair:
        """e, and the multiplier update q = p + c M e."""
        shifted = values + self.p / (self.c * self._weights)
        slack = clip(shifted, *self.limits)
        e = values - slack
        q = np.where(slack == shifted, 0.0, self.p + self.c * self._weights * e)
        if len(self._equalities):
            rows = self._equalities
            unit = self._project.unit
            q[rows] = (
                self.p[rows] + self.c * (unit * self._project.solve(unit * e[: len(unit)]))[rows]
            )
        return e, q

    def distance(self, values: Array) -> float:
        """The length of e in the metric."""
        e, q = self.terms(values)
        return math.sqrt(max(e.dot(q - self.p) / self.c, 0.0))

    def value(self, x: Array) -> float:
        """psi(x), which may be NaN or infinite."""
        f = self.problem.f.value(x)
        values = self.problem.constraints(x)
        if not finite(values):
            return np.nan
        e, q = self.terms(values)
        return f + float(e.dot(self.p + q)) / 2

    def at(self, point: Point) -> tuple[float, Array]:
        """psi, and its gradient in the scaled variables."""
        e, q = self.terms(point.constraints)
        return point.f + e.dot(self.p + q) / 2, self.scaling.size * point.lagrangian_gradient(q)
