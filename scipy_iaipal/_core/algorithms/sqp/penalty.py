"""The penalty parameters of the QP and of the merit function.

Linear constraints always take the full penalty c. Nonlinear ones take it in the QP, but so stiff a
merit function would reject all but tiny steps along a curved constraint. There they take a penalty
rho that is just large enough to outweigh the change in the multipliers.
"""

import math

from ...model.arrays import TINY, Array, largest
from ...model.certificate import Certificate
from ...qp.subproblem import PenaltyTerm, Step, Subproblem

FIRST_RATIO = 1e11  # c over the model's curvature for small n, where pivoted LU copes with it
FIRST_RATIO_LARGE = 1e3  # c over the model's curvature for large n, low to keep dual steps few
WARM_RISE = 100.0  # the most by which a warm start may raise the first ratio
MAX_RATIO = 1e14  # beyond this ratio, rounding in the constraints outweighs the gradient
MAX_PENALTY = 1e250  # a cap on c itself, so that nothing overflows
GROWTH = 10.0  # factor on c, unless the violation has fallen by as much
LAG = 1e-3  # c grows only for a violation above this share of the step
RHO_MEMORY = 0.3  # least factor on rho in one iteration, without which steps can cycle
BACK_OFF = 1e-3  # share of its feasibility tolerance by which an inequality is tightened


def softened(qp: Subproblem, step: Step, p: Array, nonlinear: Array, rho: float) -> PenaltyTerm:
    """The QP's penalty term, with rho for c and the step's multipliers for p where nonlinear."""
    low, high, c = qp.penalty_term()
    weights = c.copy()
    multipliers = p.copy()
    weights[nonlinear] = rho
    multipliers[nonlinear] = step.q[nonlinear]
    shift = p / c - multipliers / weights
    return low + shift, high + shift, weights


class Penalty:
    """c, rho and the back-off, for scaled constraints. `warm_ratio` is that of an earlier run."""

    _rho = 0.0
    _violation = math.inf

    def __init__(self, small: bool, warm_ratio: float) -> None:
        first = FIRST_RATIO if small else FIRST_RATIO_LARGE
        self._ratio = min(max(warm_ratio, first), WARM_RISE * first)
        self.back_off = BACK_OFF

    def value(self, curvature: float) -> float:
        """c, for a model with this typical eigenvalue."""
        return min(self._ratio * curvature, MAX_PENALTY)

    def update(self, c: Certificate, step: Step, norms: Array) -> None:
        """Raise c if the violation has not fallen, and is what holds the run up."""
        fell = c.violation <= self._violation / GROWTH
        self._violation = c.violation
        if fell:
            return
        distance = largest(c.violations / norms)
        if distance > LAG * largest(step.d):
            self._ratio = min(GROWTH * self._ratio, MAX_RATIO)
            # Inequalities with no interior, such as opposed ones, stay violated by the back-off.
            if distance <= GROWTH * self.back_off * largest(c.tolerances / norms):
                self.reduce_back_off()

    def reduce_back_off(self) -> None:
        """Tighten the inequalities by less."""
        self.back_off *= BACK_OFF

    def for_merit(self, jump: float, distance: float, unit: float) -> float:
        """A rho for which the step descends, if the multipliers `jump` over this distance."""
        self._rho = max(2 * jump / max(distance, TINY), RHO_MEMORY * self._rho, unit, TINY)
        return self._rho

    @staticmethod
    def elastic(c: Array, nonlinear: Array, unit: float) -> Array:
        """c, lowered on the nonlinear constraints, so that their multipliers stay moderate."""
        c = c.copy()
        c[nonlinear] = min(c[0], GROWTH * unit)
        return c
