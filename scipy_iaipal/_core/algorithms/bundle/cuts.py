"""Cutting planes: linearisations of the nonsmooth functions, sampled just off their kinks.

The functions are numbered as the m constraints are, and f comes last.
"""

from typing import NamedTuple

import numpy as np

from ...model.arrays import EPS, NOISE, TINY, Array, all_true, clip, largest
from ...model.point import Point
from ...model.problem import Problem

# Distances, in the maximum norm of the scaled variables:
NEAR = 1e-4  # cuts from within this distance of x may certify it
RADIUS = 1e-5  # the first sampling radius
JITTER = 0.06  # share of the sampling radius by which a point is moved before it is differenced
MISMATCH = 0.01  # relative error at which a differenced gradient fails its check
ATTEMPTS = 8  # points that are sampled before a cut is given up


class Cuts(NamedTuple):
    """The bundle. Each array has an entry, or a row of n, for each cut."""

    function: Array  # the number of the function that it linearises
    y: Array  # the point at which it does
    value: Array
    gradient: Array
    error: Array  # a bound for each entry of the gradient
    weight: Array  # the size of its multiplier in the last subproblem; 1 for a new cut
    mismatch: Array  # the relative error that a check found in a differenced gradient

    def subset(self, keep: Array) -> "Cuts":
        """The cuts that a mask selects."""
        return Cuts(*(column[keep] for column in self))

    def joined(self, new: "Cuts") -> "Cuts":
        """These cuts, less any that a new one repeats, followed by the new ones."""
        same = abs(self.gradient[:, None] - new.gradient) <= self.error[:, None] + new.error
        repeats = same.all(axis=2) & (self.function[:, None] == new.function)
        kept = self.subset(~repeats.any(axis=1))
        return Cuts(*map(np.concatenate, zip(kept, new, strict=True)))

    def linearisation_errors(self, x: Array, values: Array) -> Array:
        """How far each cut lies below its function at x, where those have m + 1 `values`."""
        at_x = self.value + (self.gradient * (x - self.y)).sum(axis=1)
        errors: Array = values[self.function] - at_x
        return errors

    def locality(self, x: Array, values: Array, scale: Array, tolerance: float) -> Array:
        """The locality measures max(|linearisation error|, concavity |(y - x) / scale|^2).

        A far cut of a nonconvex f may meet it at x by chance, and would then block the steps. The
        concavity is the least that explains why cuts lie above f by more than `tolerance`.
        """
        errors = self.linearisation_errors(x, values)
        of_f = self.function == len(values) - 1
        squares = (((self.y - x) / scale) ** 2).sum(axis=1) * of_f
        concavity = np.max(of_f * (-errors - tolerance) / (squares + NEAR**2))
        measures: Array = np.maximum(abs(errors), concavity * squares)
        return measures


def values_of(point: Point) -> Array:
    """The values of the m + 1 functions."""
    return np.append(point.constraints, point.f)


def evaluate(problem: Problem, x: Array) -> Array:
    """The same at a new point. Where f is not finite, the constraints are not called."""
    f = problem.f.value(x)
    return np.append(problem.constraints(x) if np.isfinite(f) else problem.lower, f)


def gradients_of(point: Point) -> tuple[Array, Array]:
    """The functions' gradients, and bounds on their errors, both of shape (m + 1, n)."""
    gradients = np.vstack((point.J.block(np.arange(point.J.m)), point.g))
    errors = np.zeros_like(gradients)
    if point.f_errors is not None:
        errors[-1] = point.f_errors.jacobian.data
    if point.c_errors is not None:
        known = point.c_errors.jacobian
        errors[-1 - known.m : -1] = known.block(np.arange(known.m))
    return gradients, errors


class Sampler:
    """Takes cuts of the given `functions`. `scale` is the typical size of each variable.

    Trial points land on kinks, where differences would mix the gradients of several pieces. So a
    point is moved at random before it is differenced, and one more value checks the result.
    """

    def __init__(self, problem: Problem, functions: Array, scale: Array, exact: bool) -> None:
        self.problem, self.functions, self.scale, self.exact = problem, functions, scale, exact
        self.radius = RADIUS
        self._random = np.random.default_rng(0)

    def sample(self, x: Array, step: Array, least: float) -> tuple[Point, Cuts] | None:
        """A point beside x + step, and its cuts; None if every attempt fails.

        The step is first extended to the scaled length `least`, if it is shorter.
        """
        h = self.problem.h
        length = largest(step / self.scale) or np.inf
        for attempt in range(ATTEMPTS):
            jitter = self._random.choice([-1, 1], len(x)) * self._random.uniform(0.5, 1, len(x))
            y = clip(x + step * max(1, least / length), h.lower, h.upper)
            move = JITTER * self.radius * self.scale * jitter
            move = np.where(h.inside(y + 2 * move), move, -move)
            if attempt or not (self.exact and step.any()):
                y = clip(y + move, h.lower, h.upper)
            point = self.problem.point(y, probe=True)
            if point is not None:
                ones = np.ones(len(self.functions))
                own = (part[self.functions] for part in (values_of(point), *gradients_of(point)))
                cuts = Cuts._make((self.functions, np.outer(ones, y), *own, ones, 0 * ones))
                if cuts.error.any():
                    cuts = cuts._replace(mismatch=self._mismatch(cuts, y))
                if all_true(cuts.mismatch <= MISMATCH):
                    return point, cuts
            if attempt:  # a single failure may be chance
                self.radius = min(2 * self.radius, NEAR / 2)
            least = max(least, self.radius)
        return None

    def _mismatch(self, cuts: Cuts, y: Array) -> Array:
        """How far, relatively, the cuts from y miss the values half a difference step behind it.

        Forward differences of a convex function all err upwards, so their errors cannot cancel.
        """
        step = EPS**0.5 / 2 * self.scale
        z = np.maximum(y - step, self.problem.h.lower)
        sizes = abs(cuts.gradient)
        rounding = NOISE * EPS * (abs(cuts.value) + sizes @ abs(z))
        misses = abs(cuts.linearisation_errors(z, evaluate(self.problem, z))) - rounding
        shares: Array = misses / (sizes @ step + TINY)
        return np.maximum(shares, 0.0)
