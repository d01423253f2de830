"""The subproblem's Hessian B = R'R + S + damping I, in scaled variables.

R'R is the Gauss-Newton matrix and S the second-order term. Forming R'R would square the condition
number of R. A step that meets no constraint comes from the singular values of R instead, and any
other from the augmented system, in which u = R d is a further unknown:

    [ S + damping I   R'   J'       ] [d]   [a]
    [ R              -I             ] [u] = [0]
    [ J                   -dual_reg ] [q]   [b]
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesdd

from ...linalg.dense import KktSolution, Singular, Solve, factor_dense
from ...model.arrays import EPS, FINEST, Array, ArrayPair, any_true, finite, largest, norm
from ...model.matrix import Matrix

BALANCE = 1e-5  # least factor on the block -I; at 1, pivoting on it would form R'R after all
LEAST_CURVATURE = 0.02  # share of the curvature of R'R that S must leave, in every direction
AUGMENTATION = 1e4  # curvature that equalities are taken to add along their normals, in that test
TALL = 50  # rows for each column, from which the QR factorisation saves time


class Hessian:
    """B as the QP solvers need it. The last factors are kept, since corrections use them again."""

    R: Matrix
    S: Any = None
    damping = 0.0
    least_damping: float
    accurate = True  # False once an iterative solve has been cut short
    regular = False  # whether the Jacobian is known to have full rank, beyond its errors
    _key: Any = None
    # A subclass's solver for d and (u, q). The diagonal is S + `diagonal`, then -`below`. Pivots
    # are chosen with (u, q) divided by `unit`.
    _factor: Callable[..., Solve]

    def curvature(self, d: Array) -> float:
        """d'Bd, without the damping."""
        u = self.R.dot(d)
        return float(u.dot(u) if self.S is None else u.dot(u) + d.dot(self.S.dot(d)))

    def dot(self, d: Array) -> Array:
        """B d."""
        product = self.R.tdot(self.R.dot(d)) + self.damping * d
        return product if self.S is None else product + self.S.dot(d)

    def typical(self) -> float:
        """A typical eigenvalue: the scaling gives R columns of about unit length."""
        return 1.0 + self.damping

    def add(self, S: Any, J: Matrix, equalities: Array) -> None:
        """Add S, if this kind of Hessian can hold one."""

    def factor(
        self, J: Matrix, free: Array, rows: Array, dual_reg: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the system for the `free` variables and these `rows` of J."""
        m = self.R.m
        diagonal = self.damping + (np.zeros(len(free)) if extra is None else extra)
        key = free.tobytes(), rows.tobytes(), dual_reg.tobytes(), diagonal.tobytes()
        if key != self._key:
            unit = max(self.damping**0.5, BALANCE)
            below = np.concatenate((np.ones(m), dual_reg))
            self._solve = self._factor(J, free, rows, diagonal, below, unit)
            self._key = key
        solve_augmented = self._solve

        def solve(a: Array, b: Array) -> KktSolution:
            d, both = solve_augmented(a, np.concatenate((np.zeros(m), b)))
            return d, both[m:]

        return solve


class DenseHessian(Hessian):
    """R is the n x n matrix diag(sigma) V', from the singular values of the Jacobian."""

    least_damping = 1e-24  # only a column of zeros needs any

    def __init__(self, J: Array, errors: Array, caution: float) -> None:
        """`errors` holds the norm of the error in each column of the m x n Jacobian J.

        Singular values that are lost in those errors are raised, in proportion to `caution`.
        """
        sigma, Vt = singular_values(J)
        # Where J is all error, so is the gradient. Some curvature keeps x from wandering there.
        error = abs(Vt).dot(errors + len(Vt) * EPS)
        self.regular = sigma[-1] > max(largest(error), BALANCE)
        if any_true(sigma <= error):
            sigma = np.where(sigma > error, sigma, np.maximum(caution * error**0.25, sigma))
        self._sigma = sigma
        self._Vt = Vt
        self.R = Matrix(sigma[:, None] * Vt)

    def solve(self, g: Array) -> Array:
        """B^-1 g, where there are no equalities."""
        solution: Array = (self._Vt.dot(g) / (self._sigma**2 + self.damping)).dot(self._Vt)
        return solution

    def whitened(self, w: Array) -> Any:
        """R^-1 w."""
        return (w / self._sigma).dot(self._Vt)

    def add(self, S: Any, J: Matrix, equalities: Array) -> None:
        """Add S, modified so that B is positive definite along a mask of rows of J.

        With T'T = R'R + AUGMENTATION J'J, the eigenvalues of I + T^-T S T^-1 are replaced by their
        sizes, and by no less than LEAST_CURVATURE.
        """
        sigma, Vt = singular_values(
            np.concatenate((self.R.data, AUGMENTATION**0.5 * J.block(np.flatnonzero(equalities))))
        )
        sigma = np.maximum(sigma, EPS**0.5)[:, None]
        inverse = Vt / sigma
        relative = inverse @ S @ inverse.T
        if finite(relative):
            values, vectors = np.linalg.eigh(relative)
            basis = vectors.T @ (sigma * Vt)
            modified = np.maximum(abs(1 + values), LEAST_CURVATURE)
            self.S = S + (basis.T * (modified - (1 + values))) @ basis
            self._sigma, self._Vt = singular_values(np.sqrt(modified)[:, None] * basis)

    def _factor(
        self, J: Matrix, free: Array, rows: Array, diagonal: Array, below: Array, unit: float
    ) -> Solve:
        top = np.diag(diagonal)
        if self.S is not None:
            top += self.S[free][:, free]
        stacked = np.concatenate((self.R.data, J.block(rows)))
        return factor_dense(top, stacked[:, free], below, unit)


def singular_values(A: Array) -> ArrayPair:
    """The n singular values of an m x n matrix, of which n - m may be zeros, and V'."""
    if not finite(A):  # LAPACK might never return
        raise Singular
    m, n = A.shape
    if m > TALL * n:  # the triangular factor has the same, and spares the m x n matrix U
        A = np.triu(dgeqrf(A)[0][:n])
        m = n
    sigma = np.zeros(n)
    _, sigma[:m], Vt, info = dgesdd(A, full_matrices=m < n)
    if info:
        raise Singular
    return sigma, Vt


@dataclass
class WideHessian(Hessian):
    """R is a dense Jacobian with few rows. Systems are solved in its row space."""

    R: Matrix
    least_damping = 1e-20

    def _factor(
        self, J: Matrix, free: Array, rows: Array, diagonal: Array, below: Array, unit: float
    ) -> Solve:
        least = diagonal.min(initial=1.0)
        scale = np.sqrt(least / diagonal)
        Q, T = np.linalg.qr((np.concatenate((self.R.data, J.block(rows)))[:, free] * scale).T)
        within = factor_dense(least * np.eye(len(T)), T.T, below, unit)

        def solve(a: Array, b: Array) -> KktSolution:
            a = a * scale
            inside = a @ Q
            z, both = within(inside, b)
            outside = a - Q @ inside
            outside *= norm(outside) > FINEST * norm(inside)  # else it is rounding
            return scale * (Q @ z + outside / least), both

        return solve
