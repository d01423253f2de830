"""The subproblem's Hessian B = R'R + S + damping I, in scaled variables.

R'R is the Gauss-Newton matrix and S the second-order term. Forming R'R would square the condition
number of R. A step that meets no constraint comes from the singular values of R instead, and any
other from the augmented system, in which u = R d is a further unknown:

    [ S + damping I   R'   J'       ] [d]   [a]
    [ R              -I             ] [u] = [0]
    [ J                   -dual_reg ] [q]   [b]
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf, dgesdd
from scipy.sparse.linalg import minres

from ...linalg.dense import KktSolution, Singular, Solve, factor_dense, in_units
from ...linalg.kkt import REFINED, REFINEMENTS, Kkt
from ...linalg.sparse import pivoted_inverse
from ...model.arrays import EPS, FINEST, Array, ArrayPair, any_true, finite, largest, norm
from ...model.matrix import Matrix, operator, stack
from ...model.work import Work

BALANCE = 1e-5  # least factor on the block -I; at 1, pivoting on it would form R'R after all
LEAST_CURVATURE = 0.02  # share of the curvature of R'R that S must leave, in every direction
AUGMENTATION = 1e4  # curvature that equalities are taken to add along their normals, in that test
STATIC = 1e-9  # on the diagonal, it makes static pivots safe; refinement takes it out again
SAFER = 1e-6  # in its place if there can be no other pivots, since their signs must then be right
# The argument of `minres` has had two names.
ACCURACY = {"rtol" if "rtol" in signature(minres).parameters else "tol": 1e-7}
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


@dataclass
class IterativeHessian(Hessian):
    """R is a sparse Jacobian whose factors would fill in. Systems are solved by MINRES.

    With no active constraints that is LSMR (Fong and Saunders). `accurate` says whether each
    solve has needed at most so many `iterations`; one that is cut short still points downhill.
    """

    R: Matrix
    iterations: int
    work: Work
    least_damping = 1e-15

    def factor(
        self, J: Matrix, free: Array, rows: Array, dual_reg: Array, extra: Array | None = None
    ) -> Solve:
        """The solver for the `free` variables and these `rows` of J."""
        k = len(free)
        R = Matrix(self.R.data[:, free])
        N = Matrix(J.data[rows][:, free])
        diagonal = self.damping + (0.0 if extra is None else extra)

        def product(u: Array) -> Array:
            self.work.check_time()
            d = u[:k]
            q = u[k:]
            return np.concatenate(
                (R.tdot(R.dot(d)) + diagonal * d + N.tdot(q), N.dot(d) - dual_reg * q)
            )

        K = operator((k + N.m,) * 2, product, product).data

        def solve(a: Array, b: Array) -> KktSolution:
            u, unfinished = minres(K, np.concatenate((a, b)), maxiter=self.iterations, **ACCURACY)
            self.accurate &= not unfinished
            return u[:k], u[k:]

        return solve


class SparseHessian(Hessian):
    """R is the Jacobian itself. Static pivots are tried first, since they are far faster."""

    least_damping = 1e-15  # with less, rounding in g would move what R does not determine
    _static = True  # whether static pivots have served so far

    def __init__(self, R: Matrix, J: Matrix, kkt: Kkt, may_pivot: bool) -> None:
        """`kkt` keeps its ordering from one iteration to the next.

        Unless it `may_pivot`, static pivots must do, with the damping that they leave.
        """
        self.R = R
        self._kkt = kkt
        self._may_pivot = may_pivot
        self._stacked = stack([R, J], R.n)
        self._load((R.n, R.n))

    def _load(self, S: Any) -> None:
        """Take a sparse matrix as S, or zeros of a given shape."""
        self.S = sp.csr_array(S)
        self._kkt.load([Matrix(self.S)], 1.0, self._stacked, np.ones(self._stacked.m))

    def add(self, S: Any, J: Matrix, equalities: Array) -> None:
        """Add S or half of it, if B stays positive definite along a mask of rows of J.

        Otherwise add its positive diagonal entries.
        """
        n = self.R.n
        m = self.R.m
        unknown = np.r_[np.ones(n + m, bool), equalities]
        below = np.repeat([1 / (1 - LEAST_CURVATURE), 1 / AUGMENTATION], [m, J.m])
        for share in (1.0, 0.5):
            self._load(share * S)
            if self._kkt.factor(np.full(n, STATIC), below, unknown):
                return
        self._load(sp.diags(np.maximum(S.diagonal(), 0.0)))

    def _factor(
        self, J: Matrix, free: Array, rows: Array, diagonal: Array, below: Array, unit: float
    ) -> Solve:
        n = self.R.n
        m = self.R.m
        kkt = self._kkt
        rows = np.r_[:m, m + rows]
        kept = np.r_[free, n + rows]
        exact = np.zeros(kkt.order)  # the diagonal of the whole matrix, where it is kept
        exact[kept] = np.r_[diagonal, -below]
        unknown = exact != 0
        safe = np.maximum(abs(exact), STATIC if self._may_pivot else SAFER)
        self._static = self._static and kkt.factor(safe[:n], safe[n:], unknown)

        @cache
        def pivoted() -> Solve:
            top = self.S[free][:, free] + sp.diags(diagonal)
            side = self._stacked.data[rows][:, free]
            K = sp.bmat([[top / unit, side.T], [side, sp.diags(-unit * below)]], "csc")
            return in_units(pivoted_inverse(K, 1.0), len(free), unit)

        def solve(a: Array, b: Array) -> KktSolution:
            u, right = np.zeros((2, kkt.order))
            right[kept] = np.concatenate((a, b))
            with suppress(Singular):
                for _ in range(REFINEMENTS if self._static else 0):
                    residual = (right - kkt.dot(u) - exact * u) * unknown
                    correction = kkt.solve(residual, accuracy=np.inf)
                    u += correction
                    if largest(correction) <= REFINED * largest(u):
                        return u[free], u[n + rows]
                if self._static and not self._may_pivot:
                    return u[free], u[n + rows]
            if not self._may_pivot:
                raise Singular
            self._static = False
            return pivoted()(a, b)

        return solve
