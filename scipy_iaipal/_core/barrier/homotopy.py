"""A start for a concave objective: some way down the central path, from gradients alone.

Long steps on a concave f fall into the nearest vertex. Inside a barrier that is lowered slowly,
its directions of negative curvature take hold one at a time, the strongest first, which tends to
end lower. The tangent of a concave f lies above it, so the steps need no Hessian and no search.
"""

import numpy as np

from ..arrays import clip
from ..certificate import Iterate
from ..judge import Judge
from ..linalg.dense import Singular
from ..linalg.diagonal import DiagonalSystems
from ..problem import Problem
from ..stream import Iterates
from .form import Form
from .system import DUAL_REG, LEAST_DELTA, reach

FIRST = 10.0  # the duality gap starts at this multiple of the range of f
RATE = 0.8  # the factor on mu at each step
STEPS = 40  # which take it down by 1e-4


def homotopy(problem: Problem, judge: Judge, start: Iterate) -> Iterates:
    """Yield an iterate for each step. The rows must be linear, and each variable have a bound."""
    form = Form(problem, start.point)
    if (state := form.first_state(start.point)) is None:
        return
    n, systems = form.n, DiagonalSystems(problem.A.scaled(form.row_scale), problem.work)
    free, rows = np.flatnonzero(form.free[:n]), np.arange(form.m)
    mu = FIRST * form.f_scale * float(abs(start.point.g) @ abs(start.point.x)) / len(state.gaps)
    mu = mu or FIRST * state.mu
    state = form.state(state.point, state.w, state.y, mu / state.gaps)
    for _ in range(STEPS):
        problem.work.count_inner()
        # The system of `system.py`, with H = 0.
        sigma = form.spread(state.z / state.gaps) + LEAST_DELTA
        right = (form.spread(form.sign * mu / state.gaps) - state.gradient) * form.free
        slack, dw = form.free[n:] / sigma[n:], np.zeros(len(sigma))
        try:
            face = systems.factor(free, rows, sigma[free], slack + DUAL_REG)
        except Singular:
            return
        dw[free], dy = face.solve(right[free], slack * right[n:] - state.infeasibility)
        dw[n:] = slack * (right[n:] + dy)
        dgaps = form.sign * dw[form.item]
        dz = (mu - state.z * dgaps) / state.gaps - state.z
        t = reach(dgaps, state.gaps, 1.0)
        w = clip(state.w + t * dw, form.lower, form.upper)
        if (point := problem.point(w[:n].copy())) is None:
            return
        state = form.state(point, w, state.y + t * dy, state.z + reach(dz, state.z, 1.0) * dz)
        iterate = judge.certify(point, form.multipliers(state.y), 0.0, interior=True)
        iterate.route, mu = "barrier", RATE * mu
        yield iterate
