"""A primal-dual interior-point method with a filter line search, for h a box.

It follows IPOPT (Waechter and Biegler, Mathematical Programming 106, 2006), whose equations and
sections this package's comments cite as WB. It differs in three ways. Its Newton system is that of
the proximal augmented Lagrangian, so one ordering serves every factorisation, whatever the rank of
the Jacobian. In place of a restoration phase it has an elastic mode, which keeps f in view. And it
ends on the active set, where the KKT conditions hold exactly.

1. Scale the problem, add slacks, and move strictly inside the bounds (`slack_form`, `start`).
2. Near the end of the central path, try to finish on the active set (`crossover`).
3. Factor the primal-dual system, and correct its inertia (`system`).
4. Choose the barrier parameter mu (`barrier_parameter`), and solve for the step.
5. Find a point along the step that the filter accepts (`line_search`).
6. If the steps are jammed short of nonlinear constraints, go to 1 in elastic mode. Else go to 2.
"""

from ...hessians.sparse import Hessian, NotSparse
from ...linalg.dense import Singular
from ...linalg.kkt import TooDense
from ...model.certificate import Certificate
from ...model.iterate import ExitReason, Iterates, Yields
from ...model.point import Point
from ...model.problem import Problem
from .barrier_parameter import BarrierParameter
from .crossover import Crossover
from .line_search import FilterLineSearch
from .slack_form import SlackForm, State
from .start import first_state
from .system import NewtonSystem

ELASTICITIES = 0.0, 1e-4, 1e-5, 1e-6  # the e of `slack_form`, for each start in turn
JAMMED = 0.02  # four steps in a row whose lengths add up to less are jammed
IDLE = 25  # and so are this many in which the error does not halve
EXPLOSION = 1e4  # a jam also shows in multipliers that make the complementarity grow so fast
VIOLATED = 1e-4  # once the scaled violation has been smaller, the constraints are not to blame


def interior_point(problem: Problem, start: Certificate, hessian: Hessian) -> Iterates:
    """Yield the end of each step, until no more progress is made."""
    point = start.point
    try:
        for elasticity in ELASTICITIES:
            system = NewtonSystem(SlackForm(problem, point, elasticity), hessian)
            state = first_state(system, point)  # Step 1.
            if state is None:
                return ExitReason.UNSUITED
            jam = yield from _follow_path(system, state)
            if jam is None:
                break
            point = jam
    except (NotSparse, TooDense, Singular):
        return ExitReason.UNSUITED
    return ExitReason.STALLED


def _follow_path(system: NewtonSystem, state: State) -> Yields[Point | None]:
    """Steps 2 to 6. Returns the point at which the steps are jammed, if they are."""
    form = system.form
    barrier = BarrierParameter(state)
    crossover = Crossover(system)
    line_search = FilterLineSearch(system, state)
    earlier = state
    least = state.primal_error
    while True:
        # Step 2.
        stalled = barrier.stalled(state)
        if (yield from crossover.attempt(earlier, state, stalled)) or stalled:
            return None
        # Step 3.
        affine = system.factor(state, barrier.mu)
        # Steps 4 and 5.
        target = barrier.update(state, affine, system.convex)
        try:
            new = line_search.search(state, barrier.mu, target)
        except Singular:
            system.lower_penalty()
            continue
        # Step 6.
        jammed = (
            new is None
            or sum(line_search.lengths) < JAMMED
            or barrier.least_error.age > IDLE
            or new.complementarity > EXPLOSION * state.complementarity
        )
        if jammed and not form.linear and least > VIOLATED:
            return state.point
        if new is None:
            return None
        ray = form.multipliers(new.y - state.y)
        yield form.iterate(new.point, new.y, system.dual_reg, interior=True, ray=ray)
        least = min(least, new.primal_error)
        if new.complementarity < state.complementarity / 2:
            earlier = state
        state = new
