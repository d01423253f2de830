"""The problem as the interior-point method sees it, scaled, with a slack for each constraint:

    minimise f(x)  subject to  c(x) - s = 0  and  lower <= w <= upper,  where w = (x, s)

There are n variables and m constraints. The slack of an equality is fixed, as is a variable whose
bounds meet. The other entries of w have k finite bounds in all.

In elastic mode the constraints are a penalty |c - s|^2 / (2 e mu), so that c - s = e mu y on the
central path. They then never jam a step, and the penalty grows as the barrier parameter mu falls.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import ROUNDING, Array, largest
from ...model.bounds import FiniteBounds
from ...model.certificate import certify
from ...model.iterate import Iterate
from ...model.point import Point
from ...model.problem import Problem

NAME = "barrier"  # of the method, in `result.route`
GRADIENT = 10.0  # scaling gives each function's gradient this norm
MAX_GRADIENT = 100.0  # larger multipliers scale the errors
NEGLIGIBLE = 1e-8  # a gradient that is so small beside the largest is scaled like that one


class SlackForm(FiniteBounds):
    """The scale factors and the bounds.

    `free` marks the entries of w that are not fixed. The scale factors come from the gradients at
    the start (WB 3.8).
    """

    def __init__(self, problem: Problem, point: Point, elasticity: float = 0.0) -> None:
        self.problem = problem
        self.n = point.J.n
        self.m = point.J.m
        self.elasticity = elasticity  # e
        # A function whose gradient all but vanishes shows its unit by its distance from its limit.
        values = point.constraints
        distance = abs(np.minimum(values - problem.lower, problem.upper - values))
        distance[: problem.A.m] = 0.0
        slopes = np.nan_to_num(distance, posinf=0) / max(largest(point.x), 1.0)
        self.c_scale = _scale_factors(np.maximum(point.J.row_norms(), slopes))
        self.f_scale = float(_scale_factors(np.array(largest(point.g))))

        self.linear = problem.functions is None  # whether all the constraints are
        lower = self.joined(problem.h.lower, problem.lower)
        upper = self.joined(problem.h.upper, problem.upper)
        self.free = upper - lower > ROUNDING * abs(np.clip(0.0, lower, upper))
        super().__init__(lower, upper, self.free)

    def joined(self, x: Array, constraints: Array) -> Array:
        """w = (x, s), where the slacks s are these values of the constraints, scaled."""
        return np.concatenate((x, self.c_scale * constraints))

    def residual(self, constraints: Array, w: Array) -> Array:
        """c - s, shape (m,), from the unscaled values of the constraints."""
        return np.asarray(self.c_scale * constraints - w[self.n :])

    def multipliers(self, y: Array) -> Array:
        """The constraints' multipliers in the user's units."""
        return y * (self.c_scale / self.f_scale)

    def gradient(self, point: Point, y: Array) -> Array:
        """The gradient of the Lagrangian f + y'(c - s) with respect to w."""
        return np.concatenate((self.f_scale * point.lagrangian_gradient(self.multipliers(y)), -y))

    def iterate(self, point: Point, y: Array, dual_reg: float = np.inf, **fields: Any) -> Iterate:
        """An iterate with these further `fields`, certified in the user's units.

        The penalty is 1 / `dual_reg` in the scaled ones.
        """
        penalty = 1 / (dual_reg * self.f_scale)
        return Iterate(certify(self.problem, point, self.multipliers(y), penalty), NAME, **fields)


def _scale_factors(gradient_norms: Array) -> Array:
    top = gradient_norms.max(initial=0) or 1.0
    return GRADIENT / np.where(gradient_norms > NEGLIGIBLE * top, gradient_norms, top)


@dataclass
class State:
    """A primal-dual point. Its residuals are computed when they are first asked for."""

    form: SlackForm
    point: Point
    w: Array
    y: Array  # multipliers of c - s = 0, shape (m,)
    z: Array  # multipliers of the bounds, shape (k,); all positive

    def __post_init__(self) -> None:
        self.gaps = self.form.gaps(self.w)
        self.gradient = self.form.gradient(self.point, self.y)
        self.residual = self.form.residual(self.point.constraints, self.w)
        self.theta = float(abs(self.residual).sum())
        self.primal_error = largest(self.residual)
        self.complementarity = float(self.gaps @ self.z) / max(len(self.z), 1)  # the mean product

    @cached_property
    def dual_scale(self) -> float:
        """The divisor of the dual errors: 1, unless the multipliers are large (WB 6)."""
        mean = float(abs(self.y).sum() + self.z.sum()) / max(len(self.y) + len(self.z), 1)
        return max(1.0, mean / MAX_GRADIENT)

    @cached_property
    def dual_error(self) -> float:
        """The largest entry of the Lagrangian's gradient, the bounds included."""
        form = self.form
        stationarity = self.gradient - form.scatter(form.sign * self.z)
        return largest(stationarity * form.free) / self.dual_scale

    def residual_for(self, mu: float) -> Array:
        """c - s, less what elastic mode allows of it."""
        allowed = self.form.elasticity * mu
        return self.residual - allowed * self.y if allowed else self.residual

    def error(self, mu: float) -> float:
        """The optimality error of the barrier problem for mu (WB 5)."""
        off_centre = largest(self.gaps * self.z - mu) / self.dual_scale
        return max(largest(self.residual_for(mu)), self.dual_error, off_centre)
