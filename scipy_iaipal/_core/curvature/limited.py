"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994): B = theta - W N^-1 W'.

The columns of W are the steps times theta and the changes of the gradient. The diagonal theta is
one number, except for variables in which f is linear, and for an f that behaves as if separable.
"""

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrf, dgetrs

from ..arrays import EPS, Array, norm
from ..linalg.dense import Singular, Solve
from ..linalg.diagonal import Face
from ..matrix import Matrix
from ..work import Work
from .diagonal import DiagonalModel
from .pair import DECAY, Pair

PAIRS = 12
MANY_PAIRS = 30  # for n so small that they cost little
FEW_VARIABLES = 2000
# Entry-wise slopes replace a single theta if they predict y with this share of the error.
SEPARABLE = 0.7
LEAST_SLOPE = 0.01  # relative to the mean slope
# Concave steps lower theta only to this share of |y|: any lower makes the dual a hard LP.
CONCAVE_FLOOR = 0.3


class LimitedModel(DiagonalModel):
    """The model. Pairs sit in a ring, and `_age` orders them."""

    def __init__(self, n: int, theta: float, work: Work) -> None:
        super().__init__(n, theta, work)
        capacity = MANY_PAIRS if n <= FEW_VARIABLES else PAIRS
        self._pairs = np.empty((n, 2 * capacity))  # s and y of each pair, side by side
        self._W = self._pairs[:, :0]
        self._SS, self._SY = np.zeros((capacity, capacity)), np.zeros((capacity, capacity))
        self._age, self._count = np.zeros(capacity), 0
        self._N: Array = np.zeros((0, 0))
        self._inverse: Array = np.zeros((0, 0))
        self._level = self._flat = theta  # theta for most variables, and for linear ones
        self._moved = np.zeros(n, bool)
        self._nonlinear = np.zeros(n, bool)  # variables whose gradient entry has ever changed
        self._slopes, self._least = np.zeros(n), 0.3
        self._separable = False

    def is_diagonal(self) -> bool:
        """Whether no pair is stored."""
        return not self._count

    def dot(self, s: Array) -> Array:
        """B s."""
        if not self._count:
            return super().dot(s)
        return np.asarray(self.theta * s - self._W @ (self._inverse @ (s @ self._W)))

    def _complete(self, face: Face, J: Matrix) -> Solve:
        """Woodbury's formula on the diagonal's factorisation."""
        whole = self._W.flags.c_contiguous  # `take` is the faster, but would first copy a view
        W = self._W.take(face.free, axis=0) if whole else self._W[face.free]
        lu, pivots, info = dgetrf(self._N - face.form(W))
        if info:
            raise Singular

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            d, q = face.solve(a, b)
            more_d, more_q = face.solve(W @ dgetrs(lu, pivots, d @ W)[0], np.zeros(len(b)))
            return d + more_d, q + more_q

        return solve

    def restore(self, curvature: Array) -> None:
        """Take over an exported diagonal."""
        super().restore(curvature)
        self._level = self.typical()

    def update(self, pair: Pair) -> None:
        """Learn from a step."""
        moved = pair.s != 0
        self._moved |= moved
        self._nonlinear |= pair.y != 0
        linear = self._moved & ~self._nonlinear
        self._flat = max(pair.decay(DECAY) * min(self._flat, self._level), pair.floor)
        separable = self._fit_slopes(pair)
        if separable != self._separable or (separable and not pair.curved):
            self._count = 0
        self._separable = separable
        if separable:
            self.theta = self._from_slopes(pair, moved)
        else:
            self._level = max(self._new_level(pair, linear), pair.floor)
            self.theta = np.full(len(moved), self._level)
        uniform = not (separable or linear.any())
        if not uniform:
            self.theta[linear] = min(self._flat, self._level)
        if pair.curved:
            self._store(pair)
        self._assemble(uniform)

    def _fit_slopes(self, pair: Pair) -> bool:
        """Update the slopes y/s; say whether the old ones predicted y better than their rivals."""
        s, y = pair.s, pair.y
        error = norm(y - self._slopes * s) / SEPARABLE
        np.divide(y, s, out=self._slopes, where=abs(s) > max(EPS**0.5, 1e-10 / pair.length))
        return error < norm(y - pair.sy * s) and (self._separable or error < norm(y - self.dot(s)))

    def _from_slopes(self, pair: Pair, moved: Array) -> Array:
        sizes = abs(self._slopes)
        self._level = max(float(sizes[moved].mean()), pair.floor)
        self._least = min(max(self._least * pair.decay(0.3), LEAST_SLOPE), 1.0)
        least = max(self._least * self._level, pair.floor)
        return np.where(self._slopes != 0, np.maximum(sizes, least), self._level)

    def _new_level(self, pair: Pair, linear: Array) -> float:
        """|y| / |s|, leaving out y's part across the active limits, which is often huge."""
        face = None if self._systems is None else self._systems.last
        width = norm(pair.y if face is None else face.tangential(pair.y))
        if not pair.curved:
            lowered = pair.decay(DECAY) * self._level
            return max(lowered, min(self._level, CONCAVE_FLOOR * width))
        share = norm(pair.s[~linear]) if linear.any() else 1.0
        return max(width / share, pair.sy / share**2)

    def _store(self, pair: Pair) -> None:
        capacity = len(self._age)
        slot = self._count if self._count < capacity else int(self._age.argmin())
        k = self._count = min(self._count + 1, capacity)
        self._pairs[:, 2 * slot], self._pairs[:, 2 * slot + 1] = pair.s, pair.y
        self._age[slot], products = self._age.max() + 1, pair.s @ self._pairs[:, : 2 * k]
        self._SS[slot, :k] = self._SS[:k, slot] = products[::2]
        self._SY[slot, :k] = products[1::2]  # only a newer s times an older y is needed

    def _assemble(self, uniform: bool) -> None:
        if not (k := self._count):
            return
        W, SY, age = self._pairs[:, : 2 * k], self._SY[:k, :k], self._age[:k]
        N = np.zeros((2 * k, 2 * k))
        N[::2, 1::2] = SY * (age[:, None] > age)
        if uniform:  # theta then moves from W into N, which saves a copy of the pairs
            N[::2, ::2] = self._SS[:k, :k] / self._level
            N[::2, 1::2] /= self._level
        else:
            S = np.ascontiguousarray(W[:, ::2])
            W, scaled = W.copy(), S * self.theta[:, None]
            W[:, ::2], N[::2, ::2] = scaled, S.T @ scaled
        N[1::2, ::2] = N[::2, 1::2].T
        np.fill_diagonal(N[1::2, 1::2], -SY.diagonal())
        self._W, self._N = W, N
        *_, self._inverse, info = dgesv(N, np.eye(2 * k))
        if info:
            self._count = 0
