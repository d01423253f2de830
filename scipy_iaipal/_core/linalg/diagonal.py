"""The KKT system of `dense.py` for a diagonal B, solved through its normal equations.

The normal matrix is J_RF theta^-1 J_RF' + dual_reg. It is inverted in the way that suits the shape
of J.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..model.arrays import Array, largest
from ..model.matrix import Matrix
from ..model.work import Work
from . import sparse
from .dense import KktSolution, factor_dense
from .normal import DENSE_LIMIT, DENSE_ORDER, SparseNormal, by_columns, cholesky
from .sparse import Inverse

CROWDED = 60  # products in the normal matrix, per entry of J, above which J has dense columns
CROWDED_FEW_ROWS = 12  # that limit where there are few rows, so that a direct product is cheap
PIVOTING = 1e-6  # SuperLU's threshold for a pivot off the diagonal
CG_STEPS = 1000  # the most conjugate gradient steps in one solve


@dataclass
class Face:
    """The system for the free variables and active rows, with the `inverse` of its normal matrix.

    B_FF is diag(theta), and `whole` is all of J, as an array or in CSC form.
    """

    whole: Any
    free: Array
    rows: Array
    theta: Array
    dual_reg: Array
    inverse: Inverse

    @cached_property
    def J(self) -> Matrix:
        """J_RF, which is cut out when it is first needed."""
        J = self.whole
        if len(self.free) < J.shape[1]:
            J = J.take(self.free, 1) if isinstance(J, np.ndarray) else J[:, self.free]
        return Matrix(J[self.rows] if len(self.rows) < J.shape[0] else J)

    def solve(self, a: Array, b: Array) -> KktSolution:
        """(d, q) for the right-hand side (a, b)."""
        q = self.inverse(self.J.dot(a / self.theta) - b)
        return (a - self.J.tdot(q)) / self.theta, q

    def form(self, W: Array) -> Any:
        """W K^-1 W' (k, k), where K is the KKT matrix and W (k, free) is padded with zeros."""
        scaled = (W / self.theta).T
        product = self.J.dot(scaled)
        return W.dot(scaled) - product.T.dot(self.inverse(product))

    def tangential(self, y: Array) -> Array:
        """A gradient (n,) on the free variables, less the part that the active rows balance."""
        return self.theta * self.solve(y[self.free], np.zeros(len(self.rows)))[0]


class DiagonalSystems:
    """Factors the faces of one J."""

    last: Face | None = None
    _normal: SparseNormal | None = None

    def __init__(self, J: Matrix, work: Work) -> None:
        self.J = J
        self.work = work
        self._last_key: list[bytes] = []
        self._whole = J.data if J.dense else sp.csc_array(J.data)
        if not J.dense and J.m:
            self._whole.sort_indices()
            self._counts = counts = np.diff(self._whole.indptr).astype(float)
            limit = CROWDED if J.m > DENSE_ORDER else CROWDED_FEW_ROWS
            if counts.dot(counts) <= limit * J.data.nnz:
                self._normal = SparseNormal(self._whole)

    def factor(self, free: Array, rows: Array, theta: Array, dual_reg: Array) -> Face:
        """Factor, unless the last factorisation still stands. A new one voids the last."""
        key = [free.tobytes(), rows.tobytes(), theta.tobytes(), dual_reg.tobytes()]
        if self.last is None or key != self._last_key:
            self.last = None
            # This inverse holds if J_RF is empty.
            face = Face(self._whole, free, rows, theta, dual_reg, lambda b: (b.T / dual_reg).T)
            if len(rows) and len(free):
                face.inverse = self._factor(face) or self._conjugate_gradients(face)
            self.last = face
            self._last_key = key
        return self.last

    def _factor(self, face: Face) -> Inverse | None:
        """The inverse of the normal matrix; None if any factors would be too large."""
        theta = face.theta
        dual_reg = face.dual_reg
        order = len(face.rows)
        if self._normal is not None:
            return self._normal.factor(face.free, face.rows, theta, dual_reg)
        J = face.J.data
        if self.J.dense and order > 2 * len(theta) + DENSE_ORDER:
            solve = factor_dense(np.diag(theta), J, dual_reg, theta.mean())
            return by_columns(lambda b: solve(0 * theta, -b)[1])
        if self.J.dense:
            half = J / np.sqrt(theta)
            return cholesky(half.dot(half.T), dual_reg)
        if order <= 2 * DENSE_ORDER:
            return cholesky((J.multiply(1 / theta) @ J.T).toarray(), dual_reg)
        if order > DENSE_LIMIT and self._fills:
            return None
        return _through_augmented(J, theta, dual_reg)

    @cached_property
    def _fills(self) -> bool:
        """Whether the factors would be all but dense, even with the dense columns set aside."""
        K = _augmented(self._whole, np.ones(self.J.n), np.ones(self.J.m))
        return sparse.front(K) > sparse.FRONT_LIMIT

    def _conjugate_gradients(self, face: Face) -> Inverse:
        """The inverse by conjugate gradients, with Jacobi's preconditioner."""
        J = face.J
        theta = face.theta
        dual_reg = face.dual_reg
        order = len(face.rows)
        # Each dense column adds only one large eigenvalue, if the diagonal leaves it out.
        shares = np.where(sparse.is_long(self._counts[face.free], self.J.m), 1 / order, 1.0)
        diagonal = J.mapped(np.square).dot(shares / theta) + dual_reg
        M = LinearOperator((order, order), lambda q: J.dot(J.tdot(q) / theta) + dual_reg * q)

        def inverse(b: Array) -> Any:
            self.work.check_time()
            size = largest(b) or 1.0
            return size * cg(M, b / size, M=sp.diags(1 / diagonal), atol=0, maxiter=CG_STEPS)[0]

        return by_columns(inverse)


def _augmented(J: Any, top: Array, bottom: Array) -> Any:
    return sp.bmat([[sp.diags(top), J.T], [J, sp.diags(bottom)]], "csc")


def _through_augmented(J: Any, theta: Array, dual_reg: Array) -> Inverse:
    """The inverse from the LU factors of the KKT matrix, which dense columns of J do not fill."""
    unit = theta.mean()
    K = _augmented(J, theta / unit, -unit * dual_reg)
    solve = sparse.pivoted_inverse(K, PIVOTING)

    def inverse(b: Array) -> Any:
        right = np.concatenate((0 * theta, -b))
        solution = solve(right)
        solution += solve(right - K @ solution)  # weak pivoting needs one refinement
        return unit * solution[len(theta) :]

    return by_columns(inverse)
