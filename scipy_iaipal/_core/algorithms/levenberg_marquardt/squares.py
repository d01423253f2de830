"""What the method needs to know of f = sum_i loss(r_i(x))."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...model.arrays import Array, norm
from ...model.functions import Errors
from ...model.matrix import Matrix


class Linearisation(NamedTuple):
    """The m residuals at a point, their m x n Jacobian, and the derivatives of their loss."""

    r: Array
    J: Matrix
    errors: Errors | None  # of r and J
    derivatives: Array  # loss'(r), so that the gradient of f is J' derivatives
    curvatures: Array  # loss''(r)
    weights: Array  # loss'(r) / r >= 0; reweighted least squares has the Hessian J' diag(weights) J
    roots: Array  # their square roots

    @property
    def norm(self) -> float:
        """The weighted norm of r."""
        return norm(self.roots * self.r)

    def weighted_norms(self, A: Matrix) -> Array:
        """Those of the columns of an m x n matrix."""
        return np.sqrt(A.mapped(np.square).tdot(self.weights))


class Squares(Protocol):
    """An objective that shows its residuals."""

    loss: Any  # its `derivatives(r)` are the last four fields of a `Linearisation`

    def sample(self, x: Array) -> Array:
        """r at a guess that may be far off the path. It is NaN if the model fails there."""

    def residuals(self, x: Array) -> Array:
        """r(x)."""

    def skip_errors(self, x: Array) -> None:
        """Let differences at x go without error bounds, unless those are due."""

    def linearisation(self, x: Array) -> Linearisation:
        """That from which the gradient at x is taken."""
