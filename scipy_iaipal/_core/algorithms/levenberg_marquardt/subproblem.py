"""The subproblem at one iterate x, for the step x + scale d:

    minimise  g'd + d'Bd/2 + h(x + scale d)  subject to the linearised constraints

B holds the damping. A step that meets no bound or constraint is -B^-1 g; any other solves a QP.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.arrays import TINY, Array, ArrayOrFloat, all_true, clip, norm
from ...model.feasibility import feasibility_tolerances
from ...model.point import Point
from ...model.problem import Problem
from ...qp import subproblem as qp
from ...qp.solver import QpSolver
from ...scaling.scaled_problem import ScaledProblem
from ..back_off import backed_off_limits
from .hessian import DenseHessian, Hessian
from .sparse_hessian import IterativeHessian
from .squares import Linearisation

PENALTY = 1e11  # on the linearised constraints, beside the curvature of B: they all but hold
BACK_OFF = 1e-4  # share of its feasibility tolerance by which an inequality is tightened
ROUGHLY = 1.25  # a step within this factor of the radius will do
DAMPINGS = 12  # the most values of the damping that are tried for one radius
ROOM = 2.0  # a step may always be this many times as long as the normal step
OVERWHELMING = 1e6  # a damping beside which the rest of B is nothing


class Step(NamedTuple):
    """A solution of the subproblem."""

    d: Array  # (n,), in scaled variables
    length: float  # that of d
    x: Array  # where it leads
    damping: float
    v: Array  # the multipliers of the constraints, then of the sums that h fixes
    working_set: Array  # as in `qp.Step`


@dataclass
class Subproblem:
    """The data at a point. `v` and `working_set` are those of the last step."""

    problem: Problem
    point: Point
    scale: Array
    v: Array
    working_set: Array
    # The model sets these, since the Hessian may need `scaled`.
    linearisation: Linearisation = field(init=False)
    hessian: Hessian = field(init=False)

    feasible = True
    violation_at_x = 0.0

    def __post_init__(self) -> None:
        problem = self.problem
        point = self.point
        self.g = point.g * self.scale
        self._limits = problem.lower, problem.upper
        if point.J.m:
            tolerances = feasibility_tolerances(problem, point)
            self.feasible = all_true(abs(problem.violations(point.constraints)) <= tolerances)
            self._limits = backed_off_limits(problem, BACK_OFF * tolerances)
            self.violation_at_x = self.violation(point.constraints)

    @cached_property
    def scaled(self) -> ScaledProblem:
        """The constraints in scaled variables, with unit normals."""
        return ScaledProblem.of(self.problem, self.point, self.scale)

    @cached_property
    def normal_length(self) -> float:
        """The length of the shortest step that meets the linearised constraints."""
        return self.solve(OVERWHELMING, 0 * self.g).length

    def violation(self, constraints: Array) -> float:
        """The scaled distance of some values of the constraints from their limits."""
        if not len(constraints):
            return 0.0
        excess = constraints - clip(constraints, *self._limits)
        return norm(excess / (self.scaled.norms[: len(excess)] + TINY))

    def linearised_violation(self, d: Array, remainder: ArrayOrFloat = 0.0) -> float:
        """That of the linearised constraints after a step, with `remainder` added to them."""
        point = self.point
        if not point.J.m:
            return 0.0
        return self.violation(point.constraints + point.J.dot(d * self.scale) + remainder)

    def solve(self, damping: float, g: Array, remainder: ArrayOrFloat = 0.0) -> Step:
        """The step for a damping and a gradient, with `remainder` added to the constraints."""
        hessian = self.hessian
        h = self.problem.h
        x = self.point.x
        hessian.damping = damping
        unconstrained = h.is_box and not np.count_nonzero(self.working_set)
        if unconstrained and isinstance(hessian, DenseHessian):
            self.problem.work.count_inner()
            d = -hessian.solve(g)
            y = x + self.scale * d
            if all_true(h.inside(y)) and not self.linearised_violation(d, remainder):
                return Step(d, norm(d), y, damping, 0 * self.v, self.working_set)

        scaled = self.scaled
        lower, upper = self._limits
        q = self.v * scaled.norms
        penalty = np.full(len(q), PENALTY * (1 + damping))
        limits = scaled.limits(self.point, lower - remainder, upper - remainder, q / penalty)
        size = norm(g) / len(g) ** 0.5 / hessian.typical() or 1.0
        sub = qp.Subproblem(g, hessian, scaled.J, *limits, penalty, self.problem.work, size)
        sub.inexact = isinstance(hessian, IterativeHessian)
        guess = qp.Step(0 * x, q, self.working_set)
        d, q, self.working_set = scaled.solve(QpSolver(), sub, guess, x)[1]
        y = scaled.destination(x, d)
        return Step(d, norm(d), y, damping, q / scaled.norms, self.working_set)

    def within(self, radius: float, undamped: Step) -> Step:
        """The undamped step if it is in the trust region, or else one about as long as the radius.

        The damping comes from Newton's method on 1 / length. No damping shortens the normal
        step, so a step that is still too long is scaled down.
        """
        step = undamped
        goal = radius if self.feasible else max(radius, ROOM * self.normal_length)
        for _ in range(DAMPINGS):
            if step.length <= ROUGHLY * goal:
                break
            newton = (step.length / goal - 1) * self._halving_damping(step)
            most = step.damping + norm(self.g) / goal  # enough, if d = 0 is feasible
            step = self.solve(step.damping + min(most, newton), self.g)
        if step.length <= ROUGHLY * radius:
            return step
        d = step.d * (radius / step.length)
        return step._replace(d=d, length=radius, x=self.scaled.destination(self.point.x, d))

    def _halving_damping(self, step: Step) -> float:
        """The added damping that would halve the step, to first order in 1 / length.

        It is d'd / d'B^-1 d, with the inverse taken on the working set.
        """
        hessian = self.hessian
        d = step.d
        hessian.damping = step.damping
        if isinstance(hessian, DenseHessian) and not np.count_nonzero(step.working_set):
            product = d.dot(hessian.solve(d))
        else:
            free, rows = qp.Step(d, step.v, step.working_set).face()
            dual_reg = np.full(len(rows), 1 / (PENALTY * (1 + step.damping)))
            solve = hessian.factor(self.scaled.J, free, rows, dual_reg)
            product = d[free].dot(solve(d[free], 0 * dual_reg)[0])
        return float(abs(d.dot(d) / product))
