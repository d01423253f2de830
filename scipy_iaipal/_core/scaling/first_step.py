"""The scales from which the algorithms that use a prox take their first step and penalty."""

import math
from dataclasses import dataclass

from ..model.arrays import TINY, irregular, norm
from ..model.matrix import ZERO_ROW
from ..model.point import Point
from ..model.problem import Problem
from .equilibration import PROBE, ScaleFactors, equilibrate


@dataclass(frozen=True, slots=True)
class Scales:
    """Two curvatures and a length, all in the scaled variables."""

    curvature: float  # of f, along a short step
    unit_curvature: float  # the one at which the gradient would move x by its own size
    size: float  # of x, and at least 1
    scaling: ScaleFactors


def scales(problem: Problem, point: Point, scaling: ScaleFactors | None = None) -> Scales:
    """Measure them, with one gradient, under the given scaling or else under an equilibration.

    An x near zero says nothing of the answer's size. The distance to the constraints stands in for
    it, or else 1: a penalty that starts too low is soon raised.
    """
    scaling = scaling or equilibrate(problem, point)
    h = problem.h
    x = point.x
    unit = scaling.size
    g = unit * point.g
    g_norm = norm(g)
    violations = problem.violations(point.constraints)
    lengths = scaling.rows(point.J).row_norms()
    nonzero = lengths > ZERO_ROW
    size = max(norm(x / unit), norm(violations[nonzero] / lengths[nonzero]))
    direction = g / g_norm if g_norm else irregular(len(x)) / math.sqrt(len(x))
    near = h.clip(x - PROBE * (size if size > PROBE**3 else 1.0) * direction * unit)
    change = problem.f.gradient(near, probe=True)[0] - point.g
    curvature = norm(unit * change) / (norm((near - x) / unit) + TINY)
    curvature = curvature if math.isfinite(curvature) else 0.0
    size = max(size, 1.0)
    # If f is flat and h is zero here, as a norm is at zero, h shows its size further off.
    height = h.value(x)
    if not (height or g_norm):
        height = h.value(h.prox(x + size * direction * unit, TINY))
    unit_curvature = max(g_norm, abs(height) / size) / size
    return Scales(curvature, unit_curvature or curvature or 1.0, size, scaling)
