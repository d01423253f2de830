"""Terms on a matrix that is flattened in C order."""

import math

import numpy as np

from .._checks import integer, number
from .._core.model.arrays import Array
from .._core.model.matrix import ArrayFunction
from .._core.model.polyhedron import project_on_simplex, project_on_sum
from ._term import Indicator, Term


class _Rectangular(Term):
    """A term on matrices of a shape."""

    def __init__(self, shape: tuple[int, int]) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"`shape` must be a pair (rows, columns), got {shape!r}")
        self.shape = integer(shape[0], "shape", at_least=1), integer(shape[1], "shape", at_least=1)

    def _check_size(self, n: int) -> None:
        _check_entries(self, math.prod(self.shape), n)


class _Square(Indicator):
    """A term on symmetric n x n matrices, which is the indicator of a set of their spectra."""

    def __init__(self, n: int) -> None:
        self.n = integer(n, "n", at_least=1)

    def _check_size(self, n: int) -> None:
        _check_entries(self, self.n**2, n)

    def _prox(self, x: Array, step: float) -> Array:
        values, vectors = np.linalg.eigh(self._symmetric_part(x))
        return _symmetric(self._spectrum(values), vectors)

    def _symmetric_part(self, x: Array) -> Array:
        X = x.reshape(self.n, self.n)
        return np.asarray((X + X.T) / 2)

    def _spectrum(self, values: Array) -> Array:
        """The projection's eigenvalues, from those of the matrix. Negative ones count as 0."""
        return values


def _check_entries(term: Term, needed: int, n: int) -> None:
    if n != needed:
        raise ValueError(f"`prox`: {term!r} needs {needed} variables, but x has {n}")


class PSDCone(_Square):
    """The indicator of the symmetric positive semidefinite n x n matrices.

    Parameters
    ----------
    n
        The order of the matrix. x holds its n * n entries, in C order.
    """

    def _linearised(self, x: Array) -> tuple[Array, ArrayFunction]:
        """The prox, and the product with its derivative.

        In the eigenvectors' basis that scales each entry by a divided difference of max(., 0).
        Only the rows of the rarer sign are formed, so a low rank or co-rank makes it cheap.
        """
        values, vectors = np.linalg.eigh(self._symmetric_part(x))
        low_rank = 2 * np.count_nonzero(values > 0) <= self.n
        few = (values > 0) == low_rank
        own = values[few, None]
        basis = vectors[:, few]
        weights = np.full((len(own), self.n), 0.5)
        weights[:, ~few] = own / (own - values[~few])

        def derivative(d: Array) -> Array:
            D = self._symmetric_part(d)
            half = basis @ ((weights * (basis.T @ D @ vectors)) @ vectors.T)
            return np.ravel(half + half.T if low_rank else D - half - half.T)

        return _symmetric(values, vectors), derivative


class Spectraplex(_Square):
    """The indicator of the symmetric positive semidefinite n x n matrices of trace 1.

    Parameters
    ----------
    n
        The order of the matrix. x holds its n * n entries, in C order.
    """

    def _spectrum(self, values: Array) -> Array:
        return project_on_simplex(values, 1.0)


class Fantope(Spectraplex):
    """The indicator of the symmetric n x n matrices with eigenvalues in [0, 1] and trace `rank`.

    That is the convex hull of the orthogonal projections of this rank.

    Parameters
    ----------
    n
        The order of the matrix. x holds its n * n entries, in C order.
    rank
        Above 0, and at most n.
    """

    def __init__(self, n: int, rank: float) -> None:
        super().__init__(n)
        self.rank = number(rank, "rank", above=0, at_most=self.n)

    def _spectrum(self, values: Array) -> Array:
        return project_on_sum(values, np.zeros(self.n), np.ones(self.n), self.rank)


def _symmetric(values: Array, vectors: Array) -> Array:
    """The flattened matrix with the positive ones of these eigenvalues."""
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    return np.ravel(root @ root.T)


class NuclearNorm(_Rectangular):
    """`weight` times the sum of the singular values of a matrix of a shape.

    Parameters
    ----------
    shape
        (rows, columns) of the matrix. x holds its entries, in C order.
    weight
        Nonnegative.
    """

    def __init__(self, shape: tuple[int, int], weight: float = 1.0) -> None:
        super().__init__(shape)
        self.weight = number(weight, "weight", at_least=0)

    def _value(self, x: Array) -> float:
        return self.weight * float(np.linalg.svd(x.reshape(self.shape), compute_uv=False).sum())

    def _prox(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x.reshape(self.shape), full_matrices=False)
        kept = values > step * self.weight
        shrunk = left[:, kept] * (values[kept] - step * self.weight)
        return np.ravel(shrunk @ right[kept])


class NuclearBall(_Rectangular, Indicator):
    """The indicator of the matrices of a shape whose singular values sum to at most `radius`.

    Parameters
    ----------
    shape
        (rows, columns) of the matrix. x holds its entries, in C order.
    radius
        Nonnegative.
    """

    def __init__(self, shape: tuple[int, int], radius: float = 1.0) -> None:
        super().__init__(shape)
        self.radius = number(radius, "radius", at_least=0)

    def _prox(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x.reshape(self.shape), full_matrices=False)
        if values.sum() <= self.radius:
            return x.copy()
        return np.ravel((left * project_on_simplex(values, self.radius)) @ right)
