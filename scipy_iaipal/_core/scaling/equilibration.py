"""A scale factor for each block of h, for the algorithms that work through a prox.

h is a sum over its blocks, so its prox stays exact with another step in each. The factors come from
Ruiz's equilibration of [H A'; A 0], where H is the Hessian of f, seen through a few gradients.
That has many solutions if A is sparse, so for a linear f factors are also fitted to the logarithms
of the data.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..model.arrays import (
    CLEAR,
    ROUNDING,
    TINY,
    Array,
    ArrayOrFloat,
    clip,
    finite,
    irregular,
    largest,
    norm,
)
from ..model.matrix import ZERO_ROW, ArrayFunction, Matrix, ones_at
from ..model.nonsmooth import Nonsmooth
from ..model.point import Point
from ..model.problem import Problem

PASSES = 30  # over A; if it is sparse, each spreads the balance only to the next blocks
HESSIAN_PASSES = 10  # over H too; each halves the decades between the blocks, or better
OPERATOR_PASSES = 6  # over an operator, whose columns may never get equal norms
EVEN_MATRIX = 0.9  # entries of A that are even to this factor are left alone
EVEN_HESSIAN = 0.5  # the same for H, of which the probes give a rougher picture
EVEN_OPERATOR = 0.25  # the same for the norms of an operator's columns
ALIKE = 8.0  # scale factors that differ by less are as likely to do so by chance
PROBES = 3  # gradients in a pass, so that entries of H seldom cancel in all
SPREAD = 0.2  # of the lengths of their moves, which would else be all alike at a corner of the box
PROBE = 1e-3  # share of the size of x over which a curvature is measured
FAINT = 1e3  # a change in a derivative counts from so many times its error
BETTER = 0.6  # share of the unevenness that fitted factors may leave; stray entries cannot do that
FIT_STEPS = 200  # of conjugate gradients
FIT_TOLERANCE = 1e-6  # on their residual


@dataclass(frozen=True, slots=True)
class ScaleFactors:
    """The algorithms work on u = x / size."""

    size: ArrayOrFloat = 1.0

    def prox(self, h: Nonsmooth, u: Array, step: float) -> Array:
        """The prox of h as a function of u. The answer is an x, exactly in the domain."""
        return h.prox(self.size * u, step * self.size**2)

    def rows(self, A: Matrix) -> Matrix:
        """The same matrix, acting on u."""
        return A if isinstance(self.size, float) else A.scaled(columns=self.size)


def equilibrate(problem: Problem, point: Point) -> ScaleFactors:
    """Scale factors with which all blocks have entries of one size, in H or in A."""
    n = len(point.x)
    if problem.h.blocks.whole(n):
        return ScaleFactors()
    size = np.ones(n)
    rng = np.random.default_rng(0)
    column_sizes = _column_sizes(problem)
    for link in problem.links:  # z = D x begins with the length of a typical row of D as its scale
        size[link.columns] = 0.0
        size[link.columns] = problem.A.scaled(columns=size).row_norms()[link.rows].mean() or 1.0
    curvatures = _hessian_columns(problem, point, size, rng)
    curved = curvatures.any()
    passes, even = (PASSES, EVEN_MATRIX) if problem.A.explicit else (OPERATOR_PASSES, EVEN_OPERATOR)
    if curved:
        passes = HESSIAN_PASSES
        even = EVEN_HESSIAN
    for _ in range(passes):
        # The constraints hold a flat block to the entries of the most curved one. H limits the step
        # and they do not, so they hold a curved block only if they fix many directions.
        entries = column_sizes(size)
        most = np.argmax(entries * curvatures)
        if entries[most] * curvatures[most]:
            entries *= curvatures[most] / entries[most]
        entries[curvatures > 0] *= min(problem.A.m / n, 1) ** 2
        factors = _factors(np.maximum(entries, curvatures), even)
        if factors is None:
            break
        size *= factors
        if curved:
            curvatures = _hessian_columns(problem, point, size, rng)
    if not finite(size) or size.max() <= ALIKE * size.min():
        size = np.ones(n)
    if problem.A.explicit and not curved:
        size = _fitted(problem, point, size)
    return ScaleFactors(size if np.ptp(size) else 1.0)


def _coupling(problem: Problem) -> Matrix:
    """A, with zeros in the rows that have one entry, which no scaling can balance.

    Those are the rows in which (A u)^2 = A u^2 * A 1, for a u with no pattern.
    """
    A = problem.A
    u = irregular(len(problem.x0))
    square = A.dot(u) ** 2
    rounding = ROUNDING + CLEAR**2 * problem.accuracy.product_error
    return A.scaled(1.0 * (abs(square - A.dot(u * u) * A.dot(u**0)) > rounding * square))


def _fitted(problem: Problem, point: Point, size: Array) -> Array:
    """Factors that bring the blocks of [A b; g' 0] nearest to 1, by least squares on logarithms.

    They do not depend on the user's units. `size` is kept unless they are far better.
    """
    A = problem.A
    n = len(size)
    _, first, labels = np.unique(problem.h.blocks.largest(np.arange(n)), True, True)
    members = ones_at(np.arange(n), labels, (n, len(first)))
    met = clip(point.constraints, problem.lower, problem.upper)
    b = (met * (problem.equality | (met != point.constraints)))[: A.m, None]
    squares = A.mapped(np.square).data @ members, b * b, (point.g**2 @ members)[None]
    a, b, g = map(sp.coo_array, squares)
    table = sp.coo_array(sp.bmat([[a, b], [g, None]]))
    table.eliminate_zeros()
    k = table.shape[1]
    i = table.row
    j = table.col
    logs = np.log(table.data) / 2 + np.append(np.log(size[first]), 0.0)[j]
    seen = np.isin(labels, j)
    if not (A.m and seen.any() and finite(logs)):
        return size
    in_row = np.bincount(i)[i]

    def uneven(entries: Array) -> Array:
        """The entries, less the mean of their row."""
        return np.asarray(entries - np.bincount(i, entries)[i] / in_row)

    before = uneven(logs)
    limits = uneven(1.0 * (j == k - 1))
    before -= limits * (limits @ before) / (limits @ limits + TINY)  # b has a scale of its own
    normal = LinearOperator((k, k), lambda s: np.bincount(j, uneven(s[j]), k), dtype=float)
    jacobi = sp.diags(1 / np.maximum(np.bincount(j, minlength=k), 1))
    right = -np.bincount(j, before, k)
    change = cg(normal, right, M=jacobi, atol=FIT_TOLERANCE, maxiter=FIT_STEPS)[0]
    after = before + uneven(change[j])
    # Their product is kept: b may be far below the size of x, as where h has a radius.
    change = (change[labels] - change[labels[seen]].mean()) * seen
    if largest(change) > math.log(ALIKE) and abs(after).sum() < BETTER * abs(before).sum():
        size = size * np.exp(change)
    return size


def _factors(entries: Array, even: float) -> Array | None:
    """Ruiz's factors, whose product is 1; None if the entries that are not zero are even.

    Those within the factor `even` of the median count as equal to it, or else chance and the ends
    of a chain would part their factors further at each pass.
    """
    if not (seen := entries > 0).any():
        return None
    logs = np.log(entries / np.median(entries[seen]), where=seen, out=np.zeros(len(seen)))
    logs *= abs(logs) > -math.log(even)
    return np.exp((logs[seen].mean() - logs) / 2 * seen) if logs.any() else None


def _column_sizes(problem: Problem) -> ArrayFunction:
    """The map from scale factors to the size of each block's entries in A, once its rows are even.

    Sizes are shares of the largest, and are root mean squares over the entries that are not zero:
    equal 2-norms may be out of reach for a sparse A, and its factors would then drift apart.
    """
    A = _coupling(problem)
    blocks = problem.h.blocks
    if not A.m:
        return np.zeros_like
    if A.explicit:
        pattern = A.mapped(lambda entries: 1.0 * (entries != 0))
        squares = A.scaled(A.unit_factors()).mapped(np.square)
        in_block = blocks.mean(pattern.tdot(np.ones(A.m)))

    def sizes(size: Array) -> Array:
        if A.explicit:
            rows = pattern.lengths() / np.maximum(squares.dot(size**2), ZERO_ROW)
            means = blocks.mean(size**2 * squares.tdot(rows)) / (in_block + TINY)
        else:
            # A column's norm counts up to 1. More comes from many rows, and no scaling lowers it.
            scaled = A.scaled(columns=size)
            norms = scaled.scaled(scaled.unit_factors()).transposed().row_norms()
            means = blocks.mean(np.minimum(norms, 1.0) ** 2)
        return np.sqrt(means / (largest(means) + TINY))

    return sizes


def _hessian_columns(
    problem: Problem, point: Point, size: Array, rng: np.random.Generator
) -> Array:
    """The size of each block's scaled columns of H, as a share of the largest."""
    h = problem.h
    x = point.x
    n = len(x)
    length = PROBE * max(norm(x / size), 1.0) / math.sqrt(n)
    curvatures = np.zeros(n)
    for _ in range(PROBES):
        move = length * size * rng.choice((-1.0, 1.0), n)
        move *= rng.uniform(1 - SPREAD, 1 + SPREAD, n)
        move = np.where((x + move < h.lower) | (x + move > h.upper), -move, move)
        g = problem.f.gradient(h.clip(x + move), probe=True)[0]
        change = abs(g - point.g)
        if finite(change):
            if not change.any():
                break
            error = point.g_error + problem.accuracy.eps * abs(point.g)
            curvatures = np.maximum(curvatures, size * change * (change > FAINT * error))
    return h.blocks.largest(curvatures) / (largest(curvatures) + TINY)
