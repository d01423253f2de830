"""A restarted primal-dual method for f + h under linear constraints.

As in IAIPAL (Kong, Melo and Monteiro), proximal steps make f convex. Each is solved inexactly by
primal-dual three-operator splitting (Yan, 2018), which `pd3o.py` defines and `iteration.py` runs.

1. Factor the Gram matrix of the constraints, if that is cheap. Otherwise use products alone.
2. Take some steps of the splitting, with Anderson acceleration. They estimate the curvature of f,
   and move the proximal centre whenever its subproblem is solved.
3. Certify x. If the iterates only drift, as they do when the constraints miss the domain of h,
   look for a proof of that.
4. End if the errors of the prox explain the residuals, or if neither the fixed-point residual nor
   f + h has fallen for long.
5. Now and then, restart with a new balance between the primal and the dual step. Go to 2.
"""

import math

from ...model.certificate import Certificate
from ...model.iterate import ExitReason, Iterate, Iterates
from ...model.problem import Problem
from ...scaling.first_step import Scales
from ..projection import FEW_ENTRIES
from ..prox_error import ProxMonitor
from .iteration import PERIOD, Iteration
from .pd3o import Pd3o
from .semismooth import semismooth
from .separation import separating_weights

NEARLY_FEASIBLE = 1e3  # within so many feasibility tolerances, x is certified twice as often
CERTIFY_SHARE = 0.05  # the least share of all the steps so far between certificates
SLOW = 50  # steps after which an inexact prox, or infeasibility, is worth looking for
PROOF_AGAIN = 3  # the factor on the number of steps from one try at a proof to the next
CLOSED_GAP = 1e-2  # share of the residual at which a gap between the sets is not what holds it up
PATIENCE = 2000  # steps without progress that make a stall
LATE_PATIENCE = 3  # or this multiple of the steps before them, if that is more
PATIENCE_AT_REST = 100  # the same at a point that passes, or that moves only by rounding
CLEAR_FALL = 1e-4  # share of the objective by which it must fall to count as progress


def primal_dual(problem: Problem, start: Certificate, scales: Scales, effort: int = 0) -> Iterates:
    """Yield x every few steps, under the name "splitting" if the Gram matrix is factored.

    That of an operator is formed if it has few rows, or at most `effort`, the steps taken so far.
    """
    operator = Pd3o(problem, start, scales, effort)
    name = "splitting" if operator.project.exact else "primal-dual"
    start = yield from semismooth(problem, start, scales, operator.project)
    first = operator.first(start)
    if first is None:
        return ExitReason.STALLED
    run = Iteration(operator, first, scales.curvature, effort)
    halved = lowest = math.inf  # the fixed-point residual and f + h, at the last progress
    progressed = idle = 0  # the steps before it, and since
    prox = ProxMonitor(problem, scales.scaling)
    next_proof = SLOW
    steps = PERIOD if problem.warm is None else 1
    while run.advance(steps):
        c = operator.certify(run.current)
        if c is None:
            break
        ray = None
        seems_infeasible = run.drifting and c.infeasibility > 1
        if seems_infeasible and run.count >= next_proof:
            goal = CLOSED_GAP * run.current.length
            next_proof = PROOF_AGAIN * run.count
            ray = separating_weights(operator, run.current.x, goal, run.count)
        residual = run.current.length / math.sqrt(operator.gamma)
        if residual < halved / 2 or lowest - c.fun > CLEAR_FALL * abs(c.fun):
            halved = residual
            lowest = c.fun
            progressed = run.count
        troubled = idle < SLOW <= run.count - progressed
        idle = run.count - progressed
        c, reason = prox.explain(c, operator.gamma, troubled)
        passes = yield Iterate(c, name, ray=ray)
        if reason:
            return reason

        patience = max(PATIENCE, LATE_PATIENCE * progressed)
        if passes or not run.current.moves:
            patience = PATIENCE_AT_REST
        if idle > patience:
            break

        run.balance(c.feasible, passes)
        # An operator's Gram matrix costs two products a row, as much as these steps have cost.
        can_factor = not (operator.project.exact or problem.A.explicit)
        if can_factor and effort < problem.A.m < min(run.count, FEW_ENTRIES**0.5 + 1):
            return (yield from primal_dual(problem, c, scales, run.count))
        every = PERIOD // 2 if 0 < c.infeasibility <= NEARLY_FEASIBLE else PERIOD
        steps = max(min(every, run.count), int(CERTIFY_SHARE * run.count))
    return ExitReason.STALLED
