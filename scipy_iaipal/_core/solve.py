"""The default method: it picks an algorithm from the problem's structure, and its fallbacks.

1. Start Levenberg-Marquardt for a sum of squares, nonsmooth BFGS for a warm start on a kink,
   the interior-point method for a large sparse problem, the primal-dual method for linear
   constraints that SQP cannot take, and else SQP. Where h is not polyhedral, the proximal gradient
   method stands in for SQP.
2. Follow it until it converges, ends, or shows trouble.
3. If given derivatives are suspect, compare them with differences, and stop if they are wrong.
4. At a point that passes the KKT test, look for a lower one. Go to 1 from there, or else succeed.
5. After trouble, take the first fallback that applies, and go to 2. If there is none, go on with
   the same algorithm, or stop if it has ended.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .algorithms.interior_point.homotopy import homotopy
from .algorithms.interior_point.method import interior_point
from .algorithms.interior_point.suitability import is_cheaper, looks_sparse, suits_homotopy
from .algorithms.nonsmooth.method import nonsmooth_bfgs
from .algorithms.primal_dual.method import primal_dual
from .algorithms.proximal_gradient.method import proximal_gradient
from .algorithms.sqp.method import sqp
from .hessians.sparse import DifferencedHessian, GivenHessian, Hessian, NotSparse
from .model.arrays import Array, largest
from .model.certificate import Certificate, certify_start
from .model.iterate import JUMP, Algorithm, ExitReason, Iterate
from .model.matrix import DENSE_VARIABLES
from .model.problem import Problem, WarmStart
from .model.status import Status, Stop
from .monitors.consistency import misses_at_bounds, misses_derivatives
from .monitors.convergence import ConvergenceMonitor
from .monitors.kinks import KinkMonitor, hides_kinks
from .monitors.progress import WINDOW, Event, ProgressMonitor
from .phase import Outcome, Phase, Recorder
from .restarts import RESTARTS, Restarts
from .restoration import restore
from .scaling.first_step import Scales, scales
from .scaling.kinked import variable_scales
from .termination.candidate import Candidate

HOPELESS = ExitReason.UNDEFINED, ExitReason.INEXACT_PROX  # no other algorithm would get further
HAND_OVERS = 2  # tries of nonsmooth BFGS at kinks, between restarts
RESTORATIONS = 4  # and of feasibility restoration
FULL_ORDER = 3000  # variables and constraints; a dense system of that order takes 0.5 GB in all
MANY_CONSTRAINTS = 500  # under more, SQP takes too long to find the zeros of an l1 term
PRODUCTS = 1000  # with the Hessian, that SQP takes on a large problem that is not hard
PRODUCTS_PER_STEP = 10  # the other work in one of its iterations is worth so many
FORESIGHT = 2  # its pace is not trusted to foretell more than this multiple of its work so far


class FitMethods(NamedTuple):
    """What the default can use if f is a sum of squares."""

    algorithm: Algorithm  # the Levenberg-Marquardt method
    lower_point: Callable[[Candidate], Array | None]  # seeks one, if a parameter is undetermined


def default(
    problem: Problem, start: Certificate, record: Recorder, fit: FitMethods | None = None
) -> Outcome:
    """Solve a problem."""
    return _Run(problem, start, record, fit).solve()


class _Run:
    """The state of a run of the default method."""

    verified = False  # whether trouble has led to a test of the given derivatives
    f_has_jumped = False  # whether its gradient did, before nonsmooth BFGS took over

    def __init__(
        self, problem: Problem, start: Certificate, record: Recorder, fit: FitMethods | None
    ) -> None:
        self.problem = problem
        self.start = start
        self.record = record
        self.fit = fit
        self.monitor = ConvergenceMonitor(problem)
        self.small = len(problem.x0) <= DENSE_VARIABLES
        self.suits_barrier = problem.A.explicit and problem.h.is_box
        self.restarts = Restarts(self.monitor)

    def solve(self) -> Outcome:
        """Steps 1 to 5."""
        self._begin(self.start, self.problem.warm)  # 1.
        while True:
            events = self._follow()  # 2.
            last = self.phase.last
            ended = self.phase.exit is not None
            converged = ended and last.passes
            if self._suspects_derivatives(events, converged):  # 3.
                self._verify()
            left = self.restarts.still_best(last.certificate)
            if ended and left:
                return self._outcome(left)
            x = self._lower_point(last) if ended else None  # 4.
            if x is not None:
                if self.restarts.count == RESTARTS:
                    return Outcome(Status.STALLED, last)
                if lower := self.restarts.leave(last, x):
                    self._begin(lower, None)
                    self._verify()  # a wrong derivative may be what hid the lower point
                    continue
            infeasible = None if converged else self._fall_back(events, ended)  # 5.
            if infeasible or self.phase.exit:
                return infeasible or self._outcome(last)

    # 1. The first algorithm.

    def _begin(self, c: Certificate, warm: WarmStart | None) -> None:
        """Start the algorithm that suits the problem, with every fallback still to be had."""
        problem = self.problem
        self.first = c
        self.warm = warm
        self._hessian: Hessian | None = None  # for the interior-point method
        self.tries: Counter[str] = Counter()
        self._move_to(c)
        if self.fit is not None:
            self._switch(self.fit.algorithm)
            return
        if warm and warm.kinked and self._nonsmooth("warm start"):
            return
        products = max(PRODUCTS, 10 * len(c.x) ** 0.5)  # as on a square grid, if that is more
        if (
            self.suits_barrier
            and looks_sparse(problem, c)
            and self._interior_point(False, products)
        ):
            return
        many_kinks = problem.h.base.weights is not None and problem.A.m > MANY_CONSTRAINTS
        if problem.functions is None and problem.A.m and (many_kinks or not problem.suits_sqp):
            self._switch(partial(primal_dual, scales=self._scales))
        else:
            self._general()

    def _move_to(self, c: Certificate) -> None:
        self.monitor.begin(c)
        self.at = Iterate(c)  # the point from which the next algorithm starts
        self.kinks = KinkMonitor(self.problem, self.monitor.typical)

    def _switch(self, algorithm: Algorithm, watched: bool = False, nonsmooth: str = "") -> None:
        """Start a phase. Only the general algorithms are `watched` for slow progress and kinks."""
        self.phase = Phase(self.monitor, self.record, algorithm, self.at)
        self.progress = None
        if watched:
            self.progress = ProgressMonitor(self.problem, self.at.certificate, self.kinks)
        self.nonsmooth = nonsmooth  # why nonsmooth BFGS runs, if it does

    def _general(self) -> None:
        """Start SQP, or the proximal gradient method where that does not suit."""
        if self.problem.suits_sqp:
            self._switch(partial(sqp, warm=self.warm), watched=True)
        else:
            self._switch(partial(proximal_gradient, scales=self._scales), watched=True)

    @cached_property
    def _scales(self) -> Scales:
        return scales(self.problem, self.at.certificate.point)

    # 2. Its iterations.

    def _follow(self) -> set[Event]:
        """Advance until the phase ends, or there is an event, or a window of iterations closes."""
        phase = self.phase
        events = set[Event]()
        while not events and phase.advance():
            c = phase.last.certificate
            # A secant across a kink can make even a large residual seem to pass.
            arrived = self.monitor.promising and c.optimality <= JUMP * largest(c.point.g)
            if self.progress and not (arrived or phase.last.passes):
                events = self.progress.events(phase.last.iterate)
            if self.problem.work.nit % WINDOW == WINDOW - 1:
                break
        self.at = phase.last.iterate
        return {Event.KINKS} if phase.exit is not None and self.kinks.found else events

    # 3. Wrong derivatives.

    def _suspects_derivatives(self, events: set[Event], converged: bool) -> bool:
        """Whether there is trouble of a kind that they cause, or values have contradicted them."""
        problem = self.problem
        exit_ = self.phase.exit
        if not self._has_derivatives:
            return False
        failed = exit_ not in (None, ExitReason.FINISHED) and not converged
        if not self.verified and (failed or events & {Event.KINKS, Event.STILL_INFEASIBLE}):
            self.verified = True
            return True
        if self.nonsmooth:
            return False
        due = converged or not self.tries["verify"]
        if due and misses_derivatives(problem, self.monitor.recent):
            return True
        return converged and misses_at_bounds(problem, self.at.certificate, self.monitor.typical)

    @cached_property
    def _has_derivatives(self) -> bool:
        problem = self.problem
        given = problem.f.exact or (problem.functions is not None and problem.functions.any_given)
        return given and not problem.feasibility_only

    def _verify(self) -> None:
        """Near an answer the derivatives may be too small to judge, so the start is tried too."""
        if self._has_derivatives and self._may_try("verify", 2):
            x = self.at.certificate.x
            wrong = self.problem.accuracy.contradiction(x, self.start.x)
            if wrong:
                raise Stop(Status.WRONG_GRADIENT, wrong)

    # 4. Lower points.

    def _lower_point(self, at: Candidate) -> Array | None:
        """One is sought where a phase has converged, or has stalled in what may be a valley."""
        if self.fit and (guess := self.fit.lower_point(at)) is not None:
            return guess
        if not at.passes:
            hopeless = self.nonsmooth or self.phase.exit in HOPELESS
            return self.restarts.lower_point(at) if at.in_valley and not hopeless else None
        restart = self.restarts.lower_point(at)
        work = self.problem.work
        # A Gauss-Newton step sees along a valley that is too flat for the other algorithms.
        unseen = self.fit and not at.iterate.gauss_newton
        if restart is None and unseen and work.nit < work.maxiter:
            return at.certificate.x
        return restart

    def _outcome(self, at: Candidate) -> Outcome:
        """How the run ends, once nothing more is to be tried."""
        if not at.passes and self.kinks.found and self.phase.exit is not ExitReason.UNDEFINED:
            return Outcome(Status.STALLED, at, kinked=self.kinks.jumps.nonzero()[0].tolist())
        if not at.passes:
            return self.phase.outcome()
        refuted = at is self.restarts.left and self.restarts.refutation(at) is not None
        f_is_kinked = self.f_has_jumped or len(at.certificate.v) in at.iterate.kinks
        kinked = f_is_kinked and hides_kinks(self.problem, at, self.monitor.typical)
        return Outcome(Status.STALLED if refuted or kinked else Status.SUCCESS, at)

    # 5. Fallbacks.

    def _fall_back(self, events: set[Event], ended: bool) -> Outcome | None:
        """Switch to the first fallback that applies, if any. Only restoration can end the run."""
        problem = self.problem
        c = self.at.certificate
        blocked = Event.STILL_INFEASIBLE in events or (ended and c.infeasibility > 1)
        slow = Event.SLOW in events or Event.VERY_SLOW in events
        suits_full_hessian = problem.suits_sqp and len(c.residual) + len(c.v) <= FULL_ORDER
        wants_full_hessian = Event.ILL_CONDITIONED in events and suits_full_hessian
        restorable = problem.functions is not None and not problem.feasibility_only
        # Where noise has stalled a fit, the other algorithms would only take wilder steps.
        noisy_fit = ended and self.at.gauss_newton and problem.accuracy.noisy and not blocked
        if self.phase.exit in HOPELESS or noisy_fit:
            pass
        elif ended and self.nonsmooth:
            self._leave_nonsmooth()
        elif (
            (Event.KINKS in events and self._nonsmooth("kinks", HAND_OVERS))
            or (Event.VALLEY in events and self._nonsmooth("valley"))
            or (Event.CONCAVE in events and self._homotopy())
            or (slow and self._interior_point(Event.VERY_SLOW in events, self._products_left()))
        ):
            pass
        elif wants_full_hessian and self._may_try("full Hessian"):
            self._switch(partial(sqp, warm=WarmStart(c.v, 0.0, None), full=True), watched=True)
        elif blocked and self.tries["restoration"] and self._interior_point_from_start():
            pass
        elif blocked and restorable and self._may_try("restoration", RESTORATIONS):
            return self._restore()
        elif ended and Event.KINKS not in events:
            if self.progress is None:
                self._general()
            elif not (self._interior_point(dense=True) or blocked or self.tries["kinks"]):
                self._nonsmooth("stall")  # SQP may have landed on a kink that no step has crossed
        return None

    def _may_try(self, fallback: str, most: int = 1) -> bool:
        """Count a try; False if there have been the `most` since the last restart."""
        self.tries[fallback] += 1
        return self.tries[fallback] <= most

    def _interior_point_from_start(self) -> bool:
        """Its path may avoid the place that has kept the run from any feasible point."""
        if self.monitor.lowest is not None or not self._may_try("interior point from the start"):
            return False
        self.tries["interior point"] = self.tries["dense Hessian"] = 0
        blocked, self.at = self.at, Iterate(self.first)
        if not self._interior_point(dense=True):
            self.at = blocked
        return self.at is not blocked

    def _products_left(self) -> float:
        """The work that SQP has yet to do at its pace, in products with a sparse Hessian."""
        assert self.progress is not None
        work = self.problem.work
        share = min(self.progress.work_left, FORESIGHT)
        return share * (PRODUCTS_PER_STEP * work.nit + work.ninner)

    def _interior_point(self, dense: bool, products: float = np.inf) -> bool:
        """Start the interior-point method, if it can have a sparse or a small `dense` Hessian.

        It must cost less than so many `products`, unless SQP has large matrices to factor too.
        """
        problem = self.problem
        point = self.at.certificate.point
        kind = "dense Hessian" if dense and self.small else "sparse Hessian"
        if self.small or point.J.m > DENSE_VARIABLES or problem.functions:
            products = np.inf
        if (
            not self.suits_barrier
            or self.tries["interior point"]
            or self.tries[kind]
            or products < PRODUCTS
        ):
            return False
        try:
            hessian = self._hessian = self._hessian or (
                GivenHessian(problem, point, dense or self.small)
                if problem.has_hessian
                else DifferencedHessian(problem, point, problem.h.typical_x(point.x), dense)
            )
        except NotSparse:
            self.tries[kind] = 1
            return False
        if products < np.inf and not is_cheaper(hessian.of_f, products, problem.work):
            return False
        self.tries["interior point"] = 1
        self._switch(partial(interior_point, hessian=hessian))
        return True

    def _homotopy(self) -> bool:
        """Go back to the start and follow the central path, unless that forgets a lower point."""
        cold = self.suits_barrier and not self.restarts.count and self._may_try("homotopy")
        if not (cold and suits_homotopy(self.problem, self.first.point)):
            return False
        length = abs(self.at.certificate.x - self.first.x).mean()
        self.at = Iterate(self.first)
        self._switch(partial(homotopy, length=length))
        return True

    def _nonsmooth(self, reason: str, most: int = 1) -> bool:
        """Start nonsmooth BFGS, if it suits the problem and has a try left for that reason."""
        if not (self.problem.suits_sqp and self.small and self._may_try(reason, most)):
            return False
        self.problem.work.met_kinks |= reason == "kinks"
        self.f_has_jumped |= bool(self.kinks.jumps[-1])
        c = self._handed_over = self.at.certificate
        scale = variable_scales(self.problem, c, self.monitor.typical.length, self.start.point)
        self.problem.accuracy.restart(scale)
        algorithm = partial(
            nonsmooth_bfgs, scale=scale, warm=reason == "warm start", certifies=reason != "valley"
        )
        self._switch(algorithm, nonsmooth=reason)
        return True

    def _leave_nonsmooth(self) -> None:
        """Go back to SQP, from the better end. After the last try, small kinks count as noise."""
        start = self._handed_over
        end = self.at.certificate
        if self.nonsmooth == "stall" and end.fun >= start.fun:
            return
        lower = end.fun <= start.fun or start.infeasibility > 1
        c = end if lower and end.infeasibility <= max(start.infeasibility, 1) else start
        if self.tries["kinks"] >= HAND_OVERS and self.phase.exit is not ExitReason.FINISHED:
            self.problem.accuracy.measure(c.x, thorough=True)
        if self.nonsmooth == "valley" and self.at.curvature:
            self.warm = WarmStart(c.v, 0.0, self.at.curvature())
        self._move_to(certify_start(self.problem, c.x) or c)
        self._general()

    def _restore(self) -> Outcome | None:
        """Minimise the violation, and go on from there unless some of it remains."""
        problem = self.problem
        found = restore(
            problem, self.start.point, self.at.certificate, self.monitor.typical, default
        )
        if found is None:
            self.tries["restoration"] = RESTORATIONS
        else:
            restored = Candidate(Iterate(found.certificate))
            self.record(restored)
            if found.conflict is not None:
                return Outcome(Status.LOCALLY_INFEASIBLE, restored, conflict=found.conflict)
            problem.accuracy.control_errors(False)
            self._move_to(found.certificate)
            if problem.work.met_kinks and self._nonsmooth("restored"):  # SQP would leap over them
                return None
        self._general()
        return None
