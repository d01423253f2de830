"""The primal-dual Newton system, with the slacks and the bounds' multipliers eliminated:

    [ H + Sigma_x + delta I     J'                        ] [dx]
    [ J                       -(dual_reg I + 1 / Sigma_s) ] [dy]

H is the Hessian of the Lagrangian, and Sigma is z over the gaps. In the proximal augmented
Lagrangian, delta is the proximal weight 1/lambda, and dual_reg is 1 over the penalty c.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...hessians.sparse import Hessian
from ...linalg.dense import Singular
from ...linalg.kkt import REFINED, USABLE, Kkt
from ...linalg.sparse import Inverse, as_sparse
from ...model.arrays import ROUNDING, Array, ArrayOrFloat, clip, largest
from ...model.point import Point
from .slack_form import MAX_GRADIENT, SlackForm, State

TO_BOUNDARY = 0.99  # a step may always go this fraction of the way to a bound (IPOPT's tau_min)
REGULARISATION = 1e-10  # the least delta, and the first dual_reg
STABLE = 1e-8  # delta and dual_reg whose product is the rounding unit, as static pivots need
MAX_DUAL_REG = 1e-6  # more would leave the constraints violated
PENALTY_CUT = 100.0  # factor on the regularisation when static pivots lose too many digits
PENALTY_GROWTH = 30.0  # divisor of dual_reg when it leaves the constraints violated
HARMLESS = 1e-3  # a violation below this share of the complementarity does not matter yet
UNMET = 0.1  # share of the violation that dual_reg may leave after a full step
FIRST_DELTA = 1e-4  # tried first when the inertia is wrong (IPOPT's first_hessian_perturbation)
MU_PER_DELTA = 1e-3  # the first delta is at most mu over this
DELTA_GROWTH = 8.0  # factor on delta while the inertia stays wrong (IPOPT's perturb_inc_fact)
DELTA_DECAY = 3.0  # the next iteration's search for delta starts so many times lower
MAX_DELTA = 1e30  # beyond it the system counts as singular
CORRECTORS = 2  # the most of Gondzio's in one step
LONG_STEP = 0.9  # a step of this length needs none
AMBITION = 0.3  # one aims at a length that is so much more than 1.5 times the present one
CENTRAL = 10.0  # products gap * z within this factor of mu need no correction


class Step(NamedTuple):
    """The changes in the parts of a `State`."""

    w: Array
    y: Array
    z: Array
    gaps: Array
    lengths: tuple[float, float]  # the longest primal and dual steps that keep to the bounds


def newton_step(
    state: State, target: ArrayOrFloat, residual: Array, slack_reg: Array, inverse: Inverse
) -> Step:
    """The step that aims at gaps * z = `target`, and that cancels `residual` in c - s.

    `slack_reg` is 1 / Sigma_s, shape (m,), and `inverse` solves the system.
    """
    form = state.form
    n = form.n
    barrier = target / state.gaps
    right = (form.scatter(form.sign * barrier) - state.gradient) * form.free
    solution = inverse(np.concatenate((right[:n], slack_reg * right[n:] - residual)))
    dy = solution[n:]
    dw = np.concatenate((solution[:n], slack_reg * (right[n:] + dy)))
    dgaps = form.sign * dw[form.index]
    rates = dgaps / state.gaps
    dz = barrier - state.z * (1 + rates)
    # The fraction-to-the-boundary rule (WB 15).
    fraction = max(TO_BOUNDARY, 1 - state.complementarity)
    primal, dual = (fraction / -float(r.min(initial=-fraction)) for r in (rates, dz / state.z))
    return Step(dw, dy, dz, dgaps, (primal, dual))


class NewtonSystem:
    """The factors at the latest iterate, and the regularisation that they need."""

    convex = False  # whether the factors have the inertia of a minimum without delta
    _y: Array | None = None  # the multipliers for which the matrix is loaded
    _last_delta = 0.0  # the latest one that was not zero

    def __init__(self, form: SlackForm, hessian: Hessian) -> None:
        self.form = form
        self.hessian = hessian
        self.kkt = Kkt(form.n, form.m, form.problem.work.affordable())
        self.dual_reg = REGULARISATION
        self._unknown = np.concatenate((form.free[: form.n], np.ones(form.m, bool)))

    def load(self, point: Point, y: Array) -> None:
        """Put the Hessian and the Jacobian at a point into the matrix."""
        form = self.form
        if y is not self._y:  # each point has an array of its own
            self._y = y
            hessians = self.hessian.at(point, form.multipliers(y))
            self.kkt.load(hessians, form.f_scale, as_sparse(point.J), form.c_scale)

    def balance(self, point: Point) -> float:
        """The divisor of delta under linear constraints: the size of x over that of a gradient."""
        return max(largest(point.x) / MAX_GRADIENT, 1.0) if self.form.linear else 1.0

    def factor(self, state: State, mu: float = 0.0) -> Step:
        """Factor with the inertia of a minimum (WB 3.1), and return the affine-scaling step.

        That is the step for mu = 0. Solving for it also tests the factors.
        """
        form = self.form
        n = form.n
        self.load(state.point, state.y)
        sigma = form.scatter(state.z / state.gaps)
        balance = self.balance(state.point)
        delta = 0.0
        while delta < MAX_DELTA:
            form.problem.work.count_inner()
            diagonal = sigma + (delta + REGULARISATION) / balance
            self._slack_reg = form.free[n:] / diagonal[n:]
            dual_reg = self.dual_reg + form.elasticity * mu
            if 0 < delta < FIRST_DELTA:
                dual_reg = max(dual_reg, STABLE * balance)
            if self.kkt.factor(diagonal[:n], self._slack_reg + dual_reg, self._unknown):
                try:
                    affine = self.solve(state, 0.0, state.residual, USABLE)
                except Singular:
                    self.lower_penalty()
                else:
                    self._last_delta = delta or self._last_delta
                    self.convex = delta <= STABLE
                    return affine
            delta = DELTA_GROWTH * delta or self._first_delta(state.complementarity)
        raise Singular

    def _first_delta(self, mu: float) -> float:
        # Under linear constraints, wrong signs more often come from the rounding of static pivots.
        if self.form.linear and self._last_delta < FIRST_DELTA:
            return STABLE
        if not self._last_delta:  # a curvature that shows only late on the path is slight
            return min(FIRST_DELTA, mu / MU_PER_DELTA + STABLE) if mu else FIRST_DELTA
        return max(self._last_delta / DELTA_DECAY, REGULARISATION)

    def solve(
        self, state: State, target: ArrayOrFloat, residual: Array, accuracy: float = REFINED
    ) -> Step:
        """`newton_step` with the factors at this state, refined to a relative accuracy."""
        inverse = partial(self.kkt.solve, accuracy=accuracy)
        return newton_step(state, target, residual, self._slack_reg, inverse)

    def centred(self, state: State, mu: float, target: ArrayOrFloat) -> tuple[Step, ArrayOrFloat]:
        """The step for a target, and that target, after Gondzio's centrality correctors.

        Each aims the products gap * z that a longer step would leave far from mu back towards it,
        and is kept if the step can then be longer.
        """
        residual = state.residual_for(mu)
        target = target + ROUNDING * abs(self.form.bound) * state.z  # a smaller gap would be lost
        step = self.solve(state, target, residual)
        primal, dual = step.lengths
        for _ in range(CORRECTORS):
            if min(primal, dual) > LONG_STEP:
                break
            gaps = state.gaps + min(1.5 * primal + AMBITION, 1) * step.gaps
            products = gaps * (state.z + min(1.5 * dual + AMBITION, 1) * step.z)
            change = clip(products, mu / CENTRAL, CENTRAL * mu) - products
            corrected = target + np.maximum(change, -CENTRAL * mu)
            other = self.solve(state, corrected, residual)
            if math.prod(other.lengths) <= primal * dual:
                break
            step, target = other, corrected
            primal, dual = step.lengths
        return step, target

    def lower_penalty(self) -> None:
        """Raise dual_reg, after static pivots have left too few digits."""
        self.dual_reg = min(PENALTY_CUT * self.dual_reg, MAX_DUAL_REG)

    def update_penalty(self, state: State, step: Step) -> None:
        """Lower dual_reg if it keeps a full step from removing most of the violation."""
        # A needless fall lets the multipliers grow where the feasible set has no interior.
        violation = max(state.primal_error, HARMLESS * state.complementarity)
        if self.dual_reg * largest(step.y) > max(UNMET * violation, ROUNDING):
            self.dual_reg = max(self.dual_reg / PENALTY_GROWTH, ROUNDING)
