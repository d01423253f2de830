"""The scaled problem, in which QPs are posed.

Variables are divided by `scale`, the rows of the Jacobian are brought to unit norm, and the fixed
sums of h are appended to the constraints.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from ..linalg.dense import Singular
from ..model.arrays import Array, ArrayOrFloat, ArrayPair, all_true, clip, norm
from ..model.matrix import Matrix, stack, sum_rows
from ..model.point import Point
from ..model.polyhedron import Polyhedron
from ..model.problem import Problem
from ..qp.solver import QpSolver
from ..qp.subproblem import Step, Subproblem


class ScaledProblem(NamedTuple):
    """The scaled constraints at one point. There are n variables, m constraints and k sums."""

    h: Polyhedron
    scale: Array  # (n,)
    m: int
    sums: Matrix | None  # (k, n)
    source: Matrix  # the point's Jacobian, (m, n)
    J: Matrix  # that and the sums, scaled, (m + k, n)
    norms: Array  # by which the rows of J were divided, (m + k,)

    @staticmethod
    def of(
        problem: Problem, point: Point, scale: Array, norms: ArrayOrFloat = 1.0
    ) -> "ScaledProblem":
        """The problem at a point, with these scale factors. `norms` are for rows of zeros."""
        h = problem.h.base
        m = point.J.m
        sums = None
        if h.sums:
            sums = sum_rows(h.groups, len(scale))
            if point.J.dense and sums.m <= 1 + m:
                sums = Matrix(sums.array())
        return ScaledProblem(h, scale, m, sums, point.J, *_unit_rows(point.J, sums, scale, norms))

    def at(self, point: Point) -> "ScaledProblem":
        """The same at another point."""
        if point.J is self.source:
            return self
        J, norms = _unit_rows(point.J, self.sums, self.scale, self.norms)
        return ScaledProblem(self.h, self.scale, self.m, self.sums, point.J, J, norms)

    def limits(self, point: Point, lower: Array, upper: Array, shift: Array) -> ArrayPair:
        """The QP's `low` and `high`, for these limits of the constraints less a scaled shift."""
        below = lower - point.constraints
        above = upper - point.constraints
        if self.sums is not None:
            missing = [total for _, total in self.h.sums] - self.sums.dot(point.x)
            below = np.concatenate((below, missing))
            above = np.concatenate((above, missing))
        low = np.concatenate(((self.h.lower - point.x) / self.scale, below / self.norms - shift))
        high = np.concatenate(((self.h.upper - point.x) / self.scale, above / self.norms - shift))
        return low, high

    def off_center(self, x: Array) -> Array:
        """The signed, scaled distance of each variable from the kink of the l1 term."""
        return (x - self.h.center) / self.scale

    def solve(
        self, solver: QpSolver, qp: Subproblem, guess: Step, x: Array
    ) -> tuple[Subproblem, Step]:
        """Solve a QP at x, with any l1 term. Returns the smooth QP that the step solves, too."""
        weights = self.h.weights
        if weights is None:
            step = solver.solve(qp, guess)
        else:
            qp, step = solver.solve_with_l1(qp, guess, self.off_center(x), weights * self.scale)
        if not math.isfinite(norm(step.d) + norm(step.q)):
            raise Singular
        return qp, step

    def destination(self, x: Array, d: Array) -> Array:
        """x after the scaled step d, exactly on each bound or kink that the step reaches."""
        h = self.h
        moved = x + self.scale * d
        np.putmask(moved, d <= (h.lower - x) / self.scale, h.lower)
        np.putmask(moved, d >= (h.upper - x) / self.scale, h.upper)
        if h.weights is not None:
            np.putmask(moved, d == -self.off_center(x), h.center)
        moved = clip(moved, h.lower, h.upper)
        h.restore_sums(moved)
        return moved


def _unit_rows(
    J: Matrix, sums: Matrix | None, scale: Array, default: ArrayOrFloat
) -> tuple[Matrix, Array]:
    """J over the sums, scaled to rows of unit norm; and the norms, with a `default` for zeros."""
    if sums is not None:
        J = stack([J, sums], len(scale))
    if J.dense and J.m <= J.n:  # for few rows a loop is the faster
        rows = J.data * scale
        norms = np.array([dnrm2(row) for row in rows])
        norms = norms if all_true(norms > 0) else np.where(norms > 0, norms, default)
        return Matrix(rows / norms[:, None]), norms
    J = J.scaled(columns=scale)
    norms = J.row_norms()
    norms = np.where(norms > 0, norms, default)
    return J.scaled(rows=1 / norms), norms
