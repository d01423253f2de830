"""The checked problem that every method receives.

minimise f(x) + h(x)  subject to  lower <= (A x, c(x)) <= upper
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import COARSEST, ROUNDING, WIDEST, Array, clip, finite
from .groups import Groups
from .matrix import Matrix, stack
from .polyhedron import Polyhedron
from .work import Work

DEFAULT_TOL = 1e-7
AFFINE = 1e-7  # a function this near its linearisation, relatively, may be affine
NOISE = 10.0  # rounding in a function's value, in rounding units of its terms
CLEAR = 10.0  # a quantity so many times its error is real


@dataclass(frozen=True, slots=True)
class Tolerances:
    """A relative tolerance, and absolute 2-norm ones that each replace a relative test."""

    relative: float = DEFAULT_TOL
    stationarity: float | None = None
    feasibility: float | None = None


class Errors(NamedTuple):
    """What is known of the errors in a function's values and in its Jacobian."""

    noise: Array  # a bound for each value
    jacobian: Matrix  # a bound for each entry
    curvature: Matrix | None  # the size of d2 output_i / d x_j2, if differences showed it
    kinked: bool = False  # whether their error failed to fall with their step


class Accuracy(Protocol):
    """How far the user's functions and their derivatives can be trusted."""

    eps: float  # the rounding unit of their outputs
    product_error: float  # the relative error that was measured in the products of operators
    version: int  # counts the changes after which a point is worth evaluating again

    @property
    def noisy(self) -> bool:
        """Whether noise beyond rounding has been measured in any of them."""

    @property
    def uncontrolled(self) -> bool:
        """Whether differences without error control are in use. They certify nothing."""

    def control_errors(self, on: bool) -> None:
        """Use error-controlled differences from now on, or go back to the user's scheme."""

    def renew(self, x: Array) -> None:
        """Drop whatever is known of derivatives and errors at x that was not measured at x."""

    def refine(self) -> bool:
        """Spare no calls on error-controlled differences; False if that changes nothing."""

    def widen(self, variables: Array) -> bool:
        """Allow longer steps in the variables of a mask; False if there are none to allow."""

    def measure(self, x: Array, thorough: bool) -> bool:
        """Look for noise near x, and if `thorough` for small kinks too; False if nothing is new."""

    def restart(self, units: Array) -> None:
        """Take steps in these units, and forget the noise, since kinks may have misled both."""

    def contradiction(self, *points: Array) -> str:
        """The entries of given derivatives that differences contradict, in words.

        A later point is tried only if those before it are inconclusive.
        """


class Objective(Protocol):
    """The smooth function f."""

    exact: bool  # whether its gradient is given

    def value(self, x: Array) -> float:
        """f(x)."""

    def gradient(self, x: Array, probe: bool = False) -> tuple[Array, Errors | None]:
        """The gradient, with its errors if it has any. A `probe` is not on the path."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` can be called."""

    def hessian(self, x: Array) -> Any:
        """The Hessian: an array, a sparse array or a `LinearOperator`."""


class ConstraintFunctions(Protocol):
    """The constraints c that are given as functions."""

    any_given: bool  # whether any has its own Jacobian

    def values(self, x: Array) -> Array:
        """c(x)."""

    def jacobian(self, x: Array, probe: bool = False) -> tuple[Matrix, Errors | None]:
        """The Jacobian of c, which is explicit, as `Objective.gradient` gives the gradient."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessians` can be called."""

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Matrices or operators whose sum is the Hessian of v . c(x)."""


@dataclass(frozen=True)
class Nonsmooth:
    """The convex term h, bounds included."""

    value: Callable[[Array], float]  # h at a point that is known to be in its domain
    contains: Callable[[Array], bool]
    prox: Callable[[Array, Array | float], Array]  # steps may differ, but not in a group or a sum
    lower: Array  # a box around the domain; the default never calls f outside it
    upper: Array
    base: Polyhedron  # the polyhedral part of h
    polyhedral: bool  # whether that is all of h
    coupled: Groups  # the blocks of the other terms; each has one unit
    normals: tuple[Array, ...] = ()  # index groups whose sum is constant on the domain
    nonnegative: bool = True  # if so, 0 is a subgradient wherever h is 0
    foreign: bool = False  # whether any of the prox is the user's own
    given: bool = False  # whether there is a `prox` at all
    # For a semidefinite cone: the projection of a point, and its derivative there.
    linearised: Callable[[Array], tuple[Array, Callable[[Array], Array]]] | None = None

    @property
    def separable(self) -> bool:
        """Whether h is a box and an l1 term at most, so that its best subgradient is plain."""
        return self.polyhedral and not self.base.sums

    @cached_property
    def blocks(self) -> Groups:
        """The groups of variables that the prox does not separate: `coupled`, and the sums."""
        return self.coupled.joined(group for group, _ in self.base.sums)

    @cached_property
    def movable(self) -> Array:
        """Which variables have room between their bounds."""
        return self.lower < self.upper

    def inside(self, x: Array) -> Array:
        """Which variables are on no bound."""
        return (x > self.lower) & (x < self.upper)

    def shared(self, values: Array) -> Array:
        """The values, with coupled variables at the largest of theirs."""
        return self.coupled.largest(values)

    def typical_x(self, x: Array) -> Array:
        """max(|x|, 1), within the width of the bounds; for a variable at zero, that width."""
        return np.maximum(self.shared(abs(x)), np.where(x, *self._least))

    @cached_property
    def _least(self) -> tuple[Array, Array]:
        """`typical_x` of a small variable, and of one at zero."""
        width = self.upper - self.lower
        return np.minimum(width, 1.0), np.where(width < WIDEST, width, 1.0)


@dataclass(frozen=True)
class Point:
    """A point with everything that the user's functions say about it."""

    x: Array
    f: float
    g: Array  # gradient of f
    constraints: Array  # (A x, c(x))
    J: Matrix  # Jacobian of the constraints
    f_errors: Errors | None = None
    c_errors: Errors | None = None  # of the last constraints, c
    uncontrolled: bool = False  # whether any derivative is a difference without error control
    version: int = 0  # that of the problem's `accuracy`
    spread: Array | float = 0.0  # the terms of gradients that were combined at a kink
    radius: float = 0.0  # the relative distance from which those came

    @property
    def exact(self) -> bool:
        """Whether no error is known in the derivatives of f or of the constraints."""
        return self.f_errors is None and self.c_errors is None

    @cached_property
    def terms(self) -> Array:
        """|J| |x|: the size of the terms of each constraint."""
        return self.J.abs_dot(abs(self.x))

    @cached_property
    def f_terms(self) -> float:
        """|g| . |x|: the same for f."""
        return float(abs(self.g).dot(abs(self.x)))

    @property
    def f_noise(self) -> float:
        """A bound on the noise in f, where one is known."""
        return 0.0 if self.f_errors is None else float(self.f_errors.noise[0])

    @property
    def g_error(self) -> Array | float:
        """A bound on the error in each entry of g."""
        return 0.0 if self.f_errors is None else self.f_errors.jacobian.data[0]

    def constraint_noise(self) -> Array:
        """A bound on the noise in each constraint, where one is known."""
        if self.c_errors is None:
            return np.zeros(self.J.m)
        noise = self.c_errors.noise
        linear = self.J.m - len(noise)
        return np.concatenate((np.zeros(linear), noise)) if linear else noise

    def nonlinear(self, x: Array, values: Array) -> Array:
        """Which constraints, with these values at x, have clearly left their linearisations."""
        s = x - self.x
        change = self.J.abs_dot(abs(s))
        allowed = AFFINE * change + 2 * self.constraint_noise()
        allowed += ROUNDING * (abs(self.constraints) + self.terms)
        if self.c_errors is not None:
            own = np.s_[len(values) - self.c_errors.jacobian.m :]
            allowed[own] += np.minimum(self.c_errors.jacobian.dot(abs(s)), COARSEST * change[own])
        return np.asarray(~(abs(values - self.constraints - self.J.dot(s)) <= allowed))

    def lagrangian_gradient(self, v: Array) -> Array:
        """g + J'v."""
        return self.g + self.J.tdot(v)

    def gradient_error(self, v: Array) -> Array | float:
        """A bound on the error in each entry of g + J'v."""
        return self._weighted("jacobian", v)

    def diagonal_curvature(self, v: Array) -> Array | float:
        """The size of the diagonal of the Lagrangian's Hessian, as far as differences showed it."""
        return self._weighted("curvature", v)

    def _weighted(self, part: str, v: Array) -> Array | float:
        """A part of `Errors`: its one row for f, plus those for c weighted by |v|."""
        of_f = getattr(self.f_errors, part, None)
        of_c = getattr(self.c_errors, part, None)
        total = 0.0 if of_f is None else of_f.data[0]
        return total if of_c is None else total + of_c.tdot(abs(v[len(v) - of_c.m :]))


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

    def violations(self, values: Array) -> Array:
        """How far each constraint, with these values, is above (+) or below (-) its limits."""
        return values - clip(values, self.lower, self.upper)

    def point(
        self, x: Array, probe: bool = False, gradient_from: Point | None = None
    ) -> Point | None:
        """Evaluate everything at x; None if any of it is not finite.

        A `probe` gets differences without error control, and leaves no trace in their steps. The
        gradient of f is taken over from `gradient_from`, if that is given.
        """
        f = self.f.value(x)
        if not math.isfinite(f):
            return None
        values = self.constraints(x)
        if not finite(values):
            return None
        gradient = None if gradient_from is None else (gradient_from.g, gradient_from.f_errors)
        g, f_errors = gradient or self.f.gradient(x, probe)
        if not finite(g):
            return None
        J, c_errors, accuracy = self.A, None, self.accuracy
        if self.functions is not None:
            J, c_errors = self.functions.jacobian(x, probe)
            if not J.is_finite():
                return None
            J = stack([self.A, J], len(x)) if self.A.m else J
        return Point(
            x, f, g, values, J, f_errors, c_errors, accuracy.uncontrolled, accuracy.version
        )

    def refined(self, point: Point) -> Point | None:
        """The point again, if its derivatives or their errors can now be known better."""
        return None if point.version == self.accuracy.version else self.point(point.x)

    def value_noise(self, point: Point, v: Array | None = None) -> float:
        """A bound on the error in f, or with v in the Lagrangian: measured noise, and rounding."""
        rounding = NOISE * self.accuracy.eps
        noise = rounding * (abs(point.f) + point.f_terms) + point.f_noise
        if v is not None:
            terms = abs(point.constraints) + point.terms
            noise += abs(v).dot(rounding * terms + point.constraint_noise())
        return noise
