"""Evidence that the objective has no lower bound: a feasible ray along which it keeps falling."""

import numpy as np

from ..model.arrays import CLEAR, TINY, Array, all_true, finite, largest
from ..model.certificate import Certificate
from ..model.point import Point
from ..model.problem import Problem

DIVERGENCE = 1e8  # growth of x past its natural size at which unboundedness is suspected
HORIZON = 1e40  # and that up to which the objective must fall; no SI quantity is so large
EXPANSION = 100.0  # the factor on the step, from one value to the next
LINEAR = 1e-7  # relative violation of a linear constraint that a ray may have
NONLINEAR = 1e-4  # the same for a function, which a straight line only nearly follows
DEEP = 1e3  # a valley's floor must be so many times below what the start suggests for f
PASSES = 10  # over the linear constraints, each of which fixes the variables of those that block


def unbounded(problem: Problem, start: Certificate, c: Certificate) -> bool:
    """Whether x has diverged along the constraints, and the objective falls all the way beyond.

    Small entries of its direction may be those that have settled, or those with small units. Both
    are tried. The evidence holds each constraint to its own terms, so no unit can make it false.
    """
    size = largest(c.x)
    if size < DIVERGENCE or c.fun >= start.fun:
        return False
    lengths = c.point.J.lengths()
    infeasible = (abs(c.violations) > LINEAR * size * lengths) & (lengths > 0)
    natural = _natural_size(problem, start.point)
    if size < DIVERGENCE * natural or infeasible.any():
        return False
    depth = -DEEP * (abs(start.fun) + natural * largest(start.point.g))
    direction = c.x - start.x
    horizon = max(HORIZON, size * EXPANSION**3)
    small = (abs(direction) < LINEAR * size) & (direction != 0)
    directions = (direction * ~small, direction) if small.any() else (direction,)
    return any(_falls(problem, c, _ray(problem, c, d, horizon), horizon, depth) for d in directions)


def _ray(problem: Problem, c: Certificate, d: Array, horizon: float) -> Array:
    """d, less the variables of the linear constraints that it would violate before the horizon."""
    A = problem.A
    values = c.point.constraints.copy()
    for _ in range(PASSES):
        if not d.any():
            break
        ahead = problem.h.prox(c.x + d / largest(d) * horizon, TINY)
        values[: A.m] = A.dot(ahead)
        added = (abs(problem.violations(values)) - abs(c.violations))[: A.m]
        holds = added <= LINEAR * A.abs_dot(problem.h.shared(ahead))
        if holds.all():
            return d
        d = d * (A.abs_tdot(1.0 * ~holds) == 0)
    return 0 * d


def _falls(problem: Problem, c: Certificate, d: Array, horizon: float, depth: float) -> bool:
    """Whether each fall along the ray is at least half the last, so that their sum has no bound.

    Below the value `depth`, a rise that an error in d explains is forgiven.
    """
    x = c.x
    lowest = c.fun
    fall = 0.0
    while 0 < largest(d) < horizon:
        d = EXPANSION * d
        ahead = problem.h.prox(x + d, TINY)
        value = problem.f.value(ahead) + problem.h.value(ahead)
        if not _functions_hold(problem, c, ahead):
            return False
        if value == -np.inf:
            break
        if not lowest - value > fall / 2:
            # A slight error in d may have climbed the wall of a valley, which is steep beside its
            # floor. Past a true minimum, the gradient and the rise would agree.
            if not (lowest < depth and 0 <= value - lowest < np.inf):
                return False
            gradient = problem.f.gradient(ahead, probe=True)[0]
            return bool(value - lowest < CLEAR * LINEAR * abs(gradient).dot(abs(ahead - x)))
        lowest, fall = value, lowest - value
    return bool(d.any())


def _functions_hold(problem: Problem, c: Certificate, x: Array) -> bool:
    """Whether the constraint functions hold at x, each relative to its own terms."""
    if problem.functions is None:
        return True
    values = problem.constraints(x)
    m = problem.A.m
    if not finite(values):
        return False
    J = problem.functions.jacobian(x, probe=True)[0]
    allowed = NONLINEAR * J.abs_dot(problem.h.shared(x)) + c.tolerances[m:]
    return all_true(abs(problem.violations(values))[m:] <= allowed) and J.is_finite()


def _natural_size(problem: Problem, start: Point) -> float:
    """The largest size that the start, the bounds or the linearised constraints suggest for x."""
    offsets = start.J.dot(start.x) - start.constraints
    limits = (np.array([problem.lower, problem.upper]) + offsets) / (start.J.lengths() + TINY)
    sizes = abs(np.concatenate([problem.x0, problem.h.lower, problem.h.upper, *limits]))
    return max(1.0, largest(sizes[sizes < HORIZON]))
