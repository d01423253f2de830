"""A solved problem posed again, so that its derivatives can be sampled around the solution."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..._core.derivatives.domain import Domain
from ..._core.derivatives.steps import Settings
from ..._core.model.arrays import EPS, Array
from ..._core.model.problem import Nonsmooth, Point, Problem, Tolerances
from ..._core.model.work import Work
from ..constraints import Constraints
from ..functions import Functions
from ..options import Options
from ..solver import Form, opened

# The step of a difference that is differenced again, as a share of typical x. Rounding asks for the
# power 1/4; the change of formula beside a bound asks for a shorter step.
STEP = EPS ** (2 / 7)
SHORTER = 30.0, 1e3  # functions of a value with a large offset vary so many times faster
ACCURATE = 3e-6  # relative error of a second derivative at which no other step is tried
POOR = 1e-3  # and the one at which the user is told


class Sampler(NamedTuple):
    """The solution x, and the distance `typical_x` over which functions vary in each variable."""

    x: Array
    h: Nonsmooth
    options: Options
    typical_x: Array

    @contextmanager
    def posed(self, given: Functions) -> Iterator[tuple[Problem, Constraints]]:
        """The problem with these functions. Its differences keep their steps, so are smooth."""
        x, h, work = self.x, self.h, Work()
        domain = Domain(x, h.lower, h.upper)
        domain.assumed = self.typical_x
        scheme = "cs" if self.options.finite_diff == "cs" else "3-point"
        settings = Settings(scheme, absolute_step=STEP * self.typical_x)
        # A guess at typical x may be far too long; an overflow then only rules it out.
        functions = opened(given, domain, settings, self.options, work, Form())
        with np.errstate(all="ignore"), functions as (f, blocks, _):
            for block in blocks:
                block.A = block.A and block.A.compact()
            rows = Constraints(blocks, x, f)
            if not rows.A.explicit:
                raise ValueError("`constraints` must hold no OperatorConstraint: give its matrix")
            parts = rows.A, rows.functions, rows.lower, rows.upper
            yield Problem(x, f, h, *parts, f.accuracy, work, Tolerances()), rows


class Undefined(Exception):
    """A function is not finite at a point that a difference needs."""


def sampled(problem: Problem, x: Array) -> Point:
    """The functions and their first derivatives at x. Raises `Undefined`."""
    if (point := problem.point(x, probe=True)) is None:
        raise Undefined
    return point


def relative_step(problem: Problem, point: Point) -> float:
    """The best relative step of a central difference of gradients, which may be differences."""
    return float(problem.accuracy.eps ** (1 / 3 if point.exact else 2 / 9))
