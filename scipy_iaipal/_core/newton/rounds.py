"""Lowers a large subproblem by alternating diagonal steps and Newton steps on their faces."""

import numpy as np

from ..arrays import TINY, Array, clip
from .dual import project
from .large_models import LargeModel
from .subproblem import Step, Subproblem

ROUNDS = 2
DUAL_STEPS = 60  # dual Newton steps after which the interior-point method is the better bet
PULLBACKS = 3
SHORTEN = 0.25


def rounds(sub: Subproblem, model: LargeModel, q: Array) -> Step | None:
    """A descent step that is exact once the active set is known; None if the dual is too hard."""
    n, J, theta, systems = len(sub.g), sub.J, model.theta, model.systems(sub.J)
    best, gradient, value = None, sub.g, np.inf
    for _ in range(ROUNDS):
        z = np.zeros(n) if best is None else best.d
        found = project(sub, systems, theta, z - (gradient + J.tdot(q)) / theta, q, DUAL_STEPS)
        if found is None:
            return best
        cauchy, t = found
        if model.is_diagonal():
            return cauchy
        change, dq, pull = _newton(sub, cauchy)
        newton = Step(cauchy.d + change, cauchy.q + dq, cauchy.side)
        if _feasible(sub, newton):
            movable = sub.low < sub.high
            if not (movable & (newton.side * np.concatenate((pull, newton.q)) < 0)).any():
                return newton
            candidate = newton
        else:
            candidate = _pull_back(sub, model, cauchy, t, change, dq)
        new_value = sub.value(candidate.d)
        if best is None:
            value = sub.value(z)
        if not new_value < value:
            candidate = _along(sub, z, gradient, cauchy, first=best is None)
            new_value = sub.value(candidate.d)
            if best is not None and not new_value < value:
                break
        best, value, q = candidate, new_value, candidate.q
        gradient = sub.g + model.dot(best.d)
    return best


def _newton(sub: Subproblem, step: Step) -> tuple[Array, Array, Array]:
    """The changes in d and q that minimise on a step's face, and the bounds' multipliers there."""
    n, J, model = len(sub.g), sub.J, sub.model
    sub.work.count_inner()
    free, rows = (step.side[:n] == 0).nonzero()[0], step.side[n:].nonzero()[0]
    pull = -(sub.g + model.dot(step.d) + J.tdot(step.q))
    change, dq = np.zeros(n), np.zeros(J.m)
    change[free], dq[rows] = model.factor(J, free, rows, 1 / sub.c[rows])(
        pull[free], np.zeros(len(rows))
    )
    return change, dq, pull - model.dot(change) - J.tdot(dq)


def _feasible(sub: Subproblem, step: Step) -> bool:
    value = np.concatenate((step.d, sub.J.dot(step.d)))
    return not ((step.side == 0) & (value != clip(value, sub.low, sub.high))).any()


def _pull_back(
    sub: Subproblem, model: LargeModel, cauchy: Step, t: Array, change: Array, dq: Array
) -> Step:
    """Project the Newton point into the box, shortening it until it beats the diagonal step."""
    target = sub.value(cauchy.d)
    for share in SHORTEN ** np.arange(PULLBACKS):
        start, q = t + share * change, cauchy.q + share * dq
        found = project(sub, model.systems(sub.J), model.theta, start, q, DUAL_STEPS)
        if found is None:
            break
        if sub.value(found[0].d) <= target:
            return found[0]
    return cauchy


def _along(sub: Subproblem, z: Array, gradient: Array, cauchy: Step, first: bool) -> Step:
    """Minimise, on the way to the diagonal step, a model whose penalty is bounded by its chord."""
    e = cauchy.d - z
    slope = gradient @ e + sub.penalty(sub.J.dot(cauchy.d)) - sub.penalty(sub.J.dot(z))
    if first and slope >= 0:
        return cauchy  # rounding; the line search on f will judge it
    share = min(1.0, max(-slope, 0.0) / max(float(e @ sub.model.dot(e)), TINY))
    return cauchy._replace(d=z + share * e)
