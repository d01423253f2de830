"""Takes the gradients within one smooth piece, however near the iterates come to the kinks.

The differences go along directions that are conjugate in B, and of equal length in its norm. They
are then short across kinks and long along them, and no linear change of variables alters them.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ...model.arrays import EPS, NOISE, TINY, Array, any_true, clip, largest
from ...model.point import Point
from ...model.problem import Problem
from .cuts import NEAR

# A point is moved at random to get it off a kink, by these multiples of a step in turn.
JITTERS = 0.0, 30.0, 300.0, 3e3, 3e4
LONGEST = NEAR / 3  # such a move, as a share of each variable's size
ACCURACY = 2e-3  # the largest relative error of a gradient, which a convex combination will lessen
VISIBLE = 1e4  # a step changes f by at least so many times its noise, even where B is huge


class Sampler:
    """Its random numbers have a fixed seed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._random = problem, np.random.default_rng(0)

    def sample(
        self,
        x: Array,
        metric: Array,
        noise: float,
        slopes: Array,
        scale: Array,
        v: Array,
        jitter: bool,
    ) -> tuple[Point, bool] | None:
        """x or a point beside it, and whether its gradients are accurate; None if not finite.

        Parameters
        ----------
        metric
            A multiple of B, in whose norm a difference step has unit length.
        noise, slopes, v
            The noise in the Lagrangian, the size of its gradient's entries, and its multipliers.
        jitter
            Whether x is likely to be on a kink, and so is not tried itself.
        """
        problem, h, variation = self.problem, self.problem.h, largest(slopes * scale) + TINY
        farthest = LONGEST * np.maximum(scale, abs(x))
        most = np.minimum((NOISE * noise / variation) ** 0.5 * scale, farthest) + TINY
        least = np.minimum(VISIBLE * noise / variation * scale, most) + NOISE * EPS * abs(x)
        lengths = np.hypot(np.minimum(metric.diagonal() ** -0.5, most), least)
        found, smallest = None, np.inf
        for multiple in JITTERS[jitter:]:
            y = x
            if multiple:
                shares = self._random.uniform(0.3, 1, len(x)) * self._random.choice([-1, 1], len(x))
                move = shares * np.minimum(multiple * lengths, farthest)
                y = clip(x + np.where(h.inside(x + move), move, -move), h.lower, h.upper)
            if problem.accuracy.uncontrolled:
                problem.accuracy.directions = self._directions(y, metric, lengths, least, most)
            try:
                point = problem.point(y, probe=True)
            finally:
                problem.accuracy.directions = None
            error = (
                np.inf if point is None else largest(point.gradient_error(v) * scale) / variation
            )
            if point is not None and error <= ACCURACY:
                return point, True
            if point is not None and error < smallest:
                found, smallest = (point, False), error
        return found

    def _directions(
        self, x: Array, metric: Array, lengths: Array, least: Array, most: Array
    ) -> Array:
        """A step in each row, with a random sign. A variable near a bound moves alone, inwards.

        The steps reach at least `least` in each variable, and at most about `most`.
        """
        h = self.problem.h
        above, below = h.upper - x, x - h.lower
        free = np.minimum(above, below) > lengths
        while True:
            steps, block = np.diag(np.where(above > below, lengths, -lengths)), np.ix_(free, free)
            if any_true(free):
                axes = dtrtri(dpotrf(metric[block], lower=True)[0], lower=True)[0]
                axes /= np.maximum(abs(axes / most[free]).max(axis=1, keepdims=True), 1.0)
                axes = np.linalg.qr(np.vstack((axes, np.diag(least[free]))), mode="r")
                steps[block] = axes * self._random.choice([-1, 1], (len(axes), 1))
            tight = free & (abs(steps).max(axis=0) > np.minimum(above, below))
            if not any_true(tight):
                return steps
            free = free & ~tight
