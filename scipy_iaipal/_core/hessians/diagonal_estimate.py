"""An estimate of the Hessian's diagonal from curvature pairs, and the evidence that it is of use.

Each entry of a pair says y_j = h_j s_j + e_j, where e comes from the other variables. A weighted
regression on that, shrunk towards one curvature for all, gives y_j / s_j if f is separable. If f is
not, it still finds the curvatures of the variables that move most, which are those that slow L-BFGS
down. The constants were set by trial, on fits, factor models, grids and sparse QPs.
"""

import math

import numpy as np

from ..model.arrays import EPS, Array

MEMORY = 0.8  # factor on a pair's weight at each later pair
DRIFT = 1e-3  # relative variance that a step adds to an entry, as in a Kalman filter
PRIOR = 10.0  # weight of the common curvature: the inverse of its relative variance
LEAST = 0.01  # share of the common curvature below which no entry falls
EVIDENCE_MEMORY = 0.9  # factor on a test's weight at each later test
EVIDENCE = 0.2  # mean logarithm by which the diagonal must beat a single number
LEAST_VARIANCE = 1e-12  # of e, relatively, so that no pair is trusted without limit
SAMPLE = 500  # entries from which the size of e is taken


class DiagonalEstimate:
    """The regression. Its `diagonal`, of shape (n,), is positive."""

    def __init__(self, n: int, theta: float) -> None:
        self._ss = self._sy = np.zeros(n)
        self.diagonal: Array = np.full(n, theta)
        self._evidence = self._tests = 0.0

    @property
    def useful(self) -> bool:
        """Whether the diagonal has lately been a better metric than the identity."""
        return self._evidence > EVIDENCE

    def test(self, s: Array, y: Array, entries: Array) -> None:
        """Compare the diagonal with the identity, on some entries of a pair that is new to it."""
        sy = s.dot(y)
        if not sy > 0:
            return
        y = y / sy
        root = np.sqrt(self.diagonal[entries] / self.diagonal[0])
        gain = _log_tangent(s, y) - _log_tangent(s * root, y / root)
        if math.isfinite(gain):
            self._tests = EVIDENCE_MEMORY * self._tests + 1
            self._evidence += (gain - self._evidence) / self._tests

    def update(self, s: Array, y: Array, level: float) -> None:
        """Add a pair whose step has at most unit length. `level` is the common curvature."""
        moved = (s != 0).nonzero()[0]
        if not len(moved):
            return
        # The size of e is the median miss of the diagonal.
        sample = moved[:: 1 + len(moved) // SAMPLE]
        misses = abs(y[sample] - self.diagonal[sample] * s[sample])
        error = np.sort(misses)[len(sample) // 2] / level
        kept = MEMORY / (1 + DRIFT * self._ss)
        weighted = s / (error * error + LEAST_VARIANCE / len(moved))
        self._ss = kept * self._ss + weighted * s
        self._sy = kept * self._sy + weighted * y
        fit = (self._sy + PRIOR * level) / (self._ss + PRIOR)
        self.diagonal = np.maximum(abs(fit), LEAST * level)


def _log_tangent(s: Array, y: Array) -> float:
    """The logarithm of the squared tangent of the angle between s and y, given that s . y = 1."""
    return math.log(max(s.dot(s) * y.dot(y) - 1, EPS))
