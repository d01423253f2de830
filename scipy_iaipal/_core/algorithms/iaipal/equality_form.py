"""The problem as the paper has it: minimise f(z) + h(z) subject to A z = b.

Each linear inequality gets a slack in a box, so z = (x, slacks). Nothing is rescaled.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...model.arrays import EPS, Array, clip, finite, largest, norm
from ...model.certificate import Certificate, certify
from ...model.iterate import ExitReason, Iterate, Iterates
from ...model.problem import Problem
from ...model.status import Status, Stop
from ..back_off import residual_goal
from .estimates import Underestimate, doubled, first_estimates
from .settings import Curvature

ROUNDING = 1e-9  # relative excess over a stated curvature that is put down to rounding
MARGIN = 10.0  # on the errors of differences, which are themselves estimates
MAX_PENALTY = 1 / EPS  # relative to the first; beyond it f is lost in the penalty's rounding
MAX_CURVATURE = 1e150  # a larger estimate stops the run, well before anything overflows
GRADIENT_ROUNDING = 30  # the error of a gradient, in rounding units of the user's functions
RESOLVED = 10  # a residual below this multiple of its own error can be lowered no further


class EqualityForm:
    """The data, with a check that f bears out the curvature.

    A stated curvature that fails stops the run. With None it is estimated, and raised instead.
    `rho_hat` is the absolute tolerance on stationarity that `tol` amounts to at the last iterate.
    """

    def __init__(self, problem: Problem, start: Certificate, curvature: Curvature | None) -> None:
        self.problem = problem
        self.estimated = curvature is None
        self.m_f, self.L_f = curvature or first_estimates(problem, start.point)
        A = problem.A
        equality = problem.equality[: A.m]
        self.n = A.n
        self.slacked = np.flatnonzero(~equality)
        self.slack_box = problem.lower[self.slacked], problem.upper[self.slacked]
        self.b = np.where(equality, problem.lower[: A.m], 0.0)
        self.floor = np.full(A.m, -np.inf)  # the least that each multiplier may be
        self.norm_A = math.hypot(A.norm_bound(), not equality.all())
        x0 = problem.x0 if problem.h.contains(problem.x0) else start.x
        self.z0 = np.r_[x0, clip(A.dot(x0)[self.slacked], *self.slack_box)]
        self._steepest = 0.0
        self._set_goal(start)
        self._last = start.x, start.point.g

    def _set_goal(self, certificate: Certificate) -> None:
        self._steepest = max(self._steepest, largest(certificate.point.g))
        self.rho_hat = residual_goal(self.problem, certificate, self._steepest)

    @property
    def p0(self) -> Array:
        """The first multiplier, which is zero."""
        return np.zeros_like(self.floor)

    @property
    def lam(self) -> float:
        """The proximal step, for which the subproblems are strongly convex."""
        return 1 / (2 * self.m_f)

    @property
    def precision(self) -> float:
        """The relative error that a gradient may have."""
        return max(ROUNDING, GRADIENT_ROUNDING * self.problem.accuracy.eps)

    def first_penalty(self) -> float:
        """c1 of section 4."""
        return max(1.0, self.L_f / self.norm_A**2) if self.norm_A else 1.0

    def A(self, z: Array) -> Array:
        """A z."""
        product = self.problem.A.dot(z[: self.n])
        product[self.slacked] -= z[self.n :]
        return product

    def At(self, p: Array) -> Array:
        """A' p."""
        return np.concatenate((self.problem.A.tdot(p), -p[self.slacked]))

    def g(self, z: Array) -> Array:
        """The constraints, A z - b."""
        return self.A(z) - self.b

    def project(self, p: Array) -> Array:
        """The projection on the dual cone, which for equalities changes nothing."""
        return np.asarray(np.maximum(p, self.floor))

    def prox(self, z: Array, step: float) -> Array:
        """The prox of h."""
        slacks = clip(z[self.n :], *self.slack_box)
        return np.concatenate((self.problem.h.prox(z[: self.n], step), slacks))

    def f(self, z: Array) -> float:
        """f(z)."""
        return self.problem.f.value(z[: self.n])

    def gradient(self, z: Array) -> Array:
        """The gradient of f."""
        x = z[: self.n]
        g, errors = self.problem.f.gradient(x)
        if not finite(g):
            raise Stop(Status.NOT_FINITE, "The paper's methods need f to be defined everywhere.")
        # The secant since the last gradient must bear out (m_f, L_f).
        s, y = x - self._last[0], g - self._last[1]
        self._last = x, g
        if length := norm(s):
            noise = 0.0 if errors is None else largest(errors.jacobian.data[0])
            terms = norm(g) + self.L_f * (norm(x) + length)
            error = (self.precision * terms + MARGIN * noise * self.n) / length
            self.require_curvature(-(s @ y) / length / length - error, norm(y) / length - error)
        return np.concatenate((g, np.zeros(len(self.slacked))))

    def require_curvature(self, lower: float, upper: float) -> None:
        """Stop, or raise the estimates, unless (m_f, L_f) cover these curvatures of f."""
        if not (lower > self.m_f or upper > self.L_f):
            return
        if not self.estimated:
            name, stated, seen = (
                ("L_f", self.L_f, upper) if upper > self.L_f else ("m_f", self.m_f, lower)
            )
            raise Stop(Status.WRONG_CURVATURE, f"{name} = {stated:g}, but {seen:g} was seen.")
        self.m_f = doubled(self.m_f, lower)
        self.L_f = doubled(self.L_f, max(upper, self.m_f))
        if self.L_f > MAX_CURVATURE:
            raise Stop(Status.STALLED, "The curvature of f seems to have no bound.")
        raise Underestimate

    def lagrangian(self, z: Array, p: Array, c: float) -> float:
        """The augmented Lagrangian L_c(z; p).

        It is f + h + (|project(p + c g)|^2 - |p|^2) / (2c), without that difference's rounding.
        For equalities, e is A z - b.
        """
        e = np.maximum(self.g(z), (self.floor - p) / c)
        return self.f(z) + self.problem.h.value(z[: self.n]) + float(p @ e + c / 2 * (e @ e))

    def certify(self, z: Array, p: Array, w: Array, step: float, c: float) -> Iterate:
        """The triple (z, p, w) as an iterate, where z came from a prox with this step."""
        point = self.problem.point(z[: self.n])
        if point is None:
            raise Stop(Status.NOT_FINITE)
        subgradient = w[: self.n] - point.g - point.J.tdot(p)
        error = EPS * norm(z) / step
        found = certify(self.problem, point, p, c, subgradient, subgradient_error=error)
        self._set_goal(found)
        return Iterate(found, ray=found.violations, constants=(self.m_f, self.L_f))

    def until_exhausted(self, iterates: Iterator[Iterate]) -> Iterates:
        """Pass them on, until rounding leaves nothing to gain from more or a larger penalty."""
        for iterate in iterates:
            yield iterate
            c = iterate.certificate
            unresolved = np.max(c.subgradient_error) > max(self.rho_hat, c.optimality / RESOLVED)
            if unresolved or c.penalty > MAX_PENALTY * self.first_penalty():
                break
        return ExitReason.STALLED
