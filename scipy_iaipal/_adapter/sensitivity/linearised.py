"""The KKT conditions at a solution, linearised on its active set.

The active set stays the same while n + m quantities stay within their limits: the value of each
free variable and inactive constraint, and the multiplier of each other one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.linalg.sparse import as_sparse
from ..._core.model.arrays import TINY, Array, clip, largest
from ..active import active_set
from ..messages import first_few, name_rows
from .expansion import CLOSE, Expansion
from .kkt import KktSystem

UNSOLVED = 1e-2  # relative residual at which the result is not one of this problem


class LinearisedKkt:
    """`residual` is what the l1 term and the sums leave of minus the Lagrangian's gradient.

    On a bound, that is the bound's multiplier.
    """

    def __init__(self, at: Expansion, error: float) -> None:
        """`error` is the relative one of the Hessian."""
        problem = at.problem
        point = at.point
        v = at.v
        x = point.x
        h = problem.h.base
        typical_x = at.typical_x
        self.at = at
        free, active, J = active_set(problem, point, v)
        self.free = free
        self.active = active
        self.J = as_sparse(J).data
        level = largest((typical_x * at.terms(typical_x))[free]) or 1.0
        columns = np.flatnonzero(free)
        rows = np.flatnonzero(active)
        blocks = at.H[columns][:, columns], self.J[rows][:, columns]
        self.system = KktSystem(*blocks, error, typical_x[free] / level**0.5)

        l1_range = h.l1_subdifferential(x)
        l1_gradient = clip(0 * x, *l1_range)
        subgradient = -point.lagrangian_gradient(v)
        for group in h.groups:  # take out the multiplier of each sum
            own = (subgradient - l1_gradient)[group][free[group]]
            subgradient[group] -= own.sum() / max(len(own), 1)
        self.residual = subgradient - clip(subgradient, *l1_range)

        # Each quantity with its lower and upper limit, in a 3 x (n + m) array.
        lower = np.where(l1_gradient > 0, np.maximum(h.lower, h.center), h.lower)
        upper = np.where(l1_gradient < 0, np.minimum(h.upper, h.center), h.upper)
        signed = v * ~problem.equality
        multipliers = v, np.where(signed > 0, 0.0, -np.inf), np.where(signed < 0, 0.0, np.inf)
        values, lows, highs = np.c_[
            np.where(free, (x, lower, upper), (subgradient, *h.subdifferential(x))),
            np.where(
                active[: len(v)], multipliers, (point.constraints, problem.lower, problem.upper)
            ),
        ]
        self.slacks = np.array([values - lows, highs - values])

    def solve(self, p: int, gradient: Any, constraints: Any, bounds: Any) -> tuple[Array, ...]:
        """The derivatives of x, of v and of the separable part's subgradient, and their reach.

        The arguments are the partial derivatives in p parameters, each a matrix or else 0: of the
        Lagrangian's gradient (n x p), the constraints less their limits (m x p) and the bounds
        (n x p). The reach is 2 x p: the least and the most change in each parameter, to first
        order, that keeps the active set.
        """
        at = self.at
        J = self.J
        free = self.free
        active = self.active
        m = len(at.v)
        dx = np.where(at.h.inside(at.x)[:, None], np.zeros(p), bounds)
        dc, dv = np.zeros((2, len(active), p))
        dc[:m] = constraints
        right = np.r_[(gradient + at.H @ dx)[free], (dc + J @ dx)[active]]
        dx[free], dv[active] = np.split(self.system.solve(-right), [free.sum()])
        dsubgradient = -(gradient + at.H @ dx + J.T @ dv) * ~free[:, None]
        rates = np.r_[
            np.where(free[:, None], dx - bounds, dsubgradient),
            np.where(active[:, None], dv, dc + J @ dx)[:m],
        ]
        # The ratio test, backwards and forwards.
        slacks = np.maximum(self.slacks, 0.0)[:, :, None]
        ratios = np.where(rates > 0, slacks, slacks[::-1]) / abs(rates)
        reach = ratios.min(axis=1, where=rates != 0, initial=np.inf) * [[-1], [1]]
        return dx, dv[:m], dsubgradient, reach

    def irregularities(self) -> Iterator[str]:
        """What makes the derivatives one-sided, short-lived or not unique, in words."""
        at = self.at
        problem = at.problem
        point = at.point
        x = at.x
        size = at.size
        active = self.active[: len(at.v)]
        terms = at.terms(abs(x) + size)
        constraint_size = point.J.abs_dot(size)
        multiplier_size = 1 / point.J.abs_dot(1 / (terms + TINY**0.5))
        sizes = np.r_[
            np.where(self.free, size, terms), np.where(active, multiplier_size, constraint_size)
        ]
        slacks = self.slacks.min(axis=0)
        close, close_rows = np.split((slacks <= CLOSE * sizes) & (slacks < np.inf), [len(x)])
        shown = first_few([f"x[{j}]" for j in np.flatnonzero(close)])
        shown = ", ".join(filter(None, [shown, name_rows(at.rows, np.flatnonzero(close_rows))]))
        slack = np.minimum(point.constraints - problem.lower, problem.upper - point.constraints)
        infeasible = np.where(active & ~close_rows, abs(slack), -slack) > UNSOLVED * constraint_size
        nonstationary = abs(self.residual * self.free) > UNSOLVED * terms
        if infeasible.any() or nonstationary.any():
            yield "`result` does not solve this problem: pass the arguments that were solved."
        if shown:
            yield (
                f"The active set is degenerate or about to change, at {shown}: the "
                "derivatives may hold on one side only."
            )
        if self.system.dependent:
            yield (
                "The active constraints are dependent: the multipliers are not unique, and a limit "
                "may have no room to move alone."
            )
        if self.system.flat:
            yield (
                "The solution is not isolated, as far as its curvature shows: x has no derivative."
            )
