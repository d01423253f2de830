"""The KKT system of `dense.py` for a diagonal B, solved through its normal equations.

The normal matrix is J_RF theta^-1 J_RF' + dual_reg. It is inverted in the way that suits the shape
of J.
"""

from contextlib import suppress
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
from .dense import KktSolution, Singular, factor_dense
from .kkt import Kkt, TooDense
from .normal import DENSE_LIMIT, DENSE_ORDER, SparseNormal, by_columns, cholesky
from .sparse import Inverse

CROWDED = 60  # products in the normal matrix, per entry of J, above which J has dense columns
CROWDED_FEW_ROWS = 12  # that limit where there are few rows, so that a direct product is cheap
STATIC = 1e-10  # the least dual regularisation, relatively, at which static pivots are safe
CG_STEPS = 1000  # the most conjugate gradient steps in one solve
CG_OPERATIONS = 3000  # in a typical solve, for each entry of J
BLOCK = 4096  # columns of a wide matrix that fit in the processor's cache together


def weighted_gram(W: Array, theta: Array, columns: Array | None = None) -> Any:
    """W diag(theta)^-1 W', or that for some columns of W. It makes no copy of a wide W."""
    gram = 0.0
    for start in range(0, len(theta), BLOCK):
        block = np.s_[start : start + BLOCK]
        half = W[:, block] if columns is None else W.take(columns[block], 1)
        half = half * np.sqrt(1 / theta[block])
        gram += half.dot(half.T)
    return gram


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
        """W_F K^-1 W_F' (k, k) for W (k, n), where K^-1 maps a to d for b = 0."""
        gram = weighted_gram(W, self.theta, self.free)
        if len(self.rows):
            product = self.J.dot((W.take(self.free, 1) / self.theta).T)
            gram -= product.T.dot(self.inverse(product))
        return gram

    def tangential(self, y: Array) -> Array:
        """A gradient (n,) on the free variables, less the part that the active rows balance."""
        return self.theta * self.solve(y[self.free], np.zeros(len(self.rows)))[0]


class DiagonalSystems:
    """Factors the faces of one J."""

    last: Face | None = None
    _normal: SparseNormal | None = None
    _augmented: Kkt | None = None
    _iterative = False  # whether conjugate gradients have had to do
    _slow = False  # whether they were slow, so that factors are worth any affordable cost

    def __init__(self, J: Matrix, work: Work, last: "DiagonalSystems | None" = None) -> None:
        """The `last` one is for an earlier Jacobian, whose factors would have cost the same."""
        self.J = J
        self.work = work
        self._last_key: list[bytes] = []
        self._whole = J.data if J.dense else sp.csc_array(J.data)
        if last:
            self._iterative, self._slow = last._iterative, last._slow
        if not J.dense and J.m:
            self._whole.sort_indices()
            self._counts = np.diff(self._whole.indptr).astype(float)
            self._analyse()

    def _analyse(self) -> None:
        """Prepare sparse factors, if they beat dense ones or else conjugate gradients."""
        J = self.J
        most = min(np.inf if self._slow else CG_OPERATIONS * J.data.nnz, self.work.affordable())
        most = sparse.dense_operations(J.m) if J.m <= DENSE_LIMIT else most * (not self._iterative)
        limit = CROWDED if J.m > DENSE_ORDER else CROWDED_FEW_ROWS
        if self._counts.dot(self._counts) <= limit * J.data.nnz:
            self._normal = SparseNormal(self._whole, most)
        elif J.m > 2 * DENSE_ORDER:  # the ordering of the KKT matrix makes dense columns a border
            with suppress(TooDense):
                kkt = Kkt(J.n, J.m, most)
                kkt.load([], 1.0, J, np.ones(J.m))
                self._augmented = kkt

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
        if self._augmented and order > 2 * DENSE_ORDER:
            return _through_augmented(self._augmented, face)
        J = face.J.data
        if self.J.dense and order > 2 * len(theta) + DENSE_ORDER:
            solve = factor_dense(np.diag(theta), J, dual_reg, theta.mean())
            return by_columns(lambda b: solve(0 * theta, -b)[1])
        if self.J.dense:
            half = J / np.sqrt(theta)
            return cholesky(half.dot(half.T), dual_reg)
        if order > DENSE_LIMIT:
            return None
        return cholesky((J.multiply(1 / theta) @ J.T).toarray(), dual_reg)

    def _conjugate_gradients(self, face: Face) -> Inverse:
        """The inverse by conjugate gradients, with Jacobi's preconditioner.

        If they prove slow, later faces are factored at any cost that the run can afford.
        """
        self._iterative = True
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
            q, unfinished = cg(M, b / size, M=sp.diags(1 / diagonal), atol=0, maxiter=CG_STEPS)
            if unfinished and not self._slow:
                self._iterative, self._slow = False, True
                self._analyse()
            return size * q

        return by_columns(inverse)


def _through_augmented(kkt: Kkt, face: Face) -> Inverse:
    """The inverse from the factors of the KKT matrix, which dense columns of J do not fill."""
    rows = kkt.n + face.rows
    unit = face.theta.mean()
    diagonal = np.zeros(kkt.order)
    diagonal[face.free] = face.theta / unit
    diagonal[rows] = np.maximum(unit * face.dual_reg, STATIC)
    if not kkt.factor(diagonal[: kkt.n], diagonal[kkt.n :], diagonal > 0):
        raise Singular

    def inverse(b: Array) -> Any:
        right = np.zeros(kkt.order)
        right[rows] = -b
        return unit * kkt.solve(right)[rows]

    return by_columns(inverse)
