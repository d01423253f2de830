"""Estimates the scale factors of the variables.

The start, the widths of the box, the gradient, the columns of J and any known curvature each hint
at the units, and each can mislead. A real change of units shows in all of them, so their logarithms
are pooled, and the result is shrunk towards no scaling by as much as they disagree.
"""

from itertools import combinations

import numpy as np

from ..model.arrays import WIDEST, Array, ArrayPair, largest
from ..model.matrix import Matrix
from ..model.point import Point
from ..model.problem import Problem

HARMLESS = 5.0  # powers of two from their means, within which hints call for no scaling
PRIOR_NOISE = 3.0  # powers of two by which hints are expected to disagree
PRIOR_WEIGHT = 2.0  # comparisons of hints that this expectation counts for
CAUTION = 1.5  # multiple of its own error that the variance of the estimate must exceed
NEGLIGIBLE = 1e-11  # an entry this far below the largest of its kind may be rounding
AGREEING = 14.0  # powers of two within which another hint confirms such an entry
PASSES = 3  # of the alternating fits of row and column means


def variable_scale(problem: Problem, point: Point) -> Array:
    """A power of two for each variable, so that scaling rounds nothing."""
    n = len(point.x)
    J = point.J
    width = problem.h.upper - problem.h.lower
    movable = width > 0
    width[width > WIDEST] = 0.0
    roots = np.sqrt(point.diagonal_curvature(np.zeros(J.m)) + np.zeros(n))
    sizes = abs(np.array([point.x, width, point.g, J.abs_tdot(np.ones(J.m)), roots]))
    logs = np.log2(sizes)  # a row for each kind of hint; not finite where it says nothing
    logs[2:] *= -1
    faint = (sizes > 0) & (sizes < NEGLIGIBLE * sizes.max(axis=1, keepdims=True))
    if faint.any():
        logs[faint & ~_confirmed(logs)] = np.nan
    if largest(_centred(logs, movable)[0].ravel()) < HARMLESS:
        return np.ones(n)
    logs[3] = np.where(sizes[3] > 0, _column_hint(J), np.nan)
    return 2.0 ** np.round(_pooled(*_centred(logs, movable)))


def jacobi_scale(diagonal: Array) -> Array:
    """The powers of two that even out the positive entries of a Hessian's diagonal."""
    logs = _centred(np.log2(diagonal)[None], diagonal > 0)[0]
    return np.asarray(2.0 ** np.round(logs[0] / -2))


def _pooled(hints: Array, known: Array) -> Array:
    """The mean of each variable's known hints, shrunk towards zero as James and Stein do."""
    counts = known.sum(axis=0)
    divisors = np.maximum(counts, 1)
    mean = hints.sum(axis=0) / divisors
    for _ in range(PASSES):  # hints that cover different variables need their levels matched
        mean = mean + _centred(hints - mean, known)[0].sum(axis=0) / divisors
    squares = (_centred(hints - mean, known)[0] ** 2).sum(axis=0)
    noise = (squares.sum() + PRIOR_WEIGHT * PRIOR_NOISE**2) / ((divisors - 1).sum() + PRIOR_WEIGHT)
    error = (squares + noise) / divisors**2
    signal = (mean**2 - CAUTION * error)[counts > 0]
    variance = max(signal.sum(), 0.0) / max(len(signal), 1)
    return np.asarray(mean * variance / (variance + error))


def _confirmed(logs: Array) -> Array:
    """Which hints another kind of hint agrees with."""
    confirmed = np.zeros(logs.shape, bool)
    for a, b in combinations(range(len(logs)), 2):
        gaps = logs[a] - logs[b]
        known = gaps[np.isfinite(gaps)]
        if len(known) > 1:
            confirmed[[a, b]] |= abs(gaps - np.median(known)) < AGREEING
    return confirmed


def _centred(hints: Array, mask: Array) -> ArrayPair:
    """Each row less its mean, with zeros where it is masked out or not finite; and the rest."""
    known = np.isfinite(hints) & mask
    hints = np.where(known, hints, 0.0)
    means = hints.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return hints - means[:, None] * known, known


def _column_hint(J: Matrix) -> Array:
    """The column factors of geometric scaling, which the constraints' units do not disturb."""
    pattern = J.mapped(lambda entries: 1.0 * (entries != 0))
    logs = J.mapped(lambda entries: np.log2(abs(entries) + (entries == 0)))
    in_row = np.maximum(pattern.lengths(), 1)
    in_column = np.maximum(pattern.tdot(np.ones(J.m)), 1)
    row_sums = logs.dot(np.ones(J.n))
    column_sums = logs.tdot(np.ones(J.m))
    columns = np.zeros(J.n)
    for _ in range(PASSES):
        rows = (row_sums - pattern.dot(columns)) / in_row
        columns = (column_sums - pattern.tdot(rows)) / in_column
    return -columns
