"""The fixed-point operator of primal-dual three-operator splitting (PD3O; Yan, 2018).

It is applied to f(x) + weight |x - centre|^2 / 2 + h(x) under K x = b, in scaled variables with
slacks, as `projection.py` defines K and M. With the step gamma, it maps (u, y) to

    x  = prox of gamma h at z = u - K'y
    u+ = x - gamma (grad f(x) + weight (x - centre))
    y+ = y + M^-1 (K (x + u+ - u) - b)

The multipliers are y / gamma, and (z - x) / gamma is a subgradient of h at x. If M = K K', then y+
depends on z alone, and this is the splitting of Davis and Yin (2017): ADMM, for a linear f.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...model.arrays import EPS, FINEST, NOISE, ROUNDING, Array, ArrayPair, clip, finite, norm
from ...model.certificate import Certificate, certify
from ...model.problem import Problem
from ...scaling.first_step import Scales
from ..back_off import backed_off_limits
from ..projection import BACK_OFF, Projection
from ..prox_error import exact_where_inactive

LEEWAY = 10.0  # multiple of the worst violation within which an inequality keeps its multiplier
FLAT = 1e-3  # share of the unit curvature below which a curvature says nothing of the best step


@dataclass(frozen=True, slots=True)
class Evaluation:
    """An argument of the operator, and what was computed from it."""

    argument: Array  # z if the projection is exact, and else u followed by y
    residual: Array  # its image, less itself
    length: float  # of the residual
    z: Array
    x: Array  # the scaled variables, then the slacks
    y: Array
    unscaled: Array  # the problem's own variables, exactly in the domain of h
    gradient: Array  # of f, in the scaled variables
    gradient_error: float  # a bound on the 2-norm of its error

    @property
    def moves(self) -> bool:
        """Whether the residual is above the rounding of z."""
        return self.length > ROUNDING * norm(self.z)


class Pd3o:
    """The operator, with its step `gamma`, and the `weight` and `centre` of its proximal term.

    `effort` is the most rows of a matrix-free A for which its Gram matrix is formed.
    """

    def __init__(self, problem: Problem, start: Certificate, scales: Scales, effort: int) -> None:
        self.problem = problem
        self.scaling = scales.scaling
        self.n = len(problem.x0)
        self.project = Projection(
            self.scaling.rows(problem.A), problem.equality, problem.h.normals, effort
        )
        curvature = scales.curvature
        penalty = scales.unit_curvature
        if start.penalty:
            penalty = start.penalty
        elif problem.warm is not None:
            penalty = max(problem.warm.penalty, FLAT * penalty)
        elif curvature > FLAT * penalty:
            penalty = curvature
        self.gamma = 1 / max(curvature, penalty)
        self.weight = 0.0
        self.centre = start.x / self.scaling.size
        self._back_off(start.tolerances)

    def _back_off(self, allowed: Array) -> None:
        limits = backed_off_limits(self.problem, BACK_OFF * allowed)
        self.lower, self.upper = (self.project.unit * limit for limit in limits)

    def first(self, start: Certificate) -> Evaluation | None:
        """The iterate whose x is the start, as far as its multipliers allow."""
        point = start.point
        warm = self.problem.warm
        project = self.project
        v = start.v_estimate if warm is None or start.penalty else warm.v
        subgradient = -point.lagrangian_gradient(v) * v.any()
        y = self.gamma * v / project.unit
        slacks = clip(project.unit * point.constraints, self.lower, self.upper) + y
        z = point.x / self.scaling.size + self.gamma * self.scaling.size * subgradient
        z = np.concatenate((z, slacks[project.slack_rows]))
        return self(z if project.exact else np.concatenate((z + project.normal(y), y)))

    def prox(self, z: Array, step: float) -> ArrayPair:
        """The prox of h and of the slacks' limits: in the problem's own variables, and like z."""
        self.problem.work.count_inner()
        unscaled = self.scaling.prox(self.problem.h, z[: self.n], step)
        rows = self.project.slack_rows
        slacks = clip(z[self.n :], self.lower[rows], self.upper[rows])
        return unscaled, np.concatenate((unscaled / self.scaling.size, slacks))

    def __call__(self, argument: Array) -> Evaluation | None:
        """Apply it, for one prox, one gradient and two products with A; None if f is not finite."""
        problem = self.problem
        project = self.project
        n = self.n
        size = self.scaling.size
        end = n + len(project.slack_rows)
        u = argument[:end]
        y = argument[end:]
        z = u if project.exact else u - project.normal(y)
        unscaled, x = self.prox(z, self.gamma)
        if not math.isfinite(problem.f.value(unscaled)):
            return None
        g, errors = problem.f.gradient(unscaled)
        gradient = size * g
        if not finite(gradient):
            return None
        move = x - u
        move[:n] -= self.gamma * gradient
        if self.weight:
            move[:n] -= self.gamma * self.weight * (x[:n] - self.centre)
        move[:n] = project.along(move[:n])
        weights = project.weights(x + move, self.lower)
        if project.exact:
            y = weights
            residual = move - project.normal(weights)
        else:
            residual = np.concatenate((move, weights))
        error = NOISE * problem.accuracy.eps * norm(gradient)
        if errors is not None:
            error += norm(size * errors.jacobian.data[0])
        return Evaluation(argument, residual, norm(residual), z, x, y, unscaled, gradient, error)

    def rescaled(self, current: Evaluation, factor: float) -> Evaluation | None:
        """Multiply gamma by a factor. Returns the iterate with the same x and multipliers."""
        self.gamma *= factor
        argument = factor * current.argument
        argument[: len(current.x)] += (1 - factor) * current.x
        return self(argument)

    def _with_exact_zeros(self, current: Evaluation) -> Array:
        """x, with zeros where only the rounding of a step keeps D x off a z that is exactly zero.

        These are entries that the prox left alone, so the subgradient stays one.
        """
        x = current.unscaled
        if not self.problem.links:
            return x
        u = current.x[: self.n]
        is_rounding = abs(u) < FINEST * self.gamma * norm(current.gradient)
        untouched = abs(current.z[: self.n] - u) <= EPS * abs(u)
        y = np.where(is_rounding & untouched, 0.0, x)
        return y if self.problem.h.contains(y) else x

    def certify(self, current: Evaluation) -> Certificate | None:
        """The certificate of x for the problem itself, without the proximal term."""
        problem = self.problem
        project = self.project
        steps = self.gamma * self.scaling.size
        normal = current.z - current.x
        point = problem.point(self._with_exact_zeros(current))
        if point is None:
            return None
        y = current.y.copy()
        y[project.slack_rows] = normal[self.n :]  # has the right sign, and is 0 if inactive
        rounding = EPS * problem.h.blocks.norms(current.z[: self.n]) / steps
        v = project.unit * y / self.gamma
        subgradient = normal[: self.n] / steps
        if project.sums is not None:  # any multiple of a fixed sum's row is a normal of the domain
            residual = point.lagrangian_gradient(v) + subgradient
            subgradient += project.along(residual) - residual
        subgradient, error = exact_where_inactive(problem.h, point.x, subgradient, rounding)
        c = certify(
            problem, point, v, 1 / self.gamma, subgradient, subgradient_error=error, leeway=LEEWAY
        )
        self._back_off(c.tolerances)
        return c
