"""A primal-dual interior-point method with a filter line search, for h a box.

It follows IPOPT (Waechter and Biegler, Mathematical Programming 106, 2006), whose equations and
sections this package's comments cite as WB. It differs in two ways. Its Newton system is that of
the proximal augmented Lagrangian, so one ordering serves every factorisation, whatever the rank of
the Jacobian. And it ends on the active set, where the KKT conditions hold exactly.

1. Scale the problem, add slacks, and move strictly inside the bounds (`slack_form`, `start`).
2. Near the end of the central path, try to finish on the active set (`crossover`).
3. Factor the primal-dual system, and correct its inertia (`system`).
4. Choose the barrier parameter mu, and solve for the step (`barrier_parameter`).
5. Find a point along the step that the filter accepts (`line_search`), and go to 2.
"""

from ...hessians.sparse import Hessian, NotSparse
from ...linalg.dense import Singular
from ...linalg.kkt import TooDense
from ...model.certificate import Certificate
from ...model.iterate import ExitReason, Iterates
from ...model.point import Point
from ...model.problem import Problem
from .barrier_parameter import BarrierParameter
from .crossover import Crossover
from .line_search import FilterLineSearch
from .slack_form import SlackForm
from .start import interior_start, mehrotra_start
from .system import NewtonSystem


def interior_point(problem: Problem, start: Certificate, hessian: Hessian) -> Iterates:
    """Yield the end of each step, until no more progress is made."""
    system = NewtonSystem(SlackForm(problem, start.point), hessian)
    try:
        return (yield from _iterates(system, start.point))
    except (NotSparse, TooDense, Singular):
        return ExitReason.UNSUITED


def _iterates(system: NewtonSystem, point: Point) -> Iterates:
    form = system.form
    # Step 1.
    state = interior_start(form, point)
    if state is None:
        return ExitReason.UNSUITED
    state = mehrotra_start(system, state)
    barrier = BarrierParameter(state)
    crossover = Crossover(system)
    line_search = FilterLineSearch(system, state)
    while True:
        # Step 2.
        stalled = barrier.stalled(state)
        finished = yield from crossover.attempt(state, stalled)
        if finished or stalled:
            return ExitReason.STALLED
        # Step 3.
        affine = system.factor(state)
        # Steps 4 and 5.
        target = barrier.update(state, affine)
        try:
            new = line_search.search(state, barrier.mu, target)
        except Singular:
            system.lower_penalty()
            continue
        if new is None:
            return ExitReason.STALLED
        ray = form.multipliers(new.y - state.y)
        yield form.iterate(new.point, new.y, system.dual_reg, interior=True, ray=ray)
        state = new
