"""A start for a concave objective: some way down the central path, from gradients alone.

Long steps on a concave f fall into the nearest vertex. Inside a barrier that is lowered slowly,
its directions of negative curvature take hold one at a time, the strongest first, which tends to
end lower. The linearisation of a concave f lies above it, so the steps need no Hessian and no line
search. The constants were set by trial, on transport problems.

1. Move far inside the bounds, and start with a large duality gap.
2. Take the Newton step of `system.py`, with H = 0, towards a slightly smaller gap.
3. Stop once the gap is small, or the bounds jam the steps. Otherwise go to 2.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ...linalg.dense import Singular
from ...linalg.diagonal import DiagonalSystems
from ...model.arrays import Array
from ...model.certificate import Certificate
from ...model.iterate import ExitReason, Iterates
from ...model.problem import Problem
from .slack_form import SlackForm, State
from .start import interior_start
from .system import REGULARISATION, Step, newton_step

FIRST_GAP = 5.0  # the first duality gap, as a multiple of the change in f over `length`
CENTRING = 0.8  # share of the gap at which each step aims
LAST_GAP = 1e-4  # share of the first gap at which the path is left
STEPS = 60  # the most steps; they are short where the path turns
JAMMED = 0.8  # three steps in a row whose lengths add up to less are jammed
MANY = 50_000  # with more variables, any of which can cut a step, `JAMMED` falls in proportion


def homotopy(problem: Problem, start: Certificate, length: float) -> Iterates:
    """Yield the end of each step. `length` is how far a typical variable has to move."""
    # Step 1.
    form = SlackForm(problem, start.point)
    state = interior_start(form, start.point, length / 2)
    if state is None:
        return ExitReason.UNSUITED
    f_change = form.f_scale * abs(state.point.g).sum() * length
    first_mu = FIRST_GAP * (f_change / len(state.z) or state.complementarity)
    state = replace(state, z=first_mu / state.gaps)
    systems = DiagonalSystems(problem.A.scaled(form.c_scale), problem.work)
    lengths = deque([1.0], maxlen=3)
    for _ in range(STEPS):
        # Step 2.
        try:
            step = _step(state, systems)
        except Singular:
            return ExitReason.UNSUITED
        t, dual_t = step.lengths
        w = form.clip(state.w + t * step.w)
        point = problem.point(w[: form.n].copy())
        if point is None:
            return ExitReason.UNSUITED
        z = state.z + dual_t * step.z
        state = State(form, point, w, state.y + t * step.y, z)
        yield form.iterate(point, state.y, interior=True)
        # Step 3.
        lengths.append(t)
        jammed = sum(lengths) < JAMMED * min(MANY / form.n, 1.0)
        if jammed or state.complementarity < LAST_GAP * first_mu:
            break
    return ExitReason.FINISHED


def _step(state: State, systems: DiagonalSystems) -> Step:
    """The Newton step with H = 0, from the normal equations."""
    form = state.form
    n = form.n
    form.problem.work.count_inner()
    sigma = form.scatter(state.z / state.gaps) + REGULARISATION
    free = np.flatnonzero(form.free[:n])
    slack_reg = form.free[n:] / sigma[n:]
    factors = systems.factor(free, np.arange(form.m), sigma[free], slack_reg + REGULARISATION)

    def inverse(right: Array) -> Array:
        solution = np.zeros(len(right))
        solution[free], solution[n:] = factors.solve(right[free], right[n:])
        return solution

    return newton_step(state, CENTRING * state.complementarity, state.residual, slack_reg, inverse)
