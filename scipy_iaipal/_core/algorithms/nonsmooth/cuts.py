"""Cutting planes: linearisations of the functions, at the latest iterates.

The functions are numbered as the m constraints are, and f comes last.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...model.arrays import COARSEST, Array, ArrayPair
from ...model.point import Point

NEAR = 1e-4  # cuts from within this share of each variable's scale may certify x
MEMORY = 3  # points that are kept for each variable, and for three more
KINK = 0.1  # share of their sum by which two cuts' errors at each other's points differ at a kink


class Cuts(NamedTuple):
    """Each array has an entry, or a row of n, for each cut."""

    function: Array  # the number of the function that it linearises
    y: Array  # the point at which it does
    value: Array
    gradient: Array
    error: Array  # a bound for each entry of the gradient

    @staticmethod
    def at(point: Point, functions: Array) -> "Cuts":
        """The cuts of these functions at a point."""
        parts = (part[functions] for part in (values_of(point), *gradients_of(point)))
        return Cuts(functions, np.tile(point.x, (len(functions), 1)), *parts)

    def subset(self, keep: Array) -> "Cuts":
        """The cuts that a mask or some indices select."""
        return Cuts(*(column[keep] for column in self))

    def misses(self, x: Array, values: Array) -> Array:
        """The linearisation errors: how far each cut lies below its entry of `values` at x."""
        return np.asarray(values - self.value - (self.gradient * (x - self.y)).sum(axis=1))

    def errors_at(self, point: Point) -> Array:
        """Their sizes at a point."""
        return abs(self.misses(point.x, values_of(point)[self.function]))

    def kinked(self, weights: Array, noise: float) -> Array:
        """The functions whose cuts show a kink, beyond the noise in the sum with these `weights`.

        On a parabola, two cuts have equal errors at each other's points.
        """
        newest = np.zeros(len(weights), int)
        newest[self.function] = np.arange(len(self.y))
        last = self.subset(newest[self.function])
        ahead = self.misses(last.y, last.value)
        behind = last.misses(self.y, self.value)
        unequal = abs(ahead - behind) - KINK * abs(ahead + behind)
        kinked = weights[self.function] * unequal > noise
        # An active constraint is all but zero, and so its noise is easily underrated.
        change, size = (abs(g).max(axis=1) for g in (self.gradient - last.gradient, last.gradient))
        kinked &= (change > COARSEST * size) | (self.function == len(weights) - 1)
        return np.unique(self.function[kinked])


class Bundle(deque[Cuts]):
    """The cuts at the latest points: of f, and of the constraint functions that were active."""

    def __init__(self, n: int) -> None:
        super().__init__(maxlen=MEMORY * (n + 3))

    def add(self, point: Point, multipliers: Array) -> None:
        """Take the cuts at a point. `multipliers` are those of the last constraints."""
        functions = np.append(multipliers, 1.0).nonzero()[0] + point.J.m - len(multipliers)
        self.append(Cuts.at(point, functions))

    def cuts(self) -> Cuts:
        """All of them, oldest first."""
        return Cuts(*map(np.concatenate, zip(*self, strict=True)))


def values_of(point: Point) -> Array:
    """The values of the m + 1 functions."""
    return np.append(point.constraints, point.f)


def gradients_of(point: Point) -> ArrayPair:
    """The functions' gradients, and bounds on their errors, both of shape (m + 1, n)."""
    gradients = np.vstack((point.J.array(), point.g))
    errors = np.zeros_like(gradients)
    errors[-1] = point.g_error
    if point.c_errors is not None:
        known = point.c_errors.jacobian
        errors[-1 - known.m : -1] = known.array()
    return gradients, errors
