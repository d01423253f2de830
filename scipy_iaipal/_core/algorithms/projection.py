"""Projection on linear constraints: exact if a factorisation is cheap, and else one step of it.

With a slack for each inequality, the constraints are K w = b for w = (x, s). K holds the scaled
rows of A, beside minus the identity in the inequalities. A projection is w - K' M^-1 (K w - b)
with the Gram matrix M = K K'. Where that is too dear to factor, M is a diagonal upper bound on it.

Sums that are constant on the domain of h, such as a trace, are taken out of the rows. Rows that are
nearly parallel to such a sum would otherwise meet the domain at a very small angle.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..linalg.normal import cholesky
from ..linalg.sparse import Inverse, operations, superlu
from ..model.arrays import Array
from ..model.matrix import (
    FEW_OPERATOR_ROWS,
    Matrix,
    largest_gram_eigenvalue,
    operator,
    stack,
    sum_rows,
)

FILL = 20  # entries for each number in A, x and b at which a solve costs a few products with A
FEW_ENTRIES = 1_000_000  # a factor with no more entries is always cheap
DENSE_SHARE = 0.1  # a Gram matrix with this share of its entries filled is factored as a dense one
BACK_OFF = 0.3  # share of its tolerance by which an inequality is tightened, so as to end feasible
DUAL_REG = 1e-11  # keeps dependent rows from making the Gram matrix singular
LANCZOS_STEPS = 20  # for the largest eigenvalue of a Gram matrix that is not factored
NORM_MARGIN = 1.05  # the factor that makes their estimate an upper bound


class Projection:
    """The projection for a matrix or operator A, whose `equality` rows have no slack.

    `normals` are the groups of variables with constant sums. The Gram matrix of an operator is
    formed if it has few rows, or at most `effort`.

    Attributes
    ----------
    exact
        Whether M is the Gram matrix itself.
    unit
        The factor on each row of A. Rows get equal lengths: 1 if `exact`, and else such that the
        scaled matrix has norm 1.
    sums
        The orthonormal rows of the constant sums, if there are any.
    """

    def __init__(
        self, A: Matrix, equality: Array, normals: Sequence[Array] = (), effort: int = 0
    ) -> None:
        self.A = A
        self.unit = A.unit_factors()
        sums = sum_rows(normals, A.n)
        self.sums = sums.scaled(sums.unit_factors()) if normals else None
        self.slack_rows = np.flatnonzero(~equality)
        self._equality = equality
        self._bias = np.zeros(A.m)
        self._padding = np.zeros(len(normals))
        N = A.scaled(self.unit)
        rows = N if self.sums is None else stack([N, self.sums], A.n)
        diagonal = np.append(np.where(equality, DUAL_REG, 1.0), self._padding)
        self._inverse = _gram_inverse(rows, diagonal, effort)
        self.exact = self._inverse is not None
        if not self.exact:
            free = operator(
                (A.m, A.n), lambda x: N.dot(self.along(x)), lambda y: self.along(N.tdot(y))
            )
            top = largest_gram_eigenvalue(free, LANCZOS_STEPS)
            self.unit = self.unit / (NORM_MARGIN * top + DUAL_REG) ** 0.5

    def along(self, d: Array) -> Array:
        """The part of a direction that keeps the fixed sums."""
        return d if self.sums is None else d - self.sums.tdot(self.sums.dot(d))

    def solve(self, residual: Array) -> Array:
        """The product with the inverse of M."""
        if self._inverse is None:
            return np.where(self._equality, residual, residual / 2)
        return self._inverse(np.concatenate((residual, self._padding)))[: self.A.m]

    def weights(self, w: Array, b: Array) -> Array:
        """M^-1 (K w - b), one for each row. The entries of b for inequalities are not read."""
        residual = self.unit * self.A.dot(w[: self.A.n])
        slack_residual = residual[self.slack_rows] - w[self.A.n :]
        residual -= b
        residual[self.slack_rows] = slack_residual
        if not self.exact:
            return self.solve(residual)
        # Centring the regularisation on the last weights removes its error as they converge.
        weights = self.solve(residual + self._bias)
        self._bias = DUAL_REG * self._equality * weights
        return weights

    def normal(self, weights: Array) -> Array:
        """K' weights."""
        return np.concatenate(
            (self.along(self.A.tdot(self.unit * weights)), -weights[self.slack_rows])
        )


def _gram_inverse(N: Matrix, diagonal: Array, effort: int) -> Inverse | None:
    """The inverse of N N' + diag(diagonal); None if that is too dear to factor."""
    affordable = max(FILL * (N.data.size + N.m + N.n), FEW_ENTRIES) if N.explicit else FEW_ENTRIES
    small = N.m**2 <= affordable
    if N.dense or not N.explicit:
        can_form = N.dense or N.m <= max(effort, FEW_OPERATOR_ROWS)
        if not (small and can_form):
            return None
        gram = sp.csc_matrix(N.gram())
    elif np.bincount(N.data.indices, minlength=1).max() ** 2 > affordable:
        return None  # a column with k entries is a full k x k block of N N'
    else:
        gram = N.data @ N.data.T
    if small and gram.nnz > DENSE_SHARE * N.m**2:
        return cholesky(gram.toarray(order="C"), diagonal)
    gram = sp.csc_matrix(gram + sp.diags(diagonal))
    most = affordable**2 / N.m  # the operations in a band with so many entries
    if operations(gram, most) <= most:
        inverse: Inverse = superlu(gram, "MMD_AT_PLUS_A").solve
        return inverse
    return None
