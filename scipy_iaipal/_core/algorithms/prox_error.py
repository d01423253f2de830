"""The errors of a prox: those of an inexact one from the user, and rounding in any."""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import CLEAR, FINEST, ROUNDING, TINY, Array, ArrayOrFloat, largest, norm
from ..model.certificate import Certificate, certify
from ..model.iterate import ExitReason
from ..model.nonsmooth import Nonsmooth
from ..model.problem import Problem
from ..scaling.equilibration import ScaleFactors

MULTIPLES = 0.37, 7.3  # of the step, at which the prox is evaluated again
CHECKS = 2  # of a user's prox, before it is taken for exact


@dataclass
class ProxMonitor:
    """Estimates the error in an entry of the prox, during one run of an algorithm."""

    problem: Problem
    scaling: ScaleFactors
    _error: float = 0.0
    _checks: int = CHECKS

    def explain(
        self, c: Certificate, step: float, troubled: bool
    ) -> tuple[Certificate, ExitReason | None]:
        """If the prox's errors explain the residuals: the certificate with them, and why to end.

        `step` is that of the prox. A user's prox that has seemed exact is checked again only if the
        run is `troubled`, and only then is rounding considered.
        """
        if self.problem.h.foreign and (troubled or self._error or self._checks):
            explained = self._by_inexactness(c, step)
            if explained is not None:
                return explained, ExitReason.INEXACT_PROX
        if troubled and self.problem.tol < FINEST:
            explained = self._by_rounding(c)
            if explained is not None:
                return explained, ExitReason.STALLED
        return c, None

    def _by_inexactness(self, c: Certificate, step: float) -> Certificate | None:
        """Measure the error of a user's prox. An exact one maps x + t s to x for every step t."""
        problem = self.problem
        x = c.x
        s = c.subgradient
        self._checks = max(self._checks - 1, 0)
        steps = step * self.scaling.size**2
        error = max(largest(problem.h.prox(x + k * steps * s, k * steps) - x) for k in MULTIPLES)
        error *= error > CLEAR**2 * ROUNDING * (norm(x) + norm(steps * s))
        self._error = max(error, self._error / 2)
        left = max(largest(steps * c.residual), _distance(c))
        if not (self._error and left <= CLEAR * self._error):
            return None
        # The least penalty is the strictest factor from errors in x to those in a gradient.
        penalty = 1 / np.max(steps)
        return certify(problem, c.point, c.v, penalty, s, prox_error=max(self._error, left))

    def _by_rounding(self, c: Certificate) -> Certificate | None:
        """Both residuals must be at the rounding of their own terms, whatever the step."""
        point = c.point
        s = c.subgradient
        unit = self.scaling.size
        size = norm(point.x / unit)
        terms = norm(unit * (abs(point.g) + abs(s)))
        rounding = ROUNDING * size * self.scaling.rows(point.J).row_norms()
        stationary = norm(unit * c.residual) < CLEAR * ROUNDING * terms
        if not (size and stationary and (abs(c.violations) <= rounding).all()):
            return None
        error = max(largest(abs(c.residual) + c.subgradient_error) * size / terms, _distance(c))
        return certify(self.problem, point, c.v, terms / size, s, prox_error=error)


def _distance(c: Certificate) -> float:
    """The least change in the entries of x that could mend the worst violation."""
    return largest(c.violations / (c.point.J.lengths() + TINY))


def exact_where_inactive(
    h: Nonsmooth, x: Array, subgradient: Array, error: ArrayOrFloat
) -> tuple[Array, ArrayOrFloat]:
    """A subgradient and its rounding, with both at zero on the blocks that the prox left alone.

    Where h is at its least, zero is a subgradient of each block, and has no error.
    """
    within = abs(subgradient) <= error
    if not (h.nonnegative and within.any()):
        return subgradient, error
    acts = h.blocks.largest(1.0 * ~within)
    if acts.all() or h.value(x):
        return subgradient, error
    return subgradient * acts, error * acts
