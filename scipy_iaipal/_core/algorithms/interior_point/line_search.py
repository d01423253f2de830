"""The filter line search, with a second-order correction (WB 2.3 and 2.4).

theta is the 1-norm of c - s, and phi is the barrier function f - mu sum(log(gaps)). In elastic
mode, theta leaves out the violation that is allowed, and phi has its penalty.
"""

import math
from collections import deque

import numpy as np

from ...model.arrays import ROUNDING, Array, ArrayOrFloat, largest
from .slack_form import State
from .system import NewtonSystem, Step

TRIALS = 40  # step lengths that are tried, each half of the last
SUFFICIENT = 1e-8  # share of theta, or of the predicted fall in phi, that counts as progress
THETA_RANGE = 1e4  # theta may grow to this multiple of its first value; 1 over it is "small"
MAX_STEP = 1e4  # in sizes of x; a Hessian that is all but zero asks for any length
SLACK_RESET = 0.1  # a slack takes its constraint's value, if that leaves it this share of its room
AT_LIMIT = 1e-7  # and so much more, since rounding in the value would swamp a smaller gap


class FilterLineSearch:
    """Keeps the filter: pairs (theta, phi), of which a new point must improve each in one."""

    def __init__(self, system: NewtonSystem, start: State) -> None:
        self.system = system
        self.form = system.form
        theta = max(1.0, start.theta)
        self._max_theta = THETA_RANGE * theta
        self._small_theta = theta / THETA_RANGE
        self._filter: list[tuple[float, float]] = []
        self._mu = 0.0  # for which the filter holds
        self.lengths = deque([1.0], maxlen=4)  # of the last steps

    def search(self, state: State, mu: float, target: ArrayOrFloat) -> State | None:
        """The next state along the step that aims at gaps * z = `target`; None if none passes."""
        form = self.form
        system = self.system
        problem = form.problem
        point = state.point
        if mu != self._mu:
            self._mu = mu
            self._filter = []
        step, target = system.centred(state, mu, target)
        system.update_penalty(state, step)

        allowed = form.elasticity * mu

        def barrier(f: float, gaps: Array, y: Array) -> float:
            return form.f_scale * f - mu * float(np.log(gaps).sum()) + allowed * float(y.dot(y)) / 2

        first_residual = state.residual_for(mu)
        theta = abs(first_residual).sum()
        phi = barrier(point.f, state.gaps, state.y)
        dx = step.w[: form.n]
        derivative = form.f_scale * point.g.dot(dx) + allowed * state.y.dot(step.y)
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
            f = problem.f.value(x)
            if not math.isfinite(f):
                return None, first_residual
            dual_t = step.lengths[1]
            # Under linear constraints y must keep pace with z, or the dual error can keep growing.
            y = state.y + (dual_t if form.linear else t) * step.y
            exact = form.joined(x, problem.constraints(x))  # the w that leaves no residual
            exact[form.n :] -= allowed * y
            if problem.has_inequalities and not form.linear:
                np.putmask(w, form.room(exact) > SLACK_RESET * form.room(w) + AT_LIMIT, exact)
            residual = (exact - w)[form.n :]
            new_theta = abs(residual).sum()
            new_phi = barrier(f, form.gaps(w), y) - noise
            defined = new_theta < self._max_theta and math.isfinite(new_phi)
            new = defined and is_acceptable(new_theta, new_phi, predicted) and problem.point(x)
            return State(form, new, w, y, state.z + dual_t * step.z) if new else None, residual

        longest = MAX_STEP * max(largest(point.x), 1.0) / (largest(dx) or 1.0)
        t = min(step.lengths[0], longest)
        for _ in range(TRIALS):
            new, residual = attempt(step, t, -t * derivative)
            # The constraints' curvature may be all that spoils a full step (Maratos' effect).
            if new is None and t == 1 and theta < abs(residual).sum() < math.inf:
                corrected = system.solve(state, target, first_residual + residual)
                new = attempt(corrected, corrected.lengths[0], -derivative)[0]
            if new is not None:
                self.lengths.append(t)
                return new
            t /= 2
        return None
