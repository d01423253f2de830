"""The certificate of a point, and the one place that says whether it passes.

docs/method.md states these tests in words, with the reason for each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import EPS, TINY, Array, clip, finite, irregular, largest, norm
from .problem import Point, Problem

DEFAULT_TOL = 1e-7
ROUNDING = 1e-14  # relative error of a well-computed sum of many terms
PROBE = 1e-3  # relative length of the step that measures local curvature
NEARBY = 1e-2  # relative distance over which a measured curvature is trusted
NOISE_CEILING = 2e-5  # differences noisier than this, relatively, certify nothing
SHARPEN_AT = 1e-4  # relative residual at which rough differences are given up
LOOSER = 100.0  # entry-by-entry and step tests are this much looser than `tol`


@dataclass(frozen=True, slots=True)
class Tolerances:
    """A relative tolerance, and absolute 2-norm ones that each replace a relative test."""

    relative: float = DEFAULT_TOL
    stationarity: float | None = None
    feasibility: float | None = None


@dataclass(slots=True)
class Iterate:
    """A point and its certificate: residual = g + subgradient + J'v, with subgradient in dh(x)."""

    point: Point
    fun: float  # f + h
    v: Array
    subgradient: Array
    residual: Array
    excess: Array  # how far each row is above (+) or below (-) its limits
    optimality: float  # 2-norm of the residual
    violation: float  # 2-norm of the excess
    infeasibility: float  # the violation in units of its tolerance
    penalty: float
    blur: float  # rounding error in the subgradient
    passes: bool = False  # whether it may be called a success
    balanced: bool = False  # whether it also passes entry by entry
    settled: bool = False  # whether it passes and more steps would be of no use
    ray: Array | None = None  # row weights that may prove infeasibility
    curvature: Callable[[], Array] | None = None  # the method's latest model, for a warm start


class Judge:
    """Builds certificates and tests them. It remembers the sizes that a run has seen."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self.problem = problem
        self.tolerances = tolerances
        self.equality = problem.lower == problem.upper
        self.has_inequalities = not self.equality.all()
        self._seen = np.zeros(len(problem.x0))  # largest |x| so far, capped at 1
        self._steepest = 0.0  # largest gradient entry so far
        self._first_slope = 0.0  # that of the first gradient that was not zero
        self._previous: Point | None = None
        self._measured: tuple[Point, Array, Array] | None = None
        self._probed: tuple[Array, Array, Array] | None = None  # x, size and the curvature found

    def measure(self, point: Point) -> tuple[Array, Array]:
        """The size of each variable, and the violation that each row is allowed."""
        if self._measured is None or self._measured[0] is not point:
            magnitude = abs(point.x)
            np.maximum(self._seen, np.minimum(magnitude, 1.0), out=self._seen)
            size = np.maximum(magnitude, self._seen)
            self._measured = point, size, self._allowance(point, magnitude, size)
        return self._measured[1:]

    def _allowance(self, point: Point, magnitude: Array, size: Array) -> Array:
        if self.tolerances.feasibility is not None:
            return np.full(point.J.m, self.tolerances.feasibility)
        tol = self.tolerances.relative
        terms = np.minimum(np.maximum(point.J.abs_dot(magnitude), 1.0), point.J.abs_dot(size))
        rounding = point.J.abs_dot(size + largest(self._seen)) + abs(point.rows)
        return np.asarray(tol * terms + min(tol, ROUNDING) * rounding + TINY)

    def targets(self, point: Point, inward: float) -> tuple[Array, Array]:
        """Row limits to aim at: a little inside each inequality, so as to end feasible."""
        lower, upper = self.problem.lower, self.problem.upper
        if not self.has_inequalities:
            return lower, upper
        margin = np.minimum(inward * self.measure(point)[1], (upper - lower) / 4)
        return lower + margin, upper - margin

    def certify(
        self,
        point: Point,
        v: Array,
        penalty: float,
        subgradient: Array | None = None,
        *,
        blur: float = 0.0,
        normal: Array | None = None,
        step: Array | None = None,
    ) -> Iterate:
        """Certify a point.

        Parameters
        ----------
        v
            Row multipliers. Those of rows that are not at the matching limit are dropped.
        subgradient, blur
            An element of dh(x) and its rounding error. For a polyhedral h it may be left out,
            and the best one is found; `normal` is then the part that is due to fixed sums.
        step
            The step that the method would take next, if it estimates the distance to a solution.
        """
        problem = self.problem
        size, allowed = self.measure(point)
        excess = point.rows - clip(point.rows, problem.lower, problem.upper)
        if self.has_inequalities:
            room = np.where(v > 0, problem.upper - point.rows, point.rows - problem.lower)
            v = np.where(self.equality | (room <= allowed), v, 0.0)
        h, steepness = problem.h.value(point.x), largest(point.g)
        if steepness == 0 and h == 0 and problem.h.nonnegative:
            v, subgradient, blur = np.zeros_like(v), np.zeros_like(point.g), 0.0
        lagrangian = point.g + point.J.tdot(v)
        if subgradient is None:
            assert problem.h.polyhedral
            target = -lagrangian if normal is None else -lagrangian - normal
            subgradient = problem.h.base.nearest_subgradient(point.x, target)
            subgradient = subgradient if normal is None else subgradient + normal
        residual = lagrangian + subgradient
        violation = norm(excess) if excess.any() else 0.0
        if self.tolerances.feasibility is None:
            infeasibility = largest(excess / allowed) if violation else 0.0
        else:
            infeasibility = violation / self.tolerances.feasibility
        iterate = Iterate(
            point, point.f + h, v, subgradient, residual, excess,
            norm(residual), violation, infeasibility, penalty, blur,
        )  # fmt: skip
        self._steepest = max(self._steepest, steepness)
        self._first_slope = self._first_slope or steepness
        if infeasibility <= 1:
            within = self._stationary(iterate, size, step)
            iterate.passes = within or self._at_rounding_floor(iterate)
            iterate.balanced = iterate.passes and (step is None or self._balanced(iterate, size))
            iterate.settled = iterate.balanced and (step is None or (within and self._tidy(iterate, size, step)))
        if self._previous is None or self._previous.x is not point.x:
            self._previous = point
        return iterate

    def last_chance(self, iterate: Iterate) -> bool:
        """Whether a point passes, now that no step improves on it and a probe is worth its cost."""
        if iterate.passes or iterate.infeasibility > 1:
            return iterate.passes
        size = np.maximum(abs(iterate.point.x), np.where(self.problem.x0 == 0, 1.0, self._seen))
        self._probed = None
        return self._stationary(iterate, size, np.zeros_like(size)) or self._at_rounding_floor(iterate)

    def stationarity_target(self, iterate: Iterate) -> float:
        """About the residual norm that would pass here; a guide for inner solvers."""
        if self.tolerances.stationarity is not None:
            return self.tolerances.stationarity
        curvature = self._steepest if self._probed is None else largest(self._probed[2]) / LOOSER
        return self.tolerances.relative * max(self._slope(iterate), min(1.0, curvature))

    def _slope(self, iterate: Iterate) -> float:
        """The size of the objective's first-order terms. Multipliers, which can cancel, are out."""
        point = iterate.point
        h = abs(iterate.fun - point.f)
        if not h:
            return largest(point.g)
        h_slope = min(largest(iterate.subgradient), h / (float(abs(point.x).sum()) + TINY))
        return max(largest(point.g), h_slope)

    def _stationary(self, iterate: Iterate, size: Array, step: Array | None) -> bool:
        point, accuracy = iterate.point, self.problem.accuracy
        error, slope = largest(iterate.residual) + iterate.blur, self._slope(iterate)
        if point.rough:
            if error <= SHARPEN_AT * max(slope, min(1.0, self._steepest)):
                accuracy.sharpen()
            return False
        if self.tolerances.stationarity is not None:
            return iterate.optimality + iterate.blur + point.noise <= self.tolerances.stationarity
        tol = max(self.tolerances.relative, accuracy.precision)
        if error <= tol * slope + point.noise and point.noise <= NOISE_CEILING * slope:
            return True
        if not self._steepest and error + point.noise <= tol:
            return error == 0  # f is constant, as far as differences can tell
        # The gradient may vanish at the solution. Its scale is then how fast it changes.
        if step is None:
            step = size if self._previous is None else point.x - self._previous.x
        floor = self._floor()
        hopeful = max(tol * min(1.0, self._steepest), floor * self._steepest, point.noise)
        if error > hopeful and largest(step) > LOOSER * floor * largest(size):
            return False
        curvature = self._curvature(iterate, size)
        quiet = point.noise <= NOISE_CEILING * max(slope, curvature)
        return quiet and error <= tol * min(1.0, curvature / LOOSER) + point.noise

    def _at_rounding_floor(self, iterate: Iterate) -> bool:
        """Whether the residual is no more than a change in the last digits of x would cause."""
        point, error = iterate.point, largest(iterate.residual) + iterate.blur
        if self._probed is None or point.rough or self.tolerances.stationarity is not None:
            return False
        where, size, found = self._probed
        if (abs(point.x - where) > NEARBY * size).any() or point.noise > NOISE_CEILING * largest(found):
            return False
        # Far along an unbounded ray, rounding also hides a gradient that never fell.
        ran_away = largest(point.x) > LOOSER * max(1.0, largest(self.problem.x0))
        if ran_away and error > PROBE * self._first_slope:
            return False
        return error <= self._floor() * largest(found)

    def _floor(self) -> float:
        return max(self.problem.accuracy.precision, min(self.tolerances.relative, ROUNDING))

    def _curvature(self, iterate: Iterate, size: Array) -> float:
        """About |Hessian| size, from one more gradient a short way downhill."""
        point, h = iterate.point, self.problem.h
        if self._probed is None or (abs(point.x - self._probed[0]) > NEARBY * size).any():
            move = PROBE * size * irregular(len(size))
            probe = clip(point.x - np.where(iterate.residual < 0, -move, move), h.lower, h.upper)
            change = self.problem.f.gradient(probe)[0] - point.g
            found = np.maximum(abs(change) - 2 * point.noise, 0.0) if finite(change) else 0 * size
            self._probed = point.x, size, found / PROBE
        return largest(self._probed[2])

    def _tidy(self, iterate: Iterate, size: Array, step: Array) -> bool:
        """Whether the point is well inside the rows' tolerance and the next step is short."""
        if self.has_inequalities and iterate.excess[~self.equality].any():
            return False
        if self.tolerances.feasibility is None and iterate.infeasibility * LOOSER > 1:
            return False
        if self.tolerances.stationarity is not None or not iterate.optimality:
            return True
        return largest(step) <= self._loose() * largest(size)

    def _loose(self) -> float:
        return LOOSER * max(self.tolerances.relative, self.problem.accuracy.precision)

    def _balanced(self, iterate: Iterate, size: Array) -> bool:
        """The test entry by entry, since a badly scaled variable can hide behind a norm."""
        if self.tolerances.stationarity is not None or not iterate.optimality:
            return True
        point, previous, tol = iterate.point, self._previous, self._loose()
        terms = abs(point.g) + point.J.abs_tdot(abs(iterate.v))
        if previous is not None and (moved := largest((point.x - previous.x) / (size + TINY))):
            terms = terms + abs(point.g - previous.g) / max(moved, math.sqrt(EPS))
        if self._probed is not None:
            terms = terms + self._probed[2]
        floor = np.minimum(largest(terms), largest(terms * size) / (size + TINY))
        allowed = tol * terms + LOOSER * ROUNDING * floor + point.noise
        return bool((abs(iterate.residual) <= allowed).all())
