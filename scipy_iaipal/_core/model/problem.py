"""The checked problem that every method receives.

minimise f(x) + h(x)  subject to  lower <= (A x, c(x)) <= upper
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import NOISE, Array, clip, finite
from .functions import Accuracy, ConstraintFunctions, Jacobian, Objective
from .matrix import Matrix, stack
from .nonsmooth import Nonsmooth
from .point import Point
from .work import Work

DEFAULT_TOL = 1e-7


class Undefined(Exception):
    """A function is not finite at a point that a difference needs."""


@dataclass(frozen=True, slots=True)
class Tolerances:
    """A relative tolerance, and absolute 2-norm ones that each replace a relative test."""

    relative: float = DEFAULT_TOL
    stationarity: float | None = None
    feasibility: float | None = None


@dataclass(frozen=True, slots=True)
class Link:
    """The constraints D x - z = 0, by which a term g(D x) of the user's is written as g(z)."""

    rows: slice
    columns: slice  # of z among the variables
    term: Callable[[Array], float]  # g, which is infinite outside its domain

    def rise(self, point: Point) -> float:
        """g(D x) - g(z), which is not finite if D x is outside the domain."""
        z = point.x[self.columns]
        return self.term(z + point.constraints[self.rows]) - self.term(z)


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What an earlier run hands on."""

    v: Array
    penalty: float
    curvature: Array | None  # a matrix or its diagonal, in the user's units
    kinked: bool = False  # whether it ended on a kink


@dataclass(frozen=True)
class Problem:
    """The problem, with the counters of the run that solves it."""

    x0: Array  # inside h's box
    f: Objective
    h: Nonsmooth
    A: Matrix
    functions: ConstraintFunctions | None
    lower: Array
    upper: Array
    accuracy: Accuracy
    work: Work
    tolerances: Tolerances
    warm: WarmStart | None = None
    feasibility_only: bool = False  # whether this is another problem with its objective taken out
    links: tuple[Link, ...] = ()

    @cached_property
    def tol(self) -> float:
        """The relative tolerance."""
        return self.tolerances.relative

    @cached_property
    def equality(self) -> Array:
        """Which constraints have equal limits."""
        return np.equal(self.lower, self.upper)

    @cached_property
    def has_inequalities(self) -> bool:
        """Whether any have not."""
        return not self.equality.all()

    @property
    def suits_sqp(self) -> bool:
        """Whether A is explicit and h is polyhedral."""
        return self.A.explicit and self.h.polyhedral

    @property
    def has_hessian(self) -> bool:
        """Whether f and every constraint function have theirs."""
        return self.f.has_hessian and (self.functions is None or self.functions.has_hessian)

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Matrices or operators whose sum is the Hessian of f + v . constraints."""
        of_f = self.f.hessian(x)
        return [of_f, *(self.functions.hessians(x, v[self.A.m :]) if self.functions else ())]

    def constraints(self, x: Array) -> Array:
        """(A x, c(x))."""
        if self.functions is None:
            return self.A.dot(x)
        values = self.functions.values(x)
        return np.concatenate([self.A.dot(x), values]) if self.A.m else values

    def jacobian(self, x: Array, probe: bool) -> Jacobian:
        """That of the constraints, and the errors of c if it has any."""
        if self.functions is None:
            return self.A, None
        J, errors = self.functions.jacobian(x, probe)
        return stack([self.A, J], len(x)) if self.A.m else J, errors

    def violations(self, values: Array) -> Array:
        """How far each constraint, with these values, is above (+) or below (-) its limits."""
        return values - clip(values, self.lower, self.upper) if len(values) else values

    def point(self, x: Array, probe: bool = False) -> Point | None:
        """Evaluate everything at x; None if any of it is not finite.

        A `probe` gets differences without error control, and leaves no trace in their steps.
        """
        f = self.f.value(x)
        if not math.isfinite(f):
            return None
        values = self.constraints(x)
        if not finite(values):
            return None
        g, f_errors = self.f.gradient(x, probe)
        if not finite(g):
            return None
        J, c_errors = self.jacobian(x, probe)
        accuracy = self.accuracy
        if J is not self.A and not J.is_finite():
            return None
        return Point(
            x, f, g, values, J, f_errors, c_errors, accuracy.uncontrolled, accuracy.version
        )

    def probe(self, x: Array) -> Point:
        """`point` for a probe that a difference of gradients needs. Raises `Undefined`."""
        point = self.point(x, probe=True)
        if point is None:
            raise Undefined
        return point

    def refined(self, point: Point) -> Point | None:
        """The point again, if its derivatives or their errors can now be known better."""
        return None if point.version == self.accuracy.version else self.point(point.x)

    def value_noise(self, point: Point, v: Array | None = None) -> float:
        """A bound on the error in f, or with v in the Lagrangian: measured noise, and rounding."""
        rounding = NOISE * self.accuracy.eps
        noise = rounding * (abs(point.f) + point.f_terms) + point.f_noise
        if v is not None and len(v):
            terms = abs(point.constraints) + point.terms
            noise += abs(v).dot(rounding * terms + point.constraint_noise())
        return noise
