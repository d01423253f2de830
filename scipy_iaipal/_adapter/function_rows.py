"""A constraint that is given as a function, and the test of whether it is affine."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import matrix, real_array, vector
from .._core.arrays import TINY, Array, clip, finite, irregular
from .._core.matrix import Matrix
from .._core.work import Work
from .calls import Memo, UserFunction
from .differences import Differences
from .objective import checked_hessian

NEAR = 1e-3  # a first, short probe shows most curvature without straying from x0
FAR = 0.5
STRAIGHT = 1e-13  # departure from a line, relative to the terms, that is put down to rounding
STILL_STRAIGHT = 1e-12  # the same, at a solution that may be far from x0


class FunctionRows:
    """The rows of a dict or a `NonlinearConstraint`."""

    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        hess: Any,
        args: Iterable[Any],
        x0: Array,
        differences: Differences,
        work: Work,
    ) -> None:
        self.name, self.x0, self.differences, self.work = name, x0, differences, work
        self.fun = UserFunction(fun, f"`fun` of {name}", args)
        self.jac = UserFunction(jac, f"`jac` of {name}", args) if callable(jac) else None
        self.hess = UserFunction(hess, f"`hess` of {name}") if callable(hess) else None
        self._values: Memo[Array] = Memo(8)
        self._jacobians: Memo[Matrix] = Memo(2)
        self.at_x0 = real_array(differences.notice(self.fun(x0)), f"the value of {name}").ravel()
        self._values.get(x0, lambda _: self.at_x0)
        self.m = len(self.at_x0)

    def values(self, x: Array) -> Array:
        """The rows at x."""
        return self._values.get(
            x, lambda y: vector(self.fun(y), f"the value of {self.name}", self.m)
        )

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian at x."""
        if self.jac is not None:
            return self._jacobians.get(x, self._given_jacobian)
        J, _ = self.differences.jacobian(
            self.fun, x, self.values(x), lambda _: self.work.check_time()
        )
        return Matrix(J)

    def _given_jacobian(self, x: Array) -> Matrix:
        assert self.jac is not None
        J = matrix(self.jac(x), f"the Jacobian of {self.name}")
        shape = self.m, len(x)
        if J.shape != shape and not (1 in shape and J.shape == shape[::-1]):
            raise ValueError(f"the Jacobian of {self.name} must have shape {shape}, not {J.shape}")
        return Matrix(J if J.shape == shape else matrix(J.T, self.name))

    def hessian(self, x: Array, v: Array) -> Any:
        """The Hessian of v . rows."""
        assert self.hess is not None
        return checked_hessian(self.hess(x, v.copy()), f"the Hessian of {self.name}", len(x))

    def affine(self) -> tuple[Matrix, Array] | None:
        """(A, offset) if the rows are A x + offset wherever they are probed, inside the bounds."""
        x0, at_x0 = self.x0, self.at_x0
        if not finite(at_x0):
            return None
        if not self.m:
            return Matrix(np.zeros((0, len(x0)))), at_x0
        A = None if self.jac is None else self.jacobian(x0)
        for reach in (NEAR, FAR):
            step = self._inward(x0, reach)
            middle, end = self.values(x0 + step / 2), self.values(self._inside(x0 + step))
            terms = abs(at_x0) + abs(end) + abs(end - at_x0) / reach
            terms = terms if A is None else terms + A.abs_dot(abs(x0) + abs(step))
            # Without a Jacobian the terms that cancel are unknown, so this test is lenient.
            allowed = (STRAIGHT if A is not None else 100 * STRAIGHT) * terms
            if not (finite(terms) and (abs(at_x0 + end - 2 * middle) <= allowed).all()):
                return None
        # The offset is read nearest the origin, where the least cancels.
        anchor = self._inside(np.zeros(len(x0)))
        A = A or self._secants(anchor)
        offset = self.values(anchor) - A.dot(anchor)
        probe = self._inside(x0 + self._inward(x0, FAR) * irregular(len(x0))[::-1])
        return (A, offset) if A.is_finite() and self.agrees(A, offset, probe) else None

    def agrees(self, A: Matrix, offset: Array | float, x: Array) -> bool:
        """Whether A x + offset has the value and the slope of the user's function at x."""
        step = self._inward(x, NEAR)
        allowed = STILL_STRAIGHT * (A.abs_dot(abs(x) + abs(step)) + abs(offset)) + TINY
        points = [x] if self.jac is not None else [x, self._inside(x + step)]
        if (
            self.jac is not None
            and not (abs(self.jacobian(x).dot(step) - A.dot(step)) <= allowed).all()
        ):
            return False
        return all((abs(self.values(y) - A.dot(y) - offset) <= allowed).all() for y in points)

    def _inside(self, x: Array) -> Array:
        return clip(x, self.differences.lower, self.differences.upper)

    def _inward(self, x: Array, reach: float) -> Array:
        """A step that moves every variable towards the roomier side of its bounds."""
        above, below = self.differences.upper - x, x - self.differences.lower
        room = np.minimum(np.maximum(abs(x), 1.0), np.maximum(above, below))
        length = reach * irregular(len(x)) * room
        return np.asarray(np.where(above >= below, length, -length))

    def _secants(self, anchor: Array) -> Matrix:
        """The matrix from long steps, which lose far less to rounding than differences do."""
        ends = self._inside(anchor + self._inward(anchor, FAR) * np.maximum(abs(self.x0), 1.0))
        A, start = np.zeros((self.m, len(anchor))), self.values(anchor)
        for j in np.flatnonzero(ends != anchor):
            x = anchor.copy()
            x[j] = ends[j]
            A[:, j] = (self.values(x) - start) / (ends[j] - anchor[j])
        return Matrix(A)
