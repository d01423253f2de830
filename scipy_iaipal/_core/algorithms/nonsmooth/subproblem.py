"""The QP of nonsmooth BFGS, in the step d and the change t in f:

    minimise    t + d'Bd/2 + h(x + d)
    subject to  g_j'd - e_j <= t               for each cut j of f,
                c_i(x) + g_j'd - e_j <= upper  for each cut j of constraint i; likewise for lower

Cut j has the gradient g_j and the linearisation error e_j at x. A smooth function has one cut, its
linearisation at x, and keeps both its limits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...hessians.dense import DenseModel
from ...linalg.dense import Singular
from ...model.arrays import Array, finite
from ...model.matrix import Matrix
from ...model.point import Point
from ...model.problem import Problem
from ...qp.solver import QpSolver
from ...qp.subproblem import Step, Subproblem
from ...scaling.scaled_problem import ScaledProblem
from .cuts import Cuts, gradients_of, values_of

PENALTY = 1e11  # on the violation of the cuts, as a multiple of the curvature
CURVATURE_IN_T = 1e-8  # keeps the Hessian positive definite; a share of the derivative in t


class Solution(NamedTuple):
    """The solution of the QP, in the user's variables."""

    trial: Array  # x + d, exactly in the domain of h
    d: Array
    t: float
    v: Array  # the multiplier of each constraint
    weights: Array  # the size of each cut's multiplier
    normal: Array | None  # the part of the subgradient of h that is due to its fixed sums
    working_set: Array  # -1 or 1 for a variable on its lower or upper bound, and else 0


def solve_subproblem(
    problem: Problem,
    centre: Point,
    cuts: Cuts,
    errors: Array,
    sides: Array,
    lower: Array,
    upper: Array,
    B: Array,
    scale: Array,
    last: Solution | None = None,
) -> Solution:
    """Solve the QP at the centre, from the working set of the `last` one.

    B acts on d / scale. `sides` is 1 or -1 for a function whose cuts have its upper or its lower
    limit, since they would contradict each other as equalities; it is 0 for a smooth function.
    """
    n = len(scale)
    smooth = np.flatnonzero(sides == 0)
    functions = np.append(smooth, cuts.function)
    side = sides[functions]
    values = values_of(centre)[functions] - side * np.append(0 * smooth, errors)
    gradients = np.vstack((gradients_of(centre)[0][smooth], cuts.gradient))
    lower = np.where(side > 0, -np.inf, np.append(lower, -np.inf)[functions])
    upper = np.where(side < 0, np.inf, np.append(upper, centre.f)[functions])
    model = replace(centre, constraints=values, J=Matrix(gradients))
    scaled = ScaledProblem.of(problem, model, scale)
    rows = scaled.J.m
    low, high = scaled.limits(model, lower, upper, np.zeros(rows))

    # t is variable number n. Its scale is the norm of the newest cut of f.
    of_f = np.flatnonzero(functions == centre.J.m)
    t_scale = scaled.norms[of_f[-1]]
    J = np.insert(scaled.J.block(np.arange(rows)), n, 0, axis=1)
    J[of_f, n] = -t_scale / scaled.norms[of_f]
    hessian = DenseModel(n + 1, CURVATURE_IN_T * t_scale)
    hessian.B[:n, :n] = B
    qp = Subproblem(
        np.append(np.zeros(n), t_scale),
        hessian,
        Matrix(J),
        np.insert(low, n, -np.inf),
        np.insert(high, n, np.inf),
        np.full(rows, PENALTY * max(hessian.typical(), t_scale)),
        problem.work,
    )
    guess = Step.zero(n + 1, rows)
    if last is not None:
        signs = last.working_set, [0], last.v[smooth], [1]
        guess.working_set[: n + 1 + scaled.m] = np.sign(np.concatenate(signs))
    if scaled.h.weights is None:
        step = QpSolver().solve(qp, guess)
    else:
        x = np.append(scaled.off_center(centre.x), 0)
        _, step = QpSolver().solve_with_l1(qp, guess, x, np.append(scaled.h.weights * scale, 0))
    # The weights of f's cuts sum to 1, unless rounding has overwhelmed the QP.
    if not (finite(np.append(step.d, step.q)) and step.q[of_f].any()):
        raise Singular

    q, of_sums = np.split(step.q / scaled.norms, [scaled.m])
    trial = scaled.destination(centre.x, step.d[:n])
    return Solution(
        trial,
        step.d[:n] * scale,
        max((values + gradients @ (trial - centre.x))[of_f]) - centre.f,
        np.bincount(functions, q)[:-1],
        abs(q[len(smooth) :]),
        None if scaled.sums is None else scaled.sums.tdot(of_sums),
        step.working_set[:n],
    )
