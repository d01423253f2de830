"""Terms on a vector."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from .._checks import finite_array, index_array, limits, number
from .._core.model.arrays import TINY, Array, ArrayOrFloat, all_true, as_slice, clip, norm
from .._core.model.polyhedron import project_on_simplex, shrink
from ._term import Indicator, Term


def weights(weight: ArrayLike) -> Array:
    """`weight` as a vector, checked to be finite and nonnegative."""
    values = finite_array(weight, "`weight`").ravel()
    if (values < 0).any():
        raise ValueError("`weight` must not be negative")
    return values


class _Boxed(Term):
    """A term whose domain is a box."""

    _takes_infinity = True
    _vectors: tuple[str, ...] = ("lower",)

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower, self.upper = limits(
            lower, upper, "`lower` and `upper`", max(np.size(lower), np.size(upper))
        )

    def _contains(self, x: Array) -> bool:
        return all_true(x == clip(x, self.lower, self.upper))

    def _prox(self, x: Array, step: float) -> Array:
        return clip(x, self.lower, self.upper)


class Box(_Boxed):
    """The indicator of ``lower <= x <= upper``; each limit is a scalar or a vector.

    Parameters
    ----------
    lower, upper
        Scalars, or one for each variable. They may be infinite.
    """


class L1(_Boxed):
    """``sum(weight * abs(x - center))``, optionally on a box.

    Parameters
    ----------
    weight
        Nonnegative: a scalar, or one for each variable.
    lower, upper
        Scalars, or one for each variable. They may be infinite.
    center
        A scalar, or one entry for each variable.
    """

    center: Array = np.zeros(1)  # also that of a term which was pickled without one
    _vectors = "lower", "weight", "center"

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        center: ArrayLike = 0.0,
    ) -> None:
        self.weight = weights(weight)
        self.center = finite_array(center, "`center`").ravel()
        super().__init__(lower, upper)

    def _value(self, x: Array) -> float:
        return float((self.weight * abs(x - self.center)).sum())

    def _prox(self, x: Array, step: float) -> Array:
        return super()._prox(shrink(x, step * self.weight, self.center), step)


class Simplex(Indicator):
    """The indicator of ``x >= 0, sum(x) = total``.

    Parameters
    ----------
    total
        The sum of the variables, which is positive.
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = number(total, "total", above=0)

    def _prox(self, x: Array, step: float) -> Array:
        return project_on_simplex(x, self.total)


class Ball(Indicator):
    """The indicator of ``norm(x - center) <= radius``.

    Parameters
    ----------
    radius
        Nonnegative.
    center
        A scalar, or one entry for each variable.
    """

    _vectors = ("center",)

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        self.radius = number(radius, "radius", at_least=0)
        self.center = finite_array(center, "`center`").ravel()

    def _prox(self, x: Array, step: float) -> Array:
        offset = x - self.center
        distance = norm(offset)
        if distance <= self.radius:
            return x.copy()
        return np.asarray(self.center + offset * (self.radius / distance))


class L1Ball(Indicator):
    """The indicator of ``sum(abs(x)) <= radius``.

    Parameters
    ----------
    radius
        Nonnegative.
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number(radius, "radius", at_least=0)

    def _prox(self, x: Array, step: float) -> Array:
        if abs(x).sum() <= self.radius:
            return x.copy()
        return np.sign(x) * project_on_simplex(abs(x), self.radius)


class GroupL2(Term):
    """The sum over disjoint groups of ``weight * norm(x[group])``.

    Parameters
    ----------
    groups
        Each group as a list of indices, a range or a slice with an end; or a 2-D array.
        A variable in no group is not penalised.
    weight
        A scalar, or one weight for each group.
    """

    def __init__(self, groups: Iterable[ArrayLike | slice], weight: ArrayLike = 1.0) -> None:
        if isinstance(groups, np.ndarray) and groups.ndim == 2:  # a group in each row
            members = index_array(groups.ravel(), "`groups`").reshape(groups.shape).tolist()
        else:
            members = [index_array(group, "`groups`").tolist() for group in groups]
        self.groups = members
        self.weight = weights(weight)
        if not members or self.weight.size not in (1, len(members)):
            raise ValueError("`groups` must not be empty, and `weight` must match its length")
        self._members = np.fromiter(chain.from_iterable(members), np.intp)
        self._owners = np.repeat(np.arange(len(members)), [len(group) for group in members])
        if len(np.unique(self._members)) < len(self._members):
            raise ValueError("`groups` must not overlap")

    def _check_size(self, n: int) -> None:
        if self._members.max() >= n:
            raise ValueError(f"`prox`: GroupL2 has the index {self._members.max()}, but x has {n}")

    @cached_property
    def _where(self) -> Array | slice:
        return as_slice(self._members)

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._owners, x[self._where] ** 2))

    def _value(self, x: Array) -> float:
        return float((self.weight * self._norms(x)).sum())

    def _blocks(self, n: int) -> Array:
        labels = len(self.groups) + np.arange(n)
        labels[self._members] = self._owners
        return labels

    def _prox(self, x: Array, step: ArrayOrFloat) -> Array:
        norms = self._norms(x)
        if isinstance(step, np.ndarray):
            by_group = np.zeros(len(norms))
            by_group[self._owners] = step[self._where]
            step = by_group
        kept = np.maximum(norms - step * self.weight, 0.0) / (norms + TINY)
        y = x.copy()
        y[self._where] *= kept[self._owners]
        return y

    _prox_by_block = _prox
