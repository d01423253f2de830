"""Notices kinks in f or in a constraint. f is numbered after the constraints."""

import numpy as np

from ..model.arrays import CLEAR, ROUNDING, TINY, Array, any_true, largest
from ..model.iterate import JUMP, Iterate
from ..model.matrix import Matrix
from ..model.point import Point
from ..model.problem import Problem
from ..scaling.typical import TypicalX
from ..termination.candidate import Candidate
from ..termination.expanding_search import lagrangian_rise
from ..termination.valley import ZERO
from .consistency import trapezoid_miss

# Over a step across a kink, the trapezoid rule misses by up to half of s'y; noise, by any amount.
LEAST_MISS = 0.1
MOST_MISS = 0.55
SHORTEST = 1e-6  # the relative step from which a smooth f cannot do so,
LONGEST = 3e-3  # and up to which
STIFF = 100.0  # |x|'|H||x| so many times f marks a valley
MOST_NOISE = 1e-5  # share of such an f above which its noise is put down to its kinks
SURE = 2  # jumps that are no accident


class KinkMonitor:
    """Counts the jumps in each function's gradient."""

    def __init__(self, problem: Problem, typical: TypicalX) -> None:
        self.problem = problem
        self.typical = typical
        m = len(problem.lower)
        self.jumps = np.zeros(m + 1, int)
        self._active = np.zeros(m, bool)  # whether each constraint has been active at a jump
        self._steepest = np.zeros(m)
        self._change: Matrix | None = None  # the last change in J that held a jump

    @property
    def found(self) -> bool:
        """Whether some function has jumped more than once."""
        return any_true(self.jumps >= SURE)

    def visit(self, old: Point, iterate: Iterate, slow: bool) -> None:
        """Take note of the step from `old`. Gradients are compared only if progress is `slow`."""
        c = iterate.certificate
        ahead = iterate.kinks_ahead
        new = c.point
        if ahead is not None:
            self.jumps += ahead
            self._active |= ahead[:-1] | (c.v != 0)
        if not slow:
            return
        s = new.x - old.x
        self.jumps[-1] += self._crossed_kink(old, new, s)
        if new.J is not old.J and new.J.explicit and new.J.dense == old.J.dense:
            self._compare_jacobians(old.J, new.J, s, np.where(c.v, c.v, c.violations))

    def _crossed_kink(self, old: Point, new: Point, s: Array) -> bool:
        """Whether f missed the trapezoid rule as it does across a kink, on a short step s."""
        miss, curved = trapezoid_miss(old, new)
        if not LEAST_MISS * curved < miss < MOST_MISS * curved:
            return False
        shares = abs(s) / (self.typical.length + TINY)
        short = largest(shares) > SHORTEST and shares.sum() < LONGEST * np.count_nonzero(shares)
        # Near a bound, the derivative of a logarithm jumps too.
        if not short or (CLEAR * abs(s) > self.problem.h.room(new.x)).any():
            return False
        errors = old.g_error + new.g_error + JUMP / CLEAR * abs(new.g)
        return bool(miss > CLEAR * self.problem.value_noise(new) + abs(s).dot(errors))

    def _compare_jacobians(self, old: Matrix, new: Matrix, s: Array, active: Array) -> None:
        """The gradient of a smooth constraint may change fast, but not to and fro."""
        length = self.typical.length
        moved = CLEAR * largest(s / (length + TINY))
        self._steepest = np.maximum(self._steepest, new.abs_dot(length))
        if not 0 < moved <= 1:
            return
        change = Matrix(new.data - old.data)
        jumped = change.abs_dot(length) > max(JUMP, moved) * self._steepest
        if not any_true(jumped):
            return
        self._active |= active != 0
        if self._change is not None and self._change.dense == change.dense:
            reversed_ = Matrix(change.data * self._change.data).dot(length * length) < 0
            self.jumps[:-1] += jumped & reversed_ & self._active
        self._change = change


def hides_kinks(problem: Problem, at: Candidate, typical: TypicalX) -> bool:
    """Whether the KKT test took kinks of f for noise or curvature, and they may line a valley."""
    c = at.certificate
    test = at.test
    x = c.x
    value = abs(c.fun)
    if test is None or test.second.dot(abs(x)) <= STIFF * value:
        return False
    # An f that is all but zero is lost in its own rounding, and in that of x.
    if MOST_NOISE * value + ROUNDING * np.sqrt(value * test.variation) < c.point.f_noise:
        return value > ZERO * test.variation
    # A true curvature shows again over another length, in the variable in which it is largest.
    lengths = np.minimum(LONGEST * typical.length, problem.h.room(x))
    predicted = test.diagonal * lengths**2
    move = np.where(np.arange(len(x)) == predicted.argmax(), lengths, 0.0)
    rise = sum(lagrangian_rise(problem, c, x + s, short=True) for s in (move, -move))
    if not rise >= predicted.max() / 3:
        return True
    return not at.iterate.kinks and bool(rise > CLEAR * predicted.max())
