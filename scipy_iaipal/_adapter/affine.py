"""Sorts the functions for the paper's methods: an affine one becomes its matrix.

The variants take the others as convex inequalities, and the baselines refuse them. A function is
tested near x0 and at the answer, and an inequality also at iterates 1, 2, 4, ... of the run.
"""

from itertools import count

import numpy as np

from .._core.derivatives.domain import NEARBY
from .._core.derivatives.jacobian import Differences
from .._core.derivatives.steps import Settings
from .._core.driver import Observer
from .._core.model.arrays import TINY, Array, clip, finite, largest, norm
from .._core.model.iterate import Iterate
from .._core.model.status import STOPPED, Status, Stop
from .._core.phase import Outcome
from .._core.termination.candidate import Candidate
from .constraint_functions import Function
from .constraints import ROUNDING, Block, Constraints
from .objective import Objective
from .options import warn

MARGIN = 10  # on rounding, in the test of whether a function is affine


class AffineModel:
    """The A x + offset that matches the function of a block at x0.

    `convex` says whether the method could take its inequalities as functions instead.
    """

    def __init__(self, block: Block, function: Function, f: Objective, convex: bool) -> None:
        self.block = block
        self.function = function
        self.f = f
        self.domain = domain = f.accuracy.domain
        self.may_be_nonlinear = (block.lower < block.upper) & convex
        self._step = NEARBY * domain.reach
        x0 = f.x0
        if function.jac:
            f.visit(x0, with_jac=True)
            self.A = function.jacobian(x0)
        else:
            # Long steps lose far less to rounding, and an affine function has no truncation error.
            settings = Settings(
                absolute_step=self._step + TINY, sparsity=function.own.get("sparsity")
            )
            differences = Differences(
                lambda points: [*map(function.fun.values, points)],
                function.m,
                domain,
                settings,
                warn,
            )
            self.A = differences.by_scheme(x0, function.at_x0)[0]
        self.offset = function.at_x0 - self.A.dot(x0)

    def nonlinear(self, x: Array) -> Array:
        """Which entries of the function are not A x + offset at x, or at a point close by."""
        A = self.A
        function = self.function
        x0 = self.domain.x0
        step = self._step
        found = np.full(function.m, not (A.is_finite() and finite(self.offset)))
        for y in (x + self.domain.inward(x, step, -1), x):
            if found.all():
                break
            self.f.visit(y)
            terms = A.abs_dot(abs(y) + abs(x0) + step) + abs(self.offset)
            # The error in a differenced A grows with the distance from x0.
            distance = 0.0 if function.jac else np.sum(abs(y - x0) / (step + TINY))
            allowed = ROUNDING * terms * (MARGIN + distance) + TINY
            found |= ~(abs(function.fun.values(y) - A.dot(y) - self.offset) <= allowed)
        return found

    def nonlinear_afar(self) -> Array:
        """Which inequalities are nonlinear at the projection of x0 on the most distant one.

        Its curvature may be lost in rounding at x0, and the first subproblem then may never end.
        """
        values = self.function.at_x0
        lengths = self.A.row_norms() + TINY
        violations = clip(values, self.block.lower, self.block.upper) - values
        distances = violations * self.may_be_nonlinear / lengths
        distances[abs(distances) < largest(distances)] = 0.0
        y = self.domain.x0 + self.A.tdot(distances / lengths)
        if distances.any() and finite(y):
            return self.nonlinear(self.domain.clip(y)) & self.may_be_nonlinear
        return np.zeros(len(values), bool)

    def release(self, x: Array) -> bool:
        """Take the block's matrix away for good if only inequalities are nonlinear at x.

        Returns whether it has lost the matrix, now or before.
        """
        block = self.block
        if self.may_be_nonlinear.any():
            nonlinear = self.nonlinear(x)
            if nonlinear.any() and self.may_be_nonlinear[nonlinear].all():
                block.A = block.offset = None
                block.nonlinear = True
        return block.nonlinear


def as_matrices(blocks: list[Block], f: Objective, convex: bool) -> list[AffineModel]:
    """Give each function that is affine its matrix, and return the models of those.

    Any other is refused, unless only its inequalities are nonlinear and the method takes `convex`.
    """
    models = []
    for block in blocks:
        if block.function is None or block.nonlinear:
            continue
        model = AffineModel(block, block.function, f, convex)
        nonlinear = model.nonlinear(f.x0)
        if convex and not nonlinear.any():
            nonlinear = model.nonlinear_afar()
        if not nonlinear.any():
            block.A = model.A
            block.offset = model.offset
            models.append(model)
        elif not convex:
            raise ValueError(
                f"{block.name} is nonlinear, but the baselines take only linear constraints. "
                "Use `iaipal`."
            )
        elif not model.may_be_nonlinear[nonlinear].all():
            raise ValueError(
                f"{block.name} has a nonlinear equality, but the paper's variants take only "
                "linear ones and convex inequalities. Use the default variant, 'auto'."
            )
    return models


def watching(observe: Observer, models: list[AffineModel]) -> Observer:
    """The observer, which at iterates 1, 2, 4, ... also stops if an inequality is not affine."""
    counts = count(1)

    def watch(iterate: Iterate) -> None:
        observe(iterate)
        if next(counts).bit_count() == 1 and _release(models, iterate.certificate.x):
            raise Stop(Status.NOT_AFFINE)

    return watch if models else observe


def _release(models: list[AffineModel], x: Array) -> int:
    """Test every model at x, and count the blocks that have lost their matrices."""
    return sum(model.release(x) for model in models)


def confirmed(end: Outcome, models: list[AffineModel], constraints: Constraints) -> Outcome | None:
    """The outcome, less what rests on a matrix that the user's function does not bear out.

    None asks for another run, since inequalities that looked affine have proved not to be.
    """
    if end.at is None or not models:
        return end
    c = end.at.certificate
    x = c.x
    try:
        if end.status not in STOPPED and _release(models, x):
            return None
        names = [model.block.name for model in models if model.nonlinear(x).any()]
    except Stop as stop:  # no calls are left to confirm anything with
        return Outcome(stop.status, end.at)
    if names:
        w = c.point.g + c.subgradient
        violation = constraints.true_violation(x)
        c = c._replace(v=0 * c.v, residual=w, optimality=norm(w), violation=violation)
        at = Candidate(end.at.iterate._replace(certificate=c))
        return Outcome(Status.NOT_AFFINE, at, f"It is {names[0]}.")
    if end.conflict is not None and any(end.conflict[model.block.place].any() for model in models):
        return end._replace(status=Status.LOCALLY_INFEASIBLE)  # they may be nonlinear elsewhere
    return end
