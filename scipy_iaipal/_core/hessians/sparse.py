"""The Hessian of the Lagrangian as a sum of sparse matrices: the user's, or from differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.sparse import as_sparse, is_long
from ..model.arrays import Array, ArrayOrFloat, irregular
from ..model.functions import Errors, Jacobian
from ..model.matrix import Matrix
from ..model.point import Point
from ..model.problem import Problem
from ..sparsity.colouring import colour_symmetric
from ..sparsity.pattern import Changed, find_symmetric_pattern, full_pattern, thin_pattern

Bounded = tuple[Array, ArrayOrFloat]  # a gradient, and a bound on its error
Gradient = Callable[[Array, Array], Bounded]  # maps x and weights v to that of f, or of v'c

MAX_COLOURS = 150  # with more, or with more than one for every two variables, a pattern is dense
FEW_CALLS = 60  # a dense Hessian that takes no more calls is worth having as a last resort
STEP = 1e-7  # relative step for differences of exact gradients
COARSE_STEP = 1e-2  # relative step for differences of gradients that are differences themselves
OFFSET = 3e-2  # relative distance from x at which a pattern is sought, so that no zero hides it
SIGNIFICANT = 5.0  # a change of so many times its error is real


class NotSparse(Exception):
    """The Hessian is dense, or cannot be had as a matrix."""


class GivenHessian:
    """The user's Hessians. `of_f` has the pattern of that of f."""

    def __init__(self, problem: Problem, point: Point, dense: bool) -> None:
        """Raise `NotSparse` if that of f is an operator, or is full and may not be `dense`."""
        self.problem = problem
        first = Matrix(problem.f.hessian(point.x))
        if not first.explicit or (first.compact().dense and not dense):
            raise NotSparse
        self.of_f = first

    def at(self, point: Point, v: Array) -> list[Matrix]:
        """n x n CSR matrices whose sum is the Hessian for the multipliers v."""
        terms = [Matrix(term) for term in self.problem.hessians(point.x, v)]
        if not all(term.explicit for term in terms):
            raise NotSparse
        return [as_sparse(term) for term in terms]


class DifferencedHessian:
    """Forward differences of the gradients of f and of v'c, one for each colour of their patterns.

    The patterns are found once, near the first point. An entry that they miss slows the
    convergence, but does not change the answer.
    """

    def __init__(self, problem: Problem, point: Point, typical_x: Array, dense: bool) -> None:
        """Raise `NotSparse` if the Hessian takes many gradients; `dense` allows a few more."""
        self.problem = problem
        self._typical_x = typical_x
        n = len(typical_x)
        self._base = point.x + problem.h.inward(point.x, OFFSET * typical_x)
        self._moved = self._base + problem.h.inward(self._base, OFFSET * typical_x, -1)
        self._max_colours = min(MAX_COLOURS, n / 2)
        if dense:
            self._max_colours = max(self._max_colours, FEW_CALLS / (1 if point.exact else n))
        self._of_f = _ColouredPattern(
            self._search(self._f_gradient, np.zeros(0)), self._max_colours
        )
        self.of_f = self._of_f.template
        self._of_c = problem.functions and _ColouredPattern(self._c_pattern(), self._max_colours)

    def at(self, point: Point, v: Array) -> list[Matrix]:
        """n x n CSR matrices whose sum is the Hessian for the multipliers v."""
        linear = self.problem.A.m

        def differences(
            pattern: _ColouredPattern, gradient: Gradient, at_x: Array, errors: Errors | None
        ) -> Matrix:
            steps = self._steps(point.x, errors is None)
            moved = [gradient(point.x + steps * group, v[linear:])[0] for group in pattern.groups]
            return pattern.matrix(np.reshape(moved, (-1, len(steps))) - at_x, steps)

        terms = [differences(self._of_f, self._f_gradient, point.g, point.f_errors)]
        if self._of_c:
            at_x = point.J.tdot(np.concatenate((np.zeros(linear), v[linear:])))
            terms.append(differences(self._of_c, self._c_gradient, at_x, point.c_errors))
        return terms

    def _steps(self, x: Array, exact: bool) -> Array:
        """A step for each variable that keeps to the bounds, and that x + step represents."""
        if exact:
            lengths = STEP * np.maximum(abs(x), OFFSET * self._typical_x)
        else:
            lengths = COARSE_STEP * np.maximum(abs(x), self._typical_x)
        moved: Array = x + self.problem.h.inward(x, lengths)
        return moved - x

    def _f_gradient(self, x: Array, _: Array) -> Bounded:
        g, errors = self.problem.f.gradient(x, probe=True)
        return g, 0.0 if errors is None else errors.jacobian.data[0]

    def _c_gradient(self, x: Array, v: Array) -> Bounded:
        J, errors = self._jacobian(x)
        return J.tdot(v), 0.0 if errors is None else errors.jacobian.tdot(abs(v))

    def _jacobian(self, x: Array) -> Jacobian:
        assert self.problem.functions is not None
        return self.problem.functions.jacobian(x, probe=True)

    def _changed(self, gradient: Gradient, v: Array) -> Changed:
        """The test of which entries of a gradient change when some variables move."""
        at_base, error = gradient(self._base, v)

        def changed(mask: Array) -> Array:
            change = gradient(np.where(mask, self._moved, self._base), v)[0] - at_base
            return ~(abs(change) <= SIGNIFICANT * error)

        return changed

    def _search(self, gradient: Gradient, v: Array) -> Any:
        """The pattern of a gradient's Jacobian, by bisection; the full one, if affordable."""
        movable = self.problem.h.movable
        pattern = find_symmetric_pattern(self._changed(gradient, v), movable)
        if pattern is not None:
            return pattern
        if movable.sum() > self._max_colours:
            raise NotSparse
        return full_pattern(movable)

    def _c_pattern(self) -> Any:
        """The pattern for v'c. A constraint's Hessian lies where its gradient's entries vary."""
        J, errors = self._jacobian(self._base)
        change = abs(sp.csr_array(self._jacobian(self._moved)[0].data) - sp.csr_array(J.data))
        if errors is not None:
            change = change - SIGNIFICANT * sp.csr_array(errors.jacobian.data)
        change.data = ((change.data > 0) & self.problem.h.movable[change.indices]).astype(float)
        change.eliminate_zeros()

        v = irregular(J.m)
        long = is_long(np.diff(change.indptr), J.n)
        short = change[np.flatnonzero(~long)]
        pattern = short.T @ short
        if pattern.nnz:
            pattern = thin_pattern(self._changed(self._c_gradient, v * ~long), pattern)
        if long.any():  # their outer products would fill the pattern
            pattern = pattern + self._search(self._c_gradient, v * long)
        return pattern


class _ColouredPattern:
    """A symmetric pattern. `groups` has a mask of the variables for each colour."""

    def __init__(self, pattern: Any, max_colours: float) -> None:
        """Raise `NotSparse` if it takes more colours."""
        pattern = sp.csr_array(pattern + pattern.T)
        pattern.sum_duplicates()
        colours, self._row, self._column = colour_symmetric(pattern)
        self.groups = [colours == k for k in range(colours.max(initial=-1) + 1)]
        if len(self.groups) > max_colours:
            raise NotSparse
        self._colour = colours[self._column]
        self.template = Matrix(pattern)

    def matrix(self, changes: Array, steps: Array) -> Matrix:
        """The Hessian, from the change in the gradient for each colour, shape (colours, n)."""
        entries = changes[self._colour, self._row] / steps[self._column]
        return self.template.like(np.where(np.isfinite(entries), entries, 0.0))


Hessian = GivenHessian | DifferencedHessian
