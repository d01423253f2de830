"""Samples one function for its differences, moving a variable or a colour of them at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..model.arrays import Array, all_true, clip, finite
from ..sparsity.pattern import find_pattern
from .domain import NEARBY, Domain
from .layout import DenseLayout, Layout, SparseLayout

Evaluate = Callable[[Iterable[Array]], Sequence[Array]]  # the outputs at each point, in order

SPARSE_FROM = 60  # variables; with fewer, finding a pattern costs more calls than it saves
SPARSE_OUTPUTS = 8  # and so it does with fewer outputs


class Sampler:
    """A function with m outputs, and what is known of which variables they depend on."""

    def __init__(self, evaluate: Evaluate, m: int, domain: Domain, pattern: Any) -> None:
        self._evaluate = evaluate
        self.m = m
        self.domain = domain
        self._pattern = pattern
        self.used = domain.movable  # the variables that last changed any output

    def __call__(self, points: Iterable[Array]) -> Array:
        """The outputs, of shape (points, m); NaN, with no call, at a point that is excluded."""
        excluded = self.domain.excluded
        if excluded is None:
            return np.array(self._evaluate(points)).reshape(-1, self.m)
        points = list(points)
        allowed = [k for k, x in enumerate(points) if not excluded(x)]
        found = np.array(self._evaluate(points[k] for k in allowed)).reshape(-1, self.m)
        values = np.full((len(points), self.m), np.nan, found.dtype)
        values[allowed] = found
        return values

    def at(self, x: Array) -> Array:
        """The outputs at one point."""
        return self([x]).ravel()

    @cached_property
    def layout(self) -> Layout:
        """That of the user's pattern, or of the one that is found near the start."""
        pattern = self._pattern
        x0 = self.domain.x0
        if pattern is None and len(x0) >= SPARSE_FROM and self.m >= SPARSE_OUTPUTS:
            pattern = self._find_pattern(x0)
        return DenseLayout() if pattern is None else SparseLayout(pattern)

    def extend_pattern(self, x: Array) -> bool:
        """Add the entries that are found at x; False if there are no new ones."""
        if not isinstance(self.layout, SparseLayout):
            return False
        old = self.layout.pattern
        found = self._find_pattern(x)
        self.layout = DenseLayout() if found is None else SparseLayout(found + abs(old))
        return not isinstance(self.layout, SparseLayout) or self.layout.pattern.nnz > old.nnz

    def _find_pattern(self, x: Array) -> Any:
        """The pattern a little way off x, where no zero or symmetry hides an entry."""
        length = NEARBY * self.domain.reach
        base = x + self.domain.inward(x, length)
        moved = base + self.domain.inward(base, length, -1)
        value = self.at(base)

        def changed(mask: Array) -> Any:
            return self.at(np.where(mask, moved, base)) != value

        return find_pattern(changed, self.m, self.domain.movable) if finite(value) else None

    def changes(self, x: Array, value: Array, node: Array, moving: Array) -> Array:
        """For each entry (i, j), the change in output i when x_j alone is set to node_j.

        `value` holds the outputs at x, and `moving` the variables to try. For a complex `node` it
        is the imaginary part.
        """

        complex_step = node.dtype.kind == "c"
        base = x + 0j if complex_step else x

        def points() -> Iterator[Array]:
            for group in self.layout.groups(moving):
                point = base.copy()
                point[group] = node[group]
                yield point

        found = self(points())
        return self.layout.entries(moving, found.imag if complex_step else found - value)

    def offsets(self, x: Array, node: Array, default: float = 1.0) -> Array:
        """node_j - x_j for each entry (i, j); `default` where the variable has no room to move."""
        offsets = node - x
        if np.count_nonzero(offsets) < len(x):
            offsets[offsets == 0] = default
        return offsets[self.layout.column]

    def moving(self, x: Array, value: Array, lengths: Array, signs: Sequence[int]) -> Array:
        """The variables to difference: all but those that changed nothing, and still do not.

        Those are tested together, by a move of about `lengths` with each of the `signs`.
        """
        movable = self.domain.movable
        if self.used is movable or isinstance(self.layout, SparseLayout):
            return movable
        unused = movable ^ self.used
        if np.count_nonzero(unused) * len(signs) < 2:
            return movable  # the test would cost as much as it could save
        move = self.domain.inward(x, lengths) * unused
        tests = (clip(x + sign * move, *self.domain.box(x)) for sign in signs)
        unchanged = self(y for y in tests if np.count_nonzero(y - x)) == value
        return self.used if unchanged.all() else movable

    def note_used(self, nonzero: Array) -> None:
        """Take note of the entries that were not zero."""
        self.used = self.domain.movable
        if not (isinstance(self.layout, DenseLayout) and all_true(nonzero)):
            self.used = self.used & (self.layout.column_max(nonzero) > 0)
