"""A cached property without a lock."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """Before Python 3.12 the standard one takes a lock, which costs more than a small product."""

    def __get__(self, instance: Any, owner: Any = None) -> T:  # type: ignore[override]
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value
