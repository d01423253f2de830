"""Whether a residual is small. docs/method.md states these tests in words, with their reasons."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import EPS, TINY, Array, clip, finite, irregular, largest
from .certificate import ROUNDING, Iterate, Tolerances
from .problem import Point, Problem

PROBE = 1e-3  # relative length of the step that measures local curvature
NEARBY = 1e-2  # relative distance over which a measured curvature is trusted
NOISE_CEILING = 2e-5  # differences noisier than this, relatively, certify nothing
SHARPEN_AT = 1e-4  # relative residual at which rough differences are given up
LOOSER = 100.0  # the margin between a main test and a supporting one
FALLEN = 1e-3  # share of the first gradient below which a residual has truly fallen


class _Probe(NamedTuple):
    """About |Hessian| size, entry by entry, as measured at x."""

    x: Array
    size: Array
    curvature: Array

    def covers(self, x: Array) -> bool:
        return not (abs(x - self.x) > NEARBY * self.size).any()


class Stationarity:
    """The tests, with what they remember of a run. `size` is the size of each variable."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self.problem, self.relative, self.absolute = (
            problem,
            tolerances.relative,
            tolerances.stationarity,
        )
        self._steepest = 0.0  # largest gradient entry so far
        self._first_slope = 0.0  # that of the first gradient that was not zero
        self._current: Point | None = None
        self._previous: Point | None = None
        self._probe: _Probe | None = None

    def visit(self, point: Point, steepness: float) -> None:
        """Take note of the point that is about to be tested."""
        self._steepest = max(self._steepest, steepness)
        self._first_slope = self._first_slope or steepness
        if self._current is None or self._current.x is not point.x:
            self._previous = self._current
        self._current = point

    def target(self, iterate: Iterate) -> float:
        """About the residual norm that would pass here; a guide for inner solvers."""
        if self.absolute is not None:
            return self.absolute
        curvature = (
            self._steepest if self._probe is None else largest(self._probe.curvature) / LOOSER
        )
        return self.relative * max(_slope(iterate), min(1.0, curvature))

    def within_tolerance(self, iterate: Iterate, size: Array, step: Array | None) -> bool:
        """The main test. `step` is the next or the last step, and a zero one forces a probe."""
        point, accuracy = iterate.point, self.problem.accuracy
        error, slope = largest(iterate.residual) + iterate.blur, _slope(iterate)
        if point.rough:
            if error <= SHARPEN_AT * max(slope, min(1.0, self._steepest)):
                accuracy.sharpen()
            return False
        if self.absolute is not None:
            doubt = iterate.blur + point.noise * math.sqrt(len(size))
            return iterate.optimality + doubt <= self.absolute
        tol = max(self.relative, accuracy.precision)
        if error <= tol * slope + point.noise and point.noise <= NOISE_CEILING * slope:
            return True
        if not self._steepest and error + point.noise <= tol:
            return error == 0  # f is constant, as far as differences can tell
        # The gradient may vanish at the solution. Its scale is then how fast it changes, which
        # costs a gradient to measure, so that waits until the test has a chance.
        if step is None:
            step = size if self._previous is None else point.x - self._previous.x
        hopeful = max(tol * min(1.0, self._steepest), self._floor() * self._steepest, point.noise)
        if error > hopeful and largest(step) > LOOSER * self._floor() * largest(size):
            return False
        if self._probe is None or not self._probe.covers(point.x):
            self._probe = self._measure(iterate, size)
        curvature = largest(self._probe.curvature)
        quiet = point.noise <= NOISE_CEILING * max(slope, curvature)
        return quiet and error <= tol * min(1.0, curvature / LOOSER) + point.noise

    def at_rounding_floor(self, iterate: Iterate) -> bool:
        """Whether the residual is no more than a change in the last digits of x would cause."""
        point, probe = iterate.point, self._probe
        if probe is None or point.rough or self.absolute is not None or not probe.covers(point.x):
            return False
        error, curvature = largest(iterate.residual) + iterate.blur, largest(probe.curvature)
        # Far along an unbounded ray, rounding also hides a gradient that never fell.
        ran_away = largest(point.x) > LOOSER * max(1.0, largest(self.problem.x0))
        if ran_away and error > FALLEN * self._first_slope:
            return False
        return error <= self._floor() * curvature and point.noise <= NOISE_CEILING * curvature

    def passes_at_last(self, iterate: Iterate, size: Array) -> bool:
        """Both tests with a new probe, for a point that no step improves on."""
        self._probe = None
        return self.within_tolerance(iterate, size, 0 * size) or self.at_rounding_floor(iterate)

    def balanced(self, iterate: Iterate, size: Array) -> bool:
        """The test entry by entry, since a badly scaled variable can hide behind a norm."""
        if self.absolute is not None or not iterate.optimality:
            return True
        point, previous = iterate.point, self._previous
        terms = abs(point.g) + point.J.abs_tdot(abs(iterate.v))
        if previous is not None and (moved := largest((point.x - previous.x) / (size + TINY))):
            terms = terms + abs(point.g - previous.g) / max(moved, math.sqrt(EPS))
        if self._probe is not None:
            terms = terms + self._probe.curvature
        floor = np.minimum(largest(terms), largest(terms * size) / (size + TINY))
        allowed = self._loose() * terms + LOOSER * ROUNDING * floor + point.noise + iterate.blur
        return bool((abs(iterate.residual) <= allowed).all())

    def short(self, iterate: Iterate, size: Array, step: Array) -> bool:
        """Whether the method's next step, its estimate of the way left, is negligible."""
        if self.absolute is not None or not iterate.optimality:
            return True
        return largest(step) <= self._loose() * largest(size)

    def _floor(self) -> float:
        return max(self.problem.accuracy.precision, min(self.relative, ROUNDING))

    def _loose(self) -> float:
        return LOOSER * max(self.relative, self.problem.accuracy.precision)

    def _measure(self, iterate: Iterate, size: Array) -> _Probe:
        """One more gradient, a short way downhill: uphill, a steep wall would mislead."""
        point, h = iterate.point, self.problem.h
        move = PROBE * size * irregular(len(size))
        near = clip(point.x - np.where(iterate.residual < 0, -move, move), h.lower, h.upper)
        change = self.problem.f.gradient(near)[0] - point.g
        found = np.maximum(abs(change) - 2 * point.noise, 0.0) if finite(change) else 0 * size
        return _Probe(point.x, size, found / PROBE)


def _slope(iterate: Iterate) -> float:
    """The size of the objective's first-order terms. Multipliers, which can cancel, are out."""
    point = iterate.point
    h = abs(iterate.fun - point.f)
    if not h:
        return largest(point.g)
    h_slope = min(largest(iterate.subgradient), h / (float(abs(point.x).sum()) + TINY))
    return max(largest(point.g), h_slope)
