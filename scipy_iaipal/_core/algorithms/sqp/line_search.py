"""Backtracking on the augmented Lagrangian. Every trial point is within the bounds."""

import math
from typing import NamedTuple

import numpy as np

from ...model.arrays import NOISE, TINY, Array, ArrayPair, any_true, finite, largest
from ...model.point import Point
from ...qp.subproblem import quadratic_penalty
from .kinks import kinks_along
from .state import QpSolution, State

ARMIJO = 1e-4  # share of the predicted decrease that a step must achieve
TRIALS = 40  # step lengths that are tried
LEAST_FACTOR = 0.1  # on the step length, from one trial to the next
BLIND_FACTOR = 0.25  # on the step length, where there is nothing to interpolate
TO_BOUND = 0.9  # on a full step to a bound at which a function is not finite
CANCELLATION = 5e4  # rounding units of its terms by which an f whose terms cancel may rise
MAX_CANCELLATION = 1e-5  # the most that such a rise may be, relatively, in low precision
INEXACT = 0.2  # relative error in noisy derivatives that a step towards feasibility survives
MANY = 1000  # variables, in a sum over which rounding hides the decrease from a short step
VISIBLE = 1e-9  # relative length of a step that is then progress all the same


class LineSearchResult(NamedTuple):
    """The outcome of a line search. `point` is None if it failed."""

    point: Point | None
    length: float = 0.0
    decrease: float = 0.0  # in the merit function, beyond its rounding
    backtracked: bool = False  # whether the first trial was rejected
    undefined: bool = False  # whether a function was not finite at a trial
    kinks: Array | None = None  # see `kinks_along`
    waived: bool = False  # whether the watchdog let the merit function rise


def line_search(state: State, solution: QpSolution, longest: float) -> LineSearchResult:
    """Find a point along the QP's step that meets the Armijo condition, within `longest` of x."""
    point = state.point
    scaled = state.scaled
    x = point.x
    d = solution.step.d
    merit = _Merit(state, solution)
    nonlinear = len(merit.nonlinear) > 0
    trial = scaled.destination(x, d)
    linearised = merit.linearised(trial, d)
    others = merit.others(trial, linearised)  # the change in all terms but f
    predicted = float(point.g.dot(solution.direction)) + others
    t = min(1.0, longest / (largest(d) + TINY))
    undefined = waived = False
    rejected: list[ArrayPair] = []
    for count in range(TRIALS):
        if t < 1:
            trial = scaled.destination(x, t * d)
            linearised = merit.linearised(trial, t * d)
        if not any_true(trial != x):
            if not count:
                return LineSearchResult(point, 1.0)
            break
        allowed = ARMIJO * t * min(predicted, 0.0) + merit.noise
        actual = merit.actual(trial, linearised)
        if t < 1 or nonlinear:
            others = merit.others(trial, actual)
        rise = state.problem.f.value(trial) - point.f + others
        rejected_full_step = t == 1 and not rise <= allowed
        if rejected_full_step and nonlinear:
            allowed += merit.credit(trial)
            waived = rise > allowed and state.waives_merit(d)
            if waived:
                allowed = rise
            if not rise <= allowed:
                trial, rise = merit.corrected(actual - linearised, allowed) or (trial, rise)

        if not math.isfinite(rise):
            # The merit function can also overflow by itself, which is no fault of the user's.
            undefined |= not merit.is_defined(trial)
            t *= _undefined_factor(t, solution)
            continue
        if rise <= allowed or (count == 0 and merit.may_be_rounding(rise)):
            new = state.problem.point(trial)
            if new is None:
                undefined = True
                t *= _undefined_factor(t, solution)
                continue
            if rise > allowed and (new.g - point.g).dot(trial - x) >= 0:
                # Judge by derivatives, as Hager and Zhang's (2005) approximate Wolfe conditions do.
                rise = (point.g + new.g).dot(trial - x) / 2 + others
            if rise <= allowed:
                decrease = max(-rise - merit.noise, 0.0)
                may_be_hidden = len(x) > MANY and not count
                if may_be_hidden and largest(trial - x) > VISIBLE * largest(x):
                    decrease = math.inf
                kinks = kinks_along(state, rejected, merit.noise)
                return LineSearchResult(new, t, decrease, count > 0, undefined, kinks, waived)

        remainder_of_f = rise - others - point.g.dot(trial - x)
        rejected.append((t * d, np.append((actual - linearised)[: scaled.m], remainder_of_f)))
        # The minimiser of the interpolating parabola, kept in a safe range.
        curvature = 2 * (rise - t * predicted)
        factor = -predicted * t / curvature if curvature > 0 else BLIND_FACTOR
        t *= min(max(factor, LEAST_FACTOR), 0.5)
    kinks = kinks_along(state, rejected, merit.noise)
    return LineSearchResult(None, 0.0, 0.0, True, undefined, kinks)


def _undefined_factor(t: float, solution: QpSolution) -> float:
    """A bound on which a function is not finite is approached as in an interior-point method."""
    bounds = solution.step.working_set[: len(solution.direction)]
    return TO_BOUND if t == 1 and bounds.any() else BLIND_FACTOR


class _Merit:
    """The merit function near the iterate: f + h + the penalty term.

    Constraints that are taken for affine are not evaluated.
    """

    def __init__(self, state: State, solution: QpSolution) -> None:
        self.state = state
        self.solution = solution
        self.problem = state.problem
        self.point = point = state.point
        self.scaled = state.scaled
        self.nonlinear = state.linearity.nonlinear
        penalty = quadratic_penalty(0.0, solution.penalty_term)
        self.at_start = state.scaled.h.value(point.x) + penalty
        self.terms = abs(point.f) + point.f_terms + self.at_start
        noise = point.f_noise
        if len(self.nonlinear):  # the others are not evaluated
            v = abs(solution.multipliers[: state.scaled.m])
            self.terms += v.dot(point.terms)
            noise += v.dot(point.constraint_noise())
        # A bound on the error in a change of the merit function.
        self.noise = NOISE * state.problem.accuracy.eps * self.terms + 2 * noise

    def linearised(self, trial: Array, d: Array) -> Array:
        """The linearised change in the scaled constraints, at the trial point for the step d."""
        scaled = self.scaled
        if scaled.sums is not None:  # making them exact has moved the trial point
            d = (trial - self.point.x) / scaled.scale
        return scaled.J.dot(d)

    def actual(self, trial: Array, linearised: Array) -> Array:
        """The true change in the scaled constraints."""
        nonlinear = self.nonlinear
        if not len(nonlinear):
            return linearised
        change = self.problem.constraints(trial) - self.point.constraints
        actual = linearised.copy()
        actual[nonlinear] = change[nonlinear] / self.scaled.norms[nonlinear]
        return actual

    def others(self, trial: Array, change: Array) -> float:
        """The change in h and in the penalty term, given that in the scaled constraints."""
        penalty = quadratic_penalty(change, self.solution.penalty_term)
        return self.scaled.h.value(trial) + penalty - self.at_start

    def is_defined(self, x: Array) -> bool:
        """Whether the user's functions are finite at x."""
        return math.isfinite(self.problem.f.value(x)) and finite(self.problem.constraints(x))

    def credit(self, trial: Array) -> float:
        """What inexact derivatives may cost a step that halves the way to the active limits."""
        problem = self.problem
        v = self.solution.multipliers[: self.scaled.m]
        limits = np.where(v > 0, problem.upper, np.where(v < 0, problem.lower, 0.0))
        before = abs(v).dot(abs(self.point.constraints - limits))
        after = abs(v).dot(abs(problem.constraints(trial) - limits))
        return INEXACT * before if after < before / 2 else 0.0

    def corrected(self, remainder: Array, allowed: float) -> tuple[Array, float] | None:
        """The point and the rise after a second-order correction, if that rise is allowed.

        `remainder` is the true change in the scaled constraints less the linearised one.
        """
        step = self.solution.step
        if not finite(remainder):
            return None
        d = self.state.solver.correct(self.solution.qp, step, remainder).d
        if not largest(d - step.d) <= largest(step.d):  # it is not of second order
            return None
        trial = self.scaled.destination(self.point.x, d)
        actual = self.actual(trial, self.linearised(trial, d))
        rise = self.problem.f.value(trial) - self.point.f + self.others(trial, actual)
        return (trial, rise) if rise <= allowed else None

    def may_be_rounding(self, rise: float) -> bool:
        """Whether a rise may be rounding inside f, whose terms can be far larger than its value."""
        x = self.point.x / self.scaled.scale
        share = min(CANCELLATION * self.problem.accuracy.eps, MAX_CANCELLATION)
        return rise <= share * (self.terms + self.state.model.B.typical() * float(x.dot(x)))
