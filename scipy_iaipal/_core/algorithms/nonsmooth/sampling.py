"""Takes the gradients within one smooth piece, however near the iterates come to the kinks.

The differences go along directions that are conjugate in B, and of equal length in its norm. They
are then short across kinks and long along them, and no linear change of variables alters them.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ...model.arrays import EPS, NOISE, TINY, Array, any_true, clip, inward
from ...model.point import Point
from ...model.problem import Problem
from .cuts import NEAR, gradients_of

JITTER = 30.0  # difference steps by which a point is moved at random, to get it off a kink
MISMATCH = 0.01  # relative error in differences that shows them to have crossed a kink
ATTEMPTS = 4  # points that are tried


class Sampler:
    """Its random numbers have a fixed seed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._random = problem, np.random.default_rng(0)

    def sample(
        self, x: Array, B: Array, square: float, size: Array, v: Array, jitter: bool
    ) -> tuple[Point, bool] | None:
        """x or a point beside it, and whether its gradients are of one piece; None if not finite.

        A difference step s has s'Bs = `square`. `size` is that of each variable, v holds the
        multipliers, and `jitter` says that x is likely to be on a kink.
        """
        problem, h = self.problem, self.problem.h
        if not (jitter or problem.accuracy.uncontrolled):
            point = problem.point(x, probe=True)
            if point is not None:
                return point, True
        found, least = None, np.inf
        for attempt in range(ATTEMPTS):
            steps = self._directions(x, B / square, size)
            move = JITTER * self._random.uniform(0.3, 0.9, len(x)) @ steps
            problem.accuracy.directions = steps
            try:
                y = clip(x + move, h.lower, h.upper) if attempt or jitter else x
                point = problem.point(y, probe=True)
            finally:
                problem.accuracy.directions = None
            if point is not None:
                miss = point.f_noise + abs(v).dot(point.constraint_noise())
                changes = abs(gradients_of(point)[0] @ steps.T).mean(axis=1)
                if miss <= MISMATCH * np.append(abs(v), 1.0).dot(changes) + 2 * square:
                    return point, True
                if miss < least:
                    found, least = (point, False), miss
        return found

    def _directions(self, x: Array, metric: Array, size: Array) -> Array:
        """A step in each row, with a random sign. A variable near a bound moves alone, inwards."""
        h = self.problem.h
        least, most = NOISE * EPS * abs(x), NEAR / JITTER * size
        alone = np.maximum(np.minimum(metric.diagonal() ** -0.5, most), least)
        alone = inward(x, JITTER * alone, h.lower, h.upper) / JITTER
        room = np.minimum(x - h.lower, h.upper - x)
        tight = free = room > 0
        steps = np.diag(alone)
        while any_true(tight) and any_true(free):
            block = np.ix_(free, free)
            factor = dtrtri(dpotrf(metric[block], lower=True)[0], lower=True)[0]
            steps[block] = factor * self._random.choice([-1, 1], (len(factor), 1))
            steps /= np.maximum(abs(steps / most).max(axis=1, keepdims=True), 1.0)
            steps *= np.maximum(least / (abs(steps.diagonal()) + TINY), 1.0)[:, None]
            tight = free & (JITTER * abs(steps).sum(axis=0) > room)
            if any_true(tight):
                free, steps = free & ~tight, np.diag(alone)
        return steps
