"""The Hessian of `hessian.py` for a sparse Jacobian: factored, or known through its products."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import minres

from ...linalg.dense import KktSolution, Singular, Solve, in_units
from ...linalg.kkt import REFINED, REFINEMENTS, Kkt
from ...linalg.sparse import pivoted_inverse
from ...model.arrays import Array, largest
from ...model.matrix import Matrix, operator, stack
from ...model.work import Work
from .hessian import AUGMENTATION, LEAST_CURVATURE, Hessian

STATIC = 1e-9  # on the diagonal, it makes static pivots safe; refinement takes it out again
SAFER = 1e-6  # in its place if there can be no other pivots, since their signs must then be right
# The argument of `minres` has had two names.
ACCURACY = {"rtol" if "rtol" in signature(minres).parameters else "tol": 1e-7}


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
