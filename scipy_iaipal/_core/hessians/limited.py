"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994): B = diag(theta) - W' N^-1 W.

Pair i fills two rows of W: theta s_i, and y_i. The diagonal theta is one number or the estimate of
`diagonal_estimate.py`, but lower for variables in which f is linear.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..linalg.dense import KktSolution, Singular, Solve
from ..linalg.diagonal import Face, weighted_gram
from ..model.arrays import Array, norm
from ..model.work import Work
from .diagonal import DiagonalModel
from .diagonal_estimate import DiagonalEstimate
from .pair import DECAY, Pair

# The number of pairs that are kept, for up to so many variables. Beyond the processor's cache,
# each pair costs more time than it saves.
PAIRS = (2000, 30), (200_000, 10), (np.inf, 5)
SEPARABLE = 0.25  # share of y that the diagonal of a separable f may miss
CONCAVE_FLOOR = 0.3  # least theta over |y| after concave steps; any lower makes the dual a hard LP


class LimitedModel(DiagonalModel):
    """The L-BFGS matrix. A new pair takes the place of the oldest."""

    def __init__(self, n: int, theta: float, work: Work) -> None:
        super().__init__(n, theta, work)
        rows = 2 * next(pairs for most, pairs in PAIRS if n <= most)
        self._W = np.empty((rows, n))
        self._N = np.zeros((rows, rows))
        self._count = 0  # pairs since all were last dropped
        self._level = theta  # of most variables
        self._linear_level = theta  # of those in which f is linear
        self._moved = np.zeros(n, bool)
        self._nonlinear = np.zeros(n, bool)  # variables whose gradient entry has ever changed
        self._estimate = DiagonalEstimate(n, theta)

    def is_diagonal(self) -> bool:
        """Whether no pair is stored."""
        return not self._count

    def dot(self, s: Array) -> Array:
        """B s."""
        product = self.theta * s
        if self._count:
            W = self._W[: 2 * self._count]
            product -= dgetrs(*self._factors, W.dot(s))[0].dot(W)
        return product

    def _complete(self, face: Face) -> Solve:
        """Woodbury's formula, on the factorisation for the diagonal."""
        k = 2 * self._count
        W = self._W[:k]
        lu, pivots, info = dgetrf(self._N[:k, :k] - face.form(W))
        if info:
            raise Singular

        def solve(a: Array, b: Array) -> KktSolution:
            d = np.zeros(len(self.theta))
            d[face.free] = face.solve(a, b)[0]
            return face.solve(a + dgetrs(lu, pivots, W.dot(d))[0].dot(W)[face.free], b)

        return solve

    def restore(self, curvature: Array) -> None:
        """Take over an exported diagonal."""
        super().restore(curvature)
        self._level = self.typical()

    def update(self, pair: Pair) -> None:
        """Choose theta, and store the pair if its curvature is positive."""
        self._moved |= pair.s != 0
        self._nonlinear |= pair.y != 0
        linear = self._moved & ~self._nonlinear
        # The part of y across the active limits is left out, since it is often huge.
        face = self._systems and self._systems.last
        free = face.free if face else np.arange(len(linear))
        y = face.tangential(pair.y) if face else pair.y
        s = np.where(linear, 0.0, pair.s)

        decay = pair.decay(DECAY)
        self._linear_level = max(decay * min(self._linear_level, self._level), pair.floor)
        if pair.positive:
            level = _secant_factor(s, y, pair.sy)
        else:
            level = max(decay * self._level, min(self._level, CONCAVE_FLOOR * norm(y)))
        self._level = max(level, pair.floor)

        # Old pairs mislead where the diagonal alone predicts better, as if f is separable.
        estimate = self._estimate
        miss = norm((pair.y - estimate.diagonal * pair.s)[free])
        separable = miss < SEPARABLE * norm(pair.y[free])
        separable = separable and miss < norm((pair.y - self.dot(pair.s))[free])
        estimate.test(s[free], y * ~linear[free], free)
        estimate.update(s, pair.y, self._level)
        theta = estimate.diagonal
        if separable:
            self._count = 0
        elif not estimate.useful:
            theta = np.full(len(s), self._level)
        elif pair.positive:
            root = np.sqrt(theta / self._level)
            theta = root**2 * _secant_factor(root * s, y / root[free], pair.sy)
        theta = np.maximum(theta, pair.floor)
        theta[linear] = min(self._linear_level, self._level)
        self._W[: 2 * self._count : 2] *= theta / self.theta
        self.theta = theta
        if pair.positive:
            self._store(pair)
        if k := 2 * self._count:
            self._N[:k:2, :k:2] = weighted_gram(self._W[:k:2], theta)
            *self._factors, info = dgetrf(self._N[:k, :k])
            if info:
                self._count = 0

    def _store(self, pair: Pair) -> None:
        """N has s_i . y_j where pair i is the newer, and -s_i . y_i beside y_i alone."""
        N = self._N
        of_s = 2 * self._count % len(N)
        of_y = of_s + 1
        self._count += 1
        k = 2 * self._count
        self._W[of_s] = self.theta * pair.s
        self._W[of_y] = pair.y
        N[of_s, 1:k:2] = N[1:k:2, of_s] = self._W[1:k:2] @ pair.s
        N[of_y] = N[:, of_y] = 0.0
        N[of_y, of_y] = -pair.sy


def _secant_factor(s: Array, y: Array, sy: float) -> float:
    """The multiple of the identity that suits a pair: |y| / |s|, or s . y / |s|^2 if larger."""
    length = norm(s)
    return max(norm(y), sy / length) / length
