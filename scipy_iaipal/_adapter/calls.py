"""Calls the user's functions, and checks the values that they return.

A call is made within the budgets, on a copy of x, and under the user's own NumPy error settings.
"""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, wraps
from itertools import islice
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from .._checks import PLAIN, callable_, real_array
from .._core.model.arrays import Array
from .._core.model.matrix import Matrix, operator
from .._core.model.work import Work

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Count = Callable[[int], Any]  # is told of so many calls, before they are made
T = TypeVar("T")
P = ParamSpec("P")

FLOAT = np.dtype(float)
BATCH_ENTRIES = 1 << 22  # entries of the points that are handed to `workers` at a time
FIRST_BATCH = 8
BATCH_SHARE = 0.05  # of `maxtime`, that one batch may take
PICKLING_ERRORS = pickle.PicklingError, AttributeError, TypeError


class Escaped(Exception):
    """Carries a user's `StopIteration`, which would end a `map` or break a generator."""


def escaping(function: Callable[..., T], *args: Any) -> T:
    """The value of a function, from which a `StopIteration` comes out as `Escaped`."""
    try:
        return function(*args)
    except StopIteration as stop:
        raise Escaped(stop) from None


def unescaping(function: Callable[P, T]) -> Callable[P, T]:
    """The function, from which a user's `StopIteration` comes out as it was raised."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except Escaped as escaped:
            stop = escaped.args[0]
        raise stop  # outside the handler, or each exception would refer to the other

    return call


class UserFunction:
    """A function with its extra arguments. It can be pickled if they can.

    `count` is told before each call, and raises `Stop` if a budget forbids it. `size` is the number
    of values that the function must return; None takes that from the first call.
    """

    def __init__(
        self,
        function: Any,
        name: str,
        count: Callable[[], Any],
        args: Iterable[Any] = (),
        size: int | None = None,
    ) -> None:
        self.function = callable_(function, name)
        self.count = count
        self.args = tuple(args)
        self.size = size
        self.name = f"the value of {name}"
        self.errors = np.geterr()
        self.guarded = np.errstate(**self.errors)(escaping)  # faster than a `with` for each call

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"count": None, "guarded": None}  # workers go through `Outputs`

    def __call__(self, x: Array, *more: Any) -> Any:
        self.count()
        return self.guarded(self.function, x.copy(), *more, *self.args)

    def values(self, x: Array) -> Array:
        """The checked values at x."""
        return self.checked(self(x))

    def checked(self, value: Any, x: Any = 0.0) -> Array:
        """What the function has returned, as a new vector, which may be complex only if x is.

        A matrix is flattened. The usual types come first, since they need no look at each entry.
        """
        kind = type(value)
        if kind in PLAIN or (kind is list and PLAIN.issuperset(map(type, value))):
            values = np.array(value, float, ndmin=1)
        elif kind is np.ndarray and value.dtype is FLOAT:
            values = value.flatten()
        else:
            values = real_array(value, self.name, True, np.iscomplexobj(x)).ravel()
        if len(values) != self.size:
            if self.size is not None:
                raise ValueError(f"{self.name} must have size {self.size}, not {len(values)}")
            self.size = len(values)
        return values


def guarded_operator(A: Any, name: str, work: Work) -> Matrix:
    """A user's `LinearOperator`, whose products are checked and keep to the time limit."""
    products = (
        UserFunction(product, f"a product with {name}", work.check_time, size=size).values
        for product, size in zip((A.matvec, A.rmatvec), A.shape, strict=True)
    )
    return operator(A.shape, *products)


class Memo(Generic[T]):
    """Remembers results at recent points, so that none is computed twice."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.clear()

    def clear(self) -> None:
        """Forget them all."""
        self.results: dict[int, T] = {}
        self._x: Array | None = None  # the last point that was asked for, whose result is `_last`

    def get(self, x: Array, compute: Callable[[Array], T]) -> T:
        """The result at x, computed if it is not known."""
        if x is not self._x:
            key = fingerprint(x)
            result = self.results.get(key)
            if result is None:
                result = self.results[key] = compute(x)
                if len(self.results) > self.capacity:
                    del self.results[next(iter(self.results))]
            self._x = x
            self._last = result
        return self._last

    def put(self, x: Array, result: T) -> None:
        """Remember a result, unless one is known at x."""
        self.get(x, lambda _: result)

    def replace(self, x: Array, result: T) -> None:
        """Remember a result, in place of any that is known at x."""
        self.put(x, result)
        self.results[fingerprint(x)] = self._last = result


def fingerprint(x: Array) -> int:
    """A hash of 64 bits, so that points need not be kept."""
    return hash(x.tobytes())


@dataclass(frozen=True)
class Outputs:
    """Some of the user's functions as one, with a vector for its value. Workers get it as it is."""

    functions: tuple[UserFunction, ...]

    def __call__(self, x: Array) -> Array:
        with np.errstate(**self.functions[0].errors):
            return escaping(self.values, x)

    def values(self, x: Array, count: Count = int) -> Array:
        """The checked values at one point. `count`, by default idle, is told before each call."""
        parts = []
        for f in self.functions:
            count(1)
            parts.append(f.checked(f.function(x.copy(), *f.args), x))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass
class Batches:
    """Evaluates one function at many points, by `workers` if it can be sent to them.

    Its `followers` are called right after it at each point, and keep the value as `known`.
    """

    function: Outputs
    workers: Mapper
    work: Work
    count: Count
    note: Callable[[Array, Array], None] = lambda x, value: None  # is told of each sample
    followers: list["Batches"] = field(default_factory=list)
    known: dict[int, Array] = field(default_factory=dict)

    _size = FIRST_BATCH  # under a time limit, batches grow while they are quick

    def __call__(self, points: Iterable[Array]) -> list[Array]:
        if self.workers is map:
            sample = self._shared if self.followers or self.known else self._counted
            return self.function.functions[0].guarded(lambda: [sample(x) for x in points])
        values = []
        points = iter(points)
        for first in points:
            size = max(1, BATCH_ENTRIES // len(first))
            if self.work.maxtime < math.inf:
                size = min(size, self._size)
            batch = [first, *islice(points, size - 1)]
            started = self.work.seconds()
            self.count(len(batch))
            found = self._send(batch) if len(batch) > 1 else [self.function(first)]
            for x, value in zip(batch, found, strict=True):
                self.note(x, value)
            values += found
            quick = self.work.seconds() - started < BATCH_SHARE * self.work.maxtime
            if quick and len(batch) == size:
                self._size *= 2
        return values

    def _counted(self, x: Array) -> Array:
        value = self.function.values(x, self.count)
        self.note(x, value)
        return value

    def _shared(self, x: Array) -> Array:
        key = fingerprint(x)
        value = self.known[key] if key in self.known else self._counted(x)
        for other in self.followers:
            if key not in other.known:
                other.known[key] = other._counted(x)
        return value

    @cached_property
    def _picklable(self) -> bool:
        return can_pickle(self.function)

    def _send(self, batch: list[Array]) -> list[Array]:
        # Threads and Dask take more than `pickle` does, so a user's own map is given a try.
        # `mapper` wraps that, so only the map of its own pool is a bound method.
        if self._picklable or not hasattr(self.workers, "__self__"):
            try:
                return list(self.workers(self.function, batch))
            except PICKLING_ERRORS:
                if self._picklable:
                    raise
        self.workers = map
        return list(map(self.function, batch))


def can_pickle(function: Any) -> bool:
    """Whether it can be sent to another process."""
    try:
        pickle.dumps(function)
    except PICKLING_ERRORS:
        return False
    return True


@contextmanager
def mapper(workers: Any) -> Iterator[Mapper]:
    """A `map` for the `workers` option. Futures that it returns are waited for."""
    if callable(workers):
        yield lambda function, items: [_resolved(r) for r in workers(function, list(items))]
    elif workers == 1:
        yield map
    else:
        with ProcessPoolExecutor(None if workers == -1 else workers) as pool:
            yield pool.map


def _resolved(result: Any) -> Any:
    return result.result() if hasattr(result, "result") and hasattr(result, "done") else result
