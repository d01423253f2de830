"""The one loop that runs any method: stopping, budgets, failures and the best point."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from .arrays import TINY, Array, largest
from .certificate import ROUNDING, Iterate, Judge, Tolerances
from .failures import farkas_vector, locally_infeasible, natural_size
from .problem import Problem
from .status import Status, Stop

Iterates = Generator[Iterate, None, None]
# A method is given the certified start, and yields iterates without end or until it stalls.
Method = Callable[[Problem, Judge, Iterate], Iterates]

START_STEP = 1e-4  # prox step that takes x0 into the domain of h and barely moves it otherwise
RUNAWAY = 1e18  # growth of x past its natural size that is called unbounded
RUNAWAY_STALLED = 1e8  # the same, when rounding has stopped the run first
BOTTOM = -1e150  # an objective below this is called unbounded before it can overflow


@dataclass(slots=True)
class Outcome:
    """How a run ended. `best` is None only if the start could not be evaluated."""

    status: Status = Status.STALLED
    detail: str = ""
    best: Iterate | None = None
    start_value: float = np.nan  # f at x0, to report when there is no `best`
    farkas: Array | None = None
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
    return run.outcome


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
            raise Stop(Status.SUCCESS if last.passes else Status.MAXITER)
        iterates = method(self.problem, self.judge, last)
        try:
            for current in iterates:
                work.nit += 1
                if current.settled or self._better(current):
                    outcome.best = current
                self._record(current)
                if self.observe is not None:
                    self.observe(current)
                if current.settled:
                    raise Stop(Status.SUCCESS)
                self._check_failures(current, last)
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
        return not it.balanced, bool(it.excess[~self.judge.equality].any()), it.optimality

    def _check_failures(self, current: Iterate, last: Iterate) -> None:
        if current.infeasibility > 1 and current.violation > last.violation / 2:
            self._check_infeasible(current)
        self._check_unbounded(current, RUNAWAY)

    def _check_infeasible(self, current: Iterate) -> None:
        self.outcome.farkas = farkas_vector(self.problem, current, self.judge.tolerances.relative)
        if self.outcome.farkas is not None:
            self.outcome.best = current
            raise Stop(Status.INFEASIBLE)

    def _check_unbounded(self, current: Iterate, growth: float) -> None:
        assert self.start is not None
        if current.infeasibility > 1 or current.fun >= self.start.fun:
            return
        size = largest(current.point.x)
        if current.fun < BOTTOM * max(1.0, abs(self.start.fun)) or (
            size > growth and size > growth * natural_size(self.problem)
        ):
            self.outcome.best = current
            raise Stop(Status.UNBOUNDED)

    def _explain_stall(self, last: Iterate) -> None:
        best = self.outcome.best
        assert best is not None
        for candidate in (best,) if last is best else (best, last):
            if self.judge.last_chance(candidate):
                self.outcome.best = candidate
                raise Stop(Status.SUCCESS)
        self._check_unbounded(best, RUNAWAY_STALLED)
        if last.infeasibility > 1:
            self._check_infeasible(last)
            if self.problem.curved is not None and locally_infeasible(self.problem, last):
                self.outcome.best = last
                raise Stop(Status.LOCALLY_INFEASIBLE)
