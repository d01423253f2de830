"""Expanding line searches, by values alone, for a clear fall in the Lagrangian."""

import numpy as np

from ..model.arrays import CLEAR, ROUNDING, TINY, Array, all_true, largest
from ..model.certificate import Certificate
from ..model.problem import Problem
from .curvature import PROBE
from .least_curvature import EXPLORED
from .step import NEGLIGIBLE
from .subspace import Subspace

EXPANSION = 4.0  # the factor between trial steps
CONTRACTIONS = 6  # along a Newton step
LONGEST = 100.0  # such a step, as a multiple of max(|x|, 1)


def along_newton_step(space: Subspace) -> Array | None:
    """A lower point along the Newton step in a subspace, which follows any valley in it."""
    if not len(space.basis):
        return None
    problem = space.problem
    c = space.c
    scale = space.cone.scale
    gradient = space.basis @ (scale * c.residual)
    shares = space.solve(gradient)
    d = -shares @ space.basis
    least = problem.tol * abs(c.fun) / CLEAR**2  # the fall that is worth a restart
    least += abs(c.v).dot(c.tolerances)  # what the feasibility tolerances are worth
    if gradient @ shares > 2 * least and largest(d) > EXPLORED:
        move = scale * d / max(1.0, PROBE * largest(d))
        limit = LONGEST * problem.h.typical_x(c.x)
        for _ in range(CONTRACTIONS):
            if -c.residual @ move <= least:
                break
            found = lowest_along(problem, c, move, limit, 0 * move, least)
            if found is not None:
                return found
            move = move / EXPANSION
            limit = 0 * limit
    return None


def lowest_along(
    problem: Problem, c: Certificate, move: Array, limit: Array, slack: Array, least: float = 0.0
) -> Array | None:
    """The lowest point at ever longer multiples of a move, if the fall there exceeds `least`.

    They end at the `limit` in any variable. A first-order fall with derivatives of the size `slack`
    does not count.
    """
    x = c.x
    found = None
    lowest = -least - 2 * problem.value_noise(c.point, c.v)
    first = move
    while move is first or all_true(abs(move) <= limit):
        trial = in_domain(problem, x + move)
        rise = lagrangian_rise(problem, c, trial, short=move is first) + 2 * slack.dot(
            abs(trial - x)
        )
        if rise < lowest:
            lowest = rise
            found = trial
        elif found is not None or not rise < 0:  # a fall that noise may explain can yet grow
            break
        move = EXPANSION * move
    return found


def in_domain(problem: Problem, x: Array) -> Array:
    """The nearest point of the domain of h."""
    h = problem.h
    return h.clip(x if h.separable else h.prox(x, TINY))


def lagrangian_rise(problem: Problem, c: Certificate, trial: Array, short: bool = False) -> float:
    """The Lagrangian at a trial point less that at x, with its rounding added.

    It is infinite if the trial violates an inactive constraint, unless the move is `short`.
    """
    point = c.point
    value = problem.f.value(trial) + problem.h.value(trial)
    constraints = problem.constraints(trial)
    if not short:
        violated = abs(problem.violations(constraints)) > c.tolerances
        if (violated & (c.v == 0) & ~problem.equality).any():
            return np.inf
    rounding = ROUNDING * point.gradient_terms(c.v).dot(abs(trial - point.x))
    # A multiplier that is negligible beside f may as well be zero, and so proves no fall.
    terms = abs(c.v) * point.J.abs_dot(problem.h.typical_x(point.x))
    changes = c.v * (constraints - point.constraints)
    changes[(terms <= NEGLIGIBLE * point.f_terms) & (changes < 0)] = 0.0
    return float(value - c.fun + changes.sum() + rounding)
