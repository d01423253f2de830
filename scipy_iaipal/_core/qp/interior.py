"""The safe QP solver: Mehrotra's interior-point method, with a crossover to the active-set method.

It takes a few dozen factorisations whatever the degeneracy, so it is the fallback when pivoting
or dual Newton steps fail. Each constraint has a slack s within its limits, with J d - s = q / c.
"""

import numpy as np

from ..linalg.dense import Singular
from ..model.arrays import TINY, Array, ArrayOrFloat, finite, largest
from ..model.bounds import FiniteBounds
from .active_set import active_set
from .subproblem import Step, Subproblem

MAX_STEPS = 100  # predictor-corrector steps
TO_BOUNDARY = 0.995  # fraction of the way to the boundary that a step goes
LEAST_LENGTH = 1e-10  # a shorter step makes no headway
CROSS_OVER_AT = 1e-7  # fall in the duality measure after which a steady working set is tried
DONE_AT = 1e-30  # fall in the duality measure at which to stop
FEW_PIVOTS = 4  # that are worth trying, from a working set that should be all but right


def interior_point(qp: Subproblem, large: bool) -> Step:
    """Solve the QP. If it is `large`, the last crossover too gets few pivots."""
    path = _CentralPath(qp)
    first = path.mu()
    best, least = path.step(), np.inf  # the last steps can be all rounding
    previous = tried = b""
    for _ in range(MAX_STEPS if len(path.gap) else 0):
        qp.work.count_inner()
        try:
            working_set = path.advance()
            key = working_set.tobytes()
            if previous == key != tried and path.mu() < CROSS_OVER_AT * first:
                tried = key
                step = active_set(qp, working_set, path.q, FEW_PIVOTS)
                if step is not None:
                    return step
            previous = key
        except Singular:
            break
        step = path.step()
        value = qp.value(step.d)
        if value < least:
            best = step
            least = value
        if path.mu() < DONE_AT * first:
            break
    return active_set(qp, best.working_set, best.q, FEW_PIVOTS if large else len(qp.low)) or best


class _CentralPath(FiniteBounds):
    """The iterate: v = (d, s), q, and for each finite limit its `gap` and its multiplier z."""

    def __init__(self, qp: Subproblem) -> None:
        self.qp = qp
        n = len(qp.g)
        super().__init__(qp.low, qp.high, qp.low < qp.high)
        self.free = self.movable[:n].nonzero()[0]
        self.rows = (np.isfinite(qp.low) | np.isfinite(qp.high))[n:].nonzero()[0]
        self.v = self.clip(np.zeros(len(qp.low)))
        self.q = np.zeros(qp.J.m)
        length = max(qp.size, largest(self.v))
        self.curvature = max(largest(qp.g) / length, qp.model.typical())
        self.gap = self.gaps(self.v) + length
        self.z = self.curvature * length * length / self.gap

    def mu(self) -> float:
        """The duality measure."""
        return float(self.gap @ self.z) / max(len(self.z), 1)

    def step(self) -> Step:
        """The iterate, put on the limits whose multipliers outweigh their gaps."""
        n = len(self.qp.g)
        working_set = self._working_set(self.z > self.curvature * self.gap)
        d = self.clip(self.onto(working_set, self.v))[:n]
        return Step(d, np.where(working_set[n:], self.q, 0.0), working_set)

    def _working_set(self, active: Array) -> Array:
        return np.where(self.movable, self.sides(self.z * active), 1).astype(int)

    def advance(self) -> Array:
        """Take a predictor-corrector step, and return the working set that it suggests."""
        qp = self.qp
        n = len(qp.g)
        free = self.free
        rows = self.rows
        gap = self.gap
        z = self.z
        sign = self.sign
        d = self.v[:n]
        barrier = self.scatter(z / gap)
        slack_reg = (self.movable / (barrier + TINY))[n:]
        solve = qp.model.factor(qp.J, free, rows, (1 / qp.c + slack_reg)[rows], barrier[free])
        gradient = np.concatenate((qp.gradient(d, self.q), -self.q))
        infeasibility = qp.J.dot(d) - self.v[n:] - self.q / qp.c
        gap_error = self.gaps(self.v) - gap

        def direction(target: ArrayOrFloat) -> tuple[Array, Array, Array, Array]:
            """The Newton step in v, q, gap and z, towards gap z = target."""
            descent = -gradient + self.scatter(sign * (target - z * gap_error) / gap)
            dv = np.zeros(len(self.v))
            dq = np.zeros(qp.J.m)
            right = slack_reg * descent[n:] - infeasibility
            dv[free], dq[rows] = solve(descent[free], right[rows])
            dv[n + rows] = (slack_reg * (descent[n:] + dq))[rows]
            dgap = gap_error + sign * dv[self.index]
            return dv, dq, dgap, (target - z * dgap) / gap - z

        def longest(dgap: Array, dz: Array, fraction: float) -> float:
            return fraction / max(fraction, -float(np.minimum(dgap / gap, dz / z).min()))

        _, _, dgap, dz = direction(0.0)
        t = longest(dgap, dz, 1.0)
        centring = min((gap + t * dgap).dot(z + t * dz) / (gap.dot(z) + TINY), 1.0) ** 3
        dv, dq, dgap, dz = direction(centring * self.mu() - t * dgap * dz)
        t = longest(dgap, dz, TO_BOUNDARY)
        if not (finite(dv) and finite(dq) and t > LEAST_LENGTH):
            raise Singular
        self.v = self.v + t * dv
        self.q = self.q + t * dq
        self.gap = gap + t * dgap
        self.z = z + t * dz
        # Tapia's indicator: a limit is active if its gap falls faster than its multiplier.
        return self._working_set(dgap / gap < dz / z)
