"""Models of the Lagrangian's curvature that are held as a full matrix, for small n."""

from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf

from ..arrays import Array, finite, norm
from ..matrix import Matrix
from .systems import Solve, factor_dense

FLAT = 1e-8  # cosine between s and y below which a pair shows no positive curvature
SOFTEN_ALL = 0.01  # factor on B while no positive curvature has ever been seen
SOFTEN = 0.1  # factor on B along a direction with none
DAMPING = 0.02  # least fraction of its curvature along s that B keeps in an update
CONDITION = 1e-15  # least eigenvalue of B, relative to its largest diagonal entry


class DenseModel:
    """BFGS, which softens along directions of zero or negative curvature."""

    def __init__(self, n: int, theta: float) -> None:
        self.B: Array = theta * np.eye(n)
        self.informed = False  # whether any curvature has been measured

    def dot(self, s: Array) -> Array:
        """B s."""
        product: Array = self.B.dot(s)
        return product

    def typical(self) -> float:
        """The mean eigenvalue."""
        return float(self.B.trace()) / len(self.B)

    def factor(
        self, J: Matrix, free: Array, rows: Array, soft: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the system on a face."""
        B = self.B.take(free, axis=0).take(free, axis=1)
        if extra is not None:
            B.ravel()[:: len(free) + 1] += extra
        return factor_dense(B, J.block(rows).take(free, axis=1), soft)

    def export(self) -> Array:
        """What a warm start reuses."""
        return self.B

    def restore(self, curvature: Array) -> None:
        """Take over an exported model."""
        self.B = curvature if curvature.ndim == 2 else np.diag(curvature)
        self.informed = True

    def update(self, s: Array, y: Array, floor: float) -> None:
        """Learn from a step s that changed the gradient by y, keeping B above `floor`."""
        length = norm(s)
        s, y = s / length, y / length
        sy = float(s.dot(y))
        curved = sy > FLAT * norm(y)
        if not self.informed:
            theta = max(sy if curved else SOFTEN_ALL * self.B[0, 0], floor)
            self.B, self.informed = theta * np.eye(len(s)), curved
            if not curved:
                return
        Bs = self.B.dot(s)
        sBs = float(s.dot(Bs))
        if not sBs > 0:
            return
        if not curved:
            keep = max(SOFTEN, min(1.0, floor / sBs))
            y, sy = keep * Bs, keep * sBs
        elif sy < DAMPING * sBs and sy < DAMPING * norm(y):
            share = (1 - DAMPING) * sBs / (sBs - sy)
            y, sy = share * y + (1 - share) * Bs, DAMPING * sBs
        self.B = self.B + y[:, None] * (y / sy) - Bs[:, None] * (Bs / sBs)
        self.B.ravel()[:: len(s) + 1] *= 1 + CONDITION


class DenseHessian(DenseModel):
    """The user's Hessian, made positive definite with as little change on the face as can be."""

    def __init__(self, n: int, theta: float) -> None:
        super().__init__(n, theta)
        self.damping = SOFTEN_ALL**2 * theta

    def update(self, s: Array, y: Array, floor: float) -> None:
        """Trust the Hessian more after each step."""
        self.damping = max(SOFTEN_ALL * self.damping, floor)

    def load(self, parts: list[Any], scale: Array, normals: Array) -> None:
        """Take the sum of `parts` as the Hessian; `normals` are those of the active limits."""
        columns = np.diag(scale)
        H = scale[:, None] * sum(np.asarray(part @ columns) for part in parts)
        if not finite(H):
            return
        H = (H + H.T) / 2
        shift = np.diag(self.damping + 1e3 * CONDITION * abs(H.diagonal()))
        if dpotrf(H + shift)[1]:
            tangent = null_space(normals) if len(normals) else np.eye(len(H))
            along = tangent @ tangent.T
            across = np.eye(len(H)) - along
            values, vectors = np.linalg.eigh(along @ H @ along + across @ H @ across)
            values = np.maximum(abs(values), 1e3 * CONDITION * abs(values).max())
            H = (vectors * values) @ vectors.T
        self.B = H + shift
