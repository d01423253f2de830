"""The Lagrangian's Hessian as a full matrix, from about as many gradients as it has rank.

This is Lanczos's process on differences of gradients. Their errors show as asymmetry, and it ends
when new directions have no more curvature than that.
"""

import numpy as np

from ..model.arrays import EPS, TINY, Array, clip, irregular, largest, norm
from ..model.point import Point
from ..model.problem import Problem
from .sparse import COARSE_STEP, STEP

NEGLIGIBLE = 1e-13  # share of the largest curvature that counts as none
FLAT_DIRECTIONS = 3  # in a row without curvature, which end the process


def sketch(problem: Problem, point: Point, v: Array, scale: Array) -> Array:
    """A positive definite matrix (n, n) for the variables x / scale; zero if nothing is curved."""
    h = problem.h
    n = len(scale)
    factors = scale * h.movable

    def gradient(x: Array) -> Array:
        return np.asarray(factors * problem.probe(h.clip(x)).lagrangian_gradient(v))

    share = STEP if point.exact else COARSE_STEP
    steps = np.minimum(share * (largest(point.x / scale) or 1.0) * scale, (h.upper - h.lower) / 4)
    centre = clip(point.x, h.lower + steps, h.upper - steps)
    at_centre = gradient(centre)

    basis, products = np.zeros((2, n, n))
    d = irregular(n) * h.movable
    top = error = 0.0  # the largest curvature, and the asymmetry
    k = flat = 0
    while k < np.count_nonzero(h.movable) and flat < FLAT_DIRECTIONS:
        basis[k] = d / norm(d)
        direction = scale * basis[k]
        t = 1 / largest(direction / (steps + TINY))
        d = products[k] = (gradient(centre + t * direction) - at_centre) / t
        error = largest(basis[:k] @ d - products[:k] @ basis[k])
        size = norm(d)
        top = max(top, size)
        flat = flat + 1 if size <= max(error * n**0.5, NEGLIGIBLE * top) else 0
        k += 1
        # The next direction, with a perturbation in case nothing else is left.
        d = d + EPS * (size or 1.0) * np.cos(k * n * irregular(n)) * h.movable
        for _ in range(2):  # once leaves too much rounding
            d = d - (basis[:k] @ d) @ basis[:k]
    projected = basis[:k] @ products[:k].T
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    Q = basis[:k].T @ vectors
    return np.asarray((Q * abs(values)) @ Q.T + max(error, NEGLIGIBLE * top) * np.eye(n))
