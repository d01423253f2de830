"""Finds the direction of least curvature in the critical cone, by a Lanczos-like iteration.

It spends more gradients where the run has kept to a few directions, as a symmetry makes it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgesdd

from ..model.arrays import CLEAR, Array, any_true, irregular, largest, norm
from .candidate import Candidate
from .critical_cone import NEGLIGIBLE
from .curvature import PROBE
from .subspace import MOST_PRODUCTS, Subspace

ORDINARY = 2  # gradients, unless the run has kept to a few directions
SYMMETRIC = 10  # the most gradients if only tied or unmoved variables suggest that it has
WARM = 6  # and the most after a warm start, when a run need not move at all
EXPLORED = 1e-2  # share of a probe's move; a shorter step may be only the error of differences
TIE = 1e-9  # relative difference of variables that are alike, once a saddle has magnified rounding


def least_curved(
    space: Subspace, at: Candidate, path: Sequence[Array], unmoved: Array, second_order: bool
) -> tuple[Array, ...]:
    """The scaled direction of least curvature, both ways; nothing if all plainly curve up.

    `path` holds the run's iterates, and `unmoved` masks the variables that have kept their value.
    `second_order` says that the KKT test needed the curvature, so that the path excuses nothing.
    """
    cone = space.cone
    d = _first_direction(space, unmoved)
    if not np.count_nonzero(d):
        return ()
    unexplored, confined = _unexplored(path, d, cone.scale)
    if norm(unexplored) <= NEGLIGIBLE * norm(d) and not (len(space.basis) or second_order):
        return cone.both_ways(d, inside=True)
    most = MOST_PRODUCTS if confined else SYMMETRIC
    confined = (confined or _is_symmetric(space, d, unmoved)) and not at.iterate.convex
    if unexplored is not d:
        d = max(cone.project(unexplored), d, key=np.any)
    best = d
    ordinary = ORDINARY
    if not cone.has_constraints:  # the KKT test's probes then lie in the cone
        ordinary -= sum(space.add(probe) for probe in at.probes[:ORDINARY])
    most = most if space.problem.warm is None else WARM
    for left in reversed(range(most if confined else ordinary)):
        if not space.extend(d) and not len(space.basis):
            break
        least = space.values[0]
        vector = space.vectors[:, 0]
        best = vector @ space.basis
        if not left or least < -PROBE * largest(space.values):
            break
        residual = vector @ space.products - least * best
        d = max(cone.both_ways(-residual), key=norm)
        if norm(space.outside(d)) <= max(PROBE * abs(least), NEGLIGIBLE * norm(d)):
            break
    convex = len(space.values) > 1 and space.values[0] > EXPLORED * space.values[-1]
    return () if convex and not confined else cone.both_ways(best)


def _first_direction(space: Subspace, unmoved: Array) -> Array:
    """A direction of the cone that leaves the active bounds, and favours unmoved variables."""
    x = space.c.x
    cone = space.cone
    shares = irregular(len(x))
    active = cone.active[: len(x)]
    start = np.where(active, -active * shares, shares - 0.75)
    suspects = unmoved & (active == 0) & ((x == 0) | ~unmoved.all())
    if any_true(suspects):
        start = np.where(suspects, shares, start / CLEAR)
    d = cone.project(start)
    return d if np.count_nonzero(d) else cone.project(-start)


def _unexplored(path: Sequence[Array], d: Array, scale: Array) -> tuple[Array, bool]:
    """The part of d outside the span of the steps, and whether they kept to a subspace."""
    points = np.array(path)
    steps = (points[1:] - points[:-1]) / scale
    steps = steps[abs(steps).max(axis=1) > EXPLORED][-2 * len(d) - 1 :]
    if not len(steps):
        return d, False
    _, values, directions, _ = dgesdd(steps, full_matrices=False)
    span = directions[values > EXPLORED]
    return d - span.dot(d).dot(span), 2 * len(span) < min(len(steps), len(d) + 1)


def _is_symmetric(space: Subspace, d: Array, unmoved: Array) -> bool:
    """Whether d moves a variable that the run has not, or parts ones that it has kept equal."""
    problem = space.problem
    x = space.c.x
    moved = abs(d) > NEGLIGIBLE * largest(d)
    moved[problem.h.coupled.members] = False  # such as a symmetric matrix, whose ties mean nothing
    moved &= not problem.links  # nor do those that total variation makes
    order = moved.nonzero()[0][x[moved].argsort()]
    values = x[order]
    starts = problem.x0[order]
    move = (space.cone.scale * d)[order]
    tied = (values[1:] - values[:-1] <= TIE * abs(values[1:])) & (starts[1:] == starts[:-1])
    tied &= abs(move[1:] - move[:-1]) > NEGLIGIBLE * abs(move[1:])
    # k unrelated values have about TIE k^2 ties by chance.
    return bool(np.count_nonzero(tied) > CLEAR * TIE * len(order) ** 2 or unmoved[moved].any())
