"""The aggregate gradients: for each function, the convex combination of its active cuts."""

from dataclasses import replace

import numpy as np

from ...model.arrays import TINY, Array
from ...model.functions import Errors
from ...model.iterate import JUMP
from ...model.matrix import Matrix
from ...model.point import Point
from ...model.problem import Problem
from .cuts import MISMATCH, NEAR, Cuts, evaluate, gradients_of, values_of

BEYOND = 4.0  # times the distance of a cut, so that a step surely crosses the kink before it
PARABOLIC = 0.28  # half the step leaves 1/4 of a second difference; across a kink, 1/3 to 1/2
LEAST_ERROR = 10.0  # the linearisation error may always be so many tolerances of |f + h|
MOST_ERROR = 100.0  # and never more than so many, unless f + h is zero


def aggregate(centre: Point, active: Cuts) -> tuple[Point, dict[int, Array]]:
    """The centre with aggregates in place of its gradients, and those aggregates by function."""
    gradients, errors = gradients_of(centre)
    functions = np.unique(active.function)
    shares = (active.function == functions[:, None]) * active.weight
    shares /= shares.sum(axis=1, keepdims=True)
    gradients[functions] = shares @ active.gradient
    errors[functions] = shares @ active.error

    f_errors, c_errors = centre.f_errors, centre.c_errors
    differenced = functions[errors[functions].any(axis=1)]
    if centre.J.m in differenced:
        f_errors = Errors(np.zeros(1), Matrix(errors[-1:]), None)
    if c_errors is not None and (differenced < centre.J.m).any():
        c_errors = Errors(0 * c_errors.noise, Matrix(errors[-1 - c_errors.jacobian.m : -1]), None)
    point = replace(
        centre,
        g=gradients[-1],
        J=Matrix(gradients[:-1]),
        f_errors=f_errors,
        c_errors=c_errors,
        spread=active.weight @ abs(active.gradient),
        radius=NEAR,
    )
    return point, dict(zip(functions.tolist(), gradients[functions], strict=True))


def error_tolerance(problem: Problem, point: Point, scale: Array) -> float:
    """The weighted linearisation error that the cuts of an aggregate point may have, beyond noise.

    It follows the terms |g|.|x|, but these overstate what is negligible under a large offset.
    A variable that is zero to within `tol` counts with its scale.
    """
    tol = problem.tolerances.relative
    size = abs(point.x)
    terms = float(np.sum(point.spread * np.where(size <= tol * scale, scale, size)))
    value = abs(point.f + problem.h.value(point.x))
    if value > tol * terms:
        terms = min(max(terms, LEAST_ERROR * value), MOST_ERROR * value)
    return tol * terms


def magnifies_errors(active: Cuts, m: int, scale: Array) -> bool:
    """Whether multipliers make the errors of the constraints' cuts larger than f's may be.

    They grow without bound on a constraint with no interior, such as norm(u) = 0.
    """
    terms = active.weight * abs(active.gradient).dot(scale)
    of_f = active.function == m
    return bool((terms * active.mismatch)[~of_f].sum() > MISMATCH * terms[of_f].sum())


def overestimates(problem: Problem, cuts: Cuts, x: Array, tolerance: float) -> Array:
    """Which active, differenced cuts of f lie above it, half way from x to their own points.

    A difference that just crossed a kink is slightly wrong, and the cuts then meet where f has no
    minimum. Each cut costs one value.
    """
    above = np.zeros(len(cuts.y))
    of_f = cuts.function == len(problem.lower)
    for j in np.flatnonzero(of_f & (cuts.weight > 0) & cuts.error.any(axis=1)):
        move = (x - cuts.y[j]) / 2
        above[j] = cuts.value[j] + cuts.gradient[j] @ move - problem.f.value(x - move)
    return np.asarray(cuts.weight * above > tolerance)


def shows_kink(problem: Problem, point: Point, active: Cuts, jumps: Array) -> bool:
    """Whether x is on a kink of an active constraint, or the active cuts differ as across one.

    `jumps` are their gradients less the aggregates. A constraint's single cut may certify x on its
    kink, as on |u| = 0, where SQP would have no gradient.
    """
    moves = BEYOND * (active.y - point.x)
    first = np.argmin(active.function)
    i, gradient = active.function[first], active.gradient[first]
    across = np.copysign(moves[first], gradient)
    least = JUMP * gradient.dot(across) + TINY
    if i < point.J.m and _is_kinked(problem, point, i, across, least):
        return True
    if len(set(active.function)) == len(jumps):
        return False
    worst = np.argmax(active.weight * abs((jumps * moves).sum(axis=1)))
    return _is_kinked(problem, point, active.function[worst], moves[worst], 0.0) is not False


def _is_kinked(problem: Problem, point: Point, i: int, move: Array, least: float) -> bool | None:
    """Whether a second difference of function i, if it is at least `least`, falls as the move does.

    On a parabola it falls as the square. The result is None if the bounds leave no room for it.
    """
    x = point.x
    if not problem.h.inside(np.array([x + move, x - move]))[:, move != 0].all():
        return None
    far, near = (
        evaluate(problem, x + s)[i] + evaluate(problem, x - s)[i] - 2 * values_of(point)[i]
        for s in (move, move / 2)
    )
    return not (abs(far) < least or abs(near) < PARABOLIC * abs(far))
