"""The problem to second order at its solution, with the steps that suit its differences."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._core.derivatives.domain import FARTHEST, Domain
from ..._core.derivatives.steps import Settings
from ..._core.model.arrays import CLEAR, EPS, TINY, Array, clip, irregular, largest
from ..._core.model.nonsmooth import Nonsmooth
from ..._core.model.problem import DEFAULT_TOL, Problem, Tolerances, Undefined
from ..._core.model.work import Work
from ..._core.scaling.typical import TypicalX
from ..calls import unescaping
from ..constraints import Constraints
from ..functions import Functions
from ..options import Options
from ..solver import Form, opened
from ..warm_start import multipliers
from .hessian import hessian

# The step of a difference that is differenced again, as a share of typical x. Rounding asks for the
# power 1/4; the change of formula beside a bound asks for a shorter step.
STEP = EPS ** (2 / 7)
SHORTER = 30.0, 1e3  # functions of a value with a large offset vary so many times faster
ACCURATE = 3e-6  # relative error of a second derivative at which no other step is tried
POOR = 1e-3  # and the one at which the user is told
OVERLONG = 1e3  # times its curvature length, at which a variable's steps may pass over its features
GROWTHS = 4  # of a typical x that is so short that rounding hides the curvature
GROWTH = 1e6  # the largest factor in one of them
CLOSE = 1e-4  # relative distance at which a limit or a kink is about to be met
JUMP = 1e-2  # share of the gradient's change that the Hessian misses, if there is a kink


class Expansion:
    """The problem at x, differenced for functions that vary over distances `typical_x`.

    Attributes
    ----------
    point, v
        The functions with their first derivatives, and the result's multipliers.
    H, error
        The Lagrangian's Hessian as a sparse array, and its relative error.
    relative_step
        The best one for a central difference of gradients, which may be differences themselves.
    size
        That of each variable. One near zero has the size at which it would matter.
    """

    def __init__(
        self,
        given: Functions,
        result: Mapping[str, Any],
        x: Array,
        h: Nonsmooth,
        options: Options,
        typical_x: Array,
    ) -> None:
        self.x = x
        self.h = h
        self.options = options
        self.typical_x = typical_x
        with self.posed(given) as (problem, self.rows):
            self.v = multipliers(result, self.rows, "result")
            self.problem = problem
            self.point = problem.probe(x)
            self.relative_step = problem.accuracy.eps ** (1 / 3 if self.point.exact else 2 / 9)
            self.H, self.error = hessian(problem, self.point, self.v, typical_x, self.relative_step)
        self.size = clip(self.curvature_lengths(0.0), abs(x), h.typical_x(x))

    @unescaping
    def is_kinked(self, given: Functions, newton: Array) -> bool:
        """Whether H fails to predict the gradient close to x, or beyond the `newton` step.

        The differences behind H may have stayed on one side of a kink. If the solution is on the
        kink, the minimiser of that side's piece is past it, so the Newton step crosses it.
        """
        x = self.x
        v = self.v
        size = np.where(self.typical_x < abs(x), self.typical_x, self.size)  # less any offset
        near = CLOSE * size * irregular(len(x)) * self.h.inside(x)
        beyond = 2 * newton / max(1.0, largest(newton / (FARTHEST * self.size + TINY)))
        with self.posed(given) as (problem, _):
            for move in near, -near, beyond:
                point = problem.point(self.h.clip(x + move), probe=True) or self.point
                step = point.x - x
                change = point.lagrangian_gradient(v) - self.point.lagrangian_gradient(v)
                allowed = JUMP * abs(self.H) @ abs(step) + DEFAULT_TOL * self.terms(step)
                if (abs(change - self.H @ step) > allowed + CLEAR * self.noise(x)).any():
                    return True
        return False

    @contextmanager
    def posed(self, given: Functions) -> Iterator[tuple[Problem, Constraints]]:
        """The problem with these functions. Its differences keep their steps, so are smooth."""
        h = self.h
        domain = Domain(self.x, h.lower, h.upper)
        domain.assumed = self.typical_x
        scheme = "cs" if self.options.finite_diff == "cs" else "3-point"
        settings = Settings(scheme, STEP * self.typical_x)
        # A guess at typical x may be far too long; an overflow then only rules it out.
        functions = opened(given, domain, settings, self.options, Work(), Form())
        with np.errstate(all="ignore"), functions as (f, blocks, _):
            rows = Constraints(blocks, f)
            if not rows.A.explicit:
                raise ValueError("`constraints` must hold no OperatorConstraint: give its matrix")
            yield rows.problem(h, Tolerances()), rows

    def terms(self, size: Array) -> Array:
        """The size of the terms in each entry of the Lagrangian's gradient, for x of this size."""
        terms: Array = self.point.gradient_terms(self.v) + abs(self.H) @ abs(size)
        return terms

    def noise(self, size: Array) -> Array:
        """The error in each of those entries."""
        return self.point.gradient_error(self.v) + self.problem.accuracy.eps * self.terms(size)

    def curvature_lengths(self, f: float) -> Array:
        """The move in each variable whose curvature would change f by as much as its terms."""
        level = abs(f) + self.terms(self.x) @ abs(self.x)
        lengths: Array = np.sqrt(level or np.inf) / np.sqrt(abs(self.H.diagonal()) + TINY)
        return lengths

    def suspected_error(self, longest: Array) -> float:
        """`error`, and what it may hide in variables whose steps are too short or too long."""
        x = self.x
        typical_x = self.typical_x
        change = abs(self.H.diagonal()) * typical_x * self.relative_step
        # No variable is charged more than POOR, since it may just have no curvature.
        hidden = 1 / (change / (self.noise(x) + TINY) + 1 / POOR)
        short = (typical_x < longest) & (hidden > ACCURATE)
        long = typical_x > OVERLONG * np.maximum(self.curvature_lengths(self.point.f), abs(x))
        return float(self.error + hidden[short].sum() + POOR * long.any())


@unescaping
def expand(
    given: Functions, result: Mapping[str, Any], x: Array, h: Nonsmooth, options: Options
) -> Expansion:
    """The expansion for the first accurate guess at typical x, or else for the most accurate.

    The guesses lie between the core's typical x and its widened one, unless none of those serves.
    A small value may be all but zero, or in a small unit. Its curvature tells which.
    """
    typical = TypicalX(x, h.lower, h.upper)
    own = np.where(h.movable, typical.reach, 1.0)
    typical.widen(h.movable)
    longest = np.maximum(typical.reach, own)
    tried: dict[bytes, tuple[float, Expansion]] = {}
    common = np.clip(abs(x).max(), own, longest)  # all the variables may share one unit
    guesses = [common, own, longest, *(own / k for k in SHORTER)]
    while guesses:
        guess = guesses.pop(0)
        if guess.tobytes() in tried:
            continue
        with suppress(Undefined), np.errstate(all="ignore"):
            at = Expansion(given, result, x, h, options, guess)
            error = at.suspected_error(longest)
            if error <= ACCURATE:
                return at
            tried[guess.tobytes()] = error, at
            own_is_next = guess is common and (common > own).any()
            if not own_is_next and len(tried) <= 1 + GROWTHS:
                most = np.minimum(GROWTH * guess, longest)
                guesses.insert(0, clip(at.curvature_lengths(at.point.f), abs(x), most))
    if not tried:
        raise ValueError("the functions must be finite all around `result.x`, within the bounds")
    return min(tried.values(), key=lambda each: each[0])[1]
