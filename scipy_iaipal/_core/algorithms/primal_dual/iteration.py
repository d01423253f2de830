"""Runs the splitting: its acceleration, its proximal steps, and the balance of its step lengths."""

import math
from dataclasses import dataclass

from ...model.arrays import TINY, norm
from .anderson import Anderson
from .pd3o import Evaluation, Pd3o

SAFEGUARD = 2.0  # the factor by which an extrapolation may lengthen the residual
LONG_MOVE = 100.0  # residuals; a longer extrapolation may not lengthen it, as drift would hide that
STABLE = 1.5  # gamma times the curvature must stay below 2; beyond this, it is set to 1
DRIFT = 1e-3  # relative change in the residual at which the iterates move in a straight line
UNDEFINED_STEPS = 30  # the most that may find f not finite, each of which shortens gamma
PERIOD = 10  # steps between certificates, and the fewest between restarts
RESTART_SHARE = 1 / 4  # the least share of all steps between restarts, so that gamma settles
RESTART_SHARE_FEASIBLE = 1 / 16  # the same at a feasible point
LEAST_FACTOR = 2.0  # on gamma; a smaller one is not worth Anderson's memory
MOST_FACTOR = 10.0  # on gamma, at one restart
FEASIBLE_FACTOR = 5.0  # the least on a gamma that can grow, if x is feasible but not stationary
PROXIMAL_STEPS = 3  # the fewest for one subproblem
NEGLIGIBLE = 1e-9  # gamma times a proximal weight that is dropped


@dataclass(eq=False)
class Iteration:
    """The iterates of an operator, whose step and proximal term are adjusted as they go.

    Attributes
    ----------
    current, count
        The latest evaluation, and the number of steps to it.
    curvature
        The estimate of L_f in scaled variables: the largest that recent steps have shown.
    drifting
        Whether the last step left the residual all but unchanged.
    """

    operator: Pd3o
    current: Evaluation
    curvature: float
    count: int
    drifting = False
    _recent_curvature = 0.0  # the largest since the last look at the balance
    _concavity = 0.0  # the estimate of m_f since the centre last moved
    _undefined = 0

    def __post_init__(self) -> None:
        self._anchor = self.current
        self._anderson = Anderson(len(self.current.argument))
        self._restarted_at = self._centred_at = self.count

    def advance(self, steps: int) -> bool:
        """Take so many steps; False if values of f that are not finite block the way."""
        operator = self.operator
        for _ in range(steps):
            old = self.current
            self.count += 1
            new = operator(self._anderson.next(old.argument, old.residual))
            if new is None or not _is_acceptable(old, new):
                self._anderson.clear()
                new = operator(old.argument + old.residual)
            if new is None:
                new = old
                self.curvature = MOST_FACTOR / operator.gamma
                self._undefined += 1
            self.current = new
            self._estimate_curvature(old, new)
            self._proximal_step()
            if self._stiffness > STABLE:
                self._restart(1 / self._stiffness)
        self.drifting = norm(self.current.residual - old.residual) <= DRIFT * old.length
        return self._undefined <= UNDEFINED_STEPS

    @property
    def _stiffness(self) -> float:
        """gamma times the curvature of f with its proximal term."""
        return self.operator.gamma * (self.curvature + self.operator.weight)

    def _estimate_curvature(self, old: Evaluation, new: Evaluation) -> None:
        """Raise the estimates to cover the change in the gradient, as far as errors cannot."""
        n = self.operator.n
        s = new.x[:n] - old.x[:n]
        y = new.gradient - old.gradient
        moved = norm(s)
        error = old.gradient_error + new.gradient_error
        if moved <= self.operator.problem.accuracy.eps**0.5 * norm(new.x[:n]):
            return
        self._recent_curvature = max(self._recent_curvature, (norm(y) - error) / moved)
        self.curvature = max(self.curvature, self._recent_curvature)
        self._concavity = max(self._concavity, (-s.dot(y) / moved - error) / moved)

    def _proximal_step(self) -> None:
        """Move the centre to x, if the subproblem is solved or has proved not to be convex.

        The weight is 2 m_f, as in the paper, and is halved while f shows far less concavity.
        """
        operator = self.operator
        weight = self.operator.weight
        convex = self._concavity <= weight
        if convex and not self._is_solved():
            return
        if not convex:
            weight = 2 * self._concavity
        elif 4 * self._concavity < weight:
            weight = weight / 2 if weight * operator.gamma > NEGLIGIBLE else 0.0
        operator.weight = weight
        operator.centre = self.current.x[: operator.n]
        self._concavity = 0.0
        self._centred_at = self.count
        self._anderson.shift()
        self.current = operator(self.current.argument) or self.current

    def _is_solved(self) -> bool:
        """Whether the residual is below the gradient of the proximal term."""
        operator = self.operator
        current = self.current
        if not operator.weight or self.count < self._centred_at + PROXIMAL_STEPS:
            return False
        gradient = operator.weight * norm(current.x[: operator.n] - operator.centre)
        return current.length / operator.gamma <= gradient

    def balance(self, feasible: bool, passes: bool) -> None:
        """If it is due, move gamma half way to the ratio of the primal and the dual move.

        That is PDLP's update of its primal weight, on a logarithmic scale. The flags say whether
        the latest iterate is feasible, and whether it seems to pass the test.
        """
        share = RESTART_SHARE_FEASIBLE if feasible else RESTART_SHARE
        if self.count - self._restarted_at < max(PERIOD, share * self.count):
            return
        old = self._anchor
        new = self.current
        primal = new.x - old.x
        dual = new.z - old.z - primal if self.operator.project.exact else new.y - old.y
        factor = math.sqrt((norm(primal) + TINY) / (norm(dual) + TINY))
        longest = 1 / (self._stiffness + TINY)  # the factor that takes gamma to 1 / L_f
        is_primal_slow = feasible and not passes and new.moves
        if is_primal_slow and longest > LEAST_FACTOR:
            factor = max(factor, FEASIBLE_FACTOR)
        if self._recent_curvature:
            self.curvature = max(self._recent_curvature, self.curvature / MOST_FACTOR)
        self._anchor = new
        self._restarted_at = self.count
        self._recent_curvature = 0.0
        factor = min(max(factor, 1 / MOST_FACTOR), MOST_FACTOR, longest)
        if not 1 / LEAST_FACTOR < factor < LEAST_FACTOR:
            self._restart(factor)

    def _restart(self, factor: float) -> None:
        """Multiply gamma by the factor, and begin Anderson's method afresh."""
        self._anderson.clear()
        self.current = self.operator.rescaled(self.current, factor) or self.current
        self._anchor = self.current
        self._restarted_at = self.count


def _is_acceptable(old: Evaluation, new: Evaluation) -> bool:
    """The safeguard on an extrapolation from the old evaluation to the new."""
    if new.length <= old.length:
        return True
    is_short = norm(new.argument - old.argument) <= LONG_MOVE * old.length
    return is_short and new.length <= SAFEGUARD * old.length
