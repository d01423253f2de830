"""The same problem in disguise: permuted, rescaled, or with repeated rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from scipy_iaipal.prox import Box

from ._problem import Array, Problem


@dataclass(frozen=True)
class Disguise:
    """New variables y with x[order] = units * y, and f times `factor`."""

    original: Problem
    order: Array
    units: Array
    factor: float

    def reveal(self, y: Array) -> Array:
        """The original point."""
        x = np.empty(len(y))
        x[self.order] = self.units * y
        return x

    def fun(self, y: Array) -> float:
        """The new objective."""
        return self.factor * self.original.fun(self.reveal(y))

    def jac(self, y: Array) -> Array:
        """Its gradient."""
        return np.asarray(self.factor * self.units * self.original.jac(self.reveal(y))[self.order])

    def problem(self, row_units: Array, copies: int = 1) -> Problem:
        """The new problem, for a box h and linear rows; `row_units` covers all the rows."""
        old, zeros = self.original, np.zeros(self.original.n)

        def rows(A: Any, units: Array, *limits: Array) -> tuple[Any, ...]:
            picks = np.tile(np.arange(len(units)), copies)
            if sp.issparse(A):
                A = sp.csr_array(A.multiply(units[:, None]))[:, self.order].multiply(self.units)
                A = sp.csr_array(A)
            else:
                A = (A * units[:, None])[:, self.order] * self.units
            return A[picks], *((limit * units)[picks] for limit in limits)

        A, b = rows(old.A, row_units[: len(old.b)], old.b)
        others = old.inequalities
        if others is not None:
            others = LinearConstraint(
                *rows(others.A, row_units[len(old.b) :], others.lb, others.ub)
            )
        lower, upper = (
            (end + zeros)[self.order] / self.units for end in (old.h.lower, old.h.upper)
        )
        stretch = self.factor * float(self.units.max()) ** 2
        return Problem(
            fun=self.fun,
            jac=self.jac,
            x0=old.x0[self.order] / self.units,
            A=A,
            b=b,
            inequalities=others,
            h=Box(lower, upper),
            curvature=old.curvature and (stretch * old.curvature[0], stretch * old.curvature[1]),
            name=f"{old.name}, disguised",
        )


def row_count(problem: Problem) -> int:
    """The number of linear rows."""
    return len(problem.b) + (0 if problem.inequalities is None else len(problem.inequalities.lb))
