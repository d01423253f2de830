"""Solves a QP whose matrix is diag(theta), by semismooth Newton steps on its dual.

For multipliers q the minimiser is d = clip(t), where t = -(g + J'q) / theta. The dual is concave
and piecewise quadratic, with gradient J d - limits - q/c, and each step's line search is exact.
"""

import numpy as np

from ..hessians.diagonal import DiagonalModel
from ..model.arrays import ROUNDING, TINY, Array, any_true, clip, largest, norm
from .subproblem import TOLERANCE, Step, Subproblem

GAP = 0.03  # duality gap at which to stop, relative to the decrease that is then assured
MAX_STEPS = 40  # so many cost about as much as the interior-point method, which then takes over
SHORT = 0.3  # a shorter step shows a nearly singular Newton matrix, which is then regularised
REGULARISATION = 1e-3  # of that matrix, relatively, times the dual gradient over the step
SUFFICIENT_ASCENT = 0.1  # share of its derivative that a direction must keep when it is clipped


def dual_newton(
    qp: Subproblem, model: DiagonalModel, t: Array, q: Array
) -> tuple[Step, Array, Array] | None:
    """Solve from the multipliers q and their unclipped minimiser t; None if it takes too long.

    Returns the solution, its own t, and J d.
    """
    n = len(t)
    J = qp.J
    theta = model.theta
    low = qp.low[:n]
    high = qp.high[:n]
    lower = qp.low[n:]
    upper = qp.high[n:]
    inequality = lower < upper
    has_inequalities = any_true(inequality)
    if has_inequalities:
        wrong_sign = q * np.isinf(np.where(q > 0, upper, lower))
        if np.count_nonzero(wrong_sign):
            t = t + J.tdot(wrong_sign) / theta
            q = q - wrong_sign
    systems = model.systems(J)
    dual_reg = 1 / qp.c
    limits = lower
    sides = np.ones(J.m, int)
    active = np.arange(J.m)
    regularised = False
    for _ in range(MAX_STEPS):
        d = clip(t, low, high)
        Jd = J.dot(d)
        if has_inequalities:
            limits = np.where(q > 0, upper, np.where(q < 0, lower, clip(Jd, lower, upper)))
            sides = np.where(inequality, np.sign(np.where(q, q, Jd - limits)), 1).astype(int)
            active = sides.nonzero()[0]
        gradient = Jd - limits - q * dual_reg
        gap = gradient.dot(qp.c * gradient)
        if gap <= GAP * d.dot(theta * d) or largest(gradient) <= TOLERANCE * largest(d):
            working_set = np.concatenate((-1 * (t <= low), sides))
            working_set[:n][t >= high] = 1
            return Step(d, q, working_set), t, Jd

        qp.work.count_inner()
        inside = (t > low) & (t < high)
        free = inside.nonzero()[0]
        shift = 0.0
        if regularised:
            shift = (
                REGULARISATION * min(norm(gradient) / (norm(d) + TINY), 1.0) * (1 / theta).mean()
            )
        face = systems.factor(free, active, theta[free], dual_reg[active] + shift)
        dq = np.zeros(J.m)
        dq[active] = face.inverse(gradient[active])
        if has_inequalities:
            dq = _keep_signs(q, dq, gradient, sides * inequality)

        # Along dq, the dual's curvature changes wherever a variable meets or leaves a bound.
        Jq = J.tdot(-dq)
        dt = Jq / theta
        end = t + dt
        d_end = clip(end, low, high)
        inside &= d_end == end
        crossing = ((d_end != d) > inside).nonzero()[0]
        curvature = dq.dot(dq * dual_reg) + Jq.dot(dt * inside)
        derivative = max(dq.dot(gradient), 0.0)
        if len(crossing):
            start = t[crossing]
            rates = dt[crossing]
            enter = (d[crossing] - start) / rates
            leave = (d_end[crossing] - start) / rates
            length = _line_search(derivative, curvature, enter, leave, Jq[crossing] * rates)
        else:
            length = min(derivative / (curvature + TINY), 1.0)

        moved = q + length * dq
        q = moved * (abs(moved) > ROUNDING * abs(q)) if has_inequalities else moved
        t = t + length * dt
        regularised = length < SHORT or (regularised and len(crossing) > 0)
    return None


def _keep_signs(q: Array, dq: Array, gradient: Array, sides: Array) -> Array:
    """The direction dq, clipped or shortened so that no inequality's multiplier crosses zero."""
    crossing = sides * (q + dq) < 0
    clipped = np.where(crossing, -q, dq)
    if clipped.dot(gradient) >= SUFFICIENT_ASCENT * dq.dot(gradient):
        return clipped
    ratios = np.divide(-q, dq, out=np.ones(len(q)), where=crossing)
    return np.asarray(dq * (ratios > 0) * ratios[ratios > 0].min(initial=1.0))


def _line_search(
    derivative: float, curvature: float, enter: Array, leave: Array, weights: Array
) -> float:
    """The length in [0, 1] at which the dual's derivative, which curvature lowers, is zero.

    The arrays are for the variables that cross a bound. Each adds its weight to the curvature
    between the lengths `enter` and `leave`.
    """
    breakpoints = np.concatenate(([0.0], enter, leave, [1.0]))
    order = breakpoints.argsort()
    breakpoints = breakpoints[order]
    curvatures = np.concatenate(([0.0], weights, -weights, [0.0]))[order].cumsum() + curvature
    falls = (np.maximum(curvatures[:-1], TINY) * (breakpoints[1:] - breakpoints[:-1])).cumsum()
    return float(np.interp(derivative, np.concatenate(([0.0], falls)), breakpoints))
