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
        before = norm(squares.sample(x))
        x, J = projected(problem, squares, x, None)
        if not 0 < norm(squares.sample(x)) < FINEST**0.5 * before:
            return x, abs(J).sum(axis=0) > 0


def _columns(problem: Problem, squares: Squares, x: Array, linear: Array | None) -> Array:
    """The Jacobian's columns for the linear parameters, and zeros for the rest.

    The parameters move one after another, and stay moved. Unless it is known to be `linear`, one
    joins only if twice the whole move makes twice the change, which takes a second call.
    """
    h = problem.h
    eps = problem.accuracy.eps
    r = squares.sample(x)
    lengths = h.inward(x, np.where(x, abs(x), h.typical_x(x))) / 2
    J = np.zeros((len(r), len(x)))
    moved = 0 * x
    reached = 0 * r
    for j in np.flatnonzero(h.movable if linear is None else linear):
        move = moved.copy()
        move[j] = lengths[j]
        change = squares.sample(x + move) - r
        size = norm(change - reached)
        rounding = CLEAR * eps * (norm(r) + norm(change))
        if not CLEAR * rounding < size < np.inf:
            continue
        if linear is None:
            bend = norm(squares.sample(x + 2 * move) - r - 2 * change)
            if not bend <= eps**STRAIGHT * size + rounding:
                continue
        J[:, j] = (change - reached) / move[j]
        moved = move
        reached = change
    return J


def projected(problem: Problem, squares: Squares, x: Array, linear: Array | None) -> ArrayPair:
    """x with the best values of the linear parameters, and their `_columns`.

    A robust loss is minimised by iteratively reweighted least squares.
    """
    J = _columns(problem, squares, x, linear)
    if not J.any():
        return x, J
    r = squares.sample(x)
    weights = np.ones(len(r))
    y = x
    lengths = np.hypot.reduce(J)
    constraints = problem.constraints(x)
    normals = problem.jacobian(x, probe=True)[0]
    v = np.zeros(normals.m + len(problem.h.base.sums))
    # The other parameters move only for a constraint that the linear ones have no part in.
    scale = np.where(lengths, 1 / lengths, TINY**0.25 * problem.h.typical_x(x))
    with suppress(Singular):
        for _ in range(REWEIGHTINGS):
            point = Point(x, 0.0, (weights * r) @ J, constraints, normals)
            units = scale / largest(weights) ** 0.5
            sub = Subproblem(problem, point, units, v, np.zeros(len(x) + len(v), int))
            R = Matrix(J).scaled(weights**0.5, units)
            sub.hessian = DenseHessian(R.data, COARSEST + 0 * x, 1.0)
            y = sub.solve(sub.hessian.least_damping, sub.g).x
            before = weights
            weights = squares.loss.derivatives(r + J @ (y - x))[2]
            if not largest(weights - before) > largest(weights) / CLEAR**2:
                break
    return y if finite(y) else x, J
