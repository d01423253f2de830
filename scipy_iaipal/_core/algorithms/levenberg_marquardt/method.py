"""The Levenberg-Marquardt method, for f = sum_i loss(r_i(x)) under constraints.

It has the trust-region form of Nocedal and Wright. Under constraints it is SQP with a Gauss-Newton
Hessian. Each iteration does the following.

1. Scale the variables and build the subproblem's Hessian (`model.py`, `hessian.py`).
2. Solve the subproblem with no damping (`subproblem.py`), and yield x with its multipliers.
3. Find a damped step that lowers the merit function (`trust_region.py`). If there is none, ask for
   better derivatives, and end if there are none.
4. Reject the step if a parameter evaporates, that is, loses its effect on the residuals.
5. Update the secant estimates of the second-order term (`secant.py`).
"""

from contextlib import suppress

import numpy as np

from ...linalg.dense import Singular
from ...linalg.kkt import TooDense
from ...model.arrays import ROUNDING, TINY, Array, any_true, largest
from ...model.certificate import Certificate, certify
from ...model.iterate import DerivativeRequest, ExitReason, Iterate, Iterates
from ...model.problem import Problem
from ..stall import StallDetector
from .model import Model
from .squares import Linearisation, Squares
from .subproblem import PENALTY, Step, Subproblem
from .trust_region import SHRINK, TrustRegion

NAME = "fit"
UNMET = 0.1  # share of the violation that a step leaves, if the linearisation is inconsistent
INCONSISTENT = 3  # inconsistent linearisations after which other algorithms take over
POLISHED = 3.0  # relative step, in tolerances, below which fast convergence no longer delays a test
EVAPORATED = 1e-3  # share of its effect with which a parameter is taken to have lost it
REJECTIONS = 3  # the most steps of a run that are rejected because a parameter evaporates


def fit(problem: Problem, start: Certificate, squares: Squares) -> Iterates:
    """The iterates from `start`. It is unsuited to an operator, or if a factorisation fails."""
    J = squares.linearisation(start.point.x).J
    if J.explicit:
        with suppress(Singular, TooDense):
            return (yield from _iterate(problem, start, squares, Model(problem, J)))
    return ExitReason.UNSUITED


def _iterate(problem: Problem, start: Certificate, squares: Squares, model: Model) -> Iterates:
    point = start.point
    region, detector = TrustRegion(squares), StallDetector()
    v = np.append((problem.warm or start).v, np.zeros(len(problem.h.base.sums)))
    working_set = np.zeros(len(point.x) + len(v), int)
    inconsistent = rejections = 0
    last_move = 0.0
    while True:
        # Steps 1 and 2.
        lin = squares.linearisation(point.x)
        sub = model.subproblem(point, lin, v, working_set, region.caution)
        undamped = sub.solve(sub.hessian.least_damping, sub.g)
        working_set = undamped.working_set
        move = largest(undamped.d * sub.scale / (model.size + TINY))
        # The parameters are what a fit is for, so x is not tested while they converge fast: down
        # to a few tolerances, or to rounding if the step would remove most of f.
        converging = move < last_move / 2 and not point.uncontrolled
        if converging:
            vanishing = sub.hessian.curvature(undamped.d) > point.f
            converging = move > (ROUNDING if vanishing else POLISHED * problem.tol)
        iterate = _certified(sub, undamped, converging)
        passes = yield iterate
        inconsistent += iterate.inconsistent
        if inconsistent > INCONSISTENT:
            return ExitReason.UNSUITED

        # Step 3.
        trial = region.search(sub, undamped)
        if trial is None or detector.stalled(iterate.certificate, trial.reduction, passes):
            yield DerivativeRequest(point, stalled=True, thorough=not point.uncontrolled)
            new = problem.refined(point)
            if new is None:
                return ExitReason.STALLED
            point, region, detector = new, TrustRegion(squares), StallDetector()
            continue
        last_move = move if trial.step is undamped else 0.0

        # Steps 4 and 5.
        new = problem.point(trial.x)
        may_reject = rejections < REJECTIONS
        if new and may_reject and _evaporates(sub, new.x, squares.linearisation(new.x)):
            new = None
            rejections += 1
        if new is None:
            region.radius = SHRINK * trial.step.length
            continue
        point, v = new, trial.step.v
        model.update(sub, point, squares.linearisation(point.x), v)


def _certified(sub: Subproblem, undamped: Step, converging: bool) -> Iterate:
    """The subproblem's point, with the multipliers of its undamped step."""
    m = sub.point.J.m
    most = UNMET * sub.violation_at_x + undamped.length / PENALTY**0.5
    inconsistent = not sub.feasible and sub.linearised_violation(undamped.d) > most
    v, of_sums = undamped.v[:m], undamped.v[m:]
    sums = sub.scaled.sums if len(of_sums) else None
    return Iterate(
        certify(sub.problem, sub.point, v, 0.0, normal=sums.tdot(of_sums) if sums else None),
        NAME,
        undamped.d * sub.scale,
        interior=converging,
        ray=v if inconsistent else None,
        gauss_newton=True,
        inconsistent=inconsistent,
    )


def _evaporates(sub: Subproblem, y: Array, new: Linearisation) -> bool:
    """Whether a step to y leaves a variable with all but no effect, beside the residuals."""
    old, least = sub.linearisation, EVAPORATED * new.norm
    shrunk = new.column_norms < least / (old.norm + TINY) * old.column_norms
    if not any_true(shrunk):
        return False
    effects = new.column_norms * np.maximum(abs(sub.point.x), abs(y))
    return any(effects[shrunk] < least)
