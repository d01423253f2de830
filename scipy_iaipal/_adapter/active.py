"""The active set at a solution, which covariances and sensitivities both need."""

import numpy as np

from .._core.model.arrays import Array
from .._core.model.matrix import Matrix, stack, sum_rows
from .._core.model.point import Point
from .._core.model.problem import Problem


def active_set(problem: Problem, point: Point, v: Array) -> tuple[Array, Array, Matrix]:
    """The active set for the multipliers v, as far as h is polyhedral.

    Returns
    -------
    free
        A mask of the variables that are on no bound, and on no kink of an l1 term.
    active
        A mask of the rows of J: the equalities, those with a multiplier, and the sums.
    J
        The constraints' Jacobian, and below it a row for each sum that h fixes.
    """
    h = problem.h.base
    x = point.x
    free = problem.h.inside(x) & ~h.on_kink(x)
    active = np.append(problem.equality | (v != 0), np.ones(len(h.sums), bool))
    return free, active, stack([point.J, sum_rows(h.groups, len(x))], len(x)) if h.sums else point.J
