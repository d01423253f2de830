"""Terms that are not ours."""

import math
from typing import Any

import numpy as np

from .._checks import vector
from .._core.model.arrays import Array
from ._term import Term


class Foreign(Term):
    """A user's term, with its output checked. A bool value marks an indicator."""

    # Makes each call to the user's term. A run puts its own guard here, in its own copy.
    call: Any = staticmethod(lambda function, *given: function(*given))

    def __init__(self, term: Any) -> None:
        self.term = term

    def is_indicator(self, x: Array) -> bool:
        """Whether the term is an indicator alone; x is any point to try it on."""
        return _is_bool(self.term(x.copy())) and not _parts(self.term, x)

    def _prox(self, x: Array, step: float) -> Array:
        return vector(
            self.call(self.term.prox, x.copy(), step), "the output of `prox.prox`", len(x)
        )

    def _contains(self, x: Array) -> bool:
        return self._evaluate(self.term, x)[1]

    def _value(self, x: Array) -> float:
        return self._evaluate(self.term, x)[0]

    def _evaluate(self, term: Any, x: Array) -> tuple[float, bool]:
        """The value without any indicators, which a projection can miss, and whether they hold."""
        parts = _parts(term, x)
        if parts:
            total = 0.0
            inside = True
            for weight, part, y in parts:
                value, holds = self._evaluate(part, y)
                total += weight * value
                inside &= holds
            return total, inside
        raw = self.call(term, x.copy())
        if _is_bool(raw):
            return 0.0, bool(np.all(raw))
        value = vector(raw, "the value of `prox`", 1).item()
        return 0.0 if value == math.inf else value, math.isfinite(value)


def _is_bool(value: Any) -> bool:
    return bool(np.asarray(value).dtype == bool)


def _parts(term: Any, x: Array) -> list[tuple[float, Any, Array]]:
    """One of PyProximal's composite operators as (weight, term, its argument); else nothing.

    Their own values count an indicator's True as 1, or drop the other terms where it is False.
    """
    kind = type(term)
    match kind.__name__ if kind.__module__.startswith("pyproximal.") else "":
        case "Sum":
            return [(1.0, part, x) for part in term.ops]
        case "VStack" if hasattr(term, "nn"):
            pieces = np.split(x, np.cumsum(term.nn)[:-1])
            return [(1.0, part, y) for part, y in zip(term.ops, pieces, strict=True)]
        case "VStack":
            return [(1.0, part, R.matvec(x)) for part, R in zip(term.ops, term.restr, strict=True)]
        case "_SumOperator":
            return [(1.0, term.f, x), (1.0, term.v.dot, x)]
        case "_PostcompositionOperator":
            return [(term.sigma, term.f, x)]
        case "_PrecompositionOperator":
            return [(1.0, term.f, term.a * x + term.b)]
    return []
