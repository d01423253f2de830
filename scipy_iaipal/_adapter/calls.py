"""Calls the user's functions: on a copy of x, under the user's own NumPy error settings."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from .._core.arrays import Array

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
T = TypeVar("T")


class Escaped(Exception):
    """Carries a user's `StopIteration`, which a generator would turn into `RuntimeError`."""


class UserFunction:
    """A function with its extra arguments. It can be pickled if they can."""

    def __init__(self, function: Any, name: str, args: Iterable[Any] = ()) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {function!r}")
        self.function, self.args, self.errors = function, tuple(args), np.geterr()

    def __call__(self, x: Array, *more: Any) -> Any:
        try:
            with np.errstate(**self.errors):
                return self.function(x.copy(), *more, *self.args)
        except StopIteration as stop:
            raise Escaped(stop) from None


class Memo(Generic[T]):
    """Remembers results at recent points, so that no function is called twice at one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.results: dict[int, T] = {}

    def get(self, x: Array, compute: Callable[[Array], T], kind: str = "") -> T:
        """The result of this kind at x, computed if it is not known."""
        # The hash has 64 bits, so the points need not be kept. Adding zero merges -0 with 0.
        key = hash(((x + 0.0).tobytes(), kind))
        if key not in self.results:
            result = compute(x)
            if len(self.results) >= self.capacity:
                del self.results[next(iter(self.results))]
            self.results[key] = result
        return self.results[key]


@contextmanager
def mapper(workers: Any) -> Iterator[Mapper]:
    """A `map` for the `workers` option. Futures that it returns are waited for."""
    if callable(workers):
        yield lambda function, items: [_resolved(r) for r in workers(function, list(items))]
    elif workers == 1:
        yield map
    else:
        with ProcessPoolExecutor(os.cpu_count() if workers == -1 else workers) as pool:
            yield pool.map


def _resolved(result: Any) -> Any:
    return result.result() if hasattr(result, "result") and hasattr(result, "done") else result
