"""The second-order check: a search for a descent direction from a point that passes the KKT test.

1. Move the variables in which differences saw no derivative, ever further.
2. Take products of the Lagrangian's Hessian with a few directions of the critical cone.
3. Search along the Newton step in their span.
4. Search both ways along the direction of least curvature.

Values decide each search, so that a fall of third order is seen too.
"""

from collections.abc import Sequence

import numpy as np

from ..linalg.dense import Singular
from ..model.arrays import (
    CLEAR,
    FINEST,
    ROUNDING,
    TINY,
    Array,
    any_true,
    clip,
    largest,
    norm,
)
from ..model.certificate import Certificate
from ..model.problem import Problem
from ..scaling.typical import TypicalX
from .candidate import Candidate
from .critical_cone import WEAK, CriticalCone
from .curvature import PROBE
from .expanding_search import EXPANSION, along_newton_step, in_domain, lagrangian_rise, lowest_along
from .kkt import KktTest
from .least_curvature import least_curved
from .subspace import Subspace
from .valley import valley_goal

FARTHEST = 0.3  # the longest move off a saddle, as a share of the variables' sizes
SHORTER = 30.0  # factor on probes that prove too long
UNSEEN = 0.01  # share of its terms at which the error of a derivative leaves it unknown
# Such a variable is moved by these multiples of max(|x|, 1), for as long as nothing changes.
MULTIPLES = FARTHEST * CLEAR ** np.arange(-1, 4)


def descent(
    problem: Problem, at: Candidate, typical: TypicalX, path: Sequence[Array], share: float = 1.0
) -> Array | None:
    """A point at which the Lagrangian is clearly lower than at a candidate, if one is found.

    `path` holds the iterates that led to it, and `share` shortens the probes.
    """
    c = at.certificate
    test = at.test
    x = c.x
    assert test is not None
    if problem.feasibility_only and not c.fun:
        return None
    found = _far_off(problem, c, test)
    if found is not None or c.point.radius:
        return found

    goal = (at.goal if test.passes else valley_goal(problem, c, test, typical)) - c.error
    # Under noise, probes along a valley would go far, and see less than a Gauss-Newton matrix has.
    noisy_fit = at.iterate.gauss_newton and problem.accuracy.noisy
    valley = any_true(abs(c.residual) > goal) and not noisy_fit
    # A variable that began at zero shows no unit, and is taken to have a size of at least about 1.
    assumed = np.maximum(typical.size, np.minimum(problem.h.typical_x(x), 1.0))
    size = np.where((problem.x0 == 0) | (typical.size == 0), assumed, typical.size) + TINY
    unmoved = problem.h.shared(typical.high - typical.low) <= WEAK * size
    second_order = not at.iterate.gauss_newton and _needed_curvature(problem, c, test, size)
    # An interior-point method's inertia says more than a few products, but cannot see what is flat.
    if at.iterate.convex and not (valley or second_order or (unmoved & problem.h.inside(x)).any()):
        return None
    scale = _probe_lengths(c, test, size, np.where(problem.x0, typical.travel, size), valley)
    try:
        space = Subspace(problem, c, CriticalCone(problem, c, share * scale, test.scale + TINY))
        if valley:
            space.extend_by_conjugate_gradients(goal)
        directions = least_curved(space, at, path, unmoved, second_order)
        if problem.tolerances.stationarity is None:
            found = along_newton_step(space)
    except Singular:
        return None
    if found is not None:
        return found

    for d in filter(largest, directions):
        move = space.cone.scale * d / largest(d)
        limit = np.maximum(FARTHEST * size, EXPANSION * abs(move))
        rise = lagrangian_rise(problem, c, in_domain(problem, x + move), short=True)
        found = lowest_along(problem, c, move, limit, abs(c.residual)) if rise < 0 else None
        if found is not None:
            return found
        quadratic = space.quadratic(move)
        if CLEAR * abs(rise - quadratic) < quadratic:  # the opposite direction then rises too
            break
        # Zeros show no units. Where f is no parabola, the probes may be far too long.
        at_zero = norm(d[unmoved & (x == 0)]) > 0.9 * norm(d)
        if at_zero and rise > CLEAR**2 * problem.value_noise(c.point, c.v) and share > FINEST:
            return descent(problem, at, typical, path, share / SHORTER)
    return None


def _needed_curvature(problem: Problem, c: Certificate, test: KktTest, size: Array) -> bool:
    """Whether some entry of the residual, with its error, is large beside its first-order terms."""
    first = test.scale - test.second
    residual = abs(c.residual) + c.error
    notable = residual * size > CLEAR * ROUNDING * (abs(c.fun) + first.dot(abs(c.x)))
    return bool(np.count_nonzero(notable & (residual > CLEAR * problem.tol * first)))


def _probe_lengths(
    c: Certificate, test: KktTest, size: Array, travel: Array, valley: bool
) -> Array:
    """How far a probe moves each variable, given their sizes and how far the run moved them."""
    lengths = size * clip(PROBE**0.5 * travel / size, PROBE, CLEAR * PROBE)
    variation = abs(c.fun) + (test.scale + TINY).dot(abs(c.x))
    if not (variation and np.count_nonzero(test.diagonal)):
        return lengths
    # In the units of their curvatures, the variables' probes are equally accurate.
    share = max(test.accuracy ** (1 / 3), PROBE / CLEAR)
    even = share * np.sqrt(variation / (test.diagonal + TINY))
    even = np.minimum(even, lengths / PROBE) if valley else np.minimum(CLEAR * even, lengths)
    return np.where(test.diagonal > 0, even, lengths)


def _far_off(problem: Problem, c: Certificate, test: KktTest) -> Array | None:
    """A lower point, further off in the variables whose derivatives differences could not see.

    Those may be unused, or have large units, or be rounded on their way into a simulation.
    """
    point = c.point
    if point.exact:
        return None
    unseen = (point.gradient_error(c.v) >= UNSEEN * test.scale) & problem.h.movable
    unseen &= point.radius > 0 or point.g == 0  # the differences at a kink mix the variables
    if not any_true(unseen):
        return None
    only_inactive = (point.J.abs_tdot(np.ones(point.J.m)) > 0) & (point.J.abs_tdot(c.v) == 0)
    if (unseen & ~only_inactive).any():
        unseen &= ~only_inactive  # those would soon violate their constraints
    direction = np.where(point.x < 0, -1, 1) * problem.h.typical_x(point.x) * unseen
    noise = 2 * problem.value_noise(point, c.v)
    for move in direction, -direction:
        for multiple in MULTIPLES:
            trial = in_domain(problem, point.x + multiple * move)
            rise = lagrangian_rise(problem, c, trial)
            if rise < -noise:
                return trial
            if not rise <= noise or point.nonlinear(trial, problem.constraints(trial)).any():
                break
    return None
