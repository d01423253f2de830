"""The violation that each constraint may have: rule (R) of docs/success.md."""

import numpy as np

from .arrays import CLEAR, COARSEST, ROUNDING, TINY, Array, any_true, clip, largest
from .point import Point
from .problem import Link, Problem

DATA_ROUNDING = 1e-11  # what rounding in the data may leave of a constraint whose terms vanish
UNITS = 1e4  # a column that is so many times the least one shows a variable of a tiny unit
OFFSET = 1e3  # the terms of larger variables are taken to cancel, as timestamps do


def feasibility_tolerances(
    problem: Problem, point: Point, v: Array | None = None, prox_error: float = 0.0
) -> Array:
    """The tolerances at a point, of shape (m,). They are stricter without the multipliers v."""
    J = point.J
    h = problem.h
    tol = problem.tol
    if not J.m:
        return point.constraints
    if problem.tolerances.feasibility is not None:
        return np.full(J.m, problem.tolerances.feasibility)
    scale = terms = point.terms if h.polyhedral else J.abs_dot(h.shared(point.x))
    values = abs(point.constraints)
    size = largest(point.x)
    if h.polyhedral and size > OFFSET:
        scale = clip(OFFSET * np.maximum(values, J.lengths()), terms / (CLEAR * OFFSET), terms)
    for link in problem.links:
        if v is not None and _is_epsilon_subgradient(link, point, v, tol):
            scale = scale.copy()
            scale[link.rows] = largest(scale[link.rows])
    tolerances = tol * scale + min(tol, ROUNDING) * values
    if any_true(tolerances <= DATA_ROUNDING * min(size, 1.0) * J.lengths()):
        tolerances += min(tol / ROUNDING, 1.0) * _floor(problem, point, terms, v) + TINY
    if point.c_errors is None and not prox_error:
        return tolerances
    noise = 2 * point.constraint_noise()
    if prox_error:
        noise += 2 * prox_error * J.lengths()
    if any_true(noise > COARSEST * tolerances):
        least_size = np.minimum(h.typical_x(point.x), min(size, 1.0) or 1.0)
        most = COARSEST * np.maximum(terms, J.abs_dot(least_size))
        # Far more than that is no noise, but a function that is out of control.
        tolerances += np.where(noise <= CLEAR**2 * most, np.minimum(noise, most), 0.0)
    return tolerances


def _is_epsilon_subgradient(link: Link, point: Point, v: Array, tol: float) -> bool:
    """Whether a subgradient of g at z is an epsilon-subgradient at D x, for epsilon = tol g(z).

    The gap between D x and z then costs no more than that, and its entries may share one unit.
    """
    epsilon: float = link.rise(point) - v[link.rows].dot(point.constraints[link.rows])
    return abs(epsilon) <= tol * link.term(point.x[link.columns])


def _floor(problem: Problem, point: Point, terms: Array, v: Array | None) -> Array:
    """The tolerance of a constraint whose terms vanish.

    A tiny constant in it shows its unit, unless its multiplier says that it is of no worth to f.
    """
    floor = np.where(terms, ROUNDING, DATA_ROUNDING) * _normwise_size(problem, point)
    values = point.constraints
    lower = problem.lower
    upper = problem.upper
    nearest = np.where(values - lower < upper - values, lower, upper)
    constant = abs(nearest - values + point.J.dot(point.x))
    worthless = 0.0 if v is None else (abs(point.f) + point.f_terms + TINY) / (abs(v) + TINY)
    most = problem.tol * np.maximum(CLEAR**2 * constant, worthless)
    return np.where(constant > COARSEST * terms, np.minimum(floor, most), floor)


def _normwise_size(problem: Problem, point: Point) -> Array:
    """The size of each constraint if all variables were as large as the largest, up to 1.

    Variables of a tiny unit would make that far too large. So one whose column is huge counts for
    less, and a function counts at most as at the start.
    """
    J = point.J
    start = problem.work.start or point
    columns = J.abs_tdot(np.ones(J.m))
    least = columns.min(initial=np.inf, where=columns > 0)
    size = min(largest(point.x), 1.0) * J.abs_dot(np.minimum(UNITS * least / (columns + TINY), 1))
    there = start.J.abs_dot(np.where(start.x, start.x, 1.0))
    there[: problem.A.m] = 0.0
    return np.minimum(size, np.where(there, there, np.inf))


def data_rounding(problem: Problem, point: Point) -> Array:
    """What rounding in the data may leave of constraints whose limit, or whose bounds, are zero."""
    limit = np.minimum(abs(problem.lower), abs(problem.upper))
    bounds = point.J.abs_dot(problem.h.clip(0 * point.x))
    return np.where(
        (limit == 0) | (bounds == 0), DATA_ROUNDING * _normwise_size(problem, point), 0.0
    )
