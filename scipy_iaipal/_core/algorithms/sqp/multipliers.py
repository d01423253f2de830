"""Least-squares multipliers.

A QP's multipliers leave the residual B d. Where a constraint's gradient vanishes on its own zero
set, as that of a square does, B grows as fast as d shrinks, and that residual never falls.
"""

import numpy as np

from ...model.arrays import Array, any_true
from ...qp.subproblem import Step, Subproblem

RANK = 1e-8  # relative size below which a singular value of the active Jacobian counts as zero


def least_squares_multipliers(qp: Subproblem, step: Step) -> Array:
    """The q that minimises |g + J'q| on the step's face; the step's own if a sign would change."""
    n = len(qp.g)
    free, active = step.face()
    if not (len(free) and len(active)):
        return step.q
    q = step.q.copy()
    residual = qp.g + qp.J.tdot(q)
    q[active] -= np.linalg.lstsq(qp.J.block(active)[:, free].T, residual[free], rcond=RANK)[0]
    wrong_sign = (q * step.working_set[n:] < 0) & (qp.low[n:] < qp.high[n:])
    return step.q if any_true(wrong_sign) else q
