"""Feasibility restoration, for a run that cannot meet its nonlinear constraints. It solves

    minimise |r|^2 / 2  subject to  lower <= c(x) + weights r <= upper

with the linear constraints and the domain of h as they are. A solution with r not zero is a point
at which the constraints are locally infeasible.

1. If the constraints seem affine, solve this for their linearisations, which takes no calls.
2. Solve it from the point at which the run is stuck.
3. The violation can have minima of its own, so if some remains, solve it again beside the start.
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .model.arrays import CLEAR, TINY, Array, largest
from .model.certificate import Certificate, certify_start
from .model.extension import ExtendedAccuracy, ExtendedConstraints, widened
from .model.functions import Jacobian
from .model.matrix import Matrix
from .model.nonsmooth import Nonsmooth
from .model.point import Point
from .model.polyhedron import Polyhedron
from .model.problem import Problem, Tolerances
from .model.status import Status
from .model.work import Work
from .phase import Method
from .scaling.typical import TypicalX
from .termination.candidate import Candidate

ITERATIONS = 200  # for one solve, with one more for each variable
TOLERANCE = 1e-6  # the least `tol` of such a solve
RESTORED = 1e-4  # share of the violation at which the job is done; its square refutes a conflict
INSIDE = 0.1  # share of their sizes by which the variables are moved for step 3


class Restored(NamedTuple):
    """A point at which the constraints nearly hold, or else weights on those that cannot."""

    certificate: Certificate
    conflict: Array | None = None


class _Done(Exception):
    """Ends a solve early, with a `Restored` or None."""


def restore(
    problem: Problem, origin: Point, stuck: Certificate, typical: TypicalX, method: Method
) -> Restored | None:
    """Steps 1 to 3 by `method`, for a run from `origin`; None if they settle nothing."""
    h = problem.h
    point = stuck.point
    # A variable may be so near zero that the violation does not depend on it at its own size.
    gradient = point.J.abs_tdot(stuck.violations)
    matters = gradient * typical.size > TOLERANCE * stuck.violation**2
    size = np.where(matters, typical.size, h.typical_x(point.x))
    x = h.prox(problem.x0 + h.inward(problem.x0, INSIDE * size), TINY)

    def is_affine_to(y: Array) -> bool:
        return not point.nonlinear(y, problem.constraints(y)).any()

    if not point.nonlinear(origin.x, origin.constraints).any() and is_affine_to(x):
        linearised = replace(problem, functions=_Linearisation(point, problem.A.m))
        found = _least_violation(linearised, stuck, typical.known, method)
        if found and found.conflict is not None and is_affine_to(found.certificate.x):
            c = certify_start(problem, found.certificate.x)
            if c is not None and not c.point.nonlinear(origin.x, origin.constraints).any():
                return Restored(c, found.conflict)

    first = _least_violation(problem, stuck, typical.known, method)
    start = None if first is None or first.conflict is None else certify_start(problem, x)
    if start is None:
        return first
    size = np.maximum(typical.known, abs(x))
    second = _least_violation(problem, start, size, method, RESTORED**2)
    return second if second and second.conflict is None else first


def linear_feasibility(problem: Problem) -> Problem:
    """The linear constraints with no f, which can hide their conflict by dragging x far away."""
    m = problem.A.m
    work = problem.work
    return replace(
        problem,
        f=_HalfSquare(problem.A.n, has_hessian=False),
        h=_domain(problem.h, 0),
        functions=None,
        lower=problem.lower[:m],
        upper=problem.upper[:m],
        work=Work(ITERATIONS / 2, maxtime=work.maxtime, njev=1, started=work.started),
        warm=None,
        feasibility_only=True,
    )


def _least_violation(
    problem: Problem, start: Certificate, size: Array, method: Method, enough: float = RESTORED
) -> Restored | None:
    """Solve from a start, until the share `enough` of its violation is left.

    `size` is a typical x. The weights make each r at most 1 at the start.
    """
    assert problem.functions is not None
    m = problem.A.m
    n = len(size)
    iterations = count(1)
    violations = start.violations[m:]
    # The errors of a linearisation let conflicting constraints seem to meet, far away.
    rough = isinstance(problem.functions, _Linearisation) and start.point.c_errors
    reach = CLEAR * largest(size) if rough else np.inf
    if not violations.any() and start.feasible:
        return Restored(start)
    spans = np.maximum(start.point.J.abs_dot(size)[m:], abs(violations)) + TINY
    weights = spans * (largest(violations / spans) or 1.0)
    elastic = replace(
        problem,
        x0=np.concatenate((start.x, -violations / weights)),
        f=_HalfSquare(n),
        h=_domain(problem.h, len(weights)),
        A=widened(problem.A, len(weights)),
        functions=ExtendedConstraints(problem.functions, n, sp.csr_array(sp.diags(weights))),
        accuracy=ExtendedAccuracy(problem.accuracy, n),
        tolerances=Tolerances(max(problem.tol, TOLERANCE)),
        warm=None,
        feasibility_only=True,
    )

    def record(candidate: Candidate) -> None:
        c = candidate.certificate
        left = largest(abs(c.x[n:]) + abs(c.violations[m:]) / weights)
        if left <= enough and largest(c.violations[:m]) <= enough * largest(start.violations):
            found = certify_start(problem, c.x[:n])
            raise _Done(found and Restored(found))
        if next(iterations) >= ITERATIONS + n or largest(c.x[:n]) > reach:
            raise _Done(None)

    first = certify_start(elastic, elastic.x0)
    if first is None:
        return None
    try:
        outcome = method(elastic, first, record)
    except _Done as done:
        return done.args[0]  # type: ignore[no-any-return]
    if outcome.at is None or outcome.status is not Status.SUCCESS:
        return None
    c = outcome.at.certificate
    found = certify_start(problem, c.x[:n])
    if found is None or found.feasible:
        return found and Restored(found)
    terms = abs(c.v) * c.point.J.abs_dot(elastic.h.typical_x(c.x))
    weights = np.where(terms > RESTORED * largest(terms), c.v, 0.0)
    return Restored(found, weights if largest(weights) else None)


def _domain(h: Nonsmooth, k: int) -> Nonsmooth:
    """The indicator of the domain of h, with k more variables that are free."""
    n = len(h.lower)
    lower = np.pad(h.lower, (0, k), constant_values=-np.inf)
    upper = np.pad(h.upper, (0, k), constant_values=np.inf)
    return replace(
        h,
        value=lambda z: 0.0,
        contains=lambda z: h.contains(z[:n]),
        prox=lambda z, step: np.concatenate((h.prox(z[:n], TINY), z[n:])),
        lower=lower,
        upper=upper,
        base=Polyhedron(lower, upper, None, h.base.sums),
        nonnegative=True,
    )


@dataclass
class _HalfSquare:
    """The objective |r|^2 / 2, where r is what follows the first n variables."""

    n: int
    has_hessian: bool = True
    exact = True

    def value(self, x: Array) -> float:
        return float(x[self.n :] @ x[self.n :]) / 2

    def gradient(self, x: Array, probe: bool = False) -> tuple[Array, None]:
        return np.concatenate((np.zeros(self.n), x[self.n :])), None

    def hessian(self, x: Array) -> Any:
        return sp.csr_array(sp.diags(self.gradient(np.ones(len(x)))[0]))


class _Linearisation:
    """The constraint functions to first order at a point. They follow so many `linear` ones."""

    has_hessian = True
    any_given = False

    def __init__(self, point: Point, linear: int) -> None:
        self.x = point.x
        self.at_x = point.constraints[linear:]
        self.J = Matrix(point.J.data[linear:])
        self.errors = point.c_errors

    def values(self, x: Array) -> Array:
        return self.at_x + self.J.dot(x - self.x)

    def jacobian(self, x: Array, probe: bool = False) -> Jacobian:
        return self.J, self.errors

    def hessians(self, x: Array, v: Array) -> list[Any]:
        return []
