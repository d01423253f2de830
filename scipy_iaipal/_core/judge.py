"""The one place that builds certificates and says whether they pass."""

import math

import numpy as np

from .arrays import TINY, Array, clip, largest, norm
from .certificate import ROUNDING, Iterate, Tolerances
from .problem import Point, Problem
from .stationarity import LOOSER, Stationarity


class Judge:
    """Builds certificates and tests them. It remembers the sizes that a run has seen."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self.problem = problem
        self.tolerances = tolerances
        self.equality = problem.lower == problem.upper
        self.has_inequalities = not self.equality.all()
        self._seen = np.zeros(len(problem.x0))  # largest |x| so far, capped at 1
        self.stationarity = Stationarity(problem, tolerances)
        self._measured: tuple[Point, Array, Array] | None = None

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
        optimality, violation = norm(residual), norm(excess)
        if self.tolerances.feasibility is None:
            infeasibility = largest(excess / allowed) if violation else 0.0
        else:
            infeasibility = violation / self.tolerances.feasibility
        iterate = Iterate(
            point, point.f + h, v, subgradient, residual, excess,
            optimality, violation, infeasibility, penalty, blur,
        )  # fmt: skip
        test = self.stationarity
        test.visit(point, steepness)
        if infeasibility <= 1 and math.isfinite(optimality + violation):
            within = test.within_tolerance(iterate, size, step)
            iterate.passes = within or test.at_rounding_floor(iterate)
            iterate.balanced = iterate.passes and test.balanced(iterate, size)
            iterate.settled = iterate.balanced
            if iterate.balanced and step is not None:
                iterate.settled = (
                    within and self._inside(iterate) and test.short(iterate, size, step)
                )
        return iterate

    def last_chance(self, iterate: Iterate) -> bool:
        """Whether a point passes, now that the run has stalled and a probe is worth its cost."""
        if iterate.passes or iterate.infeasibility > 1 or not math.isfinite(iterate.optimality):
            return iterate.passes
        # A variable that began at zero may have seen nothing but rounding.
        size = np.maximum(abs(iterate.point.x), np.where(self.problem.x0 == 0, 1.0, self._seen))
        return self.stationarity.passes_at_last(iterate, size)

    def violates_inequality(self, iterate: Iterate) -> bool:
        """Whether any inequality is violated, however slightly."""
        return self.has_inequalities and bool(np.count_nonzero(iterate.excess[~self.equality]))

    def _inside(self, iterate: Iterate) -> bool:
        """Whether the inequalities hold outright, and the equalities well within tolerance."""
        well = self.tolerances.feasibility is not None or LOOSER * iterate.infeasibility <= 1
        return well and not self.violates_inequality(iterate)
