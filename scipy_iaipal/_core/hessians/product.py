"""The user's Hessian for large n, known through its products."""

from typing import Any

import numpy as np

from ..linalg.dense import KktSolution, Solve
from ..linalg.diagonal import CG_STEPS, Face
from ..model.arrays import TINY, Array
from ..model.work import Work
from .diagonal import DiagonalModel
from .pair import DECAY, DECAY_FAST, Pair

CG_ACCURACY = 1e-3  # fall in the preconditioned residual at which conjugate gradients stop


class ProductModel(DiagonalModel):
    """B is the Hessian plus a damping. Faces are solved by projected conjugate gradients.

    Their preconditioner theta is the diagonal of B where that is known and positive. Elsewhere it
    follows the curvature along the steps.
    """

    def __init__(self, n: int, theta: float, work: Work) -> None:
        super().__init__(n, theta, work)
        self.damping = DECAY_FAST * theta
        self._overshot = False

    def dot(self, s: Array) -> Array:
        """B s."""
        x = self._scale * s
        return np.asarray(self._scale * sum(part @ x for part in self._parts) + self.damping * s)

    def load(self, parts: list[Any], scale: Array) -> None:
        """Take the sum of `parts` as the Hessian in the user's variables."""
        self._parts = parts
        self._scale = scale
        if all(hasattr(part, "diagonal") for part in parts):
            diagonal = sum(np.ravel(part.diagonal()) for part in parts) * scale**2
            self.theta = np.where(diagonal > 0, diagonal + self.damping, self.theta)

    def overshot(self) -> None:
        """Damp the next steps more."""
        self._overshot = True

    def update(self, pair: Pair) -> None:
        """Follow the curvature along the last step, and trust the Hessian more if it was full."""
        decay = pair.decay(DECAY)
        ratio = abs(pair.sy) / (pair.s.dot(self.theta * pair.s) + TINY)
        self.theta = np.maximum(self.theta * max(ratio, decay), pair.floor)
        if self._overshot:
            typical = self.typical()
            self.damping = min(max(self.damping / DECAY, DECAY_FAST * typical), typical)
        else:
            self.damping = max(decay * self.damping, pair.floor)
        self._overshot = False

    def _complete(self, face: Face) -> Solve:
        """Conjugate gradients in (d, q), which stop at negative curvature."""
        free = face.free
        dual_reg = face.dual_reg

        def product(d: Array) -> Array:
            full = np.zeros(len(self.theta))
            full[free] = d
            return self.dot(full)[free]

        def solve(a: Array, b: Array) -> KktSolution:
            d, q = face.solve(0 * a, b)
            residual = a - product(d) - face.J.tdot(q)
            dd = 0 * d
            dq = 0 * q
            goal = 0.0
            previous = 1.0
            for count in range(CG_STEPS):
                self.work.count_inner()
                z, u = face.solve(residual, 0 * b)
                square = z.dot(face.theta * z) + u.dot(dual_reg * u)
                goal = goal or CG_ACCURACY**2 * square
                if not square > goal:
                    return d, q + u
                dd = z + square / previous * dd
                dq = u + square / previous * dq
                Bd = product(dd)
                curvature = dd.dot(Bd) + dq.dot(dual_reg * dq)
                if not curvature > 0:
                    return (d if count else d + z), q + u
                length = square / curvature
                d = d + length * dd
                q = q + length * dq
                residual -= length * (Bd + face.J.tdot(dq))
                previous = square
            return d, q

        return solve
