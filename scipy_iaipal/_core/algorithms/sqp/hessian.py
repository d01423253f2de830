"""Chooses the model of the Lagrangian's Hessian, and converts it to and from the user's units."""

from contextlib import suppress

import numpy as np

from ...hessians.dense import DenseHessian, DenseModel
from ...hessians.limited import LimitedModel
from ...hessians.product import ProductModel
from ...hessians.sketch import sketch
from ...model.arrays import Array
from ...model.matrix import DENSE_VARIABLES
from ...model.point import Point
from ...model.problem import Problem, Undefined
from ...scaling.scaled_problem import ScaledProblem


class HessianModel:
    """The model B, in the variables x / scale. It starts as theta times the identity.

    A `full` one is dense whatever its size, and starts from a sketch if no Hessian is given.
    """

    def __init__(
        self, problem: Problem, scale: Array, theta: float, use_hessian: bool, full: bool
    ) -> None:
        self.problem = problem
        self.scale = scale
        self.small = full or len(scale) <= DENSE_VARIABLES
        self.exact = use_hessian and problem.has_hessian
        self._needs_sketch = full and not self.exact
        self.B: DenseModel | LimitedModel | ProductModel
        if self.small:
            self.B = (DenseHessian if self.exact else DenseModel)(len(scale), theta)
        else:
            self.B = (ProductModel if self.exact else LimitedModel)(len(scale), theta, problem.work)

    def _factors(self, ndim: int) -> Array:
        return self.scale[:, None] * self.scale if ndim == 2 else self.scale**2

    def export(self) -> Array:
        """The model in the user's units: a matrix (n, n), or its diagonal (n,)."""
        B = self.B.export()
        return B / self._factors(B.ndim)

    def restore(self, curvature: Array) -> None:
        """The inverse of `export`."""
        self.B.restore(curvature * self._factors(curvature.ndim))

    def evaluate(self, point: Point, p: Array, scaled: ScaledProblem, working_set: Array) -> None:
        """Evaluate the user's Hessians or the sketch, if in use, with the multipliers p."""
        if self._needs_sketch:
            self._needs_sketch = False
            with suppress(Undefined):
                self.B.restore(sketch(self.problem, point, p[: scaled.m], self.scale))
        if not self.exact:
            return
        n = len(point.x)
        parts = self.problem.hessians(point.x, p[: scaled.m])
        if isinstance(self.B, DenseHessian):
            normals = scaled.J.block(working_set[n:].nonzero()[0]), np.eye(n)[working_set[:n] != 0]
            self.B.load(parts, self.scale, np.concatenate(normals))
        elif isinstance(self.B, ProductModel):
            self.B.load(parts, self.scale)
