"""What algorithms aim at, so as to pass the KKT test. None of this is part of that test."""

import math

import numpy as np

from ..model.arrays import FINEST, TINY, Array, ArrayPair, largest
from ..model.certificate import Certificate
from ..model.problem import Problem

FLATTER = 30.0  # where the gradient vanishes, the steepest one over this stands for its size


def backed_off_limits(problem: Problem, margin: Array) -> ArrayPair:
    """The constraints' limits, with inequalities tightened by `margin`, so as to end feasible."""
    margin = np.minimum(margin, (problem.upper - problem.lower) / 4)
    return problem.lower + margin, problem.upper - margin


def residual_goal(problem: Problem, c: Certificate, steepest: float) -> float:
    """A stationarity residual that is likely to pass. `steepest` is the largest entry g has had."""
    tolerances = problem.tolerances
    point = c.point
    if tolerances.stationarity is not None:
        return tolerances.stationarity
    # A start far up a wall is no guide. The value of f is one, unless it tends to zero.
    implied = point.exact * FLATTER * abs(c.fun) / (largest(point.x) + TINY)
    size = steepest / FLATTER
    size = max(largest(point.g), implied if FINEST * steepest < implied < size else size)
    if c.fun != point.f:
        of_h = min(largest(c.subgradient), abs(c.fun - point.f) / (abs(point.x).sum() + TINY))
        size = max(size, of_h) if math.isfinite(of_h) else size
    return tolerances.relative * size
