"""The Lagrangian's Hessian at a solution: the user's, or central differences of gradients."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.derivatives import stencil
from ..._core.derivatives.sampling import SPARSE_FROM
from ..._core.hessians.sparse import DifferencedHessian, NotSparse
from ..._core.model.arrays import TINY, Array, largest
from ..._core.model.matrix import Matrix
from ..._core.model.point import Point
from ..._core.model.problem import Problem
from ..._core.sparsity.colouring import colour_symmetric
from ..._core.sparsity.pattern import full_pattern

FLAT = 1e-2  # errors are measured beside at least this share of the gradient over typical x


def hessian(
    problem: Problem, point: Point, v: Array, typical_x: Array, relative_step: float
) -> tuple[Any, float]:
    """The sparse n x n matrix, and its relative error along a direction that did not go into it."""
    x = point.x
    h = problem.h
    steps = relative_step * typical_x

    def change(y: Array) -> Array:
        return problem.probe(y).lagrangian_gradient(v) - point.lagrangian_gradient(v)

    parts = problem.hessians(x, v) if problem.has_hessian else []
    if parts and all(Matrix(part).explicit for part in parts):
        H = sum(map(sp.csr_array, parts))
    else:
        # Each colour of the pattern takes two gradients, on either side of x if there is room.
        pattern = _pattern(problem, point, v, typical_x)
        colours, row, column = colour_symmetric(pattern)
        offsets = []
        rises = []
        for k, node in enumerate(stencil.nodes(x, steps, h.lower, h.upper)[:2], 1):
            changes = [change(np.where(colours == c, node, x)) for c in range(colours.max() + 1)]
            rises.append(np.reshape(changes, (-1, len(x)))[colours[column], row])
            offsets.append((node - x)[column] + TINY * k)
        H = Matrix(pattern).like(stencil.parabola(*offsets, *rises)[0]).data
        H = sp.csr_array((H + H.T) / 2)
    d = h.inward(x, steps) / 2
    product = 2 * change(x + d) - change(x + 2 * d) / 2
    missed = largest(typical_x * (product - H @ d) * h.movable)
    size = largest(typical_x * (abs(H) @ abs(d)) + FLAT * point.gradient_terms(v) * abs(d))
    return H, missed / size if size else 1.0


def _pattern(problem: Problem, point: Point, v: Array, typical_x: Array) -> Any:
    """The Hessian's pattern as a CSR array; the full one, if it is small or not sparse."""
    if len(typical_x) >= SPARSE_FROM:
        with suppress(NotSparse):
            parts = DifferencedHessian(problem, point, typical_x, dense=False).at(point, v)
            return sum(part.mapped(np.ones_like).data for part in parts)
    return full_pattern(problem.h.movable)
