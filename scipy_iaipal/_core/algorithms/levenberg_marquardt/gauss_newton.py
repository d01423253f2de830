"""Plain Gauss-Newton steps, for a fit that converges fast and has no constraints but bounds.

They do without scaling, a trust region and error bounds on differences, which are much of the cost
of a small fit's iteration. The normal equations serve, since the Jacobian has just proved regular.
"""

from collections.abc import Generator

from scipy.linalg.lapack import dposv

from ...model.arrays import Array, all_true, largest
from ...model.certificate import certify
from ...model.iterate import Iterate
from ...model.point import Point
from ...model.problem import Problem
from .squares import Squares

NAME = "fit"
FAST = 0.15  # each step must be shorter than the last by this factor
POLISHED = 3.0  # relative step, in tolerances, below which fast convergence no longer delays a test


def gauss_newton(
    problem: Problem, squares: Squares, x: Array, size: Array, move: float
) -> Generator[Iterate, bool, Point | None]:
    """The iterates from x, which a `move` relative to the variables' `size` has reached.

    Returns the first point that needs the whole method: its errors are due, or its step is too
    long, negligible, meets a bound or raises f. That is None if nothing is finite at x.
    """
    point = None
    while True:
        squares.skip_errors(x)
        new = problem.point(x)
        if not (new and new.exact):
            return new or point
        point = new
        lin = squares.linearisation(x)
        if not lin.J.dense:
            return point
        J = lin.J.data
        _, step, failed = dposv((J.T * lin.weights).dot(J), -point.g)
        x = x + step
        last, move = move, largest(step / size)
        # Differences go on until the monitor has their errors controlled.
        worthwhile = point.uncontrolled or move > POLISHED * problem.tol
        if failed or not (worthwhile and move < FAST * last and all_true(problem.h.inside(x))):
            return point
        c = certify(problem, point, point.constraints, 0.0)
        yield Iterate(c, NAME, step, interior=not point.uncontrolled, gauss_newton=True)
        if not problem.f.value(x) <= (1 + problem.tol) * point.f:
            return point
