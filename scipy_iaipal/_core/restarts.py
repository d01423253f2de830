"""Restarts of the default method from lower points: step 4 of the termination step."""

from .model.arrays import Array
from .model.certificate import Certificate, certify_start
from .monitors.convergence import ConvergenceMonitor
from .termination.candidate import Candidate
from .termination.refutation import refutes
from .termination.second_order import descent

RESTARTS = 30  # the most in one run


class Restarts:
    """Finds lower points, and remembers the point that passed but was left for one.

    Attributes
    ----------
    count
        The restarts so far.
    left
        The last point that passed the KKT test and led to a restart, or None.
    """

    count = 0
    left: Candidate | None = None
    _level = 0.0  # the value that a run from the lower point has to get below

    def __init__(self, monitor: ConvergenceMonitor) -> None:
        self.monitor = monitor
        self.problem = monitor.problem

    def lower_point(self, at: Candidate) -> Array | None:
        """One that the second-order check finds, or else one that the run has seen."""
        typical = self.monitor.typical
        if not at.passes:
            return descent(self.problem, at, typical, [at.certificate.x])
        found = descent(self.problem, at, typical, self.monitor.path)
        return self.refutation(at) if found is None else found

    def refutation(self, at: Candidate) -> Array | None:
        """The lowest feasible iterate or the lowest sample of f, if it refutes a candidate."""
        problem = self.problem
        work = problem.work
        lowest = self.monitor.lowest
        if lowest and refutes(problem, at, lowest.x, lowest.point.f):
            return lowest.x
        sampled = work.lowest_value < at.certificate.point.f and not problem.feasibility_only
        if sampled and refutes(problem, at, work.lowest_x, work.lowest_value):
            return work.lowest_x  # type: ignore[no-any-return]
        return None

    def leave(self, at: Candidate, x: Array) -> Certificate | None:
        """The start of the next phase; None if the functions are not finite there."""
        problem = self.problem
        c = at.certificate
        problem.accuracy.control_errors(False)
        lower = certify_start(problem, x)
        if lower is not None:
            self.count += 1
            self.left = at if at.passes else None
            self._level = c.fun - problem.value_noise(c.point, c.v)
            if lower.fun >= c.fun:  # as for another algorithm from the same point, or a guess
                self._level -= problem.tol * abs(c.fun)
        return lower

    def still_best(self, c: Certificate) -> Candidate | None:
        """The point that was left, unless the run has now ended at a clearly lower one."""
        return self.left if c.infeasibility > 1 or c.fun >= self._level else None
