"""Variable projection (Golub and Pereyra): solves for the linear parameters at given other ones.

Parameters are *linear* if the residuals are affine in all of them together, as they are in the
amplitudes and the baseline of a sum of peaks. Their columns of the Jacobian then come from long
steps, and one subproblem gives their best values within the bounds and the linearised constraints.
"""

from contextlib import suppress

import numpy as np

from ...linalg.dense import Singular
from ...model.arrays import CLEAR, COARSEST, FINEST, TINY, Array, ArrayPair, finite, largest, norm
from ...model.matrix import Matrix
from ...model.point import Point
from ...model.problem import Problem
from .hessian import DenseHessian
from .squares import Squares
from .subproblem import Subproblem

FEW_PARAMETERS = 40  # with more, finding and solving for the linear ones costs too many calls
STRAIGHT = 0.6  # an affine function bends by less than this power of the rounding unit, relatively
REWEIGHTINGS = 10  # the most linear fits for a robust loss


def separated(problem: Problem, squares: Squares, x: Array) -> ArrayPair:
    """Find the linear parameters at x. Returns x with their best values, and their mask.

    Huge residuals hide the small terms and spoil the solution, so it is repeated while they cancel.
    """
    while True:
        r = squares.sample(x)
        J = _columns(problem, squares, x, problem.h.movable, test=True)
        x = _solved(problem, squares, x, J, np.ones(len(r)))
        if not 0 < norm(squares.sample(x)) < FINEST**0.5 * norm(r):
            return x, abs(J).sum(axis=0) > 0


def projected(problem: Problem, squares: Squares, x: Array, linear: Array, weights: Array) -> Array:
    """x with the best values of the `linear` parameters. A robust loss starts from `weights`."""
    return _solved(problem, squares, x, _columns(problem, squares, x, linear, test=False), weights)


def _columns(problem: Problem, squares: Squares, x: Array, chosen: Array, test: bool) -> Array:
    """The Jacobian's columns for a mask of linear parameters, and zeros for the rest.

    The parameters move one after another, and stay moved. Under the `test`, one joins only if twice
    the whole move makes twice the change, which takes a second call.
    """
    h = problem.h
    eps = problem.accuracy.eps
    r = squares.sample(x)
    lengths = h.inward(x, np.where(x, abs(x), h.typical_x(x))) / 2
    J = np.zeros((len(r), len(x)))
    moved = 0 * x
    reached = 0 * r
    for j in chosen.nonzero()[0] if finite(r) else ():
        move = moved.copy()
        move[j] = lengths[j]
        change = squares.sample(x + move) - r
        size = norm(change - reached)
        rounding = CLEAR * eps * (norm(r) + norm(change))
        if not CLEAR * rounding < size < np.inf:
            continue
        if test:
            bend = norm(squares.sample(x + 2 * move) - r - 2 * change)
            if not bend <= eps**STRAIGHT * size + rounding:
                continue
        J[:, j] = (change - reached) / move[j]
        moved = move
        reached = change
    return J


def _solved(problem: Problem, squares: Squares, x: Array, J: Array, weights: Array) -> Array:
    """The minimiser for the residuals r(x) + J (y - x), by iteratively reweighted least squares."""
    if not J.any():
        return x
    r = squares.sample(x)
    y = x
    lengths = np.hypot.reduce(J)
    constraints = problem.constraints(x)
    normals = problem.jacobian(x, probe=True)[0]
    v = np.zeros(normals.m + len(problem.h.base.sums))
    # The other parameters move only for a constraint that the linear ones have no part in.
    scale = np.where(lengths, 1 / lengths, TINY**0.25 * problem.h.typical_x(x))
    with suppress(Singular):
        for _ in range(REWEIGHTINGS):
            point = Point(x, 0.0, (weights * r).dot(J), constraints, normals)
            top = largest(weights) ** 0.5 + TINY
            sub = Subproblem(problem, point, scale / top, v, np.zeros(len(x) + len(v), int))
            R = Matrix(J).scaled(weights**0.5, sub.scale)
            sub.hessian = DenseHessian(R.data, np.full(len(x), COARSEST), 1.0)
            y = sub.solve(sub.hessian.least_damping, sub.g).x
            before = weights
            weights = squares.loss.derivatives(r + J.dot(y - x))[2]
            if not largest(weights - before) > largest(weights) / CLEAR**2:
                break
    return y if finite(y) else x
