"""Finite differences that stay inside the bounds and report their own noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import EPS, Array, clip, largest
from .calls import Mapper, UserFunction

ORDER = {"2-point": 1, "3-point": 2}
COMPLEX_STEP = 1e-30
SINGLE = float(np.finfo(np.float32).eps)
# The relative accuracy that can be certified: a multiple of a derivative's best error, capped so
# that a success always means something.
MARGIN = 30.0
COARSEST = 1e-5
RESOLVED = 1e7  # a change this many times its rounding needs no longer step
WIDEN = 100.0
BATCH_ENTRIES = 1 << 22  # entries of the points that are handed to `workers` at a time


@dataclass(frozen=True)
class _Flat:
    """A user's function with its output copied into a vector; sent to workers as it is."""

    function: UserFunction

    def __call__(self, x: Array) -> Array:
        return np.array(self.function(x), dtype=x.dtype).ravel()


class Differences:
    """The scheme of one run. With none chosen, it may start forward and end central."""

    def __init__(self, scheme: str | None, lower: Array, upper: Array, mapper: Mapper) -> None:
        self.chosen = scheme is not None
        self.scheme = scheme or "3-point"
        self.lower, self.upper, self.mapper = lower, upper, mapper
        self.eps = EPS
        self.needed = False  # set by whoever lacks a derivative
        self._typical = np.zeros(len(lower))  # largest |x| so far, capped at 1

    @property
    def rough(self) -> bool:
        """Whether forward differences are in use that were not asked for."""
        return self.needed and self.scheme == "2-point" and not self.chosen

    @property
    def precision(self) -> float:
        """The relative error of a derivative."""
        if self.needed and self.scheme in ORDER:
            order = ORDER[self.scheme]
            return min(MARGIN * float(self.eps ** (order / (order + 1))), COARSEST)
        return 0.0 if self.eps == EPS else MARGIN * self.eps

    def notice(self, output: Any) -> Any:
        """Pass a user's output on, taking note if it is in single precision."""
        if getattr(output, "dtype", None) == np.float32:
            self.eps = SINGLE
        return output

    def start_rough(self) -> None:
        """Begin with forward differences, for a method that can sharpen them."""
        self.scheme = self.scheme if self.chosen else "2-point"

    def sharpen(self) -> None:
        """Change to central differences."""
        self.scheme = self.scheme if self.chosen else "3-point"

    def jacobian(
        self, function: UserFunction, x: Array, value: Array, count: Callable[[int], Any]
    ) -> tuple[Array, Array]:
        """The Jacobian at x, and each column's rounding error. Fixed variables get zeros.

        `count` is told how many calls are about to be made.
        """
        self._typical = np.maximum(self._typical, np.minimum(abs(x), 1.0))
        size = np.maximum(abs(x), np.where(self._typical > 0, self._typical, 1.0))
        J, noise = np.zeros((len(value), len(x))), np.zeros(len(x))
        columns = np.flatnonzero(self.lower < self.upper)
        if self.scheme == "cs":
            steps = COMPLEX_STEP * size[columns]
            values = self._evaluate(function, x + 0j, columns, x[columns] + 1j * steps, count)
            J[:, columns] = values.reshape(len(columns), len(value)).imag.T / steps
            return J, noise
        step = self.eps ** (1 / (ORDER[self.scheme] + 1))
        while len(columns):
            J[:, columns], noise[columns], change = self._columns(
                function, x, value, columns, step * size[columns], count
            )
            # A variable that is merely near zero has no small scale: its step was too short.
            drowned = change < RESOLVED * EPS**0.5 * self.eps**0.5 * largest(value)
            roomy = 4 * step * size[columns] < (self.upper - self.lower)[columns]
            columns = columns[drowned & roomy & (size[columns] < 1 / WIDEN)]
            size[columns] = self._typical[columns] = np.maximum(
                WIDEN * size[columns], np.sqrt(size[columns])
            )
        return J, noise

    def _columns(
        self,
        function: UserFunction,
        x: Array,
        value: Array,
        columns: Array,
        step: Array,
        count: Callable[[int], Any],
    ) -> tuple[Array, Array, Array]:
        """Some columns, their rounding errors, and how much the function changed for each."""
        here, lower, upper = x[columns], self.lower[columns], self.upper[columns]
        astray = (here < lower) | (here > upper)  # the paper's methods do leave the bounds
        lower, upper = np.where(astray, -np.inf, lower), np.where(astray, np.inf, upper)
        room = np.maximum(upper - here, here - lower)
        way = np.where(upper - here >= np.minimum(2 * step, room), 1.0, -1.0)
        rounding = self.eps * largest(value)
        if self.scheme == "2-point":
            near = clip(here + way * step, lower, upper)
            rise = self._evaluate(function, x, columns, near, count) - value
            return rise.T / (near - here), rounding / abs(near - here), abs(rise).max(axis=1)
        central = (here - step >= lower) & (here + step <= upper)
        step = np.where(central, step, way * np.minimum(step, room / 2))
        near = clip(here + step, lower, upper)
        far = clip(here + np.where(central, -step, 2 * step), lower, upper)
        rises = self._evaluate(function, x, np.tile(columns, 2), np.r_[near, far], count) - value
        rise_a, rise_b, a, b = *np.split(rises.T, 2, axis=1), near - here, far - here
        distinct = (a != 0) & (a != b)  # false only in a box that is one rounding unit wide
        slopes = np.where(distinct, (rise_a * (b / a) - rise_b * (a / b)) / (b - a), 0.0)
        noise = np.where(distinct, rounding * np.where(central, 1, 4) / abs(a), 0.0)
        return slopes, noise, np.maximum(abs(rise_a), abs(rise_b)).max(axis=0)

    def _evaluate(
        self,
        function: UserFunction,
        x: Array,
        columns: Array,
        entries: Array,
        count: Callable[[int], Any],
    ) -> Array:
        """The function's values, in rows, with one entry of x replaced at a time."""

        def points(batch: range) -> Iterator[Array]:
            for k in batch:
                point = x.copy()
                point[columns[k]] = entries[k]
                yield point

        values: list[Array] = []
        length = 1 if self.mapper is map else max(1, BATCH_ENTRIES // len(x))
        for start in range(0, len(columns), length):
            batch = range(start, min(start + length, len(columns)))
            count(len(batch))
            values.extend(self.mapper(_Flat(function), points(batch)))
        return np.array(values)
