"""A lower feasible value that the run has seen refutes a candidate."""

from ..model.arrays import COARSEST, Array, all_true
from ..model.problem import Problem
from .candidate import Candidate

TOLERANCES = 100.0  # of |f + h|, by which a value must be lower


def refutes(problem: Problem, at: Candidate, y: Array, f: float) -> bool:
    """Whether f + h is lower at y by more than the tolerance, the noise and any violation explain.

    `f` is the value that was seen there.
    """
    c = at.certificate
    point = c.point
    tol = problem.tol
    if at.test is None or len(y) != len(point.x) or not problem.h.contains(y):
        return False
    # An error of `tol` in x changes f to second order, or to first order at a kink.
    explained = TOLERANCES * tol * abs(c.fun)
    explained += (tol if point.radius else tol**2) * at.test.variation
    explained += 2 * (problem.value_noise(point, c.v) + abs(c.v).dot(c.tolerances))
    fall = c.fun - f - problem.h.value(y) - explained
    if not fall > 0:
        return False
    most = c.tolerances + COARSEST * point.terms * (c.v != 0)

    def is_nearly_feasible(values: Array) -> bool:
        violations = abs(problem.violations(values))
        return all_true(violations <= most) and fall > 2 * abs(c.v).dot(violations)

    # Most samples are those of differences, whose violations the linearisation shows with no call.
    s = y - point.x
    near = all_true(abs(s) <= COARSEST * abs(point.x))
    if near and not is_nearly_feasible(point.constraints + point.J.dot(s)):
        return False
    return is_nearly_feasible(problem.constraints(y))
