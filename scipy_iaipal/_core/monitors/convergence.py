"""Estimates the KKT error of each iterate, and so decides when the termination step is due.

The estimate comes from the algorithm's next step and from secants along the path. It takes no call
to the user's functions, as the termination step does, and can delay a success but never grant one.
"""

import math
from collections import deque

import numpy as np

from ..algorithms.back_off import residual_goal
from ..algorithms.stall import RunningMinimum
from ..model.arrays import (
    CLEAR,
    COARSEST,
    ROUNDING,
    TINY,
    Array,
    ArrayOrFloat,
    all_true,
    any_true,
    clip,
    largest,
)
from ..model.certificate import Certificate
from ..model.iterate import Iterate
from ..model.matrix import DENSE_VARIABLES
from ..model.point import Point
from ..model.problem import Problem
from ..scaling.typical import TypicalX
from ..termination.candidate import Candidate
from ..termination.curvature import PROBE, Curvature, curvature
from ..termination.kkt import KktTest, beyond_errors, kkt_test
from ..termination.rounding import rounded, vanishing
from ..termination.step import evaluate
from ..termination.valley import is_far_from_goal, valley_goal

# A step of fewer tolerances than this is of no use. Constraints must hold with as much to spare.
SETTLED = 100.0
AGAIN = 100.0  # fall in the step before the termination step is tried again against the estimate
LINGERING = 4  # so many negligible steps in a row are worth it, whatever the estimate
PATIENCE = 2  # iterates in a row whose violation does not halve
CAUTION = 2.0  # the probes' bounds may fall short of the true curvature by this factor
RECENT = 6  # points that are kept with their derivatives


class ConvergenceMonitor:
    """Follows the iterates of one run, in their order.

    Attributes
    ----------
    typical, path, recent
        The typical x; the iterates, if there are few variables; and the last few points.
    lowest
        The feasible iterate with the lowest f + h.
    promising
        Whether the last iterate passes, or would if its curvature is as it seems.
    converged
        Whether it passes, and more steps would be of no use.
    """

    lowest: Certificate | None = None
    _steepest = 0.0
    _distance = 0.0
    promising = converged = False

    def __init__(self, problem: Problem) -> None:
        h = problem.h
        n = len(problem.x0)
        self.problem = problem
        self.typical = TypicalX(problem.x0, h.lower, h.upper, h.coupled)
        small = n <= DENSE_VARIABLES
        self.path: deque[Array] = deque(maxlen=4 * DENSE_VARIABLES if small else 1)
        self.recent: deque[Point] = deque(maxlen=RECENT if small else 3)
        self._step = np.zeros(n)
        self._distances = 0.0, 0.0  # the two before `_distance`
        self._forget()

    def _forget(self) -> None:
        self._measured: Curvature | None = None  # by the probes of a termination step that failed
        self._tried = RunningMinimum(1 / AGAIN)
        self._residual = RunningMinimum()
        self._violation = RunningMinimum()
        self._lingering = 0
        self._near = False

    def visit(self, c: Certificate) -> None:
        """Take note of a point of the path."""
        point = c.point
        if not self.recent or self.recent[-1].x is not point.x:
            self.recent.append(point)
            self.path.append(point.x)
            self._steepest = max(self._steepest, largest(point.g))
        self.typical.visit(point.x)
        if c.infeasibility > 1:
            self.problem.work.lowest_value = math.inf  # so low a value may be infeasible too
        elif self.lowest is None or c.fun < self.lowest.fun:
            self.lowest = c

    def begin(self, c: Certificate) -> None:
        """Move to a point from which an algorithm is to start afresh."""
        self.visit(c)
        self._forget()

    def examine(self, iterate: Iterate) -> Candidate:
        """Move on to an iterate, and take the termination step if it is likely to be the answer."""
        problem = self.problem
        c = iterate.certificate
        tol = problem.tol
        self._step = c.x - self.typical.x if iterate.step is None else iterate.step
        self.visit(c)
        self.promising = self.converged = False
        if iterate.interior or not math.isfinite(c.optimality + c.violation):
            return Candidate(iterate)
        if c.point.radius:  # nonsmooth BFGS offers a point only once it is settled
            candidate = evaluate(problem, iterate, self.typical, self._step)
            self.promising = self.converged = candidate.passes
            return candidate
        self._distances = self._distances[-1], self._distance
        self._distance = largest(self._step) / (self.typical.largest_size() + TINY)
        self._distance *= c.optimality > 0
        if c.point.uncontrolled:
            rate = min(self._distance / (min(self._distances[0], 1.0) + TINY), 1.0) ** 0.5
            if 2 * rate * self._tolerances_left(c) <= 1:  # the next iterate is the likely answer
                problem.accuracy.control_errors(True)
            return Candidate(iterate)
        if problem.tolerances.stationarity is not None:
            met = c.optimality <= problem.tolerances.stationarity and c.feasible
            return self._terminate(iterate) if met else Candidate(iterate)
        exact = c.point.exact
        far = self._distance > max(SETTLED * tol, 0 if exact else CLEAR * COARSEST)
        # While the steps shrink fast, the next iterate is cheaper than a closer look at this one.
        far |= exact and CLEAR * tol < self._distance < self._distances[1] / CLEAR
        if far and iterate.step is not None:
            if self._near:
                self._forget()
            return Candidate(iterate)
        self._near = True
        return self._examine_closely(iterate) or Candidate(iterate)

    def _tolerances_left(self, c: Certificate) -> float:
        """The lesser of the step and the residual beyond its error, each over its tolerance."""
        step = self._distance / self.problem.tol
        if c.infeasibility > 1:
            return AGAIN * step
        if step <= SETTLED and c.is_within_errors():
            return 0.0
        return min(step, self.excess(c))

    def excess(self, c: Certificate) -> float:
        """The residual beyond its error, over a goal set by the gradients that the run has seen."""
        residual = largest(np.maximum(beyond_errors(c), 0.0))
        # The terms of the KKT test hold J'v too, which is as large as g.
        return residual / (2 * residual_goal(self.problem, c, self._steepest) + TINY)

    def _examine_closely(self, iterate: Iterate) -> Candidate | None:
        """Apply the KKT test with an estimated curvature, and act on what it shows."""
        problem = self.problem
        c = iterate.certificate
        tol = problem.tol
        negligible = self._distance <= SETTLED * tol
        if c.infeasibility > 1:  # zeros may mend constraints as well as the residual
            return self._at_zeros(iterate) if negligible else None
        first = self._residual.least == math.inf
        self._violation.update(c.violation)
        self._residual.update(c.optimality)
        if negligible and (self._is_warm_start(c) or self._needs_no_estimate(iterate, first)):
            return self._terminate(iterate)
        estimate = kkt_test(problem, c, self._measured or self._secant_curvature(c), self.typical)
        self._lingering = self._lingering + 1 if negligible else 0
        short = estimate.failing
        if estimate.passes:
            goal = valley_goal(problem, c, estimate, self.typical)
            if any_true(np.greater(c.error, goal)) and problem.accuracy.refine():
                return None
            if self._is_settled(iterate, estimate, goal):
                return self._terminate(iterate)
            self.promising = not is_far_from_goal(problem, c, estimate, goal, self.typical)
            short = beyond_errors(c) > goal
        if negligible and any_true(short):
            zero = vanishing(problem, self.typical, self._step)
            if all_true(zero[short]):
                return self._at_zeros(iterate)
        arrived = self._distance <= tol / AGAIN or self._lingering > LINGERING
        if arrived and not estimate.passes and self._tried.update(self._distance):
            return self.conclude(iterate)
        return None

    def _is_warm_start(self, c: Certificate) -> bool:
        return self.problem.warm is not None and c.x is self.problem.x0

    def _needs_no_estimate(self, iterate: Iterate, first: bool) -> bool:
        """Whether the step is within `tol`, and so is the residual beside the known terms.

        The termination step is then taken at once, with no estimate of its outcome.
        The curvature counts only at the `first` close look: in a valley, every iterate would pass.
        """
        tol = self.problem.tol
        c = iterate.certificate
        point = c.point
        if self._distance > tol or self._may_be_more_feasible(iterate) or self._is_falling(iterate):
            return False
        if first and iterate.gauss_newton and all_true(CAUTION * abs(self._step) <= tol * abs(c.x)):
            return True  # that step is the residual over the curvature
        terms = point.gradient_terms(c.v)
        if first:
            terms += point.diagonal_curvature(c.v) * abs(point.x)
        return all_true(abs(c.residual) + (c.error + c.subgradient_error) <= tol * terms)

    def conclude(self, iterate: Iterate) -> Candidate:
        """Take the termination step at an iterate, however unlikely it is to pass."""
        c = iterate.certificate
        if c.point.uncontrolled or not math.isfinite(c.optimality + c.violation):
            return Candidate(iterate)
        candidate = self._terminate(iterate)
        if candidate.passes:
            return candidate
        return self._at_zeros(iterate, always=True) or candidate

    def _secant_curvature(self, c: Certificate) -> Curvature:
        """What probes might find, to judge by the last two steps."""
        point = c.point
        length = self.typical.length + TINY
        gradient = point.lagrangian_gradient(c.v)
        diagonal = np.zeros(len(length)) + point.diagonal_curvature(c.v)
        for other in list(self.recent)[-3:-1]:
            change = abs(other.lagrangian_gradient(c.v) - gradient)
            change -= other.gradient_error(c.v) + c.error
            moved = CAUTION * largest((other.x - point.x) / length)
            if moved:
                diagonal = np.maximum(diagonal, change / (moved * length + TINY) * (length > TINY))
        terms = diagonal * abs(point.x)
        return Curvature(diagonal, terms, diagonal * (PROBE * length), terms)

    def _at_zeros(self, iterate: Iterate, always: bool = False) -> Candidate | None:
        """The point with its vanishing variables at zero, if a try is due and that passes."""
        zero = vanishing(self.problem, self.typical, self._step)
        if not (any_true(zero) and (always or self._tried.update(self._distance))):
            return None
        there = rounded(self.problem, iterate, zero)
        if there is None:
            return None
        state = self._measured, self.promising
        candidate = self._terminate(there)
        if not candidate.passes:
            self._measured, self.promising = state
        return candidate if candidate.passes else None

    def _terminate(self, iterate: Iterate) -> Candidate:
        """Take the termination step. If the run must go on, its probes serve as the estimate."""
        candidate = evaluate(self.problem, iterate, self.typical, self._step)
        c = candidate.certificate
        test = candidate.test
        assert test is not None
        self.promising = candidate.passes
        self.converged = candidate.passes and self._is_settled(
            candidate.iterate, test, candidate.goal
        )
        self.problem.accuracy.widen(test.coarse)
        if candidate.probes and not self.converged:
            self._measured = curvature(self.problem, c.point, c.v, candidate.probes)
        return candidate

    def _may_be_more_feasible(self, iterate: Iterate) -> bool:
        """Whether an inequality is on its wrong side, or a falling violation is not slight."""
        c = iterate.certificate
        wrong_side = largest(c.violations[~self.problem.equality]) > 0
        if iterate.step is None:
            return wrong_side
        tight = self.problem.tolerances.feasibility is None and SETTLED * c.infeasibility > 1
        return (wrong_side or tight) and self._violation.age < PATIENCE

    def _is_falling(self, iterate: Iterate) -> bool:
        """Whether the residual is high, and the last step has lowered it."""
        c = iterate.certificate
        judged = iterate.algorithm and not iterate.gauss_newton  # a fit is judged by its step
        return bool(judged and not self._residual.age and self.excess(c) > 1)

    def _is_settled(self, iterate: Iterate, test: KktTest, goal: ArrayOrFloat) -> bool:
        """Whether a point that passes does so with room to spare, and its step is negligible."""
        c = iterate.certificate
        tolerances = self.problem.tolerances
        if any_true(beyond_errors(c) > goal):
            return False
        if self._is_warm_start(c):
            return True  # the earlier run has settled it, on the scale of its own path
        if self._is_falling(iterate):
            return False
        noisy = test.accuracy and c.point.c_errors
        if iterate.algorithm and not noisy and self._may_be_more_feasible(iterate):
            return False
        if iterate.step is None or tolerances.stationarity is not None or not c.optimality:
            return True
        # A variable that has stayed near zero borrows the length over which it would matter.
        scale = test.scale + TINY
        length = self.typical.length
        length = clip(largest(scale * length) / scale, length, largest(length))
        share = max(SETTLED * tolerances.relative, test.accuracy, ROUNDING)
        return not any_true(abs(iterate.step) > share * length)
