"""Lower bounds on the Lagrangian's Hessian H at a point: rule (H) of docs/success.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import CLEAR, TINY, Array, any_true, largest
from ..model.point import Point
from ..model.problem import Problem

# Over a step s, a quadratic rises above its linearisation by half of s'y. A kink or a jump near
# either end makes that share 0 or 1, and the flat bottom of a quartic 1/4. It may differ by:
OFF_PARABOLA = 0.3
PROBE = 1e-3  # share of its length by which a probe moves a variable


class Curvature(NamedTuple):
    """What is known of H, for each variable."""

    diagonal: Array  # |H_jj|
    terms: Array  # (|H| |x|)_j
    change: Array  # the most that entry j of the Lagrangian's gradient differed at a probe
    objective_terms: Array  # `terms` for the Hessian of f alone


def curvature(problem: Problem, point: Point, v: Array, probes: Sequence[Point]) -> Curvature:
    """What the gradients at some probes show, and error-controlled differences at the point."""
    bounds = _bounds(problem, point, v, probes)
    if problem.functions is None or (point.exact and not probes):
        return Curvature(*bounds, bounds[1])
    return Curvature(*bounds, _bounds(problem, point, 0 * v, probes)[1])


def _bounds(
    problem: Problem, point: Point, v: Array, probes: Sequence[Point]
) -> tuple[Array, Array, Array]:
    """`diagonal`, `terms` and `change` for the multipliers v."""
    size = problem.h.shared(abs(point.x))
    terms = change = np.zeros(len(size))
    diagonal = terms + point.diagonal_curvature(v)
    for probe in probes:
        s = probe.x - point.x
        gradient = point.lagrangian_gradient(v)
        y = probe.lagrangian_gradient(v) - gradient
        error = probe.gradient_error(v) + point.gradient_error(v)
        # At a kink, a change of a few times the combined gradients may be that of other kinks.
        seen = np.maximum(abs(y) - (error + CLEAR * point.spread), 0.0)
        change = np.maximum(change, seen)
        sy = s.dot(y)
        sy_terms = abs(s).dot(abs(y))
        rise = probe.f - point.f + v.dot(probe.constraints - point.constraints) - gradient.dot(s)
        noise = 2 * problem.value_noise(point, v) + (abs(s) * error).sum()
        # Differences are made of values, and show no more of a curvature than those can.
        visible = noise <= sy_terms or not problem.accuracy.differenced
        parabolic = abs(rise - sy / 2) <= OFF_PARABOLA * (abs(sy) + sy_terms / CLEAR**2) + noise
        if visible and parabolic:
            # Far beyond one variable's size, the curvature in the others is not that at x.
            far = abs(s) > size / PROBE
            if any_true(far):
                seen *= far
            diagonal = np.maximum(diagonal, seen * (seen / (sy_terms + TINY)) * (s != 0))
            terms = np.maximum(terms, seen / (largest(s / (size + TINY)) + TINY))
    return diagonal, np.maximum(terms, diagonal * size), change
