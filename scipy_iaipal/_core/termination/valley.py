"""Whether a point that passes the KKT test may lie in a flat valley, well above its floor.

A backward error of `tol` hides a fall of (tol |x|)'H(tol |x|) times the condition number of H.
That is nothing, unless |x|'|H||x| is far larger than f itself, as it is in a fit.
"""

import numpy as np

from ..model.arrays import CLEAR, ROUNDING, TINY, ZERO_AT_KINK, Array, any_true
from ..model.certificate import Certificate
from ..model.problem import Problem
from ..scaling.typical import LEAST_LENGTH, TypicalX
from .kkt import KktTest, beyond_errors

ONE_VARIABLE = 10.0  # a step in one variable may gain the square of so many tolerances of f
LONG_MOVE = 1e3  # and a move as long as the run's own, so many tolerances
ZERO = 1e-20  # share of its variation at which a smooth f counts as zero
STIFF = 1e6  # with so much more variation than f itself, even the derivatives' errors count


def valley_goal(problem: Problem, c: Certificate, test: KktTest, typical: TypicalX) -> Array:
    """The size of each entry of the residual under which no valley is to be feared."""
    h = problem.h
    tol = problem.tol
    point = c.point
    value = abs(c.fun)
    if problem.tolerances.stationarity is not None:
        return np.full(len(point.x), np.inf)
    size = h.shared(abs(point.x)) + TINY
    is_zero = _is_zero(tol, c, test, typical)
    if point.radius:  # at a kink the first-order terms cancel, and there is no curvature
        first = 0 * size
        goal = size * np.inf
        length = typical.known
    else:
        first = test.scale - test.second
        length = size
        goal = test.second + np.sqrt(test.diagonal * test.variation)
        if not is_zero:
            diagonal = np.maximum(test.diagonal, test.second / size)
            goal = np.minimum(goal, ONE_VARIABLE * np.sqrt(diagonal * value))
    if not is_zero:
        length = np.minimum(length, typical.length + LEAST_LENGTH * length)
        goal = np.minimum(goal, LONG_MOVE * value / length)
    # Rounding in J'v is excused as it is in the KKT test.
    of_constraints = point.J.abs_tdot(c.v)
    negligible = ROUNDING * test.variation / (h.typical_x(point.x) + TINY)
    rounding = ROUNDING * of_constraints + np.minimum(of_constraints, negligible)
    if h.coupled and value + point.f_terms > tol**2 * test.variation:
        # A block shares its largest derivative and size, which may be those of different entries.
        most = LONG_MOVE * (value + point.f_terms) / size
        first = np.minimum(first, np.maximum(most, of_constraints + abs(point.g)))
    return tol * (first + goal) + rounding


def is_far_from_goal(
    problem: Problem, c: Certificate, test: KktTest, goal: Array, typical: TypicalX
) -> bool:
    """Whether the goal is missed by so much that a success must be denied."""
    beyond = beyond_errors(c) - ROUNDING / CLEAR * test.scale
    variation = test.variation
    if c.point.radius:  # the first-order terms make the valley, and their errors are larger
        variation = CLEAR * (test.scale - test.second).dot(abs(c.x))
    if variation > STIFF * abs(c.fun) and not _is_zero(problem.tol, c, test, typical):
        beyond = np.maximum(beyond, c.error / CLEAR)
    beyond = beyond / CLEAR - goal
    if not any_true(beyond > 0):
        return False
    return any_true(beyond > np.sqrt(test.diagonal * problem.value_noise(c.point, c.v)))


def _is_zero(tol: float, c: Certificate, test: KktTest, typical: TypicalX) -> bool:
    """Whether f is as near zero as x can place it. Large offsets must not pass for that."""
    most = ZERO_AT_KINK * test.variation
    if not c.point.radius:
        most = ZERO * max(test.variation, test.diagonal.dot(typical.known**2))
        most = min(most, max(tol, test.accuracy) ** 2 * test.variation)
    return abs(c.fun) <= most + CLEAR * c.point.f_noise
