"""Chooses the solver of a QP: the fast ones first, and the interior-point method if they fail."""

from dataclasses import replace

import numpy as np

from ..hessians.diagonal import DiagonalModel
from ..hessians.product import ProductModel
from ..linalg.dense import Singular
from ..model.arrays import Array, any_true
from ..model.matrix import DENSE_VARIABLES
from .active_set import active_set
from .interior import FEW_PIVOTS, interior_point
from .projected import projected_newton
from .subproblem import Step, Subproblem

PIVOTS_SMALL = 40  # pivots that cost about one interior-point solve, for a small dense model
EXACT_SOLVES = 4  # QPs for which dual Newton steps are not tried again, once they have failed
ORTHANTS = 20  # that are tried for an l1 term


class QpSolver:
    """Solves the QPs of one run, each from a guess."""

    _exact = 0  # QPs left before dual Newton steps are tried again

    def solve(self, qp: Subproblem, guess: Step) -> Step:
        """Solve a QP with no l1 term."""
        model = qp.model
        if not isinstance(model, DiagonalModel):
            pivots = max(PIVOTS_SMALL, (len(qp.g) - DENSE_VARIABLES) // 2)
            step = active_set(qp, guess.working_set, guess.q, pivots)
        elif isinstance(model, ProductModel):
            step = projected_newton(qp, model, guess.q)
            if step is None:  # interior-point steps by CG would cost more than the Hessian saves
                raise Singular
        elif self._exact:
            self._exact -= 1
            step = active_set(qp, guess.working_set, guess.q, FEW_PIVOTS)
        else:
            step = projected_newton(qp, model, guess.q)
            self._exact = 0 if step else EXACT_SOLVES
        return step or interior_point(qp, large=isinstance(model, DiagonalModel))

    def solve_with_l1(
        self, qp: Subproblem, guess: Step, x: Array, weights: Array
    ) -> tuple[Subproblem, Step]:
        """Add weights . |x + d|, which is linear on each orthant. Returns that orthant's QP too."""
        n = len(x)
        kinked = (weights > 0) & (qp.low[:n] < -x) & (-x < qp.high[:n])
        gradient = qp.g + qp.J.tdot(guess.q)
        positive = np.where(x, x > 0, np.where(kinked, gradient < 0, qp.high[:n] > 0))
        for _ in range(ORTHANTS):
            signs = np.where(positive, 1, -1)
            orthant = replace(qp, g=qp.g + signs * weights, low=qp.low.copy(), high=qp.high.copy())
            np.putmask(orthant.low[:n], kinked & positive, -x)
            np.putmask(orthant.high[:n], kinked & ~positive, -x)
            step = self.solve(orthant, guess)
            gradient = qp.gradient(step.d, step.q)
            crossing = kinked & (step.d == -x) & (signs * gradient > weights)
            if not any_true(crossing):
                break
            positive ^= crossing
            guess = step._replace(working_set=step.working_set.copy())
            guess.working_set[:n][crossing] = 0
        return orthant, step

    def correct(self, qp: Subproblem, step: Step, remainder: Array) -> Step:
        """The second-order correction: solve again, with `remainder` (m,) added to J d."""
        shift = np.concatenate((np.zeros(len(step.d)), remainder))
        return self.solve(replace(qp, low=qp.low - shift, high=qp.high - shift), step)
