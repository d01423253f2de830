"""A search for new values of the parameters that a fit has ended without determining.

A rate whose exponential underflows, or a peak that has left the data, has a zero gradient, which
says nothing of where to go. So guesses are drawn on the scale of the data and of the bounds. The
linear parameters are solved for at each, and the fit starts again from the lowest.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.algorithms.levenberg_marquardt.separable import FEW_PARAMETERS, separated
from ..._core.model.arrays import CLEAR, COARSEST, Array
from ..._core.model.problem import Problem
from ..._core.termination.candidate import Candidate
from .covariance import axes
from .residuals import Residuals

SEARCHES = 3  # in one run
GUESSES = 30  # in one search, for each undetermined parameter up to three
OTHERS = 0.3  # the chance that a guess also changes each other parameter
SAME = 0.02  # share of the cost at the ending within which a guess is the same fit
PROMISING = 5.0  # the most that a guess may cost, as a multiple of that
SPREAD = 30.0  # the share of the data that a guessed length spans is at least one over this


@dataclass
class Search:
    """The searches of one run. `xdata` is that of `curve_fit`, or empty."""

    problem: Problem
    f: Residuals
    xdata: Any
    count = 0

    def lower_point(self, at: Candidate) -> Array | None:
        """A new start, if the fit has ended with parameters that have all but no effect.

        If the cost has fallen by a factor of 1 / `tol`, the start was far off. Then the parameters
        whose effect is within the errors of differences are guessed too, and after a stall all are.
        Unless the ending is plainly a minimum, the model may fail from here on: see `forgive`.
        """
        problem = self.problem
        c = at.certificate
        if at.iterate.convex or self.f.n > FEW_PARAMETERS or self.count == SEARCHES:
            return None
        self.f.forgive()
        x = c.x
        first = problem.work.start.f
        lin = self.f.linearisation(x)
        if lin.norm <= problem.tol * min(lin.J.abs_dot(x).max(), first**0.5):
            return None  # nothing is better than an exact fit
        far_off = problem.tol * first > c.fun
        lost = axes(problem, self.f, at, COARSEST, far_off)[1] | (far_off and not at.passes)
        return self.lowest_guess(x, lost, c.fun if c.feasible else np.inf)

    def lowest_guess(self, x: Array, lost: Array, ending: float) -> Array | None:
        """The lowest of the guesses for a mask of parameters, given the cost at the `ending`.

        One of about that cost is the same fit again, and one far above it is of no promise. The
        second half of the guesses change the lowest so far, in a few parameters at a time.
        """
        level = PROMISING * ending
        problem = self.problem
        best = None
        count = GUESSES * min(lost.sum(), 3)
        rng = np.random.default_rng(self.count)
        values = _distinct(self.xdata)
        self.count += bool(count)
        for k in range(count):
            if best is not None and k > count / 2:
                x = best
                lost = np.arange(len(x)) == rng.integers(len(x))
            changed = lost | (rng.random(len(x)) < OTHERS)
            y = separated(problem, self.f, np.where(changed, _guess(problem, values, rng), x))[0]
            cost = self.f.loss.value(self.f.sample(y)) + problem.h.value(y)
            if cost < level and abs(cost / ending - 1) > SAME:
                best = y
                level = cost
        return best


def _distinct(xdata: Any) -> Array:
    """The distinct numbers in the data; or else NaN, which gives no guess."""
    with suppress(TypeError, ValueError):
        values = np.asarray(xdata, float)
        if values.size:
            return np.unique(values)
    return np.array([np.nan])


def _guess(problem: Problem, values: Array, rng: np.random.Generator) -> Array:
    """For each parameter, a value of a random kind among those that keep to its bounds."""
    h = problem.h
    x0 = problem.x0
    share, other = rng.random((2, len(x0)))
    # A start other than 0 or 1 shows the sign, and a simulation may hang with the other one.
    sign = np.where(x0 * (x0 - 1), np.sign(x0), rng.choice([-1, 1], len(x0)))
    part = SPREAD**-other
    first = share * (1 - part)
    place, low, high = np.quantile(values, [share, first, first + part])
    like_start = sign * np.where(x0, abs(x0), 1.0) * 3 * CLEAR**-share
    within = h.lower + share * (h.upper - h.lower)
    kinds = np.array([like_start, place, high - low, sign / (high - low), within])
    allowed = (h.lower <= kinds) & (kinds <= h.upper) & np.isfinite(kinds)
    return h.clip(np.choose((allowed * rng.random(kinds.shape)).argmax(axis=0), kinds))
