"""Backtracking on the true augmented Lagrangian."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, clip, finite
from ..problem import Point, Problem
from .frame import Frame
from .steps import Stepper
from .subproblem import Step, Subproblem

ARMIJO = 1e-4
TRIALS = 40
NOISE = 10 * EPS  # rounding in a value of f, relative to its terms
HIDDEN = 1e-11  # a fall this small, relative to the terms that f may hold, is judged by slopes
CORRECTIONS = 3
CORRECTION_GAIN = 0.5


@dataclass(slots=True)
class Merit:
    """The penalty that judges a step: sum rho/2 dist(change in the rows, [low, high])^2."""

    low: Array
    high: Array
    rho: Array

    def __call__(self, change: Array) -> float:
        excess = change - clip(change, self.low, self.high)
        return float(excess.dot(self.rho * excess)) / 2


@dataclass(slots=True)
class Move:
    """The outcome of a search. `point` is None if it failed."""

    point: Point | None
    length: float = 0.0
    gain: float = 0.0  # fall in the merit function beyond its rounding
    undefined: bool = False  # whether the shortest trial was not finite


def search(
    problem: Problem,
    frame: Frame,
    stepper: Stepper,
    sub: Subproblem,
    merit: Merit,
    point: Point,
    step: Step,
) -> Move:
    """Find a point along the step, inside the bounds, that lowers the merit function."""
    x, d, h = point.x, step.d, frame.h
    Jd = sub.J.dot(d)
    h_start, penalty_start = h.value(x), merit(np.zeros(len(Jd)))
    trial = frame.destination(x, d)
    slope = float(point.g.dot(frame.scale * d)) + h.value(trial) - h_start
    slope += merit(Jd) - penalty_start
    terms = abs(point.f) + h_start + float(abs(point.g).dot(abs(x))) + penalty_start
    noise = NOISE * terms

    def rise(trial: Array, d: Array) -> tuple[float, float, Array]:
        """The change in f and in the other terms, and the rows' departure from their tangents."""
        change = sub.J.dot(d)
        bend = np.zeros(len(change))
        if problem.curved is not None:
            actual = problem.curved.values(trial) - point.rows[frame.curved]
            bend[frame.curved] = actual / frame.norms[frame.curved] - change[frame.curved]
        others = h.value(trial) - h_start + merit(change + bend) - penalty_start
        return problem.f.value(trial) - point.f, others, bend

    t, undefined = 1.0, False
    for count in range(TRIALS):
        if not (trial != x).any():
            return Move(None, undefined=undefined) if count else Move(point, 1.0)
        in_f, others, bend = rise(trial, t * d)
        wanted = ARMIJO * t * min(slope, 0.0) + noise
        total = in_f + others
        if not count and problem.curved is not None:
            corrected = step
            for _ in range(CORRECTIONS):
                if total <= wanted or not finite(bend):
                    break
                corrected = stepper.correct(sub, corrected, bend)
                if abs(corrected.d - d).max() > abs(d).max():
                    break
                other = frame.destination(x, corrected.d)
                other_f, other_rest, bend = rise(other, corrected.d)
                if other_f + other_rest <= wanted:
                    trial, total = other, other_f + other_rest
        undefined = not math.isfinite(total)
        if not undefined and (total <= wanted or (not count and _hidden(sub, frame, x, total, terms))):
            new = problem.point(trial)
            undefined = new is None
            if new is not None and total > wanted:
                total = float((point.g + new.g).dot(trial - x)) / 2 + others
            if new is not None and total <= wanted:
                return Move(new, t, max(-total - noise, 0.0))
        excess = total - t * slope
        best = -slope * t / (2 * excess) if excess > 0 and not undefined else 0.25
        t *= min(max(best, 0.1 if count < 3 else 0.01), 0.5)
        trial = frame.destination(x, t * d)
    return Move(None, undefined=undefined)


def _hidden(sub: Subproblem, frame: Frame, x: Array, rise: float, terms: float) -> bool:
    """Whether a rise may be rounding inside f, whose terms can be far larger than its value."""
    scaled = x / frame.scale
    return rise <= HIDDEN * (terms + sub.model.typical() * float(scaled.dot(scaled)))
