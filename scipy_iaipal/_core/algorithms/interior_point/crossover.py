"""Crossover: moves an interior point onto its active set, where the KKT conditions hold exactly.

It takes Newton steps with the bounds that look active as equalities, and corrects that working set
after each, as the primal-dual active-set method of Hintermueller, Ito and Kunisch (2002) does.

A working set has an entry for each of w: -1 on its lower bound, 1 on its upper bound, or else 0.
"""

import numpy as np

from ...linalg.dense import Singular
from ...model.arrays import ROUNDING, Array, ArrayPair, largest
from ...model.feasibility import feasibility_tolerances
from ...model.iterate import DerivativeRequest, Yields
from ...model.point import Point
from ..back_off import backed_off_limits
from .slack_form import State
from .system import PENALTY_CUT, STABLE, NewtonSystem

FIRST_ERROR = 1e-4  # optimality error at which the first attempt is made
MU_WEIGHT = 100.0  # multiple of mu that counts as error; an early attempt can undo a nonconvex run
PROGRESS = 30.0  # fall in the error or in mu after which the active set is estimated anew
CLOSE = 1e-8  # at a smaller error x may need no Newton step, and a smaller multiplier is negligible
STEPS = 8  # the most Newton steps in one attempt
BACK_OFF = 0.01  # share of its feasibility tolerance by which steps aim inside an inequality
DUAL_REG = 1e-8  # of the Newton steps
DIVERGED = 1e3  # growth of the error at which an attempt is given up
FIRST_RISE = 100.0  # further growth that the move onto the active set may bring


class Crossover:
    """Decides when to make an attempt, and makes it."""

    _threshold = FIRST_ERROR

    def __init__(self, system: NewtonSystem) -> None:
        self.system = system
        self.form = system.form

    def attempt(self, earlier: State, state: State, last: bool) -> Yields[bool]:
        """Make an attempt, if one is due; True if an iterate seems to pass.

        The `earlier` state has a larger mu. The `last` attempt is due at a larger error.
        """
        form = self.form
        error = max(state.primal_error, state.dual_error, MU_WEIGHT * state.complementarity)
        if error > (FIRST_ERROR**0.5 if last else self._threshold):
            return False
        self._threshold = error / (2 if error < CLOSE else PROGRESS)

        # An active bound's gap falls faster than its multiplier, unless that is negligible.
        active = state.gaps / earlier.gaps < state.z / earlier.z
        active &= state.z > np.minimum(CLOSE * state.dual_scale, state.gaps)
        # At the very end, rounding blurs those rates, and sizes tell.
        active |= state.gaps <= ROUNDING * largest(state.w) + (error < CLOSE) * state.z
        working_set = form.sides(state.z * active)

        yield DerivativeRequest(state.point, noise=False)
        if last or error < CLOSE:
            # A projection keeps y, whose signs a Newton step can spoil under dependent constraints.
            w = form.onto(working_set, state.w)
            point = form.problem.point(w[: form.n])
            if point and (yield form.iterate(point, state.y, DUAL_REG, convex=self.system.convex)):
                return True
        passed = yield from self._newton_steps(state.point, state.y, working_set, error)
        if last and not passed:  # the next algorithm should not start where those steps ended
            yield form.iterate(state.point, state.y, interior=True)
        return passed

    def _newton_steps(
        self, point: Point, y: Array, working_set: Array, error: float
    ) -> Yields[bool]:
        """Take steps until two in a row pass, or the error stops falling fast."""
        form = self.form
        problem = form.problem
        passed = False
        least = FIRST_RISE * error
        for count in range(STEPS):
            fixed = (working_set != 0) | ~form.free
            margin = BACK_OFF * feasibility_tolerances(problem, point)
            low, high = backed_off_limits(problem, margin)
            lower = form.joined(problem.h.lower, low)
            upper = form.joined(problem.h.upper, high)
            try:
                x, y = self._newton_step(point, y, fixed, np.where(working_set > 0, upper, lower))
            except Singular:
                break
            new = problem.point(problem.h.clip(x))
            if new is None:
                break
            point = new
            iterate = form.iterate(point, y, DUAL_REG, convex=True)
            passes = yield iterate
            if passed and passes:
                break
            passed |= passes

            c = iterate.certificate
            error = max(form.f_scale * largest(c.residual), largest(form.c_scale * c.violations))
            if error > least * (0.5 if count > 1 else DIVERGED):
                break
            least = min(least, error)
            # Add the bounds that were crossed, and drop those with multipliers of the wrong sign.
            w = form.joined(x, point.constraints)
            crossed = np.sign(w - form.clip(w))
            kept = working_set * form.gradient(point, y) < 0
            working_set = np.where(fixed, working_set * kept, crossed)
        return passed

    def _newton_step(self, point: Point, y: Array, fixed: Array, values: Array) -> ArrayPair:
        """The new x and y, when the `fixed` entries of w must take these `values`.

        Raises `Singular` unless the Hessian is positive on the null space of those constraints.
        """
        system = self.system
        form = self.form
        n = form.n
        on_bound = fixed[:n]
        active = fixed[n:]
        y = y * active
        system.load(point, y)
        form.problem.work.count_inner()
        unknown = np.concatenate((~on_bound, active))
        balance = system.balance(point)
        delta = np.full(n, STABLE / balance)
        dual_reg = np.full(form.m, DUAL_REG * balance)
        if not any(system.kkt.factor(k * delta, k * dual_reg, unknown) for k in (1, PENALTY_CUT)):
            raise Singular
        # The fixed variables move to their bounds, and the others make up for that.
        x = np.where(on_bound, values[:n], point.x)
        residual = np.where(active, form.residual(point.constraints, values), 0.0)
        right = np.concatenate((form.gradient(point, y)[:n], residual))
        right += system.kkt.dot(np.concatenate((x - point.x, np.zeros(form.m))))
        step = system.kkt.solve(-right * unknown) * unknown
        return x + step[:n], y + step[n:]
