"""Takes the gradients within one smooth piece, however near the iterates come to the kinks.

The differences go along directions that are conjugate in B, and of equal length in its norm. They
are then short across kinks and long along them, and no linear change of variables alters them.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ...model.arrays import EPS, NOISE, TINY, Array, any_true, largest, norm
from ...model.point import Point
from ...model.problem import Problem
from .cuts import NEAR

# A point is moved at random to get it off a kink, by these multiples of a step in turn.
JITTERS = 0.0, 30.0, 300.0, 3e3, 3e4
LONGEST = NEAR / 3  # such a move, as a share of each variable's size
VISIBLE = 1e4  # a step changes f by at least so many times its noise, even where B is huge
SQUARE = 10.0  # s'Bs for a difference step s, in units of the noise
MEMORY = 0.7  # factor on the earlier noise, at each sample


class Sampler:
    """Takes gradients, and follows the `noise` in the Lagrangian that their differences show.

    `accuracy` is the largest relative error of a gradient from within one smooth piece.
    """

    def __init__(self, problem: Problem, accuracy: float) -> None:
        self.problem = problem
        self.accuracy = accuracy
        self._random = np.random.default_rng(0)
        self.noise = np.inf

    def sample(
        self, x: Array, B: Array, v: Array, spread: Array, scale: Array, jitter: bool
    ) -> tuple[Point, bool] | None:
        """x or a point beside it, and whether its gradients are accurate; None if not finite.

        v holds the multipliers, and `spread` the size of each entry of the Lagrangian's gradient.
        `jitter` says that x is likely to be on a kink, and so is not tried itself.
        """
        problem = self.problem
        h = problem.h
        eps = problem.accuracy.eps
        f = abs(problem.f.value(x))
        variation = largest(spread * scale) + TINY
        # Where differences show no noise, offsets in x have cancelled exactly.
        rounding = eps * (f + norm(spread * x) + abs(v).dot(abs(problem.constraints(x))))
        noise = min(self.noise if problem.accuracy.uncontrolled else np.inf, rounding)
        self.noise = noise = max(noise, eps * (f + eps**0.5 * variation))
        metric = B / (SQUARE * noise)
        farthest = LONGEST * np.maximum(scale, abs(x))
        most = np.minimum((SQUARE * noise / variation) ** 0.5 * scale, farthest)
        least = np.minimum(VISIBLE * noise / variation * scale, most) + NOISE * EPS * abs(x)
        lengths = np.hypot(np.minimum(metric.diagonal() ** -0.5, most), least)
        found = None
        smallest = np.inf
        for multiple in JITTERS[jitter:]:
            y = x
            if multiple:
                shares = self._random.uniform(0.3, 1, len(x)) * self._random.choice([-1, 1], len(x))
                move = shares * np.minimum(multiple * lengths, farthest)
                y = h.clip(x + np.where(h.inside(x + move), move, -move))
            if problem.accuracy.uncontrolled:
                problem.accuracy.directions = self._directions(
                    y, metric, lengths, least, most, spread > 0
                )
            try:
                point = problem.point(y, probe=True)
            finally:
                problem.accuracy.directions = None
            if point is None:
                continue
            error = largest(point.gradient_error(v) * scale) / variation
            if error <= self.accuracy:
                if not point.exact:  # curvature explains up to half of the square
                    miss = point.f_noise + abs(v).dot(point.constraint_noise())
                    miss = max(miss - SQUARE / 2 * noise, miss / SQUARE)
                    self.noise = MEMORY * noise + (1 - MEMORY) * miss
                return point, True
            if error < smallest:
                found = (point, False)
                smallest = error
        return found

    def _directions(
        self, x: Array, metric: Array, lengths: Array, least: Array, most: Array, felt: Array
    ) -> Array:
        """A step in each row, with a random sign. A variable near a bound moves alone, inwards.

        So does one that the Lagrangian has not `felt`, which the others' errors would make drift.
        The steps reach at least `least` in each variable, and at most about `most`.
        """
        h = self.problem.h
        room = h.room(x)
        upward = h.upper - x > x - h.lower
        free = (room > lengths) & felt
        while True:
            steps = np.diag(np.where(upward, lengths, -lengths))
            block = np.ix_(free, free)
            if any_true(free):
                axes = dtrtri(dpotrf(metric[block], lower=True)[0], lower=True)[0]
                axes /= np.maximum(abs(axes / most[free]).max(axis=1, keepdims=True), 1.0)
                axes = np.linalg.qr(np.vstack((axes, np.diag(least[free]))), mode="r")
                steps[block] = axes * self._random.choice([-1, 1], (len(axes), 1))
            tight = free & (abs(steps).max(axis=0) > room)
            if not any_true(tight):
                return steps
            free = free & ~tight
