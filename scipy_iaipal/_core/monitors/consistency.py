"""Compares the given derivatives with the values along the last steps, by the trapezoid rule.

A mismatch proves nothing. It only says that a comparison with differences is worth its calls.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from ..model.arrays import CLEAR, any_true
from ..model.certificate import Certificate
from ..model.point import Point
from ..model.problem import Problem
from ..scaling.typical import TypicalX

OF_CHANGE = 0.1  # the trapezoid rule may miss by this share of the change in the derivatives,
OF_DERIVATIVES = 0.02  # and by this share of themselves
TELLING = 1e3  # a change of fewer times the noise says nothing either way
LIFT = 1e-6  # share of its size by which a variable is lifted off its bound


def trapezoid_miss(old: Point, new: Point) -> tuple[float, float]:
    """How far the change in f misses the rule, and |s| . |y| for the changes s in x and y in g."""
    s = new.x - old.x
    return abs(new.f - old.f - s.dot(old.g + new.g) / 2), abs(s).dot(abs(new.g - old.g))


def misses_derivatives(problem: Problem, points: Iterable[Point]) -> bool:
    """Whether f or a constraint missed the rule on its last step that was clear of noise."""
    eps = problem.accuracy.eps
    steps = list(pairwise(points))[::-1]
    for old, new in steps if problem.f.exact else ():
        miss, curved = trapezoid_miss(old, new)
        allowed = OF_CHANGE * curved + OF_DERIVATIVES * abs(new.g).dot(abs(new.x - old.x))
        if max(allowed, miss) > TELLING * (new.f_noise + eps * (abs(new.f) + new.f_terms)):
            if miss > (allowed if curved else allowed / CLEAR):
                return True
            break
    for old, new in steps if problem.functions and problem.functions.any_given else ():
        s = new.x - old.x
        before = old.J.dot(s)
        after = new.J.dot(s)
        limits = OF_CHANGE * abs(after - before) + OF_DERIVATIVES * new.J.abs_dot(s)
        misses = abs(new.constraints - old.constraints - (before + after) / 2)
        noise = TELLING * (new.constraint_noise() + eps * (abs(new.constraints) + new.terms))
        limits = np.where(after == before, limits / CLEAR, limits)
        if any_true(misses > np.maximum(limits, noise)):
            return True
        if any_true(limits > noise):
            break
    return False


def misses_at_bounds(problem: Problem, c: Certificate, typical: TypicalX) -> bool:
    """Whether one more value belies the derivatives that have kept variables on their bounds.

    The path says nothing of those.
    """
    h = problem.h
    point = c.point
    unmoved = (typical.high == typical.low) & h.movable
    held = unmoved & (c.subgradient != 0) & ~h.inside(point.x)
    if not any_true(held) or problem.warm is not None:
        return False
    # Each is lifted so far as to add alike, lest a large derivative hide a wrong one.
    size = h.typical_x(point.x)
    gains = abs(c.subgradient) * size
    median = np.sort(gains[held])[np.count_nonzero(held) // 2]
    lengths = LIFT * size * np.minimum(median / gains, 1.0)
    y = point.x + h.inward(point.x, np.where(held, lengths, 0.0))
    rise = problem.f.value(y) - point.f + c.v.dot(problem.constraints(y) - point.constraints)
    predicted = point.lagrangian_gradient(c.v).dot(y - point.x)
    allowed = OF_DERIVATIVES * abs(predicted) + CLEAR * problem.value_noise(point, c.v)
    return bool(abs(rise - predicted) > allowed)
