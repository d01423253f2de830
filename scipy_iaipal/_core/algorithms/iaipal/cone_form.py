"""The problem as NL-IAPIAL has it: minimise f(z) + h(z) subject to -g(z) in a cone K.

g holds the m linear constraints A z - b, then one entry for each finite limit of a function.
K is {0} in the equalities and the half-line elsewhere, so a multiplier is projected by clipping.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.arrays import TINY, Array, ArrayOrFloat, finite, largest, norm
from ...model.certificate import Certificate
from ...model.functions import Errors
from ...model.iterate import Iterate
from ...model.matrix import Matrix
from ...model.problem import Problem
from ...model.status import Status, Stop
from ...scaling.equilibration import PROBE
from .equality_form import MARGIN, EqualityForm
from .estimates import FIRST_SHARE
from .settings import Curvature

UNDEFINED = "The paper's methods need the constraints to be defined everywhere."
# By convexity, the violation that the multipliers weigh is worth no more than f and h could trade
# between x and any feasible point. The run gives up once that distance is so many times |x|.
DIVERGED = 1e3
DIVERGING = (
    "The multipliers keep growing, as they do if the constraints cannot be met. "
    "The default variant can tell."
)


class Linearisation(NamedTuple):
    """g at a point, with the Jacobian of the constraint functions there."""

    z: Array
    g: Array
    J: Matrix
    errors: Errors | None

    def derivative_errors(self, d: Array) -> ArrayOrFloat:
        """A bound on what differences add to J d."""
        return 0.0 if self.errors is None else self.errors.jacobian.dot(abs(d))


class ConeForm(EqualityForm):
    """The data, with a check that the active constraints are convex.

    Entry m + i of g is `signs[i] * (c[index[i]] - limits[i])`, for the constraint functions c.
    `L_g[i]` is the largest curvature that it has shown of late.
    """

    def __init__(self, problem: Problem, start: Certificate, curvature: Curvature | None) -> None:
        super().__init__(problem, start, curvature)
        if self.estimated:  # the usual first m_f is far too low where x is small
            self.m_f = max(self.m_f, FIRST_SHARE * self.L_f)
        assert problem.functions is not None
        self.functions = problem.functions
        self.m = m = problem.A.m
        lower = problem.lower[m:]
        upper = problem.upper[m:]
        equal = problem.equality[m:]
        limited = upper < np.inf, (lower > -np.inf) & ~equal
        is_lower, self.index = np.array(np.nonzero(limited))
        self.signs = np.where(is_lower, -1.0, 1.0)
        self.limits = np.array([upper, lower])[is_lower, self.index]
        self.equal = equal[self.index]
        self._count = len(equal)
        self.floor = np.r_[self.floor, np.where(self.equal, -np.inf, 0.0)]

        x = self.z0[: self.n]
        here = self.linearise(self.z0)
        size = problem.h.typical_x(x)
        near = np.r_[x + problem.h.inward(x, PROBE * size), self.z0[self.n :]]
        self.L_g = self.curvatures(here, self.linearise(near), np.zeros(len(here.g)))
        # The Jacobian may vanish at the start, so that a step away counts too, and for a flat
        # function the one that would take it to its limit. That may be a stand-in for infinity.
        nearby = here.J.norm_bound() + norm(self.L_g) * norm(size)
        to_limit = min(norm(np.minimum(here.g[m:], 0.0)) / (norm(size) + TINY), 1.0)
        self._norm_J = math.hypot(self.norm_A, max(nearby, to_limit))
        self._distance = math.inf  # to the furthest linearised constraint; the least so far

    def first_penalty(self) -> float:
        """c1, with an estimate of the largest norm of the Jacobian in place of |A|.

        The paper's floor of 1 is left out. It has a unit, and too large a penalty is never lowered.
        """
        return self.L_f / self._norm_J**2 if self._norm_J else 1.0

    def g(self, z: Array) -> Array:
        """g(z)."""
        values = self.functions.values(z[: self.n])[self.index]
        return np.concatenate((super().g(z), self.signs * (values - self.limits)))

    def linearise(self, z: Array) -> Linearisation:
        """g and its Jacobian."""
        g = self.g(z)
        if finite(g):
            at = Linearisation(z, g, *self.functions.jacobian(z[: self.n]))
            if at.J.is_finite():
                return at
        raise Stop(Status.NOT_FINITE, UNDEFINED)

    def function_multipliers(self, p: Array) -> Array:
        """The multiplier of each constraint function, from those of its limits."""
        return np.bincount(self.index, self.signs * p[self.m :], self._count)

    def J(self, at: Linearisation, d: Array) -> Array:
        """The derivative of g along d."""
        return np.concatenate((self.A(d), self.signs * at.J.dot(d[: self.n])[self.index]))

    def Jt(self, at: Linearisation, p: Array) -> Array:
        """The gradient of p . g."""
        total = self.At(p[: self.m])
        total[: self.n] += at.J.tdot(self.function_multipliers(p))
        return total

    def terms(self, at: Linearisation) -> Array:
        """The size of the terms of each entry of g, which sets its rounding."""
        x = abs(at.z[: self.n])
        linear = self.problem.A.lengths() * x.max() + abs(self.b)
        nonlinear = at.J.abs_dot(x)[self.index] + abs(self.limits)
        return np.asarray(np.concatenate((linear, nonlinear)) + abs(at.g))

    def curvatures(self, old: Linearisation, new: Linearisation, q: Array) -> Array:
        """The curvature of the nonlinear entries of g between two points, beyond their errors.

        One of the wrong sign stops the run, if it has a multiplier q. Inactive constraints, and
        what lies outside the bounds, have no bearing on the answer.
        """
        ends = (old.z[: self.n], new.z[: self.n])
        d = ends[1] - ends[0]
        change = self.signs * (new.J.dot(d) - old.J.dot(d))[self.index]
        rounding = self.precision * (new.J.abs_dot(d) + old.J.abs_dot(d))
        differences = old.derivative_errors(d) + new.derivative_errors(d)
        error = (rounding + MARGIN * differences)[self.index]
        wrong = (q[self.m :] != 0) & (np.where(self.equal, abs(change), -change) > error)
        if wrong.any() and all((x == self.problem.h.clip(x)).all() for x in ends):
            i = wrong.argmax()
            status = Status.NOT_AFFINE if self.equal[i] else Status.NOT_CONVEX
            raise Stop(status, str(self.m + self.index[i]))  # the adapter puts a name to it
        return np.asarray(np.maximum(abs(change) - error, 0.0) / (d @ d + TINY))

    def certify(self, z: Array, p: Array, w: Array, step: float, c: float) -> Iterate:
        """The triple (z, p, w) as an iterate, with one multiplier for each user's constraint."""
        iterate = super().certify(z, np.r_[p[: self.m], self.function_multipliers(p)], w, step, c)
        found = iterate.certificate
        point = found.point
        distance = largest(found.violations / (point.J.row_norms() + TINY))
        self._distance = min(self._distance, distance)
        size = max(norm(self.problem.h.typical_x(point.x)), self._distance)
        worth = abs(found.fun - point.f) + (norm(point.g) + norm(w) + self.m_f * size) * size
        if found.infeasibility > 1 and found.v @ found.violations > DIVERGED * worth:
            raise Stop(Status.STALLED, DIVERGING)
        return iterate
