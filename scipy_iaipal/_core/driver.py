"""The one loop that runs any method: stopping, budgets, failures and the best point."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace

import numpy as np

from .arrays import TINY, Array, largest
from .certificate import ROUNDING, Iterate, Tolerances
from .failures import farkas_vector, locally_infeasible, unbounded
from .judge import Judge
from .problem import Problem
from .status import Status, Stop
from .work import Work

Iterates = Generator[Iterate, None, None]
# A method is given the certified start, and yields iterates without end or until it stalls.
Method = Callable[[Problem, Judge, Iterate], Iterates]

START_STEP = 1e-4  # prox step that takes x0 into the domain of h and barely moves it otherwise
BUDGETS = Status.MAXITER, Status.MAXFEV, Status.MAXTIME
UNEXPLAINED = Status.UNBOUNDED, Status.STALLED, Status.NOT_FINITE, Status.LOCALLY_INFEASIBLE
FEASIBILITY_ITERATIONS = 100


@dataclass(slots=True)
class Outcome:
    """How a run ended. `best` is None only if the start could not be evaluated."""

    status: Status = Status.STALLED
    detail: str = ""
    best: Iterate | None = None
    start_value: float = np.nan  # f at x0, to report when there is no `best`
    farkas: Array | None = None
    met_feasible: bool = False  # whether any iterate was feasible
    # (nit, njev, ninner, seconds, fun, optimality, violation, penalty) for each iterate
    history: list[tuple[float, ...]] = field(default_factory=list)


def drive(
    problem: Problem,
    method: Method,
    tolerances: Tolerances,
    observe: Callable[[Iterate], None] | None = None,
    check: Callable[[Array], None] | None = None,
) -> Outcome:
    """Run a method to its end.

    `check` sees the starting point and `observe` every iterate; both may raise `Stop`.
    """
    run = _Run(problem, Judge(problem, tolerances), observe)
    try:
        run.iterate(method, check)
    except Stop as stop:
        run.outcome.status, run.outcome.detail = stop.status, stop.detail
    if run.outcome.status in BUDGETS and run.outcome.best and run.outcome.best.balanced:
        run.outcome.status = Status.SUCCESS  # the budget cut short only the polishing
    return run.outcome


def blame_rows(problem: Problem, method: Method, tolerances: Tolerances, outcome: Outcome) -> None:
    """If a run failed without meeting a feasible point, see whether the linear rows have one.

    An objective that drags x far away can hide their conflict, so they are tried without it.
    """
    m, work = problem.A.m, problem.work
    if outcome.status not in UNEXPLAINED or outcome.met_feasible or outcome.best is None or not m:
        return
    budget = Work(FEASIBILITY_ITERATIONS, maxtime=work.maxtime, started=work.started)
    rows_alone = replace(
        problem, f=_Zero(), curved=None, lower=problem.lower[:m], upper=problem.upper[:m],
        work=budget, warm=None,
    )  # fmt: skip
    if (farkas := drive(rows_alone, method, tolerances).farkas) is not None:
        outcome.status, outcome.detail = Status.INFEASIBLE, ""
        outcome.farkas = np.concatenate([farkas, np.zeros(len(problem.lower) - m)])


class _Zero:
    has_hessian = False

    def value(self, x: Array) -> float:
        return 0.0

    def gradient(self, x: Array) -> tuple[Array, float]:
        return np.zeros(len(x)), 0.0

    def hessian(self, x: Array) -> None:
        return None


class _Run:
    def __init__(
        self, problem: Problem, judge: Judge, observe: Callable[[Iterate], None] | None
    ) -> None:
        self.problem = problem
        self.judge = judge
        self.observe = observe
        self.outcome = Outcome()
        self.start: Iterate | None = None

    def iterate(self, method: Method, check: Callable[[Array], None] | None) -> None:
        work, outcome = self.problem.work, self.outcome
        last = self.start = outcome.best = self._start()
        self._record(last)
        if check is not None:
            check(last.point.x)
        if work.nit >= work.maxiter:
            raise Stop(Status.MAXITER)
        iterates = method(self.problem, self.judge, last)
        try:
            for current in iterates:
                # A method may begin by giving the start better multipliers; that is no iteration.
                again = last is self.start and current.point is last.point
                work.nit += not again
                if again:
                    outcome.history.pop()
                if current.settled or self._better(current):
                    outcome.best = current
                self._record(current)
                if self.observe is not None and not again:
                    self.observe(current)
                self._check_unbounded(current, stalled=False)
                if current.settled:
                    raise Stop(Status.SUCCESS)
                stuck = current.violation > last.violation / 2 and not again
                if current.infeasibility > 1 and stuck:
                    self._check_infeasible(current)
                last = current
                if work.nit >= work.maxiter:
                    raise Stop(Status.MAXITER)
        finally:
            iterates.close()
        self._explain_stall(last)

    def _start(self) -> Iterate:
        problem, h = self.problem, self.problem.h
        x, subgradient, blur = problem.x0, None, 0.0
        if not h.polyhedral or h.base.sums:
            x = h.prox(problem.x0, START_STEP)
            subgradient = np.zeros(len(x))
            if h.value(x) or not h.nonnegative:
                subgradient = (problem.x0 - x) / START_STEP
                blur = ROUNDING * largest(x) / START_STEP
        self.outcome.start_value = problem.f.value(x)
        point = problem.point(x)
        if point is None:
            raise Stop(Status.NOT_FINITE, "This happened at the starting point.")
        return self.judge.certify(point, np.zeros(point.J.m), 0.0, subgradient, blur=blur)

    def _record(self, it: Iterate) -> None:
        work = self.problem.work
        work.heard = work.seconds()
        self.outcome.met_feasible |= it.infeasibility <= 1
        effort = work.nit, work.njev, work.ninner, work.heard
        self.outcome.history.append((*effort, it.fun, it.optimality, it.violation, it.penalty))

    def _better(self, new: Iterate) -> bool:
        """Certified beats not; of two feasible points the lower wins; else the nearer to KKT."""
        old, start = self.outcome.best, self.start
        assert old is not None
        assert start is not None
        differ = abs(new.fun - old.fun) > self.judge.tolerances.relative * abs(old.fun)
        both_feasible = max(new.infeasibility, old.infeasibility) <= 1
        if both_feasible and differ and not new.passes:
            return new.fun < old.fun
        if new.passes or old.passes:
            if new.passes and old.passes and not differ:
                return self._blemishes(new) <= self._blemishes(old)
            return new.passes and (not old.passes or new.fun < old.fun or new.balanced)
        tolerances = self.judge.tolerances
        steepness = max(largest(start.point.g), largest(new.point.g), largest(old.point.g))
        unit = tolerances.stationarity or tolerances.relative * steepness + TINY
        new_error, old_error = (
            max(largest(it.residual) / unit, it.infeasibility) for it in (new, old)
        )
        return new_error <= old_error

    def _blemishes(self, it: Iterate) -> tuple[bool, bool, float]:
        return not it.balanced, self.judge.violates_inequality(it), it.optimality

    def _check_infeasible(self, current: Iterate) -> None:
        self.outcome.farkas = farkas_vector(self.problem, current, self.judge.tolerances.relative)
        if self.outcome.farkas is not None:
            self.outcome.best = current
            raise Stop(Status.INFEASIBLE)

    def _check_unbounded(self, current: Iterate, stalled: bool) -> None:
        assert self.start is not None
        if unbounded(self.problem, self.start, current, stalled):
            self.outcome.best = current
            raise Stop(Status.UNBOUNDED)

    def _explain_stall(self, last: Iterate) -> None:
        best = self.outcome.best
        assert best is not None
        for candidate in (best,) if last is best else (best, last):
            if self.judge.last_chance(candidate):
                self.outcome.best = candidate
                raise Stop(Status.SUCCESS)
        self._check_unbounded(last, stalled=True)
        if last.infeasibility > 1:
            self._check_infeasible(last)
            if self.problem.curved is not None and locally_infeasible(self.problem, last):
                self.outcome.best = last
                raise Stop(Status.LOCALLY_INFEASIBLE)
