"""The scale of each variable for nonsmooth BFGS, which sets its metric and where it samples."""

import numpy as np

from ..model.arrays import TINY, Array, clip, largest
from ..model.certificate import Certificate
from ..model.problem import Problem

OVERSIZE = 1e3  # a variable whose term is so many times the others' has started far too large


def variable_scales(problem: Problem, c: Certificate, size: Array) -> Array:
    """The `size` of each variable, raised to that at which it matters to the Lagrangian."""
    h, point = problem.h, c.point
    derivatives = point.gradient_terms(c.v_estimate) + TINY
    terms = largest(derivatives * point.x) + abs(point.f)
    if terms:
        size = np.minimum(size, OVERSIZE * terms / derivatives)
    most = np.minimum(largest(size) or 1.0, np.maximum(h.upper - h.lower, size))
    scale = clip(largest(derivatives * size) / derivatives, size, most) if size.any() else most
    return np.where(scale > 0, scale, 1.0)
