"""Watches SQP, or the proximal gradient method, for signs that another would do better."""

import math
from enum import Enum, auto

from ..linalg.sparse import dense_operations
from ..model.arrays import TINY, largest
from ..model.certificate import Certificate
from ..model.iterate import Iterate
from ..model.matrix import DENSE_VARIABLES
from ..model.point import Point
from ..model.problem import Problem
from .consistency import trapezoid_miss
from .kinks import KinkMonitor

EARLY = 5  # a concave step among so many first ones marks a concave objective,
BENT = 0.2  # if it changes the gradient by this share; a nearly linear f has one good vertex
QUADRATIC = 1e-8  # share of that change within which the trapezoid rule shows f to be quadratic
WINDOW = 10  # iterations over which progress is judged
FAST = 100.0  # a run is not slow while they gain this factor
SLOW_LARGE = 20  # iterations on a large problem before a sparse Hessian is looked for
SLOW_SMALL = 80  # the same on a small one, with one more for each variable
DEAR = 10  # and so many more for each variable, before a dense one is differenced
CRAWL = 40  # the least iterations for which a full Hessian is measured,
FEW = 100  # and the least variables
ITERATION = 1000  # operations for each variable in an iteration of L-BFGS, roughly
AMPLE = 4  # iterations for each variable, in which a quasi-Newton model should have settled
# With so many constraints, factorisations outweigh given gradients.
MANY_CONSTRAINTS = 5000
FACTORISATIONS = 40  # the run is then slow after about as many as the interior-point method needs
BLOCKED_ITERATIONS = 5  # in which the violation does not fall
STRAINED = 1e3  # multipliers that change by so many times the gradient of f are all but unbounded
STILL = 1e-6  # relative change in the violation that is none
FALL = 0.9  # factor on the violation that counts as progress


class Event(Enum):
    """What the iterates show."""

    KINKS = auto()  # the gradient of f or of a constraint has jumped more than once
    CONCAVE = auto()  # f curves down along one of the first steps
    SLOW = auto()  # the residual falls so slowly that a sparse Hessian would pay
    VERY_SLOW = auto()  # a small problem is so slow that even a dense one would
    VALLEY = auto()  # with bounds alone, the Hessian model has had ample time and is still slow
    ILL_CONDITIONED = auto()  # at its pace, the run would cost more than with a full Hessian
    STILL_INFEASIBLE = auto()  # the violation has stopped falling


class ProgressMonitor:
    """Follows the iterates of one algorithm from its start."""

    work_left = math.inf  # as a multiple of that so far, at the pace of the later half of the run
    _count = -1
    _concave = False  # whether the last step was
    _earlier = math.inf
    _fall = math.inf
    _least_violation = math.inf
    _blocked = 0

    def __init__(self, problem: Problem, start: Certificate, kinks: KinkMonitor) -> None:
        self.problem = problem
        self.kinks = kinks
        self._last = start
        self._small = len(problem.x0) <= DENSE_VARIABLES
        self._lowest: list[float] = []  # the least residual up to each iterate

    def events(self, iterate: Iterate) -> set[Event]:
        """Take note of an iterate."""
        c = iterate.certificate
        last = self._last
        events = set()
        self._last = c
        self._count += 1
        self._lowest.append(min([c.optimality, *self._lowest[-1:]]))
        self.kinks.visit(last.point, iterate, slow=c.optimality > last.optimality / 2)
        if self.kinks.found:
            events.add(Event.KINKS)
        if self._count <= EARLY and self._is_concave(last.point, c.point):
            events.add(Event.CONCAVE)
        if self.problem.functions is not None and self._is_blocked(last, iterate):
            events.add(Event.STILL_INFEASIBLE)
        return events | self._slowness(c)

    def _is_concave(self, old: Point, new: Point) -> bool:
        """Whether f curves down along a step, by more than errors explain, and is far from linear.

        Any f but a quadratic may flatten out far away, and counts only on a large problem, and if
        it curved down along the last step too.
        """
        s = new.x - old.x
        sy = s.dot(new.g - old.g)
        again = self._concave and not self._small
        self._concave = sy < 0 and sy < -(abs(s) * (old.g_error + new.g_error)).sum()
        if not self._concave:
            return False
        miss, change = trapezoid_miss(old, new)
        return change > BENT * abs(s).dot(abs(old.g)) and (again or miss < QUADRATIC * change)

    def _slowness(self, c: Certificate) -> set[Event]:
        """What the fall of the residual shows, at the end of each window of iterations."""
        problem = self.problem
        n = len(c.residual)
        count = self._count
        events = set()
        small = self._small
        marks = self._lowest[count // 2], self._lowest[-1], problem.tol * largest(c.point.g)
        midway, now, goal = (math.log(mark + TINY) for mark in marks)
        self.work_left = (now - goal) / (2 * (midway - now) + TINY)
        many = problem.A.m >= MANY_CONSTRAINTS and problem.f.exact and not small
        if many and problem.work.ninner * min(self.work_left, 1) > FACTORISATIONS:
            events.add(Event.SLOW)
        if count % WINDOW:
            return events
        late = count - (SLOW_SMALL + n if small else SLOW_LARGE)
        # The dearer a gradient is, the sooner a valley is left to nonsmooth BFGS.
        ample = SLOW_SMALL if c.point.exact else CRAWL if c.point.uncontrolled else CRAWL / 2
        slow = c.optimality > self._earlier / FAST
        plain = not (len(c.v) or problem.has_hessian or problem.accuracy.noisy)
        if slow and plain and count >= max(ample, AMPLE * n):
            events.add(Event.VALLEY)
        if slow and late >= 0:
            dense = small and (problem.has_hessian or late >= DEAR * n)
            events.add(Event.VERY_SLOW if dense else Event.SLOW)
        self._earlier = c.optimality
        gradients = CRAWL if problem.has_hessian and not small else n
        cost = gradients + CRAWL * dense_operations(n) / (ITERATION * n)
        if count >= CRAWL and n > FEW and 2 * count * self.work_left > cost:
            events.add(Event.ILL_CONDITIONED)
        return events

    def _is_blocked(self, last: Certificate, iterate: Iterate) -> bool:
        """Whether the violation has stood still, or the linearisations have been inconsistent."""
        c = iterate.certificate
        before = self._fall
        self._fall = last.violation - c.violation
        if c.feasible or c.violation < FALL * self._least_violation:
            self._least_violation = c.violation or math.inf
            self._blocked = 0
        elif self._fall <= 2 * abs(before):  # a fall that is gathering pace is no block
            strained = iterate.inconsistent
            if iterate.ray is not None:
                change = largest(c.point.J.abs_tdot(iterate.ray))
                strained |= change > STRAINED * largest(c.point.g)
            self._blocked += strained or abs(self._fall) <= STILL * c.violation
        return self._blocked >= BLOCKED_ITERATIONS
