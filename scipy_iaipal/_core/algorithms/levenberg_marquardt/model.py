"""Builds the subproblem at each iterate: the variables' scales, and the Hessian."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linalg.kkt import Kkt, TooDense
from ...linalg.sparse import HUB, as_sparse, is_long, operations
from ...model.arrays import EPS, TINY, Array, any_true, clip, largest
from ...model.functions import Errors
from ...model.matrix import Matrix
from ...model.point import Point
from ...model.problem import Problem
from .hessian import DenseHessian, WideHessian
from .secant import SHORT_ROW, DenseSecant, SparseSecant
from .sparse_hessian import IterativeHessian, SparseHessian
from .squares import Linearisation
from .subproblem import Subproblem

DENSE_WORK = 2e7  # m n^2, up to which a sparse Jacobian is faster as an array
FEW_VARIABLES = 100  # up to here, a wide Jacobian is no faster in its row space
FEW_ITERATIONS = 100  # of MINRES; factors that cost no more are taken at once
# A column of J counts as at least so long that a move of its variable by its own size would change
# the residuals by this share. A step then cannot send a weak variable to where it has no effect.
LEAST_EFFECT = 0.3
BESIDE_OTHERS = 0.03  # and by this share of what any variable does, for when the residuals vanish
FREER = 10.0  # factor on the scale of a linear parameter, so that the damping hardly holds it back
MEMORY = 0.5  # share of a column's norm or a variable's size that is remembered one iteration later
CLEAR = 3.0  # a change in a Jacobian of so many times its error is real
NOTABLE = 0.03  # share of the Gauss-Newton curvature at which the second-order term matters
SMALL_RESIDUAL = 0.2  # while f falls by this share, Gauss-Newton steps are good enough


class Model:
    """What is remembered from one iterate to the next.

    Attributes
    ----------
    size
        The recent sizes of x.
    linear
        Under variable projection, the mask of the linear parameters.
    """

    _iterations = 0  # the limit of a solve by MINRES, while that is in use
    large_residual = False  # whether the residuals' own curvature is in the model
    _kkt: Kkt | None = None

    def __init__(self, problem: Problem, J: Matrix, linear: Array | None = None) -> None:
        self.problem = problem
        self.linear = linear
        self.dense = J.compact().dense or max(J.m, J.n) * J.n**2 <= DENSE_WORK
        self.wide = self.dense and J.n > max(2 * J.m, FEW_VARIABLES)
        if not self.dense:
            A = as_sparse(J).data
            augmented = sp.bmat([[sp.identity(J.n), A.T], [A, sp.identity(J.m)]], "csr")
            # Pivoting would spread the fill of hubs, such as the cameras of a bundle adjustment.
            counts = np.diff(augmented.indptr)
            hubs = (counts > HUB * np.median(counts)) & ~is_long(counts, 4 * len(counts))
            self._may_pivot = HUB * counts.dot(hubs) < augmented.nnz
            iteration = 4 * A.nnz + 1e5  # the operations in one of MINRES, with its overhead
            worth = operations(augmented, FEW_ITERATIONS * iteration) / iteration
            if worth > FEW_ITERATIONS:
                self._iterations = min(int(worth), 5 * J.n)
        secant = DenseSecant if self.dense and not self.wide else SparseSecant
        self._of_residuals = secant(J.n)
        self._of_constraints = secant(J.n)
        self._norms = self.size = np.zeros(J.n)
        self._nonlinear = slice(problem.A.m, len(problem.lower))  # among the constraints

    def subproblem(
        self, point: Point, lin: Linearisation, v: Array, working_set: Array, caution: float
    ) -> Subproblem:
        """That at a point, for the last multipliers v. `DenseHessian` explains `caution`."""
        problem = self.problem
        columns = lin.weighted_norms(lin.J)
        scale = self._scale(point.x, columns, lin.norm)
        sub = Subproblem(problem, point, scale, v, working_set)
        sub.linearisation = lin
        R = self._stored(lin.J).scaled(lin.roots, scale)
        if self.wide:
            sub.hessian = WideHessian(R)
        elif self.dense:
            errors = 0.0 if lin.errors is None else lin.weighted_norms(lin.errors.jacobian)
            errors = np.minimum(errors, columns) * scale
            sub.hessian = DenseHessian(R.data, errors, caution)
        elif not self._iterations:
            self._kkt = self._kkt or Kkt(R.n, R.m + len(v), problem.work.affordable())
            try:
                sub.hessian = SparseHessian(R, sub.scaled.J, self._kkt, self._may_pivot)
            except TooDense:
                self._kkt = None
                self._iterations = 5 * R.n
        if self._iterations:
            sub.hessian = IterativeHessian(R, self._iterations, problem.work)
        parts = [self._second_order(lin)] if self.large_residual else []
        if problem.functions:
            parts.append(self._of_constraints.matrix(v[self._nonlinear]))
        S: Any = sum(parts)
        if parts and abs(S).sum() > 0:
            equalities = np.append(problem.equality, np.ones(len(v) - point.J.m, bool))
            sub.hessian.add(Matrix(S).scaled(scale, scale).data, sub.scaled.J, equalities)
        return sub

    def _stored(self, A: Matrix) -> Matrix:
        """An explicit matrix, dense or sparse as the model is."""
        return Matrix(A.array()) if self.dense else as_sparse(A)

    def _scale(self, x: Array, columns: Array, residual: float) -> Array:
        """Units in which the Jacobian's `columns`, given by their norms, have about unit length."""
        self.size = size = np.maximum(abs(x), MEMORY * self.size)
        # A norm that is remembered as far too large would leave its column lost in rounding.
        norms = clip(MEMORY * self._norms, columns, columns / EPS**0.5)
        self._norms = norms if self.linear is None else norms * ~self.linear  # those leap about
        least = max(LEAST_EFFECT * residual / len(x) ** 0.5, BESIDE_OTHERS * largest(norms * x))
        if any_true(norms * size <= least):
            # A variable that is tiny beside its own natural unit may just be passing through zero.
            typical_x = self.problem.h.typical_x(x) + TINY**0.25
            ceiling = (largest(norms * typical_x) or residual or 1.0) / typical_x
            norms = np.maximum(norms, np.minimum(least / np.where(size, size, np.inf), ceiling))
            norms = np.where(norms > TINY**0.5, norms, ceiling)
        return 1 / norms if self.linear is None else np.where(self.linear, FREER, 1.0) / norms

    def _second_order(self, lin: Linearisation) -> Any:
        """The Hessian of f, less J' diag(weights) J."""
        S = self._of_residuals.matrix(lin.derivatives)
        of_loss = lin.curvatures - lin.weights
        J = self._stored(lin.J)
        if not np.count_nonzero(of_loss):
            return S
        if not self.dense:  # a long row would fill the matrix
            short = np.flatnonzero(np.diff(J.data.indptr) <= SHORT_ROW)
            J = Matrix(J.data[short])
            of_loss = of_loss[short]
        return S + J.data.T @ J.scaled(of_loss).data

    def update(self, old: Subproblem, point: Point, lin: Linearisation, v: Array) -> None:
        """Update the secant estimates after a step, and choose whether to use the residuals'."""
        # Factors cost about what one solve that was cut short did, and cannot be interrupted.
        work = self.problem.work
        if not old.hessian.accurate and 3 * work.seconds() < work.maxtime:
            self._iterations = 0
        if self.wide or self._iterations:
            return
        last = old.point
        before = old.linearisation
        s = point.x - last.x
        if last.f - point.f >= SMALL_RESIDUAL * abs(last.f):
            self.large_residual = False
        else:
            squares = before.J.dot(s) ** 2
            change = self._change(before.J, lin.J, before.errors)
            # The curvature along s that the Gauss-Newton matrix misses.
            missed = lin.derivatives.dot(change @ s) + (lin.curvatures - lin.weights).dot(squares)
            notable = abs(missed) > NOTABLE * before.weights.dot(squares)
            damped = old.hessian.damping > old.hessian.least_damping
            if self.large_residual or notable or damped:
                predicted = s @ (self._second_order(before) @ s)
                self.large_residual = abs(missed - predicted) <= abs(missed)
                self._of_residuals.update(s, change, lin.derivatives, old.scale)
        if self.problem.functions:
            rows = self._nonlinear
            change = self._change(
                Matrix(last.J.data[rows]), Matrix(point.J.data[rows]), last.c_errors
            )
            self._of_constraints.update(s, change, v[rows], old.scale)

    def _change(self, old: Matrix, new: Matrix, errors: Errors | None) -> Any:
        """The difference of two Jacobians, without the entries that their errors may explain."""
        J = self._stored(new).data
        change = J - self._stored(old).data
        error = EPS * abs(J) if errors is None else self._stored(errors.jacobian).data
        return change * (abs(change) > CLEAR * error)
