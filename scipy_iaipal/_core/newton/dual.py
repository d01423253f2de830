"""The subproblem with a diagonal matrix, solved by semismooth Newton steps on its dual.

For a multiplier q the minimiser is d = clip(t), where t = -(g + J'q) / theta. The dual is concave
and piecewise quadratic, with gradient J d - limit - q/c, and each step's line search is exact.
"""

import numpy as np

from ..arrays import EPS, TINY, Array, clip, largest
from .subproblem import Step, Subproblem
from .systems import DiagonalSystems

ACCURACY = 1e-11  # residual in the rows, relative to the step, at which to stop
GAP = 0.03  # or the duality gap, relative to the fall in the model that is then assured
MAX_STEPS = 100  # after which the interior-point method is the better bet
FIRST_DAMPING = 1e-3
SHORT = 0.3  # a shorter step than this raises the damping
ENOUGH_SLOPE = 0.1  # share of its slope that a direction must keep when it is clipped


def project(
    sub: Subproblem, systems: DiagonalSystems, theta: Array, t: Array, q: Array
) -> tuple[Step, Array] | None:
    """Solve from the multiplier q and its unclipped minimiser t; None if it takes too long.

    Returns the solution with its own t.
    """
    n, J = len(t), sub.J
    low, high, row_low, row_high = sub.low[:n], sub.high[:n], sub.low[n:], sub.high[n:]
    equality = row_low == row_high
    stray = ((q > 0) & np.isinf(row_high)) | ((q < 0) & np.isinf(row_low))
    if stray.any():
        t, q = t + J.tdot(np.where(stray, q, 0.0)) / theta, np.where(stray, 0.0, q)
    damping, compliance, exact, previous = 0.0, float(np.mean(1 / theta)), False, np.inf
    for _ in range(MAX_STEPS):
        d = clip(t, low, high)
        Jd = J.dot(d)
        goal = np.where(q > 0, row_high, np.where(q < 0, row_low, clip(Jd, row_low, row_high)))
        residual = Jd - goal - q / sub.c
        row_side = np.where(equality, 1, np.sign(np.where(q != 0, q, residual))).astype(int)
        inside, error = (t > low) & (t < high), largest(residual)
        if (
            residual @ (sub.c * residual) <= GAP * (d @ (theta * d))
            or error <= ACCURACY * largest(d)
            or (exact and error > previous / 10)
        ):
            side = np.where(inside, 0, np.where(t >= high, 1, -1))
            return Step(d, q, np.concatenate((side, row_side))), t
        sub.work.count_inner()
        free, rows = inside.nonzero()[0], row_side.nonzero()[0]
        soft = 1 / sub.c[rows] + damping * compliance
        dq = np.zeros(J.m)
        dq[rows] = systems.factor(free, rows, theta[free], soft).multipliers(-residual[rows])
        dq, longest = _keep_signs(q, dq, residual, np.where(equality, 0, row_side))
        a = J.tdot(dq)
        dt = -a / theta
        length, kinks = _line_search(
            t, dt, a, low, high, float(dq @ residual), float(dq @ (dq / sub.c)), longest
        )
        moved = q + length * dq
        t, q = t + length * dt, np.where(abs(moved) <= 4 * EPS * abs(q), 0.0, moved)
        exact = not (kinks or damping) and longest == 1 and _same_rows(sub, d, q, t, row_side)
        previous = error
        if length < SHORT * longest:
            damping = min(10 * damping, 1.0) if damping else FIRST_DAMPING
        else:
            damping = damping / 10 if kinks else 0.0
    return None


def _same_rows(sub: Subproblem, d: Array, q: Array, t: Array, row_side: Array) -> bool:
    """Whether a step has neither released a row nor violated a new one."""
    if (sub.low[len(d) :] == sub.high[len(d) :]).all():
        return True
    idle = q == 0
    return not (row_side[idle].any() or sub.multipliers(sub.J.dot(sub.box(t)))[idle].any())


def _keep_signs(q: Array, dq: Array, residual: Array, side: Array) -> tuple[Array, float]:
    """Stop inequality multipliers at zero. Returns the direction and its longest step."""
    crossing = side * (q + dq) < 0
    if not crossing.any():
        return dq, 1.0
    clipped = np.where(crossing, -q, dq)
    if clipped @ residual >= ENOUGH_SLOPE * (dq @ residual):
        return clipped, 1.0
    reach = np.where(crossing, -q / np.where(crossing, dq, 1.0), 1.0)
    return np.where(reach > 0, dq, 0.0), float(reach[reach > 0].min(initial=1.0))


def _line_search(
    t: Array, dt: Array, a: Array, low: Array, high: Array, slope: float, bend: float, most: float
) -> tuple[float, int]:
    """The root in [0, most] of  slope - s bend + a . (clip(t + s dt) - clip(t)).

    Also returns how many variables meet a bound on the way to `most`.
    """
    end = t + most * dt
    below, above = t <= low, t >= high
    changing = ((below != (end <= low)) | (above != (end >= high))).nonzero()[0]
    weights = -a * dt
    bend += float(weights @ ~(below | above))
    if not len(changing):
        return min(most, max(slope, 0.0) / (bend + TINY)), 0
    t, dt, weights = t[changing], dt[changing], weights[changing]
    to_low, to_high = (low[changing] - t) / dt, (high[changing] - t) / dt
    enters, leaves = np.minimum(to_low, to_high), np.maximum(to_low, to_high)
    outside = (below | above)[changing]
    places = np.concatenate((enters[outside], leaves[leaves < most], [most]))
    changes = np.concatenate((weights[outside], -weights[leaves < most], [0.0]))
    order = np.argsort(places)
    places, changes = clip(places[order], 0.0, most), changes[order]
    bends = np.maximum(bend + np.cumsum(changes) - changes, TINY)  # on the piece before each place
    slopes = slope - np.cumsum(bends * np.diff(places, prepend=0.0))
    if slopes[-1] >= 0:
        return most, len(changing)
    piece = int((slopes < 0).argmax())
    start, left = (places[piece - 1], slopes[piece - 1]) if piece else (0.0, max(slope, 0.0))
    return float(start + left / bends[piece]), len(changing)
