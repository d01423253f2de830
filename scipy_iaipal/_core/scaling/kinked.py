"""The scale of each variable for nonsmooth BFGS, which sets its metric and where it samples."""

import numpy as np

from ..model.arrays import CLEAR, TINY, Array, clip, largest
from ..model.certificate import Certificate
from ..model.point import Point
from ..model.problem import Problem

SPREAD = 1e3  # the most by which a variable's term, or its scale, may exceed the others'


def variable_scales(problem: Problem, c: Certificate, size: Array, start: Point) -> Array:
    """The `size` of each variable, raised to that at which it matters to the Lagrangian.

    So an intercept gets the scale of a slope's whole term. A derivative that is small at c alone,
    and not at the `start`, shows a minimum and no unit.
    """
    point = c.point
    width = problem.h.upper - problem.h.lower
    size = size if size.any() else np.minimum(width, 1.0)
    now, then = (each.gradient_terms(c.v_estimate) + TINY for each in (point, start))
    derivatives = np.maximum(now, then * (largest(now * size) / (largest(then * size) + TINY)))
    terms = largest(derivatives * point.x)
    value = abs(point.f)
    if terms + value:  # a start may have been far too large, and offsets in x cancel
        most = min(CLEAR * (terms + value), SPREAD * value + terms / SPREAD)
        size = np.minimum(size, most / derivatives)
    felt = np.maximum(now, then) > TINY
    most = SPREAD**felt * np.minimum(largest(size), problem.h.typical_x(point.x))
    scale = clip(largest(derivatives * size) / derivatives, size, clip(width, size, most))
    return np.where(scale > 0, scale, 1.0)
