"""Models of the Lagrangian's Hessian that are stored as a full matrix."""

from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf

from ..linalg.dense import UPDATE_ROUNDING, Solve, factor_dense
from ..model.arrays import Array, finite, norm
from ..model.matrix import DENSE_VARIABLES, Matrix
from .pair import DAMPING, DECAY, DECAY_FAST, Pair

LEAST_SCALING = 0.3  # least factor on all of B, when a step finds less curvature than predicted
FREE_SCALINGS = 6  # times that B is scaled down whenever it overestimates
STREAK = 4  # clear overestimates in a row that it takes after those
OVERESTIMATE = 0.8  # an overestimate is clear if the curvature is below this share of it
SR1_DELAY = 15  # updates before SR1 is tried with nonlinear constraints, while multipliers settle
SR1_COSINE = 1e-4  # between s and y - B s, below which an SR1 update is unsafe
SR1_KEEPS = 0.1  # share of B that SR1 must keep in every direction, beyond what s has lost
SLIGHT_DAMPING = 0.02  # Powell's damping with affine constraints, where more hides low curvatures
LEAST_EIGENVALUE = 1e-12  # of the user's Hessian, relatively


class DenseModel:
    """A self-scaling quasi-Newton matrix: SR1 while that keeps it positive definite, else BFGS."""

    informed = False  # whether any curvature has been measured
    _updates = _scalings = _streak = 0

    def __init__(self, n: int, theta: float) -> None:
        self.B: Array = theta * np.eye(n)

    def dot(self, s: Array) -> Array:
        """B s."""
        if len(s) > DENSE_VARIABLES and 3 * np.count_nonzero(s) < len(s):
            moved = s.nonzero()[0]  # most variables stay on their bounds
            return s[moved] @ self.B[moved]
        product: Array = self.B.dot(s)
        return product

    def typical(self) -> float:
        """The mean eigenvalue."""
        return float(sum(self.B.diagonal().tolist())) / len(self.B)

    def factor(
        self, J: Matrix, free: Array, rows: Array, dual_reg: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the KKT system on a face, with the diagonal `extra` added to B."""
        B = self.B.take(free, 0).take(free, 1)
        if extra is not None:
            B.ravel()[:: len(free) + 1] += extra
        return factor_dense(B, J.block(rows).take(free, 1), dual_reg, self.typical())

    def export(self) -> Array:
        """What a warm start reuses."""
        return self.B

    def restore(self, curvature: Array) -> None:
        """Take over a measured matrix or diagonal, if it is positive definite."""
        B = curvature if curvature.ndim == 2 else np.diag(curvature)
        if is_positive(B):
            self.B = B
            self.informed = True
            self._scalings = FREE_SCALINGS

    def update(self, pair: Pair) -> None:
        """Update B with a curvature pair."""
        s = pair.s
        y = pair.y
        sy = pair.sy
        self._updates += 1
        if not self.informed:
            theta = sy if pair.positive else pair.decay(DECAY_FAST) * self.B[0, 0]
            self.B = max(theta, pair.floor) * np.eye(len(s))
            self.informed = pair.positive
        Bs = self.B.dot(s)
        sBs = float(s.dot(Bs))
        if not (self.informed and sBs > 0):
            return

        # Updates correct too little curvature far faster than too much, so B is scaled down as a
        # whole in the first steps, or when it keeps overestimating.
        overestimate = pair.positive and sy < sBs and pair.t == 1
        self._streak = self._streak + 1 if overestimate and sy < OVERESTIMATE * sBs else 0
        if overestimate and (self._scalings < FREE_SCALINGS or self._streak >= STREAK):
            self._scalings += 1
            factor = max(sy / sBs, LEAST_SCALING)
            self.B = factor * self.B
            Bs *= factor
            sBs *= factor

        settled = self._updates > SR1_DELAY and sy > DAMPING * sBs
        suits_sr1 = pair.positive and (settled or not pair.nonlinear)
        if suits_sr1 and self._sr1(y - Bs, sy, sBs):
            return
        if not (pair.positive or pair.nonlinear):  # only rescale the curvature along s
            factor = max(pair.decay(DECAY), min(1.0, pair.floor / sBs))
            y = factor * Bs
            sy = factor * sBs
        self.B = bfgs(self.B, y, sy, Bs, sBs, DAMPING if pair.nonlinear else SLIGHT_DAMPING)

    def _sr1(self, r: Array, sy: float, sBs: float) -> bool:
        """The SR1 update with r = y - B s, which learns a quadratic exactly; False if unsafe."""
        if not abs(sy - sBs) > SR1_COSINE * norm(r):
            return False
        B = _plus_rank_one(self.B, r, sy - sBs)
        if sy < sBs and not is_positive(B - SR1_KEEPS * sy / sBs * self.B):
            return False
        self.B = B
        return True


def bfgs(B: Array, y: Array, sy: float, Bs: Array, sBs: float, damping: float) -> Array:
    """The BFGS update of B for a step s, over which the gradient changed by y.

    With Powell's `damping`, B keeps at least that share of its curvature along s.
    """
    if sy < damping * sBs:
        share = (1 - damping) * sBs / (sBs - sy)
        y = share * y + (1 - share) * Bs
        sy = damping * sBs
    B = _plus_rank_one(_plus_rank_one(B, y, sy), Bs, -sBs)
    B.ravel()[:: len(y) + 1] *= 1 + UPDATE_ROUNDING
    return B


def _plus_rank_one(B: Array, u: Array, divisor: float) -> Array:
    """B + u u' / divisor."""
    return np.asarray(dger(1.0, u, u / divisor, 1, 1, B.T).T)


def is_positive(B: Array) -> bool:
    """Whether a symmetric matrix is positive definite."""
    return not dpotrf(B)[1]


class DenseHessian(DenseModel):
    """The user's Hessian, made positive definite with as little change on the face as can be."""

    def __init__(self, n: int, theta: float) -> None:
        super().__init__(n, theta)
        self.damping = DECAY_FAST**2 * theta

    def update(self, pair: Pair) -> None:
        """Trust the Hessian more after a full step, and less after backtracking."""
        self.damping = max(pair.decay(DECAY_FAST) * self.damping, pair.floor)

    def load(self, parts: list[Any], scale: Array, normals: Array) -> None:
        """Take the sum of `parts` as the Hessian; `normals` are those of the active limits."""
        identity = np.eye(len(scale))
        total = sum(Matrix(part).array() for part in parts)
        H = scale[:, None] * total * scale
        if not finite(H):
            return
        H = (H + H.T) / 2
        shift = np.diag(self.damping + LEAST_EIGENVALUE * abs(H.diagonal()))
        if not is_positive(H + shift):
            tangent = null_space(normals) if len(normals) else identity
            # Uncouple the face from its normals, and reflect negative eigenvalues.
            along = tangent @ tangent.T
            across = identity - along
            values, vectors = np.linalg.eigh(along @ H @ along + across @ H @ across)
            values = np.maximum(abs(values), LEAST_EIGENVALUE * abs(values).max())
            H = (vectors * values) @ vectors.T
        self.B = H + shift
