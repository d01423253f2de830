"""A point's certificate: its multipliers, with the residuals of the KKT conditions for them."""

from typing import NamedTuple

import numpy as np

from .arrays import FINEST, ROUNDING, TINY, Array, ArrayOrFloat, any_true, largest, norm
from .feasibility import DATA_ROUNDING, data_rounding, feasibility_tolerances
from .point import Point
from .problem import Problem

WORTH = 10.0  # a violation may change the objective by this multiple of `tol`, relatively
START_STEP = 1e-4  # prox step that takes x into the domain of h and barely moves it otherwise


class Certificate(NamedTuple):
    """residual = g + subgradient + J'v, with subgradient in dh(x).

    `v`, `v_estimate`, `violations` and `tolerances` have shape (m,), and the other arrays (n,).
    """

    point: Point
    fun: float  # f + h
    v: Array
    v_estimate: Array  # v, before the multipliers of inactive constraints were dropped
    subgradient: Array
    residual: Array
    error: ArrayOrFloat  # a bound on that of each entry of the residual, from the derivatives
    violations: Array  # how far each constraint is above (+) or below (-) its limits
    tolerances: Array  # the violation that each may have
    optimality: float  # 2-norm of the residual, with its error added
    violation: float  # 2-norm of the violations
    infeasibility: float  # the violation in units of its tolerance; x is feasible up to 1
    penalty: float
    subgradient_error: ArrayOrFloat  # in each entry, from rounding in the prox
    prox_error: float  # in an entry of x, where a user's prox was measured to be inexact
    normal: Array | None  # the part of the subgradient that is due to fixed sums, if it is known

    @property
    def x(self) -> Array:
        """The point's."""
        return self.point.x

    @property
    def feasible(self) -> bool:
        """Whether each violation is within its tolerance."""
        return self.infeasibility <= 1

    def is_within_errors(self) -> bool:
        """Whether x is feasible, and the errors of its derivatives may explain its residual."""
        return self.feasible and 2 * norm(self.residual) <= self.optimality


def certify(
    problem: Problem,
    point: Point,
    v: Array,
    penalty: float,
    subgradient: Array | None = None,
    *,
    subgradient_error: ArrayOrFloat = 0.0,
    normal: Array | None = None,
    prox_error: float = 0.0,
    leeway: float = 0.0,
) -> Certificate:
    """The certificate of a point.

    Parameters
    ----------
    v
        Multiplier estimates. Those of constraints that are not at the matching limit are dropped.
    subgradient, subgradient_error
        An element of dh(x) and its rounding error. For a polyhedral h it may be left out, and the
        best one is found; `normal` is then the part that is due to fixed sums.
    leeway
        While x is infeasible, a constraint counts as active if it is within this multiple of the
        worst violation, for methods whose iterates fall on either side of a limit.
    """
    h = problem.h
    x = point.x
    absolute = problem.tolerances.feasibility

    # 1. Feasibility.
    tolerances = feasibility_tolerances(problem, point, v, prox_error)
    violations = problem.violations(point.constraints)
    violation = norm(violations)
    worst = largest(violations / tolerances) if violation else 0.0
    if worst > 1 and absolute is None:
        sizes = abs(violations)
        if any_true((tolerances < sizes) & (sizes <= DATA_ROUNDING * point.J.lengths())):
            tolerances += data_rounding(problem, point) * _blocked(problem, point, violations)
            worst = largest(violations / tolerances)

    # 2. Complementarity.
    v_estimate = v
    value = h.value(x)
    if problem.has_inequalities:
        slack = np.where(
            v > 0, problem.upper - point.constraints, point.constraints - problem.lower
        )
        allowed = max(1.0, leeway * (worst - 1)) * tolerances if leeway else tolerances
        v = np.where(problem.equality | (slack <= allowed), v, 0.0)
    if value == 0 and h.nonnegative and not largest(point.g):  # x minimises f + h by itself
        v = np.zeros_like(v)
        subgradient = np.zeros_like(x)
        subgradient_error = 0.0

    # 3. Stationarity.
    gradient = point.lagrangian_gradient(v)
    if subgradient is None and normal is None:
        subgradient = h.base.nearest_subgradient(x, -gradient)
    elif subgradient is None:
        subgradient = h.base.nearest_subgradient(x, -gradient - normal) + normal
    residual = gradient + subgradient
    for link in reversed(problem.links):
        # The subgradient at z becomes the multiplier, which moves its residual and error to x.
        shift, shift_error = np.zeros((2, len(v)))
        shift[link.rows] = residual[link.columns]
        shift_error[link.rows] = np.broadcast_to(subgradient_error, len(x))[link.columns]
        v = v + shift
        residual = residual + point.J.tdot(shift)
        subgradient_error = subgradient_error + point.J.abs_tdot(shift_error)
        subgradient_error[link.columns] = 0.0
    error = point.gradient_error(v)
    if not (point.exact or point.uncontrolled):
        # The multiplier of a bound takes up any error that is smaller than itself.
        error = np.maximum(error - abs(subgradient) * ~h.inside(x), 0.0) * h.movable
    optimality = norm(residual if point.exact else abs(residual) + error)

    infeasibility = worst if absolute is None else violation / absolute
    if worst and absolute is None and not prox_error and (problem.links or h.coupled):
        worth = _worth_of_violations(problem, point, value, v.dot(violations))
        infeasibility = max(worst, min(worth, worst * problem.tol / FINEST))
    return Certificate(
        point, point.f + value, v, v_estimate, subgradient, residual, error, violations, tolerances,
        optimality, violation, infeasibility, penalty, subgradient_error, prox_error, normal,
    )  # fmt: skip


def _blocked(problem: Problem, point: Point, violations: Array) -> Array:
    """Which constraints are violated with each of their variables at the bound that helps most."""
    h = problem.h
    worsening = np.sign(violations) * point.J.dot(-1.0 * h.side(point.x))
    return worsening >= (1 - ROUNDING) * point.J.abs_dot(1.0 * h.movable)


def _worth_of_violations(problem: Problem, point: Point, h: float, priced: float) -> float:
    """v . violations, which is `priced`, over what rule (V) of docs/success.md allows.

    Constraints can have terms far above what matters to f, as under an offset or in a block of h.
    """
    gap = sum(filter(np.isfinite, (link.rise(point) for link in problem.links))) - priced
    value = abs(point.f) + abs(h) + (0.0 if problem.links else point.f_terms)
    return abs(gap) / (WORTH * problem.tol * value + TINY)


def recertify(problem: Problem, c: Certificate, point: Point, v: Array) -> Certificate:
    """The certificate for other derivatives or multipliers, at a point with the same dh(x)."""
    if problem.h.separable or c.normal is not None:
        return certify(problem, point, v, c.penalty, normal=c.normal, prox_error=c.prox_error)
    errors = {"subgradient_error": c.subgradient_error, "prox_error": c.prox_error}
    return certify(problem, point, v, c.penalty, c.subgradient, **errors)  # type: ignore[arg-type]


def certify_start(problem: Problem, x0: Array, v: Array | None = None) -> Certificate | None:
    """That of x0, brought into the domain of h; None if any function is not finite there."""
    h = problem.h
    x = x0
    subgradient = None
    error = 0.0
    if not h.separable:
        x = h.prox(x0, START_STEP)
        subgradient = np.zeros(len(x))
        if h.value(x) or not h.nonnegative:
            subgradient = (x0 - x) / START_STEP
            error = ROUNDING * largest(x) / START_STEP
    point = problem.point(x)
    if point is None:
        return None
    v = np.zeros(point.J.m) if v is None else v
    return certify(problem, point, v, 0.0, subgradient, subgradient_error=error)
