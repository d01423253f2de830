"""A phase of a run: one algorithm, followed from one start."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .model.arrays import Array
from .model.certificate import Certificate
from .model.iterate import Algorithm, DerivativeRequest, ExitReason, Iterate
from .model.problem import Problem
from .model.status import Status, Stop
from .monitors.convergence import ConvergenceMonitor
from .termination.candidate import Candidate

STALLS = 10  # in one phase; after so many, new derivatives are no better than the last

Recorder = Callable[[Candidate], None]  # is told of every iterate, and may raise `Stop`


class Outcome(NamedTuple):
    """How a method ended, and where."""

    status: Status
    at: Candidate | None  # None only if the start could not be evaluated
    detail: str = ""
    conflict: Array | None = None  # weights on constraints that cannot all be met
    kinked: Sequence[int] = ()  # the functions whose kinks stalled the run
    last: Candidate | None = None  # the last iterate
    nonconvex: bool = False  # whether a prox of the user's was shown not to be convex


Method = Callable[[Problem, Certificate, Recorder], Outcome]


class Phase:
    """Draws iterates from an algorithm, serves its requests, and has them examined.

    Attributes
    ----------
    last
        The latest iterate; once the phase has ended, the one to go on from or to return.
    exit
        Why it has ended, or None. It has converged if `last` then passes.
    """

    exit: ExitReason | None = None
    _reply: bool = None  # type: ignore[assignment]  # a generator starts on None
    _promising: Candidate | None = None  # the last iterate that seemed to pass
    _concluded: Candidate | None = None
    _stalls = 0

    def __init__(
        self, monitor: ConvergenceMonitor, record: Recorder, algorithm: Algorithm, start: Iterate
    ) -> None:
        self.monitor = monitor
        self.record = record
        self.problem = monitor.problem
        self.last = Candidate(start)
        self._iterates = algorithm(self.problem, start.certificate)

    def advance(self) -> bool:
        """Take the next iterate; False if the phase has ended."""
        monitor = self.monitor
        work = self.problem.work
        if work.nit >= work.maxiter:
            if self._reply is None:
                self.last = monitor.examine(self.last.iterate)
            if monitor.promising and self._conclude():
                return self._end(ExitReason.FINISHED)
            raise Stop(Status.MAXITER)
        try:
            item = self._iterates.send(self._reply)
            while isinstance(item, DerivativeRequest):
                self._stalls += item.stalled
                if self._converges_at(item) or self._stalls > STALLS:
                    return self._end(ExitReason.STALLED)
                item = self._iterates.send(False)
        except StopIteration as stop:
            self._conclude()
            return self._end(stop.value)
        self.last = monitor.examine(item)
        self._reply = monitor.promising
        if monitor.promising:
            self._promising = self.last
        self.record(self.last)
        return not monitor.converged or self._end(ExitReason.FINISHED)

    def _end(self, reason: ExitReason) -> bool:
        self.exit = reason
        return False

    def _converges_at(self, request: DerivativeRequest) -> bool:
        """Serve a request, unless the algorithm has stalled at a point that passes."""
        # A high residual may yet fall, once the algorithm knows the noise of f.
        c = self.last.certificate
        if c.point.exact and self.monitor.excess(c) > 1:
            return not self._serve(request) and request.stalled and self._conclude()
        up_to_date = request.point.version == self.problem.accuracy.version
        if request.stalled and up_to_date and self._conclude():
            return True
        self._serve(request)
        return False

    def _serve(self, request: DerivativeRequest) -> bool:
        """Improve the derivatives by one stage; False if nothing has changed since the request's.

        The stages are error-controlled differences, their finest steps, and a search for noise.
        """
        accuracy = self.problem.accuracy
        point = request.point
        if accuracy.uncontrolled:
            accuracy.control_errors(True)
        elif request.noise and point.version == accuracy.version:
            if request.stalled and accuracy.refine():
                return True
            accuracy.measure(point.x, request.thorough)
        return point.version != accuracy.version

    def _conclude(self) -> bool:
        """Whether the last point passes, or else a promising one that it has not bettered."""
        problem = self.problem
        last = self.last
        earlier = self._promising
        if last is self._concluded:
            return False
        if not last.passes:
            self.last = self.monitor.conclude(last.iterate)
        self._concluded = self.last
        self._promising = None
        c = last.certificate
        if not (self.last.passes or earlier is None or earlier is last):
            negligible = problem.tol * abs(c.fun) + problem.value_noise(c.point, c.v)
            if c.infeasibility > 1 or earlier.certificate.fun - c.fun <= negligible:
                earlier = earlier if earlier.passes else self.monitor.conclude(earlier.iterate)
                self.last = earlier if earlier.passes else self.last
        return self.last.passes

    def outcome(self) -> Outcome:
        """That of a run whose last phase this is."""
        if self.last.passes:
            return Outcome(Status.SUCCESS, self.last)
        if self.exit is ExitReason.UNDEFINED:
            return Outcome(Status.NOT_FINITE, self.last, "Such values block the way on from x.")
        if self.exit is ExitReason.INEXACT_PROX:
            detail = f"`prox` is inexact, by about {self.last.certificate.prox_error:.0e}."
            return Outcome(Status.STALLED, self.last, f"{detail} Tighten it.")
        return Outcome(Status.STALLED, self.last)


def alone(algorithm: Algorithm, problem: Problem, start: Certificate, record: Recorder) -> Outcome:
    """The method that follows one algorithm to its end, as the paper's variants do."""
    monitor = ConvergenceMonitor(problem)
    monitor.begin(start)
    phase = Phase(monitor, record, algorithm, Iterate(start))
    while phase.advance():
        pass
    return phase.outcome()
