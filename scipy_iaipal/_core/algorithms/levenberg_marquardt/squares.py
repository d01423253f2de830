"""What the method needs to know of f = sum_i loss(r_i(x))."""

from typing import Protocol

import numpy as np

from ...model.arrays import Array, norm
from ...model.matrix import Matrix
from ...model.problem import Errors


class Linearisation:
    """The m residuals r at a point, their m x n Jacobian J, and the derivatives of their loss.

    Attributes
    ----------
    errors
        Those of r and J.
    weights, curvatures
        loss'(r) / r and loss''(r). Reweighted least squares has the Hessian J' diag(weights) J.
    derivatives
        loss'(r), so that the gradient of f is J' derivatives.
    norm, column_norms
        The weighted norms of r, and of the columns of an explicit J.
    """

    def __init__(
        self, r: Array, J: Matrix, errors: Errors | None, weights: Array, curvatures: Array
    ) -> None:
        self.r, self.J, self.errors, self.curvatures = r, J, errors, curvatures
        self.derivatives = weights * r
        self.weights = np.maximum(weights, 0.0)
        self.roots = np.sqrt(self.weights)
        self.norm = norm(self.roots * r)
        if J.explicit:
            self.column_norms = self.weighted_norms(J)

    def weighted_norms(self, A: Matrix) -> Array:
        """Those of the columns of an m x n matrix."""
        return np.sqrt(A.mapped(np.square).tdot(self.weights))


class Squares(Protocol):
    """An objective that shows its residuals."""

    def residuals(self, x: Array) -> Array:
        """r(x)."""

    def linearisation(self, x: Array) -> Linearisation:
        """That from which the gradient at x is taken."""
