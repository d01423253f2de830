"""An augmented Lagrangian method for any h with a prox, whose subproblems are solved by PANOC.

PANOC is the accelerated proximal gradient method of Stella, Themelis, Sopasakis and Patrinos
(2017). It needs only products with the Jacobian, and its transpose.

1. Minimise the augmented Lagrangian psi plus h, inexactly. If x diverges from the constraints,
   begin again with a larger penalty.
2. Certify x with the first-order update of the multipliers.
3. If the subproblem was solved, keep those multipliers.
4. Weigh the constraints anew if their gradients have changed. Otherwise raise the penalty if the
   violation falls slowly. Go to 1.
"""

import math

import numpy as np

from ...model.arrays import EPS, NOISE, ROUNDING, largest, norm
from ...model.certificate import Certificate, certify
from ...model.iterate import ExitReason, Iterate, Iterates
from ...model.point import Point
from ...model.problem import Problem
from ...scaling.first_step import Scales
from ..back_off import backed_off_limits, residual_goal
from ..projection import BACK_OFF
from ..prox_error import ProxMonitor, exact_where_inactive
from ..stall import StallDetector
from .lagrangian import Lagrangian
from .panoc import MOST_FACTOR, Panoc, State

INNER_STEPS = 100  # between certificates
LEAST_STEPS = 5  # before a multiplier update, so that x has answered the last one
INEXACT = 0.35  # a subproblem is solved at this share of the residual that an update would add
FIRST_PENALTY = 0.8  # times the curvature of f
LEAST_CURVATURE = 0.1  # share of the unit curvature that f is taken to have
GROWTH = 4.0  # of the penalty, when the violation falls slowly
FALL = 0.8  # the factor by which it should fall, at each multiplier update
NEGLIGIBLE = 0.01  # share of its tolerance at which a violation need not fall
FAR = 1e3  # growth of x at which a subproblem is cut short, since it may be unbounded
ACROSS = 0.01  # share of that move, across the constraints, at which the penalty is to blame


def proximal_gradient(problem: Problem, start: Certificate, scales: Scales) -> Iterates:
    """Yield x after each subproblem, and every so often within one."""
    unit = scales.scaling.size
    point = start.point
    last = start
    progress = StallDetector()
    prox = ProxMonitor(problem, scales.scaling)
    far = FAR * scales.size
    curvature = max(scales.curvature, LEAST_CURVATURE * scales.unit_curvature)
    p = start.v_estimate
    c = FIRST_PENALTY * curvature
    if start.penalty:  # another algorithm has come this far, and found what suits its multipliers
        c = max(start.penalty, FIRST_PENALTY * scales.curvature)
    elif problem.warm is not None:
        p = problem.warm.v
    psi = Lagrangian(problem, point, scales.scaling, p, c)
    panoc = Panoc(psi, 1 / (curvature + c * bool(len(p))))
    last_gap = math.inf
    steepest = 0.0
    while True:
        # 1.
        psi.limits = backed_off_limits(problem, BACK_OFF * last.tolerances)
        before = psi.at(point)[0] + last.fun - point.f
        can_raise = ROUNDING * psi.c < curvature
        steepest = max(steepest, largest(point.g))
        target = residual_goal(problem, last, steepest) * np.min(unit) / 2
        state, solved = _minimise(panoc, point, target, far)
        if state is None:
            return ExitReason.UNDEFINED
        new = problem.point(state.image)
        if new is None:
            return ExitReason.UNDEFINED
        gap = psi.distance(new.constraints)
        size = norm(state.u)
        if size > far:
            across = gap - psi.distance(point.constraints)
            if can_raise and across > ACROSS * norm(state.u - point.x / unit):
                _raise_penalty(panoc)
                continue
            far = FAR * size
        # 2.
        point = new
        q = psi.terms(point.constraints)[1]
        subgradient = (state.r / state.gamma - state.gradient) / unit
        error = EPS * size / state.gamma / unit
        subgradient, error = exact_where_inactive(problem.h, point.x, subgradient, error)
        last = certify(problem, point, q, psi.c, subgradient, subgradient_error=error)
        troubled = not solved or progress.idle > 0
        last, reason = prox.explain(last, state.gamma, troubled)
        passes = yield Iterate(last, "proximal gradient", unit * state.r, ray=q - psi.p)
        if reason:
            return reason
        gain = before - psi.at(point)[0] - last.fun + point.f - state.noise
        if progress.stalled(last, gain, passes):
            return ExitReason.STALLED
        if troubled:  # the step may be far too short, as after a start on a steep wall
            panoc.gamma *= MOST_FACTOR
        # 3.
        slow = solved and gap > FALL * last_gap
        if solved:
            psi.p = q
            last_gap = gap
        # 4.
        if psi.reweigh(point, q):
            panoc.pairs.clear()
        elif slow and last.infeasibility > NEGLIGIBLE and can_raise:
            _raise_penalty(panoc)


def _raise_penalty(panoc: Panoc) -> None:
    """Multiply c by GROWTH, and shorten the step to suit it."""
    panoc.gamma = 1 / (1 / panoc.gamma + (GROWTH - 1) * panoc.psi.c)
    panoc.psi.c *= GROWTH


def _minimise(panoc: Panoc, point: Point, target: float, far: float) -> tuple[State | None, bool]:
    """Take inner steps. Returns the last, and whether it solves the subproblem well enough."""
    psi = panoc.psi
    state = panoc.start(point)
    for count in range(INNER_STEPS):
        if state is None or norm(state.u) > far:
            break
        update = psi.c * psi.distance(psi.problem.constraints(state.image))
        rounding = NOISE * EPS * norm(state.u) / state.gamma
        # No step can bring the residual below the errors of differences.
        error = norm(np.ravel(psi.scaling.size * state.point.gradient_error(psi.p)))
        goal = max(target, error) * (count > 0)
        enough = max(INEXACT * update * (count >= LEAST_STEPS), goal, rounding)
        if norm(state.r) / state.gamma <= enough:
            return state, True
        state = panoc.step(state)
    return state, False
