"""A point, with the values and derivatives of the user's functions there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import COARSEST, ROUNDING, Array, ArrayOrFloat
from .functions import Errors
from .matrix import Matrix

AFFINE = 1e-7  # a function this near its linearisation, relatively, may be affine


@dataclass(frozen=True)
class Point:
    """A point with everything that the user's functions say about it."""

    x: Array
    f: float
    g: Array  # gradient of f
    constraints: Array  # (A x, c(x))
    J: Matrix  # Jacobian of the constraints
    f_errors: Errors | None = None
    c_errors: Errors | None = None  # of the last constraints, c
    uncontrolled: bool = False  # whether any derivative is a difference without error control
    version: int = 0  # that of the problem's `accuracy`
    spread: ArrayOrFloat = 0.0  # the terms of gradients that were combined at a kink
    radius: float = 0.0  # the relative distance from which those came
    epsilon: float = 0.0  # how far their linearisations miss the Lagrangian at x

    @property
    def exact(self) -> bool:
        """Whether no error is known in the derivatives of f or of the constraints."""
        return self.f_errors is None and self.c_errors is None

    @cached_property
    def terms(self) -> Array:
        """|J| |x|: the size of the terms of each constraint."""
        return self.J.abs_dot(self.x)

    @cached_property
    def f_terms(self) -> float:
        """|g| . |x|: the same for f."""
        return float(abs(self.g).dot(abs(self.x)))

    @property
    def f_noise(self) -> float:
        """A bound on the noise in f, where one is known."""
        return 0.0 if self.f_errors is None else float(self.f_errors.noise[0])

    @property
    def g_error(self) -> ArrayOrFloat:
        """A bound on the error in each entry of g."""
        return 0.0 if self.f_errors is None else self.f_errors.jacobian.data[0]

    def constraint_noise(self) -> Array:
        """A bound on the noise in each constraint, where one is known."""
        if self.c_errors is None:
            return np.zeros(self.J.m)
        noise = self.c_errors.noise
        linear = self.J.m - len(noise)
        return np.concatenate((np.zeros(linear), noise)) if linear else noise

    def nonlinear(self, x: Array, values: Array) -> Array:
        """Which constraints, with these values at x, have clearly left their linearisations."""
        s = x - self.x
        change = self.J.abs_dot(s)
        allowed = AFFINE * change + 2 * self.constraint_noise()
        allowed += ROUNDING * (abs(self.constraints) + self.terms)
        if self.c_errors is not None:
            own = np.s_[len(values) - self.c_errors.jacobian.m :]
            allowed[own] += np.minimum(self.c_errors.jacobian.dot(abs(s)), COARSEST * change[own])
        return np.asarray(~(abs(values - self.constraints - self.J.dot(s)) <= allowed))

    def lagrangian_gradient(self, v: Array) -> Array:
        """g + J'v."""
        return self.g + self.J.tdot(v)

    def gradient_terms(self, v: Array) -> Array:
        """|g| + |J|'|v|: the size of the terms in each entry of g + J'v."""
        terms: Array = abs(self.g) + self.J.abs_tdot(v)
        return terms

    def gradient_error(self, v: Array) -> ArrayOrFloat:
        """A bound on the error in each entry of g + J'v."""
        if self.c_errors is None:
            return self.g_error
        return self.g_error + _weighted(self.c_errors.jacobian, v)

    def diagonal_curvature(self, v: Array) -> ArrayOrFloat:
        """The size of the diagonal of the Lagrangian's Hessian, as far as differences showed it."""
        of_f = self.f_errors and self.f_errors.curvature
        of_c = self.c_errors and self.c_errors.curvature
        diagonal = of_f.data[0] if of_f else 0.0
        return diagonal + _weighted(of_c, v) if of_c else diagonal


def _weighted(rows: Matrix, v: Array) -> Array:
    """The sum of a row for each of the last constraints, weighted by |v|."""
    return rows.tdot(abs(v[len(v) - rows.m :]))
