"""Sums of terms: on different slices of x, or on all of it. Each may be the user's own."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import index_array
from .._core.model.arrays import Array
from ._foreign import Foreign
from ._term import Parts, Term


class Blocks(Term):
    """A sum of terms on disjoint parts of x. A variable in no block is free.

    Parameters
    ----------
    blocks
        Pairs ``(where, term)``, where `where` is a slice or a list of indices.

    Examples
    --------
    >>> from scipy_iaipal.prox import L1, Blocks, Simplex
    >>> h = Blocks([(slice(0, 3), Simplex()), (slice(3, None), L1(0.1))])
    """

    _disjoint = True

    def __init__(self, blocks: Iterable[tuple[Any, Any]]) -> None:
        self.blocks = list(blocks)
        if not all(isinstance(block, tuple | list) and len(block) == 2 for block in self.blocks):
            raise TypeError("`blocks` must hold pairs (slice or indices, term)")
        self._terms = [as_term(term, "each term in `blocks`") for _, term in self.blocks]
        self._resolved: dict[int, Parts] = {}

    def _indexed(self, n: int) -> Parts:
        """The blocks as checked pairs (indices, term), for n variables."""
        if n not in self._resolved:
            pairs = []
            uses = np.zeros(n, int)
            for (where, _), term in zip(self.blocks, self._terms, strict=True):
                index = index_array(where, "`prox`: a block", n)
                np.add.at(uses, index, 1)
                term._check_size(len(index))
                pairs.append((index, term))
            if self._disjoint and uses.max() > 1:
                raise ValueError(f"`prox`: blocks overlap at variable {uses.argmax()}")
            self._resolved[n] = pairs
        return self._resolved[n]

    def _parts(self, n: int) -> Parts:
        pairs = self._indexed(n)
        return [(at[inner], part) for at, term in pairs for inner, part in term._parts(len(at))]

    def _check_size(self, n: int) -> None:
        self._indexed(n)

    def _contains(self, x: Array) -> bool:
        return all(term._contains(x[index]) for index, term in self._indexed(len(x)))

    def _value(self, x: Array) -> float:
        return sum((term._value(x[index]) for index, term in self._indexed(len(x))), 0.0)

    def _prox(self, x: Array, step: float) -> Array:
        y = x.copy()
        for index, term in self._indexed(len(x)):
            y[index] = term._prox(x[index], step)
        return y


class Sum(Blocks):
    """A sum of terms on the same variables, for which the user gives a list."""

    _disjoint = False
    _prox = Term._prox


def as_term(term: Any, name: str) -> Term:
    """Check a user's term. A subclass of ours that changes the public methods is foreign."""
    kind = type(term)
    if kind in (list, tuple):
        return Sum((slice(None), as_term(each, f"each term in {name}")) for each in term)
    if isinstance(term, Term) and kind.prox is Term.prox and kind.__call__ is Term.__call__:
        return term
    if isinstance(term, type) or not (callable(term) and callable(getattr(term, "prox", None))):
        raise TypeError(f"{name} must be an object h with h(x) and h.prox(x, step), got {term!r}")
    return Foreign(term)
