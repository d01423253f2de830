"""Finds a step in a trust region that lowers the merit function f + h + penalty * violation.

A trial point shows how far the residuals and the constraints are from their linearisations. A
second-order correction solves the subproblem again with those remainders. It follows a curved
valley or constraint, for one call and no Jacobian. Under variable projection, a trial that still
falls short gets the best values of its linear parameters.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.arrays import CLEAR, EPS, Array, all_true, norm
from ...model.status import Stop
from .separable import projected
from .squares import Squares
from .subproblem import Step, Subproblem

# Ratios of the actual reduction to the predicted one:
ACCEPTED = 1e-4  # from here up, the step is taken
POOR = 0.25  # below this, the radius shrinks
GOOD = 0.75  # from here up, it grows
LINEAR = 1.5  # above this, the model has far too much curvature; a linear f gives 2
JUMP = 100.0  # below minus this, a step has crossed a jump, if the next shorter one does well
SHORT = 1e-4  # and moves no variable by more than this share
SHRINK = 0.3  # factor on the radius after a poor step
GROW = 2.0  # the least factor on the radius after a good step
AIM = 0.1  # error in the ratio that is aimed at, when the radius grows by more
TRIALS = 40  # so many poor steps shrink the radius to the rounding of any step
CORRECTIONS = 4  # the most second-order corrections of one step
LONGEST_CORRECTION = 0.5  # of a correction, as a share of the step's length
WORTH = 0.1  # share of the predicted reduction, or of what is left, that a correction must gain
MARGIN = 2.0  # of the penalty, over the least for which the step is a descent direction


class Trial(NamedTuple):
    """A trial point, the step that was corrected to reach it, and the merit function's fall."""

    x: Array
    step: Step
    reduction: float


@dataclass(slots=True)
class TrustRegion:
    """What one search hands on to the next."""

    squares: Squares
    radius: float = math.nan  # in scaled variables
    penalty: float = 0.0
    caution: float = 1.0  # the factor on the stand-ins for singular values that errors hide

    def search(self, sub: Subproblem, undamped: Step, linear: Array | None) -> Trial | None:
        """The next point; None if no step gains more than noise. `linear` is the model's."""
        point = sub.point
        if math.isnan(self.radius):  # the size of x, or a step that could remove the residuals
            self.radius = norm(point.x / sub.scale) or sub.linearisation.norm or undamped.length
        noise = merit_noise(sub)
        ratio = 0.0
        for rejected in range(TRIALS):
            step = sub.within(self.radius, undamped)
            predicted = self._predicted(sub, step)
            if not predicted > noise:  # values cannot judge the step, so accurate gradients must
                if rejected or point.uncontrolled or np.array_equal(step.x, point.x):
                    break
                reduction = self._reduction(sub, step.x)
                return Trial(step.x, step, min(reduction, 0.0)) if reduction >= -noise else None
            reduction = self._reduction(sub, step.x)
            trial = Trial(step.x, step, reduction)
            with suppress(Stop):  # the last call of a budget may have found a lower point
                trial = self._corrected(sub, trial, predicted)
            if linear is not None and -math.inf < trial.reduction < GOOD * predicted:
                y = projected(sub.problem, self.squares, trial.x, linear)[0]
                if (reduction := self._reduction(sub, y)) > trial.reduction:
                    trial = Trial(y, step, reduction)
            longer, ratio = ratio, trial.reduction / predicted
            # Beside a jump, ever shorter steps would only lead up to its edge. It counts as noise.
            abrupt = longer < -JUMP and ratio >= POOR
            short = abrupt and all_true(abs(step.x - point.x) <= SHORT * abs(point.x))
            if short and sub.problem.accuracy.measure(point.x, thorough=True):
                break
            if ratio > LINEAR and step is undamped:
                self.caution /= CLEAR
            if ratio < POOR:
                self.radius = SHRINK * min(step.length, self.radius)
            elif ratio >= GOOD:
                growth = GROW
                if step is not undamped and not rejected:  # the error grows as the step does
                    growth = max(GROW, AIM / (abs(reduction / predicted - 1) + EPS))
                self.radius = max(self.radius, growth * step.length)
            if ratio >= ACCEPTED:
                return trial
        return None

    def _predicted(self, sub: Subproblem, step: Step) -> float:
        """The reduction in the model, once the penalty is large enough for there to be one."""
        h = sub.problem.h
        rise: float = sub.g.dot(step.d) + sub.hessian.curvature(step.d) / 2
        rise += h.value(step.x) - h.value(sub.point.x)
        decrease = sub.violation_at_x - sub.linearised_violation(step.d)
        if decrease > 0:
            least = 0.0 if sub.feasible else rise / decrease
            # The damping inflates the multipliers, and so do constraints that cannot be met.
            multipliers = min(norm(step.v * sub.scaled.norms), norm(sub.g) + step.length)
            self.penalty = max(self.penalty, MARGIN * least, multipliers)
        return self.penalty * decrease - rise

    def _reduction(self, sub: Subproblem, y: Array) -> float:
        """That of the merit function at y; -inf if a function is not finite there."""
        problem = sub.problem
        point = sub.point
        reduction = point.f + problem.h.value(point.x) - problem.f.value(y) - problem.h.value(y)
        if math.isfinite(reduction) and point.J.m:
            reduction += self.penalty * (sub.violation_at_x - sub.violation(problem.constraints(y)))
        return reduction if math.isfinite(reduction) else -math.inf

    def _corrected(self, sub: Subproblem, trial: Trial, predicted: float) -> Trial:
        """The trial after second-order corrections, for as long as they pay."""
        point = sub.point
        lin = sub.linearisation
        first = trial.step
        last = first
        for _ in range(CORRECTIONS):
            worthwhile = WORTH * min(predicted, abs(point.f - trial.reduction))
            if not worthwhile <= abs(predicted - trial.reduction) < math.inf:
                break
            s = trial.x - point.x
            constraints = sub.problem.constraints(trial.x)
            remainder = self.squares.residuals(trial.x) - lin.r - lin.J.dot(s)
            g = sub.g + sub.scale * lin.J.tdot(lin.weights * remainder)
            step = sub.solve(first.damping, g, constraints - point.constraints - point.J.dot(s))
            correction = step.d - last.d
            estimate = sub.hessian.curvature(correction) / 2
            estimate += self.penalty * (
                sub.violation(constraints) - sub.linearised_violation(first.d)
            )
            # The estimated gain must also make up for much of any rise.
            if not estimate > max(worthwhile, -trial.reduction / 2):
                break
            if norm(correction) > LONGEST_CORRECTION * first.length:
                break
            reduction = self._reduction(sub, step.x)
            if not reduction > trial.reduction:
                break
            trial = Trial(step.x, first, reduction)
            last = step
        return trial


def merit_noise(sub: Subproblem) -> float:
    """A bound on the error in a difference of the merit function."""
    point = sub.point
    lin = sub.linearisation
    problem = sub.problem
    noise = problem.value_noise(point, sub.v[: point.J.m])
    if lin.errors is None:  # nothing has yet counted the rounding in the residuals
        noise += problem.accuracy.eps * abs(lin.derivatives).dot(lin.J.abs_dot(point.x))
    return 2 * noise
