"""The filter line search, with a second-order correction (WB 2.3 and 2.4).

theta is the 1-norm of c - s, and phi is the barrier function f - mu sum(log(gaps)).
"""

import math

import numpy as np

from ...model.arrays import ROUNDING, Array, ArrayOrFloat, largest
from .slack_form import State
from .system import NewtonSystem, Step, max_step

TRIALS = 40  # step lengths that are tried, each half of the last
SUFFICIENT = 1e-8  # share of theta, or of the predicted fall in phi, that counts as progress
THETA_RANGE = 1e4  # theta may grow to this multiple of its first value; 1 over it is "small"
MAX_STEP = 1e4  # in sizes of x; a Hessian that is all but zero asks for any length


class FilterLineSearch:
    """Keeps the filter: pairs (theta, phi), of which a new point must improve each in one."""

    def __init__(self, system: NewtonSystem, start: State) -> None:
        self.system = system
        self.form = system.form
        theta = max(1.0, abs(start.residual).sum())
        self._max_theta = THETA_RANGE * theta
        self._small_theta = theta / THETA_RANGE
        self._filter: list[tuple[float, float]] = []
        self._mu = 0.0  # for which the filter holds

    def search(self, state: State, mu: float, target: ArrayOrFloat) -> State | None:
        """The next state along the step that aims at gaps * z = `target`; None if none passes."""
        form = self.form
        system = self.system
        problem = form.problem
        point = state.point
        if mu != self._mu:
            self._mu = mu
            self._filter = []
        step = system.solve(state, target, state.residual)
        system.update_penalty(state, step)

        theta = abs(state.residual).sum()
        phi = self._barrier(point.f, state.gaps)
        dx = step.w[: form.n]
        derivative = form.f_scale * point.g.dot(dx)
        derivative -= mu * (step.gaps / state.gaps).sum()
        noise = form.f_scale * (problem.value_noise(point) + point.f_noise)
        noise += ROUNDING * abs(phi)

        def is_acceptable(new_theta: float, new_phi: float, predicted: float) -> bool:
            """Whether a trial passes, given the `predicted` fall in phi. The filter may grow."""
            pairs = self._filter
            # Near feasibility, a step that promises enough descent must deliver it (WB 19, 20).
            if theta <= self._small_theta and predicted > theta:
                if new_phi > phi - SUFFICIENT * predicted:
                    return False
            else:
                pairs = [*pairs, (theta - SUFFICIENT * theta, phi - SUFFICIENT * theta)]
            if any(new_theta > a and new_phi > b for a, b in pairs):
                return False
            self._filter = pairs
            return True

        def attempt(step: Step, t: float, predicted: float) -> tuple[State | None, Array]:
            """The state at the length t along a step, if it passes; and c - s there."""
            w = form.clip(state.w + t * step.w)
            x = w[: form.n].copy()
            new_phi = self._barrier(problem.f.value(x), form.gaps(w)) - noise
            if not math.isfinite(new_phi):
                return None, state.residual
            residual = form.residual(problem.constraints(x), w)
            new_theta = abs(residual).sum()
            passes = new_theta < self._max_theta and is_acceptable(new_theta, new_phi, predicted)
            new = problem.point(x) if passes else None
            if new is None:
                return None, residual
            dual_t = max_step(state.z, step.z, mu)
            # Under linear constraints y must keep pace with z, or the dual error can keep growing.
            y = state.y + (t if problem.functions else dual_t) * step.y
            return State(form, new, w, y, state.z + dual_t * step.z), residual

        longest = MAX_STEP * max(largest(point.x), 1.0) / (largest(dx) or 1.0)
        t = min(max_step(state.gaps, step.gaps, mu), longest)
        for _ in range(TRIALS):
            new, residual = attempt(step, t, -t * derivative)
            # The constraints' curvature may be all that spoils a full step (Maratos' effect).
            if new is None and t == 1 and theta < abs(residual).sum() < math.inf:
                corrected = system.solve(state, target, state.residual + residual)
                new = attempt(corrected, max_step(state.gaps, corrected.gaps, mu), -derivative)[0]
            if new is not None:
                return new
            t /= 2
        return None

    def _barrier(self, f: float, gaps: Array) -> float:
        return self.form.f_scale * f - self._mu * float(np.log(gaps).sum())
