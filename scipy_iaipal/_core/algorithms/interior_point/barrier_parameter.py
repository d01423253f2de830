"""The adaptive choice of the barrier parameter mu, after Nocedal, Waechter and Waltz (2009).

In the adaptive mode, Mehrotra's rule sets mu afresh at each step, for as long as each iterate
betters all earlier ones in f or in the violation. In the monotone mode, mu stays fixed until its
barrier problem is solved.
"""

import math

from ...model.arrays import ROUNDING, TINY, Array, ArrayOrFloat, largest
from ..stall import RunningMinimum
from .slack_form import State
from .system import Step

MIN_MU = 1e-17  # below it, the products gap * z are all rounding
MIN_CENTRING = 1e-3  # the least factor on mu in one step, since the Hessian may be inexact
LAG = 1e-4  # mu stays above this share of the violation, and in a QP of the dual error
NEAR = 10.0  # a barrier problem is solved once its error is within so many mu
DECREASE = 0.2  # the factor on mu in the monotone mode (IPOPT's mu_linear_decrease_factor)
PATIENCE = 100  # iterations in which the error does not halve, that make a stall
PATIENCE_AT_END = 12  # and so many, once the path has ended
CONVERGED = 1e-11  # the complementarity and relative violation at which the path has ended


class BarrierParameter:
    """mu, and the mode that chooses it."""

    adaptive = True
    _f = math.inf  # at the last iterate

    def __init__(self, state: State) -> None:
        self.mu = state.complementarity
        self._filter: list[tuple[float, float]] = []  # f and theta in the adaptive mode
        self.least_error = RunningMinimum()

    def stalled(self, state: State) -> bool:
        """Record the error at an iterate, and say whether it has stopped falling."""
        self.least_error.update(state.error(0.0))
        violation = state.primal_error / max(largest(state.w), 1.0)
        # An inexact Hessian can hold mu up long after f has ceased to change.
        settled = abs(state.point.f - self._f) <= ROUNDING * abs(state.point.f)
        self._f = state.point.f
        complementary = state.complementarity / state.dual_scale < CONVERGED
        converged = violation < CONVERGED and (complementary or settled)
        return self.least_error.age > (PATIENCE_AT_END if converged else PATIENCE)

    def update(self, state: State, affine: Step, convex: bool) -> ArrayOrFloat:
        """Set mu, and return the products gap * z at which the next step aims.

        Unless the problem is `convex` here, the affine-scaling step is that of a corrected Hessian,
        and predicts nothing.
        """
        if not len(state.z):
            return 0.0
        f = state.point.f
        progress = convex and all(f < a or state.theta < b for a, b in self._filter)
        if self.adaptive:
            if not progress:
                self.adaptive = False
                self.mu = max(state.complementarity, MIN_MU)
        elif state.error(self.mu) <= NEAR * self.mu:
            self.adaptive = progress
            self.mu = max(self.mu * min(DECREASE, math.sqrt(self.mu)), MIN_MU)  # WB 7
        if not self.adaptive:
            return self.mu
        self._filter.append((f, state.theta))
        return self._predictor_corrector(state, affine)

    def _predictor_corrector(self, state: State, affine: Step) -> Array:
        """Mehrotra's rule. His corrector is damped by the lengths of the affine-scaling step."""
        primal, dual = affine.lengths
        dgaps = primal * affine.gaps
        dz = dual * affine.z
        now = state.complementarity
        predicted = float((state.gaps + dgaps) @ (state.z + dz)) / len(dz)
        centring = max(min(predicted / (now + TINY), 1.0) ** 3, MIN_CENTRING)
        floor = min(now, LAG * max(state.primal_error, state.form.linear * state.dual_error))
        self.mu = max(centring * now, floor, MIN_MU)
        return self.mu - dgaps * dz
