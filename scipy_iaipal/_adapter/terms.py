"""Joins `bounds` and `prox` into the one term h that the core sees."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from .._checks import Limits, limits
from .._core.model.arrays import Array, ArrayOrFloat, all_true, as_slice, clip, finite
from .._core.model.groups import Groups
from .._core.model.matrix import ArrayFunction, Matrix
from .._core.model.nonsmooth import Nonsmooth
from .._core.model.polyhedron import Polyhedron
from .._core.model.work import Work
from ..prox import L1, Blocks, Box, Composed, PSDCone, Simplex, Spectraplex
from ..prox._blocks import as_term
from ..prox._concave import FoldedConcave
from ..prox._foreign import Foreign
from ..prox._term import SLACK, Indicator, Parts, Term
from .calls import escaping
from .constraints import checked_operator
from .derivatives import Accuracy

SUM_ROUNDING = 1e-3 * SLACK  # relative error in the sum of the variables of a simplex
NO_GROUPS = Groups()
POLYHEDRAL = Box, L1, Simplex


def parse_bounds(bounds: Any, n: int) -> Limits:
    """Lower and upper bounds from any form that SciPy takes."""
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    if isinstance(bounds, Bounds):
        return limits(bounds.lb, bounds.ub, "`bounds`", n, nan_is_none=True)
    pairs = np.asanyarray(bounds) if hasattr(bounds, "__array__") else bounds
    try:
        if isinstance(pairs, np.ndarray) and pairs.ndim == 2:
            lower, upper = pairs.T
        else:
            lower, upper = zip(*pairs, strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a Bounds object or a sequence of {n} (lower, upper) pairs"
        ) from None
    return limits(lower, upper, "`bounds`", n, nan_is_none=True)


def _guarded(term: Term, work: Work) -> Term:
    """A copy of a term, in which calls to the user's own terms keep to the time limit."""

    def call(*given: Any) -> Any:
        work.check_time()
        return escaping(*given)

    made = copy(term)
    if isinstance(made, Foreign):
        made.call = call
    elif isinstance(made, Composed):
        made._term = _guarded(made._term, work)
    elif isinstance(made, Blocks):
        made._terms = [_guarded(part, work) for part in made._terms]
        made._resolved = {}
    return made


class Terms:
    """h as a sum of convex terms with cheap proxes, on disjoint sets of variables.

    Terms that cannot act on x itself get variables of their own, which are numbered after it.

    Attributes
    ----------
    n, size
        The number of the user's variables, and that of all.
    parts
        Pairs (indices, convex term).
    concave
        Pairs (indices, weakly convex term), whose l1 part is in `parts`.
    links
        Triples (indices, D, term): the next variables stand for D times the indexed ones.
    lifted
        Whether `lifting.py` must bring the problem into the paper's form.
    concavity
        The most negative curvature of the concave parts, as a positive number.
    """

    def __init__(self, prox: Any, lower: Array, upper: Array, work: Work) -> None:
        self.n = self.size = len(lower)
        self.work = work
        self.lower = lower
        self.upper = upper
        self.given = prox is not None
        self.parts: Parts = []
        self.concave: list[tuple[Array, FoldedConcave]] = []
        self.links: list[tuple[Array, Matrix, Term]] = []
        if self.given:
            term = _guarded(as_term(prox, "`prox`"), work)
            term._check_size(self.n)
            self._place(term, 0, np.isfinite(lower) | np.isfinite(upper))
        self.lifted = bool(self.links or self.concave)
        self.concavity = max((1 / term._width for _, term in self.concave), default=0.0)

    def _place(self, whole: Term, first: int, bounded: Array) -> None:
        """Arrange a term on the variables from `first` on, of which some are `bounded`.

        Boxes merge with any polyhedral term. Otherwise a variable goes to the first term that asks
        for it, and indicators ask first, so that x is exactly in their sets where it can be.
        """
        parts = whole._parts(len(bounded))
        taken = np.zeros(len(bounded), bool)
        parts.sort(key=lambda part: [not isinstance(part[1], kind) for kind in (Box, Indicator)])
        for index, term in parts:
            variables = first + index
            convex = L1(term.weight) if isinstance(term, FoldedConcave) else term
            hits_bounds = bounded[index].any() and not isinstance(convex, POLYHEDRAL)
            if isinstance(term, Composed):
                self._link(variables, term._matrix, term._term)
            elif taken[index].any() or hits_bounds:
                self._link(variables, Matrix(sp.csr_array(sp.identity(len(index)))), term)
            else:
                self.parts.append((variables, convex))
                if isinstance(term, FoldedConcave):
                    self.concave.append((variables, term))
                (bounded if isinstance(term, Box) else taken)[index] = True

    def _link(self, index: Array, D: Matrix, term: Term) -> None:
        self.links.append((index, D, term))
        self.size += D.m
        self._place(term, self.size - D.m, np.zeros(D.m, bool))

    def check_operators(self, accuracy: Accuracy) -> None:
        """Test each D that is an operator, and have its products checked from now on."""
        self.links = [
            (index, D if D.explicit else checked_operator(D.data, "`D` in `prox`", accuracy), term)
            for index, D, term in self.links
        ]

    def on_x(self, x0: Array) -> Nonsmooth:
        """The bounds and the convex terms that act on x itself: all of h, unless it is `lifted`."""
        h = self.nonsmooth(x0)
        return replace(h, polyhedral=False) if self.lifted else h

    def nonsmooth(self, x0: Array) -> Nonsmooth:
        """The sum of the bounds and the convex terms, on as many variables as x0 has."""
        n = len(x0)
        base = self._polyhedron(n) if self.given else Polyhedron(self.lower, self.upper)
        normals = base.groups
        others = []  # pairs (indices or a slice, term) for the terms that are not polyhedral
        blocks = []
        whole = None  # a term on all the variables, in their order, needs no copies
        nonnegative = True
        foreign = False
        for index, term in self.parts:
            foreign |= isinstance(term, Foreign)
            if index[0] >= n or isinstance(term, POLYHEDRAL):
                continue
            others.append((as_slice(index), term))
            blocks.append((index, term._blocks(len(index))))
            if np.array_equal(index, np.arange(n)):
                whole = term
            if isinstance(term, Spectraplex):  # its trace is fixed
                normals.append(index[:: term.n + 1])
            if isinstance(term, Foreign):
                nonnegative &= term.is_indicator(x0[index])

        def value(x: Array) -> float:
            if not finite(x):
                return np.nan
            return base.value(x) + sum(term._value(x[index]) for index, term in others)

        def contains(x: Array) -> bool:
            in_box = all_true(x == clip(x, base.lower, base.upper))
            sums = (abs(x[at].sum() - total) <= SUM_ROUNDING * total for at, total in base.sums)
            return in_box and all(sums) and all(term._contains(x[at]) for at, term in others)

        def proximal(x: Array, step: ArrayOrFloat) -> Array:
            self.work.nprox += 1
            if others and not finite(x):  # a step that overflowed, which the algorithm will reject
                return np.full(n, np.nan)
            if whole:
                return whole._prox_by_block(x, step)
            y = base.prox(x, step)
            for index, term in others:
                own = step[index] if isinstance(step, np.ndarray) else step
                y[index] = term._prox_by_block(x[index], own)
            return y

        def linearised(cone: PSDCone, x: Array) -> tuple[Array, ArrayFunction]:
            self.work.nprox += 1
            return cone._linearised(x) if finite(x) else (np.full(n, np.nan), np.zeros_like)

        return Nonsmooth(
            value if others else base.value,
            contains,
            proximal,
            base.lower,
            base.upper,
            base,
            not others,
            Groups(blocks) if others else NO_GROUPS,
            tuple(normals),
            nonnegative,
            foreign,
            self.given,
            partial(linearised, whole) if isinstance(whole, PSDCone) else None,
        )

    def _polyhedron(self, n: int) -> Polyhedron:
        """The bounds merged with the polyhedral terms on the first n variables."""
        lower, upper = parse_bounds(None, n)
        lower[: self.n] = self.lower
        upper[: self.n] = self.upper
        weights, center = np.zeros((2, n))
        sums = []
        for index, term in self.parts:
            if index[0] >= n:
                continue
            if isinstance(term, Box | L1):
                lower[index] = np.maximum(lower[index], term.lower)
                upper[index] = np.minimum(upper[index], term.upper)
            if isinstance(term, L1):
                weights[index] = term.weight
                center[index] = term.center
            if isinstance(term, Simplex):
                lower[index] = np.maximum(lower[index], 0.0)
                sums.append((index, term.total))
        rounding = 1 + SUM_ROUNDING
        reachable = (
            lower[group].sum() / rounding <= total <= upper[group].sum() * rounding
            for group, total in sums
        )
        if (lower > upper).any() or not all(reachable):
            raise ValueError("`bounds` and the domain of `prox` have no point in common")
        return Polyhedron(lower, upper, weights if weights.any() else None, tuple(sums), center)


def bound_multipliers(
    base: Polyhedron, lower: Array, upper: Array, x: Array, subgradient: Array
) -> Array:
    """The part of a subgradient of h that is due to the user's bounds.

    `base` is the polyhedral part of h, whose l1 term and sums take their shares first.
    """
    rest = subgradient.copy()
    if base.weights is not None:
        rest -= clip(rest, *base.l1_subdifferential(x))
    for group in base.groups:
        # The sum's multiplier is the least entry above the lower bounds.
        raised = group[x[group] > base.lower[group]]
        rest[group] -= rest[raised].min() if len(raised) else rest[group].max()
    return Polyhedron(lower, upper).nearest_subgradient(x, rest)
