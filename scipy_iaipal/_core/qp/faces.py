"""Minimises a QP on a face: with the limits of a working set as equalities, and no others.

Each solver finds a correction to given multipliers, so that near a solution its rounding is
relative to the step and not to the gradient.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dgesv

from ..hessians.dense import DenseModel
from ..linalg.dense import KktSolution, Singular, kkt_matrix
from ..model.arrays import Array, ArrayPair
from .subproblem import Step, Subproblem

# Takes a working set and its limits. Returns the values (d, J d), and the multipliers of the bounds
# and of the constraints. All have shape (n + m,). The limits may be overwritten.
FaceSolver = Callable[[Array, Array], ArrayPair]

TINY_ORDER = 130  # up to this many variables and constraints, NumPy's overhead outweighs arithmetic


def face_solver(qp: Subproblem, q: Array) -> FaceSolver:
    """The solver that suits the size of the QP, starting from the multipliers q."""
    if isinstance(qp.model, DenseModel) and qp.J.dense and len(qp.low) <= TINY_ORDER:
        return _from_whole_system(qp, qp.model, q)
    return partial(_through_model, qp, q)


def newton_correction(qp: Subproblem, step: Step, gradient: Array, Jd: Array) -> KktSolution:
    """The changes in d and q that take a step to the minimiser on its face.

    `gradient` is g + B d + J'q.
    """
    n = len(qp.g)
    free, active = step.face()
    limits = np.where(step.working_set[n:] > 0, qp.high[n:], qp.low[n:])
    solve = qp.model.factor(qp.J, free, active, 1 / qp.c[active])
    dd = np.zeros(n)
    dq = np.zeros(qp.J.m)
    dd[free], dq[active] = solve(-gradient[free], (limits + step.q / qp.c - Jd)[active])
    return dd, dq


def _through_model(qp: Subproblem, q: Array, working_set: Array, limits: Array) -> ArrayPair:
    """Let the model factor each face."""
    n = len(qp.g)
    J = qp.J
    d = np.where(working_set, limits, 0.0)[:n]
    q = q * (working_set[n:] != 0)
    dd, dq = newton_correction(qp, Step(d, q, working_set), qp.gradient(d, q), J.dot(d))
    d += dd
    q += dq
    return np.concatenate((d, J.dot(d))), np.concatenate((-qp.gradient(d, q), q))


def _from_whole_system(qp: Subproblem, model: DenseModel, q: Array) -> FaceSolver:
    """Build the KKT matrix of all variables and constraints once, and cut each face out of it."""
    n = len(qp.g)
    order = len(qp.low)
    unit = model.typical()
    K = kkt_matrix(model.B / unit, qp.J.data, -unit / qp.c)
    start = np.concatenate((qp.g, q)) / unit
    descent = -start[:n]
    is_variable = np.zeros(order, bool)
    is_variable[:n] = True

    def solve(working_set: Array, right: Array) -> ArrayPair:
        active = working_set.astype(bool)
        start[:n] = right[:n]
        right[:n] = descent
        u = np.zeros(order)  # (d, q / unit)
        np.putmask(u, active, start)
        unknown = (active ^ is_variable).nonzero()[0]
        if len(unknown):
            rows = K.take(unknown, 0)
            _, _, change, info = dgesv(rows.take(unknown, 1).T, right[unknown] - rows.dot(u), 1, 1)
            if info:
                raise Singular
            u[unknown] += change
        values = K.dot(u)
        bound_multipliers = descent - values[:n]
        values[:n] = u[:n]
        u[:n] = bound_multipliers
        return values, unit * u

    return solve
