"""The checked problem that every method receives.

minimise f(x) + h(x)  subject to  lower <= (A x, c(x)) <= upper
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .arrays import Array, finite
from .matrix import Matrix, stack
from .polyhedron import Polyhedron
from .work import Work


class Accuracy(Protocol):
    """How far derivatives can be trusted."""

    eps: float  # the rounding unit of the user's functions

    @property
    def rough(self) -> bool:
        """Whether cheap differences are in use, which must be sharpened before a success."""

    @property
    def precision(self) -> float:
        """The relative error of a derivative: 0 when exact."""

    def sharpen(self) -> None:
        """Use the more accurate differences from now on."""


class Objective(Protocol):
    """The smooth function f."""

    def value(self, x: Array) -> float:
        """f(x)."""

    def gradient(self, x: Array) -> tuple[Array, float]:
        """The gradient, and the error that rounding in f may have put in any entry."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` can be called."""

    def hessian(self, x: Array) -> Any:
        """The Hessian: an array, a sparse array or a `LinearOperator`."""


class CurvedRows(Protocol):
    """The nonlinear rows c."""

    def values(self, x: Array) -> Array:
        """c(x)."""

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian of c, which is explicit."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessians` can be called."""

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Matrices or operators whose sum is the Hessian of v . c(x)."""


@dataclass(frozen=True, slots=True)
class Nonsmooth:
    """The convex term h, bounds included."""

    value: Callable[[Array], float]  # h at a point that is known to be in its domain
    contains: Callable[[Array], bool]
    prox: Callable[[Array, float], Array]
    lower: Array  # a box around the domain; the default never calls f outside it
    upper: Array
    base: Polyhedron  # the polyhedral part of h
    polyhedral: bool  # whether that is all of h
    normals: tuple[Array, ...] = ()  # index groups whose sum is constant on the domain
    nonnegative: bool = True  # if so, 0 is a subgradient wherever h is 0


@dataclass(slots=True)
class Point:
    """A point with everything that the user's functions say about it."""

    x: Array
    f: float
    g: Array  # gradient of f
    rows: Array  # (A x, c(x))
    J: Matrix  # Jacobian of the rows
    noise: float  # bound on the rounding error in an entry of a differenced g
    rough: bool  # whether the derivatives come from differences that can be sharpened


@dataclass(frozen=True, slots=True)
class WarmStart:
    """What an earlier run hands on."""

    v: Array
    penalty: float
    curvature: Array | None  # a matrix or its diagonal, in the user's units


@dataclass(frozen=True, slots=True)
class Problem:
    """The problem, with the counters of the run that solves it."""

    x0: Array  # inside h's box
    f: Objective
    h: Nonsmooth
    A: Matrix
    curved: CurvedRows | None
    lower: Array
    upper: Array
    accuracy: Accuracy
    work: Work
    warm: WarmStart | None = None
    rows_only: bool = False  # whether this is another problem with its objective taken out

    @property
    def suits_newton(self) -> bool:
        """Whether the rows are explicit and h is polyhedral."""
        return self.A.explicit and self.h.polyhedral

    def rows(self, x: Array) -> Array:
        """(A x, c(x))."""
        if self.curved is None:
            return self.A.dot(x)
        return np.concatenate([self.A.dot(x), self.curved.values(x)])

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian of `rows`."""
        if self.curved is None:
            return self.A
        curved = self.curved.jacobian(x)
        return stack([self.A, curved], len(x)) if self.A.m else curved

    def point(self, x: Array) -> Point | None:
        """Evaluate everything at x; None if any of it is not finite."""
        f = self.f.value(x)
        if not math.isfinite(f):
            return None
        rows = self.rows(x)
        g, noise = self.f.gradient(x)
        if not (finite(g) and finite(rows)):
            return None
        J = self.jacobian(x)
        if self.curved is not None and not J.is_finite():
            return None
        return Point(x, f, g, rows, J, noise, self.accuracy.rough)
