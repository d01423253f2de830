"""Whether a problem suits the interior-point method or the homotopy, and at what cost."""

import numpy as np
import scipy.sparse as sp

from ...linalg.sparse import as_sparse, operations
from ...model.arrays import all_true
from ...model.certificate import Certificate
from ...model.matrix import DENSE_VARIABLES, SPARSE_ROWS, SPARSE_SHARE, Matrix
from ...model.point import Point
from ...model.problem import Problem
from ...model.work import Work

LP_ROWS = 100  # a sparse LP with more is the sooner solved by the interior-point method
ASIDE = 0.03  # share of their sizes by which variables move, to show whether constraints are linear
RUN = 3.0  # a run's 20 or so factorisations, over the operations for an entry in a sparse product
FEW = 20  # with fewer variables, there are few vertices to fall into


def looks_sparse(problem: Problem, c: Certificate) -> bool:
    """Whether it looks like a discretised problem or an LP, whose active set has far to move."""
    point = c.point
    J = point.J
    x = c.x
    if J.dense and J.m >= SPARSE_ROWS:
        return False
    if problem.has_hessian and J.n + J.m > DENSE_VARIABLES:
        return problem.warm is None or c.infeasibility > 1  # its QPs would be solved iteratively
    # Differences of a differenced gradient are dear, unless f has few variables.
    cheap = problem.f.exact or np.count_nonzero(point.g) <= SPARSE_SHARE * J.n
    if J.m < SPARSE_ROWS or problem.warm or not cheap:
        return False
    y = x + problem.h.inward(x, ASIDE * problem.h.typical_x(x))
    if problem.functions and point.nonlinear(y, problem.constraints(y)).any():
        return True
    return J.m > LP_ROWS and problem.f.exact and all_true(problem.f.gradient(y, True)[0] == point.g)


def is_cheaper(hessian: Matrix, products: float, work: Work) -> bool:
    """Whether a run would cost less than so many products with a Hessian of this pattern."""
    pattern = abs(as_sparse(hessian).data) + sp.identity(hessian.n, format="csr")
    most = min(products * pattern.nnz / RUN, work.affordable())
    return operations(pattern, most) <= most


def suits_homotopy(problem: Problem, start: Point) -> bool:
    """Whether there is a central path, and the start may be given up for it.

    A small problem keeps a start that was chosen with care, as opposed to equal entries or the
    centre of the box.
    """
    h = problem.h
    x = start.x
    bounded = (np.isfinite(h.lower) | np.isfinite(h.upper)).all()
    plain = np.ptp(x) == 0 or np.allclose(x - h.lower, h.upper - x, atol=0)
    worth = len(x) > DENSE_VARIABLES or (len(x) >= FEW and plain)
    return bool(problem.functions is None and problem.warm is None and bounded and worth)
