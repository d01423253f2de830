"""The Levenberg-Marquardt method, for f = sum_i loss(r_i(x)) under constraints.

It has the trust-region form of Nocedal and Wright. Under constraints it is SQP with a Gauss-Newton
Hessian. Each iteration does the following.

1. Scale the variables and build the subproblem's Hessian (`model.py`).
2. Solve the subproblem with no damping (`subproblem.py`), and yield x with its multipliers.
3. If the first step would move some parameter by about its size or more, the start is poor. Then
   find the linear parameters, and solve for them here and at later trial points (`separable.py`).
   End if such a fit crawls, so that its undetermined parameters can be tried elsewhere.
4. Find a damped step that lowers the merit function (`trust_region.py`). If there is none, ask for
   better derivatives, and end if there are none.
5. If that step was undamped and the Jacobian regular, go on by plain steps while they shrink fast
   (`gauss_newton.py`). If none is taken, update the second-order term (`secant.py`).
"""

from contextlib import suppress

import numpy as np

from ...linalg.dense import Singular
from ...linalg.kkt import TooDense
from ...model.arrays import ROUNDING, TINY, Array, any_true, irregular, largest
from ...model.certificate import Certificate, certify
from ...model.iterate import DerivativeRequest, ExitReason, Iterate, Iterates
from ...model.problem import Problem
from ..stall import RunningMinimum, StallDetector
from .gauss_newton import NAME, POLISHED, gauss_newton
from .hessian import DenseHessian
from .model import Model
from .separable import FEW_PARAMETERS, separated
from .squares import Squares
from .subproblem import PENALTY, Step, Subproblem
from .trust_region import SHRINK, TrustRegion

UNMET = 0.1  # share of the violation that a step leaves, if the linearisation is inconsistent
INCONSISTENT = 3  # inconsistent linearisations after which other algorithms take over
FAR = 0.99  # a first step of this share of some parameter shows a poor start
SMALLER = 1e-6  # after a poor start, difference steps may shrink to this share of a nonlinear x0
CRAWL = 25  # iterations after a poor start that make a stall, if the Jacobian is all but singular
FALL = 0.99  # and if f has not fallen by this factor in them
NOTABLE = 1e-5  # share of f that is worth another step, however short
PROBE = 1e-3  # relative length of the step that tests the Gauss-Newton matrix
NEARLY_LINEAR = 0.3  # the most that it may miss of the curvature, were all of that in one direction


def fit(problem: Problem, start: Certificate, squares: Squares) -> Iterates:
    """The iterates from `start`. It is unsuited to an operator, or if a factorisation fails."""
    if squares.linearisation(start.x).J.explicit:
        with suppress(Singular, TooDense):
            return (yield from _iterate(problem, start, squares))
    return ExitReason.UNSUITED


def _iterate(problem: Problem, start: Certificate, squares: Squares) -> Iterates:
    point = start.point
    model = Model(problem, squares.linearisation(point.x).J)
    region = TrustRegion(squares)
    detector = StallDetector()
    v = np.append((problem.warm or start).v, np.zeros(len(problem.h.base.sums)))
    working_set = np.zeros(len(point.x) + len(v), int)
    lowest = RunningMinimum(FALL)
    inconsistent = 0
    last_move = gain = 0.0
    while True:
        # Steps 1 and 2.
        lin = squares.linearisation(point.x)
        sub = model.subproblem(point, lin, v, working_set, region.caution)
        undamped = sub.solve(sub.hessian.least_damping, sub.g)
        working_set = undamped.working_set
        move = largest(undamped.d * sub.scale / (model.size + TINY))
        converging = not point.uncontrolled and _is_converging(sub, undamped, move, last_move)
        iterate = _certified(sub, undamped, converging)
        if move < PROBE and not (converging or point.uncontrolled):
            iterate = iterate._replace(convex=_is_nearly_linear(sub, squares, model.size))
        passes = yield iterate
        inconsistent += iterate.inconsistent
        if inconsistent > INCONSISTENT:
            return ExitReason.UNSUITED

        # Step 3.
        lowest.update(point.f)
        if lowest.age > CRAWL and model.linear is not None and not sub.hessian.regular:
            return ExitReason.STALLED
        if point is start.point and model.linear is None and _is_poor_start(point.x, undamped.x):
            x, linear = separated(problem, squares, point.x)
            if any_true(linear):
                model = Model(problem, lin.J, linear)  # the scales at the start are no guide
                units = np.minimum(np.where(point.x, abs(point.x), 1.0), 1.0)
                problem.accuracy.restart(np.where(linear | (x == 0), units, SMALLER * units))
                if problem.f.value(x) < point.f or not sub.feasible:
                    point = problem.point(x) or point
                continue

        # Step 4.
        trial = region.search(sub, undamped, model.linear)
        # A rise that noise has excused must be made up, or a cycle would count as progress.
        gain = min(gain, 0.0) + (trial.reduction if trial else 0.0)
        if trial is None or detector.stalled(iterate.certificate, gain, passes):
            yield DerivativeRequest(point, stalled=True, thorough=not point.uncontrolled)
            new = problem.refined(point)
            if new is None:
                return ExitReason.STALLED
            point = new
            region = TrustRegion(squares)
            detector = StallDetector()
            continue
        last_move = move if trial.step is undamped else 0.0

        # Step 5.
        only_bounds = problem.h.is_box and not len(v)
        if last_move and only_bounds and sub.hessian.regular and not model.large_residual:
            new = yield from gauss_newton(problem, squares, trial.x, model.size + TINY, move)
        else:
            new = problem.point(trial.x)
        if new is None:
            region.radius = SHRINK * trial.step.length
            continue
        point = new
        v = trial.step.v
        if point.x is trial.x:  # plain steps have needed no second-order term
            model.update(sub, point, squares.linearisation(point.x), v)


def _is_converging(sub: Subproblem, undamped: Step, move: float, last_move: float) -> bool:
    """Whether the next step is worth taking before x is tested. The moves are relative.

    `last_move` is 0 after a damped step. The parameters are what a fit is for, so they may converge
    fast down to a few tolerances, or to rounding if the step would still lower f notably.
    """
    notable = sub.hessian.curvature(undamped.d) > NOTABLE * sub.point.f
    return (ROUNDING if notable else POLISHED * sub.problem.tol) < move < last_move / 2


def _certified(sub: Subproblem, undamped: Step, converging: bool) -> Iterate:
    """The subproblem's point, with the multipliers of its undamped step."""
    m = sub.point.J.m
    most = UNMET * sub.violation_at_x + undamped.length / PENALTY**0.5
    inconsistent = not sub.feasible and sub.linearised_violation(undamped.d) > most
    v = undamped.v[:m]
    of_sums = undamped.v[m:]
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


def _is_poor_start(x: Array, y: Array) -> bool:
    """Whether there are few parameters, and a step to y is far for one that is not zero."""
    return len(x) <= FEW_PARAMETERS and largest((y - x) / np.where(x, x, np.inf)) > FAR


def _is_nearly_linear(sub: Subproblem, squares: Squares, size: Array) -> bool:
    """Whether the Gauss-Newton matrix has full rank and is all but the Hessian: x is no saddle.

    One call shows it, along a direction in which each singular value has about the same say.
    """
    hessian = sub.hessian
    lin = sub.linearisation
    x = sub.point.x
    if sub.problem.functions or not (isinstance(hessian, DenseHessian) and hessian.regular):
        return False
    s = sub.scale * hessian.whitened(irregular(len(x)))
    s = sub.problem.h.clip(x + PROBE * s / largest(s / (size + TINY))) - x
    change = lin.J.dot(s)
    missed = 2 * lin.derivatives.dot(squares.sample(x + s) - lin.r - change)
    missed += (lin.curvatures - lin.weights).dot(change * change)
    return bool(len(x) * abs(missed) < NEARLY_LINEAR * lin.weights.dot(change * change))
