"""The KKT system that every QP solver needs, and its dense factorisation:

    [ B_FF   J_RF'     ] [d]   [a]
    [ J_RF  -dual_reg  ] [q] = [b]

F are the free variables and R the active constraints. The dual regularisation is a diagonal of at
least 1/c, so the matrix is nonsingular whatever the rank of J. Right-hand sides are vectors, or
stacks of them in rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..model.arrays import Array, ArrayPair
from ..model.matrix import ArrayFunction

KktSolution = ArrayPair  # (d, q)
Solve = Callable[[Array, Array], KktSolution]

UPDATE_ROUNDING = 1e-15  # relative shift of a diagonal that offsets the rounding in an update
SPARE_ROWS = 20  # active rows beyond the free variables that stay in a dense system


class Singular(Exception):
    """A factorisation, or a QP solver, broke down."""


def kkt_matrix(B: Array, J: Array, diagonal: Array) -> Array:
    """The array [B J'; J diag(diagonal)]."""
    k = len(B)
    order = k + len(J)
    K = np.zeros((order, order))
    K[:k, :k] = B
    K[k:, :k] = J
    K[:k, k:] = J.T
    K.ravel()[k * (order + 1) :: order + 1] = diagonal
    return K


def factor_dense(B: Array, J: Array, dual_reg: Array, unit: float) -> Solve:
    """Factor the system for a dense B_FF and J_RF, by LU with pivoting; `unit` is B's size."""
    k = len(B)
    r = len(J)
    if r > k + SPARE_ROWS:
        return _eliminate_rows(B, J, dual_reg, unit)
    if not k + r:
        return lambda a, b: (a, b)
    K = kkt_matrix(B / unit, J, dual_reg * -unit)
    lu, pivots, info = dgetrf(K.T, overwrite_a=True)
    if info:
        raise Singular
    return in_units(lambda right: dgetrs(lu, pivots, right)[0], k, unit)


def in_units(inverse: ArrayFunction, k: int, unit: float) -> Solve:
    """The solver, given the inverse of the system in (d, q / unit) with k free variables."""

    def solve(a: Array, b: Array) -> KktSolution:
        both = inverse(np.concatenate((a / unit, b), axis=-1).T).T
        return both[..., :k], both[..., k:] * unit

    return solve


def _eliminate_rows(B: Array, J: Array, dual_reg: Array, unit: float) -> Solve:
    """With many more rows than variables, eliminate all but the stiffest rows."""
    order = np.argsort(dual_reg, kind="stable")
    stiff = order[: len(B)]
    soft = order[len(B) :]
    rest = J[soft]
    weighted = rest / dual_reg[soft, None]
    matrix = B + rest.T @ weighted
    matrix.ravel()[:: len(B) + 1] *= 1 + UPDATE_ROUNDING
    inner = factor_dense(matrix, J[stiff], dual_reg[stiff], unit)

    def solve(a: Array, b: Array) -> KktSolution:
        q = np.empty_like(b)
        d, q[..., stiff] = inner(a + b[..., soft] @ weighted, b[..., stiff])
        q[..., soft] = (d @ rest.T - b[..., soft]) / dual_reg[soft]
        return d, q

    return solve
