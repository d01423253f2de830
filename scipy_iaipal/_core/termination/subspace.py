"""The Lagrangian's Hessian on a subspace of the critical cone, by differences of its gradient."""

import numpy as np
from scipy.linalg.lapack import dsyev

from ..model.arrays import EPS, FINEST, TINY, Array, ArrayOrFloat, largest, norm
from ..model.certificate import Certificate
from ..model.point import Point
from ..model.problem import Problem
from .critical_cone import NEGLIGIBLE, CriticalCone

MOST_PRODUCTS = 20  # gradients that are spent on one search


class Subspace:
    """Its directions are in the cone's scaled variables.

    Attributes
    ----------
    basis, products
        k orthonormal directions and the Hessian's products with them, both of shape (k, n).
    values, vectors
        The eigenvalues of the reduced Hessian in that basis, ascending, and its eigenvectors.
    """

    def __init__(self, problem: Problem, c: Certificate, cone: CriticalCone) -> None:
        self.problem = problem
        self.c = c
        self.cone = cone
        self.basis = self.products = np.zeros((0, len(c.residual)))
        self.values: Array = np.zeros(0)
        self.vectors: Array = np.zeros((0, 0))

    def outside(self, d: Array) -> Array:
        """The part of d that is orthogonal to the subspace."""
        return np.asarray(d - self.basis.dot(d) @ self.basis)

    def extend(self, d: Array, probe: bool = True) -> bool:
        """Add a direction, for one gradient; False if it is not new, or that is not finite.

        Unless it is a `probe`, the gradient is taken as accurately as at an iterate.
        """
        if norm(self.outside(d)) <= NEGLIGIBLE**2 * norm(d):
            return False
        y = self.problem.h.clip(self.c.x + self.cone.scale * d / largest(d))
        near = self.problem.point(y, probe)
        return near is not None and self.add(near)

    def add(self, near: Point) -> bool:
        """Add the direction to a point whose gradient is known; False if it is not new."""
        point = self.c.point
        v = self.c.v
        scale = self.cone.scale
        d = (near.x - point.x) / scale
        product = scale * (near.lagrangian_gradient(v) - point.lagrangian_gradient(v))
        for _ in range(2 if len(self.basis) else 0):  # Gram-Schmidt once leaves too much rounding
            shares = self.basis.dot(d)
            d = d - shares.dot(self.basis)
            product = product - shares.dot(self.products)
        length = norm(d)
        if not (length > FINEST and norm(product) < np.inf):
            return False
        self.basis = np.concatenate((self.basis, [d / length]))
        self.products = np.concatenate((self.products, [product / length]))
        reduced = self.basis.dot(self.products.T)
        self.values, self.vectors, _ = dsyev((reduced + reduced.T) / 2)
        return True

    def quadratic(self, move: Array) -> float:
        """move' H move / 2 for a move in x; 0 if it is not in the subspace."""
        d = move / self.cone.scale
        shares = self.basis.dot(d)
        return shares.dot(self.products).dot(d) / 2 if norm(shares) > 0.99 * norm(d) else 0.0

    def solve(self, right: Array) -> Array:
        """Solve with the reduced Hessian, its eigenvalues taken as positive."""
        values = np.maximum(abs(self.values), EPS * largest(self.values) + TINY)
        return np.asarray(self.vectors @ (right @ self.vectors / values))

    def extend_by_conjugate_gradients(self, goal: ArrayOrFloat) -> None:
        """Add directions until a Newton step in them leaves no more than `goal` of the residual."""
        cone = self.cone
        c = self.c
        w = cone.scale * np.where(c.residual == 0, c.error, c.residual)
        d = cone.project(-w)
        for _ in range(MOST_PRODUCTS):
            conjugate = cone.project(d - self.solve(self.products @ d) @ self.basis)
            if not self.extend(conjugate, probe=self.problem.accuracy.noisy):
                return
            d = cone.project(self.solve(self.basis @ w) @ self.products - w)
            if (abs(d) <= cone.scale * goal).all():
                return
