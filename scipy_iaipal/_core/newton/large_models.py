"""Models of the Lagrangian's curvature for large n: a diagonal, plus what products can add."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..arrays import TINY, Array, clip, norm
from ..matrix import Matrix
from ..work import Work
from .dense_models import FLAT, SOFTEN, SOFTEN_ALL
from .systems import DiagonalSystems, Singular, Solve

PAIRS = 8
CG_STEPS = 500
CG_ACCURACY = 1e-4
SPREAD = 1e8  # the most that a diagonal's entries may differ by


class LargeModel:
    """The diagonal `theta` alone. Subclasses add the rest of B."""

    def __init__(self, n: int, theta: float, work: Work) -> None:
        self.theta: Array = np.full(n, theta)
        self.work = work
        self._systems: DiagonalSystems | None = None

    def systems(self, J: Matrix) -> DiagonalSystems:
        """The factorisations for J, analysed once."""
        if self._systems is None or self._systems.J is not J:
            self._systems = DiagonalSystems(J, self.work)
        return self._systems

    def is_diagonal(self) -> bool:
        """Whether B is `theta`."""
        return True

    def dot(self, s: Array) -> Array:
        """B s."""
        return np.asarray(self.theta * s)

    def typical(self) -> float:
        """The mean of the diagonal."""
        return float(self.theta.mean())

    def factor(
        self, J: Matrix, free: Array, rows: Array, soft: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the system on a face."""
        theta = self.theta[free] if extra is None else self.theta[free] + extra
        base = self.systems(J).factor(free, rows, theta, soft)
        if self.is_diagonal() or not len(free):
            return base
        return self._complete(base, J, free, rows, soft, theta)

    def _complete(
        self, base: Solve, J: Matrix, free: Array, rows: Array, soft: Array, theta: Array
    ) -> Solve:
        raise NotImplementedError

    def export(self) -> Array:
        """What a warm start reuses."""
        return self.theta

    def restore(self, curvature: Array) -> None:
        """Take over an exported model."""
        self.theta = curvature if curvature.ndim == 1 else curvature.diagonal().copy()


class LimitedModel(LargeModel):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel: B = theta - W' N^-1 W.

    The rows of W are the steps times theta, then the changes of the gradient.
    """

    def __init__(self, n: int, theta: float, work: Work) -> None:
        super().__init__(n, theta, work)
        self.S, self.Y = np.zeros((0, n)), np.zeros((0, n))
        self.W, self.N = np.zeros((0, n)), np.zeros((0, 0))
        self._inverse = np.zeros((0, 0))
        self._face: tuple[Solve, Array, int, Array] | None = None
        self._ss, self._yy = np.zeros(n), np.zeros(n)
        self._shape: Array | None = None

    def is_diagonal(self) -> bool:
        """Whether no pair is stored."""
        return not len(self.W)

    def dot(self, s: Array) -> Array:
        """B s."""
        return np.asarray(self.theta * s - (self._inverse @ (self.W @ s)) @ self.W)

    def _complete(
        self, base: Solve, J: Matrix, free: Array, rows: Array, soft: Array, theta: Array
    ) -> Solve:
        """Woodbury's formula on the diagonal's factorisation."""
        W = self.W if len(free) == J.n else self.W.take(free, axis=1)
        Z, Q = base(W, np.zeros((len(W), len(rows))))
        lu, pivots, info = dgetrf(self.N - W @ Z.T)
        if info:
            raise Singular

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            d, q = base(a, b)
            weights = dgetrs(lu, pivots, W @ d)[0]
            return d + weights @ Z, q + weights @ Q

        return solve

    def update(self, s: Array, y: Array, floor: float, along: Array) -> None:
        """Learn from a step s that changed the gradient by y; `along` is y's part on the face."""
        length = norm(s)
        s, y, along = s / length, y / length, along / length
        sy = float(s @ y)
        if sy > FLAT * norm(y):
            self._ss = 0.8 * self._ss + s * s
            self._yy = 0.8 * self._yy + along * along
            theta = self.theta
            ratio = max(float(along @ (along / theta)) / sy, sy / float(s @ (theta * s)))
            self.theta = np.maximum(theta * ratio, floor)
            self.S = np.concatenate((self.S[1 - PAIRS :], s[None]))
            self.Y = np.concatenate((self.Y[1 - PAIRS :], y[None]))
        else:
            self.theta = np.maximum(SOFTEN * self.theta, floor)
            self.S, self.Y = self.S[:0], self.Y[:0]
        self._compact()

    def _compact(self) -> None:
        self.W = np.concatenate((self.theta * self.S, self.Y))
        k, products = len(self.S), self.W @ self.S.T
        lower = np.tril(products[k:].T, -1)
        self.N = np.block([[products[:k], lower], [lower.T, -np.diag(products[k:].diagonal())]])
        try:
            self._inverse = np.linalg.inv(self.N)
        except np.linalg.LinAlgError:
            self.S, self.Y = self.S[1:], self.Y[1:]
            self._compact()


class ProductModel(LargeModel):
    """The user's Hessian as products. Faces are solved by projected conjugate gradients."""

    def __init__(self, n: int, theta: float, work: Work) -> None:
        super().__init__(n, theta, work)
        self.damping = SOFTEN_ALL**2 * theta
        self._parts: list[Any] = []
        self._scale: Array = np.ones(n)

    def is_diagonal(self) -> bool:
        """Whether no Hessian is loaded."""
        return not self._parts

    def dot(self, s: Array) -> Array:
        """B s."""
        if not self._parts:
            return super().dot(s)
        x = self._scale * s
        return np.asarray(self._scale * sum(part @ x for part in self._parts) + self.damping * s)

    def load(self, parts: list[Any], scale: Array) -> None:
        """Take the sum of `parts` as the Hessian, and its diagonal as theta's shape if known."""
        self._parts, self._scale = parts, scale
        if all(hasattr(part, "diagonal") for part in parts):
            shape = abs(sum(part.diagonal() for part in parts)) * scale**2
            if shape.min() * SPREAD > shape.max():
                self.theta = shape * (self.typical() / shape.mean())

    def update(self, s: Array, y: Array, floor: float) -> None:
        """Follow the curvature along the last step, and trust the Hessian more."""
        ratio = float(s @ y) / (float(s @ (self.theta * s)) + TINY)
        self.theta = np.maximum(self.theta * (ratio if ratio > 0 else SOFTEN), floor)
        self.damping = max(SOFTEN_ALL * self.damping, floor)

    def _complete(
        self, base: Solve, J: Matrix, free: Array, rows: Array, soft: Array, theta: Array
    ) -> Solve:
        extra = theta - self.theta[free]

        def product(d: Array, q: Array) -> tuple[Array, Array]:
            full_d, full_q = np.zeros(J.n), np.zeros(J.m)
            full_d[free], full_q[rows] = d, q
            return self.dot(full_d)[free] + extra * d, J.tdot(full_q)[free]

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            d, q = base(np.zeros(len(free)), b)
            residual, first, previous = a - sum(product(d, q)), None, 1.0
            way_d, way_q = np.zeros_like(d), np.zeros_like(q)
            for count in range(CG_STEPS):
                self.work.count_inner()
                z, u = base(residual, np.zeros(len(rows)))
                size = float(z @ (theta * z) + u @ (soft * u))
                first = size if first is None else first
                if not size > CG_ACCURACY**2 * first:
                    return d, q + u
                way_d, way_q = z + size / previous * way_d, u + size / previous * way_q
                Bd, Jq = product(way_d, way_q)
                curvature = float(way_d @ Bd + way_q @ (soft * way_q))
                if not curvature > 0:
                    return (d, q + u) if count else (d + z, q + u)
                d, q = d + size / curvature * way_d, q + size / curvature * way_q
                residual, previous = residual - size / curvature * (Bd + Jq), size
            return d, q

        return solve
