"""Semismooth Newton steps on the augmented Lagrangian, for a semidefinite cone under equalities.

1. Project x - t grad f(x) on the part of the cone that meets the constraints. That projection is
   X(y) = prox(x - t (grad f(x) + A'y)) at the y that maximises a concave dual function, whose
   gradient is A X(y) - b.
2. Find y by Newton's method, with the derivative of the prox and conjugate gradients.
3. Certify X(y) as the next x. Lengthen t if y took few steps, and go to 1.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...model.arrays import EPS, ROUNDING, TINY, Array, norm
from ...model.certificate import Certificate, certify
from ...model.iterate import Iterate
from ...model.matrix import ArrayFunction, Matrix
from ...model.point import Point
from ...model.problem import Problem
from ...scaling.equilibration import PROBE
from ...scaling.first_step import Scales
from ..projection import Projection

CONSTRAINTS = 2  # for each row of the matrix; with more, conjugate gradients cost what they save
FIRST_STEP = 10.0  # times the t that would move x by its own size
GROWTH = 3.0  # of t, after an outer step that took under half the Newton steps that it may
GAIN = 1e-3  # share of the first violation at which y is accurate enough in any case
MAX_STEPS = 20  # outer steps, Newton steps or halvings; a degenerate problem runs out of them
MAX_PRODUCTS = 200  # of conjugate gradients
ARMIJO = 1e-4  # share of the predicted change that a step must achieve
DAMPING = 1e-2  # times the relative violation, since the derivative may be singular
FORCING = 0.1  # the share of the gradient that conjugate gradients may leave


class _Dual(NamedTuple):
    """The dual function at y. The rows of A have unit length."""

    y: Array
    value: float
    noise: float
    gradient: Array
    z: Array
    X: Array  # prox(z)
    derivative: ArrayFunction


def semismooth(
    problem: Problem, start: Certificate, scales: Scales, project: Projection
) -> Generator[Iterate, bool, Certificate]:
    """Yield x after each outer step, for as long as Newton's method converges. Returns the last."""
    few = problem.A.m <= CONSTRAINTS * problem.A.n**0.5
    if problem.h.linearised is None or not (few and problem.equality.all()):
        return start
    unit = project.unit
    size = max(norm(start.x), norm(unit * problem.lower)) or 1.0
    c = start
    curvature = scales.curvature
    t = FIRST_STEP * size / (scales.size * scales.unit_curvature)
    y = (start.v if problem.warm is None else problem.warm.v) / unit
    for _ in range(MAX_STEPS):
        t = min(t, 1 / (curvature + TINY))
        old = c.point
        dual, steps = _maximise(problem, project, old, t, y, 1 - t * curvature)
        if dual is None:
            break
        point = problem.point(dual.X)
        if point is None:
            break
        y = dual.y
        subgradient = (dual.z - dual.X) / t
        error = EPS * norm(dual.z) / t
        c = certify(problem, point, unit * y, 1 / t, subgradient, subgradient_error=error)
        yield Iterate(c, "splitting")
        moved = norm(point.x - old.x)
        if moved > PROBE * norm(point.x):
            curvature = max(curvature, norm(point.g - old.g) / moved)
        if steps < MAX_STEPS / 2:
            t *= GROWTH
    return c


def _maximise(
    problem: Problem, project: Projection, point: Point, t: float, y: Array, flatness: float
) -> tuple[_Dual | None, int]:
    """The dual of the step t from a point, near its maximum; and the Newton steps to it from y.

    `flatness` is 1 - t f''. The violation must be relatively below the dual residual.
    """
    A = problem.A
    unit = project.unit
    linearised = problem.h.linearised
    assert linearised is not None
    b = unit * problem.lower

    def at(y: Array) -> _Dual:
        problem.work.count_inner()
        z = point.x - t * (point.g + A.tdot(unit * y))
        X, derivative = linearised(z)
        value = -X.dot(X) / (2 * t) - b.dot(y)  # less a constant, on a cone
        noise = ROUNDING * (norm(X) * norm(z) / t + abs(b).dot(abs(y)))
        return _Dual(y, value, noise, unit * A.dot(X) - b, z, X, derivative)

    dual = at(y)
    goal = GAIN * norm(dual.gradient)
    for steps in range(MAX_STEPS):
        size = max(norm(dual.X), norm(b)) + TINY
        violation = norm(dual.gradient)
        terms = norm(dual.z - dual.X) + t * norm(point.g) + TINY
        enough = max(size * flatness * norm(dual.X - point.x) / terms, goal)
        if violation <= max(ROUNDING * norm(dual.z), enough if steps else 0):
            return dual, steps
        direction = _newton_direction(A, project, dual, min(violation / size, FORCING)) / t
        for length in 0.5 ** np.arange(MAX_STEPS):
            new = at(dual.y + length * direction)
            if new.value - dual.value >= ARMIJO * length * dual.gradient @ direction - dual.noise:
                break
        else:
            break
        dual = new
    return None, MAX_STEPS


def _newton_direction(A: Matrix, project: Projection, dual: _Dual, error: float) -> Array:
    """t times the Newton step, by conjugate gradients preconditioned with the Gram matrix."""
    unit = project.unit

    def product(p: Array) -> Array:
        d = A.tdot(unit * p)
        return unit * A.dot(dual.derivative(d) + DAMPING * error * d)

    H, M = (LinearOperator((A.m, A.m), f, dtype=float) for f in (product, project.solve))
    goal = FORCING * norm(dual.gradient)
    direction: Array = cg(H, dual.gradient, M=M, atol=goal, maxiter=MAX_PRODUCTS)[0]
    return direction
