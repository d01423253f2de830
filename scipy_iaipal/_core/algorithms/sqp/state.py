"""The state of an SQP run, and the steps of `method.py` that pose the QP and learn from a step."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...hessians.pair import Pair
from ...model.arrays import CLEAR, TINY, Array, any_true, clip, largest, norm
from ...model.certificate import Certificate, certify
from ...model.feasibility import feasibility_tolerances
from ...model.iterate import Iterate
from ...model.point import Point
from ...model.problem import Problem, WarmStart
from ...qp.solver import QpSolver
from ...qp.subproblem import PenaltyTerm, Step, Subproblem
from ...scaling.factors import jacobi_scale, variable_scale
from ...scaling.scaled_problem import ScaledProblem
from ..back_off import backed_off_limits
from .hessian import HessianModel
from .linearity import Linearity
from .multipliers import least_squares_multipliers
from .penalty import Penalty, softened

if TYPE_CHECKING:
    from .line_search import LineSearchResult

CONSISTENT = 0.01  # share of their violation that linearised constraints may keep after a step
LONG = 0.1  # share of the size of x, beyond which a step outdates the feasibility tolerances
MAX_STEP = 2.0  # the longest step along inexact linearisations, in sizes of x
WATCHDOG = 2  # shortened steps in a row, after which the first full one is forced
MILD_CUT = 0.05  # a step that is cut to less suggests a kink or poor derivatives instead
STIFF = 1e3  # a model this far above the unit curvature suggests degenerate constraints
SHRINKING = 0.6  # factor on a constraint's gradient; each step to a double root halves it
CURVED_MARGIN = 10.0  # factor on the back-off of a nonlinear inequality, which a step overshoots
FLOOR = 1e-6  # least curvature over the unit curvature, which bounds the steps of a linear f
LEAST_UNIT = 1e-200  # stands in for a unit curvature of zero
SINGULARITY = 1e3  # a step whose gradients overstate its curvature by this factor began at a pole
# A change in a noisy gradient is ignored unless it is this many times its error; compare
# Shi, Xie, Byrd and Nocedal (arXiv 2010.04352).
SIGNAL_TO_NOISE = 5.0


class QpSolution(NamedTuple):
    """A solved QP, and what the line search needs of it."""

    qp: Subproblem
    step: Step  # in scaled variables
    direction: Array  # the step in the user's variables, (n,)
    multipliers: Array  # in the user's units, of the constraints and then of the fixed sums
    penalty_term: PenaltyTerm  # of the merit function
    penalty: float  # c
    elastic: bool  # whether the linearised constraints were inconsistent, and so were relaxed


class State:
    """The iterate, its multipliers, and all that the run has learnt.

    The unit curvature is that at which the gradient would move the scaled x by its own size.
    """

    guess: Step  # the last QP's solution, from which the next is solved

    def __init__(
        self, problem: Problem, start: Certificate, warm: WarmStart | None, full: bool
    ) -> None:
        self.problem = problem
        self.full = full
        self.point = start.point
        self.tolerances = start.tolerances  # of feasibility, at or near the iterate
        v = start.v if warm is None else warm.v
        self.p = np.concatenate((v, np.zeros(len(problem.h.base.sums))))  # as `multipliers`
        self._shortened = 0  # steps in a row that were cut, but not to almost nothing
        self._patience = WATCHDOG  # so many call for a full step, which doubles this number
        self.linearity = Linearity(problem)
        curvature = None if warm is None else warm.curvature
        self.restart(True, curvature if curvature is not None and curvature.ndim == 1 else None)
        if curvature is not None:
            self.model.restore(curvature)
        ratio = 0.0
        if warm is not None:
            self.guess.q[:] = self.p * self.scaled.norms
            ratio = warm.penalty / max(self.model.B.typical(), self.unit)
        self.penalty = Penalty(self.model.small, ratio)

    def restart(self, use_hessian: bool, diagonal: Array | None = None) -> None:
        """Choose scale factors, from the Hessian's `diagonal` if known, and start a new model."""
        problem = self.problem
        point = self.point
        x = self.point.x
        scale = variable_scale(problem, point) if diagonal is None else jacobi_scale(diagonal)
        secants = _secants(problem, point, scale)
        self.scaled = ScaledProblem.of(problem, point, scale, secants[:-1])
        # The size of x is at least its distance from the linear constraints.
        violations = problem.violations(point.constraints) / self.scaled.norms[: point.J.m]
        distance = norm(violations[: problem.A.m]) / math.sqrt(len(x))
        from_zeros = not (np.count_nonzero(x) and np.count_nonzero(problem.x0))
        self.move_to(point, max(distance, from_zeros))
        self.model = HessianModel(
            problem, scale, self.unit or secants[-1] / self.size, use_hessian, self.full
        )
        self.solver = QpSolver()
        working_set = np.concatenate((problem.h.side(x), np.sign(self.p).astype(int)))
        self.guess = Step(np.zeros(len(x)), 0 * self.p, working_set)
        self._norms = self.scaled.norms  # of the constraints' gradients at the last iterate
        self.degenerate = False  # whether constraint gradients seem to vanish at the solution

    def move_to(self, point: Point, least_size: float = 0.0) -> None:
        """Make a point the iterate, and scale its derivatives."""
        scale = self.scaled.scale
        weights = self.scaled.h.weights
        self.point = point
        self.scaled = self.scaled.at(point)
        self.g = point.g * scale
        self.size = max(largest(point.x / scale), least_size) or 1.0
        gradient = self.g if weights is None else abs(self.g) + weights * scale
        self.unit = largest(gradient) / self.size  # the unit curvature

    def solve_qp(self) -> QpSolution:
        """Solve the QP at the iterate; again in elastic mode, if it is inconsistent."""
        scaled = self.scaled
        nonlinear = self.linearity.nonlinear
        self.model.evaluate(self.point, self.p, scaled, self.guess.working_set)
        p = self.p * scaled.norms
        self.curvature = max(self.model.B.typical(), self.unit)
        c = self.penalty.value(self.curvature)
        qp, step = self._solve(p, np.zeros(len(p)) + c)
        elastic = False
        term = qp.penalty_term()
        if len(nonlinear):
            shift = p / c  # by which the limits in the QP are lowered
            violation = norm((clip(-shift, *term[:2]) + shift)[nonlinear])
            jump = norm((step.q - p)[nonlinear])
            # What the step leaves of the linearised violation is jump / c.
            if jump / c > CONSISTENT * violation:
                elastic = violation > norm(self.tolerances[nonlinear] / scaled.norms[nonlinear])
            if elastic:
                qp, step = self._solve(
                    p, self.penalty.elastic(qp.c, nonlinear, self.unit or self.curvature)
                )
                term = qp.penalty_term()
            else:
                rho = self.penalty.for_merit(jump, max(violation, largest(step.d)), self.unit)
                term = softened(qp, step, p, nonlinear, min(rho, c))
        return QpSolution(qp, step, step.d * scaled.scale, step.q / scaled.norms, term, c, elastic)

    def _solve(self, p: Array, c: Array) -> tuple[Subproblem, Step]:
        """Solve with these scaled multipliers and penalties. The solution is the next guess."""
        problem = self.problem
        point = self.point
        scaled = self.scaled
        lower = problem.lower
        upper = problem.upper
        if problem.has_inequalities:
            margin = self.penalty.back_off * self.tolerances
            margin[self.linearity.nonlinear] *= CURVED_MARGIN
            lower, upper = backed_off_limits(problem, margin)
        if self.degenerate:
            # A constraint is fixed once it is met, since each step would double its multiplier.
            violations = abs(problem.violations(point.constraints))
            met = (violations > 0) & (violations <= self.tolerances / 2)
            lower = np.where(met, point.constraints, lower)
            upper = np.where(met, point.constraints, upper)
        low, high = scaled.limits(point, lower, upper, p / c)
        qp = Subproblem(self.g, self.model.B, scaled.J, low, high, c, problem.work, self.size)
        qp, self.guess = scaled.solve(self.solver, qp, self.guess, point.x)
        return qp, self.guess

    def iterate(self, solution: QpSolution, kinks: Array | None) -> Iterate:
        """The iterate, certified with the multipliers of its QP."""
        scaled = self.scaled
        m = self.scaled.m
        v = solution.multipliers
        # B grows without bound where a constraint's gradient vanishes at the solution.
        stiff = (
            len(self.linearity.nonlinear) > 0
            and self.curvature > STIFF * self.unit
            and STIFF * largest(solution.step.d) < self.size
        )
        if stiff and self.model.small and not solution.elastic:
            v = least_squares_multipliers(solution.qp, solution.step) / scaled.norms
        normal = None if scaled.sums is None else scaled.sums.tdot(v[m:])
        certificate = certify(self.problem, self.point, v[:m], solution.penalty, normal=normal)
        self.tolerances = certificate.tolerances
        if stiff:
            shrinking = any_true(scaled.norms < SHRINKING * self._norms)
            self.degenerate |= shrinking or certificate.infeasibility > 1
        self._norms = scaled.norms
        return Iterate(
            certificate,
            "newton",
            solution.direction,
            ray=(solution.multipliers - self.p)[:m],
            inconsistent=solution.elastic,
            curvature=self.model.export,
            kinks_ahead=kinks,
        )

    def longest_step(self, c: Certificate, d: Array) -> float:
        """The length of the scaled step d, beyond which the QP's model says little."""
        x = self.point.x
        if x is self.problem.x0 and not len(self.p):  # a rate must not leap onto a plateau
            shares = d * self.scaled.scale / np.where(x, x, np.inf)
            return largest(d) / min(2 * largest(shares) + TINY, CLEAR**2)
        if len(self.linearity.nonlinear):
            return MAX_STEP * max(self.size, 1.0)
        if c.feasible or self.point.c_errors is None:
            return math.inf
        # Errors in a Jacobian let conflicting constraints seem to meet, far away.
        return MAX_STEP * max(self.size, norm(c.violations / self.scaled.norms[: self.scaled.m]))

    def waives_merit(self, d: Array) -> bool:
        """Whether to take the full step d although the merit function rises, as a watchdog does.

        Curved constraints can cut every step of a sequence that would converge fast.
        """
        moderate = largest(d) < self.size / 2 and self.curvature < STIFF * self.unit
        return moderate and self._shortened >= self._patience

    def update(self, solution: QpSolution, c: Certificate, result: "LineSearchResult") -> None:
        """Move to the point that the line search found, and update all that depends on the step."""
        old = self.point
        new = result.point
        length = result.length
        m = self.scaled.m
        if new is None:
            return
        if result.waived:
            self._patience *= 2
        self._shortened = self._shortened + 1 if result.backtracked and length > MILD_CUT else 0
        if new is not old and not self.linearity.confirm(old, new):
            new = old
            length = 0.0
        self.penalty.update(c, solution.step, self.scaled.norms[:m])
        p = solution.multipliers
        if length < 1:  # the fixed sums are met in full even so
            p = np.concatenate(((self.p + length * (p - self.p))[:m], p[m:]))
        self.p = p
        if new is old:
            return
        self.move_to(new)
        if self.problem.has_inequalities and largest(solution.step.d) > LONG * self.size:
            self.tolerances = feasibility_tolerances(self.problem, new)
        if solution.elastic:  # a vanishing gradient can give a multiplier of any size
            most = STIFF * self.unit * self.size / self.scaled.norms
            self.p = clip(p, -most, most)
        s = new.x - old.x
        y = new.g - old.g
        if _left_singularity(old, new, s, y):
            # As from a logarithm at its floor: all that was measured there is worthless.
            self.p = 0 * p
            self.restart(self.model.exact)
            return
        self._update_model(old, s, y, length if result.backtracked else 1.0)

    def _update_model(self, old: Point, s: Array, y: Array, t: float) -> None:
        """Take the changes s in x and y in the gradient of f since `old`, which are overwritten."""
        new = self.point
        v = self.p[: self.scaled.m]
        nonlinear = len(self.linearity.nonlinear) > 0
        if nonlinear:
            y += new.J.tdot(v) - old.J.tdot(v)
        # A huge cost on a variable at its bound says nothing of the curvature in the others.
        free = largest(self.g[np.logical_not(self.guess.working_set[: len(s)])]) / self.size
        floor = FLOOR * max(min(self.unit, free / FLOOR**0.5), FLOOR**1.5 * self.unit, LEAST_UNIT)
        scale = self.scaled.scale
        s /= scale
        y *= scale
        if not (new.exact or new.uncontrolled):
            v = v * nonlinear
            error = SIGNAL_TO_NOISE * scale * (old.gradient_error(v) + new.gradient_error(v))
            if (np.maximum(abs(y), abs(self.model.B.dot(s))) <= error).all():
                return
        self.model.B.update(Pair(s, y, t, floor, nonlinear))


def _secants(problem: Problem, point: Point, scale: Array) -> Array:
    """The slopes of the constraints, the fixed sums and f over a long move, for want of gradients.

    A function whose gradient is zero shows no unit at x itself. Other entries are 1.
    """
    x = point.x
    m = point.J.m
    slopes = np.zeros(m + len(problem.h.base.sums) + 1)
    if not (np.count_nonzero(point.g) and point.J.lengths()[problem.A.m :].all()):
        size = largest(x / scale) or 1.0
        y = x + problem.h.inward(x, size * scale)
        slopes[-1] = abs(problem.f.value(y) - point.f) / (size * len(x))
        slopes[:m] = abs(problem.constraints(y) - point.constraints) / size
    return np.where((slopes > 0) & (slopes < np.inf), slopes, 1.0)


def _left_singularity(old: Point, new: Point, s: Array, y: Array) -> bool:
    """Whether the change y in the gradient of f shows far more curvature than its values do."""
    excess = s.dot(y) / SINGULARITY - abs(old.f) - abs(new.f)
    return bool(excess > 0 and excess > abs(old.f - new.f + new.g.dot(s)))
