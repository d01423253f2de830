"""Rounds to zero the variables that tend to it.

The KKT test is relative, so what should be zero must often be exactly so.
"""

import numpy as np

from ..model.arrays import ROUNDING, Array, largest
from ..model.certificate import certify_start, recertify
from ..model.iterate import Iterate
from ..model.problem import Problem
from ..scaling.typical import TypicalX

# Shares of its peak at which a variable may tend to zero:
SHRUNK = 1e-4  # if its step is at least this share of it
GONE = 1e-10  # whatever its step


def vanishing(problem: Problem, typical: TypicalX, step: Array) -> Array:
    """The mask of the variables that seem to tend to zero, given the next step from `typical.x`."""
    h = problem.h
    x = typical.x
    size = h.shared(abs(x))
    peak = h.shared(typical.peak)
    moving = (h.shared(abs(step)) >= SHRUNK * size) | (step == 0)
    small = size <= np.maximum(np.where(moving, SHRUNK, GONE) * peak, ROUNDING * largest(x))
    return np.asarray(small & (h.clip(0 * x) == 0))


def rounded(problem: Problem, iterate: Iterate, zero: Array) -> Iterate | None:
    """The iterate with a mask of variables at zero, if that is new and the Lagrangian no higher."""
    c = iterate.certificate
    h = problem.h
    point = c.point
    if not np.count_nonzero(point.x[zero]):
        return None
    y = np.where(zero, 0.0, point.x)
    move = y - point.x
    rise_in_h = h.value(y) - h.value(point.x)
    rise = problem.f.value(y) - point.f + c.v.dot(problem.constraints(y) - point.constraints)
    if not rise + rise_in_h <= problem.value_noise(point, c.v) + abs(c.residual).dot(abs(move)):
        return None
    # If h has not changed along the move, a subgradient that is zero there is still one.
    unaffected = not (rise_in_h or c.subgradient[move != 0].any())
    if problem.links and unaffected and h.contains(y):
        there = problem.point(y)
        new = None if there is None else recertify(problem, c, there, c.v)
    else:
        new = certify_start(problem, y, c.v_estimate)
    return None if new is None else iterate._replace(certificate=new, step=None)
