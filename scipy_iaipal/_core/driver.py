"""Runs any method: the history, the best point, budgets, and problems that have no solution."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .model.arrays import TINY, Array, all_true, largest, norm
from .model.certificate import Certificate, certify_start
from .model.iterate import Iterate
from .model.point import Point
from .model.problem import Problem
from .model.status import Status, Stop
from .model.work import Work
from .phase import Method, Outcome
from .restoration import linear_feasibility
from .solve import default
from .termination.audit import contradiction, is_nonconvex
from .termination.candidate import Candidate
from .termination.infeasible import farkas_vector
from .termination.unbounded import unbounded

SUSPICIOUS = 1e3  # growth of the penalty at which infeasibility is suspected,
FALL = 0.9  # if the violation has not fallen by this factor
GROWTH = 10.0  # of x, before unboundedness is looked into again
INSIDE = 0.1, 1e-3, 1e-6  # shares of its size by which a start is moved off its bounds, in turn
UNSEEN = 1e3  # a derivative below this multiple of its error says too little of its variable
# The endings for which a prox that is not convex may be to blame.
UNEXPLAINED = Status.STALLED, Status.WRONG_PROX, Status.MAXITER, Status.MAXFEV

# (nit, njev, ninner, seconds, fun, optimality, violation, penalty) for each iterate
History = list[tuple[float, ...]]
Observer = Callable[[Iterate], None]
View = Callable[[Candidate], Candidate]


def drive(
    problem: Problem,
    method: Method,
    observe: Observer = lambda iterate: None,
    check: Callable[[Array], None] | None = None,
    view: View = lambda candidate: candidate,
) -> tuple[Outcome, History]:
    """Run a method to its end.

    `check` sees the starting point and `observe` every iterate; both may raise `Stop`. If the
    problem is a reformulation, `view` gives an iterate in the user's variables. Those are what is
    observed, ranked and returned.
    """
    log = None
    try:
        start = _first_point(problem)
        if start is None:
            raise Stop(Status.NOT_FINITE, "This happened at the starting point.")
        problem.work.start = start.point
        log = _Log(problem, start, observe, view)
        if check is not None:
            check(log.last.certificate.x)
        outcome = log.close(method(problem, start, log.record))
    except Stop as stop:
        if log is None:
            return Outcome(stop.status, None, stop.detail), []
        outcome = log.proof or Outcome(stop.status, log.best.candidate, stop.detail)
    suspect = problem.h.foreign and outcome.status in UNEXPLAINED and not problem.feasibility_only
    nonconvex = False
    with suppress(Stop):  # the user's prox keeps to the time limit
        nonconvex = suspect and is_nonconvex(problem.h, log.start.x, log.latest.x)
    log.history[-1] = _effort(problem.work) + log.history[-1][4:]  # it is charged with its tests
    return outcome._replace(last=log.last, nonconvex=nonconvex), log.history


def _effort(work: Work) -> tuple[float, ...]:
    return work.nit, work.njev, work.ninner, work.seconds()


def _first_point(problem: Problem) -> Certificate | None:
    """x0; or a point inside its bounds, if a function or a derivative is infinite on them."""
    h = problem.h
    x0 = problem.x0
    start = certify_start(problem, x0)
    for share in INSIDE if start is None and not h.inside(x0).all() else ():
        x = x0 + share * h.inward(x0, h.typical_x(x0) * ~h.inside(x0))
        start = start or certify_start(problem, x)
    if (
        start is not None
        and start.point.uncontrolled
        and problem.accuracy.widen(_unseen(start.point))
    ):
        return certify_start(problem, start.x)
    return start


def _unseen(point: Point) -> Array:
    """The variables in which differences found no function to have a derivative."""
    ones = np.ones(point.J.m)
    in_constraints = point.gradient_error(ones) - point.g_error
    unseen_in_f = abs(point.g) <= UNSEEN * point.g_error
    return unseen_in_f & (point.J.abs_tdot(ones) <= UNSEEN * in_constraints)


class _Best:
    """The point to return from a run that has failed or was stopped.

    A start that is the only feasible point has no merit but that, so a later one is preferred.
    """

    def __init__(self, problem: Problem, start: Candidate) -> None:
        self._tolerances = problem.tolerances
        self._start = start.certificate
        self._best = start
        self._later: Candidate | None = None  # the best of the infeasible iterates after the start
        self._start_alone = start.certificate.feasible

    @property
    def candidate(self) -> Candidate:
        return (self._later or self._best) if self._start_alone else self._best

    def offer(self, candidate: Candidate) -> None:
        new = candidate.certificate
        if self._better(new, self._best.certificate):
            self._best = candidate
        if not self._start_alone:
            return
        if new.feasible:
            self._start_alone = all_true(new.x == self._start.x)
        elif self._later is None or self._better(new, self._later.certificate, normwise=True):
            self._later = candidate

    def _better(self, new: Certificate, old: Certificate, normwise: bool = False) -> bool:
        """Of two feasible points the clearly lower wins; otherwise that with the lesser KKT error.

        A constraint whose terms tend to zero stays violated by all of them, however near the answer
        is. The `normwise` violation tells such points apart.
        """
        tol = self._tolerances.relative
        feasible = max(new.infeasibility, old.infeasibility) <= 1
        terms = min(old.point.f_terms, new.point.f_terms)  # a difference across a jump is huge
        if feasible and abs(new.fun - old.fun) > tol * (abs(old.fun) + terms):
            return new.fun < old.fun
        dominates = new.optimality <= old.optimality and new.infeasibility <= old.infeasibility
        if dominates and new.subgradient_error is old.subgradient_error and not normwise:
            return True
        steepest = max(largest(self._start.point.g), largest(new.point.g), largest(old.point.g))
        unit = self._tolerances.stationarity or tol * steepest + TINY

        def error(c: Certificate) -> float:
            infeasibility = c.violation / norm(c.tolerances) if normwise else c.infeasibility
            residual = c.optimality + largest(np.asarray(c.subgradient_error).ravel())
            return max(residual / unit, infeasibility)

        return error(new) <= error(old)


class _Log:
    """Is told of every iterate. It raises `Stop` once it has `proof` that there is no solution.

    `best`, `last`, the history and every `Outcome` are in the user's variables.
    """

    proof: Outcome | None = None
    _size = 0.0  # of x, when unboundedness was last looked into

    def __init__(
        self,
        problem: Problem,
        start: Certificate,
        observe: Observer,
        view: View,
    ) -> None:
        self.problem = problem
        self.observe = observe
        self.view = view
        self.start = self._least_violated = start
        self.history: History = []
        # Whether there is nothing to learn from trying the linear constraints without f.
        self._linear_tried = not problem.A.m or problem.feasibility_only
        self._note(Candidate(Iterate(start)))
        self.best = _Best(problem, self.last)

    def _note(self, candidate: Candidate) -> None:
        work = self.problem.work
        self.latest = candidate.certificate
        self.last = self.view(candidate)
        work.last_report = work.seconds()
        self._linear_tried |= self.latest.feasible
        c = self.last.certificate
        self.history.append((*_effort(work), c.fun, c.optimality, c.violation, c.penalty))

    def record(self, candidate: Candidate) -> None:
        c = candidate.certificate
        previous = self.latest
        # A method may begin by giving the start better multipliers; that is no iteration.
        again = previous is self.start and c.point is previous.point
        self.problem.work.nit += not again
        self._note(candidate)
        if again:
            del self.history[-2]
        self.best.offer(self.last)
        if not again:
            self.observe(self.last.iterate)
        if largest(c.x) > GROWTH * self._size:
            self._check_unbounded(candidate)
        if c.infeasibility > 1 and not again:
            if (
                c.violation < FALL * self._least_violated.violation
                or not self._least_violated.penalty
            ):
                self._least_violated = c
            if FALL * previous.violation < c.violation < 2 * previous.violation:
                suspect = c.penalty > SUSPICIOUS * self._least_violated.penalty
                self._check_infeasible(
                    candidate, thorough=suspect and not candidate.iterate.interior
                )

    def close(self, outcome: Outcome) -> Outcome:
        """Hold a method's outcome to the evidence, and choose the point that is returned."""
        at = outcome.at
        h = self.problem.h
        assert at is not None
        if outcome.status is Status.LOCALLY_INFEASIBLE:
            return outcome._replace(at=self.view(at))
        self._check_unbounded(at)
        if at.certificate.infeasibility > 1:
            self._check_infeasible(at, thorough=True)
        if h.foreign and at.passes and at.test is not None:
            accuracy = max(at.test.accuracy, self.problem.tol)
            shortfall = contradiction(h, at.certificate, accuracy)
            if shortfall:
                detail = f"Near x, h is {shortfall:.1e} below that tangent."
                return Outcome(Status.WRONG_PROX, self.view(at), detail)
        success = outcome.status is Status.SUCCESS
        return outcome._replace(at=self.view(at) if success else self.best.candidate)

    def _check_infeasible(self, candidate: Candidate, thorough: bool) -> None:
        """Try the iterate's own evidence, and if `thorough`, the linear constraints without f."""
        problem = self.problem
        farkas = farkas_vector(problem, candidate.certificate, candidate.iterate.ray)
        if farkas is None and thorough and not self._linear_tried:
            self._linear_tried = True
            farkas = drive(linear_feasibility(problem), default)[0].conflict
        if farkas is not None:
            weights = np.pad(farkas, (0, len(problem.lower) - len(farkas)))
            self.proof = Outcome(Status.INFEASIBLE, self.view(candidate), conflict=weights)
            raise Stop(Status.INFEASIBLE)

    def _check_unbounded(self, candidate: Candidate) -> None:
        self._size = largest(candidate.certificate.x)
        if unbounded(self.problem, self.start, candidate.certificate):
            self._check_infeasible(candidate, thorough=True)  # so far out, a violation is unseen
            self.proof = Outcome(Status.UNBOUNDED, self.view(candidate))
            raise Stop(Status.UNBOUNDED)
