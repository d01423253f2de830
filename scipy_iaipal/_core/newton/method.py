"""The outer loop of the Newton route."""

import numpy as np

from ..arrays import TINY, Array, clip, finite, irregular, largest, norm
from ..certificate import Iterate, Judge
from ..driver import Iterates
from ..problem import Point, Problem
from ..status import Status, Stop
from .dense_models import DenseHessian, DenseModel
from .frame import Frame
from .large_models import LimitedModel, ProductModel
from .scaling import variable_scale
from .search import Merit, Move, search
from .steps import Stepper
from .subproblem import Step, Subproblem
from .systems import Singular

DENSE_VARIABLES = 250
FIRST_RATIO = 1e8
FIRST_RATIO_LARGE = 1e6
MAX_RATIO = 1e14
FLOOR = 1e-9
FLOOR_LARGE = 1e-6
IDLE = 12
IDLE_PASSING = 3
RESTARTS = 3


def newton(problem: Problem, judge: Judge, start: Iterate) -> Iterates:
    """Yield a certified iterate for each subproblem."""
    run = _Run(problem, judge, start.point)
    restarts, idle, record = 0, 0, np.inf
    while True:
        try:
            sub, merit, step = run.plan()
        except Singular:
            move, passes = Move(None), False
        else:
            iterate = run.certify(step)
            passes = iterate.passes
            yield iterate
            error = max(iterate.optimality / run.steepest, iterate.infeasibility * 1e-7)
            move = search(problem, run.frame, run.stepper, sub, merit, run.point, step)
            progress = error < 0.7 * record or (move.gain > 1e-13 * abs(iterate.fun) and not run.stuck(iterate))
            record = min(record, error) if error < 0.7 * record else record
            idle = 0 if progress else idle + 1
            if move.point is not None:
                run.advance(move, step, iterate)
        failed = move.point is None or idle > (IDLE_PASSING if passes else IDLE)
        if run.point.rough and (failed or move.length < 1e-3 or not problem.accuracy.rough):
            problem.accuracy.sharpen()
            run.point = problem.point(run.point.x) or run.point
            run.point.rough = False
            idle, record = 0, np.inf
        elif failed:
            if passes:
                return
            if run.gained():
                restarts = 0
            restarts, idle, record = restarts + 1, 0, np.inf
            if restarts > RESTARTS:
                if move.undefined:
                    raise Stop(Status.NOT_FINITE, "Every trial step from x met such a value.")
                return
            run.restart(restarts)


class _Run:
    def __init__(self, problem: Problem, judge: Judge, point: Point) -> None:
        self.problem, self.judge, self.point, self.h = problem, judge, point, problem.h.base
        self.n = len(point.x)
        self.small = self.n <= DENSE_VARIABLES
        self.exact = problem.f.has_hessian and (problem.curved is None or problem.curved.has_hessian)
        self.frame = Frame(problem, self.h, point, variable_scale(problem, point))
        m = self.frame.J.m
        self.p = np.zeros(m)  # multipliers, in the user's units
        self.ratio = FIRST_RATIO if self.small else FIRST_RATIO_LARGE
        self.elastic = 1.0
        self.rho = 0.0
        self.steepest = largest(point.g) or 1.0
        self.violation = np.inf
        self.checkpoint = (np.inf, np.inf)
        self.size = largest(point.x / self.frame.scale) or 1.0
        side = np.zeros(self.n + m, int)
        self.model = self._new_model()
        if problem.warm is not None:
            self.p[: self.frame.m] = problem.warm.v
            side[: self.n] = (point.x >= self.h.upper).astype(int) - (point.x <= self.h.lower)
            side[self.n :] = np.sign(self.p)
            if (curvature := problem.warm.curvature) is not None:
                scale = self.frame.scale
                self.model.restore(curvature * (np.outer(scale, scale) if curvature.ndim == 2 else scale**2))
            self.ratio = min(max(problem.warm.penalty / self._stiffness(), self.ratio), 100 * self.ratio)
        self.stepper = Stepper(Step(np.zeros(self.n), self.p * self.frame.norms, side))

    def _pull(self) -> float:
        """The curvature at which the gradient would move x by its own size."""
        g = self.point.g if self.h.weights is None else abs(self.point.g) + self.h.weights
        return largest(g * self.frame.scale) / self.size

    def _stiffness(self) -> float:
        return max(self.model.typical(), self._pull())

    def _new_model(self) -> DenseModel | LimitedModel | ProductModel:
        theta = self._pull() or 1.0
        if self.small:
            return (DenseHessian if self.exact else DenseModel)(self.n, theta)
        return (ProductModel if self.exact else LimitedModel)(self.n, theta, self.problem.work)

    def _load_hessian(self) -> None:
        problem, x, frame = self.problem, self.point.x, self.frame
        parts = [problem.f.hessian(x)]
        if problem.curved is not None:
            parts += problem.curved.hessians(x, self.p[frame.curved])
        if isinstance(self.model, DenseHessian):
            side = self.stepper.last.side
            rows = frame.J.block(side[self.n :].nonzero()[0])
            self.model.load(parts, frame.scale, np.vstack((rows, np.eye(self.n)[side[: self.n] != 0])))
        elif isinstance(self.model, ProductModel):
            self.model.load(parts, frame.scale)

    def _solve(self, c: Array) -> tuple[Subproblem, Step]:
        point, frame = self.point, self.frame
        low, high = frame.limits(point, *self.judge.targets(point), self.p * frame.norms / c)
        sub = Subproblem(point.g * frame.scale, self.model, frame.J, low, high, c, self.problem.work)
        if self.h.weights is None:
            step = self.stepper.solve(sub)
        else:
            step = self.stepper.solve_with_l1(sub, point.x / frame.scale, self.h.weights * frame.scale)
        if not (finite(step.d) and finite(step.q)):
            self.stepper.last = Step(np.zeros(self.n), np.zeros(len(c)), np.zeros(len(low), int))
            raise Singular
        return sub, step

    def plan(self) -> tuple[Subproblem, Merit, Step]:
        frame, n = self.frame, self.n
        frame.move_to(self.point)
        if self.exact:
            self._load_hessian()
        self.stepper.size = self.size
        stiffness = self._stiffness()
        self.c = self.ratio * stiffness
        c = np.full(frame.J.m, self.c)
        sub, step = self._solve(c)
        merit = Merit(sub.low[n:], sub.high[n:], c)
        self.inconsistent = False
        if self.problem.curved is None:
            return sub, merit, step
        curved = frame.curved
        p = self.p * frame.norms
        low, high = sub.low[n:] + p / c, sub.high[n:] + p / c
        before = norm(clip(0 * c, low, high)[curved])
        after = norm((step.q - p)[curved]) / self.c
        allowed = norm((self.judge.measure(self.point)[1] / frame.norms[: frame.m])[curved])
        if after > 0.01 * before and before > allowed and after > 1e-4 * largest(step.d):
            self.inconsistent = True
            c = c.copy()
            self.elastic = min(max(self.elastic * 4, 10 * self._pull() or 1.0), 1e12 * self.steepest)
            c[curved] = min(self.elastic, self.c)
            sub, step = self._solve(c)
            return sub, Merit(sub.low[n:], sub.high[n:], c), step
        self.elastic /= 4
        if before > 0:
            needed = 2 * norm((step.q - p)[curved]) / max(before, 0.1 * largest(step.d))
        else:
            needed = 0.0
        self.rho = min(max(needed, np.sqrt(needed * self.rho), 0.1*self.rho, self._pull() * 1e-2, TINY), self.c)
        rho, centre = c.copy(), p.copy()
        rho[curved], centre[curved] = self.rho, step.q[curved]
        return sub, Merit(low - centre / rho, high - centre / rho, rho), step

    def certify(self, step: Step) -> Iterate:
        frame = self.frame
        q = step.q / frame.norms
        normal = None if frame.sums is None else frame.sums.tdot(q[frame.m :])
        iterate = self.judge.certify(self.point, q[: frame.m], self.c, normal=normal, step=step.d * frame.scale)
        iterate.ray = (q - self.p)[: frame.m]
        B, scale = self.model.export(), frame.scale
        iterate.curvature = B / (scale[:, None] * scale if B.ndim == 2 else scale**2)
        return iterate

    def stuck(self, iterate: Iterate) -> bool:
        return iterate.infeasibility > 1 and abs(iterate.violation - self.violation) <= 1e-6 * self.violation

    def gained(self) -> bool:
        f, violation = self.checkpoint
        self.checkpoint = self.point.f, self.violation
        return self.violation < 0.5 * violation or (self.point.f < f - 1e-9 * abs(self.point.f) and self.violation <= 1.0001 * violation + TINY)

    def advance(self, move: Move, step: Step, iterate: Iterate) -> None:
        old, new, frame = self.point, move.point, self.frame
        assert new is not None
        q = step.q / frame.norms
        self.p = self.p + move.length * (q - self.p)
        if iterate.infeasibility > 0.01 and iterate.violation > 0.1 * self.violation and move.length == 1 and self.problem.curved is None:
            self.ratio = min(10 * self.ratio, MAX_RATIO)
        self.violation = iterate.violation
        self.point = new
        if new is old:
            return
        self.size = max(largest(new.x / frame.scale), 0.1 * self.size)
        s, y = (new.x - old.x) / frame.scale, new.g - old.g
        if self.problem.curved is not None:
            v = self.p[: frame.m]
            y = y + (new.J.tdot(v) - old.J.tdot(v))
        y = y * frame.scale
        floor = (FLOOR if self.small else FLOOR_LARGE) * self._pull() + 1e-200
        if largest(s) < 1e-14 * self.size and largest(y) <= 1e-13 * self._pull() * self.size and self.problem.work.nit > 1 and iterate.passes:
            return
        if isinstance(self.model, LimitedModel):
            free, rows = (step.side[: self.n] == 0).nonzero()[0], step.side[self.n :].nonzero()[0]
            theta, along = self.model.theta[free], np.zeros(self.n)
            try:
                solve = self.model.systems(frame.J).factor(free, rows, theta, np.full(len(rows), 1 / self.c))
                along[free] = theta * solve(y[free], np.zeros(len(rows)))[0]
            except Singular:
                pass
            self.model.update(s, y, floor, along)
        else:
            self.model.update(s, y, floor)

    def restart(self, count: int) -> None:
        self.exact = self.exact and count < 2
        self.model = self._new_model()
        self.stepper.careful = True
        if count > 1:
            self.p = np.zeros(len(self.p))
